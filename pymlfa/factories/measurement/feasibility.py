"""Refuse continuous errors that no true values could have, and say which would be possible.

The covariance matrix of the true values is that of the measurements less that of the errors, and
must be positive definite (Goldstein et al., 2008, chapter 1). This is checked for each variable,
for each pair, and for all together, given the error-free predictors, the clusters and the response.
A prior on a reliability counts at its most favourable end.
"""

import itertools
import math
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from pymlfa.data.columns import rows_named
from pymlfa.data.moments import likeliest_covariance, pairwise_covariance
from pymlfa.errors import DataWarning, ModelError, listing, warn
from pymlfa.kernels.jit import Ints, Reals
from pymlfa.spec.measurement import Measured, Regression
from pymlfa.spec.priors import parse_prior
from pymlfa.spec.table import RELIABILITY
from pymlfa.structure.system.equations import ArrayEquations
from pymlfa.structure.system.from_regression import (
    coefficient_rows,
    equation_levels,
    random_effects,
)
from pymlfa.structure.system.plug_in_estimates import PlugInEstimates

# An uncertain reliability is impossible only if this quantile of its prior is.
_FAVOURABLE = 0.999
# With fewer degrees of freedom than this, a sample covariance shows nothing.
_FEWEST_SPARE_UNITS = 5
_SAMPLING_SDS = 3.0
# Where fewer units than this share are complete, a covariance is too uncertain for a strict limit.
_NEARLY_ALL = 0.8


@dataclass(frozen=True)
class _Sample:
    """The measurements of some variables of one level, in the units that have any of them."""

    names: list[str]
    level: int
    rows: Ints
    values: Reals
    """Units x variables: the means of any replicates, or NaN."""
    errors: Reals
    """The errors' mean covariance matrix, for those means."""
    stated: Reals
    """2 x variables: for one measurement, the error variance and the observed variance."""

    @property
    def complete(self) -> int:
        return int((~np.isnan(self.values).any(axis=1)).sum())

    @property
    def observed(self) -> Reals:
        """The covariance matrix of `values`."""
        return likeliest_covariance(self.values) * self.complete / (self.complete - 1)


@dataclass(frozen=True)
class Feasibility:
    """The checks of one group."""

    estimates: PlugInEstimates
    regression: Regression
    group: int

    def check(self) -> None:
        """Raise an error if the stated errors are impossible, or warn if they nearly are."""
        system, regression = self.estimates.system, self.regression
        for level in range(system.top + 1):
            numeric = [x for x in regression.measured if system.table.described(x.name) is None]
            numeric = [x for x in numeric if x.level == level]
            predictors = [variable for variable in numeric if variable != regression.response]
            response = [variable for variable in numeric if variable == regression.response]
            noisy = [x for x in predictors + response if x.name in system.errors.with_errors]
            if not noisy:
                continue
            self._check_error_matrices(noisy)
            for chosen in itertools.chain(*(itertools.combinations(noisy, k) for k in (1, 2))):
                if (chosen[0] in predictors) == (chosen[-1] in predictors):
                    _check_margins(self._sample(list(chosen)))
            for variable in (x for x in system.errors.grouped(level) if x in noisy):
                assert regression.error_groups is not None
                for error_group, label in enumerate(regression.error_groups.categories):
                    _check_category(self._sample([variable], error_group), label)
            if noisy_predictors := [variable for variable in noisy if variable in predictors]:
                self._check_given_other_terms(noisy_predictors)
            if response:
                unknown = {variable.name for variable in predictors}
                terms = coefficient_rows(system.table, self.group, regression.response.name)
                given = [
                    t
                    for t in terms
                    if unknown.isdisjoint(x.variable for x in regression.uncertain_atoms(t))
                ]
                sample = self._sample(predictors + response)
                self._check_jointly(sample, given, clustered=bool(system.top), strict=False)

    def _check_given_other_terms(self, variables: list[Measured]) -> None:
        """Check predictors given the terms and the random effects of their own equations."""
        table, sample, name = (
            self.estimates.system.table,
            self._sample(variables),
            variables[0].name,
        )
        terms = list(coefficient_rows(table, self.group, name))
        error_free = [term for term in terms if not self.regression.uncertain_atoms(term)]
        self._check_jointly(sample, error_free, clustered=False, strict=True)
        effects = random_effects(table, self.group, equation_levels(table, self.regression))
        if any(effect.name == name for effect in effects):
            self._check_jointly(sample, terms, clustered=True, strict=False)

    def _error_matrices(self, variables: list[Measured], rows: Ints) -> Reals:
        """Return rows x variables x variables. An error variance that is estimated counts as 0."""
        system, level = self.estimates.system, variables[0].level
        values = np.array([[row.value for row in system.table.rows]])
        for position, row in enumerate(system.table.rows):
            if row.op == RELIABILITY and row.free:
                favourable = parse_prior(row.prior).quantiles(_FAVOURABLE)[0]
                values[0, position] = np.clip(favourable, 0, 1 - 1e-9)
        error_groups = system.errors.groups(level)[rows]
        matrices = np.zeros((len(rows), len(variables), len(variables)))
        for error_group in np.unique(error_groups).tolist():
            chosen = error_groups == error_group
            equations = ArrayEquations(system, self.group, level, rows[chosen], values)
            for (i, a), (j, b) in itertools.product(enumerate(variables), repeat=2):
                matrices[chosen, i, j] = np.ravel(equations.error(a.name, b.name, error_group))
        return matrices

    def _check_error_matrices(self, variables: list[Measured]) -> None:
        """Require the errors' own covariance matrix to be positive definite in every row."""
        system, names = self.estimates.system, [variable.name for variable in variables]
        matrices = self._error_matrices(variables, system.codes(0))
        observed = np.array([system.errors.observed(variable) for variable in variables]).T
        matrices *= observed[:, None] & observed[:, :, None]
        sd = np.sqrt(np.einsum("rii->ri", matrices))
        scale = np.where(sd > 0, sd, 1e-100)
        correlations = matrices / scale[:, None] / scale[:, :, None]
        np.einsum("rii->ri", correlations)[:] = 1.0
        if not (invalid := np.linalg.eigvalsh(correlations)[:, 0] < 1e-9).any():
            return
        sizes, first = np.abs(correlations[invalid][0] - np.eye(len(names))), sd[invalid][0]
        i, j = np.unravel_index(sizes.argmax(), sizes.shape)
        where = "" if invalid.all() else f" in {rows_named(system.data.frame.index, invalid)}"
        if sizes[i, j] > 1 - 1e-9:
            raise ModelError(
                f"The errors of {names[i]!r} and {names[j]!r} cannot covary so much{where}. With "
                f"their variances, the covariance must lie between {-first[i] * first[j]:.3g} and "
                f"{first[i] * first[j]:.3g}."
            )
        raise ModelError(
            f"No errors of {listing(names)} can have those correlations together{where}. A common "
            f"one must lie between {-1 / (len(names) - 1):.3g} and 1."
        )

    def _sample(self, variables: list[Measured], error_group: int | None = None) -> _Sample:
        system, level = self.estimates.system, variables[0].level
        values = np.array([self.estimates.measurement(variable) for variable in variables]).T
        rows = system.rows_of((self.group, level))
        chosen = error_group is None or system.errors.groups(level)[rows] == error_group
        rows = rows[~np.isnan(values[rows]).all(axis=1) & chosen]
        replicates = [np.array([system.data.values[x][rows] for x in v.columns]) for v in variables]
        counts = np.array([(~np.isnan(columns)).sum(axis=0) for columns in replicates]).T
        both = (counts[:, None] > 0) & (counts[:, :, None] > 0)
        single, pairs = (
            self._error_matrices(variables, rows) * both,
            np.maximum(both.sum(axis=0), 1),
        )
        errors = (single / np.maximum(counts, 1)[:, None]).sum(axis=0) / pairs
        observed = [columns[~np.isnan(columns)] for columns in replicates]
        variances = [x.var(ddof=1) if len(x) > 1 else 1 for x in observed]
        stated = np.array([np.diag(single.sum(axis=0) / pairs), variances])
        return _Sample([x.name for x in variables], level, rows, values[rows], errors, stated)

    def _check_jointly(
        self, sample: _Sample, terms: list[str], clustered: bool, strict: bool
    ) -> None:
        """Require the errors to fit into what the terms and the clusters leave of the measurements.

        Unless the check is `strict`, an excess that sampling error could explain is only a warning.
        """
        system, terms, size = self.estimates.system, [x for x in terms if x], len(sample.names)
        given = (self.estimates.term(x, sample.level, gaps=True)[sample.rows] for x in terms)
        both = np.column_stack([sample.values, *given])
        complete = ~np.isnan(both).any(axis=1)
        spare = complete.sum() - 1 - len(terms)
        sds = np.sqrt(np.nan_to_num(np.diag(pairwise_covariance(both))))
        # Selected rows would bias the clusters' means, so with gaps the check is the weaker one.
        if clustered := clustered and bool(complete.all()):
            clusters = system.codes(system.data.enclosing_levels(sample.level)[0])[sample.rows]
            codes = np.unique(clusters, return_inverse=True)[1]
            both -= np.array([np.bincount(codes, x) / np.bincount(codes) for x in both.T]).T[codes]
            spare -= codes.max()
        if spare < size + _FEWEST_SPARE_UNITS:
            return
        both[:, size:] /= np.where(sds > 0, sds, 1.0)[size:]
        joint = likeliest_covariance(both) * complete.sum() / spare
        slopes = joint[:size, size:] @ np.linalg.pinv(
            joint[size:, size:] + 1e-12 * np.eye(len(terms))
        )
        excess = _excess(sample.errors, joint[:size, :size] - slopes @ joint[size:, :size])
        if excess < 1:
            return
        conditions = [listing(terms)] if terms else []
        conditions += ["the clusters"] if clustered else []
        condition = f"given {' and '.join(conditions)}, " if conditions else ""
        message = (
            f"The stated errors are larger than the data allow: {condition}they leave the true "
            f"values of {listing(sample.names)} no valid covariance. {_remedy(sample, excess)}"
        )
        beyond_chance = excess > 1 + _SAMPLING_SDS * math.sqrt(2 / spare)
        if beyond_chance or (strict and complete.mean() >= _NEARLY_ALL):
            raise ModelError(message)
        warn(
            f"{message} The excess may be sampling error, and a variance will lie near 0.",
            DataWarning,
        )


def _check_category(sample: _Sample, label: str) -> None:
    """Check one variable in one category of `error_by`, allowing for sampling error."""
    if sample.complete > _FEWEST_SPARE_UNITS:
        (error,), (observed,) = sample.errors[0], sample.observed[0]
        if error > observed * (1 + _SAMPLING_SDS * math.sqrt(2 / sample.complete)):
            raise ModelError(
                f"The error variance of {sample.names[0]!r} in the category {label!r} must lie "
                f"between 0 and {sample.stated[0, 0] * observed / error:.3g}, which would leave "
                "its true values none."
            )


def _check_margins(sample: _Sample) -> None:
    """Check one variable, or two, whose limits are equation 5 of Goldstein et al. (2008)."""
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
    """Return the largest eigenvalue of inv(observed) errors. Above 1, the errors are too large."""
    sd = np.sqrt(np.diag(observed + errors))
    scale, ridge = np.outer(sd, sd), 1e-12 * np.eye(len(sd))
    return float(linalg.eigh(errors / scale, observed / scale + ridge, eigvals_only=True)[-1])


def _remedy(sample: _Sample, excess: float) -> str:
    """Say which reliabilities would do, if all the errors' variances were divided by `excess`."""
    errors, observed = sample.stated
    limits = [
        f"{name!r} a reliability between {1 - error / excess / total:.2f} and 1 (an error variance "
        f"under {error / excess:.3g})"
        for name, error, total in zip(sample.names, errors, observed, strict=True)
        if error
    ]
    return f"Smaller errors in the same proportions would do: give {', and '.join(limits)}."
