"""Results and messages of path models whose categorical predictors are missing or misclassified."""

import numpy as np
import pandas as pd
import pytest

import pymlfa as mlfa
from pymlfa.errors import collecting
from pymlfa.results.pointwise import pointwise
from pymlfa.results.posterior import Posterior
from tests.handmade import fit_at

pytestmark = pytest.mark.filterwarnings("ignore::pymlfa.DataWarning")


def _pupils():
    rng, row = np.random.default_rng(0), np.arange(240)
    school = row // 20
    factor = rng.normal(size=240) + 4 * rng.normal(size=12)[school]
    scores = 10 + factor[:, None] + rng.normal(size=(240, 3))
    return pd.DataFrame(scores, columns=["y1", "y2", "y3"]).assign(
        school=school,
        x=rng.normal(size=240),
        sex=row % 2,
        home=pd.Series(rng.choice(["city", "farm", "town"], 240)).mask(row % 7 == 0),
        kind=pd.Series(np.where(school % 2, "public", "private")).mask(school == 3),
    )


DATA = _pupils()


def messages_of(factory, *arguments, **options):
    with collecting() as warnings:
        try:
            factory(*arguments, **options)
        except mlfa.Error as error:
            return str(error)
    return " ".join(map(str, warnings))


@pytest.mark.parametrize("scope", ["std.all", "std.nox", "std.lv"])
def test_standardising_keeps_the_log_odds_and_the_rates(scope):
    rates = {"sex": {"sensitivity": 0.8, "specificity": 0.9}}
    model = mlfa.sem("y1 ~ sex + x", DATA, misclassification=rates)
    stated = {"logit(sex[1]) ~1": -0.4, "logit(sex[1]) ~ x": 0.7}
    fit = fit_at(model, stated, stated)
    means = mlfa.summary(fit, standardized=scope)["mean"]
    expected = stated | {"sex ~observed 1|1": 0.8, "sex ~observed 1|0": 0.1}
    assert means[list(expected)].to_dict() == pytest.approx(expected)
    tested = mlfa.hypothesis(fit, "`logit(sex[1]) ~ x` > 0", standardized=scope)
    assert tested["mean"].item() == pytest.approx(0.7)


def test_the_marginal_dic_plugs_in_factors_of_any_scale():
    """With equal draws the plug-in has their likelihood, although its factors are rescaled."""
    syntax = "level: 1; f =~ y1 + y2 + y3; f ~ home + x; level: 2; g =~ y1 + y2 + y3"
    values = {"f =~ y2": 1, "f =~ y3": 1, "f ~~ f": 4, "f ~ x": 1, "g ~~ g @school": 16}
    values |= {f"g =~ y{k} @school": 1 for k in (2, 3)}
    values |= {f"y{k} ~1 @school": 0 for k in (1, 2, 3)}
    values |= {f"y{k} ~~ y{k} @school": 0.05 for k in (1, 2, 3)}
    fit = fit_at(mlfa.sem(syntax, DATA.assign(x=DATA["x"] + 10), cluster="school"), *[values] * 4)
    marginal = pointwise(Posterior.of(fit), "marginal")
    conditioner = marginal.enough_draws()
    ((_, by_cluster),) = marginal.pieces(conditioner, False)
    # The importance samplers keep the variance of a total under 1.
    assert marginal.plug_in(conditioner) == pytest.approx(by_cluster.sum(axis=1).mean(), abs=3)


@pytest.mark.parametrize("absent", ["city", "town"])
@pytest.mark.parametrize(
    ("factory", "words"),
    [(mlfa.sem, "not identified"), (mlfa.measurement_error, "cannot tell their coefficients")],
)
def test_gaps_do_not_hide_that_a_group_lacks_a_category(factory, words, absent):
    lacking = DATA.assign(home=DATA["home"].mask((DATA["sex"] == 1) & (DATA["home"] == absent)))
    assert words in messages_of(factory, "y1 ~ home + x", lacking, group="sex")
    assert words not in messages_of(factory, "y1 ~ home + x", DATA, group="sex")


@pytest.mark.parametrize(("between", "shown"), [("g =~ y1; g ~ kind", "g"), ("y1 ~ kind", "y1")])
def test_plot_scores_leaves_out_the_true_categories(between, shown):
    model = mlfa.sem(f"level: 1; y1 ~ x; level: 2; {between}", DATA, cluster="school")
    figure = mlfa.plot_scores(fit_at(model, {}, {}), progressbar=False)
    assert [panel.get_title() for panel in figure.axes] == [shown]


@pytest.mark.parametrize("syntax", ["y1 ~ sex", "y1 ~ sex + x + sex:x"])
@pytest.mark.parametrize("dtype", [float, "boolean"])
def test_an_incomplete_predictor_with_two_values_is_offered_categories(syntax, dtype):
    sex = DATA["sex"].astype(dtype).mask(DATA.index % 5 == 0)
    assert ".astype('category')" in messages_of(mlfa.sem, syntax, DATA.assign(sex=sex))
    followed = messages_of(mlfa.sem, syntax, DATA.assign(sex=sex.astype("category")))
    assert followed.endswith("its categories are modelled given the other predictors.")


def test_other_incomplete_predictors_are_not_offered_categories():
    gaps = DATA.assign(**{name: DATA[name].mask(DATA.index % 5 == 0) for name in ("x", "sex")})
    for syntax in ("y1 ~ x", "y1 ~ x + y2 + x:y2"):
        message = messages_of(mlfa.sem, syntax, gaps)
        assert "is missing in" in message
        assert "categor" not in message


def test_the_remedies_for_a_categorical_response_that_covaries_or_explains():
    data = DATA.assign(passed=DATA["y2"] > 10)
    assert "write 'y1 ~~ 0*passed'" in messages_of(mlfa.sem, "y1 + passed ~ home", data)
    mlfa.sem("y1 + passed ~ home; y1 ~~ 0*passed", data)
    assert "a model of its own" in messages_of(mlfa.sem, "y1 ~ passed; passed ~ home", data)
    mlfa.sem("y1 ~ passed", data)
