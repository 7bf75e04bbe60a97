"""Gaussian models that between them use every feature, as text and options, and data for them.

The pins are recorded under these names and on these data, so neither may change.
"""

import numpy as np
import pandas as pd

import pymlfa as mlfa
from tests.helpers import ignoring

TWO = "f =~ y1 + y2 + y3; g =~ y4 + y5 + y6\n"
WITHIN = "level: 1\nf =~ y1 + y2 + y3\n"
CLUSTER = {"cluster": "c"}

ZOO = {
    "two factors": (TWO, {}),
    "one variable": ("y1 ~ x1", {}),
    "second order": (TWO + "h =~ y7 + y8; top =~ f + g + h; top ~ x1", {}),
    "second order, unit variances": (TWO + "h =~ y7 + y8; top =~ f + g + h", {"std_lv": True}),
    "mimic": (TWO + "f ~ x1 + kind; g ~ f + x1:x2; y2 ~ x2; y7 ~ g + y1", {"std_lv": True}),
    "feedback": ("y1 ~ y2 + x1; y2 ~ y1 + x2; y1 ~~ y2", {}),
    "single indicator": ("f =~ y1; g =~ y2 + y3 + y4; g ~ f", {}),
    "factor and residual covary": (TWO + "y7 ~~ f + g; y1 ~~ y4", {}),
    "cycle of covariances": ("y1 ~~ y2; y2 ~~ y3; y3 ~~ y4; y4 ~~ y5; y5 ~~ y1; y6 ~~ y1", {}),
    "shared covariances": (TWO + "y1 ~~ r*y4; y2 ~~ r*y5; y3 ~~ 0.1*y6 + lower(0)*y4", {}),
    "shared intercepts": (TWO + "y1 + y4 ~ m*1; g ~ 1 + f + x1; y2 ~~ v*y2; y5 ~~ v*y5", {}),
    "effects coding": (
        "f =~ NA*a*y1 + b*y2 + c0*y3; f ~ 1; y1 ~ t1*1; y2 ~ t2*1; y3 ~ t3*1\n"
        "a == 3 - b - c0; t1 + t2 + t3 == 0",
        {},
    ),
    "growth": (
        "i =~ 1*y1 + 1*y2 + 1*y3; s =~ 0*y1 + 1*y2 + y3; y1 + y2 + y3 ~ 0; i + s ~ 1 + x1",
        {},
    ),
    "every prior": (
        'f =~ y1 + prior("student_t(4, 1, 2)")*y2 + prior("lognormal(0, 1)")*y3\n'
        'g =~ y4 + prior("cauchy(0, 2)")*lower(-1)*y5 + prior("uniform(-3, 4)")*y6\n'
        'h =~ y7 + prior("double_exponential(0, 1)")*upper(3)*y8 + prior("beta(2, 3)")*y1\n'
        'f ~~ prior("beta(3, 2)")*g + prior("normal(0, 0.4)")*h\n'
        'y1 ~~ prior("gamma(2, 1)")*y1; y2 ~~ prior("inv_gamma(2, 1)[var]")*y2\n'
        'y3 ~~ prior("exponential(1)[sd]")*y3; y4 ~~ lower(0.1)*upper(9)*y4\n'
        'y7 ~~ prior("cauchy(0, 2)[sd]")*y7\n'
        'y5 ~~ prior("normal(0.1, 0.3)")*y6; y6 ~ prior("normal(1, 3)")*lower(-5)*1',
        {},
    ),
    "exploratory": (
        'efa("a")*f + efa("a")*g =~ y1 + y2 + y3 + y4 + y5 + y6; f + g ~ x1; y7 ~ f + g',
        {},
    ),
    "exploratory groups": (
        'efa("a")*f + efa("a")*g =~ y1 + y2 + y3 + y4 + y5 + y6',
        {"group": "half", "group_equal": ["loadings", "intercepts"]},
    ),
    "small variances": (TWO, {"cross_loadings": 0.1, "residual_correlations": 0.1}),
    "approximate invariance": (TWO, {"group": "half", "wiggle": ["loadings", "intercepts"]}),
    "LKJ and hierarchical": (
        TWO + "h =~ y7 + y8",
        {"priors": {"lv.covariances": "lkj(3)", "loadings": "normal(estimated, estimated)"}},
    ),
    "Wishart and lognormal": (
        TWO + "h =~ y7 + y8",
        {"priors": {"lv.covariances": "inv_wishart(6, 2)", "loadings": "lognormal(0, estimated)"}},
    ),
    "scalar invariance": (
        TWO + "f ~ x1",
        {"group": "half", "group_equal": ["loadings", "intercepts"]},
    ),
    "all equal": (TWO + "y1 ~~ y4", {"group": "half", "group_equal": "all", "std_lv": True}),
    "group blocks": (
        "group: 0\nf =~ y1 + a*y2 + y3; f ~ y4\ngroup: 1\nf =~ y1 + a*y2 + y4 + y5",
        {"group": "half"},
    ),
    "two levels": (WITHIN + "f ~ x1\nlevel: 2\nb =~ y1 + y2 + y3; b ~ w", CLUSTER),
    "singular between": (
        WITHIN + "level: 2\nb =~ y1 + y2 + y3; y1 ~~ 0*y1; y2 ~~ 0*y2; y3 ~~ 0*y3",
        CLUSTER,
    ),
    "one-level variables": (
        WITHIN + "f =~ y4\nlevel: 2\nb =~ y1 + y2 + z1; y3 ~ z1; z2 ~ b + w",
        CLUSTER,
    ),
    "latent covariate": ("level: 1\ny1 ~ y2 + x1\nlevel: 2\ny1 ~ y2 + w", CLUSTER),
    "cross-level equality": (
        "level: 1\nf =~ y1 + a*y2 + b*y3\nlevel: 2\nf =~ y1 + a*y2 + b*y3",
        CLUSTER,
    ),
    "saturated between": (WITHIN + "level: 2\ny1 ~~ y2 + y3 + z1; y2 ~~ y3", CLUSTER),
    "wide": (
        "level: 1\nf =~ y1 + y2 + y3 + y4 + y5 + y6 + y7 + y8 + y9\n"
        "level: 2\nb =~ y1 + y2 + y3 + y4 + y5 + y6 + y7 + y8 + y9 + z1",
        CLUSTER,
    ),
    "groups of clusters": (
        WITHIN + "level: 2\nb =~ y1 + y2 + y3",
        CLUSTER | {"group": "half", "group_equal": ["loadings", "intercepts"]},
    ),
}


def zoo_data(seed, clusters=14, largest=5, missing=0.2):
    """Simulate shuffled rows in clusters of 1 to `largest`, with responses missing at random.

    y1 to y9 are responses of the rows, and z1 and z2 of the clusters `c`. x1, x2 and `kind` are
    predictors of the rows, and w of the clusters. `half` splits the clusters into two groups.
    """
    rng = np.random.default_rng(seed)
    sizes = rng.integers(1, largest + 1, clusters)
    sizes[:4] = 4
    c = np.repeat(np.arange(clusters), sizes)
    rows = len(c)
    y = (
        rng.normal(size=(rows, 1))
        + rng.normal(size=(rows, 9))
        + rng.normal(size=(clusters, 9))[c] / 2
    )
    z = rng.normal(size=(clusters, 2))
    y[16:][rng.random((rows - 16, 9)) < missing] = np.nan
    z[8:][rng.random((clusters - 8, 2)) < missing] = np.nan
    columns = {f"y{k + 1}": 1.5 * y[:, k] + k / 3 for k in range(9)} | {
        "z1": z[c, 0],
        "z2": z[c, 1] + 2,
        "x1": rng.normal(3, 2, rows),
        "x2": rng.normal(size=rows),
        "w": rng.normal(-1, 1, clusters)[c],
        "kind": np.array(["a", "b", "c"])[np.arange(rows) % 3],
        "c": c,
        "half": c % 2,
    }
    return pd.DataFrame(columns).sample(frac=1, random_state=seed)


def zoo_model(name, data, **more):
    syntax, options = ZOO[name]
    with ignoring():
        return mlfa.sem(syntax, data, **options, **more)
