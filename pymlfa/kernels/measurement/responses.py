"""The log density of a discrete response whose linear predictor is normal.

A binary probit has a closed form. The others take adaptive Gauss-Hermite quadrature, in one
dimension however many true values make up the predictor.
"""

from pymlfa.kernels.jit import Reals, inner, kernel, leaf
from pymlfa.kernels.measurement.slots import MEAN, THIRD, VARIANCE, WEIGHT
from pymlfa.kernels.responses import densities as families
from pymlfa.kernels.responses.densities import CURVE, D_AUXILIARY, ETA, LOG_P, SLOPE, evaluate
from pymlfa.kernels.simd.special import exp_each, lane_max, log_each, max_each, sqrt_each
from pymlfa.kernels.simd.vectors import LANES, empty_lanes, load, splat, store

_SD, _MODE, _WIDTH, _PEAK, _ROWS = range(families.WORK_ROWS, families.WORK_ROWS + 5)
_LEAST_VARIANCE = 1e-12
_MOST_NEWTON_STEPS = 60
# On the link's scale. From below, Newton's step for a count overshoots without bound.
_LONGEST_STEP = 1.5
_SETTLED_SDS = 0.1


@leaf
def _find_modes(family: int, given: Reals, work: Reals) -> None:
    """In standard units of the predictor's own distribution."""
    zero, one, width = splat(0.0), splat(1.0), work.shape[1]
    for at in range(0, width, LANES):
        sd = sqrt_each(max_each(load(given, VARIANCE, at), _LEAST_VARIANCE))
        store(work, _SD, at, sd)
        store(work, _MODE, at, zero)
    for _ in range(_MOST_NEWTON_STEPS):
        evaluate(family, 0, work, 0, width)
        largest = zero
        for at in range(0, width, LANES):
            sd, mode = load(work, _SD, at), load(work, _MODE, at)
            precision = one + sd * sd * load(work, CURVE, at)
            step = (sd * load(work, SLOPE, at) - mode) / precision
            largest = max_each(step * step * precision, largest)
            excess = max_each(step, zero - step) * sd * splat(1 / _LONGEST_STEP)
            store(work, _PEAK, at, load(work, LOG_P, at) - splat(0.5) * mode * mode)
            mode = mode + step / max_each(excess, 1.0)
            store(work, _MODE, at, mode)
            store(work, _WIDTH, at, one / sqrt_each(precision))
            store(work, ETA, at, load(given, MEAN, at) + sd * mode)
        if not lane_max(largest) > _SETTLED_SDS**2:
            break


@leaf
def _sum_nodes(family: int, nodes: Reals, given: Reals, work: Reals, out: Reals) -> None:
    width, half = work.shape[1], splat(0.5)
    for row in range(len(out)):
        for at in range(0, width, LANES):
            store(out, row, at, splat(0.0))
    for node in range(nodes.shape[1]):
        place, log_weight = splat(nodes[0, node]), splat(nodes[1, node])
        for at in range(0, width, LANES):
            t = load(work, _MODE, at) + place * load(work, _WIDTH, at)
            store(work, ETA, at, load(given, MEAN, at) + load(work, _SD, at) * t)
        evaluate(family, 0, work, 0, width)
        for at in range(0, width, LANES):
            t = load(work, _MODE, at) + place * load(work, _WIDTH, at)
            mass = exp_each(
                load(work, LOG_P, at) - half * t * t - load(work, _PEAK, at) + log_weight
            )
            slope = mass * load(work, SLOPE, at)
            store(out, WEIGHT, at, load(out, WEIGHT, at) + mass)
            store(out, MEAN, at, load(out, MEAN, at) + slope)
            store(out, VARIANCE, at, load(out, VARIANCE, at) + slope * t)
            store(out, THIRD, at, load(out, THIRD, at) + mass * load(work, D_AUXILIARY, at))
    for at in range(0, width, LANES):
        total = load(out, WEIGHT, at)
        share = splat(1.0) / total
        store(out, WEIGHT, at, load(work, _PEAK, at) + log_each(total * load(work, _WIDTH, at)))
        store(out, MEAN, at, share * load(out, MEAN, at))
        store(out, VARIANCE, at, half * share * load(out, VARIANCE, at) / load(work, _SD, at))
        store(out, THIRD, at, share * load(out, THIRD, at))


@inner
def integrate(family: int, nodes: Reals, cells: Reals, given: Reals, out: Reals) -> None:
    """Write the log density to the `WEIGHT` row, and to the others its gradient by `given`'s.

    Without nodes the variance is taken as 0, unless there is a closed form.
    """
    width, closed = given.shape[1], family == families.BINARY_PROBIT
    work = empty_lanes(_ROWS, width // LANES)
    for at in range(0, width, LANES):
        third = load(given, THIRD, at)
        if closed:
            third = splat(1.0) / sqrt_each(splat(1.0) + load(given, VARIANCE, at))
        store(work, ETA, at, load(given, MEAN, at))
        store(work, families.FIRST, at, load(cells, 0, at))
        store(work, families.SECOND, at, load(cells, 1, at))
        store(work, families.AUXILIARY, at, third)
    if nodes.size and not closed:
        _find_modes(family, given, work)
        _sum_nodes(family, nodes, given, work, out)
        return
    evaluate(family, 0, work, 0, width)
    for at in range(0, width, LANES):
        rate, d_third = load(work, families.AUXILIARY, at), load(work, D_AUXILIARY, at)
        store(out, WEIGHT, at, load(work, LOG_P, at))
        store(out, MEAN, at, load(work, SLOPE, at))
        store(out, VARIANCE, at, splat(-0.5 * closed) * d_third * rate * rate * rate)
        store(out, THIRD, at, d_third)


@kernel
def integrate_each(family: int, nodes: Reals, cells: Reals, given: Reals, out: Reals) -> None:
    """For a stack of such matrices."""
    for k in range(len(given)):
        integrate(family, nodes, cells[k], given[k], out[k])
