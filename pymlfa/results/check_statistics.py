"""Compute the built-in statistics of `ppc`, for observed or replicated responses alike.

Responses are arrays of shape (units, responses) with NaN where they are missing. At level 0 the
units are rows, and at a higher level they are clusters, represented by their means.
"""

import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from pymlfa.data.discrete import category_label
from pymlfa.data.moments import pairwise_correlation
from pymlfa.families.base import Family
from pymlfa.kernels.jit import Ints, Reals
from pymlfa.results.autocorrelations import Autocorrelations
from pymlfa.structure.formulation import Formulation

STATISTICS = (
    "mean",
    "sd",
    "correlation",
    "icc",
    "zeros",
    "spikes",
    "categories",
    "association",
    "autocorrelation",
)

# A response with more distinct values than this is not treated as a set of categories.
_MOST_CATEGORIES = 12


@dataclass(frozen=True)
class Check:
    """One statistic at one level, with a value for each of its `subjects` (tuples of names).

    `compute` takes a list of every level's responses, and returns those values.
    """

    statistic: str
    level: int
    subjects: Sequence[tuple[str, ...]]
    compute: Callable[[list[Reals]], Reals]


class _Clusters:
    """One classification of the rows. `codes` gives each row's cluster."""

    def __init__(self, codes: Ints) -> None:
        self.codes = codes
        self.summing = sparse.csr_array((np.ones(len(codes)), (codes, np.arange(len(codes)))))

    def means(self, rows: Reals) -> tuple[Reals, Reals]:
        """Return each cluster's means and numbers of observed values, as (clusters, responses)."""
        observed = ~np.isnan(rows)
        counts = self.summing @ observed.astype(np.float64)
        return _ratio(self.summing @ np.where(observed, rows, 0.0), counts), counts

    def icc(self, levels: list[Reals]) -> Reals:
        """Return each response's intraclass correlation, by one-way analysis of variance.

        It is (B - W) / (B + (n - 1) W), with mean squares B and W between and within clusters. For
        J clusters of sizes n_j and N rows in all, n = (N - sum(n_j^2) / N) / (J - 1).
        """
        rows = levels[0]
        means, counts = self.means(rows)
        total, clusters = counts.sum(axis=0), (counts > 0).sum(axis=0)
        within = _ratio(np.nansum((rows - means[self.codes]) ** 2, axis=0), total - clusters)
        between = _ratio(np.nansum(counts * (means - _mean(rows)) ** 2, axis=0), clusters - 1)
        size = _ratio(total - _ratio((counts**2).sum(axis=0), total), clusters - 1)
        return _ratio(between - within, between + (size - 1) * within)


class GroupChecks:
    """The requested statistics that apply to one group of a model, at all its levels."""

    def __init__(self, model: Formulation, group: int, statistics: list[str]) -> None:
        self.table, self.group = model.table.of_columns, group
        levels = range(len(self.table.levels))
        self.rows = model.data.units((group, 0))
        self.clusters = [
            _Clusters(model.data.cluster_codes((group, level))) for level in levels[1:]
        ]
        # The log odds of extra zeros are no column.
        by_level = [
            [name for name in self.table.responses((group, k)) if name in model.response_names]
            for k in levels
        ]
        self.names = [list(dict.fromkeys(by_level[0] + names)) for names in by_level]
        self.columns = [
            [model.response_names.index(name) for name in names] for names in self.names
        ]
        observed = self._levels(model.responses)
        self.checks = [
            check
            for level in levels
            for check in self._checks(level, observed)
            if check.statistic in statistics and check.subjects
        ]
        if model.data.occasions and "autocorrelation" in statistics:
            over_time = Autocorrelations(model.data, group, self.names[0])
            self.checks.append(Check("autocorrelation", 0, over_time.subjects, over_time))

    def _levels(self, responses: Reals) -> list[Reals]:
        """Return the group's responses by row, and then each higher level's cluster means."""
        of_group = responses[self.rows]
        by_level = [of_group[:, columns] for columns in self.columns]
        return [
            by_level[0],
            *(x.means(rows)[0] for x, rows in zip(self.clusters, by_level[1:], strict=True)),
        ]

    def values(self, responses: Reals) -> Reals:
        """Return all the checks' values in one vector, given the (rows, responses) array."""
        levels = self._levels(responses)
        return np.concatenate([[], *(check.compute(levels) for check in self.checks)])

    def _checks(self, level: int, observed: list[Reals]) -> Iterator[Check]:
        """Yield a level's checks. At level 0, correlations are of deviations from cluster means."""
        names = self.names[level]
        singly = [(name,) for name in names]
        # Means and frequencies belong to the level at which a response is observed.
        observed_here = [
            k for k, name in enumerate(names) if self.table.home_level(self.group, name) == level
        ]
        yield Check(
            "mean",
            level,
            [singly[k] for k in observed_here],
            lambda y: _mean(y[level][:, observed_here]),
        )
        yield Check("sd", level, singly, lambda y: _sd(y[level]))
        i, j = np.triu_indices(len(names), 1)
        centre = np.asarray if level else self._deviations
        pairs = list(itertools.combinations(names, 2))
        yield Check(
            "correlation", level, pairs, lambda y: pairwise_correlation(centre(y[level]))[i, j]
        )
        # With one classification, its level needs no mention.
        if level == 0 and len(self.clusters) == 1:
            yield Check("icc", 0, singly, self.clusters[0].icc)
        elif level and len(self.clusters) > 1:
            yield Check("icc", level, singly[: len(self.names[0])], self.clusters[level - 1].icc)
        yield from _frequency_checks(
            level, {k: names[k] for k in observed_here}, observed[level], self.table.discrete
        )

    def _deviations(self, rows: Reals) -> Reals:
        """Subtract the cluster means of each classification in turn."""
        for clusters in self.clusters:
            rows = rows - clusters.means(rows)[0][clusters.codes]
        return rows


def _frequency_checks(
    level: int, names: dict[int, str], observed: Reals, discrete: Mapping[str, Family]
) -> Iterator[Check]:
    """Yield the checks of zeros for counts, and of categories and association for items.

    A censored or two-part response is checked for its share at each limit or at 0, its spikes.

    An item is a categorical response, or any with few distinct values. A replicated value counts as
    the nearest observed category. Association is the log odds ratio of two items, each split near
    its median, with 0.5 added to every cell.
    """
    distinct = {k: np.unique(observed[~np.isnan(observed[:, k]), k]) for k in names}
    declared = {
        k: discrete[names[k]]
        for k, x in distinct.items()
        if names[k] in discrete and not discrete[names[k]].continuous and len(x)
    }
    categorical = {k: family for k, family in declared.items() if family.categories}
    counts = [
        k
        for k, x in distinct.items()
        if k not in categorical
        and (k in declared or (len(x) > _MOST_CATEGORIES and x[0] == 0 and not (x % 1).any()))
    ]
    yield Check(
        "zeros",
        level,
        [(names[k],) for k in counts],
        lambda y: _share(y[level][:, counts], y[level][:, counts] < 0.5),
    )
    spikes = [(k, x) for k in names if names[k] in discrete for x in discrete[names[k]].spikes]
    columns, values = [k for k, _ in spikes], [x for _, x in spikes]
    yield Check(
        "spikes",
        level,
        [(f"{names[k]} = {x:g}",) for k, x in spikes],
        lambda y: _share(y[level][:, columns], y[level][:, columns] == values),
    )
    item_values = {
        k: np.array(categorical[k].codes) if k in categorical else x
        for k, x in distinct.items()
        if k in categorical or 1 < len(x) <= min(_MOST_CATEGORIES, len(observed) / 3)
    }
    labels = {
        k: categorical[k].categories
        if k in categorical
        else list(map(category_label, item_values[k]))
        for k in item_values
    }
    edges = {k: np.r_[-np.inf, (x[1:] + x[:-1]) / 2, np.inf] for k, x in item_values.items()}

    def frequencies(levels: list[Reals]) -> Reals:
        y = levels[level]
        tallies = [np.histogram(y[~np.isnan(y[:, k]), k], edges[k])[0] for k in item_values]
        return np.concatenate([tally / tally.sum() for tally in tallies])

    yield Check(
        "categories",
        level,
        [(f"{names[k]} = {x}",) for k in item_values for x in labels[k]],
        frequencies,
    )
    items: Ints = np.array(list(item_values), dtype=np.int64)
    cuts = np.array([_middle_cut(observed[:, k], edges[k][1:-1]) for k in item_values])
    i, j = np.triu_indices(len(items), 1)

    def log_odds_ratios(levels: list[Reals]) -> Reals:
        y = levels[level]
        high = (y[:, items] > cuts).astype(np.float64)
        low = (y[:, items] <= cuts).astype(np.float64)
        both, neither, mixed = high.T @ high + 0.5, low.T @ low + 0.5, high.T @ low + 0.5
        return np.log(both * neither / (mixed * mixed.T))[i, j]

    pairs = [(names[a], names[b]) for a, b in itertools.combinations(item_values, 2)]
    yield Check("association", level, pairs, log_odds_ratios)


def _middle_cut(values: Reals, cuts: Reals) -> float:
    """Return the cut that splits the observed values most evenly."""
    observed = values[~np.isnan(values)]
    return float(min(cuts, key=lambda cut: abs((observed > cut).mean() - 0.5)))


def _ratio(top: Reals, bottom: Reals | Ints) -> Reals:
    """Divide, with NaN where `bottom` is not positive."""
    return top / np.where(bottom > 0, bottom, np.nan)


def _share(values: Reals, chosen: np.ndarray) -> Reals:
    """Return the share of each column's observed values that the mask `chosen` marks."""
    return _ratio(chosen.sum(axis=0), (~np.isnan(values)).sum(axis=0))


def _mean(values: Reals) -> Reals:
    return _ratio(np.nansum(values, axis=0), (~np.isnan(values)).sum(axis=0))


def _sd(values: Reals) -> Reals:
    squares = np.nansum((values - _mean(values)) ** 2, axis=0)
    return np.sqrt(_ratio(squares, (~np.isnan(values)).sum(axis=0) - 1))
