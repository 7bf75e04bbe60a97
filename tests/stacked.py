"""An independent oracle for discrete responses, and for any number of levels.

The variables of all rows and clusters are stacked into one normal vector, which is conditioned on
the Gaussian responses exactly. What is left is `mean + root @ z`, for standard normal z. The
discrete responses have SciPy's densities given z, so the likelihood is

    p(Gaussian cells) * integral of N(z; 0, I) * product of p(discrete cell | z) dz.

A cell is one observed value of one response. A part is one variable of one row or cluster.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import linalg, special, stats

from tests.dense import _moments


def cell_log_density(response, value, eta, exposure, cuts, spread):
    """Return the log probability of a discrete response's `value`, given its linear predictor.

    With F the link's distribution function, category k has the probability F((cuts[k] - eta) /
    spread) - F((cuts[k - 1] - eta) / spread). A binomial has `exposure` trials with the probability
    F(eta / spread). A count has the mean mu = exposure * exp(eta), and a negative binomial the
    variance mu + spread * mu^2. For Student's t, `spread` is the scale and the degrees of freedom.
    """
    if response.family == "student_t":
        scale, df = spread
        return stats.t.logpdf(value, df, eta, scale)
    log_cdf = special.log_ndtr if response.link == "probit" else special.log_expit
    if response.categories:
        at, edges = response.codes.index(value), [-np.inf, *cuts, np.inf]
        low, high = ((edges[k] - eta) / spread for k in (at, at + 1))
        low, high = np.where(low + high > 0, (-high, -low), (low, high))
        return log_cdf(high) + np.log(-np.expm1(log_cdf(low) - log_cdf(high)))
    if response.family == "binomial":
        failures = exposure - value
        log_probability = value * log_cdf(eta / spread) + failures * log_cdf(-eta / spread)
        return log_probability + np.log(special.comb(exposure, value))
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
    """The parts' distribution given the Gaussian cells, whose log density is `gaussian`."""

    parts: list
    """Each part's name, level, and row or cluster."""
    mean: np.ndarray
    root: np.ndarray
    gaussian: float
    adding: np.ndarray
    """Discrete cells x parts: 1 where the part adds to the cell's linear predictor."""
    cells: list
    """For each discrete cell, the arguments of `cell_log_density` other than `eta`."""

    def cell_terms(self, z):
        """Return each discrete cell's log probability given z, along a last axis."""
        eta = (self.mean + z @ self.root.T) @ self.adding.T
        terms = [cell_log_density(*c[:2], eta[..., k], *c[2:]) for k, c in enumerate(self.cells)]
        return np.moveaxis(np.reshape(terms, (len(terms), *z.shape[:-1])), 0, -1)

    def mode(self):
        """Return the mode of z and its precision, by Newton's method on finite differences."""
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
        """Return Laplace's approximation to the log-likelihood."""
        z, precision = self.mode()
        return (
            self.gaussian + self.cell_terms(z).sum() - (z @ z + np.linalg.slogdet(precision)[1]) / 2
        )

    def importance(self, draws=20_000, seed=0):
        """Return weighted draws of the parts, the weights, and the log-likelihood.

        The method is importance sampling from a t distribution about the mode.
        """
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
    """Build the `Stacked` model from `parameters(model)` with every `value` filled in.

    `discrete` maps the discrete responses to their descriptions. A probit's or logit's residual
    normally goes into the cell's density. With `keep_noise` it stays in the normal vector, where it
    may be correlated.
    """
    data, parts, means, blocks, cells = data.reset_index(drop=True), [], [], [], {}
    for label, of_group in table[table["op"] != ":="].groupby("group"):
        group_data, spreads = data if group is None else data[data[group] == label], {}
        for level in table["level"].unique():
            rows = of_group[
                (of_group["level"] == level) & of_group["op"].isin(["=~", "~", "~~", "~1"])
            ].copy()
            variances = rows[(rows["op"] == "~~") & (rows["lhs"] == rows["rhs"])]
            responses = [x for x in variances["lhs"] if x in group_data and x not in spreads]
            for name in responses:
                spreads[name], response = None, discrete.get(name)
                at = variances.index[variances["lhs"] == name][0]
                if response and response.family == "student_t":
                    df = of_group.query("op == '~df' and lhs == @name")["value"].item()
                    spreads[name] = np.sqrt(rows.loc[at, "value"]), df
                    rows.loc[at, "value"] = 0.0
                elif response and response.link != "log":
                    link_variance = 1.0 if response.link == "probit" else np.pi**2 / 3
                    spreads[name] = np.sqrt(rows.loc[at, "value"] / link_variance)
                    rows.loc[at, "value"] *= keep_noise
                elif response:
                    spreads[name] = of_group.query("op == '~disp' and lhs == @name")["value"].sum()
            shifts, covariance = _moments(rows, group_data)
            units = (
                pd.Series(group_data.index, group_data.index)
                if level == "within"
                else group_data[level]
            )
            thresholds = of_group[of_group["op"] == "|"].sort_values("rhs")
            cuts = {x: thresholds["value"][thresholds["lhs"] == x].to_numpy() for x in responses}
            observed = {name: group_data[name].notna().to_numpy() for name in responses}
            for unit, members in group_data.groupby(units).indices.items():
                parts += [(name, level, unit) for name in covariance]
                means += list(shifts.to_numpy()[members[0]])
                blocks.append(covariance.to_numpy())
                for name in responses:
                    observed_rows = members[observed[name][members]]
                    if len(observed_rows):
                        cells[name, group_data.index[observed_rows[0]]] = cuts[name], spreads[name]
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
        slopes = np.linalg.solve(marginal, given @ covariance).T
        mean = mean + slopes @ (values[normal] - given @ mean)
        covariance = covariance - slopes @ given @ covariance
    sizes, axes = np.linalg.eigh(covariance)
    described = []
    for ((name, row), rest), value in zip(cells.items(), values, strict=True):
        if name in discrete:
            exposure = discrete[name].trials or discrete[name].offset or 1
            exposure = records[row][exposure] if isinstance(exposure, str) else exposure
            described.append((discrete[name], value, exposure, *rest))
    root = axes[:, sizes > 1e-11] * np.sqrt(sizes[sizes > 1e-11])
    return Stacked(parts, mean, root, gaussian, adding[~normal], described)
