"""Compare means, sds and correlations with those of replicates, for want of a saturated model."""

import numpy as np

from pymlfa.engines.conditioner import Conditioner
from pymlfa.kernels.jit import Reals
from pymlfa.progress import counting
from pymlfa.results.check_statistics import GroupChecks
from pymlfa.results.groups import replicate
from pymlfa.results.posterior import Posterior

# More statistics than this are weighted by their variances alone.
_MOST_CORRELATED = 1500


class ReplicatedMoments:
    """A count enters as log(1 + count), or a few large ones would decide everything."""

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
        every = [
            (x.group, check.level, own)
            for x in self.groups
            for check in x.checks
            for own in check.subjects
        ]
        return [subject for subject, defined in zip(every, self.defined, strict=True) if defined]

    def _measure(self, responses: Reals) -> Reals:
        responses = responses.copy()
        responses[:, self.counts] = np.log1p(responses[:, self.counts])
        return np.concatenate([own.values(responses) for own in self.groups])

    def replicate(
        self, conditioner: Conditioner, times: int, rng: np.random.Generator, progressbar: bool
    ) -> Reals:
        """Times x draws x statistics. A correlation with a constant replicate counts as 0."""
        statistics = np.empty((times, len(conditioner.draws), len(self.observed)))
        with counting("Replicating", progressbar, times * len(conditioner.draws)) as bar:
            for time in range(times):
                for draw, responses in enumerate(replicate(conditioner, rng)):
                    statistics[time, draw] = self._measure(responses)[self.defined]
                    bar.update()
        return np.nan_to_num(statistics)


def predictive_p_value(
    posterior: Posterior, conditioner: Conditioner, rng: np.random.Generator, progressbar: bool
) -> float:
    """Of a chi-square between these statistics and their expectation under each draw.

    Two replicates give the expectation by their mean and the weights by their difference. A third
    stands beside the data.
    """
    moments = ReplicatedMoments(posterior, ["mean", "sd", "correlation"])
    first, second, third = moments.replicate(conditioner, 3, rng, progressbar)
    noise, draws = first - second, len(first)
    scale = 1 / np.where(noise.any(axis=0), np.sqrt((noise**2).mean(axis=0)), np.inf)
    gaps = (
        np.stack([np.broadcast_to(moments.observed, third.shape), third]) - (first + second) / 2
    ) * scale
    if (size := len(scale)) <= _MOST_CORRELATED:
        shrinkage = size / (size + draws)
        covariance = (1 - shrinkage) * (noise * scale).T @ (
            noise * scale
        ) / draws + shrinkage * np.eye(size)
        gaps = gaps @ np.linalg.inv(np.linalg.cholesky(covariance)).T
    of_data, of_replicate = (gaps**2).sum(axis=-1)
    return float((of_replicate > of_data).mean())
