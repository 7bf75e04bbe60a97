"""Find the equal rows of a matrix, and replace many rows by few with the same cross-products.

If X = Q R is the QR decomposition, then R'R = X'X, and R has no more rows than columns. So a
Gaussian likelihood can use R in place of X. Here R is called the root of X. A pattern is a distinct
row of a mask, such as a set of observed responses.
"""

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import lapack

from pymlfa.kernels.jit import Ints, Reals

type Mask = NDArray[np.bool_]


_CHUNK = 4096  # rows, which with a few dozen columns fit in a processor's cache


def row_keys(matrix: np.ndarray) -> np.ndarray:
    """Return each row as one value, so that `np.unique` can compare rows by their bytes."""
    if not matrix.shape[1]:
        return np.zeros(len(matrix))
    return np.ascontiguousarray(matrix).view(f"V{matrix.itemsize * matrix.shape[1]}")[:, 0]


def distinct_patterns(observed: Mask) -> tuple[Mask, Ints]:
    """Return the distinct rows, and the position of each row among them."""
    if observed.all():
        return observed[:1], np.zeros(len(observed), dtype=np.int64)
    keys = row_keys(np.packbits(observed, axis=1))
    _, first, inverse = np.unique(keys, return_index=True, return_inverse=True)
    return observed[first], inverse


def triangular_root(rows: Reals) -> Reals:
    """Return the upper triangular R of the QR decomposition of `rows`.

    A tall matrix is reduced in chunks that fit in the cache, which is several times as fast.
    """
    if len(rows) > _CHUNK > 4 * rows.shape[1]:
        rows = np.concatenate(
            [triangular_root(rows[at : at + _CHUNK]) for at in range(0, len(rows), _CHUNK)]
        )
    return np.triu(lapack.dgeqrf(rows)[0][: rows.shape[1]])


class PatternRoots:
    """A plan to replace the rows of each pattern by their root, where that makes fewer rows.

    It takes the positions of the rows to keep, each one's pattern, and the number of columns. Its
    `patterns` gives the pattern of each row that `reduce` returns.
    """

    def __init__(self, rows: Ints, patterns: Ints, width: int) -> None:
        counts = np.bincount(patterns)
        few, many = counts[patterns] <= width, np.flatnonzero(counts > width)
        ordered, ends = rows[np.argsort(patterns, kind="stable")], np.cumsum(counts)
        self.few = rows[few]
        self.many = [ordered[ends[q] - counts[q] : ends[q]] for q in many]
        self.patterns = np.concatenate([patterns[few], many.repeat(width)])

    def reduce(self, rows: Reals) -> Reals:
        """Return the rows of the rare patterns as they are, and then each other pattern's root."""
        roots = [
            triangular_root(rows if len(members) == len(rows) else rows[members])
            for members in self.many
        ]
        return np.concatenate([rows[self.few], *roots])


class RootSampler:
    """Draws a few rows whose cross-products are distributed as those of many rows of normal data.

    The data are [Y X], with Y = X B' + Z L' and standard normal Z. A rotation of a pattern's rows
    leaves Z standard normal, and can put X into as many rows as it has columns. The other m rows
    are noise alone. Their root is triangular, with normals above the diagonal, and the square roots
    of chi-squares with m, m - 1, ... degrees of freedom on it (Bartlett's decomposition).

    `design` and `patterns` are X and the patterns as `PatternRoots` reduces them. `degrees` has
    each pattern's number of independent rows, and `responses` is the number of columns of Y.
    """

    def __init__(self, design: Reals, patterns: Ints, degrees: Ints, responses: int) -> None:
        self.design = design.copy()
        self.is_normal = np.ones((len(design), responses), dtype=bool)
        chi_degrees = np.zeros(self.is_normal.shape)
        counts = np.bincount(patterns, minlength=len(degrees))
        ordered, ends = np.argsort(patterns, kind="stable"), np.cumsum(counts)
        for q in np.flatnonzero(counts != degrees):
            rows = ordered[ends[q] - counts[q] : ends[q]]
            _, lengths, axes = np.linalg.svd(design[rows], full_matrices=False)
            used = min(len(lengths), degrees[q])
            self.design[rows] = 0.0
            self.design[rows[:used]] = (lengths[:, None] * axes)[:used]
            diagonal = np.arange(min(degrees[q] - used, responses))
            self.is_normal[rows[used:]] = False
            self.is_normal[rows[used + diagonal]] = diagonal[:, None] < np.arange(responses)
            chi_degrees[rows[used + diagonal], diagonal] = degrees[q] - used - diagonal
        self.diagonals = np.nonzero(chi_degrees)
        self.chi_degrees = chi_degrees[self.diagonals]

    def draw(self, coefficients: Reals, root: Reals, rng: np.random.Generator) -> Reals:
        """Return the Y that goes with `design`, given B and L."""
        noise = rng.standard_normal(self.is_normal.shape) * self.is_normal
        noise[self.diagonals] = np.sqrt(rng.chisquare(self.chi_degrees))
        return self.design @ coefficients.T + noise @ root.T
