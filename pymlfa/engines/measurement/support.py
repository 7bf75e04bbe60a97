"""Refuse a regression that the data cannot determine, or that is too large to sum over."""

import numpy as np

from pymlfa.errors import DataError, UnsupportedError, listing
from pymlfa.kernels.jit import Reals
from pymlfa.spec.limits import MAX_SAMPLED, MAX_STATES
from pymlfa.structure.regression.plug_in_estimates import PlugInEstimates
from pymlfa.structure.regression.structure import Pattern, Structure


def check_support(rough: PlugInEstimates) -> None:
    structure = rough.structure
    mixed = [
        structure.table.levels[k] for k in range(1, structure.top + 1) if structure.categorical(k)
    ]
    if len(mixed) > 1:
        raise UnsupportedError(
            f"Categories are misclassified or missing at each of {listing(mixed)}, and can be at "
            "one cluster level only."
        )
    for level in range(structure.top + 1):
        for pattern, _ in structure.patterns(level):
            check_pattern(structure, level, pattern)
    slopes = structure.slopes[structure.response.name]
    terms = [term for term, position in slopes.items() if structure.table.rows[position].free]
    answered = structure.errors.seen(structure.response)
    # A true category may occur although nobody shows it.
    terms = [x for x in terms if rough.terms[x].any() or not structure.atoms(x)[0]]
    if found := dependent([rough.terms[x][answered] for x in terms], "" in terms):
        names = [terms[k] or "the intercept" for k in found]
        raise DataError(
            f"Where {structure.response.name!r} is observed, {listing(names)} "
            f"{'determine each other exactly' if len(names) > 1 else 'is constant'}, so the data "
            "cannot tell their coefficients. Remove a term, or merge categories."
        )


def check_pattern(structure: Structure, level: int, pattern: Pattern) -> None:
    """New rows may lack more than any that were fitted."""
    sampled = [] if level else [name for own in structure.sampled(pattern) for name in own]
    if len(sampled) > MAX_SAMPLED:
        raise UnsupportedError(
            f"The formula multiplies or squares the true values of {listing(sampled)} and more. "
            f"At most {MAX_SAMPLED} can be sampled for that: drop some products."
        )
    categorical = structure.categorical(level)
    if (count := len(structure.states(level, pattern))) > MAX_STATES:
        raise UnsupportedError(
            f"One unit's true categories of {listing(categorical)} have {count:,} possible "
            f"combinations; the limit is {MAX_STATES}. Merge categories, or impute some of these "
            "columns first with mixed_response."
        )


def dependent(columns: list[Reals], constant_first: bool) -> list[int]:
    """The columns that take part in an exact linear dependence."""
    if len(columns) <= constant_first:
        return []
    matrix = np.array(columns[constant_first:]).T
    sizes = np.linalg.norm(matrix, axis=0)
    matrix = matrix - matrix.mean(axis=0) * constant_first
    norms = np.linalg.norm(matrix, axis=0)
    scaled = matrix / np.where(norms > 1e-13 * sizes, norms, np.inf)
    values, vectors = np.linalg.eigh(scaled.T @ scaled)
    involved = (vectors[:, values < 1e-12] ** 2).sum(axis=1) > 1e-10
    return (np.flatnonzero(involved) + constant_first).tolist()
