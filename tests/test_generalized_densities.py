"""The generalised kernel against a dense model, finite differences, and both PyMC graphs."""

from dataclasses import replace

import numpy as np
import pymc as pm
import pytensor
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, special, stats

import pymlfa as mlfa
from pymlfa.engines.attachment import blueprint_of
from pymlfa.engines.gllamm.fitted import FittedModel, log_constants
from pymlfa.engines.gllamm.pseudo_observations import fit_pseudo_observations
from pymlfa.engines.op import LATENTS
from tests.generalized_zoo import SHARED_NOISE, ZOO, random_point, zoo_data, zoo_model
from tests.graphs import PYTHON_MODE, compiled, density_of_latents, log_density, pymc_point
from tests.helpers import conditioned
from tests.stacked import stack

designs = st.fixed_dictionaries(
    {
        "seed": st.integers(0, 10_000),
        "rows": st.sampled_from([24, 33]),
        "missing": st.sampled_from([0.0, 0.2]),
    }
)
ON_A_GRID = [
    "binary",
    "two ordinal factors",
    "counts",
    "truncated",
    "held thresholds",
    "groups",
    "two levels",
]


def laplace(density, size):
    """The log integral of a density by Laplace's method, which no linear map changes."""
    mode = np.zeros(size)
    if size:
        mode = optimize.minimize(
            lambda x: tuple(-v for v in density(x)),
            mode,
            jac=True,
            method="L-BFGS-B",
            options={"ftol": 0, "gtol": 1e-6, "maxcor": 40},
        ).x
    value, slope = density(mode)
    changes = [slope - density(mode + h)[1] for h in 1e-6 * np.eye(size)]
    precision = np.reshape(changes, (size, size)) / 1e-6
    return value + (size * np.log(2 * np.pi) - np.linalg.slogdet(precision)[1]) / 2


def kernel_joint(model, x, quadrature_level=None):
    """The normalised joint density as a function of the latent coordinates, and their number."""
    blueprint = blueprint_of(model)
    target, formulation = blueprint.target, blueprint.formulation
    layout, values = target.layout.arrangement.layout(quadrature_level), target.values(x)
    fit_pseudo_observations(layout, values, np.zeros(layout.latents), target.sds, near_mode=False)
    constant = sum(log_constants(formulation, level).sum() for level in range(formulation.top + 1))
    constant -= layout.latents * np.log(2 * np.pi) / 2

    def density(latents):
        value, gradient = layout.log_joint(values, latents)
        return value + constant, gradient

    return density, layout.latents


def dense(model, name, table, data, **options):
    discrete = blueprint_of(model).formulation.table.discrete
    return stack(table, data, discrete, (ZOO | SHARED_NOISE)[name][1].get("group"), **options)


def assert_joint_density_matches_the_dense_model(model, name, data, seed):
    x, table = random_point(model, seed)
    fixed = mlfa.parameters(model)["value"].dropna()
    np.testing.assert_allclose(table.loc[fixed.index, "value"], fixed, atol=1e-12)
    assert laplace(*kernel_joint(model, x)) == pytest.approx(
        dense(model, name, table, data).laplace(), abs=1e-4
    )


@pytest.mark.parametrize("name", ["three Gaussian levels", "crossed Gaussian"])
def test_statistics_of_large_cells_match_the_dense_model(name):
    data = zoo_data(1, rows=270, missing=0.02)
    model = zoo_model(name, data)
    x, table = random_point(model, 0)
    assert laplace(*kernel_joint(model, x)) == pytest.approx(
        dense(model, name, table, data).gaussian, abs=1e-5
    )


@pytest.mark.parametrize("name", [*ZOO, *SHARED_NOISE])
def test_the_reported_table_is_the_sampled_model(name):
    model = zoo_model(name, zoo_data(1))
    x, table = random_point(model, 0)
    blueprint, values = blueprint_of(model), table["value"].to_numpy(copy=True)
    working = blueprint.target.layout.arrangement.layout(None)
    reported = FittedModel(blueprint.formulation, values[None]).arrangement.layout(None)
    actual = laplace(lambda w: reported.log_joint(values, w), reported.latents)
    expected = laplace(lambda w: working.log_joint(blueprint.target.values(x), w), working.latents)
    assert actual == pytest.approx(expected, abs=1e-4)
    plan = blueprint.target.parameters.parameterization
    again = plan.threshold_transform.restore(plan.threshold_transform.to_working(values))
    np.testing.assert_allclose(again, values, atol=1e-12)


def integrated_rows(reference):
    """For one level, by a plain sum over a fine grid."""
    units = np.array([unit for _, _, unit in reference.parts])
    total = 0.0
    for unit in np.unique(units):
        cells = np.flatnonzero(reference.adding[:, units == unit].any(axis=1))
        left, sizes, _ = np.linalg.svd(reference.root[units == unit], full_matrices=False)
        root = np.zeros((len(units), (sizes > 1e-6).sum()))
        root[units == unit] = (left * sizes)[:, sizes > 1e-6]
        axes = np.meshgrid(*[np.arange(-8, 8, 0.1)] * root.shape[1])
        z = np.reshape(axes, (root.shape[1], -1)).T
        of_unit = replace(
            reference,
            root=root,
            adding=reference.adding[cells],
            cells=[reference.cells[k] for k in cells],
        )
        total += special.logsumexp(
            of_unit.cell_terms(z).sum(axis=1) + special.log_softmax(-(z**2).sum(axis=1) / 2)
        )
    return total


@pytest.mark.parametrize("name", ON_A_GRID[:-1])
def test_quadrature_matches_a_plain_sum(name):
    data = zoo_data(2, rows=24)
    model = zoo_model(name, data)
    x, table = random_point(model, 0)
    expected = integrated_rows(dense(model, name, table, data))
    assert kernel_joint(model, x, quadrature_level=4)[0](np.zeros(0))[0] == pytest.approx(
        expected, abs=1e-6
    )


def importance(density, size, draws):
    """The log integral of a nearly standard normal density, and its Monte Carlo error."""
    proposal = stats.multivariate_t(np.zeros(size), df=20, seed=0)
    points = proposal.rvs(draws).reshape(draws, size)
    weights = np.array([density(w)[0] for w in points]) - proposal.logpdf(points)
    ratios = np.exp(weights - weights.max())
    return np.log(ratios.mean()) + weights.max(), ratios.std() / ratios.mean() / draws**0.5


def test_quadrature_within_clusters_matches_importance_sampling():
    data = zoo_data(3, rows=24)
    model = zoo_model("two levels", data)
    x, table = random_point(model, 0)
    actual, error = importance(*kernel_joint(model, x, quadrature_level=2), 20_000)
    _, weights, expected = dense(model, "two levels", table, data).importance(40_000)
    error = np.hypot(error, np.sqrt((weights**2).sum()))
    assert error < 0.03
    assert abs(actual - expected) < 4 * error


@pytest.mark.parametrize("name", SHARED_NOISE)
def test_shared_noise_matches_normal_rectangles(name):
    data = zoo_data(4, rows=24)
    model = zoo_model(name, data)
    table = random_point(model, 0)[1]
    covariances = table.query("op == '~~' and lhs != rhs and free").index
    table.loc[covariances, "value"] = 0.5
    reference = dense(model, name, table, data, keep_noise=True)
    units = np.array([unit for _, _, unit in reference.parts])
    expected = reference.gaussian
    for unit in np.unique(units):
        cells = np.flatnonzero(reference.adding[:, units == unit].any(axis=1))
        ends = [
            np.r_[-np.inf, cuts, np.inf][response.codes.index(value) :][:2]
            for response, value, _, cuts, _ in (reference.cells[k] for k in cells)
        ]
        root = reference.adding[cells] @ reference.root
        normal = stats.multivariate_normal(
            reference.adding[cells] @ reference.mean, root @ root.T, abseps=1e-7, seed=0
        )
        expected += np.log(normal.cdf(np.array(ends)[:, 1], lower_limit=np.array(ends)[:, 0]))
    actual = sum(
        piece.sum()
        for _, piece in conditioned(model, np.tile(table["value"], (100, 1))).log_likelihood()
    )
    assert actual / 100 == pytest.approx(expected, abs=0.02)


@pytest.mark.parametrize("name", [*ZOO, *SHARED_NOISE])
@settings(max_examples=2)
@given(design=designs)
def test_density_matches_the_dense_model_and_gradient_finite_differences(name, design):
    data = zoo_data(**design)
    model = zoo_model(name, data)
    if name in ZOO:
        assert_joint_density_matches_the_dense_model(model, name, data, design["seed"])
    target, rng = blueprint_of(model).target, np.random.default_rng(design["seed"])
    for quadrature_level in [None, 0][: 1 + (name in ON_A_GRID)]:
        on_grid = replace(target, layout=target.layout.arrangement.layout(quadrature_level))
        x = np.r_[random_point(model, design["seed"])[0], rng.normal(size=on_grid.layout.latents)]
        fit_pseudo_observations(
            on_grid.layout, on_grid.values(x), x[on_grid.count :], on_grid.sds, near_mode=False
        )
        basis = np.linalg.qr(rng.normal(size=(len(x), 2)))[0].T.copy()
        density = replace(
            on_grid.density(),
            centre=x,
            factor=np.eye(on_grid.count) + 0.02,
            basis=basis,
            low_rank_weights=np.array([0.5, -0.3]),
        )
        numeric = np.array([density(h)[0] - density(-h)[0] for h in 1e-6 * np.eye(len(x))]) / 2e-6
        np.testing.assert_allclose(
            density(0 * x)[1], numeric, rtol=1e-5, atol=1e-6 * abs(numeric).max()
        )


@pytest.mark.parametrize("name", [*ZOO, *SHARED_NOISE])
def test_explicit_model_integrates_to_the_same_posterior(name):
    data = zoo_data(5, rows=16 if name != "groups" else 24)
    tuned, explicit = (zoo_model(name, data, marginalize=flag) for flag in (True, False))
    target = blueprint_of(tuned).target
    x = random_point(tuned, 0)[0]
    point = pymc_point(explicit, target.variables(x, x))
    expected = laplace(*kernel_joint(tuned, x))
    assert laplace(*density_of_latents(explicit, point)) == pytest.approx(expected, abs=1e-4)


def hierarchical(data):
    return mlfa.poisson_cfa(
        data, factors={"f": ["c1", "c2", "n1"]}, cluster="school", hierarchical=True
    )


def assert_graph_is_kernel(model):
    """Their posteriors differ by a constant, and they report the same values."""
    target = blueprint_of(model).target.for_graph
    named = model.replace_rvs_by_values(model.deterministics)
    latents = [model.rvs_to_values[model[LATENTS]]] if LATENTS in model else []
    logp = log_density(model, jacobian=False)
    evaluate = compiled(model, [logp, *named, *pytensor.grad(logp, latents)])
    gaps, count, rng = [], target.count, np.random.default_rng(0)
    for seed in range(3):
        x = np.r_[random_point(model, seed)[0], rng.normal(size=target.layout.latents)]
        variables = target.variables(x, target.parameters.start)
        # The latent coordinates go with the signs as they were sampled.
        plan, raw = target.parameters.parameterization, target.parameters.constrain(x[:count])[0]
        sampled = {name: raw[numbers] for name, numbers in plan.raw_variables.items()}
        actual, *values = evaluate(pymc_point(model, sampled | {LATENTS: x[count:]}))
        for variable, value in zip(model.deterministics, values, strict=False):
            np.testing.assert_allclose(value, variables[variable.name], rtol=1e-6, atol=1e-9)
        expected, gradient = target.density()(x)
        np.testing.assert_allclose(np.ravel(values[len(named) :]), gradient[count:], atol=1e-7)
        raw = [target.parameters.constrain(x[:count] + step)[0] for step in (1e-6, -1e-6)]
        gaps.append(expected - np.log(abs(raw[0] - raw[1]) / 2e-6).sum() - actual)
    assert np.ptp(gaps) < 1e-5


@pytest.mark.parametrize(
    "name", ["groups", "held thresholds", "mixed", "three classifications", "hierarchical"]
)
def test_kernel_and_pymc_graph_are_the_same_posterior(name):
    data = zoo_data(6, rows=60)
    model = hierarchical(data) if name == "hierarchical" else zoo_model(name, data)
    assert_graph_is_kernel(model)


def test_the_hierarchical_prior_is_normal_about_zero():
    model = hierarchical(zoo_data(6))
    prior = pm.draw(
        [model["loadings"][:3], model["prior_scales"]], 2000, random_seed=0, mode=PYTHON_MODE
    )
    assert stats.kstest(abs(prior[0] / prior[1]).ravel(), "halfnorm").pvalue > 1e-3
    assert stats.kstest(prior[1].ravel(), "halfnorm").pvalue > 1e-3
    target = blueprint_of(model).target
    density = target.density()
    x = np.pad(random_point(model, 0)[0], (0, target.layout.latents))
    numeric = (
        np.array([density(x + h)[0] - density(x - h)[0] for h in 1e-6 * np.eye(len(x))]) / 2e-6
    )
    np.testing.assert_allclose(density(x)[1], numeric, rtol=1e-5, atol=1e-5)
