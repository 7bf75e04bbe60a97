"""Any model as one dense normal over all units' variables, with SciPy's densities on top."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import linalg, special, stats

from tests.dense import _moments


def cell_log_density(response, value, eta, exposure, cuts, spread):
    log_cdf = special.log_ndtr if response.link == "probit" else special.log_expit
    if response.categories:
        at, edges = response.codes.index(value), [-np.inf, *cuts, np.inf]
        low, high = ((edges[k] - eta) / spread for k in (at, at + 1))
        low, high = np.where(low + high > 0, (-high, -low), (low, high))
        return log_cdf(high) + np.log(-np.expm1(log_cdf(low) - log_cdf(high)))
    if response.family == "binomial":
        failures = exposure - value
        probabilities = value * log_cdf(eta / spread) + failures * log_cdf(-eta / spread)
        return probabilities + np.log(special.comb(exposure, value))
    mean = exposure * np.exp(np.asarray(eta)[..., None])
    counts = value if response.truncation is None else np.arange(response.truncation + 1)
    if response.family == "poisson":
        log_masses = stats.poisson.logpmf(counts, mean)
    elif response.family == "negative_binomial":
        log_masses = stats.nbinom.logpmf(counts, 1 / spread, 1 / (1 + spread * mean))
    else:
        raise NotImplementedError(f"There is no reference density for {response.family}.")
    if response.truncation is None:
        return log_masses[..., 0]
    return special.log_softmax(log_masses, axis=-1)[..., int(value)]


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
                    link_variance = 1.0 if response.link == "probit" else np.pi**2 / 3
                    spreads[name] = np.sqrt(rows.loc[at, "value"] / link_variance)
                    rows.loc[at, "value"] *= keep_noise
                elif response:
                    spreads[name] = of_group.query("op == '~disp' and lhs == @name")["value"].sum()
            shifts, covariance = _moments(rows, own)
            units = pd.Series(own.index, own.index) if level == "within" else own[level]
            thresholds = of_group[of_group["op"] == "|"].sort_values("rhs")
            cuts = {x: thresholds["value"][thresholds["lhs"] == x].to_numpy() for x in homes}
            observed = {name: own[name].notna().to_numpy() for name in homes}
            for unit, members in own.groupby(units).indices.items():
                parts += [(name, level, unit) for name in covariance]
                means += list(shifts.to_numpy()[members[0]])
                blocks.append(covariance.to_numpy())
                for name in homes:
                    seen = members[observed[name][members]]
                    if len(seen):
                        cells[name, own.index[seen[0]]] = cuts[name], spreads[name]
    position = {part: k for k, part in enumerate(parts)}
    adding = np.zeros((len(cells), len(parts)))
    levels, records = list(table["level"].unique()), data.to_dict("records")
    for k, (name, row) in enumerate(cells):
        for level in levels:
            part = (name, level, row if level == "within" else records[row][level])
            if part in position:
                adding[k, position[part]] = 1
    mean, covariance = np.array(means), linalg.block_diag(*blocks)
    normal = np.array([name not in discrete for name, _ in cells])
    values = np.array([float(records[row][name]) for name, row in cells])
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
            exposure = records[row][exposure] if isinstance(exposure, str) else exposure
            described.append((discrete[name], value, exposure, *rest))
    root = axes[:, sizes > 1e-11] * np.sqrt(sizes[sizes > 1e-11])
    return Stacked(parts, mean, root, gaussian, adding[~normal], described)
