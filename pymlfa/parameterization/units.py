"""The size of each variable in the data's units, which the default priors follow.

Where a size is in doubt, the choice is the one that makes the prior wider.
"""

from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from pymlfa.data.dataset import Dataset
from pymlfa.data.moments import Moments, pairwise_covariance
from pymlfa.spec.table import Row, Table
from pymlfa.spec.validity import factor_order
from pymlfa.structure.scaling import Node, fixed_contribution, row_unit


@dataclass
class Units:
    table: Table
    data: Dataset
    moments: Moments
    _inflations: dict[tuple[str, ...], dict[str, float]] = field(default_factory=dict)

    @cached_property
    def of_variables(self) -> dict[Node, float]:
        """An observed variable's total sd, and for a factor the most that its scale allows."""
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
    def _paths(self) -> tuple[dict[Node, list[Row]], dict[Node, list[Row]]]:
        """The paths that leave each variable, and those that enter it."""
        leaving: dict[Node, list[Row]] = {}
        entering: dict[Node, list[Row]] = {}
        for row in self.table.rows:
            if row.is_path and not row.absent:
                leaving.setdefault((*row.block, row.cause), []).append(row)
                entering.setdefault((*row.block, row.effect), []).append(row)
        return leaving, entering

    def fixed_sd(self, node: Node) -> float:
        variance = self.table.rows[self.table.variance_rows[node]]
        return variance.value**0.5 if variance.fixed else 0.0

    def _factor_unit(self, node: Node, units: dict[Node, float], attempt: int) -> float:
        table, paths = self.table, self._paths[0].get(node, [])
        if row := table.coefficients.get(node):
            ready = all((*row.block, name) in units for name in row.variables)
            return (
                max(row_unit(row, units) * self.slack(row, units), self.fixed_sd(node))
                if ready
                else 0.0
            )
        known = [
            (row, units[end] / units.get((*row.block, row.moderator), 1.0))
            for row in paths
            if (end := (*row.block, row.effect)) in units
        ]
        if implied := [unit / abs(row.value) for row, unit in known if row.fixed and row.value]:
            return max(min(implied), self._joint_unit(node, units), self.fixed_sd(node))
        for row in [*paths, table.rows[table.variance_rows[node]]]:
            for other in map(table.rows.__getitem__, table.parameters.get(row.parameter or "", ())):
                twin = (*other.block, other.cause)
                if other.op == row.op and twin in table.latents and twin in units:
                    return max(units[twin], self.fixed_sd(node))
        shared = any(len(table.parameters.get(row.parameter or "", ())) > 1 for row in paths)
        if self.fixed_sd(node) and (attempt or not shared):
            return self.fixed_sd(node)
        if attempt < 3:
            return 0.0
        contribution = fixed_contribution(self._paths[1].get(node, []), units)
        if contribution and table.rows[table.variance_rows[node]].zero:
            return contribution
        return float(np.exp(np.mean(np.log([unit for _, unit in known])))) if known else 1.0

    def _joint_unit(self, node: Node, units: dict[Node, float]) -> float:
        """Factors with fixed loadings on the same items can cancel, as in growth by age."""
        entering = (self._paths[1][(*row.block, row.effect)] for row in self._paths[0][node])
        sharing = [row.lhs for rows in entering for row in rows if row.op == "=~" and row.fixed]
        factors = list(dict.fromkeys([node[2], *sharing]))
        items = dict.fromkeys(
            (*r.block, r.effect) for f in factors for r in self._paths[0][(*node[:2], f)]
        )
        matrix = []
        for item in items if len(factors) > 1 else ():
            loadings = [
                row for row in self._paths[1][item] if row.op == "=~" and row.lhs in factors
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
        """Whether the factor's unit allows for that, so that it may be far smaller."""
        fixed = any(row.fixed and row.value for row in self._paths[0].get(factor, ()))
        return fixed and self._joint_unit(factor, self.of_variables) > 0

    def slack(self, row: Row, units: dict[Node, float] | None = None) -> float:
        """How many times smaller a path's cause may be than its unit, given the other causes."""
        cause = (*row.block, row.cause)
        if not row.is_path:
            return 1.0
        if cause in self.table.latents:
            unit = (units or self.of_variables)[cause]
            return unit / (self.fixed_sd(cause) or unit)
        others = self._paths[1][(*row.block, row.effect)]
        names = tuple(r.cause for r in others if not self.table.is_latent(r.block, r.cause))
        if names not in self._inflations:
            self._inflations[names] = dict(zip(names, self._inflation(names), strict=True))
        return self._inflations[names][row.cause]

    def _inflation(self, names: tuple[str, ...]) -> list[float]:
        """The root of each variance inflation factor. Exact dependence does not count."""
        values = np.array([self.data.values[name] for name in names]).T
        values = values[~np.isnan(values).any(axis=1)]
        if len(names) == 1 or len(values) < len(names) + 10:
            return [1.0] * len(names)
        sd = np.array([self.moments.sd[name] for name in names])
        precision = np.linalg.pinv(pairwise_covariance(values / sd), rcond=1e-13, hermitian=True)
        return np.sqrt(np.maximum(np.diag(precision), 1.0)).tolist()

    def reach(self, row: Row) -> float:
        """How many units a cluster's intercept may differ by, since it is taken where the
        covariates of the random slopes are 0."""
        rows = (
            self.table.rows[k] for k in self.table.varying if self.table.rows[k].group == row.group
        )
        names = [x for own in rows for x in (own.cause, own.moderator) if x in self.moments.sd]
        far = (abs(self.moments.mean[name]) / self.moments.sd[name] for name in names)
        coefficient = self.table.coefficients.get((*row.block, row.lhs))
        intercept = coefficient is None or coefficient.op == "~1"
        return max([1.0, *far]) if row.level and intercept else 1.0

    def hidden_shift(self, row: Row) -> float:
        """A sampled mean leaves out what covariates add through varying paths."""
        table, moments = self.table, self.moments
        rows = (own for own in table.rows if own.group == row.group and own.op == "~")
        names = [
            own.moderator or own.cause
            for own in rows
            if own.product or (own.level and (*own.block, own.effect) in table.pinned)
        ]
        return max([1.0, *(abs(moments.mean[x]) / moments.sd[x] for x in names if x in moments.sd)])

    @cached_property
    def distances(self) -> list[float]:
        """For each group, how many units a free intercept may have to make up for."""
        table, moments = self.table, self.moments
        distances = [0.0] * len(table.groups)
        for row in table.rows:
            for name in (*row.variables, *row.product[1:]):
                if not table.is_latent(row.block, name):
                    slack = (
                        self.slack(row)
                        if row.op == "~" and not row.zero and name == row.rhs
                        else 1.0
                    )
                    far = slack * abs(moments.mean[name]) / moments.sd[name]
                    distances[row.group] = max(distances[row.group], far)
        return distances
