"""Rotate every posterior draw of a loading matrix, so that the draws' factors correspond.

A criterion can have several minima, and none of them fixes the factors' order or signs. So the
draws are first turned towards each other and averaged. That mean is rotated from many starts, and
its factors are put in order. Each draw then starts from the mean's solution, goes to its own
nearest minimum, and is matched to the mean's factors again.

`unrotated` is draws x items x factors, of loadings on uncorrelated factors. A rotation T gives the
loadings `unrotated @ inv(T).T`, and the factors' correlations `T.T @ T`.
"""

from dataclasses import dataclass

import numpy as np
from scipy import optimize

from pymlfa.kernels import rotation as kernel
from pymlfa.kernels.jit import Reals
from pymlfa.numerics.threads import map_on_cores
from pymlfa.spec.rotation import Rotation

_RANDOM_STARTS = 60
"""Twice the default of Mplus and lavaan."""
_TOLERANCE = 1e-6
_DRAWS_PER_TASK = 250
_KERNEL_CRITERIA = {"geomin": kernel.GEOMIN, "bi-geomin": kernel.BI_GEOMIN, "target": kernel.TARGET}


@dataclass(frozen=True)
class Rotator:
    """A rotation, for matrices of one size."""

    rotation: Rotation
    target: Reals
    """Items x factors, with NaN where a loading has no target."""

    def rotate(
        self, unrotated: Reals, reference: Reals | None = None, random_starts: bool = True
    ) -> Reals:
        """Return each draw's rotation T.

        `reference` is a rotated matrix whose order and signs the factors are to have. Without
        `random_starts` they also keep to the minimum of the criterion that it is near.
        """
        if self.rotation.weights == "kaiser":
            unrotated = unrotated / np.linalg.norm(unrotated, axis=-1, keepdims=True)
        mean = unrotated[0]
        for _ in range(2):
            towards_mean = _procrustes(unrotated.mT @ mean)
            mean = (unrotated @ towards_mean).mean(axis=0)
        of_mean = self._best_rotation(mean, reference, random_starts)
        t_matrices = self._minimized(unrotated, towards_mean @ of_mean)[0]
        return self._matched(unrotated, t_matrices, rotated(mean, of_mean))

    def _best_rotation(self, matrix: Reals, reference: Reals | None, random_starts: bool) -> Reals:
        """Return the rotation of one matrix, with its factors' order and signs settled."""
        size = matrix.shape[1]
        normal = np.random.default_rng(0).standard_normal(
            (_RANDOM_STARTS * random_starts, size, size)
        )
        nearest = (
            np.eye(size)
            if reference is None
            else np.linalg.pinv(np.linalg.pinv(matrix) @ reference).T
        )
        if self.rotation.orthogonal:
            nearest = _procrustes(nearest)
        starts = np.r_[[nearest / np.linalg.norm(nearest, axis=0)], _procrustes(normal)]
        t_matrices, minima = self._minimized(np.repeat(matrix[None], len(starts), axis=0), starts)
        best = t_matrices[np.nanargmin(minima)]
        if reference is not None:
            return self._matched(matrix[None], best[None], reference)[0]
        loadings = rotated(matrix, best)
        if self.rotation.by_variance:
            ranks = -np.diag(best.T @ best @ loadings.T @ loadings)
        else:
            # The items' mean position, weighted so that only the large loadings count.
            ranks = np.arange(len(matrix)) @ loadings**4 / (loadings**4).sum(axis=0)
        order = np.r_[
            : self._unpermuted_factors,
            self._unpermuted_factors + np.argsort(ranks[self._unpermuted_factors :]),
        ]
        return (best * self._keep_target_signs(np.where(loadings.sum(axis=0) < 0, -1.0, 1.0)))[
            :, order
        ]

    @property
    def _unpermuted_factors(self) -> int:
        """The number of first factors that the criterion itself tells apart."""
        return {"target": self.target.shape[1], "bi-geomin": 1}.get(self.rotation.criterion, 0)

    def _keep_target_signs(self, signs: Reals) -> Reals:
        """Return these signs, but 1 for a factor whose target decides its sign."""
        return np.where(np.nan_to_num(self.target).any(axis=0), 1.0, signs)

    def _matched(self, unrotated: Reals, t_matrices: Reals, reference: Reals) -> Reals:
        """Reorder and reflect each draw's factors, to bring its loadings nearest to `reference`."""
        first, overlaps = self._unpermuted_factors, rotated(unrotated, t_matrices).mT @ reference
        movable = np.abs(overlaps[:, first:, first:])
        order = np.tile(np.arange(reference.shape[1]), (len(t_matrices), 1))
        if movable.size:
            doubtful = (movable.argmax(axis=1) != np.arange(movable.shape[1])).any(axis=1)
            for draw in np.flatnonzero(doubtful):
                chosen = optimize.linear_sum_assignment(movable[draw].T, maximize=True)[1]
                order[draw, first:] = first + chosen
        agreement = np.take_along_axis(overlaps, order[:, None], axis=1)
        signs = self._keep_target_signs(np.where(agreement < 0, -1.0, 1.0))
        return np.take_along_axis(t_matrices, order[:, None], axis=2) * signs

    def _minimized(self, unrotated: Reals, starts: Reals) -> tuple[Reals, Reals]:
        """Return the nearest minimum's rotation for each matrix and start, and its criterion."""
        rotation, factors = self.rotation, unrotated.shape[-1]
        t_matrices, minima = np.array(starts, order="C"), np.zeros(len(starts))
        if factors == 1:
            return t_matrices, minima
        # In these units one tolerance suits any data.
        unit = np.sqrt((unrotated**2).sum(axis=-1).mean())
        constant = 1.0 if rotation.criterion == "varimax" else rotation.constant_for(factors)
        if rotation.criterion.endswith("geomin"):
            constant /= unit**2
        scaled, target = (
            np.array(unrotated / unit, order="C"),
            np.array(self.target / unit, order="C"),
        )
        # Varimax and quartimin are oblimin with a gamma of 1 and of 0.
        criterion = _KERNEL_CRITERIA.get(rotation.criterion, kernel.OBLIMIN)
        options = criterion, constant, target, rotation.orthogonal, _TOLERANCE

        def of_draws(start: int) -> None:
            chosen = slice(start, start + _DRAWS_PER_TASK)
            kernel.minimize_criterion(scaled[chosen], t_matrices[chosen], *options, minima[chosen])

        map_on_cores(of_draws, range(0, len(t_matrices), _DRAWS_PER_TASK))
        return t_matrices, minima


def rotated(unrotated: Reals, t_matrices: Reals) -> Reals:
    """Return the loadings after these rotations, for any leading axes."""
    return unrotated @ np.linalg.inv(t_matrices).mT


def _procrustes(matrices: Reals) -> Reals:
    """Return U V' of each singular value decomposition. For A'B it turns A nearest to B."""
    left, _, right = np.linalg.svd(matrices)
    return left @ right
