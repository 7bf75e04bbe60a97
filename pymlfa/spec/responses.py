"""What the table says about a response that is not Gaussian."""

from pymlfa.families.base import Family

Discrete = Family
