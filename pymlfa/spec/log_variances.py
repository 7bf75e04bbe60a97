"""The table's rules for variances that vary, with covariates or at random over clusters.

With `y ~logvar x + z`, the (residual) variance of y is its row `y ~~ y` times exp(b1 x + b2 z).
Its correlations with other residuals stay constant. `y ~~ rv("v")*y` adds the row `y ~logvar`,
which is the mean of the cluster-level variable v. That variable then takes the place of
log(`y ~~ y`), so a constraint makes `y ~~ y` the exponential of the mean.
"""

import graphlib
import math
from dataclasses import replace

from pymlfa.errors import ModelError, UnsupportedError, listing
from pymlfa.spec.expressions import quoted
from pymlfa.spec.program import Product
from pymlfa.spec.roles import find_roles
from pymlfa.spec.table import LOG_VARIANCE, Row, Table
from pymlfa.spec.tokens import located
from pymlfa.spec.varying import Blocks

RANDOM_VARIANCE = "random_variance"


def mark_cluster_covariates(blocks: Blocks) -> Blocks:
    """Let a variance depend on a covariate of a higher level, which is not split over levels.

    Such a covariate becomes the term's moderator, and so stays out of the block's variables.
    """
    marked = {}
    for (group, level), terms in blocks.items():
        higher = (other for key, other in blocks.items() if key[0] == group and key[1] > level)
        above = {name for other in higher for name in find_roles(other).predictors}
        here = find_roles([term for term in terms if term.op != LOG_VARIANCE])
        above -= {*here.observed, *here.latent}
        marked[group, level] = [
            replace(x, product=Product("", x.rhs)) if x.op == LOG_VARIANCE and x.rhs in above else x
            for x in terms
        ]
    return marked


def tie_random_variances(table: Table) -> Table:
    """Make each random variance's row the exponential of its logarithm's mean.

    Where the variance is decided already, as with `std_lv`, the mean follows from it instead.
    """
    for position in (k for k in table.log_variance_rows if table.rows[k].random):
        mean = table.rows[position]
        variance = table.rows[table.variance_rows[(*mean.block, mean.lhs)]]
        if variance.free and not (variance.prior or variance.is_bounded):
            table = _determined(table, variance, expression=f"exp({quoted(table.name(mean))})")
        elif variance.free:
            raise UnsupportedError(
                located(
                    mean.place,
                    f"A random variance takes no prior or bound. Put that on the mean of its "
                    f"logarithm, {mean.random} ~ 1, at the cluster level.",
                )
            )
        elif variance.zero or not mean.free or mean.parameter in table.constrained:
            _require_agreement(table, variance, mean)
        elif variance.fixed:
            table = _determined(table, mean, value=math.log(abs(variance.value)))
        else:
            table = _determined(table, mean, expression=f"log({quoted(table.name(variance))})")
    return table


def _determined(table: Table, row: Row, value: float = 0.0, expression: str = "") -> Table:
    """Give a free row, and those that are equal to it, a value or an expression."""
    return table.with_rows(
        replace(x.fix(value, RANDOM_VARIANCE), expression=expression)
        if x.parameter == row.parameter
        else x
        for x in table.rows
    )


def _require_agreement(table: Table, variance: Row, mean: Row) -> None:
    if not (variance.zero or RANDOM_VARIANCE in (variance.rule, mean.rule)) and not (
        variance.fixed and mean.fixed
    ):
        message = (
            f"{table.name(variance)!r} is the exponential of the mean of {mean.random!r}, so they "
            "cannot both be fixed or constrained. Leave one of them free."
        )
        raise ModelError(located(mean.place, message))
    if variance.fixed and mean.fixed and not math.isclose(variance.value, math.exp(mean.value)):
        message = (
            f"{table.name(variance)!r} is fixed at {variance.value:g}, so the mean of its "
            f"logarithm {mean.random!r} cannot be {mean.value:g}. Fix only one of them."
        )
        raise ModelError(located(mean.place, message))


def check_log_variances(table: Table) -> None:
    """Refuse a variance that is 0, that depends on a category, or on its own variable's effects."""
    for row in (table.rows[position] for position in table.log_variance_rows):
        if message := _fault(table, row):
            raise UnsupportedError(located(row.place, f"{table.name(row)!r}: {message}"))


def _fault(table: Table, row: Row) -> str:
    node = (*row.block, row.lhs)
    if table.rows[table.variance_rows[node]].zero:
        return f"{row.lhs!r} has no residual here. Give it one with {row.lhs} ~~ NA*{row.lhs}."
    if node in table.exploratory or (*row.block, row.cause) in table.exploratory:
        return "a rotation mixes exploratory factors, so none of them can be in a log variance."
    if row.cause in table.discrete and table.home_level(row.group, row.cause) == row.level:
        return (
            f"a {table.discrete[row.cause].family} response cannot explain a variance. Copy the "
            "column, and use the copy."
        )
    if (*row.block, row.cause) not in table.variance_rows:
        return ""
    sorter: graphlib.TopologicalSorter[str] = graphlib.TopologicalSorter()
    for other in (table.rows[position] for position in table.blocks[row.block]):
        if (other.is_path or other.op == LOG_VARIANCE) and not other.absent:
            sorter.add(other.effect, *other.causes)
    try:
        sorter.prepare()
    except graphlib.CycleError as cycle:
        return (
            f"{listing(cycle.args[1][1:])} explain each other. Where a variance depends on a "
            "modelled variable, there can be no feedback loop."
        )
    return ""
