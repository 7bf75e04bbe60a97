"""A system of equations in plain PyMC distributions, with every unknown as a variable.

For a regression this is the model of Goldstein et al. (2008, appendix A1). Each level adds, in
turn:

| variables | what they are |
|---|---|
| `true_<name>` | The true categories, and the true values of columns with errors or gaps |
| `exact_<name>` | The Gaussian columns where they have no error |
| `standard_<name>` | Standard normals that give the factors and the random effects |
| `observed_<name>` | Observed categories, measurements with errors, and non-Gaussian responses |

Each has its distribution given the earlier ones. With groups, a name ends in the group's label.
"""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymlfa.engines.general.enumeration import Linearizer
from pymlfa.engines.general.plan import choose_linearizers, generic_unit, independent
from pymlfa.errors import UnsupportedError
from pymlfa.kernels.jit import Ints
from pymlfa.numerics.normal import Functions, Linear, Number, is_zero
from pymlfa.parameterization.prior_graph import Scales, Tensor
from pymlfa.pymc_hooks.category_step import mark_categories, mark_rows
from pymlfa.pymc_hooks.support_points import start_at
from pymlfa.spec.measurement import Measured
from pymlfa.structure.system.description import Variable
from pymlfa.structure.system.equations import Equations, Values
from pymlfa.structure.system.errors import UNKNOWN
from pymlfa.structure.system.plug_in_estimates import PlugInEstimates
from pymlfa.structure.system.simulation import column_errors, given_predictor
from pymlfa.structure.system.system import Pattern, System
from pymlfa.structure.system.unit import Unit


@dataclass
class _Tensors(Equations):
    """The equations of all the units of one group and level, with PyTensor variables as numbers."""

    functions = Functions(
        log=pt.log,
        exp=pt.exp,
        sqrt=lambda x: pt.sqrt(pt.as_tensor(x, dtype="float64")),
        reciprocal=lambda x: 1 / x,
    )

    values: Tensor
    effects: dict[Variable, Tensor]
    """Each has an entry for each of the group's clusters."""

    def parameter(self, position: int) -> Number:
        return self.values[position]

    def by_unit(self, values: np.ndarray) -> Number:
        return values

    def units_of_rows(self, level: int, place: int | None = None) -> Ints:
        """Return for each of the group's rows its unit's position among the group's units."""
        of_group = self.system.codes(level)[self.system.rows_of((self.group, level))]
        return np.searchsorted(of_group, self.system.codes(level, place))

    def effect_at(self, variable: Variable, place: int | None) -> Number:
        return self.effects[variable][self.units_of_rows(variable.level, place)[self.rows]]

    @property
    def every(self) -> np.ndarray:
        return np.ones(len(self.rows), dtype=bool)

    def select(self, x: Number, mask: np.ndarray) -> Tensor:
        """Return a number's entries for the units of a mask."""
        return pt.broadcast_to(pt.as_tensor(x, dtype="float64"), mask.shape)[np.flatnonzero(mask)]

    def label(self, kind: str, name: str, mask: np.ndarray) -> str:
        """Choose a variable's name, and add the dimension of the units of a mask."""
        name = f"{name} {self.system.table.groups[self.group]}"
        plain = label = f"{kind}_{re.sub(r'\W+', '_', name).strip('_')}"
        graph, number = pm.modelcontext(None), 1
        while label in graph.named_vars:
            label = f"{plain}_{(number := number + 1)}"
        units = self.system.codes(self.level)[self.rows[mask]]
        graph.add_coord(f"{label}_unit", units)
        return label

    def add(
        self, kind: str, name: str, mask: np.ndarray, distribution: Any, **given: Any
    ) -> Tensor:
        """Add a random variable with an entry for each unit of a mask."""
        label = self.label(kind, name, mask)
        return mark_rows(distribution(label, **given, dims=f"{label}_unit"), self.rows[mask])


def add_explicit_responses(system: System, values: Tensor, scales: Scales) -> None:
    """Add the unknowns and the columns to the model. `scales` put factors on the reported scale."""
    if any((system.errors.groups(level) == UNKNOWN).any() for level in range(system.top + 1)):
        raise UnsupportedError(
            f"With marginalize=False, {system.measurement.error_by!r} must be observed wherever "
            "the errors differ by it. Leave marginalize at True, which sums over its categories."
        )
    if system.measurement.gold_standards.keys() & system.errors.matrices.keys():
        raise UnsupportedError(
            "With marginalize=False there can be no column of true categories in validation. Leave "
            "marginalize at True."
        )
    for group in range(len(system.groups)):
        effects: dict[Variable, Tensor] = {}
        for level in range(system.top, -1, -1):
            equations = _Tensors(
                system, group, level, system.rows_of((group, level)), values, effects
            )
            known = _add_level(equations)
            effects |= {x: equations.select(value, equations.every) for x, value in known.items()}
            for variable in (x for x in known if not system.table.regression):
                if (scale := scales.get((group, level, variable.name))) is not None:
                    label = equations.label("true", _with_level(system, variable), equations.every)
                    pm.Deterministic(label, effects[variable] * scale, dims=f"{label}_unit")


def _with_level(system: System, variable: Variable) -> str:
    """Return a variable's label, followed by the name of its level if that is a cluster level."""
    return (
        f"{variable.label} {system.table.levels[variable.level]}"
        if variable.level
        else variable.label
    )


def _add_level(equations: _Tensors) -> dict[Variable, Number]:
    """Add one level's variables and columns, and return the variables' values."""
    system, level, description = equations.system, equations.level, equations.description
    unit = Unit(equations)
    for name in system.categorical(level):
        logits = [
            equations.select(x, equations.every)
            for x in equations.log_probabilities(name, unit.known)
        ]
        true = _add_categories(
            equations, name, equations.every, pm.Categorical, logit_p=pt.stack(logits, axis=-1)
        )
        unit.known |= {
            x: pt.eq(true, k).astype("float64") for k, x in enumerate(system.dummies(level, name))
        }
    # A column without a residual variance may determine a factor, so such columns come first.
    noisy = [x for x in unit.leaves if (x, x) in description.covariance_rows]
    first = [
        x for x in description.variables(level) if x in description.measured and x not in noisy
    ]
    linearizers, remaining = _left_to_sample(equations, first)

    def draw(variable: Variable) -> None:
        name = _with_level(system, variable)
        unit.draw(variable, equations.add("standard", name, equations.every, pm.Normal))

    for stage, needed in zip(description.stages[level], linearizers, strict=True):
        for variable, is_sampled in needed:
            if is_sampled:
                draw(variable)
            else:
                unit.mark_known(variable)
        unit.add(stage)
        for variable in (x for x in stage if x in first):
            unit.fix(variable, _add_true_value(equations, unit, variable))
    for variable in remaining:
        draw(variable)
    for variable in (x for x in description.variables(level) if x not in unit.known):
        function = unit.function(variable)
        if variable in description.measured:
            unit.known[variable] = _add_true_value(equations, unit, variable)
            continue
        unit.known[variable] = unit.residuals.mean(function)
        if not is_zero(function.noise):
            standard = equations.add("standard", variable.label, equations.every, pm.Normal)
            unit.known[variable] = (
                unit.known[variable] + equations.functions.sqrt(function.noise) * standard
            )
    for eta, response in description.responses.items() if not level else ():
        _observe_response(equations, response, unit.known[eta], unit.known)
    _observe_with_errors(equations, unit)
    return unit.known


def _left_to_sample(
    equations: _Tensors, fixed: list[Variable]
) -> tuple[list[list[Linearizer]], list[Variable]]:
    """Choose variables that, with those that are already fixed, determine all the others.

    Return those that products need before each stage, and the rest.
    """
    description, level = equations.description, equations.level
    columns = frozenset(description.measured[x].columns[0] for x in fixed)
    names = frozenset(variable.name for variable in fixed)
    pattern = Pattern(equations.group, level, columns, frozenset(), names, (), 0)
    linearizers = choose_linearizers(equations.system, pattern, all_stages=True)
    unit = generic_unit(equations.system, pattern, linearizers)
    return linearizers, independent(unit, description.variables(level))


def _add_categories(
    equations: _Tensors, name: str, mask: np.ndarray, distribution: Any, **given: Any
) -> Tensor:
    """Add the true categories of the units of a mask, and observe them through their matrix."""
    system, count = equations.system, len(equations.system.dummies(0, name))
    observed = equations.column(system.categories(name))[mask]
    is_observed, start = observed != UNKNOWN, np.maximum(observed, 0)
    error_groups = equations.column(system.errors.groups(equations.level))[mask]
    matrices = pt.eye(count)[None]
    if name in system.errors.matrices:
        rows = system.errors.matrices[name][equations.group]
        matrices, error_groups = equations.values[rows], np.minimum(error_groups, len(rows) - 1)
        # Each starts in its observed category, or else in one that can be observed as that.
        possible = ~np.vectorize(lambda k: system.table.rows[k].zero)(rows)
        start = (possible * (1 + np.eye(count))).argmax(axis=1)[error_groups, start]
    else:
        error_groups = np.zeros_like(error_groups)
    true = equations.add("true", name, mask, distribution, **given)
    start_at(true, start)
    entries = np.maximum(np.cumsum(mask) - 1, 0)
    mark_categories(
        true, count, entries[np.minimum(equations.units_of_rows(equations.level), len(mask) - 1)]
    )
    rates = matrices[error_groups[is_observed], true[np.flatnonzero(is_observed)]]
    measured = mask & (equations.column(system.categories(name)) != UNKNOWN)
    equations.add(
        "observed", name, measured, pm.Categorical, p=rates, observed=observed[is_observed]
    )
    return true


def _add_true_value(equations: _Tensors, unit: Unit, variable: Variable) -> Tensor:
    """Add a Gaussian variable given the earlier ones. It is observed where it has no error."""
    system, description, name = equations.system, equations.description, variable.name
    measured, function = description.measured[variable], unit.function(variable)
    measurement = equations.column(PlugInEstimates(system).measurement(measured))
    exact = ~np.isnan(measurement) & ~equations.column(system.errors.noisy(measured))
    # A missing value that affects nothing else is left out.
    final = variable in description.leaves and (variable, variable) in description.covariance_rows
    unknown = ~exact & ~(np.isnan(measurement) & final)
    mean, sd = (
        unit.residuals.mean(function),
        equations.functions.sqrt(unit.residuals.variance(function)),
    )
    values = pt.as_tensor(np.nan_to_num(measurement))
    if exact.any():
        given = {"mu": equations.select(mean, exact), "sigma": equations.select(sd, exact)}
        equations.add("exact", name, exact, pm.Normal, **given, observed=measurement[exact])
    if unknown.any():
        given = {"mu": equations.select(mean, unknown), "sigma": equations.select(sd, unknown)}
        true = equations.add("true", name, unknown, pm.Normal, **given)
        start_at(true, np.nan_to_num(measurement, nan=np.nanmean(measurement))[unknown])
        values = values[np.flatnonzero(unknown)].set(true)
    return values


def _observe_with_errors(equations: _Tensors, unit: Unit) -> None:
    """Observe each measurement that has an error, given the errors of the earlier ones."""
    system, level = equations.system, equations.level
    error_groups = equations.column(system.errors.groups(level))
    errors = column_errors(
        equations, {k: 1.0 * (error_groups == k) for k in np.unique(error_groups).tolist()}
    )
    for variable, measured in equations.description.measured.items():
        for name in (x for x in measured.columns if x in errors.covariances):
            mask = equations.column(system.masks[name] * system.errors.noisy(measured)) > 0
            if not mask.any():
                continue
            error, measurement = Linear(0.0, {name: 1.0}), equations.column(system.filled[name])
            mean = equations.select(unit.known[variable] + errors.mean(error), mask)
            sd = pt.sqrt(equations.select(errors.variance(error), mask))
            equations.add(
                "observed", name, mask, pm.Normal, mu=mean, sigma=sd, observed=measurement[mask]
            )
            # The noise keeps the variance above 0 in the units that the mask leaves out.
            errors.observe(
                error._replace(noise=1.0 - mask), measurement - unit.known[variable], 1.0 * mask
            )


def _observe_response(equations: _Tensors, response: Measured, eta: Number, known: Values) -> None:
    """Observe a non-Gaussian response given its linear predictor, through any misclassification."""
    system, family, name = equations.system, equations.family(response), response.name
    values = family.positions(equations.column(system.observed[name]))
    mask = ~np.isnan(values)
    given = given_predictor(equations, response, equations.select(eta, mask), known)
    # A family takes its parameters cell by cell.
    parameters = {
        key: [equations.select(x, mask) for x in value]
        if isinstance(value, list)
        else equations.select(value, mask)
        for key, value in given.parameters.items()
    }
    distribution, arguments = family.distribution(
        pm, given._replace(exposure=given.exposure[mask], parameters=parameters)
    )
    if name in system.errors.matrices:
        _add_categories(equations, name, mask, distribution, **arguments)
    else:
        observed = values[mask] if family.continuous else values[mask].astype(int)
        equations.add("observed", name, mask, distribution, **arguments, observed=observed)
