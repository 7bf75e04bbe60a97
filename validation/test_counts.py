"""The count CFA paper's two designs, and a Poisson mixed model."""

import numpy as np
import pandas as pd

import pymlfa as mlfa
from benchmarks.reference_data import COUNT_FACTORS
from validation.compare import assert_close, assert_recovered, converged

LOADINGS = {"a": [1.3, 1.0, 0.7, 0.3], "b": [1.3, 1.0, 0.7, 0.4], "c": [0.8, 0.9, 1.0]}


def test_the_papers_population_values(reference):
    model = mlfa.poisson_cfa(
        reference("poisson_cfa_simulated"), factors=COUNT_FACTORS, hierarchical=True
    )
    truth = {
        f"{factor} =~ {item}": value
        for factor, items in COUNT_FACTORS.items()
        for item, value in zip(items, LOADINGS[factor], strict=True)
    }
    truth |= {"a ~~ b": 0.4, "a ~~ c": 0.3, "b ~~ c": -0.3}
    truth |= {f"y{k + 1} ~1": np.log(1 + k / 4) for k in range(9)}
    assert_recovered(mlfa.summary(converged(model)), truth)


def test_ignoring_crossed_clusters_overstates_the_loadings():
    items, truth = [f"y{k}" for k in range(1, 6)], np.array([0.8, 0.7, 0.6, 0.5, 0.4])
    records = []
    for seed in range(20):
        data = mlfa.datasets.simulate_crossed_counts(300, 50, 30, random_seed=seed)
        for name, cluster in {"ignored": None, "modelled": ["school", "neighbourhood"]}.items():
            model = mlfa.poisson_cfa(data, factors={"f": items}, cluster=cluster)
            rows = mlfa.summary(converged(model)).loc[[f"f =~ {item}" for item in items]]
            covered = (rows["lower"] < truth) & (truth < rows["upper"])
            records.append((name, (rows["mean"] - truth).mean(), covered.mean()))
    results = (
        pd.DataFrame(records, columns=["clusters", "bias", "coverage"])
        .groupby("clusters")
        .agg(["mean", "sem"])
    )
    print(f"\n{results.round(3)}")
    bias, coverage = results["bias"], results["coverage"]
    assert bias.loc["ignored", "mean"] > 10 * bias.loc["ignored", "sem"]
    # With a bias of several posterior sds, hardly an interval can cover.
    assert coverage.loc["ignored", "mean"] < 0.1
    assert abs(bias.loc["modelled", "mean"]) < 3 * bias.loc["modelled", "sem"]
    assert coverage.loc["modelled", "mean"] > 0.95 - 3 * coverage.loc["modelled", "sem"]


def test_epilepsy(reference):
    syntax = "level: 1\ny ~ v4\nlevel: 2\ny ~ lbas + treat + lage + lbas:treat"
    model = mlfa.sem(syntax, reference("epilepsy"), cluster="subj", family="poisson")
    slopes = {"lbas": 0.885, "treat": -0.335, "lage": 0.485, "lbas:treat": 0.338}
    published = {"y ~1 @subj": 1.794, "y ~ v4": -0.161, "y ~~ y @subj": 0.252}
    published |= {f"y ~ {name} @subj": slope for name, slope in slopes.items()}
    assert_close(mlfa.summary(converged(model)), published)
