"""Loadings, scores and path diagrams show the numbers of `summary` and `factor_scores`."""

import itertools
import re
from statistics import NormalDist

import numpy as np
import pytest

import pymlfa as mlfa
from pymlfa.results.plots.layout import Graph, arrange
from pymlfa.results.record import restore
from tests.families import FAMILIES
from tests.figures import (
    BLUE,
    GREY,
    ORANGE,
    QUIET,
    assert_close,
    estimates,
    labelled_estimates,
    labels_at,
    legend_colours,
    path_diagram,
    reference_line,
    stored_fit,
    thinned_fit,
)
from tests.handmade import fit_at
from tests.pins.store import REFERENCE


def assert_shows_loadings(figure, table):
    table = table[table["op"] == "=~"]
    factors = table.groupby(["level", "lhs"], sort=False)
    groups = {colour: group for group, colour in legend_colours(figure).items()} or {BLUE: ""}
    assert list(groups.values()) == list(table["group"].unique())
    for panel, ((level, factor), rows) in zip(figure.axes, factors, strict=True):
        several_levels = table["level"].nunique() > 1
        assert panel.get_title() == (f"{factor}\n({level})" if several_levels else factor)
        marks = labelled_estimates(panel)
        assert marks["line_colour"].equals(marks["colour"])
        plotted = list(zip(marks.index, marks["colour"].map(groups), strict=True))
        rows = rows.set_index(["rhs", "group"])
        assert sorted(plotted) == sorted(rows.index)
        assert_close(
            marks[["point", "lower", "upper"]], rows.loc[plotted, ["median", "lower", "upper"]]
        )
        assert reference_line(panel, vertical=True) == 0
        # Only the first column of panels prints the names, so the others must share its rows.
        assert labels_at(figure.axes[0].yaxis, marks["position"]) == list(marks.index)
        assert panel.get_ylim() == figure.axes[0].get_ylim()
    assert figure.axes[0].yaxis.get_tick_params()["labelleft"]


@pytest.mark.parametrize("family", FAMILIES)
def test_plot_loadings_of_each_family(family):
    fit = thinned_fit(family)
    if not FAMILIES[family].factors:
        with pytest.raises(mlfa.ModelError, match="no loadings to plot"):
            mlfa.plot_loadings(fit)
        return
    figure, table = mlfa.plot_loadings(fit), mlfa.summary(fit, standardized=True)
    # A loading fixed at zero, as the slope's on the first occasion, is no loading.
    assert_shows_loadings(figure, table[mlfa.parameters(fit)["value"] != 0])
    assert figure.get_supxlabel() == "Standardised loading, 95% interval"
    assert len({panel.get_xlim() for panel in figure.axes}) == 1


def test_plot_loadings_unstandardised_for_groups_at_two_levels():
    figure = mlfa.plot_loadings(stored_fit(), standardized=False, ci_prob=0.5)
    assert_shows_loadings(figure, mlfa.summary(stored_fit(), ci_prob=0.5))
    assert figure.get_supxlabel() == "Loading, 50% interval"


def assert_shows_scores(figure, scores, variables, unit, ci_prob=0.95):
    assert [panel.get_title() for panel in figure.axes] == variables
    for panel, variable in zip(figure.axes, variables, strict=True):
        ranked = scores.dropna(subset=variable).sort_values(variable)
        means = ranked[variable].to_numpy()
        margins = NormalDist().inv_cdf(0.5 + ci_prob / 2) * ranked[f"{variable}_sd"].to_numpy()
        lower, upper = means - margins, means + margins
        marks = estimates(panel, vertical=True)
        assert_close(
            marks[["position", "point", "lower", "upper"]],
            np.c_[1 + np.arange(len(means)), means, lower, upper],
        )
        assert_close(reference_line(panel, vertical=False), means.mean())
        excludes_average = (lower > means.mean()) | (upper < means.mean())
        assert list(marks["colour"]) == list(np.where(excludes_average, ORANGE, BLUE))
        assert marks["line_colour"].equals(marks["colour"])
        if len(scores) <= 60:
            assert labels_at(panel.xaxis, marks["position"]) == list(map(str, ranked.index))
        assert panel.get_xlabel() == f"{unit}, by rank"
        assert panel.get_ylabel() == f"Score, {ci_prob:.0%} interval"


@pytest.mark.parametrize("family", FAMILIES)
def test_plot_scores_of_each_family(family):
    fit, level = thinned_fit(family), FAMILIES[family].levels[-1]
    try:
        scores = mlfa.factor_scores(fit, level=level, **QUIET)
    except mlfa.ModelError:
        # A level with no factor and no random slope shows the responses' own random effects.
        assert not FAMILIES[family].factors
        scores = mlfa.factor_scores(fit, level=level, effects=True, **QUIET)
    variables = [name for name in scores if f"{name}_sd" in scores]
    unit = "Row" if level == "within" else level
    assert_shows_scores(mlfa.plot_scores(fit, **QUIET), scores, variables, unit)


@pytest.mark.parametrize(("variable", "level"), [("f", "within"), ("y2", "school")])
def test_plot_scores_of_a_chosen_variable_and_level(variable, level):
    figure = mlfa.plot_scores(stored_fit(), variable, level=level, ci_prob=0.5, **QUIET)
    scores = mlfa.factor_scores(stored_fit(), level=level, effects=level == "school", **QUIET)
    assert_shows_scores(figure, scores, [variable], level.replace("within", "Row"), ci_prob=0.5)


def expected_arrows(rows):
    """From the two ends and the marks around the number, to the median and the style."""
    arrows = {}
    for row in rows.itertuples():
        cause, _, moderator = row.rhs.partition(":") if row.is_product else (row.rhs, "", "")
        ends = {"=~": (row.lhs, cause), "~": (cause, row.lhs), "~~": frozenset([row.lhs, cause])}
        includes_zero = row.lower <= 0 <= row.upper
        colour = GREY if includes_zero else ORANGE if row.op == "~~" else BLUE
        arrows[ends[row.op], bool(row.random), moderator] = row.median, includes_zero, colour
    return arrows


def assert_shows_paths(figure, fit, group=None, hidden=(), standardized=True, ci_prob=0.95):
    table = mlfa.summary(fit, standardized=standardized, ci_prob=ci_prob)
    table = table.join(mlfa.parameters(fit)[["value", "random", "rule"]])
    table = table[(table["op"] != ":=") & (table["rule"] != "predictor_model")]
    group = table["group"].iloc[0] if group is None else group
    table, levels = table[table["group"] == group], table["level"].unique()
    factors = set(table.loc[table["op"] == "=~", "lhs"])
    # A product with a factor moderates the factor's path. One of observed variables is a box.
    table = table.assign(is_product=[":" in x and x.split(":")[0] in factors for x in table["rhs"]])
    # A box holds a column of the data, or a dummy or a product made of columns.
    columns = [str(name) for name in restore(fit).data.frame]
    covariances = (table["op"] == "~~") & (table["lhs"] != table["rhs"])
    drawn = (table["op"].isin(["=~", "~"]) | covariances) & ~table.index.isin(hidden)
    drawn &= (table["value"] != 0) | (table["random"] != "")
    for panel, level in zip(figure.axes, levels, strict=True):
        assert panel.get_title() == ", ".join(filter(None, [level * (len(levels) > 1), group]))
        nodes, arrows = path_diagram(panel)
        rows = table[table["level"] == level]
        assert set(rows.loc[rows["op"] == "~~", "lhs"]) <= set(nodes)
        ellipses = {name for name, node in nodes.items() if node.latent}
        assert ellipses == {name for name in nodes if re.split("[:[]", name)[0] not in columns}
        for first, second in itertools.combinations(nodes.values(), 2):
            assert (abs(first.centre - second.centre) > first.half_size + second.half_size).any()
        expected = expected_arrows(table[drawn & (table["level"] == level)])
        for arrow in arrows:
            ends = (frozenset if arrow.two_headed else tuple)([arrow.start, arrow.end])
            number, _, moderator = arrow.label.removeprefix("\u25cf ").partition(" \u00d7 ")
            median, *style = expected.pop((ends, arrow.label.startswith("\u25cf"), moderator))
            # Two decimals, or three significant figures of a large number.
            assert float(number) == pytest.approx(
                median, abs=0.005, rel=0.005 * (abs(median) > 999)
            )
            assert [arrow.dashed, arrow.colour] == style
        assert not expected


@pytest.mark.parametrize("family", [name for name in FAMILIES if name != "lags"])
def test_plot_paths_of_each_family(family):
    assert_shows_paths(mlfa.plot_paths(thinned_fit(family), hide_below=0), thinned_fit(family))


def test_plot_paths_says_that_it_leaves_lags_out():
    with pytest.warns(mlfa.ModelWarning, match="plot_networks draws them"):
        mlfa.plot_paths(thinned_fit("lags"))


@pytest.mark.parametrize("all_edges", [False, True])
def test_plot_networks_labels_the_edges_that_it_should(all_edges):
    fit = mlfa.load(REFERENCE / "dynamic_format_4.nc")
    edges, figure = mlfa.networks(fit), mlfa.plot_networks(fit, all_edges=all_edges)
    is_drawn = all_edges | (edges["lower"] * edges["upper"] > 0)
    assert is_drawn.all() == all_edges
    kinds = [("lagged", 1), ("lagged", 2), ("same_time", 0), ("between", 0)]
    for panel, (network, lag) in zip(figure.axes, kinds, strict=True):
        means = edges["mean"][is_drawn & (edges["network"] == network) & (edges["lag"] == lag)]
        assert [x.get_text() for x in panel.texts] == ["y", "x", *(f"{x:.2f}" for x in means)]


def with_draws(fit, variable, change):
    fit = fit.copy(deep=True)
    fit["posterior"][variable] = change(fit["posterior"][variable])
    return fit


def test_plot_paths_of_a_chosen_group_with_a_random_slope_and_a_product():
    options = {"group": "north", "standardized": False, "ci_prob": 0.5}
    assert_shows_paths(mlfa.plot_paths(stored_fit(), **options), stored_fit(), **options)


@pytest.mark.parametrize(("sd", "hidden"), [(0.1, ["g =~ x1"]), (3, [])])
def test_plot_paths_leaves_out_a_small_loading_under_a_small_variance_prior(pupils, sd, hidden):
    text = f'f =~ x1 + x2 + x3; g =~ x4 + x5 + x6 + prior("normal(0, {sd})")*x1'
    fit = fit_at(mlfa.cfa(text, pupils), *({"g =~ x1": x, "f =~ x2": x} for x in (-0.1, 0.03, 0.2)))
    # The other small loading has the default prior, so it stays, and is dashed.
    assert_shows_paths(mlfa.plot_paths(fit), fit, hidden=hidden)


def test_plot_paths_leaves_out_the_small_cross_loadings_of_exploratory_factors():
    fit = thinned_fit("efa", 100)
    sizes = mlfa.loading_matrix(fit).abs()
    _, arrows = path_diagram(mlfa.plot_paths(fit).axes[0])
    drawn = {x.end: x.start for x in arrows if not x.two_headed}
    assert len(arrows) == 1 + len(sizes)
    assert drawn == sizes.idxmax(axis=1).to_dict()


@pytest.mark.parametrize(("median", "label"), [(1449.0, "1.45e+03"), (-0.0012, "-0.001")])
def test_plot_paths_labels_very_large_and_very_small_estimates(median, label):
    fit = with_draws(stored_fit(), "regressions", lambda x: 0 * x + median)
    _, arrows = path_diagram(mlfa.plot_paths(fit, standardized=False).axes[0])
    assert [arrow.label for arrow in arrows if arrow.start == "sex[girl]"] == [label]


def test_causes_stand_left_of_their_effects_even_in_a_feedback_loop():
    loadings = [("f", "y1"), ("f", "y2"), ("g", "y3")]
    regressions = [("x", "f"), ("f", "g"), ("g", "f"), ("of_items", "y1")]
    names = ["f", "g", "y1", "y2", "y3", "x", "of_items", "unconnected"]
    positions = arrange(Graph(dict.fromkeys(names, 0.3), {"f", "g"}, loadings, regressions))
    across = [positions[name][0] for name in ("x", "f", "g")]
    assert across == sorted(set(across))
    assert len(set(positions.values())) == len(names)


def test_plot_paths_takes_labels_and_positions_and_shows_the_structural_part():
    options = {"labels": {"f": "Verbal"}, "positions": {"g": (7.0, 2.0)}}
    figure = mlfa.plot_paths(thinned_fit("sem"), structural=True, **options)
    nodes, arrows = path_diagram(figure.axes[0])
    assert {(x.start, x.end) for x in arrows} == {("sex[girl]", "Verbal"), ("Verbal", "g")}
    assert nodes["g"].centre.tolist() == [7, 2]


def test_plot_paths_hides_small_paths_and_counts_them(three_factor_fit):
    figure = mlfa.plot_paths(three_factor_fit, hide_below=0.35)
    covariances = [{x.start, x.end} for x in path_diagram(figure.axes[0])[1] if x.two_headed]
    assert covariances == [{"visual", "textual"}, {"visual", "speed"}]
    assert figure.get_supxlabel() == "1 small path is not shown."
