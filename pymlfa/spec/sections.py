"""Match the `group:` and `level:` sections of model text to the groups and levels of the data."""

from collections.abc import Sequence
from dataclasses import replace

from pymlfa.arguments import level_numbers
from pymlfa.errors import ModelError, listing, suggestion
from pymlfa.spec.program import Program, Section, Term
from pymlfa.spec.table import BlockKey
from pymlfa.spec.tokens import located


def assign_sections(
    program: Program, groups: Sequence[str], levels: Sequence[str]
) -> dict[BlockKey, list[Term]]:
    """Return the terms of each group and level. Without `group:` headers, groups share them."""
    _check_headers(program.sections)
    group_of = _match_groups(program, groups)
    level_of = _match_levels(program, levels)
    blocks: dict[BlockKey, list[Term]] = {
        (group, level): [] for group in range(len(groups)) for level in range(len(levels))
    }
    for section in program.sections:
        for group in range(len(groups)) if section.group is None else [group_of[section.group]]:
            blocks[group, level_of[section.level]] += section.terms
    return blocks


def merge_repeats(terms: Sequence[Term], notices: list[str]) -> list[Term]:
    """Merge the terms that name the same parameter. A later modifier replaces an earlier one."""
    merged: dict[tuple[str, str, str], Term] = {}
    for term in terms:
        first = merged.setdefault((term.lhs, term.op, term.rhs), term)
        if first is term:
            continue
        for kind in sorted(first.modifiers.keys() & term.modifiers.keys()):
            if repr(first.modifiers[kind]) != repr(term.modifiers[kind]):
                notices.append(
                    located(term.place, f"This {kind} modifier replaces an earlier one.")
                )
        merged[term.lhs, term.op, term.rhs] = replace(
            first,
            modifiers=first.modifiers | term.modifiers,
            implied=first.implied and term.implied,
        )
    return list(merged.values())


def _check_headers(sections: Sequence[Section]) -> None:
    """Refuse a text that has statements both under and outside headers of one kind."""
    for kind in ("group", "level"):
        bare = [section for section in sections if getattr(section, kind) is None]
        if bare and len(bare) < len(sections):
            place = bare[0].terms[0].lhs_place if bare[0].terms else bare[0].place
            raise ModelError(
                located(place, f"This statement is under no '{kind}:' header. Move it under one.")
            )


def _match_groups(program: Program, groups: Sequence[str]) -> dict[str, int]:
    """Return each `group:` header's group: by label if all match one, otherwise by position."""
    written = list(dict.fromkeys(s.group for s in program.sections if s.group is not None))
    if not written:
        return {}
    if len(written) != len(groups):
        in_data = f"the data have {listing(groups)}" if any(groups) else "no group= column is given"
        raise ModelError(f"The model has blocks for the groups {listing(written)}, but {in_data}.")
    matched = {name: position for position, name in enumerate(groups)}
    if set(written) != set(groups):
        loosely = {_loose(name): position for name, position in matched.items()}
        matched = {name: loosely[_loose(name)] for name in written if _loose(name) in loosely}
    if len(set(matched.values())) < len(groups):
        if any(matched.get(name, position) != position for position, name in enumerate(written)):
            raise ModelError(
                f"The 'group:' headers {listing(written)} match only some of the data's groups, "
                f"{listing(groups)}. Name each block after its group."
            )
        return {name: position for position, name in enumerate(written)}
    order = [matched[name] for name in written]
    if order != sorted(order):
        program.notices.append(
            f"The 'group:' headers are read as the labels of the data. lavaan would match the "
            f"blocks by position to the groups in their order of appearance, {listing(groups)}. "
            "To fit this model in both, write the blocks in that order."
        )
    return matched


def _loose(label: str) -> str:
    """Normalise a label, so that a header matches it despite case, spaces or a final ".0"."""
    return label.strip().casefold().removesuffix(".0")


def _match_levels(program: Program, levels: Sequence[str]) -> dict[str | None, int]:
    """Return each `level:` header's level, by name or number.

    With two levels, a header that matches neither takes the first level that is still vacant.
    """
    headers = {s.level: s for s in reversed(program.sections) if s.level is not None}
    written = list(dict.fromkeys(s.level for s in program.sections if s.level is not None))
    if len(levels) == 1:
        if written:
            raise ModelError(
                located(
                    headers[written[0]].place,
                    "The model has 'level:' blocks, so it needs cluster= to name the column of "
                    "cluster labels.",
                )
            )
        return {None: 0}
    if not written:
        raise ModelError(
            f"With cluster={listing(levels[1:])} the model needs blocks: 'level: 1' for the rows "
            f"and 'level: {levels[1]}' for the clusters. Or leave cluster= out for one level."
        )
    known = level_numbers([name.lower() for name in levels])
    position: dict[str | None, int] = {
        name: levels.index(name) if name in levels else known[name.lower()]
        for name in written
        if name.lower() in known
    }
    for name in written:
        vacant = [level for level in range(len(levels)) if level not in position.values()]
        if name in position:
            continue
        if not vacant or len(levels) > 2:
            message = (
                f"There is no level {name!r}.{suggestion(name, levels)} The levels are "
                f"{listing(levels)}; each further one needs its column in the list cluster=."
            )
            raise ModelError(located(headers[name].place, message))
        position[name] = vacant[0]
    return position
