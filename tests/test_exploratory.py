"""`efa` and `efa()` blocks: what they sample, what they recover, and what they refuse."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats

import pymlfa as mlfa
from pymlfa.engines.attachment import blueprint_of
from pymlfa.parameterization import pivots
from tests.fitting import estimates, fit, rough_fit
from tests.helpers import NINE, assert_recovers, assert_same_posterior, ignoring
from tests.varying_patterns import cluster_loadings, simulate_varying_patterns

SIX = NINE[:6]
BLOCK = 'efa("a")*f + efa("a")*g =~ ' + " + ".join(SIX)
LOADINGS = dict(zip(SIX, (0.9, 0.8, 0.8, 0.6, 0.6, 0.5), strict=True))
TRUTH = {f"f{1 + k // 3} =~ {x}": value for k, (x, value) in enumerate(LOADINGS.items())}
TRUE_MODEL = [name.replace("=~ ", f"=~ {value}*") for name, value in TRUTH.items()]
CROSS_LOADINGS = {f"f{2 - k // 3} =~ {x}": 0.0 for k, x in enumerate(SIX)}


def test_the_order_of_the_items_changes_nothing(pupils):
    first, second = (
        estimates(mlfa.efa(pupils, factors=3, items=items)) for items in (NINE, NINE[::-1])
    )
    assert_same_posterior(first, second.loc[first.index])


def test_the_pivots_change_nothing_even_where_the_prior_matters(pupils, monkeypatch):
    """Without the pivots' own prior, the first pivot's communality would be too small."""

    def communalities(order):
        monkeypatch.setattr(pivots.linalg, "qr", lambda *_, **__: (np.eye(3), None, order))
        priors = {"loadings": "normal(0, 0.1)"}
        with ignoring(mlfa.ModelWarning):
            model = mlfa.efa(pupils[:15], factors=3, items=NINE, priors=priors)
        return mlfa.r_squared(rough_fit(model, chains=2, draws=3000, tune=300, target_accept=0.95))

    assert_same_posterior(communalities([0, 1, 2]), communalities([8, 7, 6]))


def test_the_prior_is_that_of_independent_normal_loadings(pupils):
    model = mlfa.efa(pupils, factors=3, items=NINE, priors={"loadings": "normal(0, 2)"})
    draws = pm.sample_prior_predictive(2000, model=model, var_names=["loadings"], random_seed=0)
    loadings = draws["prior"]["loadings"][0].to_pandas()
    for item in NINE:
        squares = (loadings.filter(regex=f"{item}$") ** 2).sum(axis=1) / 4
        assert stats.kstest(squares, stats.chi2(3).cdf).pvalue > 1e-4


@pytest.mark.parametrize("family", ["gaussian", "ordinal", "poisson"])
def test_incomplete_items_of_each_kind_are_recovered(family):
    extra = {"ordinal": [f"{x} | -0.7*t1 + 0.6*t2" for x in SIX], "poisson": ["x1 + x4 ~ 1*1"]}
    text = [*TRUE_MODEL, "f1 ~~ 0.4*f2", *extra.get(family, [])]
    data = mlfa.simulate(text, 1000, family=family, missing=0.1, random_seed=0)
    table = estimates(mlfa.efa(data, factors=2, family=family))
    assert_recovers(table, TRUTH | CROSS_LOADINGS | {"f1 ~~ f2": 0.4})


def test_each_level_has_its_own_number_of_factors():
    between = "b =~ " + " + ".join(f"0.5*{x}" for x in SIX)
    text = ["level: 1", *TRUE_MODEL, "level: 2", between, *(f"{x} ~~ 0.1*{x}" for x in SIX)]
    data = mlfa.simulate(text, cluster={"c": 100}, cluster_size=10, random_seed=0)
    table = estimates(mlfa.efa(data, factors=2, cluster="c", between_factors=1))
    assert_recovers(table, TRUTH | CROSS_LOADINGS | {f"f1 =~ {x} @c": 0.5 for x in SIX})
    assert "f2 =~ x1 @c" not in table.index


def test_groups_have_their_factors_in_one_order():
    """The factor that explains more in the first group explains less in the second."""
    first, second = (mlfa.simulate(TRUE_MODEL, 1500, random_seed=seed) for seed in (0, 1))
    data = pd.concat([first.assign(g="a"), second.set_axis(SIX[::-1], axis=1).assign(g="b")])
    result = fit(mlfa.efa(data, factors=2, group="g"))
    for group in "ab":
        main = mlfa.loading_matrix(result, group=group).idxmax(axis=1)
        assert main.tolist() == ["f1"] * 3 + ["f2"] * 3


def test_paths_and_definitions_are_those_of_the_rotated_factors():
    text = [*TRUE_MODEL, "f1 ~ 0.5*w; f2 ~ -0.3*w; y ~ 0.6*f1 + 0.1*f2; w ~~ 1*w"]
    data = mlfa.simulate(text, 1500, random_seed=0)
    table = estimates(mlfa.sem([BLOCK, "f + g ~ w; y ~ a*f + b*g; gap := a - b"], data))
    assert_recovers(table, {"f ~ w": 0.5, "g ~ w": -0.3, "y ~ f": 0.6, "y ~ g": 0.1, "gap": 0.5})


def test_equal_loadings_free_the_later_groups_factors(pupils):
    model = mlfa.sem(BLOCK, pupils, group="school", group_equal=["loadings", "intercepts"])
    table = mlfa.summary(rough_fit(model))
    first, second = (table.query("group == @school") for school in pupils["school"].unique())
    loadings = (x.query("op == '=~'")["mean"] for x in (first, second))
    np.testing.assert_array_equal(*loadings)
    of_factors = "lhs == 'f' and (op == '~1' or rhs == 'f')"
    assert (first.query(of_factors)["sd"] == 0).all()
    assert (second.query(of_factors)["sd"] > 0).all()
    # 12 loadings less 1 for the rotation, 6 intercepts, 12 residuals, and 5 in the second group.
    assert len(blueprint_of(model).sampled.table.parameters) == 34


def test_a_cluster_whose_pattern_differs_is_found():
    data, truth, _ = simulate_varying_patterns(np.random.default_rng(0), clusters=20, odd=2)
    result = fit(mlfa.efa(data, factors=2, cluster="c", random_loadings=True))
    table = cluster_loadings(mlfa.cluster_parameters(result, draws=200, progressbar=False), truth)
    moved = table.query("rhs == 'y4'").pivot(index="cluster", columns="lhs", values="mean")
    usual = moved.idxmax(axis=1).iloc[-1]
    assert (moved.idxmax(axis=1) != usual).tolist() == [True] * 2 + [False] * 18
    assert table["covered"].mean() > 0.88


def test_too_many_factors_get_a_warning(pupils):
    with pytest.warns(mlfa.ModelWarning, match="6 items can identify at most 3"):
        mlfa.efa(pupils, factors=4, items=SIX)
    one_factor = "f =~ " + " + ".join(f"1*{x}" for x in NINE)
    model = mlfa.efa(mlfa.simulate(one_factor, 500, random_seed=0), factors=3)
    with ignoring(mlfa.ConvergenceWarning), pytest.warns(mlfa.ModelWarning, match="too many"):
        mlfa.sample(model, draws=300, chains=2, random_seed=0, progressbar=False)


@pytest.mark.parametrize(
    ("more", "options", "words"),
    [
        ("x9 ~ f", {}, "Write the same for 'g'"),
        ("x9 ~ 1*f + g", {}, "would not keep the fixed value"),
        ("f ~~ 0*g", {}, "would not keep the fixed value"),
        ("g ~ f", {}, "cannot explain each other"),
        ("x9 ~ lower(0)*f + g", {}, "takes no bound"),
        ("", {"priors": {"loadings": "normal(1, 1)"}}, "normal about 0"),
        ("", {"priors": {"lv.covariances": "beta(2, 2)"}}, "The rotation decides it"),
        ("", {"group": "school", "wiggle": "loadings"}, "wiggle"),
    ],
)
def test_what_a_rotation_would_not_keep_is_refused(more, options, words, pupils):
    with pytest.raises(mlfa.UnsupportedError, match=words):
        mlfa.sem([BLOCK, more], pupils, **options)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"factors": 6}, "at least 7 items"),
        ({"factors": 0}, "factors"),
        ({"between_factors": 1}, "needs cluster="),
        ({"random_loadings": True}, "needs cluster="),
        ({"rotation": "target", "target": {"a": SIX[:3]}}, "the target has 1"),
    ],
)
def test_bad_arguments_are_refused(options, words, pupils):
    with pytest.raises(mlfa.ModelError, match=words):
        mlfa.efa(pupils, **{"factors": 2, "items": SIX} | options)


def test_an_identifier_among_the_default_items_gets_a_warning(pupils):
    with pytest.warns(mlfa.DataWarning, match="'id' has a different whole number"):
        mlfa.efa(pupils[["id", *SIX]], factors=2)


def test_a_rotation_without_exploratory_factors_is_refused(pupils):
    with pytest.raises(mlfa.ModelError, match="needs exploratory factors"):
        mlfa.cfa("f =~ x1 + x2 + x3", pupils, rotation="varimax")


def test_parallel_analysis_has_the_eigenvalues_of_the_correlations(pupils):
    table = mlfa.parallel_analysis(pupils, items=NINE, draws=500)
    np.testing.assert_allclose(table["eigenvalue"], np.linalg.eigvalsh(pupils[NINE].corr())[::-1])
    noise = np.random.default_rng(0).normal(size=(500, 9, len(pupils)))
    by_chance = np.linalg.eigvalsh([np.corrcoef(x) for x in noise])[:, ::-1]
    np.testing.assert_allclose(table["chance"], np.quantile(by_chance, 0.95, axis=0), atol=0.03)


def test_parallel_analysis_of_categories_uses_their_latent_correlations():
    normal = mlfa.simulate(TRUE_MODEL, 20_000, missing=0.1, random_seed=0)
    cut = (normal > np.linspace(-1, 1, 6)).astype(float).mask(normal.isna())
    latent = mlfa.parallel_analysis(normal, draws=5)
    polychoric = mlfa.parallel_analysis(cut, ordered=True, draws=5)
    np.testing.assert_allclose(polychoric["eigenvalue"], latent["eigenvalue"], atol=0.05)


def test_parallel_analysis_within_clusters_ignores_their_differences():
    rng, cluster = np.random.default_rng(0), np.repeat(np.arange(40), 10)
    data = pd.DataFrame(rng.normal(size=(400, 6)) + rng.normal(size=(40, 1))[cluster], columns=SIX)
    assert mlfa.parallel_analysis(data)["retain"].sum() == 1
    assert mlfa.parallel_analysis(data.assign(c=cluster), cluster="c")["eigenvalue"].max() < 1.3
    with pytest.raises(mlfa.DataError, match="'w' does not vary within"):
        mlfa.parallel_analysis(data.assign(c=cluster, w=cluster / 7 + 0.1), cluster="c")
