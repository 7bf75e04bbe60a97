"""Estimate the size of each variable in the data's units, which scales the default priors.

An observed variable's *unit* is its total standard deviation. A factor's is the largest standard
deviation that its fixed loadings or variance allow. The *widenings* are multipliers of at least 1
for priors that these units would make too narrow. Where a size is in doubt, the choice is the one
that widens the prior. A node is a variable's (group, level, name).
"""

import math
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from pymlfa.data.dataset import Dataset
from pymlfa.data.moments import Moments, pairwise_covariance
from pymlfa.spec.hierarchical import ESTIMATED, is_lognormal
from pymlfa.spec.table import Row, Table
from pymlfa.spec.validity import factor_order
from pymlfa.structure.scaling import Node, fixed_contribution, row_unit


@dataclass
class Units:
    """The units of one table's variables, and the widenings of its priors."""

    table: Table
    data: Dataset
    moments: Moments
    _cached_root_vifs: dict[tuple[str, ...], dict[str, float]] = field(default_factory=dict)

    @cached_property
    def of_variables(self) -> dict[Node, float]:
        """The unit of every node, observed or latent."""
        table = self.table
        units = {
            (*block, name): self.moments.sd[name]
            for block in table.blocks
            for name in table.responses(block) + table.predictors(block) + table.moderators
        }
        # Later passes reach the factors that take their scale from another factor.
        for attempt in range(4):
            for node in factor_order(table):
                if node not in units and (unit := self._factor_unit(node, units, attempt)):
                    units[node] = unit
        return units

    @cached_property
    def _leaving(self) -> dict[Node, list[Row]]:
        """The paths that leave each variable."""
        return self._paths_by("cause")

    @cached_property
    def _entering(self) -> dict[Node, list[Row]]:
        """The paths that enter each variable."""
        return self._paths_by("effect")

    def _paths_by(self, end: str) -> dict[Node, list[Row]]:
        paths: dict[Node, list[Row]] = {}
        for row in self.table.rows:
            if row.is_path and not row.absent:
                paths.setdefault((*row.block, getattr(row, end)), []).append(row)
        return paths

    def of_hyperparameter(self, row: Row) -> float:
        """Return the unit of a hierarchical prior's mean or sd: the largest of its paths' units."""
        paths = [x for x in self.table.rows if row.parameter in (x.prior_scale, *x.prior_centre)]
        if row.rule != ESTIMATED or not paths or is_lognormal(paths[0]):
            return 1.0
        return max(row_unit(path, self.of_variables) for path in paths)

    def fixed_sd(self, node: Node) -> float:
        """Return the root of a node's (residual) variance if that is fixed, and otherwise 0."""
        variance = self.table.rows[self.table.variance_rows[node]]
        return variance.value**0.5 if variance.fixed else 0.0

    def _factor_unit(self, node: Node, units: dict[Node, float], attempt: int) -> float:
        """Return a factor's unit from the `units` known so far, or 0 to wait for a later pass.

        The first of these that applies decides:

        - a random coefficient has the unit of its path;
        - fixed paths from the factor give their effect's unit over their value;
        - a path or variance that is equal to another factor's gives that factor's unit;
        - a fixed variance gives its root;
        - in the last pass, a composite takes its largest fixed term, and any other factor the
          geometric mean of its effects' units.
        """
        table, paths = self.table, self._leaving.get(node, [])
        if row := table.coefficients.get(node):
            ready = all((*row.block, name) in units for name in row.variables)
            return (
                max(row_unit(row, units) * self.path_widening(row, units), self.fixed_sd(node))
                if ready
                else 0.0
            )
        known = [
            (row, units[end] / math.prod(units.get((*row.block, x), 1.0) for x in row.multipliers))
            for row in paths
            if (end := (*row.block, row.effect)) in units
        ]
        if implied := [unit / abs(row.value) for row, unit in known if row.fixed and row.value]:
            return max(min(implied), self._joint_unit(node, units), self.fixed_sd(node))
        for row in [*paths, table.rows[table.variance_rows[node]]]:
            for other in map(table.rows.__getitem__, table.parameters.get(row.parameter or "", ())):
                other_factor = (*other.block, other.cause)
                if other.op == row.op and other_factor in table.latents and other_factor in units:
                    return max(units[other_factor], self.fixed_sd(node))
        shared = any(len(table.parameters.get(row.parameter or "", ())) > 1 for row in paths)
        if self.fixed_sd(node) and (attempt or not shared):
            return self.fixed_sd(node)
        if attempt < 3:
            return 0.0
        contribution = fixed_contribution(self._entering.get(node, []), units)
        if contribution and table.rows[table.variance_rows[node]].zero:
            return contribution
        return float(np.exp(np.mean(np.log([unit for _, unit in known])))) if known else 1.0

    def _joint_unit(self, node: Node, units: dict[Node, float]) -> float:
        """Bound a factor's size where several factors have fixed loadings on the same items.

        Such factors can cancel, as intercept and slope do in growth by age, so each may be far
        larger than the items. With L the fixed loadings over the items' units, the bound is the sum
        of the absolute values in this factor's row of pinv(L). It is 0 if the case does not arise.
        """
        entering = (self._entering[(*row.block, row.effect)] for row in self._leaving[node])
        sharing = [row.lhs for rows in entering for row in rows if row.op == "=~" and row.fixed]
        factors = list(dict.fromkeys([node[2], *sharing]))
        items = dict.fromkeys(
            (*r.block, r.effect) for f in factors for r in self._leaving[(*node[:2], f)]
        )
        if len(factors) == 1:
            return 0.0
        matrix = []
        for item in items:
            loadings = [
                row for row in self._entering[item] if row.op == "=~" and row.lhs in factors
            ]
            if item in units and all(row.fixed for row in loadings):
                values = {row.lhs: row.value for row in loadings}
                matrix.append([values.get(factor, 0.0) / units[item] for factor in factors])
        norms = np.linalg.norm(np.reshape(matrix, (-1, len(factors))), axis=0)
        if not norms[0]:
            return 0.0
        scaled = np.array(matrix) / np.where(norms > 0, norms, 1.0)
        return float(np.abs(np.linalg.pinv(scaled, rcond=1e-13)[0]).sum() / norms[0])

    def may_cancel(self, factor: Node) -> bool:
        """Return whether the factor may cancel with others, and so be far below its unit."""
        fixed = any(row.fixed and row.value for row in self._leaving.get(factor, ()))
        return fixed and self._joint_unit(factor, self.of_variables) > 0

    def path_widening(self, row: Row, units: dict[Node, float] | None = None) -> float:
        """Return how many times smaller than its unit a path's cause may effectively be.

        For a factor that is its unit over its fixed residual sd. For an observed cause it is the
        root of the variance inflation factor, given the effect's other observed causes.
        """
        cause = (*row.block, row.cause)
        # No single part of a product may decide its prior, since a:b is b:a.
        if not row.is_path or row.further_causes:
            return 1.0
        if cause in self.table.latents:
            unit = (units or self.of_variables)[cause]
            return unit / (self.fixed_sd(cause) or unit)
        others = self._entering[(*row.block, row.effect)]
        others = [r for r in others if not r.further_causes]
        names = tuple(r.cause for r in others if not self.table.is_latent(r.block, r.cause))
        if names not in self._cached_root_vifs:
            self._cached_root_vifs[names] = dict(zip(names, self._root_vifs(names), strict=True))
        return self._cached_root_vifs[names][row.cause]

    def _root_vifs(self, names: tuple[str, ...]) -> list[float]:
        """Return the root of each column's variance inflation factor, from the complete rows.

        Exact linear dependence is ignored, and with too few rows all are 1.
        """
        values = np.array([self.data.values[name] for name in names]).T
        values = values[~np.isnan(values).any(axis=1)]
        if len(names) == 1 or len(values) < len(names) + 10:
            return [1.0] * len(names)
        sd = np.array([self.moments.sd[name] for name in names])
        precision = np.linalg.pinv(pairwise_covariance(values / sd), rcond=1e-13, hermitian=True)
        return np.sqrt(np.maximum(np.diag(precision), 1.0)).tolist()

    def random_intercept_widening(self, row: Row) -> float:
        """Return the widening of the prior on a cluster-level intercept's sd.

        The intercept is taken where the covariates of the varying paths are 0. If a covariate's
        mean lies d sds from 0, random slopes can spread the intercepts d times as widely.
        """
        rows = (
            self.table.rows[k] for k in self.table.varying if self.table.rows[k].group == row.group
        )
        names = [x for path in rows for x in (*path.causes, path.moderator) if x in self.moments.sd]
        distances = (abs(self.moments.mean[name]) / self.moments.sd[name] for name in names)
        coefficient = self.table.coefficients.get((*row.block, row.lhs))
        intercept = coefficient is None or coefficient.op == "~1"
        return max([1.0, *distances]) if row.level and intercept else 1.0

    def mean_widening(self, row: Row) -> float:
        """Return the widening of the prior on a sampled mean.

        That mean leaves out what covariates add through varying paths, so the widening is the
        largest |mean| / sd among those covariates.
        """
        table, moments = self.table, self.moments
        rows = (path for path in table.rows if path.group == row.group and path.op == "~")
        names = [
            name
            for path in rows
            if path.product or (path.level and (*path.block, path.effect) in table.pinned)
            for name in (*path.causes, path.moderator)
        ]
        return max([1.0, *(abs(moments.mean[x]) / moments.sd[x] for x in names if x in moments.sd)])

    @cached_property
    def distances_from_zero(self) -> list[float]:
        """For each group, the largest |mean| / sd of an observed variable, times its widening.

        A free intercept may have to offset that many units.
        """
        table, moments = self.table, self.moments
        distances = [0.0] * len(table.groups)
        for row in table.rows:
            for name in filter(None, (*row.variables, row.moderator)):
                if not table.is_latent(row.block, name):
                    is_regressor = row.op == "~" and not row.zero and name == row.rhs
                    widening = self.path_widening(row) if is_regressor else 1.0
                    distance = widening * abs(moments.mean[name]) / moments.sd[name]
                    distances[row.group] = max(distances[row.group], distance)
        return distances
