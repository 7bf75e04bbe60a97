"""Run a study's many independent fits, in this process or on any executor.

A study describes each fit as a `Task`. Each gives a record of its status, notes (warnings and
errors) and result, which is written to the checkpoint as it arrives. A failed fit is recorded and
reported, and does not stop the others.
"""

import inspect
import json
import traceback
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import Executor, Future, as_completed
from dataclasses import dataclass
from typing import Any, Protocol

import cloudpickle
import numpy as np
import pymc as pm
import xarray as xr

from pymlfa.arguments import Seed, flag, generator, probability
from pymlfa.engines.attachment import blueprint_of
from pymlfa.errors import (
    ConvergenceWarning,
    InterruptedWarning,
    ModelError,
    StudyError,
    StudyWarning,
    collecting,
    listing,
    suggestion,
    warn,
)
from pymlfa.files import PathLike
from pymlfa.progress import activity
from pymlfa.results.posterior import read_scope
from pymlfa.sampling.blas import one_blas_thread
from pymlfa.sampling.sample import sample
from pymlfa.structure.quantities import Scope
from pymlfa.studies.checkpoints import Checkpoint, Record, as_text
from pymlfa.studies.fingerprint import error_fingerprint, fingerprint, has_fingerprint
from pymlfa.version import __version__

# Checkpoints store these words.
CONVERGED, UNCONVERGED, FAILED = "converged", "unconverged", "failed"
# Fits run one at a time until one has filled the compile cache, or this many have failed.
_MAX_SERIAL_JOBS = 3


class Task(Protocol):
    """One fit of a study. `seed` is the whole study's."""

    def model(self, seed: int) -> tuple[pm.Model, Any]:
        """Return a model and anything that `result` needs. A `StudyError` ends the whole study."""

    def sampler_seed(self, seed: int) -> np.random.Generator: ...

    def result(self, fit: xr.DataTree, given: Any) -> Any:
        """Return what to keep of the fit, in types that JSON holds. `given` is from `model`."""


def stream(seed: int, *key: int) -> np.random.Generator:
    """Return a generator that is independent of every other key's, and of the order of the fits."""
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=key))


@dataclass(frozen=True)
class _Job:
    """A task with its settings, which an executor can send to another process and call."""

    key: str
    task: Task
    seed: int
    options: Mapping[str, Any]

    def __reduce__(self) -> tuple[Callable[..., Any], tuple[bytes]]:
        """Pickle with cloudpickle, which can also send a lambda or a notebook's function."""
        return _unpack, (cloudpickle.dumps((self.key, self.task, self.seed, self.options)),)

    def __call__(self) -> Record:
        """Build, sample and summarise the model, and return the record."""
        record: Record = {"key": self.key, "status": FAILED, "result": None, "version": __version__}
        with collecting() as notes, one_blas_thread():
            try:
                model, given = self.task.model(self.seed)
                record["model"] = fingerprint(model)
                rng = self.task.sampler_seed(self.seed)
                if errors := error_fingerprint(model):
                    record["measurement_errors"] = errors
                if blueprint_of(model).formulation.table.varying:
                    record["coefficients_in_path_units"] = True
                fit = sample(model, random_seed=rng, progressbar=False, **self.options)
                if any(isinstance(note, InterruptedWarning) for note in notes):
                    raise KeyboardInterrupt
                record["result"] = self.task.result(fit, given)
                doubtful = any(isinstance(note, ConvergenceWarning) for note in notes)
                record["status"] = UNCONVERGED if doubtful else CONVERGED
            except StudyError:
                raise
            except Exception as error:
                notes.insert(0, StudyWarning(_describe(error)))
        # Through JSON, so that a result is the same whether or not it came from a checkpoint.
        return json.loads(as_text(record | {"notes": list(map(str, notes))}))


def _unpack(packed: bytes) -> _Job:
    return _Job(*cloudpickle.loads(packed))


def _describe(error: BaseException) -> str:
    return traceback.format_exception_only(error)[-1].strip()


@dataclass(frozen=True)
class Runner:
    """Run a study's tasks. `noun` is what messages call one fit, and `options` go to `sample`."""

    noun: str
    executor: Executor | None
    checkpoint: PathLike | None
    random_seed: Seed
    progressbar: bool
    options: Mapping[str, Any]

    def __post_init__(self) -> None:
        flag(self.progressbar, "progressbar")
        if self.executor is not None and not isinstance(self.executor, Executor):
            hint = " Pass client.get_executor()." if hasattr(self.executor, "get_executor") else ""
            raise ModelError(
                "executor must be a concurrent.futures.Executor, not "
                f"{type(self.executor).__name__}.{hint}"
            )
        known = list(inspect.signature(sample).parameters)[1:]
        for name in (name for name in self.options if name not in known):
            raise ModelError(f"{name!r} is no argument here or of sample.{suggestion(name, known)}")

    def run(self, tasks: Mapping[str, Task], header: Record, rebuilt: int = 1) -> list[Record]:
        """Return a record for each task, in their order, and resume from the checkpoint if any.

        `header` holds the study's arguments that the results depend on. The first `rebuilt` models
        of the checkpoint are built again, to check that they have not changed.
        """
        settings = {name: value for name, value in self.options.items() if name != "cores"}
        header = header | {"sampler settings": settings}
        header["random_seed"] = int(generator(self.random_seed).integers(2**63))
        checkpoint = Checkpoint(self.checkpoint, header, seeded=self.random_seed is not None)
        # An executor already runs fits in parallel, so each gets one core.
        options = {"cores": None if self.executor is None else 1, **self.options}
        jobs = {
            key: _Job(key, task, checkpoint.header["random_seed"], options)
            for key, task in tasks.items()
        }
        # A failure is run again, since its cause may have passed.
        finished = {
            x: record
            for x, record in checkpoint.records.items()
            if x in jobs and record["status"] != FAILED
        }
        if others := {record.get("version") for record in finished.values()} - {__version__}:
            warn(
                f"{checkpoint.path} holds fits made by pymlfa "
                f"{listing(sorted(map(str, others)))}, and this is {__version__}. To repeat them "
                "with this one, choose another path.",
                StudyWarning,
            )
        _check_same_models(checkpoint, [jobs[key] for key in finished][:rebuilt])
        with activity(f"Fitting {len(jobs):,} {self.noun}s", self.progressbar, len(jobs)) as bar:
            bar.n = bar.initial = len(finished)
            for record in self._records([jobs[x] for x in jobs if x not in finished]):
                finished[record["key"]] = record
                bar.n += 1
                checkpoint.add(record)
                statuses = Counter(record["status"] for record in finished.values())
                trouble = (f"{statuses[x]} {x}" for x in (FAILED, UNCONVERGED) if statuses[x])
                bar.set_postfix_str(", ".join(trouble), refresh=False)
        records = [finished[key] for key in jobs]
        self._report(records)
        return records

    def _records(self, jobs: list[_Job]) -> Iterator[Record]:
        """Run the jobs, and yield each record as it finishes."""
        if self.executor is None:
            yield from (job() for job in jobs)
            return
        for started, job in enumerate(jobs[:_MAX_SERIAL_JOBS], start=1):
            yield (record := next(self._on_executor([job])))
            if record["status"] != FAILED or started == _MAX_SERIAL_JOBS:
                yield from self._on_executor(jobs[started:])
                return

    def _on_executor(self, jobs: Sequence[_Job]) -> Iterator[Record]:
        assert self.executor is not None
        futures: dict[Future[Record], str] = {}
        try:
            for job in jobs:
                try:
                    futures[self.executor.submit(_Job.__call__, job)] = job.key
                except RuntimeError as error:
                    yield _lost_record(job.key, error)
            for future in as_completed(futures):
                try:
                    record = future.result()
                except StudyError:
                    raise
                except Exception as error:
                    record = _lost_record(futures[future], error)
                yield record
        finally:
            for future in futures:
                future.cancel()

    def _report(self, records: list[Record]) -> None:
        """Warn of the fits that failed, did not converge or gave warnings. Raise if all failed."""
        failed, doubtful = ([x for x in records if x["status"] == y] for y in (FAILED, UNCONVERGED))
        if len(failed) == len(records):
            raise StudyError(f"Every {self.noun} failed. The first says: {failed[0]['notes'][0]}")
        noted = [x for x in records if x["status"] == CONVERGED and x["notes"]]
        for affected, outcome, category in (
            (failed, "failed, and have no results", StudyWarning),
            (doubtful, "did not converge, and are included", ConvergenceWarning),
            (noted, "gave warnings", StudyWarning),
        ):
            if affected:
                warn(
                    f"{len(affected):,} of {len(records):,} {self.noun}s {outcome}: "
                    f"{listing((x['key'] for x in affected), 5)}. The result's attrs['notes'] has "
                    f"every message. The first says: {affected[0]['notes'][0]}",
                    category,
                )


def _lost_record(key: str, error: Exception) -> Record:
    note = f"The executor did not return it. {_describe(error)}"
    return {"key": key, "status": FAILED, "notes": [note], "result": None}


def _check_same_models(checkpoint: Checkpoint, jobs: list[_Job]) -> None:
    """Check that the checkpoint's fits are of the models that these jobs build.

    The user's functions cannot be compared, so their models are built again and fingerprinted.
    """
    unchecked: list[str] = []
    earlier_units = False
    with collecting(), one_blas_thread():
        for job in jobs:
            model, record = job.task.model(job.seed)[0], checkpoint.records[job.key]
            if not has_fingerprint(model, record.get("model")):
                raise checkpoint.mismatch("data, priors or models")
            table = blueprint_of(model).formulation.table
            earlier_units |= bool(table.varying) and "coefficients_in_path_units" not in record
            if "measurement_errors" in record:
                if record["measurement_errors"] != error_fingerprint(model):
                    raise checkpoint.mismatch("measurement errors")
            elif regression := table.regression:
                unchecked += regression.error_columns
    if earlier_units and checkpoint.header.get("standardized"):
        warn(
            f"{checkpoint.path} is from a pymlfa that standardised random coefficients on another "
            "scale, so its fits do not belong with new ones. To repeat them, choose another path.",
            StudyWarning,
        )
    if unchecked:
        warn(
            f"{checkpoint.path} is from a pymlfa that kept no record of the columns "
            f"{listing(dict.fromkeys(unchecked))}. If they have changed, choose another path.",
            StudyWarning,
        )


def summary_options(standardized: bool | Scope, ci_prob: float) -> dict[str, Any]:
    """Return the arguments for `summary`, checked now so that a mistake wastes no fit."""
    read_scope(standardized)
    return {"standardized": standardized, "ci_prob": probability(ci_prob, "ci_prob")}


def notes_of(records: Sequence[Record]) -> dict[str, list[str]]:
    return {record["key"]: record["notes"] for record in records if record["notes"]}


def check_callable(**functions: object) -> None:
    for name, function in functions.items():
        if not callable(function):
            raise ModelError(f"{name} must be a function, not {type(function).__name__}.")
