"""A further linear predictor of a response: the log odds of a zero, or of a nominal category.

The table treats it as a binary response with an intercept and a logit link, whose values say
whether the row has that zero or category. Those set its priors, starts and standardised values.
It has no density of its own, since the response's family uses all its linear predictors at once.
"""

from pymlfa.families.binomial import Binomial


class LogOdds(Binomial):
    family = "log_odds"
    links = ("logit",)
    is_compiled = False
