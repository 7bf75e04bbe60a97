"""Build a model with discrete responses, several classifications or varying paths."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm

from pymlfa.data.dataset import Dataset
from pymlfa.data.moments import sample_moments
from pymlfa.errors import IdentificationWarning, listing, warn
from pymlfa.kernels.jit import Reals
from pymlfa.kernels.pack import pack
from pymlfa.models.attachment import attach
from pymlfa.models.families import FAMILIES, category_counts, latent_sd, standard_cuts
from pymlfa.models.generalized.explicit import add_explicit_group
from pymlfa.models.generalized.formulation import GeneralizedModel
from pymlfa.models.generalized.layout import arrange
from pymlfa.models.generalized.marginal import add_kernel_responses
from pymlfa.models.generalized.target import GeneralizedTarget
from pymlfa.models.latent.identification import check_identification, generic_values
from pymlfa.models.latent.location import Location, relocate
from pymlfa.models.latent.packing import prior_slots
from pymlfa.models.latent.parameterization import describe_priors, parameterize
from pymlfa.models.latent.prior_graph import add_named_variables, add_priors
from pymlfa.models.latent.starts import guess_values
from pymlfa.models.latent.target import LatentTarget
from pymlfa.models.protocol import Blueprint
from pymlfa.models.varying.formulation import VaryingModel
from pymlfa.spec.table import Table


def build_model(
    table: Table, data: Dataset, marginalize: bool, options: Mapping[str, Any]
) -> pm.Model:
    model = (VaryingModel if table.varying else GeneralizedModel)(table, data)
    cuts = {
        name: latent_sd(response) * standard_cuts(response, data.values[name])
        for name, response in table.discrete.items()
        if response.categories
    }
    scales = {name: _stated_scale(table, name, own) for name, own in cuts.items()}
    cuts = {name: scales[name] * own for name, own in cuts.items()}
    location = relocate(table, cuts)
    scores = _on_latent_scale(data, location, cuts, scales)
    moments = sample_moments(scores)
    guess = guess_values(location.working, moments)
    plan = parameterize(location, scores, moments, guess)
    generic = plan.metric.to_working(generic_values(location.working, guess))
    generic[table.varying] = plan.start[table.varying]
    arrangement = arrange(model, plan.blocks, location, generic, prior_slots(plan))
    check_identification(model, moments, guess)
    _note_empty_categories(table, data)
    sds = {node[2]: sd for node, sd in guess.sd.items() if node[1]} | moments.sd
    target = GeneralizedTarget(
        LatentTarget(plan, pack(arrangement.base)),
        arrangement.first_layout(),
        np.array([sds[name] for name in model.effect_names]),
    )
    with pm.Model(model=None) as graph:
        values = add_priors(graph, plan)
        constants = add_named_variables(graph, plan, values)
        if marginalize:
            graph.add_coord("row", length=data.size)
            graph.add_coord("response", model.response_names)
            add_kernel_responses(model, target, values)
        else:
            for structure in arrangement.structures:
                add_explicit_group(graph, structure, plan, values, constants)
    return attach(graph, Blueprint(model, target, marginalize, describe_priors(plan), options))


def _stated_scale(table: Table, name: str, cuts: Reals) -> float:
    """An item's scale over the usual one, from its fixed variance or two fixed thresholds."""
    group = next(group for group, item in table.thresholds if item == name)
    variance = table.rows[table.variance_rows[group, table.home_level(group, name) or 0, name]]
    if variance.fixed:
        return float(np.sqrt(variance.value / table.discrete[name].noise))
    rows = [table.rows[position] for position in table.thresholds[group, name]]
    fixed = [k for k, row in enumerate(rows) if row.fixed]
    return (
        float(np.ptp([rows[k].value for k in fixed]) / np.ptp(cuts[fixed]))
        if len(fixed) > 1
        else 1.0
    )


def _on_latent_scale(
    data: Dataset, location: Location, cuts: Mapping[str, Reals], scales: Mapping[str, float]
) -> Dataset:
    """Replace each discrete response by rough values of what the table describes."""
    table, values = location.reported, dict(data.values)
    for name, response in table.discrete.items():
        values[name] = FAMILIES[response.family].scores(response, values[name], data.exposure(name))
        item = next((item for item in table.thresholds if item[1] == name), None)
        if item is not None:
            ladder, values[name] = table.thresholds[item], values[name] * scales[name]
            # The thresholds start at the cuts, unless one is fixed.
            fixed = [k for k, row in enumerate(ladder) if location.working.rows[row].fixed][:1]
            values[name] += sum(
                location.working.rows[ladder[k]].value - cuts[name][k] for k in fixed
            )
    return replace(data, values=values)


def _note_empty_categories(table: Table, data: Dataset) -> None:
    """A threshold needs responses on both sides of it, in some group that shares it."""
    informed, empty = set(), {}
    for (group, name), ladder in table.thresholds.items():
        response = table.discrete[name]
        counts = category_counts(response, data.values[name][data.units((group, 0))])
        for index, position in enumerate(ladder if counts.any() else ()):
            if counts[index : index + 2].all():
                informed.add(table.rows[position].parameter)
            elif table.rows[position].free:
                empty[position] = not (counts[: index + 1].any() and counts[index + 1 :].any())
    empty = {k: outer for k, outer in empty.items() if table.rows[k].parameter not in informed}
    findings = [
        finding.format(listing((table.names[k] for k in empty if empty[k] == outer), most=20))
        for outer, finding in (
            (True, "The data bound {} on one side only, so the rest is the prior alone."),
            (
                False,
                "Among {}, the data only say that neighbours lie close, and the prior how close.",
            ),
        )
        if outer in empty.values()
    ]
    if findings:
        warn(
            f"Nobody chose some categories. {' '.join(findings)} Merge or remove those categories, "
            "or make the thresholds equal across groups.",
            IdentificationWarning,
        )
