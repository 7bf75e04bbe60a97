"""Refuse the calls of PyMC's functions that would mislead, and say what to call instead.

PyMC gives a model no say in what is done with it. But these functions all consult the model's
coordinates or its starting values, and both pass to every copy of the model. So at those two places
`check_pymc_call` searches the call stack for one of the functions, and checks its arguments.
"""

import inspect
from collections.abc import Callable, Collection, Iterable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import pymc as pm
import xarray as xr
from pymc.backends.base import MultiTrace
from pytensor.graph import ancestors

from pymlfa.errors import UnsupportedError, listing

type Arguments = Mapping[str, Any]


@dataclass(frozen=True)
class VariableNames:
    """The names of the variables that the factory made. A user's additions are in no set."""

    parameters: frozenset[str]
    """The free `raw_*` variables."""
    latents: frozenset[str]
    """The other free variables."""
    reports: frozenset[str]
    """The variables that only report a value: setting one would not change the responses."""
    joint_responses: frozenset[str]
    """The observed variables whose density is one number for the whole data set."""
    fixed_data: frozenset[str]
    """The observed variables whose values are also constants in other equations."""


class _Coordinates(dict[str, Any]):
    """A model's coordinates, which check the call that consults them."""

    variable_names: VariableNames

    def copy(self) -> "_Coordinates":
        check_pymc_call()
        return _coordinates(self, self.variable_names)

    def get(self, *arguments: Any) -> Any:
        check_pymc_call()
        return super().get(*arguments)

    def items(self) -> Any:
        check_pymc_call()
        return super().items()


def _coordinates(labels: Mapping[str, Any], variable_names: VariableNames) -> _Coordinates:
    """Return a checking copy of a model's coordinates."""
    coordinates = _Coordinates(labels)
    coordinates.variable_names = variable_names
    return coordinates


def refuse_misleading_calls(model: pm.Model, joint: bool, fixed_data: bool) -> None:
    """Put a factory's finished model, and all its later copies, under these checks.

    `joint` says that the responses have one density for the whole data set, and `fixed_data` that
    the graph holds the observed values outside its observed variables too.
    """
    free, observed = _names(model.free_RVs), _names(model.observed_RVs)
    parameters = frozenset(name for name in free if name.startswith("raw_"))
    variable_names = VariableNames(
        parameters=parameters,
        latents=free - parameters,
        # Forward sampling of joint responses draws its own latent variables.
        reports=_names(model.deterministics) | (free - parameters if joint else frozenset()),
        joint_responses=observed if joint else frozenset(),
        fixed_data=observed if fixed_data else frozenset(),
    )
    model._coords = _coordinates(model.coords, variable_names)
    model.set_data = partial(_set_data, model)


def check_pymc_call() -> None:
    """Find the innermost running function of `_CHECKS`, and raise an error if it would mislead."""
    frame = inspect.currentframe()
    while frame is not None and frame.f_code not in _CHECKS:
        frame = frame.f_back
    if frame is not None:
        arguments = frame.f_locals
        model = pm.modelcontext(arguments.get("model"))
        if isinstance(model.coords, _Coordinates):
            _CHECKS[frame.f_code](model, model.coords.variable_names, arguments)


def _names(variables: Iterable[Any] | str | None) -> frozenset[str]:
    """Return the names of variables, which may be given as objects, as names or as one name."""
    listed = [variables] if isinstance(variables, str) else variables or ()
    return frozenset(getattr(variable, "name", variable) for variable in listed)


def _drawn_names(draws: Any) -> Collection[str]:
    """Return the names of the variables in draws, in any form in which PyMC takes those."""
    if isinstance(draws, xr.DataTree) and "posterior" in draws.children:
        draws = draws["posterior"]
    if isinstance(draws, MultiTrace):
        return draws.varnames
    return list(draws[0] if isinstance(draws, list) else draws)


def _set_data(model: pm.Model, name: str, *arguments: Any, **options: Any) -> None:
    """Refuse to set any data but a `pm.Data` variable that the user added."""
    if name not in _names(model.data_vars):
        raise UnsupportedError(
            f"pm.set_data cannot change {name!r}: a factory builds its data into the model. For "
            "new rows, use pymlfa.predict(fit, data) or pymlfa.factor_scores(fit, data=data). To "
            "fit other data, call the factory again."
        )
    type(model).set_data(model, name, *arguments, **options)


def _check_replacements(
    function: str,
    argument: str,
    model: pm.Model,
    variable_names: VariableNames,
    arguments: Arguments,
) -> None:
    """Refuse `pm.do` or `pm.observe` on a variable that the rest of the model would not follow."""
    replaced = _names(arguments.get(argument))
    if names := sorted(replaced & variable_names.reports):
        raise UnsupportedError(
            f"{function} cannot set {listing(names)}: the responses would not follow. To hold a "
            "parameter at a value, use the factory's fixed=, or where it has none a narrow prior "
            "in priors=. To draw data under given values, use pymlfa.simulate."
        )
    if names := sorted(replaced & variable_names.fixed_data):
        raise UnsupportedError(
            f"{function} cannot set {listing(names)}: measurement_error builds its data into the "
            "model. Call it again with the other data, or use pymlfa.predict(fit, data)."
        )


def _check_posterior_predictive(
    model: pm.Model, variable_names: VariableNames, arguments: Arguments
) -> None:
    """Refuse predictions that need a parameter that the draws lack: PyMC would use its prior."""
    resampled = _names(arguments.get("sample_vars"))
    absent = variable_names.parameters - resampled - set(_drawn_names(arguments["trace"]))
    if not absent:
        return
    wanted = _names(arguments.get("var_names")) or resampled or _names(model.observed_RVs)
    frozen = [model[name] for name in _names(arguments.get("freeze_vars"))]
    needed = set(ancestors([model[name] for name in wanted], blockers=frozen))
    if names := [x.name for x in model.free_RVs if x.name in absent and x in needed]:
        raise UnsupportedError(
            f"These draws lack {listing(names, 3)}, so pm.sample_posterior_predictive would take "
            "them from the prior. Use pymlfa.posterior_predictive(fit) or pymlfa.ppc(fit)."
        )


def _check_log_likelihood(
    model: pm.Model, variable_names: VariableNames, arguments: Arguments
) -> None:
    """Refuse pointwise log-likelihoods of a joint density, or from incomplete draws."""
    remedy = "Use pymlfa.log_likelihood(fit), whose result az.loo and az.compare take."
    wanted = _names(arguments.get("var_names")) or _names(model.observed_RVs)
    if wanted & variable_names.joint_responses:
        raise UnsupportedError(
            "pm.compute_log_likelihood cannot give a value for each observation: in PyMC the "
            f"responses have one density for the whole data set. {remedy}"
        )
    _require_free_variables(
        "pm.compute_log_likelihood", model, variable_names, arguments["idata"], remedy
    )


def _check_log_prior(model: pm.Model, variable_names: VariableNames, arguments: Arguments) -> None:
    remedy = "To see how much the priors matter, use pymlfa.sensitivity."
    _require_free_variables(
        "pm.compute_log_prior", model, variable_names, arguments["idata"], remedy
    )


def _check_deterministics(
    model: pm.Model, variable_names: VariableNames, arguments: Arguments
) -> None:
    remedy = (
        "fit['posterior'] already holds the named parameters. For a pm.Deterministic of your own, "
        "add it to the model before calling pymlfa.sample."
    )
    draws = arguments["dataset"]
    _require_free_variables("pm.compute_deterministics", model, variable_names, draws, remedy)


def _require_free_variables(
    function: str, model: pm.Model, variable_names: VariableNames, draws: Any, remedy: str
) -> None:
    """Raise an error unless the draws hold every free variable that the factory made."""
    free = _names(model.free_RVs) & (variable_names.parameters | variable_names.latents)
    if names := sorted(free - set(_drawn_names(draws))):
        raise UnsupportedError(
            f"{function} needs draws of {listing(names, 3)}, which this fit does not keep. {remedy}"
        )


def _check_mode(model: pm.Model, variable_names: VariableNames, arguments: Arguments) -> None:
    """Refuse to maximise over the parameters of a model that has free latent variables."""
    chosen = arguments.get("vars") or model.free_RVs
    optimised = _names(model.values_to_rvs.get(variable, variable) for variable in chosen)
    latents = sorted(variable_names.latents & _names(model.free_RVs))
    if latents and optimised & variable_names.parameters:
        raise UnsupportedError(
            f"pm.find_MAP cannot integrate out the latent variables in {listing(latents, 3)}, and "
            "a mode that includes them can lie far from the parameters' posterior. Use "
            "pymlfa.sample(model), and pymlfa.summary(fit) for the estimates."
        )


# Keyed by each function's code object, which is how a frame of the call stack identifies it.
_CHECKS: dict[Any, Callable[[pm.Model, VariableNames, Arguments], None]] = {
    inspect.unwrap(function).__code__: check
    for function, check in (
        (pm.do, partial(_check_replacements, "pm.do", "vars_to_interventions")),
        (pm.observe, partial(_check_replacements, "pm.observe", "vars_to_observations")),
        (pm.sample_posterior_predictive, _check_posterior_predictive),
        (pm.compute_log_likelihood, _check_log_likelihood),
        (pm.stats.compute_log_prior, _check_log_prior),
        (pm.compute_deterministics, _check_deterministics),
        (pm.find_MAP, _check_mode),
    )
}
