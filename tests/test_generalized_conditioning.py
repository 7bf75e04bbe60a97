"""Scores, draws, predictions and likelihoods of discrete models against `tests/stacked.py`.

The parameters are held at fixed values, and the oracle integrates by importance sampling.
"""

import numpy as np
import pandas as pd
import pytest
from scipy import special

import pymlfa as mlfa
from pymlfa.engines.attachment import blueprint_of
from tests.generalized_zoo import ZOO, random_point, zoo_data, zoo_model
from tests.helpers import assert_binomial, conditioned, long_except
from tests.stacked import cell_log_density, stack

DRAWS = 1500
WITH_LATENTS = [name for name in ZOO if name != "no factor"]
ONE_LEVEL = [name for name in WITH_LATENTS if "cluster" not in ZOO[name][1]]


class Case:
    """A zoo model at a random point, with its data and its oracle."""

    def __init__(self, name, rows=20):
        self.data = zoo_data(7, rows=rows)
        model = self.model = zoo_model(name, self.data)
        self.formulation, self.table = blueprint_of(model).formulation, random_point(model, 1)[1]
        self.values, self.group = self.table["value"].to_numpy(), ZOO[name][1].get("group")

    def conditioner(self, draws, effects=None):
        return conditioned(self.model, np.tile(self.values, (draws, 1)), effects)

    def dense(self, data=None):
        return stack(
            self.table,
            self.data if data is None else data,
            self.formulation.table.discrete,
            self.group,
        )

    def moments(self):
        """Return by part the oracle's conditional mean and variance, and the mean's error."""
        reference = self.dense()
        draws, weights, _ = reference.importance(30_000)
        means = weights @ draws
        variances = weights @ (draws - means) ** 2
        errors = np.sqrt(weights**2 @ (draws - means) ** 2)
        return dict(zip(reference.parts, zip(means, variances, errors, strict=True), strict=True))

    def expected(self, moments, level, names):
        units = self.formulation.data.clusters[level - 1].labels if level else range(len(self.data))
        name = self.formulation.table.levels[level]
        return np.array([[moments[x, name, unit] for x in names] for unit in units]).transpose(
            2, 0, 1
        )


def assert_close(draws, spread, expected):
    """Draws of conditional means, whose mean variance is `spread`, have the oracle's moments."""
    means, variances, errors = expected
    error = np.hypot(errors, 1.3 * draws.std(axis=0) / len(draws) ** 0.5)
    assert (abs(draws.mean(axis=0) - means) <= 4.5 * error + 2e-3 * variances**0.5 + 1e-9).all()
    ratios = ((draws.var(axis=0) + spread) / variances)[variances > 1e-9]
    assert ratios.mean() == pytest.approx(1, abs=0.05)
    assert abs(ratios - 1).max() < 0.25


@pytest.mark.parametrize(
    "name", long_except(WITH_LATENTS, "count residuals", "crossed binary paths")
)
def test_scores_and_draws_have_the_conditional_moments(name):
    case, rng = Case(name), np.random.default_rng(0)
    moments, formulation = case.moments(), case.formulation
    conditioner = case.conditioner(DRAWS)
    latents = [formulation.latent_names(k, effects=True) for k in range(formulation.top + 1)]
    completions = list(conditioner.draw(rng, latents))
    for level, names in enumerate(latents):
        if not names:
            continue
        expected = case.expected(moments, level, names)
        means, variances = np.zeros((2, DRAWS, *expected[0].shape))
        done = np.zeros(means.shape[1], dtype=int)
        for piece in conditioner.moments(level, names):
            cells = np.ix_(done[piece.units[0]] + np.arange(len(piece.means)), piece.units)
            means[cells], variances[cells] = piece.means, piece.variances
            done[piece.units] += len(piece.means)
        assert (done == DRAWS).all()
        assert_close(means, variances.mean(axis=0), expected)
        assert_close(np.array([x.latents[level] for x in completions]), 0.0, expected)


@pytest.mark.parametrize("name", ONE_LEVEL)
def test_pointwise_likelihood_is_marginal(name):
    case = Case(name)
    log_likelihoods = np.zeros(len(case.data))
    for rows, values in case.conditioner(20).log_likelihood():
        log_likelihoods[rows] = values.mean(axis=0)
    for row in range(0, 20, 4):
        _, weights, expected = case.dense(case.data[row : row + 1]).importance()
        error = np.sqrt((weights**2).sum() - 1 / len(weights))
        assert abs(log_likelihoods[row] - expected) < 4 * error + 0.01


@pytest.mark.parametrize("name", ["two levels", "crossed Gaussian", "three classifications"])
def test_pointwise_likelihood_is_conditional_on_the_effects(name):
    """A row alone, with its clusters' parts moved into its intercepts, has the same likelihood."""
    case = Case(name)
    formulation, effects = case.formulation, case.conditioner(1).effects
    log_likelihoods = np.zeros(len(case.data))
    for rows, values in case.conditioner(400, effects[0]).log_likelihood():
        log_likelihoods[rows] = values.mean(axis=0)
    for row in range(0, 20, 5):
        table = case.table.copy()
        for key, columns in formulation.cluster_columns.items():
            here, cluster = (
                table["level"] == formulation.table.levels[key[1]],
                columns[formulation.cluster_codes[key][row]],
            )
            parts = (
                formulation.designs[key][formulation.cluster_codes[key][row]]
                @ formulation.blocks[key].total_effects(case.values)[1].T
            )
            table.loc[here & (table["op"] != "|"), "value"] = 0.0
            for name in formulation.table.responses(key):
                part = (
                    parts[formulation.blocks[key].position[name]]
                    + effects[0, formulation.response_names.index(name), cluster]
                )
                table.loc[here & (table["op"] == "~1") & (table["lhs"] == name), "value"] = part
        alone = case.data[row : row + 1].assign(us=np.nan)
        _, weights, expected = stack(table, alone, formulation.table.discrete).importance()
        assert (
            abs(log_likelihoods[row] - expected)
            < 4 * np.sqrt(abs((weights**2).sum() - 1 / len(weights))) + 1e-4
        )


@pytest.mark.parametrize(
    ("name", "response"),
    [
        ("two ordinal factors", "o1"),
        ("counts", "n1"),
        ("mixed", "y4"),
        ("cluster responses", "us"),
        ("three Gaussian levels", "yr"),
    ],
)
@pytest.mark.parametrize("count", long_except([600, 4000], 600))
def test_predictions_follow_the_conditional_distribution(name, response, count):
    case = Case(name)
    formulation, row = case.formulation, int(np.flatnonzero(case.data[response].isna())[0])
    drawn = np.zeros((count, len(case.data)))
    for piece, draws in case.conditioner(count).predict(np.random.default_rng(0), [response]):
        drawn[:, piece.units] = draws[..., 0]
    reference = case.dense()
    parts, weights, _ = reference.importance(8 * count)
    units = [
        (response, x, row if x == "within" else case.data.loc[row, x])
        for x in formulation.table.levels
    ]
    eta = parts[:, [reference.parts.index(x) for x in units if x in reference.parts]].sum(axis=1)
    discrete = formulation.table.discrete.get(response)
    for value in np.quantile(drawn[:, row], [0.2, 0.5, 0.8], method="lower"):
        probability, frequency = eta <= value, (drawn[:, row] <= value).mean()
        if discrete:
            like = next(cell for cell in reference.cells if cell[0] is discrete)
            exposure = formulation.data.exposure(response)[row]
            probability = np.exp(cell_log_density(discrete, value, eta, exposure, *like[3:]))
            frequency = (drawn[:, row] == value).mean()
        assert frequency == pytest.approx(
            weights @ probability, abs=4 * 0.5 * (1 / count + (weights**2).sum()) ** 0.5
        )


@pytest.mark.parametrize(
    "name", ["counts", "count residuals", "cluster responses", "three classifications"]
)
@pytest.mark.parametrize("count", long_except([400, 2000], 400))
def test_replicates_have_the_models_distribution(name, count):
    case, rng = Case(name), np.random.default_rng(0)
    formulation = case.formulation
    replicas = np.array([formulation.replicate(case.values, rng)[3] for _ in range(count)])
    gaussian = [x for x in formulation.response_names if x not in formulation.table.discrete]
    row = case.data[3:4].assign(
        **{
            x: formulation.table.discrete[x].codes[0] if formulation.table.discrete[x].codes else 0
            for x in formulation.table.discrete
        }
    )
    reference = case.dense(row.assign(**dict.fromkeys(gaussian, np.nan)))
    probabilities = np.exp(
        reference.cell_terms(rng.normal(size=(25 * count, reference.root.shape[1])))
    )
    names = [
        next(x for x, response in formulation.table.discrete.items() if response is cell[0])
        for cell in reference.cells
    ]
    lowest = replicas[:, formulation.columns(names)] == row[names].to_numpy(float)
    expected = probabilities.T @ probabilities / len(probabilities)
    np.fill_diagonal(expected, probabilities.mean(axis=0))
    counts = lowest.T.astype(int) @ lowest
    assert_binomial(counts, count, expected, least=1e-5)


@pytest.mark.parametrize(
    ("factors", "loading"),
    [(3, 2.0), *(pytest.param(k, 1.33, marks=pytest.mark.long) for k in (5, 8))],
)
def test_many_factors_of_binary_items_are_integrated_without_bias(factors, loading):
    """Independent factors have exact integrals in one dimension, and very skewed posteriors."""
    rng, names = np.random.default_rng(0), np.arange(4 * factors).reshape(factors, 4)
    answers = loading * rng.normal(size=(500, factors, 1)) + rng.normal(size=(500, factors, 4)) > 0
    syntax = [
        f"f{k} =~ " + " + ".join(f"{loading}*u{x}" for x in items) for k, items in enumerate(names)
    ]
    data = pd.DataFrame(answers.reshape(500, -1)).add_prefix("u")
    model = mlfa.cfa(syntax, data, std_lv=True)
    formulation, table = blueprint_of(model).formulation, mlfa.parameters(model)
    conditioner = conditioned(model, np.tile(table["value"].fillna(0.0), (40, 1)))
    z = np.arange(-8, 8, 0.05)
    joint = special.log_ndtr(np.where(answers, 1, -1)[..., None] * loading * z).sum(axis=2)
    joint += special.log_softmax(-(z**2) / 2)
    totals = sum(piece.sum(axis=1) for _, piece in conditioner.log_likelihood())
    assert totals.mean() == pytest.approx(special.logsumexp(joint, axis=-1).sum(), abs=0.3)
    assert totals.std() < 0.5
    for piece in conditioner.moments(0, formulation.latent_names(0, False)):
        expected = special.softmax(joint[piece.units], axis=-1) @ z
        assert piece.means.mean(axis=0) == pytest.approx(expected, abs=0.02)
