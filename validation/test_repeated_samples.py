"""How estimates and p-values behave over many simulated data sets."""

import numpy as np
import pandas as pd
import pytest

import pymlfa as mlfa
from tests.helpers import ignoring
from validation.compare import sample


def two_level_fit(clusters, items, seed, missing=0.0, between=True, priors=None):
    names = [f"y{k + 1}" for k in range(items)]
    model = mlfa.multilevel_factor(
        mlfa.datasets.simulate_two_level(clusters, 10, items, missing=missing, random_seed=seed),
        cluster="school",
        within={"a": names[: items // 2], "b": names[items // 2 :]},
        between={"g": names} if between else None,
        covariates="girl",
        priors=priors,
    )
    # Two short chains are enough for a mean and an interval that are then averaged.
    with ignoring():
        return sample(model, chains=2, draws=400, random_seed=seed)


def bias_and_coverage(items, priors):
    """Return the relative bias and coverage of the between loadings of 0.5, in 50 data sets."""
    rows = []
    for seed in range(50):
        table = mlfa.summary(two_level_fit(30, items, seed, priors=priors))
        loadings = table.query("lhs == 'g' and op == '=~'")
        covered = (loadings["lower"] < 0.5) & (loadings["upper"] > 0.5)
        rows.append({"bias": loadings["mean"].mean() / 0.5 - 1, "coverage": covered.mean()})
    results = pd.DataFrame(rows)
    print(f"\n{items} items, priors {priors}\n{results.agg(['mean', 'sem']).round(3)}")
    return results


@pytest.mark.parametrize("items", [6, 12])
def test_between_loadings_with_30_clusters(items):
    """Each criterion allows three standard errors. Wide priors are the negative control."""
    default = bias_and_coverage(items, None)
    assert abs(default["bias"].mean()) < 3 * default["bias"].sem()
    assert default["coverage"].mean() > 0.95 - 3 * default["coverage"].sem()
    wide = bias_and_coverage(items, {"loadings": "normal(0, 10)"})
    assert wide["bias"].mean() > 3 * wide["bias"].sem()


def test_the_p_value_under_the_true_model_and_without_the_between_factor():
    with ignoring():
        true, wrong = (
            np.array(
                [
                    mlfa.fit_indices(
                        two_level_fit(60, 6, seed, 0.1, between), draws=200, progressbar=False
                    )["ppp"]
                    for seed in range(count)
                ]
            )
            for between, count in ((True, 40), (False, 10))
        )
    print(f"\ntrue: mean {true.mean():.2f}, {true.min():.2f} to {true.max():.2f}")
    print(f"wrong: at most {wrong.max():.3f}")
    assert true.mean() == pytest.approx(0.5, abs=3 * true.std() / np.sqrt(len(true)))
    assert ((true < 0.05) | (true > 0.95)).mean() <= 0.1
    assert wrong.max() < 0.01
