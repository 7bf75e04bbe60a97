"""Write the `priors=` argument into the table, and check every prior against its row."""

from collections.abc import Mapping
from dataclasses import replace

from pymlfa.errors import ModelError
from pymlfa.spec import fixing
from pymlfa.spec.hierarchical import add_hierarchical_priors
from pymlfa.spec.matrix_priors import MatrixPrior, complete_matrix_priors, parse_matrix_prior
from pymlfa.spec.priors import Prior, parse_prior
from pymlfa.spec.selection import select_rows
from pymlfa.spec.table import Row, Table
from pymlfa.spec.tokens import located

_CLASS_RANK = 2
"""The highest rank that `select_rows` gives a class. `prior()` in the text ranks just above."""


def choose_priors(table: Table, priors: Mapping[str, str] | None, notices: list[str]) -> Table:
    """Return the table with each free row's chosen prior, and add any warnings to `notices`.

    A name or a label in `priors` wins over `prior()` in the text, which wins over a class.
    """
    if priors is not None and not isinstance(priors, Mapping):
        names = (table.name(row) for row in table.rows if row.free and row.op != "~~")
        example = {next(names, "loadings"): "normal(0, 1)"}
        raise ModelError(f"priors must be a mapping, such as {example}.")
    for key, text in (priors or {}).items():
        if not isinstance(key, str) or not isinstance(text, str):
            raise ModelError(f"The prior for {key!r} must be text, such as 'normal(0, 1)'.")
    ranked = [(_CLASS_RANK + 1, row.parameter, row.prior) for row in table.rows if row.prior]
    table, priors = add_hierarchical_priors(table, priors or {})
    for key, text in priors.items():
        _parse(text)
        rank, positions = select_rows(table, key, "The prior for")
        rows = [table.rows[position] for position in positions]
        if not any(row.free for row in rows):
            raise ModelError(f"The prior for {key!r} matches no free parameter. Remove it.")
        # A random coefficient's mean is of its path's class, and not one of the factor means.
        means = {row.parameter for row in table.rows if row.random and (row.is_path or row.lag)}
        ranked += [
            (rank, row.parameter, text)
            for row in rows
            if rank > _CLASS_RANK or row.op != "~1" or row.parameter not in means
        ]
    best: dict[str | None, tuple[int, str]] = {}
    for rank, parameter, text in sorted(ranked, key=lambda entry: -entry[0]):
        highest, winner = best.setdefault(parameter, (rank, text))
        if parameter and rank == highest and text != winner and _parse(text) != _parse(winner):
            raise ModelError(f"priors gives {parameter!r} both {winner!r} and {text!r}. Keep one.")
    chosen = {parameter: text for parameter, (_, text) in best.items()}
    for row in table.rows:
        if row.prior and not row.free:
            message = f"{table.name(row)!r} is fixed, so its prior has no effect."
            by_argument = row.rule == fixing.RULE
            remedy = "Leave it out of fixed=" if by_argument else "Write NA*"
            notices.append(located(row.place, f"{message} {remedy} to free it."))
    rows = [
        _with_prior(table, row, chosen.get(row.parameter, "") if row.free else "")
        for row in table.rows
    ]
    return complete_matrix_priors(table.with_rows(rows))


def _parse(text: str) -> Prior | MatrixPrior:
    return parse_matrix_prior(text) or parse_prior(text)


def _with_prior(table: Table, row: Row, text: str) -> Row:
    """Return the row with its prior in standard form. On a variance, no suffix means [prec]."""
    if not text:
        return replace(row, prior="") if row.prior and not row.prior_scale else row
    try:
        prior = _parse(text)
    except ModelError as error:
        raise ModelError(located(row.place, str(error))) from None
    if isinstance(prior, MatrixPrior):
        return replace(row, prior="", matrix_prior=str(prior))
    tied = table.parameters[row.parameter or ""]
    if any(table.rows[position].is_variance for position in tied):
        prior = replace(prior, suffix=prior.suffix or "prec")
    elif prior.suffix:
        message = f"{table.name(row)!r} is not a variance, so its prior takes no [{prior.suffix}]."
        raise ModelError(located(row.place, message))
    return replace(row, prior=str(prior), prior_scale="", prior_centre=())


def expected_near_zero(row: Row) -> bool:
    """Return whether the user's prior centres a path on zero, as for a cross-loading."""
    return bool(row.prior) and not row.prior_centre and parse_prior(row.prior).symmetric
