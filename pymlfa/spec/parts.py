"""Add the further linear predictors of responses, their parts, to a model's text.

A zero-inflated or two-part response y has the part `y.zero` beside its own equation. A nominal
response u has a part `u[category]` for each category but the last, and no equation of its own: a
term that names u stands for one with each part. A block is one group at one level.
"""

import itertools
import math
from collections.abc import Collection, Iterator, Mapping
from dataclasses import replace

from pymlfa.errors import ModelError, UnsupportedError, listing
from pymlfa.families.base import Family
from pymlfa.families.log_odds import LogOdds
from pymlfa.families.zeros import ZERO_SUFFIX
from pymlfa.spec.program import Term
from pymlfa.spec.table import LOG_VARIANCE
from pymlfa.spec.tokens import located
from pymlfa.spec.varying import Blocks


def column_behind(name: str, columns: Collection[object]) -> str:
    """Return the column whose part a name looks like, or else the name itself."""
    if name in columns:
        return name
    stems = [name.removesuffix(ZERO_SUFFIX)]
    stems += [name[:k] for k, character in enumerate(name) if character == "[" and name[-1] == "]"]
    return next((stem for stem in stems if stem in columns), name)


def check_part_names(
    written: Collection[str], families: Mapping[str, Family], columns: Collection[object]
) -> None:
    """Refuse a written part that its response lacks, and a column that is named like a part."""
    parts = [part for name, family in families.items() for part in family.parts(name)]
    for part in (part for part in parts if part in columns):
        raise ModelError(f"{part!r} is a column, and also a part of a response. Rename the column.")
    for name in (name for name in written if name not in columns and name not in parts):
        column = column_behind(name, columns)
        its_parts = list(families[column].parts(column)) if column in families else []
        remedy = (
            f"Its parts are {listing(its_parts)}."
            if its_parts
            else "Only nominal, zero-inflated and two-part responses have parts: see family=."
        )
        raise ModelError(f"{name!r} is no column, and no part of the response {column!r}. {remedy}")


def with_parts(families: Mapping[str, Family]) -> dict[str, Family]:
    """Return the family of each variable of the table: the parts, and the responses not nominal."""
    variables: dict[str, Family] = {}
    for name, family in families.items():
        variables |= {} if family.support == "unordered" else {name: family}
        variables |= dict.fromkeys(family.parts(name), LogOdds("logit", trials=1))
    return variables


def add_parts(blocks: Blocks, families: Mapping[str, Family], growth: bool) -> Blocks:
    """Return blocks that name every part at the lowest level of its response."""
    blocks = {key: list(terms) for key, terms in blocks.items()}
    for name, family in families.items():
        if not (parts := list(family.parts(name))):
            continue
        is_nominal = family.support == "unordered"
        for terms in blocks.values() if is_nominal else ():
            terms[:] = [new for term in terms for new in _expanded(term, name, parts)]
        for group in {group for group, _ in blocks}:
            by_level = [terms for key, terms in sorted(blocks.items()) if key[0] == group]
            _complete(by_level, parts if is_nominal else [name, *parts], parts, growth)
    return blocks


def _expanded(term: Term, name: str, parts: list[str]) -> Iterator[Term]:
    """Yield a term once for each part of the nominal response `name`, if it names that."""
    if term.op in ("~", LOG_VARIANCE) and name in term.names[1:]:
        message = f"The nominal response {name!r} cannot explain another variable. Copy the column."
        raise UnsupportedError(located(term.place, message))
    if name not in (term.lhs, term.rhs) or (term.op == "=~" and term.lhs == name):
        yield term
        return
    if len(parts) > 1 and term.modifiers.keys() & {"label", "equal", "rv"}:
        message = (
            f"{name!r} stands for {listing(parts)}, so one label or rv() cannot name this term. "
            f"Write it for each of them, in backticks as in `{parts[0]}`."
        )
        raise ModelError(located(term.place, message))
    if term.lhs != term.rhs:
        for part in parts:
            yield replace(term, lhs=part) if term.lhs == name else replace(term, rhs=part)
        return
    # Without the covariances, the model would depend on which category is the last.
    for first, second in itertools.combinations_with_replacement(parts, 2):
        if first == second or not term.modifiers:
            yield replace(term, lhs=first, rhs=second)


def _complete(
    by_level: list[list[Term]], variables: list[str], parts: list[str], growth: bool
) -> None:
    """Name all of a response's `variables` at the lowest level that names one of them.

    In a growth model, a part that follows no growth factor gets a free intercept.
    """

    def levels_with(names: list[str]) -> list[list[Term]]:
        return [terms for terms in by_level if any({x.lhs, x.rhs} & set(names) for x in terms)]

    for terms in levels_with(variables)[:1]:
        terms += [Term(name, "~~", name, implied=True) for name in variables]
    written = {(x.op, x.rhs if x.op == "=~" else x.lhs) for terms in by_level for x in terms}
    for part in parts if growth else ():
        if written.isdisjoint([("=~", part), ("~1", part)]):
            for terms in levels_with([part])[-1:]:
                terms.append(Term(part, "~1", "", {"fixed": (math.nan,)}, implied=True))
