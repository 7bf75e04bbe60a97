"""lavaan's default rules: the rows that a model has without their being written.

A rule takes the rows of one block, which is one group at one level, and returns them with rows
added, fixed or freed. It records its name in `Row.rule`. `build.py` lists the rules in order.
"""

import itertools
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

from pymlfa.families.base import Family
from pymlfa.spec.lags import RESIDUAL_SUFFIX
from pymlfa.spec.roles import Roles
from pymlfa.spec.rotation import Rotation
from pymlfa.spec.table import MARKER, BlockKey, Row
from pymlfa.spec.varying import RANDOM_MEAN

PREDICTOR_MOMENT = "predictor_moment"
"""The rule of lavaan's rows for the predictors' means and covariances.

They keep the `.p1.` labels in step with lavaan's, and are dropped once the constraints are read.
"""


@dataclass(frozen=True)
class Conventions:
    """The options that, with the text, determine the model."""

    std_lv: bool = False
    orthogonal: bool = False
    growth: bool = False
    """Whether observed intercepts are 0 and latent means free, as in lavaan's `growth()`."""
    fix_single_indicators: bool = True
    correlate_outcomes: bool = True
    pooled_loadings: bool = False
    """Whether the loadings share a hierarchical prior."""
    group_equal: frozenset[str] = frozenset()
    group_partial: tuple[str, ...] = ()
    approximate_thresholds: bool = False
    """Whether the groups' thresholds are only nearly equal. Categorical items then keep their fixed
    intercepts and residual variances, which would otherwise absorb every difference."""
    rotation: Rotation = field(default_factory=Rotation)
    """For any exploratory factors."""


@dataclass(frozen=True)
class Context:
    """What a rule may know about its block, besides the rows."""

    block: BlockKey
    roles: Roles
    conventions: Conventions
    named_above: frozenset[str]
    """The observed variables of the same group's higher levels."""
    copied_group: bool
    """Whether the block is of a later group that repeats the first group's text."""
    indicators_above: frozenset[str]
    """The indicators of the factors at the same group's higher levels."""
    named_below: frozenset[str]
    """The observed variables of the same group's lower levels."""
    discrete: Mapping[str, Family]
    held_thresholds: frozenset[str]
    """The responses with a threshold that the text fixes or labels."""
    coefficients: Mapping[str, bool]
    """The latent variables that are random coefficients, and whether each has its mean here."""


def add_rows(
    rows: list[Row], context: Context, op: str, pairs: Iterable[tuple[str, str]], rule: str
) -> list[Row]:
    """Append a free row `lhs op rhs` for each pair that the block lacks in either order."""
    present = {(row.op, frozenset((row.lhs, row.rhs))) for row in rows}
    return rows + [
        Row(lhs, op, rhs, *context.block, rule=rule)
        for lhs, rhs in pairs
        if (op, frozenset((lhs, rhs))) not in present
    ]


def add_variances(rows: list[Row], context: Context) -> list[Row]:
    """Add a (residual) variance for every variable but the predictors."""
    roles = context.roles
    names = [name for name in roles.observed if name not in roles.predictors] + roles.latent
    return add_rows(rows, context, "~~", zip(names, names, strict=True), "variance")


def add_factor_covariances(rows: list[Row], context: Context) -> list[Row]:
    """Let the exogenous latent variables covary."""
    pairs = itertools.combinations(context.roles.exogenous_latent, 2)
    return add_rows(rows, context, "~~", pairs, "factor_covariance")


def add_outcome_covariances(rows: list[Row], context: Context) -> list[Row]:
    """Let the residuals of the outcomes that explain nothing covary."""
    if not context.conventions.correlate_outcomes:
        return rows
    pairs = itertools.combinations(context.roles.final_outcomes, 2)
    return add_rows(rows, context, "~~", pairs, "outcome_covariance")


def fix_orthogonal(rows: list[Row], context: Context) -> list[Row]:
    """Fix the unwritten covariances of two latent variables at 0, residual ones included.

    Those inside an EFA block are left to its rotation.
    """
    if not context.conventions.orthogonal:
        return rows
    latent, blocks = set(context.roles.latent), context.roles.efa_blocks.values()
    return [
        row.fix(0.0, "orthogonal")
        if row.is_covariance
        and not row.written
        and {row.lhs, row.rhs} <= latent
        and not any(row.lhs in x and row.rhs in x for x in blocks)
        else row
        for row in rows
    ]


def add_predictor_moments(rows: list[Row], context: Context) -> list[Row]:
    """Add lavaan's placeholder rows for the predictors' variances and covariances."""
    pairs = itertools.combinations_with_replacement(context.roles.predictors, 2)
    return add_rows(rows, context, "~~", pairs, PREDICTOR_MOMENT)


def add_intercepts(rows: list[Row], context: Context) -> list[Row]:
    """Add the missing intercepts: free if observed and 0 if latent, or the reverse for growth."""
    roles, growth = context.roles, context.conventions.growth
    names = roles.observed + roles.latent
    added = add_rows(rows, context, "~1", ((name, "") for name in names), "intercept")

    def apply_rule(row: Row) -> Row:
        if row.lhs in roles.predictors:
            return row.release(PREDICTOR_MOMENT)
        if row.lhs in context.coefficients:
            free = context.coefficients[row.lhs]
            return row.release(RANDOM_MEAN) if free else row.fix(0.0, RANDOM_MEAN)
        if row.lhs in roles.latent:
            return row.release("growth") if growth else row.fix(0.0, "latent_mean")
        return row.fix(0.0, "growth") if growth else row

    return rows + [apply_rule(row) for row in added[len(rows) :]]


def set_factor_scales(rows: list[Row], context: Context) -> list[Row]:
    """Fix each factor's first loading at 1, or with `std_lv` its (residual) variance.

    A random coefficient already has its path's scale, and a random loading cannot be the marker.
    Exploratory factors are scaled once their equalities are known.
    """
    scaled = {*context.coefficients, *context.roles.exploratory}
    # A lagged residual has its variable's scale.
    scaled |= {
        x.lhs for x in rows if not x.written and x.key == (x.rhs + RESIDUAL_SUFFIX, "=~", x.rhs)
    }
    latent = [name for name in context.roles.latent if name not in scaled]
    if context.conventions.std_lv:
        return [r.fix(1.0, "std_lv") if r.is_variance and r.lhs in latent else r for r in rows]
    markers = {row.lhs: row for row in reversed(rows) if row.op == "=~" and row.lhs in latent}
    return [
        row.fix(1.0, MARKER) if markers.get(row.lhs) is row and not row.random else row
        for row in rows
    ]


def fix_single_indicators(rows: list[Row], context: Context) -> list[Row]:
    """Fix at 0 the residual variance of a factor's only indicator, if no other factor has it."""
    if not context.conventions.fix_single_indicators:
        return rows
    loadings = [row for row in rows if row.op == "=~"]
    per_factor = Counter(row.lhs for row in loadings)
    per_indicator = Counter(row.rhs for row in loadings)
    single = {
        row.rhs
        for row in loadings
        if per_factor[row.lhs] == 1 and per_indicator[row.rhs] == 1 and row.lhs != row.rhs
    }
    return [
        row.fix(0.0, "single_indicator")
        if row.is_variance and row.lhs in single and not row.written
        else row
        for row in rows
    ]


def fix_within_intercepts(rows: list[Row], context: Context) -> list[Row]:
    """Fix a split variable's intercepts at 0, at every level but its highest."""
    return [
        row.fix(0.0, "within_intercept")
        if row.op == "~1" and row.lhs in context.named_above and row.rule != PREDICTOR_MOMENT
        else row
        for row in rows
    ]


def free_later_groups(rows: list[Row], context: Context) -> list[Row]:
    """Free the latent means and variances that equal intercepts and loadings identify."""
    if not context.copied_group:
        return rows
    equal = context.conventions.group_equal
    means = set(context.roles.latent if "intercepts" in equal else ())
    if context.conventions.approximate_thresholds:
        categorical = {name for name, family in context.discrete.items() if family.categories}
        means |= {row.lhs for row in rows if row.op == "=~" and row.rhs in categorical}
    # Where a higher level's factor has the same items, its mean takes the groups' difference.
    covered = {row.lhs for row in rows if row.op == "=~" and row.rhs in context.indicators_above}
    means = set() if "means" in equal else means - covered
    variances = "loadings" in equal and "lv.variances" not in equal
    return [
        row.release("group_equal")
        if not row.written
        and (
            (row.rule == "latent_mean" and row.lhs in means) or (variances and row.rule == "std_lv")
        )
        else row
        for row in rows
    ]
