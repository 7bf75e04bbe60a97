"""The priors as PyMC distributions, and the table's values as PyTensor functions of them.

The model's free variables are raw values, each a parameter shifted and scaled to a size near 1.
They fill the working table, which is the user's with the scales and thresholds that sample best.
`add_named_variables` converts that to the user's table. `kernels.parameters` computes the same
priors and values in compiled code, and the tests hold the two equal.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymlfa.kernels.parameters.transform import POOLING_KNEE
from pymlfa.parameterization.cholesky_graph import constructed_correlations, wishart_variances
from pymlfa.parameterization.distributions import pivot_variable, prior_variable
from pymlfa.parameterization.space import SIGN_REFERENCE
from pymlfa.parameterization.transformation import (
    CHOLESKY_VARIABLE,
    WISHART_VARIABLE,
    Parameterization,
)
from pymlfa.parameterization.unknowns import Unknown
from pymlfa.pymc_hooks.support_points import start_at
from pymlfa.spec.nonlinear import constrained_values
from pymlfa.spec.table import Table
from pymlfa.structure.blocks import Block, weights_by_parameter
from pymlfa.structure.posterior_variables import (
    DERIVED,
    DIMENSIONS,
    coordinates,
    derive,
    rows_by_variable,
)
from pymlfa.structure.scaling import Node

type Tensor = Any
type Scales = dict[Node, Tensor]
"""For each factor, the constant that gives it its reported scale and sign."""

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
"""The functions that a `:=` definition or a constraint may call."""


def add_priors(model: pm.Model, parameterization: Parameterization) -> Tensor:
    """Add the free variables, and return the value of every row of the working table."""
    unknowns, parts = parameterization.unknowns, []
    order: list[int] = []
    for name, numbers in parameterization.raw_variables.items():
        members = [unknowns[number] for number in numbers]
        model.add_coord(
            f"{name}_dim", [parameterization.table.names[unknown.row] for unknown in members]
        )
        if name == CHOLESKY_VARIABLE:
            correlations, factor = constructed_correlations(parameterization, name, f"{name}_dim")
            parts.append(correlations)
        else:
            if name == WISHART_VARIABLE:
                raw = variable = wishart_variances(parameterization, factor, name, f"{name}_dim")
            elif (scale := parameterization.prior_scales.get(numbers[0])) is not None:
                sd = pt.concatenate(parts)[order.index(scale)]
                variable, raw = _pooled_variable(name, members, sd, unknowns[scale].unit)
            elif members[0].pivot_power:
                sds = np.array([unknown.raw_prior.arguments[1] for unknown in members])
                raw = variable = pivot_variable(name, members, sds, f"{name}_dim")
            else:
                raw = variable = prior_variable(name, members, f"{name}_dim")
            # The priors' centres would not do: with every loading at 0, the gradient is 0 too.
            start_at(
                variable,
                np.array([u.inside_bounds(parameterization.raw_start(u)) for u in members]),
            )
            part = np.array([u.origin for u in members]) + np.array([u.unit for u in members]) * raw
            parts.append(part if members[0].power == 1 else part ** (1 / members[0].power))
        order += numbers
    parameters = pt.concatenate(parts)[np.argsort(order)]
    values = pt.as_tensor(parameterization.row_constants)
    # Covariances come second: each is a correlation times the root of its two variances.
    for of_covariances in (False, True):
        terms = [
            term
            for term in weights_by_parameter(parameterization.table)
            if (unknowns[term[1]].quantity == "correlation") == of_covariances
        ]
        if terms:
            rows, sources, weights = map(np.array, zip(*terms, strict=True))
            if of_covariances:
                first, second = np.array(
                    [parameterization.variance_rows(unknowns[k]) for k in sources]
                ).T
                weights = pt.sqrt(values[first] * values[second])
            values = values[rows].inc(weights * parameters[sources])
        values = _with_constrained(parameterization.table, values, of_covariances)
    if len(lognormal := parameterization.lognormal_rows):
        values = values[lognormal].set(pt.exp(values[lognormal]))
    return _solve_intercepts(parameterization, values)


def _with_constrained(table: Table, values: Tensor, of_covariances: bool) -> Tensor:
    """Set the rows that have an expression: those that read a free covariance, or the others."""
    free = {k for k, row in enumerate(table.rows) if row.is_covariance and row.free}
    for position, value in constrained_values(table, values.__getitem__, _FUNCTIONS).items():
        if bool(free & table.read_by([position])) == of_covariances:
            values = values[position].set(value)
    return values


def _pooled_variable(
    name: str, members: list[Unknown], sd: Tensor, unit_of_sd: float
) -> tuple[Tensor, Tensor]:
    """Add a variable for raw values with the prior Normal(0, sd). Return it, and those values.

    It is centred for a large sd, and non-centred for a small one.
    """
    wider = pt.sqrt(sd**2 + (POOLING_KNEE * unit_of_sd) ** 2)
    raw_sds = wider / np.array([unknown.unit for unknown in members])
    if members[0].pivot_power:
        variable = pivot_variable(name, members, raw_sds, f"{name}_dim")
    else:
        variable = pm.Normal(name, 0, raw_sds, dims=f"{name}_dim")
    return variable, variable * sd / wider


def total_effects(block: Block, values: Tensor) -> tuple[Tensor, Tensor]:
    """Return T = inv(I - A) and T G for the equations v = A v + G x + e, as tensors."""
    rows, i, j = block.paths.T
    direct = pt.zeros((block.size, block.width))[i, j].set(values[rows])
    total = pt.linalg.solve(np.eye(block.size) - direct[:, : block.size], np.eye(block.size))
    return total, total @ direct[:, block.size :]


def _solve_intercepts(parameterization: Parameterization, values: Tensor) -> Tensor:
    """Replace the sampled means with the intercepts that imply them.

    The implied means are m0 + J b, where b holds these intercepts and m0 is the means at b = 0,
    summed over the levels. So b solves J b = means - m0.
    """
    anchors, anchored = parameterization.anchors
    if not len(anchors) or _means_are_intercepts(parameterization):
        return values
    gap = values[anchors[:, 0]]
    values = values[anchored[:, 0]].set(0.0)
    jacobian = pt.zeros((len(anchors), len(anchors)))
    for (group, level), block in parameterization.blocks.items():
        in_block = np.flatnonzero((anchors[:, 1] == group) & (anchors[:, 2 + level] >= 0))
        if not len(in_block):
            continue
        placement = np.zeros((block.size, len(anchors)))
        rows = anchored[(anchored[:, 2] == group) & (anchored[:, 3] == level)]
        placement[rows[:, 4], rows[:, 1]] = 1.0
        total, coefficients = total_effects(block, values)
        variables = anchors[in_block, 2 + level]
        gap = gap[in_block].inc(-coefficients[variables] @ parameterization.design_means[block.key])
        jacobian = jacobian[in_block].inc(total[variables] @ placement)
    return values[anchored[:, 0]].set(pt.linalg.solve(jacobian, gap)[anchored[:, 1]])


def _means_are_intercepts(parameterization: Parameterization) -> bool:
    """Return whether J = I and m0 = 0: only factors are causes, and no other intercept exists."""
    anchored = set(parameterization.anchors[1][:, 0].tolist())
    return all(
        row in anchored if j == block.size else len(block.observed) <= j < block.size
        for block in parameterization.blocks.values()
        for row, _, j in block.paths.tolist()
    )


def add_named_variables(
    model: pm.Model, parameterization: Parameterization, values: Tensor
) -> Scales:
    """Add `loadings` and the other reported variables, on the user's scale with aligned signs.

    Return for each latent variable the constant that puts it on that scale.
    """
    table, flips = parameterization.threshold_transform.reported, parameterization.reported_flips
    values, constants = parameterization.factor_scaling.to_reported(values, pt)
    if len(flips.routes):
        signs = flips.signs(
            values, pm.Data(SIGN_REFERENCE, parameterization.direction(parameterization.start)), pt
        )
        values, constants = flips.scaling.apply(values, signs), constants * signs
    values = parameterization.threshold_transform.restore(values)
    model.add_coords(coordinates(table))
    for name, rows in rows_by_variable(table).items():
        pm.Deterministic(name, values[rows], dims=DIMENSIONS[name])
    if table.definitions:
        pm.Deterministic(
            DERIVED, pt.stack(derive(table, values, _FUNCTIONS)), dims=DIMENSIONS[DERIVED]
        )
    latents = parameterization.factor_scaling.scaling.latents
    return {node: constants[number] for number, node in enumerate(latents)}
