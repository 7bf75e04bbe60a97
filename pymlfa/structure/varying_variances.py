"""Split the variance of the rows' variables over the levels, where paths vary.

A cluster level has the variance of a variable's mean given that level. The rows have the rest,
which is the average variance inside a cluster. Covariates count as normal, with their own moments.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from pymlfa.data.moments import pairwise_covariance
from pymlfa.kernels.jit import Reals
from pymlfa.numerics.normal_polynomials import Expectations, Polynomial
from pymlfa.spec.table import BlockKey
from pymlfa.structure.equations import Equations, propagate, steady_mask
from pymlfa.structure.implied import in_chunks, joint_covariance
from pymlfa.structure.observations import Observations

_COVARIATES = -1


class Decomposition:
    """For one group, under draws x table rows."""

    def __init__(self, seen: Observations, group: int, values: Reals) -> None:
        self.seen, self.group, block = seen, group, seen.blocks[group, 0]
        self.covariates = list(dict.fromkeys(block.predictors + seen.table.moderators))
        columns = seen.data.matrix(self.covariates, block.key)
        self.means = {_COVARIATES: columns.mean(axis=0)}
        covariances = {_COVARIATES: pairwise_covariance(columns), 0: block.psi(values)}
        steady = values * steady_mask(seen.table)
        for level in range(1, seen.top + 1):
            above, centre = seen.blocks[group, level], seen.designs[group, level].mean(axis=0)
            covariances[level] = joint_covariance(
                above, seen.predictor_covariance(above.key), steady
            )
            given = np.broadcast_to(centre, (len(values), len(centre)))
            self.means[level] = np.c_[above.total_effects(steady)[1] @ centre, given]
        self.expect = Expectations(lambda a, b: covariances[a[0]][..., a[1], b[1]])
        self.equations = Equations(
            seen.table, group, lambda row: values[:, row], self._covariate, self._of_cluster
        )
        self.paths, names = self.equations.paths(0), [*block.observed, *block.latent]
        start: dict[str, Any] = {x: Polynomial({((0, k),): 1.0}) for k, x in enumerate(names)}
        start |= {name: self._covariate(name) for name in block.predictors}
        self.variables = propagate(self.paths, start | {"": 1.0})
        for name in block.observed:
            self.variables[name] += self.equations.from_clusters(name)

    def _atom(self, level: int, position: int) -> Polynomial:
        return Polynomial({(): self.means[level][..., position], ((level, position),): 1.0})

    def _covariate(self, name: str) -> Polynomial:
        return self._atom(_COVARIATES, self.covariates.index(name))

    def _of_cluster(self, level: int, name: str) -> Polynomial:
        return self._atom(level, self.seen.blocks[self.group, level].position[name])

    def at_level(self, value: Any, level: int) -> Any:
        if not level:
            above = sum(self.at_level(value, k) for k in range(1, self.seen.top + 1))
            return self.expect.variance(value) - above
        around = [level, *self.seen.data.enclosing_levels(level)]
        with_own, without = (
            self.expect.variance(self.expect.given(value, levels))
            for levels in (around, set(around) - {level})
        )
        return with_own - without

    def composite(
        self, factor: str, weights: Mapping[str, Reals], via_others: bool
    ) -> tuple[Any, Any]:
        """Inside a cluster: the variance of a weighted sum, and the factor's part of it."""
        total = sum(self.variables[name] * weight for name, weight in weights.items())
        reached = propagate(self.paths, {factor: self.variables[factor]})
        part = sum(reached.get(name, 0.0) * weight for name, weight in weights.items())
        factors = self.seen.blocks[self.group, 0].latent if via_others else []
        for other, item, loading in self.paths:
            if item in weights and other in factors and other != factor:
                # As in `factor_slopes`.
                uncounted = self._regression(other, factor) + reached.get(other, 0.0) * -1.0
                part += uncounted * loading * weights[item]
        return self.at_level(total, 0), self.at_level(part, 0)

    def _regression(self, outcome: str, predictor: str) -> Polynomial:
        """Predict one factor from another, by their average covariance inside a cluster."""
        y, x = self.variables[outcome], self.variables[predictor]
        of_sum, of_y, of_x = (self.at_level(value, 0) for value in (y + x, y, x))
        return x * ((of_sum - of_y - of_x) / 2 / np.where(of_x > 0, of_x, 1.0))


class VaryingVariances(Observations):
    """The variances behind standardised results and effect sizes, from that split."""

    def _decomposed(
        self, group: int, values: Reals, compute: Callable[..., Sequence[Any]]
    ) -> Reals:
        """Draws x the quantities that `compute` lists. It also gets any further columns."""

        def of_chunk(chunk: Reals) -> Reals:
            draws, extra = np.hsplit(chunk, [len(self.table.rows)])
            quantities = compute(Decomposition(self, group, draws), *extra.T)
            return np.column_stack([np.broadcast_to(x, len(chunk)) for x in quantities])

        return in_chunks(max(self.blocks.values(), key=lambda block: block.width), values, of_chunk)

    def _at_level(self, key: BlockKey, values: Reals, names: list[str]) -> Reals:
        return self._decomposed(
            key[0], values, lambda own: [own.at_level(own.variables[x], key[1]) for x in names]
        )

    def variances(self, key: BlockKey, values: Reals) -> Reals:
        found, block = super().variances(key, values), self.blocks[key]
        if self.table.varying and not key[1]:
            names, chance = [*block.observed, *block.latent], self.count_variances(key, values)
            found[:, : block.size] = self._at_level(key, values, names) + chance[:, : block.size]
        return found

    def shares(self, key: BlockKey, values: Reals) -> dict[str, Reals]:
        """A level also has a share in the rows' variables through its coefficients."""
        found, within = super().shares(key, values), self.blocks[key[0], 0]
        if not (self.table.varying and key[1]):
            return found
        names = within.observed + [x for x in within.latent if x not in found]
        shares = dict(zip(names, self._at_level(key, values, names).T, strict=True))
        return found | {name: own for name, own in shares.items() if name in found or own.any()}

    def composite(
        self,
        key: BlockKey,
        values: Reals,
        factor: str,
        weights: Mapping[str, Reals],
        via_others: bool = False,
    ) -> tuple[Reals, Reals]:
        if key[1]:
            return super().composite(key, values, factor, weights, via_others)
        variances = self._decomposed(
            key[0],
            np.column_stack([values, *weights.values()]),
            lambda split, *columns: split.composite(
                factor, dict(zip(weights, columns, strict=True)), via_others
            ),
        )
        return variances[:, 0], variances[:, 1]
