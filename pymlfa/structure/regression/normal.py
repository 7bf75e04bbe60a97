"""A joint normal distribution that is conditioned on one variable at a time.

Its entries may be arrays, tensors or traced symbols. A plain 0.0 is a zero by structure.
"""

import math
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field
from typing import Any, Protocol

type Number = Any


class Functions(Protocol):
    def log(self, x: Number) -> Number: ...

    def sqrt(self, x: Number) -> Number: ...

    def reciprocal(self, x: Number) -> Number: ...


def is_zero(x: Number) -> bool:
    return isinstance(x, float | int) and not x


def times(a: Number, b: Number) -> Number:
    return 0.0 if is_zero(a) or is_zero(b) else a * b


def plus(*parts: Number) -> Number:
    kept = [part for part in parts if not is_zero(part)]
    return sum(kept[1:], kept[0]) if kept else 0.0


@dataclass
class Normal:
    functions: Functions
    means: dict[Any, Number] = field(default_factory=dict)
    covariances: dict[frozenset[Hashable], Number] = field(default_factory=dict)
    known: dict[Any, Number] = field(default_factory=dict)

    def covariance(self, a: Hashable, b: Hashable) -> Number:
        return self.covariances.get(frozenset((a, b)), 0.0)

    def widen(self, a: Hashable, b: Hashable, by: Number) -> None:
        self.covariances[frozenset((a, b))] = plus(self.covariance(a, b), by)

    def add(self, name: Hashable, base: Number, weights: Mapping[Any, Number]) -> None:
        """A linear function of the others."""
        self.means[name] = plus(base, *(times(w, self.means[x]) for x, w in weights.items()))
        for other in self.means:
            parts = (times(w, self.covariance(x, other)) for x, w in weights.items())
            self.widen(name, other, plus(*parts))

    def _update(self, name: Hashable, weight: Number, gap: Number) -> None:
        column = [(x, own) for x in self.means if not is_zero(own := self.covariance(x, name))]
        for k, (first, own) in enumerate(column):
            gain = own * weight
            self.means[first] = plus(self.means[first], gain * gap)
            for second, other in column[k:]:
                self.widen(first, second, -(gain * other))

    def fix(self, name: Hashable, value: Number) -> Number:
        """Return the value's log density."""
        variance, gap = self.covariance(name, name), value - self.means.pop(name)
        precision, self.known[name] = self.functions.reciprocal(variance), value
        self._update(name, precision, gap)
        return -0.5 * precision * (gap * gap) - 0.5 * self.functions.log(2 * math.pi * variance)

    def draw(self, name: Hashable, standard: Number) -> Number:
        variance = self.covariance(name, name)
        gap = self.functions.sqrt(variance) * standard
        self.known[name] = self.means.pop(name) + gap
        self._update(name, self.functions.reciprocal(variance), gap)
        return self.known[name]

    def learn(self, name: Hashable, value: Number, where: Number) -> None:
        """Condition only the units where a mask is 1, and keep the variable for the others."""
        weight = where * self.functions.reciprocal(self.covariance(name, name) + (1 - where))
        self._update(name, weight, value - self.means[name])


def cholesky(functions: Functions, matrix: list[list[Number]]) -> list[list[Number]]:
    """From the lower triangle. A variable without variance gets zeros."""
    root: list[list[Number]] = [[0.0] * len(matrix) for _ in matrix]
    for j in range(len(matrix)):
        rest = [
            plus(matrix[i][j], *(-times(root[i][k], root[j][k]) for k in range(j)))
            for i in range(j, len(matrix))
        ]
        if not is_zero(rest[0]):
            root[j][j] = functions.sqrt(rest[0])
            scale = functions.reciprocal(root[j][j])
            for i, own in enumerate(rest[1:], start=j + 1):
                root[i][j] = times(scale, own)
    return root
