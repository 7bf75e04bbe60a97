"""Explained variance, intraclass correlations and composite reliability, in every draw."""

from collections.abc import Callable

import numpy as np

from pymlfa.kernels.jit import Reals
from pymlfa.models.latent.blocks import Block
from pymlfa.models.latent.implied import in_chunks
from pymlfa.models.latent.observations import Observations
from pymlfa.models.latent.starts import expected_near_zero
from pymlfa.models.protocol import EffectSize, Quantities
from pymlfa.spec.table import BlockKey, Table


def _share(part: Reals, whole: Reals) -> Reals:
    return np.divide(part, whole, out=np.full(len(whole), np.nan), where=whole > 0)


def r_squared(seen: Observations, values: Reals) -> Quantities:
    table, found = seen.table, {}
    for key, block in seen.blocks.items():
        variances, chance = seen.variances(key, values), seen.count_variances(key, values)
        rows = [table.rows[position] for position in table.blocks[key]]
        for name in dict.fromkeys(row.effect for row in rows if row.is_path and not row.absent):
            residual = (
                values[:, table.variance_rows[(*key, name)]] + chance[:, block.position[name]]
            )
            found[(*key, name)] = 1 - _share(residual, variances[:, block.position[name]])
    return found


def icc(seen: Observations, values: Reals) -> Quantities:
    """Of the variables at several levels, and of factors whose loadings are the same at them."""
    table = seen.table
    found: Quantities = {}
    parts: dict[object, list[tuple[BlockKey, str, Reals]]] = {}
    for key, block in seen.blocks.items():
        for name, share in seen.shares(key, values).items():
            home = key if name in block.latent else (key[0], 0)
            kind = _measurement(table, home, name) if table.is_latent(home, name) else name
            if kind and (*key, name) not in table.coefficients:
                parts.setdefault((key[0], kind), []).append((key, name, share))
    for alike in parts.values():
        total = sum((part for _, _, part in alike), np.zeros(len(values)))
        found |= {
            (*key, name): _share(part, total) for key, name, part in alike if key > alike[0][0]
        }
    return dict(sorted(found.items(), key=lambda item: item[0][:2]))


def _measurement(table: Table, key: BlockKey, factor: str) -> frozenset[object]:
    """A factor's loadings, if all are on observed variables and so on a common scale."""
    rows = [table.rows[position] for position in table.blocks[key]]
    rows = [row for row in rows if row.op == "=~" and row.lhs == factor and not row.absent]
    if any(table.is_latent(key, row.rhs) for row in rows):
        return frozenset()
    return frozenset((row.rhs, row.parameter, row.value, row.terms) for row in rows)


def reliability(seen: Observations, values: Reals) -> Quantities:
    found = {}
    for key, block in seen.blocks.items():
        for factor in block.latent:
            items = [block.position[name] for name in _items(seen.table, key, factor)]
            # A lone column with a random loading holds many items, and has no sum to judge.
            if items and not (len(items) == 1 and (*key, factor) in seen.table.pinned):
                found[(*key, factor)] = _omega(seen, block, values, factor, items)
    return found


def _items(table: Table, key: BlockKey, factor: str) -> list[str]:
    """The observed variables that measure a factor, through its lower-order factors too."""
    rows = [table.rows[position] for position in table.blocks[key]]
    rows = [row for row in rows if row.op == "=~" and row.lhs == factor and not row.absent]
    names = [row.rhs for row in rows if not expected_near_zero(row)] or [row.rhs for row in rows]
    nested = (_items(table, key, x) if table.is_latent(key, x) else [x] for x in names)
    return list(dict.fromkeys(name for own in nested for name in own))


def _omega(seen: Observations, block: Block, values: Reals, factor: str, items: list[int]) -> Reals:
    """The factor's share of the variance of the items' sum, reverse-keyed items reversed."""
    at = block.position[factor]
    loadings = in_chunks(block, values, lambda own: block.total_effects(own)[0][:, items, at])
    directions = loadings / np.maximum(np.linalg.norm(loadings, axis=1, keepdims=True), 1e-300)
    keys = np.where(np.linalg.eigh(directions.T @ directions)[1][:, -1] < 0, -1.0, 1.0)
    signs = {block.observed[item]: float(key) for item, key in zip(items, keys, strict=True)}
    of_sum, of_factor = seen.composite(block.key, values, factor, signs)
    chance = seen.count_variances(block.key, values)[:, items].sum(axis=1)
    for name in seen.own_responses(block.key):
        if (
            block.position[name] in items
            and name in seen.table.discrete
            and seen.table.discrete[name].trials
        ):
            # The link's variance is that of one trial, and the score is the mean of all.
            trials = seen.data.exposure(name)[seen.data.units(block.key)]
            noise = values[:, seen.table.variance_rows[(*block.key, name)]]
            chance -= noise * (1 - np.mean(1 / trials[trials > 0]))
    return _share(of_factor, of_sum + chance)


BY_NAME: dict[EffectSize, Callable[[Observations, Reals], Quantities]] = {
    "r_squared": r_squared,
    "icc": icc,
    "reliability": reliability,
}
