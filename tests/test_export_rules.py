"""Exports follow the rules of Stata, SPSS, Mplus and R for names, labels and sizes."""

import numpy as np
import pandas as pd
import pyreadstat
import pytest

import pymlfa as mlfa
from tests.helpers import ignoring
from tests.imputed import hot_deck

READERS = {".dta": pyreadstat.read_dta, ".sav": pyreadstat.read_sav}


def with_columns(columns):
    return hot_deck(pd.DataFrame({"y": [1.5, np.nan, 2.5]} | columns))


@pytest.mark.parametrize(
    ("suffix", "legal", "renamed"),
    [
        (
            ".dta",
            ["größe", "class", "_merge", "Y", "ID", "ä" * 32],
            {"x.1": "x_1", "str8": "str8_2", "_n": "_n_2", "1st": "v1st", "ö" * 33: "ö" * 32},
        ),
        (
            ".sav",
            ["größe", "größer", "x.1", "q#2", "id", "ä" * 32],
            {"Y": "Y_2", "end.": "end", "BY": "BY_2", "_x": "v_x", "x" + "ö" * 32: "x" + "ö" * 31},
        ),
    ],
)
def test_only_illegal_names_change(tmp_path, suffix, legal, renamed):
    columns = {name: k for k, name in enumerate([*legal, *renamed])}
    with pytest.warns(mlfa.DataWarning, match="needed other names"):
        assert with_columns(columns).export(tmp_path / f"x{suffix}") == renamed
    written = READERS[suffix](tmp_path / f"x{suffix}")[0]
    assert [written[renamed.get(x, x)][0] for x in columns] == list(columns.values())


def test_the_user_s_id_keeps_its_name_in_stata(tmp_path):
    assert with_columns({"id": [7, 9, 8]}).export(tmp_path / "rows.dta") == {}
    written, meta = pyreadstat.read_dta(tmp_path / "rows.dta")
    assert (list(written), meta.file_label[-6:]) == (["imp", "y", "id"], "id(id)")
    with pytest.warns(mlfa.DataWarning, match=r"m\(imp\) id\(row_id\)"):
        assert with_columns({"id": [7, 7, 8]}).export(tmp_path / "waves.dta") == {}
    written = pd.read_stata(tmp_path / "waves.dta")
    assert (list(written["id"]), list(written["row_id"])) == ([7, 7, 8] * 3, [1, 2, 3] * 3)


@pytest.fixture
def questionnaire(tmp_path):
    """Only the ends of the scale have labels, and the question has 200 characters."""
    pyreadstat.write_sav(
        pd.DataFrame({"trust": [1, 3, np.nan, 5]}),
        tmp_path / "in.sav",
        column_labels=["How much? " * 19 + "Größe: 1-5"],
        variable_value_labels={"trust": {1: "none", 5: "full"}},
    )
    with ignoring():
        return mlfa.read(tmp_path / "in.sav")


def test_labels_are_cut_only_at_the_format_s_limit(questionnaire, tmp_path):
    question = questionnaire.attrs["variable_labels"]["trust"]
    hot_deck(questionnaire).export(tmp_path / "x.sav")
    assert pyreadstat.read_sav(tmp_path / "x.sav")[1].column_labels[-1] == question
    with pytest.warns(mlfa.DataWarning, match="'trust' are longer than Stata allows"):
        hot_deck(questionnaire).export(tmp_path / "x.dta")
    assert pyreadstat.read_dta(tmp_path / "x.dta")[1].column_labels[-1] == question[:80].strip()
    questionnaire.attrs["variable_labels"]["trust"] = "é" * 200
    with pytest.warns(mlfa.DataWarning, match="longer than SPSS allows"):
        hot_deck(questionnaire).export(tmp_path / "y.sav")
    assert pyreadstat.read_sav(tmp_path / "y.sav")[1].column_labels[-1] == "é" * 127


@pytest.mark.parametrize("suffix", READERS)
def test_a_partly_labelled_column_keeps_its_labels_until_it_is_edited(
    questionnaire, tmp_path, suffix
):
    del questionnaire.attrs["variable_labels"]
    imputations, path = hot_deck(questionnaire), tmp_path / f"x{suffix}"
    imputations.export(path)
    written, meta = READERS[suffix](path)
    np.testing.assert_array_equal(written["trust"][:4], [1, 3, np.nan, 5])
    assert meta.variable_value_labels == {"trust": {1: "none", 5: "full"}}
    for frame in imputations:
        frame["trust"] = 6 - frame["trust"]
    imputations.export(path, overwrite=True)
    assert READERS[suffix](path)[1].variable_value_labels == {}


@pytest.mark.parametrize("suffix", [".dta", ".sav", ".dat"])
def test_infinity_is_refused_until_it_is_set_to_missing(tmp_path, suffix):
    imputations = with_columns({"ratio": [1, 2, np.inf]})
    with pytest.raises(mlfa.ExportError, match="'ratio' holds infinite values"):
        imputations.export(tmp_path / f"x{suffix}")
    assert not list(tmp_path.iterdir())
    for frame in imputations:
        frame["ratio"] = frame["ratio"].replace(np.inf, np.nan)
    imputations.export(tmp_path / f"x{suffix}")


@pytest.mark.parametrize("name", ['my "best".dat', "a;b.dat", "now!.dat", "x" * 80 + ".dat"])
def test_a_file_name_that_mplus_cannot_read_is_refused(tmp_path, name):
    with pytest.raises(mlfa.ExportError, match="Mplus cannot read a file named"):
        with_columns({}).export(tmp_path / name)


@pytest.mark.long
def test_mplus_gets_at_most_500_variables_and_records_that_it_can_read(tmp_path):
    imputations = with_columns({f"x{k}": -1e-5 / 3 for k in range(500)})
    with pytest.raises(mlfa.ExportError, match=r"at most 500 variables.* have 501"):
        imputations.export(tmp_path / "x.dat")
    for frame in imputations:
        del frame["x0"]
    imputations.export(tmp_path / "x.dat")
    text = (tmp_path / "x_1.dat").read_text()
    assert max(map(len, text.splitlines())) <= 10_000
    np.testing.assert_array_equal(np.array(text.split(), float).reshape(3, 500), imputations[0])


def test_a_script_for_r_states_the_order_of_categories(tmp_path):
    grade = pd.Categorical(["low", None, 'é"'], ["low", "mid", 'é"'], ordered=True)
    imputations, script = with_columns({"grade": grade}), tmp_path / "x.csv.R"
    imputations.export(tmp_path / "x.csv")
    expected = r'factor(long[[4]], ordered = TRUE, levels = c( "low", "mid", "\U{e9}\U{22}" ))'
    assert expected in " ".join(script.read_text().split())
    # The same script is not in the way of another export, and one that was edited is.
    (tmp_path / "x.csv").unlink()
    imputations.export(tmp_path / "x.csv")
    (tmp_path / "x.csv").unlink()
    script.write_text("mine")
    with pytest.raises(mlfa.ExportError, match=r"'x\.csv\.R' exists already"):
        imputations.export(tmp_path / "x.csv")
    with_columns({}).export(tmp_path / "numbers.csv")
    assert sorted(path.name for path in tmp_path.iterdir()) == ["numbers.csv", "x.csv.R"]
