"""The statistics that `ppc` compares by default. They describe the data, and know no model."""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from pymlfa.data.moments import pairwise_correlation
from pymlfa.kernels.jit import Ints, Reals
from pymlfa.models.protocol import Formulation

STATISTICS = ("mean", "sd", "correlation", "icc", "zeros", "categories", "association")

# A response with more distinct values than this is not treated as a set of categories.
_MOST_CATEGORIES = 12


@dataclass(frozen=True)
class Check:
    """Several values of one statistic. `compute` takes a level's units x responses."""

    statistic: str
    level: int
    subjects: list[str]
    compute: Callable[[Reals], Reals]


class GroupChecks:
    def __init__(self, model: Formulation, group: int, statistics: list[str]) -> None:
        table, data = model.table, model.data
        self.rows = data.units((group, 0))
        within = table.responses((group, 0))
        self.codes = data.cluster_codes(group) if data.clusters else None
        self.names = [within]
        if self.codes is not None:
            self.names.append(list(dict.fromkeys(within + table.responses((group, 1)))))
            self.summing = sparse.csr_array(
                (np.ones(len(self.codes)), (self.codes, np.arange(len(self.codes))))
            )
        self.columns = [model.response_names.index(name) for name in self.names[-1]]
        observed = self._levels(model.responses)
        self.checks = [
            check
            for level in range(len(self.names))
            for check in self._checks(level, observed)
            if check.statistic in statistics and check.subjects
        ]

    def _levels(self, responses: Reals) -> list[Reals]:
        """The rows' own responses, and in two levels the cluster means of all."""
        rows = responses[self.rows][:, self.columns]
        if self.codes is None:
            return [rows]
        return [rows[:, : len(self.names[0])], self._cluster_means(rows)[0]]

    def _cluster_means(self, rows: Reals) -> tuple[Reals, Reals]:
        seen = ~np.isnan(rows)
        counts = self.summing @ seen.astype(np.float64)
        return _ratio(self.summing @ np.where(seen, rows, 0.0), counts), counts

    def values(self, responses: Reals) -> Reals:
        levels = self._levels(responses)
        return np.concatenate([[], *(check.compute(levels[check.level]) for check in self.checks)])

    def _checks(self, level: int, observed: list[Reals]) -> Iterator[Check]:
        every = self.names[level]
        # Means and frequencies belong to the level at which a response is observed.
        own = list(range(len(self.names[0]) * level, len(every)))
        yield Check("mean", level, [every[k] for k in own], lambda y: _mean(y[:, own]))
        yield Check("sd", level, every, _sd)
        i, j = np.triu_indices(len(every), 1)
        pairs = [f"{every[a]}, {every[b]}" for a, b in zip(i, j, strict=True)]
        centre = self._deviations if level == 0 and self.codes is not None else np.asarray
        yield Check("correlation", level, pairs, lambda y: pairwise_correlation(centre(y))[i, j])
        if level == 0 and self.codes is not None:
            yield Check("icc", 0, every, self._icc)
        yield from _frequency_checks(level, {k: every[k] for k in own}, observed[level])

    def _deviations(self, rows: Reals) -> Reals:
        return rows - self._cluster_means(rows)[0][self.codes]

    def _icc(self, rows: Reals) -> Reals:
        """The one-way analysis of variance estimator, for clusters of unequal size."""
        means, counts = self._cluster_means(rows)
        total, clusters = counts.sum(axis=0), (counts > 0).sum(axis=0)
        within = _ratio(np.nansum((rows - means[self.codes]) ** 2, axis=0), total - clusters)
        between = _ratio(np.nansum(counts * (means - _mean(rows)) ** 2, axis=0), clusters - 1)
        size = _ratio(total - _ratio((counts**2).sum(axis=0), total), clusters - 1)
        return _ratio(between - within, between + (size - 1) * within)


def _frequency_checks(level: int, names: dict[int, str], observed: Reals) -> Iterator[Check]:
    """A replicated value counts as the observed category that it is nearest to."""
    distinct = {k: np.unique(observed[~np.isnan(observed[:, k]), k]) for k in names}
    counts = [
        k
        for k, x in distinct.items()
        if len(x) > _MOST_CATEGORIES and x[0] == 0 and not (x % 1).any()
    ]
    yield Check(
        "zeros",
        level,
        [names[k] for k in counts],
        lambda y: _share(y[:, counts], y[:, counts] < 0.5),
    )
    few = {
        k: x for k, x in distinct.items() if 1 < len(x) <= min(_MOST_CATEGORIES, len(observed) / 3)
    }
    edges = {k: np.r_[-np.inf, (x[1:] + x[:-1]) / 2, np.inf] for k, x in few.items()}

    def frequencies(y: Reals) -> Reals:
        tallies = [np.histogram(y[~np.isnan(y[:, k]), k], edges[k])[0] for k in few]
        return np.concatenate([tally / tally.sum() for tally in tallies])

    yield Check(
        "categories", level, [f"{names[k]} = {x:g}" for k in few for x in few[k]], frequencies
    )
    items: Ints = np.array(list(few), dtype=np.int64)
    cuts = np.array([_middle_cut(observed[:, k], edges[k][1:-1]) for k in few])
    i, j = np.triu_indices(len(items), 1)

    def log_odds_ratios(y: Reals) -> Reals:
        high, low = (
            (y[:, items] > cuts).astype(np.float64),
            (y[:, items] <= cuts).astype(np.float64),
        )
        both, neither, mixed = high.T @ high + 0.5, low.T @ low + 0.5, high.T @ low + 0.5
        return np.log(both * neither / (mixed * mixed.T))[i, j]

    pairs = [f"{names[a]}, {names[b]}" for a, b in itertools.combinations(few, 2)]
    yield Check("association", level, pairs, log_odds_ratios)


def _middle_cut(values: Reals, cuts: Reals) -> float:
    seen = values[~np.isnan(values)]
    return float(min(cuts, key=lambda cut: abs((seen > cut).mean() - 0.5)))


def _ratio(top: Reals, bottom: Reals | Ints) -> Reals:
    return top / np.where(bottom > 0, bottom, np.nan)


def _share(values: Reals, chosen: np.ndarray) -> Reals:
    return _ratio(chosen.sum(axis=0), (~np.isnan(values)).sum(axis=0))


def _mean(values: Reals) -> Reals:
    return _ratio(np.nansum(values, axis=0), (~np.isnan(values)).sum(axis=0))


def _sd(values: Reals) -> Reals:
    squares = np.nansum((values - _mean(values)) ** 2, axis=0)
    return np.sqrt(_ratio(squares, (~np.isnan(values)).sum(axis=0) - 1))
