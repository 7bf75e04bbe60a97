"""Approximate invariance: let equal parameters differ a little (Muthén and Asparouhov, 2013).

Any two of a set then differ by Normal(0, sd). The first keeps its usual prior, and each later one
is normal about the mean of those before it, whose names it holds in `Row.prior_centre`. That is the
joint distribution of independent deviations from a common value, so the groups' order is
immaterial but for the first one's wide prior.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

from pymlfa.errors import ModelError, UnsupportedError, listing
from pymlfa.spec.equalities import GROUP_CLASSES
from pymlfa.spec.priors import Prior, parse_prior
from pymlfa.spec.selection import select_rows
from pymlfa.spec.table import Row, Table

WIGGLE_CLASSES = ("loadings", "intercepts", "thresholds", "regressions", "means")
DEFAULT_SD = 0.1
"""As in blavaan. It suits variables whose sd is near 1."""


def loosen_equalities(table: Table, keys: Sequence[str], sd: float) -> Table:
    """Replace the equalities that these classes, labels or names select by priors."""
    rows, prior = list(table.rows), str(Prior("normal", (0.0, sd)))
    for key in keys:
        if key in GROUP_CLASSES and key not in WIGGLE_CLASSES:
            raise UnsupportedError(f"wiggle takes {listing(WIGGLE_CLASSES)}, and not {key!r}.")
        chosen = (table.rows[k].parameter for k in select_rows(table, key, "In wiggle,")[1])
        sets = [table.parameters[x] for x in dict.fromkeys(chosen) if x is not None]
        if not (sets := [positions for positions in sets if len(positions) > 1]):
            if key == "intercepts" and table.thresholds:
                if "thresholds" in keys:
                    continue
                raise ModelError("Categorical items have no free intercepts. List 'thresholds'.")
            raise ModelError(
                f"In wiggle, {key!r} matches no free parameters that are equal. Remove it, or make "
                "them equal by group_equal= or a label."
            )
        for positions in sets:
            _check_set(table, [table.rows[k] for k in positions])
            names = [table.names[k] for k in positions]
            rows[positions[0]] = replace(rows[positions[0]], parameter=names[0])
            for number, position in enumerate(positions[1:], start=1):
                rows[position] = replace(
                    rows[position],
                    parameter=names[number],
                    label="",
                    prior=prior,
                    prior_centre=tuple(names[:number]),
                )
    return table.with_rows(rows)


def _check_set(table: Table, rows: list[Row]) -> None:
    """Refuse a set of equal rows that cannot be given small differences."""
    first = rows[0]
    reasons = {
        "only loadings, intercepts, thresholds, regressions and means can": any(
            not row.is_path and row.op not in ("~1", "|") for row in rows
        ),
        "it is the mean of a random coefficient": any(row.random for row in rows),
        "it has a bound or a constraint": first.is_bounded or first.parameter in table.constrained,
        "it has a hierarchical prior": bool(first.prior_scale),
        "a definition uses its label": any(row.label in table.defined_from for row in rows),
    }
    for reason in (reason for reason, applies in reasons.items() if applies):
        raise UnsupportedError(
            f"{table.name(first)!r} cannot be approximately equal: {reason}. Name the other "
            "parameters in wiggle= one by one."
        )


def has_difference_prior(row: Row) -> bool:
    """Say whether a row's prior is on its difference from other rows."""
    return bool(row.prior_centre) and not row.prior_scale


def prior_of_deviation(row: Row) -> Prior:
    """Return the prior of a row less the mean of the n before it, given those.

    Deviations of variance sd^2 / 2 leave that difference the variance (1 + 1 / n) sd^2 / 2.
    """
    sd = parse_prior(row.prior).arguments[1]
    return Prior("normal", (0.0, sd * math.sqrt((1 + 1 / len(row.prior_centre)) / 2)))


def approximately_equal_sets(table: Table) -> list[list[int]]:
    """Return the positions of each set of rows that are approximately equal."""
    sets: dict[str, list[int]] = {}
    for position, row in enumerate(table.rows):
        if has_difference_prior(row):
            first = row.prior_centre[0]
            sets.setdefault(first, [table.parameters[first][0]]).append(position)
    return list(sets.values())
