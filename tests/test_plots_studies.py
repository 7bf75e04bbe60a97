"""The plots of studies show their tables, here written out so that every case occurs."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pymlfa as mlfa
from tests.figures import (
    BLUE,
    ORANGE,
    assert_close,
    curves,
    estimates,
    labelled_estimates,
    labels_at,
    legend_colours,
    reference_line,
)


def study_table():
    study = pd.DataFrame(
        [(0.01, 0.02, 0.75, 40), (0.3, 0.1, 0.0, 10), (-0.2, 0.05, 1.0, 5), (0.0, 0.01, 0.95, 100)],
        index=["sound", "too high", "too low", "too wide"],
        columns=["bias", "bias_mcse", "coverage", "replications"],
    )
    study.attrs["ci_prob"] = 0.8
    return study


def sensitivity_table():
    """Neither assumption is in order, and no two estimates are equal."""
    parameters = [
        ("y", "~", "x"),
        ("y", "~", "z"),
        ("y", "~", "w"),
        ("y", "~~", "y"),
        ("x", "~", "z"),
    ]
    table = pd.DataFrame(
        [
            (reliability, prior, "within", *parameter)
            for reliability in (0.9, 0.6, 0.7)
            for prior in ("wide", "narrow")
            for parameter in parameters
        ],
        index=list(map(" ".join, parameters)) * 6,
        columns=["reliability", "prior", "level", "lhs", "op", "rhs"],
    )
    means = np.sin(np.arange(len(table)))
    return table.assign(
        free=table["rhs"] != "w",
        mean=means,
        lower=means - 0.1,
        upper=means + 0.3,
        converged=(table["reliability"] > 0.6) | (table["prior"] == "narrow"),
    )


def test_plot_study_shows_bias_and_coverage_with_their_monte_carlo_intervals():
    study = study_table()
    of_bias, of_coverage = mlfa.plot_study(study).axes
    assert [of_bias.get_title(), of_coverage.get_title()] == ["Bias", "Coverage"]
    assert [reference_line(panel, vertical=True) for panel in (of_bias, of_coverage)] == [0, 0.8]
    bias, coverage = labelled_estimates(of_bias), estimates(of_coverage)
    # Only the left panel prints the names, so both are read against its labels.
    assert list(bias.index) == labels_at(of_bias.yaxis, coverage["position"]) == list(study.index)
    assert of_coverage.get_ylim() == of_bias.get_ylim()
    ends = stats.t.interval(0.95, study["replications"] - 1, study["bias"], study["bias_mcse"])
    assert_close(bias[["point", "lower", "upper"]], np.c_[study["bias"], *ends])
    exact = [
        stats.binomtest(round(share * count), count).proportion_ci(method="exact")
        for share, count in zip(study["coverage"], study["replications"], strict=True)
    ]
    assert_close(coverage[["point", "lower", "upper"]], np.c_[study["coverage"], exact])
    for marks, colours in [
        (bias, [BLUE, ORANGE, ORANGE, BLUE]),
        (coverage, [BLUE, ORANGE, BLUE, ORANGE]),
    ]:
        assert list(marks["colour"]) == list(marks["line_colour"]) == colours


@pytest.mark.parametrize(("x", "other"), [(None, "prior"), ("prior", "reliability")])
def test_plot_sensitivity_draws_a_line_for_each_value_of_the_other_assumption(x, other):
    table = sensitivity_table()
    figure, x = mlfa.plot_sensitivity(table, x=x), x or "reliability"
    # By default, the first response's free slopes.
    assert [panel.get_title() for panel in figure.axes] == ["y ~ x", "y ~ z"]
    legend = legend_colours(figure)
    assert list(legend) == [f"{other} = {value}" for value in table[other].unique()]
    for panel in figure.axes:
        assert panel.get_xlabel() == x
        marks = estimates(panel, vertical=True)
        for value, rows in table.loc[panel.get_title()].groupby(other):
            colour = legend[f"{other} = {value}"]
            line = marks[marks["colour"] == colour]
            if x == "prior":
                assert labels_at(panel.xaxis, line["position"]) == list(rows["prior"])
            else:
                rows = rows.sort_values(x)
                # The lines are moved apart, by less than a quarter of the grid's step.
                assert list(line["position"]) == pytest.approx(list(rows[x]), abs=0.025)
            assert_close(line[["point", "lower", "upper"]], rows[["mean", "lower", "upper"]])
            assert_close(curves(panel, colour), [line[["position", "point"]]])
            assert list(line["fill"]) == list(np.where(rows["converged"], colour, "#ffffff"))
            assert set(line["line_colour"]) == {colour}


def test_plot_sensitivity_of_chosen_parameters_along_one_assumption():
    table = sensitivity_table().query("prior == 'wide'").drop(columns="prior")
    figure = mlfa.plot_sensitivity(table, ["y ~~ y", "x ~ z"])
    assert not figure.legends
    for panel, name in zip(figure.axes, ["y ~~ y", "x ~ z"], strict=True):
        assert panel.get_title() == name
        assert_close(
            estimates(panel, vertical=True)[["position", "point", "lower", "upper"]],
            table.loc[name, ["reliability", "mean", "lower", "upper"]].sort_values("reliability"),
        )


def test_the_plots_of_studies_refuse_another_table():
    with pytest.raises(mlfa.ModelError, match="the table that simulation_study returns"):
        mlfa.plot_study(sensitivity_table())
    with pytest.raises(mlfa.ModelError, match="the table that sensitivity returns"):
        mlfa.plot_sensitivity(study_table())
