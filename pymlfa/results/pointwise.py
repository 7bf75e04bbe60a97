"""Compute each unit's log-likelihood, marginal over the cluster effects or conditional on them.

The marginal likelihood has one term for each outermost cluster, and the conditional one a term for
each row. Those are the "units". Where the engine cannot integrate the cluster effects out exactly,
importance sampling does. A `Conditioner` is the model under some posterior draws.
"""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Literal, get_args

import numpy as np
from numpy.typing import NDArray

from pymlfa.arguments import one_of
from pymlfa.engines.conditioner import PLUG_IN_REPEATS, Conditioner
from pymlfa.engines.importance_sampling import ImportanceSampler, adequate_sampler
from pymlfa.errors import UnsupportedError, listing, warn
from pymlfa.kernels.jit import Ints, Reals
from pymlfa.progress import counting
from pymlfa.results.posterior import Posterior
from pymlfa.results.survey import refuse_survey

type Likelihood = Literal["marginal", "conditional"]

# Importance sampling passes over the data once for each point of each draw. So with more points
# it uses fewer draws, down to the fewest from which LOO's Pareto tails can be judged.
_MOST_PASSES, _MOST_DRAWS, _FEWEST_DRAWS = 8000, 1000, 400
_DRAWS_PER_STEP = 50
# Half the difference in LOOIC that is commonly taken to decide a comparison.
_TOLERATED_ERROR = 2.0


@dataclass(frozen=True)
class Pointwise:
    """A pointwise log-likelihood that the engine computes directly, a few units at a time."""

    posterior: Posterior
    likelihood: Likelihood
    level: int
    """The level whose units have a log-likelihood each."""

    @property
    def attributes(self) -> dict[str, str | float]:
        """The kind of likelihood and its unit, for a result's `attrs`."""
        unit = self.posterior.table.levels[self.level] if self.level else "row"
        return {"likelihood": self.likelihood, "unit": unit}

    @property
    def unit_codes(self) -> Ints:
        """Each row's unit."""
        data = self.posterior.model.data
        return data.clusters[self.level - 1].codes if self.level else np.arange(data.size)

    @cached_property
    def responses(self) -> dict[str, Reals]:
        """The responses that the likelihood covers, by row.

        A cluster's value is in its first row.
        """
        model, table = self.posterior.model, self.posterior.table.of_columns
        responses = {}
        for name in model.outcome_names:
            values = model.responses[:, model.response_names.index(name)]
            homes = (table.home_level(group, name) for group in range(len(table.groups)))
            if not (level := min(home for home in homes if home is not None)):
                responses[name] = values
            elif self.likelihood == "marginal":
                first_rows = model.data.clusters[level - 1].first_rows
                responses[name] = np.full(len(values), np.nan)
                responses[name][first_rows] = values[first_rows]
        return responses

    @cached_property
    def informative(self) -> NDArray[np.bool_]:
        """The mask of the units with an observed response. The others have nothing to predict."""
        observed = ~np.isnan(list(self.responses.values()))
        return np.bincount(self.unit_codes, observed.any(axis=0)) > 0

    @property
    def integration_error(self) -> float:
        """About how much simulating the clusters' effects raises LOOIC and WAIC."""
        return 0.0

    def warn_if_imprecise(self, subject: str = "The clusters") -> None:
        if not self.integration_error <= _TOLERATED_ERROR:
            warn(
                f"{subject} have too many effects to integrate precisely. The marginal information "
                f"criteria may be too high by about {self.integration_error:.0f}, so trust only "
                "larger differences, or compare all the models with likelihood='conditional'."
            )

    def enough_draws(self) -> Conditioner:
        """Condition on the draws that the information criteria use: all, unless each is costly."""
        return self.posterior.affordable()

    def pieces(self, conditioner: Conditioner, progressbar: bool) -> Iterator[tuple[Ints, Reals]]:
        """Yield some units, and their log-likelihood as draws x units."""
        with counting("Log-likelihood", progressbar, len(self.informative)) as bar:
            for units, log_likelihood in conditioner.log_likelihood():
                yield units, log_likelihood
                bar.update(len(units))

    def plug_in(self, conditioner: Conditioner) -> float:
        """Return the log-likelihood of all the data at the posterior mean."""
        return conditioner.plug_in_log_likelihood()


@dataclass(frozen=True)
class IntegratedPointwise(Pointwise):
    """The marginal likelihood of each outermost cluster, by importance sampling."""

    @cached_property
    def _rng(self) -> np.random.Generator:
        return self.posterior.stream(None, "marginal likelihood")

    @cached_property
    def _samplers(self) -> list[tuple[ImportanceSampler, float]]:
        """The importance samplers, each with the variance of its total log-likelihood.

        The first is for all the data. A second, if any, is for the measurements of the predictors,
        on which the likelihood is conditioned.
        """
        posterior = self.posterior
        densities = posterior.conditioner().cluster_densities(self.level)
        cells = int(np.isfinite(posterior.model.responses).sum())
        return [adequate_sampler(x, posterior.values, cells, self._rng) for x in densities]

    @property
    def integration_error(self) -> float:
        return 2 * sum(variance for _, variance in self._samplers)

    @property
    def attributes(self) -> dict[str, str | float]:
        return super().attributes | {"integration_error": self.integration_error}

    def enough_draws(self) -> Conditioner:
        points = sum(sampler.points for sampler, _ in self._samplers)
        return self.posterior.spread(min(max(_MOST_PASSES // points, _FEWEST_DRAWS), _MOST_DRAWS))

    def pieces(self, conditioner: Conditioner, progressbar: bool) -> Iterator[tuple[Ints, Reals]]:
        draws = conditioner.draws.values
        log_likelihood = np.empty((len(draws), len(self.informative)))
        with counting("Log-likelihood", progressbar, len(draws)) as bar:
            for start in range(0, len(draws), _DRAWS_PER_STEP):
                batch = draws[start : start + _DRAWS_PER_STEP]
                integrals = [x.log_likelihood(batch, self._rng) for x, _ in self._samplers]
                log_likelihood[start : start + len(batch)] = _conditioned(*integrals)
                bar.update(len(batch))
        units = np.flatnonzero(self.informative)
        yield units, log_likelihood[:, units]

    def plug_in(self, conditioner: Conditioner) -> float:
        totals = []
        for sampler, _ in self._samplers:
            density, centre = sampler.density.at_posterior_mean(conditioner.draws.values)
            repeated = centre.repeat(PLUG_IN_REPEATS, axis=0)
            by_cluster = replace(sampler, density=density).log_likelihood(repeated, self._rng)
            totals.append(by_cluster.mean(axis=0)[self.informative].sum())
        return float(_conditioned(*totals))


def _conditioned(of_all_data: Any, of_measurements: Any = 0.0) -> Any:
    """Return log p(responses | measurements) = log p(all data) - log p(measurements)."""
    return of_all_data - of_measurements


def outermost_level(posterior: Posterior) -> int | None:
    """Return the level around all the others: 0 without clusters, and None if some are crossed."""
    clusters = posterior.model.data.clusters
    levels = sorted(range(len(clusters)), key=lambda k: -clusters[k].size)
    pairs = itertools.pairwise(levels)
    is_nested = all(clusters[inner].nested_in(clusters[outer]) for inner, outer in pairs)
    if not is_nested or posterior.table.memberships:
        return None
    return levels[-1] + 1 if levels else 0


def comparable_likelihood(posteriors: list[Posterior]) -> Likelihood:
    """Choose the marginal likelihood, or say that crossed clusters leave only the conditional."""
    crossed = [posterior for posterior in posteriors if outermost_level(posterior) is None]
    if crossed:
        warn(
            f"{_crossing(crossed[0])}, so the information criteria are conditional on the "
            "clusters' effects, by row. Never compare them with marginal ones. Pass "
            "likelihood='conditional' to every fit that you compare, which also ends this warning."
        )
    return "conditional" if crossed else "marginal"


def pointwise(posterior: Posterior, likelihood: str) -> Pointwise:
    """Return the log-likelihood of this kind. Without clusters the two kinds are the same."""
    one_of(likelihood, get_args(Likelihood.__value__), "likelihood")
    refuse_survey(posterior.table)
    level = outermost_level(posterior)
    if level == 0:
        return Pointwise(posterior, "marginal", 0)
    if likelihood == "conditional":
        return Pointwise(posterior.given_cluster_effects(), "conditional", 0)
    if level is None:
        raise UnsupportedError(
            f"{_crossing(posterior)}, and the marginal likelihood is computed only for nested "
            "ones. Use likelihood='conditional'."
        )
    kind = Pointwise if posterior.likelihood == "marginal" else IntegratedPointwise
    return kind(posterior, "marginal", level)


def _crossing(posterior: Posterior) -> str:
    if posterior.table.memberships:
        return f"The clusters of {listing(posterior.table.memberships)} share rows"
    return f"The clusters of {listing(posterior.table.levels[1:])} are crossed"
