"""Pointwise likelihoods, scores and predictions against the dense oracle of `tests/dense.py`."""

import numpy as np
import pytest
from hypothesis import given, settings

import pymlfa as mlfa
from pymlfa.engines.attachment import blueprint_of
from pymlfa.engines.gaussian import conditioning
from tests.dense import dense_conditional, dense_covariances, dense_pointwise
from tests.handmade import fit_at
from tests.helpers import assert_within_chance, chance_limit, conditioned, long_except
from tests.test_densities import designs, random_point, reported_values
from tests.zoo import ZOO, zoo_data, zoo_model


def prepared(name, design):
    """Return a zoo model, nine draws of its values, and the oracle's arguments at the last draw.

    The kernels take eight draws at a time, so nine fill one batch and start another.
    """
    data = zoo_data(**design)
    model = zoo_model(name, data)
    blueprint, options = blueprint_of(model), ZOO[name][1]
    points = [random_point(blueprint.target, design["seed"] + k) for k in range(9)]
    values = np.array([reported_values(blueprint.target, x) for x in points])
    dense = (
        mlfa.parameters(model).assign(value=values[-1]),
        data,
        options.get("cluster"),
        options.get("group"),
    )
    return model, values, dense


def assert_pieces(pieces, names, expected):
    """Compare conditional moments with `expected(name, unit)`. Return the pairs compared."""
    compared = set()
    for piece in pieces:
        for k, column in enumerate(piece.columns):
            wanted = np.array([expected(names[column], unit) for unit in piece.units]).T
            actual = [piece.means[-1, :, k], piece.variances[-1, :, k]]
            np.testing.assert_allclose(actual, wanted, rtol=1e-7, atol=1e-8)
            compared |= {(names[column], unit) for unit in piece.units}
    return compared


@pytest.mark.parametrize("name", ZOO)
@settings(max_examples=2)
@given(design=designs.filter(lambda design: design["missing"] > 0.1 and design["clusters"] < 50))
def test_every_unit_matches_the_dense_model(name, design):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(conditioning, "_CELLS_PER_PIECE", 2000)
        graph, values, dense = prepared(name, design)
        conditioner = conditioned(graph, values)
        model = conditioner.model
        expected = dense_pointwise(*dense)
        log_likelihoods = np.full(len(expected), np.nan)
        for units, pointwise in conditioner.log_likelihood():
            log_likelihoods[units] = pointwise[-1]
        np.testing.assert_allclose(log_likelihoods, expected, rtol=1e-9, atol=1e-9)
        plug_in = conditioned(graph, values[-1]).plug_in_log_likelihood()
        assert plug_in == pytest.approx(expected.sum())

        moments = dense_conditional(*dense)
        for level in range(len(model.table.levels)):
            names = model.latent_names(level, effects=level > 0)
            pieces = conditioner.moments(level, names)
            compared = assert_pieces(
                pieces, names, lambda x, unit, level=level: moments[x, level, unit]
            )
            # What is no column of the data is a factor.
            assert compared >= {
                (x, unit) for x, at, unit in moments if at == level and x not in dense[1]
            }

        def response(x, row):
            return moments.get((x, 0, row)) or moments[x, 1, model.data.clusters[0].codes[row]]

        pieces = conditioner.predict(np.random.default_rng(0), model.response_names)
        assert_pieces((piece for piece, _ in pieces), model.response_names, response)


@pytest.mark.parametrize(
    "name",
    long_except(
        ["mimic", "one-level variables", "groups of clusters"], "mimic", "one-level variables"
    ),
)
def test_joint_draws_have_the_conditional_moments(name):
    model, values, dense = prepared(name, {"seed": 0, "missing": 0.3})
    moments, rng = dense_conditional(*dense), np.random.default_rng(0)
    conditioner = conditioned(model, np.tile(values[-1], (400, 1)))
    levels = range(conditioner.model.top + 1)
    latents = [conditioner.model.latent_names(level, effects=level > 0) for level in levels]
    completions = list(conditioner.draw(rng, latents))
    for level, names in enumerate(latents):
        draws = np.array([completion.latents[level] for completion in completions])
        means, variances = np.array(
            [[moments[x, level, k] for k in range(draws.shape[1])] for x in names]
        ).T
        z = (draws - means) / np.sqrt(variances)
        assert abs(z.mean(axis=0)).max() * np.sqrt(400) < 4.5
        assert abs((z**2).mean(axis=0) - 1).max() * np.sqrt(400 / 2) < 4.5


def test_one_draw_of_the_rows_and_the_clusters_has_their_conditional_covariance():
    """Independent draws from each margin would pass the test above."""
    model, _, dense = prepared("two levels", {"seed": 0, "missing": 0.3})
    table = dense[0]
    fit = fit_at(model, *[table.loc[table["free"], "value"].to_dict()] * 400)
    # One seed for both levels gives sets that belong together.
    factors = [
        mlfa.plausible_values(fit, 400, level=level, random_seed=0, progressbar=False)
        .sel(factor=name)
        .values
        for level, name in zip(table["level"].unique(), "fb", strict=True)
    ]
    expected, drawn = [], []
    for cluster, parts, covariance in dense_covariances(*dense):
        above = parts.index(("b", "between"))
        for k, (name, row) in enumerate(parts):
            if name == "f":
                variances = covariance[k, k] * covariance[above, above]
                expected.append(covariance[k, above] / np.sqrt(variances))
                drawn.append(np.corrcoef(factors[0][:, row], factors[1][:, cluster])[0, 1])
    assert_within_chance((np.arctanh(drawn) - np.arctanh(expected)) * np.sqrt(400))
    assert np.max(np.abs(expected)) * np.sqrt(400) > chance_limit(len(expected))
