"""Fit the Gaussian approximations to the likelihood about which the latent variables are sampled.

A unit is a cluster or a row of the data, and a segment is a batch of units of one level. A unit's
targets eta are its random effects and its non-Gaussian responses' linear predictors. The likelihood
of the data in the unit is approximated by Gaussian pseudo-observations of the targets,

    exp(b'eta - eta'A eta / 2), with precision A and score b.

The sampler's coordinates w are the latent variables standardised by the posterior that this would
give (`kernels.gllamm.partial_noncentering`). So A and b affect how fast it mixes, never what it
converges to. With g the log-likelihood's gradient at eta0, b = g + A eta0.

* For a cluster, A is minus the Hessian at eta0, as in Laplace's approximation. The finer levels' w
  are held fixed, so that their latent variables follow the cluster's.
* A row says too little for that. Its g, A and eta0 are expectations under its own approximate
  posterior, iterated to a fixed point, as in the Gaussian variational approximation (Opper and
  Archambeau, 2009).

The kernel reports its derivatives in the `expansion` array, which has a column for each target of
each unit. It adds the first row to the targets as a perturbation, and writes to the others the
targets' values, the gradient by them, and their own non-Gaussian responses' curvature.
"""

import numpy as np

from pymlfa.engines.gllamm.layout import Layout, Placed
from pymlfa.engines.gllamm.ridge_reparameterization import ridge_centres
from pymlfa.engines.gllamm.sign_flips import sign_flip_count
from pymlfa.kernels.gllamm import slots
from pymlfa.kernels.gllamm.moments import group_moments
from pymlfa.kernels.jit import Reals
from pymlfa.kernels.simd.vectors import LANES

# The rows' iteration ends when no target's mean or sd moves by more than the tolerance. A rough
# fit is enough, since only the speed of mixing depends on it.
_MOST_NEWTON_STEPS, _TOLERANCE = 40, 0.02
# A count's Newton step can overshoot far. So where the gradient is steep, the step is limited.
_LONGEST_STEP, _STEEP_GRADIENT = 2.0, 3.0
# A wider sd would put the outer Gauss-Hermite nodes where a count's mean explodes.
_LARGEST_SD = 3.0
_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(7)
# Crossed clusters inform each other, so they are perturbed in this many separate batches.
_MOST_BATCHES = 12
# The step of the finite differences, as a share of an effect's rough sd.
_DIFFERENCE_STEP = 1e-4


def fit_pseudo_observations(
    layout: Layout, values: Reals, latents: Reals, sds: Reals, near_mode: bool
) -> Reals:
    """Refit the layout's pseudo-observations in place, from the rows up to the coarsest level.

    `values` are the parameter table's, `latents` begins with the clusters' w, and `sds` has the
    rough size of each effect. Return the clusters' w at the new approximation's mode, which are 0.
    Unless the clusters are `near_mode`, a Newton step could overshoot, so their g is taken as 0.
    """
    latents = latents[: layout.cluster_latents].copy()
    expansion = np.zeros((slots.EXPANSION_ROWS, layout.expansion_width))
    _fit_rows(layout, values, latents, expansion, sds)
    structures = layout.arrangement.structures
    for rank in range(len(structures[0].order) - 2, -1, -1):
        segments = [
            placed
            for placed in layout.of_clusters
            if placed.segment.level == structures[placed.group].order[rank]
        ]
        _fit_clusters(layout, segments, values, latents, expansion, sds, near_mode)
    return np.zeros_like(latents)


def _view(expansion: Reals, row: int, placed: Placed) -> Reals:
    """Return a view of one segment's part of a row of `expansion`, as targets x units."""
    segment = placed.segment
    return expansion[row, placed.expansion_columns].reshape(segment.targets, segment.units)


def _store(layout: Layout, placed: Placed, precision: Reals, score: Reals) -> None:
    """Write a segment's A and b where the kernel reads them, unless they are not finite.

    Both have a column for each unit. `precision` holds A's diagonal for rows of the data, and all
    of A for clusters. A full-rank segment keeps the lower triangles, `LANES` units to a row.
    """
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


def _prior_covariance(layout: Layout, placed: Placed, values: Reals) -> Reals:
    """Return the prior covariance of a segment's targets."""
    segment, structure = placed.segment, layout.arrangement.structures[placed.group]
    targets = segment.arrays[slots.VARIABLES][segment.given :, 0]
    covariances = group_moments(values, *layout.data, structure.block_slot)[1]
    return covariances[segment.level * covariances.shape[1] :][np.ix_(targets, targets)]


def _centre_ridges(layout: Layout, placed: Placed, values: Reals, eta: Reals) -> None:
    """Centre the straightening of a segment's ridges at `eta`, and weigh it by the stored A."""
    segment, stored = placed.segment, layout.matrix(placed, slots.PRECISION)
    lower = stored.reshape(len(stored), -1, LANES).swapaxes(0, 1).reshape(-1, len(stored) * LANES)
    diagonal = lower[np.cumsum(np.arange(1, segment.targets + 1)) - 1, : segment.units]
    layout.matrix(placed, slots.RIDGE_CENTRES)[:] = ridge_centres(
        segment.arrays[slots.RIDGES], eta, diagonal, _prior_covariance(layout, placed, values)
    )


def _fit_sign_weights(
    layout: Layout, placed: Placed, values: Reals, precision: Reals, eta: Reals
) -> None:
    """Set the weights with which the kernel keeps each cluster near one of its two signs.

    Let the coefficients x that only one sign flip reverses have the approximate posterior N(m, V).
    Its log odds against N(-m, V) are 2 m'inv(V) x, so the weights are 2 inv(V) m. `precision` is
    units x targets x targets, and `eta`, which holds m, is targets x units.
    """
    segment, prior = placed.segment, _prior_covariance(layout, placed, values)
    variables = segment.arrays[slots.SIGN_FLIPPED]
    targets = segment.arrays[slots.VARIABLES][segment.given :, 0]
    posterior = np.linalg.solve(np.eye(len(prior)) + prior @ precision, prior[None])
    for flip in range(sign_flip_count(variables)):
        flipped = np.flatnonzero(variables[:, 2] == 1 << flip)
        at = [targets.tolist().index(variable) for variable in variables[flipped, 0]]
        weights = np.linalg.solve(posterior[:, at][:, :, at], eta[at].T[..., None])[..., 0]
        layout.matrix(placed, slots.SIGN_WEIGHTS)[flipped] = 2 * np.nan_to_num(weights.T)


def _fit_rows(
    layout: Layout, values: Reals, cluster_latents: Reals, expansion: Reals, effect_sds: Reals
) -> None:
    """Iterate the rows' pseudo-observations to their fixed point, given the clusters' w."""
    segments = [x for x in layout.placed if not x.segment.level and x.segment.coordinates]
    if not segments:
        return
    centre = np.pad(cluster_latents, (0, layout.latents - len(cluster_latents)))
    scales = _target_scales(layout, segments, effect_sds)
    previous = np.full((2, layout.expansion_width), np.inf)
    for step in range(_MOST_NEWTON_STEPS):
        layout.log_joint(values, centre, expansion)
        means = expansion[slots.ETA].copy()
        sds = np.minimum(
            _target_sds(layout, segments, values, centre, means), _LARGEST_SD * scales[0]
        )
        change = np.abs((previous - [means, sds]) / scales).max()
        previous = np.array([means, sds])
        last = not change > _TOLERANCE or step == _MOST_NEWTON_STEPS - 1  # A NaN ends it too.
        expected = np.zeros(expansion.shape)
        for node, weight in zip(_NODES, _WEIGHTS / _WEIGHTS.sum(), strict=True):
            expansion[slots.PERTURBATION] = node * sds
            layout.log_joint(values, centre, expansion)
            expected += weight * expansion
        expansion[slots.PERTURBATION] = 0.0
        for placed in segments:
            eta, gradient, curvature = (
                _view(expected, row, placed) for row in (slots.ETA, slots.D_ETA, slots.CURVATURE)
            )
            if not last:
                # More curvature shortens a step and leaves the mode where it is.
                scale = _view(scales, 0, placed)
                steep = np.abs(gradient) * scale > _STEEP_GRADIENT
                curvature = np.maximum(
                    curvature, steep * np.abs(gradient) / (_LONGEST_STEP * scale)
                )
            _store(layout, placed, curvature, gradient + curvature * eta)
        if last:
            break


def _target_scales(layout: Layout, segments: list[Placed], effect_sds: Reals) -> Reals:
    """Return the scale on which the limits on each row's targets hold, as one row of `expansion`.

    It is 1 on a link's scale, and the rough sd of a response that has the data's units.
    """
    observations, scales = layout.observations, np.ones((1, layout.expansion_width))
    for placed in segments:
        effects = placed.segment.arrays[slots.VARIABLES][placed.segment.given :, 1]
        for target, effect in enumerate(effects):
            if observations.table.is_continuous(observations.effect_names[effect]):
                _view(scales, 0, placed)[target] = effect_sds[effect]
    return scales


def _target_sds(
    layout: Layout, segments: list[Placed], values: Reals, centre: Reals, means: Reals
) -> Reals:
    """Return the approximate posterior sd of each row's targets, like a row of `expansion`.

    The targets are linear in the row's w. So their variance is the sum of their squared changes
    from `means` when each w in turn goes from 0 to 1.
    """
    expansion = np.zeros((slots.EXPANSION_ROWS, layout.expansion_width))
    variances = np.zeros(layout.expansion_width)
    for latent in range(max(placed.segment.latents for placed in segments)):
        point = centre.copy()
        for placed in segments:
            point[placed.coordinates][latent * placed.segment.units :][: placed.segment.units] = 1.0
        layout.log_joint(values, point, expansion)
        variances += (expansion[slots.ETA] - means) ** 2
    return np.sqrt(variances)


def _average_expansion(layout: Layout, values: Reals, points: Reals, expansion: Reals) -> None:
    """Fill the output rows of `expansion` with their means over `points`, each a vector of w."""
    total = np.zeros(expansion.shape)
    for point in points:
        layout.log_joint(values, point, expansion)
        total += expansion
    expansion[slots.ETA :] = total[slots.ETA :] / len(points)


def _fit_clusters(
    layout: Layout,
    segments: list[Placed],
    values: Reals,
    latents: Reals,
    expansion: Reals,
    sds: Reals,
    near_mode: bool,
) -> None:
    """Refit the pseudo-observations of one level's `segments`, and set their `latents` to 0.

    The Hessians are forward differences of the gradient, averaged over a few typical draws of w.
    Nested clusters do not affect each other, so one evaluation perturbs a target in all of them.
    Crossed ones are perturbed in random batches, with random signs so that cross terms tend to
    cancel. Each A is then made symmetric, and its negative eigenvalues are set to 0.
    """
    points = layout.typical.copy()
    # Before the first fit, a cluster's draws would be as wide as its prior.
    points[:, : len(latents)] = latents + points[:, : len(latents)] if near_mode else latents
    _average_expansion(layout, values, points, expansion)
    with_ridges = [placed for placed in segments if slots.RIDGES in placed.segment.arrays]
    if near_mode and with_ridges:
        for placed in with_ridges:
            _centre_ridges(layout, placed, values, _view(expansion, slots.ETA, placed))
        _average_expansion(layout, values, points, expansion)
    unperturbed, rng = expansion.copy(), np.random.default_rng(0)

    crossed = [placed.segment.units for placed in segments if _is_crossed(layout, placed)]
    batches = min(_MOST_BATCHES, max(crossed, default=1))
    batch_of = [rng.permutation(placed.segment.units) % batches for placed in segments]
    estimates = [
        np.zeros((x.segment.units, x.segment.targets, x.segment.targets)) for x in segments
    ]
    scales = [sds[x.segment.arrays[slots.VARIABLES][x.segment.given :, 1]] for x in segments]
    for target, batch in np.ndindex(max(placed.segment.targets for placed in segments), batches):
        active = [k for k, placed in enumerate(segments) if target < placed.segment.targets]
        for k in active:
            signs = rng.choice([-1.0, 1.0], len(batch_of[k])) * (batch_of[k] == batch)
            steps = _DIFFERENCE_STEP * scales[k][target] * signs
            _view(expansion, slots.PERTURBATION, segments[k])[target] = steps
        _average_expansion(layout, values, points, expansion)
        for k in active:
            steps = _view(expansion, slots.PERTURBATION, segments[k])[target]
            before, after = (_view(x, slots.D_ETA, segments[k]) for x in (unperturbed, expansion))
            in_batch = batch_of[k] == batch
            estimates[k][in_batch, target] = ((before - after)[:, in_batch] / steps[in_batch]).T
            steps[:] = 0.0

    for placed, estimate, scale in zip(segments, estimates, scales, strict=True):
        scaling, eta = np.outer(scale, scale), _view(unperturbed, slots.ETA, placed)
        eigenvalues, axes = np.linalg.eigh(np.nan_to_num(estimate + estimate.mT) * scaling / 2)
        precision = (axes * np.maximum(eigenvalues, 0.0)[:, None]) @ axes.mT / scaling
        score = np.einsum("uij,ju->iu", precision, eta)
        # A product, so that a gradient that is not finite always keeps the old fit.
        score += near_mode * _view(unperturbed, slots.D_ETA, placed)
        _store(layout, placed, precision.reshape(len(precision), -1).T, score)
        if near_mode and slots.SIGN_FLIPPED in placed.segment.arrays:
            _fit_sign_weights(layout, placed, values, precision, eta)
        latents[placed.coordinates] = 0.0


def _is_crossed(layout: Layout, placed: Placed) -> bool:
    """Tell whether some finer cluster is spread over several clusters of this segment's level."""
    structure, level = layout.arrangement.structures[placed.group], placed.segment.level
    clusters = structure.observations.data.clusters
    finer = structure.order[structure.order.index(level) + 1 : -1]
    return not all(clusters[k - 1].nested_in(clusters[level - 1]) for k in finer)
