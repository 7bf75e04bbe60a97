"""The parameter table, which stands between every factory and every model."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

from pymlfa.spec.program import Definition
from pymlfa.spec.regression import Regression
from pymlfa.spec.responses import Discrete
from pymlfa.spec.tokens import Place

WITHIN = "within"
PREDICTOR_MODEL = "predictor_model"
"""The rule of the rows that model a predictor, which the user neither wrote nor expects."""
MARKER = "marker"
"""The rule that fixes a factor's first loading, or a composite's first weight, at 1."""
COMPOSITE = "composite"
"""The rule that leaves a composite no residual, and so marks it in the table."""
THRESHOLD = "|"
DISPERSION = "~disp"
PRIOR_SCALE = "~sd"
"""The row of a hierarchical prior's standard deviation. Its `lhs` is no variable."""
RELIABILITY = "~reliability"
MISCLASSIFICATION = "~observed"
"""Its `rhs` reads `observed|true`, and the rows of a column stand in the order of its matrix."""
UNITLESS = (DISPERSION, PRIOR_SCALE, RELIABILITY, MISCLASSIFICATION)
_KINDS = {
    "=~": "loadings",
    "~": "regressions",
    "~1": "intercepts",
    THRESHOLD: "thresholds",
    DISPERSION: "dispersions",
    PRIOR_SCALE: "prior_scales",
    RELIABILITY: "reliabilities",
    MISCLASSIFICATION: "misclassifications",
}

type BlockKey = tuple[int, int]
"""A group and a level, by position. Level 0 is the rows of the data."""


@dataclass(frozen=True)
class Row:
    """One entry of a model's matrices.

    A row is free if `parameter` is set, and rows with the same `parameter` are equal. Otherwise
    it is `value` plus a weighted sum of free parameters, `terms`, which is usually empty.
    """

    lhs: str
    op: str
    rhs: str
    group: int = 0
    level: int = 0
    label: str = ""
    parameter: str | None = ""
    value: float = 0.0
    terms: tuple[tuple[str, float], ...] = ()
    start: float | None = None
    lower: float = -math.inf
    upper: float = math.inf
    prior: str = ""
    prior_scale: str = ""
    """The parameter that is the sd of this row's prior, a normal about 0."""
    rule: str = "user"
    """The rule that added the row, or that last fixed or freed it."""
    written: bool = False
    random: str = ""
    """The latent variable of the clusters that is this coefficient. The row repeats its mean."""
    product: tuple[str, ...] = ()
    """The factor and the covariate, where `rhs` is their product."""
    tie: int | None = field(default=None, compare=False)
    """While a table is built: shared by the fixed rows that were also made equal."""
    place: Place | None = field(default=None, compare=False)
    lhs_place: Place | None = field(default=None, compare=False)

    @property
    def free(self) -> bool:
        return self.parameter is not None

    @property
    def fixed(self) -> bool:
        return self.parameter is None and not self.terms

    @property
    def zero(self) -> bool:
        return self.fixed and self.value == 0

    @property
    def varies(self) -> bool:
        """Whether the path differs between rows of the data."""
        return bool(self.random or (self.product and not self.zero))

    @property
    def absent(self) -> bool:
        return self.zero and not self.random

    @property
    def moderator(self) -> str:
        return self.product[1] if self.product else ""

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
        return self.op in ("=~", "~")

    @property
    def cause(self) -> str:
        """Where a path starts."""
        if self.product:
            return self.product[0]
        return self.lhs if self.op == "=~" else "" if self.op == THRESHOLD else self.rhs

    @property
    def effect(self) -> str:
        """Where a path or an intercept ends."""
        return self.rhs if self.op == "=~" else self.lhs

    @property
    def kind(self) -> str:
        """The name of the posterior variable that holds this row."""
        if self.op == "~~":
            return "variances" if self.lhs == self.rhs else "covariances"
        return _KINDS[self.op]

    @property
    def variables(self) -> tuple[str, ...]:
        if self.op in (PRIOR_SCALE, RELIABILITY, MISCLASSIFICATION):
            return ()
        if self.product:
            return self.lhs, self.cause
        return (self.lhs, self.rhs) if self.rhs and self.op != THRESHOLD else (self.lhs,)

    def fix(self, value: float, rule: str) -> "Row":
        return replace(self, parameter=None, value=value, rule=rule)

    def release(self, rule: str) -> "Row":
        return replace(self, parameter="", value=0.0, rule=rule)


@dataclass(frozen=True)
class Table:
    """A whole model: its rows, and the names of its levels, groups and latent variables."""

    rows: tuple[Row, ...]
    latents: frozenset[tuple[int, int, str]]
    """Group, level and name."""
    levels: tuple[str, ...] = (WITHIN,)
    groups: tuple[str, ...] = ("",)
    definitions: tuple[Definition, ...] = ()
    """Each reads only labels and the definitions before it."""
    discrete: Mapping[str, Discrete] = field(default_factory=dict)
    """The responses that are not Gaussian."""
    nominal: Mapping[str, Discrete] = field(default_factory=dict)
    """The columns of unordered categories. The rows name their indicants, and not them."""
    regression: Regression | None = None
    """Where the rows are of true values and their products, how those relate to the columns."""

    def with_rows(self, rows: Iterable[Row]) -> "Table":
        return replace(self, rows=tuple(rows))

    @cached_property
    def of_columns(self) -> "Table":
        """A table whose observed variables are the data's: those it models, and the given ones."""
        if (own := self.regression) is None:
            return self
        rows = [
            Row(name, "~~", name, level=variable.level)
            for variable in own.measured
            for name in self.variables_of(variable.columns)
        ]
        rows += [Row(rows[0].lhs, "~", name, level=level) for name, level in own.given.items()]
        return replace(self, rows=tuple(rows), latents=frozenset(), regression=None)

    def described(self, column: str) -> Discrete | None:
        """None for a Gaussian column."""
        return self.discrete.get(column) or self.nominal.get(column)

    def variables_of(self, columns: Iterable[str]) -> list[str]:
        """With each nominal column's indicants in its place."""
        own = (self.nominal[x].latent_utilities(x) if x in self.nominal else [x] for x in columns)
        return [name for names in own for name in names]

    def columns_of(self, variables: Iterable[str]) -> list[str]:
        """With each nominal column in place of its indicants."""
        return list(dict.fromkeys(self._latent_utilities.get(name, name) for name in variables))

    @cached_property
    def _latent_utilities(self) -> dict[str, str]:
        return {name: x for x, own in self.nominal.items() for name in own.latent_utilities(x)}

    def column_codes(self, values: Mapping[str, Any], column: str) -> Any:
        """From the values of variables. A nominal column gets the numbers of its categories."""
        if column not in self.nominal:
            return values[column]
        *codes, last = self.nominal[column].codes
        dummies = [values[name] for name in self.variables_of([column])]
        # Differences of codes would round, and then match no category.
        others = sum(code * own for code, own in zip(codes, dummies, strict=True))
        return others + last * (1 - sum(dummies))

    def is_gaussian(self, response: str) -> bool:
        return response not in self.discrete and response not in self._latent_utilities

    def is_latent(self, block: BlockKey, name: str) -> bool:
        return (*block, name) in self.latents

    @cached_property
    def blocks(self) -> dict[BlockKey, list[int]]:
        """The positions of each block's rows."""
        found: dict[BlockKey, list[int]] = {
            (group, level): []
            for group in range(len(self.groups))
            for level in range(len(self.levels))
        }
        for position, row in enumerate(self.rows):
            found[row.block].append(position)
        return found

    @cached_property
    def variance_rows(self) -> dict[tuple[int, int, str], int]:
        """Where each modelled variable's variance stands. A predictor has none."""
        return {(*row.block, row.lhs): i for i, row in enumerate(self.rows) if row.is_variance}

    def variance_pair(self, row: Row) -> list[int]:
        """Where the two variances stand that turn a correlation into this covariance."""
        return [self.variance_rows[(*row.block, name)] for name in (row.lhs, row.rhs)]

    @cached_property
    def composites(self) -> set[tuple[int, int, str]]:
        """The latent variables that `<~` defines."""
        return {node for node, i in self.variance_rows.items() if self.rows[i].rule == COMPOSITE}

    @cached_property
    def intercept_rows(self) -> dict[tuple[int, int, str], int]:
        return {(*row.block, row.lhs): i for i, row in enumerate(self.rows) if row.op == "~1"}

    @cached_property
    def dispersion_rows(self) -> dict[tuple[int, str], int]:
        return {(row.group, row.lhs): i for i, row in enumerate(self.rows) if row.op == DISPERSION}

    @cached_property
    def constrained(self) -> set[str]:
        """The parameters that other rows are sums of."""
        return {key for row in self.rows for key, _ in row.terms}

    @cached_property
    def parameters(self) -> dict[str, list[int]]:
        """The positions of each free parameter's rows."""
        found: dict[str, list[int]] = {}
        for position, row in enumerate(self.rows):
            if row.parameter is not None:
                found.setdefault(row.parameter, []).append(position)
        return found

    @cached_property
    def labels(self) -> dict[str, int]:
        """The first row that carries each label."""
        return {row.label: i for i, row in reversed(list(enumerate(self.rows))) if row.label}

    @cached_property
    def varying(self) -> list[int]:
        return [position for position, row in enumerate(self.rows) if row.varies]

    @cached_property
    def moderators(self) -> list[str]:
        """The covariates that multiply a factor."""
        return list(dict.fromkeys(row.moderator for row in self.rows if row.product))

    def random_levels(self, row: Row) -> list[int]:
        """The levels that a row's coefficient varies over."""
        others = (level for level in range(1, len(self.levels)) if level != row.level)
        return [level for level in others if self.is_latent((row.group, level), row.random)]

    @cached_property
    def coefficients(self) -> dict[tuple[int, int, str], Row]:
        """The latent variables that are random coefficients, each with its first row."""
        found: dict[tuple[int, int, str], Row] = {}
        for row in self.rows:
            for level in self.random_levels(row) if row.random else ():
                found.setdefault((row.group, level, row.random), row)
        return found

    @cached_property
    def pinned(self) -> set[tuple[int, int, str]]:
        """The random coefficients, and the factors at the ends of varying paths."""
        rows = (self.rows[position] for position in self.varying)
        ends = {(*row.block, name) for row in rows for name in row.variables}
        return (ends & self.latents) | set(self.coefficients)

    def carried(self, block: BlockKey) -> list[str]:
        """The latent variables of a cluster level that reach the rows through a varying path."""
        rows = (self.rows[position] for position in self.varying)
        causes = {row.cause for row in rows if row.level and row.block == block}
        return [x for x in self.factors(block) if x in causes or (*block, x) in self.coefficients]

    def home_row(self, parameter: str) -> int:
        """The row that a shared parameter's prior is for: a variance first, a covariance last."""
        rows = self.rows
        return min(
            self.parameters[parameter],
            key=lambda k: (rows[k].is_covariance - rows[k].is_variance, not rows[k].random),
        )

    def variables(self, block: BlockKey) -> list[str]:
        rows = [self.rows[position] for position in self.blocks[block]]
        return list(dict.fromkeys(name for row in rows for name in row.variables))

    def home_level(self, group: int, name: str) -> int | None:
        """The level at which a response is observed: the first that models it."""
        nodes = ((group, level, name) for level in range(len(self.levels)))
        return next(
            (x[1] for x in nodes if x in self.variance_rows and x not in self.latents), None
        )

    @cached_property
    def thresholds(self) -> dict[tuple[int, str], list[int]]:
        """For each group and categorical response, where its thresholds stand, in their order."""
        found: dict[tuple[int, str], dict[str, int]] = {}
        for position, row in enumerate(self.rows):
            if row.op == THRESHOLD:
                found.setdefault((row.group, row.lhs), {})[row.rhs] = position
        return {
            key: [own[name] for name in self.discrete[key[1]].thresholds.values()]
            for key, own in found.items()
        }

    def spellings(self, row: Row) -> list[Row]:
        """The row, and for a covariance or a threshold the same row under its other name."""
        if row.is_covariance:
            return [row, replace(row, lhs=row.rhs, rhs=row.lhs)]
        names = self.discrete[row.lhs].thresholds if row.lhs in self.discrete else {}
        pair = next((x for x in names.items() if row.op == THRESHOLD and row.rhs in x), (row.rhs,))
        return [row if rhs == row.rhs else replace(row, rhs=rhs) for rhs in pair]

    def responses(self, block: BlockKey) -> list[str]:
        """The observed variables that the block models."""
        return [
            name
            for name in self.variables(block)
            if (*block, name) in self.variance_rows and not self.is_latent(block, name)
        ]

    def factors(self, block: BlockKey) -> list[str]:
        return [name for name in self.variables(block) if self.is_latent(block, name)]

    def predictors(self, block: BlockKey) -> list[str]:
        """The observed variables that the block conditions on."""
        return [name for name in self.variables(block) if (*block, name) not in self.variance_rows]

    @cached_property
    def lowest_levels(self) -> Mapping[str, int]:
        """The lowest level at which each observed variable stands, in any group."""
        levels: dict[str, int] = {}
        for block in sorted(self.blocks, key=lambda block: -block[1]):
            levels |= dict.fromkeys(self.responses(block) + self.predictors(block), block[1])
        return levels

    def name(self, row: Row) -> str:
        """A readable name that no other row has."""
        return self.qualified(f"{row.lhs} {row.op} {row.rhs}".rstrip(), row.block)

    def qualified(self, name: str, block: BlockKey) -> str:
        """Add the level above the first, and the group if there are several."""
        if block[1]:
            name += f" @{self.levels[block[1]]}"
        return f"{name} [{self.groups[block[0]]}]" if len(self.groups) > 1 else name

    @cached_property
    def names(self) -> list[str]:
        return [self.name(row) for row in self.rows]
