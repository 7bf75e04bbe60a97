"""Any model as one dense normal over all units' variables, with SciPy's densities on top."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import linalg, special, stats

from tests.dense import _moments


def cell_log_density(response, value, eta, exposure, cuts, spread):
    link = stats.norm if response.link == "probit" else stats.logistic
    if response.categories:
        at = response.codes.index(value)
        low, high = ((np.r_[-np.inf, cuts, np.inf][k] - eta) / spread for k in (at, at + 1))
        low, high = np.where(low + high > 0, (-high, -low), (low, high))
        return link.logcdf(high) + np.log(-np.expm1(link.logcdf(low) - link.logcdf(high)))
    if response.family == "binomial":
        failures = exposure - value
        chances = value * link.logcdf(eta / spread) + failures * link.logsf(eta / spread)
        return chances + np.log(special.comb(exposure, value))
    mean = exposure * np.exp(np.asarray(eta)[..., None])
    counts = stats.poisson(mean)
    if response.family == "negative_binomial":
        counts = stats.nbinom(1 / spread, 1 / (1 + spread * mean))
    if response.truncation is None:
        return counts.logpmf(value)[..., 0]
    every = counts.logpmf(np.arange(response.truncation + 1))
    return special.log_softmax(every, axis=-1)[..., int(value)]


@dataclass
class Stacked:
    """Everything is given the Gaussian cells, whose log density is `gaussian`."""

    parts: list
    """Name, level and unit."""
    mean: np.ndarray
    root: np.ndarray
    gaussian: float
    adding: np.ndarray
    """Discrete cells x parts."""
    cells: list
    """The arguments of `cell_log_density` but the predictor."""

    def cell_terms(self, z):
        eta = (self.mean + z @ self.root.T) @ self.adding.T
        terms = [cell_log_density(*c[:2], eta[..., k], *c[2:]) for k, c in enumerate(self.cells)]
        return np.moveaxis(np.reshape(terms, (len(terms), *z.shape[:-1])), 0, -1)

    def mode(self):
        z, loadings = np.zeros(self.root.shape[1]), self.adding @ self.root
        for _ in range(100):
            eta = self.adding @ self.mean + loadings @ z
            steps = np.array([-2, -1, 0, 1, 2]) * 5e-3
            around = [
                cell_log_density(*c[:2], e + steps, *c[2:])
                for e, c in zip(eta, self.cells, strict=True)
            ]
            around = np.reshape(around, (-1, 5))
            slope = around @ [1, -8, 0, 8, -1] / (12 * 5e-3)
            curve = around @ [1, -16, 30, -16, 1] / (12 * 5e-3**2)
            precision = np.eye(len(z)) + loadings.T * curve @ loadings
            step = np.linalg.solve(precision, loadings.T @ slope - z)
            z = z + step / max(1, np.abs(loadings @ step).max(initial=0))
            if np.abs(step).max(initial=0) < 1e-8:
                return z, precision
        raise AssertionError("No mode.")

    def laplace(self):
        z, precision = self.mode()
        return (
            self.gaussian + self.cell_terms(z).sum() - (z @ z + np.linalg.slogdet(precision)[1]) / 2
        )

    def importance(self, draws=20_000, seed=0):
        """Draws of the parts, their weights, and the log-likelihood."""
        z, precision = self.mode()
        proposal = stats.multivariate_t(z, np.linalg.inv(precision), df=30, seed=seed)
        z = proposal.rvs(draws).reshape(draws, -1)
        weights = (
            self.cell_terms(z).sum(axis=1) + stats.norm.logpdf(z).sum(axis=1) - proposal.logpdf(z)
        )
        total = special.logsumexp(weights)
        return (
            self.mean + z @ self.root.T,
            np.exp(weights - total),
            self.gaussian + total - np.log(draws),
        )


def stack(table, data, discrete, group=None, keep_noise=False):
    """`table` is `parameters(model)` with every `value` filled in."""
    data, parts, means, blocks, cells = data.reset_index(drop=True), [], [], [], {}
    for label, of_group in table[table["op"] != ":="].groupby("group"):
        own, spreads = data if group is None else data[data[group] == label], {}
        for level in table["level"].unique():
            rows = of_group[
                (of_group["level"] == level) & of_group["op"].isin(["=~", "~", "~~", "~1"])
            ].copy()
            variances = rows[(rows["op"] == "~~") & (rows["lhs"] == rows["rhs"])]
            homes = [x for x in variances["lhs"] if x in own and x not in spreads]
            for name in homes:
                spreads[name], response = None, discrete.get(name)
                at = variances.index[variances["lhs"] == name][0]
                if response and response.link != "log":
                    link = stats.norm if response.link == "probit" else stats.logistic
                    spreads[name] = np.sqrt(rows.loc[at, "value"] / link.var())
                    rows.loc[at, "value"] *= keep_noise
                elif response:
                    spreads[name] = of_group.query("op == '~disp' and lhs == @name")["value"].sum()
            shifts, covariance = _moments(rows, own)
            units = pd.Series(own.index, own.index) if level == "within" else own[level]
            for unit, members in own.groupby(units):
                parts += [(name, level, unit) for name in covariance]
                means += list(shifts.loc[members.index[0]])
                blocks.append(covariance.to_numpy())
                for name in homes:
                    seen = members.dropna(subset=name)
                    if len(seen):
                        cuts = of_group.query("op == '|' and lhs == @name").sort_values("rhs")
                        cuts = cuts["value"].to_numpy()
                        cells[name, seen.index[0]] = cuts, spreads[name]
    position = {part: k for k, part in enumerate(parts)}
    adding = np.zeros((len(cells), len(parts)))
    for k, (name, row) in enumerate(cells):
        for level in table["level"].unique():
            part = (name, level, row if level == "within" else data.loc[row, level])
            if part in position:
                adding[k, position[part]] = 1
    mean, covariance = np.array(means), linalg.block_diag(*blocks)
    normal = np.array([name not in discrete for name, _ in cells])
    values = np.array([float(data.loc[row, name]) for name, row in cells])
    given, gaussian = adding[normal], 0.0
    if normal.any():
        marginal = given @ covariance @ given.T
        gaussian = stats.multivariate_normal(given @ mean, marginal).logpdf(values[normal])
        gain = np.linalg.solve(marginal, given @ covariance).T
        mean = mean + gain @ (values[normal] - given @ mean)
        covariance = covariance - gain @ given @ covariance
    sizes, axes = np.linalg.eigh(covariance)
    described = []
    for ((name, row), rest), value in zip(cells.items(), values, strict=True):
        if name in discrete:
            exposure = discrete[name].trials or discrete[name].offset or 1
            exposure = data.loc[row, exposure] if isinstance(exposure, str) else exposure
            described.append((discrete[name], value, exposure, *rest))
    root = axes[:, sizes > 1e-11] * np.sqrt(sizes[sizes > 1e-11])
    return Stacked(parts, mean, root, gaussian, adding[~normal], described)
