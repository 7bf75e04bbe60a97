"""Models with missing and misclassified categories, against sums over all that is unknown."""

import re

import numpy as np
import pytest
import xarray as xr
from scipy import special, stats

import pymlfa as mlfa
from pymlfa.engines.attachment import blueprint_of
from pymlfa.engines.effects import effects_dataset, read_effects
from pymlfa.engines.general.pseudo_observations import fit_pseudo_observations
from pymlfa.structure.posterior_variables import DIMENSIONS, coordinates, to_variables
from pymlfa.structure.system.simulation import simulate_clusters
from tests.brute_force import assert_gradient_matches_differences, assert_kernel_matches
from tests.categories_zoo import CATEGORIES, ONE_LEVEL, RATES, ZOO
from tests.fitting import SEED
from tests.helpers import assert_binomial, assert_within_chance, ignoring, long_except
from tests.pins import internals

QUIET = {"progressbar": False}
SEEDED = {"random_seed": SEED, **QUIET}
A_FEW = long_except(ZOO, "missing nominal", "case control", "both, in groups")


def repeated_fit(model, table, draws):
    """Return a fit in which every draw has the values of this table."""
    fit, rows = internals.fit_without_draws(model), internals.table_of_model(model)
    variables = to_variables(rows, np.tile(table["value"].to_numpy(), (1, draws, 1)))
    fit["posterior"] = xr.Dataset(
        {name: (("chain", "draw", DIMENSIONS[name]), x) for name, x in variables.items()},
        coordinates(rows) | {"chain": [0], "draw": range(draws)},
    )
    return fit


def by_name(formulation, effects):
    """Turn one draw of the engine's effects into the oracle's, for each row."""
    system = formulation.system
    return [
        {
            (system.table.levels[x.level], x.name): values[0, system.codes(x.level)[row]]
            for x, values in effects.items()
            if not x.part
        }
        for row in range(system.data.size)
    ]


def fit_with_effects(case, draws):
    """Return a repeated fit that stores one set of cluster effects, and those for each row."""
    formulation, table = blueprint_of(case.model).formulation, case.point[1]
    fit, values = repeated_fit(case.model, table, draws), table["value"].to_numpy()[None]
    effects = simulate_clusters(formulation.system, values, np.random.default_rng(SEED))
    stacked = np.tile(formulation.stack_effects(effects), (1, draws, 1, 1))
    fit["posterior"] = fit["posterior"].to_dataset().merge(effects_dataset(formulation, stacked))
    return fit, by_name(formulation, effects)


def outcomes(case):
    if case.factory is mlfa.measurement_error:
        return case.text.split()[:1]
    return [x for x in case.data if re.fullmatch(r"[yuocn][\drs]", x) and x in case.text]


def of_rows(names):
    return [name for name in names if name[-1] not in "rs"]


def without(row, names):
    return row | dict.fromkeys(names, np.nan)


# The densities


@pytest.mark.parametrize("name", A_FEW)
def test_the_samplers_density_is_that_of_brute_force(name):
    case, rng = ZOO[name], np.random.default_rng(SEED)
    target = blueprint_of(case.model).target
    layout, values = target.layout.with_nodes(40), target.values(case.point[0])
    fit_pseudo_observations(layout, values)
    oracle = case.oracle(layout.transform.restore(values))
    assert_kernel_matches(oracle, case.rows, layout, values, rng)
    assert_gradient_matches_differences(layout, values, rng)


@pytest.mark.parametrize("name", A_FEW)
def test_the_reported_values_and_effects_give_the_rows_the_samplers_likelihood(name):
    """The sampler gives the factors other scales and signs than a fit reports."""
    case, blueprint = ZOO[name], blueprint_of(ZOO[name].model)
    target, formulation, rng = blueprint.target, blueprint.formulation, np.random.default_rng(SEED)
    x = np.r_[case.point[0], rng.normal(size=target.layout.latents)]
    mode, values = x.copy(), target.values(x)
    rows, unknowns = target.parameterization.table.rows, target.parameterization.unknowns
    mode[: target.count] *= [-1 if rows[unknown.row].op == "=~" else 1 for unknown in unknowns]
    sampled = target.layout.draw_clusters(values, x[target.count :], np.random.default_rng(0))[0]
    stored = target.effects(x[None, None], mode, np.random.default_rng(0))
    reported = formulation.effects_by_variable(read_effects(formulation, stored)) if sampled else {}
    likelihoods = []
    for table_values, effects in (
        (target.layout.transform.restore(values), {x: y[None] for x, y in sampled.items()}),
        (target.parameterization.report(values, target.values(mode)), reported),
    ):
        oracle, pairs = (
            case.oracle(table_values),
            zip(case.rows, by_name(formulation, effects), strict=True),
        )
        likelihoods.append([oracle.row(*pair).log_density for pair in list(pairs)[:6]])
    np.testing.assert_allclose(*likelihoods, atol=1e-4, equal_nan=False)


# The results given the data


@pytest.mark.parametrize("name", A_FEW)
def test_likelihoods_scores_and_probabilities_are_those_of_brute_force(name):
    case, oracle = ZOO[name], ZOO[name].oracle()
    fit, effects = fit_with_effects(case, 1)
    mixtures = [oracle.row(*pair) for pair in zip(case.rows, effects, strict=True)]
    result = mlfa.log_likelihood(fit, likelihood="conditional", **QUIET)["log_likelihood"]
    informative = case.data[of_rows(outcomes(case))].notna().any(axis=1)
    expected = [
        mixtures[k].log_density
        - oracle.row(without(case.rows[k], outcomes(case)), effects[k]).log_density
        for k in np.flatnonzero(informative)
    ]
    np.testing.assert_allclose(result["responses"][0, 0], expected, atol=2e-3)
    stated = case.options.get("misclassification", {})
    for column in (x for x in of_rows(case.unknown.split()) if x[0] in "km" or x in stated):
        expected = [[x.moments(f"{column}[{c}]")[0] for c in CATEGORIES[column]] for x in mixtures]
        probabilities = mlfa.category_probabilities(fit, column, **QUIET)
        assert list(probabilities) == CATEGORIES[column]
        observed = case.data[column].notna() | (column[0] in "km")
        np.testing.assert_allclose(probabilities[observed], np.array(expected)[observed], atol=2e-3)
    factors = re.findall(r"\b([fis]) =~", case.text) + [
        f"{x}_true" for x in case.options.get("error_cov", ())
    ]
    for factor in factors:
        scores = mlfa.factor_scores(fit, **QUIET)
        mean, variance = np.transpose([x.moments(factor.removesuffix("_true")) for x in mixtures])
        np.testing.assert_allclose(scores[factor], mean, atol=5e-3)
        np.testing.assert_allclose(scores[f"{factor}_sd"], np.sqrt(variance), atol=5e-3)


def shown_probabilities(oracle, row, effects, column):
    """Return the probability that a missing cell would show each category."""
    return special.softmax(
        [oracle.row(row | {column: x}, effects).log_density for x in CATEGORIES[column]]
    )


def gaps(case):
    """Yield the column and the row of each missing cell of the rows that the oracle can predict."""
    columns = [
        x
        for x in dict.fromkeys(
            [*outcomes(case), *case.unknown.split(), *case.options.get("error_cov", ())]
        )
        if x in CATEGORIES or x[0] == "y"
    ]
    for column in of_rows(columns):
        if column not in case.oracle().discrete or column in CATEGORIES:
            yield from ((column, k) for k in np.flatnonzero(case.data[column].isna()))


@pytest.mark.parametrize("name", long_except(ONE_LEVEL, "missing nominal"))
def test_predictions_are_those_of_brute_force(name):
    case, oracle, draws = ZOO[name], ZOO[name].oracle(), 3000
    fit = repeated_fit(case.model, case.point[1], draws)
    predicted, z = mlfa.predict(fit, case.data, **SEEDED), []
    for column, k in gaps(case):
        if column in CATEGORIES:
            expected = shown_probabilities(oracle, case.rows[k], {}, column)
            result = predicted.loc[k, [f"{column}[{x}]" for x in CATEGORIES[column]]].to_numpy(
                float
            )
            z += list((result - expected) / np.sqrt((expected * (1 - expected) + 5e-3) / draws))
        else:
            mean, variance = oracle.row(case.rows[k], {}).moments(column)
            sd = np.sqrt(variance + oracle.error_variances.get(column, 0))
            z += list((predicted.loc[k, [column, f"{column}_sd"]] - [mean, sd]) / sd * draws**0.5)
    assert_within_chance(z)


@pytest.mark.parametrize("name", long_except(ZOO, "missing nominal"))
def test_imputations_have_the_frequencies_of_brute_force(name):
    case, oracle, draws = ZOO[name], ZOO[name].oracle(), 100
    fit, effects = fit_with_effects(case, draws)
    with ignoring():
        frames = list(mlfa.impute(fit, draws, **SEEDED))
    counts, expected, z = [], [], []
    for column, k in gaps(case):
        drawn = np.array([frame[column].iat[k] for frame in frames])
        if column in CATEGORIES:
            counts += [(drawn == x).sum() for x in CATEGORIES[column]]
            expected += list(shown_probabilities(oracle, case.rows[k], effects[k], column))
        else:
            mean, variance = oracle.row(case.rows[k], effects[k]).moments(column)
            z.append((drawn - mean) / np.sqrt(variance + oracle.error_variances.get(column, 0)))
    for column in (x for x in of_rows(case.unknown.split()) if f"{x}_true" in frames[0]):
        drawn = np.array([frame[f"{column}_true"] for frame in frames])
        for k, pair in enumerate(zip(case.rows, effects, strict=True)):
            mixture = oracle.row(*pair)
            counts += [(drawn[:, k] == x).sum() for x in CATEGORIES[column]]
            expected += [mixture.moments(f"{column}[{x}]")[0] for x in CATEGORIES[column]]
    if counts:
        assert_binomial(np.array(counts), draws, np.clip(expected, 0, 1))
    if z:
        assert_within_chance(np.array([*np.mean(z, axis=1), *(np.std(z, axis=1) - 1)]) * draws**0.5)


def test_the_true_category_of_a_clusters_response_follows_bayes_rule():
    case, draws = ZOO["misclassified cluster response"], 60
    fit, effects = fit_with_effects(case, draws)
    values, firsts = case.point[1]["value"], case.data.drop_duplicates("school")
    threshold = values[[name for name in values.index if name.startswith("us | ")]].item()
    true = stats.norm.cdf([effects[k]["school", "us"] - threshold for k in firsts.index])
    shown = np.array(
        [np.ones(2) if np.isnan(x) else np.array(RATES)[:, int(x)] for x in firsts["us"]]
    )
    expected = true * shown[:, 1] / (true * shown[:, 1] + (1 - true) * shown[:, 0])
    scores = mlfa.factor_scores(fit, level="school", **QUIET)
    # Where nothing is shown, the score is a mean of draws.
    exact = firsts["us"].notna().to_numpy()
    scores = scores.loc[firsts["school"], "us_true[1]"]
    np.testing.assert_allclose(scores[exact], expected[exact], atol=1e-6)
    with ignoring():
        frames = list(mlfa.impute(fit, draws, **SEEDED))
    assert all((frame.groupby("school")["us_true"].nunique() == 1).all() for frame in frames)
    assert_binomial(
        sum(x.loc[firsts.index, "us_true"].to_numpy(int) for x in frames), draws, expected
    )
