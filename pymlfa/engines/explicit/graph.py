"""State a model in plain PyMC distributions, with every latent variable sampled.

A block is one level of one group, and its units are that level's rows or clusters. Its variables v,
the observed and then the latent ones, follow v = A v + G x + e with Cov(e) = Psi. They are
written as

    v = E(v) + S z + R u,

with standard normal z and u. The innovations z are free variables. There is one u for each Gaussian
response that is observed at the level, so given z those responses are normal, and they determine u.
Given v, each discrete response follows its family. The levels go from the coarsest to the rows, and
a response is the sum of its parts at all of them.

The root [S R] is chosen in one of two ways, which decides what the innovations mean.

- From the residuals: inv(I - A) times a Cholesky factor of Psi. The Gaussian engine's models take
  this one. So do the rows of a model whose paths vary, where each row has an A of its own.
- From a `LatentBasis`, a set of variables that determine all others: a Cholesky factor of their
  covariance, which excludes the noise of the discrete responses' links.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pytensor.tensor as pt

from pymlfa.engines.explicit.variables import BlockVariables
from pymlfa.kernels.gllamm.moments import NOISE_SHARE, NOISE_SMOOTHING
from pymlfa.kernels.jit import Reals
from pymlfa.parameterization.prior_graph import Scales, Tensor, total_effects
from pymlfa.parameterization.transformation import Parameterization
from pymlfa.spec.table import BlockKey, Table
from pymlfa.structure.blocks import Block
from pymlfa.structure.equations import propagate, row_equations, same_level_mask
from pymlfa.structure.latent_basis import LatentBasis
from pymlfa.structure.observations import Observations


def add_explicit_responses(
    observations: Observations,
    parameterization: Parameterization,
    values: Tensor,
    scales: Scales,
    bases: Mapping[BlockKey, LatentBasis] | None = None,
) -> None:
    """Add the innovations, responses and factors of every block.

    `values` have the reported thresholds, and the factors on their working scales.
    A model with discrete responses or varying paths needs each block's basis.
    """
    table = observations.table
    same_level = values * same_level_mask(table) if table.varying else values
    for group in range(len(table.groups)):
        sizes = {k: len(observations.members[group, k]) for k in range(1, observations.top + 1)}
        coarser: dict[BlockKey, Tensor] = {}
        for level in [*sorted(sizes, key=lambda k: (sizes[k], -k)), 0]:
            key = group, level
            added = BlockVariables(observations, parameterization, key)
            if bases and table.varying and level == 0:
                variables = _add_varying_rows(added, bases[key], values, coarser)
            else:
                variables = _add_linear_block(
                    added, bases[key] if bases else None, same_level, coarser
                )
            added.add_factors(variables, scales)
            coarser[key] = variables


def _add_linear_block(
    added: BlockVariables,
    basis: LatentBasis | None,
    values: Tensor,
    coarser: Mapping[BlockKey, Tensor],
) -> Tensor:
    """Add a block whose paths are the same for all its units, and return units x v."""
    observations, block, gaussian = added.observations, added.block, added.gaussian
    total, coefficients = total_effects(block, values)
    psi = _psi(block, values)
    if basis is None:
        sampled, determined = _split_residuals(block, gaussian, added.parameterization.start)
        independent = _independent_responses(block, gaussian, determined)
        if order := sampled + determined:
            root = total[:, order] @ pt.linalg.cholesky(psi[order][:, order])
    else:
        covariance = total @ psi @ total.T
        noise = _link_noise(observations.table, basis, values, covariance)
        covariance -= pt.diag(noise)
        sampled = [k for k in basis.basis if k not in gaussian]
        sampled.sort(key=lambda k: (k < len(block.observed), k))  # The factors come first.
        independent = basis.separate(sampled)
        if order := sampled + gaussian:
            cholesky = pt.linalg.cholesky(covariance[order][:, order])
            root = pt.linalg.solve_triangular(cholesky, covariance[order], lower=True).T

    variables = observations.designs[block.key] @ coefficients.T
    above = _from_coarser_levels(observations, block, coarser)
    if sampled:
        variables += added.add_innovations(sampled) @ root[:, : len(sampled)].T
    if gaussian:
        mean, rest = variables[:, gaussian] + above[:, gaussian], root[:, len(sampled) :]
        responses = added.observe_gaussian(mean, rest[gaussian], independent)
        if not independent:
            variables += (rest @ pt.linalg.solve(rest[gaussian], (responses - mean).T)).T
    if basis is not None:
        added.observe_discrete(values, variables[:, : len(block.observed)] + above, noise)
    return variables


def _from_coarser_levels(
    observations: Observations, block: Block, coarser: Mapping[BlockKey, Tensor]
) -> Tensor:
    """Return what the coarser levels add to a block's observed variables, for each of its units."""
    rows = np.arange(len(observations.members[block.key]))
    if block.key[1]:
        rows = np.unique(observations.cluster_codes[block.key], return_index=True)[1]
    total = pt.zeros((len(rows), len(block.observed)))
    for key, variables in coarser.items():
        names = observations.blocks[key].observed
        same_name = 1.0 * (np.array(names, str)[:, None] == np.array(block.observed, str))
        total += (variables[:, : len(names)] @ same_name)[observations.cluster_codes[key][rows]]
    return total


def _add_varying_rows(
    added: BlockVariables, basis: LatentBasis, values: Tensor, clusters: Mapping[BlockKey, Tensor]
) -> Tensor:
    """Add the rows of a model whose paths vary, given its clusters, and return rows x v."""
    observations, block, gaussian = added.observations, basis.block, added.gaussian
    table, names = added.parameterization.threshold_transform.working, block.variables
    equations = row_equations(observations, table, block.key[0], values, clusters, pt.as_tensor)
    paths, zeros = equations.paths(0), pt.zeros(len(observations.members[block.key]))

    def along_paths(sources: Mapping[str, Tensor]) -> Tensor:
        """Return rows x v, from these residuals and predictors."""
        by_name = propagate(paths, sources)
        return pt.stack([by_name.get(name, 0.0) + zeros for name in names], axis=1)

    # The links' noise does not depend on the varying paths, so any values serve for those.
    varying, psi = observations.table.varying, _psi(block, values)
    total = total_effects(added.block, values[varying].set(basis.values[varying]))[0]
    noise = _link_noise(observations.table, basis, values, total @ psi @ total.T)
    only_noise = [
        k for k in basis.discrete if table.discrete[names[k]].noise and k not in basis.shared
    ]
    normal = replace(
        block, covariances=block.covariances[~np.isin(block.covariances[:, 1], only_noise)]
    )
    sampled, determined = _split_residuals(normal, gaussian, basis.values)
    independent = _independent_responses(normal, gaussian, determined)
    if order := sampled + determined:
        root = pt.linalg.cholesky((psi - pt.diag(noise))[order][:, order])

    sources = {"": 1.0} | {name: equations.covariate(name) for name in block.predictors}
    if sampled:
        residuals = added.add_innovations(sampled) @ root[:, : len(sampled)].T
        moved = sampled if independent else order
        sources |= {names[k]: residuals[:, column] for column, k in enumerate(moved)}
    variables = along_paths(sources)
    above = pt.stack([equations.from_clusters(name) + zeros for name in block.observed], axis=1)
    if determined:
        mean, rest = (
            variables[:, gaussian] + above[:, gaussian],
            root[len(sampled) :, len(sampled) :],
        )
        if independent:
            added.observe_gaussian(mean, rest, independent)
        else:
            columns = [
                along_paths({names[k]: rest[i, j] for i, k in enumerate(determined)})
                for j in range(len(determined))
            ]
            rest = pt.stack(columns, axis=2)  # R for each row.
            errors = added.observe_gaussian(mean, rest[:, gaussian], independent) - mean
            variables += (rest @ pt.linalg.solve(rest[:, gaussian], errors[..., None]))[..., 0]
    added.observe_discrete(values, variables[:, : len(block.observed)] + above, noise)
    return variables


def _psi(block: Block, values: Tensor) -> Tensor:
    """Return a block's residual covariance matrix Psi."""
    rows, i, j = block.covariances.T
    return pt.zeros((block.size, block.size))[i, j].set(values[rows])[j, i].set(values[rows])


def _link_noise(table: Table, basis: LatentBasis, values: Tensor, covariance: Tensor) -> Tensor:
    """Return the part of each variable's variance that is its link's independent noise.

    That is the whole residual variance, except for probit responses that covary with others given
    the factors. Theirs is small enough to leave a positive definite rest, as in the kernels.
    """
    block, noise = basis.block, pt.zeros(basis.block.size)
    if noisy := [k for k in basis.discrete if table.discrete[block.observed[k]].noise]:
        rows = [table.variance_rows[(*block.key, block.observed[k])] for k in noisy]
        noise = noise[noisy].set(values[rows])
    if basis.shared:
        at = [basis.basis.index(k) for k in basis.shared]
        precision = pt.linalg.inv(covariance[basis.basis][:, basis.basis])[at][:, at]
        absolute_sums = pt.sqrt(precision**2 + NOISE_SMOOTHING).sum(axis=1)
        noise = noise[basis.shared].set(NOISE_SHARE / absolute_sums)
    return noise


def _split_residuals(
    block: Block, responses: list[int], values: Reals
) -> tuple[list[int], list[int]]:
    """Return the residuals to sample, and those that the responses then determine.

    A response without a residual of its own, such as a single indicator, determines its factor's.
    `values` are any valid ones. Their zeros are replaced, so that no path vanishes by accident.
    """
    with_variance = {int(i) for _, i, j in block.covariances if i == j}
    generic = values + np.random.default_rng(0).uniform(0.1, 0.2, len(values)) * (values == 0)
    on_responses = block.total_effects(generic)[0][responses]
    determined = [k for k in responses if k in with_variance]
    for candidate in sorted(with_variance - set(determined), reverse=True):
        if len(determined) == len(responses):
            break
        if _rank(on_responses[:, [*determined, candidate]]) > len(determined):
            determined.append(candidate)
    return sorted(with_variance - set(determined)), determined


def _rank(matrix: Reals) -> int:
    """Return the numerical rank after scaling the rows and columns, so that units do not matter."""
    for axis in (1, 0):
        norms = np.linalg.norm(matrix, axis=axis, keepdims=True)
        matrix = matrix / np.where(norms > 0, norms, 1.0)
    return int(np.linalg.matrix_rank(matrix))


def _independent_responses(block: Block, responses: list[int], determined: list[int]) -> bool:
    """Say whether each response has a residual of its own that is related to nothing else."""
    _, i, j = block.covariances.T
    covary = ((i != j) & (np.isin(i, responses) | np.isin(j, responses))).any()
    are_causes = np.isin(block.paths[:, 2], responses).any()
    return determined == responses and not are_causes and not covary
