"""The plots of missing and imputed cells follow from the frames that the user can see."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import pymlfa as mlfa
from tests.figures import (
    BLUE,
    ORANGE,
    QUIET,
    assert_close,
    bars,
    curves,
    labels_at,
    legend_colours,
    points,
    stored_fit,
    tick_labels,
)
from tests.helpers import ignoring


def patterns_of(figure):
    """From left to right: each pattern's printed count, and the labels of its orange cells."""
    (panel,) = figure.axes
    cells = bars(panel)
    cells["label"] = labels_at(panel.yaxis, cells["y"])
    assert len(cells) == len(tick_labels(panel.xaxis)) * len(tick_labels(panel.yaxis))
    return [
        (*labels_at(panel.xaxis, [x]), set(column.loc[column["colour"] == ORANGE, "label"]))
        for x, column in cells.groupby(cells["x"].round())
    ]


def test_plot_missing_shows_the_commonest_patterns_first():
    rows = 2 * [(None, None, 1)] + 1200 * [(1, 1, 1)] + [(1, None, 1)] + 5 * [(None, 1, 1)]
    data = pd.DataFrame(rows, columns=["often", "seldom", "never"])
    expected = [
        ("1,200", set()),
        ("5", {"often (7)"}),
        ("2", {"often (7)", "seldom (3)"}),
        ("1", {"seldom (3)"}),
    ]
    for shown, title in [(25, "4 patterns"), (3, "3 of 4 patterns")]:
        figure = mlfa.plot_missing(data, patterns=shown)
        (panel,) = figure.axes
        assert patterns_of(figure) == expected[:shown]
        assert list(tick_labels(panel.yaxis).values()) == ["never (0)", "seldom (3)", "often (7)"]
        assert panel.get_title(loc="left") == f"{title} in 1,208 rows; missing cells in orange"


def test_plot_missing_of_a_fit_or_its_imputations_shows_the_incomplete_data():
    """Every fifth of this fit's 160 rows lacks y1."""
    for source in (
        stored_fit("mixed"),
        mlfa.impute(stored_fit("mixed"), 1, bounds="observed", **QUIET),
    ):
        assert patterns_of(mlfa.plot_missing(source)) == [("128", set()), ("32", {"y1 (32)"})]


@pytest.fixture(scope="module")
def data():
    """Twelve schools. `region` describes the school, and `y1` holds whole numbers."""
    return mlfa.impute(stored_fit("mixed"), 1, bounds="observed", **QUIET).original


def impute(data):
    """`y1` is a count that the model takes as normal, so its imputations pass its range."""
    return mlfa.impute(stored_fit("mixed"), 2, data=data, bounds={"y1": (None, None)}, **QUIET)


@pytest.mark.parametrize("whole_numbers", [True, False])
def test_plot_imputed_shows_the_densities_of_observed_and_imputed_numbers(data, whole_numbers):
    data = data if whole_numbers else data.assign(y1=data["y1"] + np.sin(data.index))
    imputations = impute(data)
    figure = mlfa.plot_imputed(imputations)
    (panel,) = figure.axes
    assert (panel.get_title(), panel.get_ylabel()) == ("y1 (32 imputed)", "Density")
    assert legend_colours(figure) == {"observed": BLUE, "each imputation": ORANGE}
    histogram = bars(panel)
    left, width = histogram["x"] - histogram["width"] / 2, histogram["width"].iloc[0]

    def density(values):
        """By counting. It integrates to 1 only if no value lies outside the bins."""
        # The smallest and largest values lie on the outer edges, to within rounding.
        edges = np.r_[left.iloc[0] - 1e-9, left[1:], left.iloc[-1] + width + 1e-9]
        return pd.cut(values, edges).value_counts(sort=False) / len(values) / width

    assert_close(histogram["height"], density(data["y1"].dropna()))
    expected = [np.c_[histogram["x"], density(x["y1"][data["y1"].isna()])] for x in imputations]
    assert_close(curves(panel, ORANGE), expected)
    # Edges halfway between whole numbers give every bin equally many of them.
    assert np.allclose(left % 1, 0.5) == whole_numbers


def test_plot_imputed_marks_each_value_where_few_are_imputed(data):
    data = data.assign(y1=data["y1"].fillna(1).mask(data.index < 4))
    imputations = impute(data)
    figure = mlfa.plot_imputed(imputations)
    ((values, heights),) = curves(figure.axes[0], ORANGE).transpose(0, 2, 1)
    assert_close(values, pd.concat(frame["y1"][:4] for frame in imputations))
    assert not heights.any()
    assert legend_colours(figure) == {"observed": BLUE, "imputed": ORANGE}


def test_plot_imputed_shows_shares_of_categories_and_counts_a_cluster_once(data):
    # Three schools have no region, and the others have theirs only on their later rows.
    data = data.assign(
        grade=data["grade"].mask(data.index % 4 == 0),
        region=data["region"].mask(data["school"].isin([1, 2, 12]) | (data.index < 30)),
    )
    imputations = impute(data)
    figure = mlfa.plot_imputed(imputations, ["region", "grade"])
    assert [x.get_title() for x in figure.axes] == ["region (3 imputed)", "grade (40 imputed)"]
    assert legend_colours(figure) == {"observed": BLUE, "each imputation": ORANGE}
    columns = {
        "region": [frame.groupby("school")["region"].first() for frame in (data, *imputations)],
        "grade": [frame["grade"] for frame in (data, *imputations)],
    }
    for panel, (incomplete, *completed) in zip(figure.axes, columns.values(), strict=True):
        observed, dots = bars(panel), points(panel)
        labels = labels_at(panel.xaxis, observed["x"])
        assert sorted(labels) == sorted(incomplete.dropna().unique())
        assert_close(observed["height"], [(incomplete.dropna() == x).mean() for x in labels])
        assert labels_at(panel.xaxis, dots["x"]) == labels * len(completed)
        shares = [(column[incomplete.isna()] == x).mean() for column in completed for x in labels]
        assert_close(dots["y"], shares)
        assert panel.get_ylabel() == "Share"


def test_plot_imputed_refuses_a_frame_and_complete_data(data):
    with pytest.raises(mlfa.ModelError, match="Expected what impute returns, and got DataFrame"):
        mlfa.plot_imputed(data)
    with pytest.raises(mlfa.ModelError, match="No cell was imputed"):
        mlfa.plot_imputed(impute(data.dropna()))


def test_plot_imputed_means_draws_each_chain_of_the_imputed_values():
    fit = mlfa.load(Path(__file__).parent / "reference" / "imputation/format_4.nc")
    with ignoring(mlfa.ConvergenceWarning):
        imputations = mlfa.impute(fit, 6)
    is_missing = imputations.original["y"].isna()
    lines = mlfa.plot_imputed_means(imputations, "y").axes[0].lines
    drawn = np.concatenate([line.get_ydata() for line in lines])
    np.testing.assert_allclose(drawn, [frame["y"][is_missing].mean() for frame in imputations])


def test_plot_imputed_by_a_covariate_has_each_row_once():
    data = pd.DataFrame({"age": np.arange(30.0), "y": np.sqrt(np.arange(30.0))})
    imputations = mlfa.Imputations.from_frames(
        data.assign(y=data["y"].mask(data["age"] < 4)), [data]
    )
    observed, imputed = mlfa.plot_imputed(imputations, by="age").axes[0].collections
    np.testing.assert_allclose(np.r_[imputed.get_offsets(), observed.get_offsets()], data)
    assert len(imputed.get_offsets()) == 4
