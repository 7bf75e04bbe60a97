"""Choose the number of factors by parallel analysis (Horn, 1965), and draw its scree plot.

The eigenvalues of the items' correlation matrix are set against those of data in which each item's
values are shuffled (Buja and Eyuboglu, 1992). That keeps the items' distributions and their gaps.
"""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pymlfa.arguments import Names, Seed, count, generator, probability
from pymlfa.data.classifications import read_clusters, read_groups
from pymlfa.data.columns import as_frame, column, numbers
from pymlfa.data.discrete import read_discrete
from pymlfa.data.moments import pairwise_correlation
from pymlfa.errors import DataError, listing
from pymlfa.factories.arguments import one_column, other_columns, read_items
from pymlfa.factories.responses import PerResponse, ResponseOptions, describe_responses
from pymlfa.families.base import Family
from pymlfa.kernels.jit import Ints, Reals
from pymlfa.numerics.latent_correlations import category_scores, latent_correlations
from pymlfa.results.plots.canvas import ALERT, MAIN, panels

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def parallel_analysis(
    data: pd.DataFrame,
    *,
    items: Names | None = None,
    family: PerResponse[str] = None,
    ordered: bool | Names | None = None,
    group: str | None = None,
    cluster: str | None = None,
    draws: int = 100,
    prob: float = 0.95,
    random_seed: Seed = 0,
) -> pd.DataFrame:
    """Count the eigenvalues of the items' correlations that exceed those of shuffled data.

    Categorical items have polychoric correlations, and counts are taken as log(1 + count). Each
    correlation uses the rows that have both items.

    Parameters
    ----------
    data, items, family, ordered
        As in `efa`.
    group, cluster : str, optional
        The items are centred, and shuffled, inside each group or cluster. The result is then the
        number of factors within them. Categorical items' correlations are then approximate, and run
        low where the means differ much.
    draws : int, default 100
        The number of shuffled data sets.
    prob : float, default 0.95
        The quantile of their eigenvalues that stands for chance.
    random_seed : int or numpy.random.Generator, default 0

    Returns
    -------
    pandas.DataFrame
        A row for each number of ``factors``, with the ``eigenvalue``, its level by ``chance``, and
        whether to ``retain`` it: if it and all before it exceed chance.

    Examples
    --------
    >>> import pymlfa as mlfa
    >>> pupils, items = mlfa.datasets.holzinger_swineford(), [f"x{k}" for k in range(1, 10)]
    >>> print(mlfa.parallel_analysis(pupils, items=items)["retain"].sum())
    3
    """
    frame, rng = as_frame(data), generator(random_seed)
    group, cluster = one_column(group, "group"), one_column(cluster, "cluster")
    listed = read_items(other_columns(frame, (group, cluster)) if items is None else items)
    families = describe_responses(frame, listed, (), ResponseOptions(family, ordered=ordered))[0]
    groups = None if group is None else read_groups(frame, group)
    units = groups if cluster is None else read_clusters(frame, cluster, groups)
    codes = np.zeros(len(frame), dtype=np.int64) if units is None else units.codes
    columns, thresholds = zip(
        *(_scores(column(frame, x), families.get(x)) for x in listed), strict=True
    )
    sizes = [np.nanmax(np.abs(x)) for x in columns]
    if units is not None:
        columns = tuple(x - units.means(x)[codes] for x in columns)
    # Centring leaves rounding errors in a column that is constant in each cluster.
    varies = [np.nanstd(x) > 1e-10 * size for x, size in zip(columns, sizes, strict=True)]
    if constant := [name for name, flag in zip(listed, varies, strict=True) if not flag]:
        where = "" if units is None else f" within the values of {cluster or group!r}"
        raise DataError(f"{listing(constant)} does not vary{where}. Leave it out of items=.")

    def eigenvalues(columns: Any) -> Reals:
        of_scores = np.nan_to_num(pairwise_correlation(np.column_stack(columns)))
        return np.linalg.eigvalsh(latent_correlations(of_scores, list(thresholds)))[::-1]

    shuffled = [
        eigenvalues([_shuffled(x, codes, rng) for x in columns])
        for _ in range(count(draws, "draws"))
    ]
    observed, chance = (
        eigenvalues(columns),
        np.quantile(shuffled, probability(prob, "prob"), axis=0),
    )
    return pd.DataFrame(
        {
            "eigenvalue": observed,
            "chance": chance,
            "retain": np.logical_and.accumulate(observed > chance),
        },
        pd.RangeIndex(1, len(listed) + 1, name="factors"),
    )


def _scores(values: pd.Series, family: Family | None) -> tuple[Reals, Reals]:
    """Return an item's numeric scores, and its thresholds if it has categories."""
    if family is None or family.continuous:
        return numbers(values), np.zeros(0)
    codes = read_discrete(values, family)
    if not family.categories:
        return np.log1p(codes), np.zeros(0)
    cuts = family.standard_cuts(codes)
    # A missing value sorts last, and so finds the NaN.
    return np.r_[category_scores(cuts), np.nan][np.searchsorted(family.codes, codes)], cuts


def _shuffled(scores: Reals, codes: Ints, rng: np.random.Generator) -> Reals:
    """Permute the observed scores inside each group or cluster."""
    rows = np.flatnonzero(np.isfinite(scores))
    rows = rows[np.argsort(codes[rows], kind="stable")]
    result = scores.copy()
    result[rows] = scores[rows[np.argsort(codes[rows] + rng.random(len(rows)))]]
    return result


def plot_scree(data: pd.DataFrame, **options: Any) -> "Figure":
    """Plot the eigenvalues of the items' correlations, beside those that chance would give.

    Parameters
    ----------
    data : pandas.DataFrame
    **options
        The arguments of `parallel_analysis`, such as ``items`` and ``ordered``.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> import pymlfa as mlfa
    >>> pupils, items = mlfa.datasets.holzinger_swineford(), [f"x{k}" for k in range(1, 10)]
    >>> mlfa.plot_scree(pupils, items=items).axes[0].get_title()
    'Parallel analysis suggests 3 factors'
    """
    table = parallel_analysis(data, **options)
    figure, (panel,) = panels(1, (6.0, 3.6))
    retained, faces = int(table["retain"].sum()), np.where(table["retain"], MAIN, "white")
    panel.plot(table.index, table["eigenvalue"], color=MAIN, label="The data")
    panel.scatter(table.index, table["eigenvalue"], s=24, c=faces, edgecolors=MAIN, zorder=3)
    chance = f"Shuffled data, {100 * options.get('prob', 0.95):g}% quantile"
    panel.plot(table.index, table["chance"], color=ALERT, linestyle="--", label=chance)
    panel.set(xlabel="Factor", ylabel="Eigenvalue", ylim=(min(0, table["eigenvalue"].min()), None))
    panel.set_title(f"Parallel analysis suggests {retained} factor{'s' * (retained != 1)}")
    panel.locator_params(axis="x", integer=True)
    panel.legend(frameon=False)
    return figure
