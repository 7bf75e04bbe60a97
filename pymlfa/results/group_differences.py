"""Show which groups differ in the parameters that are approximately equal."""

import numpy as np
import pandas as pd
import xarray as xr

from pymlfa.arguments import tail_probability
from pymlfa.errors import ModelError
from pymlfa.kernels.jit import Reals
from pymlfa.results.posterior import Posterior
from pymlfa.spec.wiggle import approximately_equal_sets


def group_differences(fit: xr.DataTree, *, ci_prob: float = 0.95) -> pd.DataFrame:
    """List how far each group's parameter lies from the typical group's, under ``wiggle=``.

    The typical value is the median over the groups, in each draw, so that one deviant group does
    not make the others differ. Of two groups, each lies half their difference from it.

    Parameters
    ----------
    fit : xarray.DataTree
        Of a model with approximate invariance, across groups or by labels across time.
    ci_prob : float, default 0.95

    Returns
    -------
    pandas.DataFrame
        A row for each such parameter and group, the clearest difference first. ``estimate`` is the
        parameter's posterior mean, and ``difference`` its distance from the typical value, with
        an ``sd``, ``lower`` and ``upper``. ``differs`` says whether that interval excludes 0.

    Examples
    --------
    >>> import pymlfa as mlfa
    >>> pupils, text = mlfa.datasets.holzinger_swineford(), "f =~ x1 + x2 + x3; g =~ x4 + x5 + x6"
    >>> model = mlfa.cfa(text, pupils, group="school", wiggle=["loadings", "intercepts"])
    >>> fit = mlfa.sample(model, random_seed=1, progressbar=False)
    >>> mlfa.group_differences(fit).iloc[0][["lhs", "op", "differs"]].tolist()
    ['x3', '~1', np.True_]
    """
    posterior, tail = Posterior.of(fit), tail_probability(ci_prob)
    if not (sets := approximately_equal_sets(posterior.table)):
        raise ModelError(
            "No parameters are approximately equal. Fit the model with wiggle=, or pass a "
            "configural fit to alignment. For exact equalities, see modification_indices."
        )
    return differences_table(posterior, posterior.values, sets, tail)


def differences_table(
    posterior: Posterior, values: Reals, sets: list[list[int]], tail: float
) -> pd.DataFrame:
    """Compare each of a set's rows with the set's median. `values` is draws x the table's rows."""
    table, positions = posterior.table, [position for rows in sets for position in rows]
    differences = np.column_stack(
        [values[:, rows] - np.median(values[:, rows], axis=1, keepdims=True) for rows in sets]
    )
    lower, upper = np.quantile(differences, [tail, 1 - tail], axis=0)
    names = [
        posterior.place(*row.block) | dict(zip(("lhs", "op", "rhs"), row.key, strict=True))
        for row in (table.rows[position] for position in positions)
    ]
    frame = pd.DataFrame(names, [table.names[position] for position in positions]).assign(
        estimate=values[:, positions].mean(axis=0),
        difference=differences.mean(axis=0),
        sd=differences.std(axis=0),
        lower=lower,
        upper=upper,
        differs=(lower > 0) | (upper < 0),
    )
    clarity = (frame["difference"].abs() / frame["sd"]).round(9)
    return frame.iloc[np.argsort(-clarity.to_numpy(), kind="stable")]
