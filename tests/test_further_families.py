"""Censored, lognormal, inflated, nominal, partial credit and guessed responses, against SciPy."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import pymlfa as mlfa
from pymlfa.engines.attachment import blueprint_of
from tests.fitting import SEED, estimates, reloaded, rough_fit
from tests.graphs import compiled, pymc_point
from tests.handmade import fit_at
from tests.helpers import assert_binomial, assert_recovers, assert_within_chance, ignoring

QUIET = {"progressbar": False}
AXIS = np.linspace(-7, 7, 561)
LOG_WEIGHTS = stats.norm.logpdf(AXIS) + np.log(AXIS[1] - AXIS[0])


def censored(y, eta, other, lower=-0.5, upper=1.5):
    normal = stats.norm(eta, 0.8)
    return np.select([y <= lower, y >= upper], [normal.cdf(y), normal.sf(y)], normal.pdf(y))


def lognormal(y, eta, other):
    return stats.lognorm.pdf(y, 0.8, scale=np.exp(eta))


def detection_limit(y, eta, other):
    below = stats.lognorm.cdf(y, 0.8, scale=np.exp(eta))
    return np.where(y <= 0.7, below, lognormal(y, eta, other))


def with_zeros(main):
    return lambda y, eta, other: (
        special.expit(other) * (y == 0) + special.expit(-other) * main(y, eta, other)
    )


def negative_binomial(y, eta, other):
    return stats.nbinom.pmf(y, 1 / 0.4, 1 / (1 + 0.4 * np.exp(eta)))


def softmax(y, *exponents):
    probabilities = special.softmax(np.broadcast_arrays(*exponents), axis=0)
    return sum((y == k) * p for k, p in enumerate(probabilities, start=1))


def guessed(y, eta, other):
    return stats.bernoulli.pmf(y, 0.25 + 0.75 * special.expit(eta - 0.5))


SCALE = {"y ~~ y": 0.64}
FAMILIES = {
    "censored": ({"censored": {"y": (-0.5, 1.5)}}, SCALE, censored),
    "lognormal": ({}, SCALE, lognormal),
    "detection limit": (
        {"family": {"y": "lognormal"}, "censored": {"y": (0.7, None)}},
        SCALE,
        detection_limit,
    ),
    "two_part": ({}, SCALE, with_zeros(lognormal)),
    "zero_inflated_poisson": ({}, {}, with_zeros(lambda y, x, _: stats.poisson.pmf(y, np.exp(x)))),
    "zero_inflated_negative_binomial": ({}, {"y ~disp": 0.4}, with_zeros(negative_binomial)),
    "nominal": ({}, {}, lambda y, eta, other: softmax(y, eta, other, 0.0)),
    "partial_credit": (
        {},
        {"y | 1|2": 0.6, "y | 2|3": -0.4},
        lambda y, eta, _: softmax(y, 0.0, eta - 0.6, 2 * eta - 0.2),
    ),
    "3pl": ({}, {"y | False|True": 0.5, "y ~guess": 0.25}, guessed),
}
"""Each one's options, its own parameters, and its density given one or two linear predictors."""


class Case:
    """A response y on a covariate x and, if asked, on a factor that a and b measure too."""

    def __init__(self, name, factor):
        options, self.values, self.density = FAMILIES[name]
        self.options, self.factor = options or {"family": {"y": name}}, factor
        names = ["y[1]", "y[2]"] if name == "nominal" else ["y", "y.zero"]
        self.predictors = names if name[:4] in ("nomi", "two_", "zero") else names[:1]
        self.text = ["f =~ 1*a + 1*b; f ~~ 1*f; a ~~ 1*a; b ~~ 1*b"] * factor
        for variable, slope, loading in zip(self.predictors, (0.5, -0.7), (0.8, 0.6), strict=False):
            self.text += [f"`{variable}` ~ x"] + [f"f =~ `{variable}`"] * factor
            self.values = self.values | {f"{variable} ~ x": slope}
            self.values |= {f"f =~ {variable}": loading} if factor else {}
        self.text += ["y | t1 + t2"] * (name == "partial_credit")

    def data(self, rows, missing=0.1, **more):
        return mlfa.simulate(
            self.text,
            rows,
            values=self.values,
            missing=missing,
            random_seed=SEED,
            **self.options | more,
        )

    def model(self, data, **more):
        with ignoring():
            return mlfa.sem(self.text, data, **self.options, **more)

    def log_joint(self, data, values):
        """Return rows x the points of a grid for the factor."""
        column = {x: data[x].astype(float).to_numpy()[:, None] for x in data}
        eta, other, *_ = [
            values.get(f"{x} ~1", 0.0)
            + values[f"{x} ~ x"] * column["x"]
            + values.get(f"f =~ {x}", 0) * AXIS
            for x in self.predictors * 2
        ]
        with np.errstate(divide="ignore"):
            of_y = np.log(self.density(column["y"], eta, other))
        logs = LOG_WEIGHTS + np.where(np.isnan(column["y"]), 0.0, of_y)
        return logs + sum(
            np.nan_to_num(stats.norm.logpdf(column[x], AXIS)) for x in "ab" if x in data
        )


BY_FAMILY = pytest.mark.parametrize("name", FAMILIES)


@BY_FAMILY
def test_the_likelihood_and_the_scores_are_those_of_a_dense_grid(name):
    case = Case(name, factor=True)
    data = case.data(60)
    fit, logs = fit_at(case.model(data), *[case.values] * 20), case.log_joint(data, case.values)
    ours = mlfa.log_likelihood(fit, **QUIET)["log_likelihood"]["responses"][0].mean("draw")
    np.testing.assert_allclose(ours, special.logsumexp(logs, axis=1), atol=5e-3)
    means = special.softmax(logs, axis=1) @ AXIS
    np.testing.assert_allclose(mlfa.factor_scores(fit, **QUIET)["f"], means, atol=0.01)


def near_start(model, seed):
    """Return coordinates with other slopes and intercepts, and those values by name."""
    target = blueprint_of(model).target
    x = target.parameters.start + np.random.default_rng(seed).normal(0, 0.3, target.count)
    values = target.parameterization.report(*[target.values(x)] * 2)
    return x, dict(zip(blueprint_of(model).formulation.table.names, values, strict=True))


@BY_FAMILY
@pytest.mark.parametrize("marginalize", [True, False])
def test_the_graph_has_the_density(name, marginalize):
    """With `marginalize`, that is the sampler's kernel."""
    case = Case(name, factor=False)
    data, own_parameters = case.data(60), FAMILIES[name][1]
    model = case.model(data, marginalize=marginalize, fixed=own_parameters or None)
    x, values = near_start(model, 0)
    point = pymc_point(model, blueprint_of(model).target.parameters.variables(x, x))
    # PyMC derives a censored density from the graph, which the quicker way skips.
    logp = compiled(model, model.logp(model.observed_RVs))(point)
    assert logp == pytest.approx(special.logsumexp(case.log_joint(data, values), axis=1).sum())


@BY_FAMILY
def test_the_samplers_gradient_is_that_of_its_density(name):
    case = Case(name, factor=True)
    density = blueprint_of(case.model(case.data(30))).target.prepared(True).density()
    rng = np.random.default_rng(0)
    x, direction = rng.normal(0.3, 0.2, density.size), rng.normal(size=density.size)
    change = (density(x + 1e-6 * direction)[0] - density(x - 1e-6 * direction)[0]) / 2e-6
    assert density(x)[1] @ direction == pytest.approx(change, rel=1e-5)


@BY_FAMILY
def test_draws_and_predictions_follow_the_density(name):
    case, count = Case(name, factor=False), 20_000
    y = case.data(None, 0.0, data=pd.DataFrame({"x": np.ones(count)}))["y"].astype(float)
    values, counts = np.unique(y, return_counts=True)
    masses = case.density(values[counts > 20], 0.5, -0.7)
    if len(masses):
        assert_binomial(counts[counts > 20], count, masses)
    if len(smooth := y[y.isin(values[counts <= 20])]) > count / 4:
        grid = np.linspace(smooth.min(), smooth.median(), 2000)
        share = np.trapezoid(case.density(grid, 0.5, -0.7), grid)
        assert_binomial(np.array(len(smooth) // 2), count, share)
    fit = fit_at(case.model(case.data(60)), case.values)
    predicted = mlfa.predict(fit, pd.DataFrame({"x": [1.0]}), variables="y", **QUIET).iloc[0]
    if name == "nominal":
        np.testing.assert_allclose(predicted[["y[1]", "y[2]", "y[3]"]].astype(float), masses)
        return
    squares = (y - y.mean()) ** 2
    errors = [predicted["y"] - y.mean(), predicted["y_sd"] ** 2 - squares.mean()]
    assert_within_chance(np.divide(errors, [stats.sem(y), stats.sem(squares)]))


@BY_FAMILY
def test_the_parameters_are_recovered(name):
    case = Case(name, factor=True)
    assert_recovers(estimates(case.model(case.data(1000))), case.values)


@BY_FAMILY
def test_a_saved_fit_imputes_possible_values_and_is_checked(name, tmp_path):
    case = Case(name, factor=True)
    data = case.data(80, missing=0.3)
    fit = reloaded(rough_fit(case.model(data), draws=5), tmp_path)
    with ignoring():
        y = mlfa.impute(fit, 2, **QUIET)[0]["y"]
        checks = mlfa.ppc(fit, **QUIET)
    assert y.dtype == data["y"].dtype
    assert y[data["y"].notna()].equals(data["y"].dropna())
    assert (case.density(y.astype(float), 0.0, 0.0) > 0).all()
    if "censored" in case.options:
        lower, upper = case.options["censored"]["y"]
        assert y.between(lower, upper or np.inf).all()
        assert (
            checks["observed"].filter(like="spikes").iloc[0] == (data["y"].dropna() == lower).mean()
        )


def test_imputed_zeros_follow_their_own_equation():
    case = Case("two_part", factor=False)
    data = case.data(4000, missing=0.5)
    with ignoring():
        imputed = mlfa.impute(fit_at(case.model(data), case.values), 1, **QUIET)[0]
    rows = imputed[data["y"].isna() & (data["x"] > 0)]
    expected = special.expit(-0.7 * rows["x"])
    error = np.sqrt((expected * (1 - expected)).sum())
    assert_within_chance(((rows["y"] == 0) - expected).sum() / error)


def test_a_count_with_extra_zeros_may_have_a_normal_residual():
    case = Case("zero_inflated_poisson", factor=False)
    data = case.data(50, missing=0.0)
    model = mlfa.sem([*case.text, "y ~~ y"], data, **case.options)
    fit = fit_at(model, *[case.values | {"y ~~ y": 0.49}] * 20)
    ours = mlfa.log_likelihood(fit, **QUIET)["log_likelihood"]["responses"][0].mean("draw")
    expected = special.logsumexp(case.log_joint(data, case.values | {"f =~ y": 0.7}), axis=1)
    np.testing.assert_allclose(ours, expected, atol=5e-3)


def test_a_nominal_response_stands_for_its_categories_at_every_level():
    text = "level: 2\nu ~~ u\nlevel: 1\n`u[1]` ~ z; `u[2]` ~ 0*z; u ~ x"
    values = {"u[1] ~ x": 1.0, "u[2] ~ x": -0.5, "u[1] ~ z": 0.0, "u[1] ~~ u[2] @c": 0.5}
    values |= {"u[1] ~~ u[1] @c": 1.0, "u[2] ~~ u[2] @c": 1.0}
    data = mlfa.simulate(
        text, cluster={"c": 100}, cluster_size=15, family="nominal", values=values, random_seed=SEED
    )
    table = estimates(mlfa.sem(text, data, cluster="c", family="nominal"))
    assert_recovers(table, values)
    assert not table.loc["u[2] ~ z", "free"]


def test_in_a_growth_model_extra_zeros_keep_a_free_intercept():
    data = pd.DataFrame(np.random.default_rng(0).poisson(1.0, (50, 3)), columns=["a", "b", "c"])
    text = "i =~ 1*a + 1*b + 1*c; z =~ 1*b.zero + 1*c.zero"
    table = mlfa.parameters(mlfa.growth(text, data, family="zero_inflated_poisson"))
    assert table.loc[["a ~1", "a.zero ~1", "b.zero ~1", "z ~1"], "free"].tolist() == [0, 1, 0, 1]


def test_a_censored_fit_is_not_compared_with_an_uncensored_one():
    case = Case("censored", factor=False)
    data = case.data(60)
    fits = {"censored": case.model(data), "normal": mlfa.sem(case.text, data)}
    with pytest.raises(mlfa.ModelError, match=r"'y' = -0\.5 has a probability in one"), ignoring():
        mlfa.compare({x: rough_fit(model, draws=100) for x, model in fits.items()}, **QUIET)


@pytest.mark.parametrize(
    ("text", "options", "words"),
    [
        ("y ~ x", {"censored": {"y": (1, None)}}, "within its limits"),
        ("y ~ x", {"censored": {"y": (None, None)}}, "takes a lower and a higher"),
        ("y ~ x", {"censored": {"y": 0}}, "takes a lower and a higher"),
        ("y ~ x", {"censored": {"y": (0, None)}, "family": "poisson"}, "belongs to gaussian"),
        ("y ~ x", {"family": "lognormal"}, "use the two_part"),
        ("x ~ y", {"family": "two_part"}, "zeros and positive values"),
        ("p ~ x", {"family": "zero_inflated_poisson"}, "has no zeros"),
        ("y + y.zero ~ x", {"family": "poisson"}, "Only nominal, zero-inflated"),
        ("`u[c]` ~ x", {"family": "nominal"}, r"Its parts are 'u\[a\]', 'u\[b\]'"),
        ("u ~ x", {}, "pass family={'u': 'nominal'}"),
        ("u ~ b*x", {"family": "nominal"}, "one label"),
        ("u ~ x; y ~ u", {"family": {"u": "nominal"}}, "Copy the column"),
        ("y ~ x; p ~ y", {"censored": {"y": (0, None)}}, "cannot explain"),
        ("y ~ x; p ~ y.zero", {"family": {"y": "two_part"}}, "can explain another"),
        ("y ~ x", {"family": "partial_credit", "link": {"y": "probit"}}, "logit"),
        ("b ~ x; b | 1*guess", {"family": "3pl"}, "between 0 and 1"),
    ],
)
def test_what_these_families_cannot_do_is_refused(text, options, words):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"y": rng.poisson(1.0, 50), "x": rng.normal(size=50)})
    data = data.assign(p=1 + rng.poisson(1.0, 50), u=rng.choice(list("abc"), 50), b=data["y"] > 0)
    with pytest.raises(mlfa.Error, match=words):
        mlfa.sem(text, data, **options)
