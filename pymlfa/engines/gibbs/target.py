"""The posterior of a latent-normal model of mixed responses, as Gibbs step methods.

The steps update a point: the regression coefficients, the cuts of the ordinal responses, the
covariance matrices `within` and `between` clusters, the rows' latent normals and the cluster
effects. A categorical response has an intercept there and one fixed cut, whereas the table reports
thresholds, which are the cuts less that intercept.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from pymlfa.data.moments import Moments
from pymlfa.engines.effects import MOST_STORED_EFFECTS, effects_dataset
from pymlfa.engines.gibbs.imbalanced import find_imbalanced
from pymlfa.engines.gibbs.layout import Layout
from pymlfa.engines.gibbs.moves import sweep_latents
from pymlfa.engines.gibbs.priors import fixed_cuts, kernel_priors, sampled_as_means
from pymlfa.engines.gibbs.shifts import build_shifts
from pymlfa.engines.gibbs.steps import Point, Problem, as_point, build_steps
from pymlfa.engines.gibbs.structure import Structure
from pymlfa.kernels.gibbs.records import State
from pymlfa.kernels.jit import Reals
from pymlfa.kernels.simd.special import FAR
from pymlfa.parameterization.transformation import Parameterization
from pymlfa.structure.formulation import Formulation
from pymlfa.structure.posterior_variables import to_variables

_PARAMETERS = State._fields[:4]
_DISPERSION = 0.3
"""The sd of the starting means in their variables' sds, and of the starting sds' logarithms."""
_SWEEPS_TO_RESUME = 50
"""These bring new latent values near enough to their distribution for a warm-up to finish."""


@dataclass(frozen=True)
class GibbsTarget:
    """A `CompoundTarget`. The data's `moments` place the starting values."""

    model: Formulation
    parameterization: Parameterization
    moments: Moments

    @cached_property
    def problem(self) -> Problem:
        """The data and the priors as the steps read them."""
        structure = Structure(self.model, sampled_as_means(self.parameterization))
        layout = Layout(structure, fixed=fixed_cuts(structure, self.parameterization))
        priors = kernel_priors(structure, self.parameterization)
        return Problem(layout, priors, build_shifts(layout, priors), find_imbalanced(layout))

    @property
    def cells(self) -> int:
        return self.problem.layout.levels[0].codes.size

    @property
    def parameters(self) -> tuple[str, ...]:
        return _PARAMETERS

    @property
    def kept(self) -> tuple[str, ...]:
        if self.problem.layout.levels[1].codes.size > MOST_STORED_EFFECTS:
            return _PARAMETERS
        return (*_PARAMETERS, "effects")

    def start(self, rng: np.random.Generator) -> Point:
        """Draw a point without correlations or slopes, whose means and variances are dispersed."""
        layout, table, data = self.problem.layout, self.model.table, self.model.data
        structure = layout.structure
        coefficients = np.zeros(len(structure.coefficients))
        cuts = np.where(structure.cut_rows == -1, -FAR, FAR)
        for name, at in structure.intercepts.items():
            mean, sd = 0.0, 1.0
            if table.is_gaussian(name):
                mean, sd = self.moments.mean[name], self.moments.sd[name]
            elif name in table.discrete:
                standard = table.discrete[name].standard_cuts(data.values[name])
                first = structure.first_cuts[name] + 1
                mean = -standard[layout.fixed[name] - first]
                cuts[first : first + len(standard)] = standard + mean
            coefficients[at] = mean + _DISPERSION * sd * rng.standard_normal()
        covariances = []
        for rows in map(np.diag, structure.covariance_rows):
            free = np.array([table.rows[row].free for row in rows], dtype=bool)
            spread = np.exp(2 * _DISPERSION * rng.standard_normal(len(rows)) * free)
            covariances.append(np.diag(self.parameterization.start[rows] * spread))
        return as_point(layout.state((coefficients, cuts, covariances[0], covariances[1])))

    def resume(self, values: Reals, rng: np.random.Generator) -> Point:
        """Invert `Structure.values`, and then draw the latent values given those parameters."""
        layout = self.problem.layout
        structure = layout.structure
        coefficients, cuts, within, between = structure.parameters(values)
        for (_, name), threshold_rows in self.model.table.thresholds.items():
            intercept, first = -cuts[layout.fixed[name]], structure.first_cuts[name] + 1
            coefficients[structure.intercepts[name]] = intercept
            cuts[first : first + len(threshold_rows)] += intercept
        for slope, coefficient in zip(coefficients.copy(), structure.coefficients, strict=True):
            coefficients[structure.intercepts[coefficient.response]] += coefficient.centre * slope
        parameters = coefficients, cuts, within, between
        state = layout.state(parameters, layout.simulated(parameters, rng))
        for _ in range(_SWEEPS_TO_RESUME):
            sweep_latents(layout, state, rng)
        return as_point(state)

    def cautions(self, variables: Mapping[str, Reals]) -> list[str]:
        return []

    def steps(self, model: pm.Model) -> list[Any]:
        return build_steps(self.problem, model)

    def variables(self, draws: Mapping[str, Reals]) -> tuple[dict[str, Reals], xr.Dataset]:
        structure, leading = self.problem.layout.structure, draws["within"].shape[:2]
        absent = {"cuts": np.zeros((*leading, 0)), "between": np.zeros((*leading, 0, 0))}
        values = structure.values(*((absent | dict(draws))[name] for name in _PARAMETERS))
        effects = xr.Dataset()
        if "effects" in draws:
            order = [structure.columns[1].index(name) for name in self.model.effect_names]
            effects = effects_dataset(self.model, draws["effects"][:, :, order].astype(np.float32))
        return to_variables(self.model.table, values), effects
