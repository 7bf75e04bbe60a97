"""The plots of misfit show the tables of `ppc` and `residual_correlations`."""

import itertools

import numpy as np
import pandas as pd
import pytest

import pymlfa as mlfa
from tests.families import FAMILIES
from tests.figures import (
    BLUE,
    GREY,
    ORANGE,
    QUIET,
    assert_close,
    labelled_estimates,
    labels_at,
    legend_colours,
    thinned_fit,
    tick_labels,
    visible,
)

# Not the defaults, so that a plot that drops its options shows other numbers than the table.
OPTIONS = {"ci_prob": 0.8, "random_seed": 1, **QUIET}


def place(level, group):
    return f"{level}, {group}" if group else level


def assert_shows_checks(figure, table, most=15):
    parts = table.groupby(["statistic", "level", "group"], sort=False)
    several_places = table.groupby(["level", "group"]).ngroups > 1
    for panel, ((statistic, level, group), rows) in zip(figure.axes, parts, strict=True):
        title = f"{statistic} ({place(level, group)})" if several_places else statistic
        marks, rows = labelled_estimates(panel), rows.set_index("variables")
        if len(rows) > most:
            title += f"\nworst {most} of {len(rows)}"
            misfit = (
                abs(rows["observed"] - rows["mean"]) / (rows["upper"] - rows["lower"])
            ).fillna(0)
            assert marks.index.is_unique
            assert list(misfit[marks.index]) == sorted(misfit, reverse=True)[:most]
            rows = rows.loc[marks.index]
        assert panel.get_title() == title
        assert list(marks.index) == list(rows.index)
        assert panel.yaxis_inverted()
        assert_close(marks[["point", "lower", "upper"]], rows[["observed", "lower", "upper"]])
        inside = rows["observed"].between(rows["lower"], rows["upper"])
        assert list(marks["colour"]) == list(np.where(inside, BLUE, ORANGE))
        assert set(marks["line_colour"]) == {GREY}
    legend = {"replicates": GREY, "observed": BLUE, "observed, outside": ORANGE}
    assert legend_colours(figure) == legend


@pytest.mark.parametrize("family", FAMILIES)
def test_plot_ppc_of_each_family(family):
    """One statistic, which has a panel for each level and group."""
    fit = thinned_fit(family)
    assert_shows_checks(mlfa.plot_ppc(fit, "sd", **OPTIONS), mlfa.ppc(fit, "sd", **OPTIONS))


def test_plot_ppc_by_default_has_a_panel_for_each_statistic():
    fit = thinned_fit("ordinal")
    figure = mlfa.plot_ppc(fit, **OPTIONS)
    assert_shows_checks(figure, mlfa.ppc(fit, **OPTIONS))
    assert "categories\nworst 15 of 22" in [panel.get_title() for panel in figure.axes]


def test_plot_ppc_of_a_chosen_statistic_shows_that_of_the_data():
    fit = thinned_fit("growth")
    (panel,) = mlfa.plot_ppc(fit, "mean", **OPTIONS).axes
    marks = labelled_estimates(panel)
    assert list(marks.index) == ["t1", "t2", "t3", "t4"]
    assert_close(marks["point"], FAMILIES["growth"].data()[marks.index].mean())


def test_plot_ppc_of_a_table_keeps_the_worst_rows_and_marks_those_outside():
    table = pd.DataFrame(
        [
            ("central", 0.1, -1, 1),
            ("far but in a wide interval", 5, -20, 20),
            ("above", 1.5, -1, 1),
            ("on the edge", 1, -1, 1),
            ("below", -0.3, -0.1, 0.1),
        ],
        columns=["variables", "observed", "lower", "upper"],
    ).assign(statistic="sd", level="within", group="", mean=0.0)
    figure = mlfa.plot_ppc(table, most=3)
    assert_shows_checks(figure, table, most=3)
    colours = labelled_estimates(figure.axes[0])["colour"]
    assert list(colours.items()) == [("below", ORANGE), ("above", ORANGE), ("on the edge", BLUE)]


def heat_maps(figure):
    """By title, and without the colour bars."""
    return {panel.get_title(): panel for panel in figure.axes if panel.images}


def pairs_at(panel, positions):
    x, y = np.reshape(positions, (-1, 2)).T
    names = zip(labels_at(panel.xaxis, x), labels_at(panel.yaxis, y), strict=True)
    return [frozenset(pair) for pair in names]


def assert_shows_residuals(figure, table, annotated=True):
    parts = {place(*key): rows for key, rows in table.groupby(["level", "group"])}
    assert sorted(heat_maps(figure)) == sorted(parts)
    for title, panel in heat_maps(figure).items():
        rows = {frozenset([row.lhs, row.rhs]): row for row in parts[title].itertuples()}
        residuals = {pair: row.residual for pair, row in rows.items()}
        (image,) = visible(panel.images)
        cells = image.get_array().filled(np.nan)
        assert list(image.get_extent()) == [-0.5, cells.shape[1] - 0.5, len(cells) - 0.5, -0.5]
        y, x = np.nonzero(~np.isnan(cells))
        assert len(x) == len(rows)
        assert dict(zip(pairs_at(panel, np.c_[x, y]), cells[y, x], strict=True)) == residuals
        # Zero is white, no residual is off the scale, and trivial ones do not look large.
        limit = max(0.1, *np.abs(cells[y, x]))
        assert image.get_clim() == (-limit, limit)
        assert image.colorbar.ax.get_ylabel() == "Observed minus implied"
        texts = visible(panel.texts)
        pairs = pairs_at(panel, [text.get_position() for text in texts])
        printed = {pair: float(text.get_text()) for pair, text in zip(pairs, texts, strict=True)}
        assert printed == (pytest.approx(residuals, abs=0.005) if annotated else {})
        centres = [frame.get_xydata()[:4].mean(axis=0) for frame in visible(panel.lines)]
        assert set(pairs_at(panel, centres)) == {
            pair for pair, row in rows.items() if not row.lower <= row.residual <= row.upper
        }


@pytest.mark.parametrize("family", FAMILIES)
def test_plot_residuals_of_each_family(family):
    fit = thinned_fit(family, draws=6)
    figure = mlfa.plot_residuals(fit, **OPTIONS)
    assert_shows_residuals(figure, mlfa.residual_correlations(fit, **OPTIONS))
    assert figure.axes[0].get_title().startswith("within")


def residual_table(size):
    """In the model's order, which is not the alphabet's. Some residuals lie beyond each end."""
    names = [f"y{k}" for k in range(size, 0, -1)]
    table = pd.DataFrame(itertools.combinations(names, 2), columns=["lhs", "rhs"])
    table["residual"] = np.linspace(-0.3, 0.2, len(table))
    return table.assign(level="within", group="", observed=0.0, lower=-0.25, upper=0.15)


@pytest.mark.parametrize(("size", "annotated"), [(4, True), (15, False)])
def test_plot_residuals_of_a_table_restores_the_model_s_order(size, annotated):
    table = residual_table(size)
    figure = mlfa.plot_residuals(table.sort_values("residual", key=abs))
    assert_shows_residuals(figure, table, annotated)
    assert list(tick_labels(figure.axes[0].xaxis).values()) == list(table["lhs"].unique())
    assert list(tick_labels(figure.axes[0].yaxis).values()) == list(table["rhs"].unique())


def test_the_plots_of_misfit_refuse_another_table():
    checks = mlfa.ppc(thinned_fit("growth"), "sd", **OPTIONS)
    with pytest.raises(mlfa.ModelError, match="the table that residual_correlations returns"):
        mlfa.plot_residuals(checks)
    with pytest.raises(mlfa.ModelError, match="at least one row of the table that ppc returns"):
        mlfa.plot_ppc(checks[:0])
    with pytest.raises(mlfa.ModelError, match="plotted as it is"):
        mlfa.plot_ppc(checks, draws=5)
