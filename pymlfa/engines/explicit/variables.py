"""Create and name the PyMC variables of one block, which is one level of one group.

A block's units are that level's rows or clusters, and v lists its observed and then its latent
variables. The names are public. A cluster level's start with `cluster_`, or with `level2_` and so
on if there are several. With several groups, they end in `_g1`, `_g2` and so on.
"""

import warnings
from collections import Counter
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.exceptions import ImputationWarning

from pymlfa.families.base import Given
from pymlfa.kernels.jit import Reals
from pymlfa.parameterization.prior_graph import Scales, Tensor
from pymlfa.parameterization.transformation import Parameterization
from pymlfa.spec.table import BlockKey
from pymlfa.structure.observations import Observations


class BlockVariables:
    """Adds one block's variables to the open model. Lists of integers are positions in v."""

    def __init__(
        self, observations: Observations, parameterization: Parameterization, key: BlockKey
    ) -> None:
        self.observations, self.parameterization = observations, parameterization
        self.block = parameterization.blocks[key]
        names, discrete = observations.responses_observed_at(key), observations.table.discrete
        self.gaussian = [self.block.position[name] for name in names if name not in discrete]
        """The Gaussian responses that are observed at this level."""
        group, level = key
        unit = "row" if level == 0 else "cluster" if observations.top == 1 else f"level{level + 1}"
        self._prefix = f"{unit}_" if level else ""
        self._suffix = f"_g{group + 1}" if len(observations.table.groups) > 1 else ""
        self._units = unit + self._suffix
        pm.modelcontext(None).add_coord(self._units, length=len(observations.members[key]))

    def _name(self, stem: str) -> str:
        return f"{self._prefix}{stem}{self._suffix}"

    def _dims(self, stem: str, labels: list[str]) -> tuple[str, str]:
        """Register a dimension with these labels, and return the dimensions units x labels."""
        pm.modelcontext(None).add_coord(self._name(stem), labels)
        return self._units, self._name(stem)

    def add_innovations(self, sampled: list[int]) -> Tensor:
        """Add free standard normals, as units x the sampled variables."""
        labels = [self.block.variables[k] for k in sampled]
        return pm.Normal(self._name("innovations"), dims=self._dims("innovation", labels))

    def add_factors(self, variables: Tensor, scales: Scales) -> None:
        """Record the latent variables, each times the constant that gives its reported scale."""
        block = self.block
        if block.latent:
            scale = pt.stack([scales[(*block.key, name)] for name in block.latent])
            factors = variables[:, len(block.observed) :] * scale
            pm.Deterministic(
                self._name("factors"), factors, dims=self._dims("factor", block.latent)
            )

    def observe_gaussian(self, mean: Tensor, root: Tensor, independent: bool) -> Tensor:
        """Observe the Gaussian responses, whose covariance is root root', and return them.

        `mean` is units x responses, and `root` may differ by unit. For independent responses,
        `root` is diagonal and missing cells are left out. Otherwise PyMC samples those cells.
        """
        names = [self.block.variables[k] for k in self.gaussian]
        name, dims = self._name("responses"), self._dims("response", names)
        observed = self.observations.data.matrix(names, self.block.key)
        if independent and not np.isnan(observed).any():
            return pm.Normal(name, mean, pt.diagonal(root), observed=observed, dims=dims)
        if independent:
            i, j = np.nonzero(~np.isnan(observed))
            return pm.Normal(name, mean[i, j], pt.diagonal(root)[j], observed=observed[i, j])
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ImputationWarning)
            return pm.MvNormal(name, mean, cov=root @ root.mT, observed=observed, dims=dims)

    def observe_discrete(self, values: Tensor, eta: Tensor, noise: Tensor) -> None:
        """Add one vector of observed cells for each set of responses that share a distribution.

        `eta` has the linear predictors, as units x the block's observed variables. `noise` has the
        variance that each link stands for.
        """
        discrete, sets_of_family = self.observations.table.discrete, Counter[str]()
        alike: dict[tuple[Any, ...], list[str]] = {}
        for name in self.observations.responses_observed_at(self.block.key):
            if x := discrete.get(name):
                kind = x.family, x.link, len(x.categories), x.truncation, x.limits
                alike.setdefault(kind, []).append(name)
        for (family, *_), names in alike.items():
            sets_of_family[family] += 1
            number = f"_{sets_of_family[family]}" if sets_of_family[family] > 1 else ""
            self._observe_alike(f"{family}_responses{number}", names, values, eta, noise)

    def _observe_alike(
        self, stem: str, names: list[str], values: Tensor, eta: Tensor, noise: Tensor
    ) -> None:
        """Add one observed vector, for the cells of these responses that are not missing."""
        table, data, key = self.observations.table, self.observations.data, self.block.key
        response, columns = (
            table.discrete[names[0]],
            np.array([self.block.position[x] for x in names]),
        )
        observed: Reals = np.column_stack(
            [table.discrete[x].positions(data.values[x][data.units(key)]) for x in names]
        )
        units, items = np.nonzero(~np.isnan(observed))
        if not len(units):
            return
        family_rows = [table.family_rows(key[0], name) for name in names]
        parameters = {x: values[[rows[x] for rows in family_rows]][items] for x in family_rows[0]}
        # A probit's residual that covaries with others is only in part its link's.
        parameters["variance"] = noise[columns[items]]
        rows = np.array([table.thresholds.get((key[0], name), []) for name in names], dtype=int)
        parameters["thresholds"] = [values[of_items[items]] for of_items in rows.T]
        exposures = np.array([data.exposure(name)[data.units(key)] for name in names])
        given = Given(eta[units, columns[items]], exposures[items, units], parameters)
        distribution, arguments = response.distribution(pm, given)
        cells = observed[units, items].astype(np.float64 if response.continuous else np.int64)
        distribution(self._name(stem), **arguments, observed=cells)
