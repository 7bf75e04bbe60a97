"""Models with discrete responses or several classifications, which use every likelihood path.

Each is model text and options. A response's first letter gives its family, by `_KINDS`, and y is
Gaussian unless the options say otherwise. The pins are recorded under these names and on these
data, so neither may change.
"""

import numpy as np
import pandas as pd

import pymlfa as mlfa
from pymlfa.engines.attachment import blueprint_of
from tests.helpers import ignoring

_KINDS = {
    "u": "bernoulli",
    "o": "ordinal",
    "c": "poisson",
    "n": "negative_binomial",
    "b": "binomial",
}
_THREE = {"cluster": ["room", "school"]}
_CROSSED = {"cluster": ["school", "area"]}
_TWO = {"cluster": "school"}

ZOO = {
    "binary": ("f =~ u1 + u2 + u3", {}),
    "two ordinal factors": ("f =~ o1 + o2 + u1; g =~ o3 + u2 + u3; f ~ sex", {"link": "logit"}),
    "counts": (
        "f =~ c1 + c2 + n1 + n2 + b1 + b2",
        {
            "offset": {"c1": "time", "n1": "time"},
            "trials": {"b1": "tries", "b2": 9},
            "link": {"b2": "logit"},
        },
    ),
    "truncated": ("f =~ c1 + n1 + o1", {"truncation": 12, "offset": {"n1": "time"}}),
    "count residuals": ("f =~ c1 + c2 + n1; c1 ~~ c2 + y1; f ~ x", {}),
    "mixed": ("f =~ y1 + u1 + c1; g =~ y2 + o1 + y3; h =~ 1*f + 1*g; g ~ y4; y4 ~ x; u1 ~ y1", {}),
    "no factor": ("u1 + o1 + c1 ~ x + sex; u1 ~~ 0*o1", {}),
    "held thresholds": (
        "f =~ o1 + o2 + o3; o1 | -1*t1 + 1*t3; o1 ~~ NA*o1;"
        'o2 | a*t1 + prior("normal(1, 1)")*t3; o3 | a*t1',
        {},
    ),
    "groups": (
        "f =~ o1 + o2 + u1 + n1",
        {
            "group": "side",
            "group_equal": ["loadings", "thresholds", "dispersions"],
            "group_partial": ["o2|t2"],
        },
    ),
    "two levels": (
        "level: 1\nf =~ u1 + o1 + o2\nf ~ sex\nlevel: 2\ng =~ u1 + o1 + o2\ng ~ w",
        _TWO,
    ),
    "cluster responses": (
        "level: 1\nf =~ y1 + c1 + u1\nlevel: 2\ng =~ y1 + c1 + ys + us + cs\nc1 ~~ 0*c1",
        _TWO,
    ),
    "two levels in groups": (
        "level: 1\nf =~ o1 + a*o2\nlevel: 2\ng =~ o1 + a*o2\no1 ~~ 0*o1\no2 ~~ 0*o2",
        {**_TWO, "group": "side", "group_equal": "thresholds"},
    ),
    "three Gaussian levels": (
        "level: 1\nf =~ y1 + y2 + y3\ny1 ~ x\nlevel: room\ng =~ y1 + y2 + yr\n"
        "level: school\nh =~ y1 + y2 + yr + ys\nh ~ w\nyr ~~ 0*yr",
        _THREE,
    ),
    "crossed Gaussian": (
        "level: 1\nf =~ y1 + a*y2 + y3\ny3 ~ y4\nlevel: 2\ng =~ y1 + a*y2\ny1 ~~ 0*y1\ny2 ~~ 0*y2\n"
        "level: 3\ny1 ~~ y2\ny3 ~ y4",
        _CROSSED,
    ),
    "crossed binary paths": (
        "level: school\nu1 ~ b*u2\nu2 ~~ u2\nlevel: area\nu1 ~ b*u2\nu2 ~~ u2",
        _CROSSED,
    ),
    "three classifications": (
        "level: 1\nf =~ c1 + o1\nlevel: area\nc1 ~~ o1\nlevel: school\ng =~ c1 + us\nlevel: "
        "room\no1 ~~ o1",
        {"cluster": ["school", "area", "room"]},
    ),
    "student t": (
        "f =~ y1 + y2 + y3 + u1; f ~ x; y1 + y2 | nu*df",
        {"family": dict.fromkeys(["y1", "y2", "y3"], "student_t") | {"u1": "bernoulli"}},
    ),
    "student t at two levels": (
        "level: 1\nf =~ y1 + y2 + y3\nlevel: 2\ng =~ y1 + y2 + ys\nys | 12*df",
        {**_TWO, "family": dict.fromkeys(["y1", "y2", "ys"], "student_t")},
    ),
}
# Models in which a probit's residual covaries with another variable, or passes on to one.
SHARED_NOISE = {
    "probit covariance": ("f =~ u1 + o1 + u2 + y1; u1 ~~ o1; u2 ~~ y1", {}),
    "probit mediator": ("o1 ~ x; u1 ~ o1 + x; y1 ~ u1; f =~ u2 + 1*u3; f ~ o1", {}),
}


def zoo_data(seed, rows=30, missing=0.15):
    """Simulate rows in 12 rooms, nested in 6 schools and crossed with 7 areas.

    A response whose name ends in a digit belongs to the rows, in r to the rooms, and in s to the
    schools. `side` splits the schools into two groups.
    """
    rng = np.random.default_rng(seed)
    room = np.r_[0:12, rng.integers(0, 12, rows - 12)]
    school, area = room // 2, rng.permutation(rows) % 7
    common = 0.7 * rng.normal(size=rows) + 0.4 * rng.normal(size=6)[school]
    data = {"room": room, "school": school, "area": area, "side": school % 2}
    data |= {
        "x": rng.normal(3, 2, rows),
        "sex": np.arange(rows) % 2,
        "w": rng.normal(size=6)[school],
    }
    data |= {"time": rng.uniform(0.5, 2, rows), "tries": rng.integers(0, 6, rows)}

    def ranks():
        return (common + rng.normal(size=rows)).argsort().argsort() / rows

    items = {f"y{k}": 5 * k + k * (common + rng.normal(size=rows)) for k in range(1, 5)}
    items |= {f"u{k}": ranks() > 0.2 + 0.15 * k for k in range(1, 4)}
    items |= {f"o{k}": np.array([1, 2, 4, 5])[(4 * ranks()).astype(int)] for k in range(1, 4)}
    items |= {x: np.minimum(rng.poisson(2 * np.exp(common)), 12) for x in ("c1", "c2", "n1", "n2")}
    items |= {"b1": rng.binomial(data["tries"], ranks()), "b2": rng.binomial(9, ranks())}
    items |= {
        "yr": np.r_[np.nan, rng.normal(size=11)][room],
        "ys": np.r_[rng.normal(size=5), np.nan][school],
    }
    items |= {
        "us": np.array([0, 1, np.nan, 1, 0, 1])[school],
        "cs": np.array([0, 3, 1, 7, 2, 2])[school],
    }
    holes = {
        x: np.where(rng.random(rows) < missing * x[1].isdigit(), np.nan, column)
        for x, column in items.items()
    }
    return pd.DataFrame(data | holes)


def zoo_model(name, data, **others):
    syntax, options = (ZOO | SHARED_NOISE)[name]
    family = {x: _KINDS[x[0]] for x in data if x[0] in _KINDS and len(x) == 2 and x in syntax}
    with ignoring():
        return mlfa.sem(syntax, data, **{"family": family} | options | others)


def random_point(model, seed, spread=0.15):
    """Return random unconstrained parameters of finite density, and the reported table at them."""
    target, rng = blueprint_of(model).target, np.random.default_rng(seed)
    density = target.density()
    points = (
        target.start + np.pad(spread * rng.normal(size=target.count), (0, density.latents))
        for _ in range(100)
    )
    x = next(x for x in points if np.isfinite(density.averaged(x)[0]))[: target.count]
    values = target.parameters.parameterization.report(target.values(x), target.values(x))
    return x, mlfa.parameters(model).assign(value=values)
