"""Average the variances that vary over the rows or clusters, for results that need one number.

A residual with the log variance log(psi) + l has the average variance psi E[exp(l)], and two such
residuals have the average covariance psi_12 E[exp((l_1 + l_2) / 2)]. Given a unit's covariates, l
is normal with some mean m and variance s, so E[exp(l)] is the mean of exp(m + s / 2) over the
units. Where l depends on a modelled variable, m and s come from that variable's linear paths.
"""

import numpy as np

from pymlfa.kernels.jit import Reals
from pymlfa.spec.table import Row
from pymlfa.structure.implied import conditional_moments
from pymlfa.structure.observations import Observations

_NUMBERS_PER_PASS = 2_000_000


def with_average_variances(observations: Observations, values: Reals) -> Reals:
    """Return `values` with each `~~` row replaced by its average, for any leading axes."""
    table = observations.table
    if not table.log_variance_rows:
        return values
    draws = values.reshape(-1, values.shape[-1])
    averaged = draws.copy()
    for position, row in enumerate(table.rows):
        is_varying = any((*row.block, x) in table.log_variances for x in row.variables)
        if row.op == "~~" and is_varying and not row.zero:
            averaged[:, position] *= _mean_multiplier(observations, row, draws)
    return averaged.reshape(values.shape)


def _mean_multiplier(observations: Observations, covariance: Row, values: Reals) -> Reals:
    """Return the draws of E[exp((l_1 + l_2) / 2)], for the two variables of a `~~` row."""
    table, data = observations.table, observations.data
    # (l_1 + l_2) / 2, as slopes on covariates and as weights on the columns of each block.
    slopes: dict[str, Reals] = {"": np.zeros(len(values))}
    weights = {key: np.zeros((len(values), x.width)) for key, x in observations.blocks.items()}
    for name in (covariance.lhs, covariance.rhs):
        for position in table.log_variances.get((*covariance.block, name), ()):
            row, half = table.rows[position], values[:, position] / 2
            if row.moderator:
                slopes[row.moderator] = slopes.get(row.moderator, 0.0) + half
            elif row.random:
                slopes[""] = slopes[""] - half
                for key in ((row.group, level) for level in table.random_levels(row)):
                    weights[key][:, observations.blocks[key].position[row.random]] += 0.5
            else:
                weights[row.block][:, observations.blocks[row.block].position[row.cause]] += half
    for key, block in observations.blocks.items():
        if weights[key].any():
            of_variables, of_design = np.hsplit(weights[key], [block.size])
            coefficients, variance = conditional_moments(block, values)
            of_design = of_design + np.einsum("dv,dvx->dx", of_variables, coefficients)
            of_design[:, 0] += np.einsum("dv,dvw,dw->d", of_variables, variance, of_variables) / 2
            for name, slope in zip(["", *block.predictors], of_design.T, strict=True):
                slopes[name] = slopes.get(name, 0.0) + slope
    covariates = data.matrix(list(slopes)[1:], covariance.block, representative=True)
    design = np.column_stack([np.ones(len(covariates)), covariates])
    distinct, counts = np.unique(design, axis=0, return_counts=True)
    by_draw, step = np.column_stack(list(slopes.values())), _NUMBERS_PER_PASS // len(distinct) + 1
    parts = (np.exp(by_draw[k : k + step] @ distinct.T) for k in range(0, len(values), step))
    return np.concatenate([part @ counts for part in parts]) / counts.sum()
