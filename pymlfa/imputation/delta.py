"""Shift imputed values, to see how an analysis depends on their being missing at random.

This is a pattern-mixture model with a delta adjustment (Rubin, 1987, section 6.2). The shift is
made after the imputation, so it does not pass on to other columns, except derived ones.
"""

from collections.abc import Callable, Collection, Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from pymlfa.errors import DataWarning, ModelError, listing, suggestion, warn
from pymlfa.imputation.limits import Limits
from pymlfa.kernels.jit import Ints, Reals

type Delta = float | Mapping[str, Any] | None

REFERENCE_DRAWS = 200
"""So many draws estimate each cell's probabilities, whose odds are to be shifted."""
_NOTABLE_SHARE = 0.01
"""A warning is given if limits take away more than this share of a shift."""


def read_delta(delta: Delta, imputed: Collection[str], index: pd.Index) -> dict[str, Reals]:
    """Return the shift of each named column in each row."""
    if isinstance(delta, Real) and len(imputed) == 1:
        delta = dict.fromkeys(imputed, delta)
    if not isinstance(delta, Mapping | None):
        raise ModelError(
            f"delta must map imputed columns to their shifts. They are {listing(imputed)}."
        )
    shifts = {}
    for name, given in ((str(key), x) for key, x in (delta or {}).items()):
        if name not in imputed:
            raise ModelError(
                f"delta names {name!r}, which is not imputed, or is derived from other columns."
                + suggestion(name, imputed)
            )
        shifts[name] = by_row(given, index, f"The delta of {name!r}")
    return shifts


def by_row(given: Any, index: pd.Index, subject: str) -> Reals:
    """Return a number, or one for each row of the data, as an array by row."""
    if isinstance(given, pd.Series) and not given.index.equals(index):
        raise ModelError(f"{subject} must have the data's index.")
    try:
        values = np.broadcast_to(
            np.asarray(np.nan if isinstance(given, str) else given, np.float64), len(index)
        )
    except (TypeError, ValueError):
        values = np.array(np.nan)
    if not np.isfinite(values).all():
        raise ModelError(
            f"{subject} must be a finite number, or have one for each row of the data."
        )
    return values


def shift_numbers(
    name: str,
    drawn: Reals,
    shift: Reals,
    limits: Limits,
    codes: Sequence[float],
    uniforms: Reals,
) -> Reals:
    """Add to imputations x cells, and keep to the limits or the `codes` if there are any.

    A value between two possible ones goes to either at random, so that the mean moves by the shift.
    """
    wanted = drawn + shift
    if len(codes):
        positions = np.interp(wanted, codes, np.arange(len(codes)))
        shifted = np.array(codes)[np.floor(positions + uniforms).astype(np.intp)]
        held = np.clip(wanted, codes[0], codes[-1])
    else:
        shifted = limits.apply(wanted + (uniforms - 0.5) * limits.step)
        held = np.clip(wanted, limits.lower, limits.upper)
    if np.abs(held - wanted).mean() > _NOTABLE_SHARE * np.abs(shift).mean():
        warn(
            f"The delta takes {(held != wanted).mean():.0%} of the imputed values of {name!r} past "
            f"its possible values, where they stop. They move by {(held - drawn).mean():.3g} on "
            f"average, and not by {shift.mean():.3g}.",
            DataWarning,
        )
    return np.where(shift == 0, drawn, shifted)


def shift_odds(
    drawn: Reals, shift: Reals, codes: Sequence[float], reference: Reals, uniforms: Reals
) -> Reals:
    """Add to the log odds of every higher category against the lower ones, in imputations x cells.

    `reference` has many draws x cells, which give each cell's probabilities. A drawn category is
    given a random place within its probability, which is moved on the logit scale.
    """
    counts = 1.0 * (reference[..., None] == np.array(codes)).sum(axis=0)
    # One more draw with the shares of all cells, so that no category is quite impossible.
    counts += (counts.sum(axis=0) + 1) / (counts.sum() + len(codes))
    below = np.pad(np.cumsum(counts, axis=1), ((0, 0), (1, 0))) / counts.sum(axis=1, keepdims=True)
    cells, positions = np.arange(drawn.shape[1]), np.searchsorted(codes, drawn)
    low, high = below[cells, positions], below[cells, positions + 1]
    moved = special.expit(special.logit(np.minimum(low + uniforms * (high - low), 1.0)) + shift)
    shifted = np.array(codes)[(moved[..., None] > below[:, 1:-1]).sum(axis=-1)]
    return np.where(shift == 0, drawn, shifted)


def apply_delta(
    name: str,
    drawn: Reals,
    shift: Reals,
    unit_codes: Ints,
    *,
    limits: Limits,
    codes: Sequence[float],
    reference: Callable[[], Reals] | None,
    is_nominal: bool,
    rng: np.random.Generator,
) -> Reals:
    """Add a delta to a column's imputations x cells.

    It is added to the cumulative log odds if there are `reference` draws, and otherwise to the
    values. `shift` is by cell. Cells with the same `unit_codes`, as in a cluster, stay alike.
    """
    if is_nominal:
        raise ModelError(f"{name!r} has no order, so a delta has no direction. Make it ordinal.")
    _, firsts, unit = np.unique(unit_codes, return_index=True, return_inverse=True)
    if (shift != shift[firsts][unit]).any():
        raise ModelError(f"{name!r} has one value for each cluster, and so must its delta.")
    uniforms = rng.random((len(drawn), len(firsts)))[:, unit]
    if reference is None:
        return shift_numbers(name, drawn, shift, limits, codes, uniforms)
    return shift_odds(drawn, shift, codes, reference(), uniforms)
