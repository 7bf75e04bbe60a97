"""The rules that response families add to lavaan's defaults, and the models that they rule out.

A block is one level of one group. A rule takes a block's rows of the parameter table and returns
them changed; `spec.build` applies the rules in turn. A response is observed at the lowest level
that names it, its home level. There its row `y ~~ y` may be the variance of its family's own noise
(`Family.owns_residual`). At higher levels it has ordinary normal parts.
"""

from collections.abc import Mapping
from dataclasses import replace

from pymlfa.errors import ModelError, UnsupportedError, listing
from pymlfa.families.base import Family
from pymlfa.families.registry import FAMILIES, FAMILY_PARAMETERS
from pymlfa.spec.defaults import PREDICTOR_MOMENT, Context, add_rows
from pymlfa.spec.program import Term
from pymlfa.spec.table import THRESHOLD, BlockKey, Row, Table
from pymlfa.spec.tokens import compact, located

LINK_VARIANCE = "link_variance"
"""The rule that fixes a residual variance or covariance at what a response's link implies."""


def gather_thresholds(
    blocks: dict[BlockKey, list[Term]], discrete: Mapping[str, Family]
) -> dict[BlockKey, list[Term]]:
    """Move each written threshold to the last level that names its response, as in lavaan."""
    last_block = {
        (block[0], name): block
        for block, terms in blocks.items()
        for term in terms
        for name in ((term.lhs,) if term.op == THRESHOLD else (term.lhs, term.rhs))
    }
    moved: dict[BlockKey, list[Term]] = {block: [] for block in blocks}
    for block, terms in blocks.items():
        for term in terms:
            if term.op != THRESHOLD:
                moved[block].append(term)
                continue
            if any(other.op == "=~" and other.lhs == term.lhs for other in terms):
                message = f"{term.lhs!r} is a factor. Only an observed item has thresholds."
                raise ModelError(located(term.lhs_place, message))
            known = discrete[term.lhs].thresholds if term.lhs in discrete else {term.rhs: ""}
            if term.rhs not in known:
                message = f"The thresholds of {term.lhs!r} are {listing(known)}."
                raise ModelError(located(term.place, message))
            if last_block[block[0], term.lhs] != block:
                # The response still belongs to the level where its threshold was written.
                moved[block].append(Term(term.lhs, "~~", term.lhs, implied=True))
            moved[last_block[block[0], term.lhs]].append(term)
    return moved


def _named_here(context: Context) -> dict[str, Family]:
    """Return the families of the responses that the block models."""
    names = (name for name in context.roles.observed if name not in context.roles.predictors)
    return {name: context.discrete[name] for name in names if name in context.discrete}


def _observed_here(context: Context) -> dict[str, Family]:
    """Return the families of the responses whose home level is the block's."""
    named = _named_here(context)
    return {name: named[name] for name in named if name not in context.named_below}


def add_thresholds(rows: list[Row], context: Context) -> list[Row]:
    """Add each categorical response's thresholds, at the last level that names it."""
    pairs = [
        (name, threshold)
        for name, family in _named_here(context).items()
        for threshold in family.thresholds
        if name not in context.named_above
    ]
    return add_rows(rows, context, THRESHOLD, pairs, "threshold")


def add_scale_factors(rows: list[Row], context: Context) -> list[Row]:
    """Add lavaan's `~*~` rows, which keep the `.p1.` labels in step and are dropped afterwards."""
    pairs = [(name, name) for name, family in _named_here(context).items() if family.categories]
    return add_rows(rows, context, "~*~", pairs, PREDICTOR_MOMENT)


def add_family_parameters(rows: list[Row], context: Context) -> list[Row]:
    """Add a row for each parameter that a response's family declares, at its home level."""
    for name, family in _observed_here(context).items():
        for parameter in family.parameters:
            rows = add_rows(rows, context, parameter.op, [(name, "")], parameter.name)
    return rows


def fix_categorical_intercepts(rows: list[Row], context: Context) -> list[Row]:
    """Fix these intercepts at 0, except in later groups where equal thresholds identify them."""
    names = {name for name, family in _named_here(context).items() if family.categories}
    freed = {x for x in names if _equal_thresholds(context, x) and not context.conventions.growth}
    return [
        (row.release("group_equal") if row.lhs in freed else row.fix(0.0, "threshold"))
        if row.op == "~1" and row.lhs in names and row.rule == "intercept"
        else row
        for row in rows
    ]


def _later_with_equal_thresholds(context: Context) -> bool:
    is_exact = not context.conventions.approximate_thresholds
    return context.copied_group and is_exact and "thresholds" in context.conventions.group_equal


def _equal_thresholds(context: Context, item: str) -> int:
    """Count the item's thresholds that `group_equal` ties to the first group's."""
    exempt = set(map(compact, context.conventions.group_partial))
    return _later_with_equal_thresholds(context) * sum(
        exempt.isdisjoint(compact(f"{item}|{name}") for name in spellings)
        for spellings in _named_here(context)[item].thresholds.items()
    )


def _has_no_scale(context: Context, item: str) -> bool:
    """Say whether `group_partial` leaves nothing equal to identify an ordinal item's variance."""
    exempt = set(map(compact, context.conventions.group_partial))
    if not any(name.endswith(compact(f"=~{item}")) for name in exempt):
        return False
    intercept = "intercepts" in context.conventions.group_equal and f"{item}~1" not in exempt
    return _equal_thresholds(context, item) + intercept < 2


def fix_link_variances(rows: list[Row], context: Context) -> list[Row]:
    """Settle the residual variances and covariances of the responses that are observed here.

    A count has a residual only where one is written. A latent response has its link's variance,
    unless its thresholds set the scale. A continuous response keeps its free variance. Noise that
    is not normal gets no automatic covariance.
    """
    families = _observed_here(context)
    covarying = {x for row in rows if row.is_covariance and row.written for x in row.variables}

    def settle_variance(row: Row) -> Row:
        family = families[row.lhs]
        if family.continuous:
            return row
        if not family.owns_residual:
            wanted = row.written or row.lhs in covarying
            return row.release(row.rule) if wanted else row.fix(0.0, LINK_VARIANCE)
        if len(family.categories) > 2 and _later_with_equal_thresholds(context):
            if _has_no_scale(context, row.lhs) and not row.written:
                return row.fix(family.noise, LINK_VARIANCE)
            return row.release("group_equal")
        scaled = row.lhs in context.held_thresholds or _later_with_equal_thresholds(context)
        return row if row.written and scaled else row.fix(family.noise, LINK_VARIANCE)

    def must_vanish(row: Row) -> bool:
        ends = (families[name] for name in row.variables if name in families)
        return row.is_covariance and not row.written and any(map(_has_non_normal_noise, ends))

    rows = [settle_variance(x) if x.is_variance and x.lhs in families else x for x in rows]
    return [row.fix(0.0, LINK_VARIANCE) if must_vanish(row) else row for row in rows]


def _has_non_normal_noise(family: Family) -> bool:
    return family.owns_residual and not family.latent_normal


def name_thresholds(table: Table) -> Table:
    """Replace lavaan's `t1`, `t2` and so on by the categories on each threshold's two sides."""
    return table.with_rows(
        replace(row, rhs=table.discrete[row.lhs].thresholds[row.rhs])
        if row.op == THRESHOLD and row.lhs in table.discrete
        else row
        for row in table.rows
    )


def check_discrete(table: Table) -> None:
    """Refuse the rows that have no meaning for a response's family."""
    for block in table.blocks:
        for name in set(table.predictors(block)) & set(table.discrete):
            raise UnsupportedError(
                f"{name!r} is a {table.discrete[name].family} response, and elsewhere a predictor "
                "that nothing explains. To condition on its observed values, copy the column, or "
                "at a cluster level add its cluster mean as a column."
            )
    for row in table.rows:
        families = {
            name: table.discrete[name]
            for name in row.variables
            if name in table.discrete and table.home_level(row.group, name) == row.level
            and not table.is_latent(row.block, name)
        }  # fmt: skip
        if row.op in FAMILY_PARAMETERS:
            _require_declared(row, families.get(row.lhs))
        if families and (message := _fault(row, families)):
            raise UnsupportedError(located(row.place, f"{table.name(row)!r}: {message}"))
    for (group, name), positions in table.thresholds.items():
        fixed = [table.rows[k].value for k in positions if table.rows[k].fixed]
        keys = [table.rows[k].parameter for k in positions if table.rows[k].free]
        is_out_of_order = fixed != sorted(set(fixed)) or len(set(keys)) < len(keys)
        if is_out_of_order and table.discrete[name].has_rising_thresholds:
            where = table.qualified(name, (group, 0))
            raise ModelError(f"The thresholds of {where!r} must each lie above the one before.")


def _require_declared(row: Row, family: Family | None) -> None:
    """Refuse a written family parameter, unless its response is observed here and has it."""
    parameter = FAMILY_PARAMETERS[row.op]
    if family is None or parameter not in family.parameters:
        owners = [name for name in FAMILIES if parameter in FAMILIES[name].parameters]
        message = (
            f"{row.lhs!r} has no {parameter.name} here. It belongs to a response with the family "
            f"{listing(owners)}, at the lowest level that names it. See family=."
        )
        raise ModelError(located(row.place, message))


def _fault(row: Row, families: dict[str, Family]) -> str:
    """Return why a row is unsupported, or "". `families` has its variables that are at home."""
    parameter = FAMILY_PARAMETERS.get(row.op)
    if parameter and row.fixed and not parameter.above < row.value < parameter.below:
        return parameter.out_of_range
    if row.absent and not row.is_variance:
        return ""
    for name, family in families.items():
        if family.continuous and (fault := _fault_of_continuous(row, name)):
            remedy = f" Or pass family={{{name!r}: 'gaussian'}}." * (family.family == "student_t")
            return f"a {family.family} response {fault}{remedy}"
    if row.is_variance and row.zero and families[row.lhs].owns_residual:
        return "the link's own residual cannot have a variance of 0."
    if row.is_covariance and any(map(_has_non_normal_noise, families.values())):
        return (
            "a binomial response, or one with a logit link, has no normal residual to covary. Use "
            "a factor that both load on, or for binary and ordinal items the probit link."
        )
    if row.is_path and row.cause in families and not families[row.cause].latent_normal:
        return (
            f"only a binary or ordinal response with a probit link can explain another variable, "
            f"through its latent normal. To use the observed values of {row.cause!r}, copy the "
            "column and regress on the copy."
        )
    return ""


def _fault_of_continuous(row: Row, name: str) -> str:
    """Return what a continuous response that is not Gaussian cannot do in this row, or ""."""
    if row.is_variance and row.zero:
        return (
            "needs a residual variance above 0, which a factor's only indicator lacks by default. "
            f"Give it one, as in {name} ~~ 0.5*{name}."
        )
    if row.is_covariance:
        return "has no normal residual to covary. Use a factor that both load on."
    if row.is_path and name in row.causes:
        return "cannot explain another variable. Copy the column, and regress on the copy."
    return ""
