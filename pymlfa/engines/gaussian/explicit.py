"""The model with every latent variable sampled, in plain PyMC distributions.

At each level the residuals are e = L z with standard normal z. The z of the latent variables,
and of the between parts of the responses, are free variables; given them, the level's own
responses are normal.
"""

import warnings

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.exceptions import ImputationWarning

from pymlfa.engines.gaussian.formulation import LatentModel
from pymlfa.kernels.jit import Reals
from pymlfa.parameterization.prior_graph import Tensor, total_effects
from pymlfa.parameterization.transformation import Parameterization
from pymlfa.spec.table import BlockKey
from pymlfa.structure.blocks import Block
from pymlfa.structure.observations import Observations


class Naming:
    """The names of one block's variables and dimensions."""

    def __init__(self, graph: pm.Model, seen: Observations, key: BlockKey) -> None:
        group, level = key
        units = "row" if not level else "cluster" if seen.top == 1 else f"level{level + 1}"
        self.graph, self.prefix = graph, f"{units}_" if level else ""
        self.suffix = f"_g{group + 1}" if len(seen.table.groups) > 1 else ""
        self.units = units + self.suffix
        graph.add_coord(self.units, length=len(seen.members[key]))

    def of(self, name: str) -> str:
        return f"{self.prefix}{name}{self.suffix}"

    def dimension(self, name: str, labels: list[str]) -> str:
        self.graph.add_coord(self.of(name), labels)
        return self.of(name)


def add_explicit_responses(
    graph: pm.Model, model: LatentModel, plan: Parameterization, values: Tensor, constants: Tensor
) -> None:
    for group in range(len(model.table.groups)):
        effects: Tensor = 0.0
        if between := plan.blocks.get((group, 1)):
            variables = _add_level(graph, model, plan, between, values, constants, 0.0)
            count = len(plan.blocks[group, 0].observed)
            effects = variables[:, :count][model.cluster_codes[group, 1]]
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
    naming, design = Naming(graph, model, block.key), model.designs[block.key]
    names = model.own_responses(block.key)
    own = np.arange(len(block.observed) - len(names), len(block.observed))
    sampled, implied = split_residuals(block, own, plan.start)
    order = np.array([*sampled, *implied], dtype=np.int64)

    total, coefficients = total_effects(block, values)
    psi = symbolic_psi(block, values)
    variables = design @ coefficients.T
    if len(order):
        root = total[:, order] @ pt.linalg.cholesky(psi[order][:, order])
    if sampled:
        labels = [[*block.observed, *block.latent][k] for k in sampled]
        innovations = pm.Normal(
            naming.of("innovations"), dims=(naming.units, naming.dimension("innovation", labels))
        )
        variables += innovations @ root[:, : len(sampled)].T
    if names:
        mean, remaining = variables[:, own] + effects, root[:, len(sampled) :]
        independent = independent_responses(block, own, implied)
        observed = model.select(model.responses, block.key)
        dims = (naming.units, naming.dimension("response", names))
        name = naming.of("responses")
        responses = observe(name, mean, remaining[own], independent, observed, dims)
        if not independent:
            variables += (remaining @ pt.linalg.solve(remaining[own], (responses - mean).T)).T
    add_factors(naming, plan, block, variables, constants)
    return variables


def symbolic_psi(block: Block, values: Tensor) -> Tensor:
    rows, i, j = block.covariances.T
    return pt.zeros((block.size, block.size))[i, j].set(values[rows])[j, i].set(values[rows])


def add_factors(
    naming: Naming, plan: Parameterization, block: Block, variables: Tensor, constants: Tensor
) -> None:
    """On the reported scale."""
    if block.latent:
        scale = constants[
            [plan.factor_scaling.scaling.latents.index((*block.key, x)) for x in block.latent]
        ]
        pm.Deterministic(
            naming.of("factors"),
            variables[:, len(block.observed) :] * scale,
            dims=(naming.units, naming.dimension("factor", block.latent)),
        )


def split_residuals(block: Block, own: np.ndarray, start: Reals) -> tuple[list[int], list[int]]:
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


def independent_responses(block: Block, own: np.ndarray, implied: list[int]) -> bool:
    """Whether the responses are independent given the sampled residuals."""
    _, i, j = block.covariances.T
    covary = (i != j) & (np.isin(i, own) | np.isin(j, own))
    return (
        implied == own.tolist() and not np.isin(block.paths[:, 2], own).any() and not covary.any()
    )


def observe(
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
        return pm.MvNormal(name, mean, cov=root @ root.mT, observed=observed, dims=dims)
