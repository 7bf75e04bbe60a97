"""Measure the approximate fit of one level of categorical items, from their latent correlations.

The statistics s of a group are its polychoric, polyserial and Pearson correlations, its items'
thresholds, and its continuous responses' means and log sds. Let m be their mean over replicates of
the data, and P the correlation matrix in it. Each response's difference s - m is a shift a of its
latent mean, a stretch b of its log sd, and for an item a remainder in its thresholds. With D the
resulting difference in the covariances, the discrepancy is

    Q(s - m) = trace((inv(P) D)^2) / 2 + a' inv(P) a + the remainders' chi-square per row.

That is the normal-theory discrepancy of maximum likelihood to second order, as in Savalei's (2021)
indices for categorical data. Sampling error adds to it, by an amount that the replicates give: for
two replicates r and r' under one posterior draw, it is the mean of Q(r - r') - Q(r - m).
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from pymlfa.data.moments import pairwise_correlation
from pymlfa.errors import warn
from pymlfa.kernels.jit import Reals
from pymlfa.numerics.latent_correlations import (
    category_scores,
    latent_correlations,
    normal_density,
)
from pymlfa.results.srmr import srmr
from pymlfa.spec.echelon import count_parameters
from pymlfa.structure.formulation import Formulation

_LEAST_DF = 0.1
# Beyond these limits the discrepancy is far from quadratic over the range of the sampling error.
_LARGEST_ERROR, _LEAST_EIGENVALUE = 0.25, 0.02


def has_latent_correlations(model: Formulation) -> bool:
    """Say whether the model is one level of categorical items, with or without Gaussian ones."""
    table = model.table
    is_plain = not (model.top or table.nominal or table.general_features or table.varying)
    return is_plain and bool(table.discrete) and all(x.categories for x in table.discrete.values())


@dataclass(frozen=True)
class Discrepancies:
    """A group's discrepancies in the population, which have no sampling error."""

    of_model: float
    of_baseline: float
    """That of the model in which the responses are independent."""


class LatentMoments:
    """One group's statistics, as a vector: each response's own, and then the correlations."""

    def __init__(self, model: Formulation, group: int) -> None:
        self.rows, block = model.members[group, 0], model.blocks[group, 0]
        responses = model.responses[self.rows]
        varies = [
            x
            for x in block.observed
            if len(np.unique(_present(responses[:, model.columns([x])]))) > 1
        ]
        self.columns, self.families = (
            model.columns(varies),
            [model.table.discrete.get(x) for x in varies],
        )
        self.predictors = model.designs[group, 0][:, 1:]
        self.predictors = self.predictors[:, np.ptp(self.predictors, axis=0) > 0]
        observed = np.isfinite(np.c_[responses[:, self.columns], self.predictors]).astype(float)
        self.pairs = np.triu_indices(observed.shape[1], 1)
        self.estimable = ((observed.T @ observed)[self.pairs] > 2) & (self.pairs[0] < len(varies))
        """A mask of the pairs that are observed together, and are not of two predictors."""
        sizes = [2 if x is None else len(x.categories) - 1 for x in self.families]
        self.bounds = np.cumsum([0, *sizes])

    def measure(self, responses: Reals) -> Reals:
        """Return the statistics of a matrix of all rows x all responses."""
        scores, univariate, thresholds = responses[self.rows][:, self.columns], [], []
        for column, family in zip(scores.T, self.families, strict=True):
            if family is None:
                univariate.append([np.nanmean(column), np.log(np.nanstd(column))])
                thresholds.append(np.zeros(0))
                continue
            present = ~np.isnan(column)
            positions = np.searchsorted(family.codes, column[present])
            # An empty category gets half an answer, so that its thresholds are finite.
            counts = np.maximum(np.bincount(positions, minlength=len(family.codes)), 0.5)
            thresholds.append(special.ndtri(np.cumsum(counts)[:-1] / counts.sum()))
            univariate.append(list(thresholds[-1]))
            column[present] = category_scores(thresholds[-1])[positions]
        of_scores = np.nan_to_num(pairwise_correlation(np.c_[scores, self.predictors]))
        thresholds += [np.zeros(0)] * self.predictors.shape[1]
        return np.r_[*univariate, latent_correlations(of_scores, thresholds)[self.pairs]]

    @property
    def correlations(self) -> slice:
        """Where the correlations stand among the statistics."""
        return slice(self.bounds[-1], None)

    def obstacle(self, first: Reals, second: Reals) -> str:
        """Say why the discrepancies cannot be estimated from these replicates, or return ""."""
        if (~self.estimable & (self.pairs[0] < len(self.families))).any():
            return "some pairs of variables are never observed together"
        centre = (first + second).mean(axis=0) / 2
        if np.linalg.eigvalsh(self._correlation_matrix(centre))[0] < _LEAST_EIGENVALUE:
            return "the latent correlations are nearly singular"
        return ""

    def largest_error(self, first: Reals, second: Reals) -> float:
        """Return the largest standard error of a correlation, from two replicates of each draw."""
        differences = (first - second)[:, self.correlations][:, self.estimable]
        return float(np.sqrt((differences**2).mean(axis=0).max(initial=0.0) / 2))

    def discrepancies(self, observed: Reals, first: Reals, second: Reals) -> Discrepancies:
        """Compare the data's statistics with two replicates' of each draw, draws x statistics."""
        centre = (first + second).mean(axis=0) / 2
        matrix = self._correlation_matrix(centre)

        def without_sampling_error(counted: Reals) -> float:
            of_data, between_replicates, of_replicates = (
                self._quadratic_form(counted * differences, centre, matrix).mean()
                for differences in (
                    observed[None] - centre,
                    first - second,
                    np.r_[first, second] - centre,
                )
            )
            # This subtracts about df / N, as the RMSEA of maximum likelihood does.
            return float(of_data - between_replicates + of_replicates)

        # The baseline's discrepancy is -log det(R), for the data's correlations R = P + D. To
        # second order that is -log det(P) - trace(inv(P) D) + Q of the correlations alone. The
        # predictors may correlate, so their own determinant is taken out.
        count, is_correlation = len(self.families), np.arange(len(centre)) >= self.bounds[-1]
        residuals = self._matrices(((observed - centre)[self.correlations] * self.estimable)[None])
        of_baseline = (
            np.linalg.slogdet(matrix[count:, count:])[1]
            - np.linalg.slogdet(matrix)[1]
            - np.trace(np.linalg.solve(matrix, residuals[0]))
            + without_sampling_error(1.0 * is_correlation)
        )
        return Discrepancies(without_sampling_error(np.ones(len(centre))), of_baseline)

    def _correlation_matrix(self, statistics: Reals) -> Reals:
        matrix = self._matrices(statistics[None, self.correlations])[0]
        return matrix + np.eye(len(matrix))

    def _matrices(self, correlations: Reals) -> Reals:
        """Turn rows of the pairs' values into symmetric matrices with a zero diagonal."""
        size = len(self.families) + self.predictors.shape[1]
        matrices, (i, j) = np.zeros((len(correlations), size, size)), self.pairs
        matrices[:, i, j] = matrices[:, j, i] = correlations
        return matrices

    def _quadratic_form(self, differences: Reals, centre: Reals, matrix: Reals) -> Reals:
        """Return Q for each row of `differences`. `matrix` is P, and `centre` is m."""
        shifts, stretches = np.zeros((2, len(differences), len(matrix)))
        remainders = np.zeros(len(differences))
        for k, family in enumerate(self.families):
            entries = slice(self.bounds[k], self.bounds[k + 1])
            if family is None:
                shifts[:, k], stretches[:, k] = (
                    differences[:, entries] / [np.exp(centre[entries][1]), 1]
                ).T
                continue
            # A threshold t moves by -a - b t. Weighted least squares makes the rest a chi-square.
            cuts = centre[entries]
            probabilities = np.diff(special.ndtr(cuts), prepend=0.0, append=1.0)
            changes = np.diff(np.diag(normal_density(cuts)), axis=0, prepend=0.0, append=0.0)
            weights = changes / np.sqrt(probabilities)[:, None]
            # A binary item's one threshold shows a shift, and no stretch.
            design = -weights @ np.c_[np.ones(len(cuts)), cuts][:, : len(cuts)]
            weighted = differences[:, entries] @ weights.T
            estimates = weighted @ np.linalg.pinv(design).T
            shifts[:, k], stretches[:, k] = estimates[:, 0], estimates[:, 1:].sum(axis=1)
            remainders += ((weighted - estimates @ design.T) ** 2).sum(axis=1)
        precision = np.linalg.inv(matrix)
        covariances = self._matrices(differences[:, self.correlations] * self.estimable)
        relative = precision @ (covariances + matrix * (stretches[:, None] + stretches[..., None]))
        of_covariances = np.einsum("dij,dji->d", relative, relative) / 2
        return of_covariances + (shifts @ precision * shifts).sum(axis=1) + remainders


def _present(values: Reals) -> Reals:
    return values[~np.isnan(values)]


class LatentFit:
    """Collects the statistics of two replicates under each draw, and turns them into indices."""

    def __init__(self, model: Formulation) -> None:
        self.model = model
        self.groups = [LatentMoments(model, group) for group in range(len(model.table.groups))]
        self._replicates: tuple[list[list[Reals]], list[list[Reals]]] = ([], [])

    def add(self, number: int, responses: Reals) -> None:
        """Take the next draw's replicate with this number. Only numbers 0 and 1 are kept."""
        if number < len(self._replicates):
            self._replicates[number].append([group.measure(responses) for group in self.groups])

    def indices(self, effective: float) -> dict[str, float]:
        """Return those of the SRMR, RMSEA, CFI and TLI that apply, for so many parameters."""
        model, table = self.model, self.model.table
        by_group = [
            (
                group,
                group.measure(model.responses),
                np.array([draw[k] for draw in self._replicates[0]]),
                np.array([draw[k] for draw in self._replicates[1]]),
            )
            for k, group in enumerate(self.groups)
        ]
        if any(group.largest_error(*both) > _LARGEST_ERROR for group, _, *both in by_group):
            warn(
                "Some latent correlations are too imprecise to judge the fit by, as with rare "
                "answers or few rows. So brmsea, bcfi, btli and srmr are left out. Read ppp."
            )
            return {}
        residuals = [
            (observed - (first + second).mean(axis=0) / 2)[group.correlations][group.estimable]
            for group, observed, first, second in by_group
        ]
        block_of_residual = [(k, 0) for k, of_group in enumerate(residuals) for _ in of_group]
        indices = srmr(model, block_of_residual, np.concatenate(residuals))
        baseline_df = len(block_of_residual)
        statistics = baseline_df + sum(int(group.bounds[-1]) for group in self.groups)
        is_saturated = count_parameters(table) >= statistics and not any(
            x.prior for x in table.rows
        )
        if is_saturated or not baseline_df or (df := statistics - effective) <= _LEAST_DF:
            return indices
        for group, _, *both in by_group:
            if obstacle := group.obstacle(*both):
                warn(f"There is no brmsea, bcfi or btli, since {obstacle}.")
                return indices
        parts = [group.discrepancies(*measured) for group, *measured in by_group]
        sizes = [len(group.rows) for group in self.groups]
        of_model = max(float(np.average([x.of_model for x in parts], weights=sizes)), 0.0)
        of_baseline = float(np.average([x.of_baseline for x in parts], weights=sizes))
        approximate = {"brmsea": float(np.sqrt(len(parts) * of_model / df))}
        if of_baseline > 0:
            approximate["bcfi"] = max(1 - of_model / of_baseline, 0.0)
            approximate["btli"] = 1 - (of_model / df) / (of_baseline / baseline_df)
        return approximate | indices
