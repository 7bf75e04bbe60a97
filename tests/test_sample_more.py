"""`sample_more`: the same chains go on, in the same posterior, from a fit alone."""

import numpy as np
import pymc as pm
import pytest
import xarray as xr

import pymlfa as mlfa
from pymlfa.engines.attachment import blueprint_of
from pymlfa.engines.build import build_model
from pymlfa.results.record import read_values, restore
from pymlfa.sampling.mode import Mode
from pymlfa.sampling.settings import Settings
from pymlfa.structure.posterior_variables import to_values
from tests.families import FAMILIES, fit_of
from tests.fitting import SEED, rough_fit, sample
from tests.helpers import assert_same_posterior, ignoring, long_except
from tests.pins import internals
from tests.pins.models import MODELS, built_model
from tests.pins.results import STORED_FITS, stored_fit
from tests.routes import ROUTES


def more(fit, **options):
    return mlfa.sample_more(
        fit, **{"random_seed": SEED, "progressbar": False, "cores": 1} | options
    )


def rough_more(fit, **options):
    with ignoring():
        return more(fit, **options)


def draws_between(fit, start, stop=None):
    return fit.isel(draw=slice(start, stop), missing_dims="ignore")


@pytest.fixture
def short():
    return rough_fit(ROUTES["kernel"](), chains=2)


@pytest.mark.parametrize("route", long_except(ROUTES, "kernel", "data augmentation", "compound"))
def test_a_loaded_fit_keeps_its_draws_and_reaches_the_ess(route, tmp_path):
    fit = rough_fit(ROUTES[route](), chains=4, draws=30, tune=200)
    mlfa.save(fit, tmp_path / "fit.nc")
    longer = more(mlfa.load(tmp_path / "fit.nc"), ess=400)
    xr.testing.assert_equal(draws_between(longer, 0, 30)["posterior"], fit["posterior"])
    assert mlfa.summary(longer)["ess_bulk"].min() >= 400
    assert longer["sample_stats"].attrs["route"] == fit["sample_stats"].attrs["route"]
    assert longer["sample_stats"].sizes["draw"] == longer["posterior"].sizes["draw"]
    mlfa.save(longer, tmp_path / "longer.nc")
    assert set(mlfa.load(tmp_path / "longer.nc").children) == set(fit.children)


@pytest.mark.parametrize("name", long_except(FAMILIES, "groups", "measurement_error"))
def test_the_new_draws_have_the_posterior_of_the_old(name):
    fit = fit_of(name)
    length = fit["posterior"].sizes["draw"]
    longer = rough_more(fit, draws=300)
    assert set(longer["posterior"].data_vars) == set(fit["posterior"].data_vars)
    assert_same_posterior(mlfa.summary(draws_between(longer, length)), mlfa.summary(fit))


@pytest.mark.parametrize("sign", [1, -1])
def test_the_raw_variables_keep_their_signs_though_the_sampler_may_negate_a_factor(sign, pupils):
    model = mlfa.cfa(
        f"f =~ start({sign})*x4 + start({sign})*x5 + start({sign})*x6", pupils, std_lv=True
    )
    fit = rough_fit(model, chains=2)
    longer = rough_more(fit)["posterior"]
    for name in ("raw_loadings", "loadings"):
        assert (np.sign(longer[name]) == np.sign(fit["posterior"][name][0, 0].values)).all()


def test_each_chain_goes_on_from_its_own_last_draw(short, monkeypatch):
    starts = []
    point_with = Mode.point_with

    def spy(mode, parameters, seed):
        whitened = point_with(mode, parameters, seed)
        starts.append(mode.whitened.unwhiten(whitened))
        return whitened

    monkeypatch.setattr(Mode, "point_with", spy)
    rough_more(short)
    target = blueprint_of(ROUTES["kernel"]()).target
    started = target.variables(np.array(starts), starts[0])["variances"]
    np.testing.assert_allclose(started, short["posterior"]["variances"][:, -1])


_MIXED = [name for name in MODELS if name.startswith("mixed")]


@pytest.mark.parametrize("name", long_except(MODELS, *list(MODELS)[::12], *_MIXED))
def test_a_fit_alone_gives_its_models_density_and_coordinates(name):
    model = built_model(name)
    blueprint, rng = blueprint_of(model), np.random.default_rng(SEED)
    formulation = restore(internals.fit_without_draws(model))
    with ignoring():
        again = blueprint_of(
            build_model(formulation.table, formulation.data, True, blueprint.options)
        )
    assert again.priors == blueprint.priors
    if blueprint.engine.sampler == "compound":
        target = again.target
        point = target.start(rng)
        for step in 3 * target.steps(_state_model(point)):
            step.step(point)
        values = _values_at(again, point)
        np.testing.assert_allclose(_values_at(again, target.resume(values, rng)), values, atol=1e-9)
        return
    space = blueprint.target.parameters
    x = space.start + 0.2 * rng.normal(size=len(space.start))
    variables = space.variables(x, x)
    # These can differ from x by the sign of a factor, which no variable shows.
    x = again.target.parameters.coordinates(variables, np.array)
    for key, value in again.target.parameters.variables(x, x).items():
        np.testing.assert_allclose(value, variables[key], rtol=1e-7, atol=1e-9)


def _state_model(point):
    with pm.Model() as state:
        for name, value in point.items():
            pm.Flat(name, shape=value.shape)
    return state


def _values_at(blueprint, point):
    draws = {name: point[name][None, None] for name in blueprint.target.kept if name in point}
    return to_values(blueprint.formulation.table, blueprint.target.variables(draws)[0])[0, 0]


@pytest.mark.parametrize("name", long_except(STORED_FITS, "format_1"))
def test_a_stored_fit_of_any_format_goes_on(name):
    fit = stored_fit(name)
    longer, table = rough_more(fit, draws=3), restore(fit).table
    np.testing.assert_array_equal(read_values(longer, table)[:, :-3], read_values(fit, table))
    assert np.isfinite(read_values(longer, table)).all()


def test_the_default_doubles_the_chains_and_leaves_the_fit_alone(short):
    before = short.copy(deep=True)
    assert rough_more(short)["posterior"].sizes["draw"] == 80
    xr.testing.assert_identical(short, before)


def test_a_seed_repeats_but_gives_new_draws_each_time_the_fit_is_continued(short):
    once = rough_more(short, draws=20)
    xr.testing.assert_equal(rough_more(short, draws=20, cores=2)["posterior"], once["posterior"])
    loadings = rough_more(once, draws=20)["posterior"]["loadings"].values[..., 0]
    assert abs(np.corrcoef(loadings[:, 40:60].ravel(), loadings[:, 60:].ravel())[0, 1]) < 0.8


def test_a_fit_that_has_the_ess_gets_no_more_draws(three_factor_fit):
    xr.testing.assert_identical(more(three_factor_fit, ess=100), three_factor_fit)


def test_groups_of_the_old_draws_are_left_out_with_a_warning(short):
    short["log_likelihood"] = mlfa.log_likelihood(short, progressbar=False)["log_likelihood"]
    short["notes"] = xr.Dataset(attrs={"text": "first try"})
    with ignoring(mlfa.ConvergenceWarning), pytest.warns(match="lacks 'log_likelihood'"):
        longer = more(short)
    assert set(longer.children) == set(short.children) - {"log_likelihood"}


def test_an_added_variable_needs_the_model(python_mode):
    model = ROUTES["kernel"]()
    with model:
        pm.Deterministic("total", model["loadings"].sum())
    fit = rough_fit(model)
    with pytest.raises(mlfa.FitError, match=r"has 'total'.*model=model"):
        more(fit)
    posterior = rough_more(fit, model=model)["posterior"]
    np.testing.assert_allclose(posterior["total"], posterior["loadings"].sum("loading"))


@pytest.mark.long
def test_an_added_potential_is_not_forgotten():
    model = ROUTES["kernel"]()
    with model:
        pm.Potential("pull", -1e4 * (model["loadings"][0] - 1.5) ** 2)
    fit = rough_fit(model, tune=300)
    with pytest.raises(mlfa.FitError, match="model=model"):
        more(fit)
    with pytest.raises(mlfa.FitError, match="other additions"):
        more(fit, model=ROUTES["kernel"]())
    loadings = rough_more(fit, model=model)["posterior"]["loadings"]
    np.testing.assert_allclose(loadings[..., 0], 1.5, atol=0.05)


@pytest.mark.parametrize(
    ("text", "rows", "options", "words"),
    [
        ("verbal =~ x4 + x5 + 1*x6", 301, {}, "other parameters"),
        ("verbal =~ x4 + x5 + x6", 300, {}, "other data"),
        ("verbal =~ x4 + x5 + x6", 301, {"priors": {"loadings": "normal(0, 1)"}}, "other p"),
        ("verbal =~ x4 + x5 + x6", 301, {"marginalize": False}, "marginalize"),
    ],
)
def test_another_model_is_refused(short, pupils, text, rows, options, words):
    with pytest.raises(mlfa.FitError, match=words):
        more(short, model=mlfa.cfa(text, pupils.head(rows), **options))


def test_an_extended_fit_is_not_continued_with_the_plain_graph(short, pupils):
    short["sample_stats"].attrs |= {"route": "graph", "extended": 1}
    with pytest.raises(mlfa.FitError, match="other additions"):
        more(short, model=mlfa.cfa("verbal =~ x4 + x5 + x6", pupils, marginalize=False))


def test_a_fit_whose_default_priors_have_changed_is_refused(short):
    short["model"]["prior"].values[1] = "normal(0, 9)"
    with pytest.raises(mlfa.FitError, match=r"other priors.*'verbal =~ x5'"):
        more(short)


def test_a_fit_that_has_lost_a_part_says_which(short):
    with pytest.raises(mlfa.FitError, match="sample_stats"):
        more(short.drop_nodes("sample_stats"))
    with pytest.raises(mlfa.FitError, match="chain and draw"):
        more(short.isel(chain=0, missing_dims="ignore"))
    short["posterior"] = short["posterior"].to_dataset().drop_vars("raw_loadings")
    with pytest.raises(mlfa.FitError, match="raw_loadings"):
        more(short)


@pytest.mark.parametrize("options", [{"draws": 0}, {"ess": -1}, {"max_seconds": 0}, {"cores": 0}])
def test_a_mistaken_argument_is_named(short, options):
    with pytest.raises(mlfa.ModelError, match=next(iter(options))):
        more(short, **options)


def test_the_warnings_advice_removes_it():
    with pytest.warns(mlfa.ConvergenceWarning, match=r"sample_more\(fit, ess=400\)"):
        fit = sample(ROUTES["kernel"](), draws=50)
    assert more(fit, ess=400)["sample_stats"].attrs["stopped_by"] == "ess"


def test_a_target_accept_that_the_user_gave_is_not_raised(monkeypatch):
    asked = []
    monkeypatch.setattr(Settings, "more_careful", lambda self, *_: asked.append(self))
    for given in ({}, {"target_accept": 0.85}):
        more(rough_fit(ROUTES["kernel"](), chains=2, draws=20, **given), ess=150)
        assert asked[-1].default_accept == (not given)
