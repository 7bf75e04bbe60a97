"""Information criteria say what they rest on, and `compare` never mixes two bases."""

import arviz as az
import numpy as np
import pandas as pd
import pytest

import pymlfa as mlfa
from tests.families import FAMILIES, fit_of
from tests.fitting import fit, rough_fit, thinned
from tests.helpers import ignoring
from tests.sharing import shared

QUIET = {"progressbar": False}
FEW = {"draws": 2, **QUIET}
MODELS = {
    "one level": ("y ~ x + noise", None),
    "intercepts": ("level: 1\ny ~ x + noise\nlevel: 2\ny ~~ y", "school"),
    "slopes": ('level: 1\ny ~ x + rv("s")*noise\nlevel: 2\ny ~~ y', "school"),
    "rooms": ("level: 1\ny ~ x\nlevel: 2\ny ~~ y", "room"),
    "areas": ("level: 1\ny ~ x\nlevel: 2\ny ~~ y", "area"),
    "crossed": ("level: 1\ny ~ x\nlevel: 2\ny ~~ y\nlevel: 3\ny ~~ y", ["school", "area"]),
}


def pupils():
    rng, room = np.random.default_rng(0), np.arange(480) // 4
    data = pd.DataFrame(rng.normal(size=(480, 3)), columns=["x", "noise", "y"])
    data["y"] += 0.5 * data["x"] + rng.normal(size=60)[room // 2]
    data.loc[:7, "y"] = np.nan
    return data.assign(room=room, school=room // 2, area=np.arange(480) % 31)


@shared
def fitted(name):
    syntax, cluster = MODELS[name]
    with ignoring(mlfa.ModelWarning):
        return thinned(fit(mlfa.sem(syntax, pupils(), cluster=cluster)), 200)


def compare(*names, **options):
    # With so few draws Pareto's k is noisy.
    with ignoring(UserWarning):
        return mlfa.compare({name: fitted(name) for name in names}, **FEW | options)


def test_a_random_slope_on_noise_gains_nothing_and_the_clusters_gain_much():
    table = compare("one level", "slopes", "intercepts")
    errors = table.attrs.pop("integration_error")
    assert table.attrs == {"likelihood": "marginal", "unit": "school"}
    assert errors["intercepts"] == 0 < errors["slopes"] < 1
    assert list(table)[:4] == ["looic", "looic_diff", "se_diff", "dic"]
    assert "marginal, by school" in table.to_string()
    gaps = table[["looic", "dic"]] - table.loc["intercepts", ["looic", "dic"]]
    assert (gaps.loc["slopes"].abs() < 6).all()
    assert (gaps.loc["one level"] > 150).all()
    assert table["looic"].is_monotonic_increasing
    np.testing.assert_allclose(table["looic_diff"], table["looic"] - table["looic"].min())


def test_the_differences_are_arvizs_with_rooms_summed_into_schools():
    table = compare("rooms", "intercepts")
    by_room, by_school = (mlfa.log_likelihood(fitted(x), **QUIET) for x in ("rooms", "intercepts"))
    rooms = by_room["log_likelihood"].to_dataset()
    summed = rooms.assign_coords(cluster=rooms["cluster"] // 2).groupby("cluster").sum()
    by_room["log_likelihood"] = summed
    with ignoring(UserWarning):
        worse, best = (az.loo(x, reff=1.0, pointwise=True) for x in (by_room, by_school))
    gaps = 2 * (best.elpd_i - worse.elpd_i).values
    assert len(gaps) == 59
    assert table.loc["rooms", ["looic", "looic_diff", "se_diff"]].tolist() == pytest.approx(
        [-2 * worse.elpd, gaps.sum(), np.sqrt(59 * gaps.var())]
    )
    with ignoring():
        alone = mlfa.fit_indices(fitted("intercepts"), **FEW)
    assert table.loc["intercepts", alone.index].tolist() == pytest.approx(alone.tolist())


@pytest.mark.parametrize(
    ("name", "likelihood", "expected", "units"),
    [
        ("one level", "conditional", ("marginal", "row"), 472),
        ("intercepts", None, ("marginal", "school"), 59),
        ("intercepts", "conditional", ("conditional", "row"), 472),
        ("slopes", None, ("conditional", "row"), 472),
        ("slopes", "marginal", ("marginal", "school"), 59),
    ],
)
def test_the_pointwise_likelihood_says_what_it_is(name, likelihood, expected, units):
    result = mlfa.log_likelihood(thinned(fitted(name), 3), likelihood=likelihood, **QUIET)
    group = result["log_likelihood"]
    assert (group.attrs["likelihood"], group.attrs["unit"]) == expected
    assert group["responses"].shape[1:] == (3, units)


def test_conditional_criteria_count_the_effects_of_every_model():
    table = compare("intercepts", "slopes", likelihood="conditional")
    assert table.columns.name == "conditional, by row"
    # Each of 59 schools' means is estimated with a reliability of about 8 / 9.
    assert table.loc["intercepts", "p_loo"] == pytest.approx(59 * 8 / 9 + 4, abs=8)
    assert table["looic_diff"].max() < 12


def test_crossed_clusters_stay_conditional_and_say_so():
    crossed = thinned(fitted("crossed"), 50)
    with pytest.warns(mlfa.ModelWarning) as caught:
        indices = mlfa.fit_indices(crossed, **FEW)
    assert "are crossed, so the information criteria are conditional" in str(caught[0].message)
    assert indices.attrs["likelihood"] == "conditional"
    with pytest.raises(mlfa.UnsupportedError, match="Use likelihood='conditional'"):
        mlfa.fit_indices(crossed, likelihood="marginal", **FEW)
    assert compare("crossed", "one level").attrs["likelihood"] == "conditional"
    with pytest.raises(mlfa.ModelError, match="crossed with each other"):
        compare("areas", "rooms")


@pytest.mark.parametrize(
    ("syntax", "change", "words"),
    [
        ("y + x ~ noise", lambda d: d, "only one of them models 'x'"),
        ("y ~ x", lambda d: d.assign(x=d["x"].mask(d.index == 9)), "only one of them models 'x'"),
        ("y ~ x", lambda d: d[8:], "480 and 472 rows"),
        ("y ~ x", lambda d: d.assign(y=d["y"].mask(d.index == 9)), "472 and 471 values of 'y'"),
        ("y ~ x", lambda d: d[::-1], "values of 'y' differ"),
        ("y ~ x", lambda d: d.assign(y=2 * d["y"]), "values of 'y' differ"),
        ("y ~ x", lambda d: d.assign(y=d["y"] > 0), "continuous in one and discrete"),
    ],
)
def test_other_responses_or_rows_are_refused(syntax, change, words):
    with ignoring():
        other = rough_fit(mlfa.sem(syntax, change(pupils())), draws=2, tune=2)
    with pytest.raises(mlfa.ModelError, match=words):
        mlfa.compare({"a": fitted("one level"), "b": other}, **FEW)


def test_categories_may_have_other_codes_and_counts_may_not():
    def ranked(family, *columns):
        with ignoring():
            models = [mlfa.sem("y ~ 1", pd.DataFrame({"y": y}), family=family) for y in columns]
            fits = {str(k): rough_fit(x, draws=100, tune=20) for k, x in enumerate(models)}
            return mlfa.compare(fits, **FEW)

    grades, counts = np.arange(30) % 3, np.arange(30)
    assert ranked("ordinal", grades, 9 - grades**2)["looic_diff"].max() < 4
    with pytest.raises(mlfa.ModelError, match="values of 'y' differ"):
        ranked("poisson", counts, counts[::-1] ** 2)


def test_mistaken_arguments():
    one = fitted("one level")
    for fits in (one, [one, one], {"a": one}):
        with pytest.raises(mlfa.ModelError, match="two or more fits by name"):
            mlfa.compare(fits)
    with pytest.raises(mlfa.ModelError, match="likelihood must be"):
        mlfa.fit_indices(one, likelihood="joint")


def test_an_imprecise_integral_gets_a_warning(monkeypatch):
    monkeypatch.setattr("pymlfa.engines.importance_sampling._ACCEPTED_VARIANCE", {2: np.inf})
    with pytest.warns(mlfa.ModelWarning, match="too many effects to integrate precisely"):
        mlfa.log_likelihood(thinned(fit_of("idfa"), 16), likelihood="marginal", **QUIET)


@pytest.mark.parametrize(
    "name",
    [
        "two-level ordinal",
        *(
            pytest.param(name, marks=pytest.mark.long)
            for name in ("random_loading_irt", "idfa", "mixed_response", "measurement_error")
        ),
    ],
)
def test_marginal_criteria_count_the_parameters_and_not_the_effects(name):
    result = fit_of(name)
    with ignoring():
        indices = mlfa.fit_indices(thinned(result, 100), **FEW)
    assert (indices.attrs["likelihood"], indices.attrs["unit"]) == (
        "marginal",
        FAMILIES[name].levels[-1],
    )
    free = mlfa.parameters(result).query("free and equals == ''")
    if name == "measurement_error":
        free = free.query("lhs == 'posttest'")
    # Variances that the data hardly determine count for less than one each.
    assert 0.6 * len(free) < indices["p_dic"] < 1.2 * len(free)
