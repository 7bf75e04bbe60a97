"""The unrotated table, which is what is sampled where a model has exploratory factors.

It has the same rows and the same likelihood as the rotated one. In the first of each set of linked
EFA blocks the factors are uncorrelated, and m of the items are *pivots*: the jth loads on the first
j factors only. That echelon pattern leaves no rotation but changes of sign.

Its prior is that of independent normal loadings on all m factors, which no rotation changes. Turned
to the echelon pattern, the jth pivot's last loading is then a chi variable with m - j + 1 degrees
of freedom (Leung and Drton, 2016). So the choice of pivots does not affect the posterior, but for
the weak priors on the factors' covariances in the later linked blocks.

An item's random loadings are independent with one variance, which no rotation changes either.
"""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import replace

from pymlfa.spec.exploratory import factor_rows, linked_blocks, random_loadings
from pymlfa.spec.rotation import EfaBlock
from pymlfa.spec.table import Row, Table

PIVOT = "pivot"
"""The rule of a pivot's last loading."""
_BEFORE = " before rotation"


def unrotated_table(table: Table, pivots: Mapping[EfaBlock, Sequence[str]]) -> Table:
    """Impose the echelon pattern, given the pivots of the first of each set of linked blocks.

    The factors are renamed, so that nothing mistakes them for the rotated ones. The definitions
    are left out, since they are in terms of those.
    """
    rows, zeros = list(table.rows), set[str | None]()
    merged: dict[str | None, str | None] = {}
    for block, items in pivots.items():
        turned = factor_rows(table, block.block, block.factors)
        for j, item in enumerate(items):
            last, *beyond = turned.loadings[item][j:]
            rows[last] = replace(rows[last], rule=PIVOT)
            zeros |= {rows[k].parameter for k in beyond}
        zeros |= {rows[k].parameter for k in _off_diagonal(turned.covariance)}
    for block in table.efa_blocks:
        for key, names in random_loadings(table, block):
            matrix = factor_rows(table, key, names).covariance
            zeros |= {rows[k].parameter for k in _off_diagonal(matrix)}
            first = rows[matrix[0][0]].parameter
            merged |= {rows[matrix[k][k]].parameter: first for k in range(len(names))}
    rows = [
        replace(row.fix(0.0, "echelon"), prior="", prior_scale="")
        if row.free and row.parameter in zeros
        else replace(row, parameter=merged.get(row.parameter, row.parameter))
        for row in rows
    ]
    return _renamed(replace(table, rows=tuple(rows), definitions=(), rotation=None))


def _off_diagonal(matrix: list[list[int]]) -> list[int]:
    return [matrix[i][j] for i, j in itertools.combinations(range(len(matrix)), 2)]


def _renamed(table: Table) -> Table:
    """Append "(unrotated)" to the names of the exploratory factors and their random loadings."""
    nodes = table.exploratory | {
        (*key, name)
        for block in table.efa_blocks
        for key, names in random_loadings(table, block)
        for name in names
    }

    def new(name: str, block: tuple[int, int]) -> str:
        return f"{name} (unrotated)" if (*block, name) in nodes else name

    def renamed(row: Row) -> Row:
        product = row.product and row.product._replace(cause=new(row.cause, row.block))
        rhs = new(row.rhs, row.block)
        if product and product != row.product:
            rhs = f"{product.cause}:{product.moderator}"
        levels = table.random_levels(row) if row.random else []
        return replace(
            row,
            lhs=new(row.lhs, row.block),
            rhs=rhs,
            product=product,
            random=new(row.random, (row.group, levels[0])) if levels else "",
        )

    return replace(
        table,
        rows=tuple(map(renamed, table.rows)),
        latents=frozenset((*node[:2], new(node[2], node[:2])) for node in table.latents),
        efa_blocks=tuple(
            replace(x, factors=tuple(new(name, x.block) for name in x.factors))
            for x in table.efa_blocks
        ),
    )


def pivot_prior_exponents(table: Table) -> dict[str | None, int]:
    """Return each pivot's exponent k, where its prior density is |x|^k times a normal's."""
    later = {
        (*block.block, name): len(block.factors) - 1 - j
        for block in table.efa_blocks
        for j, name in enumerate(block.factors)
    }
    return {row.parameter: later[(*row.block, row.lhs)] for row in table.rows if row.rule == PIVOT}


def count_parameters(table: Table) -> int:
    """Count a table's free parameters, less those that a rotation determines."""
    if table.rotation is None:
        return len(table.parameters)
    pivots = {
        first: list(factor_rows(table, first.block, first.factors).loadings)[: len(first.factors)]
        for first, *_ in linked_blocks(table)
    }
    return len(unrotated_table(table, pivots).parameters)


def priors_after_rotation(table: Table, priors: list[tuple[str, str]]) -> list[tuple[str, str]]:
    """Restate the unrotated table's priors, each with its subject, for the rotated one's rows."""
    priors = list(priors)
    for block in table.efa_blocks:
        for key, names in [(block.block, block.factors), *random_loadings(table, block)]:
            rows = factor_rows(table, key, names)
            vectors = rows.outgoing + rows.incoming + [[k] for x in rows.covariance for k in x]
            # No loading on the first factor is an echelon zero, and all of a vector share a prior.
            for vector, (prior, subject) in [(x, priors[x[0]]) for x in vectors]:
                for position in vector if prior and not subject.endswith(_BEFORE) else ():
                    priors[position] = prior, subject + _BEFORE
    return priors
