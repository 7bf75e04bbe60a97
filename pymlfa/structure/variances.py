"""Compute the variances that a model implies, and split them over its levels.

Standardised results, effect sizes, reliabilities and cautions all take their variances from here.
A block is one level of one group, named by `key` = (group, level), with level 0 for the rows. Its
variables follow v = A v + G x + e. "The columns of [A G]" are its observed variables, its latent
ones, the constant and its predictors. `values` is always draws x the parameter table's rows.

If no path varies, the levels are independent linear models, and each has its own covariance matrix.
A path varies if its coefficient is random or multiplies another variable. A variable of the rows is
then a polynomial in the covariates and in normal variables, if those of the clusters count as such.
Its moments follow by Isserlis's theorem. Where covariates multiply only single factors, they count
as normal too. A cluster level gets the variance of the variable's mean given that level. The rows
get the rest, which is the average variance inside a cluster.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from pymlfa.kernels.jit import Reals
from pymlfa.numerics.normal_polynomials import Expectations, Polynomial
from pymlfa.spec.table import BlockKey, Row
from pymlfa.structure.equations import Equations, propagate, same_level_mask
from pymlfa.structure.implied import factor_slopes, in_chunks, joint_covariance
from pymlfa.structure.observations import Observations
from pymlfa.structure.product_moments import centred_columns, moments_with_products

# The polynomials treat the covariates as one more level, which needs a number that no level has.
_COVARIATES = -1


def block_means(observations: Observations, key: BlockKey, values: Reals) -> Reals:
    """Return the means that go with `block_covariance`, as draws x the columns of [A G]."""
    if key in observations.table.nonlinear_blocks:
        return moments_with_products(observations, key, values)[0]
    block = observations.blocks[key]
    design_means = np.ones((len(values), 1 + len(block.predictors)))
    design_means[:, 1:] = observations.predictor_moments(key, values, block.predictors)[0]
    return np.c_[
        np.einsum("dvx,dx->dv", block.total_effects(values)[1], design_means), design_means
    ]


def block_covariance(observations: Observations, key: BlockKey, values: Reals) -> Reals:
    """Return, for each draw, the covariance of the columns of [A G] at the block's level.

    It omits products with a covariate, and the random parts of coefficients.
    """
    if key in observations.table.nonlinear_blocks:
        return moments_with_products(observations, key, values)[1]
    block = observations.blocks[key]
    of_predictors = observations.predictor_moments(key, values, block.predictors)[1]
    return joint_covariance(block, of_predictors, values)


def family_variances(observations: Observations, key: BlockKey, values: Reals) -> Reals:
    """Return what each response's family adds to `y ~~ y`, as draws x the columns of [A G].

    For a count it is the sampling variance on the log scale. See `Family.sampling_variance`.
    """
    table, data, block = observations.table, observations.data, observations.blocks[key]
    variances = np.zeros((len(values), block.width))
    for name in observations.responses_observed_at(key):
        if response := table.discrete.get(name):
            observed = data.values[name][data.representative_units(key)]
            parameters = table.family_values(key[0], name, lambda row: values[:, row])
            variances[:, block.position[name]] = response.sampling_variance(observed, parameters)
    return variances


def implied_variances(observations: Observations, key: BlockKey, values: Reals) -> Reals:
    """Return the variances at a block's level, as draws x the columns of [A G].

    A discrete response's is on the scale of its link.
    """
    block = observations.blocks[key]
    variances = in_chunks(
        block,
        values,
        lambda draws: np.einsum("dii->di", block_covariance(observations, key, draws)).copy(),
    )
    if observations.table.varying and key[1] == 0:
        names = block.variables
        variances[:, : block.size] = _varying_shares(observations, key, values, names)
    return variances + family_variances(observations, key, values)


def implied_mean(observations: Observations, key: BlockKey, values: Reals, name: str) -> Reals:
    """Return the draws of a variable's mean. That of a row's factor includes paths that vary."""
    if observations.table.varying and key[1] == 0 and observations.table.is_latent(key, name):
        rows = _VaryingRows(observations, key[0], values)
        return rows.expect.given(rows.variables[name], []).terms.get((), np.zeros(len(values)))
    return block_means(observations, key, values)[:, observations.blocks[key].position[name]]


def product_variance(observations: Observations, row: Row, values: Reals) -> Reals:
    """Return the draws of the variance of the product in a row."""
    rows = _VaryingRows(observations, row.group, values)
    parts = [rows.of_cluster(row.level, x) if row.level else rows.variables[x] for x in row.causes]
    parts += [rows.covariate(row.moderator)] if row.moderator else []
    return rows.expect.variance(math.prod(parts))


def level_shares(observations: Observations, key: BlockKey, values: Reals) -> dict[str, Reals]:
    """Return draws of the variance that a level adds to each of its responses and factors.

    Through its random coefficients, a cluster level may also add to the rows' other variables.
    """
    table, block = observations.table, observations.blocks[key]
    variances = implied_variances(observations, key, values)
    shares = {x: variances[:, block.position[x]] for x in table.responses(key) + block.latent}
    if table.varying and key[1] > 0:
        within = observations.blocks[key[0], 0]
        names = within.observed + [name for name in within.latent if name not in shares]
        of_names = zip(names, _varying_shares(observations, key, values, names).T, strict=True)
        shares |= {name: share for name, share in of_names if name in shares or share.any()}
    return shares


def composite_variances(
    observations: Observations,
    key: BlockKey,
    values: Reals,
    factor: str,
    weights: Mapping[str, Reals],
    via_others: bool = False,
) -> tuple[Reals, Reals]:
    """Return draws of the variance of a weighted sum of items, and of a factor's part of it.

    `weights` has each item's weight in each draw. With `via_others`, the factor's part includes
    what it predicts of the other factors on which the items load. `family_variances` are left out.
    """
    block = observations.blocks[key]
    column, items = block.position[factor], [block.position[name] for name in weights]

    def of_chunk(chunk: Reals) -> Reals:
        draws, weight = np.hsplit(chunk, [values.shape[1]])
        if observations.table.varying and key[1] == 0:
            rows = _VaryingRows(observations, key[0], draws)
            by_item = dict(zip(weights, weight.T, strict=True))
            return _as_columns(rows.composite(factor, by_item, via_others), len(draws))
        covariance = block_covariance(observations, key, draws)
        slopes = factor_slopes(block, draws, covariance, factor, via_others)
        slope_of_sum = (slopes[:, items] * weight).sum(axis=1)
        of_sum = np.einsum("di,dij,dj->d", weight, covariance[:, items][:, :, items], weight)
        return np.column_stack([of_sum, slope_of_sum**2 * covariance[:, column, column]])

    draws_and_weights = np.column_stack([values, *weights.values()])
    return tuple(_in_chunks_of_all_levels(observations, draws_and_weights, of_chunk).T)


def _varying_shares(
    observations: Observations, key: BlockKey, values: Reals, names: list[str]
) -> Reals:
    """Return draws x a level's shares in the variances of these variables of the rows."""

    def of_chunk(draws: Reals) -> Reals:
        rows = _VaryingRows(observations, key[0], draws)
        return _as_columns([rows.share(rows.variables[x], key[1]) for x in names], len(draws))

    return _in_chunks_of_all_levels(observations, values, of_chunk)


def _in_chunks_of_all_levels(
    observations: Observations, values: Reals, compute: Callable[[Reals], Reals]
) -> Reals:
    """Apply a function to so few draws at a time that the matrices of every block stay small."""
    widest = max(observations.blocks.values(), key=lambda block: block.width)
    return in_chunks(widest, values, compute)


def _as_columns(quantities: Sequence[Any], draws: int) -> Reals:
    """Stack quantities side by side. One that no parameter affects may be a plain number."""
    return np.column_stack([np.broadcast_to(quantity, draws) for quantity in quantities])


class _VaryingRows:
    """One group's row-level variables, as polynomials in normal variables with mean 0.

    Those are the rows' residuals, and the centred covariates and variables of each cluster level.
    The levels are independent. Each coefficient of a polynomial has a value for each draw.
    """

    def __init__(self, observations: Observations, group: int, values: Reals) -> None:
        self.observations, self.group = observations, group
        table, block = observations.table, observations.blocks[group, 0]
        self.covariates = list(dict.fromkeys(block.predictors + table.moderators))
        means, covariance = observations.predictor_moments(block.key, values, self.covariates)
        self.means = {_COVARIATES: means}
        covariances = {_COVARIATES: covariance, 0: block.psi(values)}
        same_level = values * same_level_mask(table)
        for level in range(1, observations.top + 1):
            self.means[level] = block_means(observations, (group, level), same_level)
            covariances[level] = block_covariance(observations, (group, level), same_level)
        sample = {}
        # A mediator's covariates, such as a treatment's dummy, often multiply it too.
        products = (row for row in table.rows if row.product and not row.lag)
        if any(row.further_causes or not table.is_latent(row.block, row.cause) for row in products):
            sample[_COVARIATES] = centred_columns(observations, block.key, self.covariates)
        self.expect = Expectations(lambda a, b: covariances[a[0]][..., a[1], b[1]], sample)
        equations = Equations(
            table, group, lambda row: values[:, row], self.covariate, self.of_cluster
        )
        self.paths = equations.paths(0)
        names = block.variables
        sources: dict[str, Any] = {x: Polynomial({((0, k),): 1.0}) for k, x in enumerate(names)}
        sources |= {name: self.covariate(name) for name in block.predictors}
        self.variables = propagate(self.paths, sources | {"": 1.0})
        for name in block.observed:
            self.variables[name] += equations.from_clusters(name)

    def _normal(self, level: int, position: int) -> Polynomial:
        """Write a variable of a level as its mean plus a normal variable with mean 0."""
        return Polynomial({(): self.means[level][..., position], ((level, position),): 1.0})

    def covariate(self, name: str) -> Polynomial:
        return self._normal(_COVARIATES, self.covariates.index(name))

    def of_cluster(self, level: int, name: str) -> Polynomial:
        return self._normal(level, self.observations.blocks[self.group, level].position[name])

    def share(self, variable: Any, level: int) -> Any:
        """Return a level's share in the variance of a polynomial y.

        For a cluster level it is Var E(y | this level and those around it) less Var E(y | those
        around it). The rows have what the cluster levels leave.
        """
        if level == 0:
            between = sum(self.share(variable, k) for k in range(1, self.observations.top + 1))
            return self.expect.variance(variable) - between
        enclosing = self.observations.data.enclosing_levels(level)
        with_level = self.expect.variance(self.expect.given(variable, [level, *enclosing]))
        return with_level - self.expect.variance(self.expect.given(variable, enclosing))

    def composite(
        self, factor: str, weights: Mapping[str, Reals], via_others: bool
    ) -> tuple[Any, Any]:
        """Return the variance of a weighted sum inside a cluster, and the factor's part of it."""
        total = sum(self.variables[name] * weight for name, weight in weights.items())
        due_to_factor = propagate(self.paths, {factor: self.variables[factor]})
        part = sum(due_to_factor.get(name, 0.0) * weight for name, weight in weights.items())
        factors = self.observations.blocks[self.group, 0].latent if via_others else []
        for other, item, loading, further_causes in self.paths:
            if item in weights and other in factors and other != factor and not further_causes:
                # What the factor predicts of the other one, less what its paths have counted.
                uncounted = self._prediction(other, factor) + due_to_factor.get(other, 0.0) * -1.0
                part += uncounted * loading * weights[item]
        return self.share(total, 0), self.share(part, 0)

    def _prediction(self, outcome: str, predictor: str) -> Polynomial:
        """Predict one factor from another, by their average covariance inside a cluster."""
        y, x = self.variables[outcome], self.variables[predictor]
        of_sum, of_y, of_x = (self.share(variable, 0) for variable in (y + x, y, x))
        return x * ((of_sum - of_y - of_x) / 2 / np.where(of_x > 0, of_x, 1.0))
