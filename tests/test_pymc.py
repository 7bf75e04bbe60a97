"""A factory's model works with PyMC's functions, and with variables that a user adds to it.

Compiling a graph is slow, so most tests run in Python mode.
"""

import numpy as np
import pymc as pm
import pytest
from pytensor.graph.traversal import toposort
from pytensor.link.numba.dispatch.basic import numba_funcify_and_cache_key

import pymlfa as mlfa
from pymlfa.engines.attachment import blueprint_of
from pymlfa.engines.op import KernelOp
from tests import generalized_zoo
from tests.factories import DISTINCT, FACTORIES
from tests.fitting import SEED, convergence_problems, estimates, fit, rough_fit, sample
from tests.graphs import PYTHON_MODE, compiled, log_density, pymc_draws
from tests.helpers import THREE_FACTORS, TWO_LEVELS, assert_same_posterior, ignoring, long_except
from tests.zoo import ZOO, zoo_data, zoo_model

QUICK = {"compile_kwargs": {"mode": PYTHON_MODE}, "random_seed": 0}
VERBAL = "verbal =~ x4 + x5 + x6"


@pytest.mark.long
def test_pm_sample_agrees_and_aligns_signs(pupils):
    syntax = THREE_FACTORS + "visual =~ a*x2; textual =~ b*x5; gap := a - pnorm(b)"
    model = mlfa.cfa(syntax, pupils, std_lv=True)
    trace = pm.sample(model=model, chains=4, random_seed=SEED, progressbar=False, quiet=True)
    ours = fit(model)
    theirs = ours.copy()
    theirs["posterior"] = trace["posterior"]
    assert_same_posterior(mlfa.summary(theirs), mlfa.summary(ours))
    assert not convergence_problems(theirs)
    assert float(trace["posterior"]["derived"].mean()) == pytest.approx(
        mlfa.summary(theirs).loc["gap", "mean"]
    )


@pytest.mark.usefixtures("python_mode")
def test_predictive_sampling(schools):
    schools.loc[3, "y1"] = np.nan
    model = mlfa.sem(TWO_LEVELS, schools, cluster="school")
    prior = pm.sample_prior_predictive(20, model, random_seed=0)
    assert prior["prior_predictive"]["responses"].dims == ("chain", "draw", "row", "response")
    assert np.isfinite(prior["prior_predictive"]["responses"]).all()
    some = fit(model).isel(draw=slice(None, None, 4), missing_dims="ignore")
    trace = pm.sample_posterior_predictive(some, model, random_seed=0, progressbar=False)
    replicas = (
        trace["posterior_predictive"]["responses"].sel(response="y2").values.reshape(-1, 60, 10)
    )
    observed = schools["y2"].to_numpy().reshape(1, 60, 10)
    for statistic in (lambda y: y.mean(axis=2).var(axis=1), lambda y: y.var(axis=2).mean(axis=1)):
        assert 0.2 < (statistic(replicas) > statistic(observed)).mean() < 0.8


@pytest.mark.parametrize("marginalize", [True, False])
@pytest.mark.parametrize("name", ["every prior", "one-level variables", "group blocks"])
@pytest.mark.usefixtures("python_mode")
def test_prior_predictive_of_both_graphs(name, marginalize):
    model = zoo_model(name, zoo_data(0), marginalize=marginalize)
    prior = pm.sample_prior_predictive(3, model, **QUICK)
    assert np.isfinite(prior["prior"]["loadings"]).all()
    assert set(prior["prior_predictive"].data_vars) >= {rv.name for rv in model.observed_RVs}


@pytest.mark.parametrize(
    "name",
    long_except(["mimic", "one-level variables", "groups of clusters"], "one-level variables"),
)
def test_replicates_come_from_the_likelihood(name):
    """Only then does the likelihood's gradient average zero over them."""
    from pymlfa.engines.gaussian.data_slots import pack_model
    from pymlfa.kernels.gaussian.posterior import likelihood_and_gradient

    blueprint = blueprint_of(zoo_model(name, zoo_data(0, clusters=40)))
    formulation, parameterization = blueprint.formulation, blueprint.target.parameterization
    values = blueprint.target.values(blueprint.target.start + 0.2)
    rng, scores = np.random.default_rng(0), []
    for _ in range(300):
        replica = np.where(
            np.isnan(formulation.responses),
            np.nan,
            formulation.replicate(parameterization.report(values, values), rng),
        )
        scores.append(
            likelihood_and_gradient(values, *pack_model(formulation, parameterization, replica))[1]
        )
    scores = np.array(scores)[:, [not row.zero for row in parameterization.table.rows]]
    assert abs(scores.mean(axis=0) / scores.std(axis=0)).max() * np.sqrt(300) < 4


def test_added_variables_and_potentials_are_honoured(pupils):
    model = mlfa.cfa(VERBAL, pupils)
    with model:
        shift = pm.Normal("shift", 0, 1)
        pm.Normal("elsewhere", model["loadings"][0] + shift, 0.01, observed=2.0)
        pm.Potential("pull", pm.logp(pm.Normal.dist(0.7, 0.005), model["loadings"][1]))
        pm.Deterministic("twice", 2 * model["loadings"], dims="loading")
    result = rough_fit(model, chains=2, draws=400, tune=400)
    posterior = result["posterior"]
    assert mlfa.summary(result).loc["verbal =~ x6", "mean"] == pytest.approx(0.7, abs=0.01)
    assert float((posterior["shift"] + posterior["loadings"][..., 0]).mean()) == pytest.approx(
        2, abs=0.005
    )
    np.testing.assert_allclose(posterior["twice"], 2 * posterior["loadings"])
    assert float(result["observed_data"]["elsewhere"]) == 2


@pytest.mark.usefixtures("python_mode")
def test_an_added_deterministic_keeps_the_fast_route(pupils):
    model = mlfa.cfa(VERBAL, pupils, std_lv=True)
    with model:
        pm.Deterministic("total", model["loadings"].sum())
    result = rough_fit(model)
    assert result["sample_stats"].attrs["route"] == "kernel"
    np.testing.assert_allclose(
        result["posterior"]["total"], result["posterior"]["loadings"].sum("loading")
    )


@pytest.mark.long
def test_an_added_discrete_variable_gets_its_own_step(pupils):
    model = mlfa.sem("x4 ~ x5", pupils)
    with model:
        pm.Bernoulli("coin", 0.25)
    result = fit(model, draws=2000, tune=1000)
    assert float(result["posterior"]["coin"].mean()) == pytest.approx(0.25, abs=0.04)
    assert_same_posterior(mlfa.summary(result), estimates(mlfa.sem("x4 ~ x5", pupils)))


@pytest.mark.long
def test_explicit_latent_variables_give_the_same_posterior(pupils):
    pupils = pupils[::3].copy()
    pupils.loc[::9, "x5"] = np.nan
    result = fit(mlfa.cfa(VERBAL, pupils, marginalize=False), chains=4, draws=2000, tune=1000)
    table = mlfa.summary(result)
    assert_same_posterior(table, estimates(mlfa.cfa(VERBAL, pupils)))
    # The factor is on the marker's scale, like the table.
    variances = result["posterior"]["factors"].var("row")
    assert float(variances.mean()) == pytest.approx(table.loc["verbal ~~ verbal", "mean"], rel=0.05)
    scores = result["posterior"]["factors"].mean(["chain", "draw"])[:, 0]
    assert np.corrcoef(scores, pupils["x4"])[0, 1] > 0.8


def test_nuts_refuses_an_added_discrete_variable(pupils):
    model = mlfa.sem("x4 ~ x5", pupils)
    with model:
        pm.Bernoulli("coin", 0.25)
    with pytest.raises(mlfa.ModelError, match="discrete"):
        sample(model, sampler="nuts")


@pytest.mark.usefixtures("python_mode")
@pytest.mark.parametrize("name", ["sem", "poisson_cfa", "mixed_response"])
def test_pm_sample_gives_the_variables_that_sample_gives(name):
    data = FACTORIES[name].data(8)[::3]
    with ignoring():
        model = (
            mlfa.mixed_response(data[["y1", "y2"]].assign(y2=data["y2"] > 0))
            if name == "mixed_response"
            else FACTORIES[name].build(data)
        )
    theirs, ours = pymc_draws(model)["posterior"], rough_fit(model, draws=3, tune=3)["posterior"]
    for variable in model.deterministics:
        assert theirs[variable.name].shape == ours[variable.name].shape
        assert np.isfinite(theirs[variable.name]).all()


@pytest.mark.usefixtures("python_mode")
@pytest.mark.parametrize("name", ["sem", "poisson_cfa", "measurement_error"])
def test_a_kernel_s_operation_has_the_same_values_for_numba_as_for_python(name):
    model = FACTORIES[name].build(FACTORIES[name].data(12))
    logp = log_density(model, model.observed_RVs)
    (node,) = (x for x in toposort([logp]) if isinstance(x.op, KernelOp))
    values = compiled(model, [*node.inputs, *node.outputs])(model.initial_point())
    inputs, outputs = values[: len(node.inputs)], values[len(node.inputs) :]
    # Compiling the wrapper would link the whole kernel again, so it runs as Python.
    wrapper, _ = numba_funcify_and_cache_key(node.op, node=node)
    for ours, expected in zip(wrapper.py_func(*inputs), outputs, strict=True):
        np.testing.assert_array_equal(ours, expected)


def test_a_factory_ignores_an_open_model(pupils):
    with pm.Model() as outer:
        mlfa.cfa(VERBAL, pupils)
    assert not outer.named_vars


@pytest.mark.usefixtures("python_mode")
@pytest.mark.parametrize("name", ZOO)
def test_pymcs_own_start_is_valid(name):
    model = zoo_model(name, zoo_data(0))
    assert np.isfinite(compiled(model, log_density(model))(model.initial_point()))


@pytest.mark.long
def test_pymc_samples_and_replicates_a_model_with_sampled_latent_variables():
    data = mlfa.datasets.simulate_crossed_counts(200, 25, 20, random_seed=0)
    data["y3"] = (data["y3"] > 1).astype("boolean").mask(data.index < 5)
    family = {"y1": "poisson", "y2": "poisson", "y4": "poisson"}
    syntax = "level: 1\nf =~ y1 + y2 + y3 + y4\nlevel: 2\ny1 ~~ y1"
    model = mlfa.cfa(syntax, data, cluster="school", family=family, std_lv=True)
    trace = pm.sample(model=model, chains=4, random_seed=SEED, progressbar=False, quiet=True)
    ours = fit(model)
    theirs = ours.copy()
    theirs["posterior"] = trace["posterior"]
    assert_same_posterior(mlfa.summary(theirs), mlfa.summary(ours))
    some = ours.isel(draw=slice(None, None, 40), missing_dims="ignore")
    replicas = pm.sample_posterior_predictive(some, model, progressbar=False, **QUICK)
    binary = replicas["posterior_predictive"]["responses"].sel(response="y3")
    assert set(np.unique(binary)) == {0, 1}
    assert float(binary.mean()) == pytest.approx(data["y3"].mean(), abs=0.03)


@pytest.mark.parametrize("marginalize", [True, False])
@pytest.mark.parametrize("name", ["counts", "groups", "three classifications", "probit mediator"])
@pytest.mark.usefixtures("python_mode")
def test_prior_predictive_of_discrete_models(name, marginalize):
    model = generalized_zoo.zoo_model(name, generalized_zoo.zoo_data(0), marginalize=marginalize)
    prior = pm.sample_prior_predictive(3, model, **QUICK)["prior_predictive"]
    for rv in model.observed_RVs:
        assert np.isfinite(prior[rv.name]).all()
        assert prior[rv.name].std() > 0


# Lags have no explicit graph.
@pytest.mark.parametrize(
    ("name", "options"),
    [(x, {}) for x in DISTINCT]
    + [(x, {"marginalize": False}) for x in DISTINCT if x != "multilevel_var"],
)
@pytest.mark.usefixtures("python_mode")
def test_every_factory_s_model_draws_and_has_a_graph(name, options):
    model = FACTORIES[name].build(FACTORIES[name].data(12), **options)
    observed = {variable.name for variable in model.observed_RVs}
    assert observed
    assert set(pm.sample_prior_predictive(2, model, **QUICK)["prior_predictive"]) >= observed
    source = pm.model_to_graphviz(model).source
    assert all(observed_name in source for observed_name in observed)


@pytest.mark.long
def test_pm_sample_agrees_on_a_mixed_response_model():
    data = FACTORIES["sem"].data()[["y1", "y2"]].assign(y2=lambda d: d["y2"] > 0)
    model = mlfa.mixed_response(data)
    trace = pm.sample(model=model, chains=2, random_seed=SEED, progressbar=False, quiet=True)
    for name, ours in fit(model, draws=2000)["posterior"].items():
        gap = trace["posterior"][name].mean(("chain", "draw")) - ours.mean(("chain", "draw"))
        assert (abs(gap) <= 0.2 * ours.std(("chain", "draw"))).all()


@pytest.mark.usefixtures("python_mode")
def test_an_added_deterministic_beside_sampled_latent_variables():
    model = FACTORIES["poisson_cfa"].build(FACTORIES["poisson_cfa"].data())
    with model:
        pm.Deterministic("total", model["loadings"].sum())
        pm.Deterministic("raw", 2 * model["raw_loadings"])
    posterior = rough_fit(model, draws=5, tune=5)["posterior"]
    np.testing.assert_allclose(posterior["total"], posterior["loadings"].sum("loading"))
    np.testing.assert_allclose(posterior["raw"], 2 * posterior["raw_loadings"])
    with model:
        pm.Deterministic("lost", model["latent_coordinates"].sum())
    with pytest.raises(mlfa.UnsupportedError, match="uses 'latent_coordinates'"):
        fit(model)


def test_do_takes_a_prior_between_two_bounds(pupils):
    model = mlfa.cfa('f =~ x4 + prior("cauchy(0, 1)")*a*x5 + x6; a > 0; a < 3', pupils)
    assert "raw_sds" not in [
        variable.name for variable in pm.do(model, {"raw_sds": np.ones(4)}).free_RVs
    ]
