"""Choose the grid and the quadrature nodes over which `row_posterior` sums a row's unknowns.

The variables that multiply others get an evenly spaced grid. Those that several non-Gaussian
responses share get a product of Gauss-Hermite rules, or a randomly shifted lattice.
"""

import itertools
from typing import Literal

import numpy as np
from scipy import special

from pymlfa.engines.general.plan import Plan
from pymlfa.engines.general.responses import hermite_rule
from pymlfa.kernels.jit import Reals
from pymlfa.numerics.quadrature_rules import lattice, lattice_width
from pymlfa.structure.system.equations import ArrayEquations

type Purpose = Literal["mode", "integral", "draw"]
"""One node at the mode, an accurate rule, or nodes shifted at random so that draws differ."""

# By the number of variables: the grid's first points along each axis, and the Gauss-Hermite nodes.
_GRID_POINTS, NODES_PER_AXIS = (1, 41, 27, 17), {1: 9, 2: 6, 3: 5}
_FEW_GRID_POINTS = 17
"""For a variable that discrete items measure. Each point costs more, and its posterior is wider."""
_MOST_LATTICE_NODES = 256


def first_grid_points(plan: Plan) -> int:
    """Return the number of points along each axis, before the grid is refined where needed."""
    return _FEW_GRID_POINTS if plan.early_responses else _GRID_POINTS[len(plan.gridded)]


def grid_cost(plan: Plan) -> int:
    """Count roughly how often one row's densities are evaluated, in each draw."""
    pivots = len(plan.pivots)
    nodes = NODES_PER_AXIS[pivots] ** pivots if pivots in NODES_PER_AXIS else _MOST_LATTICE_NODES
    points = first_grid_points(plan) ** len(plan.gridded) * (nodes if pivots else 1)
    return points * len(plan.states) * (1 + len(plan.responses))


def is_log_concave(equations: ArrayEquations, plan: Plan) -> bool:
    return all(equations.system.family(eta.name).log_concave for eta in plan.responses)


def _uses_lattice(equations: ArrayEquations, plan: Plan, purpose: Purpose) -> bool:
    """Say whether the nodes are a randomly shifted lattice, and not a Gauss-Hermite rule."""
    smooth = is_log_concave(equations, plan) and len(plan.pivots) in NODES_PER_AXIS
    return purpose == "draw" or not smooth


def node_count(equations: ArrayEquations, plan: Plan, purpose: Purpose) -> int:
    """Return the number of quadrature nodes for the shared variables."""
    dimensions = len(plan.pivots)
    if not dimensions or purpose == "mode":
        return 1
    if not _uses_lattice(equations, plan, purpose):
        return NODES_PER_AXIS[dimensions] ** dimensions
    return min((16 if is_log_concave(equations, plan) else 64) << dimensions, _MOST_LATTICE_NODES)


def nodes_and_weights(
    equations: ArrayEquations, plan: Plan, purpose: Purpose, rng: np.random.Generator
) -> tuple[Reals, Reals]:
    """Return a rule's nodes z, as pivots x nodes x draws x rows, and their log weights w.

    The sum of exp(w) f(z) approximates the integral of f(z) / sqrt(2 pi)^pivots. It is a product of
    Gauss-Hermite rules, or a randomly shifted lattice mapped through the logistic distribution.
    """
    dimensions, count = len(plan.pivots), node_count(equations, plan, purpose)
    if count == 1:
        return np.zeros((dimensions, 1, 1, 1)), np.zeros((1, 1, 1))
    if not _uses_lattice(equations, plan, purpose):
        pairs = np.array(
            list(itertools.product(hermite_rule(NODES_PER_AXIS[dimensions]).T, repeat=dimensions))
        )
        return pairs[..., 0].T[..., None, None], pairs[..., 1].sum(axis=1)[:, None, None]
    shifts = rng.random((dimensions, 1, *equations.shape))
    uniform = np.clip(
        (lattice(dimensions, count).T[..., None, None] + shifts) % 1, 1e-12, 1 - 1e-12
    )
    width = lattice_width(dimensions)
    log_slopes = np.log(width / np.sqrt(2 * np.pi) / (uniform * (1 - uniform)))
    return width * special.logit(uniform), log_slopes.sum(axis=0) - np.log(count)
