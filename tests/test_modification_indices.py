"""Modification indices are lavaan's, the score tests of a dense density, and chi-squared."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pymlfa as mlfa
from pymlfa.numerics.multilevel_normal import MultilevelNormal
from tests.dense import dense_log_likelihood, dense_units
from tests.fitting import rough_fit
from tests.handmade import fit_at
from tests.helpers import SCALE_VALIDATION, THREE_FACTORS, ignoring
from tests.zoo import ZOO, zoo_data, zoo_model

KEYS = ["lhs", "op", "rhs"]
QUIET = {"progressbar": False}


def at_lavaans_estimates(case, pupils, **options):
    """Return our indices at lavaan's estimates, and lavaan's, each with numbered groups."""
    reference = SCALE_VALIDATION["modification"][case]
    model = mlfa.sem(reference["syntax"], pupils, **options)
    numbers = {"": 1} | {x: k for k, x in enumerate(pupils["school"].unique(), start=1)}

    def numbered(table):
        return table.assign(group=table["group"].map(numbers)).reset_index(names="name")

    free = numbered(mlfa.parameters(model).query("free"))
    values = free.merge(pd.DataFrame(reference["estimates"])).set_index("name")["est"].to_dict()
    assert len(values) == len(free)
    ours = numbered(mlfa.modification_indices(fit_at(model, values)))
    theirs = pd.DataFrame(reference["indices"])
    return ours, theirs.assign(group=theirs.get("group", 1)), reference


@pytest.mark.parametrize(
    ("case", "options"),
    [
        ("cfa", {}),
        ("paths", {}),
        ("groups", {"group": "school", "group_equal": ["loadings", "intercepts"]}),
    ],
)
def test_indices_and_changes_are_lavaans(case, options, pupils):
    ours, theirs, _ = at_lavaans_estimates(case, pupils, **options)
    both = ours.merge(theirs, on=[*KEYS, "group"], suffixes=("", "_lavaan"))
    assert len(both) >= {"cfa": 54, "paths": 9, "groups": 108}[case]
    np.testing.assert_allclose(both["mi"], both["mi_lavaan"], rtol=2e-3, atol=2e-3)
    added = both.query("constraint == 'fixed'")
    np.testing.assert_allclose(added["epc"], added["epc_lavaan"], rtol=2e-3, atol=1e-3)
    np.testing.assert_allclose(added["std_epc"], added["sepc.all"], rtol=2e-3, atol=1e-3)
    assert ours["mi"].is_monotonic_decreasing


def test_equalities_have_lavaans_score_tests(pupils):
    options = {"group": "school", "group_equal": ["loadings", "intercepts"]}
    ours, _, reference = at_lavaans_estimates("groups", pupils, **options)
    # lavaan does not count the markers, which it fixes in both groups.
    equal = ours.query("constraint == 'equal' and not (op == '=~' and rhs in ['x1', 'x4', 'x7'])")
    np.testing.assert_allclose(sorted(equal["mi"]), sorted(reference["equalities"]), atol=5e-3)


def dense_score_test(table, data, names, options):
    """Return the index and the change of the last name, by differences of the dense moments."""
    where = options.get("cluster"), options.get("group")

    def moved(name, step):
        rows = (table.index == name) | (table["equals"] == name)
        return table.assign(value=table["value"] + step * rows)

    def moments(table):
        for *_, mean, covariance, values in dense_units(table, data, *where):
            is_observed = np.isfinite(values)
            yield mean[is_observed], covariance[is_observed][:, is_observed]

    pairs = [(moved(name, 1e-5), moved(name, -1e-5)) for name in names]
    score = [np.subtract(*(dense_log_likelihood(x, data, *where) for x in pair)) for pair in pairs]
    changes = [zip(*map(moments, pair), strict=True) for pair in pairs]
    information = 0.0
    for (_, covariance), *by_name in zip(moments(table), *changes, strict=True):
        d_mean, d_covariance = (np.array([a[k] - b[k] for a, b in by_name]) for k in (0, 1))
        precision = np.linalg.inv(covariance)
        traces = np.einsum("aij,bji->ab", precision @ d_covariance, precision @ d_covariance)
        information += d_mean @ precision @ d_mean.T + traces / 2
    inverse = np.linalg.inv(information)
    steps = (inverse @ score)[-1]
    return steps**2 / inverse[-1, -1], 2e-5 * steps


@pytest.mark.parametrize(
    ("name", "candidate"),
    [
        ("two levels", "y1 ~ x1"),
        ("two levels", "y2 ~ w @c"),
        ("one-level variables", "y1 ~~ y4"),
        ("one-level variables", "y1 ~~ z2 @c"),
    ],
)
def test_incomplete_levels_have_the_dense_score_test(name, candidate):
    data = zoo_data(3, clusters=16)
    model = zoo_model(name, data)
    fit = rough_fit(model, draws=4).isel(draw=[0], missing_dims="ignore")
    ours = mlfa.modification_indices(fit).loc[candidate]
    table = mlfa.parameters(model).assign(value=mlfa.summary(fit)["mean"])
    names = [*table.query("free and equals == ''").index, candidate]
    table = pd.concat([table, pd.DataFrame([ours]).assign(value=0.0)])
    expected = dense_score_test(table, data, names, ZOO[name][1])
    assert (ours["mi"], ours["epc"]) == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize("nested", [True, False])
def test_three_levels_have_the_dense_score_and_information(nested):
    rng, rows, size = np.random.default_rng(0), 30, 2
    codes = [np.arange(rows) % 6, np.arange(rows) % (3 if nested else 5)]
    covariances = list(stats.wishart.rvs(4, np.eye(size), 3, random_state=0))
    observed, residuals = rng.random((rows, size)) > 0.2, rng.normal(size=(rows, size))
    design, is_observed = np.column_stack([np.ones(rows), rng.normal(size=rows)]), observed.ravel()
    same_unit = [x[:, None] == x for x in (np.arange(rows), *codes)]
    total = sum(map(np.kron, same_unit, covariances))[is_observed][:, is_observed]
    entries = [np.array(x) for x in ([[1, 0], [0, 0]], [[0, 1], [1, 0]], [[0, 0], [0, 1]])]
    d_covariance = np.array(
        [np.kron(z, x)[is_observed][:, is_observed] for z in same_unit for x in entries]
    )
    d_mean = np.array([np.kron(x, y)[is_observed] for y in np.eye(size) for x in design.T])
    precision = np.linalg.inv(total)
    solved, scaled = precision @ residuals.ravel()[is_observed], precision @ d_covariance

    normal = MultilevelNormal(observed, design, codes, covariances)
    of_covariances = (solved @ d_covariance @ solved - np.einsum("aii->a", scaled)) / 2
    np.testing.assert_allclose(normal.score(residuals), np.r_[d_mean @ solved, of_covariances])
    information = normal.information()
    np.testing.assert_allclose(information[:4, :4], d_mean @ precision @ d_mean.T)
    np.testing.assert_allclose(information[4:, 4:], np.einsum("aij,bji->ab", scaled, scaled) / 2)


TWELVE = [f"y{k}" for k in range(1, 13)]
MODELS = {
    "ordinal": [f"{y} | {-1 + k / 8}*t1 + {0.5 + k / 12}*t2" for k, y in enumerate(TWELVE)],
    "poisson": [f"{y} ~ {k / 12}*1" for k, y in enumerate(TWELVE)],
}


def indices_of_discrete_items(family, misfit=""):
    factors = {"f": TWELVE[:6], "g": TWELVE[6:]}
    true = [f"{f} =~ 0.7*{y}" for f, items in factors.items() for y in items]
    text = [*true, *MODELS[family], "f ~~ 0.3*g", misfit]
    data = mlfa.simulate(text, 800, family=family, missing=0.1, random_seed=0)
    text = [f"{f} =~ {y}" for f, items in factors.items() for y in items]
    fit = rough_fit(mlfa.cfa(text, data, family=family, std_lv=True), draws=100, tune=100)
    return mlfa.modification_indices(fit, draws=200, **QUIET)


@pytest.mark.parametrize("family", MODELS)
def test_discrete_items_have_chi_squared_indices_under_a_true_model(family):
    indices = indices_of_discrete_items(family)["mi"]
    assert len(indices) >= 12
    # The indices are correlated, so their mean has twice the error of independent ones'.
    assert abs(indices.mean() - 1) < 3 * 2 * np.sqrt(2 / len(indices))
    assert indices.max() < stats.chi2.isf(1e-4 / len(indices), 1)


@pytest.mark.parametrize("family", MODELS)
def test_an_omitted_loading_of_a_discrete_item_leads_with_about_its_size(family):
    first = indices_of_discrete_items(family, "f =~ 0.4*y9").iloc[0]
    assert first.name == "f =~ y9"
    assert first["epc"] == pytest.approx(0.4, abs=0.17)


def test_a_parameter_that_would_not_be_identified_is_no_candidate(pupils):
    assert mlfa.modification_indices(rough_fit(mlfa.cfa("f =~ x4 + x5 + x6", pupils))).empty
    with ignoring():
        fit = rough_fit(mlfa.efa(pupils, factors=2, items=[f"x{k}" for k in range(1, 7)]))
    assert set(mlfa.modification_indices(fit)["op"]) == {"~~"}


def test_small_variance_priors_identify_the_other_candidates(pupils):
    fit = rough_fit(mlfa.cfa(THREE_FACTORS, pupils, cross_loadings=0.001), draws=200)
    assert mlfa.modification_indices(fit).loc["x7 ~~ x8", "mi"] == pytest.approx(34, abs=4)
