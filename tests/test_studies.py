"""Simulation studies, sensitivity analyses and calibration, against least squares and reruns.

A study's table must not depend on its executor, on a killed worker or on being resumed.
"""

import functools
import itertools
import os
import signal
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import dask
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster
from numba.core import event

import pymlfa as mlfa
from pymlfa.errors import warn
from pymlfa.studies.calibration import uniformity
from pymlfa.studies.running import stream
from tests.fitting import SEED, rough_fit
from tests.helpers import assert_recovers, assert_within_chance, ignoring
from tests.processes import fresh_context
from validation.studies.designs import table_4

# The fits are short. The tests that count unconverged ones ask for that warning themselves.
pytestmark = pytest.mark.filterwarnings("ignore::pymlfa.ConvergenceWarning")

BRIEFLY = {"chains": 1, "draws": 100, "tune": 50, "random_seed": SEED, "progressbar": False}
TRUTH = {"b": 0.5, "y ~~ y": 1.0, "twice": 1.0}


def generate(rng):
    return mlfa.simulate("y ~ 0.5*x", 60, random_seed=rng)


def build(data):
    return mlfa.sem("y ~ b*x; twice := 2*b", data)


def study(generate=generate, build=build, **options):
    options = {"truth": TRUTH, "replications": 5} | BRIEFLY | options
    return mlfa.simulation_study(generate, build, **options)


def assert_same(first, second):
    pd.testing.assert_frame_equal(first, second, check_exact=True)


def test_each_estimate_is_least_squares_and_the_totals_follow_from_them(tmp_path):
    slopes = []

    def noted(data):
        slopes.append(np.polyfit(data["x"], data["y"], 1)[0])
        return build(data)

    options = {"replications": 12, "draws": 400, "ci_prob": 0.5, "checkpoint": tmp_path / "study"}
    each = study(build=noted, by_replication=True, **options).xs("b", level="parameter")
    assert_within_chance((each["mean"] - slopes) / each["sd"] * np.sqrt(each["ess_bulk"]))
    quartiles = (each["upper"] - each["lower"]) / each["sd"]
    assert quartiles.mean() == pytest.approx(2 * 0.6745, rel=0.1)
    covered = (each["lower"] < 0.5) & (each["upper"] > 0.5)
    for estimate in ("mean", "median"):
        totals, errors = study(estimate=estimate, **options), each[estimate] - 0.5
        expected = {
            "bias": errors.mean(),
            "bias_mcse": errors.sem(),
            "rmse": np.sqrt((errors**2).mean()),
            "coverage": covered.mean(),
            "coverage_mcse": covered.sem(ddof=0),
            "empirical_sd": errors.std(),
            "posterior_sd": each["sd"].mean(),
        }
        assert totals.loc["b", list(expected)].to_dict() == pytest.approx(expected)
        assert totals.loc["twice", "bias"] == pytest.approx(2 * expected["bias"])
    resampled = np.random.default_rng(0).choice(errors, (4000, 12))
    bootstrap = np.sqrt((resampled**2).mean(axis=1)).std()
    assert totals.loc["b", "rmse_mcse"] == pytest.approx(bootstrap, rel=0.3)


@pytest.mark.new_process
def test_the_executor_changes_nothing():
    expected = study()
    with ThreadPoolExecutor(3) as threads, ProcessPoolExecutor(2, fresh_context()) as processes:
        assert_same(expected, study(executor=threads))
        assert_same(expected, study(lambda rng: generate(rng), executor=processes))
    assert not expected.equals(study(random_seed=SEED + 1))


def killer(marker, spared=3):
    """Return a model builder that kills one worker, after `spared` models have been built."""

    def build_or_die(data):
        with marker.open("a") as file:
            file.write(".")
        if marker.stat().st_size > spared and not marker.with_suffix(".dead").exists():
            marker.with_suffix(".dead").touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return build(data)

    return build_or_die


@pytest.mark.new_process
def test_a_killed_dask_worker_changes_nothing(tmp_path):
    options = {"host": "127.0.0.1", "scheduler_port": 0, "dashboard_address": None}
    with (
        dask.config.set(
            {"distributed.worker.multiprocessing-method": fresh_context().get_start_method()}
        ),
        LocalCluster(
            n_workers=2, threads_per_worker=1, local_directory=tmp_path, **options
        ) as cluster,
        Client(cluster) as client,
    ):
        table = study(build=killer(tmp_path / "built"), executor=client.get_executor())
        with pytest.raises(mlfa.ModelError, match="get_executor"):
            study(executor=client)
    assert (tmp_path / "built.dead").exists()
    assert_same(table, study())


@pytest.mark.new_process
def test_what_a_broken_pool_loses_is_reported_and_run_again(tmp_path):
    options = {"build": killer(tmp_path / "built"), "checkpoint": tmp_path / "study.jsonl"}
    with (
        ProcessPoolExecutor(1, fresh_context()) as pool,
        pytest.warns(mlfa.StudyWarning, match="2 of 5 replications failed.*did not return"),
    ):
        assert study(executor=pool, **options)["replications"].tolist() == [3] * 3
    assert_same(study(**options), study())


@pytest.mark.new_process
def test_a_killed_study_resumes(tmp_path):
    path = tmp_path / "study.jsonl"
    endless = {"checkpoint": path, "replications": 9999}
    process = fresh_context().Process(target=study, kwargs=endless)
    process.start()
    while process.is_alive() and not (path.exists() and path.read_text().count("\n") > 3):
        time.sleep(0.02)
    process.kill()
    process.join()
    finished, built = path.read_text().count("\n") - 1, []
    with path.open("a") as file:
        file.write('{"key": "torn')
    options = {"replications": finished + 2}
    resumed = study(build=lambda data: built.append(1) or build(data), checkpoint=path, **options)
    # One more is built to see that the model is the same.
    assert len(built) == 2 + 1
    assert_same(resumed, study(**options))
    assert path.read_text().count("\n") == finished + 3


def test_a_checkpoint_is_of_one_study(tmp_path):
    path = tmp_path / "study.jsonl"
    options = {"checkpoint": path, "replications": 2}
    first = study(random_seed=None, **options)
    assert_same(first, study(random_seed=None, **options))
    before = path.read_text()
    for other, message in [
        ({"random_seed": 5}, "other 'random_seed'"),
        ({"draws": 500}, "other 'sampler settings'"),
        ({"truth": {"b": 0.5}}, "other 'names in truth'"),
        ({"generate": lambda rng: generate(rng)[1:]}, "other data, priors or models"),
        ({"generate": lambda rng: generate(rng)[::-1]}, "other data, priors or models"),
        (
            {"build": lambda data: mlfa.sem("y ~ b*x; twice := 2*b", data, marginalize=False)},
            "other data, priors or models",
        ),
        *(
            (
                {"build": lambda data, text=text: mlfa.sem(text, data)},
                "other data, priors or models",
            )
            for text in (
                "y ~ b*x; twice := b^2",
                "y ~ b*x; twice := 2*b; b > 0",
                "y ~ x; y ~ b*1; twice := 2*b",
            )
        ),
    ]:
        with pytest.raises(mlfa.StudyError, match=message):
            study(**{"random_seed": None} | options | other)
    assert path.read_text() == before
    path.write_text(before.replace('"key": "0"', "?"))
    with pytest.raises(mlfa.StudyError, match="Line 2"):
        study(random_seed=None, **options)
    path.write_text("my notes")
    with pytest.raises(mlfa.StudyError, match="not a checkpoint"):
        study(**options)
    assert path.read_text() == "my notes"


def test_failures_are_counted_and_reported():
    turns = itertools.cycle([True, False, True])

    def fragile(data):
        return build(data if next(turns) else data.assign(y=1.0))

    # So many draws of a regression always converge.
    options = {"build": fragile, "replications": 3, "chains": 4, "draws": 1000}
    with pytest.warns(mlfa.StudyWarning, match="1 of 3 replications failed.*'y' is constant"):
        totals, each = (study(by_replication=flag, **options) for flag in (False, True))
    assert list(each.xs("b", level="parameter")["status"]) == ["converged", "failed", "converged"]
    assert totals.loc["b", ["failed", "unconverged", "replications"]].tolist() == [1, 0, 2]
    assert list(totals.attrs["notes"]) == ["1"]
    with pytest.warns(mlfa.ConvergenceWarning, match="5 of 5 replications did not converge"):
        assert study(draws=20).loc["b", ["unconverged", "replications"]].tolist() == [5, 5]


def test_a_fit_that_ctrl_c_cut_short_stops_the_study(monkeypatch):
    @functools.wraps(mlfa.sample)
    def interrupted(model, **options):
        warn("Sampling was interrupted.", mlfa.InterruptedWarning)
        return mlfa.sample(model, **options)

    monkeypatch.setattr("pymlfa.studies.running.sample", interrupted)
    with pytest.raises(KeyboardInterrupt):
        study()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"truth": {"bb": 1}}, "Did you mean 'b'"),
        ({"truth": {}}, "at least one"),
        ({"truth": {"b": "high"}}, "names to numbers"),
        ({"standardized": "all"}, "^standardized"),
        ({"replications": 0}, "at least 1"),
        ({"drawz": 9}, "Did you mean 'draws'"),
        ({"draws": 0}, "Every replication failed.*draws must be"),
        ({"build": "y ~ x"}, "must be a function"),
        ({"build": lambda data: data}, "not the model from a pymlfa factory"),
        ({"checkpoint": "no/such/folder"}, "does not exist"),
    ],
)
def test_mistakes(options, message):
    with pytest.raises(mlfa.Error, match=message):
        study(**options)


def test_later_replications_compile_nothing():
    study(replications=1)
    with event.install_recorder("numba:compile") as recorder:
        study(replications=3)
    assert not recorder.buffer


def test_sensitivity_stacks_the_summaries(tmp_path):
    data = mlfa.simulate("y ~ 1*x", 500, random_seed=0)

    def model(r, of_y):
        return mlfa.measurement_error("y ~ x", data, reliability={"x": r, "y": of_y})

    grid = {"r": [0.2, 0.8, 1.0], "of_y": {"none": 1, "some": 0.9}}
    options = {"random_seed": SEED, "progressbar": False, "checkpoint": tmp_path / "grid.jsonl"}
    with pytest.warns(
        mlfa.StudyWarning, match="2 of 6 grid points failed.*r=0.2, of_y=none.*between"
    ):
        table, again = (mlfa.sensitivity(model, grid, **options) for _ in range(2))
    assert_same(table, again)
    with pytest.raises(mlfa.StudyError, match="other data, priors or models"):
        mlfa.sensitivity(model, grid | {"of_y": {"none": 1, "some": 0.95}}, **options)
    slopes = table.loc["y ~ x"]
    assert slopes[["r", "of_y"]].to_numpy().tolist() == [
        [r, x] for r in (0.8, 1) for x in grid["of_y"]
    ]
    naive = np.polyfit(data["x"], data["y"], 1)[0]
    assert (abs(slopes["mean"] - naive / slopes["r"]) < 0.15 * slopes["sd"]).all()
    assert slopes["converged"].any()
    for wrong in ({}, {"r": []}, {"r": 0.8}, {"r": [1, 1]}, {"mean": [1]}):
        with pytest.raises(mlfa.ModelError, match="grid"):
            mlfa.sensitivity(model, wrong)


def test_the_uniformity_test_has_its_level_and_power():
    rng = np.random.default_rng(0)
    null = uniformity(rng.integers(100, size=(4000, 100)), 100)
    assert (null < 0.05).mean() == pytest.approx(0.05, abs=0.014)
    for shape in ((0.5, 0.5), (1.5, 1.0), (2.5, 2.5)):
        ranks = (100 * rng.beta(*shape, (200, 100))).astype(int)
        assert (uniformity(ranks, 100) < 0.05).mean() > 0.8


def right(data):
    """Build the regression with proper priors, as calibration needs."""
    priors = {"y ~ x": "normal(0, 1)", "y ~1": "normal(0, 1)", "y ~~ y": "gamma(8, 8)[sd]"}
    return mlfa.sem("y ~ x", data, priors=priors)


@pytest.mark.usefixtures("python_mode")
def test_calibration_finds_a_gross_fault_at_once():
    data, options = generate(0), BRIEFLY | {"replications": 8}
    with ignoring():
        table = mlfa.calibration(
            right, data, analyze=lambda x: right(x.assign(y=x["y"] + 2)), **options
        )
    # The shift moves the intercept alone.
    assert table.loc["y ~1", "p_adjusted"] < 0.05
    assert table.loc["y ~ x", "contraction"] > 0.5
    with pytest.raises(mlfa.StudyError, match="change with the data"):
        mlfa.calibration(build, data, **options)


@pytest.mark.long
def test_calibration_passes_the_right_likelihood_and_fails_a_wrong_one():
    data, options = generate(0), BRIEFLY | {"replications": 60, "draws": 1000, "tune": 300}
    with ignoring():
        table = mlfa.calibration(right, data, **options)
        too_sure = mlfa.calibration(
            right, data, analyze=lambda x: right(pd.concat([x] * 10)), **options
        )
    assert too_sure["p_adjusted"].min() < 1e-3 < table["p_adjusted"].min()
    # The posterior's variance is about 1 / 60, and the prior's is estimated from 60 draws.
    assert 1 / 3 < 60 * (1 - table.loc["y ~ x", "contraction"]) < 3


@pytest.mark.long
def test_calibration_with_a_factor_of_either_sign():
    priors = {"loadings": "normal(0, 1)", "intercepts": "normal(0, 1)"}
    priors["residuals"] = "gamma(10, 20)[sd]"
    data = mlfa.simulate("f =~ 1*a + 1*b + 1*c + 1*d", 100, random_seed=0)
    with ignoring():
        table = mlfa.calibration(
            lambda replicate: mlfa.sem("f =~ a + b + c + d", replicate, std_lv=True, priors=priors),
            data, **BRIEFLY | {"replications": 30, "draws": 300, "tune": 300},
        )  # fmt: skip
    assert table["p_adjusted"].min() > 1e-3


def test_a_generator_that_ignores_its_argument():
    with pytest.warns(mlfa.StudyWarning, match="same data"):
        study(lambda rng: generate(0), replications=2)


def test_a_replication_whose_first_mode_search_overshoots_to_a_variance_of_zero():
    design = table_4()
    model = design.build(design.generate(stream(5874934615388537135, 11, 0)))
    table = mlfa.summary(
        rough_fit(
            model,
        )
    )
    assert_recovers(table, {"y2 ~~ y2 @j": 0.6})


def test_resuming_another_version_s_study_warns(tmp_path):
    path = tmp_path / "study.jsonl"
    first = study(checkpoint=path, replications=2)
    path.write_text(path.read_text().replace(f'"{mlfa.__version__}"', '"0.0.0"'))
    with pytest.warns(mlfa.StudyWarning, match="made by pymlfa '0.0.0'"):
        pd.testing.assert_frame_equal(study(checkpoint=path, replications=2), first)
