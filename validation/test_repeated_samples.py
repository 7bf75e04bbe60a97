"""How estimates and p-values behave over many simulated data sets."""

import numpy as np
import pytest

import pymlfa as mlfa
from tests.helpers import fit, ignoring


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
        return fit(model, chains=2, draws=400, random_seed=seed)


@pytest.mark.parametrize("items", [6, 12])
def test_between_loadings_with_30_clusters(items):
    found = {}
    for name, priors in (("default", None), ("wide", {"loadings": "normal(0, 10)"})):
        tables = [mlfa.summary(two_level_fit(30, items, seed, priors=priors)) for seed in range(50)]
        rows = [table.query("lhs == 'g' and op == '=~'") for table in tables]
        bias = np.mean([own["mean"].mean() / 0.5 - 1 for own in rows])
        coverage = np.mean([((own["lower"] < 0.5) & (own["upper"] > 0.5)).mean() for own in rows])
        found[name] = bias, coverage
        print(f"\n{items} items, {name} priors: bias {bias:+.0%}, coverage {coverage:.0%}", end="")
    assert abs(found["default"][0]) < found["wide"][0] / 2
    assert found["default"][1] > found["wide"][1]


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
    assert wrong.max() < 0.05
