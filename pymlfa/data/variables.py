"""Match the table's observed variables to columns, and expand categories into dummies."""

import itertools
from collections.abc import Iterator
from dataclasses import replace

import pandas as pd

from pymlfa.data.columns import categories, column, is_categorical
from pymlfa.data.dataset import Source
from pymlfa.errors import DataError, ModelError, listing, suggestion
from pymlfa.spec.measurement import Atom
from pymlfa.spec.program import Program
from pymlfa.spec.roles import find_roles
from pymlfa.spec.table import LOG_VARIANCE, MARKER, Row, Table
from pymlfa.spec.tokens import Place, located


def check_names(program: Program, table: Table, frame: pd.DataFrame) -> None:
    """Refuse an observed variable that is not a column. Note the names that are ambiguous."""
    factors = {name for _, _, name in table.latents}
    terms = [term for section in program.sections for term in section.terms]
    for row in table.rows:
        for number, name in enumerate(filter(None, (*row.variables, row.moderator))):
            place = row.place if number else row.lhs_place
            if not row.written or table.is_latent(row.block, name) or name in table.parts:
                continue
            for part in program.products.get(name, (name,)):
                if part not in frame.columns or (name in program.products and part in factors):
                    raise DataError(located(place, _why_unknown(part, factors, frame, place)))
    for name in (x for block in table.blocks for x in table.carried(block) if x in frame.columns):
        raise ModelError(
            f"{name!r} is a column, and also a random coefficient or the factor that one "
            "multiplies. Rename one of them."
        )
    if shadowed := [name for name in find_roles(terms).latent if name in frame.columns]:
        program.notices.append(
            f"{listing(shadowed)} names both a factor and a column. Where the factor is defined, "
            "the column is not used."
        )
    if confusable := [label for label in table.labels if label in frame.columns]:
        program.notices.append(
            f"The label {listing(confusable)} is also a column. In y ~ a*b, a is a label; for the "
            "product of two columns write y ~ a:b."
        )


def _why_unknown(name: str, factors: set[str], frame: pd.DataFrame, place: Place | None) -> str:
    if name in factors:
        return f"The factor {name!r} is not defined in this block. Each block defines its own."
    if name in frame.index.names:
        return f"{name!r} is in the index, and no column: call reset_index() first."
    hint = suggestion(name, [*frame.columns, *factors])
    if place and not hint and any(name in other for other in frame.columns):
        hint = " Put a name with spaces or symbols in backticks."
    return f"{name!r} is neither a column nor a factor.{hint}"


def expand_predictors(
    table: Table, program: Program, frame: pd.DataFrame
) -> tuple[Table, dict[str, Source]]:
    """Give a categorical predictor a row for each category but the first.

    Return the new table, and for each variable the columns and categories from which it is made.
    """
    modelled = {name for block in table.blocks for name in table.responses(block)}
    sources: dict[str, Source] = {name: ((name, None),) for name in _in_order(table, modelled)}
    sources |= {part: (source,) for part, source in table.parts.items()}
    expansions: dict[str, list[str]] = {}
    for row in (row for row in table.rows if row.lag and row.cause in table.predictors(row.block)):
        if is_categorical(column(frame, row.cause)):
            message = (
                f"{row.cause!r} holds categories. To lag it, code it as numbers, such as 0 and 1."
            )
            raise DataError(located(row.place, message))
    predictors = [name for block in table.blocks for name in table.predictors(block)]
    for name in dict.fromkeys(predictors + table.moderators):
        if name in modelled:
            continue
        parts = program.products.get(name, (name,))
        expansions[name] = []
        for source in itertools.product(*(_codings(frame, part) for part in parts)):
            new = ":".join(c if level is None else f"{c}[{level}]" for c, level in source)
            if sources.setdefault(new, source) != source:
                raise DataError(f"{new!r} is both a column and a dummy or product. Rename it.")
            expansions[name].append(new)

    def renamed(row: Row, predictor: str) -> Row:
        """Return the row with another predictor, or in a product another covariate."""
        if not row.product:
            return replace(row, rhs=predictor)
        if row.op == LOG_VARIANCE:
            return replace(row, rhs=predictor, product=row.product._replace(moderator=predictor))
        covariates = (Atom(*part).source for part in sources[predictor])
        modelled_parts = {*program.lags} if row.lag else set(row.causes)
        parts = (x if x in modelled_parts else next(covariates) for x in program.products[row.rhs])
        return replace(row, rhs=":".join(parts), product=row.product._replace(moderator=predictor))

    def expand(row: Row) -> Iterator[Row]:
        given = row.moderator if row.product else row.rhs
        names = expansions.get(given, [given])
        if row.op not in ("~", LOG_VARIANCE) or not given or table.is_latent(row.block, given):
            yield row
        elif len(names) == 1:
            yield renamed(row, names[0])
        elif row.rule == MARKER:
            message = (
                f"The first cause sets the scale of {row.lhs!r}, and {given!r} stands for "
                f"{len(names)} dummies. List another cause first, or add the dummies as columns."
            )
            raise ModelError(located(row.place, message))
        elif row.label or row.random or row.terms or row.parameter in table.constrained:
            what = "rv()" if row.random else "label"
            message = (
                f"{given!r} stands for {len(names)} dummies, so one {what} cannot name its "
                f"coefficient. Add the dummies as columns, and give each its own {what}."
            )
            raise ModelError(located(row.place, message))
        else:
            for name in names:
                key = row.parameter and f"{row.parameter} {name}"
                yield replace(renamed(row, name), parameter=key)

    return table.with_rows(new for row in table.rows for new in expand(row)), sources


def _in_order(table: Table, names: set[str]) -> list[str]:
    """Return `names` in the order in which the table first mentions them."""
    every = (name for block in table.blocks for name in table.variables(block))
    return [name for name in dict.fromkeys(every) if name in names]


def _codings(frame: pd.DataFrame, name: str) -> list[tuple[str, str | None]]:
    """Return a column's dummies as (column, category) pairs, or (column, None) if numeric."""
    values = column(frame, name)
    if not is_categorical(values):
        return [(name, None)]
    return [(name, category) for category in categories(values)[1:]]
