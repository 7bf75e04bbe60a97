"""Random slopes and loadings against `tests/varying_zoo.py`, finite differences and PyMC."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats

import pymlfa as mlfa
from pymlfa.engines.attachment import blueprint_of
from pymlfa.engines.conditioner import Draws
from pymlfa.engines.gllamm.conditioner import GllammConditioner
from pymlfa.engines.gllamm.fitted import FittedModel, log_constants
from pymlfa.engines.gllamm.pseudo_observations import fit_pseudo_observations
from pymlfa.kernels.gllamm import slots
from tests.generalized_zoo import random_point, zoo_data
from tests.graphs import density_of_latents, pymc_point
from tests.helpers import conditioned, ignoring
from tests.test_generalized_densities import assert_graph_is_kernel, designs, laplace
from tests.varying_zoo import (
    PROBIT_COVARIANCE,
    VARYING,
    cluster_prior,
    dense_rows,
    level_moments,
    varying_model,
)

ON_A_GRID = ["items", "two factors", "covariates of items", "crossed"]


def as_frames(formulation, effects):
    """Turn the kernels' effects x clusters into a frame of clusters x variables for each level."""
    frames = {}
    for key, columns in formulation.cluster_columns.items():
        names, labels = formulation.effects_of(key), formulation.data.clusters[key[1] - 1].labels
        frame = pd.DataFrame(
            effects[formulation.columns(names)][:, columns].T,
            labels[formulation.members[key]],
            names,
        )
        level = formulation.table.levels[key[1]]
        frames[level] = pd.concat([frames.get(level), frame])
    return frames


def reported(name, data, seed, quadrature_level=None):
    """Return a random table, its formulation and layout, and coordinates for the clusters."""
    model = varying_model(VARYING[name], data)
    table, blueprint = random_point(model, seed)[1], blueprint_of(model)
    values = table["value"].to_numpy(copy=True)
    layout = FittedModel(blueprint.formulation, values[None]).arrangement.layout(quadrature_level)
    fit_pseudo_observations(
        layout, values, np.zeros(layout.latents), blueprint.target.sds, near_mode=False
    )
    position = 0.7 * np.random.default_rng(seed).normal(size=layout.cluster_latents)
    return table, blueprint.formulation, layout, position


def kernel_and_clusters(name, data, seed, quadrature_level=None):
    """Return the kernel's log p(data | clusters' effects), and the oracle's rows given them.

    That is the kernel's joint density, with the rows' latent variables integrated by Laplace's
    method, less the Jacobian of the effects and less their prior density under the oracle.
    """
    table, formulation, layout, position = reported(name, data, seed, quadrature_level)
    values, group = table["value"].to_numpy(copy=True), VARYING[name][1].get("group")

    def of_rows(w):
        value, gradient = layout.log_joint(values, np.r_[position, w])
        return value, gradient[len(position) :]

    log_density = (
        laplace(of_rows, layout.latents - len(position)) - layout.latents * np.log(2 * np.pi) / 2
    )
    log_density += sum(
        log_constants(formulation, level).sum() for level in range(formulation.top + 1)
    )
    effects = layout.effects(values, position, None)
    steps = [layout.effects(values, position + h, None) - effects for h in np.eye(len(position))]
    steps = np.reshape(steps, (len(position), effects.size))
    log_density -= np.linalg.slogdet(steps @ steps.T)[1] / 2
    frames = as_frames(formulation, effects)
    log_density -= cluster_prior(table, data, frames, VARYING[name][2], group)
    return log_density, dense_rows(table, data, formulation.table.discrete, frames, group)


@pytest.mark.parametrize("name", VARYING)
@settings(max_examples=2)
@given(design=designs)
def test_joint_density_matches_the_dense_rows(name, design):
    actual, rows = kernel_and_clusters(name, zoo_data(**design), design["seed"])
    assert actual == pytest.approx(sum(row.laplace() for row in rows), abs=1e-4)


@pytest.mark.parametrize("name", ["slopes", "loadings", "variances"])
def test_statistics_of_large_cells_match_the_dense_rows(name):
    actual, rows = kernel_and_clusters(name, zoo_data(1, rows=110, missing=0.05), 0)
    assert actual == pytest.approx(sum(row.gaussian for row in rows), abs=1e-6)


@pytest.mark.parametrize("name", ON_A_GRID)
def test_quadrature_matches_a_plain_sum(name):
    actual, rows = kernel_and_clusters(name, zoo_data(2, rows=24), 0, quadrature_level=6)
    assert actual == pytest.approx(sum(row.moments()[0] for row in rows), abs=1e-5)


@pytest.mark.parametrize("name", [*VARYING, "probit covariance"])
@settings(max_examples=2)
@given(design=designs)
def test_gradient_matches_finite_differences(name, design):
    model = varying_model(VARYING.get(name, PROBIT_COVARIANCE), zoo_data(**design))
    target, rng = blueprint_of(model).target, np.random.default_rng(design["seed"])
    for quadrature_level in [None, 0][: 1 + (name in ON_A_GRID)]:
        variant = replace(target, layout=target.layout.arrangement.layout(quadrature_level))
        x = np.r_[random_point(model, design["seed"])[0], rng.normal(size=variant.layout.latents)]
        for near_mode in (False, True):
            fit_pseudo_observations(
                variant.layout, variant.values(x), 0 * x[variant.count :], variant.sds, near_mode
            )
        density = variant.density().at(x)
        numeric = np.array([density(h)[0] - density(-h)[0] for h in 1e-6 * np.eye(len(x))]) / 2e-6
        np.testing.assert_allclose(
            density(0 * x)[1], numeric, rtol=1e-5, atol=1e-6 * abs(numeric).max()
        )


@pytest.mark.parametrize("name", VARYING)
def test_the_reported_table_is_the_sampled_model(name):
    """Without pseudo-observations a coordinate is a standard normal, whose sign may differ."""
    model = varying_model(VARYING[name], zoo_data(1))
    (x, table), blueprint = random_point(model, 0), blueprint_of(model)
    values = table["value"].to_numpy(copy=True)
    working = blueprint.target.layout.arrangement.layout(None)
    layout = FittedModel(blueprint.formulation, values[None]).arrangement.layout(None)
    expected, slope = working.log_joint(blueprint.target.values(x), np.zeros(working.latents))
    actual, other = layout.log_joint(values, np.zeros(layout.latents))
    assert actual == pytest.approx(expected, abs=1e-7)
    np.testing.assert_allclose(abs(other), abs(slope), atol=1e-7)


@pytest.mark.parametrize("name", [x for x in VARYING if x != "groups"])
def test_the_explicit_model_matches_the_dense_rows(name):
    data = zoo_data(5, rows=16)
    if name == "slopes":
        data["ys"] = data["ys"].fillna(0.3)
    model = varying_model(VARYING[name], data, marginalize=False)
    (x, table), blueprint = random_point(model, 0), blueprint_of(model)
    formulation, rng, frames = blueprint.formulation, np.random.default_rng(0), {}
    point, expected = pymc_point(model, blueprint.target.variables(x, x)), 0.0
    for number, level in enumerate(formulation.table.levels[1:], start=1):
        prefix = "cluster" if formulation.top == 1 else f"level{number + 1}"
        labels, named = (
            list(model.coords[f"{prefix}_innovation"]),
            formulation.effects_of((0, number)),
        )
        clusters, (means, covariance) = sorted(set(data[level])), level_moments(table, level, data)
        z = point[f"{prefix}_innovations"] = 0.7 * rng.normal(size=(len(clusters), len(labels)))
        root = np.linalg.solve(
            np.linalg.cholesky(covariance.loc[labels, labels]), covariance.loc[labels]
        )
        frames[level] = pd.DataFrame(z @ root, clusters, covariance.columns)[named]
        if "ys" in named:
            errors = (data["ys"] - means["ys"]).groupby(data[level]).first() - frames[level]["ys"]
            rest = (
                covariance.loc["ys", "ys"] - (root[:, covariance.columns.get_loc("ys")] ** 2).sum()
            )
            expected += stats.norm.logpdf(errors, 0, rest**0.5).sum()
    expected += sum(
        row.laplace() for row in dense_rows(table, data, formulation.table.discrete, frames)
    )
    assert laplace(*density_of_latents(model, point)) == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize("name", ["slopes", "items"])
def test_kernel_and_pymc_graph_are_the_same_posterior(name):
    assert_graph_is_kernel(varying_model(VARYING[name], zoo_data(6, rows=60)))


@pytest.mark.parametrize("name", VARYING)
def test_row_likelihoods_and_scores_match_the_dense_rows(name):
    data = zoo_data(3, rows=24)
    table, formulation, layout, position = reported(name, data, 0)
    values = table["value"].to_numpy(copy=True)
    effects = layout.effects(values, position, None)
    draws = Draws(np.tile(values, (40, 1)), np.tile(effects, (40, 1, 1)))
    conditioner, factors = GllammConditioner(formulation, draws), formulation.latent_names(0, False)
    log_likelihoods, moments = np.zeros(len(data)), np.zeros((2, len(data), len(factors)))
    for rows, piece in conditioner.log_likelihood():
        log_likelihoods[rows] = piece.mean(axis=0)
    for piece in conditioner.moments(0, factors):
        moments[:, piece.units] = piece.means.mean(axis=0), piece.variances.mean(axis=0)
    group = VARYING[name][1].get("group")
    for at, row in enumerate(
        dense_rows(table, data, formulation.table.discrete, as_frames(formulation, effects), group)
    ):
        expected, means, sds = row.moments()
        columns = [row.parts.index(factor) for factor in factors]
        assert log_likelihoods[at] == pytest.approx(expected, abs=0.01)
        assert (abs(moments[0, at] - means[columns]) <= 0.02 * sds[columns] + 1e-5).all()
        np.testing.assert_allclose(np.sqrt(moments[1, at]), sds[columns], rtol=0.02, atol=1e-4)


def test_a_probit_covariance_matches_normal_rectangles():
    data = zoo_data(4, rows=24)
    model = varying_model(PROBIT_COVARIANCE, data)
    table, formulation = random_point(model, 0)[1], blueprint_of(model).formulation
    table.loc["u1 ~~ o1", "value"] = 0.5
    effects = np.random.default_rng(0).normal(0, 0.5, (len(formulation.effect_names), 6))
    expected = 0.0
    for row in dense_rows(
        table, data, formulation.table.discrete, as_frames(formulation, effects), keep_noise=True
    ):
        ends = np.array(
            [np.r_[-np.inf, c[3], np.inf][c[0].codes.index(c[1]) :][:2] for c in row.cells]
        )
        root = row.adding @ row.root
        normal = stats.multivariate_normal(
            row.adding @ row.mean, root @ root.T, abseps=1e-7, seed=0
        )
        expected += np.log(normal.cdf(ends[:, 1], lower_limit=ends[:, 0]))
    conditioner = conditioned(model, np.tile(table["value"], (100, 1)), effects)
    total = sum(piece.sum() for _, piece in conditioner.log_likelihood())
    assert total / 100 == pytest.approx(expected, abs=0.02)


@settings(max_examples=5)
@given(mean=st.floats(0.1, 1.5), sign_weight=st.floats(-6, 6))
def test_summing_over_sign_flips_changes_neither_the_likelihood_nor_the_signs(mean, sign_weight):
    data = pd.DataFrame({"school": [1, 1, 1, 2, 2], "y1": [0.3, -1.2, 0.8, 2.0, -0.9]})
    model = varying_model(
        ('level: 1\ne =~ rv("s")*y1\nlevel: 2\ns ~~ s', {"cluster": "school"}, {}), data
    )
    table, formulation = random_point(model, 0)[1], blueprint_of(model).formulation
    table.loc[["e =~ y1", "s ~1 @school", "s ~~ s @school", "y1 ~1"], "value"] = (
        mean,
        mean,
        0.64,
        0.0,
    )
    values = table["value"].to_numpy(copy=True)
    layout = FittedModel(formulation, values[None]).arrangement.layout(None)
    layout.matrix(layout.placed[0], slots.SIGN_WEIGHTS)[:] = sign_weight
    w = np.arange(-7, 7, 0.02) + 0.003
    s = mean + 0.8 * w
    joint = stats.norm.logpdf(w) + stats.norm.logpdf(
        data["y1"].to_numpy()[:3, None], 0, abs(s)
    ).sum(axis=0)
    heights = np.array([layout.log_joint(values, np.array([x, 0.5]))[0] for x in w])
    other = mean + 0.4
    rest = stats.norm.logpdf([2.0, -0.9], 0, other).sum() - np.logaddexp(0, -sign_weight * other)
    rest += special.logsumexp(stats.norm.logpdf((np.array([other, -other]) - mean) / 0.8))
    actual = special.logsumexp(heights) - 7 * np.log(2 * np.pi) / 2 - rest
    assert actual == pytest.approx(special.logsumexp(joint), abs=1e-4)
    rng = np.random.default_rng(0)
    drawn = rng.choice(w, 3000, p=special.softmax(heights))
    negative = [mean + layout.effects(values, np.array([x, 0.5]), rng)[1, 0] < 0 for x in drawn]
    assert stats.binomtest(sum(negative), 3000, special.softmax(joint)[s < 0].sum()).pvalue > 1e-3


def test_the_ridge_reparameterization_changes_the_coordinates_and_not_the_density(monkeypatch):
    """With a Jacobian of 1, the same effects have the same density with it and without."""
    monkeypatch.setattr("pymlfa.engines.gllamm.ridge_reparameterization.FEWEST_ROWS", 0)
    data = mlfa.datasets.simulate_moods(5, 6, items=6, random_seed=0)
    with ignoring():
        model = mlfa.idfa(data, items=data.columns[2:], person="person")
    target, rng = blueprint_of(model).target, np.random.default_rng(0)
    layout, x = (
        target.layout,
        np.r_[target.start[: target.count], rng.normal(size=target.layout.latents)],
    )
    values, w = target.values(x), x[target.count :]
    fit_pseudo_observations(layout, values, 0 * w, target.sds, near_mode=False)
    points = layout.matrix(layout.placed[0], slots.RIDGE_CENTRES)
    plain = layout.effects(values, 0 * w, None)
    steps = np.array([(layout.effects(values, h, None) - plain).ravel() for h in np.eye(len(w))])
    points[:] = rng.uniform(0.2, 1, points.shape)
    density = target.density().at(x)
    value, gradient = density(0 * x)
    direction = rng.normal(size=len(x))
    ends = [density(sign * 1e-6 * direction)[0] for sign in (1, -1)]
    assert (ends[0] - ends[1]) / 2e-6 == pytest.approx(gradient @ direction, rel=1e-5)
    same = np.linalg.lstsq(steps.T, (layout.effects(values, w, None) - plain).ravel())[0]
    points[:] = 0.0
    assert abs(same - w).max() > 0.1
    assert density(np.r_[np.zeros(target.count), same - w])[0] == pytest.approx(value, abs=1e-6)
