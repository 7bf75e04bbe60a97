"""Run many independent fits on any executor, and account for every one of them."""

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
_MOST_ALONE = 3


class Task(Protocol):
    def model(self, seed: int) -> tuple[pm.Model, Any]:
        """Return a model and anything that `result` needs. A `StudyError` ends the whole study."""

    def sampler_seed(self, seed: int) -> np.random.Generator: ...

    def result(self, fit: xr.DataTree, given: Any) -> Any:
        """What to keep of the fit, as JSON would hold it."""


def stream(seed: int, *key: int) -> np.random.Generator:
    """Independent of every other key's, and of the order in which the fits run."""
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=key))


@dataclass(frozen=True)
class _Job:
    key: str
    task: Task
    seed: int
    options: Mapping[str, Any]

    def __reduce__(self) -> tuple[Callable[..., Any], tuple[bytes]]:
        """Plain pickle cannot send a lambda, or a notebook's function, to another process."""
        return _unpack, (cloudpickle.dumps((self.key, self.task, self.seed, self.options)),)

    def __call__(self) -> Record:
        record: Record = {"key": self.key, "status": FAILED, "result": None, "version": __version__}
        with collecting() as notes, one_blas_thread():
            try:
                model, given = self.task.model(self.seed)
                record["model"], rng = fingerprint(model), self.task.sampler_seed(self.seed)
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
    """`noun` is what the messages call one fit."""

    noun: str
    executor: Executor | None
    checkpoint: PathLike | None
    random_seed: Seed
    progressbar: bool
    options: Mapping[str, Any]

    def __post_init__(self) -> None:
        flag(self.progressbar, "progressbar")
        if self.executor is not None and not isinstance(self.executor, Executor):
            hint = " Pass client.get_executor()." * hasattr(self.executor, "get_executor")
            raise ModelError(
                "executor must be a concurrent.futures.Executor, not "
                f"{type(self.executor).__name__}.{hint}"
            )
        known = list(inspect.signature(sample).parameters)[1:]
        for name in (name for name in self.options if name not in known):
            raise ModelError(f"{name!r} is no argument here or of sample.{suggestion(name, known)}")

    def run(self, tasks: Mapping[str, Task], header: Record, rebuilt: int = 1) -> list[Record]:
        """A record for each task, in their order. `header` is what else the results depend on.

        So many of a checkpoint's models are `rebuilt`, to see that they are the same.
        """
        settings = {name: own for name, own in self.options.items() if name != "cores"}
        header = header | {"sampler settings": settings}
        header["random_seed"] = int(generator(self.random_seed).integers(2**63))
        kept = Checkpoint(self.checkpoint, header, seeded=self.random_seed is not None)
        # The workers are the parallelism.
        options = {"cores": None if self.executor is None else 1, **self.options}
        jobs = {
            key: _Job(key, own, kept.header["random_seed"], options) for key, own in tasks.items()
        }
        # A failure is run again, since its cause may have passed.
        found = {x: own for x, own in kept.records.items() if x in jobs and own["status"] != FAILED}
        if others := {own.get("version") for own in found.values()} - {__version__}:
            warn(
                f"{kept.path} holds fits made by pymlfa {listing(sorted(map(str, others)))}, and "
                f"this is {__version__}. To repeat them with this one, choose another path.",
                StudyWarning,
            )
        _check_same_models(kept, [jobs[key] for key in found][:rebuilt])
        with activity(f"Fitting {len(jobs):,} {self.noun}s", self.progressbar, len(jobs)) as bar:
            bar.n = bar.initial = len(found)
            for record in self._records([jobs[x] for x in jobs if x not in found]):
                found[record["key"]], bar.n = record, bar.n + 1
                kept.add(record)
                statuses = Counter(own["status"] for own in found.values())
                trouble = (f"{statuses[x]} {x}" for x in (FAILED, UNCONVERGED) if statuses[x])
                bar.set_postfix_str(", ".join(trouble), refresh=False)
        records = [found[key] for key in jobs]
        self._report(records)
        return records

    def _records(self, jobs: list[_Job]) -> Iterator[Record]:
        if self.executor is None:
            yield from (job() for job in jobs)
            return
        for alone, job in enumerate(jobs[:_MOST_ALONE], start=1):
            yield (record := next(self._on_executor([job])))
            if record["status"] != FAILED or alone == _MOST_ALONE:
                yield from self._on_executor(jobs[alone:])
                return

    def _on_executor(self, jobs: Sequence[_Job]) -> Iterator[Record]:
        assert self.executor is not None
        futures: dict[Future[Record], str] = {}
        try:
            for job in jobs:
                try:
                    futures[self.executor.submit(_Job.__call__, job)] = job.key
                except RuntimeError as error:
                    yield _lost(job.key, error)
            for future in as_completed(futures):
                try:
                    record = future.result()
                except StudyError:
                    raise
                except Exception as error:
                    record = _lost(futures[future], error)
                yield record
        finally:
            for future in futures:
                future.cancel()

    def _report(self, records: list[Record]) -> None:
        failed, doubtful = ([x for x in records if x["status"] == y] for y in (FAILED, UNCONVERGED))
        if len(failed) == len(records):
            raise StudyError(f"Every {self.noun} failed. The first says: {failed[0]['notes'][0]}")
        noted = [x for x in records if x["status"] == CONVERGED and x["notes"]]
        for own, outcome, category in (
            (failed, "failed, and have no results", StudyWarning),
            (doubtful, "did not converge, and are included", ConvergenceWarning),
            (noted, "gave warnings", StudyWarning),
        ):
            if own:
                warn(
                    f"{len(own):,} of {len(records):,} {self.noun}s {outcome}: "
                    f"{listing((x['key'] for x in own), 5)}. The result's attrs['notes'] has every "
                    f"message. The first says: {own[0]['notes'][0]}",
                    category,
                )


def _lost(key: str, error: Exception) -> Record:
    note = f"The executor did not return it. {_describe(error)}"
    return {"key": key, "status": FAILED, "notes": [note], "result": None}


def _check_same_models(kept: Checkpoint, jobs: list[_Job]) -> None:
    """Functions cannot be compared, so their models are built again."""
    unchecked: list[str] = []
    earlier_units = False
    with collecting(), one_blas_thread():
        for job in jobs:
            model, record = job.task.model(job.seed)[0], kept.records[job.key]
            if not has_fingerprint(model, record.get("model")):
                raise kept.mismatch("data, priors or models")
            table = blueprint_of(model).formulation.table
            earlier_units |= bool(table.varying) and "coefficients_in_path_units" not in record
            if "measurement_errors" in record:
                if record["measurement_errors"] != error_fingerprint(model):
                    raise kept.mismatch("measurement errors")
            elif regression := table.regression:
                unchecked += regression.error_columns
    if earlier_units and kept.header.get("standardized"):
        warn(
            f"{kept.path} is from a pymlfa that standardised random coefficients on another scale, "
            "so its fits do not belong with new ones. To repeat them, choose another path.",
            StudyWarning,
        )
    if unchecked:
        warn(
            f"{kept.path} is from a pymlfa that kept no record of the columns "
            f"{listing(dict.fromkeys(unchecked))}. If they have changed, choose another path.",
            StudyWarning,
        )


def summary_options(standardized: bool | Scope, ci_prob: float) -> dict[str, Any]:
    """Checked before the first fit, and not after every one."""
    read_scope(standardized)
    return {"standardized": standardized, "ci_prob": probability(ci_prob, "ci_prob")}


def notes_of(records: Sequence[Record]) -> dict[str, list[str]]:
    return {own["key"]: own["notes"] for own in records if own["notes"]}


def check_callable(**functions: object) -> None:
    for name, own in functions.items():
        if not callable(own):
            raise ModelError(f"{name} must be a function, not {type(own).__name__}.")
