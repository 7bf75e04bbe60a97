"""Check fit by the means, sds and correlations of replicates, where no saturated model exists."""

from collections.abc import Callable

import numpy as np

from pymlfa.engines.conditioner import Conditioner
from pymlfa.kernels.jit import Reals
from pymlfa.progress import counting
from pymlfa.results.check_statistics import GroupChecks
from pymlfa.results.groups import replicate
from pymlfa.results.posterior import Posterior

# With more statistics than this their covariance matrix is too costly, and only variances count.
_MOST_CORRELATED = 1500


class ReplicatedMoments:
    """Some statistics of the data (`observed`), and a way to compute them for replicates.

    Statistics that the data leave undefined are dropped. A count enters as log(1 + count), since a
    few large ones would otherwise dominate.
    """

    def __init__(self, posterior: Posterior, statistics: list[str]) -> None:
        self.model, groups = posterior.model, range(len(posterior.table.groups))
        self.groups = [GroupChecks(self.model, group, statistics) for group in groups]
        discrete = posterior.table.discrete
        self.counts = np.array(
            [x in discrete and not discrete[x].noise for x in self.model.response_names]
        )
        observed = self._measure(self.model.responses)
        self.defined = np.isfinite(observed)
        self.observed = observed[self.defined]

    @property
    def subjects(self) -> list[tuple[int, int, tuple[str, ...]]]:
        """The group, the level and the variables of each statistic."""
        subjects = [
            (x.group, check.level, variables)
            for x in self.groups
            for check in x.checks
            for variables in check.subjects
        ]
        return [subject for subject, defined in zip(subjects, self.defined, strict=True) if defined]

    def _measure(self, responses: Reals) -> Reals:
        responses = responses.copy()
        responses[:, self.counts] = np.log1p(responses[:, self.counts])
        return np.concatenate([group.values(responses) for group in self.groups])

    def replicate(
        self,
        conditioner: Conditioner,
        times: int,
        rng: np.random.Generator,
        progressbar: bool,
        inspect: Callable[[int, Reals], None] | None = None,
    ) -> Reals:
        """Return the statistics of `times` replicates per draw, as (times, draws, statistics).

        A statistic that a replicate leaves undefined, such as a constant's correlation, is 0.
        `inspect` is called with the number of the time and each replicate's responses.
        """
        statistics = np.empty((times, len(conditioner.draws), len(self.observed)))
        with counting("Replicating", progressbar, times * len(conditioner.draws)) as bar:
            for time in range(times):
                for draw, responses in enumerate(replicate(conditioner, rng)):
                    statistics[time, draw] = self._measure(responses)[self.defined]
                    if inspect:
                        inspect(time, responses)
                    bar.update()
        return np.nan_to_num(statistics)


def predictive_p_value(moments: ReplicatedMoments, replicates: Reals) -> float:
    """Return the posterior predictive p-value of a chi-square of means, sds and correlations.

    The discrepancy is (s - e)' V^-1 (s - e), for statistics s with expectation e under a draw. The
    mean of two replicates estimates e. Their differences over all draws estimate V, whose
    correlations are shrunk towards 0. A third replicate's discrepancy is compared with the data's.
    """
    first, second, third = replicates
    noise, draws = first - second, len(first)
    scale = 1 / np.where(noise.any(axis=0), np.sqrt((noise**2).mean(axis=0)), np.inf)
    expected = (first + second) / 2
    deviations = (
        np.stack([np.broadcast_to(moments.observed, third.shape), third]) - expected
    ) * scale
    if (size := len(scale)) <= _MOST_CORRELATED:
        shrinkage = size / (size + draws)
        scaled = noise * scale
        covariance = (1 - shrinkage) * scaled.T @ scaled / draws + shrinkage * np.eye(size)
        deviations = deviations @ np.linalg.inv(np.linalg.cholesky(covariance)).T
    of_data, of_replicate = (deviations**2).sum(axis=-1)
    return float((of_replicate > of_data).mean())
