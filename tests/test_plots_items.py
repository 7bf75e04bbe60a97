"""The scree plot, the category curves and the information show the numbers of their tables."""

import numpy as np
import pytest

import pymlfa as mlfa
from tests.figures import BLUE, ORANGE, assert_close, curves, points
from tests.helpers import NINE
from tests.test_item_response import ITEMS, MIRT, graded_fit


def test_plot_scree_marks_the_retained_eigenvalues(pupils):
    table = mlfa.parallel_analysis(pupils, items=NINE)
    (panel,) = mlfa.plot_scree(pupils, items=NINE).axes
    assert_close(curves(panel, BLUE)[0], np.c_[table.index, table["eigenvalue"]])
    assert_close(curves(panel, ORANGE)[0, :, 1], table["chance"])
    assert (points(panel)["fill"] == BLUE).tolist() == [True] * 3 + [False] * 6


def test_plot_information_names_each_items_curve_and_adds_them_up(pupils):
    fit = graded_fit(pupils)
    table, (of_items, of_test) = (
        mlfa.item_information(fit).loc["f"],
        mlfa.plot_information(fit).axes,
    )
    names = [text.get_text() for text in of_items.get_legend().get_texts()]
    assert_close([line.get_ydata() for line in of_items.lines], table[names].T)
    assert_close(curves(of_test, BLUE)[0], np.c_[table.index, table.sum(axis=1)])


def test_plot_item_curves_of_one_level_shows_mirts_probabilities(pupils):
    panels = mlfa.plot_item_curves(graded_fit(pupils)).axes
    assert [panel.get_title() for panel in panels] == ITEMS
    plotted = [np.interp(MIRT["theta"], *line.get_data()) for line in panels[0].lines]
    np.testing.assert_allclose(np.transpose(plotted), MIRT["probabilities"], atol=1e-6)
    assert [text.get_text() for text in panels[0].texts] == ["0", "1", "2"]
    with pytest.raises(mlfa.ModelError, match="curves of clusters"):
        mlfa.plot_item_curves(graded_fit(pupils), highlight=[1])
