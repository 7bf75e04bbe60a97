"""Variances, signs and clusters' parameters under random paths, against simulated truths."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import special

import pymlfa as mlfa
from pymlfa.engines.attachment import blueprint_of
from pymlfa.structure.variances import composite_variances, level_shares
from tests.families import FAMILIES, FIVE, fit_of
from tests.fitting import fit, rough_fit
from tests.generalized_zoo import random_point
from tests.graphs import PYTHON_MODE
from tests.helpers import assert_passes_checks, assert_recovers, ignoring, long_except
from tests.sharing import shared

QUIET = {"progressbar": False}
RATINGS = ["y1", "y2", "y3"]
SYNTAX = """
    level: 1
      f =~ rv("a")*y1 + rv("b")*y2 + y3
      f ~ rv("m")*1 + rv("s")*x
      y3 ~ f:z
    level: 2
      a ~~ m + y1
      y2 ~~ y2
"""


def large_design(clusters=3000, size=30):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.normal(size=(clusters * size, 5)), columns=[*RATINGS, "x", "z"])
    return data.assign(x=data["x"] + 1.5, school=data.index // size)


def test_replicates_have_the_variances_that_are_reported():
    """Two routes that share only the equations: simulation, and exact moments of polynomials."""
    data = large_design()
    model = mlfa.sem(SYNTAX, data, cluster="school")
    formulation, table = blueprint_of(model).formulation, random_point(model, 0)[1]
    table.loc[table["op"].isin(["=~", "~"]) | table["equals"].astype(bool), "value"] = 0.6
    table.loc[(table["lhs"] == table["rhs"]) & table["free"], "value"] = 0.3
    table.loc[["a ~~ m @school", "a ~~ y1 @school"], "value"] = 0.15
    values, rng = table["value"].to_numpy(copy=True), np.random.default_rng(1)
    within, between = np.zeros((2, 8, 4))
    for k in range(8):
        drawn = pd.DataFrame(
            formulation.replicate(values, rng), columns=formulation.response_names
        )[RATINGS]
        groups = drawn.assign(total=drawn.sum(axis=1)).groupby(data["school"])
        within[k] = groups.var().mean()
        between[k] = groups.mean().var() - within[k] / 30
    for level, variances in enumerate((within, between)):
        shares = level_shares(formulation, (0, level), values[None])
        expected = [shares[name][0] for name in RATINGS]
        assert (
            abs(variances.mean(axis=0)[:3] - expected)
            < 5 * variances.std(axis=0, ddof=1)[:3] / 8**0.5
        ).all()
        np.testing.assert_allclose(variances.mean(axis=0)[:3], expected, rtol=0.06)
    whole = composite_variances(formulation, (0, 0), values[None], "f", dict.fromkeys(RATINGS, 1.0))
    assert whole[0][0] == pytest.approx(within.mean(axis=0)[3], rel=0.03)
    assert whole[0][0] - whole[1][0] == pytest.approx(0.9)
    # Var(f) inside a cluster is 1 + E(s^2) Var(x), and y1 has E(a^2) times that.
    variance = 1 + (0.36 + 0.3) * data["x"].var(ddof=0)
    standardized = formulation.standardize(values[None], "std.all")[
        0, table.index.get_loc("f =~ y1")
    ]
    assert standardized == pytest.approx(0.6 * (variance / (0.66 * variance + 0.3)) ** 0.5)


def test_units_and_the_order_of_rows_change_nothing():
    data = large_design(12, 6)
    other = data.assign(
        y1=1e5 * data["y1"] + 1e7, y3=1e-3 * data["y3"], x=50 * data["x"], z=data["z"] / 70
    )
    results = []
    for frame in (data, other.sample(frac=1, random_state=0)):
        model = mlfa.sem(SYNTAX, frame, cluster="school")
        target, x = blueprint_of(model).target, random_point(model, 0)
        values = x[1]["value"].to_numpy(copy=True)
        standardized = blueprint_of(model).formulation.standardize(values[None], "std.all")[0]
        gradient = target.density()(np.pad(x[0], (0, target.layout.latents)))[1]
        results.append((standardized[x[1]["op"] != "~1"], gradient))
    for first, second in zip(*results, strict=True):
        np.testing.assert_allclose(first, second, rtol=1e-5, atol=1e-6)


@shared
def reversed_item():
    """The first loading is negative, and three clusters' lie across the mean, with unsure signs."""
    rng = np.random.default_rng(0)
    school, loadings = np.repeat(np.arange(40), 15), rng.normal([-0.8, 1, 1], 0.7, (40, 3))
    loadings[:3] = [[0.0, 1.0, -1.0], [1.25, 1.0, 0.0], [1.25, 0.0, 1.0]]
    scores = rng.normal(loadings[school] * rng.normal(size=(600, 1)), 0.7)
    data = pd.DataFrame(scores, columns=RATINGS).assign(school=school)
    syntax = 'level: 1\nf =~ rv("a")*y1 + rv("b")*y2 + rv("c")*y3\nlevel: 2\na ~~ a'
    return fit(mlfa.sem(syntax, data, cluster="school"), draws=1000), loadings


def test_the_sum_of_the_loadings_sets_the_sign():
    fitted, loadings = reversed_item()
    truth = {"f =~ y1": -0.8, "f =~ y2": 1, "a ~~ a @school": 0.49, "y3 ~~ y3": 0.49}
    assert_recovers(mlfa.summary(fitted), truth)
    by_cluster = mlfa.cluster_parameters(fitted, **QUIET)
    assert list(by_cluster.loc[0, "rhs"]) == RATINGS
    assert (
        (by_cluster["lower"] < loadings.ravel()).mean()
        > 0.92
        < (by_cluster["upper"] > loadings.ravel()).mean()
    )


def test_a_doubtful_cluster_shows_both_signs_at_the_priors_odds():
    posterior = reversed_item()[0]["posterior"]
    means, variances = posterior["loadings"].values, posterior["variances"].values[..., -3:]
    drawn = means[..., None] + posterior["level2_effects"].values
    odds = 2 * np.einsum("cdi,cdij->cdj", means / variances, drawn)
    expected = special.expit(-abs(odds)).mean(axis=(0, 1))
    tolerance = 4.5 * np.sqrt(expected / (odds.shape[0] * odds.shape[1])) + 1e-3
    assert (expected > 2 * tolerance).any(), "a chain that never changed sign would pass"
    assert (abs((odds < 0).mean(axis=(0, 1)) - expected) < tolerance).all()


def test_ranks_and_differences_follow_from_the_same_draws():
    fitted = fit_of("random_loading_irt")
    ranks, pairs, by_cluster = (
        function(fitted, draws=300, **QUIET)
        for function in (mlfa.cluster_ranks, mlfa.cluster_differences, mlfa.cluster_parameters)
    )
    assert ranks.attrs["variable"] == "mean_ability"
    assert ranks["rank"].is_monotonic_increasing
    assert ranks["p_highest"].sum() == pytest.approx(1)
    beaten = (1 - pairs["probability"]).groupby("first").sum()
    np.testing.assert_allclose(ranks["rank"], 1 + beaten[ranks.index])
    ability = by_cluster.xs("mean_ability", level="parameter")["mean"]
    assert pairs.loc[("s3", "s7"), "mean"] == pytest.approx(ability["s3"] - ability["s7"])
    data = FAMILIES["random_loading_irt"].data()
    passed = data.drop(columns="country").mean(axis=1).groupby(data["country"]).mean()
    assert passed.corr(ability) > 0.9


def test_a_clusters_item_parameters_give_its_pass_rates():
    by_cluster, data = (
        mlfa.cluster_parameters(fit_of("random_loading_irt"), **QUIET),
        FAMILIES["random_loading_irt"].data(),
    )
    means = by_cluster["mean"].unstack()
    slope = means["discrimination[u2]"]
    expected = special.ndtr(
        (slope * means["mean_ability"] - means["u2 | 0|1"]) / np.hypot(1, slope)
    )
    groups = data.groupby("country")["u2"]
    assert (abs(groups.mean() - expected) < 2 * groups.sem()).all()


def test_the_scales_share_is_the_papers():
    fitted = fit_of("idfa")
    table, posterior = mlfa.summary(fitted), fitted["posterior"].to_dataset()
    variances = posterior["variances"]
    explained = posterior["loadings"].sel(loading="factor =~ y2") ** 2 * variances.sel(
        variance="factor_scale ~~ factor_scale @person"
    )
    share = explained / (explained + variances.sel(variance="loading[y2] ~~ loading[y2] @person"))
    for summary in (table, mlfa.summary(fitted, standardized=True)):
        assert summary.loc["scale_share[y2]", "mean"] == pytest.approx(float(share.mean()))


@pytest.mark.parametrize("seed", long_except([3, 4, 5], 3))
def test_a_category_keeps_a_positive_scale(seed):
    """Without a bound, a chain reverses the category in each of these data sets."""
    data = mlfa.datasets.simulate_moods(30, 30, items=4, random_seed=seed)
    model = mlfa.idfa(data, items=FIVE[:4], person="person", covariates="borderline")
    result = rough_fit(model, chains=4, draws=100, tune=100)
    name = "factor_scale ~ borderline @person"
    assert result["posterior"]["regressions"].sel(regression=name).min() > -1
    # A reversed category has a slope near -2.
    assert_recovers(mlfa.summary(result), {name: 0.087}, null=-2)


def test_the_factories_name_what_clashes_or_varies():
    data = FAMILIES["idfa"].data()
    with pytest.raises(mlfa.DataError, match="constant within each person"):
        mlfa.idfa(data, items=RATINGS, person="person", covariates="y4")
    with pytest.raises(mlfa.ModelError, match="name of a factor"):
        mlfa.idfa(data.rename(columns={"y1": "factor"}), items=["factor", "y2"], person="person")


def test_random_items_from_incomplete_answers(tmp_path):
    rng = np.random.default_rng(0)
    slopes, difficulties, abilities = (
        rng.normal(1, 0.3, 15),
        rng.normal(size=15),
        rng.normal(size=90),
    )
    person, item = np.nonzero(rng.random((90, 15)) < 0.7)
    right = rng.normal(slopes[item] * abilities[person]) > difficulties[item]
    data = pd.DataFrame({"who": person, "what": [f"q{k:02}" for k in item], "right": right})
    fitted = fit(mlfa.random_item_irt(data, response="right", person="who", item="what"))
    assert_recovers(mlfa.summary(fitted), {"ability =~ right @who": 1, "right ~~ right @what": 1})
    items = mlfa.cluster_parameters(fitted, level="what", **QUIET).swaplevel()
    persons = mlfa.factor_scores(fitted, level="who", **QUIET)
    for table, truth in [
        (items.loc["discrimination"], slopes),
        (items.loc["right | False|True"], difficulties),
        (persons.set_axis(["mean", "sd"], axis=1), abilities),
    ]:
        assert (abs(table["mean"] - truth) / table["sd"]).max() < 4
    assert_passes_checks(mlfa.ppc(fitted, draws=100, **QUIET))
    hardest = mlfa.cluster_ranks(fitted, "right | False|True", level="what", **QUIET)
    assert hardest["rank"].sort_index().corr(pd.Series(difficulties, items.index.levels[1])) < -0.9
    with pytest.raises(mlfa.ModelError, match="Say what to compare"):
        mlfa.cluster_ranks(fitted, level="what", draws=2, **QUIET)
    with pytest.raises(mlfa.ModelError, match="column of its own"):
        mlfa.reliability(fitted)
    # Persons add E(slope^2) = 1.09 to the latent response's variance, and items and noise 1 each.
    assert_recovers(mlfa.icc(fitted), {"right @who": 1.09 / 3.09, "right @what": 1 / 3.09})
    with pytest.raises(mlfa.ModelError, match="Say which clusters"):
        mlfa.cluster_ranks(fitted)


def test_the_functions_on_clusters_say_what_they_need(three_factor_fit):
    with pytest.raises(mlfa.ModelError, match="level of clusters"):
        mlfa.cluster_parameters(three_factor_fit)
    fitted = fit_of("idfa")
    with pytest.raises(mlfa.ModelError, match="Did you mean 'factor_scale'"):
        mlfa.cluster_ranks(fitted, "scale", draws=2, **QUIET)
    with pytest.raises(mlfa.ModelError, match="no cluster 'nobody'"):
        mlfa.plot_item_curves(fitted, highlight=pd.Index(["s3", "nobody"]), **QUIET)


def test_forward_sampling_in_pymc():
    data = FAMILIES["idfa"].data()
    with ignoring(UserWarning):
        drawn = pm.draw(
            FAMILIES["idfa"].build(data)["responses"], 2, random_seed=0, mode=PYTHON_MODE
        )
    assert drawn.shape == (2, len(data), 4)
    assert np.isfinite(drawn).all()
    assert (drawn.std(axis=1) > 0).all()
