"""Choose the point at which DIC evaluates the deviance of a model whose paths vary.

A path varies if its coefficient is random or multiplies a covariate. An intercept is a mean less
products of paths and covariates' means. The posterior mean of such a product is not the product of
the posterior means, and the gap grows with a covariate's distance from 0. So the point takes the
posterior mean of every other parameter, and the intercepts and thresholds that give the variables
their posterior means at the average covariates.

Factors first get a variance of 1, since a weak marker gives the raw loadings no useful mean.
"""

from functools import cache

import numpy as np

from pymlfa.kernels.jit import Reals
from pymlfa.spec.table import THRESHOLD, Table
from pymlfa.structure.equations import Equations, Number, propagate
from pymlfa.structure.observations import Observations
from pymlfa.structure.scaling import Node
from pymlfa.structure.standardize import with_unit_factors

# The means are linear in the intercepts, unless a random coefficient multiplies a variable that has
# an intercept itself. Then the first step settles the coefficient, and the next the product.
_NEWTON_STEPS = 3


def plug_in_values(observations: Observations, values: Reals) -> Reals:
    """Return the point as 1 x the table's rows, from draws x the table's rows."""
    table = observations.table
    centre = _mean(table, with_unit_factors(observations, values, _kept_on_raw_scale(table)))
    locations = [row.op in ("~1", THRESHOLD) and not row.fixed for row in table.rows]
    directions = np.eye(len(table.rows))[locations]
    by_draw = _implied_means(observations, values)
    targets, sds = by_draw.mean(axis=0), by_draw.std(axis=0)
    # Fixed intercepts may leave no exact solution. Then precise means count for more.
    uncertain = sds > 1e-12 * np.abs(targets)
    for _ in range(_NEWTON_STEPS):
        # Weighted least squares, with the Jacobian from a unit step in each intercept or threshold.
        means = _implied_means(observations, np.concatenate([centre, centre + directions]))
        gaps = np.concatenate([targets[None], means[1:]]) - means[0]
        gaps = gaps[:, uncertain] / sds[uncertain]
        lengths = np.linalg.norm(gaps[1:], axis=1, keepdims=True)
        lengths[lengths == 0] = 1.0
        steps = np.linalg.lstsq((gaps[1:] / lengths).T, gaps[0], rcond=1e-9)[0]
        centre = centre + steps @ (directions / lengths)
    return centre


def _mean(table: Table, values: Reals) -> Reals:
    """Average the draws. A variance that varies is averaged on the log scale, as its slopes are."""
    centre = values.mean(axis=0, keepdims=True)
    varying = [table.variance_rows[node] for node in table.log_variances]
    centre[:, varying] = np.exp(np.log(values[:, varying]).mean(axis=0))
    for position, row in enumerate(table.rows):
        if (
            row.is_covariance
            and not row.zero
            and set(pair := table.variance_pair(row)) & set(varying)
        ):
            correlation = np.mean(values[:, position] / np.sqrt(values[:, pair].prod(axis=1)))
            centre[:, position] = correlation * np.sqrt(centre[:, pair].prod())
    return centre


def _kept_on_raw_scale(table: Table) -> set[Node]:
    """Return the latent variables that are not rescaled to a variance of 1.

    These are the ones whose scale is that of a random coefficient or of a stored cluster effect,
    and those with an intercept or a log variance, which a small sd would give long tails.
    """
    random = (row for row in table.rows if row.random)
    nodes = {(*row.block, name) for row in random for name in (row.cause, row.effect)}
    nodes |= {(*row.block, row.lhs) for row in table.rows if row.op == "~1" and not row.zero}
    nodes |= set(table.log_variances)
    return nodes | {(*key, name) for key in table.blocks if key[1] for name in table.carried(key)}


def _implied_means(observations: Observations, values: Reals) -> Reals:
    """Return draws x the means that `_means_of_group` lists, for all groups."""
    groups = range(len(observations.table.groups))
    means = [mean for group in groups for mean in _means_of_group(observations, group, values)]
    return np.column_stack([np.broadcast_to(mean, len(values)) for mean in means])


def _means_of_group(observations: Observations, group: int, values: Reals) -> list[Number]:
    """List the random coefficients and the responses, at average covariates and zero residuals.

    A categorical response is measured from each of its thresholds.
    """
    table = observations.table

    @cache
    def average(covariate: str) -> Reals:
        return observations.predictor_moments((group, 0), values, [covariate])[0][..., 0]

    @cache
    def at_level(level: int) -> dict[str, Number]:
        predictors = {name: average(name) for name in observations.blocks[group, level].predictors}
        return propagate(equations.paths(level), {"": 1.0} | predictors)

    def part(level: int, name: str) -> Number:
        return at_level(level).get(name, 0.0)

    equations = Equations(table, group, lambda row: values[:, row], average, part)
    levels = range(1, observations.top + 1)
    means = [part(level, name) for level in levels for name in table.carried((group, level))]
    for name in observations.group_responses(group):
        mean = part(0, name) + equations.from_clusters(name)
        thresholds = table.thresholds.get((group, name), [])
        means += [mean - values[:, row] for row in thresholds] if thresholds else [mean]
    return means
