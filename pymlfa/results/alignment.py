"""Compare many groups' factor means and variances by alignment (Asparouhov and Muthén, 2014).

A configural model fits equally well whatever those are. In each posterior draw, alignment chooses
the ones that leave the fewest large differences in loadings and intercepts between the groups.
"""

from collections.abc import Hashable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import xarray as xr

from pymlfa.arguments import count, tail_probability
from pymlfa.errors import ModelError, UnsupportedError, listing, warn
from pymlfa.kernels.jit import Reals
from pymlfa.numerics.alignment import align
from pymlfa.results.group_differences import differences_table
from pymlfa.results.posterior import Posterior, evenly, read_group
from pymlfa.spec.table import Table
from pymlfa.spec.wiggle import has_difference_prior
from pymlfa.structure.variances import block_means, implied_variances

_HIGHEST_SHARE_DIFFERING = 0.25
"""Muthén and Asparouhov's (2014) rough limit for trusting an alignment."""


@dataclass(frozen=True, repr=False, eq=False)
class Alignment:
    """What `alignment` returns.

    Attributes
    ----------
    table : pandas.DataFrame
        A row for each factor and group, with the posterior mean of the factor's ``mean`` and
        ``variance``, and for each of those ``_sd``, ``_lower`` and ``_upper``.
    differences : pandas.DataFrame
        The aligned loadings, intercepts and thresholds, as `group_differences` lists them.
    draws : xarray.Dataset
        ``mean`` and ``variance`` by draw, factor and group, for ranks and contrasts.
    """

    table: pd.DataFrame
    differences: pd.DataFrame
    draws: xr.Dataset

    def __repr__(self) -> str:
        differs = self.differences["differs"]
        return (
            f"{self.table.drop(columns=['mean_sd', 'variance_sd']).round(2).to_string()}\n"
            f"{differs.sum():,} of {len(differs):,} aligned parameters differ from the typical "
            "group's. See .differences."
        )


def alignment(
    fit: xr.DataTree, *, reference: Hashable | None = None, draws: int = 1000, ci_prob: float = 0.95
) -> Alignment:
    """Estimate each group's factor means and variances, without assuming exact invariance.

    It assumes that most loadings and intercepts are nearly the same in all groups.

    Parameters
    ----------
    fit : xarray.DataTree
        A configural model of one level: the same factors in two or more groups, with nothing held
        equal. Each item loads on one factor, and may be continuous, categorical or a count.
    reference : optional
        The label of the group whose factors have mean 0 and variance 1. The default is the first.
    draws : int, default 1000
        The number of posterior draws to align.
    ci_prob : float, default 0.95

    Returns
    -------
    Alignment

    Warns
    -----
    ModelWarning
        If over a quarter of a factor's parameters differ, so that its means may be biased.

    Examples
    --------
    >>> import pymlfa as mlfa
    >>> pupils = mlfa.datasets.simulate_two_level(400, 1, random_seed=1)
    >>> model = mlfa.cfa("f =~ y1 + y2 + y3; g =~ y4 + y5 + y6", pupils, group="girl")
    >>> fit = mlfa.sample(model, random_seed=1, progressbar=False)
    >>> mlfa.alignment(fit, reference=0).table.loc[("f", 0), ["mean", "variance"]].tolist()
    [0.0, 1.0]
    """
    posterior, tail = Posterior.of(fit), tail_probability(ci_prob)
    table, first = posterior.table, read_group(posterior.table, reference)
    values = posterior.values[evenly(len(posterior.values), count(draws, "draws", least=2))]
    factors, aligned = _configural_factors(table), values.copy()
    means, variances, differences = [], [], []
    for factor, loadings in factors.items():
        mean, sd, sets = _align_factor(posterior, factor, loadings, first, values, aligned)
        means.append(mean)
        variances.append(sd**2)
        differences.append(differences_table(posterior, aligned, sets, tail))
        if (share := differences[-1]["differs"].mean()) > _HIGHEST_SHARE_DIFFERING:
            warn(
                f"{share:.0%} of the aligned parameters of {factor!r} differ between the groups. "
                "Beyond about a quarter, its means and variances may be biased."
            )
    labels = [posterior.place(group, 0)["group"] for group in range(len(table.groups))]
    by_name = {"mean": np.stack(means, axis=1), "variance": np.stack(variances, axis=1)}
    columns: dict[str, Reals] = {}
    for name, of_name in by_name.items():
        flat = of_name.reshape(len(values), -1)
        lower, upper = np.quantile(flat, [tail, 1 - tail], axis=0)
        columns |= {name: flat.mean(axis=0), f"{name}_sd": flat.std(axis=0, ddof=1)}
        columns |= {f"{name}_lower": lower, f"{name}_upper": upper}
    coords = {"factor": list(factors), "group": labels}
    return Alignment(
        pd.DataFrame(columns, pd.MultiIndex.from_product(coords.values(), names=list(coords))),
        pd.concat(differences).sort_values("differs", ascending=False, kind="stable"),
        xr.Dataset({name: (("draw", *coords), x) for name, x in by_name.items()}, coords),
    )


def _configural_factors(table: Table) -> dict[str, list[list[int]]]:
    """Return each factor's loadings' positions, as groups x items. Refuse any other model."""
    if len(table.groups) < 2:
        raise ModelError("alignment needs a fit with group= and two or more groups.")
    if len(table.levels) > 1 or table.varying or replace(table, survey=None).general_features:
        raise UnsupportedError(
            "alignment needs one level, without products or unknown categories. For many clusters "
            "with loadings of their own, see random_loading_irt and rv()."
        )
    for tied in ([table.rows[k] for k in rows] for rows in table.parameters.values()):
        if len({row.group for row in tied}) > 1 or has_difference_prior(tied[0]):
            raise ModelError(
                f"alignment needs a configural fit, and {table.name(tied[0])!r} is held equal to "
                "another group's. Leave out group_equal, wiggle and shared labels."
            )
    by_group = [
        {row.key: k for k in rows if (row := table.rows[k]).op == "=~" and not row.zero}
        for rows in table.blocks.values()
    ]
    keys = [key for key in by_group[0] if not table.is_latent((0, 0), key[2])]
    if not keys or any(loadings.keys() != by_group[0].keys() for loadings in by_group):
        raise ModelError("alignment needs the same factors, with the same items, in every group.")
    items = [item for _, _, item in keys]
    if crossing := [item for item in dict.fromkeys(items) if items.count(item) > 1]:
        raise UnsupportedError(
            f"alignment needs each item to load on one factor, and {listing(crossing)} loads on "
            "several. Remove the cross-loadings, or use wiggle=."
        )
    return {
        factor: [[loadings[key] for key in keys if key[0] == factor] for loadings in by_group]
        for factor in dict.fromkeys(key[0] for key in keys)
    }


def _align_factor(
    posterior: Posterior,
    factor: str,
    loading_rows: list[list[int]],
    reference: int,
    values: Reals,
    aligned: Reals,
) -> tuple[Reals, Reals, list[list[int]]]:
    """Return a factor's means and sds, and write its aligned parameters into `aligned`.

    Return also the rows of each of those parameters, by group.
    """
    model, table, groups = posterior.model, posterior.table, range(len(posterior.table.groups))
    items = [table.rows[position].rhs for position in loading_rows[0]]
    at = [model.blocks[group, 0].position[factor] for group in groups]
    sds = np.column_stack(
        [implied_variances(model, (g, 0), values)[:, at[g]] ** 0.5 for g in groups]
    )
    means = np.column_stack([block_means(model, (g, 0), values)[:, at[g]] for g in groups])
    # A threshold counts as minus an intercept.
    locations = [
        [k for x in items for k in table.thresholds.get((g, x), [table.intercept_rows[g, 0, x]])]
        for g in groups
    ]
    owners = [items.index(table.rows[k].lhs) for k in locations[0]]
    is_intercept = np.array([table.rows[k].op == "~1" for k in locations[0]])
    at_mean = values[:, [[table.intercept_rows[g, 0, x] for x in items] for g in groups]]
    at_mean = at_mean + values[:, loading_rows] * means[..., None]
    intercepts = at_mean[..., owners] - np.where(is_intercept, 0.0, values[:, locations])
    loadings = values[:, loading_rows] * sds[..., None]
    # A factor's sign is arbitrary in each group, and a weak marker's may change between draws.
    positive = loadings[:, reference].mean(axis=0)
    loadings *= np.where(loadings @ positive < 0, -1.0, 1.0)[..., None]
    # In sds of the continuous items, the result does not depend on their units.
    units = np.array(
        [np.nanstd(model.data.values[x]) if table.is_continuous(x) else 1.0 for x in items]
    )
    sizes = np.array([len(model.members[group, 0]) for group in groups], dtype=float)
    standard = loadings / units
    mean, sd = align(standard, intercepts / units[owners], standard[..., owners], sizes, reference)
    aligned[:, loading_rows] = loadings = loadings / sd[..., None]
    shifted = intercepts - loadings[..., owners] * mean[..., None]
    aligned[:, locations] = np.where(is_intercept, shifted, -shifted)
    return mean, sd, np.column_stack([loading_rows, locations]).T.tolist()
