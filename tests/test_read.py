"""`read` on text, Excel, SPSS and Stata files as people save them, against a clean frame.

A file that is ambiguous must give a message that names the option that settles it.
"""

import gzip
import sys

import numpy as np
import openpyxl
import pandas as pd
import pyreadstat
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pymlfa as mlfa
from tests.fitting import rough_fit
from tests.helpers import ignoring

CLEAN = "school,pupil,score,age\nZürich,1,1.5,11\nBern,2,,12\nBern,3,-0.25,11\n,4,1200.125,13\n"
FRAME = pd.DataFrame(
    {
        "school": ["Zürich", "Bern", "Bern", None],
        "pupil": [1, 2, 3, 4],
        "score": [1.5, np.nan, -0.25, 1200.125],
        "age": [11, 12, 11, 13],
    }
)
SEMICOLONS = CLEAN.replace(",", ";").replace(".", ",")
FILLED = CLEAN.replace(",,", ",NA,").replace("\n,", "\nNA,")


@pytest.fixture
def read(tmp_path):
    def saved(content, name="data.csv", **options):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return mlfa.read(tmp_path / name, **options)

    return saved


def assert_same(first, second):
    pd.testing.assert_frame_equal(first, second, check_exact=True)


SAVED = {
    "clean": CLEAN,
    **{
        name: CLEAN.encode(name)
        for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
    },
    "windows lines": CLEAN.replace("\n", "\r\n"),
    "old mac lines": CLEAN.replace("\n", "\r"),
    "doubled returns": CLEAN.replace("\n", "\r\r\n"),
    "no last line end": CLEAN.rstrip(),
    "tabs": CLEAN.replace(",", "\t"),
    "bars": CLEAN.replace(",", "|"),
    "spaces": "  " + FILLED.replace(",", "   ").replace("\n", " \n "),
    "spaces and decimal commas": FILLED.replace(",", " ").replace(".", ","),
    "semicolons": SEMICOLONS,
    "thousands": SEMICOLONS.replace("1200", "1.200"),
    "quoted thousands": CLEAN.replace("1200.125", '"1,200.125"'),
    "declared separator": "sep=;\n" + SEMICOLONS,
    "title": "Spring tests, 2024\n" + CLEAN,
    "padded title": "Spring tests;;;\nYear:;2024;;\n;;;\n" + SEMICOLONS,
    "title as wide as the table": "Tests, spring, all schools, final\n\n" + CLEAN,
    "title over spaces": "Spring tests\n" + FILLED.replace(",", " "),
    "empty lines": "\n\n" + CLEAN.replace("\n", "\n\n") + ",,,\n,,,\n",
    "empty columns": CLEAN.replace("\n", ",,\n"),
    "margin": "".join(f",{line}\n" for line in CLEAN.splitlines()),
    "padded": CLEAN.replace(",", " ,  ").replace("\n", "\xa0\n"),
    "padded with tabs": CLEAN.replace(",", ",\t"),
    "padded quotes": CLEAN.replace("Bern,", ' "Bern" ,'),
    "NA": FILLED,
    "dots": FILLED.replace("NA", "."),
    "minus sign": CLEAN.replace("-", "\u2212"),
    "pandas": FRAME.to_csv(),
    "R": FILLED.replace("\n", "\n{},", 4)
    .format(1, 2, 3, 4)
    .replace(",", " ")
    .replace("school", '"school"'),
    "Qualtrics": CLEAN.replace(
        "\n", "\nWhere?,Who?,Mark,Age\n" + ",".join(['"{""ImportId"":""Q""}"'] * 4) + "\n", 1
    ),
    "title and spaced commas": "Spring test scores here\n" + CLEAN.replace(",", ", "),
    "gzip": gzip.compress(CLEAN.encode(), mtime=0),
}


@pytest.mark.parametrize("name", SAVED)
def test_a_file_as_saved_gives_the_clean_frame(read, name):
    assert_same(read(SAVED[name]), FRAME)


@settings(max_examples=60)
@given(
    st.lists(st.floats(-1e12, 1e12).filter(lambda x: x % 1), min_size=1, max_size=6),
    st.text('ab ,;\t|"\n=é', max_size=6),
    st.sampled_from([(",", "."), (";", ","), ("\t", "."), ("\t", ",")]),
)
def test_what_pandas_writes_comes_back_exactly(tmp_path_factory, numbers, text, marks):
    path = tmp_path_factory.mktemp("read") / "data.txt"
    frame = pd.DataFrame({"x": [0.5, *numbers], "note": f"a{text}b", "n": 7})
    frame.to_csv(path, sep=marks[0], decimal=marks[1], index=False)
    with ignoring():
        assert_same(mlfa.read(path), frame)


@pytest.mark.parametrize(
    ("encoding", "words"),
    [
        ("cp1252", ["élève", "garçon", "année", "à Genève"]),
        ("cp1252", ["niño", "España", "Cádiz"]),
        ("cp1250", ["Łódź", "Kraków", "Gdańsk", "Wrocław"]),
        ("cp1251", ["Москва", "школа", "девочка", "мальчик", "Санкт-Петербург"]),
        ("cp932", ["東京の学校", "おとこのこ", "おんなのこ"]),
    ],
)
def test_a_guessed_code_page_is_named(read, encoding, words):
    content = "".join(f"{word},{k or 'n'}\n" for k, word in enumerate(["name", *words]))
    with pytest.warns(mlfa.DataWarning, match=f"read as {encoding}.*encoding="):
        assert read(content.encode(encoding))["name"].tolist() == words
    assert read(content.encode(encoding), encoding=encoding)["name"].tolist() == words


def test_missing_codes(read):
    coded = "a;b;c\n-99,0;9;x\n2;-99;refused\n9;1;-99\n"
    expected = pd.DataFrame({"a": [np.nan, 2, 9], "b": [9, np.nan, 1], "c": ["x", None, None]})
    assert_same(read(coded, missing=[-99, "refused"]), expected)
    assert read(coded, missing={"b": 9}).isna().sum().tolist() == [0, 1, 0]


def test_a_code_matches_its_rounded_value_only_in_a_single_precision_column(read, tmp_path):
    incomes = [100_000_000, 99_999_999, 5]
    content = "".join(f"{line}\n" for line in ["income", *incomes])
    assert read(content, missing=99_999_999)["income"].isna().tolist() == [False, True, False]
    stored = pd.DataFrame({"short_": np.float32(incomes), "long_": np.float64(incomes)})
    stored.to_stata(tmp_path / "data.dta", write_index=False)
    assert mlfa.read(tmp_path / "data.dta", missing=99_999_999).count().tolist() == [1, 2]


def test_a_text_column_does_not_decide_the_decimal_mark(read):
    frame = read("ticks\theight\n1,2\t1.752\n3\t1.803\n", text="ticks")
    assert frame["height"].tolist() == [1.752, 1.803]
    assert read("item;x\n1.1;1,5\n1.10;2,5\n", text="item")["x"].tolist() == [1.5, 2.5]


def test_utf_8_may_hold_the_replacement_character(read):
    assert read("town,n\nZ\ufffdrich,1\nGenève,2\n")["town"].tolist() == ["Z\ufffdrich", "Genève"]


def test_a_word_in_missing_is_a_label_and_a_number_a_code(tmp_path):
    labels = {"x": {1: "0", 2: "1", 3: "2", 9: "Refused"}}
    stored = pd.DataFrame({"x": [1.0, 2, 3, 9]})
    pyreadstat.write_sav(stored, tmp_path / "data.sav", variable_value_labels=labels)
    frame = mlfa.read(tmp_path / "data.sav", missing=["Refused", 2])
    assert_same(frame, pd.DataFrame({"x": pd.Categorical(["0", None, "2", None])}))


def test_realcom_files(read):
    content = "1\t0.5\t-9.999e+29\r\n1\t-9.9990000e+029\t3\r\n2\t1.0000000e+000\t4\r\n"
    expected = pd.DataFrame({"v1": [1, 1, 2], "v2": [0.5, np.nan, 1], "v3": [np.nan, 3, 4]})
    with pytest.warns(mlfa.DataWarning, match="no header.*names="):
        assert_same(read(content), expected)
    assert_same(read(content, names=list("abc")), expected.set_axis(list("abc"), axis=1))
    assert read("1,boy,2\n2,girl,3\n", header=0).shape == (2, 3)


def test_text_stays_text(read):
    content = (
        "id,long,note,ok\n007,12345678901234567890,=1+1,TRUE\n7,12345678901234567891,None,false\n"
    )
    assert read(content).to_dict("list") == {
        "id": ["007", "7"],
        "long": ["12345678901234567890", "12345678901234567891"],
        "note": ["=1+1", "None"],
        "ok": [True, False],
    }


@pytest.mark.parametrize(
    ("content", "words", "option", "expected"),
    [
        ("a;b\n1,234;1\n", "'1,234' in line 2.*decimal=", {"decimal": ","}, [1.234]),
        ("a;b\n1.234;1\n", "'1.234' in line 2.*decimal=", {"decimal": ","}, [1234]),
        ("a,b\n1,2\n3\n5,6\n", "Line 3 .* 1 cells where 2.*fill=", {"fill": True}, [1, 3, 5]),
        ("a,b\n1,2\n3,4,5\n5,6\n", "Line 3 .* 3 cells.*skip=", {"skip": 3}, [1, 5]),
        ('a,b\n1,"x\n3,4\n', "quoted cell in line 2", {"skip": 2}, [3]),
        ("a,b\nAge,Score\n1,2\n3,4\n", "Lines 1 and 2 .*header=", {"header": 1, "skip": 2}, [1, 3]),
        ("a,b,c,d\ncm,kg,,\n1,2,x,y\n3,4,x,y\n", "Lines 1 and 2 .*skip=", {"skip": 2}, [1, 3]),
        ("b,a\nx,1\ny,2\nTotal,3\n", "Line 4 .*'Total'.*skip=", {"skip": 4}, [1, 2]),
        ("b,a\nx,1\ny,3\nMean,2\nSD,1\n", "Line 4 .*'Mean'.*skip=", {"skip": [4, 5]}, [1, 3]),
        ("b,a\nx,1\ny,2\nSource: us,\n", "Line 4 .*footnote.*skip=", {"skip": 4}, [1, 2]),
        ("a,b\n\ncm,kg\n1,2\n3,4\n", "Line 1 .*title.*header=", {"header": 1, "skip": 3}, [1, 3]),
        ("a,b,,c\n,x,y,z\n1,2,3,4\n2,3,4,5\n", "Lines 1 and 2", {"header": 1, "skip": 2}, [1, 2]),
        (
            "a,b,,,\n,w,x,y,z\n1,2,3,4,5\n2,3,4,5,6\n",
            "Lines 1 and 2",
            {"header": 1, "skip": 2},
            [1, 2],
        ),
        ("a,b,c\n\n,cm,kg\n1,2,3\n2,3,4\n", "Lines 1 and 3", {"skip": 3}, [1, 2]),
        (
            "b,a\nAnn,\nBob,ill\nCy,3\nDi,5\n",
            "'ill'.*missing=",
            {"missing": {"a": "ill"}},
            [None, None, 3, 5],
        ),
        ('a,b\n"1,2",0.5\n2,1.5\n', "read as text.*text=", {"text": "a"}, ["1,2", "2"]),
        ('a,b\n"1,2",1\n2,2\n', "decimal comma.*decimal=", {"decimal": ","}, [1.2, 2]),
        ('a,b\n"1,234","1,2"\n', "'1,234'.*decimal=", {"text": "b", "decimal": "."}, [1234]),
        ("a,b\n1.1,1\n1.10,2\n", "'1.10'.*text=", {"text": "a"}, ["1.1", "1.10"]),
        ("a,b\n,\n1,1\n,\n", "no value in any cell", {"fill": True}, [None, 1, None]),
        ("a\n1\n\n3\n", "no value in any cell", {"fill": True}, [1, None, 3]),
        ('a\tb\tc\n1\t"\t2\n2\t"\t3\n3\tx\t4\n', "hold whole rows", {"skip": [2, 3]}, [3]),
        (
            "b c\nAnn Lee 3\nBob Ray 4\n",
            "one cell more",
            {"header": 0, "skip": 1, "names": list("bca")},
            [3, 4],
        ),
        ("a,a\n1,2\n", "several columns named 'a'.*names=", {"names": ["a", "b"]}, [1]),
        ("a,b\n1,2\n,\n3,4\n", "no value in any cell.*: 3.*fill=", {"fill": True}, [1, None, 3]),
        (
            "a,b\n1,2\n?,3\n4,5\n6,7\n",
            r"'\?' in line 3.*missing=",
            {"missing": "?"},
            [1, None, 4, 6],
        ),
        ("a,b\n1,2\n3,4\n\nSource: us,\n", "line 5 .*footnote", {"skip": 5}, [1, 3]),
        (
            "a\nNA\nDE\nFR\nZA\nUS\nNZ\n",
            "Namibia.*text=",
            {"text": "a"},
            ["NA", "DE", "FR", "ZA", "US", "NZ"],
        ),
    ],
)
def test_what_is_ambiguous_names_the_option_that_settles_it(read, content, words, option, expected):
    """A warning is an error in these tests."""
    with pytest.raises((mlfa.DataError, mlfa.DataWarning), match=words):
        read(content)
    assert_same(read(content, **option)[["a"]], pd.DataFrame({"a": expected}))


@pytest.mark.parametrize(
    ("content", "options", "words"),
    [
        ("", {}, "is empty"),
        ("a,b\n", {}, "header and no data"),
        (bytes(range(256)), {}, "not text|not utf-8"),
        (b"PK\x03\x04broken", {}, "not a workbook"),
        (b"$FL2 broken", {}, "cannot be read as SPSS"),
        (gzip.compress(b"a,b\n1,2", mtime=0)[:-9], {}, "damaged gzip"),
        (CLEAN.encode("cp1252"), {"encoding": "utf-8"}, "Line 2 .* not utf-8"),
        (CLEAN, {"encoding": "klingon"}, "no encoding"),
        (CLEAN, {"sheet": "a"}, "does not apply"),
        (CLEAN, {"sep": "::"}, "one character"),
        (CLEAN, {"names": ["a"]}, "1 names.*4 columns"),
        (CLEAN, {"missing": {"scor": 9}}, "Did you mean 'score'"),
        (CLEAN, {"header": 9}, "Line 9"),
    ],
)
def test_mistakes(read, content, options, words):
    with pytest.raises(mlfa.Error, match=words):
        read(content, **options)


def test_a_wrong_path(read, tmp_path):
    read(CLEAN)
    with pytest.raises(mlfa.DataError, match=r"Did you mean 'data\.csv'"):
        mlfa.read(tmp_path / "dta.csv")
    with pytest.raises(mlfa.DataError, match="is a folder"):
        mlfa.read(tmp_path)


def test_workbooks(tmp_path, monkeypatch):
    path, book = tmp_path / "data.xlsx", openpyxl.Workbook()
    book.active.append(["About these data"])
    sheet = book.create_sheet("pupils")
    for row in [["Spring tests"], [], *(line.split(",") for line in CLEAN.splitlines())]:
        sheet.append([None, *row])
    sheet["D7"], sheet["D5"], sheet["E4"] = 1200.125, "NA", 11
    book.save(path)
    assert_same(mlfa.read(path), FRAME)
    book.copy_worksheet(sheet).title = "again"
    book.save(path)
    with pytest.raises(mlfa.DataError, match=r"'pupils', 'again'.*sheet="):
        mlfa.read(path)
    with pytest.raises(mlfa.DataError, match="Did you mean 'again'"):
        mlfa.read(path, sheet="agan")
    monkeypatch.setitem(sys.modules, "python_calamine", None)
    assert_same(mlfa.read(path, sheet="again"), FRAME)
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(mlfa.DataError, match="pip install python-calamine"):
        mlfa.read(path)


def test_spss_labels_and_declared_missing_values(tmp_path):
    stored = pd.DataFrame(
        {"agree": [1, 9, 3, 2.0], "age": [20, 998, 999, 31.0], "ends": [1, 4, 7, 7.0]}
    ).assign(town=["b", "", "?", "a"])
    pyreadstat.write_sav(
        stored,
        tmp_path / "data.sav",
        variable_value_labels={
            "agree": {3: "yes", 1: "no", 2: "maybe", 9: "refused"},
            "age": {999: "refused"},
            "ends": {1: "low", 7: "high"},
        },
        missing_ranges={"agree": [9], "age": [{"lo": 900, "hi": 999}], "town": ["?"]},
        variable_measure={"agree": "ordinal"},
    )
    with pytest.warns(mlfa.DataWarning, match="Only some values of 'ends'"):
        frame = mlfa.read(tmp_path / "data.sav")
    agree = pd.Categorical(["no", None, "yes", "maybe"], ["no", "maybe", "yes"], ordered=True)
    expected = pd.DataFrame({"agree": agree, "age": [20, None, None, 31], "ends": [1, 4, 7, 7]})
    assert_same(frame, expected.assign(town=["b", None, None, "a"]))
    assert mlfa.read(tmp_path / "data.sav", labels=False)["agree"].sum() == 6


@pytest.mark.parametrize("version", [114, 117, 118])
def test_stata_files(tmp_path, version):
    frame = FRAME.assign(school=FRAME["school"].fillna(""), sex=[2, 1, 1, 2])
    labels = {"sex": {1: "girl", 2: "boy"}}
    frame.to_stata(tmp_path / "data.dta", write_index=False, version=version, value_labels=labels)
    sex = pd.Categorical(["boy", "girl", "girl", "boy"], ["girl", "boy"])
    encoding = "latin1" if version == 117 else None
    assert_same(mlfa.read(tmp_path / "data.dta", encoding=encoding), FRAME.assign(sex=sex))


def test_stata_codes_without_a_gap_give_the_order(tmp_path, pupils):
    def model(last):
        stored = pupils[["x1", "x2"]].assign(u=np.resize([1, 2, last], len(pupils)))
        labels = {"u": {1: "never", 2: "at times", last: "always"}}
        stored.to_stata(tmp_path / "data.dta", write_index=False, value_labels=labels)
        return mlfa.cfa(
            "f =~ x1 + x2 + u", mlfa.read(tmp_path / "data.dta"), family={"u": "ordinal"}
        )

    assert "u | at times|always" in mlfa.parameters(model(3)).index
    with pytest.warns(mlfa.DataWarning, match="no declared order"):
        model(9)


def test_stata_s_lettered_missing_values(tmp_path):
    pyreadstat.write_dta(
        pd.DataFrame({"x": [1, "a", 2]}),
        tmp_path / "data.dta",
        variable_value_labels={"x": {1: "same", 2: "same", "a": "refused"}},
        missing_user_values={"x": ["a"]},
    )
    expected = pd.DataFrame({"x": pd.Categorical(["same (1)", None, "same (2)"])})
    assert_same(mlfa.read(tmp_path / "data.dta"), expected)


def test_codes_and_descriptions_come_back_in_an_export(tmp_path):
    rng = np.random.default_rng(0)
    stored = pd.DataFrame({"x": rng.normal(size=80), "sex": rng.choice([1, 5, np.nan], 80)})
    labels = {"sex": {1: "girl", 5: "boy"}}
    pyreadstat.write_sav(
        stored, tmp_path / "in.sav", column_labels=["Score", "Sex"], variable_value_labels=labels
    )
    model = mlfa.mixed_response(mlfa.read(tmp_path / "in.sav"))
    mlfa.save(rough_fit(model, draws=100), tmp_path / "fit.nc")
    imputations = mlfa.impute(mlfa.load(tmp_path / "fit.nc"), 2, progressbar=False)
    imputations.export(tmp_path / "out.dta")
    written, meta = pyreadstat.read_dta(tmp_path / "out.dta")
    np.testing.assert_array_equal(written["sex"][:80], stored["sex"])
    assert set(written["sex"][80:]) == {1, 5}
    assert (meta.variable_value_labels, meta.column_labels[2:]) == (labels, ["Score", "Sex"])


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("end", ["\r\n", "\r"])
def test_model_files(tmp_path, pupils, encoding, end):
    lines = ["# Schüler", "größe =~ x1 +", "  x2\xa0+ x3", "", "größe ~ ageyr"]
    (tmp_path / "model.txt").write_bytes(end.join(lines).encode(encoding))
    with ignoring(mlfa.DataWarning):
        tables = [mlfa.parameters(mlfa.sem(x, pupils)) for x in (tmp_path / "model.txt", lines)]
    assert_same(*tables)


@pytest.mark.parametrize(
    "first", ["* * *", "NA NA NA", "1 NA NA", "1 ill 3", "1 - -", ". . 2", "x . ."]
)
def test_a_first_row_with_few_numbers_is_data(read, first):
    with ignoring():
        assert len(read(f"{first}\n1 2 3\n4 5 6\n7 8 9\n", names=list("abc"))) == 4


@pytest.mark.parametrize(
    ("content", "columns", "rows"),
    [
        ("school\nNorth High\nSouth High\nEast High\n", ["school"], 3),
        ("Spring tests\nid,full name\n1,Ann Lee\n2,Bob Ray\n", ["id", "full name"], 2),
        ("Made by,Ann,\n,,\nsex,area,agree\nm,N,yes\nf,S,no\n", ["sex", "area", "agree"], 2),
        ("# of kids,sex\none,m\ntwo,f\n", ["# of kids", "sex"], 2),
        ("country,2019,2020\nUK,5.1,6\nFR,2,3\n", ["country", "2019", "2020"], 2),
        (",0,1\n0,0.5,1.5\n1,2.5,3.5\n", ["0", "1"], 2),
        ('"id" "note"\n"1" 1 "say \\"hi\\""\n"2" 2 "b"\n', ["id", "note"], 2),
        ('"id"\t"x"\n"1"\t1\t1.5\n"2"\t2\t\n', ["id", "x"], 2),
        ("x\n1,5\n2,25\n", ["x"], 2),
        ("id,Income (£),m³\n1,5,2\n".encode("cp1252"), ["id", "Income (£)", "m³"], 1),
    ],
)
def test_the_header_is_found(read, content, columns, rows):
    with ignoring():
        frame = read(content)
    assert (list(frame), len(frame)) == (columns, rows)
