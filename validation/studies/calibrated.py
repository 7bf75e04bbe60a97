"""A small model with stated priors for each family and each way of computing the likelihood."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd

import pymlfa as mlfa
from pymlfa.families.negative_binomial import DISPERSION
from pymlfa.spec.table import THRESHOLD
from tests.helpers import ignoring
from tests.measurement_zoo import BINARY, survey

THREE = ["y1", "y2", "y3"]
FACTOR = "f =~ 1*y1 + 1*y2 + 1*y3"


@dataclass(frozen=True)
class Calibrated:
    """A model to calibrate, and the `likelihood_path` that its fit must report."""

    data: Callable
    factory: Callable
    """A function from the data and the priors to the model."""
    path: str

    def builder(self):
        with ignoring():
            table = mlfa.parameters(self.factory(self.data(), None))
        # An equal row takes its prior from the first, and a probability comes with its own.
        chosen = table[table["free"] & (table["equals"] == "") & ~table["op"].isin(["~observed"])]
        priors = {name: prior_of(row, table) for name, row in chosen.iterrows()}
        return lambda data: self.factory(data, priors)


def prior_of(row, table):
    """Return a proper prior for this row, narrow enough that its draws give ordinary data."""
    if row["op"] == THRESHOLD:
        thresholds = table[(table["op"] == THRESHOLD) & (table["lhs"] == row["lhs"])][
            "rhs"
        ].tolist()
        return f"normal({thresholds.index(row['rhs']) - (len(thresholds) - 1) / 2}, 0.4)"
    if row["op"] == "~~":
        mean = 0.9 if row["level"] == "within" else 0.5
        return f"gamma(10, {10 / mean})[sd]" if row["lhs"] == row["rhs"] else "beta(5, 5)"
    if row["rhs"].startswith("lag("):
        return "normal(0.3, 0.2)"
    by_operator = {"=~": "normal(0.8, 0.2)", DISPERSION.op: "gamma(5, 10)", "~guess": "beta(5, 17)"}
    return by_operator.get(row["op"], "normal(0, 0.5)")


def drawn(syntax, n=None, **options):
    return lambda: mlfa.simulate(syntax, n, random_seed=0, **options)


def sem(syntax, **options):
    return lambda data, priors: mlfa.sem(syntax, data, std_lv=True, priors=priors, **options)


def regression(formula, **options):
    return lambda data, priors: mlfa.measurement_error(formula, data, priors=priors, **options)


def levels(*blocks):
    return [f"level: {number}\n{block}" for number, block in enumerate(blocks, start=1)]


def mixed():
    data = survey(100, 20)[["g", "y_gaps", "c", "k", "w"]]
    return data.assign(k=pd.Categorical(data["k"], ordered=True))


def regressors():
    return mlfa.simulate(f"{FACTOR}; f ~ 1*x", 150, random_seed=0)


def counts(name):
    return lambda data: data[name].clip(0).round()


def thirds(name):
    return lambda data: pd.qcut(data[name], 3, labels=["a", "b", "c"])


ZEROS = {"y1": "zero_inflated_poisson", "y2": "zero_inflated_negative_binomial", "y3": "two_part"}
ONE = "f =~ y1 + y2 + y3"
SCHOOLS = {"cluster": {"g": 20}, "cluster_size": 6}
LOGITS = {"family": {"y1": "ordinal", "y2": "bernoulli", "y3": "binomial"}, "link": "logit"}
TRUNCATED = {"family": "poisson", "truncation": 6}
X = {"error_cov": {"x": 0.25}}
C = {"misclassification": {"c": BINARY}}
CALIBRATED = {
    "sem": Calibrated(
        drawn(f"{FACTOR}; f ~ 1*x", 80, missing=0.1), sem(f"{ONE}; f ~ x"), "statistics"
    ),
    "two levels": Calibrated(
        drawn(levels(FACTOR, FACTOR), missing=0.1, **SCHOOLS),
        sem(levels(ONE, ONE), cluster="g"),
        "statistics",
    ),
    "crossed": Calibrated(
        drawn(levels(FACTOR, FACTOR, FACTOR), cluster={"g": 10, "h": 10}),
        sem(levels(ONE, ONE, "y1 ~~ y1"), cluster=["g", "h"]),
        "cells",
    ),
    "ordinal": Calibrated(
        drawn(f"{FACTOR}; y1 + y2 | -0.5*t1 + 0.5*t2; y3 | 0*t1", 150), sem(ONE), "quadrature"
    ),
    "latent responses": Calibrated(
        drawn(f"{FACTOR} + 1*y4; f ~ 1*x; y1 + y2 | -0.5*t1 + 0.5*t2; y3 | 0*t1", 150, missing=0.1),
        sem(f"{ONE} + y4; f ~ x; y1 ~~ y2"),
        "latent_responses",
    ),
    "counts": Calibrated(
        drawn(FACTOR, 80, family="poisson"),
        sem(ONE, family={"y1": "poisson", "y2": "poisson", "y3": "negative_binomial"}),
        "quadrature",
    ),
    "logits": Calibrated(
        drawn(f"{FACTOR}; y1 | -0.5*t1 + 0.5*t2", 120, trials={"y3": 5}, **LOGITS),
        sem(ONE, trials={"y3": 5}, **LOGITS),
        "quadrature",
    ),
    "truncated": Calibrated(drawn(FACTOR, 60, **TRUNCATED), sem(ONE, **TRUNCATED), "quadrature"),
    "sampled factors": Calibrated(
        drawn(FACTOR + " + 1*y4", 60, family="poisson"),
        sem(f"{ONE} + y4; y1 ~~ y1; y2 ~~ y2; y3 ~~ y3; y4 ~~ y4", family="poisson"),
        "sampled",
    ),
    "products": Calibrated(
        drawn(f"{FACTOR}; g =~ 1*y4 + 1*y5; y6 ~ 1*f + 1*g", 100, missing=0.1),
        sem(f"{ONE}; g =~ y4 + y5; y6 ~ f + g + f:g + f:f"),
        "sampled",
    ),
    "products of binary items' factors": Calibrated(
        drawn(f"{FACTOR}; g =~ 1*y4 + 1*y5; y6 ~ 1*f + 1*g; y1 + y2 + y3 | 0*t1", 120),
        sem(f"{ONE}; g =~ y4 + y5; y6 ~ f + g + f:g"),
        "sampled",
    ),
    "log variances": Calibrated(
        drawn(f"{FACTOR}; f ~ 1*x", 120, missing=0.1),
        sem(f"{ONE}; f ~ x; f ~logvar x; y1 ~logvar x"),
        "exact",
    ),
    "random variances": Calibrated(
        drawn(levels("y ~~ 1*y", "y ~~ 1*y"), **SCHOOLS),
        sem(levels('y ~~ rv("v")*y', "y ~~ v"), cluster="g"),
        "exact",
    ),
    "constraints": Calibrated(
        drawn("y ~ 1*x1 + 1*x2 + 1*x3 + 1*x4", 60),
        sem("y ~ a*x1 + b*x2 + c*x3 + d*x4; new(r); b == a*exp(r); c > d"),
        "statistics",
    ),
    "censored and lognormal": Calibrated(
        lambda: regressors().assign(y1=lambda d: d["y1"].clip(0), y2=lambda d: np.exp(d["y2"])),
        sem(f"{ONE}; f ~ x", family={"y2": "lognormal"}, censored={"y1": (0, None)}),
        "sampled",
    ),
    "zeros": Calibrated(
        lambda: regressors().assign(y1=counts("y1"), y2=counts("y2"), y3=counts("y3")),
        sem(f"{ONE}; y1.zero + y3.zero ~ x", family=ZEROS),
        "sampled",
    ),
    "nominal, partial credit and guessing": Calibrated(
        lambda: regressors().assign(y1=thirds("y1"), y2=thirds("y2"), y3=lambda d: d["y3"] > 0),
        sem(f"{ONE} + x", family={"y1": "nominal", "y2": "partial_credit", "y3": "3pl"}),
        "sampled",
    ),
    "multiple membership": Calibrated(
        lambda: regressors().assign(g=np.arange(150) % 25, h=np.arange(150) // 6),
        sem(levels('y1 ~ rv("s")*x', "y1 ~~ s"), cluster="g", membership=["g", "h"]),
        "exact",
    ),
    "random_loading_irt": Calibrated(
        drawn(levels(FACTOR, FACTOR), cluster={"g": 12}, cluster_size=25, family="bernoulli"),
        lambda data, priors: mlfa.random_loading_irt(data, items=THREE, cluster="g", priors=priors),
        "quadrature",
    ),
    "random_item_irt": Calibrated(
        lambda: mlfa.datasets.simulate_random_items(25, 8, random_seed=0),
        lambda data, priors: mlfa.random_item_irt(
            data, response="correct", person="person", item="item", priors=priors
        ),
        "sampled",
    ),
    "idfa": Calibrated(
        drawn(levels(FACTOR, FACTOR), cluster={"g": 12}, cluster_size=15),
        lambda data, priors: mlfa.idfa(data, items=THREE, person="g", priors=priors),
        "cells",
    ),
    "mixed_response": Calibrated(
        mixed,
        lambda data, priors: mlfa.mixed_response(data, cluster="g", priors=priors),
        "explicit",
    ),
    "nominal": Calibrated(
        lambda: survey(100, 20)[["g", "y_gaps", "k"]],
        lambda data, priors: mlfa.mixed_response(
            data, cluster="g", family={"k": "nominal"}, priors=priors
        ),
        "explicit",
    ),
    "measurement_error": Calibrated(
        lambda: survey(100, 20),
        regression("y ~ x + c + (1 | g)", validation={"c": [[90, 10], [20, 80]]}, **X),
        "exact",
    ),
    "errors of clusters": Calibrated(
        lambda: survey(120, 30),
        regression("y ~ w + d + (1 | g)", error_cov={"w": 0.1}, misclassification={"d": BINARY}),
        "exact",
    ),
    "errors with counts": Calibrated(
        lambda: survey(80), regression("count ~ x + c", family="poisson", **X, **C), "quadrature"
    ),
    "lags": Calibrated(
        lambda: mlfa.datasets.simulate_diary(30, 10, missed=0.25, random_seed=1),
        lambda data, priors: mlfa.sem(
            'level: 1\n mood ~ rv("a")*lag(mood); stress ~ lag(mood)\n level: 2\n mood ~~ mood',
            data,
            cluster="person",
            time="day",
            priors=priors and priors | {"a ~~ a @person": "gamma(10, 70)[sd]"},
        ),
        "exact",
    ),
    "ordinal dynamic factor": Calibrated(
        lambda: mlfa.simulate(
            "f =~ 1*a + 1*b; f ~ 0.5*lag(f); a + b | -0.5*t1 + 0.5*t2",
            120,
            time="day",
            missing=0.15,
            random_seed=1,
        ),
        lambda data, priors: mlfa.sem("f =~ a + b; f ~ lag(f)", data, time="day", priors=priors),
        "sampled",
    ),
    "squared errors": Calibrated(lambda: survey(80), regression("y ~ x + I(x^2)", **X), "sampled"),
}
