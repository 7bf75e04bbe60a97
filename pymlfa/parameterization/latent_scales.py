"""Put discrete responses on the scale of what the table describes, for priors and starts."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from pymlfa.data.dataset import Dataset
from pymlfa.errors import IdentificationWarning, listing, warn
from pymlfa.families.bernoulli import Bernoulli
from pymlfa.kernels.jit import Reals
from pymlfa.parameterization.thresholds import ThresholdTransform, relocate
from pymlfa.spec.table import Table

# An indicant has the scale of the binary response that says whether its category was chosen.
_CHOSEN = Bernoulli("probit", ("0", "1"), (0.0, 1.0))


def latent_scales(table: Table, data: Dataset) -> tuple[ThresholdTransform, Dataset]:
    """Return how the thresholds are sampled, and the data with rough latent values."""
    cuts = {
        name: response.latent_sd * response.standard_cuts(data.values[name])
        for name, response in table.discrete.items()
        if any(item == name for _, item in table.thresholds)
    }
    scales = {name: _stated_scale(table, name, own) for name, own in cuts.items()}
    cuts = {name: scales[name] * own for name, own in cuts.items()}
    threshold_transform = relocate(table, cuts)
    return threshold_transform, _on_latent_scale(data, threshold_transform, cuts, scales)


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
    data: Dataset,
    threshold_transform: ThresholdTransform,
    cuts: Mapping[str, Reals],
    scales: Mapping[str, float],
) -> Dataset:
    """Replace each discrete response by rough values of what the table describes."""
    table, values = threshold_transform.reported, dict(data.values)
    for name, response in table.discrete.items():
        values[name] = response.scores(values[name], data.exposure(name))
        item = next((item for item in table.thresholds if item[1] == name), None)
        if item is not None:
            ladder, values[name] = table.thresholds[item], values[name] * scales[name]
            # The thresholds start at the cuts, unless one is fixed.
            fixed = [
                k for k, row in enumerate(ladder) if threshold_transform.working.rows[row].fixed
            ][:1]
            values[name] += sum(
                threshold_transform.working.rows[ladder[k]].value - cuts[name][k] for k in fixed
            )
    for name in table.variables_of(table.nominal):
        values[name] = _CHOSEN.scores(values[name], data.exposure(name))
    return replace(data, values=values)


def note_empty_categories(table: Table, data: Dataset) -> None:
    """A threshold needs responses on both sides of it, in some group that shares it."""
    informed, empty = set(), {}
    for (group, name), ladder in table.thresholds.items():
        response = table.discrete[name]
        counts = response.category_counts(data.values[name][data.units((group, 0))])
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
        in_groups = ", or make the thresholds equal across groups" * (len(table.groups) > 1)
        warn(
            f"Nobody chose some categories. {' '.join(findings)} Merge or remove those "
            f"categories{in_groups}.",
            IdentificationWarning,
        )
