"""Rotations agree with GPArotation's, and change nothing that the data can tell."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import pymlfa as mlfa
from pymlfa.numerics.rotation import Rotator, rotated
from pymlfa.spec.rotation import read_rotation
from tests.dense import dense_log_likelihood
from tests.families import fit_of
from tests.fitting import rough_fit, thinned
from tests.handmade import fit_at
from tests.helpers import NINE, SCALE_VALIDATION, ignoring
from tests.zoo import ZOO, zoo_data, zoo_model

UNROTATED = np.array(SCALE_VALIDATION["unrotated"])
FACTORS = ["f1", "f2", "f3"]
TARGET = {"f1": NINE[:3], "f2": NINE[3:6], "f3": NINE[6:]}
QUIET = {"progressbar": False}


def fit_with(loadings, pupils, units=1.0):
    """A fit whose two draws have these standardised loadings on uncorrelated factors."""
    raw = pd.DataFrame(loadings * units, NINE, FACTORS)
    residuals = (1 - (loadings**2).sum(axis=1)) * np.ravel(units) ** 2
    draw = {f"{factor} =~ {item}": x for (item, factor), x in raw.stack().items()}
    draw |= {f"{item} ~~ {item}": x for item, x in zip(NINE, residuals, strict=True)}
    return fit_at(mlfa.efa(pupils, factors=3, items=NINE), draw, draw)


def correlations(fit):
    means = mlfa.summary(fit)["mean"]
    return np.array([[means[f"{min(a, b)} ~~ {max(a, b)}"] for b in FACTORS] for a in FACTORS])


@pytest.mark.parametrize("rotation", SCALE_VALIDATION["rotations"])
def test_a_fixed_matrix_is_rotated_as_gparotation_does_whatever_the_items_units(rotation, pupils):
    theirs = {key: np.array(x) for key, x in SCALE_VALIDATION["rotations"][rotation].items()}
    fit = fit_with(UNROTATED, pupils, np.geomspace(0.1, 30, 9)[:, None])
    with ignoring():
        fit = mlfa.rotate(fit, rotation, target=TARGET if "target" in rotation else None)
    ours = mlfa.loading_matrix(fit).to_numpy()
    # GPArotation leaves the factors in any order, and with any signs.
    distances = np.minimum(
        *(abs(ours[:, :, None] - x * theirs["loadings"][:, None]).sum(axis=0) for x in (1, -1))
    )
    order = optimize.linear_sum_assignment(distances)[1]
    signs = np.sign((ours * theirs["loadings"][:, order]).sum(axis=0))
    np.testing.assert_allclose(ours, theirs["loadings"][:, order] * signs, atol=5e-5)
    phi = theirs["phi"][np.ix_(order, order)] * np.outer(signs, signs)
    np.testing.assert_allclose(correlations(fit), phi, atol=5e-5)


def test_factors_are_ordered_by_variance_and_load_positively(pupils):
    fit = mlfa.rotate(fit_with(-UNROTATED[:, ::-1], pupils), "geomin")
    loadings = mlfa.loading_matrix(fit).to_numpy()
    assert (np.diff(np.diag(correlations(fit) @ loadings.T @ loadings)) < 0).all()
    assert (loadings.sum(axis=0) > 0).all()


def test_covariance_rotates_the_raw_loadings(pupils):
    units = np.linspace(1, 4, 9)[:, None]
    fit = mlfa.rotate(fit_with(UNROTATED, pupils, units), "varimax(covariance)")
    raw = mlfa.loading_matrix(fit, standardized=False).to_numpy()
    # At a maximum of the varimax criterion this matrix is symmetric.
    moment = raw.T @ (raw**3 - raw * (raw**2).mean(axis=0))
    np.testing.assert_allclose(moment, moment.T, atol=1e-3)


@pytest.mark.parametrize("rotation", ["geomin", "varimax", "bi-geomin"])
def test_draws_that_differ_only_by_a_rotation_come_out_the_same(rotation):
    draws = UNROTATED @ stats.ortho_group.rvs(3, 40, random_state=0)
    rotator = Rotator(read_rotation(rotation), np.full((9, 3), np.nan))
    assert np.ptp(rotated(draws, rotator.rotate(draws)), axis=0).max() < 1e-4


@pytest.mark.parametrize("name", ["exploratory", "exploratory groups"])
def test_every_rotation_keeps_the_likelihood_that_was_sampled(name):
    data, group = zoo_data(0, clusters=60, missing=0.1), ZOO[name][1].get("group")
    fit = rough_fit(zoo_model(name, data), draws=4)
    with ignoring():
        fits = [fit, *(mlfa.rotate(fit, x) for x in ("varimax", "oblimin"))]
    tables = [mlfa.summary(x.isel(draw=[0, 0], missing_dims="ignore")) for x in fits]
    first, *others = (
        dense_log_likelihood(x.assign(value=x["mean"]), data, group=group) for x in tables
    )
    assert others == pytest.approx([first] * 2, rel=1e-10)
    assert abs(tables[0]["mean"] - tables[1]["mean"]).max() > 0.01


def test_scores_turn_with_the_loadings():
    fit = fit_of("efa").isel(chain=[0], draw=[0, 0], missing_dims="ignore")
    common = [
        mlfa.factor_scores(x, **QUIET)[["f1", "f2"]] @ mlfa.loading_matrix(x).T
        for x in (fit, mlfa.rotate(fit, "varimax"))
    ]
    pd.testing.assert_frame_equal(*common, atol=1e-9)


def test_rotating_back_restores_the_fit_and_leaves_the_first_alone():
    fit = thinned(fit_of("efa"), 150)
    before = mlfa.summary(fit)
    varimax = mlfa.rotate(fit, "varimax")
    assert not mlfa.parameters(varimax).loc["f1 ~~ f2", "free"]
    assert "varimax" in str(mlfa.report(varimax, fit_indices=False))
    pd.testing.assert_frame_equal(mlfa.summary(fit), before)
    back = mlfa.summary(mlfa.rotate(varimax, "geomin"))
    np.testing.assert_allclose(back["mean"], before["mean"], atol=2e-3)


def test_more_draws_continue_the_factors_of_a_rotated_fit():
    fit = mlfa.rotate(fit_of("efa"), "varimax")
    # New draws would not choose these signs by themselves.
    fit["posterior"]["loadings"] = -fit["posterior"]["loadings"]
    with ignoring(mlfa.ConvergenceWarning):
        longer = mlfa.sample_more(fit, draws=100, random_seed=0, **QUIET)
    new = longer.isel(draw=slice(-100, None), missing_dims="ignore")
    pd.testing.assert_frame_equal(mlfa.loading_matrix(new), mlfa.loading_matrix(fit), atol=0.06)


@pytest.mark.parametrize(
    ("rotation", "options", "words"),
    [
        ("promax", {}, "no rotation 'promax'"),
        ("geomin(0)", {}, "epsilon above 0"),
        ("oblimin(0.9)", {}, "gamma up to 0.8"),
        ("geomin(fast)", {}, "no option 'fast'"),
        ("varimax(oblique)", {}, "both oblique and orthogonal"),
        ("target", {}, "go together"),
        ("target", {"target": {"f1": ["y1"], "f9": ["y4"]}}, "'f9', which is no exploratory"),
        ("target", {"target": {"f1": ["y1"], "f2": ["y1"]}}, "too few entries"),
    ],
)
def test_a_bad_rotation_is_refused(rotation, options, words):
    with pytest.raises(mlfa.ModelError, match=words):
        mlfa.rotate(fit_of("efa"), rotation, **options)
