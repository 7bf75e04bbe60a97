"""Measure the pseudo-observations about which the latent variables are sampled.

For a cluster they are the second-order expansion of its log-likelihood at the current point, with
the finer levels following along. A row says too little for that, so its expansion is averaged over
its own approximate posterior. They affect how fast the sampler mixes, never what it converges to.
"""

import numpy as np

from pymlfa.engines.gllamm.layout import Layout, Placed
from pymlfa.engines.gllamm.ridge_reparameterization import shear_points
from pymlfa.engines.gllamm.sign_flips import sign_flip_count
from pymlfa.kernels.gllamm import slots
from pymlfa.kernels.gllamm.moments import group_moments
from pymlfa.kernels.jit import Reals
from pymlfa.kernels.simd.vectors import LANES

_MOST_NEWTON_STEPS = 40
_LONGEST_STEP, _STEEP, _WIDEST = 2.0, 3.0, 3.0
_SETTLED = 0.02
_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(7)
# Crossed clusters inform each other, so only a share of them is nudged at a time.
_COLOURS = 12
_NUDGE = 1e-4


def fit_pseudo_observations(
    layout: Layout, values: Reals, latents: Reals, sds: Reals, near_mode: bool
) -> Reals:
    """Expand at the clusters' coordinates, and return those of the expansion's mode, which are 0.

    `sds` has the rough size of each effect. Unless the clusters are `near_mode` near their modes,
    a Newton step could overshoot, so they stay where they are.
    """
    latents = latents[: layout.cluster_latents].copy()
    probe = np.zeros((slots.PROBE_ROWS, layout.expansion_width))
    _refresh_rows(layout, values, latents, probe)
    structures = layout.arrangement.structures
    for rank in range(len(structures[0].order) - 2, -1, -1):
        chosen = [
            own
            for own in layout.of_clusters
            if own.segment.level == structures[own.group].order[rank]
        ]
        _refresh_clusters(layout, chosen, values, latents, probe, sds, near_mode)
    return 0 * latents


def _read(probe: Reals, row: int, placed: Placed) -> Reals:
    """A view, as targets x units."""
    return probe[row, placed.expansion_columns].reshape(
        placed.segment.targets, placed.segment.units
    )


def _write(layout: Layout, placed: Placed, precision: Reals, score: Reals) -> None:
    segment, stored = placed.segment, layout.matrix(placed, slots.PRECISION)
    if not (segment.coordinates and np.isfinite(precision).all() and np.isfinite(score).all()):
        return
    layout.matrix(placed, slots.SCORE)[:, : segment.units] = score
    if not segment.full_rank:
        stored[:, : segment.units] = precision
        return
    lower = precision[np.tri(segment.targets, dtype=bool).ravel()]
    padded = np.pad(lower, ((0, 0), (0, -segment.units % LANES)))
    stored[:] = padded.reshape(len(lower), -1, LANES).swapaxes(0, 1).reshape(stored.shape)


def _prior(layout: Layout, placed: Placed, values: Reals) -> Reals:
    """The covariance of a segment's targets."""
    segment, structure = placed.segment, layout.arrangement.structures[placed.group]
    targets = segment.arrays[slots.VARIABLES][segment.given :, 0]
    covariances = group_moments(values, *layout.data, structure.block_slot)[1]
    return covariances[segment.level * covariances.shape[1] :][np.ix_(targets, targets)]


def _shear(layout: Layout, placed: Placed, values: Reals, totals: Reals) -> None:
    """Centre the shears at these totals, and weigh them by the last expansion."""
    segment, stored = placed.segment, layout.matrix(placed, slots.PRECISION)
    lower = stored.reshape(len(stored), -1, LANES).swapaxes(0, 1).reshape(-1, len(stored) * LANES)
    diagonal = lower[np.cumsum(np.arange(1, segment.targets + 1)) - 1, : segment.units]
    layout.matrix(placed, slots.SHEAR_POINTS)[:] = shear_points(
        segment.arrays[slots.SHEARS], totals, diagonal, _prior(layout, placed, values)
    )


def _lean(layout: Layout, placed: Placed, values: Reals, precision: Reals, totals: Reals) -> None:
    """Give h the odds of each cluster's normal approximation against that of its mirror image."""
    segment, prior = placed.segment, _prior(layout, placed, values)
    mirrored, targets = (
        segment.arrays[slots.SIGN_FLIPPED],
        segment.arrays[slots.VARIABLES][segment.given :, 0],
    )
    posterior = np.linalg.solve(np.eye(len(prior)) + prior @ precision, prior[None])
    for mirror in range(sign_flip_count(mirrored)):
        own = np.flatnonzero(mirrored[:, 2] == 1 << mirror)
        at = [targets.tolist().index(variable) for variable in mirrored[own, 0]]
        weights = np.linalg.solve(posterior[:, at][:, :, at], totals[at].T[..., None])[..., 0]
        layout.matrix(placed, slots.LEANINGS)[own] = 2 * np.nan_to_num(weights.T)


def _refresh_rows(layout: Layout, values: Reals, of_clusters: Reals, probe: Reals) -> None:
    rows = [own for own in layout.placed if not own.segment.level and own.segment.coordinates]
    centre = np.pad(of_clusters, (0, layout.latents - len(of_clusters)))
    before = np.full((2, layout.expansion_width), np.inf)
    for step in range(_MOST_NEWTON_STEPS if rows else 0):
        layout.log_joint(values, centre, probe)
        means = probe[slots.TOTAL].copy()
        sds, expected = _target_sds(layout, rows, values, centre, means), np.zeros(probe.shape)
        moved, before = np.abs(before - [means, sds]).max(), np.array([means, sds])
        last = not moved > _SETTLED or step == _MOST_NEWTON_STEPS - 1
        for node, weight in zip(_NODES, _WEIGHTS / _WEIGHTS.sum(), strict=True):
            probe[slots.NUDGE] = node * sds
            layout.log_joint(values, centre, probe)
            expected += weight * probe
        probe[slots.NUDGE] = 0.0
        for placed in rows:
            total, slope, curve = (
                _read(expected, k, placed) for k in (slots.TOTAL, slots.SLOPE, slots.CURVE)
            )
            if not last:
                # More curvature shortens a step and leaves the mode where it is.
                curve = np.maximum(curve, np.abs(slope) / _LONGEST_STEP * (abs(slope) > _STEEP))
            _write(layout, placed, curve, slope + curve * total)
        if last:
            break


def _target_sds(
    layout: Layout, rows: list[Placed], values: Reals, centre: Reals, means: Reals
) -> Reals:
    """Of the rows' targets under the current approximation, laid out like the probe."""
    probe, squares = (
        np.zeros((slots.PROBE_ROWS, layout.expansion_width)),
        np.zeros(layout.expansion_width),
    )
    for latent in range(max(own.segment.latents for own in rows)):
        moved = centre.copy()
        for own in rows:
            moved[own.coordinates][latent * own.segment.units :][: own.segment.units] = 1.0
        layout.log_joint(values, moved, probe)
        squares += (probe[slots.TOTAL] - means) ** 2
    return np.minimum(np.sqrt(squares), _WIDEST)


def _measure(layout: Layout, values: Reals, points: Reals, probe: Reals) -> None:
    """Fill the probe with its mean over the points."""
    total = np.zeros(probe.shape)
    for point in points:
        layout.log_joint(values, point, probe)
        total += probe
    probe[slots.TOTAL :] = total[slots.TOTAL :] / len(points)


def _refresh_clusters(
    layout: Layout,
    chosen: list[Placed],
    values: Reals,
    latents: Reals,
    probe: Reals,
    sds: Reals,
    near_mode: bool,
) -> None:
    points = layout.typical.copy()
    # Before any expansion, a cluster's draws would be as wide as its prior.
    points[:, : len(latents)] = latents + near_mode * points[:, : len(latents)]
    _measure(layout, values, points, probe)
    if sheared := [own for own in chosen if near_mode and slots.SHEARS in own.segment.arrays]:
        for placed in sheared:
            _shear(layout, placed, values, _read(probe, slots.TOTAL, placed))
        _measure(layout, values, points, probe)
    base, rng = probe.copy(), np.random.default_rng(0)
    crossed = [own.segment.units for own in chosen if _is_crossed(layout, own)]
    colours = min(_COLOURS, max(crossed, default=1))
    paints = [rng.permutation(own.segment.units) % colours for own in chosen]
    precisions = [np.zeros((x.segment.units, x.segment.targets, x.segment.targets)) for x in chosen]
    scales = [sds[x.segment.arrays[slots.VARIABLES][x.segment.given :, 1]] for x in chosen]
    for target, colour in np.ndindex(max(own.segment.targets for own in chosen), colours):
        active = [k for k, own in enumerate(chosen) if target < own.segment.targets]
        for k in active:
            signs = rng.choice([-1.0, 1.0], len(paints[k])) * (paints[k] == colour)
            _read(probe, slots.NUDGE, chosen[k])[target] = _NUDGE * scales[k][target] * signs
        _measure(layout, values, points, probe)
        for k in active:
            nudges, nudged = _read(probe, slots.NUDGE, chosen[k])[target], paints[k] == colour
            change = _read(base, slots.SLOPE, chosen[k]) - _read(probe, slots.SLOPE, chosen[k])
            precisions[k][nudged, target] = (change[:, nudged] / nudges[nudged]).T
            nudges[:] = 0.0
    for placed, measured, scale in zip(chosen, precisions, scales, strict=True):
        units = np.outer(scale, scale)
        sizes, axes = np.linalg.eigh(np.nan_to_num(measured + measured.mT) * units / 2)
        precision = (axes * np.maximum(sizes, 0.0)[:, None]) @ axes.mT / units
        score = np.einsum("uij,ju->iu", precision, _read(base, slots.TOTAL, placed))
        score += near_mode * _read(base, slots.SLOPE, placed)
        _write(layout, placed, precision.reshape(len(precision), -1).T, score)
        if near_mode and slots.SIGN_FLIPPED in placed.segment.arrays:
            _lean(layout, placed, values, precision, _read(base, slots.TOTAL, placed))
        latents[placed.coordinates] = 0.0


def _is_crossed(layout: Layout, placed: Placed) -> bool:
    """Whether some finer cluster is spread over several of this level's."""
    structure, level = layout.arrangement.structures[placed.group], placed.segment.level
    clusters = structure.seen.data.clusters
    finer = structure.order[structure.order.index(level) + 1 : -1]
    return not all(clusters[k - 1].nested_in(clusters[level - 1]) for k in finer)
