"""What a path model implies as a system of equations: with products, or with unknown categories.

Its variances, standardised values and reliabilities are those of an ordinary path model whose
predictors are the true categories. Only the predictors' means and covariances are no longer the
data's: they follow from the multinomial logit of the true categories, draw by draw.

`values` has the parameter table's rows on its last axis. A block is one level of one group.
"""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from pymlfa.kernels.jit import Reals
from pymlfa.numerics.normal import Linear, Number, plus
from pymlfa.spec.loops import feedback_loops
from pymlfa.spec.products import with_cluster_covariates_as_causes
from pymlfa.spec.table import BlockKey
from pymlfa.structure.formulation import Formulation
from pymlfa.structure.plug_in import plug_in_values
from pymlfa.structure.quantities import Scope
from pymlfa.structure.standardize import with_unit_factors
from pymlfa.structure.system.description import Variable
from pymlfa.structure.system.equations import ArrayEquations, Effects
from pymlfa.structure.system.formulation import SystemFormulation
from pymlfa.structure.system.from_regression import equation_levels, random_effects
from pymlfa.structure.system.plug_in_estimates import PlugInEstimates
from pymlfa.structure.system.simulation import block_equations, draw_unknown
from pymlfa.structure.system.system import System
from pymlfa.structure.system.terms import expand_atoms
from pymlfa.structure.system.unit import Unit

# So many draws of the clusters' log odds put the error of a predictor's sd well under 1%.
_FEWEST_UNITS = 1000
_NUMBERS_PER_PASS = 200_000


class PathFormulation(SystemFormulation):
    @cached_property
    def paths(self) -> "TrueCategoryPaths":
        """The ordinary path model. In its data, the measurements stand in for the true values."""
        table, estimates = self.table.path_model, PlugInEstimates(self.system)
        names = [x for key in table.blocks for x in table.predictors(key)] + table.moderators
        stand_ins = {x: estimates.term(x, 0) for x in names if x in self.system.measurement.terms}
        data = replace(self.data, values={**self.data.values, **stand_ins})
        return TrueCategoryPaths(with_cluster_covariates_as_causes(table), data, self.system)

    def latent_names(self, level: int, effects: bool) -> list[str]:
        return self.paths.latent_names(level, effects) + self.true_value_names(level)

    def unknown_predictors(self, level: int) -> list[str]:
        """List a level's predictors that depend on an unknown true category."""
        blocks = (block for key, block in self.paths.blocks.items() if key[1] == level)
        names = dict.fromkeys(name for block in blocks for name in block.predictors)
        return [name for name in names if self.system.measurement.uncertain_atoms(name)]

    def predictor_means(self, key: BlockKey, values: Reals) -> dict[str, Reals]:
        names = self.paths.blocks[key].predictors
        means = self.paths.predictor_moments(key, values, names)[0]
        return {name: means[..., k, None] for k, name in enumerate(names)}

    def cluster_latent(self, values: Reals, effects: Effects, level: int, name: str) -> Reals:
        """Return one of a level's `latent_names` or `unknown_predictors`, as draws x clusters."""
        if name not in self.unknown_predictors(level):
            return super().cluster_latent(values, effects, level, name)
        # In the equations of a cluster's first row, all of the cluster's variables are effects.
        equations = ArrayEquations(
            self.system, 0, 0, self.system.first_rows(level), values, effects
        )
        terms = expand_atoms(self.table, self.system.measurement.terms[name], 0)
        return plus(*(equations.term(term, {}) for term in terms))

    def standardize(self, values: Reals, scope: Scope) -> Reals:
        """Standardise the path model. The true categories' logit model and the rates stay raw."""
        standardized, rows = values.copy(), self.table.path_rows
        standardized[..., rows] = super().standardize(values, scope)[..., rows]
        return standardized

    def posterior_centre(self, values: Reals, effects: Effects) -> tuple[Reals, Effects]:
        """Return the point at which DIC's deviance is evaluated, as a single draw.

        No factor's scale or sign and no covariate's origin affects it. Each cluster effect is its
        expected value under that point, plus the posterior mean of its deviation from its expected
        value.
        """
        if any(feedback_loops(self.paths.table)):
            centre = with_unit_factors(self.paths, values).mean(axis=0, keepdims=True)
        else:
            centre = plug_in_values(self.paths, values)
        means = super().posterior_centre(values, effects)[1]
        moved = {variable: mean.copy() for variable, mean in means.items()}
        for key in self.cluster_columns if effects else ():
            at_draws, at_centre = (
                self._expected(key, values, effects),
                self._expected(key, centre, means),
            )
            for variable, expected in at_centre.items():
                moved[variable][:, self.members[key]] += expected - at_draws[variable].mean(axis=0)
        return centre, moved

    def _expected(self, key: BlockKey, values: Reals, effects: Effects) -> dict[Variable, Number]:
        """Return a block's means given its true categories, as draws x clusters."""
        equations = block_equations(self.system, key, values, effects)
        unit, categorical = Unit(equations), self.system.categorical(key[1])
        dummies = [x for name in categorical for x in self.system.dummies(key[1], name)]
        unit.known |= {dummy: equations.effect(dummy) for dummy in dummies}
        return draw_unknown(unit, equations.shape, np.zeros)


@dataclass
class TrueCategoryPaths(Formulation):
    """The path model alone, with the predictors' moments taken from the categories' logit model.

    Its table is `Table.path_model`, whose values have the same columns as the whole table's.
    """

    system: System
    _moments: dict[tuple[BlockKey, tuple[str, ...], bytes], tuple[Reals, Reals]] = field(
        default_factory=dict
    )

    def predictor_moments(
        self, key: BlockKey, values: Reals, names: list[str]
    ) -> tuple[Reals, Reals]:
        """Return the predictors' means, ... x names, and covariances, ... x names x names.

        They average over the block's units, and over their true categories by their probabilities.
        """
        measurement = self.system.measurement
        atoms = (atom for name in names for atom in measurement.terms.get(name, ()))
        if not any(atom.variable in measurement.uncertain for atom in atoms):
            return super().predictor_moments(key, values, names)
        draws = values.reshape(-1, values.shape[-1])
        # Most results ask several times for the same draws.
        cached = key, tuple(names), np.delete(draws, self.system.table.path_rows, axis=1).tobytes()
        if cached not in self._moments:
            step = max(_NUMBERS_PER_PASS // max(len(self.members[key]), _FEWEST_UNITS), 1)
            parts = [
                self._average(key, draws[k : k + step], names) for k in range(0, len(draws), step)
            ]
            first, second = zip(*parts, strict=True)
            self._moments[cached] = np.concatenate(first), np.concatenate(second)
        means, covariances = self._moments[cached]
        leading = values.shape[:-1]
        return means.reshape(*leading, -1), covariances.reshape(*leading, len(names), -1)

    def _average(self, key: BlockKey, values: Reals, names: list[str]) -> tuple[Reals, Reals]:
        """Compute those moments for a few draws, from E[x] and E[x x']."""
        system, rows = self.system, self.system.representative_rows(key)
        rows = np.tile(rows, -(-_FEWEST_UNITS // len(rows)) if system.top > key[1] else 1)
        equations = ArrayEquations(system, *key, rows, values, by_unit_effects=True)
        # About a centre, since the squares of a predictor far from 0 would cancel.
        centre = self.data.matrix(names, key).mean(axis=0)
        means, squares = (
            np.zeros((len(values), len(names))),
            np.zeros((len(values), len(names), len(names))),
        )
        for probability, known in _true_categories(equations, system.top, 1.0, {}):
            predictors = np.stack([self._predictor(equations, x, known) for x in names], axis=1)
            predictors -= centre[:, None]
            weighted = predictors * (probability * np.ones(equations.shape))[:, None] / len(rows)
            means += weighted.sum(axis=2)
            squares += weighted @ predictors.mT
        return centre + means, squares - means[:, None] * means[:, :, None]

    def _predictor(
        self, equations: ArrayEquations, name: str, known: dict[Variable, Number]
    ) -> Reals:
        """Return a predictor as 1 x units, given the true categories."""
        atoms = self.system.measurement.terms.get(name)
        if atoms is None:
            return equations.column(self.data.values[name])[None]
        terms = expand_atoms(self.system.table, atoms, 0)
        return plus(*(equations.term(term, known) for term in terms)) + np.zeros(
            (1, len(equations.rows))
        )


def _true_categories(
    equations: ArrayEquations, level: int, probability: Number, known: dict[Variable, Number]
) -> Iterator[tuple[Number, dict[Variable, Number]]]:
    """Yield the probability and dummies of each combination of categories, from `level` down.

    Each unit gets separate random effects on the log odds, from the same standard normals under all
    draws.
    """
    if level < equations.level:
        yield probability, known
        return
    system, at_level = equations.system, replace(equations, level=level)
    effects = random_effects(
        system.table, equations.group, equation_levels(system.table, system.measurement)
    )
    residuals, rng = Unit(at_level).residuals, np.random.default_rng(level)
    for effect in (x for x in effects if x.level == level):
        half = rng.standard_normal(-(-len(equations.rows) // 2))
        standard = np.r_[half, -half][: len(equations.rows)] / np.sqrt(np.mean(half**2))
        known = known | {effect: residuals.draw(Linear(0.0, {effect: 1.0}), standard)}
    names = system.categorical(level)
    for categories in itertools.product(*(range(len(system.dummies(level, x))) for x in names)):
        with_these, joint = dict(known), probability
        for name, category in zip(names, categories, strict=True):
            joint = joint * np.exp(at_level.log_probabilities(name, with_these)[category])
            with_these |= {
                x: float(k == category) for k, x in enumerate(system.dummies(level, name))
            }
        yield from _true_categories(equations, level - 1, joint, with_these)
