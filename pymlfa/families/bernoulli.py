"""Two categories: P(y = the second) = F((eta - tau) / scale), with F normal or logistic.

It is the ordinal family with one threshold tau. The compiled density takes the same arguments: the
ends of the observed category's interval, one of which is infinite, and 1 / scale.
"""

from typing import Any

from pymlfa.families.base import LogDensity
from pymlfa.families.links import LOG_CDFS, Number
from pymlfa.families.ordinal import FAR, Ordinal


class Bernoulli(Ordinal):
    family = "bernoulli"
    support = "binary"

    def log_density(
        self, ops: Any, eta: Number, lower: Number, upper: Number, rate: Number
    ) -> LogDensity:
        is_first = upper < FAR
        gap = ops.where(is_first, upper - eta, eta - lower)
        log_p, slope, curvature = LOG_CDFS[self.link](ops, gap * rate)
        d_lower = ops.where(is_first, 0.0, -slope * rate)
        d_upper = ops.where(is_first, slope * rate, 0.0)
        return LogDensity(
            log_p, -(d_lower + d_upper), curvature * rate * rate, d_lower, d_upper, slope * gap
        )
