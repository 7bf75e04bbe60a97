"""Hierarchical priors, under which several paths share an estimated sd, and perhaps a mean.

`normal(0, estimated)` or `lognormal(estimated, estimated)` adds a row to the table for each number
that is estimated, such as `loadings ~sd`. The paths name those rows in `prior_scale` and
`prior_centre`. Their `prior` has the family and any fixed mean, with an sd of 1. For
`normal(0, estimated)` it is empty.
"""

import re
from collections.abc import Collection, Mapping
from dataclasses import replace

from pymlfa.errors import ModelError, UnsupportedError
from pymlfa.spec.priors import parse_prior, read_call
from pymlfa.spec.selection import select_rows
from pymlfa.spec.table import PRIOR_MEAN, PRIOR_SCALE, Row, Table

ESTIMATED = "estimated"
"""The word for an estimated argument of a prior, and the rule of the row that it adds."""
_FORM = re.compile(rf"\s*(normal|lognormal)\s*\(([^,]*),\s*{ESTIMATED}\s*\)\s*")


def pool_loadings(table: Table) -> Table:
    """Give the prior Normal(0, s) to the free level-0 loadings, as `poisson_cfa` does."""
    loadings = [row for row in table.rows if row.op == "=~" and not row.level]
    pooled = {row.parameter for row in loadings if row.free and not row.prior}
    return _with_hierarchical_prior(
        table, pooled, Row("loadings", PRIOR_SCALE, "", rule="hierarchical"), None, ""
    )


def add_hierarchical_priors(
    table: Table, priors: Mapping[str, str]
) -> tuple[Table, dict[str, str]]:
    """Apply the entries of `priors` that are hierarchical. Return the table, and the others."""
    others = {}
    for key, text in priors.items():
        if ESTIMATED not in text:
            others[key] = text
            continue
        if not (form := _FORM.fullmatch(text)):
            raise ModelError(
                f"The prior {text!r} cannot be read. A hierarchical prior is a normal or a "
                f"lognormal whose sd is estimated, as in 'normal(0, {ESTIMATED})' or "
                f"'lognormal({ESTIMATED}, {ESTIMATED})'."
            )
        family, mean = form[1], form[2].strip()
        stated = [0.0] if mean == ESTIMATED else read_call(f"{family}({mean})", text)[1]
        standard = str(parse_prior(f"{family}({stated[0] if stated else ''}, 1)"))
        table = _with_hierarchical_prior(
            table,
            _paths_to_pool(table, key),
            Row(key, PRIOR_SCALE, "", rule=ESTIMATED),
            Row(key, PRIOR_MEAN, "", rule=ESTIMATED) if mean == ESTIMATED else None,
            "" if standard == "normal(0, 1)" and mean != ESTIMATED else standard,
        )
    return table, others


def _paths_to_pool(table: Table, key: str) -> set[str | None]:
    """Return the free parameters that `key` selects, less those with a prior in the text."""
    rows = [table.rows[k] for k in select_rows(table, key, "The prior for")[1]]
    rows = [row for row in rows if row.free and not (row.prior or row.prior_scale)]
    if len({row.parameter for row in rows}) < 2 or not all(row.is_path for row in rows):
        raise ModelError(
            f"A hierarchical prior is for two or more free loadings or regressions that have no "
            f"other prior, which {key!r} is not. Give it to a class, such as 'loadings'."
        )
    for row in rows:
        if row.is_bounded or row.parameter in table.constrained:
            raise UnsupportedError(
                f"{table.name(row)!r} has a bound or a constraint, and so cannot have a "
                "hierarchical prior. Give it a prior of its own in the model's text."
            )
    return {row.parameter for row in rows}


def _with_hierarchical_prior(
    table: Table, parameters: Collection[str | None], sd: Row, mean: Row | None, prior: str
) -> Table:
    """Give these parameters a hierarchical prior, and add the rows of its mean and sd."""
    centre = () if mean is None else (table.name(mean),)
    rows = [
        replace(row, prior=prior, prior_scale=table.name(sd), prior_centre=centre)
        if row.parameter in parameters
        else row
        for row in table.rows
    ]
    added = [replace(row, parameter=table.name(row)) for row in (mean, sd) if row is not None]
    return table.with_rows([*rows, *added])


def is_lognormal(row: Row) -> bool:
    """Say whether a row has a hierarchical prior on its logarithm."""
    return bool(row.prior_scale) and row.prior.startswith("lognormal")


def fixed_mean(row: Row) -> float:
    """Return the stated mean of a row's hierarchical prior, or 0 if it has none."""
    return parse_prior(row.prior).arguments[0] if row.prior_scale and row.prior else 0.0


def describe_hierarchical(row: Row) -> str:
    """Write a row's hierarchical prior with the names of its estimated arguments."""
    mean = row.prior_centre[0] if row.prior_centre else f"{fixed_mean(row):g}"
    return f"{'lognormal' if is_lognormal(row) else 'normal'}({mean}, {row.prior_scale})"
