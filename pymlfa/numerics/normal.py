"""A joint normal distribution of residuals, conditioned on one linear function at a time.

This is the update of a Kalman filter. If the residuals e have mean m and covariance P, and
y = a + w'e + noise is observed, then with s = w'Pw + Var(noise):

    m <- m + P w (y - a - w'm) / s,    P <- P - P w w'P / s.

The entries may be NumPy arrays, PyTensor variables or recorded symbols, with one scalar for each
row or cluster. A plain 0.0 is a structural zero, and costs no arithmetic.
"""

import math
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

type Number = Any
type Vector = dict[Any, Number]
"""A number for each residual. What is left out is 0."""

# Added to a variance, which is exactly 0 where, say, a covariate that multiplies a factor is 0.
_TINY = 1e-100


class Functions(NamedTuple):
    """The functions that a type of number needs beside sums and products."""

    log: Callable[[Number], Number]
    exp: Callable[[Number], Number]
    sqrt: Callable[[Number], Number]
    reciprocal: Callable[[Number], Number]
    """1 / x, for an x that is not negative."""


def is_zero(x: Number) -> bool:
    """Say whether a number is a structural zero: a Python 0, and not an array of zeros."""
    return isinstance(x, float | int) and not x


def times(a: Number, b: Number) -> Number:
    """Return a * b, with no arithmetic if either is a structural 0 or 1."""
    if is_zero(a) or is_zero(b):
        return 0.0
    return b if isinstance(a, float) and a == 1 else a if isinstance(b, float) and b == 1 else a * b


def plus(*parts: Number) -> Number:
    """Return the sum, with no arithmetic for structural zeros."""
    kept = [part for part in parts if not is_zero(part)]
    return sum(kept[1:], kept[0]) if kept else 0.0


def dot(first: Mapping[Any, Number], second: Mapping[Any, Number]) -> Number:
    """Return the dot product of two sparse vectors."""
    return plus(*(times(value, second[key]) for key, value in first.items() if key in second))


def add_multiple(vector: Vector, factor: Number, other: Mapping[Any, Number]) -> None:
    """Add `factor` times another vector to this one, in place."""
    for key, value in other.items() if not is_zero(factor) else ():
        vector[key] = plus(vector.get(key, 0.0), times(factor, value))


class Linear(NamedTuple):
    """The linear function base + weights'e of the residuals, plus independent normal noise."""

    base: Number
    weights: Vector
    noise: Number = 0.0
    """The variance of that noise."""


@dataclass
class Normal:
    """The residuals' mean m and covariance P, both sparse. The methods update them in place."""

    functions: Functions
    means: Vector = field(default_factory=dict)
    covariances: dict[Any, Vector] = field(default_factory=dict)

    def set_covariance(self, first: Hashable, second: Hashable, value: Number) -> None:
        if not is_zero(value):
            self.covariances.setdefault(first, {})[second] = value
            self.covariances.setdefault(second, {})[first] = value

    def forget(self, residuals: Iterable[Hashable]) -> None:
        """Integrate out residuals that nothing later depends on."""
        for residual in residuals:
            self.means.pop(residual, None)
            for other in self.covariances.pop(residual, {}):
                self.covariances.get(other, {}).pop(residual, None)

    def mean(self, function: Linear) -> Number:
        """Return a function's mean, a + w'm."""
        return plus(function.base, dot(function.weights, self.means))

    def cross_covariance(self, function: Linear) -> Vector:
        """Return P w, the covariance of each residual with a function."""
        product: Vector = {}
        for residual, weight in function.weights.items():
            add_multiple(product, weight, self.covariances.get(residual, {}))
        return product

    def variance(self, function: Linear) -> Number:
        """Return a function's variance, w'Pw + Var(noise)."""
        return plus(dot(function.weights, self.cross_covariance(function)), function.noise)

    def _subtract(self, first: Vector, second: Vector) -> None:
        """Subtract the outer product of two vectors, which must be symmetric, from P."""
        keys = list(first)
        for number, a in enumerate(keys):
            for b in keys[number:]:
                rest = plus(self.covariances[a].get(b, 0.0), -times(first[a], second[b]))
                self.covariances[a][b] = self.covariances[b][a] = rest

    def update_covariance(self, function: Linear, mask: Number) -> tuple[Number, Number, Vector]:
        """Condition P, but not m, on a function where `mask` is 1.

        Return the function's variance s, its precision mask / s, and the gain P w mask / s.
        """
        cross = self.cross_covariance(function)
        variance = plus(dot(function.weights, cross), function.noise)
        precision = times(mask, self.functions.reciprocal(variance))
        gain = {residual: times(precision, value) for residual, value in cross.items()}
        self._subtract(gain, cross)
        return variance, precision, gain

    def observe(self, function: Linear, value: Number, mask: Number = 1.0) -> Number:
        """Condition on a function's value y where `mask` is 1, and return log N(y; a + w'm, s).

        Where `mask` is 0, nothing changes and the log density is 0.
        """
        innovation = value - self.mean(function)
        variance, precision, gain = self.update_covariance(function, mask)
        add_multiple(self.means, innovation, gain)
        log_scale = times(mask, self.functions.log(2 * math.pi * variance))
        return -0.5 * precision * (innovation * innovation) - 0.5 * log_scale

    def factorize(self, functions: Sequence[Linear]) -> list[Vector]:
        """Split off the variation that these functions, without their noise, account for.

        Return columns c_k such that e = m + sum of c_k v_k + rest, where the v_k are independent
        standard normals and the functions are lower triangular in them (a Cholesky factor). P
        becomes the covariance of the rest. `shift` then sets the v_k.
        """
        columns = []
        for function in functions:
            cross, column = self.cross_covariance(function), {}  # type: ignore[var-annotated]
            if not is_zero(variance := dot(function.weights, cross)):
                sd = self.functions.sqrt(variance + _TINY)
                add_multiple(column, self.functions.reciprocal(sd), cross)
                self._subtract(column, column)
            columns.append(column)
        return columns

    def shift(self, columns: Sequence[Vector], standard: Sequence[Number]) -> None:
        """Give the standard normals v_k of `factorize` these values: m <- m + sum of c_k v_k."""
        for column, value in zip(columns, standard, strict=True):
            add_multiple(self.means, value, column)

    def draw(self, function: Linear, standard: Number) -> Number:
        """Fix a function at its mean plus its sd times `standard`, and return that value."""
        self.shift(self.factorize([function]), [standard])
        return self.mean(function)
