"""Warn of what is wrong with a new fit, or easy to misread in it."""

import numpy as np

from pymlfa.engines.base import Blueprint
from pymlfa.errors import ConvergenceWarning, warn
from pymlfa.sampling.settings import Groups, Settings
from pymlfa.sampling.stopping import as_arrays
from pymlfa.sampling.verdict import verdict
from pymlfa.structure.posterior_variables import derived_draws, to_values


def diagnose(groups: Groups, blueprint: Blueprint, settings: Settings) -> None:
    """Give the verdict on convergence, and then the cautions of the model and its priors."""
    table, statistics = blueprint.formulation.table, groups["sample_stats"]
    variables = as_arrays(groups["posterior"])
    convergence = settings.parameters.convergence(variables)
    # An older fit of Gibbs steps, which cannot diverge, may lack the variable.
    diverging = np.asarray(statistics.get("diverging", False))
    if text := verdict(convergence, diverging, statistics.attrs, settings.ess):
        warn(text, ConvergenceWarning)
    values = to_values(table, variables)
    invalid = ~np.isfinite(derived_draws(table, values))
    for definition, share in zip(table.definitions, invalid.mean(axis=(0, 1)), strict=True):
        if share:
            warn(f"{definition.name!r} has no finite value in {share:.1%} of the draws.")
    for caution in blueprint.formulation.cautions(values) + blueprint.target.cautions(variables):
        warn(caution)
