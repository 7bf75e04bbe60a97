"""DIC, WAIC and LOO, accumulated a few units at a time."""

from dataclasses import dataclass

import numpy as np
from arviz_stats.base import array_stats
from scipy import special

from pymlfa.errors import FitError
from pymlfa.kernels.jit import Reals
from pymlfa.progress import counting
from pymlfa.results.groups import informative_units
from pymlfa.results.posterior import Posterior

_FEWEST_DRAWS = 100


@dataclass(frozen=True)
class Criteria:
    indices: dict[str, float]
    log_likelihood: Reals
    """Of all the data, for each draw."""
    pareto_k: Reals


def information_criteria(posterior: Posterior, progressbar: bool) -> Criteria:
    model, values = posterior.model, posterior.affordable
    if len(values) < _FEWEST_DRAWS:
        raise FitError(f"Fit indices need {_FEWEST_DRAWS} draws, and the fit has {len(values)}.")
    kept, total = informative_units(model), np.zeros(len(values))
    density, variance, left_out, pareto_k = np.zeros((4, len(kept)))
    with counting("Log-likelihood", progressbar, len(kept)) as bar:
        for units, pointwise in model.log_likelihood(values):
            own = np.ascontiguousarray(pointwise.T)
            total += own.sum(axis=0)
            density[units] = special.logsumexp(own, axis=1) - np.log(len(values))
            variance[units] = own.var(axis=1, ddof=1)
            left_out[units] = density[units]
            # A unit whose likelihood no parameter affects has no tail to smooth.
            if (varies := np.ptp(own, axis=1) > 1e-10).any():
                weights, pareto_k[units[varies]] = array_stats.psislw(own[varies])
                left_out[units[varies]] = special.logsumexp(weights + own[varies], axis=1)
            bar.update(len(units))
    p_dic = 2 * (model.plug_in_log_likelihood(values) - total.mean())
    indices: dict[str, float] = {
        "dic": p_dic - 2 * total.mean(),
        "p_dic": p_dic,
        "waic": -2 * (density - variance).sum(),
        "p_waic": variance.sum(),
        "looic": -2 * left_out.sum(),
        "p_loo": (density - left_out).sum(),
    }
    return Criteria(indices, total, pareto_k[kept])
