"""Check the cluster labels, and that each variable varies at the levels where the model names it.

Level 0 is the rows of the data, and level k has the clusters `data.clusters[k - 1]`. A block is one
group at one level.
"""

import itertools

import numpy as np

from pymlfa.data.classifications import Classification
from pymlfa.data.dataset import Dataset
from pymlfa.errors import DataError, DataWarning, advice, listing, warn
from pymlfa.spec.lags import RESIDUAL_SUFFIX
from pymlfa.spec.table import ROTATION, Table

_FEWEST_CLUSTERS = 10
"""With fewer, the variances of random coefficients depend on their priors."""

_FEWEST_EQUAL = 5
"""Fewer equal values than this in a cluster are a tie, from which the chains stay away."""


def check_clusters(data: Dataset, table: Table) -> None:
    """Check the labels, the variation at each level, and the nesting."""
    check_classifications(data, table)
    for level, clusters in enumerate(data.clusters, start=1):
        _check_variation(data, table, level, clusters)
    check_nesting(data, table)


def check_classifications(data: Dataset, table: Table) -> None:
    """Check each level's labels, and each pair of levels for being equal or wrongly crossed."""
    for level, clusters in enumerate(data.clusters, start=1):
        check_labels(data, table, level, clusters)
    for inner, outer in itertools.permutations(data.clusters, 2):
        if inner.nested_in(outer) and inner.size == outer.size:
            raise DataError(
                f"{inner.name!r} and {outer.name!r} label the same clusters, so their levels "
                "cannot be told apart. Keep one."
            )
        if _restarts_inside(inner, outer):
            remedy = advice(
                python=f"make the labels unique: data[{inner.name!r}] = "
                f"data.groupby([{outer.name!r}, {inner.name!r}]).ngroup()",
                command_line=f'write --cluster "{outer.name}:{inner.name},{outer.name}"',
            )
            warn(
                f"The labels of {inner.name!r} recur in every {outer.name!r}, so the two are read "
                f"as crossed. If each {outer.name!r} has its own, {remedy}.",
                DataWarning,
            )


def check_labels(data: Dataset, table: Table, level: int, clusters: Classification) -> None:
    """Refuse a level with a single cluster, or with a single row in each.

    Warn of clusters that span groups, and of groups with one cluster.
    """
    if clusters.size < 2 or clusters.size == data.size:
        problem = "the same in every row" if clusters.size < 2 else "different in every row"
        raise DataError(
            f"The cluster label {clusters.name!r} is {problem}, so the two levels cannot be told "
            "apart. Check the column, or leave that level out."
        )
    if clusters.labels.has_duplicates:
        shared = clusters.labels[clusters.labels.duplicated()].unique()
        warn(
            f"The clusters {listing(shared)} occur in more than one group, and count as a "
            "separate cluster in each. If the groups cut across the clusters, use the group as a "
            "within-level predictor instead.",
            DataWarning,
        )
    for group, name in enumerate(table.groups):
        if len(data.matrix([], (group, level))) < 2:
            warn(
                f"Group {name!r} has one cluster, so its between level rests on the prior.",
                DataWarning,
            )


def check_cluster_numbers(data: Dataset, table: Table) -> None:
    """Warn of too few clusters for a level's random coefficients.

    The limits are those of Asparouhov and Muthen (2012, section 3.5).
    """
    for block in dict.fromkeys(node[:2] for node in table.coefficients):
        count = len(data.matrix([], block))
        effects = [x for x in table.factors(block) if (*block, x) in table.coefficients]
        effects += table.responses(block)
        default_prior_rows = [
            row
            for positions in table.parameters.values()
            if all(table.rows[k].block == block for k in positions)
            and not (row := table.rows[positions[0]]).prior
            and row.rule != ROTATION
        ]
        where = table.qualified(table.levels[block[1]], (block[0], 0))
        if count <= len(effects) and any(
            row.is_covariance or row.op == "=~" for row in default_prior_rows
        ):
            warn(
                f"{where!r} has {count} clusters for {len(effects)} random effects, too few to "
                "estimate how they covary. Let the effects be independent, or give their factor's "
                "free loadings small-variance priors such as normal(1, 0.3) with its variance free "
                "(Asparouhov and Muthen, 2012, section 3.5).",
                DataWarning,
            )
        elif count < _FEWEST_CLUSTERS and any(row.is_variance for row in default_prior_rows):
            how = advice(
                python=", which priors_from() can take from a first fit",
                command_line=" with --priors",
            )
            warn(
                f"{where!r} has only {count} clusters, so the variances of its random effects "
                f"depend on their priors. Give them informative ones{how}, or let fewer "
                "coefficients vary (Asparouhov and Muthen, 2012, section 3.5).",
                DataWarning,
            )


def _observed_variables(table: Table, level: int) -> list[str]:
    blocks = [block for block in table.blocks if block[1] == level]
    return list(dict.fromkeys(x for b in blocks for x in table.responses(b) + table.predictors(b)))


def _check_variation(data: Dataset, table: Table, level: int, clusters: Classification) -> None:
    """Refuse a variable that is named at a level where it does not vary.

    One at this level must differ between the clusters, and one at a level nested in it must vary
    inside some cluster.
    """
    from_text = any(row.place for row in table.rows)
    for name in _observed_variables(table, level):
        values = data.values[name]
        if np.nanstd(clusters.means(values)) < 1e-9 * np.nanstd(values):
            rewrite = "" if from_text else "write the model with sem() and "
            raise DataError(
                f"{name!r} is named at the level of {clusters.name!r}, but has the same mean in "
                f"every cluster. Use its values before centring, or {rewrite}name it at the within "
                "level only."
            )
    inner = [
        k for k, other in enumerate(data.clusters, 1) if k != level and other.nested_in(clusters)
    ]
    # Time is constant in a wave, and can still have a slope for each person.
    slopes = [row for row in table.rows if row.random and not row.product]
    exempt = {row.cause for row in slopes} - {
        row.cause for row in slopes if level in table.random_levels(row)
    }
    exempt -= {name for block in table.blocks for name in table.responses(block)}
    for lower in (0, *inner):
        for name in (x for x in _observed_variables(table, lower) if x not in exempt):
            # Where each cluster of a crossed level is measured once, the rows may still differ.
            if not _varies(data, clusters, name) and (
                len(data.clusters) == 1 or _observed_twice_in_a_cluster(clusters, data.values[name])
            ):
                where = "" if from_text else ", as multilevel_factor() and sem() can"
                raise DataError(
                    f"{name!r} is named at the {table.levels[lower]} level, but is constant inside "
                    f"every cluster of {clusters.name!r}. Name it at that between level "
                    f"only{where}."
                )


def _varies(data: Dataset, clusters: Classification, name: str) -> bool:
    """Return whether a variable, or another dummy of its column, varies inside some cluster."""
    columns = {x: [column for column, _ in source] for x, source in data.sources.items()}
    siblings = (x for x, source_columns in columns.items() if source_columns == columns[name])
    return any(clusters.varies(data.values[x]).any() for x in siblings)


def _observed_twice_in_a_cluster(clusters: Classification, values: np.ndarray) -> bool:
    return bool(np.bincount(clusters.codes, ~np.isnan(values)).max() > 1)


def check_nesting(data: Dataset, table: Table) -> None:
    """Refuse a cluster-level response that is also named at a level crossed with its clusters."""
    for group, level in table.blocks:
        for name in table.responses((group, level)):
            home = table.home_level(group, name) or 0
            if 0 < home < level and not data.clusters[home - 1].nested_in(data.clusters[level - 1]):
                raise DataError(
                    f"{name!r} has one value for each {table.levels[home]!r}, so it can have no "
                    "part "
                    f"at {table.levels[level]!r}, which cuts across those clusters. Name it at one "
                    "of the two."
                )


def _restarts_inside(inner: Classification, outer: Classification) -> bool:
    """Return whether `inner`'s labels seem to restart in each `outer`, as classes 1, 2, 3 do."""
    if inner.size >= outer.size:
        return False
    cells = np.unique(outer.codes * inner.size + inner.codes)
    owners, labels = np.divmod(cells, inner.size)
    in_sequence = labels == np.arange(len(cells)) - np.searchsorted(owners, owners)
    # With one row in a cell there is no nested level to mistake it for.
    return bool(in_sequence.mean() > 0.8 and outer.size < len(cells) <= len(inner.codes) / 1.5)


def check_random_variances(data: Dataset, table: Table) -> None:
    """Refuse a random variance of a response that is constant in some cluster.

    That cluster's likelihood grows without bound as its variance falls, and the posterior with it.
    """
    for row in (table.rows[position] for position in table.log_variance_rows):
        name = row.lhs if row.lhs in data.values else row.lhs.removesuffix(RESIDUAL_SUFFIX)
        if row.level or not row.random or name not in data.values or not table.is_gaussian(name):
            continue
        for clusters in (data.clusters[level - 1] for level in table.random_levels(row)):
            rows, values = data.units((row.group, 0)), data.values[name]
            counts = np.bincount(clusters.codes[rows], ~np.isnan(values[rows]), clusters.size)
            if (constant := (counts >= _FEWEST_EQUAL) & ~clusters.varies(values)).any():
                raise DataError(
                    f"{name!r} never varies inside {listing(clusters.labels[constant])} of "
                    f"{clusters.name!r}, so a random variance would fall to 0 there and ruin the "
                    f"fit. Leave that variance fixed, or set {name!r} to missing in those clusters."
                )
