"""Files as survey programs, Fortran and people write them give the right numbers, or a message."""

import numpy as np
import openpyxl
import pandas as pd
import pytest

import pymlfa as mlfa
from tests.helpers import ignoring

ANSWERS = [[f"2024-03-{k + 1:02}", f"R_{k:010}", "ab"[k % 2], "xyz"[k % 3]] for k in range(12)]
NAMES = ["StartDate", "ResponseId", "Q1", "Q2"]
QUESTIONS = ["Start Date", "Response ID", "I like school", "I like maths"]
IMPORT_IDS = ['"{""ImportId"":""Q""}"'] * 4


@pytest.fixture
def read(tmp_path):
    def saved(content, **options):
        lines = content if isinstance(content, str) else "\n".join(map(",".join, content))
        (tmp_path / "data.csv").write_text(lines, "utf-8")
        return mlfa.read(tmp_path / "data.csv", **options)

    return saved


@pytest.mark.parametrize(
    "top",
    [
        [NAMES, QUESTIONS],
        [NAMES, ["Startdatum", "Antwort-ID", "Schule", "Mathe"]],
        [NAMES, IMPORT_IDS],
        [["Spring survey"], NAMES, IMPORT_IDS],
        [["Spring survey"], NAMES, QUESTIONS, IMPORT_IDS],
    ],
)
def test_qualtrics_s_extra_rows_are_left_out(read, top):
    assert read(top + ANSWERS).equals(pd.DataFrame(ANSWERS, columns=NAMES))


def test_a_qualtrics_workbook_and_its_questions_as_names(tmp_path):
    book = openpyxl.Workbook()
    for row in [NAMES, QUESTIONS, *ANSWERS]:
        book.active.append(row)
    book.save(tmp_path / "data.xlsx")
    assert mlfa.read(tmp_path / "data.xlsx").equals(pd.DataFrame(ANSWERS, columns=NAMES))
    assert list(mlfa.read(tmp_path / "data.xlsx", header=2)) == QUESTIONS


def test_an_unusual_first_respondent_stays_in_silence(read):
    assert len(read([NAMES, ["2024-02-01", "preview", "c", "w"], *ANSWERS])) == 13
    assert len(read([NAMES[1:], ["FS_0123456789", "c", "x"], *(x[1:] for x in ANSWERS)])) == 13


@pytest.mark.parametrize(
    "second", [["Day", "Who", "How often?", "Where?"], ["", "", "Response", "Response"]]
)
def test_another_program_s_second_header_is_named(read, second):
    rows = [["when", "who", "q1", "q2"], second, *ANSWERS, *ANSWERS]
    with pytest.warns(mlfa.DataWarning, match="Line 2 .* second header.*skip=.*header="):
        assert len(read(rows)) == 25
    assert (len(read(rows, skip=2)), len(read(rows, header=1))) == (24, 25)


def test_the_header_of_an_appended_file_is_named(read):
    rows = [NAMES, *ANSWERS, NAMES, *ANSWERS]
    with pytest.warns(mlfa.DataWarning, match="comes again.*line 14.*skip="):
        read(rows)
    assert len(read(rows, skip=14)) == 24


@pytest.mark.parametrize(
    "content",
    [
        "Body height,Body weight\n\ncm,kg\n1,2\n3,4\n",
        "Body height\tWeight, dressed\n\ncm\tkg\n1\t2\n3\t4\n",
        "Body height,Body weight,\n\ncm,kg,note\n1,2,a\n3,4,b\n",
    ],
)
def test_a_header_with_spaces_is_not_passed_over_in_silence(read, content):
    with pytest.warns(mlfa.DataWarning, match="Line 1 .*title.*header="):
        read(content)
    assert read(content, header=1, skip=3)["Body height"].tolist() == [1, 3]


def test_a_case_below_a_blank_line_is_not_the_header(read):
    content = "Sex of pupil,Test score\n\nboy,absent\ngirl,3\nboy,4\ngirl,5\n"
    with pytest.warns(mlfa.DataWarning, match="'Test score' was read as text"):
        assert len(read(content)) == 4


def test_repeated_names_are_numbered(read):
    content = "done,x,done,done_2,done\n1,2,3,4,5\n"
    with pytest.warns(mlfa.DataWarning, match="named 'done'.*'done_3', 'done_4'.*names="):
        assert read(content).iloc[0].to_dict() == {
            "done": 1, "x": 2, "done_3": 3, "done_2": 4, "done_4": 5
        }  # fmt: skip
    assert list(read(content, names=list("abcde"), header=1)) == list("abcde")
    with pytest.raises(mlfa.DataError, match="'a' more than once"):
        read(content, names=list("abcda"), header=1)


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (["85%", "", "7,5 %", "-3%"], [85, np.nan, 7.5, -3]),
        (["$1,200.50", "-99", "-$3", "$1,300"], [1200.5, np.nan, -3, 1300]),
        (["12,50\u00a0€", "3 €"], [12.5, 3]),
    ],
)
def test_percentages_and_money_are_numbers(read, cells, expected):
    content = "id;a\n" + "".join(f"1;{cell}\n" for cell in cells)
    with pytest.warns(mlfa.DataWarning, match="'a' was read as numbers without.*text="):
        np.testing.assert_array_equal(read(content, missing=-99)["a"], expected)
    assert read(content, text="a")["a"][0] == cells[0]


@pytest.mark.parametrize(
    ("cells", "culprit"),
    [
        (["85%", "90%", "0.9"], "0.9"),
        (["85%", "ill", "90%"], "ill"),
        (["$1,200", "$3"], r"\$1,200"),
    ],
)
def test_amounts_that_are_in_doubt_stay_text(read, cells, culprit):
    with pytest.warns(mlfa.DataWarning, match=f"read as text, because of '{culprit}'"):
        assert read("id;a\n" + "".join(f"1;{cell}\n" for cell in cells))["a"].tolist() == cells


@pytest.mark.parametrize("sep", [",", ";"])
def test_each_column_may_have_its_own_decimal_mark(read, sep):
    rows = [["h", "w", "bmi"], ['"1,71"', '"60,5"', "20.7"], ['"1,90"', "88", "24.4"]]
    content = "\n".join(map(sep.join, rows))
    expected = {"h": [1.71, 1.9], "w": [60.5, 88], "bmi": [20.7, 24.4]}
    for decimal in (None, "."):
        with pytest.warns(mlfa.DataWarning, match="decimal comma. Confirm"):
            assert read(content, decimal=decimal).to_dict("list") == expected
    assert read(content, decimal=",").to_dict("list") == expected


def test_three_decimals_are_not_taken_for_thousands_in_silence(read):
    content = "h;bmi;ratio\n1,71;20.7;1.125\n1,90;24.4;2.250\n"
    with pytest.warns(mlfa.DataWarning, match=r"'1\.125' .* thousands.*decimal='\.'"):
        read(content, decimal=",")
    with pytest.warns(mlfa.DataWarning, match="decimal comma"):
        assert read(content, decimal=".").iloc[0].tolist() == [1.71, 20.7, 1.125]


def test_a_slip_does_not_overrule_the_stated_mark(read):
    with pytest.warns(mlfa.DataWarning, match=r"read as text, because of '1\.50'"):
        read("a;b\n1.200;1\n2.400;1\n1.50;1\n", decimal=",")


def test_fortran_s_exponents(read):
    frame = read(" 1.2500D-01 -.5d+2 1D2\n 3.0000D+00 0.1D1 3D4\n", names=list("abc"))
    assert frame.to_dict("list") == {"a": [0.125, 3], "b": [-50, 1], "c": ["1D2", "3D4"]}


def test_records_over_several_lines(read):
    content, names = "1 2 3\n4 *\n6 7 8\n9 -99\n11 12 13\n14 15\n", list("abcde")
    expected = [[1, 2, 3, 4, np.nan], [6, 7, 8, 9, np.nan], [11, 12, 13, 14, 15]]
    np.testing.assert_array_equal(read(content, names=names, missing=-99), expected)
    with pytest.raises(mlfa.DataError, match=r"several lines, name all its values in names="):
        read(content)
    damaged = content.replace("7 ", "")
    with pytest.raises(mlfa.DataError, match=r"begins in line 3 .* 5 values.*skip="):
        read(damaged, names=names)
    assert read(damaged, names=names, skip=[3, 4])["a"].tolist() == [1, 11]


def test_too_many_names_do_not_join_lines_in_silence(read):
    content = "1 2\n3 4\n5 6\n7 8\n"
    with pytest.warns(mlfa.DataWarning, match="4 lines were read as 2 records"):
        assert read(content, names=list("abcd"))["d"].tolist() == [4, 8]
    with ignoring(), pytest.raises(mlfa.DataError, match=r"3 names.*2 columns"):
        read(content, names=list("abc"))
