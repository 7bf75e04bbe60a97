"""A small factor model to which any two features can be added."""

import itertools
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from scipy import special

import pymlfa as mlfa


@dataclass(frozen=True)
class Feature:
    within: str = ""
    between: str = ""
    """Any text here makes the model one of two levels."""
    options: dict = field(default_factory=dict)
    gaps: tuple = ()


def item(name, family, more=""):
    return Feature(f"f =~ {name}\n{more}", options={"family": {name: family}})


FEATURES = {
    "groups": Feature(options={"group": "sex"}),
    "two levels": Feature(between="y1 ~~ y1"),
    "random slopes": Feature('y3 ~ rv("s")*x', "s ~~ s"),
    "missing data": Feature(gaps=("y1", "y2", "x", "zip", "choice", "low")),
    "missing categories": Feature("f ~ kind", gaps=("kind",)),
    "ordinal items": item("grade", "ordinal"),
    "exploratory factors": Feature('efa("e")*g1 + efa("e")*g2 =~ e1 + e2 + e3 + e4 + e5 + e6'),
    "products": Feature("y4 ~ f:f"),
    "log variances": Feature("y2 ~logvar x"),
    "random variances": Feature('y1 ~~ rv("v")*y1', "v ~~ v"),
    "censored responses": Feature("f =~ low", options={"censored": {"low": (0, None)}}),
    "lognormal responses": item("cost", "lognormal"),
    "two-part responses": item("spent", "two_part", "spent.zero ~ x"),
    "zero-inflated counts": item("zip", "zero_inflated_poisson"),
    "nominal responses": Feature("choice ~ f", options={"family": {"choice": "nominal"}}),
    "partial credit items": item("credit", "partial_credit"),
    "guessing": item("right", "3pl"),
    "a survey design": Feature(options={"weights": {"within": "w"}, "psu": "district"}),
    "multiple membership": Feature(between="y1 ~~ y1", options={"membership": ["school", "next"]}),
    "a column of true categories": Feature("y4 ~ told", options={"validation": {"told": "true"}}),
    "nonlinear constraints": Feature("y1 ~ c(a, a)*z1 + c(b, b)*z2\nb == a^2"),
    "order constraints": Feature("y2 ~ c(c, c)*z1 + c(d, d)*z2\nc > d"),
    "`marginalize=False`": Feature(options={"marginalize": False}),
    "lags": Feature("f ~ lag(f)", options={"time": "wave"}),
}
PAIRS = list(itertools.combinations(FEATURES, 2))
REFUSED = [
    ("a survey design", "multiple membership"),
    ("a survey design", "`marginalize=False`"),
    ("a column of true categories", "`marginalize=False`"),
    ("missing categories", "lags"),
    ("exploratory factors", "lags"),
    ("products", "lags"),
    ("a survey design", "lags"),
    ("multiple membership", "lags"),
    ("a column of true categories", "lags"),
    ("`marginalize=False`", "lags"),
]


def pupils(schools=40, size=8):
    rng, count = np.random.default_rng(0), schools * size
    school = np.repeat(np.arange(schools), size)

    def noise():
        return rng.normal(size=count)

    def of_schools():
        return 0.5 * rng.normal(size=schools)[school]

    f, g, h, x, z1, z2 = (noise() for _ in range(6))
    true = rng.random(count) < 0.5
    columns = {
        "y1": f + 0.7 * noise() * np.exp(of_schools()) + of_schools() + 0.7 * z1 + 0.49 * z2,
        "y2": f + 0.7 * noise() + 0.4 * z1,
        "y3": f + 0.7 * noise() + x * of_schools(),
        "y4": 0.5 * f + true + noise(),
        "grade": np.digitize(f + noise(), [-0.7, 0.7]),
        "credit": np.digitize(f + noise(), [-0.7, 0.7]),
        "right": (f + noise() > 0) | (rng.random(count) < 0.2),
        "low": np.maximum(f + noise() + 0.5, 0),
        "cost": np.exp(0.5 * f + 0.5 * noise()),
        "spent": np.exp(0.5 * f + 0.5 * noise()) * (rng.random(count) < special.expit(1 + x)),
        "zip": rng.poisson(np.exp(1 + 0.4 * f)) * (rng.random(count) < 0.7),
        "choice": np.argmax(np.outer(f, [1, -1, 0]) + rng.gumbel(size=(count, 3)), axis=1),
        "kind": np.where(rng.random(count) < 0.5, "a", "b"),
        "told": np.where(true ^ (rng.random(count) < 0.1), "yes", "no"),
        "true": pd.Series(np.where(true, "yes", "no")).where(rng.random(count) < 0.4),
        "next": np.where(rng.random(count) < 0.3, (school + 2) % schools, np.nan),
        **{f"e{k}": (g if k < 4 else h) + 0.6 * noise() for k in range(1, 7)},
    }
    design = {
        "school": school,
        "district": school // 2,
        "sex": school % 2,
        "wave": np.arange(count) * 6 // 5,
        "w": rng.uniform(1, 2, count),
    }
    return pd.DataFrame(columns | design | {"x": x, "z1": z1, "z2": z2})


def build(*names):
    features, data, options = [FEATURES[name] for name in names], pupils(), {}
    for feature in features:
        for key, value in feature.options.items():
            options[key] = options.get(key, {}) | value if key == "family" else value
        for k, name in enumerate(feature.gaps):
            data[name] = data[name].mask(data.index % 13 == k)
    text = "\n".join(["f =~ y1 + y2 + y3\ny4 ~ f + x", *(x.within for x in features)])
    if between := "\n".join(x.between for x in features).strip():
        text, options["cluster"] = f"level: 1\n{text}\nlevel: 2\n{between}", "school"
    if "group" not in options:
        text = text.replace("c(a, a)", "a").replace("c(b, b)", "b")
        text = text.replace("c(c, c)", "c").replace("c(d, d)", "d")
    return mlfa.sem(text, data, **options)
