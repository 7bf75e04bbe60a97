"""Untidy data through `sem` and `multilevel_factor`: the tidy data's posterior, or a message."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import pymlfa as mlfa
from pymlfa.results.record import restore
from tests.fitting import estimates, reloaded, rough_fit
from tests.helpers import assert_recovers, posterior_at

ITEMS = ["y1", "y2", "y3"]


def by_text(data, items=ITEMS, covariates=("girl",), cluster="school"):
    listed = " + ".join(f"`{item}`" for item in items)
    lines = ["level: 1", f"w =~ {listed}", *(f"w ~ `{x}`" for x in covariates)]
    return mlfa.sem([*lines, "level: 2", f"b =~ {listed}"], data, cluster=cluster)


def by_arguments(data, items=ITEMS, covariates=("girl",), cluster="school"):
    return mlfa.multilevel_factor(
        data, cluster=cluster, within={"w": items}, between={"b": items}, covariates=covariates
    )


@pytest.fixture(params=[by_text, by_arguments])
def build(request):
    return request.param


def assert_same_density(first, second, rtol=1e-9):
    for ours, theirs in zip(posterior_at(first), posterior_at(second), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=rtol, atol=1e-7)


def with_holes(data):
    """Delete a tenth of the items' cells at random."""
    holes = np.random.default_rng(0).random((len(data), 3)) < 0.1
    return data.assign(**data[ITEMS].mask(holes))


def test_row_order_and_index_do_not_matter(build, schools):
    schools = with_holes(schools)
    shuffled = schools.sample(frac=1, random_state=0)
    shuffled.index = pd.Index(np.arange(len(shuffled)) % 7, name="repeated")
    assert_same_density(build(schools), build(shuffled))
    result = rough_fit(build(shuffled))
    np.testing.assert_array_equal(result["observed_data"]["responses"], shuffled[ITEMS])
    pd.testing.assert_index_equal(restore(result).data.frame.index, shuffled.index)


@pytest.mark.parametrize(
    "relabel",
    [
        lambda s: "école/" + s.astype(str),
        lambda s: pd.Categorical(s, categories=[999, *range(60, 0, -1)]),
        lambda s: s + 0.5,
        lambda s: s.astype("int64[pyarrow]"),
        lambda s: pd.Timestamp("2020-01-01") + pd.to_timedelta(s, "D"),
    ],
    ids=["text", "categories", "floats", "arrow", "dates"],
)
def test_cluster_labels_of_any_type_come_back_unchanged(schools, relabel):
    relabelled = schools.assign(school=relabel(schools["school"]))
    for build in (by_text, by_arguments):
        assert_same_density(build(schools), build(relabelled))
    # A fit holds its data as the bytes that a file would.
    data = restore(rough_fit(by_text(relabelled))).data
    pd.testing.assert_series_equal(data.frame["school"], relabelled["school"])
    assert list(data.clusters[0].labels[data.clusters[0].codes]) == list(relabelled["school"])


@pytest.mark.parametrize("blank", [None, " "])
def test_missing_cluster_labels(build, schools, blank):
    schools["school"] = schools["school"].astype(str)
    schools.loc[[3, 40], "school"] = blank
    with pytest.raises(mlfa.DataError, match=r"'school' is missing in 2 rows \(index 3, 40\)"):
        build(schools)


def test_clusters_of_size_one(build, schools):
    schools.loc[::3, "school"] = 1000 + schools.index[::3]
    assert estimates(build(schools), standardized=True).loc["w =~ y2", "mean"] > 0.7


@pytest.mark.parametrize("labels", [1, np.arange(600)])
def test_labels_that_make_no_second_level(build, schools, labels):
    with pytest.raises(mlfa.DataError, match="cannot be told apart"):
        build(schools.assign(school=labels))


def test_rows_without_responses_leave_the_posterior_alone(build, schools):
    empty = schools.iloc[:40].assign(y1=np.nan, y2=np.nan, y3=np.nan, school=[1, 777] * 20)
    extended = pd.concat([schools, empty])
    assert_same_density(build(schools, covariates=()), build(extended, covariates=()))
    assert rough_fit(build(extended))["observed_data"].sizes["row"] == len(extended)


def test_an_incomplete_predictor_is_modelled_without_bias():
    rng = np.random.default_rng(0)
    z = rng.normal(size=3000)
    x = 1 + 0.5 * z + rng.normal(size=3000)
    y = x - z + rng.normal(size=3000)
    # Missing by the outcome, so that dropping rows would flatten the slope.
    data = pd.DataFrame({"y": y, "z": z, "x": np.where(y > 1.5, np.nan, x)})
    with pytest.warns(mlfa.DataWarning, match="'x' is missing in .* rows are kept"):
        model = mlfa.sem("y ~ x + z", data)
    assert_recovers(estimates(model), {"y ~ x": 1, "y ~ z": -1, "y ~1": 0, "x ~ z": 0.5, "x ~1": 1})
    assert estimates(mlfa.sem("y ~ x + z", data.dropna())).loc["y ~ x", "upper"] < 0.9


def test_an_incomplete_predictor_in_two_levels(build, schools):
    schools["y4"] = np.sin(schools.index).where(schools.index != 5)
    with pytest.warns(mlfa.DataWarning, match=r"'y4' is missing in 1 row \(index 5\)"):
        table = estimates(build(schools, covariates=["y4"]))
    assert_recovers(table, {"y4 ~~ y4": schools["y4"].var()})


def test_an_incomplete_category_is_modelled_with_a_notice(build, schools):
    schools["sex"] = schools["girl"].map({0: "boy", 1: "girl"}).mask(schools.index == 9)
    with pytest.warns(mlfa.DataWarning, match=r"'sex' is missing in 1 row \(index 9\)"):
        model = build(schools, covariates=["sex"])
    assert "logit(sex[girl])" in set(mlfa.parameters(model)["lhs"])
    assert model["responses"].type.shape[0] == len(schools)


def test_categories_become_dummies(pupils):
    pupils["band"] = pd.Categorical(pupils["agemo"] // 4, categories=[2, 7, 0, 1])
    table = estimates(mlfa.sem("x4 ~ school + band", pupils))
    design = np.column_stack(
        [pupils["school"] == "Pasteur", pupils["band"] == 0, pupils["band"] == 1, np.ones(301)]
    )
    rows = table.loc[["x4 ~ school[Pasteur]", "x4 ~ band[0]", "x4 ~ band[1]", "x4 ~1"]]
    expected = np.linalg.lstsq(design, pupils["x4"])[0]
    assert (abs(rows["mean"] - expected) < 4 * rows["sd"] / np.sqrt(rows["ess_bulk"])).all()
    with pytest.raises(mlfa.ModelError, match="2 dummies"):
        mlfa.sem("x4 ~ b*band", pupils)


CLUSTER_VALUE = "level: 1\nw =~ y1 + y2 + y3\nlevel: 2\nb =~ y1 + y2 + y3 + z\nb ~ size"


@pytest.mark.parametrize("name", ["z", "size"])
def test_a_cluster_value_on_some_rows_holds_for_the_cluster(schools, name):
    schools = schools.assign(z=np.sin(schools["school"]), size=np.cos(schools["school"]))
    sparse = schools.assign(**{name: schools[name].where(schools.index % 10 == 4)})
    assert_same_density(*(mlfa.sem(CLUSTER_VALUE, x, cluster="school") for x in (schools, sparse)))
    sparse.loc[[10, 75], name] = 0.123
    with pytest.raises(mlfa.DataError, match=f"'{name}' .* inside the clusters 2, 8"):
        mlfa.sem(CLUSTER_VALUE, sparse, cluster="school")


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (lambda d: np.sin(d["school"]), "'y2' .* constant inside every cluster"),
        (lambda d: 3.0, "'y2' is constant"),
        (lambda d: np.nan, "'y2' is empty"),
        (lambda d: None, "'y2' is empty"),
        (lambda d: d["y1"], "'y1', 'y2' are identical"),
        (lambda d: (5 - 2 * d["y1"]).mask(d.index % 2 == 0), "'y1', 'y2' are identical"),
        (lambda d: d["y1"] + d["y3"], "'y1', 'y2', 'y3' .* determine each other"),
        (lambda d: d["y1"] + np.sin(d["school"]), "'y1', 'y2' .* determine each other"),
        (lambda d: d["y2"].mask(d.index == 7, np.inf), r"'y2' is infinite in 1 row \(index 7\)"),
        (lambda d: d["y2"].round(2).astype(str), "'y2' holds numbers stored as text, such as"),
        (lambda d: d["y2"].astype(object).mask(d.index == 3, "n/a"), "'y2' .* also 'n/a'"),
        (lambda d: pd.Timestamp("2020") + pd.to_timedelta(d.index, "D"), "'y2' holds datetime"),
        (lambda d: pd.cut(d["y2"], 3, labels=list("abc"), ordered=False), "'y2' has unordered"),
    ],
)
def test_an_unusable_column_is_named(build, schools, spoil, words):
    with pytest.raises(mlfa.Error, match=words):
        build(schools.assign(y2=spoil(schools)))


@pytest.mark.parametrize(
    "codes", [[-999], [99], [-99, -98, 999], [-999, -998, -997], [96, 97, 98, 99]]
)
def test_a_missing_value_code_is_pointed_out(build, schools, codes):
    schools.loc[: 3 * len(codes) - 1, "y2"] = codes * 3
    with pytest.warns(mlfa.DataWarning, match=f"'y2' holds '{codes[0]}'"):
        build(schools)


def test_a_binary_response_gets_a_hint_unless_declared(pupils):
    with pytest.warns(mlfa.DataWarning, match="'sex' has only the values 1 and 2"):
        mlfa.sem("sex ~ x1", pupils)
    mlfa.sem("sex ~ x1", pupils, family="gaussian")


@pytest.mark.parametrize("share", [0.0, 1 / 6000, 0.85])
def test_none_one_or_nearly_all_cells_missing(share):
    data = mlfa.datasets.simulate_two_level(100, 20, random_seed=0)
    cells = np.random.default_rng(0).permutation(6000).reshape(2000, 3) < round(6000 * share)
    table = estimates(by_arguments(data.assign(**data[ITEMS].mask(cells))))
    assert_recovers(table, {f"w =~ {x}": 0.8 for x in ITEMS} | {f"{x} ~ girl": 0.2 for x in ITEMS})


@pytest.mark.parametrize(
    "names", [["a b", "c.d/e", "naïve 'f\"'"], ["alpha", "chain", "draw"], ["row", "NA", "1st"]]
)
def test_any_column_names(schools, names, tmp_path):
    renamed = schools.rename(columns=dict(zip([*ITEMS, "school"], [*names, "my/id"], strict=True)))
    for build in (by_text, by_arguments):
        model = build(renamed, names, cluster="my/id")
        assert_same_density(model, build(schools))
        assert list(mlfa.parameters(model)["rhs"][:3]) == names
    result = rough_fit(model)
    table = mlfa.summary(reloaded(result, tmp_path))
    assert list(table["rhs"][:3]) == names
    pd.testing.assert_frame_equal(table, mlfa.summary(result))


@pytest.mark.parametrize("backend", ["numpy_nullable", "pyarrow"])
def test_nullable_and_arrow_dtypes(build, schools, backend):
    plain = with_holes(schools).assign(y1=lambda d: (3 * d["y1"]).round())
    typed = plain.assign(girl=plain["girl"] == 1, school="s" + plain["school"].astype(str))
    typed = typed.convert_dtypes(dtype_backend=backend)
    assert_same_density(build(plain), build(typed))
    kept = restore(rough_fit(build(typed))).data.frame
    pd.testing.assert_frame_equal(kept[ITEMS], typed[ITEMS])


def test_a_misspelt_variable_shows_its_line_and_the_nearest_column(pupils):
    with pytest.raises(
        mlfa.DataError, match=r"(?s)'ageyear' .* mean 'ageyr'.*line 2:\n    f ~ ageyear"
    ):
        mlfa.sem("f =~ x1 + x2 + x3\nf ~ ageyear", pupils)


def test_a_misspelt_argument_shows_the_nearest_column(build, schools):
    with pytest.raises(mlfa.DataError, match="Did you mean 'school'"):
        build(schools, cluster="School")
    with pytest.raises(mlfa.DataError, match="Did you mean 'girl'"):
        build(schools, covariates=["girls"])


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda d: d.to_numpy(), "must be a pandas DataFrame"),
        (lambda d: d.iloc[:0], "no rows"),
        (lambda d: d.cov(), "covariance matrix"),
        (lambda d: d.set_index("school"), "reset_index"),
        (lambda d: pd.concat([d, d["y1"]], axis=1), "2 columns named 'y1'"),
    ],
)
def test_an_unusable_frame(build, schools, change, words):
    with pytest.raises(mlfa.DataError, match=words):
        build(change(schools))


def test_an_item_that_a_group_never_saw(pupils):
    pupils.loc[pupils["school"] == "Pasteur", "x7"] = np.nan
    with pytest.warns(mlfa.IdentificationWarning, match=r"nothing about 'f =~ x7 \[Pasteur\]'"):
        model = mlfa.cfa("f =~ x4 + x5 + x6 + x7", pupils, group="school")
    with pytest.warns(mlfa.ModelWarning, match=r"priors noticeably shape .*x7 \[Pasteur\]"):
        table = estimates(model)
    assert table.loc["x7 ~1 [Pasteur]", "sd"] > 20 * table.loc["x7 ~1 [Grant-White]", "sd"]


def test_clusters_that_cut_across_groups(schools):
    with pytest.warns(mlfa.DataWarning, match="more than one group"):
        mlfa.sem("level: 1\ny1 ~ y2\nlevel: 2\ny1 ~ 1", schools, cluster="school", group="girl")


def test_the_frame_is_neither_changed_nor_shared(build, schools):
    schools = with_holes(schools).rename(columns={"y6": 6})
    before = schools.copy(deep=True)
    model = build(schools)
    expected = rough_fit(model)
    pd.testing.assert_frame_equal(schools, before)
    schools.loc[:, "y1"] = 0.0
    later = rough_fit(model)
    assert later["posterior"].equals(expected["posterior"])
    pd.testing.assert_series_equal(restore(later).data.frame["y1"], before["y1"])


@pytest.mark.parametrize(
    "make",
    [
        lambda d: pd.cut(d["x9"], 2),
        lambda d: d["sex"].map({1: (1, "a"), 2: (2, "b")}),
        lambda d: pd.Categorical(d["sex"].map({1: pd.Period("2020"), 2: pd.Period("2021")})),
        lambda d: pd.Series(
            pd.arrays.ArrowExtensionArray(pa.array(d["school"].astype("category")))
        ),
        lambda d: d["sex"].astype(pd.SparseDtype(int)),
    ],
    ids=["intervals", "tuples", "periods", "dictionary", "sparse"],
)
def test_labels_that_arrow_cannot_hold_still_load(pupils, make, tmp_path):
    pupils["label"] = make(pupils)
    pupils.index = pd.cut(pupils["x8"], 3)
    table = mlfa.summary(reloaded(rough_fit(mlfa.sem("x1 ~ x2", pupils, group="label")), tmp_path))
    assert {str(label) for label in table["group"]} == {str(label) for label in pupils["label"]}


def test_a_binned_predictor_keeps_its_dummies_in_the_fit(pupils):
    model = mlfa.sem("x1 ~ band", pupils.assign(band=pd.qcut(pupils["x2"], 3)))
    table = mlfa.summary(rough_fit(model), standardized=True)
    upper_bands = pd.qcut(pupils["x2"], 3).cat.categories[1:]
    assert list(table.query("op == '~'")["rhs"]) == [f"band[{band}]" for band in upper_bands]
    assert np.isfinite(table["mean"]).all()


@pytest.mark.parametrize(
    ("values", "words"),
    [
        (["."] * 6 + ["1", "2", "3"], "stored as text"),
        (["m", "f", "f "], "only by spaces"),
        (["m", "f", ""], "blank"),
    ],
)
def test_untidy_text_does_not_become_dummies(pupils, values, words):
    with pytest.raises(mlfa.DataError, match=words):
        mlfa.sem("x1 ~ text", pupils.assign(text=np.resize(values, 301)))


def test_a_cluster_value_on_some_rows_holds_inside_a_product(schools):
    schools["w"] = np.sin(schools["school"])
    sparse = schools.assign(w=schools["w"].where(schools.index % 10 == 0))
    syntax = "level: 1\ny1 ~ girl + girl:w\nlevel: 2\ny1 ~ w"
    assert_same_density(*(mlfa.sem(syntax, x, cluster="school") for x in (schools, sparse)))


def test_a_centred_variable_has_no_between_part(build, schools):
    schools["y2"] -= schools.groupby("school")["y2"].transform("mean")
    with pytest.raises(mlfa.DataError, match=r"'y2' .* same mean in every cluster"):
        build(schools)


def test_a_tiny_group(pupils):
    pupils["g"] = pupils.index == 0
    with pytest.warns(mlfa.DataWarning, match="1 rows in group 'True' for 2 variables"):
        mlfa.sem("x1 ~ x2", pupils, group="g", group_equal="regressions")


@pytest.mark.parametrize(("labels", "headers"), [((1.0, 2.0), "12"), (("a ", "b "), "AB")])
def test_group_headers_match_labels_before_positions(pupils, labels, headers):
    data = pupils.assign(half=np.where(pupils.index < 150, labels[1], labels[0]))
    text = "group: {}; x1 ~ 0*x2; group: {}; x1 ~ x2".format(*headers)
    with pytest.warns(mlfa.ModelWarning, match="as the labels"):
        slopes = mlfa.parameters(mlfa.sem(text, data, group="half")).query("op == '~'")
    assert [str(x) for x in slopes.loc[~slopes["free"], "group"]] == [str(labels[0])]


def test_a_category_that_fills_whole_clusters(build, schools):
    arm = np.where(schools.index % 2, "a", "b")
    data = schools.assign(arm=np.where(pd.factorize(schools["school"])[0] % 3, arm, "control"))
    assert "arm[control]" in set(mlfa.parameters(build(data, covariates=["arm"]))["rhs"])


def test_an_ordered_arrow_predictor_keeps_its_reference(pupils):
    kind = pd.Categorical.from_codes(pupils.index % 3, ["low", "mid", "high"], ordered=True)
    data = pupils.assign(c=pd.arrays.ArrowExtensionArray(pa.array(kind)))
    slopes = mlfa.parameters(mlfa.sem("x1 ~ c", data)).query("op == '~'")
    assert slopes["rhs"].tolist() == ["c[mid]", "c[high]"]
