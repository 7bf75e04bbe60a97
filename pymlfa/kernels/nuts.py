"""One transition of the No-U-Turn sampler, for a density whose data change between transitions.

nutpie runs whole chains, and so cannot alternate with Gibbs steps. This is the sampler of Hoffman
and Gelman (2014), with the multinomial choice of a point and the criterion of Betancourt (2017). It
runs on a C function with the signature `callbacks.LOG_DENSITY`. The metric is diagonal: a leapfrog
step moves each coordinate by its own step size times a standard normal momentum.
"""

import math
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from pymlfa.kernels.jit import Ints, Reals, inner, kernel, leaf
from pymlfa.kernels.linalg.dense import add_scaled, dot
from pymlfa.kernels.pack import zero_matrix, zero_vector

MAX_DEPTH = 10
"""A trajectory is doubled at most so many times."""
_DIVERGENT_ENERGY_ERROR = 1000.0

# The entries of a transition's statistics. `ACCEPT` sums min(1, exp(-energy error)) over the steps.
LOGP, ENERGY, ENERGY_ERROR, INDEX, DEPTH, STEPS, ACCEPT, SYMMETRIC_ACCEPT = range(8)
MAX_ENERGY_ERROR, DIVERGED, STATISTICS = range(8, 11)
# The rows of a point of the trajectory.
_POSITION, _GRADIENT, _MOMENTUM, _POINT_ROWS = range(4)
# The rows of a stretch of it: the momenta at its ends, and the sum of all its momenta.
_FIRST, _LAST, _SUM, _STRETCH_ROWS = range(4)


@intrinsic
def _call(_: Any, *arguments: Any) -> Any:
    """Call the C function at the first address with the other five arguments, all as integers."""

    def emit(context: Any, builder: Any, signature: Any, packed: Any) -> Any:
        address, *rest = (builder.extract_value(packed[0], k) for k in range(6))
        function = ir.FunctionType(address.type, [address.type] * len(rest))
        return builder.call(builder.inttoptr(address, function.as_pointer()), rest)

    return types.int64(types.StarArgTuple(arguments)), emit


@inner
def _evaluate(address: int, context: Ints, point: Reals) -> float:
    """Return the log density at a point's position, and write its gradient into the point."""
    value, position, gradient = zero_vector(1), point[_POSITION], point[_GRADIENT]
    _call(
        address, len(position), np.int64(position.ctypes.data), np.int64(gradient.ctypes.data),
        np.int64(value.ctypes.data), np.int64(context.ctypes.data),
    )  # fmt: skip
    return value[0]


@inner
def _leapfrog(address: int, context: Ints, point: Reals, steps: Reals, direction: int) -> float:
    """Move a point one step forwards (1) or backwards (-1) in time, and return its log density."""
    for i in range(len(steps)):
        point[_MOMENTUM, i] += 0.5 * direction * steps[i] * point[_GRADIENT, i]
        point[_POSITION, i] += direction * steps[i] * point[_MOMENTUM, i]
    logp = _evaluate(address, context, point)
    for i in range(len(steps)):
        point[_MOMENTUM, i] += 0.5 * direction * steps[i] * point[_GRADIENT, i]
    return logp


@leaf
def _copy(out: Reals, source: Reals) -> None:
    for i in range(len(out)):
        out[i] = source[i]


@leaf
def _turns(first: Reals, last: Reals, one_part: Reals, other_part: Reals) -> bool:
    """Say whether a stretch's ends approach each other, from their momenta and the sum of all."""
    return (
        dot(first, one_part) + dot(first, other_part) <= 0
        or dot(last, one_part) + dot(last, other_part) <= 0
    )


@leaf
def _join(earlier: Reals, later: Reals) -> bool:
    """Put the `earlier` stretch in front of the `later` one, and say whether the result turns.

    Each is also checked with the other's nearest point, as in Stan. That catches a whole that has
    come full circle.
    """
    turns = (
        _turns(earlier[_FIRST], later[_LAST], earlier[_SUM], later[_SUM])
        or _turns(earlier[_FIRST], later[_FIRST], earlier[_SUM], later[_FIRST])
        or _turns(earlier[_LAST], later[_LAST], earlier[_LAST], later[_SUM])
    )
    _copy(later[_FIRST], earlier[_FIRST])
    add_scaled(later[_SUM], 1.0, earlier[_SUM])
    return turns


@leaf
def _log_sum(first: float, second: float) -> float:
    return max(first, second) + math.log1p(math.exp(-abs(first - second)))


@inner
def _extend(
    address: int,
    context: Ints,
    steps: Reals,
    direction: int,
    depth: int,
    start_energy: float,
    rng: np.random.Generator,
    end: Reals,
    chosen: Reals,
    stretch: Reals,
    statistics: Reals,
) -> tuple[float, float, float, int]:
    """Move the trajectory's `end` by 2^depth steps, and copy one of the new points to `chosen`.

    The new points are described in `stretch`. Return the log of their total weight, and the chosen
    point's log density, energy error and number of steps from the old end. The weight is 0 if a
    step diverged, or if the new stretch or any of its halves, quarters and so on turns.
    """
    log_total, logp_error_index = -math.inf, (0.0, 0.0, 0)
    # For each k, a finished stretch of 2^k steps that waits to be joined with the next.
    waiting = zero_matrix((depth + 1) * _STRETCH_ROWS, len(steps))
    for step in range(1 << depth):
        logp, momentum = _leapfrog(address, context, end, steps, direction), end[_MOMENTUM]
        error = 0.5 * dot(momentum, momentum) - logp - start_energy
        statistics[STEPS] += 1
        if not abs(error) <= abs(statistics[MAX_ENERGY_ERROR]):
            statistics[MAX_ENERGY_ERROR] = error
        if not error < _DIVERGENT_ENERGY_ERROR:
            statistics[DIVERGED] = 1
            return -math.inf, 0.0, 0.0, 0
        statistics[ACCEPT] += math.exp(min(-error, 0.0))
        statistics[SYMMETRIC_ACCEPT] += 2 / (1 + math.exp(abs(error)))
        log_total = _log_sum(log_total, -error)
        if rng.random() < math.exp(-error - log_total):
            _copy(chosen[_POSITION], end[_POSITION])
            _copy(chosen[_GRADIENT], end[_GRADIENT])
            logp_error_index = logp, error, step + 1
        for row in range(_STRETCH_ROWS):
            _copy(stretch[row], momentum)
        k = 0
        while step >> k & 1:
            if _join(waiting[k * _STRETCH_ROWS :], stretch):
                return -math.inf, 0.0, 0.0, 0
            k += 1
        for row in range(_STRETCH_ROWS):
            _copy(waiting[k * _STRETCH_ROWS + row], stretch[row])
    return log_total, logp_error_index[0], logp_error_index[1], logp_error_index[2]


@kernel
def transition(
    address: int,
    context: Ints,
    steps: Reals,
    momentum: Reals,
    rng: np.random.Generator,
    position: Reals,
    gradient: Reals,
    statistics: Reals,
) -> None:
    """Replace `position` by the next draw, and write its `gradient` and its `statistics`.

    `address` and `context` are those of the density, `steps` has each coordinate's step size, and
    `momentum` is a fresh draw of standard normals. `statistics` must come as zeros.
    """
    size = len(position)
    earliest, chosen = zero_matrix(_POINT_ROWS, size), zero_matrix(_POINT_ROWS, size)
    _copy(earliest[_POSITION], position)
    _copy(earliest[_MOMENTUM], momentum)
    statistics[LOGP] = _evaluate(address, context, earliest)
    _copy(gradient, earliest[_GRADIENT])
    latest = earliest.copy()
    old, new = zero_matrix(_STRETCH_ROWS, size), zero_matrix(_STRETCH_ROWS, size)
    _copy(old[_SUM], momentum)
    start_energy = 0.5 * dot(momentum, momentum) - statistics[LOGP]
    log_total, steps_forward = 0.0, 0
    for depth in range(MAX_DEPTH):
        direction = 1 if rng.random() < 0.5 else -1
        end, other_end = (latest, earliest) if direction > 0 else (earliest, latest)
        _copy(old[_FIRST], other_end[_MOMENTUM])
        _copy(old[_LAST], end[_MOMENTUM])
        log_weight, logp, error, index = _extend(
            address, context, steps, direction, depth, start_energy, rng, end, chosen, new,
            statistics,
        )  # fmt: skip
        if log_weight == -math.inf:
            break
        # The new half is preferred to the old, which moves the draw further.
        if rng.random() < math.exp(log_weight - log_total):
            _copy(position, chosen[_POSITION])
            _copy(gradient, chosen[_GRADIENT])
            statistics[LOGP], statistics[ENERGY_ERROR] = logp, error
            steps_back = (1 << depth) - 1 - steps_forward
            statistics[INDEX] = steps_forward + index if direction > 0 else -steps_back - index
        log_total, statistics[DEPTH] = _log_sum(log_total, log_weight), depth + 1
        steps_forward += 1 << depth if direction > 0 else 0
        if _join(old, new):
            break
        _copy(old[_SUM], new[_SUM])
    statistics[ENERGY] = start_energy + statistics[ENERGY_ERROR]
