"""Find equal rows of a matrix, and replace many rows by the R of their QR decomposition."""

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import lapack

from pymlfa.kernels.jit import Ints, Reals

type Mask = NDArray[np.bool_]


_CHUNK = 4096


def row_keys(matrix: np.ndarray) -> np.ndarray:
    """Each row as one value, which sorts by its bytes."""
    if not matrix.shape[1]:
        return np.zeros(len(matrix))
    return np.ascontiguousarray(matrix).view(f"V{matrix.itemsize * matrix.shape[1]}")[:, 0]


def distinct_patterns(seen: Mask) -> tuple[Mask, Ints]:
    """Return the distinct rows, and the position of each row among them."""
    if seen.all():
        return seen[:1], np.zeros(len(seen), dtype=np.int64)
    keys = row_keys(np.packbits(seen, axis=1))
    _, first, inverse = np.unique(keys, return_index=True, return_inverse=True)
    return seen[first], inverse


def triangular_root(rows: Reals) -> Reals:
    """Chunks that fit in the cache make a tall decomposition several times as fast."""
    if len(rows) > _CHUNK > 4 * rows.shape[1]:
        rows = np.concatenate(
            [triangular_root(rows[at : at + _CHUNK]) for at in range(0, len(rows), _CHUNK)]
        )
    return np.triu(lapack.dgeqrf(rows)[0][: rows.shape[1]])


class PatternRoots:
    """Replaces the rows of each pattern by their root, where that makes fewer."""

    def __init__(self, rows: Ints, patterns: Ints, width: int) -> None:
        counts = np.bincount(patterns)
        few, many = counts[patterns] <= width, np.flatnonzero(counts > width)
        ordered, ends = rows[np.argsort(patterns, kind="stable")], np.cumsum(counts)
        self.few = rows[few]
        self.many = [ordered[ends[q] - counts[q] : ends[q]] for q in many]
        self.patterns = np.concatenate([patterns[few], many.repeat(width)])

    def reduce(self, rows: Reals) -> Reals:
        roots = [triangular_root(rows if len(own) == len(rows) else rows[own]) for own in self.many]
        return np.concatenate([rows[self.few], *roots])
