"""Imputations that another program made, and those that a function has changed."""

import numpy as np
import pandas as pd
import pytest

import pymlfa as mlfa
from tests.imputed import hot_deck


def incomplete():
    columns = {
        "x": [1.5, np.nan, 3.0, 4.0, np.nan],
        "n": pd.array([1, 2, None, 4, 5], dtype="Int64"),
        "text": ["a", "b", None, "a", "b"],
        "grade": pd.Categorical(["low", None, "high", "low", "high"], ["low", "high"], True),
        "flag": pd.array([True, False, True, None, False], dtype="boolean"),
    }
    return pd.DataFrame(columns, index=pd.Index(list("vwxyz"), name="who"))


@pytest.mark.parametrize("suffix", ["csv", "dta", "sav", "nc"])
def test_frames_come_back_as_they_were_and_export(suffix, tmp_path):
    ours = hot_deck(incomplete(), 3)
    taken = mlfa.Imputations.from_frames(incomplete(), (frame.copy() for frame in ours))
    pd.testing.assert_frame_equal(taken.to_long(), ours.to_long())
    assert repr(taken) == repr(ours)
    taken.export(tmp_path / f"imputed.{suffix}")
    assert (tmp_path / f"imputed.{suffix}").stat().st_size


def test_other_dtypes_and_further_columns_are_kept_and_plotted():
    frames = [
        x.assign(n=x["n"].astype(float) + 0.5 * incomplete()["n"].isna(), twice=2 * x["x"])
        for x in hot_deck(incomplete())
    ]
    taken = mlfa.Imputations.from_frames(incomplete(), frames)
    pd.testing.assert_frame_equal(taken[1], frames[1])
    long = taken.to_long()
    assert long.query("`.imp` == 0")["n"].isna().tolist() == incomplete()["n"].isna().tolist()
    assert len(mlfa.plot_imputed(taken).axes) >= 5
    frames[0].iloc[0, 0] = 99.0
    assert taken[0].iloc[0, 0] == 1.5


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda x: x.iloc[::-1], "rows and index"),
        (lambda x: x.drop(columns="n"), "lacks the data's columns 'n'"),
        (
            lambda x: x.assign(x=x["x"] + 0.01),
            r"frames\[1\] differs from the observed values of 'x'",
        ),
        (lambda x: x.assign(text=x["text"].str.upper()), "observed values of 'text'"),
    ],
)
def test_frames_of_other_data_are_refused(change, message):
    first, second = hot_deck(incomplete())
    with pytest.raises(mlfa.DataError, match=message):
        mlfa.Imputations.from_frames(incomplete(), [first, change(second)])


def test_map_leaves_the_first_imputations_as_they_are():
    imputations = hot_deck(incomplete(), 4)

    def add_in_place(frame):
        frame["twice"] = 2 * frame["x"]
        return frame

    long = imputations.map(add_in_place).to_long()
    completed = long[long[".imp"] > 0]
    assert (completed["twice"] == 2 * completed["x"]).all()
    assert "twice" not in imputations.to_long()


@pytest.mark.parametrize("function", [lambda x: None, lambda x: x.head(2), lambda x: x["x"]])
def test_map_needs_a_frame_with_the_same_rows(function):
    with pytest.raises(mlfa.DataError, match="same rows"):
        hot_deck(incomplete()).map(function)
