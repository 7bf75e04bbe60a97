"""Refuse continuous errors that no true values could have, and say which would be possible."""

import itertools
import math
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from pymlfa.data.columns import rows_named
from pymlfa.data.moments import likeliest_covariance, pairwise_covariance
from pymlfa.errors import DataWarning, ModelError, listing, warn
from pymlfa.kernels.jit import Ints, Reals
from pymlfa.spec.priors import parse_prior
from pymlfa.spec.regression import Measured
from pymlfa.spec.table import RELIABILITY
from pymlfa.structure.regression.arrays import Arrays
from pymlfa.structure.regression.plug_in_estimates import PlugInEstimates

# An uncertain reliability is impossible only if this quantile of its prior is.
_FAVOURABLE = 0.999
_FEWEST_SPARE_UNITS = 5
_SAMPLING_SDS = 3.0
_NEARLY_ALL = 0.8


@dataclass(frozen=True)
class _Sample:
    """The units of a level, with NaN where they do not show a variable."""

    names: list[str]
    rows: Ints
    values: Reals
    errors: Reals
    """Their mean covariance, for the means of any replicates."""
    stated: Reals
    """For one measurement of each: the error variance, and the observed variance."""

    @property
    def complete(self) -> int:
        return int((~np.isnan(self.values).any(axis=1)).sum())

    @property
    def observed(self) -> Reals:
        return likeliest_covariance(self.values) * self.complete / (self.complete - 1)


def check_assumptions(rough: PlugInEstimates) -> None:
    structure = rough.structure
    for level in range(structure.top + 1):
        predictors = structure.continuous(level)
        response = [structure.response] * (not level and structure.family is None)
        if not (erring := [x for x in predictors + response if x.name in structure.errors.erring]):
            continue
        _check_error_matrices(rough, erring)
        for chosen in itertools.chain(*(itertools.combinations(erring, k) for k in (1, 2))):
            if (chosen[0] in predictors) == (chosen[-1] in predictors):
                _check_margins(_sample(rough, list(chosen)))
        for own in structure.errors.grouped(level):
            assert structure.regression.error_groups is not None
            for group, label in enumerate(structure.regression.error_groups.categories):
                _check_category(_sample(rough, [own], group), label)
        if mine := [own for own in erring if own in predictors]:
            _check_given_others(rough, mine)
        if response:
            unknown = {own.name for own in predictors}
            slopes = structure.slopes[structure.response.name]
            given = [x for x in slopes if not unknown & {a.variable for a in structure.atoms(x)[0]}]
            sample = _sample(rough, predictors + response)
            _check_jointly(rough, sample, given, clustered=bool(structure.top), strict=False)


def _check_given_others(rough: PlugInEstimates, variables: list[Measured]) -> None:
    """Given what their own equations hold."""
    structure, sample = rough.structure, _sample(rough, variables)
    terms = list(structure.slopes[variables[0].name])
    error_free = [term for term in terms if not structure.atoms(term)[0]]
    _check_jointly(rough, sample, error_free, clustered=False, strict=True)
    if any(variables[0].name in own for own in structure.random):
        _check_jointly(rough, sample, terms, clustered=True, strict=False)


def _error_matrices(rough: PlugInEstimates, variables: list[Measured], rows: Ints) -> Reals:
    """Rows x variables x variables, at the most favourable values. An estimated one counts as 0."""
    structure, values = rough.structure, np.zeros((1, len(rough.structure.table.rows)))
    for position, row in enumerate(structure.table.rows):
        if row.op == RELIABILITY and row.free:
            values[0, position] = np.clip(
                parse_prior(row.prior).quantiles(_FAVOURABLE)[0], 0, 1 - 1e-9
            )
    groups = structure.errors.groups(variables[0].level)[rows]
    found = np.zeros((len(rows), len(variables), len(variables)))
    for group in np.unique(groups).tolist():
        equations = Arrays(structure, values, rows[groups == group])
        for (i, a), (j, b) in itertools.product(enumerate(variables), repeat=2):
            found[groups == group, i, j] = np.ravel(equations.error(a.name, b.name, group))
    return found


def _check_error_matrices(rough: PlugInEstimates, variables: list[Measured]) -> None:
    structure, names = rough.structure, [own.name for own in variables]
    matrices = _error_matrices(rough, variables, structure.codes(0))
    seen = np.array([structure.errors.seen(own) for own in variables]).T
    matrices *= seen[:, None] & seen[:, :, None]
    sd = np.sqrt(np.einsum("rii->ri", matrices))
    scale = np.where(sd > 0, sd, 1e-100)
    correlations = matrices / scale[:, None] / scale[:, :, None]
    np.einsum("rii->ri", correlations)[:] = 1.0
    if not (invalid := np.linalg.eigvalsh(correlations)[:, 0] < 1e-9).any():
        return
    own, first = np.abs(correlations[invalid][0] - np.eye(len(names))), sd[invalid][0]
    i, j = np.unravel_index(own.argmax(), own.shape)
    where = "" if invalid.all() else f" in {rows_named(structure.data.frame.index, invalid)}"
    if own[i, j] > 1 - 1e-9:
        raise ModelError(
            f"The errors of {names[i]!r} and {names[j]!r} cannot covary so much{where}. With their "
            f"variances, the covariance must lie between {-first[i] * first[j]:.3g} and "
            f"{first[i] * first[j]:.3g}."
        )
    raise ModelError(
        f"No errors of {listing(names)} can have those correlations together{where}. A common one "
        f"must lie between {-1 / (len(names) - 1):.3g} and 1."
    )


def _sample(rough: PlugInEstimates, variables: list[Measured], group: int | None = None) -> _Sample:
    structure, level = rough.structure, variables[0].level
    values, rows = (
        np.array([rough.measurement(own) for own in variables]).T,
        structure.first_rows(level),
    )
    chosen = group is None or structure.errors.groups(level)[rows] == group
    rows = rows[~np.isnan(values[rows]).all(axis=1) & chosen]
    columns = [np.array([structure.data.values[x][rows] for x in own.columns]) for own in variables]
    counts = np.array([(~np.isnan(own)).sum(axis=0) for own in columns]).T
    both = (counts[:, None] > 0) & (counts[:, :, None] > 0)
    single, pairs = _error_matrices(rough, variables, rows) * both, np.maximum(both.sum(axis=0), 1)
    errors = (single / np.maximum(counts, 1)[:, None]).sum(axis=0) / pairs
    seen = [own[~np.isnan(own)] for own in columns]
    stated = [
        np.diag(single.sum(axis=0) / pairs),
        [x.var(ddof=1) if len(x) > 1 else 1 for x in seen],
    ]
    return _Sample([own.name for own in variables], rows, values[rows], errors, np.array(stated))


def _check_category(sample: _Sample, label: str) -> None:
    if sample.complete > _FEWEST_SPARE_UNITS:
        (error,), (observed,) = sample.errors[0], sample.observed[0]
        if error > observed * (1 + _SAMPLING_SDS * math.sqrt(2 / sample.complete)):
            raise ModelError(
                f"The error variance of {sample.names[0]!r} in the category {label!r} must lie "
                f"between 0 and {sample.stated[0, 0] * observed / error:.3g}, which would leave "
                "its true values none."
            )


def _check_margins(sample: _Sample) -> None:
    """One variable, or two, for which the limits are equation 5 of Goldstein et al. (2008)."""
    if sample.complete < len(sample.names) + _FEWEST_SPARE_UNITS:
        return
    observed, errors = sample.observed, sample.errors
    true = np.diag(observed - errors)
    if len(true) == 1 and true[0] <= 0:
        raise ModelError(
            f"The error variance of {sample.names[0]!r} is {sample.stated[0, 0]:.3g}, which leaves "
            "its true values none. It must lie between 0 and "
            f"{sample.stated[0, 0] * observed[0, 0] / errors[0, 0]:.3g}."
        )
    # Where one of a pair is often missing, their covariance is too uncertain for a strict limit.
    if len(true) == 1 or sample.complete < len(sample.rows) * _NEARLY_ALL:
        return
    if true.min() <= 0 or not (scale := math.sqrt(np.diag(errors).prod())):
        return
    low, high = (observed[0, 1] + np.array([-1, 1]) * math.sqrt(true.prod())) / scale
    if not low < errors[0, 1] / scale < high:
        correlation = observed[0, 1] / math.sqrt(np.diag(observed).prod())
        implied = (observed[0, 1] - errors[0, 1]) / math.sqrt(true.prod())
        raise ModelError(
            f"{listing(sample.names)} correlate {correlation:.2f}, so with these errors their true "
            f"values would correlate {implied:.2f}. The errors' correlation is "
            f"{errors[0, 1] / scale:.3g}, and must lie between {max(low, -1):.2f} and "
            f"{min(high, 1):.2f}: set error_corr=, in place of any covariance in error_cov. "
            f"{_remedy(sample, _excess(errors, observed))}"
        )


def _excess(errors: Reals, observed: Reals) -> float:
    """By what factor the errors are too large, if it is above 1."""
    sd = np.sqrt(np.diag(observed + errors))
    scale, ridge = np.outer(sd, sd), 1e-12 * np.eye(len(sd))
    return float(linalg.eigh(errors / scale, observed / scale + ridge, eigvals_only=True)[-1])


def _remedy(sample: _Sample, excess: float) -> str:
    errors, observed = sample.stated
    limits = [
        f"{name!r} a reliability between {1 - error / excess / total:.2f} and 1 (an error variance "
        f"under {error / excess:.3g})"
        for name, error, total in zip(sample.names, errors, observed, strict=True)
        if error
    ]
    return f"Smaller errors in the same proportions would do: give {', and '.join(limits)}."


def _check_jointly(
    rough: PlugInEstimates, sample: _Sample, terms: list[str], clustered: bool, strict: bool
) -> None:
    """The errors must fit into what the terms and the clusters leave of the measurements.

    Unless the check is `strict`, an excess that sampling error could explain is only a warning.
    """
    structure, terms, size = rough.structure, [term for term in terms if term], len(sample.names)
    level = structure.equation_levels[sample.names[0]]
    both = np.column_stack(
        [sample.values, *(rough.term(x, level, True)[sample.rows] for x in terms)]
    )
    whole = ~np.isnan(both).any(axis=1)
    spare, sizes = (
        whole.sum() - 1 - len(terms),
        np.sqrt(np.nan_to_num(np.diag(pairwise_covariance(both)))),
    )
    # Selected rows would bias the clusters' means, so with gaps the check is the weaker one.
    if clustered := clustered and bool(whole.all()):
        codes = np.unique(
            structure.codes(structure.data.enclosing_levels(level)[0])[sample.rows],
            return_inverse=True,
        )[1]
        both -= np.array([np.bincount(codes, own) / np.bincount(codes) for own in both.T]).T[codes]
        spare -= codes.max()
    if spare < size + _FEWEST_SPARE_UNITS:
        return
    both[:, size:] /= np.where(sizes > 0, sizes, 1.0)[size:]
    joint = likeliest_covariance(both) * whole.sum() / spare
    slopes = joint[:size, size:] @ np.linalg.pinv(joint[size:, size:] + 1e-12 * np.eye(len(terms)))
    if (excess := _excess(sample.errors, joint[:size, :size] - slopes @ joint[size:, :size])) < 1:
        return
    given = " and ".join([listing(terms)] * bool(terms) + ["the clusters"] * clustered)
    message = (
        f"The stated errors are larger than the data allow: {f'given {given}, ' * bool(given)}"
        f"they leave the true values of {listing(sample.names)} no valid covariance. "
        f"{_remedy(sample, excess)}"
    )
    if (strict and whole.mean() >= _NEARLY_ALL) or excess > 1 + _SAMPLING_SDS * math.sqrt(
        2 / spare
    ):
        raise ModelError(message)
    warn(
        f"{message} The excess may be sampling error, and a variance will lie near 0.", DataWarning
    )
