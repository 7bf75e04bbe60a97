"""Every test model, and what is pinned of it: its log density, its saved form, its fingerprint."""

import functools
import re

import numpy as np
import pytensor
from pytensor.compile.mode import Mode

from tests import generalized_zoo, measurement_zoo, test_mixed_sampler, varying_zoo, zoo
from tests.factories import FACTORIES
from tests.helpers import ignoring
from tests.pins import internals
from tests.pins.digest import checksum, digest_text, digest_values

_VARYING = varying_zoo.VARYING | {"probit covariance": varying_zoo.PROBIT_COVARIANCE}
_STEP_FROM_START = 0.15

# For each zoo, its registry and a function from a name in it to a new model.
ZOOS = {
    "gaussian": (zoo.ZOO, lambda name: zoo.zoo_model(name, zoo.zoo_data(1))),
    "generalized": (
        generalized_zoo.ZOO | generalized_zoo.SHARED_NOISE,
        lambda name: generalized_zoo.zoo_model(name, generalized_zoo.zoo_data(1)),
    ),
    "varying": (
        _VARYING,
        lambda name: varying_zoo.varying_model(_VARYING[name], generalized_zoo.zoo_data(1)),
    ),
    "measurement": (measurement_zoo.CASES, measurement_zoo.model_of),
    "mixed": (test_mixed_sampler.CASES, test_mixed_sampler.tiny_model),
    "factories": (FACTORIES, lambda name: FACTORIES[name].build(FACTORIES[name].data(12))),
}
MODELS = [f"{zoo_name}: {name}" for zoo_name, (registry, _) in ZOOS.items() for name in registry]


@functools.cache
def built_model(key):
    """Return one of `MODELS`. Other tests may share it, if they add nothing to it."""
    zoo_name, name = key.split(": ", 1)
    with ignoring():
        return ZOOS[zoo_name][1](name)


def repeatable_prior(text):
    """Hide the mean of a normal prior whose sd prints as 10, the default for a probit's location.

    That mean is printed with two decimals or three, as the sd falls just above 10 or just below,
    and the processor's rounding decides which. The pinned densities depend on the mean itself.
    """
    return re.sub(r"^normal\([^,]+, 10\)", "normal(mean, 10)", text)


def saved_table(fit):
    table = fit["model"].to_dataset()
    priors = [repeatable_prior(text) for text in table["prior"].values.tolist()]
    return table.assign(prior=("parameter", priors))


def saved_form(model, fit):
    """Digest what a checkpoint and a fit say about their model."""
    table = saved_table(fit)
    return {
        "fingerprint": internals.checkpoint_fingerprint(model, repeatable_prior),
        **{name: digest_text([text]) for name, text in table.attrs.items()},
        **{name: digest_text([text]) for name, text in fit["data"].attrs.items()},
        **{f"[{name}]": digest_values(column) for name, column in table.variables.items()},
    }


def choose_point(model):
    """Return coordinates near the start, where the density is positive, by parameter name.

    The pin stores them, so it holds whatever becomes of the starting values or of their order.
    """
    if not internals.has_compiled_density(model):
        return {}
    start = internals.starting_point(model)
    steps = _STEP_FROM_START * np.sin(1 + np.arange(len(start)))
    return {name: round(start[name] + step, 2) for name, step in zip(start, steps, strict=True)}


def densities_at(model, point):
    """Evaluate the log posterior and its gradient, with the parameters at this point."""
    if not internals.has_compiled_density(model):
        return _graph_densities(model)
    names = list(internals.starting_point(model))
    assert sorted(names) == sorted(point), "The model has other free parameters than its pin."
    coordinates, order = [point[name] for name in names], [names.index(name) for name in point]
    evaluated = {"reported values": checksum(internals.reported_values(model, coordinates))}
    for treatment, (size, density) in internals.log_densities(model).items():
        latent_count = size - len(names)
        # At 0 nothing depends on the order or the rotation of the latent coordinates, so this
        # part of the pin holds for any engine that samples the same latent variables.
        value, gradient = density(np.r_[coordinates, np.zeros(latent_count)])
        evaluated[treatment] = {"log density": value, "gradient": gradient[order].tolist()}
        if latent_count:
            latents = 0.7 * np.sin(1 + np.arange(latent_count))
            value, gradient = density(np.r_[coordinates, latents])
            evaluated[f"{treatment}, latent variables away from 0"] = {
                "log density": value,
                "gradient": checksum(gradient[order]),
                "latent gradient": checksum(gradient[len(names) :]),
            }
    return evaluated


def _graph_densities(model):
    """Evaluate the PyMC graph at two points. PyTensor derives its gradient, so that is left out."""
    log_density = pytensor.function(model.value_vars, model.logp(), mode=Mode("py", None))
    sizes = [_size(model, model.values_to_rvs[value]) for value in model.value_vars]
    # Each variable rises, so that thresholds are in order.
    points = {low: [np.linspace(low, low + 1, size) for size in sizes] for low in (-0.4, -0.7)}
    return {
        f"graph, coordinates from {low}": {"log density": float(log_density(*point))}
        for low, point in points.items()
    }


def _size(model, variable):
    dimensions = model.named_vars_to_dims.get(variable.name)
    return len(model.coords[dimensions[0]]) if dimensions else variable.type.shape[0]


def record_density(key):
    model = built_model(key)
    point = choose_point(model)
    densities = densities_at(model, point)
    values = [x["log density"] for x in densities.values() if isinstance(x, dict)]
    assert np.isfinite(values).all(), f"The density of {key!r} is 0 at the chosen point."
    return {"point": point, "densities": densities}


def record_saved_form(key):
    model = built_model(key)
    return saved_form(model, internals.fit_without_draws(model))
