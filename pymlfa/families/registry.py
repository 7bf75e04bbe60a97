"""The list of response families.

The choices of `family=`, the kinds of parameter and the compiled densities all follow from it.
"""

from pymlfa.families.base import Family
from pymlfa.families.bernoulli import Bernoulli
from pymlfa.families.binomial import Binomial
from pymlfa.families.categorical import Multinomial, PartialCredit
from pymlfa.families.censored import Censored
from pymlfa.families.guessing import ThreeParameterLogistic
from pymlfa.families.log_odds import LogOdds
from pymlfa.families.lognormal import Lognormal
from pymlfa.families.negative_binomial import NegativeBinomial
from pymlfa.families.nominal import Nominal
from pymlfa.families.ordinal import Ordinal
from pymlfa.families.poisson import Poisson
from pymlfa.families.student_t import StudentT
from pymlfa.families.zeros import TwoPart, ZeroInflatedNegativeBinomial, ZeroInflatedPoisson

FAMILIES: dict[str, type[Family]] = {
    family.family: family
    for family in (
        *(Bernoulli, Binomial, Ordinal, Poisson, NegativeBinomial, StudentT, Lognormal),
        *(ZeroInflatedPoisson, ZeroInflatedNegativeBinomial, TwoPart),
        *(PartialCredit, ThreeParameterLogistic),
    )
}
"""Those that `family=` names and whose response has an equation of its own, by name."""

EVERY_FAMILY = FAMILIES | {x.family: x for x in (Censored, LogOdds, Multinomial, Nominal)}
"""By the name that a saved fit has."""

FAMILY_PARAMETERS = {
    parameter.op: parameter for family in FAMILIES.values() for parameter in family.parameters
}
"""Every parameter that some family declares, by the operator of its rows."""
