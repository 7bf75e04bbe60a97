"""The list of response families.

The choices of `family=`, the kinds of parameter and the compiled densities all follow from it.
"""

from pymlfa.families.base import Family
from pymlfa.families.bernoulli import Bernoulli
from pymlfa.families.binomial import Binomial
from pymlfa.families.negative_binomial import NegativeBinomial
from pymlfa.families.nominal import Nominal
from pymlfa.families.ordinal import Ordinal
from pymlfa.families.poisson import Poisson
from pymlfa.families.student_t import StudentT

FAMILIES: dict[str, type[Family]] = {
    family.family: family
    for family in (Bernoulli, Binomial, Ordinal, Poisson, NegativeBinomial, StudentT)
}
"""Those with a density given one linear predictor, by name."""
WITH_NOMINAL = FAMILIES | {Nominal.family: Nominal}

FAMILY_PARAMETERS = {
    parameter.op: parameter for family in FAMILIES.values() for parameter in family.parameters
}
"""Every parameter that some family declares, by the operator of its rows."""
