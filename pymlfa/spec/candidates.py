"""List what a model could free: the rows that it lacks, its fixed values, and its equalities."""

import itertools
from collections.abc import Iterator
from dataclasses import replace

from pymlfa.spec.table import MARKER, PREDICTOR_MODEL, WITHOUT_VARIABLES, BlockKey, Row, Table
from pymlfa.spec.wiggle import has_difference_prior


def with_candidates(table: Table) -> tuple[Table, dict[int, str]]:
    """Return a table with the lacking rows appended and no row fixed, and the candidates.

    Those map a row's position to "fixed" or "equal". Nothing of an exploratory factor is one, since
    a rotation mixes its rows.
    """
    rows = [*table.rows, *(row for block in table.blocks for row in _lacking(table, block))]
    candidates = {}
    for position, row in enumerate(rows):
        is_rotated = any((*row.block, name) in table.exploratory for name in row.variables)
        if is_rotated or row.rule == PREDICTOR_MODEL or row.op in WITHOUT_VARIABLES:
            continue
        equals = table.parameters.get(row.parameter or "", [])
        if row.fixed and not (_lacks_variance(table, row) or _only_sets_scale(table, row)):
            candidates[position] = "equal" if row.rule == "equality" else "fixed"
        elif row.terms or row.expression or len(equals) > 1:
            candidates[position] = "equal"
    freed = (replace(row, parameter=str(k), terms=(), expression="") for k, row in enumerate(rows))
    return table.with_rows(freed), candidates


def _lacks_variance(table: Table, row: Row) -> bool:
    """Say whether a covariance's variable has no residual. A count has its own noise."""
    return row.is_covariance and any(
        table.rows[table.variance_rows[(*row.block, name)]].zero
        and not (name in table.discrete and table.home_level(row.group, name) == row.level)
        for name in row.variables
    )


def _only_sets_scale(table: Table, row: Row) -> bool:
    """Say whether a row alone fixes its factor's scale. Its index would reflect only priors."""
    if row.rule not in (MARKER, "std_lv"):
        return False
    loadings = (table.rows[position] for position in table.blocks[row.block])
    return all(
        x.free
        and len(table.parameters[x.parameter or ""]) == 1
        and not (has_difference_prior(x) or x.parameter in table.constrained)
        for x in loadings
        if x.op == "=~" and x.lhs == row.lhs and x is not row and not x.zero
    )


def _lacking(table: Table, block: BlockKey) -> Iterator[Row]:
    """Yield a block's lacking loadings, covariances and paths, each fixed at 0.

    As in lavaan, a path is between two variables that regressions already involve, or factors.
    Direct effects of the predictors on the indicators are added, which show item bias.
    """
    everything = [table.rows[position] for position in table.blocks[block]]
    rows = [row for row in everything if row.rule != PREDICTOR_MODEL]
    predictors = table.predictors(block) + [
        row.lhs for row in everything if row.rule == PREDICTOR_MODEL and row.is_variance
    ]
    responses = [name for name in table.responses(block) if name not in predictors]
    factors = table.factors(block)
    loadings = [row for row in rows if row.op == "=~"]
    indicators = [x for x in dict.fromkeys(row.rhs for row in loadings) if x in responses]
    first_order = dict.fromkeys(row.lhs for row in loadings if row.rhs in indicators)
    in_regressions = [name for row in rows if row.op == "~" for name in row.variables]
    structural = list(dict.fromkeys(in_regressions + factors)) if in_regressions else []
    paths = [(f, "=~", x, (f, x)) for f in first_order for x in indicators]
    paths += [(y, "~", x, (x, y)) for y, x in itertools.permutations(structural, 2)]
    paths += [(y, "~", x, (x, y)) for y in indicators for x in predictors]
    present = {(row.cause, row.effect) for row in everything if row.is_path}
    for lhs, op, rhs, (cause, effect) in paths:
        if (cause, effect) not in present and effect not in predictors:
            present.add((cause, effect))
            yield Row(lhs, op, rhs, *block, parameter=None)
    covarying = {frozenset(row.variables) for row in everything if row.is_covariance}
    for names in (responses, factors):
        for first, second in itertools.combinations(names, 2):
            if frozenset((first, second)) not in covarying:
                yield Row(first, "~~", second, *block, parameter=None)
