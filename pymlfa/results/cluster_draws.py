"""Draw one cluster level's latent variables, and compute each cluster's parameters from them.

A cluster's parameters are its factors, its random coefficients, and the intercepts or thresholds of
the responses that have a part at its level. `position` is that of a row of the parameter table.
Results have shape (draws, clusters), for the clusters of one group if a group is given.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
import xarray as xr

from pymlfa.arguments import Seed, count, one_of
from pymlfa.errors import ModelError, listing
from pymlfa.kernels.jit import Ints, Reals
from pymlfa.progress import counting
from pymlfa.results.posterior import Level, Posterior
from pymlfa.spec.table import THRESHOLD, Row
from pymlfa.structure.equations import Equations, propagate
from pymlfa.structure.rotation import rotate_clusters


@dataclass(frozen=True)
class ClusterDraws:
    """Joint posterior draws of the parameters and of one level's latent variables."""

    posterior: Posterior
    level: int
    values: Reals
    """Draws x table rows."""
    latents: dict[str, Reals]
    """Draws x clusters for each latent variable, and for each response's part at this level."""
    predictors: dict[str, Reals]
    """Draws x clusters for each of the level's predictors that involves an unknown category."""
    correlations: dict[int, Reals]
    """Draws x a group's clusters for each row that correlates cluster-specific rotated factors."""

    @classmethod
    def of(
        cls, fit: xr.DataTree, level: Level | None, draws: int, seed: Seed, progressbar: bool
    ) -> "ClusterDraws":
        posterior = Posterior.of(fit)
        levels = posterior.table.levels
        if level is None and len(levels) > 2:
            raise ModelError(f"Say which clusters with level=, one of {listing(levels[1:])}.")
        number = len(levels) - 1 if level is None else posterior.level(level)
        if not number:
            raise ModelError("This needs a level of clusters. For the rows use factor_scores.")
        conditioner = posterior.spread(count(draws, "draws", 2))
        names = posterior.model.latent_names(number, True)
        unknown = posterior.model.unknown_predictors(number)
        wanted = [names + unknown if k == number else [] for k in range(len(levels))]
        rng, drawn = posterior.stream(seed, "cluster_draws"), []
        with counting("Drawing", progressbar, len(conditioner.draws)) as bar:
            for completion in conditioner.draw(rng, wanted):
                drawn.append(completion.latents[number])
                bar.update()
        by_name = dict(zip(names + unknown, np.moveaxis(np.array(drawn), -1, 0), strict=True))
        latents, predictors = ({x: by_name[x] for x in chosen} for chosen in (names, unknown))
        values = conditioner.draws.values
        rotated, correlations = rotate_clusters(posterior.model, number, values, latents)
        return cls(posterior, number, values, latents | rotated, predictors, correlations)

    @cached_property
    def index(self) -> pd.Index:
        return self.posterior.index(self.level)

    def chosen(self, variable: str | None) -> tuple[str, Reals]:
        """Return the name and the draws of a latent variable, or of one of `parameters`.

        The default is a regression's random intercept, or else the first factor that is not a
        random slope or loading.
        """
        table = self.posterior.table
        available = dict(self.latents)
        if variable is None and self.posterior.model.outcome in available:
            variable = self.posterior.model.outcome
        if variable not in available:
            for group in range(len(table.groups)):
                for name, (_, draws) in self.parameters(group).items():
                    if name not in self.latents:
                        empty = np.full((len(self.values), len(self.index)), np.nan)
                        available.setdefault(name, empty)[:, self.members(group)] = draws
        paths = {node[2] for node, row in table.coefficients.items() if row.is_path}
        if variable is None:
            factors = [x for x in self.latents if self._is_factor(x) and x not in paths]
            if not factors and len(self.latents) > 1:
                raise ModelError(
                    "These clusters have no factor or factor mean. Say what to compare them on "
                    f"with variable=, one of {listing(available, most=20)}."
                )
            variable = [*factors, *self.latents][0]
        return one_of(variable, list(available), "variable"), available[variable]

    def _is_factor(self, name: str) -> bool:
        return any(node[1:] == (self.level, name) for node in self.posterior.table.latents)

    def members(self, group: int) -> Ints:
        """Return the positions of a group's clusters among all the clusters of this level."""
        data = self.posterior.model.data
        return data.clusters[self.level - 1].codes[data.units((group, self.level))]

    def at(self, group: int, level: int, name: str) -> Reals:
        """Return a variable's value in each cluster, or its mean if `level` is another one."""
        data, key = self.posterior.model.data, (group, level)
        if level == self.level:
            drawn = self.latents.get(name, self.predictors.get(name))
            return (
                data.values[name][data.units(key)]
                if drawn is None
                else drawn[:, self.members(group)]
            )
        means = self.posterior.model.predictor_means(key, self.values)
        implied_means = propagate(self.equations(group).paths(level), means | {"": 1.0})
        return implied_means.get(name, 0.0) + np.zeros((len(self.values), 1))

    def equations(self, group: int) -> Equations:
        """Return a group's structural equations, with the covariates of products set to 1."""
        return Equations(
            self.posterior.table,
            group,
            lambda position: self.values[:, position, None],
            lambda _: 1.0,
            lambda level, name: self.at(group, level, name),
        )

    def coefficient(self, position: int) -> Reals:
        """Return each cluster's value of a path, or of a factor's intercept."""
        return self.equations(self.posterior.table.rows[position].group).coefficient(position)

    def intercept_row(self, group: int, name: str) -> int:
        """Return the position of a response's intercept: at the last level that names it."""
        rows = self.posterior.table.intercept_rows
        return rows[max(node for node in rows if (node[0], node[2]) == (group, name))]

    def location(self, position: int) -> Reals:
        """Return each cluster's intercept or threshold of a response.

        The residual of the response's part at this level is added to an intercept, and subtracted
        from a threshold.
        """
        table, row = self.posterior.table, self.posterior.table.rows[position]
        shift = np.zeros(1)
        if row.lhs in self.latents and (row.group, self.level, row.lhs) in table.variance_rows:
            paths = self.equations(row.group).paths(self.level)
            shift = self.at(row.group, self.level, row.lhs) - sum(
                path.term(lambda name: self.at(row.group, self.level, name) if name else 1.0)
                for path in paths
                if path.effect == row.lhs
            )
        return self.values[:, position, None] + (-shift if row.op == THRESHOLD else shift)

    def parameters(self, group: int) -> dict[str, tuple[Row, Reals]]:
        """Return by name the parameters that vary by cluster: the row of the mean, and draws."""
        table, key = self.posterior.table, (group, self.level)
        parameters = {}
        for name in table.factors(key):
            row = table.coefficients.get((*key, name))
            if row is None:
                parameters[name] = Row(name, "", ""), self.at(*key, name)
            else:
                parameters[name] = row, self.coefficient(table.rows.index(row))
        for position, draws in self.correlations.items():
            if (row := table.rows[position]).group == group:
                parameters[" ".join(row.key)] = row, draws
        for name in (x for x in table.responses(key) if x in self.latents):
            if not table.rows[table.variance_rows[(*key, name)]].zero:
                for position in table.thresholds.get(
                    (group, name), [self.intercept_row(group, name)]
                ):
                    row = table.rows[position]
                    parameters[" ".join(row.key).rstrip()] = row, self.location(position)
        return parameters
