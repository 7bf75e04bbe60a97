"""Standardise the parameters as lavaan does: each level by its own model-implied variances.

A path is multiplied by sd(cause) / sd(effect), a variance is divided by its variable's total
variance, and a covariance becomes the correlation of the two residuals. A block is one level of one
group, named by `key` = (group, level), with level 0 for the rows. A node is (group, level, name). A
marker is the indicator whose fixed loading sets a factor's scale.
"""

import math
from collections.abc import Collection

import numpy as np

from pymlfa.data.columns import indicator, numbers
from pymlfa.kernels.jit import Reals
from pymlfa.spec.measurement import Atom
from pymlfa.spec.table import PREDICTOR_MODEL, THRESHOLD, BlockKey, Row, Table
from pymlfa.structure.observations import Observations
from pymlfa.structure.quantities import Scope
from pymlfa.structure.scaling import Node, build_scaling, ends
from pymlfa.structure.standardized.units import StandardUnits
from pymlfa.structure.variances import (
    family_variances,
    implied_variances,
    level_shares,
    product_variance,
)

# A marker's sign is in doubt if more draws than a 95% interval leaves out have the other sign.
_DOUBTFUL_SHARE = 0.05


def unstandardized(observations: Observations, key: BlockKey, scope: Scope) -> list[str]:
    """List the variables of a block that keep their raw units."""
    table, block = observations.table, observations.blocks[key]
    rows = [table.rows[position] for position in table.blocks[key]]
    predictors = block.predictors + [row.lhs for row in rows if row.rule == PREDICTOR_MODEL]
    raw = {"std.all": [], "std.nox": predictors, "std.lv": predictors + block.observed}[scope]
    return [name for name in raw if not table.is_latent(key, name)]


def standard_units(observations: Observations, values: Reals, scope: Scope) -> StandardUnits:
    """Collect the model-implied standard deviations, from draws x the table's rows."""
    sds: dict[Node, Reals] = {}
    for key, block in observations.blocks.items():
        raw, implied = (
            unstandardized(observations, key, scope),
            np.sqrt(implied_variances(observations, key, values)),
        )
        sds |= {(*key, x): implied[:, k] for x, k in block.position.items() if x and x not in raw}
    products = {
        name: tuple(Atom(*part).source for part in source)
        for name, source in observations.data.sources.items()
        if len(source) > 1
    }
    for row in (row for row in observations.table.rows if row.product):
        parts = tuple(filter(None, (*row.causes, *products.get(row.moderator, [row.moderator]))))
        # The product of its parts' sds, and not the product's own sd (Wen, Marsh and Hau, 2010).
        sd = math.prod(sds.get((*row.block, x), 1.0) for x in row.causes) * np.ones(len(values))
        if scope == "std.all" and row.is_path and _is_of_covariates(observations.table, row):
            sd = np.sqrt(product_variance(observations, row, values))
        elif scope == "std.all" and row.moderator:
            sd = sd * _moderator_sds(observations, row, values)
        sds[(*row.block, row.rhs)], products[row.rhs] = sd, parts
    return StandardUnits(observations.table, sds, products)


def _is_of_covariates(table: Table, row: Row) -> bool:
    """Say whether a product would be a column of the data, if none of its parts had gaps.

    It then keeps its own sd, as such a column does.
    """
    variances = [x for x in table.rows if x.is_variance and x.lhs in row.causes]
    return all(x.rule == PREDICTOR_MODEL and x.level == row.level for x in variances)


def _moderator_sds(observations: Observations, row: Row, values: Reals) -> Reals:
    """Return the product of the sds of the columns that make up a row's covariate."""
    data, key = observations.data, (row.group, 0)
    if len(source := data.sources.get(row.moderator, ())) < 2:
        return np.sqrt(observations.predictor_moments(key, values, [row.moderator])[1][..., 0, 0])
    columns = (
        numbers(data.frame[name]) if category is None else indicator(data.frame[name], category)
        for name, category in source
    )
    units = data.representative_units(key)
    return np.asarray(math.prod(np.nanstd(column[units]) for column in columns))


def standardize(observations: Observations, values: Reals, scope: Scope) -> Reals:
    """Return the standardised value of every row of the table, in the shape of `values`."""
    table = observations.table
    flat = values.reshape(-1, values.shape[-1])
    result, units = np.empty_like(flat), standard_units(observations, flat, scope)
    parts: dict[tuple[int, str], dict[int, Reals]] = {}
    for key, block in observations.blocks.items():
        for name, share in level_shares(observations, key, flat).items():
            if name in block.observed:
                parts.setdefault((key[0], name), {})[key[1]] = share
    for key, block in observations.blocks.items():
        raw = unstandardized(observations, key, scope)
        of_families = family_variances(observations, key, flat)
        for position in table.blocks[key]:
            row, value = table.rows[position], flat[:, position]
            if row.is_variance and row.lhs not in raw and table.is_continuous(row.lhs):
                # The row may be only a squared scale, and its standardised value is 1 - R-squared.
                value = value + of_families[:, block.position[row.lhs]]
            names = (*ends(row)[:2], row.rhs) if row.product else ends(row)
            first, second, divisor = (units.sds.get((*key, name), 1.0) for name in names)
            if row.op in (THRESHOLD, "~1") and row.lhs in block.observed and row.lhs not in raw:
                # Both are written at the response's highest level. A threshold cuts the sum of its
                # parts at all levels, and an intercept is the mean of its cluster-level parts.
                lowest = 0 if row.op == THRESHOLD else min(key[1], 1)
                by_level = parts[key[0], row.lhs]
                is_last = all(
                    (key[0], k, row.lhs) not in table.variance_rows for k in by_level if k > key[1]
                )
                first = (
                    np.sqrt(sum(by_level[k] for k in by_level if k >= lowest)) if is_last else first
                )
            if row.is_covariance:
                # A covariance becomes the correlation of the two residuals.
                first, second = (
                    np.sqrt(flat[:, table.variance_rows[(*key, name)]])
                    if name not in raw
                    else np.ones(len(flat))
                    for name in (row.lhs, row.rhs)
                )
            with np.errstate(invalid="ignore", divide="ignore"):
                result[:, position] = 0.0 if row.zero else value * divisor / (first * second)
    units.rescale_coefficients(flat, result)
    return _orient(table, result).reshape(values.shape)


def with_unit_factors(
    observations: Observations, values: Reals, kept: Collection[Node] = ()
) -> Reals:
    """Rescale draws x rows so that every factor has variance 1 and the same sign in all draws.

    The implied distribution of the data does not change. The `kept` factors stay as they are.
    """
    scaling = build_scaling(observations.table)
    rescaled = {node: column for column, node in enumerate(scaling.latents) if node not in kept}
    variances = {
        key: implied_variances(observations, key, values) for key in {node[:2] for node in rescaled}
    }
    sds = np.ones((len(values), scaling.none + 1))
    for (group, level, name), column in rescaled.items():
        sds[:, column] = np.sqrt(
            variances[group, level][:, observations.blocks[group, level].position[name]]
        )
    return _orient(observations.table, scaling.apply(values, 1 / np.where(sds > 0, sds, 1.0)), kept)


def marked_factors(table: Table) -> dict[Node, tuple[int, list[int]]]:
    """Return the rows of the marker and of the other loadings, for each factor with a marker."""
    loadings: dict[Node, list[int]] = {}
    for position, row in enumerate(table.rows):
        if row.op == "=~" and not row.zero:
            loadings.setdefault((*row.block, row.lhs), []).append(position)
    marked = {}
    for node, rows in loadings.items():
        markers = [position for position in rows if table.rows[position].fixed]
        if len(markers) == 1 < len(rows) and node not in table.pinned:
            marked[node] = markers[0], [position for position in rows if position != markers[0]]
    return marked


def _orient(table: Table, standardized: Reals, kept: Collection[Node] = ()) -> Reals:
    """Give each factor the same sign in all draws, by following all its indicators.

    The raw loadings are ratios to the marker's, so they all change sign when a weak marker's does.
    On the standardised scale, the same draw can be written with only the marker's loading reversed.
    Draws are therefore reflected to agree with the loadings' first principal component. If many
    need that, the marker decides nothing, and the other loadings are made positive on average.
    """
    scaling, marked = build_scaling(table), marked_factors(table)
    for latent, node in enumerate(scaling.latents):
        if node not in marked or node in kept:
            continue
        marker, others = marked[node]
        loadings = np.nan_to_num(standardized[:, [marker, *others]])
        agreement = loadings @ np.linalg.eigh(loadings.T @ loadings)[1][:, -1]
        flipped = agreement * np.sign(np.median(agreement)) < 0
        if flipped.mean() > _DOUBTFUL_SHARE:
            direction = loadings[~flipped, 1:].mean()
            flipped ^= direction < 0
        signs = np.ones((int(flipped.sum()), scaling.none + 1))
        signs[:, latent] = -1
        standardized[flipped] = scaling.apply(standardized[flipped], signs)
    return standardized
