"""Exported imputations, read back with other libraries and compared with `to_long`.

No export may overwrite a file unasked, or leave one half written.
"""

import re

import numpy as np
import pandas as pd
import pyreadstat
import pytest
import xarray as xr

import pymlfa as mlfa
from tests.families import survey_fit
from tests.helpers import ignoring
from tests.survey import survey

NUMBERS, LABELS = (
    ["score", "age", "girl", "budget", "pupil_id"],
    ["grade", "language", "sector", "meals"],
)
ODD = {
    "id": 1,
    "Größe (cm)": 2.5,
    "with": 3,
    "a very long name, the first": 4,
    "a very long name, the second": 5,
    "年齢": 6,
    "SCORE": 7,
}


@pytest.fixture(scope="module")
def imputations():
    return mlfa.impute(survey_fit(), 3, progressbar=False)


def with_columns(**columns):
    """Return two imputations of 60 rows of the survey, with these columns added."""
    return mlfa.impute(survey_fit(), 2, data=survey()[:60].assign(**columns), progressbar=False)


def assert_same_cells(exported, long):
    np.testing.assert_allclose(
        exported[NUMBERS].astype(float), long[NUMBERS].astype(float), rtol=1e-14
    )
    for name in [*LABELS, "remark", "school", "pupil"]:
        texts = [
            frame[name].astype(object).map(str, na_action="ignore").fillna("")
            for frame in (exported, long)
        ]
        assert list(texts[0]) == list(texts[1])
    assert list(pd.to_datetime(exported["seen_on"])) == list(long["seen_on"])


def test_the_long_frame_starts_with_the_original(imputations):
    long, data = imputations.to_long(), survey().reset_index()
    assert list(long) == [".imp", ".id", *data]
    assert list(long[".id"]) == list(range(1, 481)) * 4
    for number, frame in enumerate([data, *(x.reset_index() for x in imputations)]):
        pd.testing.assert_frame_equal(
            long[long[".imp"] == number].iloc[:, 2:].reset_index(drop=True), frame
        )


def test_csv(imputations, tmp_path):
    assert imputations.export(tmp_path / "x.csv") == {}
    exported = pd.read_csv(tmp_path / "x.csv", float_precision="round_trip")
    assert list(exported) == list(imputations.to_long())
    assert_same_cells(exported, imputations.to_long())
    assert ",NA," in (tmp_path / "x.csv").read_text()


def test_stata(imputations, tmp_path):
    imputations.export(tmp_path / "x.dta")
    long = imputations.to_long()
    for exported in (
        pd.read_stata(tmp_path / "x.dta"),
        pyreadstat.read_dta(tmp_path / "x.dta", apply_value_formats=True)[0],
    ):
        assert_same_cells(exported, long)
        np.testing.assert_array_equal(exported[["imp", "id"]], long[[".imp", ".id"]])
    assert list(pd.read_stata(tmp_path / "x.dta")["grade"].cat.categories) == ["low", "mid", "high"]


def test_spss(imputations, tmp_path):
    imputations.export(tmp_path / "x", format="spss")
    exported, meta = pyreadstat.read_sav(tmp_path / "x", apply_value_formats=True)
    assert_same_cells(exported, imputations.to_long())
    assert list(exported["Imputation_"]) == list(imputations.to_long()[".imp"])
    assert meta.variable_value_labels["sector"] == {0: "state", 1: "private"}
    assert (meta.variable_measure["grade"], meta.variable_measure["language"]) == (
        "ordinal",
        "nominal",
    )


def test_mplus(imputations, tmp_path):
    imputations.export(tmp_path / "x.dat")
    syntax, files = (tmp_path / "x.inp").read_text(), (tmp_path / "x.dat").read_text().split()
    assert 'FILE = "x.dat";\n  TYPE = IMPUTATION;' in syntax
    assert max(map(len, syntax.splitlines())) <= 90
    names = re.search(r"NAMES = (.*?);", syntax, re.DOTALL)[1].split()
    exported = pd.concat(
        [pd.read_csv(tmp_path / x, sep=" ", names=names, na_values=".") for x in files],
        ignore_index=True,
    )
    assert all(dtype.kind in "if" for dtype in exported.dtypes)
    for name, lines in re.findall(
        r'^(\w+): ".*"\n((?:  .*\n)+)', (tmp_path / "x_codebook.txt").read_text(), re.MULTILINE
    ):
        exported[name] = exported[name].map(
            {int(k): x for k, x in re.findall(r'(\d+) = "(.*)"', lines)}
        )
    assert_same_cells(exported, imputations.to_long()[480:])


def test_netcdf(imputations, tmp_path):
    imputations.export(tmp_path / "x.nc")
    with xr.open_dataset(tmp_path / "x.nc") as dataset:
        assert list(dataset["imputation"]) == [1, 2, 3]
        np.testing.assert_array_equal(
            dataset["imputed"].sel(variable="score"), survey()["score"].isna()
        )
        exported = dataset.drop_dims("variable").to_dataframe(["imputation", "row"])
    assert_same_cells(exported.assign(meals=exported["meals"] > 0), imputations.to_long()[480:])


LONG = ["a_very_long_name_the_first", "a_very_long_name_the_second"]
LEGAL_NAMES = {
    ".dta": ["id", "Größe_cm", "with_2", *LONG, "年齢", "SCORE"],
    ".sav": ["id", "Größe_cm", "with_2", *LONG, "年齢", "SCORE_2"],
    ".dat": ["id", "Grosse_c", "with_2", "a_very_l", "a_very_2", "v", "SCORE_2"],
}


@pytest.mark.parametrize("suffix", LEGAL_NAMES)
def test_names_are_made_legal_and_reported(tmp_path, suffix):
    with pytest.warns(mlfa.DataWarning) as caught:
        renamed = with_columns(**ODD).export(tmp_path / f"x{suffix}")
    assert "'Größe (cm)' is 'Gr" in str(caught[-1].message)
    assert [renamed.get(name, name) for name in ODD] == LEGAL_NAMES[suffix]
    assert "score" not in renamed
    if suffix != ".dat":
        exported, meta = (pyreadstat.read_dta if suffix == ".dta" else pyreadstat.read_sav)(
            tmp_path / f"x{suffix}"
        )
        for name, value in ODD.items():
            assert (exported[renamed.get(name, name)] == value).all()
            assert meta.column_names_to_labels[renamed.get(name, name)] == name


@pytest.mark.parametrize("suffix", [".csv", ".dta", ".sav", ".nc"])
def test_awkward_columns_keep_their_content(tmp_path, suffix):
    columns = {"big": 2**60 + 1, "wait": pd.Timedelta("36h"), "said": 'é, "x"\ny', "none": np.nan}
    with_columns(**columns).export(path := tmp_path / f"x{suffix}")
    read = {
        ".csv": pd.read_csv,
        ".dta": pd.read_stata,
        ".sav": pd.read_spss,
        ".nc": lambda x: xr.load_dataset(x)[list(columns)].to_dataframe(),
    }
    row = read[suffix](path).iloc[-1]
    assert (int(row["big"]), pd.Timedelta(row["wait"]), row["said"]) == tuple(columns.values())[:3]
    assert np.isnan(row["none"])


def test_formulas_stay_text_for_a_spreadsheet(tmp_path):
    imputations = with_columns(**{"remark": "=1+1", "@sum": -2})
    with pytest.warns(mlfa.DataWarning, match="'remark', '@sum' holds text that a spreadsheet"):
        imputations.export(tmp_path / "r.csv")
    assert set(pd.read_csv(tmp_path / "r.csv")["remark"]) == {"=1+1"}
    with ignoring():
        imputations.export(tmp_path / "sheet.csv", spreadsheet=True)
    assert pd.read_csv(tmp_path / "sheet.csv").iloc[0][["remark", "'@sum"]].tolist() == [
        "'=1+1",
        -2,
    ]


def test_plausible_values_are_missing_in_the_original_block(three_factor_fit):
    long = mlfa.impute(three_factor_fit, 2, plausible_values=True, progressbar=False).to_long()
    assert list(long.groupby(".imp")["visual"].count()) == [0, 301, 301]


def test_nothing_is_overwritten_unasked(imputations, tmp_path):
    (tmp_path / "x_2.dat").write_text("mine")
    with pytest.raises(mlfa.ExportError, match=r"'x_2\.dat' exists already"):
        imputations.export(tmp_path / "x.dat")
    assert [path.name for path in tmp_path.iterdir()] == ["x_2.dat"]
    imputations.export(tmp_path / "x.dat", overwrite=True)
    assert len((tmp_path / "x_2.dat").read_text().splitlines()) == 480


@pytest.mark.parametrize("suffix", [".csv", ".dat"])
def test_a_failure_leaves_the_folder_as_it_was(imputations, tmp_path, monkeypatch, suffix):
    calls, write = [], pd.DataFrame.to_csv

    def failing(*args, **kwargs):
        calls.append(write(*args, **kwargs))
        if len(calls) == 2:
            raise OSError("No space left on device")

    monkeypatch.setattr(pd.DataFrame, "to_csv", failing)
    (tmp_path / f"x{suffix}").write_text("mine")
    with pytest.raises(OSError, match="No space"):
        imputations.export(tmp_path / f"x{suffix}", overwrite=True)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("x.txt", {}, "give format="),
        ("x.csv", {"format": "sas"}, "format must be one of"),
        ("no/x.csv", {}, "folder does not exist"),
        ("x.dta", {"spreadsheet": True}, "for the csv format"),
    ],
)
def test_mistakes_are_named(imputations, tmp_path, name, options, message):
    with pytest.raises(mlfa.Error, match=message):
        imputations.export(tmp_path / name, **options)


def test_mplus_keeps_every_digit(tmp_path):
    with_columns(big=1234567890123450 + np.arange(60)).export(tmp_path / "x.dat")
    last = [line.split()[-1] for line in (tmp_path / "x_1.dat").read_text().splitlines()]
    assert last == [str(1234567890123450 + k) for k in range(60)]
