"""Standardised solutions, as in lavaan: each level by its own model-implied variances."""

import numpy as np

from pymlfa.data.dataset import Dataset
from pymlfa.kernels.jit import Reals
from pymlfa.models.latent.blocks import Block
from pymlfa.models.latent.scaling import Node, build_scaling, ends
from pymlfa.models.protocol import Scope
from pymlfa.spec.table import BlockKey, Table

_CELLS_PER_CHUNK = 2_000_000


def standardize(
    table: Table, blocks: dict[BlockKey, Block], data: Dataset, values: Reals, scope: Scope
) -> Reals:
    flat = values.reshape(-1, values.shape[-1])
    result = np.empty_like(flat)
    for key, block in blocks.items():
        sd = _implied_sds(block, data, flat)
        if scope != "std.all":
            sd[:, block.size + 1 :] = 1.0
        if scope == "std.lv":
            sd[:, : len(block.observed)] = 1.0
        for position in table.blocks[key]:
            row = table.rows[position]
            first, second, divisor = (sd[:, block.position[name]] for name in ends(row))
            if row.is_covariance:
                # A covariance becomes the correlation of the two residuals.
                first, second = (
                    np.sqrt(flat[:, table.variance_rows[(*key, name)]])
                    if scope != "std.lv" or table.is_latent(key, name)
                    else np.ones(len(flat))
                    for name in (row.lhs, row.rhs)
                )
            with np.errstate(invalid="ignore", divide="ignore"):
                result[:, position] = (
                    0.0 if row.zero else flat[:, position] * divisor / (first * second)
                )
    return _orient(table, result).reshape(values.shape)


def _implied_sds(block: Block, data: Dataset, values: Reals) -> Reals:
    """Draws x the columns of [A G], with 1 for the constant."""
    predictors = data.matrix(block.predictors, block.key)
    centred = predictors - predictors.mean(axis=0)
    covariance = centred.T @ centred / len(centred)
    variances = np.ones((len(values), block.width))
    variances[:, block.size + 1 :] = np.diag(covariance)
    step = max(_CELLS_PER_CHUNK // (block.size * block.width), 1)
    for start in range(0, len(values), step):
        chunk = values[start : start + step]
        total, coefficients = block.total_effects(chunk)
        slopes = coefficients[..., 1:]
        own = (total @ block.psi(chunk) * total).sum(axis=-1)
        variances[start : start + step, : block.size] = own + (slopes @ covariance * slopes).sum(-1)
    return np.sqrt(variances)


def _marked_factors(table: Table) -> dict[Node, tuple[int, list[int]]]:
    """For each factor with one fixed loading and some free ones: that row, and those."""
    loadings: dict[Node, list[int]] = {}
    for position, row in enumerate(table.rows):
        if row.op == "=~" and not row.zero:
            loadings.setdefault((*row.block, row.lhs), []).append(position)
    found = {}
    for node, rows in loadings.items():
        markers = [position for position in rows if table.rows[position].fixed]
        if len(markers) == 1 < len(rows):
            found[node] = markers[0], [position for position in rows if position != markers[0]]
    return found


def _orient(table: Table, standardized: Reals) -> Reals:
    """Where a weak marker's sign is in doubt, follow the other indicators.

    The raw loadings are ratios to the marker's, so they all change sign when it does. On the
    standardised scale the same draw can say so with the marker's loading alone.
    """
    scaling, marked = build_scaling(table), _marked_factors(table)
    for latent, node in enumerate(scaling.latents):
        if node not in marked:
            continue
        marker, others = marked[node]
        loadings = np.nan_to_num(standardized[:, [marker, *others]])
        agreement = loadings @ np.linalg.eigh(loadings.T @ loadings)[1][:, -1]
        flipped = agreement * np.sign(np.median(agreement)) < 0
        signs = np.ones((int(flipped.sum()), scaling.none + 1))
        signs[:, latent] = -1
        standardized[flipped] = scaling.apply(standardized[flipped], signs)
    return standardized


def weak_marker_cautions(table: Table, values: Reals) -> list[str]:
    """Name the markers whose own loading, on the factor's sd, may be zero."""
    flat = values.reshape(-1, values.shape[-1])
    cautions = []
    for marker, others in _marked_factors(table).values():
        low, high = np.quantile(flat[:, others], [0.16, 0.84], axis=0)
        # A ratio whose divisor reaches zero has Cauchy tails, which the sd shows at once.
        if (flat[:, others].std(axis=0) > 2.5 * (high - low) / 2).any():
            cautions.append(
                f"The marker {table.names[marker]!r} is too weak to set its factor's scale, so the "
                "factor's raw loadings and paths have very long tails. Read their medians or the "
                "standardised solution, or choose a stronger marker or std_lv=True."
            )
    return cautions
