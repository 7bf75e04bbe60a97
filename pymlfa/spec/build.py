"""Build the parameter table from parsed model text and the options that go with it.

The steps follow lavaan's `lavaanify` (Rosseel, 2012). For each block, which is one group at one
level, the written terms become rows, the rules in `_RULES` add and fix the default rows, and the
user's modifiers then override those defaults. Last, equalities and constraints are applied across
the blocks.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

from pymlfa.errors import ModelError, listing, suggestion
from pymlfa.families.base import Family
from pymlfa.spec import composites, defaults, exploratory, invariance, varying
from pymlfa.spec import discrete as discrete_rules
from pymlfa.spec.constraints import apply_constraints
from pymlfa.spec.defaults import PREDICTOR_MOMENT, Context, Conventions
from pymlfa.spec.equalities import automatic_name, find_ties
from pymlfa.spec.lags import mark_lags
from pymlfa.spec.limits import MAX_ROWS, MAX_VARIABLES
from pymlfa.spec.log_variances import mark_cluster_covariates, tie_random_variances
from pymlfa.spec.parts import add_parts
from pymlfa.spec.products import mark_products
from pymlfa.spec.program import Program, Term
from pymlfa.spec.roles import Roles, find_roles
from pymlfa.spec.sections import assign_sections, merge_repeats
from pymlfa.spec.table import THRESHOLD, WITHIN, BlockKey, Row, Table
from pymlfa.spec.tokens import located

_RULES = (
    discrete_rules.add_thresholds,
    defaults.add_variances,
    defaults.add_factor_covariances,
    defaults.add_outcome_covariances,
    exploratory.add_block_covariances,
    defaults.fix_orthogonal,
    composites.add_factor_regressions,
    defaults.add_predictor_moments,
    discrete_rules.add_scale_factors,
    defaults.add_intercepts,
    discrete_rules.add_family_parameters,
    defaults.set_factor_scales,
    composites.set_scales,
    defaults.fix_single_indicators,
    defaults.fix_within_intercepts,
    discrete_rules.fix_categorical_intercepts,
    discrete_rules.fix_link_variances,
    defaults.free_later_groups,
    invariance.free_partial_markers,
)
"""Each maps a block's rows to new rows. The order gives the rows lavaan's numbers, as in `.p1.`."""


def build_table(
    program: Program,
    conventions: Conventions,
    groups: Sequence[str] = ("",),
    levels: Sequence[str] = (WITHIN,),
    discrete: Mapping[str, Family] | None = None,
    fixed: Iterable[str] = (),
) -> Table:
    """Build the table by lavaan's rules, and add any warnings to `program.notices`.

    Predictors are conditioned on, so their moments get no rows. `fixed` names the parameters that
    the caller will fix afterwards.
    """
    discrete = discrete or {}
    blocks = read_blocks(program, groups, levels, conventions.growth)
    blocks = discrete_rules.gather_thresholds(blocks, discrete)
    _require_statements(blocks, groups, levels)
    all_terms = [term for terms in blocks.values() for term in terms]
    held = frozenset(term.lhs for term in all_terms if term.op == THRESHOLD and term.modifiers)
    held |= {str(name).split(THRESHOLD)[0].strip() for name in fixed if THRESHOLD in str(name)}
    roles = {block: find_roles(terms) for block, terms in blocks.items()}
    _check_size(blocks, roles)
    groups_share_text = program.sections[0].group is None
    order = _variable_order(program, roles)
    rows: list[Row] = []
    for block, written in blocks.items():
        group, level = block
        terms = merge_repeats([_canonical(term, order) for term in written], program.notices)
        higher = [(group, above) for above in range(level + 1, len(levels))]
        context = Context(
            block,
            roles[block],
            conventions,
            named_above=frozenset(name for h in higher for name in roles[h].observed),
            copied_group=groups_share_text and group > 0,
            indicators_above=frozenset(t.rhs for h in higher for t in blocks[h] if t.op == "=~"),
            named_below=frozenset(x for k in range(level) for x in roles[group, k].observed),
            discrete=discrete,
            held_thresholds=held,
            coefficients=varying.coefficients_with_mean(blocks, block, conventions.growth),
        )
        block_rows = [
            Row(
                t.lhs,
                t.op,
                t.rhs,
                *block,
                written=not t.implied,
                random=t.random,
                product=t.product,
                lag=t.lag,
                place=t.place,
                lhs_place=t.lhs_place,
            )
            for t in terms
        ]
        for rule in _RULES:
            block_rows = rule(block_rows, context)
        position, count = (group, len(groups)) if groups_share_text else (0, 1)
        rows += [
            _modify(row, term, position, count, program.notices)
            for row, term in zip(block_rows, terms, strict=False)
        ]
        rows += block_rows[len(terms) :]
    rows += _auxiliary_rows(program, {row.label for row in rows})
    latents = frozenset((*block, name) for block in blocks for name in roles[block].latent)
    table = Table(tuple(rows), latents, tuple(levels), tuple(groups), discrete=discrete)
    _check_references(table, program)
    if groups_share_text and len(groups) > 1 and not conventions.group_equal:
        _note_single_labels(program)
    ties = find_ties(table, conventions) + varying.tie_means(table)
    if conventions.group_partial:
        table = invariance.restore_needed_markers(table, apply_constraints(table, program, ties))
    table = apply_constraints(table, program, ties)
    table = exploratory.declare_blocks(table, roles, conventions.rotation)
    table = tie_random_variances(varying.scale_by_variance(table, blocks))
    table = table.with_rows(
        row
        for row in discrete_rules.name_thresholds(table).rows
        if row.rule != PREDICTOR_MOMENT and not (row.is_path and row.lhs == row.rhs)
    )
    composites.require_effects(table)
    composites.require_related_causes(table)
    program.notices += invariance.note_idle_options(table, conventions, groups_share_text)
    return table


def read_blocks(
    program: Program, groups: Sequence[str], levels: Sequence[str], growth: bool = False
) -> dict[BlockKey, list[Term]]:
    """Return each block's terms, with responses' parts, random coefficients, lags and products."""
    blocks = {
        block: composites.check_statements(terms)
        for block, terms in assign_sections(program, groups, levels).items()
    }
    blocks = varying.declare_coefficients(add_parts(blocks, program.families, growth), levels)
    return mark_cluster_covariates(mark_products(mark_lags(blocks, program), program))


def _require_statements(
    blocks: dict[BlockKey, list[Term]], groups: Sequence[str], levels: Sequence[str]
) -> None:
    """Refuse a group or level about which the text says nothing."""
    for (group, level), terms in blocks.items():
        if not terms:
            where = f"level {levels[level]!r}"
            if len(groups) > 1:
                where += f" of group {groups[group]!r}"
            raise ModelError(
                f"The model says nothing about {where}. With cluster= it needs a block for the "
                "rows, 'level: 1', and one for each cluster column, as in 'level: 2'."
                if len(levels) > 1
                else f"The model says nothing about {where}. Give it a statement."
            )


def _check_size(blocks: dict[BlockKey, list[Term]], roles: dict[BlockKey, Roles]) -> None:
    """Refuse a model that is too large, before the rules write a row for each pair."""
    rows = 0
    for block, role in roles.items():
        count = len(role.observed) + len(role.latent)
        if count > MAX_VARIABLES:
            raise ModelError(
                f"The model has {count:,} variables at one level; the limit is {MAX_VARIABLES}."
            )
        paired = (role.exogenous_latent, role.final_outcomes, role.predictors)
        rows += len(blocks[block]) + 2 * count + sum(math.comb(len(x), 2) for x in paired)
    if rows > MAX_ROWS:
        raise ModelError(
            f"The parameter table would have {rows:,} rows; the limit is {MAX_ROWS:,}."
        )


def _variable_order(program: Program, by_block: dict[BlockKey, Roles]) -> dict[str, int]:
    """Rank the variables as lavaan does: the latent ones first, then the observed ones."""
    roles = find_roles([term for section in program.sections for term in section.terms])
    latent = [
        *roles.latent,
        *(name for block_roles in by_block.values() for name in block_roles.latent),
    ]
    observed = [*roles.observed, *(name for x in by_block.values() for name in x.observed)]
    return {name: k for k, name in enumerate(dict.fromkeys(latent + observed))}


def _canonical(term: Term, order: dict[str, int]) -> Term:
    """Write a covariance with its earlier variable on the left, so that it has one name."""
    if term.op == "~~" and order[term.lhs] > order[term.rhs]:
        return replace(term, lhs=term.rhs, rhs=term.lhs, lhs_place=term.place, place=term.lhs_place)
    return term


def _modify(row: Row, term: Term, group: int, groups: int, notices: list[str]) -> Row:
    """Apply a term's modifiers to its row, overriding the defaults.

    A modifier has one entry, or one for each of `groups` groups, of which `group` is used.
    """
    chosen: dict[str, Any] = {}
    for kind, values in term.modifiers.items():
        if len(values) not in (1, groups):
            message = (
                f"This {kind} modifier has {len(values)} entries, and applies to {groups} "
                f"group{'s' * (groups > 1)}."
            )
            raise ModelError(located(term.place, message))
        chosen[kind] = values[group if len(values) > 1 else 0]
    if "label" in chosen and "equal" in chosen:
        raise ModelError(located(term.place, "Give this term a label or equal(), not both."))
    if "fixed" in chosen:
        value = chosen["fixed"]
        row = row.release("user") if math.isnan(value) else row.fix(value, "user")
    start = chosen.get("start", math.nan)
    if not math.isnan(start):
        if row.free:
            row = replace(row, start=start)
        elif "fixed" not in chosen:
            message = f"A default fixes this parameter, so it is fixed at its start, {start:g}."
            notices.append(located(term.place, message + " Write NA* to free it."))
            row = row.fix(start, row.rule)
    return replace(
        row,
        label=chosen.get("label", chosen.get("equal", "")),
        lower=chosen.get("lower", -math.inf),
        upper=chosen.get("upper", math.inf),
        prior=chosen.get("prior", ""),
    )


def _auxiliary_rows(program: Program, labels: set[str]) -> list[Row]:
    """Return a row for each parameter that `new()` declares. `labels` are taken already."""
    rows = []
    for term in program.auxiliaries:
        if term.lhs in labels:
            message = f"{term.lhs!r} is a label already. Give the new parameter another name."
            raise ModelError(located(term.place, message))
        labels = labels | {term.lhs}
        row = Row(term.lhs, term.op, "", written=True, place=term.place)
        rows.append(_modify(row, term, 0, 1, program.notices))
    return rows


def _check_references(table: Table, program: Program) -> None:
    """Refuse an `equal()` that names no parameter or label."""
    terms = [term for section in program.sections for term in section.terms]
    known = {automatic_name(row) for row in table.rows if row.rule != PREDICTOR_MOMENT}
    known |= {label for term in terms for label in map(str, term.modifiers.get("label", ()))}
    for term in terms:
        for name in map(str, term.modifiers.get("equal", ())):
            if name and name not in known:
                message = f"equal() names {name!r}, which is not in the model."
                raise ModelError(located(term.place, message + suggestion(name, known)))


def _note_single_labels(program: Program) -> None:
    """Add a notice that a single label makes a parameter equal in all groups."""
    single = {
        term.modifiers["label"][0]: None
        for section in program.sections
        for term in section.terms
        if len(term.modifiers.get("label", ())) == 1
    }
    if single:
        program.notices.append(
            f"A single label makes a parameter equal in all groups: {listing(single)}. "
            "Write c(a1, a2)*x for a label per group, or c(a, a)*x to confirm the equality."
        )
