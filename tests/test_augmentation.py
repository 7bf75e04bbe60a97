"""Data augmentation for probit items: its density, its Gibbs steps, and when it is chosen."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pymlfa as mlfa
from pymlfa.engines.attachment import blueprint_of
from pymlfa.engines.gllamm.augmentation import probit_target
from pymlfa.kernels.augmented import slots
from pymlfa.sampling import augmented_chains
from tests.dense import _moments
from tests.generalized_zoo import SHARED_NOISE, ZOO, random_point, zoo_data
from tests.helpers import assert_same_posterior, assert_within_chance, ignoring, long_except
from tests.routes import ROUTES

GROUPS = {"group": "side", "group_equal": ["loadings", "thresholds"], "group_partial": ["o2|t2"]}
MODELS = {
    "two factors": ("f =~ o1 + o2 + u1; g =~ o3 + u2 + y1; f + u1 ~ x + sex", {}),
    "groups": ("f =~ o1 + o2 + o3 + y1; o1 ~~ y1; f ~ x", GROUPS),
    "held thresholds": ZOO["held thresholds"],
    **SHARED_NOISE,
}


def build(name, data):
    syntax, options = MODELS[name]
    family = {x: "ordinal" for x in data if x[0] in "ou" and len(x) == 2 and x in syntax}
    with ignoring():
        return mlfa.sem(syntax, data, family=family, **options)


def augmented(model):
    target = blueprint_of(model).target
    return probit_target(target.parameters, target.layout.arrangement)


def latent_responses(rows, data, names, positions):
    """Return a group's residuals, their covariance and the log Jacobian, as the slots state."""
    means, covariance = _moments(rows[rows["op"] != "|"], data)
    residuals, log_jacobian = {}, 0.0
    for name, v in zip(names, positions, strict=True):
        cuts = rows.query("op == '|' and lhs == @name").sort_values("rhs")["value"].to_numpy()
        y, missing = data[name].to_numpy(float), data[name].isna().to_numpy()
        origin, width = np.full(len(y), np.nanmean(y)), np.ones(len(y))
        if len(cuts):
            category = np.searchsorted(np.unique(y[~missing]), np.nan_to_num(y))
            sd = covariance.loc[name, name] ** 0.5
            origin, width = np.r_[cuts[0], cuts][category], np.r_[sd, np.diff(cuts), sd][category]
            width[missing] = sd
            lowest, highest = np.where(category > 0, 0, -np.inf), np.where(category, 1, 0.0)
            highest[category == len(cuts)] = np.inf
            assert ((lowest - 1e-9 < v) & (v < highest + 1e-9))[~missing].all()
        else:
            np.testing.assert_allclose((origin + v)[~missing], y[~missing])
        residuals[name] = np.where(missing, means[name].mean(), origin) + width * v - means[name]
        log_jacobian += np.log(width).sum()
    return pd.DataFrame(residuals), covariance.loc[names, names], log_jacobian


def by_group(target, table, data):
    groups = zip(target.latents.groups, target.latents.positions, strict=True)
    for (label, rows), (group, positions) in zip(table.groupby("group"), groups, strict=True):
        of_group = data if label == "" else data[data["side"] == label]
        names = group.structure.blocks[0].observed
        yield latent_responses(rows, of_group, names, np.concatenate(positions, axis=1))


def log_prior(model, x):
    """Evaluate the density of no rows."""
    target = augmented(model)
    ints = target.latents.data.ints
    for group in target.latents.groups:
        ints[ints[3 * (group.block_slot + slots.ROW_COUNT)]] = 0
        target.latents.data.matrix(group.block_slot + slots.INTERVALS)[:, slots.DRAWN_CELLS] = 0
    return target.density()(x)[0]


@pytest.mark.parametrize("name", MODELS)
def test_the_density_is_that_of_the_latent_responses_and_has_its_gradient(name):
    data, rng = zoo_data(0, rows=600), np.random.default_rng(0)
    model = build(name, data)
    target, (x, table) = augmented(model), random_point(model, 1)
    # Drawn under other parameters, so that the responses must follow the thresholds.
    target.latents.redraw(target.values(random_point(model, 2)[0]), rng)
    expected = sum(
        stats.multivariate_normal(cov=covariance).logpdf(residuals).sum()
        + residuals.size * np.log(2 * np.pi) / 2
        + log_jacobian
        for residuals, covariance, log_jacobian in by_group(target, table, data)
    )
    density = target.density()
    value, gradient = density(x)
    assert value - log_prior(model, x) == pytest.approx(expected, abs=1e-7)
    differences = [(density(x + h)[0] - density(x - h)[0]) / 2e-6 for h in 1e-6 * np.eye(len(x))]
    np.testing.assert_allclose(gradient, differences, atol=1e-4)


def test_thresholds_out_of_order_have_no_density_even_around_an_empty_category():
    data = zoo_data(0, rows=200)
    data["o1"] = pd.Categorical(data["o1"].replace(2, 1), [1, 2, 4, 5], ordered=True)
    text = "f =~ o1 + o2 + y1; o1 | prior('normal(0, 1)')*t1 + prior('normal(0, 1)')*t2"
    with ignoring():
        model = mlfa.sem(text, data, family={"o2": "ordinal"})
    target = augmented(model).prepared(True)
    rows = [target.parameterization.table.names[x.row] for x in target.parameterization.unknowns]
    x = target.start.copy()
    assert np.isfinite(target.density()(x)[0])
    x[rows.index("o1 | 1|2")] += 0.5 + abs(x[rows.index("o1 | 2|4")] - x[rows.index("o1 | 1|2")])
    assert target.density()(x)[0] == -np.inf


@pytest.mark.parametrize("name", ["two factors", "probit covariance", "probit mediator"])
def test_under_the_true_parameters_the_drawn_responses_have_the_models_distribution(name):
    rng, data = np.random.default_rng(0), zoo_data(0, rows=8000, missing=0.2)
    table = random_point(build(name, data), 1, spread=0.3)[1]
    means, covariance = _moments(table[table["op"] != "|"], data)
    true = means + rng.multivariate_normal(np.zeros(len(covariance)), covariance, len(data))
    for column in set(true) & set(data):
        cuts = table.query("op == '|' and lhs == @column").sort_values("rhs")["value"]
        values = np.digitize(true[column], cuts) if len(cuts) else true[column]
        data[column] = np.where(data[column].isna(), np.nan, values)
    target = augmented(build(name, data))
    parameterization = target.parameterization
    working = parameterization.factor_scaling.to_working(
        parameterization.threshold_transform.to_working(table["value"].to_numpy(copy=True))
    )
    for _ in range(30):
        target.latents.redraw(np.ascontiguousarray(working), rng)
    ((residuals, covariance, _),) = by_group(target, table, data)
    normals = np.linalg.solve(np.linalg.cholesky(covariance), residuals.T)
    errors = normals @ normals.T / len(data) - np.eye(len(normals))
    errors /= np.sqrt(1 + np.eye(len(normals)))
    assert_within_chance(np.r_[normals.mean(axis=1), errors.ravel()] * len(data) ** 0.5)


POPULATION = """
    f =~ 1*o1 + 1*o2 + 1*u1 + 0.8*y1; g =~ 1*o3 + 1*u2 + 1*y2 + 1*y3; f ~ 0.5*x; g ~ 0.6*f
    o1 + o2 + o3 | -1*t1 + 0*t2 + 1.5*t3; u1 + u2 | 0.4*t1
"""
ONE_FACTOR = "f =~ y1 + o1 + o2 + u1; f ~ x"
FITTED = {
    "one factor": (ONE_FACTOR, {}),
    "two factors": (f"{ONE_FACTOR}; g =~ y2 + y3 + o3 + u2; g ~ f; o1 ~~ o3", {}),
    "groups": (ONE_FACTOR, GROUPS),
    "mediator": ("o1 ~ x; y1 ~ o1 + x", {}),
}


@pytest.mark.parametrize("name", long_except(FITTED, "one factor"))
def test_it_gives_the_posterior_that_nuts_does_on_the_factors(name):
    data = mlfa.simulate(POPULATION, 600, missing=0.1, random_seed=0)
    data = data.assign(x=data["x"].fillna(0), side=np.arange(len(data)) % 2)
    syntax, options = FITTED[name]
    model = mlfa.sem(syntax, data, **options)
    with ignoring():
        fits = [
            mlfa.sample(model, sampler=sampler, ess=400, random_seed=1, progressbar=False)
            for sampler in ("auto", "nuts")
        ]
    first, second = (fit["sample_stats"] for fit in fits)
    assert (first.attrs["likelihood_path"], second.attrs["likelihood_path"]) == (
        "latent_responses",
        "sampled",
    )
    assert {x: first[x].dtype for x in first} == {x: second[x].dtype for x in second}
    assert_same_posterior(*map(mlfa.summary, fits))


FOUR = "f =~ o1 + o2; g =~ o3 + u1; h =~ u2 + u3; k =~ y1 + y2"


@pytest.mark.parametrize(
    ("syntax", "options", "missing", "chosen"),
    [
        (FOUR, {}, 0.1, True),
        (FOUR, {}, 0.7, False),
        (FOUR, {"link": "logit"}, 0.1, False),
        (FOUR + "; o1 ~~ o3", {}, 0.7, True),
        ("f =~ o1 + o2 + o3", {}, 0.1, False),
        ("o1 ~ x + sex", {}, 0.1, False),
        ("level: 1; f =~ o1 + o2 + y1; level: 2; o1 ~~ o1", {"cluster": "school"}, 0.1, False),
    ],
)
def test_it_is_chosen_only_where_it_applies_and_pays(syntax, options, missing, chosen):
    data = zoo_data(0, rows=600, missing=missing)
    family = {x: "ordinal" for x in data if x[0] in "ou" and len(x) == 2 and x in syntax}
    with ignoring():
        model = mlfa.sem(syntax, data, family=family, **options)
    assert (blueprint_of(model).target.augmented() is not None) == chosen


def test_rare_answers_get_more_sweeps_for_a_draw():
    data = zoo_data(0, rows=600, missing=0)
    rare = data.assign(u1=data["y2"] > data["y2"].quantile(0.97))
    usual, slow = (augmented(build("two factors", x)).sweeps for x in (data, rare))
    assert usual <= 2
    assert slow >= 6


def test_ctrl_c_keeps_the_draws_that_all_chains_have(monkeypatch):
    run = augmented_chains._Chain.run

    def interrupted(chain, goal):
        if goal > 100:
            raise KeyboardInterrupt
        run(chain, goal)

    monkeypatch.setattr(augmented_chains._Chain, "run", interrupted)
    with pytest.warns(mlfa.ConvergenceWarning) as caught:
        fit = mlfa.sample(ROUTES["data augmentation"](), tune=40, progressbar=False)
    assert "4 of 4 chains, with 60 of 1,000" in str(caught.pop(mlfa.InterruptedWarning).message)
    assert fit["sample_stats"].sizes == {"chain": 4, "draw": 60}
