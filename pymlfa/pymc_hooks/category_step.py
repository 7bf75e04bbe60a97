"""A Gibbs step that draws a whole vector of conditionally independent categories at once.

Each row of the data depends on only one entry of the vector. So with all entries set to category k,
one evaluation of the model gives every entry's log conditional probability of k, up to a constant.
PyMC's own steps evaluate the model once for each entry, and this one once for each category.
"""

from typing import Any

import numpy as np
import pymc as pm
from pymc.step_methods.compound import BlockedStep, StepMethodState
from pytensor.graph import ancestors

from pymlfa.kernels.jit import Ints


def mark_rows(variable: Any, rows: Ints) -> Any:
    """Record the row of the data that each entry of a variable's density belongs to."""
    variable.tag.rows = rows
    return variable


def mark_categories(variable: Any, count: int, entry_of_row: Ints) -> None:
    """Mark a variable with `count` categories for the step, with the entry that each row uses."""
    variable.tag.categories, variable.tag.entry_of_row = count, entry_of_row


def _dependents(model: pm.Model, variable: Any) -> list[Any]:
    """Return the variable, then the variables and potentials whose densities use it directly."""
    others = [other for other in model.basic_RVs if other is not variable]
    return [variable] + [
        other
        for other in (*others, *model.potentials)
        if variable in ancestors(other.owner.inputs, blockers=others)
    ]


class CategoryStep(BlockedStep):
    """The step for one variable from `mark_categories`, whose dependents have `mark_rows`."""

    name = "category_gibbs"
    _state_class = StepMethodState

    def __init__(self, vars: list[Any], *, model: pm.Model, blocked: bool = True) -> None:
        (variable,) = vars
        dependents = _dependents(model, variable)
        self.vars, self.count = [model.rvs_to_values[variable]], variable.tag.categories
        rows = np.concatenate([dependent.tag.rows for dependent in dependents])
        self.entry_of_density = variable.tag.entry_of_row[rows]
        self.densities = model.compile_fn(
            model.logp(dependents, sum=False), inputs=model.value_vars, on_unused_input="ignore"
        )
        self.rng = np.random.default_rng()

    def step(self, point: dict[str, np.ndarray]) -> tuple[dict[str, np.ndarray], list[Any]]:
        """Draw every entry as the category with the largest log probability plus Gumbel noise."""
        name = self.vars[0].name
        points = (point | {name: np.full_like(point[name], k)} for k in range(self.count))
        log_p = [
            np.bincount(self.entry_of_density, np.concatenate(self.densities(x))) for x in points
        ]
        drawn = np.argmax(log_p + self.rng.gumbel(size=np.shape(log_p)), axis=0)
        return point | {name: drawn.astype(point[name].dtype)}, [{}]


def category_steps(model: pm.Model) -> list[CategoryStep]:
    """Return a step for each marked variable. One that a user's addition uses is left to PyMC."""
    return [
        CategoryStep([variable], model=model)
        for variable in model.free_RVs
        if hasattr(variable.tag, "categories")
        and all(hasattr(dependent.tag, "rows") for dependent in _dependents(model, variable))
    ]
