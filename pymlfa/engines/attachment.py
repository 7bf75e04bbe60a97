"""Keep a blueprint with its PyMC model, and notice what a user has added since.

The blueprint is what the builder knew: the table, the data, the engine and its compiled density.
That density may stand in for the PyMC graph only while the graph's own density is unchanged.
"""

from dataclasses import dataclass

import pymc as pm

from pymlfa.engines.base import Blueprint
from pymlfa.errors import ModelError
from pymlfa.pymc_hooks.refusals import refuse_misleading_calls

_ATTRIBUTE = "_pymlfa"
NO_TABLE_ATTRIBUTE = "_pymlfa_imputation"
"""Marks the model of `imputation_model`, which has no blueprint."""


@dataclass(frozen=True)
class Attachment:
    """A blueprint, and what its model held when the factory returned it."""

    blueprint: Blueprint
    density_parts: tuple[object, ...]
    names: frozenset[str]


def _density_parts(model: pm.Model) -> tuple[object, ...]:
    """List everything that decides what is sampled, and from where."""
    variables = [*model.free_RVs, *model.observed_RVs]
    return (
        *variables,
        *model.potentials,
        *(model.rvs_to_values.get(variable) for variable in variables),
        *(model.rvs_to_transforms.get(variable) for variable in variables),
        *(model.rvs_to_initial_values.get(variable) for variable in model.free_RVs),
    )


def attach(model: pm.Model, blueprint: Blueprint, joint: bool) -> pm.Model:
    """Keep the blueprint in the model. With `joint`, its responses are one variable."""
    setattr(
        model, _ATTRIBUTE, Attachment(blueprint, _density_parts(model), frozenset(model.named_vars))
    )
    refuse_misleading_calls(model, joint, bool(blueprint.formulation.table.measurement))
    return model


def _attachment(model: pm.Model) -> Attachment:
    attachment = getattr(model, _ATTRIBUTE, None) if isinstance(model, pm.Model) else None
    if getattr(model, NO_TABLE_ATTRIBUTE, False):
        raise ModelError(
            "An imputation model has no parameter table. Print it to see what it does with each "
            "column, and pass it to sample."
        )
    if attachment is None:
        raise ModelError(
            f"This {type(model).__name__} is not the model from a pymlfa factory such as sem(). "
            "For any other model, or one made by copy(), pm.do or pm.observe, use pm.sample."
        )
    return attachment


def blueprint_of(model: pm.Model) -> Blueprint:
    return _attachment(model).blueprint


def density_unchanged(model: pm.Model) -> bool:
    """Say whether the model's density and starting values are still as the factory left them."""
    before, now = _attachment(model).density_parts, _density_parts(model)
    return len(before) == len(now) and all(a is b for a, b in zip(before, now, strict=True))


def added_names(model: pm.Model) -> list[str]:
    """List the unobserved and deterministic variables that the user has added."""
    built = _attachment(model).names
    return [v.name for v in (*model.free_RVs, *model.deterministics) if v.name not in built]
