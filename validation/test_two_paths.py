"""The integrated and the explicit model, sampled in full."""

import numpy as np
import pandas as pd

import pymlfa as mlfa
from tests.helpers import assert_same_posterior, ignoring
from validation.compare import converged, estimates


def test_two_levels_with_missing_responses_at_both():
    data = mlfa.datasets.simulate_two_level(60, 5, missing=0.1, random_seed=0)
    noise = np.random.default_rng(1).normal(0, 1, 61)[data["school"]]
    z = data.groupby("school")["y6"].transform("mean") + noise
    data["z"] = z.where(data["school"] % 7 > 0)
    syntax = "level: 1\nf =~ y1 + y2 + y3; f ~ girl\nlevel: 2\nb =~ y1 + y2 + y3 + z"
    # The explicit model has a funnel where a residual variance is zero. This prior keeps z off it.
    options = {
        "cluster": "school",
        "std_lv": True,
        "priors": {"z ~~ z @school": "gamma(20, 20)[sd]"},
    }
    tables = [
        estimates(
            mlfa.sem(syntax, data, **options, marginalize=marginalize),
            standardized=True,
            draws=2000,
            target_accept=0.95,
        )
        for marginalize in (True, False)
    ]
    assert np.isfinite(tables[1]["mean"]).all()
    assert_same_posterior(*tables)


def test_mixed_families_in_crossed_clusters():
    data = mlfa.datasets.simulate_crossed_counts(random_seed=0)
    data["y5"] = pd.cut(data["y5"], [-1, 1, 3, 99])
    syntax = """
        level: 1
          f =~ y1 + y2 + y3 + y5
        level: school
          g =~ y1 + y2 + y3 + y5
        level: neighbourhood
          y1 ~~ y1
    """
    family = {"y1": "poisson", "y2": "negative_binomial"}
    options = {"cluster": ["school", "neighbourhood"], "family": family, "std_lv": True}
    # The default priors shape two loadings, alike on both paths. Both must still converge.
    with ignoring(mlfa.ModelWarning):
        fits = [
            converged(
                mlfa.sem(syntax, data, **options, marginalize=marginalize),
                draws=2000,
                target_accept=0.95,
            )
            for marginalize in (True, False)
        ]
    assert_same_posterior(*map(mlfa.summary, fits))
    scores = mlfa.factor_scores(fits[0], level="school", progressbar=False)
    sampled = fits[1]["posterior"]["level2_factors"].mean(["chain", "draw"]).values[:, 0]
    assert (abs(scores["g"] - sampled) / scores["g_sd"]).max() < 0.1
