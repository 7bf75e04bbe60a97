"""A normal working model for one group's responses, on which score tests are based.

For Gaussian responses it is the model itself. Any other response is replaced by a working response
z, whose mean and covariances are taken to be linear in its linear predictor, with the slope of z on
that. That is Stein's identity for the mean, and Mehler's series to first order for a covariance.

- A category's z is its normal score, the mean of a standard normal over its interval. The mean, the
  variance and the slope of z then follow from the thresholds. With over three categories, the rest
  of the information in their proportions is in contrasts that are orthogonal to 1, z and z^2.
- A count's z is log((y + 1/2) / exposure). Its slope and variance are found by simulation.

The *moments* are those of `numerics.multilevel_normal`, and then the contrasts' means. `values` is
any number of points x the table's rows.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg, special

from pymlfa.families.base import Given
from pymlfa.kernels.jit import Reals
from pymlfa.numerics.latent_correlations import category_scores, normal_density
from pymlfa.numerics.multilevel_normal import MultilevelNormal
from pymlfa.structure.implied import conditional_moments
from pymlfa.structure.observations import Observations
from pymlfa.structure.variances import family_variances

_SIMULATED_CELLS = 50_000
"""For a count's slope and variance, which then have an error of about 1%."""
_ROW_NOISE = 1e-6
"""A cluster's own response is taken as one row's, with this share of its variance as noise."""


@dataclass(frozen=True)
class _Linearised:
    """A working response's mean, slope and variance, each a number or one for each point."""

    mean: Reals
    slope: Reals
    variance: Reals


class WorkingModel:
    """The working model about the point `centre`, which has a value for each row of the table."""

    def __init__(
        self, model: Observations, group: int, centre: Reals, rng: np.random.Generator
    ) -> None:
        self.model, self.group, self.centre = model, group, centre
        table, data = model.table, model.data
        self.names, self.rows = model.group_responses(group), data.units((group, 0))
        self.home_levels = [table.home_level(group, name) or 0 for name in self.names]
        self.blocks = [block for key, block in model.blocks.items() if key[0] == group]
        self.predictors = list(dict.fromkeys(x for block in self.blocks for x in block.predictors))
        design = data.design(self.predictors, (group, 0))
        # Centred predictors keep the information well conditioned.
        self.predictor_means = np.r_[0.0, design.mean(axis=0)[1:]]
        self.design = design - self.predictor_means
        self.observed = model.observed_cells(group).copy()
        for column, (name, home) in enumerate(zip(self.names, self.home_levels, strict=True)):
            self.observed[:, column] &= data.exposure(name)[self.rows] > 0
            if home:
                first_rows = np.unique(model.cluster_codes[group, home], return_index=True)[1]
                self.observed[:, column] &= np.isin(np.arange(len(design)), first_rows)
        self.categories = {
            x: self._z_and_contrasts(x) for x in self.names if (group, x) in table.thresholds
        }
        others = [x for x in self.names if x in table.discrete and x not in self.categories]
        self.simulated = {name: self._simulate(name, rng) for name in others}

    def _z_and_contrasts(self, name: str) -> tuple[Reals, Reals]:
        """Return each category's z, and categories x contrasts of variance 1."""
        cuts = self.model.table.discrete[name].standard_cuts(self.model.data.values[name])
        z, roots = (
            category_scores(cuts),
            np.sqrt(np.diff(special.ndtr(cuts), prepend=0, append=1)),
        )
        polynomials = np.vander(z, 3) * roots[:, None]
        return z, linalg.null_space(polynomials.T) / roots[:, None]

    def _working_response(self, name: str, responses: Reals, exposure: Reals) -> Reals:
        if self.model.table.is_continuous(name):
            return responses
        return np.log((responses + 0.5) / np.where(exposure > 0, exposure, np.nan))

    def _latent_moments(self, values: Reals) -> tuple[Reals, Reals]:
        """Return points x responses x design columns of B, and levels x points x each Sigma_l."""
        size = len(self.names)
        coefficients = np.zeros((len(values), size, self.design.shape[1]))
        covariances = np.zeros((len(self.blocks), len(values), size, size))
        for block, covariance in zip(self.blocks, covariances, strict=True):
            at, count = [self.names.index(name) for name in block.observed], len(block.observed)
            columns = [0, *(1 + self.predictors.index(name) for name in block.predictors)]
            of_block, of_variables = conditional_moments(block, values)
            coefficients[:, *np.ix_(at, columns)] += of_block[:, :count]
            covariance[:, *np.ix_(at, at)] = of_variables[:, :count, :count]
        coefficients[..., 0] += coefficients @ self.predictor_means
        return coefficients, covariances

    def _simulate(self, name: str, rng: np.random.Generator) -> tuple[float, float, float]:
        """Regress a simulated z on the linear predictor, with any noise that `y ~~ y` holds.

        Return the intercept, the slope and the residual variance.
        """
        table, column = self.model.table, self.names.index(name)
        family, (coefficients, covariances) = (
            table.discrete[name],
            self._latent_moments(self.centre[None]),
        )
        parameters = table.family_values(self.group, name, self.centre.__getitem__)
        noise_variance = parameters.get("variance", 0.0)
        if not len(observed_rows := np.flatnonzero(self.observed[:, column])):
            return 0.0, 1.0, 1.0
        rows = rng.choice(observed_rows, _SIMULATED_CELLS)
        exposure = self.model.data.exposure(name)[self.rows][rows]
        sd = np.sqrt(max(covariances[:, 0, column, column].sum() - noise_variance, 0.0))
        # Some spread is needed for a slope, even where the model gives the predictor none.
        eta = self.design[rows] @ coefficients[0, column] + max(
            sd, 0.1 * np.sqrt(noise_variance or 1.0)
        ) * rng.standard_normal(len(rows))
        z = self._working_response(
            name, family.simulate(Given(eta, exposure, parameters), rng), exposure
        )
        slope, intercept = np.polyfit(eta, z, 1)
        return intercept, slope, float(np.var(z - slope * eta) - slope**2 * noise_variance)

    def _linearised(self, name: str, values: Reals, mean: Reals, variance: Reals) -> _Linearised:
        """Describe a response's z, given its linear predictor's total mean and variance."""
        if name in self.simulated:
            intercept, slope, residual = self.simulated[name]
            block = self.blocks[self.home_levels[self.names.index(name)]]
            noise = family_variances(self.model, block.key, np.r_[[self.centre], values])
            change = noise[1:, block.position[name]] - noise[0, block.position[name]]
            total = slope**2 * (variance + change) + residual
            return _Linearised(intercept + slope * mean, np.full(len(values), slope), total)
        z, cuts = (
            self.categories[name][0],
            self._standardized_thresholds(name, values, mean, variance),
        )
        shares = np.diff(special.ndtr(cuts), prepend=0, append=1)
        slopes = normal_density(cuts) @ np.diff(z) / np.sqrt(variance)
        return _Linearised(shares @ z, slopes, shares @ z**2 - (shares @ z) ** 2)

    def _standardized_thresholds(
        self, name: str, values: Reals, mean: Reals, variance: Reals
    ) -> Reals:
        thresholds = values[:, self.model.table.thresholds[self.group, name]]
        return (thresholds - mean[:, None]) / np.sqrt(variance[:, None])

    def _working_moments(self, values: Reals) -> tuple[Reals, Reals, list[Reals]]:
        """Return B and Sigma_l of z, as `_latent_moments` does, and the contrasts' means."""
        coefficients, covariances = self._latent_moments(values)
        slopes, of_predictors = coefficients[..., 1:], self.design[:, 1:].T @ self.design[:, 1:]
        variances = np.einsum("ldii->di", covariances)
        variances += (slopes @ of_predictors * slopes).sum(axis=-1) / len(self.design)
        contrasts = []
        for column, name in enumerate(self.names):
            if name not in self.model.table.discrete:
                continue
            mean, variance = coefficients[:, column, 0].copy(), variances[:, column]
            linearised = self._linearised(name, values, mean, variance)
            coefficients[:, column] *= linearised.slope[:, None]
            coefficients[:, column, 0] = linearised.mean
            covariances[:, :, column] *= linearised.slope[:, None]
            covariances[..., column] *= linearised.slope[:, None]
            unexplained = linearised.variance - linearised.slope**2 * variance
            covariances[self.home_levels[column], :, column, column] += unexplained
            if name in self.categories:
                below = special.ndtr(self._standardized_thresholds(name, values, mean, variance))
                contrasts.append(np.diff(below, prepend=0, append=1) @ self.categories[name][1])
        return coefficients, covariances, contrasts

    def moments(self, values: Reals) -> Reals:
        """Return points x moments."""
        coefficients, covariances, contrasts = self._working_moments(values)
        triangles = covariances[..., *np.tril_indices(len(self.names))]
        return np.column_stack([coefficients.reshape(len(values), -1), *triangles, *contrasts])

    @cached_property
    def _at_centre(self) -> tuple[Reals, MultilevelNormal, list[Reals]]:
        """The means of z by row, its normal model, and the contrasts' means."""
        coefficients, covariances, contrasts = self._working_moments(self.centre[None])
        levels = list(covariances[:, 0])
        levels[0] += np.diag(_ROW_NOISE * np.diag(sum(levels)) * (np.array(self.home_levels) > 0))
        codes = [self.model.cluster_codes[block.key] for block in self.blocks[1:]]
        normal = MultilevelNormal(self.observed, self.design, codes, levels)
        return self.design @ coefficients[0].T, normal, [x[0] for x in contrasts]

    def score(self, responses: Reals) -> Reals:
        """Return the log-likelihood's derivative by each moment, from all rows x all responses."""
        means, normal, expected = self._at_centre
        z, of_contrasts = (
            responses[self.rows][:, self.model.columns(self.names)],
            list[Reals](),
        )
        for column, name in enumerate(self.names):
            is_observed, family = self.observed[:, column], self.model.table.discrete.get(name)
            if name in self.simulated:
                exposure = self.model.data.exposure(name)[self.rows]
                z[:, column] = self._working_response(name, z[:, column], exposure)
            elif family is not None:
                of_categories, contrasts = self.categories[name]
                positions = np.searchsorted(family.codes, z[is_observed, column])
                z[is_observed, column] = of_categories[positions]
                counts = np.bincount(positions, minlength=len(of_categories))
                of_contrasts.append(
                    counts @ contrasts - is_observed.sum() * expected[len(of_contrasts)]
                )
        return np.concatenate([normal.score(z - means), *of_contrasts])

    def information(self) -> Reals:
        """Return moments x moments."""
        counts = [
            np.full(contrasts.shape[1], self.observed[:, self.names.index(name)].sum())
            for name, (_, contrasts) in self.categories.items()
        ]
        return linalg.block_diag(
            self._at_centre[1].information(), np.diag(np.concatenate([[], *counts]))
        )
