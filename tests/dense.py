"""The likelihood as one dense normal density per cluster, from the public table alone."""

import numpy as np
import pandas as pd
from scipy import stats


def _moments(rows, data):
    """Means for each row of `data`, and the covariance, of one level's modelled variables."""
    names = list(rows.loc[(rows["op"] == "~~") & (rows["lhs"] == rows["rhs"]), "lhs"])
    paths = pd.DataFrame(0.0, index=names, columns=names)
    psi = paths.copy()
    shifts = pd.DataFrame(0.0, index=data.index, columns=names)
    for lhs, op, rhs, value in rows[["lhs", "op", "rhs", "value"]].itertuples(index=False):
        if op == "~~":
            psi.loc[lhs, rhs] = psi.loc[rhs, lhs] = value
        elif op == "=~":
            paths.loc[rhs, lhs] = value
        elif op == "~1":
            shifts[lhs] += value
        elif rhs in names:
            paths.loc[lhs, rhs] = value
        else:
            shifts[lhs] += value * (data[rhs] if rhs in data else _made(rhs, data))
    total = np.linalg.inv(np.eye(len(names)) - paths.to_numpy())
    return (
        pd.DataFrame(shifts.to_numpy() @ total.T, data.index, names),
        pd.DataFrame(total @ psi.to_numpy() @ total.T, names, names),
    )


def _made(name, data):
    if ":" in name:
        return np.prod([data[x] if x in data else _made(x, data) for x in name.split(":")], axis=0)
    column, category = name.rstrip("]").split("[")
    return (data[column].astype(str) == category).astype(float)


def dense_log_likelihood(table, data, cluster=None, group=None):
    """`table` is `parameters(model)` with every `value` filled in."""
    data = data.reset_index(drop=True)
    total = 0.0
    for label, rows in table[table["op"] != ":="].groupby("group"):
        own = data if group is None else data[data[group] == label]
        mean, within = _moments(rows[rows["level"] == "within"], own)
        between = pd.DataFrame()
        if cluster is not None:
            shift, between = _moments(rows[rows["level"] == cluster], own)
            mean = mean.add(shift, fill_value=0.0)
        names = [name for name in mean.columns if name in data]
        by_row = np.array([name in within for name in names])
        within, between = (
            x.reindex(index=names, columns=names, fill_value=0.0).to_numpy()
            for x in (within, between)
        )
        for _, unit in own.groupby(own.index if cluster is None else cluster):
            values = unit[names].to_numpy(float, copy=True)
            # A cluster-level response counts once.
            values[:, ~by_row] = np.nan
            values[0, ~by_row] = unit[names].max().to_numpy(float)[~by_row]
            size, seen = len(unit), np.isfinite(values).ravel()
            covariance = np.kron(np.eye(size), within) + np.kron(np.ones((size, size)), between)
            if seen.any():
                gap = (values - mean.loc[unit.index, names].to_numpy()).ravel()[seen]
                total += stats.multivariate_normal(cov=covariance[np.ix_(seen, seen)]).logpdf(gap)
    return total
