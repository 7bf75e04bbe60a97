"""Write the terms of `kernels.gllamm.loading_norms` for one cluster level."""

from collections.abc import Iterator, Sequence

import numpy as np

from pymlfa.engines.gllamm.structure import GroupStructure
from pymlfa.kernels.gllamm import loading_norms as gains
from pymlfa.kernels.gllamm import slots
from pymlfa.kernels.pack import Slots, index_table
from pymlfa.spec.table import Table

type Term = tuple[int, int, int, float]
"""The kind, two positions and a weight."""

# A gain is about 1 at the start. This keeps it from 0.
_FLOOR = 0.05


def _onward_paths(table: Table, node: tuple[int, int, str]) -> list[int]:
    """The paths by which a carried variable's factor, or the variable itself, moves on."""
    row = table.coefficients.get(node)
    block, source = (node[:2], node[2]) if row is None else (row.block, row.effect)
    paths = (k for k in table.blocks[block] if table.rows[k].is_path and not table.rows[k].absent)
    paths = (k for k in paths if table.rows[k].cause == source and not table.rows[k].product)
    if not table.is_latent(block, source):
        return []
    return [k for k in paths if row is not None or table.rows[k].random]


def _mean_terms(structure: GroupStructure, level: int, position: int) -> Iterator[Term]:
    """A path's mean over the rows. One that this level or a finer one moves counts as constant."""
    table, row = (
        structure.threshold_transform.working,
        structure.threshold_transform.working.rows[position],
    )
    levels = table.random_levels(row) if row.random else []
    if not levels:
        yield gains.VALUE, position, 0, 1.0
    elif not set(levels) <= set(structure.coarser(level)):
        yield gains.CONSTANT, 0, 0, structure.typical[position]
    else:
        effect = structure.seen.effect_names.index(row.random)
        yield from (
            (gains.COEFFICIENT, effect, *x) for x in enumerate(structure.design.mean(axis=0))
        )
        for above in levels:
            shares = np.bincount(structure.codes[above]) / len(structure.rows)
            first = structure.first_clusters[above]
            yield from ((gains.EFFECT, effect, first + k, x) for k, x in enumerate(shares))


def _noise(structure: GroupStructure, name: str) -> float:
    """The residual sd of one of the rows' variables, or 1 if it has none."""
    row = structure.threshold_transform.working.variance_rows[structure.group, 0, name]
    return float(structure.typical[row] ** 0.5) or 1.0


def loading_norm_slots(structure: GroupStructure, level: int, targets: Sequence[int]) -> Slots:
    table, terms, weights, part = structure.threshold_transform.working, [], [], 0
    for target, variable in enumerate(targets):
        node = (structure.group, level, structure.name(level, variable))
        paths = _onward_paths(table, node) if variable in structure.carried[level] else []
        parts = [list(_mean_terms(structure, level, position)) for position in paths]
        if all(own[0][0] == gains.CONSTANT for own in parts):
            continue
        units = [_noise(structure, table.rows[position].effect) for position in paths]
        length = np.linalg.norm(structure.typical[paths] / units)
        scales = [*(1 / (length * unit) for unit in units), _FLOOR]
        for own, scale in zip([*parts, [(gains.CONSTANT, 0, 0, 1.0)]], scales, strict=True):
            terms += [(target, part, *term[:3]) for term in own]
            weights += [scale * term[3] for term in own]
            part += 1
    return {
        slots.LOADING_NORM_TERMS: index_table(terms, 5),
        slots.LOADING_NORM_WEIGHTS: np.array(weights),
    }
