"""`mixed_response`: its table, its likelihood against SciPy, and the functions on its fits."""

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special, stats

import pymlfa as mlfa
from pymlfa.engines.attachment import blueprint_of
from pymlfa.engines.gibbs.graph import log_likelihood
from pymlfa.engines.gibbs.structure import Structure
from tests.families import survey_fit
from tests.fitting import SEED, estimates, rough_fit, thinned
from tests.graphs import PYTHON_MODE, evaluator
from tests.helpers import (
    assert_recovers,
    assert_same_posterior,
    assert_within_chance,
    conditioned,
    ignoring,
)
from tests.survey import survey
from tests.test_mixed_sampler import tiny

QUIET = {"progressbar": False}
GROWTH = {"cluster": "child", "predictors": ["age", "age2", "age3"], "random": "age"}


def free(model):
    return set(mlfa.parameters(model).query("free").index)


@pytest.fixture
def data():
    return survey().drop(columns=["pupil_id", "seen_on", "remark"])


def test_dtypes_give_the_families_and_the_data_the_levels(data):
    table = mlfa.parameters(mlfa.mixed_response(data, cluster="school"))
    variances = table.query("op == '~~' and lhs == rhs").set_index(["level", "lhs"])["value"]
    assert variances["within"].fillna(0).to_dict() == {"score": 0, "age": 0} | dict.fromkeys(
        ["girl", "meals", "grade", "language[ar]", "language[en]"], 1
    )
    assert variances["school"].dropna().to_dict() == {"sector": 1}
    assert set(variances["school"].index) == {*variances["within"].index, "budget", "sector"}
    assert list(table.query("op == '|' and lhs == 'grade'")["rhs"]) == ["low|mid", "mid|high"]
    assert not table.loc["language[ar] ~~ language[en]", "free"]
    assert table.loc["language[ar] ~~ language[en] @school", "free"]


def test_predictors_go_by_level_or_by_response(data):
    data = data.assign(
        w=data["school"].str.len() + data["school"].str[-1].astype(int), x=range(len(data))
    )
    options = {"responses": ["score", "language", "budget"], "cluster": "school"}

    def slopes(**given):
        table = mlfa.parameters(mlfa.mixed_response(data, **options, **given))
        return {x for x in table.query("op == '~'").index if "[en]" not in x}

    of_rows = {"score ~ x", "language[ar] ~ x"}
    of_schools = {f"{y} ~ w @school" for y in ("score", "language[ar]", "budget")}
    assert slopes(predictors=["x", "w"]) == of_rows | of_schools
    assert slopes(predictors={"within": "x", "school": "w"}) == of_rows | {"budget ~ w @school"}
    assert slopes(predictors={"score": ["girl"]}) == {"score ~ girl"}
    model = mlfa.mixed_response(data, random={"score": "x"}, **options)
    assert {"score ~ x", "slope[score:x] ~~ slope[score:x] @school"} <= free(model)
    assert any("slope[score:x]" in name and "budget" in name for name in free(model))


def test_identifiers_dates_and_text_are_left_unmodelled_with_a_notice():
    data = survey().sample(frac=1, random_state=0)
    data = data.assign(
        number=np.arange(len(data))[::-1] * 3,
        day=data["seen_on"].dt.strftime("%d/%m/%Y"),
        school_name="St " + data["school"],
        income=np.random.default_rng(0).integers(10_000, 9_000_000, len(data)),
    )
    with pytest.warns(mlfa.DataWarning, match="Carried along") as caught:
        model = mlfa.mixed_response(data, cluster="school")
    for name in ("pupil_id", "seen_on", "remark", "number", "day", "school_name"):
        assert repr(name) in str(caught[0].message)
    assert "income" in model.coords["response"]


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({}, {"predictors": "score"}, "Make it a response"),
        ({}, {"responses": ["score", "girl"], "predictors": "girl"}, "only one of"),
        ({}, {"responses": ["scor"]}, "Did you mean 'score'"),
        ({}, {"responses": ["budget", "sector"]}, "Keep one row for each cluster"),
        ({}, {"predictors": {"budget": "girl"}}, "cannot predict it"),
        ({}, {"predictors": {"scores": "girl"}}, "Did you mean 'score'"),
        ({"w": lambda d: d["school"].str[-1].astype(int)}, {"random": "w"}, "cannot have one"),
        ({}, {"random": "girl", "cluster": None, "responses": "score"}, "needs cluster="),
        ({}, {"levels": {"score": "school"}}, "different values inside the clusters"),
        ({}, {"levels": {"budget": 1}}, "constant inside every cluster"),
        ({}, {"levels": {"budget": 3}}, "level must be one of"),
        ({}, {"family": {"age": "poisson"}}, "no poisson family"),
        ({}, {"family": {"age": "normal"}}, "family must be one of"),
        ({}, {"cluster": ["school", "girl"]}, "one column"),
        ({}, {"priors": {"loadings": "normal(0, 1)"}}, "matches no free parameter"),
        ({"one": 1}, {"responses": ["score", "one"]}, "'one' is constant"),
        ({"none": np.nan}, {"family": {"none": "gaussian"}}, "'none' is empty"),
        ({"again": lambda d: 2 * d["score"]}, {}, "determine each other"),
        ({"score": lambda d: d["score"].fillna(np.inf)}, {}, "infinite"),
        ({"age": lambda d: d["age"].astype("str")}, {}, "numbers stored as text"),
        ({"school": lambda d: d["school"].shift()}, {}, "label 'school' is missing in 1 row"),
        ({"language[ar]": lambda d: d["score"] ** 2}, {}, "Rename it"),
    ],
)
def test_mistakes_are_named(data, change, options, message):
    with pytest.raises(mlfa.Error, match=message):
        mlfa.mixed_response(data.assign(**change), **{"cluster": "school"} | options)


def test_doubtful_data_get_a_notice(data):
    slip = data["budget"].copy()
    slip.iloc[slip.notna().argmax()] += 1
    odd = np.arange(len(data)) % 2 > 0
    for change, rows, message in [
        ({"budget": slip}, slice(None), "constant inside every cluster but"),
        (
            {"score": data["score"].where(odd), "age": data["age"].where(~odd)},
            slice(None),
            "never observed together",
        ),
        ({"score": data["score"].fillna(-999)}, slice(None), "-999"),
        ({}, data["school"].str.len() < 3, "10 clusters for 1[01] random effects"),
    ]:
        extra = {"more": np.random.default_rng(0).normal(size=len(data))}
        with pytest.warns(mlfa.PymlfaWarning, match=message):
            mlfa.mixed_response(data.assign(**change, **extra)[rows], cluster="school")


def some_values(model, seed=0):
    """Return the formulation and valid random values for its table, with sizeable correlations."""
    formulation, rng = blueprint_of(model).formulation, np.random.default_rng(seed)
    structure = Structure(formulation)
    covariances = []
    for rows in structure.covariance_rows:
        is_free = np.array([formulation.table.rows[k].free for k in rows.ravel()], bool)
        upper = np.triu(rng.uniform(-0.25, 0.3, rows.shape) * is_free.reshape(rows.shape), 1)
        covariances.append(upper + upper.T + np.eye(len(rows)))
    cuts = 0.7 * np.arange(len(structure.cut_rows)) % 2.8
    for name, first in structure.first_cuts.items():
        cuts[first + 1 :][: len(formulation.table.discrete[name].codes) - 1].sort()
    coefficients = rng.normal(0.5, 0.3, len(structure.coefficients))
    return formulation, structure.values(coefficients, cuts, *covariances)


def dense_row(row, value):
    """Return one row's log-likelihood by SciPy, from the table's names alone.

    It is the normal density of y, times the probability of a rectangle given y. An ordinal response
    lies between two thresholds, and a chosen category's latent utility exceeds each other one.
    """
    names = ["y", "grade", "kind[p]", "kind[q]"]
    mean = np.array([value[f"{x} ~1"] + value[f"{x} ~ x"] * row["x"] for x in names])
    covariance = np.array(
        [[value.get(f"{a} ~~ {b}", value.get(f"{b} ~~ {a}")) for b in names] for a in names]
    )
    total = 0.0
    if not np.isnan(row["y"]):
        total = stats.norm.logpdf(row["y"], mean[0], covariance[0, 0] ** 0.5)
        gain = covariance[0] / covariance[0, 0]
        mean, covariance = (
            mean + gain * (row["y"] - mean[0]),
            covariance - np.outer(gain, covariance[0]),
        )
    boxes = []
    if pd.notna(row["grade"]):
        edges = [-np.inf, *(value[f"grade | {x}"] for x in ("a|b", "b|c", "c|d")), np.inf]
        boxes.append(([0, 1, 0, 0], *edges["abcd".index(row["grade"]) :][:2]))
    if pd.notna(row["kind"]):
        utilities = {"p": np.eye(4)[2], "q": np.eye(4)[3], "r": np.zeros(4)}
        chosen = utilities.pop(row["kind"])
        boxes += [(chosen - other, 0, np.inf) for other in utilities.values()]
    if not boxes:
        return total
    weights, low, high = (np.array(x, float) for x in zip(*boxes, strict=True))
    normal = stats.multivariate_normal(
        weights @ mean, weights @ covariance @ weights.T, seed=0, abseps=1e-7
    )
    return total + np.log(normal.cdf(high, lower_limit=low))


@pytest.fixture(scope="module")
def one_level():
    with ignoring():
        model = mlfa.mixed_response(tiny(), responses=["y", "grade", "kind"], predictors="x")
    formulation, values = some_values(model)
    value = dict(zip(formulation.table.names, values, strict=True))
    return model, formulation, values, np.array([dense_row(x, value) for _, x in tiny().iterrows()])


def test_pointwise_likelihoods_match_scipy(one_level):
    model, _, values, expected = one_level
    ((rows, log_likelihoods),) = conditioned(model, np.tile(values, (400, 1))).log_likelihood()
    average = special.logsumexp(log_likelihoods, axis=0, b=1 / 400)
    assert (abs(average - expected[rows]) < 4.5 * stats.sem(log_likelihoods) + 1e-4).all()
    assert log_likelihoods.var(axis=0).mean() < 1e-3


def test_the_table_alone_replicates_as_the_gibbs_engine_does(one_level):
    model, formulation, values, _ = one_level
    rng, count = np.random.default_rng(SEED), 300
    by_engine = conditioned(model, np.tile(values, (count, 1))).replicate(rng, False)
    by_table = (formulation.replicate(values, rng) for _ in range(count))
    first, second = (np.array([x.mean(axis=0) for x in sets]) for sets in (by_engine, by_table))
    assert_within_chance(stats.ttest_ind(first, second).statistic)


def test_the_graph_integrates_to_the_same_likelihood(one_level):
    model, _, values, expected = one_level
    layout, coordinates = conditioned(model, values).layout, pt.vector()
    density = log_likelihood(layout, pt.as_tensor(values), coordinates)
    compute = evaluator([density], [coordinates])
    count = np.isnan(layout.numbers[0]).sum()
    normals = special.ndtri(stats.qmc.Sobol(count, seed=0).random(1024))
    ratios = np.exp(np.array([compute(z)[0] for z in normals]) - expected.sum())
    assert abs(ratios.mean() - 1) < 4.5 * stats.sem(ratios) < 0.5


def test_pymc_draws_from_the_prior(data):
    model = mlfa.mixed_response(
        data[:200], responses=["score", "grade", "language", "sector"], cluster="school"
    )
    with ignoring(UserWarning):
        drawn = pm.draw(model["responses"], 2, random_seed=0, mode=PYTHON_MODE)
    names = list(model.coords["response"])
    assert drawn.shape == (2, 200, len(names))
    assert set(np.unique(drawn[..., names.index("grade")])) <= {0, 1, 2}
    assert (drawn[..., names.index("score")].std(axis=1) > 0).all()
    assert (
        drawn[..., [names.index(f"language[{x}]") for x in ("ar", "en")]].sum(axis=-1) <= 1
    ).all()


def test_a_survey_is_recovered():
    fitted = survey_fit()
    truth = {
        "score ~~ score": 100,
        "score ~~ grade": 5,
        "score ~~ language[ar]": -3,
        "girl ~~ meals": 0,
    }
    truth |= {
        "grade | low|mid @school": -0.5,
        "grade | mid|high @school": 0.7,
        "budget ~~ budget @school": 4,
    }
    assert_recovers(mlfa.summary(fitted), truth | {"score ~~ score @school": 25})
    shares = mlfa.ppc(
        fitted, lambda d: d["language"].value_counts(normalize=True, sort=False), draws=50, **QUIET
    )
    np.testing.assert_allclose(
        shares["observed"], survey()["language"].value_counts(normalize=True).sort_index()
    )
    assert mlfa.summary(fitted, standardized=True).loc["score ~~ grade", "mean"] == pytest.approx(
        0.5, abs=0.1
    )
    assert 0.1 < mlfa.icc(fitted).loc["score @school", "mean"] < 0.35


def test_the_other_functions_describe_the_survey():
    fitted = survey_fit()
    short = thinned(fitted, 50)
    with ignoring():
        indices = mlfa.fit_indices(short, likelihood="conditional", draws=100, **QUIET)
    assert 0.02 < indices["ppp"] < 0.98
    assert abs(mlfa.residual_correlations(short, draws=40, **QUIET)["z"]).max() < 4
    means = survey().groupby("school")["score"].mean()
    scores = mlfa.factor_scores(short, level="school", effects=True, **QUIET)
    assert scores["score"].corr(means) > 0.9
    assert mlfa.cluster_ranks(short, "score", **QUIET)["rank"].corr(means) < -0.85
    assert (
        mlfa.variance_test(fitted, threshold=0.1).loc[
            "score ~~ score @school", "bayes_factor_upper"
        ]
        < 1
    )
    assert mlfa.hypothesis(fitted, "`score ~~ grade` > 0").iloc[0]["mean"] > 0
    same = mlfa.posterior_predictive(short, clusters="same", draws=2, **QUIET)
    budgets = [
        same[x]["responses"].sel(response="budget")
        for x in ("posterior_predictive", "observed_data")
    ]
    np.testing.assert_array_equal(budgets[0][0, 0], budgets[1])
    for function in (mlfa.factor_scores, mlfa.reliability, mlfa.plot_loadings):
        with pytest.raises(mlfa.ModelError, match=r"factor|loading"):
            function(short)


def test_categories_are_predicted_with_their_probabilities():
    data = survey()[:120]
    predicted = mlfa.predict(
        thinned(survey_fit(), 50),
        data,
        variables=["language", "sector"],
        **QUIET,
    )
    probabilities = predicted[[f"language[{x}]" for x in ("ar", "en", "zh")]]
    np.testing.assert_allclose(probabilities.sum(axis=1), 1)
    assert list(predicted["language"]) == [name[9:-1] for name in probabilities.idxmax(axis=1)]
    assert probabilities["language[ar]"].corr(data["score"]) < -0.3
    assert (predicted.groupby(data["school"])["sector[state]"].nunique() == 1).all()


def test_adult_height_is_predicted_by_the_gaussian_conditional():
    model = mlfa.mixed_response(mlfa.datasets.simulate_heights(random_seed=0), **GROWTH)
    fitted = rough_fit(model, draws=1000, tune=100)
    ages, heights = np.array([11.5, 14.0]) - 13, np.array([150.0, 168.0])
    new = pd.DataFrame(
        {"child": "new", "age": ages, "age2": ages**2, "age3": ages**3, "height": heights}
    )
    predicted = mlfa.predict(fitted, new, **QUIET).iloc[0]
    draws = pd.concat(
        [
            variable.to_series().unstack()
            for variable in fitted["posterior"].data_vars.values()
            if variable.ndim == 3
        ],
        axis=1,
    )
    effects, design = ["height", "slope[height:age]", "adult_height"], np.c_[np.ones(2), ages]
    names = [
        [
            next(x for x in (f"{a} ~~ {b} @child", f"{b} ~~ {a} @child") if x in draws)
            for b in effects
        ]
        for a in effects
    ]
    between = draws[np.ravel(names)].to_numpy().reshape(-1, 3, 3)
    curve = draws[["height ~1 @child", "height ~ age", "height ~ age2", "height ~ age3"]].to_numpy()
    of_heights = design @ between[:, :2, :2] @ design.T + draws[["height ~~ height"]].to_numpy()[
        ..., None
    ] * np.eye(2)
    cross = between[:, 2, :2] @ design.T
    weights = np.linalg.solve(of_heights, cross[..., None])[..., 0]
    means = draws["adult_height ~1 @child"] + (
        weights * (heights - curve @ np.vander(ages, 4, True).T)
    ).sum(axis=1)
    sd = np.sqrt(means.var() + (between[:, 2, 2] - (weights * cross).sum(axis=1)).mean())
    assert predicted["adult_height"] == pytest.approx(means.mean(), abs=1e-6)
    assert predicted["adult_height_sd"] == pytest.approx(sd, rel=4.5 / np.sqrt(2000))
    assert predicted["adult_height_upper"] - predicted["adult_height_lower"] == pytest.approx(
        3.92 * sd, rel=0.15
    )
    assert mlfa.r_squared(fitted).loc["height", "mean"] > 0.9


@pytest.mark.long
def test_units_and_row_order_change_nothing_but_the_units(data):
    columns, tables = ["score", "grade", "budget", "school"], []
    other = data.assign(score=1e5 * data["score"] + 1e9, budget=data["budget"] / 1e3)
    for frame in (data, other.sort_values("school", kind="stable", ascending=False)):
        table = estimates(mlfa.mixed_response(frame[columns], cluster="school"), standardized=True)
        tables.append(table.query("op != '~1' and sd > 1e-9"))
    assert_same_posterior(*tables)


def test_one_value_in_each_cluster_may_belong_to_either_level():
    rng, pair = np.random.default_rng(0), np.repeat(np.arange(100), 2)
    data = pd.DataFrame({"pair": pair, "x": rng.normal(size=200)})
    data["y"] = (data["x"] + rng.normal(0, 0.5, 200)).where(data.index % 2 == 0)
    with pytest.warns(mlfa.DataWarning, match="hardly ever observed twice"):
        assert "y ~~ y" not in free(mlfa.mixed_response(data, cluster="pair"))
    assert "y ~~ y" not in free(mlfa.mixed_response(data, cluster="pair", levels={"y": "pair"}))
    assert "y ~~ y" in free(mlfa.mixed_response(data, cluster="pair", levels={"y": "within"}))


def test_codes_get_a_notice_and_rare_categories_may_coincide(data):
    codes = data["grade"].cat.codes.where(data["grade"].notna())
    with pytest.warns(mlfa.DataWarning, match="'party_id' holds a few whole numbers"):
        mlfa.mixed_response(data.drop(columns="grade").assign(party_id=codes), cluster="school")
    other = data["language"].sample(frac=1, random_state=0).to_numpy()
    both = pd.DataFrame({"u": data["language"].to_numpy(), "v": other})
    both.loc[0] = "a refusal"
    assert "u[a refusal] ~~ v[a refusal]" in free(mlfa.mixed_response(both))
    with pytest.raises(mlfa.DataError, match="'u', 'v' are identical"):
        mlfa.mixed_response(both.assign(v=both["u"]))
