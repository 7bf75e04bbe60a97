"""Warn of imputed values that the observed data speak against."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from pandas.api import types
from scipy.sparse.csgraph import connected_components
from scipy.special import ndtr

from pymlfa.data.columns import as_pandas, numbers
from pymlfa.data.dependence import DUMMIES_REMEDY
from pymlfa.errors import DataWarning, listing, warn
from pymlfa.imputation.columns import Imputed
from pymlfa.kernels.jit import Reals

# Each pair says how many standard deviations past the observed range is "well outside", and what
# share of the imputed values must lie there. Correct imputations of normal data do pass the
# observed range, so the second pair, for data with no floor or ceiling, is much larger.
_PAST_A_LIMIT, _PAST_A_TAIL = (0.5, 0.03), (1.5, 0.25)
# A floor or ceiling must cut off this much of a normal tail. In a large sample even a slight skew
# cuts off a thinner one.
_THINNEST_CUT_TAIL = 0.04
_FEWEST_OUTSIDE = 5
# Fewer observed values say little about how far a tail reaches.
_FEWEST_FOR_A_TAIL = 50
# An event that is expected this often fails to occur with a probability of only exp(-7).
_MIN_EXPECTED_COUNT = 7
_MOST_ORDINAL_CATEGORIES = 30


def warn_of_range(
    name: str, observed: Reals, imputed: Reals, *, may_be_ordinal: bool = False
) -> None:
    """Warn if a normal column's imputed values lie well outside its observed range.

    An end of the range is a floor or ceiling if a normal sample of the same size, mean and standard
    deviation would have passed it often. `may_be_ordinal` says that the factory would take the
    column as ordinal.
    """
    distinct = np.unique(observed)
    if len(distinct) <= 2:
        return
    lowest, highest, sd = distinct[0], distinct[-1], observed.std()
    for end, direction in ((lowest, -1), (highest, 1)):
        normal_tail = ndtr(-abs(end - observed.mean()) / sd)
        is_limit = normal_tail > max(_THINNEST_CUT_TAIL, _MIN_EXPECTED_COUNT / len(observed))
        if not is_limit and len(observed) < _FEWEST_FOR_A_TAIL:
            continue
        margin, share = _PAST_A_LIMIT if is_limit else _PAST_A_TAIL
        outside = (direction * (imputed - end) > margin * sd).sum()
        if outside >= max(share * imputed.size, _FEWEST_OUTSIDE):
            break
    else:
        return
    remedy = ""
    if may_be_ordinal and len(distinct) <= _MOST_ORDINAL_CATEGORIES and not (distinct % 1).any():
        remedy = f"fit again with family={{{name!r}: 'ordinal'}}, or "
    elif lowest > 0 and imputed.min() <= 0:
        remedy = "impute the column's logarithm, which keeps it positive, or "
    beyond = ((imputed < lowest) | (imputed > highest)).mean()
    warn(
        f"{beyond:.0%} of the imputed values of {name!r} "
        f"lie outside its observed range of {lowest:.4g} to {highest:.4g}. They run from "
        f"{imputed.min():.4g} to {imputed.max():.4g}, since the model takes the column as normal. "
        f"If such values are impossible, {remedy}impute with bounds='observed', which moves them "
        "to the ends of the range.",
        DataWarning,
    )


def warn_of_overlapping_dummies(
    fitted: pd.DataFrame, known: pd.DataFrame, cells: Mapping[str, Imputed]
) -> None:
    """Warn if 0/1 columns that are never 1 together in the data are so in an imputation.

    Dummies without their reference category do not determine each other, so a factory takes them.
    `fitted` has the model's columns of the fit's own data, and `known` the rows being completed.
    """
    names = [name for name in fitted if _is_dummy(fitted[name])]
    if len(names) < 2 or not any(name in cells for name in names):
        return
    values = np.column_stack([numbers(fitted[name]) for name in names])
    ones, observed = (values == 1).astype(np.float64), (~np.isnan(values)).astype(np.float64)
    ones_in_shared_rows = ones.T @ observed
    # The number of rows in which each pair would be 1 together, if the two were independent.
    expected = ones_in_shared_rows * ones_in_shared_rows.T / np.maximum(observed.T @ observed, 1)
    exclusive = (ones.T @ ones == 0) & (expected > _MIN_EXPECTED_COUNT)
    sets = connected_components(exclusive, directed=False)[1]
    for number in np.flatnonzero(np.bincount(sets) > 1):
        members = np.flatnonzero(sets == number)
        pairs = np.argwhere(np.triu(exclusive[np.ix_(members, members)]))
        imputed = {k: cells[names[k]] for k in members if names[k] in cells}
        overlaps, completed = [], np.zeros((len(known), len(names)), bool)
        for k in members:
            completed[:, k] = numbers(known[names[k]]) == 1
        for imputation in range(min((len(x.values) for x in imputed.values()), default=0)):
            for k, column in imputed.items():
                drawn = column.values[imputation]
                drawn = drawn if column.choices is None else numbers(column.choices)[drawn]
                completed[column.rows, k] = drawn > 0.5
            overlaps.append(completed[:, members[pairs]].all(axis=2).any(axis=1).sum())
        if any(overlaps):
            warn(
                f"The columns {listing(names[k] for k in members)} exclude each other in the data, "
                f"but an imputation has two of them at 1 in up to {max(overlaps):,} of its rows. "
                + DUMMIES_REMEDY,
                DataWarning,
            )


def _is_dummy(values: pd.Series) -> bool:
    values = as_pandas(values)
    if isinstance(values.dtype, pd.CategoricalDtype):
        return set(values.cat.categories) == {0, 1}
    content = types.infer_dtype(values, skipna=True)
    if content not in ("boolean", "integer", "floating", "mixed-integer-float"):
        return False
    return set(values.dropna().unique()) == {0, 1}
