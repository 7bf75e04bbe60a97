"""The table's rules for lagged effects, as in dynamic SEM (Asparouhov, Hamaker and Muthén, 2018).

In `y ~ lag(x, 2)`, the cause is the value of x two occasions earlier, less the person's latent
mean. Such a row has its cause in `Row.product` and its order in `Row.lag`. It is no path of the
same-time model, so `Row.is_path` is false for it. A block is one group at one level.
"""

import graphlib
from dataclasses import replace

from pymlfa.errors import ModelError, UnsupportedError, listing
from pymlfa.spec.program import Product, Program, Term
from pymlfa.spec.table import LOG_VARIANCE, Row, Table
from pymlfa.spec.tokens import located
from pymlfa.spec.varying import Blocks

RESIDUAL_SUFFIX = ".residual"


def mark_lags(blocks: Blocks, program: Program) -> Blocks:
    """Set the cause and the order of each lagged term, and define the residuals that have lags."""
    if not program.lags:
        return blocks
    return {
        key: _with_residuals([_mark(term, key[1], program) for term in terms])
        for key, terms in blocks.items()
    }


def _mark(term: Term, level: int, program: Program) -> Term:
    parts = program.products.get(term.rhs, (term.rhs,))
    lags = [part for part in parts if part in program.lags]
    if not lags:
        return term
    if level:
        message = "A lag belongs to the occasions. Write it under 'level: 1'."
        raise ModelError(located(term.place, message))
    if len(lags) > 1:
        raise UnsupportedError(located(term.place, "A product can have only one lag."))
    covariates = tuple(part for part in parts if part not in lags)
    if len(covariates) > 1:
        program.products[":".join(covariates)] = covariates
    cause, order = program.lags[lags[0]]
    return replace(term, product=Product(cause, ":".join(covariates)), lag=order)


def _with_residuals(terms: list[Term]) -> list[Term]:
    """Make each `y.residual` in a lagged term a factor that takes the place of y's residual."""
    in_lags = (name for x in terms if x.lag and x.product for name in (x.lhs, x.product.cause))
    factors = {term.lhs for term in terms if term.op == "=~"}
    added = []
    for name in dict.fromkeys(x for x in in_lags if x.endswith(RESIDUAL_SUFFIX)):
        if name in factors:
            continue
        stem = name.removesuffix(RESIDUAL_SUFFIX)
        for term in terms:
            if (term.op == "~~" and stem in term.names) or (term.op, term.lhs) == (
                LOG_VARIANCE,
                stem,
            ):
                message = (
                    f"Since {name!r} has a lag, it holds the residual variance of {stem!r}. "
                    f"Replace {stem} by {name} in this term."
                )
                raise ModelError(located(term.place, message))
        added += [
            Term(name, "=~", stem, {"fixed": (1.0,)}, implied=True),
            Term(stem, "~~", stem, {"fixed": (0.0,)}, implied=True),
        ]
    return terms + added


def lagged_names(table: Table, group: int) -> list[str]:
    """List the variables whose earlier values explain others."""
    rows = (table.rows[position] for position in table.lag_rows)
    return list(dict.fromkeys(row.cause for row in rows if row.group == group))


def carried_over(table: Table, group: int) -> set[str]:
    """Return the rows' variables and covariates whose value at one occasion affects later ones."""
    rows = [table.rows[k] for k in table.blocks[group, 0] if not table.rows[k].absent]
    rows = [row for row in rows if row.op in ("~", "=~", LOG_VARIANCE)]
    names = set(lagged_names(table, group))
    while causes := {x for r in rows if r.effect in names for x in (r.cause, r.moderator)} - names:
        names |= causes
    return names - {""}


def check_lags(table: Table) -> None:
    """Refuse what a Kalman filter cannot integrate, given each person's effects."""
    for row in table.rows if table.lag_rows else ():
        if not (row.level or row.absent) and (message := _fault(table, row)):
            raise UnsupportedError(located(row.place, f"{table.name(row)!r}: {message}"))
    for group in {table.rows[position].group for position in table.lag_rows}:
        sorter: graphlib.TopologicalSorter[str] = graphlib.TopologicalSorter()
        for row in (table.rows[position] for position in table.blocks[group, 0]):
            if row.is_path and not row.absent:
                sorter.add(row.effect, row.cause)
        try:
            sorter.prepare()
        except graphlib.CycleError as cycle:
            raise UnsupportedError(
                f"{listing(cycle.args[1][1:])} explain each other at the same time, which a model "
                "with lags cannot have. Lag one of those paths, or let the residuals covary."
            ) from None


def _fault(table: Table, row: Row) -> str:
    """Return why a row of the occasions' level is unsupported beside lags, or ""."""

    def is_modelled(name: str) -> bool:
        return (*row.block, name) in table.variance_rows

    if row.further_causes or (row.lag and any(map(is_modelled, row.moderator.split(":")))):
        return (
            "with lags, products can hold only one modelled variable. If the other one is a "
            "complete column, copy it and multiply by the copy, which is then a fixed covariate."
        )
    if row.op == LOG_VARIANCE and is_modelled(row.cause):
        return "with lags, a variance can depend only on complete covariates, and on rv()."
    if row.lag and (family := table.discrete.get(row.cause)):
        return (
            f"{family.family} responses cannot be lagged themselves. Lag a factor, "
            f"as in 'f =~ {row.cause}; f ~ lag(f)'."
        )
    return ""


def uncentred(table: Table) -> list[str]:
    """List the lagged responses that have no mean for each person, in a model with clusters."""
    rows = (table.rows[position] for position in table.lag_rows)
    return list(
        dict.fromkeys(
            row.cause
            for row in rows
            if row.cause == row.effect and table.home_level(row.group, row.cause) == 0
            if len(table.levels) > 1
            if all(
                (row.group, k, row.cause) not in table.variance_rows
                for k in range(1, len(table.levels))
            )
        )
    )
