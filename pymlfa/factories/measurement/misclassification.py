"""Read misclassification matrices, and refuse those that cannot produce the observed shares.

A matrix has a row for each true category, and in it the probability of each observed category. A
row is either known, or has a Dirichlet prior. That is written as beta priors by stick breaking:
first the right category's probability, then each other's share of what is left.
"""

from collections.abc import Mapping, Sized
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pandas.api import types

from pymlfa.data.columns import column, is_categorical
from pymlfa.data.discrete import category_label, find_categories, find_unordered
from pymlfa.errors import DataWarning, ModelError, UnsupportedError, listing, warn
from pymlfa.factories.arguments import one_column
from pymlfa.factories.measurement.continuous import (
    as_mapping,
    by_error_group,
    check_probability_prior,
    is_number,
    require_known,
)
from pymlfa.families.base import Family
from pymlfa.families.bernoulli import Bernoulli
from pymlfa.families.nominal import Nominal
from pymlfa.kernels.jit import Reals
from pymlfa.spec.measurement import EVERY_GROUP
from pymlfa.spec.priors import FAMILIES, Prior, parse_prior
from pymlfa.structure.system.system import System

_PRIOR_DRAWS = 2000
# Only chooses the message for a matrix of the wrong size. A rating scale seldom has more points.
_MOST_NUMBERED_CATEGORIES = 12
_POSITIVE = ("yes", "y", "true", "positive", "pos", "present")
_RATES = ("specificity", "sensitivity")
_EXAMPLES = {
    "misclassification": "{'x': [[0.9, 0.1], [0.2, 0.8]]}",
    "validation": "{'x': [[90, 10], [20, 80]]}",
}


class MisclassificationOptions(NamedTuple):
    """A factory's arguments of these names, as the user gave them."""

    misclassification: object = None
    validation: object = None
    error_by: object = None


@dataclass(frozen=True)
class Matrix:
    """One misclassification matrix, known or with priors."""

    rows: list[list[float] | list[str]]
    """For each true category: its probabilities, or the priors that break its stick."""

    def order(self, true: int) -> list[int]:
        """List the observed categories in the order in which a true one's stick is broken."""
        return [true, *(k for k in range(len(self.rows)) if k != true)]

    def draws(self) -> Reals:
        """Return draws x true x observed categories from the prior, or one if all is known."""
        rng, size = np.random.default_rng(0), len(self.rows)
        uncertain = any(isinstance(row[0], str) for row in self.rows)
        draws = np.zeros((_PRIOR_DRAWS if uncertain else 1, size, size))
        for true, row in enumerate(self.rows):
            if not isinstance(row[0], str):
                draws[:, true] = row
                continue
            *breaks, last = self.order(true)
            for observed, prior in zip(breaks, map(parse_prior, map(str, row)), strict=True):
                distribution = FAMILIES[prior.family].scipy(*prior.arguments)
                uniform = rng.uniform(distribution.cdf(0), distribution.cdf(1), len(draws))
                draws[:, true, observed] = distribution.ppf(uniform) * (
                    1 - draws[:, true].sum(axis=1)
                )
            draws[:, true, last] = 1 - draws[:, true].sum(axis=1)
        return draws


class Misclassified(NamedTuple):
    """A column's categories, and its matrix in each category of `error_by`, or `EVERY_GROUP`."""

    described: Family
    matrices: dict[int, Matrix]


class Misclassification(NamedTuple):
    """All that a model states about misclassified columns."""

    columns: dict[str, Misclassified]
    error_by: str
    error_groups: Family | None
    """The categories of `error_by`."""

    @property
    def is_differential(self) -> bool:
        return any(EVERY_GROUP not in x.matrices for x in self.columns.values())


def read_misclassification(
    frame: pd.DataFrame,
    variables: list[str],
    responses: Mapping[str, Family | None],
    options: MisclassificationOptions,
) -> Misclassification:
    """Read the matrices of some of a model's `variables`. A Gaussian response's family is None."""
    stated: dict[str, tuple[str, Any]] = {}
    for argument, example in _EXAMPLES.items():
        for key, given in as_mapping(getattr(options, argument), argument, example).items():
            require_known(name := str(key), variables, argument)
            if name in stated:
                raise ModelError(f"{name!r} is in both misclassification and validation. Keep one.")
            if name in responses and not ((family := responses[name]) and family.categories):
                raise UnsupportedError(
                    f"{argument} is for categories, and {name!r} is the response, with no "
                    "categorical family. Give it family='bernoulli' or 'ordinal'."
                )
            stated[name] = argument, given
    by, groups, columns = one_column(options.error_by, "error_by") or "", None, {}
    if by in stated:
        if _is_by_category(stated[by][1]):
            raise ModelError(f"The misclassification of {by!r} cannot differ by {by!r} itself.")
        columns[by] = _read_column(column(frame, by), *stated[by], responses.get(by), None)
        groups = columns[by].described
    elif by:
        family = responses.get(by)
        groups = family if family and family.categories else describe_categories(column(frame, by))
    columns = {
        name: columns.get(name)
        or _read_column(column(frame, name), *pair, responses.get(name), groups)
        for name, pair in stated.items()
    }
    return Misclassification(columns, by, groups)


def describe_categories(values: pd.Series, size: int | None = None) -> Family:
    """Return the categories that occur, or all the declared ones if a matrix has a row for each."""
    if isinstance(values.dtype, pd.CategoricalDtype) and len(values.cat.categories) == size:
        support = find_categories(values.cat.as_ordered(), binary=False)
    else:
        numeric = values.dtype.kind == "f"
        support = find_unordered(values.astype("category") if numeric else values)
    return (Bernoulli if len(support[0]) == 2 else Nominal)("logit", *support)


def _is_by_category(given: object) -> bool:
    """Say whether an entry maps the categories of `error_by` to matrices or to pairs of rates."""
    if not isinstance(given, Mapping) or not given:
        return False
    return not any(isinstance(entry, str) or is_number(entry) for entry in given.values())


def _read_column(
    values: pd.Series, argument: str, given: Any, described: Family | None, groups: Family | None
) -> Misclassified:
    """Read a column's matrix, or one for each category of `error_by`.

    `described` has a response's categories. A predictor's are read here.
    """
    entries = (
        by_error_group(given, groups, argument)
        if _is_by_category(given)
        else [(EVERY_GROUP, given)]
    )
    matrices = {}
    for group, entry in entries:
        described, matrices[group] = _read_matrix(values, argument, entry, described)
    assert described is not None
    return Misclassified(described, matrices)


def _read_matrix(
    values: pd.Series, argument: str, given: Any, described: Family | None
) -> tuple[Family, Matrix]:
    """Read probabilities, counts, or a sensitivity and a specificity. Return the categories too."""
    name, counts = values.name, argument == "validation"
    _require_categories(values, given, argument)
    if isinstance(given, Mapping) and not counts:
        described = described or describe_categories(values)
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
    described = described or describe_categories(values, len(matrix) if matrix.ndim else None)
    labels = described.categories
    if matrix.shape != (len(labels), len(labels)):
        raise ModelError(
            f"{argument}[{name!r}] must be a {len(labels)} x {len(labels)} matrix of numbers, with "
            f"a row for each true category and a column for each observed one: {listing(labels)}."
        )
    if isinstance(given, pd.DataFrame):
        matrix = matrix[np.ix_(*(_positions(axis, labels, argument) for axis in given.axes))]
    if not (np.isfinite(matrix) & (matrix >= 0) & (counts | (matrix <= 1))).all():
        expected = "counts from 0 up" if counts else "probabilities between 0 and 1"
        are_counts = ((matrix >= 0) & (matrix == matrix.round())).all()
        hint = " Pass counts as validation=." if are_counts and not counts else ""
        raise ModelError(f"{argument}[{name!r}] must hold {expected}.{hint}")
    return described, (_from_counts if counts else _from_probabilities)(str(name), labels, matrix)


def _require_categories(values: pd.Series, given: object, argument: str) -> None:
    """Refuse a column of many different numbers, unless the matrix has a row for each."""
    rows = len(given) if isinstance(given, Sized) and not isinstance(given, str) else 0
    if not is_categorical(values) and values.nunique() > max(rows, _MOST_NUMBERED_CATEGORIES):
        raise ModelError(
            f"{argument} is for categories, and {values.name!r} has {values.nunique():,} different "
            "numbers. State a continuous error with reliability= or replicates=, or in error_cov= "
            "as the variance of the measured minus the true values in a validation study. Those "
            "belong to measurement_error; in model text, let a factor stand for the true value."
        )


def _positions(axis: pd.Index, labels: tuple[str, ...], argument: str) -> list[int]:
    """Find each category on one axis of a labelled matrix."""
    given = [category_label(x) for x in axis]
    if sorted(given) == sorted(labels):
        return [given.index(label) for label in labels]
    if axis.equals(pd.RangeIndex(len(labels))):
        return list(range(len(labels)))
    raise ModelError(
        f"A matrix in {argument} has the labels {listing(given)}, not {listing(labels)}."
    )


def _from_probabilities(name: str, labels: tuple[str, ...], matrix: Reals) -> Matrix:
    """Check that a known matrix is invertible, and that each of its rows sums to 1."""
    sums = matrix.sum(axis=1)
    if (wrong := np.flatnonzero(abs(sums - 1) > 1e-6)).size:
        transposed = np.allclose(matrix.sum(axis=0), 1)
        hint = " The columns do sum to 1: transpose the matrix." if transposed else ""
        raise ModelError(
            f"Each row of misclassification[{name!r}] is a true category, and must sum to 1. That "
            f"of {labels[wrong[0]]!r} sums to {sums[wrong[0]]:.7g}.{hint}"
        )
    if np.linalg.matrix_rank(matrix, tol=1e-9) < len(matrix):
        raise ModelError(
            f"Under misclassification[{name!r}] the observed categories cannot tell the true ones "
            "apart. For two categories, sensitivity plus specificity must be above 1."
        )
    return Matrix((matrix / sums[:, None]).tolist())


def _from_counts(name: str, labels: tuple[str, ...], counts: Reals) -> Matrix:
    """Give each row the prior Dirichlet(counts + 1): a uniform one, updated by the counts."""
    if (counts % 1).any() and np.allclose(counts.sum(axis=1), 1):
        raise ModelError(
            f"validation[{name!r}] holds probabilities, not counts. Use misclassification=."
        )
    if (empty := ~counts.any(axis=1)).any():
        raise ModelError(
            f"validation[{name!r}] has nobody whose true category is {labels[empty.argmax()]!r}."
        )
    matrix = Matrix([[] for _ in labels])
    for true, row in enumerate(counts + 1):
        ordered = row[matrix.order(true)]
        matrix.rows[true] = [
            str(Prior("beta", (ordered[k], ordered[k + 1 :].sum()))) for k in range(len(row) - 1)
        ]
    return matrix


def _from_rates(name: str, described: Family, given: Mapping[Any, Any]) -> Matrix:
    """Read a sensitivity and a specificity, each a number or a prior."""
    if set(given) != set(_RATES) or len(described.categories) != 2:
        raise ModelError(
            f"misclassification[{name!r}] must be a matrix, or for two categories a mapping with "
            f"'sensitivity' and 'specificity'. The column has {listing(described.categories)}."
        )
    rows: list[Any] = []
    for true, rate in enumerate(_RATES):
        value = given[rate]
        if isinstance(value, str):
            check_probability_prior(value, f"the {rate} of {name!r}")
            rows.append([value])
        elif is_number(value) and 0 < value <= 1:
            rows.append([1 - value, value] if true else [value, 1 - value])
        else:
            raise ModelError(
                f"The {rate} of {name!r} must lie above 0 and at most 1, or be a prior such as "
                f"'beta(90, 10)', and is {value!r:.60}."
            )
    if any(isinstance(row[0], str) for row in rows):
        return Matrix(rows)
    return _from_probabilities(name, described.categories, np.array(rows, dtype=np.float64))


def check_prevalences(system: System, stated: Misclassification) -> None:
    """Require each matrix to be able to produce the shares observed in the units that it is for."""
    for name, (described, matrices) in stated.columns.items():
        predictor = system.measurement.uncertain.get(name)
        level = system.table.of_columns.lowest_levels[system.table.variables_of([name])[0]]
        rows, codes = system.first_rows(level), system.table.column_codes(system.data.values, name)
        error_groups = system.errors.groups(level if predictor else 0)[rows]
        for group, matrix in matrices.items():
            chosen, subject = rows, repr(name)
            if group != EVERY_GROUP and stated.error_groups:
                chosen = rows[error_groups == group]
                subject += (
                    f" where {stated.error_by!r} is {stated.error_groups.categories[group]!r}"
                )
            if (counts := described.category_counts(codes[chosen])).any():
                _check_prevalence(subject, described.categories, matrix, counts / counts.sum())


def _check_prevalence(subject: str, labels: tuple[str, ...], matrix: Matrix, shares: Reals) -> None:
    """Refuse a matrix M if the true shares, inv(M') times the observed, include a negative.

    With priors, one draw of M that gives valid shares is enough.
    """
    draws = matrix.draws()
    true = np.linalg.pinv(draws.mT) @ shares
    possible, centre = (true > -1e-9).all(axis=1), draws.mean(axis=0)
    if (np.linalg.det(draws) < 0).mean() > 0.5 and len(labels) == 2:
        warn(
            f"{subject} is said to be wrong more often than a guess: its sensitivity and "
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
        f"The misclassification of {subject} cannot produce its observed prevalence: {cause}. "
        "Check the matrix, whose rows are the true categories."
    )
