"""Blocks of three or more correlated variables, as a PyMC variable.

The construction is that of `kernels.parameters.correlations`. The variable holds the
unconstrained coordinates, and its density makes the correlations follow their stated priors,
restricted to positive definite matrices.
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


def constructed_correlations(plan: Parameterization, name: str, dimension: str) -> Any:
    """Add the variable, and return its correlations."""
    blocks, numbers = plan.covariances, plan.covariances.constructed
    unknowns = [plan.unknowns[number] for number in numbers]
    informative = [
        k for k, unknown in enumerate(unknowns) if unknown.prior not in FLAT_CORRELATIONS
    ]
    priors = pack(parameter_slots(plan, numbers))

    def logp(value: Any) -> Any:
        correlations, total = _construct(blocks, value)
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
            if informative or len(numbers) < len(blocks.cholesky_entries):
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
    return _construct(blocks, coordinates)[0]


def _entries(blocks: CovarianceBlocks) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each entry: its Cholesky row, the other variable's row, and whether it is free."""
    rows = blocks.cholesky_rows
    own = np.repeat(np.arange(len(rows)), rows[:, 2] - rows[:, 1])
    return own, blocks.cholesky_entries[:, 0], blocks.cholesky_entries[:, 1] >= 0


def _construct(blocks: CovarianceBlocks, coordinates: Any) -> tuple[Any, Any]:
    """Return the correlations and the log Jacobian."""
    own, other, free = _entries(blocks)
    column = blocks.cholesky_rows[:, 0]
    diagonal = np.eye(column.max() + 1)[column]

    def radius(vectors: Any) -> Any:
        return pt.sqrt(pt.sqr(vectors).sum(axis=-1, keepdims=True) + 1e-14)

    vectors = pt.zeros(diagonal.shape)[own[free], column[other[free]]].set(coordinates)
    for i, j in zip(own[~free], other[~free], strict=True):
        length = radius(vectors[j])[0]
        vectors = vectors[i, column[j]].set(-(vectors[i] @ vectors[j]) * pt.sinh(length) / length)
    length = radius(vectors)
    shrink, sech = pt.tanh(length) / length, 1 / pt.cosh(length)
    factor = vectors * shrink + diagonal * sech
    earlier, later = (np.bincount(x[free], minlength=len(column)) for x in (own, other))
    log_jacobian = (earlier - 1) @ pt.log(shrink[:, 0]) + (later + 2) @ pt.log(sech[:, 0])
    return (factor[own[free]] * factor[other[free]]).sum(axis=1), log_jacobian


def _uniform_coordinates(blocks: CovarianceBlocks, rng: np.random.Generator) -> Reals:
    """An exact draw under flat priors, if the factor has the matrix's zeros.

    The rows are then independent, each with a uniform direction and a beta squared length.
    """
    own, other, free = _entries(blocks)
    own, size = own[free], len(blocks.cholesky_rows)
    earlier, later = np.bincount(own, minlength=size), np.bincount(other[free], minlength=size)
    directions = rng.standard_normal(len(own))
    directions /= np.sqrt(np.bincount(own, directions**2))[own]
    lengths = np.sqrt(rng.beta(np.maximum(earlier, 1) / 2, later / 2 + 1))
    return directions * np.arctanh(np.minimum(lengths, 1 - 1e-12))[own]
