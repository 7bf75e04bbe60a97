"""The table's rules for exploratory factors (Asparouhov and Muthén, 2009).

An *EFA block* is a few factors of one group and level that share all their items. Replacing them by
any invertible linear combinations changes their loadings, paths, means and covariances, but not
the likelihood. A rotation chooses among those. Blocks with equal loadings are *linked*, and have
one rotation: that of the first, whose factors have (residual) variances of 1.

One variable's relations to the factors of a block, such as an item's loadings, form a vector with a
row of the table for each factor. A rotation mixes those rows, so the model must treat them alike.
"""

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

from pymlfa.errors import ModelError, UnsupportedError, listing, suggestion
from pymlfa.spec.defaults import Context, add_rows
from pymlfa.spec.equalities import connected_sets
from pymlfa.spec.priors import parse_prior
from pymlfa.spec.roles import Roles
from pymlfa.spec.rotation import EfaBlock, Rotation
from pymlfa.spec.table import ROTATION, BlockKey, Row, Table
from pymlfa.spec.tokens import located


@dataclass(frozen=True)
class FactorRows:
    """The positions of the rows that change when some latent variables are replaced by M v.

    Each inner list has a position for each of those variables.
    """

    block: BlockKey
    names: tuple[str, ...]
    loadings: dict[str, list[int]]
    """By indicator. They are among `outgoing`."""
    outgoing: list[list[int]]
    """Paths from the variables, which are multiplied by inv(M)."""
    incoming: list[list[int]]
    """Paths to them, their intercepts, and covariances with others, which M multiplies."""
    covariance: list[list[int]]
    """Their own covariance matrix."""


def add_block_covariances(rows: list[Row], context: Context) -> list[Row]:
    """Let the factors of each EFA block covary, whatever explains them."""
    for factors in context.roles.efa_blocks.values():
        rows = add_rows(rows, context, "~~", itertools.combinations(factors, 2), ROTATION)
    return rows


def declare_blocks(table: Table, roles: Mapping[BlockKey, Roles], rotation: Rotation) -> Table:
    """Record the EFA blocks, and fix the variances that their rotation sets."""
    blocks = tuple(
        EfaBlock(name, *key, tuple(factors))
        for key, of_block in roles.items()
        for name, factors in of_block.efa_blocks.items()
    )
    if not blocks:
        return table
    table = replace(table, efa_blocks=blocks)
    rows = list(table.rows)
    for first, *_ in linked_blocks(table):
        for name in first.factors:
            key = rows[table.variance_rows[(*first.block, name)]].parameter
            for position in table.parameters.get(key or "", ()):
                rows[position] = rows[position].fix(1.0, ROTATION)
    for block in blocks:
        for coefficients in random_loadings(table, block):
            pairs = itertools.combinations(coefficients[1], 2)
            added = (Row(a, "~~", b, *coefficients[0], rule=ROTATION) for a, b in pairs)
            rows += [replace(row, parameter=table.name(row)) for row in added]
    return with_rotation(table.with_rows(rows), rotation)


def with_rotation(table: Table, rotation: Rotation) -> Table:
    """Set the rotation. The first of linked blocks has correlated factors only if it is oblique."""
    rows = list(table.rows)
    for blocks in linked_blocks(table):
        matrices = [_covariance_rows(table, x.block, x.factors) for x in blocks]
        for i, j in itertools.combinations(range(len(blocks[0].factors)), 2):
            first = table.rows[matrices[0][i][j]]
            for position in (matrix[i][j] for matrix in matrices):
                row = table.rows[position]
                if rotation.orthogonal and row.free and row.parameter == first.parameter:
                    rows[position] = row.fix(0.0, ROTATION)
                elif not rotation.orthogonal and row.fixed and row.rule == ROTATION:
                    rows[position] = replace(row, parameter=table.name(first))
    return replace(table, rows=tuple(rows), rotation=rotation)


def linked_blocks(table: Table) -> list[list[EfaBlock]]:
    """Return the sets of EFA blocks that equal loadings link, each in the table's order."""
    blocks = table.efa_blocks
    number = {(*x.block, name): k for k, x in enumerate(blocks) for name in x.factors}
    links = [
        [
            number[node]
            for row in rows
            if row.op == "=~" and (node := (*row.block, row.lhs)) in number
        ]
        for rows in ([table.rows[k] for k in tied] for tied in table.parameters.values())
    ]
    sets = [[blocks[k] for k in members] for members in sorted(connected_sets(len(blocks), links))]
    for members in (x for x in sets if len({len(block.factors) for block in x}) > 1):
        raise ModelError(
            f"The EFA blocks {listing(dict.fromkeys(x.name for x in members))} have equal "
            "loadings, so they need the same number of factors."
        )
    return sets


def random_loadings(table: Table, block: EfaBlock) -> list[tuple[BlockKey, tuple[str, ...]]]:
    """List, for each item and cluster level, the latent variables that are the item's loadings."""
    vectors = factor_rows(table, block.block, block.factors).loadings.values()
    return [
        ((block.group, level), tuple(table.rows[k].random for k in vector))
        for vector in vectors
        if table.rows[vector[0]].random
        for level in table.random_levels(table.rows[vector[0]])
    ]


def factor_rows(table: Table, block: BlockKey, names: Sequence[str]) -> FactorRows:
    """Sort the rows of these latent variables into vectors. Refuse one that lacks a row."""
    vectors: dict[tuple[bool, str, str, str], dict[str, int]] = {}
    for position in table.blocks[block]:
        row = table.rows[position]
        inside = [name for name in row.variables if name in names]
        if row.further_causes and set(row.causes) & set(names):
            raise _unsupported(table, row, "An exploratory factor multiplies only covariates.")
        if row.is_path and len(inside) == 2 and not row.absent:
            raise _unsupported(table, row, "The factors of an EFA block cannot explain each other.")
        if len(inside) == 1:
            other = next((name for name in row.variables if name not in names), "")
            leaves = row.is_path and row.cause == inside[0]
            multiplier = row.rhs if row.further_causes else row.moderator
            vectors.setdefault((leaves, row.op, other, multiplier), {})[inside[0]] = position
    complete = {}
    for key, by_name in vectors.items():
        present = [row for k in by_name.values() if not (row := table.rows[k]).absent]
        if present and (lacking := [name for name in names if name not in by_name]):
            remedy = f"Write the same for {listing(lacking)}."
            raise _unsupported(table, present[0], f"A rotation mixes the block's factors. {remedy}")
        if present:
            complete[key] = [by_name[name] for name in names]
    return FactorRows(
        block,
        tuple(names),
        {key[2]: rows for key, rows in complete.items() if key[0] and key[1] == "=~"},
        [rows for key, rows in complete.items() if key[0]],
        [rows for key, rows in complete.items() if not key[0]],
        _covariance_rows(table, block, names),
    )


def _covariance_rows(table: Table, block: BlockKey, names: Sequence[str]) -> list[list[int]]:
    rows = ((k, table.rows[k]) for k in table.blocks[block])
    positions = {frozenset(row.variables): k for k, row in rows if row.op == "~~"}
    return [[positions.get(frozenset((a, b)), -1) for b in names] for a in names]


def _unsupported(table: Table, row: Row, reason: str) -> UnsupportedError:
    return UnsupportedError(located(row.place, f"{table.name(row)!r}: {reason}"))


def check_blocks(table: Table) -> None:
    """Refuse EFA blocks with too few items, an unusable target, or priors that no rotation keeps.

    `structure.rotation.check_rotatable` checks the fixed values and the equalities.
    """
    for block in table.efa_blocks:
        rows = factor_rows(table, block.block, block.factors)
        if len(rows.loadings) <= len(block.factors):
            raise ModelError(
                f"{len(block.factors)} exploratory factors need at least {len(block.factors) + 1} "
                f"items, and there are {len(rows.loadings)}. Ask for fewer factors."
            )
        for vector in rows.outgoing + rows.incoming:
            _check_vector(table, [table.rows[k] for k in vector])
        for row in (table.rows[k] for positions in rows.covariance for k in positions):
            if row.free and (row.prior or row.is_bounded):
                reason = "The rotation decides it, so it takes no prior or bound. Name the others."
                raise _unsupported(table, row, reason)
    if table.rotation and table.rotation.criterion == "target":
        _check_target(table, table.rotation)


def _check_vector(table: Table, rows: list[Row]) -> None:
    """Refuse what singles out one factor. A normal prior about 0 on all of them does not."""
    first = rows[0]
    is_spherical = len({(row.prior, row.prior_scale) for row in rows}) == 1
    if first.prior:
        prior = parse_prior(first.prior)
        is_normal = prior.family == "normal" and prior.symmetric and not first.is_covariance
        is_spherical &= is_normal and not first.prior_centre
    for row in rows:
        if row.random and row.place:
            reason = "An EFA block takes no rv(). Use efa(random_loadings=True)."
            raise _unsupported(table, row, reason)
        is_constrained = row.terms or row.expression or row.parameter in table.constrained
        if row.is_bounded or is_constrained or not is_spherical:
            raise _unsupported(
                table,
                row,
                "A rotation changes it, so it takes no bound, constraint or wiggle. Its only prior "
                "can be a normal about 0 that is the same for all the block's factors. To steer "
                "the loadings, use rotation='target'.",
            )


def target_matrix(rotation: Rotation, rows: FactorRows) -> list[list[float]]:
    """Return the target as items x factors, with NaN where a loading has none."""
    values = {(factor, item): value for factor, item, value in rotation.target}
    return [[values.get((f, item), math.nan) for f in rows.names] for item in rows.loadings]


def _check_target(table: Table, rotation: Rotation) -> None:
    """Refuse a target with unknown names, or with too few entries to fix the rotation."""
    blocks = [factor_rows(table, x.block, x.factors) for x in table.efa_blocks]
    factors = list(dict.fromkeys(name for x in blocks for name in x.names))
    items = list(dict.fromkeys(name for x in blocks for name in x.loadings))
    for factor, item, _ in rotation.target:
        for name, known, kind in ((factor, factors, "factor"), (item, items, "item")):
            if name not in known:
                raise ModelError(
                    f"The target names {name!r}, which is no exploratory {kind}."
                    f"{suggestion(name, known)} They are {listing(known)}."
                )
    for first, *_ in linked_blocks(table):
        matrix = target_matrix(rotation, blocks[table.efa_blocks.index(first)])
        counts = sorted(sum(map(math.isfinite, column)) for column in zip(*matrix, strict=True))
        size = len(counts)
        needed = range(size) if rotation.orthogonal else [size - 1] * size
        if any(count < least for count, least in zip(counts, needed, strict=True)):
            raise ModelError(
                f"The target has too few entries to rotate {listing(first.factors)}. Give each of "
                f"them at least {size - 1}, such as zeros for the other factors' items."
            )
