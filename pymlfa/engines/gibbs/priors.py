"""Restate the model's priors for the Gibbs sampler's coefficients, cuts and covariances.

An item, a binary or ordinal response, has priors on one threshold and on the gaps between its
thresholds. In the sampler it has an intercept and cuts, and a threshold is a cut less the
intercept.
"""

import numpy as np

from pymlfa.engines.gibbs.structure import Structure
from pymlfa.kernels.gibbs.records import Priors
from pymlfa.kernels.pack import index_table
from pymlfa.kernels.parameters.densities import FAMILY_CODES
from pymlfa.parameterization.transformation import Parameterization
from pymlfa.spec.priors import FLAT_CORRELATIONS
from pymlfa.spec.table import THRESHOLD


def sampled_as_means(parameterization: Parameterization) -> set[str]:
    """Return the responses whose prior is on their mean, and not on an intercept or a threshold."""
    return {
        parameterization.table.rows[unknown.row].lhs
        for unknown in parameterization.unknowns
        if unknown.quantity == "mean"
    }


def fixed_cuts(structure: Structure, parameterization: Parameterization) -> dict[str, int]:
    """Return the position of each item's cut that stays at 0 while its intercept moves."""
    cuts, gaps = structure.cut_rows.tolist(), parameterization.threshold_transform.inner
    return {
        name: cuts.index(next(row for row in threshold_rows if row not in gaps))
        for (_, name), threshold_rows in parameterization.table.thresholds.items()
    }


def kernel_priors(structure: Structure, parameterization: Parameterization) -> Priors:
    """Return the priors as the kernels read them, with an entry for each free parameter."""
    cuts = {row: k for k, row in enumerate(structure.cut_rows.tolist())}
    coefficients = {unknown.row: k for k, unknown in enumerate(structure.coefficients)}
    entries, locations, of_row = [], [], np.full(len(parameterization.table.rows), -1)
    for entry, unknown in enumerate(parameterization.unknowns):
        row, arguments = (
            parameterization.table.rows[unknown.row],
            (*unknown.raw_prior.arguments, 0.0, 0.0)[:3],
        )
        family = FAMILY_CODES.index(unknown.prior.family)
        entries.append(
            (
                family,
                *arguments,
                unknown.lower,
                unknown.upper,
                unknown.origin,
                unknown.unit,
                unknown.power,
            )
        )
        if unknown.row in parameterization.threshold_transform.inner:
            locations.append(
                (
                    entry,
                    -1,
                    0,
                    cuts[unknown.row],
                    cuts[parameterization.threshold_transform.inner[unknown.row]],
                )
            )
        elif row.op == THRESHOLD:
            locations.append((entry, structure.intercepts[row.lhs], -1, cuts[unknown.row], -1))
        elif row.op != "~~":
            locations.append((entry, coefficients[unknown.row], 1, -1, -1))
        elif row.is_variance or unknown.prior not in FLAT_CORRELATIONS:
            of_row[unknown.row] = entry
    within, between = (of_row[rows] for rows in structure.covariance_rows)
    return Priors(np.array(entries, dtype=np.float64), index_table(locations, 5), within, between)
