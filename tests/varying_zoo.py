"""Models with random slopes, random loadings or products, and an independent oracle for them.

Given its clusters' effects, a row follows an ordinary model of one level, which `dense_row` builds
from the public parameter table alone. The joint density of the data and the effects is then

    p(effects) * product over the rows of p(row | effects),

whose first factor is `cluster_prior`. The pins are recorded under these names.
"""

import itertools
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special, stats

import pymlfa as mlfa
from tests.dense import _moments
from tests.generalized_zoo import _KINDS
from tests.helpers import ignoring
from tests.stacked import Stacked

_TWO = {"cluster": "school"}
_CROSSED = {"cluster": ["school", "area"]}

# The text, the options, and by level the coefficients that change sign together in a cluster.
VARYING = {
    "slopes": (
        'level: 1\ny1 ~ rv("s")*x + sex\ny2 ~ rv("t")*y1 + y3\n'
        "level: 2\ny1 + s ~ w\ns ~~ y1\nys ~ t",
        _TWO,
        {},
    ),
    "loadings": (
        'level: 1\nf =~ rv("a")*y1 + rv("b")*y2 + rv("c")*y3\nf ~ rv("m")*1\ny1 ~~ y2\n'
        "level: 2\ng =~ NA*a + b + y1 + y2\ng ~~ 1*g\ny3 ~~ y3\nm ~ w",
        _TWO,
        {"school": [["a", "b", "c", "m"]]},
    ),
    "variances": (
        'level: 1\ne =~ rv("s")*y1\ny1 ~ x\nf =~ y2 + y3\nh =~ 0.7*rv("t")*f\nh ~~ 1*h\n'
        "f ~~ 0.5*f\ne ~~ 0*h\nlevel: 2\ny1 ~~ s",
        _TWO,
        {"school": [["s"], ["t"]]},
    ),
    "no residuals above": (
        'level: 1\nf =~ rv("a")*y1 + rv("b")*y2 + rv("c")*y3\n'
        "level: 2\ng =~ NA*y1 + y2 + y3\ng ~~ 1*g\ny1 ~~ 0*y1\ny2 ~~ 0*y2\ny3 ~~ 0*y3",
        _TWO,
        {"school": [["a", "b", "c"]]},
    ),
    "items": (
        'level: 1\nf =~ rv("a")*u1 + rv("b")*o1 + rv("c")*n1\nf ~ rv("m")*1 + sex\n'
        "level: 2\nu1 ~~ u1\no1 ~~ o1",
        _TWO,
        {},
    ),
    "two factors": (
        'level: 1\nf =~ 1*u1 + rv("a")*o1\ng =~ 1*o2 + rv("a")*c1\ng ~ rv("b")*f\n'
        "level: 2\no1 ~~ o1",
        _TWO | {"link": "logit"},
        {},
    ),
    "mixed": (
        'level: 1\nf =~ y1 + rv("a")*u1 + c1 + rv("b")*y2\nc1 ~~ c1\nc2 ~ rv("s")*y3\ny3 ~ x\n'
        "level: 2\ny1 ~~ y1\nc2 ~~ s",
        _TWO,
        {},
    ),
    "covariates": ("f =~ y1 + y2 + y3\ng =~ 0\ng ~~ 1*g\ny1 + y2 ~ g:x\ny3 ~ sex:f\nf ~ x", {}, {}),
    "covariates of items": ("f =~ u1 + o1 + c1\no1 + c1 ~ f:sex", {}, {}),
    "cluster covariates": (
        "level: 1\ny1 ~~ y2\ny1 ~ x\nlevel: 2\ng =~ NA*y1 + y2\ng ~~ 1*g\ny1 + y2 ~ g:x\ng ~ w",
        _TWO,
        {},
    ),
    "crossed": (
        'level: 1\nf =~ rv("a")*u1 + rv("b")*o1\nf ~ rv("m")*1 + rv("s")*x\n'
        "level: school\nm ~~ s\na ~~ a\nu1 ~~ u1\nlevel: area\na ~~ b\nu1 ~~ u1",
        _CROSSED,
        {},
    ),
    "random items": (
        'level: 1\ny1 ~~ y1\nu1 ~~ u1\nlevel: school\ng =~ rv("a")*u1 + y1\nu1 ~~ 0*u1\n'
        "level: area\nu1 ~~ u1",
        _CROSSED,
        {},
    ),
    "groups": (
        'level: 1\nf =~ 1*y1 + rv("a")*y2 + rv("b")*o1\nlevel: 2\ny1 ~~ y1',
        _TWO | {"group": "side", "group_equal": "loadings"},
        {},
    ),
}
PROBIT_COVARIANCE = (
    'level: 1\nf =~ rv("a")*u1 + rv("b")*o1 + u2\nu1 ~~ o1\nlevel: 2\na ~~ a',
    _TWO,
    {},
)


def varying_model(entry, data, **others):
    syntax, options, _ = entry
    family = {x: _KINDS[x[0]] for x in data if x[0] in _KINDS and len(x) == 2 and x in syntax}
    with ignoring():
        return mlfa.sem(syntax, data, family=family, **options | others)


def _varies(x):
    return bool(x.random) or ":" in x.rhs


def level_moments(table, level, data):
    """Return the means for each row of `data`, and the covariance, without the varying paths."""
    rows = table[(table["level"] == level) & table["op"].isin(["=~", "~", "~~", "~1"])]
    return _moments(rows[[not _varies(x) for x in rows.itertuples()]], data)


@dataclass
class DenseRow(Stacked):
    """One row's variables, given its clusters and its Gaussian cells."""

    def moments(self):
        """Return the log-likelihood and the parts' means and sds, by adaptive Gauss-Hermite."""
        mode, precision = self.mode()
        nodes, weights = np.polynomial.hermite_e.hermegauss([1, 60, 40, 20, 10][len(mode)])
        at = np.array(list(itertools.product(range(len(nodes)), repeat=len(mode))), dtype=int)
        root = np.linalg.cholesky(np.linalg.inv(precision))
        z = mode + nodes[at] @ root.T
        terms = (np.log(weights / weights.sum()) + nodes**2 / 2)[at].sum(axis=1)
        terms += self.cell_terms(z).sum(axis=1) - (z**2).sum(axis=1) / 2
        parts, shares = self.mean + z @ self.root.T, special.softmax(terms)
        total = self.gaussian + special.logsumexp(terms) + np.log(np.diag(root)).sum()
        return total, shares @ parts, np.sqrt(shares @ (parts - shares @ parts) ** 2)


def dense_row(table, row, clusters, discrete, keep_noise):
    """Build one row's model, with each varying path at its value in the row's clusters.

    `table` is a list of the parameter table's rows. `clusters` maps a level and a variable's name
    to its value in this row's cluster.
    """
    names = [x.lhs for x in table if x.level == "within" and x.op == "~~" and x.lhs == x.rhs]
    at, size = {name: k for k, name in enumerate(names)}, len(names)
    (paths, psi), (shifts, above) = np.zeros((2, size, size)), np.zeros((2, size))
    for (_, name), value in clusters.items():
        above[at.get(name, 0)] += value * (name in at and name in row)
    for x in table:
        if x.op == "~~" and x.level == "within":
            psi[at[x.lhs], at[x.rhs]] = psi[at[x.rhs], at[x.lhs]] = x.value
        elif x.op in ("=~", "~", "~1") and (x.level == "within" or _varies(x)):
            (cause, effect), value = (x.lhs, x.rhs) if x.op == "=~" else (x.rhs, x.lhs), x.value
            if x.random:
                value = sum(part for (_, name), part in clusters.items() if name == x.random)
            if ":" in cause:
                cause, covariate = sorted(cause.split(":"), key=lambda name: name in row)
                value *= row[covariate]
            if x.level != "within":
                above[at[effect]] += value * clusters[x.level, cause]
            elif cause in at:
                paths[at[effect], at[cause]] += value
            else:
                shifts[at[effect]] += value * row.get(cause, 1.0)
    observed, cells = [name for name in names if not np.isnan(row.get(name, np.nan))], []
    for name in (name for name in observed if name in discrete):
        cuts = sorted(x.value for x in table if (x.lhs, x.op) == (name, "|"))
        spread = sum(x.value for x in table if (x.lhs, x.op) == (name, "~disp")) or 1.0
        cells.append((discrete[name], row[name], 1, cuts, spread))
        psi[at[name], at[name]] *= keep_noise or not discrete[name].categories
    total = np.linalg.inv(np.eye(size) - paths)
    mean, covariance, gaussian = total @ shifts + above, total @ psi @ total.T, 0.0
    if given := [at[name] for name in observed if name not in discrete]:
        values, marginal = [row[names[k]] for k in given], covariance[np.ix_(given, given)]
        gaussian = stats.multivariate_normal(mean[given], marginal).logpdf(values)
        slopes = np.linalg.solve(marginal, covariance[given]).T
        mean, covariance = (
            mean + slopes @ (values - mean[given]),
            covariance - slopes @ covariance[given],
        )
    sizes, axes = np.linalg.eigh(covariance)
    adding = np.eye(size)[[at[name] for name in observed if name in discrete]]
    root = axes[:, sizes > 1e-10] * np.sqrt(sizes[sizes > 1e-10])
    return DenseRow(names, mean, root, gaussian, adding, cells)


def dense_rows(table, data, discrete, deviations, group=None, keep_noise=False):
    """Return a `DenseRow` for each row of `data`.

    `deviations` maps a level to a frame of clusters x variables: the effects less their means.
    """
    by_row = {}
    for label, group_table in table.groupby("group"):
        rows, records = (
            data if group is None else data[data[group] == label],
            list(group_table.itertuples()),
        )
        clusters = pd.DataFrame(index=rows.index)
        for level, frame in deviations.items():
            means = level_moments(group_table, level, rows)[0]
            for name in frame:
                clusters[level, name] = means[name] + frame.loc[rows[level], name].to_numpy()
        for position, row in rows.to_dict("index").items():
            above = clusters.loc[position].to_dict()
            by_row[position] = dense_row(records, row, above, discrete, keep_noise)
    return [by_row[position] for position in data.index]


def cluster_prior(table, data, deviations, sign_flips, group=None):
    """Return the deviations' normal log density, averaged over each cluster's sign flips.

    `sign_flips` gives, by level, the sets of coefficients that can change sign together without
    changing the likelihood. A cluster with k such sets averages 2^k densities.
    """
    total = 0.0
    for level, frame in deviations.items():
        for label, known in frame.iterrows():
            rows = data[data[level] == label]
            group_table = table if group is None else table[table["group"] == rows[group].iloc[0]]
            means, covariance = level_moments(group_table, level, rows)
            normal = stats.multivariate_normal(
                cov=covariance.loc[known.index, known.index], allow_singular=True
            )
            log_densities, mean = [], means.iloc[0][known.index]
            for chosen in itertools.product([1, -1], repeat=len(sign_flips.get(level, []))):
                flipped = mean + known
                for sign, names in zip(chosen, sign_flips.get(level, []), strict=True):
                    flipped[names] *= sign
                log_densities.append(normal.logpdf(flipped - mean))
            total += special.logsumexp(log_densities) - np.log(len(log_densities))
    return total
