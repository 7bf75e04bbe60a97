"""Find responses that other columns determine exactly: copies, sums and full sets of dummies.

Such a response has a residual variance of 0, and so no density. For Gaussian responses the check is
for a singular correlation matrix. Categorical columns can obey a linear relation by chance, so
there a pivoted QR decomposition proposes relations, and enough rows must confirm each one.
"""

from collections.abc import Iterator, Sequence

import numpy as np
from numpy.typing import NDArray
from scipy import linalg

from pymlfa.data.dataset import Dataset
from pymlfa.data.moments import pairwise_correlation, pairwise_covariance
from pymlfa.errors import DataError, DataWarning, listing, warn
from pymlfa.spec.table import BlockKey, Table

DUMMIES_REMEDY = (
    "If they are dummies of one variable, replace them with one column that names the category, "
    "which mixed_response and measurement_error impute as nominal."
)

# Relations are sought in this many rows, and then confirmed in all.
_MOST_ROWS_SEARCHED = 10_000
# Categories can obey a linear relation by chance. These many rows must obey it and differ from the
# commonest row. Dummies that sum to 1 need fewer, since chance favours that relation least.
_FEWEST_INFORMATIVE_ROWS, _FEWEST_INFORMATIVE_ROWS_OF_DUMMIES = 20, 8
_ZERO = 1e-10
"""An eigenvalue or pivot of a correlation matrix below this counts as 0."""
_FEWEST_SHARED_ROWS = 20
"""With missing values, fewer rows in common could show a dependence by chance."""


def check_dependence(data: Dataset, table: Table) -> None:
    """Refuse a response that is constant in a group, or that other columns determine."""
    _check_discrete_copies(data, table)
    for block in table.blocks:
        at_this_level = (
            x for x in table.responses(block) if table.home_level(block[0], x) == block[1]
        )
        responses = [name for name in at_this_level if table.is_continuous(name)]
        names = responses + table.predictors(block)
        if not names:
            continue
        values = data.matrix(names, block)
        where = f" in group {table.groups[block[0]]!r}" if len(table.groups) > 1 else ""
        if block[1] == 0 and len(values) <= len(names):
            warn(
                f"There are {len(values)} rows{where} for {len(names)} variables, so the estimates "
                "may rest on the priors, and sampling may fail.",
                DataWarning,
            )
        for name, column in zip(responses, values.T, strict=False):
            observed_values = column[~np.isnan(column)]
            if len(observed_values) > 2 and observed_values.min() == observed_values.max():
                raise DataError(f"Column {name!r} is constant{where}, so it has no variance.")
        if dependent := _dependent_columns(
            values, len(responses), _clusters_of(data, table, block)
        ):
            raise _dependence_error([names[i] for i in dependent], values[:, dependent], where)
    _check_categorical_dependence(data, table)


def _check_discrete_copies(data: Dataset, table: Table) -> None:
    """Refuse two perfectly correlated discrete responses.

    Such items can agree by chance in a few rows, so they must be observed together in nearly all.
    """
    for level in range(len(table.levels)):
        every = [*table.discrete, *table.variables_of(table.nominal)]
        names = table.columns_of(x for x in every if table.home_level(0, x) == level)
        rows = data.clusters[level - 1].first_rows if level else slice(None)
        if len(names) < 2:
            continue
        values = np.column_stack([table.column_codes(data.values, x)[rows] for x in names])
        observed = (~np.isnan(values)).astype(np.float64)
        shared = observed.T @ observed
        enough = shared >= np.maximum(
            0.9 * np.maximum.outer(*[np.diag(shared)] * 2), 2 * _FEWEST_SHARED_ROWS
        )
        for pair in np.argwhere(
            np.triu(enough & (pairwise_correlation(values) ** 2 >= 1 - 1e-11), 1)
        ):
            raise _dependence_error([names[k] for k in pair], values[:, pair], "")


def _clusters_of(data: Dataset, table: Table, block: BlockKey) -> NDArray[np.intp] | None:
    """Return the first level's cluster codes for a block of rows, and otherwise None."""
    return data.cluster_codes((block[0], 1)) if block[1] == 0 and data.clusters else None


def _dependent_columns(
    values: NDArray[np.float64], responses: int, clusters: NDArray[np.intp] | None
) -> list[int]:
    """Return the columns in an exact linear relation with a response, or [] if there is none.

    The first `responses` columns of `values` are the responses, and the rest are predictors.
    """
    missing = np.isnan(values)
    complete = ~missing.any(axis=1)
    if missing.any() or len(values) <= values.shape[1] + 2:
        if pair := _proportional_pair(values, responses):
            return pair
        values = values[complete]
    degrees_of_freedom = len(values) - 1
    if clusters is not None:
        # Dependence inside the clusters is as fatal as dependence overall.
        codes = np.unique(clusters[complete], return_inverse=True)[1]
        means = [np.bincount(codes, column) / np.bincount(codes) for column in values.T]
        values, degrees_of_freedom = values - np.array(means).T[codes], len(values) - len(means[0])
    if degrees_of_freedom <= values.shape[1] + (_FEWEST_SHARED_ROWS if missing.any() else 1):
        return []
    covariance = pairwise_covariance(values)
    varying = np.flatnonzero(np.diag(covariance) > 0)
    sd = np.sqrt(np.diag(covariance))[varying]
    eigenvalues, vectors = np.linalg.eigh(covariance[np.ix_(varying, varying)] / np.outer(sd, sd))
    involved = varying[(vectors[:, eigenvalues < 1e-11] ** 2).sum(axis=1) > 1e-10]
    return involved.tolist() if (involved < responses).any() else []


def _proportional_pair(values: NDArray[np.float64], responses: int) -> list[int]:
    """Return a response and another column that are perfectly correlated, or [] if none are."""
    observed = (~np.isnan(values)).astype(np.float64)
    perfect = pairwise_correlation(values) ** 2 >= 1 - 1e-11
    perfect &= observed.T @ observed >= min(_FEWEST_SHARED_ROWS, max(len(values), 8))
    pairs = np.argwhere(np.triu(perfect, 1)[:responses])
    return pairs[0].tolist() if len(pairs) else []


def _dependence_error(columns: Sequence[str], values: NDArray[np.float64], where: str) -> DataError:
    """Return the error for dependent columns, with a special remedy for a set of dummies.

    Removing one dummy would let the others be imputed into two categories at once.
    """
    remedy = "Remove one of them from the model."
    if len(columns) > 2 and all(_has_two_values(column) for column in values.T):
        remedy = f"{DUMMIES_REMEDY} Otherwise remove one of them from the model."
    return DataError(
        f"The columns {listing(columns)} are identical or determine each other exactly{where}. "
        + remedy
    )


def _check_categorical_dependence(data: Dataset, table: Table) -> None:
    """Refuse an exact linear relation that involves a categorical or two-valued response.

    The model gives each response a residual of its own, so its imputations would break the
    relation. Complete columns need none, and get a warning. The groups are pooled, because a small
    one can show a relation by chance.
    """
    counts = {name for name, response in table.discrete.items() if response.support == "counts"}
    levels = {name: level for name, level in table.lowest_levels.items() if name not in counts}
    responses = {name for block in table.blocks for name in table.responses(block)}
    of_complete_columns: dict[str, None] = {}
    for level in range(len(table.levels)):
        names = [name for name in levels if levels[name] >= level]
        categorical = [
            name in responses
            and levels[name] == level
            and (not table.is_continuous(name) or _has_two_values(data.values[name]))
            for name in names
        ]
        if not any(categorical):
            continue
        rows = data.clusters[level - 1].first_rows if level else slice(None)
        values = np.column_stack([data.values[name][rows] for name in names])
        for related in _candidate_relations(values):
            if any(categorical[k] for k in related) and _is_confirmed(values[:, related]):
                columns = (column for k in related for column, _ in data.sources[names[k]])
                error = _dependence_error(list(dict.fromkeys(columns)), values[:, related], "")
                if np.isnan(values[:, related]).any():
                    raise error
                of_complete_columns[str(error)] = None
    for message in of_complete_columns:
        warn(message, DataWarning)


def _has_two_values(values: NDArray[np.float64]) -> bool:
    lowest, highest = np.fmin.reduce(values), np.fmax.reduce(values)
    return bool(lowest < highest and not ((lowest < values) & (values < highest)).any())


def _candidate_relations(values: NDArray[np.float64]) -> Iterator[list[int]]:
    """Yield sets of columns that are linearly dependent in some of the rows.

    Wide data may have no complete row. Dummies go missing together, so each column's observed rows
    are searched too, with the columns that are complete there.
    """
    values = values[:: -(-len(values) // _MOST_ROWS_SEARCHED)]
    missing = np.isnan(values)
    patterns = {column.tobytes(): column for column in (missing.any(axis=1), *missing.T)}
    for absent in patterns.values():
        complete = np.flatnonzero(~missing[~absent].any(axis=0))
        if 1 < len(complete) <= (~absent).sum():
            for related in _dependent_sets(values[np.ix_(~absent, complete)]):
                yield complete[related].tolist()


def _dependent_sets(values: NDArray[np.float64]) -> Iterator[NDArray[np.intp]]:
    """Yield each column that a pivoted QR finds redundant, with the columns that determine it."""
    varying = np.flatnonzero(np.ptp(values, axis=0) > 0)
    if len(varying) < 2:
        return
    triangle, order = linalg.qr(np.corrcoef(values[:, varying].T), mode="r", pivoting=True)
    rank = int((np.abs(np.diag(triangle)) > _ZERO).sum())
    for position in range(rank, len(order)):
        weights = linalg.solve_triangular(triangle[:rank, :rank], triangle[:rank, position])
        yield np.sort(varying[np.r_[order[:rank][np.abs(weights) > 1e-6], order[position]]])


def _is_confirmed(values: NDArray[np.float64]) -> bool:
    """Return whether the columns are dependent in all their complete rows, and not by chance."""
    observed = ~np.isnan(values)
    shared = values[observed.all(axis=1)]
    if values.shape[1] == 2 and len(shared) < 0.9 * observed.sum(axis=0).max():
        # Two similar items can agree in the few rows that they share.
        return False
    if np.linalg.eigvalsh(np.corrcoef(shared.T))[0] > _ZERO:
        return False
    informative = len(shared) - np.unique(shared, axis=0, return_counts=True)[1].max()
    if values.shape[1] > 2 and ((shared > shared.min(axis=0)).sum(axis=1) == 1).all():
        return bool(informative >= _FEWEST_INFORMATIVE_ROWS_OF_DUMMIES)
    return bool(informative >= _FEWEST_INFORMATIVE_ROWS + values.shape[1])
