"""The plots of clusters follow from `cluster_parameters` and `cluster_ranks`."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import ndtr

import pymlfa as mlfa
from tests.figures import (
    BLUE,
    GREY,
    ORANGE,
    QUIET,
    assert_close,
    curves,
    estimates,
    intervals,
    labels_at,
    legend_colours,
    points,
    reference_line,
    stored_fit,
    thinned_fit,
    tick_labels,
)

# One draw has no sd, and these tests read only its values.
pytestmark = pytest.mark.filterwarnings(
    "ignore:Degrees of freedom <= 0", "ignore:invalid value encountered in divide"
)


def one_draw(fit):
    return fit.isel(chain=[0], draw=[0])


def two_draws(name):
    fit = stored_fit(name) if name == "random_item_irt" else thinned_fit(name)
    return fit.isel(chain=[0], draw=[0, -1])


def cluster_means(fit, level=None):
    """Clusters x parameters."""
    return mlfa.cluster_parameters(fit, level=level, **QUIET)["mean"].unstack()


def cluster_draws(fit, level):
    """Clusters x parameters in each of a fit's two draws, which lie at mean +- sd / sqrt(2)."""
    table = mlfa.cluster_parameters(fit, level=level, **QUIET)
    means, sds = table["mean"].unstack(), table["sd"].unstack()
    deviations = np.sign(cluster_means(one_draw(fit), level) - means) * sds / np.sqrt(2)
    return means + deviations, means - deviations


def grey_curves(panel):
    """The factor's values, and clusters x the expected answers at them."""
    factor, answers = curves(panel, GREY).transpose(2, 0, 1)
    assert (factor == factor[0]).all()
    return factor[0], answers


def test_plot_item_curves_of_ratings_are_each_person_s_regression_lines():
    figure = mlfa.plot_item_curves(thinned_fit("idfa"), highlight=["s7", "s2"], **QUIET)
    persons, legend = cluster_means(thinned_fit("idfa")), legend_colours(figure)
    assert sorted(legend) == ["s2", "s7"]
    assert figure.get_supylabel() == "Expected answer"
    for panel, item in zip(figure.axes, ["y1", "y2", "y3", "y4"], strict=True):
        assert (panel.get_title(), panel.get_xlabel()) == (item, "factor")
        factor, answers = grey_curves(panel)
        slopes = pd.DataFrame(np.outer(persons[f"loading[{item}]"], factor), persons.index)
        lines = slopes.add(persons[f"{item} ~1"], axis=0)
        assert_close(answers, lines)
        for person, colour in legend.items():
            assert_close(curves(panel, colour), [np.c_[factor, lines.loc[person]]])


@pytest.mark.parametrize(
    ("name", "level", "item", "discrimination"),
    [
        ("random_loading_irt", "country", "u2", "discrimination[u2]"),
        ("random_item_irt", "h", "y1", "discrimination"),
    ],
)
def test_plot_item_curves_of_a_binary_item_average_its_ogives(name, level, item, discrimination):
    """The mean of the draws' curves, which is flatter than the curve at the posterior means."""
    fit = two_draws(name)
    (panel,) = mlfa.plot_item_curves(fit, item, **QUIET).axes
    assert (panel.get_title(), panel.get_xlabel()) == (item, "ability")
    ability, answers = grey_curves(panel)
    ogives = [
        ndtr(np.outer(draw[discrimination], ability) - draw[[f"{item} | 0|1"]].to_numpy())
        for draw in cluster_draws(fit, level)
    ]
    assert_close(answers, np.mean(ogives, axis=0))


def test_plot_item_curves_of_counts_and_ordinal_items_in_two_groups():
    fit = one_draw(stored_fit())
    figure = mlfa.plot_item_curves(fit, ["grade", "y2", "y3"], level="school", **QUIET)
    assert [panel.get_title() for panel in figure.axes] == ["grade", "y2", "y3"]
    raw, standardized = (mlfa.summary(fit, standardized=x)["mean"] for x in (False, "std.lv"))
    schools = cluster_means(fit, "school")
    for panel in figure.axes:
        item, expected = panel.get_title(), []
        for school, values in schools.iterrows():
            region = "north" if school > 6 else "south"
            # The marker's loading is 1, so once the factor is standardised it is the factor's sd.
            factor = np.linspace(-3, 3, 41) * standardized[f"f =~ y1 [{region}]"]
            effect = raw[f"f =~ {item} [{region}]"] * factor
            if item == "grade":
                answer = sum(ndtr(effect - cut) for cut in values.filter(like="grade |"))
            else:
                linear = values[f"{item} ~1"] + effect
                answer = np.exp(linear) if item == "y2" else linear
            expected.append(np.c_[factor, answer])
        assert_close(curves(panel, GREY), expected)


def test_plot_item_curves_refuses_items_that_are_the_same_in_every_cluster():
    """These clusters move the counts through a factor alone, which the curves hold at 0."""
    with pytest.raises(mlfa.ModelError, match="No item of a factor differs"):
        mlfa.plot_item_curves(thinned_fit("poisson_cfa"), level="school", **QUIET)


def test_plot_item_curves_names_a_cluster_that_is_not_there():
    with pytest.raises(mlfa.ModelError, match="no cluster 'nobody'"):
        mlfa.plot_item_curves(thinned_fit("idfa"), highlight="nobody", **QUIET)


@pytest.mark.parametrize(
    ("name", "level", "paths"),
    [
        ("idfa", "person", {f"factor =~ y{k}": f"loading[y{k}]" for k in range(1, 5)}),
        ("random_item_irt", "h", {"ability =~ y1 @g": "discrimination"}),
    ],
)
def test_plot_loading_spread_shows_the_clusters_means_and_their_range(name, level, paths):
    fit = two_draws(name)
    (panel,) = mlfa.plot_loading_spread(fit, prob=0.8, **QUIET).axes
    assert list(tick_labels(panel.yaxis).values()) == list(paths)
    assert panel.get_xlabel() == f"By {level}, and the range of 80%"
    assert reference_line(panel, vertical=True) == 0
    draws = cluster_draws(fit, level)
    dots, ranges, means = points(panel), intervals(panel), intervals(panel, vertical=True)
    dots.index = labels_at(panel.yaxis, dots["y"])
    ranges.index = labels_at(panel.yaxis, ranges["position"])
    means.index = labels_at(panel.yaxis, (means["lower"] + means["upper"]) / 2)
    for path, parameter in paths.items():
        values = np.array([draw[parameter] for draw in draws])
        plotted = [*dots["x"][path], *ranges.loc[path, "lower":"upper"], means["position"][path]]
        expected = [*values.mean(axis=0), *np.quantile(values, [0.1, 0.9]), values.mean()]
        assert_close(plotted, expected)
    assert (set(dots["colour"]), set(means["colour"])) == ({BLUE}, {ORANGE})


def test_plot_loading_spread_refuses_a_model_with_fixed_loadings():
    with pytest.raises(mlfa.ModelError, match="No loading or slope is random"):
        mlfa.plot_loading_spread(thinned_fit("multilevel_factor"), **QUIET)


def assert_shows_ranks(figure, table, variable, level, ci_prob=0.95):
    of_values, of_ranks = figure.axes
    for panel, title, columns in [
        (of_values, variable, ["mean", "lower", "upper"]),
        (of_ranks, "Rank", ["rank", "rank_lower", "rank_upper"]),
    ]:
        marks = estimates(panel)
        # Only the left panel prints the names, so both are read against its labels.
        assert labels_at(of_values.yaxis, marks["position"]) == list(map(str, table.index))
        assert_close(marks[["point", "lower", "upper"]], table[columns])
        assert panel.get_xlabel() == f"{title}, {ci_prob:.0%} interval"
    assert of_values.yaxis_inverted()
    assert of_ranks.get_ylim() == of_values.get_ylim()
    assert of_values.get_ylabel() == level
    assert_close(reference_line(of_values, vertical=True), table["mean"].mean())


def test_plot_ranks_by_default_ranks_the_factor_s_means():
    fit = thinned_fit("random_loading_irt")
    table = mlfa.cluster_ranks(fit, **QUIET)
    assert_shows_ranks(mlfa.plot_ranks(fit, **QUIET), table, "mean_ability", "country")


def test_plot_ranks_of_a_chosen_parameter_and_level():
    options = {"variable": "y3 ~1", "level": "school", "ci_prob": 0.5}
    figure = mlfa.plot_ranks(stored_fit(), **options, **QUIET)
    assert_shows_ranks(figure, mlfa.cluster_ranks(stored_fit(), **options, **QUIET), **options)
