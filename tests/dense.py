"""An independent oracle for Gaussian models: one dense normal density per row or cluster.

It reads only the public parameter table, `parameters(model)` with every `value` filled in. At each
level the variables are v = a + B v + e, with e ~ N(0, Psi). So their mean is (I - B)^-1 a and their
covariance (I - B)^-1 Psi (I - B)^-T, where a holds the intercepts and the predictors' effects. A
cluster of n rows stacks n copies of the within level and one of the between level.
"""

import numpy as np
import pandas as pd
from scipy import linalg, stats


def _moments(rows, data):
    """Return the mean of one level's variables for each row of `data`, and their covariance."""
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
            shifts[:, at[lhs]] += value * np.asarray(
                data[rhs] if rhs in data else _derived_column(rhs, data)
            )
    total = np.linalg.inv(np.eye(len(names)) - paths)
    return (
        pd.DataFrame(shifts @ total.T, data.index, names),
        pd.DataFrame(total @ psi @ total.T, names, names),
    )


def _derived_column(name, data):
    """Return a product such as `x:z`, or a dummy such as `kind[b]`, from the data's columns."""
    if ":" in name:
        return np.prod(
            [data[x] if x in data else _derived_column(x, data) for x in name.split(":")], axis=0
        )
    column, category = name.rstrip("]").split("[")
    return (data[column].astype(str) == category).astype(float)


def dense_units(table, data, cluster, group):
    """Yield each row's or cluster's key, variables, their mean and covariance, and their values.

    A variable is (name, row), with the row "between" for one of the cluster. A response that is
    split over the levels is the sum of its parts. A latent or missing value is NaN.
    """
    data = data.reset_index(drop=True)
    for label, rows in table[~table["op"].isin([":=", "~mean", "~sd"])].groupby("group"):
        group_data = data if group is None else data[data[group] == label]
        means, within = _moments(rows[rows["level"] == "within"], group_data)
        shifts, between = means[[]], pd.DataFrame()
        if cluster is not None:
            shifts, between = _moments(rows[rows["level"] == cluster], group_data)
        within_names, between_names = list(within), list(between)
        means, shifts, within, between = (
            x.to_numpy(float) for x in (means, shifts, within, between)
        )
        labels = group_data.index.to_numpy()
        columns = {
            x: group_data[x].to_numpy(float) for x in within_names + between_names if x in data
        }
        for key, members in group_data.groupby(
            labels if cluster is None else cluster
        ).indices.items():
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
    """Return the normal log density of the observed values of each row or cluster."""
    log_likelihoods = {}
    for key, _, mean, covariance, values in dense_units(table, data, cluster, group):
        observed, log_likelihoods[key] = np.isfinite(values), 0.0
        if observed.any():
            log_likelihoods[key] = stats.multivariate_normal.logpdf(
                values[observed], mean[observed], covariance[observed][:, observed]
            )
    return pd.Series(log_likelihoods).sort_index()


def dense_log_likelihood(table, data, cluster=None, group=None):
    return dense_pointwise(table, data, cluster, group).sum()


def dense_conditional(table, data, cluster=None, group=None):
    """Return every variable's mean and variance given the data, by (name, level, row or cluster).

    With o for the observed variables, these are m + S[:, o] S[o, o]^-1 (y - m[o]) and the diagonal
    of S - S[:, o] S[o, o]^-1 S[o, :].
    """
    conditional = {}
    for key, parts, mean, covariance, values in dense_units(table, data, cluster, group):
        observed = np.isfinite(values)
        slopes = np.linalg.solve(covariance[observed][:, observed], covariance[observed]).T
        means = mean + slopes @ (values - mean)[observed]
        variances = np.diag(covariance - slopes @ covariance[observed])
        for (name, row), *moments in zip(parts, means, variances, strict=True):
            conditional[(name, 1, key) if row == "between" else (name, 0, row)] = moments
    return conditional


def dense_covariances(table, data, cluster=None, group=None):
    """Yield each row or cluster, its variables, and their covariance matrix given the data."""
    for key, parts, _, covariance, values in dense_units(table, data, cluster, group):
        observed = np.isfinite(values)
        slopes = np.linalg.solve(covariance[observed][:, observed], covariance[observed]).T
        yield key, parts, covariance - slopes @ covariance[observed]
