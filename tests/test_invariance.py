"""Exact, partial and approximate invariance across groups, and alignment."""

import itertools

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import pymlfa as mlfa
from pymlfa.numerics.alignment import align
from tests.fitting import SEED, fit, rough_fit
from tests.handmade import fit_at
from tests.helpers import FLAT_PRIORS, assert_log_prior, assert_within_chance, ignoring

FIVE = [f"y{k}" for k in range(1, 6)]
ONE_FACTOR = "f =~ " + " + ".join(FIVE)
STEPS = ["configural", "metric", "scalar", "strict"]


def groups(means, sds, shifts, rows=400, cuts=None):
    """Simulate five items of one factor. `shifts` maps a group and an item to its bias."""
    rng, frames = np.random.default_rng(0), []
    for group, (mean, sd) in enumerate(zip(means, sds, strict=True)):
        y = rng.normal(mean, sd, (rows, 1)) * np.linspace(1, 0.8, 5) + rng.normal(0, 0.7, (rows, 5))
        y += [shifts.get((group, item), 0.0) for item in FIVE]
        frames.append(pd.DataFrame(y if cuts is None else np.digitize(y, cuts), columns=FIVE))
    return pd.concat(frames, keys=range(len(frames)), names=["g"]).reset_index("g")


def study(data, text=ONE_FACTOR, **options):
    options = {"chains": 2, "draws": 150, "cores": 1, "random_seed": SEED} | options
    with ignoring():
        return mlfa.invariance(text, data, group="g", progressbar=False, **options)


def free_parameters(result):
    return [len(mlfa.parameters(x).query("free and equals == ''")) for x in result.fits.values()]


def test_a_biased_item_fails_the_scalar_model_until_it_is_exempt():
    data = groups([0, 0.5], [1, 1.2], {(1, "y3"): 0.6})
    full, partial = study(data), study(data, group_partial="y3 ~ 1")
    assert list(full.table.index) == list(full.fits) == STEPS
    assert free_parameters(full) == [30, 26, 22, 17]
    assert free_parameters(partial) == [30, 26, 23, 18]
    assert full.table["looic"].diff()["scalar"] > 40
    assert partial.table["looic"].diff().max() < 15
    assert mlfa.modification_indices(full.fits["scalar"]).index[0] == "y3 ~1 [1]"


@pytest.mark.parametrize(
    ("cuts", "counts"),
    # Wu and Estabrook (2016), with 5 items of 1 to 3 thresholds in 2 groups.
    [([0], [20, 16, 12, 12]), ([-0.5, 0.7], [30, 26, 22, 17]), ([-1, 0, 1], [40, 31, 27, 22])],
)
def test_categorical_items_are_identified_at_every_step(cuts, counts):
    data = groups([0, 0.5], [1, 1.2], {}, cuts=cuts)
    result = study(data, ordered=True)
    if len(cuts) == 1:
        assert "The strict model is the scalar one" in repr(result)
    assert free_parameters(result) == counts
    # An unidentified parameter would keep its prior's width.
    for table in map(mlfa.summary, result.fits.values()):
        assert table.query("lhs != 'f' or op == '=~'")["sd"].max() < 1
    mean = mlfa.summary(result.fits["strict"]).loc["f ~1 [1]"]
    assert_within_chance((mean["mean"] - 0.5 / 0.7) / mean["sd"])


@pytest.mark.parametrize(
    ("cuts", "exempt", "counts"),
    [
        ([0], ["y2|t1"], [20, 16, 13, 13]),
        ([-0.5, 0.7], ["y2|t1", "y2|1|2"], [30, 27, 24, 19]),
        ([-0.5, 0.7], ["y2|t1", "y2|t2", "f =~ y2"], [30, 27, 24, 20]),
    ],
)
def test_an_item_whose_thresholds_are_exempt_stays_identified(cuts, exempt, counts):
    data = groups([0, 0.5], [1, 1.2], {}, 100, cuts)
    assert free_parameters(study(data, ordered=True, group_partial=exempt, draws=50)) == counts


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"wiggle": "loadings"}, "Pass wiggle= to cfa"),
        ({"ordred": True}, "Did you mean 'ordered'"),
        ({"group_equal": "loadings"}, "at its own step"),
        ({"group_partial": "y2 ~1 [1]"}, "leave out the group"),
        ({"group_partial": "y9 ~ 1"}, "y9"),
    ],
)
def test_a_mistake_shows_before_anything_is_sampled(options, words, monkeypatch):
    monkeypatch.setattr("pymlfa.studies.invariance.sample", lambda: None)
    with pytest.raises(mlfa.ModelError, match=words):
        mlfa.invariance(ONE_FACTOR, groups([0, 0], [1, 1], {}, 30), group="g", **options)


def test_wiggle_gives_every_two_groups_the_same_prior_difference():
    data, names = groups([0] * 4, [1] * 4, {}, 30), [f"f =~ y2 [{k}]" for k in range(4)]
    model = mlfa.cfa(
        ONE_FACTOR, data, group="g", wiggle="loadings", wiggle_sd=0.3, priors=FLAT_PRIORS
    )

    def expected(values):
        rows = ([name.replace("y2", item) for name in names] for item in FIVE[1:])
        # Independent deviations of variance 0.3^2 / 2, from a common value.
        covariance = 0.3**2 / 2 * (np.eye(3) + 1)
        differences = [values[x[1:]].to_numpy() - values[x[0]] for x in rows]
        return stats.multivariate_normal(cov=covariance).logpdf(differences).sum()

    assert_log_prior(model, expected)


def test_wiggle_shows_who_differs():
    data = groups([0, 0.3, -0.3, 0.5, 0], [1] * 5, {(2, "y4"): 0.6})
    result = fit(mlfa.cfa(ONE_FACTOR, data, group="g", wiggle=["loadings", "intercepts"]))
    table = mlfa.group_differences(result)
    assert table.index[0] == "y4 ~1 [2]"
    assert table["differs"].iloc[0]
    assert 0.25 < table["difference"].iloc[0] < 0.6
    assert len(table) == 5 * (4 + 5)


def test_wiggle_shows_which_categorical_item_differs():
    data = groups([0, 0.5, -0.3], [1] * 3, {(2, "y4"): 0.7}, cuts=[0])
    wiggle = ["loadings", "intercepts", "thresholds"]
    result = fit(mlfa.cfa(ONE_FACTOR, data, group="g", ordered=True, wiggle=wiggle, wiggle_sd=0.3))
    assert mlfa.group_differences(result).query("differs").index[0] == "y4 | 0|1 [2]"
    mean = mlfa.summary(result).loc["f ~1 [1]"]
    assert_within_chance((mean["mean"] - 0.5 / 0.7) / mean["sd"])


def test_the_default_wiggle_is_questioned_in_other_units():
    data = groups([0, 0], [1, 1], {}, 30).assign(y2=lambda d: 100 * d["y2"])
    with pytest.warns(mlfa.ModelWarning, match="which 'y2' lacks"):
        mlfa.cfa(ONE_FACTOR, data, group="g", wiggle=["loadings", "intercepts"])


def test_a_factor_points_the_same_way_in_all_groups():
    data = groups([0, 0], [1, 1], {})
    data["y1"] *= np.where(data["g"], -1, 1)
    result = rough_fit(mlfa.cfa(ONE_FACTOR, data, group="g", std_lv=True))
    assert (mlfa.loading_matrix(result, group=1)["f"] > 0).tolist() == [False] + [True] * 4


def test_group_differences_are_from_the_median():
    model = mlfa.cfa(ONE_FACTOR, groups([0] * 3, [1] * 3, {}, 30), group="g", wiggle="loadings")
    draws = [{f"f =~ y2 [{k}]": x for k, x in enumerate((1.0, 1.1, last))} for last in (2.0, 2.2)]
    table = mlfa.group_differences(fit_at(model, *draws)).query("rhs == 'y2'").sort_values("group")
    assert table["difference"].tolist() == pytest.approx([-0.1, 0, 1])
    assert table["differs"].tolist() == [True, False, True]


def test_alignment_minimises_the_published_loss():
    rng, sizes = np.random.default_rng(0), np.array([100.0, 300, 200, 150])
    loadings = rng.uniform(0.7, 1.4, (4, 1)) * (0.8 + rng.normal(0, 0.08, (4, 5)))
    intercepts = loadings * rng.normal(0, 0.5, (4, 1)) + rng.normal(0, 0.1, (4, 5))

    def loss(x):
        means, sds = np.r_[0, x[:3]][:, None], np.exp(np.r_[x[3:], -x[3:].sum()])[:, None]
        aligned = np.c_[loadings / sds, intercepts - means * loadings / sds]
        return sum(
            np.sqrt(sizes[g] * sizes[h]) * (((aligned[g] - aligned[h]) ** 2 + 0.01) ** 0.25).sum()
            for g, h in itertools.combinations(range(4), 2)
        )

    tries = (optimize.minimize(loss, rng.normal(0, 0.3, 6)) for _ in range(8))
    best = min(tries, key=lambda result: result.fun).x
    sds = np.exp(np.r_[best[3:], -best[3:].sum()])
    means, ours = align(loadings[None], intercepts[None], loadings[None], sizes, 0)
    np.testing.assert_allclose(ours[0], sds / sds[0], atol=1e-3)
    np.testing.assert_allclose(means[0], np.r_[0, best[:3]] / sds[0], atol=1e-3)


@pytest.mark.parametrize("cuts", [None, [-1, 0, 1]])
def test_alignment_recovers_means_and_variances_despite_biased_items(cuts):
    means, sds = np.array([0, 0.5, -0.4, 0.2, 0.8]), np.array([1, 1.2, 0.8, 1, 1.1])
    data = groups(means, sds, {(1, "y2"): 0.7, (3, "y5"): -0.7}, 600, cuts)
    configural = fit(mlfa.cfa(ONE_FACTOR, data, group="g", ordered=cuts is not None))
    result = mlfa.alignment(configural, draws=200)
    later = result.table.iloc[1:]
    assert_within_chance((later["mean"] - means[1:]) / later["mean_sd"])
    assert_within_chance((later["variance"] - sds[1:] ** 2) / later["variance_sd"])
    assert later["mean_sd"].max() < 0.12
    differing = result.differences.query("differs")
    assert {("y2", 1), ("y5", 3)} <= set(zip(differing["lhs"], differing["group"], strict=True))
    other = mlfa.alignment(configural, reference=2, draws=20).table.loc["f", 2]
    assert [other["mean"], other["variance"]] == [0, 1]


@pytest.mark.parametrize(
    ("text", "options", "words"),
    [
        (ONE_FACTOR, {}, "two or more groups"),
        (ONE_FACTOR, {"group": "g", "group_equal": "loadings"}, "configural"),
        (ONE_FACTOR, {"group": "g", "wiggle": "loadings"}, "configural"),
        ("f =~ y1 + y2 + y3; h =~ y4 + y5 + y3", {"group": "g"}, "'y3' loads on several"),
    ],
)
def test_alignment_refuses_other_models(text, options, words):
    model = mlfa.cfa(text, groups([0, 0], [1, 1], {}, 50), **options)
    with pytest.raises(mlfa.Error, match=words):
        mlfa.alignment(rough_fit(model, draws=4))
