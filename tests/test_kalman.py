"""The filter, the smoother and the simulator of models with lags, against a dense density."""

import functools

import numpy as np
import pandas as pd
import pytest

import pymlfa as mlfa
from pymlfa.engines.attachment import blueprint_of
from pymlfa.engines.conditioner import Draws
from pymlfa.engines.general.conditioner import expanded_layout
from pymlfa.engines.general.dynamic_conditioner import DynamicConditioner
from pymlfa.kernels.general.posterior import joint_and_gradients
from pymlfa.structure.blocks import fill_rows
from tests.dense_series import conditional, series_moments
from tests.helpers import ignoring

DAYS = 22
PERSONS = {"cluster": "person"}
MODELS = {
    "one person": ("a ~ lag(a) + lag(b, 2) + b; b ~ lag(b) + lag(a)", {}),
    "random effects": (
        """level: 1
        a ~ rv("p")*lag(a) + rv("q")*b; b ~ lag(b) + rv("r")*lag(a); a ~~ rv("v")*a
        level: 2
        a ~~ b; p ~ trait""",
        PERSONS,
    ),
    "second order, groups": (
        "level: 1\n a + b ~ lag(a) + lag(b, 2)\n level: 2\n a ~~ b",
        PERSONS | {"group": "arm"},
    ),
    "factor": (
        """level: 1
        f =~ a + b + c; f ~ rv("p")*lag(f) + rv("m")*1; c ~ lag(c)
        level: 2
        c ~~ c""",
        PERSONS,
    ),
    "trend and cycle": (
        'level: 1\n a ~ lag(a) + rv("s")*day + sine + cosine; b ~ lag(a)\n level: 2\n a ~~ b',
        PERSONS,
    ),
    "residuals": (
        'level: 1\n a ~ day; a.residual ~ rv("p")*lag(a.residual)\n level: 2\n a ~~ a',
        PERSONS,
    ),
    "moderated, lagged predictor": (
        "level: 1\n a ~ lag(a) + lag(a):trait + lag(b) + b\n level: 2\n a ~~ a",
        PERSONS,
    ),
}
CURVES = {"day": lambda t: t + 1.0, "sine": lambda t: np.sin(t), "cosine": lambda t: np.cos(t)}


def diary(persons):
    """Shuffled rows with absent occasions, empty rows and single gaps. Person 0 has none."""
    rng = np.random.default_rng(1)
    person, step = np.divmod(np.arange(persons * DAYS), DAYS)
    data = pd.DataFrame(rng.normal(2, 1, (len(person), 3)), columns=[*"abc"])
    incomplete = (person > 0) | (persons == 1)
    data = data.mask((rng.random(data.shape) < 0.1) & incomplete[:, None])
    data[(rng.random(len(data)) < 0.05) & incomplete] = np.nan
    data = data.assign(person=person, arm=person % 2, trait=np.sin(person))
    data = data.assign(**{name: curve(step) for name, curve in CURVES.items()})
    kept = (rng.random(len(data)) > 0.15) | (step == 0) | ~incomplete
    return data[kept & (step < DAYS - person)].sample(frac=1, random_state=1)


@functools.cache
def case(name):
    """Return a model, values, a layout with coordinates, and each person's dense form."""
    text, options = MODELS[name]
    data, rng = diary(6 if options else 1), np.random.default_rng(2)
    with ignoring():
        model = blueprint_of(mlfa.sem(text, data, time="day", **options)).formulation
    table = model.table

    def arbitrary(row):
        if row.is_variance:
            return rng.uniform(0.005, 0.01) if row.lhs in "pqr" else rng.uniform(0.5, 1)
        return rng.uniform(0.05, 0.25) * (0.3 if row.rhs == "trait" else 1) + (row.op == "=~")

    values = fill_rows(
        table, {x: arbitrary(table.rows[table.home_row(x)]) for x in table.parameters}
    )
    layout = expanded_layout(model.system, values)
    latents = rng.normal(size=layout.latents)
    effects, of_clusters = layout.draw_clusters(values, latents, rng)
    dense = []
    for label, rows in data.assign(row=np.arange(len(data))).groupby("person"):
        number = model.data.clusters[0].codes[rows["row"].iloc[0]] if options else 0
        group = model.data.groups.codes[rows["row"].iloc[0]] if "group" in options else 0
        covariates = CURVES | {"trait": lambda t, label=label: np.sin(label)}
        own = {x.name: by_cluster[number] for x, by_cluster in effects.items()}
        steps = rows["day"].to_numpy(int) - 1
        arguments = own, covariates, data[list(CURVES)].mean(), steps.max() + 1
        names, mean, covariance = series_moments(table, group, values, *arguments)
        observed = rows.set_index(steps).reindex(index=range(len(mean)), columns=names).to_numpy()
        dense.append((rows["row"].to_numpy(), steps, names, mean, covariance, observed))
    clusters_part = sum(x.sum() for x in of_clusters.values())
    return model, values, model.stack_effects(effects), (layout, latents, clusters_part), dense


def under(name, draws):
    model, values, effects, *_ = case(name)
    return DynamicConditioner(
        model, Draws(np.tile(values, (draws, 1)), np.tile(effects, (draws, 1, 1)))
    )


@pytest.mark.parametrize("name", MODELS)
def test_the_likelihood_equals_a_dense_normal_density(name):
    model, values, _, (layout, latents, clusters_part), dense = case(name)
    expected = [conditional(*x[3:])[0] for x in dense]
    assert layout.log_joint(values, latents)[0] - clusters_part == pytest.approx(
        sum(expected), abs=1e-7
    )
    by_row = np.full(model.data.size, np.nan)
    for rows, log_density in under(name, 1).log_likelihood():
        by_row[rows] = log_density[0]
    np.testing.assert_allclose([by_row[x[0]].sum() for x in dense], expected, atol=1e-7, rtol=0)


def test_complete_rows_are_condensed():
    layout = case("random effects")[3][0]
    assert max(np.max(batch.tape.counts) for batch in layout.batches) == (DAYS - 1) / 5


@pytest.mark.parametrize("name", ["one person", "random effects", "factor"])
def test_the_gradient_equals_finite_differences(name):
    _, values, _, (layout, latents, _), _ = case(name)

    point, rng = np.r_[values, latents], np.random.default_rng(3)
    direction = rng.normal(size=len(point)) * np.r_[values, np.ones(len(latents))]

    def at(step):
        return joint_and_gradients(*np.split(point + step * direction, [len(values)]), *layout.data)

    slope = np.r_[at(0)[1], at(0)[2]] @ direction
    assert slope == pytest.approx((at(1e-6)[0] - at(-1e-6)[0]) / 2e-6, rel=1e-6)


def assert_draws_follow(draws, mean, covariance):
    """Check every mean and covariance, to 5.5 standard errors among some thousands of them."""
    sds, count = np.sqrt(np.diag(covariance)), len(draws)
    assert np.all(abs(draws.mean(axis=0) - mean) <= 5.5 * sds / count**0.5)
    errors = np.sqrt((np.outer(sds, sds) ** 2 + covariance**2) / count)
    assert np.all(abs(np.cov(draws.T) - covariance) <= 5.5 * errors)


@pytest.mark.parametrize("name", MODELS)
def test_imputations_and_factors_are_drawn_from_the_dense_conditional_distribution(name):
    model, *_, dense = case(name)
    factors = model.latent_names(0, False)
    latents = [factors, *[[]] * model.top]
    completions = list(under(name, 3000).draw(np.random.default_rng(4), latents, responses=True))
    drawn = np.array([np.c_[x.responses, x.latents[0]] for x in completions])
    for rows, steps, names, mean, covariance, observed in dense[-2:]:
        _, mean, covariance = conditional(mean, covariance, observed)
        cells = (len(names) * steps[:, None] + np.arange(len(names))).ravel()
        unknown = np.diag(covariance)[cells] > 1e-9
        columns = [(model.response_names + factors).index(x) for x in names]
        draws, cells = (
            drawn[:, rows][..., columns].reshape(len(drawn), -1)[:, unknown],
            cells[unknown],
        )
        assert_draws_follow(draws, mean[cells], covariance[np.ix_(cells, cells)])


@pytest.mark.parametrize("name", MODELS)
def test_replicates_follow_the_dense_distribution(name):
    model, *_, dense = case(name)
    drawn = np.array(list(under(name, 3000).replicate(np.random.default_rng(5), bool(model.top))))
    rows, steps, names, mean, covariance, _ = dense[-1]
    cells = (len(names) * steps[:, None] + [names.index(x) for x in model.response_names]).ravel()
    draws = drawn[:, rows].reshape(len(drawn), -1)
    assert_draws_follow(draws, mean.ravel()[cells], covariance[np.ix_(cells, cells)])
