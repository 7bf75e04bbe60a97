"""Every public plot can be rendered, and has tests of its numbers in the files beside this one."""

from pathlib import Path

import numpy as np
import pytest

import pymlfa as mlfa
from pymlfa.results.plots.canvas import shortened
from tests.figures import QUIET, stored_fit, thinned_fit
from tests.pins.store import REFERENCE
from tests.test_plots_misfit import residual_table
from tests.test_plots_studies import sensitivity_table, study_table

PLOTS = [name for name in mlfa.__all__ if name.startswith("plot_")]

# Small figures, since rendering takes time for each panel and each label.
EXAMPLES = {
    "plot_imputed": lambda plot: plot(
        mlfa.impute(stored_fit("mixed"), 2, bounds="observed", **QUIET)
    ),
    "plot_imputed_means": lambda plot: plot(
        mlfa.load(Path(__file__).parent / "reference" / "imputation/format_4.nc"), "y"
    ),
    "plot_information": lambda plot: plot(thinned_fit("ordinal")),
    "plot_interaction": lambda plot: plot(thinned_fit("products"), "y6 ~ f"),
    "plot_networks": lambda plot: plot(
        mlfa.load(REFERENCE / "dynamic_format_4.nc"), all_edges=True
    ),
    "plot_item_curves": lambda plot: plot(stored_fit("random_item_irt"), highlight=[2], **QUIET),
    "plot_loading_spread": lambda plot: plot(stored_fit("random_item_irt"), **QUIET),
    "plot_loadings": lambda plot: plot(stored_fit()),
    "plot_missing": lambda plot: plot(stored_fit("mixed")),
    "plot_paths": lambda plot: plot(thinned_fit("growth")),
    "plot_ppc": lambda plot: plot(stored_fit("mixed"), "icc", draws=2, **QUIET),
    "plot_ranks": lambda plot: plot(stored_fit(), level="school", **QUIET),
    "plot_residuals": lambda plot: plot(residual_table(4)),
    "plot_scores": lambda plot: plot(stored_fit(), level="school", **QUIET),
    "plot_scree": lambda plot: plot(mlfa.datasets.holzinger_swineford(), items=["x1", "x2", "x4"]),
    "plot_sensitivity": lambda plot: plot(sensitivity_table(), "y ~ x"),
    "plot_study": lambda plot: plot(study_table()),
    "plot_trace": lambda plot: plot(stored_fit(), most=1),
}


def test_every_plot_has_an_example_and_a_test_of_its_numbers():
    assert sorted(EXAMPLES) == sorted(PLOTS)
    source = "".join(path.read_text() for path in Path(__file__).parent.glob("test_plots_*.py"))
    assert not [name for name in PLOTS if f"def test_{name}_" not in source]


# Matplotlib warns where it finds no layout that fits, or no glyph for a character.
@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("name", PLOTS)
def test_each_panel_is_rendered_in_colour(name):
    """Frames, ticks and text are black or grey, so only the data put colour inside a panel."""
    figure = EXAMPLES[name](getattr(mlfa, name))
    figure.set_dpi(50)
    figure.canvas.draw()
    colours = np.asarray(figure.canvas.buffer_rgba())[::-1, :, :3]
    assert figure.axes
    for panel in figure.axes:
        left, bottom, right, top = panel.get_window_extent().extents.astype(int)
        assert np.ptp(colours[bottom:top, left:right], axis=-1).max() > 50


@pytest.mark.parametrize(
    ("name", "label"),
    [
        ("short", "short"),
        ("reading_score_at_age_11", "reading_\u2026_age_11"),
        ("reading_score_1, reading_score_2", "read\u2026e_1, read\u2026e_2"),
        ("$5 to $9", r"\$5 to \$9"),
    ],
)
def test_a_label_keeps_the_ends_of_a_long_name_and_is_never_mathematics(name, label):
    assert shortened(name, 16) == label
