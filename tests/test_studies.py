"""Many fits: their totals, their executors, their checkpoints and their failures."""

import multiprocessing
import os
import signal
import subprocess
import sys
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster
from numba.core import event

import pymlfa as mlfa
from pymlfa.studies.calibration import uniformity
from pymlfa.studies.running import stream
from tests.helpers import assert_recovers, estimates, ignoring
from validation.studies.designs import table_4

ROOT = Path(__file__).parents[1]
SPAWN = multiprocessing.get_context("spawn")
TRUTH = {"b": 0.5, "y ~~ y": 1.0, "twice": 1.0}


def generate(rng):
    return mlfa.simulate("y ~ 0.5*x", 60, random_seed=rng)


def build(data):
    return mlfa.sem("y ~ b*x; twice := 2*b", data)


def study(generate=generate, build=build, **options):
    options = {"truth": TRUTH, "replications": 8, "random_seed": 0, "progressbar": False} | options
    return mlfa.simulation_study(generate, build, **options)


def assert_same(first, second):
    pd.testing.assert_frame_equal(first, second, check_exact=True)


def test_totals_are_those_of_least_squares():
    slopes = []

    def noted(data):
        slopes.append(np.polyfit(data["x"], data["y"], 1)[0])
        return build(data)

    found = study(build=noted, replications=60, ci_prob=0.5)
    errors, row = np.array(slopes) - 0.5, found.loc["b"]
    assert [row["bias"], row["rmse"]] == pytest.approx(
        [errors.mean(), np.sqrt((errors**2).mean())], abs=0.002
    )
    assert row["bias_mcse"] == pytest.approx(errors.std(ddof=1) / 60**0.5, rel=0.02)
    resampled = np.random.default_rng(0).choice(errors, (4000, 60))
    assert row["rmse_mcse"] == pytest.approx(np.sqrt((resampled**2).mean(axis=1)).std(), rel=0.1)
    assert row["coverage"] == pytest.approx(
        (abs(errors) < 0.6745 * row["posterior_sd"]).mean(), abs=0.07
    )
    assert found.loc["twice", "bias"] == pytest.approx(2 * row["bias"])
    assert len(mlfa.plot_study(found).axes) == 2


def test_the_executor_changes_nothing():
    expected = study()
    with ThreadPoolExecutor(3) as threads, ProcessPoolExecutor(2, SPAWN) as processes:
        assert_same(expected, study(executor=threads))
        assert_same(expected, study(lambda rng: generate(rng), executor=processes))
    assert not expected.equals(study(random_seed=1))


def killer(marker, spared=3):
    """Kills the first worker that builds a model after a few have been built."""

    def build_or_die(data):
        with marker.open("a") as file:
            file.write(".")
        if marker.stat().st_size > spared and not marker.with_suffix(".dead").exists():
            marker.with_suffix(".dead").touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return build(data)

    return build_or_die


def test_a_killed_dask_worker_changes_nothing(tmp_path):
    options = {"host": "127.0.0.1", "scheduler_port": 0, "dashboard_address": None}
    with (
        LocalCluster(
            n_workers=2, threads_per_worker=1, local_directory=tmp_path, **options
        ) as cluster,
        Client(cluster) as client,
    ):
        found = study(build=killer(tmp_path / "built"), executor=client.get_executor())
        with pytest.raises(mlfa.ModelError, match="get_executor"):
            study(executor=client)
    assert (tmp_path / "built.dead").exists()
    assert_same(found, study())


def test_what_a_broken_pool_loses_is_reported_and_run_again(tmp_path):
    options = {"build": killer(tmp_path / "built"), "checkpoint": tmp_path / "study.jsonl"}
    with (
        ProcessPoolExecutor(1, SPAWN) as pool,
        pytest.warns(mlfa.StudyWarning, match="5 of 8 replications failed.*did not return"),
    ):
        assert study(executor=pool, **options)["replications"].tolist() == [3] * 3
    assert_same(study(**options), study())


def test_a_killed_study_resumes(tmp_path):
    path = tmp_path / "study.jsonl"
    code = "import sys, tests.test_studies as t; t.study(checkpoint=sys.argv[1], replications=9999)"
    with subprocess.Popen([sys.executable, "-c", code, path], cwd=ROOT) as process:
        while process.poll() is None and not (path.exists() and path.read_text().count("\n") > 3):
            time.sleep(0.02)
        process.kill()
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
    def fragile(data):
        return build(data.assign(y=data["y"] if data["x"].iloc[0] > 0 else 1.0))

    with pytest.warns(mlfa.StudyWarning, match=r"\d of 8 replications failed.*'y' is constant"):
        totals, each = (study(build=fragile, by_replication=own) for own in (False, True))
    failed = each.xs("b", level="parameter").query("status == 'failed'")
    assert totals.loc["b", ["failed", "replications"]].tolist() == [len(failed), 8 - len(failed)]
    assert list(totals.attrs["notes"]) == [str(number) for number in failed.index]
    with pytest.warns(mlfa.ConvergenceWarning, match="8 of 8 replications did not converge"):
        assert study(draws=20).loc["b", ["unconverged", "replications"]].tolist() == [8, 8]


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
    data = mlfa.simulate("y ~ 1*x", 2000, random_seed=0)

    def model(r, of_y):
        return mlfa.measurement_error("y ~ x", data, reliability={"x": r, "y": of_y})

    grid = {"r": [0.2, 0.8, 1.0], "of_y": {"none": 1, "some": 0.9}}
    options = {"random_seed": 0, "progressbar": False, "checkpoint": tmp_path / "grid.jsonl"}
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
    assert (slopes["mean"] * slopes["r"]).tolist() == pytest.approx([naive] * 4, abs=0.003)
    assert slopes["converged"].all()
    for x in grid:
        assert len(mlfa.plot_sensitivity(table, x=x).axes[0].lines) == 2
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


def test_calibration_passes_the_right_likelihood_and_fails_a_wrong_one():
    priors = {"y ~ x": "normal(0, 1)", "y ~1": "normal(0, 1)", "y ~~ y": "gamma(8, 8)[sd]"}
    options = {"replications": 60, "chains": 1, "random_seed": 0, "progressbar": False}
    data = generate(0)

    def right(data):
        return mlfa.sem("y ~ x", data, priors=priors)

    with ignoring():
        table = mlfa.calibration(right, data, **options)
        thrice = mlfa.calibration(
            right, data, analyze=lambda x: right(pd.concat([x] * 3)), **options
        )
    assert thrice["p_adjusted"].min() < 0.01 < table["p_adjusted"].min()
    assert table.loc["y ~ x", "contraction"] == pytest.approx(1 - 1 / 60, abs=0.02)
    with pytest.raises(mlfa.StudyError, match="change with the data"):
        mlfa.calibration(build, data, **options)


def test_calibration_with_a_factor_of_either_sign():
    priors = {"loadings": "normal(0, 1)", "intercepts": "normal(0, 1)"}
    priors["residuals"] = "gamma(10, 20)[sd]"
    data = mlfa.simulate("f =~ 1*a + 1*b + 1*c + 1*d", 100, random_seed=0)
    with ignoring():
        table = mlfa.calibration(
            lambda own: mlfa.sem("f =~ a + b + c + d", own, std_lv=True, priors=priors),
            data, replications=30, chains=1, draws=300, random_seed=0, progressbar=False,
        )  # fmt: skip
    assert table["p_adjusted"].min() > 0.01


def test_a_generator_that_ignores_its_argument():
    with pytest.warns(mlfa.StudyWarning, match="same data"):
        study(lambda rng: generate(0), replications=2)


def test_a_replication_whose_first_climb_overshoots_to_a_variance_of_zero():
    design = table_4()
    model = design.build(design.generate(stream(5874934615388537135, 11, 0)))
    with ignoring(mlfa.ConvergenceWarning):
        table = estimates(model, chains=1, draws=100)
    assert_recovers(table, {"y2 ~~ y2 @j": 0.6})


def test_resuming_another_version_s_study_warns(tmp_path):
    path = tmp_path / "study.jsonl"
    first = study(checkpoint=path, replications=2)
    path.write_text(path.read_text().replace(f'"{mlfa.__version__}"', '"0.0.0"'))
    with pytest.warns(mlfa.StudyWarning, match="made by pymlfa '0.0.0'"):
        pd.testing.assert_frame_equal(study(checkpoint=path, replications=2), first)
