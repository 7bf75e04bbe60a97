"""The design matrix that all the regressions of one group share.

A *feature* is a standardised function of some columns, and a *term* a product of features: one row
of the matrix. Each equation uses some of the terms. Those that depend on imputed values are
computed again when the values change.
"""

import itertools
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Literal

import numpy as np
from scipy import interpolate, special

from pymlfa.data.classifications import Classification
from pymlfa.imputation.model.columns import Values
from pymlfa.imputation.model.derived import Formula
from pymlfa.imputation.model.specification import Specification
from pymlfa.kernels.jit import Ints, Reals
from pymlfa.spec.analysis import Factor
from pymlfa.spec.expressions import quoted

type Kind = Literal["analysis", "linear", "curve", "mean", "weighted"]

# A curve has at most so many pieces, and all curves together at most so many in all, or one for so
# many rows.
_MOST_PIECES, _MOST_PIECES_IN_ALL, _ROWS_PER_PIECE = 10, 120, 10
_OUTER_KNOT_SCORE = 2.0
"""Knots lie at evenly spaced normal scores up to this, so that the tails get pieces too."""
_HARRELL_ENDS = (0.05, 0.95)
"""The quantiles of the outer knots of `rcs`, as in the R package rms."""


@dataclass(frozen=True, eq=False)
class Feature:
    """A function of the columns, less its mean and divided by its scale."""

    function: Callable[[Values], Reals]
    inputs: frozenset[str]
    constant_in: frozenset[int]
    """The levels inside whose units it does not vary."""
    mean: float
    scale: float

    def __call__(self, values: Values) -> Reals:
        return (self.function(values) - self.mean) / self.scale


@dataclass(frozen=True)
class Term:
    features: tuple[Feature, ...]
    kind: Kind
    prior_group: str
    """Terms of one group, such as a column's dummies, share the variance of their prior."""

    @property
    def inputs(self) -> frozenset[str]:
        return frozenset().union(*(x.inputs for x in self.features))

    def is_constant_in(self, level: int) -> bool:
        return all(level in x.constant_in for x in self.features)


def _dummy(formula: Formula, code: float, values: Values) -> Reals:
    return 1.0 * (formula(values) == code)


def _ramp(name: str, start: float, end: float, values: Values) -> Reals:
    return np.minimum(np.maximum(values[name], start), end)


def _power(formula: Formula, centre: float, degree: int, values: Values) -> Reals:
    return (formula(values) - centre) ** degree


def _spline(formula: Formula, curve: interpolate.BSpline, values: Values) -> Reals:
    """Evaluate a basis function, and continue it as a line beyond its outer knots."""
    x = formula(values)
    inside = np.clip(np.nan_to_num(x), curve.t[0], curve.t[-1])
    return curve(inside) + (x - inside) * curve(inside, 1)


def _fixed(row_values: Reals, _: Values) -> Reals:
    return row_values


def _basis(part: Factor, x: Reals, is_nominal: bool) -> list[Callable[[Values], Reals]]:
    """Return the functions by which a factor of the analysis enters. `x` are its values."""
    formula = Formula(part.expression)
    if part.basis == "categories" or is_nominal:
        return [partial(_dummy, formula, code) for code in np.unique(x)[1:]]
    if part.basis in ("linear", "poly"):
        return [partial(_power, formula, x.mean(), k + 1) for k in range(part.df)]
    # The number of knots, with the outer two, that each package's function has for its `df`.
    number = {"bs": part.df - part.degree + 2, "cr": part.df, "rcs": part.df}.get(
        part.basis, part.df + 1
    )
    first, last = _HARRELL_ENDS if part.basis == "rcs" else (0.0, 1.0)
    knots = np.quantile(x, np.linspace(first, last, max(number, 2)))
    knots = np.unique([knots[0], *part.knots, knots[-1]] if part.knots else knots)
    if len(knots) < 2:
        return []
    if part.basis == "bs":
        padded = np.pad(knots, part.degree, mode="edge")
        weights = np.eye(len(knots) + part.degree - 1)[1:]
        curves = [interpolate.BSpline(padded, row, part.degree) for row in weights]
    else:
        curves = [
            interpolate.make_interp_spline(knots, row, bc_type="natural")
            for row in np.eye(len(knots))[1:]
        ]
    return [partial(_spline, formula, curve) for curve in curves]


@dataclass
class Design:
    """The terms, with the constant first, and their current values as terms x rows."""

    terms: list[Term]
    slopes: dict[int, list[int]]
    """For each level of clusters, the terms that have random slopes."""
    first_rows: list[Ints]
    """For each level, a row of each unit."""
    matrix: Reals
    _matrices: dict[int, Reals] = field(default_factory=dict)
    _cross_products: dict[int, Reals] = field(default_factory=dict)

    def evaluate(self, chosen: Iterable[int], values: Values, size: int) -> Reals:
        """Compute some terms from the `values` of `size` rows."""
        terms = [self.terms[k] for k in chosen]
        features = {x: x(values) for x in dict.fromkeys(x for term in terms for x in term.features)}
        result = np.ones((len(terms), size))
        for row, term in zip(result, terms, strict=True):
            for feature in term.features:
                row *= features[feature]
        return result

    def update(self, chosen: Ints, rows: Ints, values: Reals) -> None:
        self.matrix[np.ix_(chosen, rows)] = values
        self._matrices.clear()
        self._cross_products.clear()

    def matrix_at(self, level: int) -> Reals:
        """Return the terms x units of a level."""
        if level not in self._matrices:
            self._matrices[level] = self.matrix[:, self.first_rows[level]] if level else self.matrix
        return self._matrices[level]

    def cross_products_at(self, level: int) -> Reals:
        if level not in self._cross_products:
            self._cross_products[level] = self.matrix_at(level) @ self.matrix_at(level).T
        return self._cross_products[level]

    def absorbed_by(self, level: int, slope: int) -> tuple[Ints, Ints]:
        """List the terms that are term `slope` times one that is constant in this level's clusters.

        Return them, and those multipliers. A random slope of that term can stand in for them.
        """
        position = {frozenset(term.features): k for k, term in enumerate(self.terms)}
        of_slope = frozenset(self.terms[slope].features)
        pairs = [
            (k, position[features - of_slope])
            for features, k in position.items()
            if of_slope <= features
            and features - of_slope in position
            and self.terms[position[features - of_slope]].is_constant_in(level)
        ]
        return tuple(np.array(pairs).T)


class DesignBuilder:
    """Collects the terms for one group's rows.

    `filled` has values for all of them, which set the features' knots, means and scales.
    `units` has the group's own classification at each level.
    """

    def __init__(
        self, specification: Specification, filled: Values, units: Sequence[Classification]
    ) -> None:
        self.specification, self.units = specification, units
        self.values = specification.design_rules.applied(filled)
        self.terms: dict[frozenset[Feature], Term] = {frozenset(): Term((), "analysis", "1")}
        self._features: dict[Factor, list[Feature]] = {}

    def build(self, columns: Sequence[str], filled: Values) -> Design:
        """Return the design with the analysis's terms and these columns, at one chain's values."""
        specification, analysis = self.specification, self.specification.analysis
        for parts in analysis.terms:
            for size in range(1, len(parts) + 1):
                for subset in itertools.combinations(parts, size):
                    self._add_products(subset, "analysis")
        numeric = [
            x for x in columns if len(np.unique(self.values[x])) > 2 and not self._is_nominal(x)
        ]
        curves = specification.options.curves
        numeric = [x for x in numeric if (x in curves if isinstance(curves, list) else curves)]
        allowed = min(_MOST_PIECES_IN_ALL, self.units[0].size // _ROWS_PER_PIECE)
        for name in columns:
            self._add_products([Factor(name, quoted(name))], "linear")
            if name in numeric:
                self._add_curve(name, min(_MOST_PIECES, allowed // len(numeric)))
        self._add_cluster_means()
        if specification.options.weights:
            self._add_weighted(specification.options.weights)
        slopes, terms = self._slopes(), list(self.terms.values())
        design = Design(terms, slopes, [x.first_rows for x in self.units], np.empty(0))
        values = self.specification.design_rules.applied(filled)
        # A term may be undefined at the start, where observed values stand in for missing ones.
        design.matrix = np.nan_to_num(
            design.evaluate(range(len(terms)), values, self.units[0].size)
        )
        return design

    def _is_nominal(self, name: str) -> bool:
        distribution = self.specification.distributions.get(name)
        return distribution is not None and distribution.kind == "nominal"

    def _feature(
        self, function: Callable[[Values], Reals], columns: Iterable[str], scale: float = 0.0
    ) -> list[Feature]:
        """Standardise a function, or return no feature if it is constant in this group."""
        specification, x = self.specification, function(self.values)
        if not np.nanstd(x) > 1e-9 * np.nanmax(abs(x)):
            return []
        inputs = frozenset().union(*map(specification.rules.inputs, columns))
        levels = [self.units[specification.levels[name]] for name in inputs]
        constant_in = {k for k, units in enumerate(self.units) if all(map(units.nested_in, levels))}
        # A rare dummy would otherwise be so stretched that its prior no longer held it.
        is_dummy = len(np.unique(x)) == 2
        scale = scale or float(np.ptp(x) / 2 if is_dummy else np.nanstd(x))
        return [Feature(function, inputs, frozenset(constant_in), float(np.nanmean(x)), scale)]

    def _features_of(self, part: Factor) -> list[Feature]:
        if part not in self._features:
            x, is_column = (
                Formula(part.expression)(self.values),
                part.expression == quoted(part.name),
            )
            # An analysis takes labels as categories, even if they have an order.
            is_labelled = (
                part.name in self.specification.codings
                and part.name in self.specification.analysis.predictors
            )
            functions = _basis(
                part, x[~np.isnan(x)], is_column and (self._is_nominal(part.name) or is_labelled)
            )
            self._features[part] = [x for f in functions for x in self._feature(f, part.columns)]
        return self._features[part]

    def _add(self, features: tuple[Feature, ...], kind: Kind, prior_group: str) -> None:
        self.terms.setdefault(frozenset(features), Term(features, kind, prior_group))

    def _add_products(self, parts: Sequence[Factor], kind: Kind) -> None:
        for features in itertools.product(*map(self._features_of, parts)):
            self._add(features, kind, ":".join(part.name for part in parts))

    def _add_curve(self, name: str, pieces: int) -> None:
        """Add ramps, each of which rises by 1 between two knots and is flat elsewhere."""
        if pieces < 2:
            return
        reach = _OUTER_KNOT_SCORE * (pieces - 2) / (_MOST_PIECES - 2)
        shares = special.ndtr(np.linspace(-reach, reach, pieces - 1))
        knots = np.unique(np.quantile(self.values[name], [0, *shares, 1]))
        for start, end in itertools.pairwise(knots if len(knots) > 2 else ()):
            for feature in self._feature(partial(_ramp, name, start, end), [name], end - start):
                self._add((feature,), "curve", f"curve of {name}")

    def _given_terms(self) -> list[Term]:
        """List the single features of the columns that are conditioned on, but for their curves."""
        given = set(self.specification.conditioning)
        return [
            x
            for x in self.terms.values()
            if len(x.features) == 1 and x.kind != "curve" and x.inputs <= given
        ]

    def _add_cluster_means(self) -> None:
        """Let a complete column's relations between the clusters differ from those within them."""
        for term in self._given_terms():
            x = term.features[0](self.values)
            for level, units in enumerate(self.units):
                means = units.means(x)[units.codes]
                if not term.is_constant_in(level) and means.std() > 1e-6:
                    inside = frozenset(
                        k for k, finer in enumerate(self.units) if finer.nested_in(units)
                    )
                    feature = Feature(partial(_fixed, means), term.inputs, inside, 0.0, 1.0)
                    self._add((feature,), "mean", f"{term.prior_group} by {units.name}")

    def _add_weighted(self, weights: str) -> None:
        """Let the regressions change with the weights (Seaman et al., 2012)."""
        for weight in self._features_of(Factor(weights, quoted(weights))):
            for term in list(self.terms.values()):
                if (
                    term.kind in ("analysis", "linear")
                    and term.features
                    and weights not in term.inputs
                ):
                    self._add((*term.features, weight), "weighted", f"{term.prior_group} by weight")

    def _slopes(self) -> dict[int, list[int]]:
        specification = self.specification
        position = {features: k for k, features in enumerate(self.terms)}
        stated = [(Factor(name, quoted(name)),) for name in specification.options.random]
        slopes = {}
        for level in range(1, len(self.units)):
            wanted = stated + specification.slopes_at(level)
            products = (
                x for parts in wanted for x in itertools.product(*map(self._features_of, parts))
            )
            chosen = dict.fromkeys(frozenset(features) for features in products)
            slopes[level] = [position[x] for x in chosen if not self.terms[x].is_constant_in(level)]
        return slopes
