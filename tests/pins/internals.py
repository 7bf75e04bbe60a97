"""All that the pins need from inside pymlfa. When the code moves, only this file follows it."""

from dataclasses import replace
from unittest import mock

import numpy as np
import xarray as xr

from pymlfa.cli.options import parser
from pymlfa.engines import attachment
from pymlfa.engines.attachment import blueprint_of
from pymlfa.engines.gllamm.layout import FIRST_QUADRATURE_LEVEL
from pymlfa.engines.gllamm.target import GllammTarget
from pymlfa.results.frames import restore_whole
from pymlfa.results.record import describe, read_table
from pymlfa.studies.fingerprint import fingerprint


def command_line_parser():
    return parser()


def checkpoint_fingerprint(model, rewrite_prior):
    """Return the fingerprint that the model would have with its priors' text rewritten."""
    attached = attachment._attachment(model)
    priors = [(rewrite_prior(prior), subject) for prior, subject in attached.blueprint.priors]
    rewritten = replace(attached, blueprint=replace(attached.blueprint, priors=priors))
    with mock.patch.object(model, attachment._ATTRIBUTE, rewritten):
        return fingerprint(model)


def fit_without_draws(model):
    """Return the groups and attributes with which a fit of this model would describe itself."""
    groups, attributes = describe(blueprint_of(model))
    return xr.DataTree.from_dict(
        {"/": xr.Dataset(attrs=attributes), "posterior": xr.Dataset(), **groups}
    )


def table_of_model(model):
    return blueprint_of(model).formulation.table


def table_of_fit(fit):
    return read_table(fit)


def data_of_fit(fit):
    return restore_whole(fit["data"].to_dataset())[0]


def has_compiled_density(model):
    """Say whether NUTS samples the model. Gibbs steps have no density to evaluate."""
    return blueprint_of(model).engine.sampler == "nuts"


def _parameter_target(model):
    return blueprint_of(model).target.parameters


def starting_point(model):
    """Return each free parameter's unconstrained starting value by name, in the density's order."""
    target = _parameter_target(model)
    parameterization = target.parameterization
    names = [parameterization.table.names[unknown.row] for unknown in parameterization.unknowns]
    return dict(zip(names, target.start.tolist(), strict=True))


def reported_values(model, coordinates):
    """Return the value of every row of the parameter table at these unconstrained coordinates."""
    target = _parameter_target(model)
    values = target.constrain(np.asarray(coordinates))[1]
    return target.parameterization.report(values, values)


def log_densities(model):
    """Return the log posterior under each treatment of the rows' latent variables, by its name.

    Each is a pair: the number of coordinates, and a function from them to the value and the
    gradient. The parameters come first. Sampling tunes the latent variables' coordinates to the
    posterior's mode, which another machine would not repeat exactly. These densities have new
    layouts, whose coordinates are the plain non-centred ones, even if the model has been sampled.
    """
    target = blueprint_of(model).target
    targets = {"default": target}
    if isinstance(target, GllammTarget):
        arrangement = target.layout.arrangement
        targets = {"sampled": replace(target, layout=arrangement.layout(None))}
        if arrangement.dimensions:
            targets["quadrature"] = replace(
                target, layout=arrangement.layout(FIRST_QUADRATURE_LEVEL)
            )
    densities = {name: treated.density() for name, treated in targets.items()}
    return {name: (density.size, density) for name, density in densities.items()}
