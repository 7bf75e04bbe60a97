"""A Gibbs step that draws a whole vector of conditionally independent categories at once.

PyMC's own steps evaluate the model once for each entry. This one does so once for each category.
"""

from typing import Any

import numpy as np
import pymc as pm
from pymc.step_methods.compound import BlockedStep, StepMethodState
from pytensor.graph import ancestors

from pymlfa.kernels.jit import Ints


def mark_rows(variable: Any, rows: Ints) -> Any:
    """Say which row of the data each entry's density belongs to."""
    variable.tag.rows = rows
    return variable


def mark_categories(variable: Any, count: int, owners: Ints) -> None:
    """`owners` has for each row the only entry that the row's densities depend on."""
    variable.tag.categories, variable.tag.owners = count, owners


def _dependents(model: pm.Model, variable: Any) -> list[Any]:
    others = [own for own in model.basic_RVs if own is not variable]
    return [variable] + [
        own
        for own in (*others, *model.potentials)
        if variable in ancestors(own.owner.inputs, blockers=others)
    ]


class CategoryStep(BlockedStep):
    name = "category_gibbs"
    _state_class = StepMethodState

    def __init__(self, vars: list[Any], *, model: pm.Model, blocked: bool = True) -> None:
        (variable,) = vars
        dependents = _dependents(model, variable)
        self.vars, self.count = [model.rvs_to_values[variable]], variable.tag.categories
        self.owners = np.concatenate([variable.tag.owners[own.tag.rows] for own in dependents])
        self.densities = model.compile_fn(
            model.logp(dependents, sum=False), inputs=model.value_vars, on_unused_input="ignore"
        )
        self.rng = np.random.default_rng()

    def step(self, point: dict[str, np.ndarray]) -> tuple[dict[str, np.ndarray], list[Any]]:
        name = self.vars[0].name
        logs = [
            np.bincount(
                self.owners, np.concatenate(self.densities(point | {name: 0 * point[name] + k}))
            )
            for k in range(self.count)
        ]
        drawn = np.argmax(logs + self.rng.gumbel(size=np.shape(logs)), axis=0)
        return point | {name: drawn.astype(point[name].dtype)}, [{}]


def category_steps(model: pm.Model) -> list[CategoryStep]:
    """A variable that a user's addition depends on is left to PyMC."""
    return [
        CategoryStep([variable], model=model)
        for variable in model.free_RVs
        if hasattr(variable.tag, "categories")
        and all(hasattr(own.tag, "rows") for own in _dependents(model, variable))
    ]
