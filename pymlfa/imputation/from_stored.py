"""Complete the data from the draws that a fit of `imputation_model` keeps."""

import zlib
from collections.abc import Mapping

import numpy as np
import pandas as pd
import xarray as xr

from pymlfa.arguments import Seed, generator
from pymlfa.data.columns import as_frame, column, numbers
from pymlfa.data.discrete import read_discrete
from pymlfa.errors import ConvergenceWarning, DataError, ModelError, UnsupportedError, warn
from pymlfa.families.base import Family
from pymlfa.imputation.columns import Added, Imputed, as_values
from pymlfa.imputation.completed import Imputations
from pymlfa.imputation.delta import Delta, apply_delta, read_delta
from pymlfa.imputation.limits import Limits
from pymlfa.imputation.model.columns import Values
from pymlfa.imputation.plausibility import warn_of_overlapping_dummies
from pymlfa.imputation.stored import StoredColumn, StoredFit
from pymlfa.imputation.verdict import Comparison, judge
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
    drawn = {
        name: x.values[evenly(stored.kept, m)] for name, x in stored.columns.items() if len(x.rows)
    }
    # The values are judged before any shift, which is meant to move them.
    comparisons = {
        name: _compare(stored, name, observed[name], drawn[name], original) for name in drawn
    }
    if seed is None:
        seed = zlib.crc32(b"".join(x[0].tobytes() for x in drawn.values()))
    imputed, rng = (
        [name for name in drawn if stored.columns[name].is_imputed.any()],
        generator(seed),
    )
    for name, shift in read_delta(delta, imputed, original.index).items():
        drawn[name] = _shift(stored, name, drawn[name], shift, original, rng)
    filled, undefined = _apply_rules(stored, observed, drawn, m, original)
    added = {name: Added(values) for name, (_, values) in filled.items() if name not in original}
    known, cells = _in_own_dtypes(stored, {x: filled[x] for x in filled if x in original}, original)
    warn_of_overlapping_dummies(original[list(stored.columns)], known, cells)
    verdict = judge(fit, stored.description, m, comparisons, undefined)
    if not verdict.usable:
        warn(verdict.summary, ConvergenceWarning)
    categorical = [
        name
        for name, x in stored.columns.items()
        if x.coding or x.kind == "nominal" or len(x.codes) == 2
    ]
    return Imputations(m, original, known, cells, added, categorical, fit, verdict)


def check_same_data(data: pd.DataFrame, fit: xr.DataTree) -> pd.DataFrame:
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


def _compare(
    stored: StoredFit, name: str, observed: Reals, drawn: Reals, frame: pd.DataFrame
) -> Comparison:
    """Set a column's imputed values beside its observed ones. A cluster counts once."""
    stored_column, units, groups = (
        stored.columns[name],
        stored.unit_of_row(name, frame),
        stored.groups(frame),
    )
    rows = np.setdiff1d(
        np.flatnonzero(~np.isnan(observed)), stored_column.rows[stored_column.is_imputed]
    )
    rows = rows[np.unique(units[rows], return_index=True)[1]]
    cells = np.flatnonzero(stored_column.is_imputed)
    cells = cells[np.unique(units[stored_column.rows[cells]], return_index=True)[1]]
    fewest = len(rows)
    if groups and len(cells):
        imputed_in = groups.codes[stored_column.rows[cells]]
        fewest = int(np.bincount(groups.codes[rows], minlength=groups.size)[imputed_in].min())
    is_numeric = stored_column.kind == "numeric" and len(cells)
    return Comparison(observed[rows], drawn[:, cells] if is_numeric else None, fewest)


def _shift(
    stored: StoredFit,
    name: str,
    drawn: Reals,
    shift: Reals,
    frame: pd.DataFrame,
    rng: np.random.Generator,
) -> Reals:
    """Shift the odds of labels and of two values, and any other numbers in their own units."""
    if name in stored.with_own_trials:
        raise UnsupportedError(f"A delta cannot shift the binomial {name!r}. Use the method map.")
    stored_column, result = stored.columns[name], drawn.copy()
    has_odds, cells = (
        bool(stored_column.coding) or len(stored_column.codes) == 2,
        stored_column.is_imputed,
    )
    result[:, cells] = apply_delta(
        name,
        drawn[:, cells],
        shift[stored_column.rows[cells]],
        stored.unit_of_row(name, frame)[stored_column.rows[cells]],
        limits=stored_column.limits,
        codes=stored_column.codes,
        reference=(lambda: stored_column.values[:, cells]) if has_odds else None,
        is_nominal=stored_column.kind == "nominal",
        rng=rng,
    )
    return result


def _in_own_dtypes(
    stored: StoredFit, filled: Mapping[str, tuple[Ints, Reals]], original: pd.DataFrame
) -> tuple[pd.DataFrame, dict[str, Imputed]]:
    """Return the frame with the cells that follow from the data alone, and the imputed cells."""
    known, cells = original.copy(deep=False), {}
    for name, (rows, values) in filled.items():
        coding, is_drawn = None, np.ones(len(rows), bool)
        if stored_column := stored.columns.get(name):
            coding = stored_column.coding
            is_drawn = np.isin(rows, stored_column.rows[stored_column.is_imputed])
        one_row_each = np.unique(stored.unit_of_row(name, original), return_index=True)[1]
        imputed = _as_imputed(original[name], rows, values, coding, one_row_each)
        if not is_drawn.all():
            known[name] = imputed.of_cells(~is_drawn).fill(original[name], 0).array
        if is_drawn.any():
            cells[name] = imputed.of_cells(is_drawn)
    return known, cells


def _apply_rules(
    stored: StoredFit, observed: Values, drawn: Mapping[str, Reals], m: int, frame: pd.DataFrame
) -> tuple[dict[str, tuple[Ints, Reals]], list[str]]:
    """Return each column's cells to fill, as their rows and imputations x cells.

    Unlike in the chains, a recorded value counts even where a rule would give another. A value is
    NaN where a question was not asked. Return also the derived columns that are undefined
    somewhere, although their inputs are there.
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
