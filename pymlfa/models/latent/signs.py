"""Find the factors whose sign is arbitrary, and align it in every draw.

The signs are sampled freely, since forcing one loading positive leaves a false mode. Each draw is
then flipped so that its factors point the way of a reference solution.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from typing import Any

import numpy as np

from pymlfa.data.moments import Moments
from pymlfa.kernels.jit import Ints, Reals
from pymlfa.models.latent.scaling import Node, Scaling
from pymlfa.models.latent.starts import expected_near_zero
from pymlfa.spec.equalities import connected_sets
from pymlfa.spec.priors import parse_prior
from pymlfa.spec.table import Row, Table

_MOST_ROUTES = 200


@dataclass(frozen=True)
class Flips:
    """Independent sign changes that leave the posterior as it is.

    Each has a leading factor that no other changes. A route is a chain of paths from that factor
    to an observed variable. The product along a route changes sign with that flip alone.
    """

    scaling: Scaling
    members: Reals
    """Flips x (latent variables + 1): 1 where a flip changes the variable."""
    routes: Ints
    """Routes x steps: table rows, padded with -1."""
    weights: Reals
    """Routes x flips: the inverse variance of the route's last variable, for its own flip."""
    first_rows: list[int]

    def _products(self, values: Any, xp: Any) -> Any:
        product: Any = 1.0
        for step in self.routes.T:
            product = product * xp.where(step < 0, 1.0, values[..., step])
        return product

    def direction(self, values: Reals) -> Reals:
        """The route products of a solution, turned so that each first loading is positive."""
        for member, first in zip(self.members, self.first_rows, strict=True):
            if values[first] < 0:
                values = self.scaling.apply(values, 1 - 2 * member)
        return self._products(values, np) * np.ones(len(self.routes))

    def signs(self, values: Any, direction: Any, xp: Any = np) -> Any:
        """The sign that aligns each latent variable, then a 1."""
        agreement = xp.dot(self._products(values, xp) * direction, self.weights)
        return 1 - 2 * (xp.dot(xp.where(agreement < 0, 1.0, 0.0), self.members) % 2)


def sign_matters(row: Row) -> bool:
    """Whether a free row's prior or bounds tell a value from its negative."""
    if row.lower != -row.upper:
        return True
    if not row.prior:
        return False
    prior = parse_prior(row.prior)
    if row.is_covariance and prior.family == "beta":
        return prior.arguments[0] != prior.arguments[1]
    return not prior.symmetric


def sharing_loadings(table: Table, scaling: Scaling) -> list[list[int]]:
    """Sets of factors that equal loadings make change sign together."""
    links = [
        [int(scaling.divisor[position]) for position in rows if table.rows[position].op == "=~"]
        for rows in table.parameters.values()
    ]
    return connected_sets(scaling.none, links)


def find_flips(table: Table, scaling: Scaling, moments: Moments) -> Flips:
    leaving: dict[Node, list[int]] = {}
    for position, row in enumerate(table.rows):
        if row.is_path and not row.zero:
            leaving.setdefault((*row.block, row.cause), []).append(position)
    members: list[Reals] = []
    routes, owners, first_rows = [], [], []
    for leader, member in _symmetries(table, scaling):
        found = list(islice(_routes(table, leaving, scaling.latents[leader], ()), _MOST_ROUTES))
        if found:
            owners += [len(members)] * len(found)
            members.append(member)
            routes += found
            first_rows.append(found[0][0])
    steps = np.full((len(routes), max(map(len, routes), default=1)), -1)
    weights = np.zeros((len(routes), len(members)))
    for number, (route, owner) in enumerate(zip(routes, owners, strict=True)):
        steps[number, : len(route)] = route
        weights[number, owner] = moments.sd[table.rows[route[-1]].effect] ** -2
    return Flips(scaling, np.reshape(members, (-1, scaling.none + 1)), steps, weights, first_rows)


def _routes(
    table: Table, leaving: dict[Node, list[int]], node: Node, so_far: tuple[int, ...]
) -> Iterator[tuple[int, ...]]:
    if node not in table.latents:
        yield so_far
        return
    paths = leaving.get(node, [])
    paths = [r for r in paths if table.rows[r].op == "=~"] or paths
    for position in sorted(paths, key=lambda r: expected_near_zero(table.rows[r])):
        if position not in so_far and len(so_far) < 6:
            following = (*node[:2], table.rows[position].effect)
            yield from _routes(table, leaving, following, (*so_far, position))


def _symmetries(table: Table, scaling: Scaling) -> list[tuple[int, Reals]]:
    """Solve, modulo 2, for the sets of factors that can change sign together."""

    def parity(position: int) -> int:
        bits = 0
        for latent, _ in scaling.powers(position):
            bits ^= 1 << latent
        return bits

    number = {key: rows[0] for key, rows in table.parameters.items()}
    conditions = []
    for position, row in enumerate(table.rows):
        if row.parameter is not None:
            conditions.append(parity(position) ^ parity(number[row.parameter]))
        conditions += [parity(position) ^ parity(number[key]) for key, _ in row.terms]
        if sign_matters(row) if row.free else row.value != 0:
            conditions.append(parity(position))
    reduced: dict[int, int] = {}
    for bits in conditions:
        for pivot, other in reduced.items():
            bits ^= other * (bits >> pivot & 1)
        if bits:
            pivot = bits.bit_length() - 1
            reduced = {p: other ^ bits * (other >> pivot & 1) for p, other in reduced.items()}
            reduced[pivot] = bits
    symmetries = []
    for leader in range(scaling.none):
        if leader not in reduced:
            member = np.zeros(scaling.none + 1)
            member[[leader, *(p for p, bits in reduced.items() if bits >> leader & 1)]] = 1
            symmetries.append((leader, member))
    return symmetries
