"""Run a simulation study: fit many simulated data sets, and measure bias and coverage."""

import math
from collections.abc import Callable, Mapping
from concurrent.futures import Executor
from dataclasses import dataclass
from numbers import Real
from typing import Any, Literal

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from pymlfa.arguments import Seed, count, flag, one_of
from pymlfa.engines.attachment import blueprint_of
from pymlfa.errors import ModelError, StudyError, StudyWarning, suggestion, warn
from pymlfa.files import PathLike
from pymlfa.results.summary import summary
from pymlfa.structure.quantities import Scope
from pymlfa.studies.checkpoints import Record
from pymlfa.studies.running import (
    FAILED,
    UNCONVERGED,
    Runner,
    check_callable,
    notes_of,
    stream,
    summary_options,
)

# Checkpoints store these columns of the summary by position, so their order must not change.
_SUMMARY_COLUMNS = ["mean", "sd", "median", "lower", "upper", "ess_bulk", "r_hat"]


@dataclass(frozen=True)
class _Replication:
    """One replication, as a `Task` for the `Runner`. `names` are the keys of `truth`."""

    number: int
    generate: Callable[[np.random.Generator], Any]
    build: Callable[[Any], pm.Model]
    names: list[str]
    summarizing: Mapping[str, Any]

    def model(self, seed: int) -> tuple[pm.Model, list[str]]:
        """Return the model of a new data set, and the summary's row for each of `names`."""
        model = self.build(self.generate(stream(seed, self.number, 0)))
        table = blueprint_of(model).formulation.table
        known = {name: name for name in (*table.names, *(x.name for x in table.definitions))}
        known = {label: table.names[position] for label, position in table.labels.items()} | known
        for name in (name for name in self.names if name not in known):
            # Only the first replication ends the study. Later data may lack a category by chance.
            raise (ModelError if self.number else StudyError)(
                f"truth names {name!r}, which is no label or parameter.{suggestion(name, known)}"
            )
        return model, [known[name] for name in self.names]

    def sampler_seed(self, seed: int) -> np.random.Generator:
        return stream(seed, self.number, 1)

    def result(self, fit: xr.DataTree, rows: list[str]) -> list[list[float]]:
        return summary(fit, **self.summarizing).loc[rows, _SUMMARY_COLUMNS].to_numpy().tolist()


def simulation_study(
    generate: Callable[[np.random.Generator], Any],
    build: Callable[[Any], pm.Model],
    *,
    truth: Mapping[str, float],
    replications: int,
    executor: Executor | None = None,
    checkpoint: PathLike | None = None,
    random_seed: Seed = None,
    estimate: Literal["mean", "median"] = "mean",
    standardized: bool | Scope = False,
    ci_prob: float = 0.95,
    by_replication: bool = False,
    progressbar: bool = True,
    **sample_kwargs: Any,
) -> pd.DataFrame:
    """Fit a model to many simulated data sets, and measure its bias and coverage.

    The result depends on the seed, and not on the executor or its number of workers.

    Parameters
    ----------
    generate : callable
        Takes a ``numpy.random.Generator``, and draws one data set with it.
    build : callable
        Takes those data, and returns a factory's model.
    truth : mapping
        From labels, definitions or the names in `summary` to their true values.
    replications : int
    executor : concurrent.futures.Executor, optional
        Such as a ``ProcessPoolExecutor``, or a Dask client's ``get_executor()``. Each fit then runs
        on one core.
    checkpoint : str or path, optional
        A file that gets each replication as it finishes. The same call then resumes, and one with
        more `replications` adds to them.
    random_seed : int or numpy.random.Generator, optional
    estimate : {"mean", "median"}, default "mean"
        The posterior's point estimate.
    standardized, ci_prob
        As in `summary`.
    by_replication : bool, default False
        Return each replication's estimates and ``status`` in place of the totals.
    progressbar : bool, default True
    **sample_kwargs
        For `sample`.

    Returns
    -------
    pandas.DataFrame
        A row for each name in `truth`: ``truth``; the mean ``estimate``; ``bias``, ``rmse`` and
        ``coverage``, each with its Monte Carlo error as ``<name>_mcse``; the estimates'
        ``empirical_sd`` beside the mean ``posterior_sd``; and the numbers of ``replications``
        behind those, of ``unconverged`` ones among them, and of ``failed`` ones.
        ``attrs["notes"]`` has each replication's warnings and errors.

    Examples
    --------
    >>> import pymlfa as mlfa
    >>> study = mlfa.simulation_study(
    ...     lambda rng: mlfa.simulate("y ~ 0.5*x", 100, random_seed=rng),
    ...     lambda data: mlfa.sem("y ~ b*x", data),
    ...     truth={"b": 0.5}, replications=5, random_seed=1, progressbar=False,
    ... )
    >>> study.loc["b", ["replications", "failed"]].tolist()
    [5, 0]
    """
    check_callable(generate=generate, build=build)
    values = _read_truth(truth)
    one_of(estimate, ("mean", "median"), "estimate")
    summarizing = summary_options(standardized, ci_prob)
    runner = Runner("replication", executor, checkpoint, random_seed, progressbar, sample_kwargs)
    names, by_replication = list(values.index), flag(by_replication, "by_replication")
    tasks = {
        str(number): _Replication(number, generate, build, names, summarizing)
        for number in range(count(replications, "replications"))
    }
    records = runner.run(
        tasks, {"study": "simulation_study", "names in truth": names} | summarizing
    )
    models = [record["model"] for record in records if record["result"]]
    if len(models) > 1 and len(set(models)) == 1:
        warn(
            "Every replication has the same data. generate must draw from its argument.",
            StudyWarning,
        )
    estimates = _by_replication(records, values)
    table = estimates if by_replication else _performance(estimates, values, estimate)
    table.attrs = {"notes": notes_of(records), "ci_prob": ci_prob}
    return table


def _read_truth(truth: object) -> pd.Series:
    given = dict(truth) if isinstance(truth, Mapping | pd.Series) else {}
    if not given:
        raise ModelError("truth must map at least one parameter to its value, as in {'b': 0.5}.")
    for name, value in given.items():
        if not isinstance(name, str) or not isinstance(value, Real) or not math.isfinite(value):
            raise ModelError(f"truth must map names to numbers, and has {name!r}: {value!r}.")
    return pd.Series(given, dtype=np.float64)


def _by_replication(records: list[Record], truth: pd.Series) -> pd.DataFrame:
    """Return a row of estimates for each replication and parameter, NaN where a fit failed."""
    blank = np.full((len(truth), len(_SUMMARY_COLUMNS)), np.nan)
    index = pd.MultiIndex.from_product(
        [range(len(records)), truth.index], names=["replication", "parameter"]
    )
    numbers = np.concatenate([record["result"] or blank for record in records])
    return pd.DataFrame(numbers, index, _SUMMARY_COLUMNS).assign(
        truth=np.tile(truth, len(records)),
        status=np.repeat([record["status"] for record in records], len(truth)),
    )


def _performance(estimates: pd.DataFrame, truth: pd.Series, estimate: str) -> pd.DataFrame:
    """Return bias, RMSE and coverage.

    Their Monte Carlo errors are those of Morris, White and Crowther (2019).
    """
    statuses = estimates["status"].iloc[:: len(truth)]
    kept = estimates[estimates["status"] != FAILED]
    points, sds, lower, upper = (
        kept[name].to_numpy().reshape(-1, len(truth)) for name in (estimate, "sd", "lower", "upper")
    )
    size, errors = len(points), points - truth.to_numpy()
    coverage = ((lower <= truth.to_numpy()) & (truth.to_numpy() <= upper)).mean(axis=0)
    coverage[np.isnan(lower + upper).any(axis=0)] = np.nan
    rmse = np.sqrt((errors**2).mean(axis=0))

    def sd(values: np.ndarray) -> np.ndarray:
        return values.std(axis=0, ddof=1) if size > 1 else np.full(len(truth), np.nan)

    return pd.DataFrame(
        {
            "truth": truth,
            "estimate": points.mean(axis=0),
            "bias": errors.mean(axis=0),
            "bias_mcse": sd(errors) / size**0.5,
            "rmse": rmse,
            "rmse_mcse": sd(errors**2) / size**0.5 / np.where(rmse > 0, 2 * rmse, 1.0),
            "coverage": coverage,
            "coverage_mcse": np.sqrt(coverage * (1 - coverage) / size),
            "empirical_sd": sd(points),
            "posterior_sd": sds.mean(axis=0),
            "replications": size,
            "unconverged": int((statuses == UNCONVERGED).sum()),
            "failed": len(statuses) - size,
        }
    )
