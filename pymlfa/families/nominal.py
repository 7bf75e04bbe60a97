"""Unordered categories.

A nominal column has no one linear predictor, and so no density here. The parameter table names a
latent utility for each category but the last, and the engines that take such columns model those.
"""

from pymlfa.families.base import Family


class Nominal(Family):
    family = "nominal"
    support = "unordered"
    links = ("probit", "logit")
