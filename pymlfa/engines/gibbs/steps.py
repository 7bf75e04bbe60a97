"""The PyMC step methods of the mixed-response model. Each leaves the posterior as it is."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import pymc as pm
from pymc.step_methods.compound import BlockedStep, StepMethodState

from pymlfa.engines.gibbs import moves
from pymlfa.engines.gibbs.layout import Layout
from pymlfa.kernels.gibbs import coefficients, collapsed, covariances, thresholds
from pymlfa.kernels.gibbs.records import Lopsided, Priors, Shift, State

type Point = dict[str, np.ndarray]

# A model of one level, or without thresholds, has no such variables.
_ABSENT = {"cuts": np.zeros(0), "between": np.zeros((0, 0)), "effects": np.zeros((0, 1))}


def as_state(point: Point) -> State:
    return State(**_ABSENT | point)


def as_point(state: State) -> Point:
    return {name: value for name, value in state._asdict().items() if value.size}


@dataclass(frozen=True)
class Problem:
    """What the steps know of the model."""

    layout: Layout
    priors: Priors
    shifts: list[Shift]
    imbalanced: Lopsided


class GibbsStep(BlockedStep):
    """A step that changes the point's arrays in place, since the residuals are many."""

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
        return True

    def update(self, state: State) -> None:
        raise NotImplementedError


class TruncatedNormalStep(GibbsStep):
    """The latent normals of binary and ordinal responses, by their quantile function."""

    name, updates = "truncated_normal", ("residuals", "effects")

    @staticmethod
    def needed(problem: Problem) -> bool:
        return any(len(level.ordinals) for level in problem.layout.levels)

    def update(self, state: State) -> None:
        moves.draw_truncated(self.layout, state, self.rng, self.layout.ordinal_columns)


class MaximumIndicantStep(GibbsStep):
    """The latent normals of nominal responses, one at a time, so that none is ever rejected."""

    name, updates = "maximum_indicant", ("residuals", "effects")

    @staticmethod
    def needed(problem: Problem) -> bool:
        return any(len(level.nominals) for level in problem.layout.levels)

    def update(self, state: State) -> None:
        moves.draw_truncated(self.layout, state, self.rng, self.layout.utility_columns)


class ThresholdStep(GibbsStep):
    """Metropolis for the gaps between thresholds."""

    name, updates = "thresholds", ("cuts", "residuals", "effects")

    @staticmethod
    def needed(problem: Problem) -> bool:
        return TruncatedNormalStep.needed(problem)

    def update(self, state: State) -> None:
        for k, level in enumerate(self.layout.levels):
            # A binary response has no gap.
            if any(own[2] > 2 for own in level.ordinals.tolist()):
                own = moves.of_level(state, k)
                thresholds.move_thresholds(level, state, *own, self.problem.priors, self.rng)


class CollapsedStep(GibbsStep):
    """Metropolis for a rare category's correlations and effects, without its latent normals."""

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
    """Each row's missing cells together."""

    name, updates = "missing_cells", ("residuals",)

    @staticmethod
    def needed(problem: Problem) -> bool:
        return problem.layout.missing_cells > 0

    def update(self, state: State) -> None:
        moves.fill_gaps(self.layout, state, self.rng)


class MeanStep(GibbsStep):
    """The effects, their expansion, and the coefficients, from one pass over the rows."""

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
    """Both covariance matrices, from cross-products."""

    name, updates = "covariances", ("within", "between")

    def update(self, state: State) -> None:
        priors = self.problem.priors
        for k, own in enumerate([priors.within, priors.between][: self.layout.top + 1]):
            level, arrays = self.layout.levels[k], moves.of_level(state, k)
            covariances.draw_covariance(level, *arrays, own, priors.entries, self.rng)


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
    values = {variable.name: variable for variable in model.value_vars}
    return [
        kind([values[name] for name in kind.updates if name in values], problem, model=model)
        for kind in STEPS
        if kind.needed(problem)
    ]
