"""Compute DIC, WAIC and leave-one-out cross-validation, a few units at a time.

A "unit" is a row or a cluster, whichever has a log-likelihood of its own. DIC is that of
Spiegelhalter et al. (2002). WAIC and LOO by Pareto-smoothed importance sampling follow Vehtari,
Gelman and Gabry (2017). All are on the deviance scale, -2 times a log density.
"""

from dataclasses import dataclass

import numpy as np

from pymlfa.engines.importance_sampling import add_by_cluster
from pymlfa.errors import FitError
from pymlfa.kernels.jit import Ints, Reals
from pymlfa.numerics.pareto_smoothing import leave_one_out, log_mean_exp
from pymlfa.results.pointwise import Likelihood, Pointwise

# Pareto smoothing fits a distribution to the largest weights, and needs enough of them.
_FEWEST_DRAWS = 100
# Above this shape, Vehtari, Gelman and Gabry find the smoothed weights unreliable.
_HIGHEST_PARETO_K = 0.7


@dataclass(frozen=True)
class Criteria:
    """The information criteria by name in `indices`, with the parts that comparisons need."""

    indices: dict[str, float]
    log_likelihood: Reals
    """The log-likelihood of all the data, for each draw."""
    left_out: Reals
    """For each unit with an observed response, its log predictive density given the others."""
    pareto_k: Reals
    likelihood: Likelihood
    summed: bool
    """Whether the model's own units were summed into larger ones."""

    @property
    def unreliable(self) -> str:
        """Say for how many units leaving them out cannot be approximated, if there are any."""
        count = int((self.pareto_k > _HIGHEST_PARETO_K).sum())
        units = f"{count} of {len(self.pareto_k):,} units"
        return f"Pareto k exceeds {_HIGHEST_PARETO_K} for {units}" if count else ""


def information_criteria(
    pointwise: Pointwise, progressbar: bool, unit_codes: Ints | None = None
) -> Criteria:
    """Compute DIC, WAIC and Pareto-smoothed LOO from a pointwise log-likelihood.

    `unit_codes` gives each row a larger unit, such as its school, to be left out as a whole.
    """
    if (count := len(pointwise.posterior.values)) < _FEWEST_DRAWS:
        raise FitError(f"Fit indices need {_FEWEST_DRAWS} draws, and the fit has {count}.")
    conditioner, informative = pointwise.enough_draws(), pointwise.informative
    draws = conditioner.draws
    pieces = pointwise.pieces(conditioner, progressbar)
    if unit_codes is not None:
        larger = np.empty(len(informative), dtype=int)
        larger[pointwise.unit_codes] = unit_codes
        informative = np.bincount(larger, informative) > 0
        # The model's own units are independent, so their log-likelihoods add up.
        sums = np.zeros((len(draws), len(informative)))
        for units, by_draw in pieces:
            add_by_cluster(sums, larger[units], by_draw)
        pieces = iter([(np.arange(len(informative)), sums)])
    total = np.zeros(len(draws))
    density, variance, left_out, pareto_k = np.zeros((4, len(informative)))
    for units, by_draw in pieces:
        by_unit = np.ascontiguousarray(by_draw.T)
        total += by_unit.sum(axis=0)
        density[units] = log_mean_exp(by_unit)
        variance[units] = by_unit.var(axis=1, ddof=1)
        left_out[units] = density[units]
        # A unit whose likelihood no parameter affects has no tail to smooth.
        if (varies := np.ptp(by_unit, axis=1) > 1e-10).any():
            left_out[units[varies]], pareto_k[units[varies]] = leave_one_out(by_unit[varies])
    p_dic = 2 * (pointwise.plug_in(conditioner) - total.mean())
    indices: dict[str, float] = {
        "dic": p_dic - 2 * total.mean(),
        "p_dic": p_dic,
        "waic": -2 * (density - variance).sum(),
        "p_waic": variance.sum(),
        "looic": -2 * left_out.sum(),
        "p_loo": (density - left_out).sum(),
    }
    of_units = left_out[informative], pareto_k[informative]
    return Criteria(indices, total, *of_units, pointwise.likelihood, unit_codes is not None)
