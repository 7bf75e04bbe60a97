"""The model of Goldstein et al. (2008, appendix A1) in plain PyMC, true values and all."""

import re
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymlfa.engines.measurement.discrete import Cells
from pymlfa.kernels.jit import Ints
from pymlfa.pymc_hooks.category_step import mark_categories, mark_rows
from pymlfa.pymc_hooks.support_points import start_at
from pymlfa.spec.regression import Measured
from pymlfa.structure.regression.equations import Equations
from pymlfa.structure.regression.normal import Normal, Number, is_zero
from pymlfa.structure.regression.plug_in_estimates import PlugInEstimates
from pymlfa.structure.regression.structure import Structure


@dataclass
class Tensors(Equations):
    structure: Structure
    values: Any
    level: int
    effects: dict[tuple[int, str], Any] = field(default_factory=dict)

    @property
    def rows(self) -> Ints:
        return self.structure.first_rows(self.level)

    def free_value(self, position: int) -> Number:
        return self.values[position]

    def column(self, values: np.ndarray) -> Number:
        return values[self.rows]

    def effect(self, level: int, name: str) -> Number:
        return self.effects[level, name][self.structure.codes(level)[self.rows]]

    def log(self, x: Number) -> Number:
        return pt.log(x)

    def exp(self, x: Number) -> Number:
        return pt.exp(x)

    def sqrt(self, x: Number) -> Number:
        return pt.sqrt(pt.as_tensor(x, dtype="float64"))

    def reciprocal(self, x: Number) -> Number:
        return 1 / x

    def spread(self, x: Number, where: np.ndarray) -> Any:
        return pt.broadcast_to(pt.as_tensor(x, dtype="float64"), where.shape)[np.flatnonzero(where)]

    def add(self, kind: str, name: str, where: np.ndarray, distribution: Any, **given: Any) -> Any:
        """A variable with an entry for each unit of a mask."""
        plain = label = f"{kind}_{re.sub(r'\W+', '_', name).strip('_')}"
        graph, number = pm.modelcontext(None), 1
        while label in graph.named_vars:
            label = f"{plain}_{(number := number + 1)}"
        graph.add_coord(f"{label}_unit", np.flatnonzero(where))
        return mark_rows(distribution(label, **given, dims=f"{label}_unit"), self.rows[where])


def add_explicit_responses(structure: Structure, values: Any) -> None:
    """`values` are as reported."""
    equations = Tensors(structure, values, structure.top)
    for level in range(structure.top, -1, -1):
        equations = replace(equations, level=level)
        truths: dict[str, Any] = {}
        for name in structure.categorical(level):
            truths |= _add_categories(equations, name, truths)
        variables = structure.continuous(level)
        for block in structure.in_turn(level):
            joint = equations.add_true_values(Normal(equations), block, truths)
            truths |= {own.name: _add_true_value(equations, own, joint) for own in block}
        if level:
            every, effects = np.ones(len(equations.rows), bool), equations.random_effects(level)
            for name in list(effects.means):
                label = f"{name} {structure.table.levels[level]}"
                truths[name] = effects.draw(
                    name, equations.add("standard", label, every, pm.Normal)
                )
            equations.effects |= {(level, name): own for name, own in truths.items()}
        elif structure.family:
            _observe_discrete(equations, equations.linear(structure.response.name, truths))
        else:
            name, variables = structure.response.name, [*variables, structure.response]
            joint = equations.add_true_values(Normal(equations), [structure.response], truths)
            truths[name] = _add_true_value(equations, structure.response, joint)
        _observe_with_error(equations, variables, truths)


def _add_categories(equations: Tensors, name: str, truths: dict[str, Any]) -> dict[str, Any]:
    structure, dummies = equations.structure, equations.structure.dummies(name)
    observed = equations.column(structure.observed_positions(name))
    every, seen = np.ones(len(observed), dtype=bool), ~np.isnan(observed)
    matrix, start = pt.eye(len(dummies)), np.nan_to_num(observed).astype(int)
    if name in structure.matrices:
        rows = structure.matrices[name]
        possible = np.array([[not structure.table.rows[k].zero for k in own] for own in rows])
        matrix, start = (
            equations.values[rows],
            (possible * (1 + np.eye(len(rows)))).argmax(0)[start],
        )
    logits = [equations.spread(own, every) for own in equations.log_probabilities(name, truths)]
    true = equations.add("true", name, every, pm.Categorical, logit_p=pt.stack(logits, axis=-1))
    start_at(true, start)
    mark_categories(true, len(dummies), structure.codes(equations.level))
    shown = {"p": matrix[true[np.flatnonzero(seen)]], "observed": observed[seen].astype(int)}
    equations.add("observed", name, seen, pm.Categorical, **shown)
    return {dummy: pt.eq(true, k).astype("float64") for k, dummy in enumerate(dummies)}


def _add_true_value(equations: Tensors, variable: Measured, joint: Normal) -> Any:
    """Given the earlier ones. It is observed where it has no error."""
    structure, name = equations.structure, variable.name
    shown = equations.column(PlugInEstimates(structure).measurement(variable))
    exact = ~np.isnan(shown) & ~equations.column(structure.errors.noisy(variable))
    unknown = ~exact & ((variable != structure.response) | ~np.isnan(shown))
    mean, sd = joint.means[name], equations.sqrt(joint.covariance(name, name))
    found = pt.as_tensor(np.nan_to_num(shown))
    if exact.any():
        given = {"mu": equations.spread(mean, exact), "sigma": sd, "observed": shown[exact]}
        equations.add("exact", name, exact, pm.Normal, **given)
    if unknown.any():
        start = np.nan_to_num(shown, nan=np.nanmean(shown))[unknown]
        given = {"mu": equations.spread(mean, unknown), "sigma": sd}
        true = equations.add("true", name, unknown, pm.Normal, **given)
        start_at(true, start)
        found = found[np.flatnonzero(unknown)].set(true)
    joint.fix(name, found)
    return found


def _observe_with_error(
    equations: Tensors, variables: list[Measured], truths: dict[str, Any]
) -> None:
    structure = equations.structure
    groups = equations.column(structure.errors.groups(equations.level))
    masks = {group: 1.0 * (groups == group) for group in np.unique(groups).tolist()}
    joint = equations.column_errors(variables, masks)
    for own, name in ((x, column) for x in variables for column in x.columns):
        shown = equations.column(structure.data.values[name])
        where = ~np.isnan(shown) & equations.column(structure.errors.noisy(own))
        if where.any() and not is_zero(variance := joint.covariance(name, name)):
            mean = equations.spread(truths[own.name] + joint.means[name], where)
            sd = pt.sqrt(equations.spread(variance, where))
            equations.add(
                "observed", name, where, pm.Normal, mu=mean, sigma=sd, observed=shown[where]
            )
            joint.learn(name, np.nan_to_num(shown) - truths[own.name], 1.0 * where)


def _observe_discrete(equations: Tensors, eta: Number) -> None:
    cells, name = Cells(equations.structure), equations.structure.response.name
    shown = cells.family.positions(equations.structure.data.values[name])
    seen = ~np.isnan(shown)
    given = equations.given(equations.spread(eta, seen), np.flatnonzero(seen))
    distribution, arguments = cells.family.distribution(pm, given)
    equations.add(
        "observed", name, seen, distribution, **arguments, observed=shown[seen].astype(int)
    )
