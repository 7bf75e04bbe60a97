"""The rows of a model with varying paths, with every latent variable sampled."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymlfa.engines.gaussian.explicit import (
    Naming,
    independent_responses,
    observe,
    split_residuals,
    symbolic_psi,
)
from pymlfa.engines.gllamm.structure import GroupStructure
from pymlfa.parameterization.prior_graph import Tensor
from pymlfa.structure.equations import Equations, propagate


def add_varying_rows(
    structure: GroupStructure,
    naming: Naming,
    values: Tensor,
    noise: Tensor,
    clusters: Mapping[int, Tensor],
) -> tuple[Tensor, Tensor]:
    """Observe the Gaussian responses. `clusters` has each level's variables, by its own units.

    Return by row every variable's part at this level, and what the clusters add to the responses.
    """
    seen, latent_basis, block = (
        structure.seen,
        structure.latent_bases[0],
        structure.latent_bases[0].block,
    )
    names, zero = [*block.observed, *block.latent], pt.zeros(len(structure.rows))

    def covariate(name: str) -> Tensor:
        return pt.as_tensor(seen.data.values[name][structure.rows])

    def of_cluster(level: int, name: str) -> Tensor:
        if name in structure.blocks[level].predictors:
            return covariate(name)
        return clusters[level][structure.codes[level], structure.blocks[level].position[name]]

    table = structure.threshold_transform.working
    equations = Equations(table, structure.group, values.__getitem__, covariate, of_cluster)
    paths = equations.paths(0)

    def reached(start: Mapping[str, Tensor]) -> Tensor:
        found = propagate(paths, start)
        return pt.stack([found.get(name, 0.0) + zero for name in names], axis=1)

    links = [
        k
        for k in latent_basis.discrete
        if table.discrete[names[k]].noise and k not in latent_basis.shared
    ]
    normal = replace(block, covariances=block.covariances[~np.isin(block.covariances[:, 1], links)])
    gaussian = np.array(latent_basis.gaussian, dtype=int)
    sampled, implied = split_residuals(normal, gaussian, structure.generic)
    start = {"": 1.0} | {name: covariate(name) for name in block.predictors}
    if order := sampled + implied:
        root = pt.linalg.cholesky((symbolic_psi(block, values) - pt.diag(noise))[order][:, order])
    independent = independent_responses(normal, gaussian, implied)
    if sampled:
        dims = (naming.units, naming.dimension("innovation", [names[k] for k in sampled]))
        residuals = pm.Normal(naming.of("innovations"), dims=dims) @ root[:, : len(sampled)].T
        moved = sampled if independent else order
        start |= {names[k]: residuals[:, column] for column, k in enumerate(moved)}
    variables = reached(start)
    above = pt.stack([equations.from_clusters(name) + zero for name in block.observed], axis=1)
    if implied:
        rest = root[len(sampled) :, len(sampled) :]
        if not independent:
            columns = (
                {names[k]: rest[i, j] for i, k in enumerate(implied)} for j in range(len(implied))
            )
            rest = pt.stack([reached(column) for column in columns], axis=2)
        mean = variables[:, gaussian] + above[:, gaussian]
        dims = (naming.units, naming.dimension("response", [names[k] for k in gaussian]))
        own, observed = (
            rest if independent else rest[:, gaussian],
            structure.values(0, latent_basis.gaussian),
        )
        responses = observe(naming.of("responses"), mean, own, independent, observed, dims)
        if not independent:
            variables += (rest @ pt.linalg.solve(own, (responses - mean)[..., None]))[..., 0]
    return variables, above
