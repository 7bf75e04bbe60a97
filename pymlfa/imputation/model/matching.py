"""Predictive mean matching: give each missing cell the value of a similar unit, its donor."""

import numpy as np

from pymlfa.imputation.model.latent import LatentColumn
from pymlfa.kernels.jit import Ints, Reals

DONORS = 5
"""A donor is drawn from so many nearest units, as in mice."""
_TIE_BREAKING = 1e-9


def choose_donors(wanted: Reals, offered: Reals, donors: int, rng: np.random.Generator) -> Ints:
    """For each `wanted` number, draw the position of one of the nearest `offered` numbers."""
    order = np.argsort(offered := offered + _TIE_BREAKING * rng.random(len(offered)))
    wanted, width = wanted + _TIE_BREAKING * rng.random(len(wanted)), min(2 * donors, len(order))
    starts = np.clip(np.searchsorted(offered[order], wanted) - donors, 0, len(order) - width)
    near = order[starts[:, None] + np.arange(width)]
    ranked = np.argsort(np.abs(offered[near] - wanted[:, None]), axis=1)
    cells = np.arange(len(wanted))
    return near[cells, ranked[cells, rng.integers(min(donors, width), size=len(wanted))]]


def match_predicted_means(column: LatentColumn, rng: np.random.Generator) -> Reals:
    """Return donors' values for the missing units, matched on the latent mean given all others.

    The units take their donors' latent values, so that the columns matched next agree with them.
    """
    level, variable, is_missing = column.level, column.variables.start, np.isnan(column.observed)
    fitted = level.fitted[variable]
    means = fitted + level.conditional(variable)[0]
    donors = np.flatnonzero(~is_missing)[
        choose_donors(means[is_missing], means[~is_missing], DONORS, rng)
    ]
    level.residuals[variable, is_missing] = column.latent(donors)[0] - fitted[is_missing]
    return column.observed[donors]


def match_drawn_values(drawn: Reals, observed: Reals, rng: np.random.Generator) -> Reals:
    """Return the observed value nearest to each drawn one.

    A predictor's draws answer to the analysis's response, which its predicted mean does not.
    """
    offered = observed[~np.isnan(observed)]
    return offered[choose_donors(drawn, offered, 1, rng)]
