"""Report a fit's items as item response theory does: discriminations, difficulties, information."""

from collections.abc import Hashable

import numpy as np
import pandas as pd
import xarray as xr

from pymlfa.errors import ModelError, listing, warn
from pymlfa.families.base import Given
from pymlfa.kernels.jit import Reals
from pymlfa.results.posterior import Posterior, evenly, read_group
from pymlfa.results.record import read_table
from pymlfa.results.summary import describe_draws
from pymlfa.structure.item_response import Item, irt_items

POINTS = np.linspace(-4, 4, 81).round(1)
"""The standardised values of a factor at which curves are computed."""
_CURVE_DRAWS = 200


def item_parameters(fit: xr.DataTree, *, ci_prob: float = 0.95) -> pd.DataFrame:
    """Estimate the discriminations and difficulties of the binary and ordinal items.

    They are those of the graded response model, P(y > k) = F(a (theta - b_k)), for a factor theta
    of mean 0 and variance 1. F is the item's link: multiply a probit's discrimination by 1.7 to
    set it beside a logit's. Groups or occasions that share loadings use the first one's theta.
    With clusters they are for the average cluster, and `cluster_parameters` has each one's own.

    An item with several factors has a discrimination for each. Its difficulties are then in sds of
    the combination of those factors that it measures.

    Parameters
    ----------
    fit : xarray.DataTree
    ci_prob : float, default 0.95

    Returns
    -------
    pandas.DataFrame
        A row for each ``item`` and ``parameter``, which is ``discrimination`` or ``difficulty``.
        ``factor`` or ``threshold`` says which one. The columns of `summary` from ``mean`` follow.
        A weak item's difficulty has long tails, so read its ``median``.

    Examples
    --------
    >>> import pymlfa as mlfa
    >>> tests = mlfa.datasets.holzinger_swineford()[["x4", "x5", "x6"]]
    >>> model = mlfa.cfa("verbal =~ x4 + x5 + x6", tests > tests.median(), std_lv=True)
    >>> fit = mlfa.sample(model, random_seed=1, progressbar=False)
    >>> list(mlfa.item_parameters(fit).index[:2])
    ['x4 discrimination verbal', 'x4 difficulty False|True']
    """
    posterior = Posterior.of(fit)
    table, records, names, columns = posterior.table, [], [], []
    for item in categorical_items(irt_items(*posterior.implied.without_lags(posterior.values))):
        assert item.family is not None
        scale = item.family.scale(Given(0.0, 1.0, item.parameters))[:, 0]
        quantities = {("discrimination", f, ""): slope / scale for f, slope in item.slopes.items()}
        for name, tau in zip(
            item.family.thresholds.values(), item.parameters["thresholds"], strict=True
        ):
            quantities["difficulty", "", name] = (tau[:, 0] - item.location) / item.common_sd
        for (parameter, factor, threshold), draws in quantities.items():
            records.append(
                posterior.place(item.group, item.level)
                | {
                    "item": item.name,
                    "parameter": parameter,
                    "factor": factor,
                    "threshold": threshold,
                }
            )
            name = f"{item.name} {parameter} {factor or threshold}"
            names.append(table.qualified(name, (item.group, item.level)))
            columns.append(draws.reshape(posterior.by_chain.shape[:2]))
    return pd.DataFrame(records, names).assign(**describe_draws(np.stack(columns, -1), ci_prob))


def item_information(fit: xr.DataTree, *, group: Hashable | None = None) -> pd.DataFrame:
    """Estimate how much each item, and the whole test, tells of each factor along its range.

    A person's standard error is about 1 / sqrt(the test's information). The items count as
    independent given the factors, and the other factors as known and at their means. The model
    needs a binary or ordinal item, and its continuous items and counts are then included.

    Parameters
    ----------
    fit : xarray.DataTree
    group : optional
        The label of a group. The default is the first.

    Returns
    -------
    pandas.DataFrame
        Posterior means, indexed by ``factor`` and by its standardised value ``theta``, from -4 to
        4. There is a column for each item, whose sum is the test's information.

    Examples
    --------
    >>> import pymlfa as mlfa
    >>> tests = mlfa.datasets.holzinger_swineford()[["x4", "x5", "x6"]]
    >>> model = mlfa.cfa("verbal =~ x4 + x5 + x6", tests > tests.median(), std_lv=True)
    >>> fit = mlfa.sample(model, random_seed=1, progressbar=False)
    >>> print(abs(mlfa.item_information(fit).loc["verbal"].sum(axis=1).idxmax()) < 0.5)
    True
    """
    by_factor = {
        factor: pd.DataFrame({name: x.mean(axis=0) for name, x in curves.items()}, POINTS)
        for factor, curves in information_draws(fit, group).items()
    }
    return pd.concat(by_factor, names=["factor", "theta"]).fillna(0.0)


def information_draws(fit: xr.DataTree, group: Hashable | None) -> dict[str, dict[str, Reals]]:
    """Return draws x `POINTS` of the information, by factor and item."""
    curves: dict[str, dict[str, Reals]] = {}
    for item in items_for_curves(fit, group):
        for factor in item.slopes:
            curves.setdefault(factor, {})[item.name] = item.information(factor, POINTS)
    table, items = read_table(fit), {name for by_item in curves.values() for name in by_item}
    if dependent := [
        " ~~ ".join(row.variables)
        for row in (table.rows[k] for k in table.blocks[read_group(table, group), 0])
        if row.is_covariance and not row.zero and items.issuperset(row.variables)
    ]:
        warn(
            f"The information treats the items as independent, and the model has "
            f"{listing(dependent)}. A positive covariance makes the test's information too high."
        )
    return curves


def items_for_curves(fit: xr.DataTree, group: Hashable | None) -> list[Item]:
    """Return one group's items under a few draws. Some must be categorical."""
    posterior = Posterior.of(fit)
    values = posterior.values[evenly(len(posterior.values), _CURVE_DRAWS)]
    number = read_group(posterior.table, group)
    items = [x for x in irt_items(*posterior.model.without_lags(values)) if x.group == number]
    categorical_items(items)  # This refuses a model without any.
    return items


def categorical_items(items: list[Item]) -> list[Item]:
    if not (chosen := [item for item in items if item.family and item.family.categories]):
        raise ModelError(
            "The model has no binary or ordinal item that loads on a factor. Items that hold "
            "numbers are taken as continuous, unless ordered= or family= names them."
        )
    return chosen
