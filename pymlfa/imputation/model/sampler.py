"""One chain's state in one group, and the sweep that updates it."""

import itertools
from dataclasses import dataclass

import numpy as np

from pymlfa.data.classifications import Classification
from pymlfa.imputation.model.columns import Rules, Values
from pymlfa.imputation.model.design import Design
from pymlfa.imputation.model.distributions import Distribution
from pymlfa.imputation.model.glm import Glm
from pymlfa.imputation.model.latent import LatentColumn
from pymlfa.imputation.model.levels import Level
from pymlfa.imputation.model.matching import match_drawn_values, match_predicted_means
from pymlfa.imputation.model.predictors import Dependents, draw_predictor
from pymlfa.imputation.model.regression import Regression
from pymlfa.kernels.jit import Ints, Reals

_BLOCK = 8
"""So many columns are updated while the residuals of the others stay as they are."""


@dataclass
class GeneralizedResponse:
    """An analysis's response that has a likelihood of its own."""

    name: str
    glm: Glm
    regression: Regression
    observed: Reals
    distribution: Distribution

    def draw(self, units: Ints, rng: np.random.Generator) -> tuple[Reals, Reals]:
        """Draw responses for some units, as the likelihood has them and as the data do.

        They differ for a binary response, which the likelihood has as 0 and 1.
        """
        drawn = self.glm.likelihood.draw(self.glm.fitted[0, units], units, rng)
        codes = np.array(self.distribution.codes)
        return drawn, codes[drawn.astype(np.intp)] if len(codes) else drawn


@dataclass
class Sampler:
    """The state. `values` has the current value of every column in each of the group's rows."""

    values: Values
    rules: Rules
    units: list[Classification]
    design: Design
    levels: list[Level]
    columns: list[LatentColumn]
    response: GeneralizedResponse | None
    dependents: dict[str, Dependents]
    """For each incomplete column on which a later stage depends."""

    def sweep(self, rng: np.random.Generator) -> None:
        """Update the parameters, and then the missing values."""
        rows = self.levels[0]
        for block in itertools.batched((x for x in self.columns if x.level is rows), _BLOCK):
            with rows.changing_only(slice(block[0].variables.start, block[-1].variables.stop)):
                for column in block:
                    column.sweep(self.design, self.levels, rng)
        for column in (x for x in self.columns if x.level is not rows):
            column.sweep(self.design, self.levels, rng)
        if self.response:
            self.response.glm.sweep(self.response.regression, self.design, self.levels, rng)
        for level in self.levels:
            level.draw_covariance(rng)
        for column in (x for x in self.columns if x.name in self.dependents):
            for is_local in (False, True):
                draw_predictor(
                    column, self.dependents[column.name], self.values, self.rules, self.design,
                    self.levels, is_local, rng,
                )  # fmt: skip
        if self.response:
            self._draw_response(self.response, rng)
        for level in self.levels:
            level.draw_missing(rng)
        for column in (x for x in self.columns if x.name not in self.dependents):
            if len(units := np.flatnonzero(np.isnan(column.observed))):
                drawn = column.values(column.latent(units))
                self._fill(self.values, column.name, column.regressions[0].level, units, drawn)

    def _draw_response(self, response: GeneralizedResponse, rng: np.random.Generator) -> None:
        if not len(units := np.flatnonzero(np.isnan(response.observed))):
            return
        drawn, new = response.draw(units, rng)
        is_possible = (new >= response.distribution.limits.lower) & (
            new <= response.distribution.limits.upper
        )
        if dependents := self.dependents.get(response.name):
            proposal = dependents.propose(new, self.values, self.rules, self.design, self.levels)
            log_ratio = np.where(is_possible, dependents.log_ratio(proposal), -np.inf)
            is_accepted = dependents.accept(proposal, log_ratio, self.values, self.design, rng)
            response.glm.likelihood.y[units[is_accepted]] = drawn[is_accepted]
        else:
            self._fill(
                self.values,
                response.name,
                response.regression.level,
                units[is_possible],
                new[is_possible],
            )

    def _fill(self, values: Values, name: str, level: int, units: Ints, drawn: Reals) -> None:
        """Write the values of some units to their rows."""
        if level == 0:
            values[name][units] = drawn
            return
        by_unit = values[name][self.units[level].first_rows]
        by_unit[units] = drawn
        values[name][:] = by_unit[self.units[level].codes]

    def matched(self, names: list[str], rng: np.random.Generator) -> Values:
        """Return the values with donors' in the named columns. The chain goes on without them."""
        values = self.values | {name: self.values[name].copy() for name in names}
        residuals = [level.residuals.copy() for level in self.levels]
        modelled: list[tuple[LatentColumn | GeneralizedResponse, int]] = [
            (x, x.regressions[0].level) for x in self.columns
        ]
        modelled += [(self.response, self.response.regression.level)] if self.response else []
        for column, level in ((x, level) for x, level in modelled if x.name in names):
            units = np.flatnonzero(np.isnan(column.observed))
            if len(units) in (0, len(column.observed)):
                continue
            if isinstance(column, LatentColumn) and column.name not in self.dependents:
                donated = match_predicted_means(column, rng)
            else:
                drawn = values[column.name][self.units[level].first_rows[units]]
                donated = match_drawn_values(drawn, column.observed, rng)
            self._fill(values, column.name, level, units, donated)
        for level_state, unchanged in zip(self.levels, residuals, strict=True):
            level_state.residuals = unchanged
        return values
