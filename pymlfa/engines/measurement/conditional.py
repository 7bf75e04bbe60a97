"""The rows' true values given all their data, the parameters and the clusters' effects."""

import itertools
from collections.abc import Iterator
from functools import cached_property

import numpy as np
from scipy import special

from pymlfa.engines.measurement.discrete import Cells
from pymlfa.engines.measurement.states import State, add_response, measure, measured_state
from pymlfa.engines.measurement.support import check_pattern
from pymlfa.errors import warn
from pymlfa.kernels.jit import Ints, Reals
from pymlfa.structure.regression.arrays import Arrays, Effects
from pymlfa.structure.regression.normal import Normal, Number, is_zero
from pymlfa.structure.regression.simulation import draw_all, draw_response
from pymlfa.structure.regression.structure import Pattern, Structure

_GRID_POINTS = (1, 41, 27, 17)
"""At first, for each true value that cannot be integrated exactly, by the number of those."""
_MOST_NODES = 5000
# With points this many posterior sds apart, a sum is within 1.5% of a normal integral.
_WIDEST_SPACING = 2.0
_GRID_REACH = 5.5
_HERMITE_NODES = 20
_NUMBERS_PER_PIECE = 200_000


def pieces(
    structure: Structure, values: Reals, effects: Effects, rng: np.random.Generator | None = None
) -> Iterator["RowPosterior"]:
    """A few rows at a time. `rng` shifts any grid, so that draws do not repeat its points."""

    def on_grid(pattern: Pattern, rows: Ints, points: int, axes: int) -> Iterator[RowPosterior]:
        width = len(structure.states(0, pattern)) * points**axes
        step = max(_NUMBERS_PER_PIECE // (width * len(values)), 1)
        for start in range(0, len(rows), step):
            own, finer = rows[start : start + step], 2 * points - 1
            piece = RowPosterior(Arrays(structure, values, own, effects), pattern, points, rng)
            coarse = piece.spacing_in_sds() > _WIDEST_SPACING
            if not coarse.any():
                yield piece
            elif finer**axes <= _MOST_NODES:
                yield from on_grid(pattern, own[~coarse], points, axes)
                yield from on_grid(pattern, own[coarse], finer, axes)
            else:
                warn(
                    "The data fix some rows' multiplied true values more finely than the grid that "
                    "this result uses, so it is rough for those rows. The fit itself is not "
                    "affected. With marginalize=False it holds draws of the true values."
                )
                yield piece

    for pattern, rows in structure.patterns(0):
        check_pattern(structure, 0, pattern)
        axes = sum(map(len, structure.sampled(pattern)))
        yield from on_grid(pattern, rows, _GRID_POINTS[axes], axes)


class RowPosterior:
    """A mixture over the states, and over a grid for the true values that are sampled.

    Its arrays are components x draws x rows.
    """

    def __init__(
        self, equations: Arrays, pattern: Pattern, points: int, rng: np.random.Generator | None
    ) -> None:
        self.equations, self.pattern, self.rows = equations, pattern, equations.rows
        structure = self.structure = equations.structure
        self.name, sampled = (
            structure.response.name,
            [*itertools.chain(*structure.sampled(pattern))],
        )
        self.answered = not pattern.seen.isdisjoint(structure.response.columns)
        answered = pattern._replace(seen=frozenset(structure.response.columns))
        self.points, self.axes = points, len(sampled)
        axis, spacing = np.linspace(-_GRID_REACH, _GRID_REACH, points, retstep=True)
        nodes = np.array(list(itertools.product(axis, repeat=self.axes)))
        self.log_node_weight = self.axes * np.log(spacing / np.sqrt(2 * np.pi)) if sampled else 0.0
        self.shape = (len(nodes), *equations.shape)
        grid = {
            name: own[:, None, None]
            + (spacing * (rng.random(self.shape[1:]) - 0.5) if rng else 0.0)
            for name, own in zip(sampled, nodes.T, strict=True)
        }
        self.states = [
            measured_state(equations, 0, pattern, own, grid.__getitem__)
            for own in structure.states(0, pattern)
        ]
        # A missing response that is not linear in the true values stays out of the joint.
        for state in self.states if self.answered or not structure.sampled(answered)[1] else ():
            add_response(equations, state, pattern, grid.__getitem__)
        self.before = self._stack([state.weight for state in self.states])
        self.fit, self.slope, self.bend = self._observe_response()

    def spacing_in_sds(self) -> Reals:
        """For each row, from the log density's second differences at its heaviest node."""
        bends = np.zeros(self.equations.shape)
        if self.axes:
            logs = self.before + self.fit
            peak = logs.argmax(axis=0)[None]
            for stride in self.points ** np.arange(self.axes):
                at = peak // stride % self.points
                centre = peak + stride * (np.clip(at, 1, self.points - 2) - at)
                low, middle, high = (
                    np.take_along_axis(logs, centre + k * stride, axis=0)[0] for k in (-1, 0, 1)
                )
                with np.errstate(invalid="ignore"):
                    bends = np.fmax(bends, 2 * middle - low - high)
        return np.sqrt(bends.mean(axis=0))

    def _stack(self, parts: list[Number]) -> Reals:
        return np.concatenate([np.broadcast_to(own, self.shape) for own in parts])

    def _observe_response(self) -> tuple[Number, Number, Number]:
        """Its log density. A discrete one leaves the joint as it is, and adds that density's first
        two derivatives by the linear predictor's mean."""
        if not self.answered:
            return 0.0, 0.0, 0.0
        if self.structure.family is None:
            response = [self.structure.response]
            fits = [measure(self.equations, x.joint, response, self.pattern) for x in self.states]
            return self._stack(fits), 0.0, 0.0
        exact = all(is_zero(state.joint.covariance(self.name, self.name)) for state in self.states)
        cells, inputs = Cells(self.structure), self._inputs.reshape(len(self._inputs), -1)
        found = cells.integrate(inputs, 0 if exact else _HERMITE_NODES)
        fit, slope, d_variance = found.reshape(-1, *self.before.shape)
        return fit + cells.constants(self.rows), slope, 2 * d_variance - slope**2

    @cached_property
    def _inputs(self) -> Reals:
        parts = (
            *Cells(self.structure).numbers(self.rows),
            self._mean(self.name),
            self._covariance(self.name, self.name),
            Cells(self.structure).auxiliary(self.equations),
        )
        return np.array(np.broadcast_arrays(*parts))

    @staticmethod
    def _own_mean(state: State, name: str) -> Number:
        return (state.dummies | state.joint.known | state.joint.means)[name]

    @staticmethod
    def _own_covariance(state: State, a: str, b: str) -> Number:
        return state.joint.covariance(a, b) if {a, b} <= set(state.joint.means) else 0.0

    def _mean(self, name: str) -> Reals:
        return self._stack([self._own_mean(state, name) for state in self.states])

    def _covariance(self, a: str, b: str) -> Reals:
        return self._stack([self._own_covariance(state, a, b) for state in self.states])

    def log_likelihood(self) -> Reals:
        """Of the response, given the measurements of the predictors."""
        if len(self.before) == 1:
            return np.broadcast_to(self.fit, self.before.shape)[0]
        return _log_total(self.before + self.fit) - _log_total(self.before)

    def log_joint(self) -> Reals:
        """The log density of the response and of the measurements of the predictors."""
        return _log_total(self.before + self.fit) + self.log_node_weight

    @cached_property
    def probabilities(self) -> Reals:
        return special.softmax(self.before + self.fit, axis=0)

    def moments(self, name: str, rng: np.random.Generator) -> tuple[Reals, Reals]:
        """The mean and the variance of a true value or a dummy. Lacking those, a draw and 0."""
        first = self.states[0]
        if name not in first.dummies | first.joint.known | first.joint.means:
            return self.draw(rng)[name], np.zeros(self.equations.shape)
        mean, variance = self._mean(name), self._covariance(name, name)
        if not is_zero(self.slope):
            link = self._covariance(name, self.name)
            mean, variance = mean + link * self.slope, variance + link**2 * self.bend
        centre = (self.probabilities * mean).sum(axis=0)
        return centre, np.maximum(
            (self.probabilities * (variance + (mean - centre) ** 2)).sum(axis=0), 0
        )

    def draw(self, rng: np.random.Generator) -> dict[str, Reals]:
        """The dummies, the true values, and what `draw_response` returns."""
        shape, first = self.equations.shape, self.states[0]
        passed = (np.cumsum(self.probabilities, axis=0)[:-1] < rng.random(shape)).sum(axis=0)

        def chosen(own: Reals) -> Reals:
            return np.take_along_axis(own, passed[None], axis=0)[0]

        known = [*first.dummies, *(x for x in first.joint.known if isinstance(x, str))]
        truths = {name: chosen(self._mean(name)) for name in known}
        joint = Normal(self.equations, {x: chosen(self._mean(x)) for x in first.joint.means})
        for a, b in itertools.combinations_with_replacement(joint.means, 2):
            joint.widen(a, b, chosen(self._covariance(a, b)))
        if not is_zero(self.slope):
            inputs = np.array([chosen(own).ravel() for own in self._inputs])
            near = inputs[2] + inputs[3] * chosen(self.slope).ravel()
            truths[self.name] = (
                Cells(self.structure).draw_predictor(inputs, near, rng).reshape(shape)
            )
            joint.fix(self.name, truths[self.name])
        truths |= draw_all(joint, shape, rng.standard_normal)
        if self.name not in truths:
            truths[self.name] = draw_response(self.equations, truths, rng)
        return truths


def _log_total(logs: Reals) -> Reals:
    peak = logs.max(axis=0)
    return peak + np.log(np.exp(logs - peak).sum(axis=0))
