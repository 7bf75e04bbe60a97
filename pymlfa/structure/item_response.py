"""Restate a factor model's items as in item response theory (Takane and de Leeuw, 1987).

An item's linear predictor is a location plus its slopes times the factors, each of which is
standardised. A factor that shares loadings with one of an earlier group or occasion takes that
one's mean and sd, so that equal items have equal parameters. Predictors and cluster effects are
held at their means. `values` is draws x the table's rows.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from pymlfa.errors import UnsupportedError
from pymlfa.families.base import Family, Given
from pymlfa.families.censored import Censored
from pymlfa.families.log_odds import LogOdds
from pymlfa.kernels.jit import Reals
from pymlfa.spec.equalities import connected_sets
from pymlfa.spec.table import BlockKey, Row, Table
from pymlfa.spec.wiggle import has_difference_prior
from pymlfa.structure.observations import Observations
from pymlfa.structure.scaling import Node
from pymlfa.structure.variances import block_covariance, block_means, implied_variances

_STEP = 1e-4
"""Of the central differences, in sds of a factor."""


@dataclass(frozen=True)
class Item:
    """One response of a group, with its loadings at the lowest level where it has any."""

    name: str
    group: int
    level: int
    family: Family | None
    parameters: dict[str, Reals]
    """The family's, each draws x 1. A Gaussian item has its `variance`."""
    location: Reals
    slopes: dict[str, Reals]
    """By factor. They and the location have a number for each draw."""
    common_sd: Reals
    """The sd of the slopes times the factors, with the sign of the main slope."""

    @property
    def main_factor(self) -> str:
        return max(self.slopes, key=lambda factor: abs(np.median(self.slopes[factor])))

    def _given(self, factor: str, points: Reals) -> Given:
        eta = self.location[:, None] + self.slopes[factor][:, None] * points
        return Given(eta, 1.0, self.parameters)

    def probabilities(self, factor: str, points: Reals) -> Reals:
        """Return draws x points x categories, with the other factors at their means."""
        assert self.family is not None
        return self.family.probabilities(self._given(factor, points))

    def information(self, factor: str, points: Reals) -> Reals:
        """Return draws x points of the Fisher information about one factor, given the others.

        For categories it is the sum of P'^2 / P. Otherwise it is the squared slope of the mean
        over the variance, for an exposure of 1 or a single trial.
        """
        if self.family is None:
            return self.slopes[factor][:, None] ** 2 / self.parameters["variance"] + 0 * points
        if isinstance(self.family, Censored | LogOdds) or self.family.parts(self.name):
            raise UnsupportedError(
                f"There is no item information for {self.name!r}, or for any censored, lognormal, "
                "nominal, two-part or zero-inflated item."
            )
        if self.family.categories:
            below, at, above = (self.probabilities(factor, points + x) for x in (-_STEP, 0, _STEP))
            squares = ((above - below) / (2 * _STEP)) ** 2
            return np.divide(squares, at, out=np.zeros_like(at), where=at > 1e-12).sum(axis=-1)
        family = replace(self.family, truncation=None)
        lower, upper = (family.moments(self._given(factor, points + x))[0] for x in (-_STEP, _STEP))
        return ((upper - lower) / (2 * _STEP)) ** 2 / family.moments(self._given(factor, points))[1]


def irt_items(model: Observations, values: Reals) -> list[Item]:
    """Return every observed response that has a loading, by group."""
    table, references = model.table, _reference_factors(model.table)
    means = cache(lambda key: block_means(model, key, values))
    variances = cache(lambda key: implied_variances(model, key, values))
    covariances = cache(lambda key: block_covariance(model, key, values))

    def of_node(of_block: Callable[[BlockKey], Reals], node: Node) -> Reals:
        return of_block(node[:2])[:, model.blocks[node[:2]].position[node[2]]]

    items = []
    for (group, level, name), loadings in _loadings_by_item(table).items():
        parts = [
            x for k in range(len(table.levels)) if (x := (group, k, name)) in table.variance_rows
        ]
        location, slopes = np.sum([of_node(means, node) for node in parts], axis=0), {}
        for factor, position in loadings.items():
            node = group, level, factor
            location -= values[:, position] * (
                of_node(means, node) - of_node(means, references[node])
            )
            slopes[factor] = values[:, position] * of_node(variances, references[node]) ** 0.5
        stacked = np.column_stack(list(slopes.values()))
        common = stacked[:, 0]
        if len(slopes) > 1:
            nodes = [references[group, level, factor] for factor in slopes]
            if len({node[:2] for node in nodes}) > 1:
                nodes = [(group, level, factor) for factor in slopes]
            at = [model.blocks[node[:2]].position[node[2]] for node in nodes]
            covariance = covariances(nodes[0][:2])[:, at][:, :, at]
            weights = stacked / np.sqrt(np.einsum("dii->di", covariance))
            main = np.median(stacked, axis=0)[np.abs(np.median(stacked, axis=0)).argmax()]
            common = np.sign(main) * np.sqrt(
                np.einsum("di,dij,dj->d", weights, covariance, weights)
            )
        parameters = {"variance": values[:, [table.variance_rows[parts[0]]]]}
        if name in table.discrete:
            parameters = table.family_values(group, name, lambda row: values[:, [row]])
        family = table.discrete.get(name)
        items.append(Item(name, group, level, family, parameters, location, slopes, common))
    return items


def _loadings_by_item(table: Table) -> dict[Node, dict[str, int]]:
    """Return each item's loadings by factor, at the lowest level where it has any."""
    loadings: dict[Node, dict[str, int]] = {}
    lowest: dict[tuple[int, str], int] = {}
    for (group, level), positions in table.blocks.items():
        for position, row in ((k, table.rows[k]) for k in positions):
            is_loading = row.op == "=~" and not row.zero and not table.is_latent(row.block, row.rhs)
            if is_loading and lowest.setdefault((group, row.rhs), level) == level:
                loadings.setdefault((group, level, row.rhs), {})[row.lhs] = position
    return loadings


def _reference_factors(table: Table) -> dict[Node, Node]:
    """Map each factor to the first of its level whose loadings equal its own, or nearly so."""
    nodes = [(*block, name) for block in table.blocks for name in table.factors(block)]
    links: dict[object, list[int]] = {}
    for number, node in enumerate(nodes):
        for key in _what_sets_scale(table, node):
            links.setdefault((node[1], key), []).append(number)
    sets = connected_sets(len(nodes), list(links.values()))
    return {nodes[k]: nodes[members[0]] for members in sets for k in members}


def _what_sets_scale(table: Table, factor: Node) -> list[object]:
    """Return the parameters that put this factor on one scale with any other that has them.

    Those are its free loadings. If all are fixed, as in a Rasch model, they are its items'
    thresholds, together with those loadings' values.
    """
    rows = (table.rows[position] for position in table.blocks[factor[:2]])
    loadings = [row for row in rows if row.op == "=~" and row.lhs == factor[2]]

    def shared_name(row: Row) -> str | None:
        return row.prior_centre[0] if has_difference_prior(row) else row.parameter

    if any(row.free for row in loadings):
        return [shared_name(row) for row in loadings if row.free]
    values = tuple(row.value for row in loadings)
    thresholds = (k for row in loadings for k in table.thresholds.get((factor[0], row.rhs), ()))
    return [(shared_name(table.rows[k]), values) for k in thresholds if table.rows[k].free]
