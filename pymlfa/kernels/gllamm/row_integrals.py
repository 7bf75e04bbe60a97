"""Integrate over, or draw, the latent variables of a few rows under one draw of the parameters.

A row has k latent variables z, standard normal given its Gaussian responses, and p targets
eta = base + R z: its other responses' linear predictors, then any variables that the caller wants.
The integrand is N(z; 0, I) times the densities of those responses. Matrices have a column for each
row.

Rows that have a quadrature grid are integrated on it. For the others Newton's method finds each
row's mode, and w stands for z in the coordinates where the Laplace approximation is standard
normal. A randomly shifted lattice rule in w (Cranley and Patterson, 1976) then gives an unbiased
estimate of the integral, and Metropolis steps in w give a draw.

If some density is not log-concave, a row may have a second mode, far from the one that was found.
A smooth weight then splits the integrand in two. The lattice in w takes the part near the mode, and
a second lattice over the prior of z takes the rest (as in defensive importance sampling).
"""

import math

import numpy as np

from pymlfa.kernels.gllamm import slots
from pymlfa.kernels.gllamm.cells import add_cells
from pymlfa.kernels.gllamm.moments import Moments
from pymlfa.kernels.gllamm.partial_noncentering import empty_factors, factorize, to_latents
from pymlfa.kernels.gllamm.products import add_combinations, add_row
from pymlfa.kernels.gllamm.quadrature import integrate
from pymlfa.kernels.jit import Ints, Reals, inner, leaf
from pymlfa.kernels.pack import matrix_at, zero_matrix, zero_vector
from pymlfa.kernels.simd.special import exp, exp_each, log, log1p, log_each, max_each
from pymlfa.kernels.simd.tracing import Traced, maximum, minimum, traced, where
from pymlfa.kernels.simd.vectors import LANES, load, splat, store, zero_lanes

_MOST_NEWTON_STEPS = 400
# On the link's scale, the longest Newton step, and the size of step at which the search ends.
_LONGEST_STEP, _SETTLED = 2.0, 0.02
# A log-concave posterior is near its approximation, so these few steps forget their start.
_METROPOLIS_STEPS = 24
# Any other may have heavy tails or a second mode, which these further steps explore.
_RANDOM_WALK_STEPS = 128
# The integrand's width and skew are measured this many approximate sds from the mode.
_PROBE = 2.0

type Rows = tuple[Ints, Reals, int, Ints, Moments, Reals, Reals, Reals]
"""The model's integer and real buffers, the first slot of the rows' segment, the table of responses
that are not Gaussian, the moments, R', the base, and scratch space for the densities."""


@leaf
def _sizes(rows: Rows) -> tuple[int, int]:
    """Return k and p, the numbers of latent variables and of targets."""
    return len(rows[5]) // max(len(rows[6]), 1), len(rows[6])


@leaf
def _is_log_concave(rows: Rows) -> bool:
    """Say whether the densities of all the rows' responses are log-concave."""
    items, concave = rows[3], True
    for item in range(len(items)):
        concave &= items[item, slots.LEVEL] > 0 or items[item, slots.LOG_CONCAVE] > 0
    return concave


@leaf
def _clear(matrix: Reals) -> None:
    for i in range(len(matrix)):
        for at in range(0, matrix.shape[1], LANES):
            store(matrix, i, at, splat(0.0))


@inner
def _log_density(
    rows: Rows, z: Reals, eta: Reals, log_p: Reals, slope: Reals, curve: Reals
) -> None:
    """Write the targets at z, each row's log density, and the outputs that are not empty."""
    ints, reals, segment, items, moments, root, base, work = rows
    for matrix in (eta, log_p, slope, curve):
        _clear(matrix)
    for i in range(len(eta)):
        add_row(eta, i, 1.0, base, i)
    add_combinations(eta, root, z)
    nothing = moments[3][:0]
    add_cells(
        ints, reals, segment, items, moments[2], moments[3], eta, work,
        log_p, slope, curve, nothing, nothing,
    )  # fmt: skip
    for c in range(len(z)):
        for at in range(0, z.shape[1], LANES):
            latent = load(z, c, at)
            store(log_p, 0, at, load(log_p, 0, at) - splat(0.5) * latent * latent)


@inner
def find_modes(rows: Rows, z: Reals, log_scale: Reals) -> Reals:
    """Move z to the modes, and return the Laplace approximation there as `factorize` stores it.

    `log_scale` gets the log determinant of its map from w to z.
    """
    root, base = rows[5], rows[6]
    (k, p), padded = _sizes(rows), base.shape[1]
    chunks, factors = padded // LANES, empty_factors(k, p, padded // LANES)
    eta, slope, curve = zero_lanes(p, chunks), zero_lanes(p, chunks), zero_lanes(p, chunks)
    step, origin, longest = zero_lanes(k, chunks), zero_lanes(k, chunks), zero_lanes(1, chunks)
    # A continuous response has no link's scale, and its curvature keeps a step from overshooting.
    runs, limited = matrix_at(rows[0], rows[0], rows[2] + slots.CELL_RUNS), zero_vector(p)
    for run in range(len(runs)):
        limited[runs[run, 0]] = 1 - rows[3][runs[run, 1], slots.CONTINUOUS]
    for _ in range(_MOST_NEWTON_STEPS if k else 0):
        _log_density(rows, z, eta, longest, slope, curve)
        for i in range(p):
            for at in range(0, padded, LANES):
                store(slope, i, at, load(slope, i, at) + load(curve, i, at) * load(eta, i, at))
        factorize(root, curve, slope, base, factors, log_scale)
        to_latents(factors, origin, step)
        _clear(eta)
        for c in range(k):
            add_row(step, c, -1.0, z, c)
        add_combinations(eta, root, step)
        unsettled = False
        for unit in range(padded):
            length, decrement = 0.0, 0.0
            for i in range(p):
                if curve[i, unit] > 0:
                    length = max(length, limited[i] * abs(eta[i, unit]))
                    decrement += curve[i, unit] * eta[i, unit] ** 2
            # A full step from far below a large count would overshoot by hundreds.
            for c in range(k):
                z[c, unit] += step[c, unit] * _LONGEST_STEP / max(length, _LONGEST_STEP)
            unsettled |= decrement > _SETTLED**2 or length > _SETTLED
        if not unsettled:
            break
    return factors


def _matching_sd(drop: Traced) -> Traced:
    """Return the sd, within limits, of a normal whose log density falls this far over `_PROBE`."""
    return minimum(maximum(_PROBE / (2.0 * maximum(drop, 1e-3)).call("sqrt"), 0.1), 10.0)


def _node(
    share: Traced, width: Traced, drop_above: Traced, drop_below: Traced
) -> tuple[Traced, Traced]:
    """Map a uniform number, modulo 1, to a skewed logistic. Return it, and Jacobian / sqrt(2 pi).

    The tails are heavier than any posterior's, so the integrand fades smoothly at both ends.
    """
    u = minimum(maximum(where(share < 1.0, share, share - 1.0), 1e-12), 1 - 1e-12)
    above, below = _matching_sd(drop_above), _matching_sd(drop_below)
    middle, x = 0.5 * (above + below), width * log(u / (1.0 - u))
    skew = 0.5 * (above - below) * (_PROBE / (math.hypot(_PROBE, 1) - 1))
    skew, root = minimum(maximum(skew, -0.8 * middle), 0.8 * middle), (x * x + 1.0).call("sqrt")
    jacobian = (middle + skew * x / root) * width / (u * (1.0 - u) * math.sqrt(2 * math.pi))
    return middle * x + skew * (root - 1.0), jacobian


def _log_share(sign: Traced, w_squared: Traced, z_squared: Traced, log_scale: Traced) -> Traced:
    """Return the log share of the integrand that the lattice in w (`sign` 1) or in z (-1) takes.

    Any two shares that add to 1 give the right integral. These follow the densities of the two
    lattices' nodes, roughly, so that each takes the region where it has more.
    """
    log_odds = sign * ((z_squared + 1.0).call("sqrt") - (w_squared + 1.0).call("sqrt") - log_scale)
    return minimum(log_odds, 0.0) - log1p(exp(-abs(log_odds)))


_node_each, _log_share_each = traced(_node, 2), traced(_log_share)


@leaf
def _add_log_share(
    sign: float,
    z: Reals,
    eta: Reals,
    mode: tuple[Reals, Reals, Reals],
    log_scale: Reals,
    out: Reals,
) -> None:
    """Add `_log_share` at z to `out`. `mode` has z, the targets and their curvature at the mode."""
    mode_z, mode_eta, curve = mode
    for at in range(0, z.shape[1], LANES):
        w_squared, z_squared = splat(0.0), splat(0.0)
        for c in range(len(z)):
            gap = load(z, c, at) - load(mode_z, c, at)
            w_squared = w_squared + gap * gap
            z_squared = z_squared + load(z, c, at) * load(z, c, at)
        for i in range(len(eta)):
            gap = load(eta, i, at) - load(mode_eta, i, at)
            w_squared = w_squared + load(curve, i, at) * gap * gap
        log_share = _log_share_each(sign, w_squared, z_squared, load(log_scale, 0, at))
        store(out, 0, at, load(out, 0, at) + log_share)


@inner
def _drops(rows: Rows, factors: Reals) -> Reals:
    """Return how far the log density falls at w = +`_PROBE` and then -`_PROBE` on each axis."""
    (k, p), chunks = _sizes(rows), len(factors)
    w, z, eta = zero_lanes(k, chunks), zero_lanes(k, chunks), zero_lanes(p, chunks)
    log_p, drops, nothing = zero_lanes(1, chunks), zero_lanes(2 * k, chunks), zero_lanes(0, chunks)
    # The first evaluation, at the mode, is added to every row. A later one is taken from one row.
    for probe in range(-1, 2 * k):
        _clear(w)
        if probe >= 0:
            for at in range(0, chunks * LANES, LANES):
                store(w, probe // 2, at, splat(-_PROBE if probe % 2 else _PROBE))
        to_latents(factors, w, z)
        _log_density(rows, z, eta, log_p, nothing, nothing)
        for row in range(2 * k):
            if probe < 0 or row == probe:
                add_row(drops, row, 1.0 if probe < 0 else -1.0, log_p, 0)
    return drops


@inner
def on_lattice(
    rows: Rows,
    factors: Reals,
    log_scale: Reals,
    lattice: Reals,
    width: float,
    shifts: Reals,
    out: Reals,
) -> None:
    """Write to `out` the log integral, then the wanted targets' means and mean squares about base.

    The integral is over w, and `factors` and `log_scale` are those of `find_modes`.
    Each row has its own k uniform `shifts` of the lattice, so that no error is common to rows.
    """
    (k, p), padded, wanted = _sizes(rows), out.shape[1], len(out) // 2
    chunks, drops = padded // LANES, _drops(rows, factors)
    w, z, eta = zero_lanes(k, chunks), zero_lanes(k, chunks), zero_lanes(p, chunks)
    log_p, highest, nothing = zero_lanes(1, chunks), zero_lanes(1, chunks), zero_lanes(0, chunks)
    weights = zero_lanes(1, chunks)
    split = k > 0 and not _is_log_concave(rows)
    mode = zero_lanes(k, chunks), zero_lanes(p, chunks), zero_lanes(p, chunks)
    if split:
        to_latents(factors, w, mode[0])
        _log_density(rows, mode[0], mode[1], log_p, nothing, mode[2])
    for node in range(2 * len(lattice) if split else len(lattice)):
        over_prior = node >= len(lattice)
        if node == len(lattice):
            for row in range(2 * k):
                for at in range(0, padded, LANES):
                    store(drops, row, at, splat(0.5 * _PROBE**2))
        coordinates = z if over_prior else w
        for at in range(0, padded, LANES):
            weight = splat(1 / len(lattice))
            for c in range(k):
                share = load(shifts, c, at) + splat(lattice[node % len(lattice), c])
                coordinate, jacobian = _node_each(
                    share, width, load(drops, 2 * c, at), load(drops, 2 * c + 1, at)
                )
                store(coordinates, c, at, coordinate)
                weight = weight * jacobian
            store(weights, 0, at, log_each(weight))
        if over_prior:
            add_row(weights, 0, -1.0, log_scale, 0)
        else:
            to_latents(factors, w, z)
        _log_density(rows, z, eta, log_p, nothing, nothing)
        if split:
            _add_log_share(-1.0 if over_prior else 1.0, z, eta, mode, log_scale, weights)
        for at in range(0, padded, LANES):
            log_term = load(log_p, 0, at) + load(weights, 0, at)
            before = load(highest, 0, at) if node else log_term
            top = max_each(log_term, before)
            weight, rescale = exp_each(log_term - top), exp_each(before - top)
            store(highest, 0, at, top)
            store(out, 0, at, load(out, 0, at) * rescale + weight)
            for t in range(wanted):
                value = load(eta, p - wanted + t, at) - load(rows[6], p - wanted + t, at)
                store(out, 1 + t, at, load(out, 1 + t, at) * rescale + weight * value)
                earlier = load(out, 1 + wanted + t, at) * rescale
                store(out, 1 + wanted + t, at, earlier + weight * value * value)
    for at in range(0, padded, LANES):
        for t in range(1, len(out)):
            store(out, t, at, load(out, t, at) / load(out, 0, at))
        store(out, 0, at, log_each(load(out, 0, at)) + load(highest, 0, at))


@inner
def by_metropolis(rows: Rows, factors: Reals, rng: np.random.Generator, out: Reals) -> None:
    """Write to `out` one draw of the wanted targets and its square, where `on_lattice` has means.

    The proposals come from the Laplace approximation: in turn as it is, wider, and correlated with
    the current point. If a density is not log-concave, random walk steps of four sizes follow.
    """
    (k, p), padded, wanted = _sizes(rows), out.shape[1], len(out) // 2
    chunks = padded // LANES
    w, trial, z = zero_lanes(k, chunks), zero_lanes(k, chunks), zero_lanes(k, chunks)
    eta, log_p, nothing = zero_lanes(p, chunks), zero_lanes(1, chunks), zero_lanes(0, chunks)
    current, steps = zero_vector(padded), _METROPOLIS_STEPS
    if not _is_log_concave(rows):
        steps += _RANDOM_WALK_STEPS
    for step in range(steps if k else 1):
        walking = step >= _METROPOLIS_STEPS
        kept = 0.8 if step % 3 == 2 else 0.0
        width = 1 + 1 / max(k, 1) if step % 3 == 1 else 1.0
        fresh_sd = width * math.sqrt(1 - kept * kept)
        if walking:
            kept, fresh_sd = 1.0, (2 << step % 4) / math.sqrt(k + 1)
        for c in range(k):
            for unit in range(padded):
                trial[c, unit] = kept * w[c, unit] + fresh_sd * rng.standard_normal()
        to_latents(factors, trial, z)
        _log_density(rows, z, eta, log_p, nothing, nothing)
        for unit in range(padded):
            ratio = log_p[0, unit] - current[unit]
            for c in range(0 if walking else k):
                ratio += 0.5 * (trial[c, unit] ** 2 - w[c, unit] ** 2) / width**2
            if step == 0 or ratio > -rng.standard_exponential():
                current[unit] = log_p[0, unit]
                for c in range(k):
                    w[c, unit] = trial[c, unit]
                for t in range(wanted):
                    out[1 + t, unit] = eta[p - wanted + t, unit] - rows[6][p - wanted + t, unit]
                    out[1 + wanted + t, unit] = out[1 + t, unit] ** 2


@inner
def on_the_grid(rows: Rows, unit_of: Ints, out: Reals) -> None:
    """Write what `on_lattice` does, by quadrature, with a column for each response pattern."""
    ints, reals, segment, items, moments, root, base, _ = rows
    (k, p), wanted = _sizes(rows), len(out) // 2
    by_pattern = zero_matrix(out.shape[1], 1 + k + k * k if wanted else 1)
    integrate(
        ints, reals, segment, items, moments[2], moments[3], root, base,
        (moments[2], moments[3], root, base), by_pattern,
    )  # fmt: skip
    for pattern in range(out.shape[1]):
        out[0, pattern] = by_pattern[pattern, 0]
        column = unit_of[pattern] % root.shape[1]
        for t in range(wanted):
            for c in range(k):
                loading = root[(c + 1) * p - wanted + t, column]
                out[1 + t, pattern] += loading * by_pattern[pattern, 1 + c]
                for d in range(k):
                    product = by_pattern[pattern, 1 + (d + 1) * k + c]
                    other = root[(d + 1) * p - wanted + t, column]
                    out[1 + wanted + t, pattern] += loading * other * product
