"""Composites, `c <~ x1 + x2`: weighted sums of their causes.

A composite is a latent variable without indicators, residual or intercept, regressed on its causes.
So its weights are the rows `c ~ x1` and `c ~ x2`, and observed causes are conditioned on.

lavaan (since 0.6-20) models the causes too, and lets them relate to other variables only through
their composite. For one composite the two likelihoods have the same maximum. For several, lavaan
also learns the weights from the covariances between the composites' causes.
"""

import itertools
from collections.abc import Sequence

from pymlfa.errors import ModelError, UnsupportedError, listing
from pymlfa.spec.defaults import Context
from pymlfa.spec.program import Term
from pymlfa.spec.table import COMPOSITE, MARKER, Row, Table
from pymlfa.spec.tokens import located


def check_statements(terms: list[Term]) -> list[Term]:
    """Refuse unsupported statements about a block's composites, and return the terms to keep.

    Terms that only restate a composite's residual variance or intercept of 0 are dropped.
    """
    composites = {term.lhs for term in terms if term.weight}
    kept = []
    for term in terms:
        zero = term.modifiers == {"fixed": (0.0,)}
        moment = term.op == "~1" or (term.op == "~~" and term.lhs == term.rhs)
        if zero and moment and term.lhs in composites:
            continue
        if message := _why_unsupported(term, composites, zero):
            raise UnsupportedError(located(term.place, message))
        kept.append(term)
    return kept


def _why_unsupported(term: Term, composites: set[str], zero: bool) -> str:
    """Return why a term misuses a composite, or "". `zero` says that it is fixed at 0."""
    lhs, rhs = term.lhs, term.rhs
    if term.weight:
        return "A composite's weight cannot take rv()." if term.random else ""
    if (term.op == "~" and lhs in composites) or (
        term.op == "=~" and rhs in composites and lhs != rhs
    ):
        return (
            f"The composite {lhs if term.op == '~' else rhs!r} is decided by its causes, and "
            "cannot also be an outcome or an indicator. Add the weighted sum as a column, or "
            "measure a factor with =~."
        )
    if term.op == "=~" and lhs in composites and lhs != rhs:
        return (
            f"The composite {lhs!r} has no indicators. Write its effects as in {rhs} ~ {lhs}. For "
            "a factor with both causes and indicators, keep =~ and write ~ in place of <~."
        )
    if term.op not in ("~~", "~1") or not composites & {lhs, rhs}:
        return ""
    if term.op == "~1" or lhs == rhs:
        return (
            f"The mean and variance of the composite {lhs!r} follow from its causes. Remove this "
            f"term. For a factor with a residual, write {lhs} =~ 0, and ~ in place of <~ with 1* "
            "before one cause."
        )
    if zero:
        return ""
    if {lhs, rhs} <= composites:
        return "The covariance of two composites follows from their causes. Remove this term."
    composite, other = (lhs, rhs) if lhs in composites else (rhs, lhs)
    return f"The composite {composite!r} has no residual to covary. Write {other} ~ {composite}."


def add_factor_regressions(rows: list[Row], context: Context) -> list[Row]:
    """Regress each exogenous factor on each exogenous composite. lavaan lets the two covary.

    With the causes conditioned on, this regression is the same model.
    """
    if context.conventions.orthogonal:
        return rows
    roles = context.roles
    covariances = {frozenset(row.variables) for row in rows if row.is_covariance}
    return rows + [
        Row(factor, "~", composite, *context.block, rule=COMPOSITE)
        for composite in roles.composites
        if not _explained_causes(rows, composite)
        if not any(cause in roles.latent for cause in _causes(rows, composite))
        for factor in roles.exogenous_latent
        if frozenset((factor, composite)) not in covariances
    ]


def _causes(rows: Sequence[Row], composite: str) -> list[str]:
    return [row.rhs for row in rows if row.op == "~" and row.lhs == composite]


def _explained_causes(rows: Sequence[Row], composite: str) -> set[str]:
    """Return the composite's causes that a variable outside those causes explains."""
    causes = set(_causes(rows, composite))
    return causes & {row.effect for row in rows if row.is_path and row.cause not in causes}


def set_scales(rows: list[Row], context: Context) -> list[Row]:
    """Fix each composite's first weight at 1, and its residual variance and intercept at 0.

    As in lavaan, `std_lv` and `growth` change none of these.
    """
    composites = context.roles.composites
    first_causes = {(name, "~", _causes(rows, name)[0]) for name in composites}

    def apply_rule(row: Row) -> Row:
        if row.key in first_causes:
            return row.fix(1.0, MARKER)
        if row.lhs in composites and (row.is_variance or row.op == "~1"):
            return row.fix(0.0, COMPOSITE)
        return row

    return [apply_rule(row) for row in rows]


def require_effects(table: Table) -> None:
    """Refuse a composite that explains nothing, since only its effects identify its weights."""
    causes = {(*row.block, row.cause) for row in table.rows if row.is_path and not row.absent}
    for _, _, name in sorted(table.composites - causes):
        raise UnsupportedError(
            f"The composite {name!r} explains nothing, and here its weights are estimated from "
            f"its effects. Regress an outcome on it, as in y ~ {name}."
        )


def require_related_causes(table: Table) -> None:
    """Refuse a cause that is modelled, and so independent of the causes that no row links it to.

    Writing a cause's mean or covariance is enough to make it modelled. The composite's variance,
    and with it the standardised weights, would then lack the causes' covariances.
    """
    for group, level, composite in sorted(table.composites):
        block = group, level
        rows = [table.rows[position] for position in table.blocks[block]]
        causes = [name for name in _causes(rows, composite) if not table.is_latent(block, name)]
        predictors = set(table.predictors(block))
        modelled = set(causes) - predictors - _explained_causes(rows, composite)
        linked = {frozenset((row.lhs, row.rhs)) for row in rows}
        statements = []
        for pair in itertools.combinations(causes, 2):
            if modelled.intersection(pair) and frozenset(pair) not in linked:
                # A regression keeps a predictor conditioned on, so it may be a category.
                first, second = sorted(pair, key=lambda name: name in predictors)
                statements.append(f"{first} {'~' if second in predictors else '~~'} {second}")
        if statements:
            raise ModelError(
                f"The text models {listing(sorted(modelled))}, which leaves some causes of the "
                f"composite {table.qualified(composite, block)!r} independent of each other. "
                "Remove the causes' own means, variances, covariances and regressions, and they "
                f"correlate freely. Or write {'; '.join(statements)}, with 0* where you mean no "
                "relation."
            )


def note_differences(table: Table, orthogonal: bool) -> list[str]:
    """Return notices of where the composites differ from lavaan's."""
    notices = [
        f"lavaan lets the composite {row.rhs!r} covary with the factor {row.lhs!r}. Here that is "
        f"the regression '{row.lhs} ~ {row.rhs}', which makes the factor's variance a residual "
        f"one and its mean an intercept. Write {row.lhs} ~ {row.rhs} to confirm it, or "
        f"{row.lhs} ~~ 0*{row.rhs} for none."
        for row in table.rows
        if row.op == "~" and row.rule == COMPOSITE
    ]
    linked = {(row.block, frozenset(row.variables)) for row in table.rows}
    for first, second in itertools.combinations(sorted(table.composites), 2):
        block, pair = first[:2], (first[2], second[2])
        if block == second[:2] and (block, frozenset(pair)) not in linked and not orthogonal:
            notices.append(
                f"The weights of the composites {listing(pair)} are estimated from their effects "
                "alone. lavaan also uses the covariances between their causes, so its weights "
                f"differ. To confirm this, write {pair[0]} ~~ 0*{pair[1]}, with which lavaan's "
                "agree. The causes may still correlate here."
            )
    return notices
