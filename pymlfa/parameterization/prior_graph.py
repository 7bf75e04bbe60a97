"""The priors as PyMC distributions, and the table's values as functions of them."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymlfa.kernels.parameters.transform import POOLING_KNEE
from pymlfa.parameterization.cholesky_graph import constructed_correlations
from pymlfa.parameterization.distributions import prior_variable
from pymlfa.parameterization.target import SIGN_REFERENCE
from pymlfa.parameterization.transformation import CHOLESKY_VARIABLE, Parameterization
from pymlfa.pymc_hooks.support_points import start_at
from pymlfa.structure.blocks import Block, weights_by_parameter
from pymlfa.structure.posterior_variables import (
    DERIVED,
    DIMENSIONS,
    coordinates,
    derive,
    rows_by_variable,
)

type Tensor = Any

_FUNCTIONS: dict[str, Callable[..., Tensor]] = {
    "abs": pt.abs,
    "atanh": pt.arctanh,
    "exp": pt.exp,
    "log": pt.log,
    "max": pt.maximum,
    "min": pt.minimum,
    "plogis": pt.sigmoid,
    "pnorm": lambda x: pt.erfc(-x / np.sqrt(2)) / 2,
    "qlogis": pm.math.logit,
    "qnorm": lambda x: -np.sqrt(2) * pt.erfcinv(2 * x),
    "sqrt": pt.sqrt,
    "sum": pt.add,
    "tanh": pt.tanh,
}


def add_priors(model: pm.Model, plan: Parameterization) -> Tensor:
    """Add the free variables, and return the value of every row of the working table."""
    unknowns, parts = plan.unknowns, []
    order: list[int] = []
    for name, numbers in plan.raw_variables.items():
        own = [unknowns[number] for number in numbers]
        model.add_coord(f"{name}_dim", [plan.table.names[unknown.row] for unknown in own])
        if name == CHOLESKY_VARIABLE:
            parts.append(constructed_correlations(plan, name, f"{name}_dim"))
        else:
            if (scale := plan.prior_scales.get(numbers[0])) is None:
                raw = variable = prior_variable(name, own, f"{name}_dim")
            else:
                sd = pt.concatenate(parts)[order.index(scale)]
                wider, units = pt.sqrt(sd**2 + POOLING_KNEE**2), np.array([u.unit for u in own])
                variable = pm.Normal(name, 0, wider / units, dims=f"{name}_dim")
                raw = variable * sd / wider
            # The priors' centres would not do: with every loading at 0, the gradient is 0 too.
            start_at(variable, np.array([u.inside_bounds(plan.raw_start(u)) for u in own]))
            part = np.array([u.origin for u in own]) + np.array([u.unit for u in own]) * raw
            parts.append(part if own[0].power == 1 else part ** (1 / own[0].power))
        order += numbers
    parameters = pt.concatenate(parts)[np.argsort(order)]
    values = pt.as_tensor(np.array([0.0 if row.free else row.value for row in plan.table.rows]))
    for correlations in (False, True):
        terms = [
            term
            for term in weights_by_parameter(plan.table)
            if (unknowns[term[1]].quantity == "correlation") == correlations
        ]
        if terms:
            rows, sources, weights = map(np.array, zip(*terms, strict=True))
            if correlations:
                first, second = np.array([plan.variance_rows(unknowns[k]) for k in sources]).T
                weights = pt.sqrt(values[first] * values[second])
            values = values[rows].inc(weights * parameters[sources])
    return _solve_intercepts(plan, values)


def total_effects(block: Block, values: Tensor) -> tuple[Tensor, Tensor]:
    """The symbolic twin of `Block.total_effects`."""
    rows, i, j = block.paths.T
    direct = pt.zeros((block.size, block.width))[i, j].set(values[rows])
    total = pt.linalg.solve(np.eye(block.size) - direct[:, : block.size], np.eye(block.size))
    return total, total @ direct[:, block.size :]


def _solve_intercepts(plan: Parameterization, values: Tensor) -> Tensor:
    """Replace the sampled means with the intercepts that imply them."""
    anchors, anchored = plan.anchors
    if not len(anchors) or _means_are_intercepts(plan):
        return values
    gap = values[anchors[:, 0]]
    values = values[anchored[:, 0]].set(0.0)
    jacobian = pt.zeros((len(anchors), len(anchors)))
    for (group, level), block in plan.blocks.items():
        own = np.flatnonzero((anchors[:, 1] == group) & (anchors[:, 2 + level] >= 0))
        if not len(own):
            continue
        placement = np.zeros((block.size, len(anchors)))
        rows = anchored[(anchored[:, 2] == group) & (anchored[:, 3] == level)]
        placement[rows[:, 4], rows[:, 1]] = 1.0
        total, coefficients = total_effects(block, values)
        variables = anchors[own, 2 + level]
        gap = gap[own].inc(-coefficients[variables] @ plan.design_means[block.key])
        jacobian = jacobian[own].inc(total[variables] @ placement)
    return values[anchored[:, 0]].set(pt.linalg.solve(jacobian, gap)[anchored[:, 1]])


def _means_are_intercepts(plan: Parameterization) -> bool:
    anchored = set(plan.anchors[1][:, 0].tolist())
    return all(
        row in anchored if j == block.size else len(block.observed) <= j < block.size
        for block in plan.blocks.values()
        for row, _, j in block.paths.tolist()
    )


def add_named_variables(model: pm.Model, plan: Parameterization, values: Tensor) -> Tensor:
    """Add `loadings` and the rest, aligned and on the user's scale.

    Return the constants that put each latent variable on that scale.
    """
    table, flips = plan.threshold_transform.reported, plan.reported_flips
    values, constants = plan.factor_scaling.to_reported(values, pt)
    if len(flips.routes):
        signs = flips.signs(values, pm.Data(SIGN_REFERENCE, plan.direction(plan.start)), pt)
        values, constants = flips.scaling.apply(values, signs), constants * signs
    values = plan.threshold_transform.restore(values)
    model.add_coords(coordinates(table))
    for name, rows in rows_by_variable(table).items():
        pm.Deterministic(name, values[rows], dims=DIMENSIONS[name])
    if table.definitions:
        pm.Deterministic(
            DERIVED, pt.stack(derive(table, values, _FUNCTIONS)), dims=DIMENSIONS[DERIVED]
        )
    return constants
