"""Rough values for every row, from the sample moments alone."""

from dataclasses import dataclass

import numpy as np

from pymlfa.data.dataset import Dataset
from pymlfa.data.moments import Moments
from pymlfa.kernels.jit import Reals
from pymlfa.spec.prior_choice import expected_near_zero
from pymlfa.spec.priors import parse_prior
from pymlfa.spec.table import DISPERSION, PRIOR_SCALE, Row, Table
from pymlfa.spec.validity import factor_order
from pymlfa.structure.blocks import build_blocks, fill_rows, weights_by_parameter
from pymlfa.structure.scaling import Node, fixed_contribution, row_unit

# A first principal component overstates loadings by about this much.
_SHRINKAGE = 0.85
_WEAKEST = 0.1
_COEFFICIENT_SPREAD = 0.3
_STRONG_SHARE = 0.7
# Below this z score a factor may be absent, and then even its best marker makes a funnel.
_CLEAR_EVIDENCE = 4.0


@dataclass(frozen=True)
class Guess:
    values: Reals
    sd: dict[Node, float]
    strong: set[int]
    """The rows whose loading is nearly their factor's largest, and would make a good marker."""
    faint: set[Node]
    """The factors whose strongest indicator does not clearly covary with their others."""


def guess_values(table: Table, moments: Moments) -> Guess:
    sd: dict[Node, float] = {}
    composites: dict[Node, Reals] = {}
    for block in table.blocks:
        for name in table.responses(block) + table.predictors(block):
            at = moments.position[name]
            sd[(*block, name)] = float(np.sqrt(moments.covariance[block[1]][at, at]))
            composites[(*block, name)] = (
                np.eye(1, len(moments.position), at)[0] / sd[(*block, name)]
            )
        sd = {(*block, name): moments.sd[name] for name in table.moderators} | sd
    strength: dict[int, float] = {}
    strong: set[int] = set()
    faint = set()
    for node in factor_order(table):
        own = _guess_factor(table, node, moments.covariance[node[1]], composites, sd)
        if coefficient := table.coefficients.get(node):
            sd[node] = (
                _COEFFICIENT_SPREAD * row_unit(coefficient, sd) * _nearness(coefficient, moments)
            )
        parts = {r: own[r] * composites[(*node[:2], table.rows[r].rhs)] for r in own}
        if own:
            best = parts[max(own, key=lambda position: abs(own[position]))]
            largest = max(map(abs, own.values()))
            strong |= {
                position for position in own if abs(own[position]) >= _STRONG_SHARE * largest
            }
            if _z_score(best, sum(parts.values()) - best, moments, node[1]) < _CLEAR_EVIDENCE:
                faint.add(node)
        strength |= own
    explained = dict.fromkeys(sd, 0.0)
    for position, loading in strength.items():
        row = table.rows[position]
        explained[(*row.block, row.rhs)] += loading**2
    measured = {(*table.rows[position].block, table.rows[position].lhs) for position in strength}
    unmeasured = table.latents - measured - set(table.coefficients)
    for node in (node for node in factor_order(table) if node in unmeasured):
        if table.rows[table.variance_rows[node]].zero:
            entering = (x for x in table.rows if x.op == "~" and (*x.block, x.lhs) == node)
            sd[node] = fixed_contribution(entering, sd) or sd[node]

    def guess(position: int) -> float:
        row = table.rows[position]
        if row.start is not None:
            return row.start
        standardised = strength.get(position, 0.0)
        if row.is_variance:
            standardised = max(1 - explained[(*row.block, row.lhs)], 0.2)
        elif row.op in (DISPERSION, PRIOR_SCALE):
            standardised = 0.5
        elif row.op == "~" and (*row.block, row.cause) in unmeasured:
            # Zero is a saddle point for a factor without indicators.
            standardised = 0.3 * _nearness(row, moments)
        return standardised * row_unit(row, sd)

    parameters = {key: guess(table.home_row(key)) for key in table.parameters}
    return Guess(fill_rows(table, parameters), sd, strong, faint)


def _nearness(row: Row, moments: Moments) -> float:
    """Below 1 where a varying path multiplies a covariate that lies far from 0."""
    names = (name for name in (row.cause, row.moderator) if name in moments.sd and row.varies)
    return float(np.prod([1 / np.hypot(1, moments.mean[x] / moments.sd[x]) for x in names]))


def _z_score(first: Reals, second: Reals, moments: Moments, level: int) -> float:
    noise = moments.of_units[level] / moments.counts[level] ** 0.5
    variance = (first @ noise @ first) * (second @ noise @ second)
    return (
        float(first @ moments.covariance[level] @ second / variance**0.5) if variance > 0 else 0.0
    )


def _guess_factor(
    table: Table,
    node: Node,
    covariance: Reals,
    composites: dict[Node, Reals],
    sd: dict[Node, float],
) -> dict[int, float]:
    """Take the factor as its indicators' first principal component. Record it, and its sd."""
    block = node[:2]
    rows = {
        position: row
        for position in table.blocks[block]
        if (row := table.rows[position]).op == "=~" and row.lhs == node[2] and not row.zero
    }
    rows = {r: row for r, row in rows.items() if not expected_near_zero(row)} or rows
    variance = table.rows[table.variance_rows[node]]
    sd[node] = variance.value**0.5 if variance.fixed and variance.value else 1.0
    composites[node] = np.zeros(len(covariance))
    if not rows:
        return {}
    weights = np.array([composites[(*block, row.rhs)] for row in rows.values()])
    correlation = np.clip(weights @ covariance @ weights.T, -0.95, 0.95)
    np.fill_diagonal(correlation, 1.0)
    eigenvalues, vectors = np.linalg.eigh(correlation)
    loadings = _SHRINKAGE * np.sqrt(eigenvalues[-1]) * vectors[:, -1]
    loadings = np.where(loadings < 0, -1, 1) * np.maximum(np.abs(loadings), _WEAKEST)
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
    composites[node] = loadings @ weights / np.sqrt(loadings @ correlation @ loadings)
    return dict(zip(rows, loadings.tolist(), strict=True))


def _required_sign(row: Row) -> float:
    if not row.free:
        return float(np.sign(row.value))
    if row.prior and not expected_near_zero(row):
        return float(np.sign(parse_prior(row.prior).quantiles(0.5)[0]))
    return float(row.lower >= 0) - float(row.upper <= 0)


def fit_intercepts(table: Table, values: Reals, data: Dataset, moments: Moments) -> Reals:
    """Move the free intercepts to where they best reproduce the sample means."""
    unknown = {
        number: None
        for number, rows in enumerate(table.parameters.values())
        if all(table.rows[r].op == "~1" and table.rows[r].start is None for r in rows)
    }
    directions = np.zeros((len(table.rows), len(unknown)))
    column = {number: position for position, number in enumerate(unknown)}
    for row, number, weight in weights_by_parameter(table):
        if number in column:
            directions[row, column[number]] = weight
    equations: dict[tuple[int, str], Reals] = {}
    for block in build_blocks(table).values():
        total, coefficients = block.total_effects(values)
        rows, i, _ = block.paths[block.paths[:, 2] == block.size].T
        means = coefficients @ data.design(block.predictors, block.key).mean(axis=0)
        both = np.column_stack([total[:, i] @ directions[rows], means])
        for name, equation in zip(block.observed, both, strict=False):
            equations[block.key[0], name] = equations.get((block.key[0], name), 0) + equation
    system = np.array([equation / moments.sd[name] for (_, name), equation in equations.items()])
    targets = np.array([moments.mean[name] / moments.sd[name] for _, name in equations])
    norms = np.linalg.norm(system[:, :-1], axis=0)
    norms[norms == 0] = 1.0
    step = np.linalg.lstsq(system[:, :-1] / norms, targets - system[:, -1], rcond=1e-8)[0]
    return values + directions @ (step / norms)
