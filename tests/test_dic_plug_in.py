"""DIC depends on neither a covariate's origin nor a factor's marker."""

import numpy as np
import pandas as pd
import pytest

import pymlfa as mlfa
from tests.fitting import rough_fit
from tests.generalized_zoo import random_point, zoo_data
from tests.helpers import conditioned, ignoring
from tests.varying_zoo import varying_model

SHIFT = 1000.0


def centre_of(model, draws):
    """Return the one draw that DIC plugs in."""
    conditioner = conditioned(model, draws)
    return conditioner.fitted.centre(conditioner.draws.values)[0]


def test_the_plug_in_moves_with_the_origin_as_every_draw_does():
    syntax = (
        'level: 1\nf =~ y1 + y2 + o1\nf ~ x\ny3 ~ rv("s")*sex\nlevel: 2\ng =~ y3 + s + ys\ng ~ w'
    )
    data, entry = zoo_data(1), (syntax, {"cluster": "school"}, {})
    near = varying_model(entry, data)
    far = varying_model(entry, data.assign(x=data["x"] + SHIFT, w=data["w"] + SHIFT))
    draws = pd.DataFrame([random_point(near, seed)[1]["value"] for seed in range(5)])

    def moved(v):
        v = v.copy()
        for name in ("y1", "y2"):
            v[f"{name} ~1"] -= SHIFT * v[f"f =~ {name}"] * v["f ~ x"]
        for threshold in v.filter(like="o1 | "):
            v[threshold] += SHIFT * v["f =~ o1"] * v["f ~ x"]
        for name in ("y3", "s", "ys"):
            v[f"{name} ~1 @school"] -= SHIFT * v[f"g =~ {name} @school"] * v["g ~ w @school"]
        return v

    def plug_in(model, v):
        centre = centre_of(model, v)
        return pd.DataFrame(centre, columns=v.columns)

    np.testing.assert_allclose(plug_in(far, moved(draws)), moved(plug_in(near, draws)), atol=1e-6)


def test_the_plug_in_is_the_same_whatever_each_draws_scale_of_a_factor():
    syntax = 'level: 1\nf =~ y1 + y2 + y3\nf ~ x\ny4 ~ rv("s")*sex\nlevel: 2\ny4 ~~ y4'
    model = varying_model((syntax, {"cluster": "school"}, {}), zoo_data(1))
    draws = pd.DataFrame([random_point(model, seed)[1]["value"] for seed in range(5)])
    rescaled, scales = draws.copy(), np.array([1, 30, 0.1, 2, 5])
    for name in ("y1", "y2", "y3"):
        rescaled[f"f =~ {name}"] /= scales
    rescaled[["f ~ x", "f ~~ y4"]] *= scales[:, None]
    rescaled["f ~~ f"] *= scales**2
    np.testing.assert_allclose(centre_of(model, rescaled), centre_of(model, draws))


def test_a_factor_that_its_mean_scales_keeps_that_scale():
    syntax = (
        'level: 1\ny1 ~ rv("s")*x\ny2 ~ rv("t")*x\n'
        "level: 2\ng =~ NA*s + t\ng ~ 1*1\ns + t ~ 0*1\ny1 ~~ y1"
    )
    model = varying_model((syntax, {"cluster": "school"}, {}), zoo_data(1))
    draws = pd.DataFrame([random_point(model, seed)[1]["value"] for seed in range(5)])
    centre = centre_of(model, draws)[0]
    loading = draws.columns.get_loc("g =~ t @school")
    assert centre[loading] == pytest.approx(draws.iloc[:, loading].mean())


@pytest.mark.parametrize("within", ['y2 ~ y1 + rv("s")*sex', "y2 + u1 ~ y1"])
def test_a_covariate_far_from_zero_leaves_p_dic_near_p_waic(within):
    data = zoo_data(1, rows=120)
    syntax = f"level: 1\ny1 ~ x\n{within}\nlevel: 2\ng =~ y1 + y2\ng ~ w"
    model = varying_model((syntax, {"cluster": "school"}, {}), data.assign(w=data["w"] + SHIFT))
    result = rough_fit(model, draws=100)
    for likelihood in ("marginal", "conditional"):
        with ignoring():
            indices = mlfa.fit_indices(result, likelihood=likelihood, draws=2, progressbar=False)
        assert indices["p_dic"] == pytest.approx(indices["p_waic"], abs=15)
