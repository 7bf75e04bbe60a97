"""Small measurement-error models, and their density written out with SciPy from the rows' names."""

import functools
import itertools
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from scipy import special, stats

import pymlfa as mlfa
from tests.helpers import ignoring

BINARY = [[0.9, 0.1], [0.25, 0.75]]
THREE = [[0.8, 0.2, 0.0], [0.1, 0.7, 0.2], [0.05, 0.15, 0.8]]
LABELS = {
    "c": [0, 1],
    "k": ["a", "b", "c"],
    "d": ["no", "yes"],
    "e": [0, 1],
    "sex": ["boy", "girl"],
}


def survey(rows=48, clusters=12, seed=0):
    rng = np.random.default_rng(seed)
    g = np.arange(rows) % clusters
    z, w, u = rng.normal(size=rows), rng.normal(size=clusters)[g], rng.normal(0, 0.5, clusters)[g]
    x = 0.4 * z + rng.normal(0, 0.5, clusters)[g] + rng.normal(size=rows)
    t = 0.3 * x + rng.normal(size=rows)
    c, k, d = rng.integers(2, size=rows), rng.integers(3, size=rows), g % 2
    eta = 0.3 + 0.5 * x - 0.3 * t + 0.2 * z + 0.6 * c + 0.3 * w + 0.5 * d + u

    def noisy(values, sd=0.5):
        return values + rng.normal(0, sd, rows)

    def gaps(values, every):
        return pd.Series(values).where(rng.permutation(rows) % every > 0)

    def shown(true, matrix):
        return (rng.random((len(true), 1)) > np.cumsum(matrix, axis=1)[true]).sum(axis=1)

    data = pd.DataFrame({"g": g, "h": g // 3, "j": rng.integers(5, size=rows), "z": z})
    return data.assign(
        y=noisy(eta, 1.0),
        y2=gaps(noisy(eta, 1.0) + 0.2, 3),
        y_gaps=gaps(noisy(eta, 1.0), 6),
        x=noisy(x),
        x2=gaps(noisy(x) + 0.3, 3),
        x3=gaps(noisy(x), 2),
        x_gaps=gaps(noisy(x), 5),
        t=gaps(noisy(t), 7),
        v=rng.choice([0.0, 0.1, 0.3], rows),
        c=gaps(shown(c, BINARY), 8),
        k=gaps(np.array(LABELS["k"])[shown(k, THREE)], 9),
        sex=np.array(LABELS["sex"])[rng.integers(2, size=rows)],
        w=np.where(g == 3, np.nan, w + rng.normal(0, 0.4, clusters)[g]),
        d=pd.Series(np.array(LABELS["d"])[shown(d[:clusters], BINARY)[g]]).where(g != 5),
        passed=1 * (noisy(eta, 1.0) > 0.5),
        count=rng.poisson(np.exp(eta)),
        wins=rng.binomial(6, special.expit(eta)),
        hours=rng.uniform(0.5, 2, rows),
        e=g // 3 % 2,
        r=np.where(g // 3 == 1, np.nan, rng.normal(size=clusters)[g // 3]),
    )


@dataclass(frozen=True)
class Case:
    formula: str
    options: dict = field(default_factory=dict)
    numbers: tuple = ()
    """The rows' continuous predictors with unknown true values."""
    categories: tuple = ()
    errors: Callable = lambda v, row, data: {}
    """The errors' variances by column, and their covariances by pair."""
    of_clusters: tuple = ()

    @property
    def response(self):
        return self.formula.split()[0]


def unreliable(data, name, reliability):
    return (1 - reliability) * data[name].var()


def correlated(v, row, data):
    first, second = unreliable(data, "x_gaps", v["x_gaps ~reliability"]), 0.2
    return {
        "x_gaps": first,
        "t": second,
        ("x_gaps", "t"): 0.4 * np.sqrt(first * second),
        "y_gaps": 0.1,
    }


def by_sex(v, row, data):
    reliability = {"boy": 0.7, "girl": 0.9}[row["sex"]]
    return {"x": unreliable(data[data["sex"] == row["sex"]], "x", reliability), "t": row["v"]}


def replicated(v, row, data):
    of_x, of_y = v["error(x) ~~ error(x)"], v["error(y) ~~ error(y)"]
    return {"x": of_x, "x2": of_x, "x3": of_x, "y": of_y, "y2": of_y}


def known(v, row, data):
    return {"x": 0.25, "w": 0.15}


X = {"error_cov": {"x": 0.25}}
C = {"misclassification": {"c": BINARY}}
CASES = {
    "no error": Case("y ~ z * sex + (1 + z | g)"),
    "correlated": Case(
        "y_gaps ~ x_gaps * z + t + c + (1 | g)",
        {
            "reliability": {"x_gaps": "beta(40, 10)"},
            "error_cov": {"t": 0.2, "y_gaps": 0.1},
            "error_corr": 0.4,
            **C,
        },
        ("x_gaps", "t"),
        ("c",),
        correlated,
    ),
    "by category and row": Case(
        "y ~ x + t + sex + (1 + x || g)",
        {
            "reliability": {"x": {"boy": 0.7, "girl": 0.9}},
            "error_by": "sex",
            "error_cov": {"t": "v"},
        },
        ("x", "t"),
        errors=by_sex,
    ),
    "replicates": Case(
        "y ~ x + z",
        {"replicates": {"x": ["x", "x2", "x3"], "y": ["y", "y2"]}},
        ("x",),
        errors=replicated,
    ),
    "categories": Case(
        "y ~ x * k + c + (1 + c | g)",
        {"validation": {"c": [[45, 5], [10, 30]]}, "misclassification": {"k": THREE}, **X},
        ("x",),
        ("k", "c"),
        known,
    ),
    "validated three": Case(
        "y ~ k + z", {"validation": {"k": [[40, 5, 1], [4, 30, 6], [0, 5, 40]]}}, categories=("k",)
    ),
    "missing": Case("y_gaps ~ x_gaps + t + k + c + (1 | g)", {}, ("x_gaps", "t"), ("k", "c")),
    "of clusters": Case(
        "y ~ x * w + d + z + (1 | g)",
        {"error_cov": {"x": 0.25, "w": 0.15}, "misclassification": {"d": BINARY}},
        ("x",),
        errors=known,
        of_clusters=("d", "w"),
    ),
    "missing of clusters": Case("y ~ w + d + (1 | g) + (1 | h)", of_clusters=("d", "w")),
    "nested and crossed": Case("y ~ x + (1 | h) + (1 + x | g) + (1 | j)", X, ("x",), errors=known),
    "independent": Case(
        "y ~ 0 + x + c + z + (1 | g)", X | C | {"true_values": "independent"}, ("x",), ("c",), known
    ),
    "square": Case("y_gaps ~ x * t + I(x^2)", X, ("x", "t"), errors=known),
    "products with gaps": Case(
        "y_gaps ~ x + t * sex + I(t^2) + c:z + (1 | g)", X, ("x", "t"), ("c",), known
    ),
    "of nested clusters": Case(
        "y ~ w + e + r + (1 | g) + (1 | h)",
        {"error_cov": {"w": 0.15}, "misclassification": {"e": BINARY}},
        errors=known,
        of_clusters=("e", "r", "w"),
    ),
    "probit": Case(
        "passed ~ x + c + (1 + x | g)", X | C | {"family": "bernoulli"}, ("x",), ("c",), known
    ),
    "logit": Case(
        "passed ~ x * c + t",
        X | C | {"family": "bernoulli", "link": "logit"},
        ("x", "t"),
        ("c",),
        known,
    ),
    "binomial": Case("wins ~ x + z", X | {"family": "binomial", "trials": 6}, ("x",), errors=known),
    "poisson": Case(
        "count ~ x_gaps + c + offset(log(hours)) + (1 | g)",
        C | {"family": "poisson"},
        ("x_gaps",),
        ("c",),
    ),
    "negative binomial": Case(
        "count ~ x + z + (1 | g)", X | {"family": "negative_binomial"}, ("x",), errors=known
    ),
}


@functools.cache
def model_of(name, marginalize=True):
    case = CASES[name]
    with ignoring(mlfa.DataWarning):
        return mlfa.measurement_error(
            case.formula, survey(), marginalize=marginalize, **case.options
        )


@dataclass
class Dense:
    """`v` has the table's values by name. `effects` go by (cluster column, name) for one row."""

    case: Case
    v: dict
    data: pd.DataFrame = field(default_factory=survey)

    @functools.cached_property
    def rows(self):
        return self.data.to_dict("records")

    def term(self, name, known):
        if name.startswith("I("):
            return known[name[2]] ** 2
        if name.startswith("mean("):
            return self.data[name[5:-1]].to_numpy()[self.data["g"].to_numpy() == known["g"]].mean()
        column, _, label = name.rstrip("]").partition("[")
        return 1.0 * (known[column] == label) if label else known[column]

    def linear(self, lhs, known, effects, at=""):
        total = self.v[f"{lhs} ~1{at}"] + sum(u for (_, x), u in effects.items() if x == lhs)
        for name, value in self.v.items():
            if name.startswith(f"{lhs} ~ "):
                term = name.removesuffix(at).split(" ~ ")[1]
                value += sum(u for (_, x), u in effects.items() if x == f"slope[{lhs}:{term}]")
                total = total + value * np.prod(
                    np.broadcast_arrays(*(self.term(x, known) for x in term.split(":"))), axis=0
                )
        return total

    def covariance(self, names, at=""):
        def entry(a, b):
            return self.v.get(f"{a} ~~ {b}{at}", self.v.get(f"{b} ~~ {a}{at}", 0.0))

        return [[entry(a, b) for b in names] for a in names]

    def columns(self, name):
        return self.case.options.get("replicates", {}).get(name, [name])

    def is_exact(self, name, row):
        return not self.case.errors(self.v, row, self.data).get(name) and pd.notna(row[name])

    def measurements(self, names, row, known):
        errors = self.case.errors(self.v, row, self.data)
        shown = {
            x: name
            for name in names
            for x in self.columns(name)
            if errors.get(x) and pd.notna(row[x])
        }
        gaps = [
            row[x] - known[name] - self.v.get(f"error({name}) ~ {x}", 0)
            for x, name in shown.items()
        ]
        covariance = [
            [errors[a] if a == b else errors.get((a, b), errors.get((b, a), 0)) for b in shown]
            for a in shown
        ]
        return normal(gaps, covariance)

    def predictors(self, names, row, known, effects, at=""):
        """The density of some true values and of their measurements."""
        total, numbers = 0.0, [name for name in names if name not in LABELS]
        for name in (name for name in names if name in LABELS):
            labels, true = LABELS[name], known[name]
            logits = [self.linear(f"logit({name}[{x}])", known, effects, at) for x in labels[1:]]
            total += [0.0, *logits][labels.index(true)] - np.logaddexp.reduce([0.0, *logits])
            if pd.notna(row[name]):
                shown = labels[labels.index(row[name])]
                probability = self.v.get(
                    f"{name} ~observed {shown}|{true}{at}", float(shown == true)
                )
                total += np.log(probability) if probability else -np.inf
        gaps = [known[name] - self.linear(name, known, effects, at) for name in numbers]
        return (
            total
            + normal(gaps, self.covariance(numbers, at))
            + self.measurements(numbers, row, known)
        )

    def response(self, row, known, effects):
        name, options = self.case.response, self.case.options
        eta, family, y = self.linear(name, known, effects), options.get("family"), row[name]
        if family in ("bernoulli", "binomial"):
            probability = special.expit(eta) if "link" in options else special.ndtr(eta)
            return stats.binom.logpmf(y, options.get("trials", 1), probability)
        if family == "poisson":
            return stats.poisson.logpmf(y, np.exp(eta) * row["hours"])
        if family:
            shape = 1 / self.v["count ~disp"]
            return stats.nbinom.logpmf(y, shape, shape / (shape + np.exp(eta)))
        shown = [x for x in self.columns(name) if pd.notna(row[x])]
        errors = self.case.errors(self.v, row, self.data)
        covariance = self.v[f"{name} ~~ {name}"] + np.diag([errors.get(x, 0.0) for x in shown])
        return normal(
            [row[x] - eta - self.v.get(f"error({name}) ~ {x}", 0) for x in shown], covariance
        )

    def grid(self, row, of_cluster, effects):
        """Every true value on a grid: each one's values, and the log masses before and after y."""
        case, points = self.case, np.linspace(-9, 9, 91)
        unknown = [name for name in case.numbers if not self.is_exact(name, row)]
        axes = dict(zip(unknown, np.meshgrid(*[points] * len(unknown)), strict=True))
        by_state = []
        for labels in itertools.product(*(LABELS[name] for name in case.categories)):
            known = dict(row) | of_cluster | axes | dict(zip(case.categories, labels, strict=True))
            before = self.predictors(case.categories + case.numbers, row, known, effects)
            before = before + len(unknown) * np.log(points[1] - points[0])
            parts = [known[x] for x in case.categories + case.numbers]
            by_state.append(
                np.broadcast_arrays(before, before + self.response(row, known, effects), *parts)
            )
        before, after, *parts = (
            np.concatenate([x.ravel() for x in arrays]) for arrays in zip(*by_state, strict=True)
        )
        return dict(zip(case.categories + case.numbers, parts, strict=True)), before, after


def normal(gaps, covariance):
    if not len(gaps):
        return 0.0
    # SciPy's multivariate normal spends far longer checking its arguments than computing this.
    gaps = np.stack(np.broadcast_arrays(*gaps), axis=-1)
    squares = (gaps @ np.linalg.inv(covariance) * gaps).sum(axis=-1)
    return -(squares + np.linalg.slogdet(2 * np.pi * np.array(covariance))[1]) / 2
