"""The model with every latent variable sampled, in plain PyMC distributions.

At each level the residuals are e = L z with standard normal z. The z of the latent variables,
and of the between parts of the responses, are free variables; given them, the level's own
responses are normal.
"""

import warnings
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.exceptions import ImputationWarning

from pymlfa.kernels.jit import Reals
from pymlfa.models.latent.blocks import Block
from pymlfa.models.latent.formulation import LatentModel
from pymlfa.models.latent.parameterization import Parameterization
from pymlfa.models.latent.prior_graph import Tensor, total_effects


def add_explicit_responses(
    graph: pm.Model, model: LatentModel, plan: Parameterization, values: Tensor, constants: Tensor
) -> None:
    for group in range(len(model.table.groups)):
        effects: Tensor = 0.0
        if between := plan.blocks.get((group, 1)):
            variables = _add_level(graph, model, plan, between, values, constants, 0.0)
            count = len(plan.blocks[group, 0].observed)
            effects = variables[:, :count][model.cluster_codes[group]]
        _add_level(graph, model, plan, plan.blocks[group, 0], values, constants, effects)


def _add_level(
    graph: pm.Model,
    model: LatentModel,
    plan: Parameterization,
    block: Block,
    values: Tensor,
    constants: Tensor,
    effects: Tensor,
) -> Tensor:
    """Add one block's variables, and return all of v for each of its units."""
    group, level = block.key
    prefix = "cluster_" if level else ""
    suffix = f"_g{group + 1}" if len(model.table.groups) > 1 else ""

    def dimension(name: str, labels: Any) -> str:
        graph.add_coord(f"{prefix}{name}{suffix}", labels)
        return f"{prefix}{name}{suffix}"

    design = model.designs[block.key]
    units = ("cluster" if level else "row") + suffix
    graph.add_coord(units, length=len(design))
    names = model.own_responses(block.key)
    own = np.arange(len(block.observed) - len(names), len(block.observed))
    sampled, implied = _split_residuals(block, own, plan.start)
    order = np.array([*sampled, *implied], dtype=np.int64)

    total, coefficients = total_effects(block, values)
    rows, i, j = block.covariances.T
    psi = pt.zeros((block.size, block.size))[i, j].set(values[rows])[j, i].set(values[rows])
    variables = design @ coefficients.T
    if len(order):
        root = total[:, order] @ pt.linalg.cholesky(psi[order][:, order])
    if sampled:
        labels = [[*block.observed, *block.latent][k] for k in sampled]
        innovations = pm.Normal(
            f"{prefix}innovations{suffix}", dims=(units, dimension("innovation", labels))
        )
        variables += innovations @ root[:, : len(sampled)].T
    if names:
        mean, remaining = variables[:, own] + effects, root[:, len(sampled) :]
        independent = _independent(block, own, implied)
        observed = model.select(model.responses, block.key)
        dims = (units, dimension("response", names))
        name = f"{prefix}responses{suffix}"
        responses = _observe(name, mean, remaining[own], independent, observed, dims)
        if not independent:
            variables += (remaining @ pt.linalg.solve(remaining[own], (responses - mean).T)).T
    if block.latent:
        scale = constants[
            [plan.metric.scaling.latents.index((*block.key, x)) for x in block.latent]
        ]
        pm.Deterministic(
            f"{prefix}factors{suffix}",
            variables[:, len(block.observed) :] * scale,
            dims=(units, dimension("factor", block.latent)),
        )
    return variables


def _split_residuals(block: Block, own: np.ndarray, start: Reals) -> tuple[list[int], list[int]]:
    """Return the residuals to sample, and those that the responses then determine.

    A response without a residual of its own, such as a single indicator, determines its factor's.
    """
    varying = [int(i) for _, i, j in block.covariances if i == j]
    generic = start + np.random.default_rng(0).uniform(0.1, 0.2, len(start)) * (start == 0)
    reach = block.total_effects(generic)[0][own]
    implied = [k for k in own.tolist() if k in varying]
    for candidate in sorted(set(varying) - set(implied), reverse=True):
        trial = reach[:, [*implied, candidate]]
        if len(implied) < len(own) and np.linalg.matrix_rank(_equilibrated(trial)) > len(implied):
            implied.append(candidate)
    return sorted(set(varying) - set(implied)), implied


def _equilibrated(matrix: Reals) -> Reals:
    for axis in (1, 0):
        norms = np.linalg.norm(matrix, axis=axis, keepdims=True)
        matrix = matrix / np.where(norms > 0, norms, 1.0)
    return matrix


def _independent(block: Block, own: np.ndarray, implied: list[int]) -> bool:
    """Whether the responses are independent given the sampled residuals."""
    _, i, j = block.covariances.T
    covary = (i != j) & (np.isin(i, own) | np.isin(j, own))
    return (
        implied == own.tolist() and not np.isin(block.paths[:, 2], own).any() and not covary.any()
    )


def _observe(
    name: str, mean: Tensor, root: Tensor, independent: bool, observed: Reals, dims: tuple[str, str]
) -> Tensor:
    seen = ~np.isnan(observed)
    if independent and seen.all():
        return pm.Normal(name, mean, pt.diagonal(root), observed=observed, dims=dims)
    if independent:
        i, j = np.nonzero(seen)
        return pm.Normal(name, mean[i, j], pt.diagonal(root)[j], observed=observed[i, j])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ImputationWarning)
        return pm.MvNormal(name, mean, cov=root @ root.T, observed=observed, dims=dims)
