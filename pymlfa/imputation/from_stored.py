"""Complete the data from the draws that a fit of `imputation_model` keeps."""

import zlib
from collections.abc import Mapping

import numpy as np
import pandas as pd
import xarray as xr

from pymlfa.arguments import Seed, generator
from pymlfa.data.columns import as_frame, column, numbers
from pymlfa.data.discrete import read_discrete
from pymlfa.errors import ConvergenceWarning, DataError, ModelError, warn
from pymlfa.families.base import Family
from pymlfa.imputation.columns import Added, Imputed, as_values
from pymlfa.imputation.completed import Imputations
from pymlfa.imputation.delta import Delta, read_delta, shifted
from pymlfa.imputation.limits import Limits
from pymlfa.imputation.model.columns import Values
from pymlfa.imputation.plausibility import warn_of_overlapping_dummies
from pymlfa.imputation.stored import StoredColumn, StoredFit
from pymlfa.imputation.verdict import judge
from pymlfa.kernels.jit import Ints, Reals
from pymlfa.results.frames import decode_frame
from pymlfa.results.posterior import evenly


def complete_from_stored(
    fit: xr.DataTree, m: int, original: pd.DataFrame, delta: Delta, seed: Seed
) -> Imputations:
    """Take `m` of the kept draws, shift them, apply the skip rules and formulas, and judge them."""
    stored = StoredFit.of(fit)
    if m > stored.kept:
        raise ModelError(
            f"m is {m}, and the fit keeps {stored.kept} completions of the data. Call "
            "multiple_imputation with this m, or sample more draws."
        )
    observed = {name: _read(original, name, x) for name, x in stored.columns.items()}
    incomplete = {name: x for name, x in stored.columns.items() if len(x.rows)}
    drawn = {name: x.values[evenly(stored.kept, m)] for name, x in incomplete.items()}
    units = {name: _unit_of_row(stored, name, original) for name in incomplete}
    numeric = {
        name: (
            _observed_once(observed[name], units[name]),
            _imputed_once(drawn[name], x, units[name]),
        )
        for name, x in incomplete.items()
    }
    shifts = read_delta(
        delta, [name for name, x in incomplete.items() if x.is_imputed.any()], original.index
    )
    rng = generator(
        zlib.crc32(b"".join(x[0].tobytes() for x in drawn.values())) if seed is None else seed
    )
    for name, shift in shifts.items():
        drawn[name] = _shift(name, incomplete[name], drawn[name], shift, units[name], rng)
    final, undefined = _apply_rules(stored, observed, drawn, m, original)
    known, cells, added = original.copy(deep=False), {}, {}
    for name, (rows, values) in final.items():
        if name not in original:
            added[name] = Added(values)
            continue
        coding = stored.columns[name].coding if name in stored.columns else None
        counted = (
            np.unique(units[name], return_index=True)[1]
            if name in units
            else np.arange(len(original))
        )
        imputed = _as_imputed(original[name], rows, values, coding, counted)
        # What follows from the data alone is the same in every frame, and is no imputation.
        is_drawn = (
            np.isin(rows, incomplete[name].rows[incomplete[name].is_imputed])
            if name in incomplete
            else rows >= 0
        )
        if not is_drawn.all():
            known[name] = imputed.of_cells(~is_drawn).fill(original[name], 0).array
        if is_drawn.any():
            cells[name] = imputed.of_cells(is_drawn)
    warn_of_overlapping_dummies(original[list(stored.columns)], known, cells)
    verdict = judge(fit, stored.description, m, numeric, undefined)
    if not verdict.usable:
        warn(verdict.summary, ConvergenceWarning)
    categorical = [
        name
        for name, x in stored.columns.items()
        if x.coding or x.kind == "nominal" or len(x.codes) == 2
    ]
    return Imputations(m, original, known, cells, added, categorical, fit, verdict)


def own_frame(data: pd.DataFrame, fit: xr.DataTree) -> pd.DataFrame:
    """Return the frame that a user passes again, after checking that it is the fit's own."""
    frame, fitted = as_frame(data), decode_frame(fit["data"].dataset["frame"].values)
    for name, stored in StoredFit.of(fit).columns.items():
        if not np.array_equal(
            _read(frame, name, stored), _read(fitted, name, stored), equal_nan=True
        ):
            raise DataError(
                f"These data differ from the fit's in {name!r}. An imputation model completes only "
                "its own rows: put the two frames together, and impute that."
            )
    return frame


def _read(frame: pd.DataFrame, name: str, stored: StoredColumn) -> Reals:
    values = column(frame, name)
    return read_discrete(values, stored.coding) if stored.coding else numbers(values)


def _unit_of_row(stored: StoredFit, name: str, frame: pd.DataFrame) -> Ints:
    clusters = stored.clusters(name, frame)
    return np.arange(len(frame)) if clusters is None else clusters.codes


def _observed_once(values: Reals, units: Ints) -> Reals:
    """Return the observed values, with a cluster's counted once."""
    rows = np.flatnonzero(~np.isnan(values))
    return values[rows[np.unique(units[rows], return_index=True)[1]]]


def _imputed_once(drawn: Reals, stored: StoredColumn, units: Ints) -> Reals:
    """Return a numeric column's imputed values likewise, and of any other column none."""
    cells = np.flatnonzero(stored.is_imputed & (stored.kind == "numeric"))
    return drawn[:, cells[np.unique(units[stored.rows[cells]], return_index=True)[1]]]


def _shift(
    name: str,
    stored: StoredColumn,
    drawn: Reals,
    shift: Reals,
    units: Ints,
    rng: np.random.Generator,
) -> Reals:
    """Shift the odds of labels and of two values, and any other numbers in their own units."""
    has_odds, cells = bool(stored.coding) or len(stored.codes) == 2, stored.is_imputed
    result = drawn.copy()
    result[:, cells] = shifted(
        name,
        drawn[:, cells],
        shift[stored.rows[cells]],
        units[stored.rows[cells]],
        limits=stored.limits,
        codes=stored.codes,
        reference=(lambda: stored.values[:, cells]) if has_odds else None,
        is_nominal=stored.kind == "nominal",
        rng=rng,
    )
    return result


def _apply_rules(
    stored: StoredFit, observed: Values, drawn: Mapping[str, Reals], m: int, frame: pd.DataFrame
) -> tuple[dict[str, tuple[Ints, Reals]], list[str]]:
    """Return each column's cells to fill, as their rows and imputations x cells.

    A value is NaN where a question was not asked. Return also the derived columns that are
    undefined somewhere, although their inputs are there.
    """
    rules, final, undefined = stored.rules, {}, []
    completed: Values = {}
    for name in set().union(*map(rules.inputs, [*rules.skips, *rules.formulas])):
        completed[name] = np.tile(observed[name], (m, 1))
        if name in drawn:
            completed[name][:, stored.columns[name].rows] = drawn[name]
    for name, rule in rules.skips.items():
        applied = rule.applied(completed[name], completed[rule.filter])
        completed[name] = np.where(np.isnan(observed[name]), applied, observed[name])
    for name, formula in rules.formulas.items():
        recorded = numbers(frame[name]) if name in frame else np.full(len(frame), np.nan)
        computed = formula(completed)
        if (
            np.isnan(computed)
            & np.isnan(recorded)
            & ~np.isnan(sum(completed[x] for x in formula.inputs))
        ).any():
            undefined.append(name)
        completed[name] = np.where(np.isnan(recorded), computed, recorded)
        final[name] = np.flatnonzero(np.isnan(recorded)), computed[:, np.isnan(recorded)]
    for name, values in drawn.items():
        rows = stored.columns[name].rows
        values = completed[name][:, rows] if name in completed else values
        is_filled = np.isnan(observed[name][rows]) & ~np.isnan(values).all(axis=0)
        final[name] = rows[is_filled], values[:, is_filled]
    order = dict.fromkeys([*frame.columns, *final])
    return {name: final[name] for name in order if name in final and len(final[name][0])}, undefined


def _as_imputed(
    original: pd.Series, rows: Ints, values: Reals, coding: Family | None, units: Ints
) -> Imputed:
    """Convert numbers or codes to what the column holds. NaN stays missing."""
    if coding is None:
        if original.dtype.kind in "iu":
            whole = np.iinfo(getattr(original.dtype, "numpy_dtype", original.dtype))
            values = Limits(max(whole.min, -(2.0**53)), min(whole.max, 2.0**53), 1.0).apply(values)
        return Imputed(rows, values, None, units)
    positions, choices = as_values(values, original, original, coding, Limits())
    assert choices is not None
    # NaN has been given the position after the last.
    return Imputed(
        rows, positions, choices.reindex(range(len(choices) + np.isnan(values).any())), units
    )
