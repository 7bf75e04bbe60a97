"""Rows that belong to several clusters, against the dense normal density."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import pymlfa as mlfa
from pymlfa.engines.attachment import blueprint_of

QUIET = {"progressbar": False}
TEXT = "level: 1\ny ~ x\nlevel: 2\ny ~~ y"
SHARES = {"school": "s1", "second": "s2"}


def movers(schools=50, count=600):
    """Return pupils of whom half have a second school, and the matrix of their shares."""
    rng = np.random.default_rng(0)
    first = np.arange(count) % (schools - 2)  # The last two schools are never the first.
    second = (first + rng.integers(1, schools, count)) % schools
    share = np.where(rng.random(count) < 0.5, 1.0, rng.uniform(0.2, 0.8, count))
    matrix = (
        np.eye(schools)[first] * share[:, None] + np.eye(schools)[second] * (1 - share)[:, None]
    )
    x = rng.normal(size=count)
    y = 1 + 0.5 * x + matrix @ rng.normal(size=schools) + 0.6 * rng.normal(size=count)
    columns = {"school": first, "second": np.where(share < 1, second, np.nan), "x": x, "y": y}
    return pd.DataFrame(columns | {"s1": share, "s2": 1 - share}), matrix


def build(data, text=TEXT, **options):
    return mlfa.sem(text, data, **{"cluster": "school", "membership": SHARES} | options)


@pytest.fixture(scope="module")
def fit():
    return mlfa.sample(build(movers()[0]), random_seed=1, **QUIET)


def test_the_posterior_lies_at_the_dense_likelihoods_maximum_and_covers_the_truth(fit):
    (data, matrix), table = movers(), mlfa.summary(fit)

    def deviance(p):
        covariance = p[2] * np.eye(len(data)) + p[3] * matrix @ matrix.T
        normal = stats.Covariance.from_cholesky(np.linalg.cholesky(covariance))
        return -stats.multivariate_normal.logpdf(data["y"], p[0] + p[1] * data["x"], normal)

    truth = np.array([1, 0.5, 0.36, 1])
    best = optimize.minimize(deviance, truth, bounds=[(0.1, 3)] * 4).x
    rows = table.loc[["y ~1 @school", "y ~ x", "y ~~ y", "y ~~ y @school"]]
    assert (abs(rows["mean"] - best) < [0.2, 0.2, 0.2, 0.5] * rows["sd"]).all()
    assert (abs(rows["mean"] - truth) < 3 * rows["sd"]).all()


def test_a_saved_fit_scores_every_school_by_all_its_pupils(fit, tmp_path):
    mlfa.save(fit, tmp_path / "fit.nc")
    (data, matrix), v = movers(), mlfa.summary(fit)["mean"]
    residuals = data["y"] - v["y ~1 @school"] - v["y ~ x"] * data["x"]
    ridge = v["y ~~ y"] / v["y ~~ y @school"] * np.eye(50)
    expected = v["y ~1 @school"] + np.linalg.solve(matrix.T @ matrix + ridge, matrix.T @ residuals)
    scores = mlfa.factor_scores(
        mlfa.load(tmp_path / "fit.nc"), level="school", effects=True, **QUIET
    )
    np.testing.assert_allclose(scores["y"], expected, atol=0.05)


def test_replicates_share_the_effects_out():
    data, matrix = movers(6, 24)
    model = blueprint_of(build(data)).formulation
    given = {"y ~~ y @school": 1.0, "y ~~ y": 1e-6}
    values, rng = np.array([given.get(x, 0.0) for x in model.table.names]), np.random.default_rng(0)
    draws = np.array([model.replicate(values, rng)[:, 0] for _ in range(3000)])
    np.testing.assert_allclose(np.cov(draws.T), matrix @ matrix.T, atol=0.1)


def test_the_criteria_are_conditional(fit):
    with pytest.raises(mlfa.UnsupportedError, match="share rows"):
        mlfa.log_likelihood(fit, likelihood="marginal")


def test_a_list_gives_equal_shares():
    data = movers()[0]
    clusters = blueprint_of(build(data, membership=list(SHARES))).formulation.data.clusters[0]
    assert (clusters.membership.shares[:, 0] == np.where(data["second"].isna(), 1, 0.5)).all()


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({"s2": 0.0}, {}, "do not sum to 1"),
        ({"s1": 1.5, "s2": -0.5}, {}, "are negative"),
        ({"s1": 0.5, "s2": 0.5}, {}, "without a label"),
        ({"s2": np.nan}, {}, "missing for a cluster"),
        ({}, {"membership": ["second", "school"]}, "beginning with one of the model's levels"),
        ({}, {"membership": ["school", "third"]}, "no column 'third'"),
        ({}, {"psu": "school"}, "cannot be combined with a survey design"),
        ({"w": lambda d: d["school"] % 7}, {"text": TEXT + "\ny ~ w"}, "first in no row"),
    ],
)
def test_faulty_memberships_are_refused_with_their_cause(change, options, message):
    with pytest.raises(mlfa.Error, match=message):
        build(movers()[0].assign(**change), **options)


def test_rounded_shares_are_scaled_to_a_sum_of_one():
    data = movers()[0].assign(s1=lambda d: 0.99 * d["s1"], s2=lambda d: 0.99 * d["s2"])
    shares = blueprint_of(build(data)).formulation.data.clusters[0].membership.shares
    np.testing.assert_allclose(shares.sum(axis=1), 1)


def test_a_column_of_the_first_cluster_alone_is_pointed_out():
    data = movers()[0].assign(w=lambda d: d["school"] % 7)
    with pytest.warns(mlfa.DataWarning, match="'w' is constant within each first 'school'"):
        mlfa.measurement_error("y ~ x + w + (1 | school)", data, membership=SHARES)


def test_the_explicit_graph_shares_the_effects_too():
    data, matrix = movers(6, 24)
    model = build(data, marginalize=False)
    (effects,) = (x for x in model.free_RVs if not x.name.startswith("raw_"))
    mean = model.observed_RVs[0].owner.op.dist_params(model.observed_RVs[0].owner)[0]
    point = {x: np.full(x.shape.eval(), 0.5) for x in model.free_RVs}
    at = [mean.eval(point | {effects: u}, on_unused_input="ignore") for u in np.eye(7, 6)]
    changes = (np.array(at[:6]) - at[6]).T
    np.testing.assert_allclose(changes / changes.sum(axis=1, keepdims=True), matrix, atol=1e-9)
