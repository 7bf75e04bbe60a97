"""Time pymlfa on one job, with warm kernels, and describe the fit."""

import time
import warnings
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr
from arviz_stats.base import array_stats
from numba.core import event

import pymlfa as mlfa
from benchmarks.everyday.jobs import Job

CORES = 2
# A quick fit is repeated, since one short timing is noisy. The peers follow the same rule.
MOST_REPEATS, REPEAT_SECONDS = 5, 3.0
_UNTIL_REPORTABLE = {"ess": 400}
_WARM_UP_LENGTH = {"draws": 10, "tune": 10, "chains": CORES}
_SMOKE_LENGTH = {"draws": 50, "tune": 50, "chains": CORES}


class CompilingError(Exception):
    """A job compiled again after its warm-up, so it has no warm timing."""


@dataclass(frozen=True)
class Timing:
    """The ESS are the least, and R-hat the largest, over the free parameters."""

    seconds: float
    bulk_ess: float
    tail_ess: float
    r_hat: float
    convergence_warnings: list[str]
    # The columns `mean` and `sd`, indexed by the names that the peer's estimates have too.
    estimates: pd.DataFrame

    @property
    def reportable(self) -> bool:
        return not self.convergence_warnings


@dataclass(frozen=True)
class _Run:
    seconds: float
    compiled: bool
    fit: xr.DataTree
    completed: Sequence[pd.DataFrame]
    convergence_warnings: list[str]


def time_pymlfa(job: Job, data: pd.DataFrame, smoke: bool) -> Timing:
    """Time `sample(ess=400)`, or for a smoke test one short run that may compile."""
    runs = [_run(job, data, _SMOKE_LENGTH)] if smoke else _warm_runs(job, data)
    # The seed decides how long the chains must run, so the table describes the median run.
    run = sorted(runs, key=lambda run: run.seconds)[len(runs) // 2]
    parameters = mlfa.summary(run.fit)
    # An imputation model's rows are statistics of the completed data.
    parameters = parameters.query("free") if "free" in parameters else parameters.dropna()
    if run.completed:
        estimates = _pooled_means(run.completed)
    else:
        estimates = mlfa.summary(run.fit, standardized=job.standardized)[["mean", "sd"]]
    return Timing(
        seconds=run.seconds,
        bulk_ess=parameters["ess_bulk"].min(),
        tail_ess=_least_tail_ess(run.fit, parameters.index),
        r_hat=parameters["r_hat"].max(),
        convergence_warnings=run.convergence_warnings,
        estimates=estimates,
    )


def _warm_runs(job: Job, data: pd.DataFrame) -> list[_Run]:
    """Compile or load the kernels on a subsample, and then run the job without compiling."""
    _run(job, job.small_data(data), _WARM_UP_LENGTH)
    runs = [_run(job, data, _UNTIL_REPORTABLE)]
    if runs[0].compiled:
        # The full data can take another route to the likelihood than the subsample did.
        runs = [_run(job, data, _UNTIL_REPORTABLE)]
    while len(runs) < MOST_REPEATS and sum(run.seconds for run in runs) < REPEAT_SECONDS:
        runs.append(_run(job, data, _UNTIL_REPORTABLE, seed=len(runs) + 1))
    if any(run.compiled for run in runs):
        raise CompilingError(f"{job.name}: it still compiles when repeated, so it is not timed.")
    return runs


def _run(job: Job, data: pd.DataFrame, length: dict[str, int], seed: int = 1) -> _Run:
    """Time from the factory call to the finished fit, or to the last completed data set."""
    with (
        warnings.catch_warnings(record=True) as caught,
        event.install_recorder("numba:compile") as compilations,
    ):
        warnings.simplefilter("always", mlfa.ConvergenceWarning)
        started = time.perf_counter()
        fit, completed = _fit_and_impute(job, data, length, seed)
        seconds = time.perf_counter() - started
    messages = [str(x.message) for x in caught if issubclass(x.category, mlfa.ConvergenceWarning)]
    return _Run(seconds, bool(compilations.buffer), fit, completed, messages)


def _fit_and_impute(
    job: Job, data: pd.DataFrame, length: dict[str, int], seed: int
) -> tuple[xr.DataTree, list[pd.DataFrame]]:
    options = {"cores": CORES, "random_seed": seed, "progressbar": False}
    if job.factory is mlfa.imputation_model:
        # It has its own rule for when to stop.
        options |= {} if length is _UNTIL_REPORTABLE else length
        imputations = mlfa.multiple_imputation(data, job.imputations, **options, **job.arguments)
        return imputations.fit, list(imputations)
    fit = mlfa.sample(job.factory(data=data, **job.arguments), **length, **options)
    return fit, list(
        mlfa.impute(fit, job.imputations, progressbar=False)
    ) if job.imputations else []


def _least_tail_ess(fit: xr.DataTree, names: pd.Index) -> float:
    """Find the least ESS of the 5% and 95% quantiles among the named parameters."""
    draws = {
        name: variable.values[..., position]
        for kind, variable in fit["posterior"].data_vars.items()
        # The sampler's raw variables have the same labels as the parameters.
        if variable.ndim == 3 and not str(kind).startswith("raw_")
        for position, name in enumerate(variable[variable.dims[-1]].values)
    }
    stacked = np.stack([draws[name] for name in names])
    return float(array_stats.ess(stacked, method="tail", prob=(0.05, 0.95)).min())


def _pooled_means(completed: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """Pool the numeric columns' means by Rubin's rules."""
    frames = [frame.select_dtypes("number") for frame in completed]
    pooled = mlfa.pool([(frame.mean(), frame.sem() ** 2) for frame in frames])
    return pd.DataFrame({"mean": pooled["estimate"], "sd": pooled["se"]})
