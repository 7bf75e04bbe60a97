"""Read misclassification matrices, and refuse those that cannot produce the observed shares."""

from collections.abc import Mapping, Sized
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from pymlfa.data.columns import is_categorical
from pymlfa.data.discrete import category_label, find_categories, find_unordered
from pymlfa.errors import DataWarning, ModelError, listing, warn
from pymlfa.factories.measurement.continuous import check_probability_prior, is_number
from pymlfa.families.base import Family
from pymlfa.families.bernoulli import Bernoulli
from pymlfa.families.nominal import Nominal
from pymlfa.kernels.jit import Reals
from pymlfa.spec.priors import FAMILIES, Prior, parse_prior

_PRIOR_DRAWS = 2000
# Only chooses the message for a matrix of the wrong size. A rating scale seldom has more points.
_MOST_NUMBERED_CATEGORIES = 12
_POSITIVE = ("yes", "y", "true", "positive", "pos", "present")
_RATES = ("specificity", "sensitivity")


@dataclass(frozen=True)
class Matrix:
    rows: list[list[float] | list[str]]
    """For each true category: its chances, or the priors that break its stick."""

    def order(self, true: int) -> list[int]:
        """The observed categories, as the stick is broken."""
        return [true, *(k for k in range(len(self.rows)) if k != true)]

    def draws(self) -> Reals:
        rng, size = np.random.default_rng(0), len(self.rows)
        uncertain = any(isinstance(row[0], str) for row in self.rows)
        found = np.zeros((_PRIOR_DRAWS if uncertain else 1, size, size))
        for true, row in enumerate(self.rows):
            if not isinstance(row[0], str):
                found[:, true] = row
                continue
            *breaks, last = self.order(true)
            for observed, prior in zip(breaks, map(parse_prior, map(str, row)), strict=True):
                own = FAMILIES[prior.family].scipy(*prior.arguments)
                share = own.ppf(rng.uniform(own.cdf(0), own.cdf(1), len(found)))
                found[:, true, observed] = share * (1 - found[:, true].sum(axis=1))
            found[:, true, last] = 1 - found[:, true].sum(axis=1)
        return found


def describe_categories(values: pd.Series, size: int | None = None) -> Family:
    """Those that occur, or all the declared ones if a matrix of this `size` is for them."""
    if isinstance(values.dtype, pd.CategoricalDtype) and len(values.cat.categories) == size:
        support = find_categories(values.cat.as_ordered(), binary=False)
    else:
        numeric = values.dtype.kind == "f"
        support = find_unordered(values.astype("category") if numeric else values)
    return (Bernoulli if len(support[0]) == 2 else Nominal)("logit", *support)


def read_matrix(values: pd.Series, given: Any, counts: bool) -> tuple[Family, Matrix]:
    name, argument = values.name, "validation" if counts else "misclassification"
    _require_categories(values, given, argument)
    if isinstance(given, str) and counts:
        raise ModelError(
            f"validation[{name!r}] must be a table of counts, not a column's name. If {given!r} "
            "holds the true categories in a separate validation study, pass "
            f"pd.crosstab(study[{given!r}], study[{name!r}])."
        )
    if isinstance(given, Mapping) and not counts:
        described = describe_categories(values)
        rates, positive = _from_rates(str(name), described, given), described.categories[-1]
        if types.infer_dtype(values) == "string" and positive.casefold() not in _POSITIVE:
            warn(
                f"{positive!r} sorts last in {name!r}, so the sensitivity is taken as its own. To "
                "choose, declare the order with pd.Categorical, the positive category second.",
                DataWarning,
            )
        return described, rates
    try:
        matrix = np.array(given, dtype=np.float64)
    except (TypeError, ValueError):
        matrix = np.zeros(0)
    described = describe_categories(values, len(matrix) if matrix.ndim else None)
    labels = described.categories
    if matrix.shape != (len(labels), len(labels)):
        raise ModelError(
            f"{argument}[{name!r}] must be a {len(labels)} x {len(labels)} matrix of numbers, with "
            f"a row for each true category and a column for each observed one: {listing(labels)}."
        )
    if isinstance(given, pd.DataFrame):
        matrix = matrix[np.ix_(*(_positions(axis, labels, argument) for axis in given.axes))]
    if not (np.isfinite(matrix) & (matrix >= 0) & (counts | (matrix <= 1))).all():
        expected = "counts from 0 up" if counts else "chances between 0 and 1"
        are_counts = bool(((matrix >= 0) & (matrix == matrix.round())).all())
        hint = " Pass counts as validation=." * (not counts and are_counts)
        raise ModelError(f"{argument}[{name!r}] must hold {expected}.{hint}")
    return described, (_from_counts if counts else _from_probabilities)(str(name), labels, matrix)


def _require_categories(values: pd.Series, given: object, argument: str) -> None:
    """Refuse a column of many different numbers, unless the matrix has a row for each."""
    rows = len(given) if isinstance(given, Sized) and not isinstance(given, str) else 0
    if not is_categorical(values) and values.nunique() > max(rows, _MOST_NUMBERED_CATEGORIES):
        raise ModelError(
            f"{argument} is for categories, and {values.name!r} has {values.nunique():,} different "
            "numbers. State a continuous error with reliability= or replicates=, or in error_cov= "
            "as the variance of the measured minus the true values in a validation study."
        )


def _positions(axis: pd.Index, labels: tuple[str, ...], argument: str) -> list[int]:
    own = [category_label(x) for x in axis]
    if sorted(own) == sorted(labels):
        return [own.index(label) for label in labels]
    if axis.equals(pd.RangeIndex(len(labels))):
        return list(range(len(labels)))
    raise ModelError(
        f"A matrix in {argument} has the labels {listing(own)}, not {listing(labels)}."
    )


def _from_probabilities(name: str, labels: tuple[str, ...], matrix: Reals) -> Matrix:
    sums = matrix.sum(axis=1)
    if (wrong := np.flatnonzero(abs(sums - 1) > 1e-6)).size:
        transposed = np.allclose(matrix.sum(axis=0), 1)
        raise ModelError(
            f"Each row of misclassification[{name!r}] is a true category, and must sum to 1. That "
            f"of {labels[wrong[0]]!r} sums to {sums[wrong[0]]:.7g}."
            + " The columns do sum to 1: transpose the matrix."
            * transposed
        )
    if np.linalg.matrix_rank(matrix, tol=1e-9) < len(matrix):
        raise ModelError(
            f"Under misclassification[{name!r}] the observed categories cannot tell the true ones "
            "apart. For two categories, sensitivity plus specificity must be above 1."
        )
    return Matrix((matrix / sums[:, None]).tolist())


def _from_counts(name: str, labels: tuple[str, ...], counts: Reals) -> Matrix:
    """A uniform prior, updated."""
    if (counts % 1).any() and np.allclose(counts.sum(axis=1), 1):
        raise ModelError(f"validation[{name!r}] holds chances, not counts. Use misclassification=.")
    if (empty := ~counts.any(axis=1)).any():
        raise ModelError(
            f"validation[{name!r}] has nobody whose true category is {labels[empty.argmax()]!r}."
        )
    matrix = Matrix([[] for _ in labels])
    for true, own in enumerate(counts + 1):
        own = own[matrix.order(true)]
        matrix.rows[true] = [
            str(Prior("beta", (own[k], own[k + 1 :].sum()))) for k in range(len(own) - 1)
        ]
    return matrix


def _from_rates(name: str, described: Family, given: Mapping[Any, Any]) -> Matrix:
    if set(given) != set(_RATES) or len(described.categories) != 2:
        raise ModelError(
            f"misclassification[{name!r}] must be a matrix, or for two categories a mapping with "
            f"'sensitivity' and 'specificity'. The column has {listing(described.categories)}."
        )
    rows: list[Any] = []
    for true, rate in enumerate(_RATES):
        own = given[rate]
        if isinstance(own, str):
            check_probability_prior(own, f"the {rate} of {name!r}")
        elif not is_number(own) or not 0 < own <= 1:
            raise ModelError(
                f"The {rate} of {name!r} must lie above 0 and at most 1, or be a prior such as "
                f"'beta(90, 10)', and is {own!r:.60}."
            )
        rows.append([own] if isinstance(own, str) else [1 - own, own][:: 2 * true - 1])
    if any(isinstance(row[0], str) for row in rows):
        return Matrix(rows)
    return _from_probabilities(name, described.categories, np.array(rows, dtype=np.float64))


def check_prevalence(name: str, labels: tuple[str, ...], matrix: Matrix, counts: Reals) -> None:
    shares, draws = counts / counts.sum(), matrix.draws()
    true = np.linalg.pinv(draws.mT) @ shares
    possible, centre = (true > -1e-9).all(axis=1), draws.mean(axis=0)
    if (np.linalg.det(draws) < 0).mean() > 0.5 and len(labels) == 2:
        warn(
            f"{name!r} is said to be wrong more often than a guess: its sensitivity and "
            "specificity sum to less than 1. Check the order of the categories, "
            f"{listing(labels)}.",
            DataWarning,
        )
    if possible.any():
        return
    low, high = centre.min(axis=0), centre.max(axis=0)
    outside = np.flatnonzero((shares < low) | (shares > high))
    if len(outside):
        k = outside[-1] if len(labels) == 2 else outside[0]
        cause = (
            f"{shares[k]:.3g} are observed as {labels[k]!r}, and whatever the true shares, it "
            f"gives between {low[k]:.3g} and {high[k]:.3g}"
        )
    else:
        k = true.mean(axis=0).argmin()
        cause = (
            f"they would need a true share of {true[:, k].mean():.3g} in {labels[k]!r}, and that "
            "must lie between 0 and 1"
        )
    raise ModelError(
        f"The misclassification of {name!r} cannot produce its observed prevalence: {cause}. "
        "Check the matrix, whose rows are the true categories."
    )
