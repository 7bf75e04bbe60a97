"""Add a model for each predictor that cannot be conditioned on.

A predictor is normally taken as given. That fails if it has missing values, or if it is *split*:
named at several levels, so that each has a latent part of it. It also fails if a lag needs its
value before the first occasion or at a missed one. Such a predictor becomes a normal response.
A block is one group at one level.
"""

import itertools
from dataclasses import replace

import numpy as np

from pymlfa.data.columns import numbers, rows_named
from pymlfa.data.covariate_history import unknown_at_missed_occasions, warn_of_stand_ins
from pymlfa.data.dataset import Dataset
from pymlfa.errors import DataError, DataWarning, UnsupportedError, advice, listing, warn
from pymlfa.spec.lags import lagged_names
from pymlfa.spec.table import PREDICTOR_MODEL, BlockKey, Row, Table


def model_predictors(table: Table, data: Dataset) -> Table:
    """Return the table with each such predictor regressed on its block's other predictors."""
    rows: list[Row] = []
    incomplete: dict[str, None] = {}
    require_moderators(table, data)
    for block, positions in table.blocks.items():
        rows += [table.rows[position] for position in positions]
        predictors = [name for name in table.predictors(block) if name not in table.discrete]
        split = [name for name in predictors if _is_split(table, block, name)]
        with_missing = [name for name in predictors if np.isnan(data.values[name]).any()]
        over_time = [] if block[1] else _needed_at_other_occasions(table, data, block[0])
        modelled = [x for x in predictors if x in split or x in with_missing or x in over_time]
        for name in modelled:
            _require_plain_column(name, table, data, name in split)
        given = [name for name in predictors if name not in modelled]
        # A covariate that only multiplies such a predictor may still explain its gaps.
        for row in (table.rows[position] for position in positions if not block[1]):
            if row.cause in with_missing and row.moderator and row.moderator not in given:
                given.append(row.moderator)
        rows += _regressions(table, data, block, modelled, given)
        incomplete |= dict.fromkeys(with_missing)
    table = table.with_rows(rows)
    _refuse_products_of_modelled(table, data)
    for name in incomplete:
        warn(
            f"The predictor {name!r} is missing in "
            f"{rows_named(data.frame.index, np.isnan(data.values[name]))}. The rows are kept, and "
            "it is modelled as normal given the other predictors."
            + _as_categories(name, table, data),
            DataWarning,
        )
    return table


def _needed_at_other_occasions(table: Table, data: Dataset, group: int) -> list[str]:
    """List the predictors that are lagged, or that act across occasions without a row."""
    lagged, predictors = lagged_names(table, group), table.predictors((group, 0))
    unknown = [x for x in unknown_at_missed_occasions(table, data, group) if x not in lagged]
    unknown = [name for name in unknown if not _is_split(table, (group, 0), name)]
    plain = [x for x in unknown if data.sources[x] == ((x, None),) and x not in table.moderators]
    plain = [name for name in plain if name in predictors]
    if plain:
        warn(
            f"The predictor {listing(plain)} acts on later occasions, and is unknown at the missed "
            "ones. It is modelled as normal given the other predictors. If it has a mean for each "
            f"person or an autocorrelation, write those too, as in '{plain[0]} ~ lag({plain[0]})'.",
            DataWarning,
        )
    warn_of_stand_ins([name for name in unknown if name not in plain])
    return lagged + plain


def incomplete_columns_in_products(table: Table, data: Dataset) -> set[str]:
    """Return the numeric columns with gaps that are in a product, and so need to be modelled."""
    in_products = (x for x in data.sources if len(data.sources[x]) > 1 or x in table.moderators)
    return {
        column
        for name in in_products
        if np.isnan(data.values[name]).any()
        for column, category in data.sources[name]
        if category is None and np.isnan(data.values.get(column, numbers(data.frame[column]))).any()
    }


def require_moderators(table: Table, data: Dataset) -> None:
    """Refuse missing values in a covariate that moderates a path."""
    for name in table.moderators:
        if (missing := np.isnan(data.values[name])).any():
            raise DataError(
                f"{name!r} moderates a path, and is missing in "
                f"{rows_named(data.frame.index, missing)}. This model conditions on it, so it "
                "may be missing only where its responses are too. Impute it, or remove those rows "
                "yourself."
            )


def _is_split(table: Table, block: BlockKey, name: str, above: bool = False) -> bool:
    """Return whether another level names this observed variable, or with `above` a higher one."""
    levels = range(block[1] if above else 0, len(table.levels))
    others = [(block[0], level) for level in levels if level != block[1]]
    return any(name in table.variables(b) and not table.is_latent(b, name) for b in others)


def _as_categories(name: str, table: Table, data: Dataset) -> str:
    """Return the advice to model a predictor's incomplete 0/1 column as categories, if it has one.

    That is not possible for a split column, nor with random loadings.
    """
    if any(row.op == "=~" and row.random for row in table.rows):
        return ""
    for column, category in data.sources[name]:
        values = data.frame[column]
        split = any(
            _is_split(table, x, column) for x in table.blocks if column in table.variables(x)
        )
        if category is None and values.hasnans and values.nunique() == 2 and not split:
            how = advice(
                python="convert it with .astype('category')",
                command_line="list them in --categories",
            )
            return f" To model the two values of {column!r} as categories, {how}."
    return ""


def _require_plain_column(name: str, table: Table, data: Dataset, split: bool) -> None:
    """Refuse to model a dummy or a product, neither of which is normal."""
    if data.sources[name] == ((name, None),):
        return
    if split:
        raise UnsupportedError(
            f"{name!r} is a category or a product, and cannot be split into latent within and "
            "between parts. Name it at one level, or add its cluster mean as a column."
        )
    kind = "product" if len(data.sources[name]) > 1 else "category"
    raise DataError(
        f"The predictor {name!r} is missing in "
        f"{rows_named(data.frame.index, np.isnan(data.values[name]))}, and such a {kind} cannot "
        "be modelled here. Impute it, add it as a numeric column to have it modelled as normal, "
        f"or remove those rows yourself.{_as_categories(name, table, data)}"
    )


def _refuse_products_of_modelled(table: Table, data: Dataset) -> None:
    """Refuse a product with a variable that only another level or group models.

    The product would be held fixed while that variable is simulated.
    """
    modelled = {name for block in table.blocks for name in table.responses(block)}
    for name, source in data.sources.items():
        for part, _ in source if len(source) > 1 or name in table.moderators else ():
            if part in modelled:
                hint = f" For a cross-level interaction, write y ~ rv('s')*x and then s ~ {part}."
                hint = hint if len(table.levels) > 1 else ""
                raise UnsupportedError(
                    f"{part!r} is a covariate in a product, and is modelled at another level or in "
                    f"another group. To condition on its observed values, copy the column.{hint}"
                )


def _regressions(
    table: Table, data: Dataset, block: BlockKey, modelled: list[str], given: list[str]
) -> list[Row]:
    """Return the rows that regress `modelled` on `given`, with freely covarying residuals."""

    def free(lhs: str, op: str, rhs: str) -> Row:
        row = Row(lhs, op, rhs, *block, rule=PREDICTOR_MODEL)
        return replace(row, parameter=table.name(row))

    rows = [free(a, "~~", b) for a, b in itertools.combinations_with_replacement(modelled, 2)]
    means = data.matrix(given, block).mean(axis=0) if modelled else np.empty(0)
    for name in modelled:
        slopes = [free(name, "~", other) for other in given]
        intercept = free(name, "~1", "")
        if _is_split(table, block, name, above=True):
            # The lower part must have mean 0, or it would shift the intercepts above it.
            terms = tuple((table.name(s), -float(m)) for s, m in zip(slopes, means, strict=True))
            intercept = replace(intercept.fix(0.0, PREDICTOR_MODEL), terms=terms)
        rows += [*slopes, intercept]
    return rows
