"""Split the variance of the rows' variables over the levels, where paths vary.

A cluster level has the variance of a variable's mean given that level. The rows have the rest,
which is the average variance inside a cluster. Covariates count as normal, with their own moments.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from pymlfa.data.moments import pairwise_covariance
from pymlfa.kernels.jit import Reals
from pymlfa.models.latent.implied import joint_covariance
from pymlfa.models.latent.observations import Observations
from pymlfa.models.varying.equations import Equations, propagate, steady_mask
from pymlfa.models.varying.polynomials import Expectations, Polynomial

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
        clusters = self.seen.data.clusters
        around = [k for k, own in enumerate(clusters, 1) if clusters[level - 1].nested_in(own)]
        with_own, without = (
            self.expect.variance(self.expect.given(value, levels))
            for levels in (around, set(around) - {level})
        )
        return with_own - without

    def composite(self, factor: str, keys: Mapping[str, float]) -> tuple[Any, Any]:
        """Inside a cluster: the variance of a signed sum of items, and the factor's part of it."""
        total = sum(key * self.variables[name] for name, key in keys.items())
        reached = propagate(self.paths, {factor: self.variables[factor]})
        part = sum(key * reached.get(name, 0.0) for name, key in keys.items())
        return self.at_level(total, 0), self.at_level(part, 0)
