"""Compile the kernels ahead of time, by fitting a tiny model with each engine.

The engines have mostly separate kernels, so they compile side by side in processes of their own.
"""

import multiprocessing
import warnings
from concurrent.futures import ProcessPoolExecutor, as_completed

import numpy as np
import pandas as pd
import pymc as pm
import pytensor

import pymlfa as mlfa
from pymlfa.progress import activity
from pymlfa.sampling.settings import checked_cores

# The slowest comes first. On two cores the others take about as long together.
_MODELS = ("discrete", "gaussian", "mixed", "measurement error", "random coefficients", "ordinal")


def compile_kernels(cores: int | None, progressbar: bool) -> None:
    """Fill numba's cache. What it already holds is only loaded."""
    workers, context = checked_cores(cores, len(_MODELS)), multiprocessing.get_context("spawn")
    with (
        activity("Compiling (a minute or two, once)", progressbar, len(_MODELS)) as bar,
        ProcessPoolExecutor(workers, context) as pool,
    ):
        for finished in as_completed([pool.submit(_use_kernels, kind) for kind in _MODELS]):
            finished.result()
            bar.n += 1


def _use_kernels(kind: str) -> None:
    """Fit a model, and ask of it what reaches its engine's other kernels."""
    # A fit so short earns many warnings. Those about the cache are for the user.
    for category in (mlfa.ModelWarning, mlfa.DataWarning, mlfa.ConvergenceWarning):
        warnings.simplefilter("ignore", category)
    if kind == "mixed":
        mlfa.multiple_imputation(_data(), 1, draws=1, tune=1, chains=1, progressbar=False)
    model = _model(kind)
    fit = mlfa.sample(model, draws=100, tune=20, chains=1, random_seed=0, progressbar=False)
    mlfa.fit_indices(fit, draws=2, progressbar=False)
    mlfa.impute(fit, 1, progressbar=False)
    if kind == "gaussian":
        exploratory = mlfa.efa(_data(), factors=2, items=["y1", "y2", "y3", "count"])
        mlfa.sample(exploratory, draws=10, tune=20, chains=1, random_seed=0, progressbar=False)
    if kind != "mixed":
        # PyMC's own functions reach the density by another entry.
        with pytensor.config.change_flags(mode="FAST_COMPILE", cxx=""):
            model.compile_logp()(model.initial_point())
            if kind == "gaussian":
                pm.draw(model["raw_cholesky"])


def _model(kind: str) -> pm.Model:
    data = _data()
    match kind:
        case "discrete":
            text = "level: 1\nf =~ y1 + y2 + count + grade\nlevel: 2\ncount ~~ count"
            family = {"count": "poisson", "grade": "ordinal"}
            return mlfa.sem(text, data, cluster="school", family=family)
        case "gaussian":
            # Draws from a prior on three or more correlations have a kernel of their own.
            return mlfa.sem("y1 ~~ prior('beta(2, 2)')*y2 + y3; y2 ~~ y3", data)
        case "ordinal":
            return mlfa.cfa("f =~ y1 + y2 + y3 + grade", data)
        case "mixed":
            return mlfa.mixed_response(data, cluster="school")
        case "measurement error":
            formula = "count ~ y1 + (1 | school)"
            return mlfa.measurement_error(formula, data, family="poisson", reliability={"y1": 0.9})
    return mlfa.sem('level: 1\ny1 ~ rv("slope")*y2\nlevel: 2\ny1 ~~ slope', data, cluster="school")


def _data() -> pd.DataFrame:
    """Simulate 12 schools of 10 pupils, with a column of each kind and a few gaps."""
    rng, school = np.random.default_rng(0), np.repeat(np.arange(12), 10)
    ability = rng.normal(size=len(school)) + rng.normal(scale=0.5, size=12)[school]
    scores = ability + rng.normal(size=(6, len(school)))
    return pd.DataFrame(
        {
            "school": school,
            "y1": np.where(np.arange(len(school)) % 17, scores[0], np.nan),
            "y2": scores[1],
            "y3": scores[2],
            "count": rng.poisson(np.exp(1 + ability / 3)),
            "grade": pd.Categorical(np.digitize(scores[3], [-1, 0, 1]), ordered=True),
            "region": np.array(["north", "east", "west"])[np.digitize(scores[4], [-0.5, 0.5])],
            # Answers that are nearly all alike have a Gibbs step of their own.
            "rare": scores[5] > np.quantile(scores[5], 0.96),
        }
    )
