"""Measure the time, memory and mixing of one fit, by pymlfa or by another sampler."""

import resource
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import numpy as np
import nutpie
import pandas as pd
import pymc as pm
from numba.core import event
from pymc.sampling import mcmc

import pymlfa as mlfa
from benchmarks.long.mixed_data import mixed_survey
from benchmarks.long.models import ten_items
from benchmarks.reference_data import FOLDER
from pymlfa.results.mixing import mixing
from pymlfa.sampling.augmented_chains import AugmentedChains

CHAINS, CORES = 4, 2
CHECKS = ["fit_indices", "factor_scores", "ppc"]

# Importing is no part of anyone's time, and pymlfa puts it off until a name is used.
for name in mlfa.__all__:
    getattr(mlfa, name)

type Measures = dict[str, float]


class Clock:
    """Times from its creation, and notes when the chains are first asked to start."""

    def __init__(self) -> None:
        self.started, self.first_draw = time.perf_counter(), 0.0
        nutpie.sample, mcmc.init_traces = map(self.noting, (nutpie.sample, mcmc.init_traces))
        AugmentedChains.extend = self.noting(AugmentedChains.extend)

    def noting(self, start: Callable) -> Callable:
        def noted(*args: object, **kwargs: object) -> object:
            self.first_draw = self.first_draw or self.elapsed()
            return start(*args, **kwargs)

        return noted

    def elapsed(self) -> float:
        return time.perf_counter() - self.started


def quality(draws: np.ndarray) -> Measures:
    ess, r_hat = mixing(draws)
    return {"min ESS": float(np.nanmin(ess)), "max R-hat": float(np.nanmax(r_hat))}


def from_trace(trace: object, names: list[str], clock: Clock, seconds: float) -> Measures:
    posterior = trace["posterior"]
    shape = (posterior.sizes["chain"], posterior.sizes["draw"], -1)
    draws = np.concatenate([posterior[name].values.reshape(shape) for name in names], axis=-1)
    return {
        "seconds": seconds,
        "to first draw": clock.first_draw,
        "sampling": seconds - clock.first_draw,
        **quality(draws),
        "divergences": int(trace["sample_stats"].get("diverging", np.zeros(1)).sum()),
        "peak MB": peak_megabytes(),
    }


def peak_megabytes(who: int = resource.RUSAGE_SELF) -> float:
    units = 1024**2 if sys.platform == "darwin" else 1024
    return resource.getrusage(who).ru_maxrss / units


def time_fit(
    build: Callable[[pd.DataFrame], pm.Model], data: pd.DataFrame, seed: int, ess: int | None = None
) -> Measures:
    clock = Clock()
    model = build(data)
    built = clock.elapsed()
    fit = mlfa.sample(
        model, ess=ess, chains=CHAINS, cores=CORES, random_seed=seed, progressbar=False
    )
    seconds = clock.elapsed()
    names = [variable.name for variable in model.deterministics]
    return from_trace(fit, names, clock, seconds) | {"factory": built}


def time_checks(
    build: Callable[[pd.DataFrame], pm.Model], data: pd.DataFrame, seed: int
) -> Measures:
    """A fit, then the seconds that each check takes on it."""
    clock = Clock()
    fit = mlfa.sample(build(data), chains=CHAINS, cores=CORES, random_seed=seed, progressbar=False)
    measures = {"fit": clock.elapsed()}
    for check in CHECKS:
        started = clock.elapsed()
        getattr(mlfa, check)(fit, progressbar=False)
        measures[check] = clock.elapsed() - started
    return measures | {"peak MB": peak_megabytes()}


def time_reading(data: pd.DataFrame) -> Measures:
    """Write a frame as CSV, and time reading it."""
    with tempfile.TemporaryDirectory() as folder:
        data.to_csv(path := Path(folder) / "data.csv", index=False)
        clock = Clock()
        mlfa.read(path)
        return {"seconds": clock.elapsed(), "MB": path.stat().st_size / 1e6}


def time_imputation(rows: int, seed: int) -> Measures:
    """From the factory call until 20 completed frames have been made."""
    data, clock = mixed_survey(rows), Clock()
    model = mlfa.mixed_response(data, cluster="school")
    options = {"chains": CHAINS, "cores": CORES, "random_seed": seed, "progressbar": False}
    with warnings.catch_warnings():
        # Enough for imputing, which warns for itself, and too few for reporting the estimates.
        warnings.simplefilter("ignore", mlfa.ConvergenceWarning)
        fit = mlfa.sample(model, draws=250, tune=100, **options)
    fitted = clock.elapsed()
    assert not any(x.isna().any(axis=None) for x in mlfa.impute(fit, 20, progressbar=False))
    measures = from_trace(
        fit, [variable.name for variable in model.deterministics], clock, clock.elapsed()
    )
    chain = peak_megabytes(resource.RUSAGE_CHILDREN)
    return measures | {
        "impute": measures["seconds"] - fitted,
        "sweeps": float(fit["sample_stats"]["sweeps"].mean()),
        "peak MB": measures["peak MB"] + CORES * chain,
    }


def time_study(workers: int, seed: int, replications: int = 100) -> Measures:
    """With the workers' start, and with the first replication, which runs alone."""
    with tempfile.TemporaryDirectory() as folder:
        log = Path(folder) / "compiled"
        log.touch()
        started = time.perf_counter()
        with ProcessPoolExecutor(workers, get_context("spawn"), note_compiling, (log,)) as pool:
            mlfa.simulation_study(
                lambda rng: mlfa.datasets.simulate_two_level(100, 20, 10, random_seed=rng),
                ten_items,
                truth={"a =~ y1": 0.8},
                replications=replications,
                executor=pool,
                random_seed=seed,
                progressbar=False,
            )
            seconds = time.perf_counter() - started
        return {"seconds": seconds, "functions compiled": log.stat().st_size}


def note_compiling(log: Path) -> None:
    """Add a byte to the log whenever this process compiles a function."""

    class Listener(event.Listener):
        def on_start(self, _: object) -> None:
            with log.open("a") as file:
                file.write(".")

        def on_end(self, _: object) -> None:
            pass

    event.register("numba:compile", Listener())


def time_hand_written(
    build: Callable, data: pd.DataFrame, seed: int, draws: int = 1000, tune: int | None = None
) -> Measures:
    clock = Clock()
    model, names = build(data)
    trace = pm.sample(
        draws,
        tune=tune,
        chains=CHAINS,
        cores=CORES,
        random_seed=seed,
        nuts_sampler="nutpie",
        var_names=names,
        compute_convergence_checks=False,
        progressbar=False,
        quiet=True,
        model=model,
    )
    return from_trace(trace, names, clock, clock.elapsed())


def time_r_script(script: str, data: str | pd.DataFrame, seed: int) -> Measures:
    """`data` may name a file of the reference data."""
    with tempfile.TemporaryDirectory() as folder:
        output = Path(folder) / "draws.csv"
        source = FOLDER / f"{data}.csv" if isinstance(data, str) else Path(folder) / "data.csv"
        if not isinstance(data, str):
            data.to_csv(source, index=False)
        paths = [Path(__file__).with_name(script), source, output]
        command = ["Rscript", *paths, *map(str, (CHAINS, CORES, seed))]
        printed = subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout
        draws = pd.read_csv(output).to_numpy()
    seconds, sampling = map(float, printed.split()[-2:])
    return {
        "seconds": seconds,
        "sampling": sampling,
        **quality(draws.reshape(CHAINS, -1, draws.shape[1])),
    }
