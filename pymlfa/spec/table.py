"""The parameter table: the description of a model that every factory writes and engines read.

As in lavaan (Rosseel, 2012), each row `lhs op rhs` is one entry of the model's matrices: a loading
(`=~`), regression (`~`), variance or covariance (`~~`), intercept (`~1`) or threshold (`|`). The
constants below add further operators.

A *block* is the rows of one group at one level, and a *node* is a variable in a block, written
(group, level, name). A *position* is an index into `Table.rows`. A *path* is a loading or a
regression, and it *varies* if it is a random coefficient or is multiplied by another variable.
"""

import graphlib
import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

from pymlfa.families.base import Family
from pymlfa.families.log_odds import LogOdds
from pymlfa.families.registry import FAMILY_PARAMETERS
from pymlfa.spec.expressions import Expression, parse_expression
from pymlfa.spec.expressions import names as names_in
from pymlfa.spec.measurement import Measurement, Regression, logit_name
from pymlfa.spec.program import Definition, Product
from pymlfa.spec.rotation import EfaBlock, Rotation
from pymlfa.spec.survey import SurveyColumns
from pymlfa.spec.time import TimeColumns
from pymlfa.spec.tokens import Place

WITHIN = "within"
"""The name of level 0, the rows of the data."""
PREDICTOR_MODEL = "predictor_model"
"""The rule of the rows that model a predictor, which the user neither wrote nor expects."""
MARKER = "marker"
"""The rule that fixes a factor's first loading, or a composite's first weight, at 1."""
COMPOSITE = "composite"
"""The rule that leaves a composite no residual, and so marks it in the table."""
ROTATION = "rotation"
"""The rule of the variances and covariances that a rotation of exploratory factors sets."""
THRESHOLD = "|"
PRIOR_MEAN, PRIOR_SCALE = HYPERPARAMETERS = "~mean", "~sd"
"""The operators for a hierarchical prior's mean and sd. Their `lhs` is not a variable."""
RELIABILITY = "~reliability"
MISCLASSIFICATION = "~observed"
"""The operator for P(observed category | true category).

Its `rhs` reads `observed|true`. A variable's rows are in the order of its matrix's entries.
"""
LOG_VARIANCE = "~logvar"
"""The operator of a slope in the logarithm of a variance, or with no `rhs` of its random part."""

AUXILIARY = "~new"
"""The operator of a parameter that only constraints use."""

WITHOUT_VARIABLES = (*HYPERPARAMETERS, RELIABILITY, MISCLASSIFICATION, AUXILIARY)
"""The operators whose rows belong to no variable of the path model."""
UNITLESS = (*FAMILY_PARAMETERS, *WITHOUT_VARIABLES)
"""The operators whose rows stay as they are when a solution is standardised."""
_KINDS = {
    "=~": "loadings",
    "~": "regressions",
    "~1": "intercepts",
    THRESHOLD: "thresholds",
    LOG_VARIANCE: "log_variances",
    **{op: parameter.variable for op, parameter in FAMILY_PARAMETERS.items()},
    PRIOR_MEAN: "prior_means",
    PRIOR_SCALE: "prior_scales",
    RELIABILITY: "reliabilities",
    MISCLASSIFICATION: "misclassifications",
    AUXILIARY: "auxiliaries",
}

type BlockKey = tuple[int, int]
"""A group and a level, by position. Level 0 is the rows of the data."""


@dataclass(frozen=True)
class Row:
    """One entry of a model's matrices.

    A row is free if `parameter` is set, and rows with the same `parameter` are equal. Otherwise
    it is `value` plus a weighted sum of free parameters, `terms`, which is usually empty, or it
    is the value of its `expression`.
    """

    lhs: str
    op: str
    rhs: str
    group: int = 0
    level: int = 0
    label: str = ""
    parameter: str | None = ""
    """The free parameter's name, or None if the row is not free. It is "" until names are given."""
    value: float = 0.0
    terms: tuple[tuple[str, float], ...] = ()
    expression: str = ""
    """Under a nonlinear or an order constraint, its formula in labels and names of other rows."""
    start: float | None = None
    lower: float = -math.inf
    upper: float = math.inf
    prior: str = ""
    prior_scale: str = ""
    """Under a hierarchical prior, the name of the parameter that is its sd."""
    prior_centre: tuple[str, ...] = ()
    """The parameters on whose mean the prior is centred: a hierarchical prior's estimated mean, or
    under approximate invariance the same parameter of the earlier groups."""
    matrix_prior: str = ""
    """The joint prior of the covariance matrix that the row is in. `prior` is then its marginal."""
    rule: str = "user"
    """The rule that added the row, or that last fixed or freed it."""
    written: bool = False
    """Whether the user wrote the row."""
    random: str = ""
    """The name in `rv()`: the cluster-level latent variable that is this random coefficient.

    The row's value is then the coefficient's mean.
    """
    product: Product | None = None
    """The parts of `rhs`, if it is a product that is no column of the data."""
    lag: int = 0
    """By how many occasions the cause comes earlier. Such a row names its cause in `product`."""
    tie: int | None = field(default=None, compare=False)
    """While a table is built, a number shared by fixed rows that were also declared equal."""
    place: Place | None = field(default=None, compare=False)
    """Where the term stands in the model's text, for error messages."""
    lhs_place: Place | None = field(default=None, compare=False)

    @property
    def free(self) -> bool:
        return self.parameter is not None

    @property
    def fixed(self) -> bool:
        return self.parameter is None and not (self.terms or self.expression)

    @property
    def zero(self) -> bool:
        return self.fixed and self.value == 0

    @property
    def is_bounded(self) -> bool:
        """Whether it has a bound, beyond a variance's own at 0."""
        return self.lower > (0.0 if self.is_variance else -math.inf) or self.upper < math.inf

    @property
    def varies(self) -> bool:
        """Whether the path differs between rows of the data."""
        is_same_time = self.op != LOG_VARIANCE and not self.lag
        return is_same_time and bool(self.random or (self.product and not self.zero))

    @property
    def absent(self) -> bool:
        """Whether the row has no effect: it is fixed at 0 and is not a random coefficient."""
        return self.zero and not self.random

    @property
    def moderator(self) -> str:
        """The covariate that multiplies this path's cause, or "" if there is none."""
        return self.product.moderator if self.product else ""

    @property
    def further_causes(self) -> tuple[str, ...]:
        """The variables of its own level that multiply this path's cause."""
        return self.product.further if self.product else ()

    @property
    def causes(self) -> tuple[str, ...]:
        return self.cause, *self.further_causes

    @property
    def multipliers(self) -> tuple[str, ...]:
        """All that multiplies this path's cause, whether modelled or a covariate."""
        return *self.further_causes, *filter(None, [self.moderator])

    @property
    def crosses_levels(self) -> bool:
        """Whether a cluster level's path may differ between rows, and so acts on them directly."""
        return bool(self.level and self.varies and (self.random or self.moderator))

    @property
    def block(self) -> BlockKey:
        return self.group, self.level

    @property
    def key(self) -> tuple[str, str, str]:
        return self.lhs, self.op, self.rhs

    @property
    def is_variance(self) -> bool:
        return self.op == "~~" and self.lhs == self.rhs

    @property
    def is_covariance(self) -> bool:
        return self.op == "~~" and self.lhs != self.rhs

    @property
    def is_path(self) -> bool:
        """Whether it is a loading or a regression within one occasion."""
        return self.op in ("=~", "~") and not self.lag

    @property
    def cause(self) -> str:
        """The variable at which a path starts. It is "" for an intercept or a threshold."""
        if self.product:
            return self.product.cause
        return self.lhs if self.op == "=~" else "" if self.op == THRESHOLD else self.rhs

    @property
    def effect(self) -> str:
        """The variable at which a path ends, or whose intercept this is."""
        return self.rhs if self.op == "=~" else self.lhs

    @property
    def kind(self) -> str:
        """The name of the posterior variable that holds this row."""
        if self.op == "~~":
            return "variances" if self.lhs == self.rhs else "covariances"
        return _KINDS[self.op]

    @property
    def variables(self) -> tuple[str, ...]:
        """The model's variables that the row involves. A moderator is not among them."""
        if self.op in WITHOUT_VARIABLES:
            return ()
        if self.product:
            return self.lhs, *filter(None, self.causes)
        return (self.lhs, self.rhs) if self.rhs and self.op != THRESHOLD else (self.lhs,)

    def fix(self, value: float, rule: str) -> "Row":
        """Return a copy that `rule` has fixed at `value`."""
        return replace(self, parameter=None, value=value, expression="", rule=rule)

    def release(self, rule: str) -> "Row":
        """Return a copy that `rule` has freed."""
        return replace(self, parameter="", value=0.0, expression="", rule=rule)


@dataclass(frozen=True)
class Table:
    """A whole model: its rows, and the names of its levels, groups and latent variables."""

    rows: tuple[Row, ...]
    latents: frozenset[tuple[int, int, str]]
    """The group, level and name of each latent variable."""
    levels: tuple[str, ...] = (WITHIN,)
    groups: tuple[str, ...] = ("",)
    definitions: tuple[Definition, ...] = ()
    """The `:=` statements, ordered so that each uses only labels and earlier definitions."""
    discrete: Mapping[str, Family] = field(default_factory=dict)
    """The responses that are not Gaussian."""
    nominal: Mapping[str, Family] = field(default_factory=dict)
    """The columns of unordered categories.

    The rows name such a column's latent utilities, `column[category]` for each category but the
    last, and never the column itself.
    """
    measurement: Measurement | None = None
    """Where some true values are unknown, how they relate to the data."""
    efa_blocks: tuple[EfaBlock, ...] = ()
    rotation: Rotation | None = None
    """The rotation of the `efa_blocks`, if there are any."""
    survey: SurveyColumns | None = None
    memberships: Mapping[str, tuple[tuple[str, str], ...]] = field(default_factory=dict)
    """By level with multiple membership, each column of labels with any column of its shares."""
    time: TimeColumns | None = None

    @property
    def regression(self) -> Regression | None:
        """The `measurement` of a regression formula, or None for a path model."""
        return self.measurement if isinstance(self.measurement, Regression) else None

    def with_rows(self, rows: Iterable[Row]) -> "Table":
        return replace(self, rows=tuple(rows))

    @cached_property
    def path_rows(self) -> list[int]:
        """The positions of the rows, less those of unknown categories' log odds and rates."""
        unknown = self.measurement.uncertain if self.measurement else {}
        logits = {
            logit_name(name, category)
            for name in unknown
            if (described := self.described(name))
            for category in described.categories
        }
        return [
            position
            for position, row in enumerate(self.rows)
            if row.op != MISCLASSIFICATION and row.lhs not in logits
        ]

    @cached_property
    def path_model(self) -> "Table":
        """The model as it would be if all categories were known.

        The rows outside `path_rows` keep their places, so that both tables read the same draws.
        They become fixed rates, which name no variable and are never standardised.
        """
        if self.measurement is None:
            return self
        paths, unknown = set(self.path_rows), self.measurement.uncertain
        return replace(
            self,
            rows=tuple(
                row
                if k in paths
                else Row(row.lhs, MISCLASSIFICATION, row.rhs, *row.block, parameter=None)
                for k, row in enumerate(self.rows)
            ),
            discrete={name: x for name, x in self.discrete.items() if name not in unknown},
            nominal={name: x for name, x in self.nominal.items() if name not in unknown},
            measurement=None,
        )

    @cached_property
    def of_columns(self) -> "Table":
        """This table, or where true values are unknown a stand-in that names the data's columns.

        The stand-in's responses are the columns that the model explains, and its predictors are the
        error-free columns. Only these roles mean anything, not its parameters.
        """
        if (measurement := self.measurement) is None:
            return self
        paths, rows = self.path_model, []
        for group in range(len(self.groups)):
            responses = [
                (name, variable.level)
                for variable in measurement.measured
                for name in self.variables_of(variable.columns)
            ]
            if not self.regression:
                levels = range(len(self.levels))
                responses[:0] = [(x, k) for k in levels for x in paths.responses((group, k))]
            rows += [Row(name, "~~", name, group, level) for name, level in responses]
            rows += [
                Row(responses[0][0], "~", name, group, level)
                for name, level in measurement.given.items()
            ]
        return replace(self, rows=tuple(rows), latents=frozenset(), measurement=None)

    def described(self, column: str) -> Family | None:
        """Return a discrete or nominal column's family and categories, or None if Gaussian."""
        return self.discrete.get(column) or self.nominal.get(column)

    def variables_of(self, columns: Iterable[str]) -> list[str]:
        """Return the columns' variables: a nominal column is replaced by its latent utilities."""
        return [
            name
            for x in columns
            for name in (self.nominal[x].latent_utilities(x) if x in self.nominal else [x])
        ]

    def columns_of(self, variables: Iterable[str]) -> list[str]:
        """Return the variables' columns: latent utilities and parts are replaced by theirs."""
        columns = self._latent_utilities | {part: x for part, (x, _) in self.parts.items()}
        return list(dict.fromkeys(columns.get(name, name) for name in variables))

    @cached_property
    def parts(self) -> dict[str, tuple[str, str]]:
        """For each further linear predictor of a response: its column, and the value it is for."""
        families = {**self.discrete, **self.nominal}.items()
        return {x: (name, value) for name, y in families for x, value in y.parts(name).items()}

    @cached_property
    def _latent_utilities(self) -> dict[str, str]:
        """The nominal column to which each latent utility belongs."""
        return {
            name: column
            for column, response in self.nominal.items()
            for name in response.latent_utilities(column)
        }

    def column_codes(self, values: Mapping[str, Any], column: str) -> Any:
        """Return a column's values, given arrays of values by variable name.

        A nominal column's dummies, which stand under its latent utilities' names, are turned back
        into category codes.
        """
        if column not in self.nominal:
            return values[column]
        *codes, last = self.nominal[column].codes
        dummies = [values[name] for name in self.variables_of([column])]
        # Differences of codes would round, and then match no category.
        others = sum(code * dummy for code, dummy in zip(codes, dummies, strict=True))
        return others + last * (1 - sum(dummies))

    def is_gaussian(self, response: str) -> bool:
        return not (self.described(response) or response in self._latent_utilities)

    def is_continuous(self, response: str) -> bool:
        """Say whether a response takes any real value, as a Gaussian one does."""
        family = self.discrete.get(response)
        return family.continuous if family else self.is_gaussian(response)

    def is_latent(self, block: BlockKey, name: str) -> bool:
        return (*block, name) in self.latents

    @cached_property
    def blocks(self) -> dict[BlockKey, list[int]]:
        """The positions of each block's rows."""
        positions: dict[BlockKey, list[int]] = {
            (group, level): []
            for group in range(len(self.groups))
            for level in range(len(self.levels))
        }
        for position, row in enumerate(self.rows):
            positions[row.block].append(position)
        return positions

    @cached_property
    def variance_rows(self) -> dict[tuple[int, int, str], int]:
        """The position of each node's variance. A predictor has none."""
        return {(*row.block, row.lhs): i for i, row in enumerate(self.rows) if row.is_variance}

    def variance_pair(self, row: Row) -> list[int]:
        """Return the positions of the variances of a covariance's two variables."""
        return [self.variance_rows[(*row.block, name)] for name in (row.lhs, row.rhs)]

    @cached_property
    def composites(self) -> set[tuple[int, int, str]]:
        """The latent variables that `<~` defines."""
        return {node for node, i in self.variance_rows.items() if self.rows[i].rule == COMPOSITE}

    @cached_property
    def intercept_rows(self) -> dict[tuple[int, int, str], int]:
        """The position of each node's intercept."""
        return {(*row.block, row.lhs): i for i, row in enumerate(self.rows) if row.op == "~1"}

    @cached_property
    def _family_rows(self) -> dict[tuple[int, str], dict[str, int]]:
        rows: dict[tuple[int, str], dict[str, int]] = {}
        for position, row in enumerate(self.rows):
            if row.op in FAMILY_PARAMETERS:
                rows.setdefault((row.group, row.lhs), {})[FAMILY_PARAMETERS[row.op].name] = position
        return rows

    def family_rows(self, group: int, name: str) -> dict[str, int]:
        """Return the positions of a response's family parameters by name, without the thresholds.

        `variance` is among them if the family owns the residual `y ~~ y`.
        """
        rows = dict(self._family_rows.get((group, name), {}))
        if name in self.discrete and self.discrete[name].owns_residual:
            rows["variance"] = self.variance_rows[group, self.home_level(group, name) or 0, name]
        return rows

    def family_values(
        self, group: int, name: str, value_at: Callable[[int], Any]
    ) -> dict[str, Any]:
        """Return a response's parameters as its `Family` takes them, given each row's value."""
        values = {key: value_at(row) for key, row in self.family_rows(group, name).items()}
        thresholds = [value_at(row) for row in self.thresholds.get((group, name), ())]
        return values | {"thresholds": thresholds}

    @cached_property
    def constrained(self) -> set[str]:
        """The free parameters that other rows depend on, by a constraint or a prior's centre."""
        centres = {key for row in self.rows for key in row.prior_centre}
        read = {key for k in self.in_expressions if (key := self.rows[k].parameter)}
        return {key for row in self.rows for key, _ in row.terms} | centres | read

    @cached_property
    def _named(self) -> dict[str, int | str]:
        """What each name in an expression stands for: a row's position, or a definition's name."""
        rows = {name: position for position, name in enumerate(self.names)}
        return {**rows, **self.labels, **{x.name: x.name for x in self.definitions}}

    def sources(self, expression: Expression) -> dict[str, int | str]:
        """Return what the names that an expression reads stand for, other than constants."""
        names = (token.text for token in names_in(expression))
        return {name: self._named[name] for name in names if name in self._named}

    @cached_property
    def expressions(self) -> dict[int | str, Expression]:
        """The rows' expressions by position, and the definitions that they use by name.

        Each comes after those that it reads. A circle raises `graphlib.CycleError`.
        """
        every: dict[int | str, Expression] = {
            k: parse_expression(row.expression) for k, row in enumerate(self.rows) if row.expression
        }
        waiting, reads = list(every), dict[int | str, list[int | str]]()
        every |= {x.name: x.expression for x in self.definitions}
        while waiting:
            key = waiting.pop()
            reads[key] = [x for x in self.sources(every[key]).values() if x in every]
            waiting += [x for x in reads[key] if x not in reads]
        return {key: every[key] for key in graphlib.TopologicalSorter(reads).static_order()}

    def read_by(self, positions: Iterable[int]) -> set[int]:
        """Return the rows that these rows' expressions read, directly or through others."""
        read: set[int | str] = set(positions)
        for key in reversed(self.expressions):
            read |= set(self.sources(self.expressions[key]).values() if key in read else ())
        return {key for key in read if isinstance(key, int)}

    @cached_property
    def in_expressions(self) -> set[int]:
        """The rows that have an expression, or that one reads."""
        return self.read_by(k for k, row in enumerate(self.rows) if row.expression)

    @cached_property
    def defined_from(self) -> set[str]:
        """The labels that the definitions use."""
        return {token.text for x in self.definitions for token in names_in(x.expression)}

    @cached_property
    def exploratory(self) -> set[tuple[int, int, str]]:
        """The factors that are rotated."""
        return {(*block.block, name) for block in self.efa_blocks for name in block.factors}

    @cached_property
    def parameters(self) -> dict[str, list[int]]:
        """The positions of each free parameter's rows."""
        positions: dict[str, list[int]] = {}
        for position, row in enumerate(self.rows):
            if row.parameter is not None:
                positions.setdefault(row.parameter, []).append(position)
        return positions

    @cached_property
    def labels(self) -> dict[str, int]:
        """The position of the first row with each label."""
        return {row.label: i for i, row in reversed(list(enumerate(self.rows))) if row.label}

    @cached_property
    def varying(self) -> list[int]:
        """The positions of the random coefficients and of the paths from products."""
        return [position for position, row in enumerate(self.rows) if row.varies]

    @cached_property
    def lag_rows(self) -> list[int]:
        """The positions of the lagged effects."""
        return [position for position, row in enumerate(self.rows) if row.lag and not row.absent]

    @cached_property
    def moderators(self) -> list[str]:
        """The covariates that multiply a modelled variable."""
        return list(dict.fromkeys(row.moderator for row in self.rows if row.moderator))

    @cached_property
    def nonlinear_blocks(self) -> set[BlockKey]:
        """The blocks that multiply two of their own variables."""
        return {row.block for row in self.rows if row.further_causes and not row.absent}

    @cached_property
    def log_variance_rows(self) -> list[int]:
        """The positions of the terms by which variances vary."""
        return [k for k, row in enumerate(self.rows) if row.op == LOG_VARIANCE and not row.absent]

    @cached_property
    def log_variances(self) -> dict[tuple[int, int, str], list[int]]:
        """The same, by the node whose variance it is."""
        by_node: dict[tuple[int, int, str], list[int]] = {}
        for position in self.log_variance_rows:
            row = self.rows[position]
            by_node.setdefault((*row.block, row.lhs), []).append(position)
        return by_node

    @cached_property
    def general_features(self) -> list[str]:
        """What the model has that only a general system of equations can describe, in words."""
        features = {
            "lags": self.lag_rows,
            "products of modelled variables": self.nonlinear_blocks,
            "variances that vary": any(row.op == LOG_VARIANCE for row in self.rows),
            "missing or misclassified categories": self.measurement and not self.regression,
            "measurement error": self.regression,
            "multiple membership": self.memberships,
            "nominal responses": any(x.parts(name) for name, x in self.nominal.items()),
        }
        for family in self.discrete.values():
            if not (family.is_compiled or isinstance(family, LogOdds)):
                features[f"{family.family} responses"] = True
        features["a survey design"] = self.survey and not self._integrates_latents_out
        return [name for name, is_present in features.items() if is_present]

    @property
    def _integrates_latents_out(self) -> bool:
        """Whether a closed form or a small grid gives the likelihood that weights apply to.

        That holds for one or two Gaussian levels, and for one level of categorical items on one or
        two factors, if no item has a residual covariance or an outgoing path.
        """
        if self.varying or self.nominal:
            return False
        if not self.discrete:
            return len(self.levels) <= 2
        present = [row for row in self.rows if not row.absent]
        covarying_or_causes = {x for row in present if row.is_covariance for x in row.variables}
        covarying_or_causes |= {x for row in present if row.is_path for x in row.causes}
        items = {
            x for x, family in self.discrete.items() if family.categories
        } - covarying_or_causes

        def factors_with_items(block: BlockKey) -> set[str]:
            paths = (row for row in present if row.block == block and row.is_path)
            return {x.cause for x in paths if x.effect in items} & set(self.factors(block))

        return len(self.levels) == 1 and all(
            set(self.responses(block)) <= items and len(factors_with_items(block)) in (1, 2)
            for block in self.blocks
        )

    def random_levels(self, row: Row) -> list[int]:
        """Return the levels over which a row's random coefficient varies."""
        others = (level for level in range(1, len(self.levels)) if level != row.level)
        return [level for level in others if self.is_latent((row.group, level), row.random)]

    @cached_property
    def coefficients(self) -> dict[tuple[int, int, str], Row]:
        """The latent variables that are random coefficients, each with its first row."""
        first_rows: dict[tuple[int, int, str], Row] = {}
        for row in self.rows:
            if row.random:
                for level in self.random_levels(row):
                    first_rows.setdefault((row.group, level, row.random), row)
        return first_rows

    @cached_property
    def pinned(self) -> set[tuple[int, int, str]]:
        """The random coefficients, and the factors at either end of a varying path.

        These are sampled on the scale that the user gave them, and never rescaled to a variance of
        1.
        """
        rows = [self.rows[position] for position in self.varying]
        # An autoregression does not depend on its variable's scale.
        rows += [row for row in self.rows if row.lag and row.random and row.cause != row.effect]
        ends = {(*row.block, name) for row in rows for name in row.variables}
        return (ends & self.latents) | set(self.coefficients)

    def carried(self, block: BlockKey) -> list[str]:
        """Return a cluster block's latent variables that act on the data through a varying path.

        These are its random coefficients, and its factors at which a varying path starts.
        """
        rows = (self.rows[position] for position in self.varying)
        causes = {
            x for row in rows if row.crosses_levels and row.block == block for x in row.causes
        }
        return [x for x in self.factors(block) if x in causes or (*block, x) in self.coefficients]

    def home_row(self, parameter: str) -> int:
        """Return the position of the row that represents a parameter, and so decides its prior.

        Of several equal rows, a variance is preferred and a covariance comes last. Among the rest,
        a random coefficient is preferred.
        """
        rows = self.rows
        return min(
            self.parameters[parameter],
            key=lambda k: (rows[k].is_covariance - rows[k].is_variance, not rows[k].random),
        )

    def variables(self, block: BlockKey) -> list[str]:
        """Return a block's variables in the order of their first mention."""
        rows = [self.rows[position] for position in self.blocks[block]]
        return list(dict.fromkeys(name for row in rows for name in row.variables))

    def home_level(self, group: int, name: str) -> int | None:
        """Return the lowest level that models a response, which is where it is observed.

        It is None for a name that is a response at no level.
        """
        nodes = ((group, level, name) for level in range(len(self.levels)))
        return next(
            (x[1] for x in nodes if x in self.variance_rows and x not in self.latents), None
        )

    @cached_property
    def thresholds(self) -> dict[tuple[int, str], list[int]]:
        """The positions of the thresholds, lowest first, by group and categorical response."""
        positions: dict[tuple[int, str], dict[str, int]] = {}
        for position, row in enumerate(self.rows):
            if row.op == THRESHOLD:
                positions.setdefault((row.group, row.lhs), {})[row.rhs] = position
        return {
            key: [by_name[name] for name in self.discrete[key[1]].thresholds.values()]
            for key, by_name in positions.items()
        }

    def spellings(self, row: Row) -> list[Row]:
        """Return the row under each name by which a user may refer to it.

        `a ~~ b` is also `b ~~ a`, and a threshold is both lavaan's `t1` and `below|above`.
        """
        if row.is_covariance:
            return [row, replace(row, lhs=row.rhs, rhs=row.lhs)]
        names = self.discrete[row.lhs].thresholds if row.lhs in self.discrete else {}
        pair = next((x for x in names.items() if row.op == THRESHOLD and row.rhs in x), (row.rhs,))
        return [row if rhs == row.rhs else replace(row, rhs=rhs) for rhs in pair]

    def responses(self, block: BlockKey) -> list[str]:
        """Return the observed variables that the block models."""
        return [
            name
            for name in self.variables(block)
            if (*block, name) in self.variance_rows and not self.is_latent(block, name)
        ]

    def factors(self, block: BlockKey) -> list[str]:
        """Return the block's latent variables, including composites and random coefficients."""
        return [name for name in self.variables(block) if self.is_latent(block, name)]

    def predictors(self, block: BlockKey) -> list[str]:
        """Return the observed variables that the block conditions on."""
        return [name for name in self.variables(block) if (*block, name) not in self.variance_rows]

    @cached_property
    def lowest_levels(self) -> Mapping[str, int]:
        """The lowest level at which each observed variable stands, in any group."""
        levels: dict[str, int] = {}
        for block in sorted(self.blocks, key=lambda block: -block[1]):
            levels |= dict.fromkeys(self.responses(block) + self.predictors(block), block[1])
        return levels

    def name(self, row: Row) -> str:
        """Return a row's unique name, such as `f =~ y1 @school [girls]`."""
        return self.qualified(f"{row.lhs} {row.op} {row.rhs}".rstrip(), row.block)

    def qualified(self, name: str, block: BlockKey) -> str:
        """Append `@level` to a name above level 0, and `[group]` if there are several groups."""
        if block[1]:
            name += f" @{self.levels[block[1]]}"
        return f"{name} [{self.groups[block[0]]}]" if len(self.groups) > 1 else name

    @cached_property
    def names(self) -> list[str]:
        return [self.name(row) for row in self.rows]
