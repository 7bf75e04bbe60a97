"""Refuse a regression whose terms the data cannot tell apart."""

import numpy as np

from pymlfa.errors import DataError, listing
from pymlfa.kernels.jit import Reals
from pymlfa.spec.measurement import Regression
from pymlfa.structure.system.from_regression import coefficient_rows
from pymlfa.structure.system.plug_in_estimates import PlugInEstimates


def check_terms(estimates: PlugInEstimates, regression: Regression, group: int) -> None:
    """Require the terms to be linearly independent, in a group's rows that have the response."""
    system, response = estimates.system, regression.response
    table, rows = system.table, system.rows_of((group, 0))
    rows = rows[system.errors.observed(response)[rows]]
    # An ordinal response's thresholds take the place of the intercept.
    ordinal = (group, response.name) in table.thresholds
    columns = {
        term: estimates.term(term, 0)
        for term, position in coefficient_rows(table, group, response.name).items()
        if table.rows[position].free or (ordinal and not term)
    }
    # A true category may occur although it is never observed.
    terms = [x for x in columns if columns[x].any() or not regression.uncertain_atoms(x)]
    if involved := dependent([columns[term][rows] for term in terms], "" in terms):
        names = [terms[k] or "the intercept" for k in involved]
        raise DataError(
            f"Where {response.name!r} is observed, {listing(names)} "
            f"{'determine each other exactly' if len(names) > 1 else 'is constant'}, so the data "
            "cannot tell their coefficients. Remove a term, or merge categories."
        )


def dependent(columns: list[Reals], constant_first: bool) -> list[int]:
    """Return the positions of the columns that take part in an exact linear dependence.

    If the first is the constant, the others are centred, and it is never among the result.
    """
    if len(columns) <= constant_first:
        return []
    matrix = np.array(columns[constant_first:]).T
    sizes = np.linalg.norm(matrix, axis=0)
    if constant_first:
        matrix = matrix - matrix.mean(axis=0)
    norms = np.linalg.norm(matrix, axis=0)
    # What centring leaves of a constant column is rounding, and counts as 0.
    scaled = matrix / np.where(norms > 1e-13 * sizes, norms, np.inf)
    values, vectors = np.linalg.eigh(scaled.T @ scaled)
    involved = (vectors[:, values < 1e-12] ** 2).sum(axis=1) > 1e-10
    return (np.flatnonzero(involved) + constant_first).tolist()
