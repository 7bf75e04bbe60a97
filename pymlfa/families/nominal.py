"""Unordered categories.

A nominal column has no one linear predictor, and so no density here. The parameter table names a
latent utility for each category but the last, and the engines that take such columns model those.
"""

from typing import ClassVar

from pymlfa.families.base import Family


class Nominal(Family):
    family = "nominal"
    support = "unordered"
    is_compiled = False
    links: ClassVar[tuple[str, ...]] = ("probit", "logit")
