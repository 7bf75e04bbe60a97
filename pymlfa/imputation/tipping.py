"""Repeat an analysis under a range of shifts of the imputed values, and find where it tips."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymlfa.arguments import Seed, count, flag, generator, one_of
from pymlfa.data.columns import column
from pymlfa.errors import ModelError, collecting, warn
from pymlfa.imputation.completed import Imputations
from pymlfa.imputation.delta import by_row
from pymlfa.imputation.impute import impute
from pymlfa.imputation.pooling import pool
from pymlfa.kernels.jit import Reals
from pymlfa.results.frames import restore_whole
from pymlfa.results.record import check_fit


def tipping_point(
    imputations: Imputations | xr.DataTree,
    analysis: Callable[[pd.DataFrame], Any],
    term: str,
    delta: Mapping[str, Sequence[float]],
    *,
    where: Any = None,
    m: int | None = None,
    df: float | Mapping[str, float] | None = None,
    ci_prob: float = 0.95,
    exponentiate: bool = False,
    random_seed: Seed = 0,
) -> pd.DataFrame:
    """Pool one term of an analysis under each of several shifts of one column's imputed values.

    Every shift starts from the same imputations, so the rows differ by the shift alone.

    Parameters
    ----------
    imputations : Imputations or xarray.DataTree
        Or their fit, which is imputed afresh. So changes to the frames belong in `analysis`.
    analysis : callable
        From a completed frame to a result that `pool` takes.
    term : str
        As `pool` names it.
    delta : mapping
        From one column to its shifts, as in `impute`: in its units, or of its log odds.
    where : pandas.Series or array of bool, optional
        The rows whose imputed values are shifted, such as those of one arm. The default is all.
    m : int, optional
        The default is the number of `imputations`, or 20 for a fit.
    df, ci_prob, exponentiate
        As in `pool`.
    random_seed : int or numpy.random.Generator, default 0

    Returns
    -------
    pandas.DataFrame
        The columns of `pool` for each shift, and ``tipped``: whether the conclusion differs from
        that without a shift. The conclusion is the side of 0 on which the interval lies, if any.
        ``attrs["tipping_point"]`` is the least shift at which it changes, by linear interpolation,
        or NaN if it does not.

    Examples
    --------
    >>> import pymlfa as mlfa
    >>> scores = mlfa.datasets.simulate_growth(100, missing=0.1, random_seed=1)
    >>> imputations = mlfa.multiple_imputation(scores, 5, random_seed=1, progressbar=False)
    >>> def gain(frame):
    ...     gains = frame["t4"] - frame["t1"]
    ...     return {"gain": gains.mean()}, [gains.var() / len(gains)]
    >>> mlfa.tipping_point(imputations, gain, "gain", {"t4": [-1, -2]})["tipped"].tolist()
    [False, False, False]
    """
    fit, m = _fit_and_count(imputations, m)
    if not callable(analysis):
        raise ModelError("analysis must be a function that fits one frame, and not a formula.")
    (name, shifts), exponentiate = _read_shifts(delta), flag(exponentiate, "exponentiate")
    data = restore_whole(check_fit(fit)["data"].to_dataset())[0]
    chosen = by_row(1.0, data.index, "where") if where is None else _read_where(where, data.index)
    if not (chosen * column(data, name).isna()).any():
        raise ModelError(f"No value of {name!r} is imputed in the rows that are to be shifted.")
    seed, rows = int(generator(random_seed).integers(2**63)), []
    with collecting() as warnings:
        for shift in shifts:
            frames = impute(
                fit, m, delta={name: shift * chosen}, random_seed=seed, progressbar=False
            )
            pooled = pool([analysis(frame) for frame in frames], df=df, ci_prob=ci_prob)
            pooled.index = pooled.index.map(str)
            rows.append(pooled.loc[one_of(term, list(pooled.index), "term")])
    for text, category in {str(x): type(x) for x in warnings}.items():
        warn(text, category)  # type: ignore[arg-type]
    table = pd.DataFrame(rows, pd.Index(shifts, name="delta"))
    side = 1 * (table["lower"] > 0) - (table["upper"] < 0)
    table["tipped"] = side != side[0.0]
    point = _least_tipping_shift(table, side)
    if exponentiate:
        table[["estimate", "lower", "upper"]] = np.exp(table[["estimate", "lower", "upper"]])
    table.attrs = {"tipping_point": point}
    return table


def _fit_and_count(
    imputations: Imputations | xr.DataTree, m: int | None
) -> tuple[xr.DataTree, int]:
    if not isinstance(imputations, Imputations):
        return imputations, count(20 if m is None else m, "m", least=2)
    if imputations.fit is None:
        raise ModelError("These imputations have no fit. Shift another program's with map.")
    if imputations._stack.edited:
        raise ModelError(
            "These frames were changed, and tipping_point imputes afresh. Make the changes inside "
            "the analysis function, and pass imputations.fit."
        )
    return imputations.fit, count(len(imputations) if m is None else m, "m", least=2)


def _read_where(where: Any, index: pd.Index) -> Reals:
    values = pd.Series(where) if np.ndim(where) == 1 else pd.Series([None])
    if values.hasnans or not values.isin([True, False]).all():
        raise ModelError("where must be True or False in each row of the data, and never missing.")
    return by_row(where, index, "where")


def _read_shifts(delta: object) -> tuple[str, list[float]]:
    """Return the column, and its shifts in rising order with 0 among them."""
    try:
        ((name, given),) = delta.items()  # type: ignore[attr-defined]
        return str(name), sorted({0.0, *map(float, np.asarray(given, float).ravel())})
    except (AttributeError, TypeError, ValueError):
        raise ModelError(
            "delta must map one column to its shifts, as in {'y': [-1, -2, -3]}."
        ) from None


def _least_tipping_shift(table: pd.DataFrame, side: pd.Series) -> float:
    """Go outwards from 0 in both directions, to where an end of the interval first crosses 0."""
    points = []
    for outwards in (table.loc[0.0:], table.loc[:0.0].iloc[::-1]):
        if outwards["tipped"].any():
            after = int(outwards["tipped"].to_numpy().argmax())
            end = "lower" if (side[0.0] or side[outwards.index[after]]) > 0 else "upper"
            pair = outwards[end].iloc[after - 1 : after + 1].sort_values()
            points.append(float(np.interp(0.0, pair, pair.index)))
    return min(points, key=abs, default=np.nan)
