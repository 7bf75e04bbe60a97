"""A long file is read by columns, with the frame and the messages of reading it line by line."""

import warnings

import numpy as np
import pandas as pd
import pytest

import pymlfa as mlfa
from pymlfa.reading import delimited

CELLS = [
    "", "NA", " 7 ", "1,5", "1.500", "1.50", "007", "-99", "85%", "x", "Total", "\u00a0a\u2003",
    '"a,b;c"', '"say ""no"""', ' "late quote"', '"padded" ', '"two\nlines"', "5'10\"", '"open',
    '"a"b', '"R\\"s"', '""', "\u22122", "1e3", "TRUE",
]  # fmt: skip
OPTIONS = [
    {}, {}, {}, {"missing": -99}, {"fill": True}, {"skip": 1200}, {"skip": [2, 1590]},
    {"header": 0}, {"header": 1}, {"names": list("abcd")}, {"text": "score"}, {"decimal": ","},
]  # fmt: skip


def damaged_file(rng):
    """Return the text of 1,600 rows, with a few odd cells and lines."""
    sep = rng.choice([",", ";", "\t"])
    rows = [
        [str(k), f"{rng.normal():.2f}", str(rng.integers(1, 6)), rng.choice(["a", "b"])]
        for k in range(1600)
    ]
    header = ["id", "score", "item", "kind"]
    for _ in range(rng.integers(4)):
        rows[rng.integers(980, 1320)][rng.integers(4)] = rng.choice(CELLS)
    if rng.random() < 0.3:
        odd = [header, [""], [""] * 4, ["1"] * 3, ["1"] * 5, ["A note", "", "", ""]]
        rows.insert(rng.integers(995, 1305), odd[rng.integers(len(odd))])
    tops = [[header], [header], [header[1:]], [["Spring survey"], [""], header], []]
    ends = [[], [], [[""], ["Source: a register"]], [["Total", "1", "2", ""]]]
    lines = [*tops[rng.integers(len(tops))], *rows, *ends[rng.integers(len(ends))]]
    end = rng.choice(["", "", "", sep])
    return "\n".join(sep.join(cells) + end for cells in lines) + rng.choice(["", "\n"])


def outcome(path, options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            frame, error = mlfa.read(path, **options), None
        except mlfa.Error as raised:
            frame, error = pd.DataFrame(), str(raised)
    return frame, [error, *(str(x.message) for x in caught)]


def test_reading_by_columns_changes_nothing(tmp_path, monkeypatch):
    rng, path, parsed = np.random.default_rng(0), tmp_path / "long.csv", []
    parse_middle = delimited.parse_middle

    def counted(*arguments):
        parsed.append(parse_middle(*arguments))
        return parsed[-1]

    for _ in range(40):
        path.write_text(damaged_file(rng), "utf-8")
        options = OPTIONS[rng.integers(len(OPTIONS))]
        monkeypatch.setattr(delimited, "parse_middle", counted)
        frame, messages = outcome(path, options)
        monkeypatch.setattr(delimited, "parse_middle", lambda *arguments: None)
        expected, expected_messages = outcome(path, options)
        assert messages == expected_messages
        pd.testing.assert_frame_equal(frame, expected)
    assert sum(middle is not None for middle in parsed) >= 10


def test_a_message_names_the_line_of_a_cell_in_the_middle(tmp_path):
    lines = ["a,b", *(f"{k % 3},{k % 5}" for k in range(3000))]
    lines[1499] = "1,absent"
    (tmp_path / "x.csv").write_text("\n".join(lines))
    with pytest.warns(mlfa.DataWarning, match="'absent' in line 1500"):
        frame = mlfa.read(tmp_path / "x.csv")
    assert frame["a"].tolist() == [int(line[0]) for line in lines[1:]]
