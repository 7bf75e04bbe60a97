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
from pymlfa.kernels.jit import Reals
from pymlfa.numerics.latent_correlations import (
    category_scores,
    latent_correlations,
    normal_density,
)
from pymlfa.results.srmr import srmr
from pymlfa.structure.formulation import Formulation

_LEAST_DF = 0.1


def has_latent_correlations(model: Formulation) -> bool:
    """Say whether the model is one level of categorical items, with or without Gaussian ones."""
    table = model.table
    is_plain = not (model.top or table.nominal or table.measurement or table.varying)
    return is_plain and bool(table.discrete) and all(x.categories for x in table.discrete.values())


@dataclass(frozen=True)
class Misfit:
    """A model's or a group's discrepancies in the population, and what they are counted against."""

    discrepancy: float
    of_baseline: float
    """That of the model in which the responses are independent."""
    statistics: int
    residuals: Reals
    """Of the correlations."""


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
        scores, own, thresholds = responses[self.rows][:, self.columns], [], []
        for column, family in zip(scores.T, self.families, strict=True):
            if family is None:
                own.append([np.nanmean(column), np.log(np.nanstd(column))])
                thresholds.append(np.zeros(0))
                continue
            present = ~np.isnan(column)
            positions = np.searchsorted(family.codes, column[present])
            # An empty category gets half an answer, so that its thresholds are finite.
            counts = np.maximum(np.bincount(positions, minlength=len(family.codes)), 0.5)
            thresholds.append(special.ndtri(np.cumsum(counts)[:-1] / counts.sum()))
            own.append(list(thresholds[-1]))
            column[present] = category_scores(thresholds[-1])[positions]
        of_scores = np.nan_to_num(pairwise_correlation(np.c_[scores, self.predictors]))
        thresholds += [np.zeros(0)] * self.predictors.shape[1]
        return np.r_[*own, latent_correlations(of_scores, thresholds)[self.pairs]]

    def misfit(self, observed: Reals, first: Reals, second: Reals) -> Misfit | None:
        """Compare the data's statistics with two replicates' under each draw, draws x statistics.

        Return None if their mean correlations are not those of any normal distribution.
        """
        centre = (first + second).mean(axis=0) / 2
        matrix = self._matrices(centre[None, self.bounds[-1] :])[0]
        np.fill_diagonal(matrix, 1.0)
        if not self.estimable.any() or np.linalg.eigvalsh(matrix)[0] < 1e-3:
            return None
        of_data, between_replicates, of_replicates = (
            self._discrepancies(differences, centre, matrix).mean()
            for differences in (
                observed[None] - centre,
                first - second,
                np.r_[first, second] - centre,
            )
        )
        discrepancy, count = of_data - between_replicates + of_replicates, len(self.families)
        dependence = np.linalg.slogdet(matrix[count:, count:])[1] - np.linalg.slogdet(matrix)[1]
        residuals = (observed - centre)[self.bounds[-1] :][self.estimable]
        return Misfit(
            discrepancy,
            discrepancy + dependence,
            int(self.bounds[-1]) + len(residuals),
            residuals,
        )

    def _matrices(self, correlations: Reals) -> Reals:
        """Turn rows of the pairs' values into symmetric matrices with a zero diagonal."""
        size = len(self.families) + self.predictors.shape[1]
        matrices, (i, j) = np.zeros((len(correlations), size, size)), self.pairs
        matrices[:, i, j] = matrices[:, j, i] = correlations
        return matrices

    def _discrepancies(self, differences: Reals, centre: Reals, matrix: Reals) -> Reals:
        """Return Q for each row of `differences`. `matrix` is P, and `centre` is m."""
        shifts, stretches = np.zeros((2, len(differences), len(matrix)))
        remainders = np.zeros(len(differences))
        for k, family in enumerate(self.families):
            own = slice(self.bounds[k], self.bounds[k + 1])
            if family is None:
                shifts[:, k], stretches[:, k] = (
                    differences[:, own] / [np.exp(centre[own][1]), 1]
                ).T
                continue
            # A threshold t moves by -a - b t. Weighted least squares makes the rest a chi-square.
            cuts = centre[own]
            probabilities = np.diff(special.ndtr(cuts), prepend=0.0, append=1.0)
            changes = np.diff(np.diag(normal_density(cuts)), axis=0, prepend=0.0, append=0.0)
            weights = changes / np.sqrt(probabilities)[:, None]
            design = -weights @ np.c_[np.ones(len(cuts)), cuts][:, : len(cuts)]
            weighted = differences[:, own] @ weights.T
            estimates = weighted @ np.linalg.pinv(design).T
            shifts[:, k], stretches[:, k] = estimates[:, 0], estimates[:, 1:].sum(axis=1)
            remainders += ((weighted - estimates @ design.T) ** 2).sum(axis=1)
        precision = np.linalg.inv(matrix)
        covariances = self._matrices(differences[:, self.bounds[-1] :] * self.estimable)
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
        self._replicates: tuple[list[list[Reals]], ...] = ([], [])

    def add(self, time: int, responses: Reals) -> None:
        """Take the next draw's replicate of the first or the second `time`, and ignore others."""
        if time < len(self._replicates):
            self._replicates[time].append([group.measure(responses) for group in self.groups])

    def indices(self, effective: float) -> dict[str, float]:
        """Return those of the SRMR, RMSEA, CFI and TLI that apply, for so many parameters."""
        model, table, misfits = self.model, self.model.table, []
        for k, group in enumerate(self.groups):
            first, second = (np.array([x[k] for x in draws]) for draws in self._replicates)
            if (misfit := group.misfit(group.measure(model.responses), first, second)) is None:
                return {}
            misfits.append(misfit)
        blocks = [(k, 0) for k, misfit in enumerate(misfits) for _ in misfit.residuals]
        indices = srmr(model, blocks, np.concatenate([x.residuals for x in misfits]))
        statistics = sum(x.statistics for x in misfits)
        is_saturated = len(table.parameters) >= statistics and not any(x.prior for x in table.rows)
        if is_saturated or (df := statistics - effective) <= _LEAST_DF:
            return indices
        sizes = [len(group.rows) for group in self.groups]
        discrepancy = max(float(np.average([x.discrepancy for x in misfits], weights=sizes)), 0.0)
        of_baseline = float(np.average([x.of_baseline for x in misfits], weights=sizes))
        approximate = {"brmsea": float(np.sqrt(len(misfits) * discrepancy / df))}
        if of_baseline > discrepancy:
            approximate["bcfi"] = 1 - discrepancy / of_baseline
            approximate["btli"] = 1 - (discrepancy / df) / (of_baseline / len(blocks))
        return approximate | indices
