"""The Gaussian kernel against `tests/dense.py`, finite differences, and both PyMC graphs."""

import numpy as np
import pymc as pm
import pytensor
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pymlfa as mlfa
from pymlfa.engines.attachment import blueprint_of
from tests.dense import dense_log_likelihood
from tests.graphs import compiled, density_of_latents, log_density, pymc_point
from tests.helpers import log_likelihood
from tests.zoo import ZOO, zoo_data, zoo_model

designs = st.fixed_dictionaries(
    {
        "seed": st.integers(0, 10_000),
        "clusters": st.sampled_from([12, 17, 90]),
        "largest": st.integers(2, 6),
        "missing": st.sampled_from([0.0, 0.05, 0.3, 0.8]),
    }
)


def random_point(target, seed):
    rng, density = np.random.default_rng(seed), target.density()
    points = (target.start + 0.15 * rng.standard_normal(len(target.start)) for _ in range(100))
    return next(x for x in points if np.isfinite(density(x)[0]))


def reported_values(target, x):
    values = target.values(x)
    return target.parameterization.report(values, values)


def assert_matches_dense(model, data, options, seed):
    target = blueprint_of(model).target
    values = reported_values(target, random_point(target, seed))
    table = mlfa.parameters(model).assign(value=values)
    fixed = mlfa.parameters(model)["value"].dropna()
    np.testing.assert_allclose(table.loc[fixed.index, "value"], fixed, atol=1e-12)
    expected = dense_log_likelihood(table, data, options.get("cluster"), options.get("group"))
    assert log_likelihood(model, values) == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize("name", ZOO)
@settings(max_examples=3)
@given(design=designs)
def test_likelihood_matches_dense_density_and_gradient_finite_differences(name, design):
    data = zoo_data(**design)
    model = zoo_model(name, data)
    assert_matches_dense(model, data, ZOO[name][1], design["seed"])
    target = blueprint_of(model).target
    density, x = target.density(), random_point(target, design["seed"])
    steps = 1e-6 * np.eye(len(x))
    numeric = np.array([density(x + h)[0] - density(x - h)[0] for h in steps]) / 2e-6
    np.testing.assert_allclose(density(x)[1], numeric, rtol=1e-5, atol=1e-6 * abs(numeric).max())


@pytest.mark.parametrize("name", ["two levels", "one-level variables", "saturated between"])
@pytest.mark.parametrize("missing", [0.0, 0.05])
def test_merged_clusters_match_dense_density(name, missing):
    data = zoo_data(1, clusters=250, largest=2, missing=missing)
    assert_matches_dense(zoo_model(name, data), data, ZOO[name][1], 1)


@pytest.mark.parametrize("name", ZOO)
def test_kernel_and_pymc_graph_are_the_same_posterior(name):
    model = zoo_model(name, zoo_data(2))
    target = blueprint_of(model).target
    named = model.replace_rvs_by_values(model.deterministics)
    evaluate = compiled(model, [log_density(model, jacobian=False), *named])
    gaps = []
    for seed in range(3):
        x = random_point(target, seed)
        variables = target.variables(x, target.start)
        logp, *values = evaluate(pymc_point(model, variables))
        for variable, value in zip(model.deterministics, values, strict=True):
            np.testing.assert_allclose(value, variables[variable.name], rtol=1e-6, atol=1e-9)
        constrain = target.parameters.constrain
        slopes = (constrain(x + 1e-6)[0] - constrain(x - 1e-6)[0]) / 2e-6
        gaps.append(target.density()(x)[0] - np.log(abs(slopes)).sum() - logp)
    assert np.ptp(gaps) < 1e-5


@pytest.mark.parametrize("missing", [0.0, 0.25])
@pytest.mark.parametrize("name", [name for name in ZOO if name not in ("every prior", "wide")])
def test_explicit_model_integrates_to_the_marginal_one(name, missing):
    """Given the parameters the explicit model is normal, so Laplace's method is exact."""
    data = zoo_data(3, clusters=11 if missing else 9, largest=2, missing=missing)
    marginal, explicit = (zoo_model(name, data, marginalize=flag) for flag in (True, False))
    target = blueprint_of(marginal).target
    point = pymc_point(marginal, target.variables(random_point(target, 0), target.start))
    expected = compiled(marginal, log_density(marginal))(point)

    density, size = density_of_latents(explicit, point, priors=True)
    value, slope = density(np.zeros(size))
    precision = np.reshape([slope - density(z)[1] for z in np.eye(size)], (size, size))
    value += slope @ np.linalg.solve(precision, slope) / 2
    value -= np.linalg.slogdet(precision / (2 * np.pi))[1] / 2
    assert value == pytest.approx(expected, rel=1e-8)


def test_pymc_gradient_through_the_kernel():
    model = zoo_model("one-level variables", zoo_data(4))
    target = blueprint_of(model).target
    point = pymc_point(model, target.variables(random_point(target, 0), target.start))
    evaluate = compiled(model, [model.logp(), model.dlogp()])
    rng = np.random.default_rng(0)
    direction = {v.name: rng.standard_normal(point[v.name].shape) for v in model.value_vars}
    ahead, behind = (
        evaluate({name: point[name] + step * direction[name] for name in point})[0]
        for step in (1e-6, -1e-6)
    )
    slope = evaluate(point)[1] @ np.concatenate(list(direction.values()))
    assert slope == pytest.approx((ahead - behind) / 2e-6, rel=1e-6)


def test_observing_other_data_changes_the_likelihood():
    data, other = zoo_data(5), zoo_data(5)
    other["y1"] = other["y1"].to_numpy()[::-1]
    model = zoo_model("two factors", data)
    target = blueprint_of(model).target
    x = random_point(target, 0)
    responses = pytensor.tensor.as_tensor(other[[f"y{k}" for k in range(1, 7)]].to_numpy())
    changed = pm.observe(model, {"responses": responses})
    logp = compiled(changed, changed.observedlogp)(pymc_point(model, target.variables(x, x)))
    table = mlfa.parameters(model).assign(value=reported_values(target, x))
    assert logp == pytest.approx(dense_log_likelihood(table, other))
