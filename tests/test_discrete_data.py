"""Awkward discrete responses and classifications, and fits that must recover their truth."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats

import pymlfa as mlfa
from pymlfa.engines.gllamm import target
from pymlfa.families.registry import FAMILIES
from tests.fitting import estimates, fit, rough_fit, thinned
from tests.helpers import (
    assert_recovers,
    assert_same_posterior,
    assert_same_scores,
    ignoring,
    long_except,
)

QUIET = {"progressbar": False}
FOUR = "f =~ u1 + u2 + u3 + u4"
FIVE = ["y1", "y2", "y3", "y4", "y5"]


@pytest.fixture
def answers():
    return mlfa.datasets.simulate_ordinal(40, 12, 4, random_seed=0)


@pytest.fixture
def counts():
    return mlfa.datasets.simulate_crossed_counts(random_seed=0).assign(days=2.0, tries=500)


@pytest.mark.parametrize(
    ("options", "column", "value", "words"),
    [
        ({"family": "poisson"}, "y2", -1, "'y2' must hold counts.* -1 in 2 rows .index 3, 8"),
        ({"family": "negative_binomial"}, "y2", 1.5, "'y2' must hold counts.* 1.5 in 2 rows"),
        ({"family": "poisson", "truncation": 90}, "y2", 91, "up to 90, and has 91 in 2 rows"),
        ({"family": "poisson", "offset": "days"}, "days", 0, "'days' must hold exposures.* 2 rows"),
        ({"family": "poisson", "offset": "days"}, "days", np.nan, "'days' is missing in 2 rows"),
        ({"family": "binomial", "trials": "tries"}, "y2", 501, "'y2' must hold at most .* 2 rows"),
        ({"family": "binomial", "trials": "tries"}, "tries", 9.5, "'tries' must hold numbers of"),
        ({"family": "ordinal"}, "y2", 0.5, "'y2' must hold whole numbers.* 2 rows"),
        ({"family": "poisson"}, "y2", np.inf, "'y2' is infinite in 2 rows"),
    ],
)
def test_values_outside_the_support_are_named(counts, options, column, value, words):
    data = counts.astype({column: float})
    data.loc[[3, 8], column] = value
    with pytest.raises(mlfa.DataError, match=words):
        mlfa.cfa("f =~ y1 + y2 + y3", data, **options)


@pytest.mark.parametrize("labels", [[0, 1, 2], [1, 2, 9], ["no", "yes", "Yes"]])
def test_a_third_value_of_a_binary_item_is_named(answers, labels):
    data = answers.assign(u1=np.array(labels)[np.where(answers.index == 7, 2, answers.index % 2)])
    with pytest.raises(
        mlfa.DataError, match=rf"'u1' must hold .* has {labels[2]} in 1 row .index 7"
    ):
        mlfa.cfa(FOUR, data, family={"u1": "bernoulli"})


def test_doubtful_categories_get_a_warning(answers):
    with pytest.warns(mlfa.DataWarning, match="'u1' have no declared order, and are taken as 'a'"):
        mlfa.cfa(
            FOUR,
            answers.assign(u1=np.array(list("abcde"))[answers["u1"].cat.codes]),
            family="ordinal",
        )
    with pytest.warns(mlfa.DataWarning, match="'u1' holds '-999'"):
        mlfa.cfa(
            FOUR,
            answers.assign(u1=answers["u1"].astype(int).mask(answers.index < 3, -999)),
            family="ordinal",
        )


def two_levels(data):
    model = f"level: 1\n{FOUR}\nlevel: 2\n{FOUR}"
    return mlfa.cfa(model, data, cluster="school", family="ordinal", std_lv=True)


def disguised(answers):
    """Return the answers with other labels, in another order, and with empty rows added."""
    other = answers.assign(
        u1=answers["u1"].cat.rename_categories(["e", "d", "c", "b", "a"]),
        u2=np.array([1, 2, 4, 7, 8])[answers["u2"].cat.codes],
        school="s" + answers["school"].astype(str),
    )
    return pd.concat([other, other[["school"]][:30]]).sample(frac=1, random_state=0)


@pytest.mark.long
def test_labels_order_and_empty_rows_change_nothing(answers):
    table, plain = (estimates(two_levels(data)) for data in (disguised(answers), answers))
    assert_same_posterior(table.set_axis(plain.index), plain)


def test_labels_order_and_empty_rows_come_back(answers):
    other = disguised(answers)
    before = other.copy(deep=True)
    result = rough_fit(two_levels(other), draws=10, tune=20)
    assert {"u1 | e|d @school", "u2 | 2|4 @school"} <= set(mlfa.summary(result).index)
    scores = mlfa.factor_scores(result, **QUIET)
    assert scores.index.equals(other.index)
    assert scores[other["u1"].isna().to_numpy()].to_numpy() == pytest.approx(
        np.tile([0, 1], (30, 1)), abs=1e-3
    )
    pd.testing.assert_frame_equal(other, before)


@pytest.mark.parametrize(
    ("categories", "words"),
    [
        ([0, 1, 2, 3, 4, 5], r"bound 'u1 \| 0\|1' on one side"),
        ([1, 2, 2.5, 3, 4, 5], r"Among 'u1 \| 2\|2.5', 'u1 \| 2.5\|3'"),
    ],
)
def test_a_category_that_nobody_chose(answers, categories, words):
    with pytest.warns(mlfa.IdentificationWarning, match=words):
        model = mlfa.cfa(FOUR, answers.assign(u1=answers["u1"].cat.set_categories(categories)))
    with ignoring(mlfa.ModelWarning):
        result = fit(model)
    table = mlfa.summary(result)
    assert (
        result["posterior"]["thresholds"].values[..., :5].T[1:]
        > result["posterior"]["thresholds"].values[..., :4].T
    ).all()
    assert_recovers(table, {"u1 | 4|5": 2.0, "f =~ u2": 1.0})


def test_a_category_that_is_empty_in_one_group(answers):
    data = answers.assign(half=answers.index % 2)
    data.loc[(data["half"] == 1) & (data["u1"] == 5), "u1"] = 4
    with pytest.warns(mlfa.IdentificationWarning, match=r"'u1 \| 4\|5 \[1\]' on one side"):
        mlfa.cfa(FOUR, data, group="half")
    table = estimates(
        mlfa.cfa(
            FOUR,
            data,
            group="half",
            group_equal=["thresholds", "loadings", "intercepts", "residuals"],
        )
    )
    assert_recovers(table, {"f ~1 [1]": 0.0}, null=0.6)


def test_a_reversed_marker_keeps_its_sign(answers):
    data = answers.assign(u1=answers["u1"].cat.reorder_categories([5, 4, 3, 2, 1]))
    assert_recovers(estimates(mlfa.cfa(FOUR, data)), {f"f =~ u{k}": -1.0 for k in (2, 3, 4)})


@pytest.mark.long
def test_a_covariate_far_from_zero(answers):
    year = 2000 + np.random.default_rng(0).normal(size=len(answers)) + answers["u1"].cat.codes / 3
    fits = [
        fit(mlfa.sem(f"{FOUR}; f ~ x", answers.assign(x=x)), draws=2000)
        for x in (year - 2000, year)
    ]
    assert_same_posterior(
        *(mlfa.summary(result, standardized=True).query("op != '|'") for result in fits)
    )
    for result in fits:
        indices = mlfa.fit_indices(result, draws=1, **QUIET)
        assert indices["p_dic"] == pytest.approx(21, abs=1.5)
        assert indices["dic"] == pytest.approx(indices["looic"], abs=2)


def test_a_hierarchical_prior_on_a_faint_factor_has_no_funnel():
    rng = np.random.default_rng(2)
    data = pd.DataFrame(
        rng.poisson(np.exp(0.2 * rng.normal(size=(200, 1)) + np.zeros(5))), columns=FIVE
    )
    table = estimates(mlfa.poisson_cfa(data, factors={"f": FIVE}, hierarchical=True))
    # The data cannot rule out 0, but they rule out what the prior alone would give.
    assert_recovers(table, {f"f =~ {y}": 0.2 for y in FIVE} | {"loadings ~sd": 0.2}, null=0.8)


def test_new_rows_may_lack_a_group_or_an_exposure(answers):
    data = answers.assign(half=answers["school"] % 2, tries=4, u4=answers["u4"].cat.codes)
    syntax = f"level: 1\n{FOUR}\nlevel: 2\nu1 ~~ u1"
    model = mlfa.cfa(
        syntax,
        data,
        cluster="school",
        group="half",
        group_equal="loadings",
        family={"u4": "binomial"},
        trials="tries",
    )
    result = rough_fit(model, draws=10, tune=20)
    assert np.isfinite(mlfa.factor_scores(result, data=data[20:21], **QUIET)).all(axis=None)
    with pytest.warns(mlfa.DataWarning, match="'tries' is missing in 1 row.*no prediction"):
        predicted = mlfa.predict(result, data[:1].drop(columns=["tries", "u4", "u1"]), **QUIET)
    assert predicted[["u1", "u4"]].notna().to_numpy().tolist() == [[True, False]]


@pytest.mark.parametrize("copy", [lambda u: u, lambda u: u.cat.reorder_categories([5, 4, 3, 2, 1])])
def test_a_copied_item_is_named(answers, copy):
    with pytest.raises(mlfa.DataError, match="'u1', 'u2' are identical"):
        mlfa.cfa(FOUR, answers.assign(u2=copy(answers["u1"])))


def test_fixed_thresholds_set_the_units():
    rng = np.random.default_rng(0)
    x, cuts = rng.normal(size=500), [8000, 9000, 10000, 11000, 12000]
    data = pd.DataFrame(
        {"x": x, "o": np.searchsorted(cuts, 10000 + 900 * x + rng.normal(0, 1500, 500))}
    )
    fixed = {f"o | t{k + 1}": cut for k, cut in enumerate(cuts)}
    table = estimates(mlfa.sem("o ~ x + 1; o ~~ o", data, family="ordinal", fixed=fixed))
    assert_recovers(table, {"o ~ x": 900, "o ~1": 10000, "o ~~ o": 1500**2})


def test_reliability_counts_the_trials():
    rng = np.random.default_rng(0)
    factor = rng.normal(size=(400, 1))
    data = pd.DataFrame(rng.binomial(50, special.expit(0.6 * factor), (400, 2)), columns=FIVE[:2])
    result = fit(mlfa.cfa("f =~ y1 + y2", data, family="binomial", trials=50, link="logit"))
    expected = np.corrcoef(data.sum(axis=1), factor[:, 0])[0, 1] ** 2
    assert mlfa.reliability(result)["mean"].item() == pytest.approx(expected, abs=0.04)


def test_labels_that_restart_in_each_school_get_a_notice(answers):
    data = answers.assign(
        room=answers.index % 3, y=np.random.default_rng(0).normal(size=len(answers))
    )
    syntax = "level: 1\ny ~~ y\nlevel: room\ny ~~ y\nlevel: school\ny ~~ y"
    with pytest.warns(mlfa.DataWarning, match="'room' recur in every 'school'.*crossed.*ngroup"):
        mlfa.sem(syntax, data, cluster=["room", "school"])
    data["room"] = data.groupby(["school", "room"]).ngroup()
    mlfa.sem(syntax, data, cluster=["room", "school"])
    with pytest.raises(mlfa.DataError, match="label the same clusters"):
        mlfa.sem(syntax, data.assign(room=-data["school"]), cluster=["room", "school"])


def test_counts_in_the_thousands():
    rng = np.random.default_rng(0)
    rates = np.exp(8 + rng.normal(size=(200, 1)) * [0.8, 0.5, -0.6] + rng.normal(0, 0.2, (200, 3)))
    data = pd.DataFrame(rng.poisson(rates), columns=FIVE[:3])
    result = fit(mlfa.poisson_cfa(data, factors={"f": FIVE[:3]}, residuals=True))
    assert_recovers(
        mlfa.summary(result), {"f =~ y1": 0.8, "f =~ y3": -0.6, "y2 ~1": 8, "y2 ~~ y2": 0.04}
    )
    assert result["sample_stats"].attrs["likelihood_path"] == "sampled"
    assert np.isfinite(mlfa.factor_scores(thinned(result, 10), **QUIET)).all(axis=None)


def test_every_discrete_family_in_one_model_recovers_its_truth():
    rng, size = np.random.default_rng(0), 500
    f, days, tries = rng.normal(size=size), rng.uniform(0.2, 5, size), rng.integers(1, 9, size)
    mean = np.exp(1.2 + 0.5 * f)
    data = pd.DataFrame(
        {"days": days, "tries": tries, "y": 50 + 8 * f + rng.normal(0, 6, size)}
    ).assign(
        u=1.5 * f + rng.logistic(size=size) > 0.5,
        b=rng.binomial(tries, special.ndtr(0.3 + 0.6 * f)),
        n=rng.poisson(days * np.exp(0.5 + 0.7 * f) * rng.gamma(2, 0.5, size)),
        c=stats.poisson.ppf(rng.random(size) * stats.poisson.cdf(5, mean), mean),
        o=np.digitize(0.9 * f + rng.normal(size=size), [-0.5, 0.8]),
    )
    family = {
        "u": "bernoulli",
        "b": "binomial",
        "n": "negative_binomial",
        "c": "poisson",
        "o": "ordinal",
    }
    compiled = {name for name, x in FAMILIES.items() if x.is_compiled and x.support != "reals"}
    assert set(family.values()) == compiled - {"lognormal"}
    model = mlfa.cfa(
        "f =~ y + u + b + n + c + o",
        data,
        std_lv=True,
        family=family,
        link={"u": "logit"},
        trials="tries",
        offset={"n": "days"},
        truncation={"c": 5},
    )
    loadings = {
        f"f =~ {x}": value for x, value in zip("yubnco", [8, 1.5, 0.6, 0.7, 0.5, 0.9], strict=True)
    }
    others = {
        "u | False|True": 0.5,
        "b ~1": 0.3,
        "n ~1": 0.5,
        "c ~1": 1.2,
        "n ~disp": 0.5,
        "o | 0|1": -0.5,
        "y ~~ y": 36,
    }
    assert_recovers(estimates(model), loadings | others)


def test_a_clusters_binary_outcome_can_be_regressed_on_a_latent_cluster_mean():
    rng, cluster = np.random.default_rng(0), np.repeat(np.arange(200), 5)
    mean = rng.normal(size=200)
    data = pd.DataFrame({"cluster": cluster, "y": mean[cluster] + rng.normal(size=1000)})
    data["z"] = (0.8 * mean + rng.normal(size=200) > 0)[cluster]
    model = mlfa.sem("level: 1\ny ~~ y\nlevel: 2\nz ~ y", data, cluster="cluster")
    assert_recovers(estimates(model), {"z ~ y @cluster": 0.8})


def test_a_tetrachoric_correlation_and_a_binary_mediator():
    rng = np.random.default_rng(0)
    x, (first, second) = (
        rng.normal(size=300),
        rng.multivariate_normal([0, 0], [[1, 0.6], [0.6, 1]], 300).T,
    )
    data = pd.DataFrame(
        {
            "x": x,
            "a": 0.5 * x + first > 0.2,
            "b": second > -0.4,
            "y": 0.5 * x + first + rng.normal(size=300),
        }
    )
    table = estimates(mlfa.sem("a ~ x; y ~ a; a ~~ b", data))
    assert_recovers(
        table,
        {
            "a ~ x": 0.5,
            "y ~ a": 1,
            "a ~~ b": 0.6,
            "a | False|True": 0.2,
            "b | False|True": -0.4,
            "y ~1": 0,
        },
    )


def test_a_regression_matches_maximum_likelihood(counts):
    design = np.column_stack([np.ones(len(counts)), counts["y2"] > 1])
    best = optimize.minimize(
        lambda b: -stats.poisson.logpmf(counts["y5"], 2 * np.exp(design @ b)).sum(), [0, 0]
    ).x
    errors = np.diag(np.linalg.inv(design.T * 2 * np.exp(design @ best) @ design)) ** 0.5
    model = mlfa.sem("y5 ~ x", counts.assign(x=design[:, 1]), family="poisson", offset="days")
    table = estimates(model, draws=2500).loc[["y5 ~1", "y5 ~ x"]]
    assert abs((table["mean"] - best) / errors).max() < 0.1
    assert table["sd"].to_numpy() == pytest.approx(errors, rel=0.06)


@pytest.mark.long
def test_the_grid_and_sampled_factors_give_one_posterior(answers, monkeypatch):
    on_grid = fit(mlfa.cfa(FOUR, answers))
    monkeypatch.setattr("pymlfa.engines.gllamm.layout._SAMPLING_PENALTY", 0)
    augmented = fit(mlfa.cfa(FOUR, answers))
    monkeypatch.setattr("pymlfa.engines.gllamm.target.augmentation_pays", lambda *_: False)
    sampled = fit(mlfa.cfa(FOUR, answers))
    paths = [x["sample_stats"].attrs["likelihood_path"] for x in (on_grid, augmented, sampled)]
    assert paths == ["quadrature", "latent_responses", "sampled"]
    assert_same_posterior(mlfa.summary(on_grid), mlfa.summary(augmented))
    assert_same_posterior(mlfa.summary(on_grid), mlfa.summary(sampled))


@pytest.fixture
def long_test():
    return mlfa.cfa(
        "f =~ " + "+".join(f"1*u{k}" for k in range(1, 31)),
        mlfa.datasets.simulate_ordinal(300, 1, 30, random_seed=0).iloc[:, 1:] > 3,
    )


def test_a_long_test_gets_a_finer_grid(answers, long_test):
    short, long = (
        rough_fit(model, draws=60)["sample_stats"].attrs
        for model in (mlfa.cfa(FOUR, answers), long_test)
    )
    assert short["quadrature_nodes"] < long["quadrature_nodes"]
    assert max(short["quadrature_error"], long["quadrature_error"]) <= 0.05


def test_a_grid_that_proves_too_coarse_is_replaced(long_test, monkeypatch):
    monkeypatch.setattr(target.GllammTarget, "prepared", lambda self, _: self._tuned(0)[0])
    record = rough_fit(long_test, draws=60)["sample_stats"].attrs
    assert record["quadrature_nodes"] > 16
    assert record["quadrature_error"] <= 0.05


@pytest.mark.parametrize("draws", long_except([50, 1000], 50))
def test_effects_are_drawn_again_where_a_fit_has_none(counts, monkeypatch, draws):
    def build():
        return mlfa.poisson_cfa(counts, factors={"f": FIVE}, cluster=["school", "neighbourhood"])

    stored = rough_fit(build(), draws=draws)
    assert stored["posterior"]["level3_effects"].shape == (1, draws, 5, 30)
    monkeypatch.setattr(target, "MOST_STORED_EFFECTS", 0)
    bare = rough_fit(build(), draws=draws)
    assert "level3_effects" not in bare["posterior"]
    scores = [mlfa.factor_scores(x, level="school", **QUIET) for x in (stored, bare)]
    assert_same_scores(*scores, draws)


def test_the_checks_see_overdispersion_and_a_missing_factor():
    rng = np.random.default_rng(0)
    rates = np.exp(1 + rng.normal(size=(400, 2)).repeat(2, axis=1))
    result = fit(
        mlfa.poisson_cfa(
            pd.DataFrame(rng.poisson(rates), columns=FIVE[:4]),
            factors={"f": FIVE[:4]},
            priors={"loadings": "normal(0.4, 0.01)"},
        )
    )
    # Under so wrong a model LOO may be unreliable, and warn.
    with ignoring(mlfa.ModelWarning):
        assert mlfa.fit_indices(thinned(result, 100), draws=100, **QUIET)["ppp"] < 0.01
    assert set(mlfa.residual_correlations(result, draws=200, **QUIET).query("z > 0").index) == {
        "y1 ~~ y2",
        "y3 ~~ y4",
    }
    assert (mlfa.ppc(result, "zeros", draws=200, **QUIET)["p_value"] < 0.1).sum() >= 3


def test_predictions_give_each_categorys_probability(answers):
    data = answers.assign(u1=answers["u1"].cat.rename_categories(list("abcde")))
    result = fit(mlfa.cfa(FOUR, data))
    share = mlfa.ppc(result, lambda d: (d["u1"] == "b").mean(), draws=100, **QUIET).iloc[0]
    assert share["lower"] < share["observed"] == (data["u1"] == "b").mean() < share["upper"]
    assert mlfa.hypothesis(result, "`u1 | t2` > `u1 | a|b`")["probability"].item() == 1
    predicted = mlfa.predict(
        thinned(result, 50), data.assign(u1=data["u1"].mask(data.index > 0)), **QUIET
    )
    probabilities = predicted.filter(like="u1[")
    assert probabilities.sum(axis=1).to_numpy() == pytest.approx(1)
    assert probabilities.loc[0, f"u1[{data['u1'][0]}]"] == 1
    assert probabilities.mean().to_numpy() == pytest.approx(
        data["u1"].value_counts(normalize=True, sort=False), abs=0.02
    )
