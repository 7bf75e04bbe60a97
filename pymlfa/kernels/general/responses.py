"""The log likelihood of a response whose linear predictor is normal, eta = m + s t.

It is the log of the integral of p(y | m + s t) over a standard normal t, by adaptive Gauss-Hermite
quadrature (Liu and Pierce, 1994): the nodes are centred at the integrand's mode and scaled by its
curvature there. A gradient is the posterior mean of the gradient of log p, by the same nodes.

Matrices have a column for each unit, a row of the data, and are worked on in SIMD vectors of
`LANES` units. `given` has the rows `MEAN` (m), `VARIANCE` (s^2), the three arguments of the
family's density, and `MASK`, which is 0 where the response is missing. A `rule` is 2 x nodes: the
nodes, and their log weights.
"""

from pymlfa.kernels.general.slots import AUXILIARY, FIRST, MASK, MEAN, PER_RESPONSE, VARIANCE
from pymlfa.kernels.jit import Reals, inner, kernel, leaf
from pymlfa.kernels.responses import densities
from pymlfa.kernels.responses.densities import CURVE, ETA, LOG_P, SLOPE, WORK_ROWS, evaluate
from pymlfa.kernels.simd.special import exp_each, lane_max, log_each, max_each, sqrt_each
from pymlfa.kernels.simd.vectors import LANES, empty_lanes, load, splat, store

LOG_LIKELIHOOD = MASK
"""Each gradient takes its argument's row. The mask has none, so the value takes that row."""

# After the rows that `evaluate` uses: s, the mode in t, the sd of t there, and the integrand there.
_SD, _MODE, _WIDTH, _PEAK, _ROWS = range(WORK_ROWS, WORK_ROWS + 5)
_ARGUMENTS = AUXILIARY + 1 - FIRST
_LEAST_VARIANCE = 1e-12
_MOST_NEWTON_STEPS = 60
# On the link's scale. From below, Newton's step for a count overshoots without bound.
_LONGEST_STEP = 1.5
_SETTLED_SDS = 0.1
_CHUNKS_PER_CALL = 32


@leaf
def _find_modes(code: int, truncation: int, given: Reals, work: Reals) -> None:
    """Maximise log p(y | m + s t) - t^2 / 2 by Newton's method, into the last four rows."""
    zero, one, width = splat(0.0), splat(1.0), work.shape[1]
    for at in range(0, width, LANES):
        store(work, _SD, at, sqrt_each(max_each(load(given, VARIANCE, at), _LEAST_VARIANCE)))
        store(work, _MODE, at, zero)
    for _ in range(_MOST_NEWTON_STEPS):
        evaluate(code, truncation, work, 0, width)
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
def _sum_nodes(
    code: int, truncation: int, rule: Reals, given: Reals, work: Reals, out: Reals
) -> None:
    """Apply the rule at t = mode + width * node, and write the log likelihood and its gradient.

    With l' the slope of log p by eta, the gradient by m is E[l'], and by s^2 it is E[t l'] / (2 s).
    """
    width, half = work.shape[1], splat(0.5)
    for row in range(PER_RESPONSE):
        for at in range(0, width, LANES):
            store(out, row, at, splat(0.0))
    for node in range(rule.shape[1]):
        place, log_weight = splat(rule[0, node]), splat(rule[1, node])
        for at in range(0, width, LANES):
            t = load(work, _MODE, at) + place * load(work, _WIDTH, at)
            store(work, ETA, at, load(given, MEAN, at) + load(work, _SD, at) * t)
        evaluate(code, truncation, work, 0, width)
        for at in range(0, width, LANES):
            t = load(work, _MODE, at) + place * load(work, _WIDTH, at)
            mass = exp_each(
                load(work, LOG_P, at) - half * t * t - load(work, _PEAK, at) + log_weight
            )
            slope = mass * load(work, SLOPE, at)
            store(out, LOG_LIKELIHOOD, at, load(out, LOG_LIKELIHOOD, at) + mass)
            store(out, MEAN, at, load(out, MEAN, at) + slope)
            store(out, VARIANCE, at, load(out, VARIANCE, at) + slope * t)
            for k in range(_ARGUMENTS):
                gradient = mass * load(work, densities.D_FIRST + k, at)
                store(out, FIRST + k, at, load(out, FIRST + k, at) + gradient)
    for at in range(0, width, LANES):
        total = load(out, LOG_LIKELIHOOD, at)
        reciprocal = splat(1.0) / total
        for row in range(LOG_LIKELIHOOD):
            store(out, row, at, reciprocal * load(out, row, at))
        store(out, VARIANCE, at, half * load(out, VARIANCE, at) / load(work, _SD, at))
        log_total = load(work, _PEAK, at) + log_each(total * load(work, _WIDTH, at))
        store(out, LOG_LIKELIHOOD, at, log_total)


@inner
def integrate(code: int, truncation: int, rule: Reals, given: Reals, out: Reals) -> None:
    """Write the log likelihood and its gradient by the rows of `given`, all times the mask.

    `code` is the family's compiled density. An empty `rule` takes the variance as 0.
    """
    width = given.shape[1]
    work = empty_lanes(_ROWS, width // LANES)
    for at in range(0, width, LANES):
        store(work, ETA, at, load(given, MEAN, at))
        for k in range(_ARGUMENTS):
            store(work, densities.FIRST + k, at, load(given, FIRST + k, at))
    if rule.size:
        _find_modes(code, truncation, given, work)
        _sum_nodes(code, truncation, rule, given, work, out)
    else:
        evaluate(code, truncation, work, 0, width)
        for at in range(0, width, LANES):
            slope = load(work, SLOPE, at)
            store(out, LOG_LIKELIHOOD, at, load(work, LOG_P, at))
            store(out, MEAN, at, slope)
            store(out, VARIANCE, at, splat(0.5) * (slope * slope - load(work, CURVE, at)))
            for k in range(_ARGUMENTS):
                store(out, FIRST + k, at, load(work, densities.D_FIRST + k, at))
    for row in range(PER_RESPONSE):
        for at in range(0, width, LANES):
            store(out, row, at, load(out, row, at) * load(given, MASK, at))


@kernel
def integrate_arrays(
    code: int,
    truncation: int,
    rule: Reals,
    means: Reals,
    variances: Reals,
    others: Reals,
    out: Reals,
) -> None:
    """Integrate for `means` of points x units, and `variances` of that shape or 1 x units.

    `others` has the rows from `FIRST` to `MASK`. `out` is 3 x points x units, and gets the log
    likelihood l, its slope l' by the mean, and its curvature -l'' = l'^2 - 2 dl / d(variance).
    """
    units = means.shape[1]
    for start in range(0, units, _CHUNKS_PER_CALL * LANES):
        count = min(units - start, _CHUNKS_PER_CALL * LANES)
        chunks = -(-count // LANES)
        given, result = empty_lanes(PER_RESPONSE, chunks), empty_lanes(PER_RESPONSE, chunks)
        for row in range(len(others)):
            for k in range(chunks * LANES):
                given[FIRST + row, k] = others[row, start + min(k, count - 1)]
        for point in range(len(means)):
            for k in range(chunks * LANES):
                unit = start + min(k, count - 1)
                given[MEAN, k] = means[point, unit]
                given[VARIANCE, k] = variances[min(point, len(variances) - 1), unit]
            integrate(code, truncation, rule, given, result)
            for k in range(count):
                out[0, point, start + k] = result[LOG_LIKELIHOOD, k]
                out[1, point, start + k] = result[MEAN, k]
                out[2, point, start + k] = result[MEAN, k] ** 2 - 2 * result[VARIANCE, k]
