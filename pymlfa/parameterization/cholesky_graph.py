"""The correlations among three or more variables as a PyMC variable, positive definite throughout.

Row i of the Cholesky factor starts as a vector w, with a free coordinate for each free correlation
and, for each zero correlation, the value that keeps it zero. The row is then w tanh|w| / |w|, with
sech|w| on the diagonal. `kernels.parameters.correlations` compiles the same construction.

The variable holds the free coordinates. Its density includes the Jacobian, so the correlations
follow their stated priors, restricted to positive definite matrices.
"""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymlfa.kernels.jit import Reals
from pymlfa.kernels.pack import pack
from pymlfa.kernels.parameters.prior_draws import slice_sweeps
from pymlfa.parameterization.covariance_blocks import CovarianceBlocks
from pymlfa.parameterization.distributions import unbounded_prior
from pymlfa.parameterization.packing import parameter_slots
from pymlfa.parameterization.transformation import Parameterization
from pymlfa.spec.priors import FLAT_CORRELATIONS

_SWEEPS = 50
"""The slice-sampling sweeps behind one prior draw, where no exact draw is available."""


def constructed_correlations(parameterization: Parameterization, name: str, dimension: str) -> Any:
    """Add the variable to the current model. Return the correlations and the Cholesky factor."""
    blocks, numbers = parameterization.covariances, parameterization.covariances.constructed
    unknowns = [parameterization.unknowns[number] for number in numbers]
    informative = [
        k for k, unknown in enumerate(unknowns) if unknown.prior not in FLAT_CORRELATIONS
    ]
    priors = pack(parameter_slots(parameterization, numbers))

    def logp(value: Any) -> Any:
        correlations, factor, total = _construct(blocks, value)
        for start, size, (of_determinant, of_diagonal) in blocks.with_priors:
            root = factor[start : start + size, :size]
            total += 2 * of_determinant * pt.log(pt.diag(root)).sum()
            total += of_diagonal * pt.log(_diagonal_of_inverse(root, size)).sum()
        for family in dict.fromkeys(unknowns[k].prior.family for k in informative):
            chosen = [k for k in informative if unknowns[k].prior.family == family]
            first = unknowns[chosen[0]]
            raw = (correlations[chosen] - first.origin) / first.unit
            total += pm.logp(unbounded_prior([unknowns[k] for k in chosen]), raw).sum()
        return total

    def random(rng: np.random.Generator, size: Any = None) -> Reals:
        draws = np.empty((*(size or ()), len(numbers)))
        for draw in draws.reshape(-1, len(numbers)):
            draw[:] = _uniform_coordinates(blocks, rng)
            if informative or blocks.with_priors or len(numbers) < len(blocks.cholesky_entries):
                draw *= 0.01
                slice_sweeps(draw, *priors, _SWEEPS, rng)
        return draws

    coordinates = pm.CustomDist(
        name,
        logp=logp,
        random=random,
        support_point=lambda variable, size: pt.zeros(len(numbers)),
        signature=f"->({len(numbers)})",
        dims=dimension,
    )
    return _construct(blocks, coordinates)[:2]


def wishart_variances(
    parameterization: Parameterization, factor: Any, name: str, dimension: str
) -> Any:
    """Add the raw variances of the inverse Wishart matrices, given their correlations' factor."""
    blocks = parameterization.covariances
    inflation = pt.ones(len(blocks.cholesky_rows))
    for first, size, _ in blocks.with_priors:
        rows = slice(first, first + size)
        inflation = inflation[rows].set(_diagonal_of_inverse(factor[rows, :size], size))
    numbers, rows_of_factor = zip(*blocks.wishart_variances.items(), strict=True)
    shape, scale = np.array([parameterization.unknowns[k].raw_prior.arguments for k in numbers]).T
    scale = scale * inflation[list(rows_of_factor)]
    return pm.InverseGamma(name, shape, scale, dims=dimension, shape=len(numbers))


def _diagonal_of_inverse(root: Any, size: int) -> Any:
    """Return the diagonal of inv(L L'), for a lower triangular L."""
    return pt.sqr(pt.linalg.solve_triangular(root, np.eye(size), lower=True)).sum(axis=0)


def _entries(blocks: CovarianceBlocks) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return each entry's Cholesky row, the other variable's row, and whether it is free."""
    rows = blocks.cholesky_rows
    row = np.repeat(np.arange(len(rows)), rows[:, 2] - rows[:, 1])
    return row, blocks.cholesky_entries[:, 0], blocks.cholesky_entries[:, 1] >= 0


def _construct(blocks: CovarianceBlocks, coordinates: Any) -> tuple[Any, Any, Any]:
    """Return the free correlations, their factor, and the log Jacobian of the map to them."""
    row, other, free = _entries(blocks)
    column = blocks.cholesky_rows[:, 0]
    diagonal = np.eye(column.max() + 1)[column]

    def radius(vectors: Any) -> Any:
        return pt.sqrt(pt.sqr(vectors).sum(axis=-1, keepdims=True) + 1e-14)

    vectors = pt.zeros(diagonal.shape)[row[free], column[other[free]]].set(coordinates)
    for i, j in zip(row[~free], other[~free], strict=True):
        length = radius(vectors[j])[0]
        vectors = vectors[i, column[j]].set(-(vectors[i] @ vectors[j]) * pt.sinh(length) / length)
    length = radius(vectors)
    shrink, sech = pt.tanh(length) / length, 1 / pt.cosh(length)
    factor = vectors * shrink + diagonal * sech
    earlier, later = (np.bincount(x[free], minlength=len(column)) for x in (row, other))
    log_jacobian = (earlier - 1) @ pt.log(shrink[:, 0]) + (later + 2) @ pt.log(sech[:, 0])
    return (factor[row[free]] * factor[other[free]]).sum(axis=1), factor, log_jacobian


def _uniform_coordinates(blocks: CovarianceBlocks, rng: np.random.Generator) -> Reals:
    """Draw the coordinates under flat priors, exactly if the factor has the matrix's zeros.

    The factor's rows are then independent. A row with e free entries, whose variable appears in l
    later rows, has a uniform direction and a squared length from Beta(e / 2, l / 2 + 1).
    """
    row, other, free = _entries(blocks)
    row, size = row[free], len(blocks.cholesky_rows)
    earlier, later = np.bincount(row, minlength=size), np.bincount(other[free], minlength=size)
    directions = rng.standard_normal(len(row))
    directions /= np.sqrt(np.bincount(row, directions**2))[row]
    lengths = np.sqrt(rng.beta(np.maximum(earlier, 1) / 2, later / 2 + 1))
    return directions * np.arctanh(np.minimum(lengths, 1 - 1e-12))[row]
