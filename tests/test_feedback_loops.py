"""The better mode of a feedback loop is found, by comparison with two-stage least squares.

The likelihood is 0 where det(I - B) = 0, and the mode may lie on either side of that.
"""

import numpy as np
import pandas as pd
import pytest

import pymlfa as mlfa
from pymlfa.engines.attachment import blueprint_of
from pymlfa.sampling.loop_modes import search_loops
from pymlfa.sampling.mode import find_mode
from pymlfa.structure.cautions import unstable_loop_cautions
from pymlfa.structure.posterior_variables import to_values
from tests.fitting import SEED, fit, sample
from tests.helpers import ignoring, long_except

RECIPROCAL = "y0 ~ y1 + x0; y1 ~ y0 + x1; y0 ~~ y1\n"
MEASURED = "y0 =~ y00 + y01 + y02; y1 =~ y10 + y11 + y12\n"
PATHS = ["y0 ~ y1", "y1 ~ y0"]


def cycle(paths, rows=500, instrument=0.7, seed=0):
    """Simulate a loop in which each y is caused by the next y, and by an instrument x."""
    rng, size = np.random.default_rng(seed), len(paths)
    x = rng.normal(size=(rows, size))
    system = np.eye(size) - np.roll(np.diag(paths), 1, axis=1)
    y = np.linalg.solve(system, (instrument * x + 0.7 * rng.normal(size=x.shape)).T).T
    return pd.DataFrame(np.c_[x, y], columns=[f"{v}{k}" for v in "xy" for k in range(size)])


def with_indicators(data):
    rng = np.random.default_rng(1)
    items = {
        f"{name}{k}": data[name] + rng.normal(size=len(data))
        for name in ("y0", "y1")
        for k in range(3)
    }
    return data.drop(columns=["y0", "y1"]).assign(**items)


def quartiles(values):
    return np.digitize(values, values.quantile([0.25, 0.5, 0.75]))


def two_levels(between):
    cluster = np.repeat(np.arange(len(between)), 4)
    within, between = cycle([0.3, 0.3], len(cluster), seed=1), between.iloc[cluster].reset_index()
    return within.assign(
        cluster=cluster,
        w0=between["x0"],
        w1=between["x1"],
        y0=within["y0"] + between["y0"],
        y1=within["y1"] + between["y1"],
    )


def two_stage_least_squares(data):
    """Estimate a loop's paths. With two variables these are also the maximum-likelihood ones."""
    centred, size = data - data.mean(), data.shape[1] // 2
    x, y = centred.filter(like="x").to_numpy(), centred.filter(like="y").to_numpy()
    fitted = x @ np.linalg.lstsq(x, y)[0]
    designs = (np.c_[fitted[:, (k + 1) % size], x[:, k]] for k in range(size))
    return [np.linalg.lstsq(design, y[:, k])[0][0] for k, design in enumerate(designs)]


def mode_of(model, seed=SEED):
    """Return the parameters at the mode that `sample` would start from, and what it would say."""
    blueprint = blueprint_of(model)
    target, table = blueprint.target.prepared(True), blueprint.formulation.table
    mode = find_mode(target.density(), target.start, target.sign_flips, np.random.default_rng(seed))
    target, mode, messages = search_loops(target, table, mode)
    values = to_values(table, target.variables(mode.position, mode.position))
    return pd.Series(values, table.names), messages


def test_a_fit_of_an_unstable_loop_has_the_better_mode_and_says_so():
    data = cycle([1.4, 1.3])
    expected = two_stage_least_squares(data)
    message = r"loop 'y0 ~ y1', 'y1 ~ y0' is unstable in 100% .* multiply to 1\.[789]"
    with pytest.warns(mlfa.ModelWarning, match=message), ignoring(mlfa.ConvergenceWarning):
        result = sample(mlfa.sem(RECIPROCAL, data), chains=1, draws=100, tune=50)
    draws = result["posterior"]["regressions"].sel(regression=PATHS)
    assert (abs(draws.median(["chain", "draw"]) - expected) < draws.std(["chain", "draw"])).all()


LOOPS = {
    "stable": [0.4, 0.3],
    "negative": [-1.5, -1.4],
    "oscillating": [1.5, -1.4],
    "three": [1.4, -1.3, -1.2],
    "four": [-1.3, 1.4, 1.2, -1.3],
}


@pytest.mark.long
@pytest.mark.parametrize("name", LOOPS)
def test_a_loop_of_any_length_and_signs(name):
    data, size = cycle(LOOPS[name], rows=2000), len(LOOPS[name])
    paths = [f"y{k} ~ y{(k + 1) % size}" for k in range(size)]
    lines = [f"{path} + x{k}" for k, path in enumerate(paths)]
    lines += [f"y{k} ~~ y{j}" for k in range(size) for j in range(k)]
    values, messages = mode_of(mlfa.sem(lines, data))
    np.testing.assert_allclose(values[paths], two_stage_least_squares(data), atol=0.03)
    assert not messages


@pytest.mark.long
def test_each_group_has_its_own_side_despite_missing_values():
    groups = {"a": cycle([1.4, 1.3]), "b": cycle([0.3, 0.4]), "c": cycle([-1.4, -1.5])}
    data = pd.concat([frame.assign(group=label) for label, frame in groups.items()])
    data["y0"] = data["y0"].mask(np.arange(len(data)) % 20 == 0)
    values, _ = mode_of(mlfa.sem(RECIPROCAL, data, group="group"))
    for label, frame in groups.items():
        paths = values[[f"{path} [{label}]" for path in PATHS]]
        np.testing.assert_allclose(paths, two_stage_least_squares(frame), atol=0.1)


def _harder_model(name, data):
    levels = f"level: 1\n{RECIPROCAL}level: 2\n{RECIPROCAL.replace('x', 'w')}"
    if name in ("factors", "std_lv"):
        return mlfa.sem(MEASURED + RECIPROCAL, with_indicators(data), std_lv=name == "std_lv")
    if name == "ordinal indicators":
        items = with_indicators(data).apply(lambda x: quartiles(x) if "y" in x.name else x)
        return mlfa.sem(MEASURED + RECIPROCAL, items, family="ordinal")
    if name == "clusters":
        return mlfa.sem(levels, two_levels(data), cluster="cluster")
    clustered = name == "ordinal in clusters"
    data = two_levels(data) if clustered else data
    return mlfa.sem(
        levels if clustered else RECIPROCAL,
        data.assign(y0=quartiles(data["y0"])),
        cluster="cluster" if clustered else None,
        family={"y0": "ordinal"},
    )


HARDER = ["factors", "std_lv", "clusters", "ordinal", "ordinal indicators", "ordinal in clusters"]


@pytest.mark.parametrize("name", long_except(HARDER, "factors"))
def test_a_loop_among_factors_clusters_or_ordinal_variables(name):
    """The product of the paths has no units. The false mode has a product under 1."""
    data = cycle([1.4, 1.3], rows=300)
    values, _ = mode_of(_harder_model(name, data))
    paths = [path + " @cluster" * ("clusters" in name) for path in PATHS]
    assert values[paths].prod() == pytest.approx(np.prod(two_stage_least_squares(data)), rel=0.25)


def test_equivalent_solutions_are_named_and_start_chooses_between_them():
    """Without predictors, a cycle with each path near its reciprocal has the same likelihood."""
    data = cycle([0.5, 0.5, 0.5], instrument=0)
    message = r"'y2 ~ y0' has two solutions.* started at 0\.\d+, .*\(stable\).* \(unstable\)"
    with pytest.warns(mlfa.ConvergenceWarning) as caught:
        sample(mlfa.sem("y0 ~ y1; y1 ~ y2; y2 ~ y0", data), chains=1, draws=20, tune=30)
    assert pd.Series([str(warning.message) for warning in caught]).str.contains(message).any()
    started = mlfa.sem("y0 ~ start(2)*y1; y1 ~ start(2)*y2; y2 ~ start(2)*y0", data)
    values, messages = mode_of(started)
    assert (values[["y0 ~ y1", "y1 ~ y2", "y2 ~ y0"]] > 1.5).all()
    assert len(messages) == 1


def test_a_peak_that_rounding_makes_is_no_solution():
    """Some searches reach variances of 1e-180, where the computed log density can be 1e+33."""
    data = cycle([0.5, 0.5, 0.5], instrument=0)
    model = mlfa.sem("y0 ~ start(2)*y1; y1 ~ start(2)*y2; y2 ~ start(2)*y0", data)
    for seed in range(4):
        assert (mode_of(model, seed)[0][["y0 ~~ y0", "y1 ~~ y1", "y2 ~~ y2"]] > 0.1).all()


@pytest.mark.long
def test_predictors_or_priors_decide_between_equivalent_solutions():
    data = cycle([0.5, 0.5, 0.5])
    fit(mlfa.sem("y0 ~ y1 + x0; y1 ~ y2 + x1; y2 ~ y0 + x2", data))
    fit(mlfa.sem("y0 ~ y1; y1 ~ y2; y2 ~ y0", data, priors={"regressions": "normal(0, 0.5)"}))


def test_stability_is_judged_by_the_eigenvalues():
    """Two reciprocal pairs share y1, and the largest eigenvalue is sqrt(ab + cd)."""
    syntax = "y0 ~ y1 + x0; y1 ~ y0 + y2 + x1; y2 ~ y1 + x2"
    table = blueprint_of(mlfa.sem(syntax, cycle([0.3] * 3))).formulation.table
    names = [*PATHS, "y1 ~ y2", "y2 ~ y1"]

    def cautions(*paths):
        values = pd.Series(paths, names).reindex(table.names, fill_value=9.0)
        return unstable_loop_cautions(table, values.to_numpy()[None])

    assert not cautions(40, 0.01, 0.7, 0.7)
    assert not cautions(2, 1, -1.5, 1)
    (caution,) = cautions(0.8, 0.9, 0.9, 0.8)
    assert "has the size 1.2," in caution
    assert all(name in caution for name in names)
    assert cautions(-2, 1, 0.5, 1)
