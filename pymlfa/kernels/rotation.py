"""Rotate loading matrices by gradient projection (Jennrich, 2001 and 2002).

A holds the loadings on uncorrelated factors, as items x factors. A rotation T has columns of length
1, and gives the loadings L = A inv(T)' and the correlations T'T. An orthogonal one has T'T = I.
Each step goes down the criterion's gradient, projected on the rotations, with the step length of
Barzilai and Borwein (1988), halved until the criterion falls.
"""

import math

from pymlfa.kernels.jit import Reals, inner, kernel, leaf
from pymlfa.kernels.linalg.dense import invert
from pymlfa.kernels.pack import zero_matrix

GEOMIN, BI_GEOMIN, OBLIMIN, TARGET = range(4)
_MOST_STEPS, _MOST_HALVINGS = 2000, 40


@leaf
def _geomin(loadings: Reals, first: int, epsilon: float, gradient: Reals) -> float:
    """Sum over the items the geometric mean of L^2 + epsilon, in the columns from `first` on."""
    total, count = 0.0, loadings.shape[1] - first
    for i in range(len(loadings)):
        product = 1.0
        for k in range(first, loadings.shape[1]):
            product *= loadings[i, k] ** 2 + epsilon
        mean = product ** (1 / count)
        total += mean
        gradient[i, 0] = 0.0
        for k in range(first, loadings.shape[1]):
            gradient[i, k] = 2 / count * mean * loadings[i, k] / (loadings[i, k] ** 2 + epsilon)
    return total


@leaf
def _oblimin(loadings: Reals, gamma: float, gradient: Reals) -> float:
    """Return sum(L^2 * (I - gamma 11'/p) L^2 N) / 4, where N has ones off its diagonal."""
    (items, factors), total = loadings.shape, 0.0
    for i in range(items):
        communality = 0.0
        for k in range(factors):
            communality += loadings[i, k] ** 2
        for k in range(factors):
            gradient[i, k] = communality - loadings[i, k] ** 2
    for k in range(factors):
        mean = 0.0
        for i in range(items):
            mean += gradient[i, k] / items
        for i in range(items):
            gradient[i, k] = loadings[i, k] * (gradient[i, k] - gamma * mean)
            total += loadings[i, k] * gradient[i, k] / 4
    return total


@leaf
def _distance(loadings: Reals, target: Reals, gradient: Reals) -> float:
    """Sum the squared distances from the entries of the target that are not NaN."""
    total = 0.0
    for i in range(len(loadings)):
        for k in range(loadings.shape[1]):
            gap = 0.0 if math.isnan(target[i, k]) else loadings[i, k] - target[i, k]
            total += gap * gap
            gradient[i, k] = 2 * gap
    return total


@leaf
def _product(a: Reals, b: Reals, out: Reals) -> None:
    """Write a b to `out`. At these sizes a call to BLAS would cost more."""
    for i in range(len(a)):
        for j in range(b.shape[1]):
            total = 0.0
            for k in range(len(b)):
                total += a[i, k] * b[k, j]
            out[i, j] = total


@leaf
def _cross_product(a: Reals, b: Reals, out: Reals) -> None:
    """Write a' b to `out`."""
    for i in range(a.shape[1]):
        for j in range(b.shape[1]):
            total = 0.0
            for k in range(len(b)):
                total += a[k, i] * b[k, j]
            out[i, j] = total


@leaf
def _step(t_matrix: Reals, direction: Reals, length: float, orthogonal: bool, out: Reals) -> None:
    """Write T - length * direction to `out`, made into a rotation again by Gram-Schmidt."""
    size = len(t_matrix)
    for k in range(size):
        for i in range(size):
            out[i, k] = t_matrix[i, k] - length * direction[i, k]
        for earlier in range(k if orthogonal else 0):
            overlap = 0.0
            for i in range(size):
                overlap += out[i, k] * out[i, earlier]
            for i in range(size):
                out[i, k] -= overlap * out[i, earlier]
        squares = 0.0
        for i in range(size):
            squares += out[i, k] ** 2
        for i in range(size):
            out[i, k] /= math.sqrt(squares)


@inner
def _evaluate(
    unrotated: Reals,
    t_matrix: Reals,
    criterion: int,
    constant: float,
    target: Reals,
    orthogonal: bool,
    work: tuple[Reals, Reals, Reals, Reals],
    projected: Reals,
) -> float:
    """Return the criterion at the rotation `t_matrix`, and write its projected gradient."""
    loadings, d_loadings, square, inverse_transpose = work
    size = len(t_matrix)
    _cross_product(t_matrix, t_matrix, square)
    invert(square)
    _product(t_matrix, square, inverse_transpose)
    _product(unrotated, inverse_transpose, loadings)
    if criterion == OBLIMIN:
        value = _oblimin(loadings, constant, d_loadings)
    elif criterion == TARGET:
        value = _distance(loadings, target, d_loadings)
    else:
        value = _geomin(loadings, int(criterion == BI_GEOMIN), constant, d_loadings)
    # The gradient by T is G = -inv(T)' S, where S = d_loadings' L, and so T'G = -S.
    _cross_product(d_loadings, loadings, square)
    for i in range(size):
        for k in range(size):
            total = 0.0
            for j in range(size):
                total -= inverse_transpose[i, j] * square[j, k]
                if orthogonal:
                    total += t_matrix[i, j] * (square[j, k] + square[k, j]) / 2
            projected[i, k] = total if orthogonal else total + t_matrix[i, k] * square[k, k]
    return value


@kernel
def minimize_criterion(
    unrotated: Reals,
    t_matrices: Reals,
    criterion: int,
    constant: float,
    target: Reals,
    orthogonal: bool,
    tolerance: float,
    minima: Reals,
) -> None:
    """Move each of `t_matrices` to the nearest minimum for its matrix of `unrotated`, in place.

    Both have a first axis of draws, and `minima` gets each one's criterion. `constant` is geomin's
    epsilon or oblimin's gamma. A search ends when its projected gradient is within `tolerance`.
    """
    _, items, size = unrotated.shape
    work = (
        zero_matrix(items, size),
        zero_matrix(items, size),
        zero_matrix(size, size),
        zero_matrix(size, size),
    )
    trial, gradient, at_trial = (
        zero_matrix(size, size),
        zero_matrix(size, size),
        zero_matrix(size, size),
    )
    for draw in range(len(unrotated)):
        matrix, t_matrix, length = unrotated[draw], t_matrices[draw], 0.01
        value = _evaluate(matrix, t_matrix, criterion, constant, target, orthogonal, work, gradient)
        for _ in range(_MOST_STEPS):
            squares = 0.0
            for i in range(size):
                for k in range(size):
                    squares += gradient[i, k] ** 2
            if not squares > tolerance**2:
                break
            # A step of more than about 0.2 radians could leave this minimum's basin.
            length, new = min(length, 0.2 / math.sqrt(squares)), value
            for _ in range(_MOST_HALVINGS):
                _step(t_matrix, gradient, length, orthogonal, trial)
                new = _evaluate(
                    matrix, trial, criterion, constant, target, orthogonal, work, at_trial
                )
                if new < value:
                    break
                length /= 2
            if not new < value:
                break
            along, change = 0.0, 0.0
            for i in range(size):
                for k in range(size):
                    along += (trial[i, k] - t_matrix[i, k]) * (at_trial[i, k] - gradient[i, k])
                    change += (at_trial[i, k] - gradient[i, k]) ** 2
                    t_matrix[i, k], gradient[i, k] = trial[i, k], at_trial[i, k]
            value, length = new, along / change if along > 0 else 2 * length
        minima[draw] = value
