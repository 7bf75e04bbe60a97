"""Polynomials in normal variables with mean 0, and their exact expectations.

With products of latent variables or random coefficients, a response is such a polynomial. Its
moments follow from the variables' covariances by the theorem of Isserlis (1918). The variables
belong to levels, and those of different levels are independent.
"""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from typing import Any

type Atom = tuple[int, int]
"""One normal variable: its level, and its position in that level's covariance matrix."""
type Monomial = tuple[Atom, ...]
"""A product of variables, sorted, in which a power repeats its variable."""


@dataclass(frozen=True)
class Polynomial:
    """A sum of monomials times coefficients, which can be added and multiplied like a number."""

    terms: dict[Monomial, Any]
    """A coefficient is a number, or an array with one for each draw."""

    __array_ufunc__ = None  # So that `array * polynomial` is left to `__rmul__`.

    def __add__(self, other: Any) -> "Polynomial":
        terms = dict(self.terms)
        for monomial, value in lifted(other).terms.items():
            terms[monomial] = terms.get(monomial, 0.0) + value
        return Polynomial(terms)

    def __mul__(self, other: Any) -> "Polynomial":
        terms: dict[Monomial, Any] = {}
        for first, a in self.terms.items():
            for second, b in lifted(other).terms.items():
                monomial = tuple(sorted(first + second))
                terms[monomial] = terms.get(monomial, 0.0) + a * b
        return Polynomial(terms)

    __radd__, __rmul__ = __add__, __mul__


def lifted(value: Any) -> Polynomial:
    """Return a polynomial as it is, and a number or array as a constant polynomial."""
    return value if isinstance(value, Polynomial) else Polynomial({(): value})


class Expectations:
    """Moments of polynomials, given a function that returns two variables' covariance.

    A level in `samples` need not be normal. It has units x its centred variables, which give the
    moments above the second.
    """

    def __init__(
        self, covariance: Callable[[Atom, Atom], Any], samples: Mapping[int, Any] | None = None
    ) -> None:
        self.covariance, self.samples = covariance, samples or {}
        self._known: dict[Monomial, Any] = {(): 1.0}

    def moment(self, monomial: Monomial) -> Any:
        """Return a monomial's expectation, by Isserlis's recursion.

        E[x1 ... xn] is the sum over k > 1 of Cov(x1, xk) times the expectation of the other
        factors.
        """
        for level, sample in self.samples.items() if monomial not in self._known else ():
            if len(columns := [atom[1] for atom in monomial if atom[0] == level]) > 2:
                others = self.moment(tuple(atom for atom in monomial if atom[0] != level))
                self._known[monomial] = sample[:, columns].prod(axis=1).mean() * others
        if monomial not in self._known:
            first, rest = monomial[0], monomial[1:]
            self._known[monomial] = sum(
                self.covariance(first, other) * self.moment(rest[:k] + rest[k + 1 :])
                for k, other in enumerate(rest)
                if other[0] == first[0] and len(rest) % 2
            )
        return self._known[monomial]

    def given(self, value: Any, levels: Collection[int]) -> Polynomial:
        """Return the conditional expectation given the variables of `levels`."""
        terms: dict[Monomial, Any] = {}
        for monomial, weight in lifted(value).terms.items():
            kept = tuple(atom for atom in monomial if atom[0] in levels)
            others = tuple(atom for atom in monomial if atom[0] not in levels)
            if len(others) % 2 == 0 or sum(atom[0] in self.samples for atom in others) > 2:
                terms[kept] = terms.get(kept, 0.0) + weight * self.moment(others)
        return Polynomial(terms)

    def variance(self, value: Any) -> Any:
        """Return a polynomial's variance. Its constant is dropped first, to keep precision."""
        centred = Polynomial({x: weight for x, weight in lifted(value).terms.items() if x})
        mean, square = (self.given(x, ()).terms.get((), 0.0) for x in (centred, centred * centred))
        return square - mean * mean
