"""The likelihood as one dense normal density per cluster, from the public table alone."""

import numpy as np
import pandas as pd
from scipy import linalg, stats


def _moments(rows, data):
    """Means for each row of `data`, and the covariance, of one level's modelled variables."""
    entries = list(zip(*(rows[column] for column in ("lhs", "op", "rhs", "value")), strict=True))
    names = [lhs for lhs, op, rhs, _ in entries if op == "~~" and lhs == rhs]
    at = {name: k for k, name in enumerate(names)}
    paths, psi = np.zeros((2, len(names), len(names)))
    shifts = np.zeros((len(data), len(names)))
    for lhs, op, rhs, value in entries:
        if op == "~~":
            psi[at[lhs], at[rhs]] = psi[at[rhs], at[lhs]] = value
        elif op == "=~":
            paths[at[rhs], at[lhs]] = value
        elif op == "~1":
            shifts[:, at[lhs]] += value
        elif rhs in names:
            paths[at[lhs], at[rhs]] = value
        else:
            shifts[:, at[lhs]] += value * np.asarray(data[rhs] if rhs in data else _made(rhs, data))
    total = np.linalg.inv(np.eye(len(names)) - paths)
    return (
        pd.DataFrame(shifts @ total.T, data.index, names),
        pd.DataFrame(total @ psi @ total.T, names, names),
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
        within_names, between_names = list(within), list(between)
        means, shifts, within, between = (
            x.to_numpy(float) for x in (means, shifts, within, between)
        )
        labels = own.index.to_numpy()
        columns = {x: own[x].to_numpy(float) for x in within_names + between_names if x in data}
        for key, members in own.groupby(labels if cluster is None else cluster).indices.items():
            parts = [(x, row) for row in labels[members] for x in within_names]
            parts += [(x, "between") for x in between_names]
            mean = np.r_[means[members].ravel(), shifts[members[0]]]
            covariance = linalg.block_diag(np.kron(np.eye(len(members)), within), between)
            adding, values = np.eye(len(parts)), np.full(len(parts), np.nan)
            for k, (name, row) in enumerate(parts):
                if name in columns and row != "between":
                    values[k] = columns[name][members[k // len(within_names)]]
                    if name in between_names:
                        adding[k, parts.index((name, "between"))] = 1
                elif name in columns and name not in within_names:
                    values[k] = np.fmax.reduce(columns[name][members])
            yield key, parts, adding @ mean, adding @ covariance @ adding.T, values


def dense_pointwise(table, data, cluster=None, group=None):
    """`table` is `parameters(model)` with every `value` filled in."""
    found = {}
    for key, _, mean, covariance, values in _units(table, data, cluster, group):
        seen, found[key] = np.isfinite(values), 0.0
        if seen.any():
            found[key] = stats.multivariate_normal.logpdf(
                values[seen], mean[seen], covariance[seen][:, seen]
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


def dense_covariances(table, data, cluster=None, group=None):
    """Yield each row or cluster, its variables, and their covariance matrix given the data."""
    for key, parts, _, covariance, values in _units(table, data, cluster, group):
        seen = np.isfinite(values)
        gain = np.linalg.solve(covariance[seen][:, seen], covariance[seen]).T
        yield key, parts, covariance - gain @ covariance[seen]
