"""The distribution of the rows' unknowns, given their data, the parameters and the cluster effects.

It is a finite mixture, with a component for each combination of:

- a state c of the true categories;
- a point g of a grid, for the variables that multiply other unknowns (`Plan.gridded`);
- a quadrature node v, for the variables that several non-Gaussian responses share (`Plan.pivots`).
  The rule is centred and scaled by Laplace's approximation.

With the observed categories c*, the Gaussian observations y and the non-Gaussian responses r_j, a
row's likelihood is

    sum over c, g, v of weight(g, v) p(c, c*) p(g, v, y | c) product over j of p(r_j | c, g, v, y).

Each term, over the sum, is a component's probability. Inside a component the remaining variables
are normal before the r_j are observed. Each p(r_j | ...) is an integral over that response's linear
predictor eta, by adaptive Gauss-Hermite quadrature (Liu and Pierce, 1994).

Arrays are components x draws x rows, or broadcast to that.
"""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from pymlfa.engines.general.enumeration import condition, from_coordinates, state_density
from pymlfa.engines.general.placement import Placement, Precision
from pymlfa.engines.general.plan import Plan
from pymlfa.engines.general.responses import (
    Integral,
    Response,
    Slopes,
    draw_linear_predictor,
    integrate,
)
from pymlfa.engines.general.row_quadrature import (
    Purpose,
    first_grid_points,
    is_log_concave,
    node_count,
    nodes_and_weights,
)
from pymlfa.errors import warn
from pymlfa.kernels.jit import Ints, Reals
from pymlfa.numerics.normal import Number, dot, plus
from pymlfa.structure.system.description import Variable
from pymlfa.structure.system.equations import ArrayEquations
from pymlfa.structure.system.simulation import Columns, draw_columns, draw_unknown
from pymlfa.structure.system.system import State
from pymlfa.structure.system.unit import Unit

HERMITE_NODES = 20
"""For the linear predictor of a single response."""
_MOST_GRID_POINTS = 5000
# With points this many posterior sds apart, a sum is within 1.5% of a normal integral.
_WIDEST_SPACING = 2.0
_GRID_REACH = 5.5  # in sds of a variable, given what precedes it
_NUMBERS_PER_PIECE = 200_000  # the size of one array, which sets how many rows are taken at a time
_MOST_NEWTON_STEPS = 50
# On a link's scale. From below, Newton's step for a count overshoots without bound.
_LONGEST_STEP = 1.5
_SETTLED_SDS = 0.05  # Newton's method stops at a step this short, in sds of the likelihood.
# A density that is not log-concave is wider than its peak suggests, so its rule is widened.
_SHARE_OF_PEAK_CURVATURE = 0.25


def row_posteriors(
    equations: ArrayEquations,
    plan: Plan,
    purpose: Purpose,
    rng: np.random.Generator,
    points: int = 0,
) -> Iterator["RowPosterior"]:
    """Yield the posterior of a few of these rows at a time, on a grid that is fine enough."""
    axes = len(plan.gridded)
    points = points or first_grid_points(plan)
    components = len(plan.states) * points**axes * node_count(equations, plan, purpose)
    step, finer = max(_NUMBERS_PER_PIECE // (components * len(equations.values)), 1), 2 * points - 1
    for start in range(0, len(equations.rows), step):
        few = equations.of_units(slice(start, start + step))
        posterior = RowPosterior(few, plan, purpose, rng, points)
        coarse = posterior.spacing_in_sds() > _WIDEST_SPACING
        if coarse.any() and finer**axes <= _MOST_GRID_POINTS:
            yield from row_posteriors(few.of_units(~coarse), plan, purpose, rng, points)
            yield from row_posteriors(few.of_units(coarse), plan, purpose, rng, finer)
            continue
        if coarse.any():
            warn(
                "The data fix some rows' multiplied variables more finely than the grid that "
                "this result uses, so it is rough for those rows. The fit itself is not "
                "affected. With marginalize=False it holds draws of them."
            )
        yield posterior


def _laplace(
    placement: Placement, responses: Sequence[Response], plan: Plan, shape: tuple[int, int]
) -> tuple[Precision, Slopes]:
    """Find the posterior mode of the variables that the responses share, by Newton's method.

    Return, as draws x rows, the precision H and the score c with which c'eta - eta'H eta / 2
    approximates the responses' log likelihood there.
    """
    system, zeros = placement.unit.equations.system, [0.0] * len(plan.pivots)
    standard: list[Number] = zeros
    for _ in range(_MOST_NEWTON_STEPS):
        at = {eta: x + np.zeros(shape) for eta, x in placement.targets_at(standard).items()}
        precision: dict[Variable, Mapping[Variable, Number]] = {}
        score: Slopes = {}
        for response in responses:
            slopes, rows = response.expansion(at, response.eta in plan.integrated)
            precision |= rows
            score |= {eta: slope + dot(rows[eta], at) for eta, slope in slopes.items()}
        proposed = placement.solve(precision, score, zeros)[0]
        moves = {eta: abs(new - at[eta]) for eta, new in placement.targets_at(proposed).items()}
        excess: Number = 1.0
        for eta in (eta for eta in moves if not system.family(eta.name).continuous):
            excess = np.maximum(excess, moves[eta] / _LONGEST_STEP)
        standard = [old + (new - old) / excess for old, new in zip(standard, proposed, strict=True)]
        distance = sum(precision[eta][eta] * move**2 for eta, move in moves.items())
        if np.max(excess) == 1 and np.max(distance) < _SETTLED_SDS**2:
            break
    return precision, score


@dataclass(frozen=True)
class _StatePosterior:
    """The components that belong to one state."""

    unit: Unit
    log_weight: Number
    """The joint log density of the data and the component, times the component's weight."""
    standard: list[Number]
    """The shared variables at each node, as standard normals of their prior (v in `placement`)."""
    integrals: dict[Variable, Integral]
    """The log likelihood of each response whose linear predictor still has a variance."""
    expansions: tuple[Precision, Slopes]
    """What `_laplace` returned."""


class RowPosterior:
    """The mixture for some rows with one pattern of observations.

    The grid has `points` along each axis. `log_weights` are the logs of the terms of the
    likelihood, and `shape` is that of one state's components.
    """

    def __init__(
        self,
        equations: ArrayEquations,
        plan: Plan,
        purpose: Purpose,
        rng: np.random.Generator,
        points: int = 0,
    ) -> None:
        self.equations, self.plan, self.rows, self.purpose = (
            equations,
            plan,
            equations.rows,
            purpose,
        )
        self.points = points or first_grid_points(plan)
        axis, spacing = np.linspace(-_GRID_REACH, _GRID_REACH, self.points, retstep=True)
        grid = np.array(list(itertools.product(axis, repeat=len(plan.gridded))))
        nodes, log_weights = nodes_and_weights(equations, plan, purpose, rng)
        self._node_count = len(log_weights)
        self.shape = (len(grid) * self._node_count, *equations.shape)
        self.grid = {
            variable: coordinates.repeat(self._node_count)[:, None, None]
            + (spacing * (rng.random(equations.shape) - 0.5) if purpose == "draw" else 0.0)
            for variable, coordinates in zip(plan.gridded, grid.T, strict=True)
        }
        self._nodes = np.tile(nodes, (1, len(grid), 1, 1))
        self._log_weights = np.tile(log_weights, (len(grid), 1, 1))
        if plan.gridded:
            self._log_weights += len(plan.gridded) * np.log(spacing / np.sqrt(2 * np.pi))
        self.states = [self._given(state) for state in plan.states]
        self.log_weights = self._stack([state.log_weight for state in self.states])

    def _given(self, state: State) -> _StatePosterior:
        """Compute the components of one state, for all the points of the grid and all the nodes."""
        equations, plan = self.equations, self.plan
        dummies, of_categories = state_density(equations, state)
        unit, of_data = condition(
            equations,
            state.pattern,
            dummies,
            plan.linearizers,
            from_coordinates(self.grid.__getitem__),
        )
        parts = [self._log_weights, of_categories, of_data]
        responses = [Response(unit, eta, state.pattern) for eta in plan.responses]
        standard: list[Number] = []
        expansions: tuple[Precision, Slopes] = {}, {}
        if plan.pivots or (self.purpose == "mode" and plan.needs_pseudo_observations):
            placement = Placement(unit, plan.pivots, [eta for x in responses for eta in x.means])
            precision, score = expansions = _laplace(placement, responses, plan, equations.shape)
            share = (
                1.0
                if self.purpose == "mode" or is_log_concave(equations, plan)
                else _SHARE_OF_PEAK_CURVATURE
            )
            standard, of_pivots = placement.solve(
                {a: {b: share * h for b, h in row.items()} for a, row in precision.items()},
                {x: share * c for x, c in score.items()},
                list(self._nodes),
            )
            placement.settle(standard)
            parts.append(of_pivots)
        integrals = {
            x.eta: integrate(
                x.family,
                x.mean + np.zeros(equations.shape),
                x.arguments(x.eta in plan.integrated),
                HERMITE_NODES,
            )
            for x in responses
            if x.family.is_compiled
        }
        parts += [integral.value for integral in integrals.values()]
        parts += [x.log_likelihood(x.means) for x in responses if not x.family.is_compiled]
        integrals = {eta: integrals[eta] for eta in plan.integrated}
        return _StatePosterior(unit, plus(*parts), standard, integrals, expansions)

    def _stack(self, by_state: Sequence[Number]) -> Reals:
        """Join the states' arrays into components x draws x rows."""
        return np.concatenate([np.broadcast_to(values, self.shape) for values in by_state])

    def spacing_in_sds(self) -> Reals:
        """Return each row's grid spacing in posterior sds, on the axis where it is widest.

        The second difference of a normal log density is -(spacing / sd)^2. It is taken at the most
        probable point.
        """
        curvatures = np.zeros(self.equations.shape)
        if self.plan.gridded:
            logs = _log_total(
                self.log_weights.reshape(-1, self._node_count, *self.shape[1:]), axis=1
            )
            peak = logs.argmax(axis=0)[None]
            for stride in self.points ** np.arange(len(self.plan.gridded)):
                at = peak // stride % self.points
                centre = peak + stride * (np.clip(at, 1, self.points - 2) - at)
                low, middle, high = (
                    np.take_along_axis(logs, centre + k * stride, axis=0)[0] for k in (-1, 0, 1)
                )
                with np.errstate(invalid="ignore"):
                    curvatures = np.fmax(curvatures, 2 * middle - low - high)
        return np.sqrt(curvatures.mean(axis=0))

    def log_density(self) -> Reals:
        """Return the log likelihood of all the rows' observed values, as draws x rows."""
        constants = self.equations.system.response_constants
        return _log_total(self.log_weights, axis=0) + constants[self.rows]

    @cached_property
    def probabilities(self) -> Reals:
        """The posterior probability of each component."""
        return special.softmax(self.log_weights, axis=0)

    def _average(self, by_state: Sequence[Number]) -> Reals:
        """Return the posterior mean over the components, as draws x rows."""
        return (self.probabilities * self._stack(by_state)).sum(axis=0)

    def expansion(self) -> tuple[Precision, Slopes]:
        """Return the precision and the score of the responses, averaged over the states."""
        precisions, scores = zip(*(state.expansions for state in self.states), strict=True)
        precision = {
            a: {b: self._average([x[a][b] for x in precisions]) for b in row}
            for a, row in precisions[0].items()
        }
        return precision, {eta: self._average([x[eta] for x in scores]) for eta in precision}

    def has_moments(self, variable: Variable) -> bool:
        """Say whether `moments` can give a variable's moments. If not, it can only be drawn."""
        unit = self.states[0].unit
        return variable in unit.known or variable in unit.functions

    def moments(self, variable: Variable) -> tuple[Reals, Reals]:
        """Return the mean and the variance of a continuous variable or a dummy, as draws x rows.

        In a component, let l be a response's log likelihood as a function of the mean of its eta,
        and s the variable's covariance with eta. The response adds s l' to the variable's mean, and
        s^2 l'' to its variance (Stein's lemma). The components combine by the law of total
        variance.
        """
        means, variances = [], []
        for state in self.states:
            function, residuals = state.unit.function(variable), state.unit.residuals
            mean, variance = residuals.mean(function), residuals.variance(function)
            for eta, integral in state.integrals.items():
                covariance = dot(
                    state.unit.function(eta).weights, residuals.cross_covariance(function)
                )
                mean = mean + covariance * integral.slope
                variance = variance - covariance**2 * integral.curvature
            means.append(mean)
            variances.append(variance)
        centre = self._average(means)
        squares = [
            variance + (mean - centre) ** 2 for mean, variance in zip(means, variances, strict=True)
        ]
        return centre, np.maximum(self._average(squares), 0.0)

    def draw(self, rng: np.random.Generator) -> tuple[dict[Variable, Reals], Columns]:
        """Draw every variable and every column given the data, as draws x rows."""
        shape = self.equations.shape
        component = (np.cumsum(self.probabilities, axis=0)[:-1] < rng.random(shape)).sum(axis=0)
        variables: dict[Variable, Reals] = {}
        columns: Columns = {}
        # The states have one pattern, unless they also run through a missing `error_by`.
        patterns = [state.pattern for state in self.plan.states]
        for pattern in dict.fromkeys(patterns):
            chosen = np.array([other == pattern for other in patterns])[component // self.shape[0]]
            stand_in = patterns.index(pattern) * self.shape[0]
            components = np.where(chosen, component, stand_in)
            drawn, cells = self._draw_from(components, patterns.index(pattern), rng)
            for variable, new in drawn.items():
                earlier = variables.get(variable, np.nan)
                variables[variable] = np.where(chosen, np.asarray(new), earlier)
            for name, new in cells.items():
                columns[name] = np.where(chosen, new, columns.get(name, new))
        return variables, columns

    def _draw_from(
        self, component: Ints, like: int, rng: np.random.Generator
    ) -> tuple[dict[Variable, Number], Columns]:
        """Draw all that is unknown inside the `component` that was drawn for each draw and row.

        All those components have the pattern of the state numbered `like`.
        """
        equations, plan, system = self.equations, self.plan, self.equations.system
        pattern, (state, point) = plan.states[like].pattern, np.divmod(component, self.shape[0])

        def chosen(by_state: Sequence[Number]) -> Reals:
            return np.take_along_axis(self._stack(by_state), component[None], axis=0)[0]

        def coordinate(variable: Variable) -> Reals:
            return np.take_along_axis(
                np.broadcast_to(self.grid[variable], self.shape), point[None], axis=0
            )[0]

        columns = system.enumerated(pattern.group, 0)
        true = np.array([x.true for x in plan.states], dtype=np.int64).reshape(len(plan.states), -1)
        dummies = {
            dummy: 1.0 * (true[state, number] == category)
            for number, column in enumerate(columns)
            for category, dummy in enumerate(system.dummies(0, column))
            if dummy in self.states[like].unit.known
        }
        unit = condition(
            equations, pattern, dummies, plan.linearizers, from_coordinates(coordinate)
        )[0]
        functions = [unit.function(pivot) for pivot in plan.pivots]
        standard = [
            chosen(by_state) for by_state in zip(*(x.standard for x in self.states), strict=True)
        ]
        unit.residuals.shift(unit.residuals.factorize(functions), standard)
        for eta in plan.integrated:
            response = Response(unit, eta, pattern)
            unit.fix(eta, draw_linear_predictor(response, equations.shape, HERMITE_NODES, rng))
        variables = draw_unknown(unit, equations.shape, rng.standard_normal)
        observed = {x: np.asarray(k) for x, k in zip(columns, pattern.categories, strict=True)}
        return variables, draw_columns(equations, variables, rng, observed)


def _log_total(logs: Reals, axis: int) -> Reals:
    """Compute log sum exp. SciPy's takes several times as long."""
    peak = logs.max(axis=axis)
    return peak + np.log(np.exp(logs - np.expand_dims(peak, axis)).sum(axis=axis))
