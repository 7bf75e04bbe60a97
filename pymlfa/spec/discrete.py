"""The rules that discrete responses add to lavaan's defaults, and what they rule out."""

from collections.abc import Mapping
from dataclasses import replace

from pymlfa.errors import ModelError, UnsupportedError, listing
from pymlfa.families.base import Family
from pymlfa.families.registry import FAMILY_PARAMETERS
from pymlfa.spec.defaults import PREDICTOR_MOMENT, Context, add_rows
from pymlfa.spec.program import Term
from pymlfa.spec.table import THRESHOLD, BlockKey, Row, Table
from pymlfa.spec.tokens import located

LINK_VARIANCE = "link_variance"


def gather_thresholds(
    blocks: dict[BlockKey, list[Term]], discrete: Mapping[str, Family]
) -> dict[BlockKey, list[Term]]:
    """Move each written threshold to the last level that names its response, as in lavaan."""
    last = {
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
            if last[block[0], term.lhs] != block:
                moved[block].append(Term(term.lhs, "~~", term.lhs, implied=True))
            moved[last[block[0], term.lhs]].append(term)
    return moved


def _named_here(context: Context) -> dict[str, Family]:
    names = (name for name in context.roles.observed if name not in context.roles.predictors)
    return {name: context.discrete[name] for name in names if name in context.discrete}


def _observed_here(context: Context) -> dict[str, Family]:
    return {x: own for x, own in _named_here(context).items() if x not in context.named_below}


def add_thresholds(rows: list[Row], context: Context) -> list[Row]:
    pairs = [
        (name, threshold)
        for name, own in _named_here(context).items()
        for threshold in own.thresholds
        if name not in context.named_above
    ]
    return add_rows(rows, context, THRESHOLD, pairs, "threshold")


def add_scale_factors(rows: list[Row], context: Context) -> list[Row]:
    """lavaan's rows for them keep the `.p1.` labels in step, and are dropped afterwards."""
    pairs = [(name, name) for name, own in _named_here(context).items() if own.categories]
    return add_rows(rows, context, "~*~", pairs, PREDICTOR_MOMENT)


def add_dispersions(rows: list[Row], context: Context) -> list[Row]:
    for name, response in _observed_here(context).items():
        for parameter in response.parameters:
            rows = add_rows(rows, context, parameter.op, [(name, "")], parameter.name)
    return rows


def fix_categorical_intercepts(rows: list[Row], context: Context) -> list[Row]:
    """Thresholds take the intercept's place. Equal ones identify it in the later groups."""
    freed = _later_with_equal_thresholds(context) and not context.conventions.growth
    names = {name for name, own in _named_here(context).items() if own.categories}
    return [
        (row.release("group_equal") if freed else row.fix(0.0, "threshold"))
        if row.op == "~1" and row.lhs in names and row.rule == "intercept"
        else row
        for row in rows
    ]


def _later_with_equal_thresholds(context: Context) -> bool:
    return context.copied_group and "thresholds" in context.conventions.group_equal


def fix_link_variances(rows: list[Row], context: Context) -> list[Row]:
    """A count has a residual only where one is written. The others have their link's, unless
    their thresholds set the scale."""
    own = _observed_here(context)
    covarying = {x for row in rows if row.is_covariance and row.written for x in row.variables}

    def settle(row: Row) -> Row:
        response = own[row.lhs]
        if not response.noise:
            wanted = row.written or row.lhs in covarying
            return row.release(row.rule) if wanted else row.fix(0.0, LINK_VARIANCE)
        if len(response.categories) > 2 and _later_with_equal_thresholds(context):
            return row.release("group_equal")
        scaled = row.lhs in context.held_thresholds or _later_with_equal_thresholds(context)
        return row if row.written and scaled else row.fix(response.noise, LINK_VARIANCE)

    def separate(row: Row) -> bool:
        noisy = [own[x] for x in row.variables if x in own and own[x].noise]
        return not row.written and not all(response.latent_normal for response in noisy)

    rows = [settle(row) if row.is_variance and row.lhs in own else row for row in rows]
    return [
        row.fix(0.0, LINK_VARIANCE) if row.is_covariance and separate(row) else row for row in rows
    ]


def name_thresholds(table: Table) -> Table:
    return table.with_rows(
        replace(row, rhs=table.discrete[row.lhs].thresholds[row.rhs])
        if row.op == THRESHOLD and row.lhs in table.discrete
        else row
        for row in table.rows
    )


def check_discrete(table: Table) -> None:
    for block in table.blocks:
        for name in set(table.predictors(block)) & set(table.discrete):
            raise UnsupportedError(
                f"{name!r} is a {table.discrete[name].family} response, and elsewhere a predictor "
                "that nothing explains. To condition on its observed values, copy the column, or "
                "at a cluster level add its cluster mean as a column."
            )
    for row in table.rows:
        own = {
            name: table.discrete[name]
            for name in row.variables
            if name in table.discrete and table.home_level(row.group, name) == row.level
            and not table.is_latent(row.block, name)
        }  # fmt: skip
        if own and (message := _fault(table, row, own)):
            raise UnsupportedError(located(row.place, f"{table.name(row)!r}: {message}"))
    for (group, name), positions in table.thresholds.items():
        fixed = [table.rows[k].value for k in positions if table.rows[k].fixed]
        keys = [table.rows[k].parameter for k in positions if table.rows[k].free]
        if fixed != sorted(set(fixed)) or len(set(keys)) < len(keys):
            where = table.qualified(name, (group, 0))
            raise ModelError(f"The thresholds of {where!r} must each lie above the one before.")


def _fault(table: Table, row: Row, own: dict[str, Family]) -> str:
    if (parameter := FAMILY_PARAMETERS.get(row.op)) and row.fixed and row.value <= parameter.above:
        return parameter.too_low
    if row.is_variance and row.zero and own[row.lhs].noise:
        return "the link's own residual cannot have a variance of 0."
    if row.absent:
        return ""
    if row.is_covariance and any(x.noise and not x.latent_normal for x in own.values()):
        return (
            "a binomial response, or one with a logit link, has no normal residual to covary. Use "
            "a factor that both load on, or for binary and ordinal items the probit link."
        )
    if row.is_path and row.cause in own and not own[row.cause].latent_normal:
        return (
            f"only a binary or ordinal response with a probit link can explain another variable, "
            f"through its latent normal. To use the observed values of {row.cause!r}, copy the "
            "column and regress on the copy."
        )
    return ""
