"""The priors of the PyMC graph, restated for the sampler's own coordinates."""

import numpy as np

from pymlfa.engines.gibbs.structure import Structure
from pymlfa.kernels.gibbs.records import Priors
from pymlfa.kernels.pack import index_table
from pymlfa.kernels.parameters.densities import FAMILY_CODES
from pymlfa.parameterization.transformation import Parameterization
from pymlfa.spec.priors import FLAT_CORRELATIONS
from pymlfa.spec.table import THRESHOLD


def sampled_as_means(plan: Parameterization) -> set[str]:
    """The responses whose prior is on their mean, and not on an intercept or a threshold."""
    return {plan.table.rows[own.row].lhs for own in plan.unknowns if own.quantity == "mean"}


def fixed_cuts(structure: Structure, plan: Parameterization) -> dict[str, int]:
    """The cut of each item that stays at 0, while its intercept moves."""
    cuts, gaps = structure.cut_rows.tolist(), plan.threshold_transform.inner
    return {
        name: cuts.index(next(row for row in ladder if row not in gaps))
        for (_, name), ladder in plan.table.thresholds.items()
    }


def kernel_priors(structure: Structure, plan: Parameterization) -> Priors:
    cuts = {row: k for k, row in enumerate(structure.cut_rows.tolist())}
    coefficients = {own.row: k for k, own in enumerate(structure.coefficients)}
    entries, locations, of_row = [], [], np.full(len(plan.table.rows), -1)
    for entry, own in enumerate(plan.unknowns):
        row, arguments = plan.table.rows[own.row], (*own.raw_prior.arguments, 0.0, 0.0)[:3]
        family = FAMILY_CODES.index(own.prior.family)
        entries.append((family, *arguments, own.lower, own.upper, own.origin, own.unit, own.power))
        if own.row in plan.threshold_transform.inner:
            locations.append(
                (entry, -1, 0, cuts[own.row], cuts[plan.threshold_transform.inner[own.row]])
            )
        elif row.op == THRESHOLD:
            locations.append((entry, structure.intercepts[row.lhs], -1, cuts[own.row], -1))
        elif row.op != "~~":
            locations.append((entry, coefficients[own.row], 1, -1, -1))
        elif row.is_variance or own.prior not in FLAT_CORRELATIONS:
            of_row[own.row] = entry
    within, between = (of_row[rows] for rows in structure.covariance_rows)
    return Priors(np.array(entries, dtype=np.float64), index_table(locations, 5), within, between)
