"""The PyMC step methods of the mixed-response model's Gibbs sampler.

The model is that of Goldstein, Carpenter, Kenward and Levin (2009). Each categorical response is
determined by latent normal variables and its thresholds. Those and the Gaussian responses follow a
multivariate regression,

    y = coefficients * predictors + random effects * predictors + residual,

where the residuals have the covariance `within`, and the clusters' effects `between`. Each step
updates some of the unknowns in a `State`, and leaves the posterior invariant. `STEPS` gives their
order.
"""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import pymc as pm
from pymc.step_methods.compound import BlockedStep, StepMethodState

from pymlfa.engines.gibbs import moves
from pymlfa.engines.gibbs.layout import Layout
from pymlfa.kernels.gibbs import coefficients, collapsed, covariances, thresholds
from pymlfa.kernels.gibbs.records import ImbalancedColumns, Priors, Shift, State

type Point = dict[str, np.ndarray]

# A model of one level, or without thresholds, has no such variables.
_ABSENT = {"cuts": np.zeros(0), "between": np.zeros((0, 0)), "effects": np.zeros((0, 1))}


def as_state(point: Point) -> State:
    """View PyMC's point as a `State`. The arrays are shared, not copied."""
    return State(**_ABSENT | point)


def as_point(state: State) -> Point:
    """View a `State` as PyMC's point, without its empty arrays."""
    return {name: value for name, value in state._asdict().items() if value.size}


@dataclass(frozen=True)
class Problem:
    """The fixed arrays that the steps need."""

    layout: Layout
    """The data."""
    priors: Priors
    shifts: list[Shift]
    """For the non-centred update of the coefficients, and in two levels for the centred one."""
    imbalanced: ImbalancedColumns
    """The categorical responses that get the `CollapsedStep`."""


class GibbsStep(BlockedStep):
    """A step that changes the point's arrays in place, since copying the residuals would be slow.

    `updates` names the arrays that it changes.
    """

    updates: ClassVar[tuple[str, ...]]
    _state_class = StepMethodState

    def __init__(
        self, vars: list[Any], problem: Problem, *, model: pm.Model, blocked: bool = True
    ) -> None:
        self.vars, self.problem, self.layout = vars, problem, problem.layout
        self.rng = np.random.default_rng()

    def step(self, point: Point) -> tuple[Point, list[dict[str, Any]]]:
        self.update(as_state(point))
        return point, [{}]

    @staticmethod
    def needed(problem: Problem) -> bool:
        """Return whether this model has anything for the step to do."""
        return True

    def update(self, state: State) -> None:
        raise NotImplementedError


class TruncatedNormalStep(GibbsStep):
    """Draw the latent normals of binary and ordinal responses (Albert and Chib, 1993).

    Each is normal given the other variables, and truncated to its category's interval.
    """

    name, updates = "truncated_normal", ("residuals", "effects")

    @staticmethod
    def needed(problem: Problem) -> bool:
        return any(len(level.ordinals) for level in problem.layout.levels)

    def update(self, state: State) -> None:
        moves.draw_truncated(self.layout, state, self.rng, self.layout.ordinal_columns)


class MaximumIndicantStep(GibbsStep):
    """Draw the latent utilities of nominal responses, one at a time and so without rejection.

    Aitchison and Bennett (1970) call this multinomial probit the maximum indicant model.
    """

    name, updates = "maximum_indicant", ("residuals", "effects")

    @staticmethod
    def needed(problem: Problem) -> bool:
        return any(len(level.nominals) for level in problem.layout.levels)

    def update(self, state: State) -> None:
        moves.draw_truncated(self.layout, state, self.rng, self.layout.utility_columns)


class ThresholdStep(GibbsStep):
    """Update the gaps between thresholds by Metropolis steps."""

    name, updates = "thresholds", ("cuts", "residuals", "effects")

    @staticmethod
    def needed(problem: Problem) -> bool:
        return TruncatedNormalStep.needed(problem)

    def update(self, state: State) -> None:
        for k, level in enumerate(self.layout.levels):
            # A binary response has no gap.
            if any(categories > 2 for _, _, categories, _ in level.ordinals.tolist()):
                arrays = moves.of_level(state, k)
                thresholds.move_thresholds(level, state, *arrays, self.problem.priors, self.rng)


class CollapsedStep(GibbsStep):
    """Update an imbalanced response's correlations and effects, without its latent normals.

    A response is imbalanced if one category is very common, or many clusters lie wholly in its
    lowest or highest. Given the latent normals, those parameters would then hardly move, so this
    step integrates the normals out.
    """

    name, updates = "collapsed", ("coefficients", "within", "between", "residuals", "effects")

    @staticmethod
    def needed(problem: Problem) -> bool:
        return len(problem.imbalanced.columns) > 0

    def update(self, state: State) -> None:
        layout, problem = self.layout, self.problem
        collapsed.move_imbalanced(
            layout.levels[0], layout.bounds, state, problem.imbalanced, problem.priors, self.rng
        )


class MissingCellStep(GibbsStep):
    """Draw each row's missing cells together."""

    name, updates = "missing_cells", ("residuals",)

    @staticmethod
    def needed(problem: Problem) -> bool:
        return problem.layout.missing_cells > 0

    def update(self, state: State) -> None:
        moves.fill_gaps(self.layout, state, self.rng)


class MeanStep(GibbsStep):
    """Update the random effects and the coefficients, from the residuals' sums by cluster.

    The effects' covariance is updated in between, in the non-centred form. The coefficients get a
    non-centred and a centred update (Yu and Meng, 2011).
    """

    name, updates = "means", ("coefficients", "between", "residuals", "effects")

    def update(self, state: State) -> None:
        layout, priors = self.layout, self.problem.priors
        given = layout.levels[0], layout.clusters, state, layout.sums
        moves.gather(layout, state)
        if layout.top:
            moves.draw_effects(layout, state, self.rng)
            covariances.expand_effects(*given, priors, self.rng)
        for shift in self.problem.shifts:
            coefficients.draw_coefficients(*given, shift, priors, self.rng)
        moves.scatter(layout, state)


class CovarianceStep(GibbsStep):
    """Update both covariance matrices, given the residuals."""

    name, updates = "covariances", ("within", "between")

    def update(self, state: State) -> None:
        priors = self.problem.priors
        for k in range(self.layout.top + 1):
            level_priors = priors.between if k else priors.within
            level, arrays = self.layout.levels[k], moves.of_level(state, k)
            covariances.draw_covariance(level, *arrays, level_priors, priors.entries, self.rng)


# The latent normals come first, since a start does not put them inside their categories.
STEPS = (
    TruncatedNormalStep,
    MaximumIndicantStep,
    ThresholdStep,
    CollapsedStep,
    MissingCellStep,
    MeanStep,
    CovarianceStep,
)


def build_steps(problem: Problem, model: pm.Model) -> list[GibbsStep]:
    """Return the steps that this model needs, in the order of one sweep."""
    values = {variable.name: variable for variable in model.value_vars}
    return [
        kind([values[name] for name in kind.updates if name in values], problem, model=model)
        for kind in STEPS
        if kind.needed(problem)
    ]
