"""Each outermost cluster's likelihood with its effects integrated out, against dense models."""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import pymlfa as mlfa
from pymlfa.engines.attachment import blueprint_of
from pymlfa.engines.gibbs.likelihood import UnitLikelihood
from pymlfa.engines.gllamm.fitted import log_constants
from pymlfa.engines.importance_sampling import ImportanceSampler
from pymlfa.engines.kinds import KINDS
from pymlfa.results.pointwise import outermost_level, pointwise
from pymlfa.results.posterior import Posterior
from tests import measurement_zoo
from tests.fitting import SEED, rough_fit
from tests.generalized_zoo import ZOO, random_point, zoo_data, zoo_model
from tests.helpers import assert_within_chance, conditioned, ignoring
from tests.stacked import stack
from tests.test_measurement_densities import point
from tests.test_mixed_sampler import tiny
from tests.varying_zoo import VARYING, varying_model

REPEATS = 20


def densities(model, values, engine=None):
    """Return the cluster densities at one draw, from the model's own engine or another."""
    blueprint = blueprint_of(model)
    by_chain = values[None, None].copy()
    posterior = Posterior(blueprint.formulation, engine or blueprint.engine, by_chain)
    return posterior.conditioner().cluster_densities(outermost_level(posterior))


def integrated(model, values, points=32, engine=None):
    """Return each cluster's log-likelihood by importance sampling, and its Monte Carlo error."""
    rng, repeated = np.random.default_rng(SEED), np.tile(values, (REPEATS, 1))
    joint, *given = (
        ImportanceSampler(density, points).log_likelihood(repeated, rng)
        for density in densities(model, values, engine)
    )
    estimates = joint - sum(given)
    return special.logsumexp(estimates, axis=0) - np.log(REPEATS), stats.sem(estimates)


def assert_agrees(estimate, expected, error_of_expected=0.0):
    log_likelihood, error = estimate
    # An error from 20 repeats is itself rough, and the rows' integrals have a little of their own.
    error = 1.5 * np.hypot(error, error_of_expected) + 5e-4
    assert error.max() < 0.15
    assert_within_chance((log_likelihood - expected) / error)


@pytest.mark.parametrize(
    "name", ["two levels", "cluster responses", "two levels in groups", "three Gaussian levels"]
)
def test_fixed_paths_match_a_dense_model_of_each_school(name):
    data = zoo_data(1, rows=24)
    model = zoo_model(name, data)
    table, formulation = random_point(model, 0)[1], blueprint_of(model).formulation
    expected, errors, group = [], [], ZOO[name][1].get("group")
    for _, school in data.groupby("school"):
        rows = table[table["group"] == school[group].iloc[0]] if group else table
        dense = stack(rows, school, formulation.table.discrete, group)
        _, weights, value = dense.importance(4000) if dense.cells else (0, 0.0, dense.gaussian)
        expected.append(value)
        errors.append(np.sqrt(np.sum(weights**2)))
    assert_agrees(integrated(model, table["value"].to_numpy()), expected, np.array(errors))


def test_random_slopes_match_the_closed_form():
    data = zoo_data(2, rows=60)
    model = varying_model(
        ('level: 1\ny1 ~ rv("s")*x\nlevel: 2\ny1 + s ~ w\ny1 ~~ s', {"cluster": "school"}, {}), data
    )
    v = random_point(model, 0)[1]["value"]
    between = v[["y1 ~~ y1 @school", "s ~~ y1 @school", "s ~~ y1 @school", "s ~~ s @school"]]
    expected = []
    for _, rows in data.dropna(subset="y1").groupby("school"):
        design = np.c_[np.ones(len(rows)), rows["x"]]
        means = [
            v[f"{x} ~1 @school"] + v[f"{x} ~ w @school"] * rows["w"].iloc[0] for x in ("y1", "s")
        ]
        covariance = design @ between.to_numpy().reshape(2, 2) @ design.T
        covariance += v["y1 ~~ y1"] * np.eye(len(rows))
        expected.append(stats.multivariate_normal(design @ means, covariance).logpdf(rows["y1"]))
    log_likelihood, _ = integrated(model, v.to_numpy(), points=2)
    np.testing.assert_allclose(log_likelihood, expected, atol=1e-3)


def test_large_random_intercepts_of_few_binary_rows_match_a_plain_sum():
    """Clusters of all 0 or all 1 have posteriors that are far from normal."""
    rng, school = np.random.default_rng(0), np.arange(60) // 4
    data = pd.DataFrame({"school": school, "u": rng.normal(0, 2, 15)[school] > rng.normal(size=60)})
    with ignoring():
        model = mlfa.sem("level: 2\nu ~~ u", data, cluster="school", link="logit")
    v = random_point(model, 0)[1]["value"].copy()
    v["u ~~ u @school"], effects = 9.0, np.linspace(-20, 20, 801)
    passed = data.groupby("school")["u"].sum().to_numpy()[:, None]
    eta = effects - v.filter(like="u | ").item()
    terms = passed * special.log_expit(eta) + (4 - passed) * special.log_expit(-eta)
    expected = special.logsumexp(terms + special.log_softmax(-(effects**2) / 18), axis=1)
    log_likelihood, _ = integrated(model, v.to_numpy(), points=128)
    np.testing.assert_allclose(log_likelihood, expected, atol=0.05)


@pytest.mark.parametrize(
    "name", ["slopes", "loadings", "variances", "no residuals above", "cluster covariates"]
)
def test_the_clusters_of_varying_paths_add_up_to_the_sampled_density(name, monkeypatch):
    """That density matches a dense one, sign flips included."""
    monkeypatch.setattr("pymlfa.engines.gllamm.cluster_density._CENTRING_STEPS", 0)
    model, rng = varying_model(VARYING[name], zoo_data(3)), np.random.default_rng(0)
    values = random_point(model, 0)[1]["value"].to_numpy(copy=True)
    formulation = blueprint_of(model).formulation
    (density,) = densities(model, values)
    by_cluster = density.coordinates_by_cluster.toarray()
    w = rng.normal(size=len(by_cluster))
    points = np.array([[w, w + by_cluster[:, 2]]])
    parts, moved = density.log_density(values[None], points, rng)
    constant = sum(log_constants(formulation, level).sum() for level in (0, 1))
    expected = density.layout.log_joint(values, w)[0] + constant
    assert parts.sum() == pytest.approx(expected, abs=1e-3)
    assert np.flatnonzero(parts != moved).tolist() == [2]


@pytest.mark.parametrize(
    "name", ["correlated", "of clusters", "missing of clusters", "of nested clusters", "poisson"]
)
def test_the_clusters_of_measurement_models_add_up_to_the_sampled_density(name):
    """That density matches a dense one, and sums over the true categories that these draw."""
    blueprint, rng = blueprint_of(measurement_zoo.model_of(name)), np.random.default_rng(SEED)
    model, (_, working, dense) = blueprint.formulation, point(name)
    values = np.array(list(dense.v.values()))
    density = densities(measurement_zoo.model_of(name), values)[0]
    w = rng.normal(size=density.layout.latents)
    constant = model.system.response_constants.sum()
    totals = density.log_density(values[None], np.array([[w] * 4]), rng).sum(axis=1)
    np.testing.assert_allclose(
        totals, density.layout.log_joint(working, w)[0] + constant, atol=1e-3
    )


def test_a_response_given_noisy_measurements_matches_the_closed_form():
    data = measurement_zoo.survey()
    model = mlfa.measurement_error("y ~ x + (1 | g)", data, error_cov={"x": 0.25})
    result = rough_fit(model, draws=1, tune=5)
    v = mlfa.summary(result)["mean"]
    same, unit, slope = np.ones((4, 4)), np.eye(4), v["y ~ x"]
    of_x = v["x ~~ x"] * unit + v["x ~~ x @g"] * same
    gain = of_x @ np.linalg.inv(of_x + 0.25 * unit)
    rest = slope**2 * (of_x - gain @ of_x) + v["y ~~ y"] * unit + v["y ~~ y @g"] * same
    expected = []
    for _, rows in data.groupby("g"):
        truths = v["x ~1"] + gain @ (rows["x"] - v["x ~1"])
        mean = v["y ~1"] + slope * truths
        expected.append(stats.multivariate_normal(mean, rest).logpdf(rows["y"]))
    assert_agrees(integrated(model, v.to_numpy(), points=4), expected)
    # The measurements' own density, which the criteria must divide by, is about -6 a cluster.
    marginal, draws = pointwise(Posterior.of(result), "marginal"), conditioned(model, v)
    np.testing.assert_allclose(next(marginal.pieces(draws, False))[1][0], expected, atol=0.5)
    assert marginal.plug_in(draws) == pytest.approx(sum(expected), abs=1)


def test_a_squared_true_value_is_integrated_with_its_constant():
    data, case = measurement_zoo.survey(), measurement_zoo.CASES["square"]
    with ignoring():
        model = mlfa.measurement_error(
            "y ~ x + I(x^2) + (1 | g)", data, error_cov={"x": 0.25}, true_values="independent"
        )
    v = mlfa.summary(rough_fit(model, draws=1, tune=5))["mean"]
    case = measurement_zoo.Case("y ~ x + I(x^2)", {}, ("x",), errors=case.errors)
    dense, (nodes, weights) = measurement_zoo.Dense(case, dict(v)), special.roots_hermitenorm(21)
    by_node = np.zeros((12, len(nodes)))
    for row in dense.rows[:48]:
        for k, effect in enumerate(nodes * np.sqrt(v["y ~~ y @g"]) if row["g"] < 2 else ()):
            _, before, after = dense.grid(row, {}, {("g", "y"): effect})
            by_node[row["g"], k] += special.logsumexp(after) - special.logsumexp(before)
    expected = special.logsumexp(by_node, b=weights / weights.sum(), axis=1)
    estimate = integrated(model, v.to_numpy(), points=4)
    assert_agrees([part[:2] for part in estimate], expected[:2], 0.005)


def mixed_draw(**options):
    with ignoring():
        model = mlfa.mixed_response(tiny(), cluster="school", **options)
    values = mlfa.summary(rough_fit(model, draws=10, tune=10))["mean"].to_numpy()
    return model, values


def test_mixed_responses_match_the_same_table_in_the_general_model():
    model, values = mixed_draw(responses=["y", "grade", "size", "band"], random="x")
    # With so few rows, the slopes of the categorical response have long tails.
    assert_agrees(integrated(model, values, 128), *integrated(model, values, 128, KINDS["varying"]))


def test_a_nominal_response_matches_an_average_over_the_prior():
    model, values = mixed_draw(responses=["kind"])
    layout, rng = conditioned(model, values).layout, np.random.default_rng(SEED)
    between = layout.structure.parameters(values)[3]
    effects = np.linalg.cholesky(between) @ rng.standard_normal((1500, 2, 5))
    rows = UnitLikelihood(layout).compute(np.tile(values, (1500, 1)), effects, 8, rng)
    likelihoods = np.exp(layout.by_cluster(rows))
    means = likelihoods.mean(axis=0)
    assert_agrees(integrated(model, values), np.log(means), stats.sem(likelihoods) / means)


def test_the_criteria_of_mixed_responses_are_marginal():
    with ignoring():
        model = mlfa.mixed_response(tiny(), responses=["y", "size"], cluster="school")
        result = rough_fit(model, draws=100, tune=10)
        indices = mlfa.fit_indices(result, draws=2, progressbar=False)
    assert (indices.attrs["likelihood"], indices.attrs["unit"]) == ("marginal", "school")
    posterior = Posterior.of(result)
    closed_form = KINDS["latent"].conditioner(posterior.model, posterior.draws)
    total = sum(piece.sum(axis=1) for _, piece in closed_form.log_likelihood())
    assert indices["dic"] - indices["p_dic"] == pytest.approx(-2 * total.mean(), abs=0.5)
