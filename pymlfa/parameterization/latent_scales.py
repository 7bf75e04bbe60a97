"""Give rough values, on the scale of the linear predictor, to responses that are not Gaussian.

The default priors and the starting values follow the data's means and covariances. A category or a
count is not on the scale that the parameter table describes, so each is first replaced by its
family's score, such as a log rate. A categorical response's cuts are the thresholds that would give
its observed shares, on that scale.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from pymlfa.data.dataset import Dataset
from pymlfa.errors import IdentificationWarning, listing, warn
from pymlfa.families.bernoulli import Bernoulli
from pymlfa.kernels.jit import Reals
from pymlfa.parameterization.thresholds import ThresholdTransform, relocate
from pymlfa.spec.table import Table

# A nominal category's latent utility has the scale of a binary response: was it chosen?
_CHOSEN = Bernoulli("probit", ("0", "1"), (0.0, 1.0))


def latent_scales(table: Table, data: Dataset) -> tuple[ThresholdTransform, Dataset]:
    """Return how the thresholds are sampled, and the data with rough latent values."""
    cuts = {
        name: response.latent_sd * response.standard_cuts(data.values[name])
        for name, response in table.discrete.items()
        if any(item == name for _, item in table.thresholds)
    }
    scales = {name: _stated_scale(table, name, standard) for name, standard in cuts.items()}
    cuts = {name: scales[name] * standard for name, standard in cuts.items()}
    threshold_transform = relocate(table, cuts)
    return threshold_transform, _on_latent_scale(data, threshold_transform, cuts, scales)


def _stated_scale(table: Table, name: str, cuts: Reals) -> float:
    """Return an item's scale over the usual one, from its fixed variance or thresholds."""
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
    """Replace each response that has a family by its scores."""
    table, values = threshold_transform.reported, dict(data.values)
    for name, response in table.discrete.items():
        values[name] = response.scores(values[name], data.exposure(name))
        item = next((item for item in table.thresholds if item[1] == name), None)
        if item is not None:
            values[name] = values[name] * scales[name]
            # The thresholds start at the cuts. If one is fixed, the scores shift to agree with it.
            rows = [threshold_transform.working.rows[k] for k in table.thresholds[item]]
            if fixed := [k for k, row in enumerate(rows) if row.fixed]:
                values[name] += rows[fixed[0]].value - cuts[name][fixed[0]]
    for name in set(table.variables_of(table.nominal)) - set(table.parts):
        values[name] = _CHOSEN.scores(values[name], data.exposure(name))
    return replace(data, values=values)


def note_empty_categories(table: Table, data: Dataset) -> None:
    """Warn of free thresholds that lack responses on a side, in every group that shares them."""
    # `empty` says of each such threshold whether all responses lie on one side of it.
    informed, empty = set(), {}
    for (group, name), positions in table.thresholds.items():
        response = table.discrete[name]
        counts = response.category_counts(data.values[name][data.units((group, 0))])
        if not counts.any():
            continue
        for index, position in enumerate(positions):
            if counts[index : index + 2].all():
                informed.add(table.rows[position].parameter)
            elif table.rows[position].free:
                empty[position] = not (counts[: index + 1].any() and counts[index + 1 :].any())
    empty = {k: outer for k, outer in empty.items() if table.rows[k].parameter not in informed}
    outer = [table.names[k] for k in empty if empty[k]]
    inner = [table.names[k] for k in empty if not empty[k]]
    findings = []
    if outer:
        findings.append(
            f"The data bound {listing(outer, most=20)} on one side only, so the rest is the prior "
            "alone."
        )
    if inner:
        findings.append(
            f"Among {listing(inner, most=20)}, the data only say that neighbours lie close, and "
            "the prior how close."
        )
    if findings:
        in_groups = ", or make the thresholds equal across groups" if len(table.groups) > 1 else ""
        warn(
            f"Nobody chose some categories. {' '.join(findings)} Merge or remove those "
            f"categories{in_groups}.",
            IdentificationWarning,
        )
