"""The likelihood as one dense normal density per cluster, from the public table alone."""

import numpy as np
import pandas as pd
from scipy import linalg, stats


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


def _units(table, data, cluster, group):
    """For each row or cluster: the mean and covariance of all its variables, and their values.

    A variable is (name, row), with the row "between" for a cluster's own. A response that is split
    over the levels is the sum of its parts.
    """
    data = data.reset_index(drop=True)
    for label, rows in table[table["op"] != ":="].groupby("group"):
        own = data if group is None else data[data[group] == label]
        means, within = _moments(rows[rows["level"] == "within"], own)
        shifts, between = means[[]], pd.DataFrame()
        if cluster is not None:
            shifts, between = _moments(rows[rows["level"] == cluster], own)
        for key, unit in own.groupby(own.index if cluster is None else cluster):
            parts = [(x, row) for row in unit.index for x in within] + [
                (x, "between") for x in between
            ]
            mean = np.r_[
                means.loc[unit.index].to_numpy().ravel(), shifts.loc[unit.index[0]].to_numpy()
            ]
            covariance = linalg.block_diag(*[within] * len(unit), between.to_numpy(float))
            adding, values = np.eye(len(parts)), np.full(len(parts), np.nan)
            for k, (name, row) in enumerate(parts):
                if name in data and row != "between":
                    values[k] = unit.loc[row, name]
                    if name in between:
                        adding[k, parts.index((name, "between"))] = 1
                elif name in data and name not in within:
                    values[k] = unit[name].max()
            yield key, parts, adding @ mean, adding @ covariance @ adding.T, values


def dense_pointwise(table, data, cluster=None, group=None):
    """`table` is `parameters(model)` with every `value` filled in."""
    found = {}
    for key, _, mean, covariance, values in _units(table, data, cluster, group):
        seen, found[key] = np.isfinite(values), 0.0
        if seen.any():
            found[key] = stats.multivariate_normal(mean[seen], covariance[seen][:, seen]).logpdf(
                values[seen]
            )
    return pd.Series(found).sort_index()


def dense_log_likelihood(table, data, cluster=None, group=None):
    return dense_pointwise(table, data, cluster, group).sum()


def dense_conditional(table, data, cluster=None, group=None):
    """The mean and variance of every variable given the data, by (name, level, row or cluster)."""
    found = {}
    for key, parts, mean, covariance, values in _units(table, data, cluster, group):
        seen = np.isfinite(values)
        gain = np.linalg.solve(covariance[seen][:, seen], covariance[seen]).T
        means = mean + gain @ (values - mean)[seen]
        variances = np.diag(covariance - gain @ covariance[seen])
        for (name, row), *moments in zip(parts, means, variances, strict=True):
            found[(name, 1, key) if row == "between" else (name, 0, row)] = moments
    return found
