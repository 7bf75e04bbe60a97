"""Run a sensitivity analysis: fit a model at every point of a grid of assumptions."""

import itertools
from collections.abc import Callable, Iterable, Mapping
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from pymlfa.arguments import Seed
from pymlfa.errors import ModelError, listing
from pymlfa.files import PathLike
from pymlfa.results.summary import summary
from pymlfa.structure.quantities import Scope
from pymlfa.studies.running import (
    CONVERGED,
    Runner,
    check_callable,
    notes_of,
    stream,
    summary_options,
)

# The result has these columns, so a name in the grid must differ from them.
_RESERVED_NAMES = (
    "level group lhs op rhs label free mean sd median lower upper ess_bulk r_hat converged"
)


@dataclass(frozen=True)
class _Point:
    """One point of the grid, as a `Task` for the `Runner`."""

    build: Callable[..., pm.Model]
    values: Mapping[str, Any]
    summarizing: Mapping[str, Any]

    def model(self, seed: int) -> tuple[pm.Model, None]:
        return self.build(**self.values), None

    def sampler_seed(self, seed: int) -> np.random.Generator:
        """Return the same stream at every point, so that no result depends on the other points."""
        return stream(seed)

    def result(self, fit: xr.DataTree, _: None) -> dict[str, Any]:
        return summary(fit, **self.summarizing).to_dict("split")


def sensitivity(
    build: Callable[..., pm.Model],
    grid: Mapping[str, Any],
    *,
    executor: Executor | None = None,
    checkpoint: PathLike | None = None,
    random_seed: Seed = None,
    standardized: bool | Scope = False,
    ci_prob: float = 0.95,
    progressbar: bool = True,
    **sample_kwargs: Any,
) -> pd.DataFrame:
    """Fit a model under every combination of some assumptions.

    A point whose model is refused or fails has no rows. A warning and ``attrs["notes"]`` say why.

    Parameters
    ----------
    build : callable
        Takes each name in `grid` as a keyword, and returns a factory's model.
    grid : mapping
        From each name to its values. For values that do not print well, such as matrices, give a
        mapping from a label to each.
    executor, checkpoint, random_seed, standardized, ci_prob, progressbar, **sample_kwargs
        As in `simulation_study`.

    Returns
    -------
    pandas.DataFrame
        The points' summaries, stacked. A column for each name in `grid` comes first, and
        ``converged`` last.

    Examples
    --------
    >>> import pymlfa as mlfa
    >>> pupils = mlfa.datasets.simulate_pretests(600, 30, random_seed=1)
    >>> table = mlfa.sensitivity(
    ...     lambda r: mlfa.measurement_error("posttest ~ maths", pupils, reliability={"maths": r}),
    ...     {"r": [0.7, 0.8, 0.9]}, random_seed=1, progressbar=False,
    ... )
    >>> table.loc["posttest ~ maths", "mean"].is_monotonic_decreasing
    True
    """
    check_callable(build=build)
    axes = _read_grid(grid)
    summarizing = summary_options(standardized, ci_prob)
    runner = Runner("grid point", executor, checkpoint, random_seed, progressbar, sample_kwargs)
    tasks, labels = {}, []
    for point in itertools.product(*axes.values()):
        labels.append({name: label for name, (label, _) in zip(axes, point, strict=True)})
        values = {name: value for name, (_, value) in zip(axes, point, strict=True)}
        key = ", ".join(f"{name}={label}" for name, label in labels[-1].items())
        tasks[key] = _Point(build, values, summarizing)
    records = runner.run(tasks, {"study": "sensitivity"} | summarizing, rebuilt=len(tasks))
    parts = []
    for point_labels, record in zip(labels, records, strict=True):
        if record["result"]:
            table = pd.DataFrame(**record["result"]).assign(converged=record["status"] == CONVERGED)
            columns = {name: [label] * len(table) for name, label in point_labels.items()}
            parts.append(pd.concat([pd.DataFrame(columns, table.index), table], axis="columns"))
    stacked = pd.concat(parts)
    stacked.attrs = {"notes": notes_of(records)}
    return stacked


def _read_grid(grid: object) -> dict[str, list[tuple[Any, Any]]]:
    """Return the (label, value) pairs of each name. In a list, a value is its own label."""
    if not isinstance(grid, Mapping) or not grid:
        raise ModelError("grid must map names to their values, as in {'reliability': [0.8, 0.9]}.")
    if taken := [
        name for name in grid if name in _RESERVED_NAMES.split() or not isinstance(name, str)
    ]:
        raise ModelError(
            f"grid cannot have the name {listing(taken)}: the summary has it. Rename it."
        )
    axes = {}
    for name, given in grid.items():
        if isinstance(given, Mapping):
            axes[name] = list(given.items())
        elif isinstance(given, Iterable) and not isinstance(given, str | set | frozenset):
            axes[name] = [(x, x) for x in given]
        else:
            axes[name] = []
        if len({str(label) for label, _ in axes[name]}) < max(len(axes[name]), 1):
            raise ModelError(
                f"grid[{name!r}] must be a list of different values, and is {given!r:.60}."
            )
    return axes
