"""Find the factors whose sign is arbitrary, and align that sign in every draw.

Negating a factor with its loadings and covariances often leaves the posterior unchanged. The signs
are sampled freely, since forcing one loading to be positive leaves a false mode. Each draw is then
flipped so that its factors point the way of a reference solution.

A *flip* is a set of latent variables that can change sign together. The flips are the solutions of
linear equations modulo 2, one for each fixed value, equality or asymmetric prior. Latent variables
are numbered as in `Scaling.latents`, and `values` has the table's rows on its last axis.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from typing import Any

import numpy as np

from pymlfa.data.moments import Moments
from pymlfa.kernels.jit import Ints, Reals
from pymlfa.spec.equalities import connected_sets
from pymlfa.spec.prior_choice import expected_near_zero
from pymlfa.spec.priors import parse_prior
from pymlfa.spec.table import Row, Table
from pymlfa.structure.scaling import Node, Scaling

_MOST_ROUTES = 200
"""Enough to tell a factor's direction. Layers of factors could multiply routes without end."""


@dataclass(frozen=True)
class Flips:
    """Independent sign changes that leave the posterior as it is.

    Each has a leading factor that no other flip changes. A *route* is a chain of paths from that
    factor to an observed variable. The product of the values along it changes sign with that flip
    alone.
    """

    scaling: Scaling
    members: Reals
    """Flips x (latent variables + 1): 1 where a flip changes the variable."""
    routes: Ints
    """Routes x steps: table rows, padded with -1."""
    weights: Reals
    """Routes x flips: the inverse variance of the route's last variable, for its own flip."""
    first_rows: list[int]
    """For each flip, the row of its leading factor's first loading."""
    like: list[dict[int, int]]
    """For each flip, from its routes to the same routes of the first group that has the factor. It
    is empty for that group."""
    by_sum: bool
    """Whether a factor is turned so that its loadings' sum is positive, and not its first loading.

    That is the rule of Asparouhov and Muthen (2012, section 3.4) for random loadings.
    """

    def _products(self, values: Any, xp: Any) -> Any:
        """Return the product of the values along each route, on the last axis."""
        product: Any = 1.0
        for step in self.routes.T:
            product = product * xp.where(step < 0, 1.0, values[..., step])
        return product

    def direction(self, values: Reals) -> Reals:
        """Return one solution's route products, after turning each factor to load positively."""
        for flip, (member, first) in enumerate(zip(self.members, self.first_rows, strict=True)):
            products, weights = self._products(values, np), self.weights[:, flip]
            if like := self.like[flip]:
                # A weak first loading could turn one group's factor against the others'.
                total = products[list(like)] * products[list(like.values())] @ weights[list(like)]
            else:
                total = products @ np.sqrt(weights) if self.by_sum else values[first]
            if total < 0:
                values = self.scaling.apply(values, 1 - 2 * member)
        return self._products(values, np) * np.ones(len(self.routes))

    def signs(self, values: Any, direction: Any, xp: Any = np) -> Any:
        """Return the sign that aligns each latent variable with `direction`, and a final 1.

        A flip is made where the weighted inner product of its route products with `direction` is
        negative. `xp` is NumPy or `pytensor.tensor`.
        """
        agreement = xp.dot(self._products(values, xp) * direction, self.weights)
        return 1 - 2 * (xp.dot(xp.where(agreement < 0, 1.0, 0.0), self.members) % 2)


def sign_matters(row: Row) -> bool:
    """Return whether a free row's prior or bounds tell a value from its negative."""
    if row.lower != -row.upper or (row.prior_scale and row.prior_centre):
        return True
    if not row.prior:
        return False
    prior = parse_prior(row.prior)
    if row.is_covariance and prior.family == "beta":
        return prior.arguments[0] != prior.arguments[1]
    return not prior.symmetric


def sharing_loadings(table: Table, scaling: Scaling) -> list[list[int]]:
    """Return the sets of factors that equal loadings make change sign together."""
    links = [
        [int(scaling.divisor[position]) for position in rows if table.rows[position].op == "=~"]
        for rows in table.parameters.values()
    ]
    return connected_sets(scaling.none, links)


def find_flips(table: Table, scaling: Scaling, moments: Moments) -> Flips:
    """Find a table's flips, with their routes. A flip that has no route is left out."""
    leaving: dict[Node, list[int]] = {}
    for position, row in enumerate(table.rows):
        if row.is_path and not row.zero:
            leaving.setdefault((*row.block, row.cause), []).append(position)
    members: list[Reals] = []
    routes, flip_of_route, first_rows = [], [], []
    for leader, member in _symmetries(table, scaling):
        leader_routes = list(
            islice(_routes(table, leaving, scaling.latents[leader], ()), _MOST_ROUTES)
        )
        if leader_routes:
            flip_of_route += [len(members)] * len(leader_routes)
            members.append(member)
            routes += leader_routes
            first_rows.append(leader_routes[0][0])
    steps = np.full((len(routes), max(map(len, routes), default=1)), -1)
    weights = np.zeros((len(routes), len(members)))
    for number, (route, flip) in enumerate(zip(routes, flip_of_route, strict=True)):
        steps[number, : len(route)] = route
        last = table.rows[route[-1]]
        slope = table.coefficients.get((*last.block, last.effect))
        unit = moments.sd[last.effect if slope is None else slope.effect]
        weights[number, flip] = (moments.sd.get(slope.cause if slope else "", 1.0) / unit) ** 2
    flipped = np.reshape(members, (-1, scaling.none + 1))
    like: list[dict[int, int]] = [{} for _ in members]
    earliest: dict[object, int] = {}
    for number, (route, flip) in enumerate(zip(routes, flip_of_route, strict=True)):
        key = tuple((table.rows[k].level, table.rows[k].key) for k in route)
        if flip_of_route[earliest.setdefault(key, number)] < flip:
            like[flip][number] = earliest[key]
    return Flips(scaling, flipped, steps, weights, first_rows, like, bool(table.coefficients))


def rows_of_either_sign(table: Table, scaling: Scaling) -> Any:
    """Return a mask of the rows whose sign some flip changes."""
    ones = np.ones(len(table.rows))
    flipped = [scaling.apply(ones, 1 - 2 * member) < 0 for _, member in _symmetries(table, scaling)]
    return np.any([ones < 0, *flipped], axis=0)


def _routes(
    table: Table, leaving: dict[Node, list[int]], node: Node, so_far: tuple[int, ...]
) -> Iterator[tuple[int, ...]]:
    """Yield each chain of rows that continues `so_far` from `node` to an observed variable.

    Loadings are preferred to regressions, and those with a prior centred on 0 come last.
    """
    if node not in table.latents:
        yield so_far
        return
    if row := table.coefficients.get(node):
        # A coefficient changes sign with the factors at its path's ends, as their routes do.
        ends = [end for name in row.variables if (end := (*row.block, name)) in table.latents]
        onward = [next(_routes(table, leaving, end, ()), None) for end in ends]
        if so_far and all(onward):
            yield sum((route or () for route in onward), so_far)
        return
    paths = leaving.get(node, [])
    paths = [r for r in paths if table.rows[r].op == "=~"] or paths
    for position in sorted(paths, key=lambda r: expected_near_zero(table.rows[r])):
        if position not in so_far and len(so_far) < 6:
            following = (*node[:2], table.rows[position].effect)
            yield from _routes(table, leaving, following, (*so_far, position))


def _symmetries(table: Table, scaling: Scaling) -> list[tuple[int, Reals]]:
    """Return a basis of the flips: each one's leading factor, and a 0/1 vector of its members."""

    def parity(position: int) -> int:
        """Return a bit mask of the latent variables whose negation negates a row."""
        bits = 0
        for latent, _ in scaling.powers(position):
            bits ^= 1 << latent
        return bits

    first_row = {key: rows[0] for key, rows in table.parameters.items()}
    conditions = []
    for position, row in enumerate(table.rows):
        if row.parameter is not None:
            conditions.append(parity(position) ^ parity(first_row[row.parameter]))
        others = [*(key for key, _ in row.terms), *row.prior_centre]
        conditions += [parity(position) ^ parity(first_row[key]) for key in others]
        if position in table.in_expressions or (sign_matters(row) if row.free else row.value != 0):
            conditions.append(parity(position))
        for level in table.random_levels(row) if row.random else ():
            coefficient = scaling.latents.index((row.group, level, row.random))
            conditions.append(parity(position) ^ 1 << coefficient)
    return [
        (members[0], np.isin(np.arange(scaling.none + 1), members).astype(np.float64))
        for members in parity_solutions(conditions, scaling.none)
    ]


def parity_solutions(conditions: list[int], size: int) -> list[list[int]]:
    """Solve homogeneous linear equations modulo 2, by Gauss-Jordan elimination.

    Each condition is a bit mask over `size` items. Return a basis of the sets that share an even
    number of members with every condition. Each set's first member is in no other, and is as early
    as can be.
    """
    reduced: dict[int, int] = {}
    for bits in conditions:
        for pivot, other in reduced.items():
            bits ^= other * (bits >> pivot & 1)
        if bits:
            pivot = bits.bit_length() - 1
            reduced = {p: other ^ bits * (other >> pivot & 1) for p, other in reduced.items()}
            reduced[pivot] = bits
    return [
        [leader, *(pivot for pivot, bits in reduced.items() if bits >> leader & 1)]
        for leader in range(size)
        if leader not in reduced
    ]
