"""Each awkward input, through every factory that can meet it."""

import numpy as np
import pandas as pd
import pytest

import pymlfa as mlfa
from tests.factories import DISTINCT, FACTORIES, Names, renamed, taking
from tests.fitting import estimates, fit, rough_fit
from tests.helpers import assert_recovers, assert_same_posterior, ignoring, long_except
from tests.sharing import shared

ITEMS = list(Names.items)
LOADED = ("sem", "multilevel_factor", "poisson_cfa", "random_loading_irt", "idfa")
every = pytest.mark.parametrize("name", FACTORIES)
distinct = pytest.mark.parametrize("name", DISTINCT)


def only(*names):
    return pytest.mark.parametrize("name", names)


def family(name, kind):
    """The IRT factories read it from the data."""
    return {} if name.endswith("irt") else {"family": dict.fromkeys(ITEMS, kind)}


@shared
def plain(name):
    return estimates(FACTORIES[name].build(FACTORIES[name].data()), standardized=True)


@pytest.fixture(params=long_except(["roughly", "converged"], "roughly"))
def fitted(request):
    """A few draws tell a clear loading's sign. A full run shows that the chains also converge."""
    if request.param == "converged":
        return fit
    return lambda model: rough_fit(model, chains=2, draws=30, tune=40)


def assert_same_slopes(first, second):
    """Standardised intercepts move with an item's origin."""
    kept = (first["op"] != "~1").to_numpy()
    assert_same_posterior(first[kept], second.set_axis(first.index)[kept])


def disguised(name, clusters=30):
    """Return the data in another form, the columns' new names, and the clusters' labels.

    The rows' order, the index, labels, names, dtypes and units all change. A cluster's value stands
    on only some of its rows, and empty rows are added.
    """
    case = FACTORIES[name]
    data, used = case.data(clusters), ITEMS[: case.responses]
    empty = data.iloc[:3].assign(**dict.fromkeys(used, np.nan))
    if name == "multilevel_var":
        empty["h"] += case.size  # Two rows cannot have one time.
    data = pd.concat([data.assign(w=data["w"].where(data["h"] % 2 == 0)), empty])
    if case.kind == "gaussian":
        # Growth compares the waves, so they keep one unit.
        units = [1e5] * 4 if name == "growth" else [1e-3, 1e5, 1, 1]
        data[ITEMS] = (data[ITEMS] + (0 if name == "growth" else 1e4)) * units
    dtypes = {"gaussian": "Float64", "binary": "boolean", "counts": "Int64"}
    if case.responses == 1:
        dtypes["binary"] = "bool[pyarrow]"
    data = data.astype({"y1": dtypes[case.kind], "y2": "float64[pyarrow]"})
    labels = "école/" + data["g"].astype(str)
    data["g"] = pd.Categorical(labels, ["unused", *labels.unique()])
    data["note"] = pd.array(["kept"] * len(data), "string")
    data = data.sample(frac=1, random_state=0).set_axis(np.arange(len(data)) % 7)
    names = Names(("a b", "c.d/e", "naïve 'f\"'", "alpha"), "chain", "draw", "my/id")
    data = data.rename(
        columns=dict(zip([*ITEMS, *"xwg"], [*names.items, "chain", "draw", "my/id"], strict=True))
    )
    return data, names, set(labels)


@pytest.mark.parametrize("name", long_except(DISTINCT, "sem", "growth", "multilevel_factor"))
def test_disguised_data_give_the_same_posterior(name):
    data, names, _ = disguised(name)
    assert_same_slopes(
        plain(name), estimates(FACTORIES[name].build(data, names), standardized=True)
    )


@distinct
def test_disguised_data_come_back_as_they_were(name):
    data, names, labels = disguised(name, clusters=12)
    before, used = data.copy(deep=True), names.items[: FACTORIES[name].responses]
    with ignoring(mlfa.ModelWarning):
        result = rough_fit(FACTORIES[name].build(data, names), draws=10, tune=20)
    completed = mlfa.impute(result, 1, progressbar=False)[0]
    assert completed[list(used)].notna().all(axis=None)
    pd.testing.assert_series_equal(completed.dtypes[list(data)], data.dtypes)
    pd.testing.assert_frame_equal(completed[list(data)].mask(data.isna()), data)
    by_cluster = mlfa.factor_scores(result, level="my/id", effects=True, progressbar=False)
    assert set(by_cluster.index) == labels
    if name not in ("random_item_irt", "mixed_response", "multilevel_var"):
        scores = mlfa.factor_scores(result, progressbar=False)
        pd.testing.assert_index_equal(scores.index, data.index)
        assert scores.notna().all(axis=None)
    pd.testing.assert_frame_equal(data, before)


@distinct
def test_labels_as_floats_or_text_give_the_same_model(name):
    case, data = FACTORIES[name], FACTORIES[name].data(12)
    expected = mlfa.parameters(case.build(data))
    for labels in ("s" + data["g"].astype("string"), data["g"] + 0.5):
        model = case.build(data.assign(g=labels))
        pd.testing.assert_frame_equal(mlfa.parameters(model), expected)
    result = rough_fit(model, draws=2, tune=2)
    scores = mlfa.factor_scores(result, level="g", effects=True, progressbar=False)
    pd.testing.assert_index_equal(scores.index, pd.Index(labels.unique(), name="g"))


@every
def test_a_label_with_a_stray_space(name):
    data = FACTORIES[name].data()
    labels = "s" + data["g"].astype(str)
    with pytest.raises(mlfa.DataError, match="differ only by spaces: 's1 ', 's1'"):
        FACTORIES[name].build(data.assign(g=labels.mask(data.index == 0, "s1 ")))


@only(*(name for name in FACTORIES if name not in [*taking("text"), "measurement_error"]))
def test_a_name_with_a_line_break(name):
    data = FACTORIES[name].data().rename(columns={"y1": "two\nlines"})
    model = FACTORIES[name].build(data, renamed(items=("two\nlines", *ITEMS[1:])))
    assert "two\nlines" in set(mlfa.parameters(model)["lhs"])


def test_the_labels_of_random_items():
    data, options = FACTORIES["random_item_irt"].data(), {"response": "y1", "person": "g"}
    for labels in (data["h"] + 0.5, pd.Categorical("q" + data["h"].astype(str))):
        model = mlfa.random_item_irt(data.assign(**{"a/b c": labels}), item="a/b c", **options)
        scores = mlfa.factor_scores(
            rough_fit(model, draws=2, tune=2), level="a/b c", effects=True, progressbar=False
        )
        assert set(scores.index) == set(labels)
    with pytest.raises(mlfa.DataError, match="'h' is missing in 1 row"):
        mlfa.random_item_irt(data.assign(h=data["h"].mask(data.index == 3)), item="h", **options)


@only("random_loading_irt", "random_item_irt")
@pytest.mark.parametrize("codes", [(0, 2), (4, 5)])
def test_an_item_that_shows_two_of_its_scores(name, codes):
    data = FACTORIES[name].data()
    table = mlfa.parameters(
        FACTORIES[name].build(data.assign(y1=np.where(data["y1"], *codes[::-1])))
    )
    assert table.query("op == '|' and lhs == 'y1'")["rhs"].tolist() == ["{}|{}".format(*codes)]


@only(*taking("clusters"))
def test_reused_labels_are_crossed_with_a_notice(name):
    data = FACTORIES[name].data()
    with ignoring(), pytest.warns(mlfa.DataWarning, match=r"crossed.*make the labels unique"):
        FACTORIES[name].build(data.assign(room=data["h"] % 3), renamed(cluster=("room", "g")))


@every
def test_a_missing_cluster_label(name):
    data = FACTORIES[name].data()
    with pytest.raises(mlfa.DataError, match="'g' is missing in 2 rows"):
        FACTORIES[name].build(data.assign(g=data["g"].mask(data.index.isin([3, 40]))))


@pytest.mark.parametrize(
    "name",
    long_except(DISTINCT, "sem", "poisson_cfa", "idfa", "measurement_error", "mixed_response"),
)
def test_clusters_of_one_with_nearly_all_cells_of_an_item_missing_and_one_of_another(name):
    """A short chain is enough to show that the gaps are filled sensibly."""
    complete = FACTORIES[name].data(40).query("(g <= 30 and h < 12) or h == 0")
    complete = complete.assign(y2=complete["y2"].mask(complete.index == 5))
    missing = round(0.85 * len(complete))
    lost = np.random.default_rng(1).permutation(len(complete)) < missing
    with ignoring():
        model = FACTORIES[name].build(complete.assign(y1=complete["y1"].mask(lost)))
        result = rough_fit(model)
        frames = mlfa.impute(result, 10, progressbar=False)[:]
    imputed = np.array([frame["y1"][lost] for frame in frames])
    assert frames[0][ITEMS[: FACTORIES[name].responses]].notna().all(axis=None)
    assert len(mlfa.factor_scores(result, level="g", effects=True, progressbar=False)) == 40
    # One large imputed count can decide an sd, so counts are compared by their square roots.
    scale = np.sqrt if FACTORIES[name].kind == "counts" else np.positive
    imputed, mean, sd = scale(imputed), scale(complete["y1"]).mean(), scale(complete["y1"]).std()
    error = sd * np.sqrt(1 / (len(complete) - missing) + 1 / missing)
    assert imputed.mean() == pytest.approx(mean, abs=4 * error)
    assert imputed.std() == pytest.approx(sd, rel=0.35)
    assert imputed.std(axis=0).mean() > 0.3 * sd


@pytest.mark.parametrize(
    "name", long_except(DISTINCT, *set(DISTINCT) - {"random_loading_irt", "idfa", "mixed_response"})
)
def test_no_variance_between_thirty_clusters(name):
    """A funnel at 0 would make draws diverge, and then the fit fails."""
    table = estimates(FACTORIES[name].build(FACTORIES[name].data(between=0.0)))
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
    data = FACTORIES[name].data()
    data.loc[7, "x"] = np.nan
    if name == "mixed_response":
        with pytest.raises(mlfa.DataError, match=r"'x' is missing in 1 row.*Make it a response"):
            FACTORIES[name].build(data)
        return
    with ignoring(mlfa.DataWarning):
        assert "x ~~ x" in mlfa.parameters(FACTORIES[name].build(data)).index


@only(*taking("trait"))
def test_a_cluster_without_its_predictor_is_modelled(name):
    data = FACTORIES[name].data()
    with ignoring(mlfa.DataWarning):
        model = FACTORIES[name].build(data.assign(w=data["w"].mask(data["g"] == 2)))
    assert "w ~~ w @g" in mlfa.parameters(model).index


@only(*taking("trait"))
def test_conflicting_values_of_a_cluster(name):
    data = FACTORIES[name].data()
    data.loc[FACTORIES[name].size, "w"] = 0.123
    stated = {"levels": {"w": "g"}} if name in ("measurement_error", "mixed_response") else {}
    if name == "multilevel_factor":
        stated = {"between": {"b": [*ITEMS, "z"]}}
        data = data.assign(z=data["w"], w=data["h"])
    with pytest.raises(mlfa.DataError, match=r"(clusters|varies in) 2\."):
        FACTORIES[name].build(data, **stated)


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
    [(x, y) for x in FACTORIES for y in SPOILED if (x, y) != ("random_item_irt", "identical")],
)
def test_an_unusable_column_is_named(name, flaw):
    """A warning is an error in these tests."""
    case, (spoil, words) = FACTORIES[name], SPOILED[flaw]
    data, options = case.data(), {}
    if name == "mixed_response" and flaw == "of clusters":
        options = {"levels": {"y1": "within"}}
    with pytest.raises((mlfa.Error, mlfa.DataWarning), match=words):
        case.build(data.assign(y1=spoil(data)), **options)


@only(*LOADED)
def test_a_reverse_coded_first_item(name, fitted):
    case, data = FACTORIES[name], FACTORIES[name].data(20)
    rng = np.random.default_rng(1)
    flipped = {"gaussian": -data["y1"], "binary": 1 - data["y1"]}
    flipped["counts"] = rng.poisson(12 / (1 + data["y1"].abs()))
    table = mlfa.summary(fitted(case.build(data.assign(y1=flipped[case.kind]))), standardized=True)
    loadings = table.query("op == '=~' and level == 'within'")
    assert np.sign(loadings["mean"]).tolist() in ([1, -1, -1, -1], [-1, 1, 1, 1])
    assert (loadings["lower"] * loadings["upper"] > 0).all()


def test_a_reverse_coded_random_item(fitted):
    data = FACTORIES["random_item_irt"].data(200)
    data["y1"] = data["y1"].mask(data["h"] == 0, 1 - data["y1"])
    result = fitted(FACTORIES["random_item_irt"].build(data))
    slopes = mlfa.cluster_parameters(result, level="h", progressbar=False)["mean"].unstack()
    assert np.sign(slopes["discrimination"]).tolist() == [-1] + [1] * 11


def test_a_marker_fixed_at_minus_one():
    name = "sem"
    table = estimates(
        FACTORIES[name].build(FACTORIES[name].data(), marker="-1*"), standardized=True
    )
    loadings, usual = (x.query("op == '=~'") for x in (table, plain(name)))
    assert_same_posterior(loadings.assign(mean=-loadings["mean"]), usual)


@only("multilevel_factor", "poisson_cfa", "random_loading_irt", "random_item_irt", "idfa")
def test_a_first_loading_fixed_at_minus_one(name, fitted):
    case, data = FACTORIES[name], FACTORIES[name].data(20)
    rows = mlfa.parameters(case.build(data)).query("op == '=~'")
    loadings = rows.index[rows["level"] == rows["level"].iloc[0]]
    table = mlfa.summary(fitted(case.build(data, fixed={loadings[0]: -1})))
    assert table.loc[loadings[0], "mean"] == -1
    assert (table.loc[loadings, "upper"] < 0).all()


@only(*LOADED)
def test_a_weak_first_item(name, fitted):
    case, data = FACTORIES[name], FACTORIES[name].data()
    # Most of its answers are other rows'.
    rng = np.random.default_rng(1)
    other = data.groupby("g")["y1"].transform(rng.permutation)
    weak = data["y1"].where(rng.random(len(data)) < 0.4, other)
    table = mlfa.summary(fitted(case.build(data.assign(y1=weak))), standardized=True)
    first, *others = table.query("op == '=~' and level == 'within'")["mean"]
    assert 0 < first < min(others)


@pytest.mark.parametrize(("marker", "sign", "noise"), [(1, -1, 0), (-1, 1, 0), (1, 1, 3)])
def test_growth_with_a_reversed_negative_or_weak_marker(marker, sign, noise):
    data = FACTORIES["growth"].data()
    data["y1"] = sign * data["y1"] + noise * np.random.default_rng(1).normal(size=len(data))
    table = estimates(mlfa.growth(f"i =~ {marker}*y1 + y2 + y3 + y4; i ~ 0", data))
    assert (marker * sign * table.query("op == '=~'")["median"][1:] > 0).all()


@pytest.mark.parametrize("mean_change", [1.0, 0.0])
def test_a_latent_basis_whose_marker_has_not_changed(mean_change):
    rng, basis = np.random.default_rng(0), [0, 0, 1.5, 2.5, 3]
    level, slope = rng.normal(5, 1, 300), rng.normal(mean_change, 0.5, 300)
    data = pd.DataFrame({f"t{k}": rng.normal(level + x * slope, 0.7) for k, x in enumerate(basis)})
    text = "i =~ 1*t0 + 1*t1 + 1*t2 + 1*t3 + 1*t4; s =~ 0*t0 + 1*t1 + t2 + c*t3 + d*t4; r := c / d"
    with pytest.warns(mlfa.ModelWarning, match="marker 's =~ t1' is too weak") as caught:
        fit = mlfa.sample(mlfa.growth(text, data), ess=400, random_seed=1, progressbar=False)
    assert len(caught) == 1
    # In the marker's units the slope is 0, but the ratio of two other loadings is well defined.
    assert_recovers(mlfa.summary(fit), {"s ~1": 0.0, "r": 2.5 / 3})


@only(*(name for name in taking("ordinal") if name in DISTINCT))
def test_thresholds_are_named_by_the_user_s_categories(name):
    case, data = FACTORIES[name], FACTORIES[name].data(12, kind="ordinal")
    data.loc[3, "y1"] = np.nan

    def thresholds(data):
        table = mlfa.parameters(case.build(data, **family(name, "ordinal")))
        return table.query("op == '|' and lhs == 'y1'")["rhs"].tolist()

    with ignoring(mlfa.IdentificationWarning):
        assert thresholds(data) == ["1|2", "2|4"]
        words = data["y1"].map({1: "low", 2: "mid", 4: "top"})
        declared = pd.Categorical(words, ["low", "mid", "high", "top"], ordered=True)
        with pytest.warns(mlfa.ModelWarning, match=r"mid\|high.*prior"):
            assert thresholds(data.assign(y1=declared)) == ["low|mid", "mid|high", "high|top"]
    with ignoring():
        model = case.build(data.assign(y1=declared), **family(name, "ordinal"))
    result = rough_fit(model, draws=5, tune=5)
    assert (mlfa.summary(result).query("op == '|' and lhs == 'y1'")["mean"].diff()[1:] > 0).all()


def test_a_predictor_s_labels_with_gaps_and_a_category_that_nobody_chose():
    data = FACTORIES["measurement_error"].data()
    labels = pd.Series(np.where(data["x"] > 0, "top", "low")).mask(data.index % 9 == 0)
    data["c"] = pd.Categorical(labels, ["low", "mid", "top"])
    result = rough_fit(mlfa.measurement_error("y1 ~ c + (1 | g)", data))
    probabilities = mlfa.category_probabilities(result, progressbar=False)
    assert list(probabilities) == ["low", "top"]
    assert probabilities["top"][labels.isna()].between(0.01, 0.99).all()


def test_a_sensitivity_says_which_label_it_takes_as_positive():
    data = FACTORIES["measurement_error"].data()
    data["c"] = np.where(data["x"] > 0, "case", "control")
    rates = {"c": {"sensitivity": 0.8, "specificity": 0.95}}
    with pytest.warns(mlfa.DataWarning, match="'control' sorts last"):
        mlfa.measurement_error("y1 ~ c", data, misclassification=rates)


@only("sem", "growth")
def test_what_one_group_never_saw(name):
    data = FACTORIES[name].data(16, kind="ordinal").assign(half=lambda d: d["g"] % 2)
    options = {"group": "half", **family(name, "ordinal")}
    with ignoring(), pytest.warns(mlfa.ModelWarning, match=r"'y1 \| 1\|2 @g \[1\]'.*prior"):
        empty = FACTORIES[name].build(data[(data["y1"] != 2) | (data["half"] == 0)], **options)
    data = FACTORIES[name].data(16).assign(half=data["half"])
    with pytest.warns(mlfa.IdentificationWarning, match=r"nothing about .*y4.*\[1\]"):
        unseen = FACTORIES[name].build(
            data.assign(y4=data["y4"].where(data["half"] == 0)), group="half"
        )
    for model in (empty, unseen):
        assert np.isfinite(mlfa.summary(rough_fit(model, draws=10, tune=20))["mean"]).all()


@pytest.mark.parametrize("value", [-1, 1.5])
def test_impossible_counts_without_an_offset(value):
    data = FACTORIES["idfa"].data(kind="counts")
    with pytest.raises(mlfa.DataError, match=r"1 row \(index 7\)"):
        FACTORIES["idfa"].build(
            data.assign(y1=data["y1"].mask(data.index == 7, value)), family="poisson"
        )


@only(*taking("counts"))
@pytest.mark.parametrize(("column", "value"), [("y1", -1), ("y1", 1.5), ("days", 0)])
def test_impossible_counts_and_offsets(name, column, value):
    data = FACTORIES[name].data(kind="counts").assign(days=2.0)
    data.loc[7, column] = value
    with pytest.raises(mlfa.DataError, match=r"1 row \(index 7\)"):
        FACTORIES[name].build(data, family="poisson", offset="days")


@every
def test_a_misspelt_variable(name):
    with pytest.raises(mlfa.Error, match="Did you mean 'y1'") as raised:
        FACTORIES[name].build(FACTORIES[name].data(), renamed(items=("y1_", *ITEMS[1:])))
    assert "line 2" in str(raised.value) or name not in taking("text")


# Lags show how items covary even if no two are given together.
@only(*(name for name in FACTORIES if name not in ("random_item_irt", "multilevel_var")))
def test_an_unidentified_model_names_the_parameters(name):
    """No two items were given together, or two predictors are one."""
    data = FACTORIES[name].data()
    # A count's excess over Poisson chance would identify its loading.
    options = {"residuals": True} if name == "poisson_cfa" else {}
    if name == "measurement_error":
        data["x"] = 2 * data["w"]
    else:
        data[ITEMS] = data[ITEMS].where(data.index.to_numpy()[:, None] % 4 == np.arange(4))
    expected = mlfa.Error if name == "measurement_error" else mlfa.IdentificationWarning
    with pytest.raises(expected, match="'w'" if name == "measurement_error" else "y1"):
        FACTORIES[name].build(data, **options)


def test_random_items_that_each_person_answers_once():
    data = FACTORIES["random_item_irt"].data(120).query("g % 12 == h")
    with pytest.raises((mlfa.IdentificationWarning, mlfa.DataError), match="'g'"):
        FACTORIES["random_item_irt"].build(data)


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
    data = FACTORIES["sem"].data()
    within = data.groupby("g")["y1"].var().mean()
    row = estimates(build(data)).loc["y1 ~~ y1"]
    assert abs(row["mean"] - within) < 0.35 * row["sd"]


@only(*LOADED, "growth", "random_item_irt")
def test_a_variance_between_clusters_fixed_at_zero(name, fitted):
    case, row = FACTORIES[name], "y1 ~~ y1 @h" if name == "random_item_irt" else "y2 ~~ y2 @g"
    options = {"cluster_effects": "independent"} if name == "poisson_cfa" else {}
    data = case.data(20, between=0.0)
    if name == "random_item_irt":
        # Items of one difficulty.
        rng = np.random.default_rng(1)
        data["y1"] = rng.normal(size=31)[data["g"]] + rng.normal(size=len(data)) > 0
    table = mlfa.summary(fitted(case.build(data, fixed={row: 0}, **options)))
    assert table.loc[row, ["mean", "sd"]].tolist() == [0, 0]
    assert (table.query("free")["sd"] > 0).all()


def test_a_free_intercept_does_not_make_its_indicator_a_marker():
    rng = np.random.default_rng(0)
    scores = rng.normal(size=(300, 1)) * [0.6, 0.6, 0.6, 0] + rng.normal([0, 3, 3, 5], 1, (300, 4))
    data = pd.DataFrame(scores, columns=["x1", "x2", "x3", "x4"])
    model = mlfa.sem("f =~ x1 + x2 + x3 + x4; x1 ~ 0*1; f ~ NA*1", data)
    assert not mlfa.parameters(model)["prior_on"].str.contains("when").any()
