"""Compute starting values for every row of the table, from the sample moments alone.

Each factor is taken as the first principal component of its indicators, working upwards from the
observed variables. That gives standardised loadings and the factor's standard deviation. Residual
variances take what is left, and most regressions and covariances start at 0. `fit_intercepts` then
matches the sample means by least squares. A node is a variable's (group, level, name).
"""

from dataclasses import dataclass

import numpy as np

from pymlfa.data.dataset import Dataset
from pymlfa.data.moments import Moments
from pymlfa.families.registry import FAMILY_PARAMETERS
from pymlfa.kernels.jit import Reals
from pymlfa.parameterization.auxiliaries import auxiliary_sizes
from pymlfa.spec.prior_choice import expected_near_zero
from pymlfa.spec.priors import parse_prior
from pymlfa.spec.table import AUXILIARY, LOG_VARIANCE, PRIOR_SCALE, Row, Table
from pymlfa.spec.validity import factor_order
from pymlfa.spec.wiggle import has_difference_prior
from pymlfa.structure.blocks import build_blocks, fill_rows, weights_by_parameter
from pymlfa.structure.scaling import Node, fixed_contribution, row_unit

# A first principal component overstates loadings by about this much.
HIGHEST_COMMUNALITY = 0.8
"""For rough estimates, which must leave an item some residual variance."""
_SHRINKAGE = 0.85
_SMALLEST_LOADING = 0.1
"""No standardised loading starts nearer to 0, where the gradient vanishes."""
_COEFFICIENT_SPREAD = 0.3
"""A random coefficient's starting sd, in its path's natural unit."""
_STRONG_SHARE = 0.7
"""A loading is strong if it is at least this share of its factor's largest."""
# Below this z score a factor may be absent, and then even its best marker makes a funnel.
_CLEAR_EVIDENCE = 4.0


@dataclass(frozen=True)
class Guess:
    """Starting values, and what the sample moments suggest about each factor."""

    values: Reals
    """One for each row of the table."""
    sd: dict[Node, float]
    """A rough standard deviation for each node, at its level."""
    strong: set[int]
    """The rows whose loading is nearly their factor's largest, and would make a good marker."""
    faint: set[Node]
    """The weakly measured factors: their best indicator does not clearly covary with the rest."""
    standardized_loadings: dict[int, float]
    """By row, without those that a prior holds near 0."""
    sizes: Reals
    """The natural size of each row's value, given `sd`."""


def guess_values(table: Table, moments: Moments) -> Guess:
    """Return starting values. A row's `start`, if it has one, is used as it is."""
    sd: dict[Node, float] = {}
    # Each node, standardised, as a weighted sum of the data's columns.
    score_weights: dict[Node, Reals] = {}
    for block in table.blocks:
        for name in table.responses(block) + table.predictors(block):
            at = moments.position[name]
            sd[(*block, name)] = float(np.sqrt(moments.covariance[block[1]][at, at]))
            score_weights[(*block, name)] = (
                np.eye(1, len(moments.position), at)[0] / sd[(*block, name)]
            )
        sd = {(*block, name): moments.sd[name] for name in table.moderators} | sd
    standardised_loadings: dict[int, float] = {}
    strong: set[int] = set()
    faint = set()
    for node in factor_order(table):
        loadings = _guess_factor(table, node, moments.covariance[node[1]], score_weights, sd)
        if coefficient := table.coefficients.get(node):
            sd[node] = (
                _COEFFICIENT_SPREAD
                * row_unit(coefficient, sd)
                * _covariate_shrinkage(coefficient, moments)
            )
        parts = {r: loadings[r] * score_weights[(*node[:2], table.rows[r].rhs)] for r in loadings}
        if loadings:
            best = parts[max(loadings, key=lambda position: abs(loadings[position]))]
            largest = max(map(abs, loadings.values()))
            strong |= {
                position
                for position in loadings
                if abs(loadings[position]) >= _STRONG_SHARE * largest
            }
            if _z_score(best, sum(parts.values()) - best, moments, node[1]) < _CLEAR_EVIDENCE:
                faint.add(node)
        standardised_loadings |= loadings
    explained = dict.fromkeys(sd, 0.0)
    for position, loading in standardised_loadings.items():
        row = table.rows[position]
        explained[(*row.block, row.rhs)] += loading**2
    measured = {
        (*table.rows[position].block, table.rows[position].lhs)
        for position in standardised_loadings
    }
    unmeasured = table.latents - measured - set(table.coefficients)
    for node in (node for node in factor_order(table) if node in unmeasured):
        if table.rows[table.variance_rows[node]].zero:
            entering = (x for x in table.rows if x.op == "~" and (*x.block, x.lhs) == node)
            sd[node] = fixed_contribution(entering, sd) or sd[node]

    def guess(position: int) -> float:
        row = table.rows[position]
        if row.start is not None:
            return row.start
        if row.op == LOG_VARIANCE and row.random:
            return float(np.log(guess(table.variance_rows[(*row.block, row.lhs)])))
        standardised = standardised_loadings.get(position, 0.0)
        if row.is_variance:
            standardised = max(1 - explained[(*row.block, row.lhs)], 0.2)
        elif row.op in FAMILY_PARAMETERS:
            standardised = FAMILY_PARAMETERS[row.op].start
        elif row.op in (PRIOR_SCALE, AUXILIARY):
            standardised = 0.5
        elif row.lag:
            # At 0, a factor's innovations could not be told from its single indicator's errors.
            standardised = 0.3 * (row.cause == row.effect and row.lag == 1 and not row.moderator)
        elif row.op == "~" and (*row.block, row.cause) in unmeasured:
            # Zero is a saddle point for a factor without indicators.
            standardised = 0.3 * _covariate_shrinkage(row, moments)
        elif position in table.in_expressions and not standardised:
            # A constraint may divide by it.
            standardised = _SMALLEST_LOADING
        return standardised * sizes[position]

    sizes = np.array([row_unit(row, sd) for row in table.rows])
    if table.in_expressions:
        _size_auxiliaries(table, np.array([guess(k) for k in range(len(sizes))]), sizes)
    parameters = {key: guess(table.home_row(key)) for key in table.parameters}
    return Guess(fill_rows(table, parameters), sd, strong, faint, standardised_loadings, sizes)


def _size_auxiliaries(table: Table, guesses: Reals, sizes: Reals) -> None:
    """Write the auxiliary parameters' sizes into `sizes`, given each row's own guess."""
    values = np.where([row.fixed for row in table.rows], [row.value for row in table.rows], guesses)
    # A covariance must fit beside the residual variances, which are less than the total ones.
    room = [
        np.sqrt(values[table.variance_pair(row)].prod()) if row.op == "~~" else size
        for row, size in zip(table.rows, sizes, strict=True)
    ]
    for position, size in auxiliary_sizes(table, values, np.array(room)).items():
        sizes[position] = size


def _covariate_shrinkage(row: Row, moments: Moments) -> float:
    """Return 1 / sqrt(1 + (mean / sd)^2) for each covariate of a varying path, multiplied.

    It keeps the start small where the path multiplies a covariate that lies far from 0.
    """
    names = (name for name in (*row.causes, row.moderator) if name in moments.sd and row.varies)
    return float(np.prod([1 / np.hypot(1, moments.mean[x] / moments.sd[x]) for x in names]))


def _z_score(first: Reals, second: Reals, moments: Moments, level: int) -> float:
    """Return a rough z score for the covariance, at a level, of two weighted sums of columns."""
    noise = moments.of_units[level] / moments.counts[level] ** 0.5
    variance = (first @ noise @ first) * (second @ noise @ second)
    return (
        float(first @ moments.covariance[level] @ second / variance**0.5) if variance > 0 else 0.0
    )


def _guess_factor(
    table: Table,
    node: Node,
    covariance: Reals,
    score_weights: dict[Node, Reals],
    sd: dict[Node, float],
) -> dict[int, float]:
    """Return a factor's standardised loadings by row, from its first principal component.

    The factor's entries in `score_weights` and `sd` are filled in too.
    """
    block = node[:2]
    rows = {
        position: row
        for position in table.blocks[block]
        if (row := table.rows[position]).op == "=~" and row.lhs == node[2] and not row.zero
    }
    rows = {r: row for r, row in rows.items() if not expected_near_zero(row)} or rows
    variance = table.rows[table.variance_rows[node]]
    sd[node] = variance.value**0.5 if variance.fixed and variance.value else 1.0
    score_weights[node] = np.zeros(len(covariance))
    if not rows:
        return {}
    weights = np.array([score_weights[(*block, row.rhs)] for row in rows.values()])
    correlation = np.clip(weights @ covariance @ weights.T, -0.95, 0.95)
    np.fill_diagonal(correlation, 1.0)
    eigenvalues, vectors = np.linalg.eigh(correlation)
    loadings = _SHRINKAGE * np.sqrt(eigenvalues[-1]) * vectors[:, -1]
    loadings = np.where(loadings < 0, -1, 1) * np.maximum(np.abs(loadings), _SMALLEST_LOADING)
    # The sample moments say nothing about a random coefficient.
    loadings[[(*block, row.rhs) in table.coefficients for row in rows.values()]] = 0.5
    # Fixed values and one-sided bounds decide the sign; without them the first loading does.
    wanted = np.array([_required_sign(row) for row in rows.values()])
    loadings *= np.sign(wanted @ loadings) or np.sign(loadings[0])
    implied = [
        abs(loading / row.value) * sd[(*block, row.rhs)]
        for loading, row in zip(loadings, rows.values(), strict=True)
        if row.fixed
    ]
    if implied:
        # A small fixed variance is usually a residual one, and says nothing of the factor's size.
        sd[node] = max(float(min(implied)), variance.value**0.5) if variance.value != 1 else 1.0
    score_weights[node] = loadings @ weights / np.sqrt(loadings @ correlation @ loadings)
    return dict(zip(rows, loadings.tolist(), strict=True))


def _required_sign(row: Row) -> float:
    """Return the sign that a loading's fixed value, prior or bounds call for, or 0 for none."""
    if not row.free:
        return float(np.sign(row.value))
    if row.prior and not (expected_near_zero(row) or has_difference_prior(row)):
        return float(np.sign(parse_prior(row.prior).quantiles(0.5)[0]))
    return float(row.lower >= 0) - float(row.upper <= 0)


def fit_intercepts(table: Table, values: Reals, data: Dataset, moments: Moments) -> Reals:
    """Move the free intercepts to where they best reproduce the sample means.

    The implied means are linear in the intercepts, so this is one least-squares step, with an
    equation for each group and response.
    """
    intercepts = {
        number: None
        for number, rows in enumerate(table.parameters.values())
        if all(table.rows[r].op == "~1" and table.rows[r].start is None for r in rows)
    }
    directions = np.zeros((len(table.rows), len(intercepts)))
    column = {number: position for position, number in enumerate(intercepts)}
    for row, number, weight in weights_by_parameter(table):
        if number in column:
            directions[row, column[number]] = weight
    equations: dict[tuple[int, str], Reals] = {}
    for block in build_blocks(table).values():
        total, coefficients = block.total_effects(values)
        rows, i, _ = block.paths[block.paths[:, 2] == block.size].T
        means = coefficients @ data.design(block.predictors, block.key).mean(axis=0)
        slopes_and_means = np.column_stack([total[:, i] @ directions[rows], means])
        for name, equation in zip(block.observed, slopes_and_means, strict=False):
            equations[block.key[0], name] = equations.get((block.key[0], name), 0) + equation
    system = np.array([equation / moments.sd[name] for (_, name), equation in equations.items()])
    targets = np.array([moments.mean[name] / moments.sd[name] for _, name in equations])
    norms = np.linalg.norm(system[:, :-1], axis=0)
    norms[norms == 0] = 1.0
    step = np.linalg.lstsq(system[:, :-1] / norms, targets - system[:, -1], rcond=1e-8)[0]
    return values + directions @ (step / norms)
