"""Each awkward input, through every factory that can meet it."""

import functools

import numpy as np
import pandas as pd
import pytest

import pymlfa as mlfa
from tests.doors import DOORS, Names, renamed, taking
from tests.helpers import assert_same_posterior, estimates, fit, ignoring

ITEMS = list(Names.items)
every = pytest.mark.parametrize("name", DOORS)


def only(*names):
    return pytest.mark.parametrize("name", names)


def family(name, kind):
    """The IRT factories read it from the data."""
    return {} if name.endswith("irt") else {"family": dict.fromkeys(ITEMS, kind)}


@functools.cache
def plain(name):
    return estimates(DOORS[name].build(DOORS[name].data()), standardized=True)


def assert_same_slopes(first, second):
    """Standardised intercepts move with an item's origin."""
    kept = (first["op"] != "~1").to_numpy()
    assert_same_posterior(first[kept], second.set_axis(first.index)[kept])


@every
def test_disguised_data_give_the_same_posterior_and_come_back_as_they_were(name):
    """Rows, index, labels, names, dtypes, units, a sparse cluster value and empty rows at once."""
    door = DOORS[name]
    data, used = door.data(), ITEMS[: door.responses]
    empty = data.iloc[:3].assign(**dict.fromkeys(used, np.nan))
    data = pd.concat([data.assign(w=data["w"].where(data["h"] % 2 == 0)), empty])
    if door.kind == "gaussian":
        # Growth compares the waves, so they keep one unit.
        units = [1e5] * 4 if name == "growth" else [1e-3, 1e5, 1, 1]
        data[ITEMS] = (data[ITEMS] + (0 if name == "growth" else 1e4)) * units
    dtypes = {"gaussian": "Float64", "binary": "boolean", "counts": "Int64"}
    data = data.astype({"y1": dtypes[door.kind], "y2": "float64[pyarrow]"})
    labels = "école/" + data["g"].astype(str)
    data["g"] = pd.Categorical(labels, ["unused", *labels.unique()])
    data["note"] = pd.array(["kept"] * len(data), "string")
    data = data.sample(frac=1, random_state=0).set_axis(np.arange(len(data)) % 7)
    names = Names(("a b", "c.d/e", "naïve 'f\"'", "alpha"), "chain", "draw", "my/id")
    data = data.rename(
        columns=dict(zip([*ITEMS, *"xwg"], [*names.items, "chain", "draw", "my/id"], strict=True))
    )
    before = data.copy(deep=True)
    result = fit(door.build(data, names))
    assert_same_slopes(plain(name), mlfa.summary(result, standardized=True))
    completed = mlfa.impute(result, 1, progressbar=False)[0]
    assert completed[list(names.items[: len(used)])].notna().all(axis=None)
    pd.testing.assert_series_equal(completed.dtypes[list(data)], data.dtypes)
    pd.testing.assert_frame_equal(completed[list(data)].mask(data.isna()), data)
    by_cluster = mlfa.factor_scores(result, level="my/id", effects=True, progressbar=False)
    assert set(by_cluster.index) == set(labels)
    if name not in ("random_item_irt", "mixed_response"):
        scores = mlfa.factor_scores(result, progressbar=False)
        pd.testing.assert_index_equal(scores.index, data.index)
        assert scores.notna().all(axis=None)
    pd.testing.assert_frame_equal(data, before)


@every
@pytest.mark.parametrize("relabel", [lambda g: g + 0.5, lambda g: "s" + g.astype("string")])
def test_labels_as_floats_or_text_give_the_same_model(name, relabel):
    door, data = DOORS[name], DOORS[name].data()
    tables = [mlfa.parameters(door.build(x)) for x in (data, data.assign(g=relabel(data["g"])))]
    pd.testing.assert_frame_equal(*tables)


@only(*taking("clusters"))
def test_reused_labels_are_crossed_with_a_notice(name):
    data = DOORS[name].data()
    with ignoring(), pytest.warns(mlfa.DataWarning, match=r"crossed.*make the labels unique"):
        DOORS[name].build(data.assign(room=data["h"] % 3), renamed(cluster=("room", "g")))


@every
def test_a_missing_cluster_label(name):
    data = DOORS[name].data()
    with pytest.raises(mlfa.DataError, match="'g' is missing in 2 rows"):
        DOORS[name].build(data.assign(g=data["g"].mask(data.index.isin([3, 40]))))


@every
@pytest.mark.parametrize("share", [0, 0.85])
def test_clusters_of_one_with_one_or_nearly_all_cells_of_an_item_missing(name, share):
    """A short chain is enough to show that the gaps are filled sensibly."""
    complete = DOORS[name].data(40).query("g <= 30 or h == 0")
    missing = max(round(share * len(complete)), 1)
    lost = np.random.default_rng(1).permutation(len(complete)) < missing
    with ignoring():
        model = DOORS[name].build(complete.assign(y1=complete["y1"].mask(lost)))
        result = fit(model, chains=1, draws=50, tune=100)
        imputed = pd.concat(mlfa.impute(result, 10, progressbar=False))["y1"]
    assert len(mlfa.factor_scores(result, level="g", effects=True, progressbar=False)) == 40
    error = complete["y1"].std() / (len(complete) - missing) ** 0.5
    assert imputed.mean(skipna=False) == pytest.approx(complete["y1"].mean(), abs=4 * error)


@every
def test_no_variance_between_thirty_clusters(name):
    """A divergence would warn."""
    table = estimates(DOORS[name].build(DOORS[name].data(between=0.0)))
    free, responses = table.query("level == 'g' and free"), [*ITEMS, "j0"]
    variances = free[
        (free["op"] == "~~") & (free["lhs"] == free["rhs"]) & free["lhs"].isin(responses)
    ]
    effects = free.query("op == '=~' and rhs in @ITEMS")
    assert len(variances) + len(effects) > 0
    assert (variances["median"] < 0.15).all()
    assert (effects["median"].abs() < 0.3).all()


@only(*taking("predictor"))
def test_a_missing_predictor_is_modelled_or_refused_with_options(name):
    data = DOORS[name].data()
    data.loc[7, "x"] = np.nan
    if name == "mixed_response":
        with pytest.raises(mlfa.DataError, match=r"'x' is missing in 1 row.*Make it a response"):
            DOORS[name].build(data)
        return
    with ignoring(mlfa.DataWarning):
        assert "x ~~ x" in mlfa.parameters(DOORS[name].build(data)).index


@only(*taking("trait"))
def test_conflicting_values_of_a_cluster(name):
    data = DOORS[name].data()
    data.loc[DOORS[name].size, "w"] = 0.123
    stated = {"levels": {"w": "g"}} if name in ("measurement_error", "mixed_response") else {}
    if name == "multilevel_factor":
        stated = {"between": {"b": [*ITEMS, "z"]}}
        data = data.assign(z=data["w"], w=data["h"])
    with pytest.raises(mlfa.DataError, match=r"(clusters|varies in) 2\."):
        DOORS[name].build(data, **stated)


SPOILED = {
    "constant": (lambda d: 1.0, "'y1' .*(constant|only)"),
    "empty": (lambda d: np.nan, "'y1' .*is empty"),
    "infinite": (lambda d: d["y1"].mask(d.index == 7, np.inf), "'y1' is infinite in 1 row"),
    "text": (lambda d: d["y1"].astype(str), "'y1' holds numbers stored as text"),
    "of clusters": (
        lambda d: d["g"] % 2 if d["y1"].max() == 1 else d["g"],
        "'y1' .*constant inside",
    ),
    "identical": (lambda d: d["y2"], "'y[12]'.*'y[12]'.* (identical|determine)"),
    "coded": (lambda d: d["y1"].mask(d.index < 3, -999), "'y1'.*-999"),
}


@pytest.mark.parametrize(
    ("name", "flaw"),
    [(x, y) for x in DOORS for y in SPOILED if (x, y) != ("random_item_irt", "identical")],
)
def test_an_unusable_column_is_named(name, flaw):
    """A warning is an error in these tests."""
    door, (spoil, words) = DOORS[name], SPOILED[flaw]
    data, options = door.data(), {}
    if name == "mixed_response" and flaw == "of clusters":
        options = {"levels": {"y1": "within"}}
    with pytest.raises((mlfa.Error, mlfa.DataWarning), match=words):
        door.build(data.assign(y1=spoil(data)), **options)


@only("sem", "cfa", "multilevel_factor", "poisson_cfa", "random_loading_irt", "idfa")
def test_a_reverse_coded_first_item(name):
    door, data = DOORS[name], DOORS[name].data()
    rng = np.random.default_rng(1)
    flipped = {"gaussian": -data["y1"], "binary": 1 - data["y1"]}
    flipped["counts"] = rng.poisson(12 / (1 + data["y1"].abs()))
    table = estimates(door.build(data.assign(y1=flipped[door.kind])), standardized=True)
    signs = np.sign(table.query("op == '=~' and level == 'within'")["mean"]).tolist()
    assert signs in ([1, -1, -1, -1], [-1, 1, 1, 1])


@only("sem", "cfa")
def test_a_marker_fixed_at_minus_one(name):
    table = estimates(DOORS[name].build(DOORS[name].data(), marker="-1*"), standardized=True)
    expected = plain(name).query("op == '=~'")["mean"]
    assert table.query("op == '=~'")["mean"].tolist() == pytest.approx(-expected, abs=0.01)


@only(*taking("ordinal"))
def test_thresholds_carry_the_user_s_categories(name):
    door, data = DOORS[name], DOORS[name].data(kind="ordinal")
    data.loc[3, "y1"] = np.nan

    def thresholds(data):
        table = mlfa.parameters(door.build(data, **family(name, "ordinal")))
        return table.query("op == '|' and lhs == 'y1'")["rhs"].tolist()

    with ignoring(mlfa.IdentificationWarning):
        assert thresholds(data) == ["1|2", "2|4"]
        words = data["y1"].map({1: "low", 2: "mid", 4: "top"})
        declared = pd.Categorical(words, ["low", "mid", "high", "top"], ordered=True)
        with pytest.warns(mlfa.ModelWarning, match=r"mid\|high.*prior"):
            assert thresholds(data.assign(y1=declared)) == ["low|mid", "mid|high", "high|top"]


@only("sem", "cfa", "growth")
def test_what_one_group_never_saw(name):
    data = DOORS[name].data(kind="ordinal").assign(half=lambda d: d["g"] % 2)
    options = {"group": "half", **family(name, "ordinal")}
    with ignoring(), pytest.warns(mlfa.ModelWarning, match=r"'y1 \| 1\|2 @g \[1\]'.*prior"):
        DOORS[name].build(data[(data["y1"] != 2) | (data["half"] == 0)], **options)
    data = DOORS[name].data().assign(half=data["half"])
    with pytest.warns(mlfa.IdentificationWarning, match=r"nothing about .*y4.*\[1\]"):
        DOORS[name].build(data.assign(y4=data["y4"].where(data["half"] == 0)), group="half")


@only(*taking("counts"))
@pytest.mark.parametrize(("column", "value"), [("y1", -1), ("y1", 1.5), ("days", 0)])
def test_impossible_counts_and_offsets(name, column, value):
    data = DOORS[name].data(kind="counts").assign(days=2.0)
    data.loc[7, column] = value
    with pytest.raises(mlfa.DataError, match=r"1 row \(index 7\)"):
        DOORS[name].build(data, family="poisson", offset="days")


@every
def test_a_misspelt_variable(name):
    with pytest.raises(mlfa.Error, match="Did you mean 'y1'") as raised:
        DOORS[name].build(DOORS[name].data(), renamed(items=("y1_", *ITEMS[1:])))
    assert "line 2" in str(raised.value) or name not in taking("text")


@only(*(name for name in DOORS if name != "random_item_irt"))
def test_an_unidentified_model_names_the_parameters(name):
    """No two items were given together, or two predictors are one."""
    data = DOORS[name].data()
    # A count's excess over Poisson chance would identify its loading.
    options = {"residuals": True} if name == "poisson_cfa" else {}
    if name == "measurement_error":
        data["x"] = 2 * data["w"]
    else:
        data[ITEMS] = data[ITEMS].where(data.index.to_numpy()[:, None] % 4 == np.arange(4))
    with pytest.raises((mlfa.IdentificationWarning, mlfa.Error), match=r"y1|'w'"):
        DOORS[name].build(data, **options)


@pytest.mark.parametrize(
    "build",
    [
        *(
            lambda d, f=f: f("level: 1; y1 ~~ y1; level: 2; y1 ~~ y1; y1 ~ 1", d, cluster="g")
            for f in (mlfa.sem, mlfa.cfa, mlfa.growth)
        ),
        lambda d: mlfa.measurement_error("y1 ~ 1 + (1 | g)", d),
        lambda d: mlfa.mixed_response(d[["g", "y1"]], cluster="g"),
    ],
    ids=["sem", "cfa", "growth", "measurement_error", "mixed_response"],
)
def test_one_variable_at_each_level(build):
    data = DOORS["sem"].data()
    within = data.groupby("g")["y1"].var().mean()
    assert estimates(build(data)).loc["y1 ~~ y1", "mean"] == pytest.approx(within, rel=0.02)


@only("sem", "cfa", "multilevel_factor", "random_loading_irt", "idfa")
def test_a_variance_between_clusters_fixed_at_zero(name):
    door = DOORS[name]
    table = estimates(door.build(door.data(between=0.0), fixed={"y2 ~~ y2 @g": 0}))
    assert table.loc["y2 ~~ y2 @g", ["mean", "sd"]].tolist() == [0, 0]
