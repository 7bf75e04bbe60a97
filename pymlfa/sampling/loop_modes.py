"""Search for the posterior mode on every side of a feedback loop's singularity.

The likelihood is 0 where det(I - A) is, for the matrix A of paths, so neither a search nor a chain
is likely to cross there. Chains that all start on the wrong side agree with each other, and R-hat
shows nothing. So the search starts again from two kinds of point, for one loop at a time:

- With one variable's equation negated. A path whose best value lies beyond the singularity often
  runs off the other way, since an equation is the same whether a path is plus or minus infinity.
- With random values of the loop's paths, half of them on each side. These are held while the other
  parameters adjust, or the first steps would throw them anywhere.

Modes that the singularity separates are called the loop's solutions.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from pymlfa.engines.base import Target
from pymlfa.errors import listing
from pymlfa.kernels.jit import Reals
from pymlfa.numerics.whitening import maximize_holding
from pymlfa.parameterization.space import LoopCoordinates
from pymlfa.sampling.mode import CLEARLY_HIGHER, RIVAL_GAP, Mode, polish
from pymlfa.spec.loops import Loop
from pymlfa.spec.table import Table
from pymlfa.structure.posterior_variables import to_values

_STARTS_PER_PATH = 2
"""On each side. Longer loops have more regions in which the paths' product exceeds 1."""
_MOST_STARTS = 12
_PATH_SPREAD = 1.5
"""The sd of a random start, in coordinates that are roughly standardised paths."""
_CANDIDATE_STARTS = 400
"""So many random points are drawn, to find enough on the rarer side."""
_MOST_REFINED = 4
"""So many of the highest solutions are maximised precisely, which costs a Hessian each."""
_POINTS_ON_LINE = 101
"""At so many points between two solutions, the determinant's sign is checked."""
_VANISHED_VARIANCE = 1e-10
"""A search can run to variances so small, as a share of their starts, that the covariance matrix is
singular to rounding. The density may then come out as any number, however high."""


@dataclass(frozen=True)
class _Solution:
    """Where one maximisation ended."""

    target: Target
    """Its latent coordinates are tuned to this point."""
    position: Reals
    height: float
    """The log posterior density."""
    values: Reals
    """Of the reported table's rows."""


def search_loops(target: Target, table: Table, mode: Mode) -> tuple[Target, Mode, list[str]]:
    """Return the target and the mode to sample, and a message for each loop with rival solutions.

    The search has random numbers of its own, so that its result does not rest on the user's seed.
    """
    if not target.loops:
        return target, mode, []
    search = _Search(table, mode, np.random.default_rng(0))
    first = best = search.solution(target, mode.position[: len(target.start)])
    # One loop's instruments may pass through another, so a move calls for a second pass.
    for _ in range(min(len(target.loops), 2)):
        before, messages = best, []
        for coordinates in target.loops:
            best, *rivals = search.solutions(coordinates, best, target.start)
            if rivals:
                messages.append(_rival_message(table, coordinates.loop, best, rivals[0]))
        if best is before:
            break
    if best is not first:
        return best.target, Mode(polish(best.target.density(), best.position), []), messages
    # A chain that started beyond a singularity would report another solution than the one named.
    ends = (search.solution(target, mode.whitened.unwhiten(rival)) for rival in mode.rivals)
    reachable = [
        rival
        for rival, end in zip(mode.rivals, ends, strict=True)
        if not any(_separated(coordinates.loop, best, end) for coordinates in target.loops)
    ]
    return target, replace(mode, rivals=reachable), messages


@dataclass(frozen=True)
class _Search:
    """The search of one model, with its own random numbers."""

    table: Table
    mode: Mode
    """The first that was found. It gives the factors' signs and the size of a step."""
    rng: np.random.Generator

    def solution(self, target: Target, position: Reals) -> _Solution:
        """Evaluate a point. One at which a variance has vanished gets no density."""
        values, starts = (
            to_values(self.table, target.variables(point, self.mode.position))
            for point in (position, target.start)
        )
        variances = list(self.table.variance_rows.values())
        vanished = (values[variances] < _VANISHED_VARIANCE * starts[variances]).any()
        height = -np.inf if vanished else target.density().averaged(position)[0]
        return _Solution(target, position, height, values)

    def solutions(
        self, coordinates: LoopCoordinates, current: _Solution, start: Reals
    ) -> list[_Solution]:
        """List the loop's solutions of about the greatest height, the one to sample first.

        That is the one nearest the user's `start()` values, or else a stable one, or the highest.
        """
        loop, paths, target = coordinates.loop, coordinates.paths, current.target
        started = any(self.table.rows[row].start is not None for row in loop.rows)
        stated = [self._maximize(target, start, paths)] if started else []
        ends = [current, *stated]
        ends += [self._maximize(target, x, paths) for x in self._starts(coordinates, current)]
        for _ in loop.variables:
            highest = max(ends, key=lambda end: end.height)
            images = (_negate(highest.position, signs) for signs in coordinates.negations)
            ends += [self._maximize(target, image) for image in images]
            if max(end.height for end in ends) < highest.height + CLEARLY_HIGHER:
                break
        promising = _distinct(loop, ends, current)[:_MOST_REFINED]
        refined = [self._refine(end) for end in promising if end is not current]
        solutions = _distinct(loop, [current, *refined], current) or [current]
        rivals = [end for end in solutions if end.height >= solutions[0].height - RIVAL_GAP]
        if stated:
            return sorted(rivals, key=lambda end: _separated(loop, end, stated[0]))
        return sorted(rivals, key=lambda end: bool(loop.spectral_radius(end.values) >= 1))

    def _starts(self, coordinates: LoopCoordinates, current: _Solution) -> Iterator[Reals]:
        """Yield the current point with random paths in the loop, as many on each side."""
        paths, count = coordinates.paths, len(self.mode.whitened.factor)
        points = np.tile(current.position[:count], (_CANDIDATE_STARTS, 1))
        points[:, paths] = self.rng.normal(0, _PATH_SPREAD, (len(points), len(paths)))
        values = to_values(self.table, current.target.variables(points, self.mode.position))
        determinants = coordinates.loop.determinant(values)
        for side in (determinants < 0, determinants > 0):
            for point in points[side][: min(_STARTS_PER_PATH * len(paths), _MOST_STARTS)]:
                yield np.r_[point, current.position[count:]]

    def _maximize(self, target: Target, x: Reals, held: list[int] | None = None) -> _Solution:
        """Maximise from a point, at first with any `held` coordinates as they are."""
        density = target.density()
        if np.isfinite(density.averaged(x)[0]):
            whitened = replace(density, factor=self.mode.whitened.factor)
            x = maximize_holding(whitened, maximize_holding(whitened, x, held) if held else x, [])
        return self.solution(target, x)

    def _refine(self, end: _Solution) -> _Solution:
        """Maximise precisely. Heights compare only if latent coordinates are tuned at each."""
        target, position = end.target.suited_to(end.position)
        if target is end.target:
            position = polish(target.density(), position).centre
        return self.solution(target, position)


def _negate(position: Reals, signs: Reals) -> Reals:
    return np.r_[position[: len(signs)] * signs, position[len(signs) :]]


def _separated(loop: Loop, first: _Solution, second: _Solution) -> bool:
    """Say whether the straight line between two solutions crosses the loop's singularity."""
    determinants = loop.determinant(np.linspace(first.values, second.values, _POINTS_ON_LINE))
    return bool(determinants.min() < 0 < determinants.max())


def _distinct(loop: Loop, ends: list[_Solution], current: _Solution) -> list[_Solution]:
    """Keep the highest of the ends that no singularity separates, and list them by height.

    The current solution keeps its place against a search that merely came back to it.
    """
    kept: list[_Solution] = []
    for end in sorted(ends, key=lambda end: -end.height - CLEARLY_HIGHER * (end is current)):
        if np.isfinite(end.height) and all(_separated(loop, end, earlier) for earlier in kept):
            kept.append(end)
    return sorted(kept, key=lambda end: -end.height)


def _rival_message(table: Table, loop: Loop, sampled: _Solution, rival: _Solution) -> str:
    def described(solution: _Solution) -> str:
        stability = "stable" if loop.spectral_radius(solution.values) < 1 else "unstable"
        paths = listing(float(f"{solution.values[row]:.3g}") for row in loop.rows)
        return f"{paths} ({stability})"

    return (
        f"The feedback loop {listing(table.names[row] for row in loop.rows)} has two solutions "
        f"that fit about equally well. The chains started at {described(sampled)}, and R-hat "
        f"need not show the other, at {described(rival)}. To sample that one, give its values "
        "with start(). To decide between them, give each of the loop's variables a strong "
        "predictor of its own, or give the paths informative priors."
    )
