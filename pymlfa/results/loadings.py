"""Arrange the loadings as a matrix of items by factors."""

from collections.abc import Hashable

import pandas as pd
import xarray as xr

from pymlfa.errors import ModelError
from pymlfa.results.posterior import Level, Posterior, read_group
from pymlfa.structure.quantities import Scope


def loading_matrix(
    fit: xr.DataTree,
    *,
    level: Level = "within",
    group: Hashable | None = None,
    standardized: bool | Scope = True,
) -> pd.DataFrame:
    """Return the posterior means of the loadings, with a row for each item.

    Parameters
    ----------
    fit : xarray.DataTree
    level : str, default "within"
        ``"within"`` for the rows, or the cluster column's name.
    group : optional
        The label of a group. The default is the first.
    standardized : bool or str, default True
        As in `summary`.

    Returns
    -------
    pandas.DataFrame
        A column for each factor, with 0 where the model has no loading. A factor that indicates a
        higher-order one has a row too. A random loading shows its mean over the clusters.

    Examples
    --------
    >>> import pymlfa as mlfa
    >>> pupils = mlfa.datasets.holzinger_swineford()
    >>> model = mlfa.cfa("visual =~ x1 + x2 + x3; verbal =~ x4 + x5 + x6", pupils)
    >>> fit = mlfa.sample(model, random_seed=1, progressbar=False)
    >>> mlfa.loading_matrix(fit).loc["x6"].round(1).to_dict()
    {'visual': 0.0, 'verbal': 0.8}
    """
    posterior = Posterior.of(fit)
    table, number = posterior.table, posterior.level(level)
    of_block = table.blocks[read_group(table, group), number]
    positions = [k for k in of_block if table.rows[k].op == "=~"]
    if not positions:
        others = dict.fromkeys(table.levels[row.level] for row in table.rows if row.op == "=~")
        hint = f" Pass level={next(iter(others))!r}." if others else ""
        raise ModelError(f"The model has no loadings at level {table.levels[number]!r}.{hint}")
    rows = [table.rows[k] for k in positions]
    means = posterior.scaled(standardized).mean(axis=(0, 1))
    items = pd.Index(list(dict.fromkeys(row.rhs for row in rows)), name="item")
    factors = pd.Index(list(dict.fromkeys(row.lhs for row in rows)), name="factor")
    matrix = pd.DataFrame(0.0, items, factors)
    for row, mean in zip(rows, means[positions], strict=True):
        matrix.loc[row.rhs, row.lhs] = mean
    return matrix
