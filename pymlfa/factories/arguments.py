"""Check the arguments that the factories share, and turn them into model terms.

A `Term` is one statement in lavaan's syntax, such as `f =~ y1`, with its modifiers. A
`Classification` assigns each row to a cluster.
"""

import itertools
from collections.abc import Collection, Iterable, Mapping

import pandas as pd

from pymlfa.arguments import Names, flag, names
from pymlfa.data.classifications import Classification, read_groups
from pymlfa.errors import DataError, DataWarning, ModelError, UnsupportedError, listing, warn
from pymlfa.spec.defaults import Conventions
from pymlfa.spec.equalities import read_group_equal
from pymlfa.spec.limits import MAX_GROUPS
from pymlfa.spec.program import Term

type Factors = Mapping[str, Names]


def note_no_effect(argument: str, circumstance: str) -> None:
    warn(f"{argument} has no effect {circumstance}. Leave it out.")


def one_column(value: object, argument: str) -> str | None:
    """Return the name of the one column that an argument gives, or None if it gives none."""
    columns = names(value, argument)
    if len(columns) > 1:
        raise UnsupportedError(
            f"{argument} takes the name of one column, and got {listing(columns, 3)}."
        )
    return columns[0] if columns else None


def required_column(value: object, argument: str) -> str:
    name = one_column(value, argument)
    if name is None:
        raise ModelError(f"{argument} must name a column.")
    return name


def read_items(items: object) -> list[str]:
    columns = names(items, "items")
    if len(columns) < 2 or len(set(columns)) < len(columns):
        raise ModelError(f"items must list at least two columns, each once, and has {columns}.")
    return columns


def other_columns(frame: pd.DataFrame, taken: Collection[object]) -> list[str]:
    """Return the columns that no argument names, as items. Warn of any that identify the rows."""
    items = [name for name in names(list(frame.columns), "items") if name not in taken]
    whole = frame[items].select_dtypes("integer")
    # Among a few rows, real scores may all differ too.
    if len(frame) >= 30 and (identifiers := [x for x in whole if whole[x].is_unique]):
        warn(
            f"{listing(identifiers)} has a different whole number in every row, as an identifier "
            "does. Without items= every column counts as an item, so list the items.",
            DataWarning,
        )
    return items


def refuse_reserved(columns: Iterable[str], reserved: Collection[str]) -> None:
    """Raise if a column has a name that the factory gives to one of its factors."""
    if taken := [name for name in columns if name in reserved]:
        raise ModelError(
            f"{listing(taken)} is the name of a factor in this model. Rename the column."
        )


def read_factors(mapping: object, argument: str) -> dict[str, list[str]]:
    """Return a checked mapping from each factor's name to its columns."""
    if mapping is None:
        return {}
    if not isinstance(mapping, Mapping):
        raise ModelError(f"{argument} must map each factor's name to a list of columns.")
    factors = {
        str(name): names(columns, f"{argument}[{name!r}]") for name, columns in mapping.items()
    }
    for name, columns in factors.items():
        if not name or not columns or len(set(columns)) < len(columns):
            raise ModelError(
                f"{argument}[{name!r}] needs a name, and columns that are each listed once."
            )
    return factors


def items_of(factors: dict[str, list[str]]) -> list[str]:
    """Return the items of all the factors, each once, in order of first mention."""
    return list(dict.fromkeys(itertools.chain(*factors.values())))


def loading_terms(factors: dict[str, list[str]], cross_prior: str | None) -> list[Term]:
    """Return the listed loadings, and the unlisted ones too if `cross_prior` gives their prior."""
    if cross_prior is not None and not isinstance(cross_prior, str):
        raise ModelError("cross_loadings must be a prior such as 'normal(0, 0.1)'.")
    terms = []
    for factor, items in factors.items():
        terms += [Term(factor, "=~", item) for item in items]
        if cross_prior is not None:
            terms += [
                Term(factor, "=~", x, {"prior": (cross_prior,)})
                for x in items_of(factors)
                if x not in items
            ]
    return terms


def note_idle_cross_loadings(
    levels: Iterable[dict[str, list[str]]], cross_prior: str | None
) -> None:
    """Warn if `cross_prior` applies to no loading. `levels` holds the factors of each level."""
    unlisted = any(len(items) < len(items_of(x)) for x in levels for items in x.values())
    if cross_prior is not None and not unlisted:
        note_no_effect("cross_loadings", "while every factor lists all the items of its level")


def correlation_terms(factors: dict[str, list[str]], correlated: object) -> list[Term]:
    """Return a covariance for each pair of factors: free if `correlated`, and otherwise 0."""
    free, pairs = flag(correlated, "correlated"), itertools.combinations(factors, 2)
    return [Term(a, "~~", b, {} if free else {"fixed": (0.0,)}) for a, b in pairs]


def covariance_terms(pairs: object, items: list[str]) -> list[Term]:
    """Return the residual covariances that `pairs` lists."""
    if pairs is None:
        return []
    terms = []
    for pair in pairs if isinstance(pairs, list | tuple) else [pairs]:
        columns = names(pair, "Each residual covariance")
        if len(set(columns)) != 2 or len(columns) != 2 or not set(columns) <= set(items):
            raise ModelError(
                f"residual_covariances must list pairs of within-level items, and has {pair!r}."
            )
        terms.append(Term(columns[0], "~~", columns[1]))
    return terms


def read_model_groups(frame: pd.DataFrame, group: str | None) -> Classification | None:
    """Read the column that `group=` names, if any, and refuse too many groups."""
    groups = None if group is None else read_groups(frame, group)
    if groups is not None and groups.size > MAX_GROUPS:
        raise DataError(
            f"{group!r} has {groups.size:,} groups; the limit is {MAX_GROUPS}. For that many, "
            "use cluster= and a two-level model."
        )
    return groups


def read_group_conventions(
    group: object, group_equal: object, group_partial: object
) -> Conventions:
    """Return the default conventions with these equalities across the groups."""
    equal, partial = names(group_equal, "group_equal"), names(group_partial, "group_partial")
    if (equal or partial) and group is None:
        raise ModelError("group_equal and group_partial need group= to name the column of groups.")
    return Conventions(group_equal=read_group_equal(equal), group_partial=tuple(partial))
