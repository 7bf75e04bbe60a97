"""Columns that are computed from others, such as a body mass index or a scale's total.

They are not modelled: their formulas are applied to the imputed columns (passive imputation).
"""

import graphlib
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy.optimize import elementwise

from pymlfa.data.columns import rows_named
from pymlfa.errors import DataError, DataWarning, ModelError, listing, suggestion, warn
from pymlfa.imputation.model.distributions import Distribution
from pymlfa.kernels.jit import Reals
from pymlfa.spec.expressions import (
    CONSTANTS,
    Expression,
    evaluate,
    names,
    parse_expression,
)

_ROUNDED = 0.05
"""A stated formula may miss a value by this share of the sd, beyond half of the last digit."""


@dataclass(frozen=True)
class Formula:
    """Arithmetic on columns."""

    text: str

    @cached_property
    def expression(self) -> Expression:
        return parse_expression(self.text)

    @cached_property
    def inputs(self) -> list[str]:
        tokens = names(self.expression)
        named = (x.text for x in tokens if x.kind == "quoted" or x.text not in CONSTANTS)
        return list(dict.fromkeys(named))

    def __call__(self, values: Mapping[str, Reals]) -> Reals:
        """Compute it, with NaN wherever it is not finite."""
        with np.errstate(all="ignore"):
            result = evaluate(self.expression, values)
        return np.where(np.isfinite(result), result, np.nan)


def read_formulas(derived: object, columns: Collection[str]) -> dict[str, Formula]:
    """Check the argument `derived`, and order its formulas so that inputs come first."""
    if not isinstance(derived, Mapping) or not all(isinstance(x, str) for x in derived.values()):
        raise ModelError("derived must map columns to formulas, as in {'bmi': 'kg / metres^2'}.")
    formulas = {str(name): Formula(text) for name, text in derived.items()}
    for name, formula in formulas.items():
        if not formula.inputs:
            raise ModelError(f"The formula of {name!r} in derived names no column.")
        for unknown in (x for x in formula.inputs if x not in columns and x not in formulas):
            raise DataError(
                f"The formula of {name!r} names {unknown!r}, which the data lack."
                + suggestion(unknown, columns)
            )
    return in_order(formulas)


def in_order(formulas: Mapping[str, Formula]) -> dict[str, Formula]:
    try:
        order = list(
            graphlib.TopologicalSorter({k: x.inputs for k, x in formulas.items()}).static_order()
        )
    except graphlib.CycleError as error:
        cycle = listing(dict.fromkeys(error.args[1]))
        raise ModelError(f"In derived, {cycle} is computed from itself.") from None
    return {name: formulas[name] for name in order if name in formulas}


def check_formula(name: str, observed: Reals, computed: Reals, index: pd.Index) -> None:
    """Refuse a formula that most observed values contradict, and warn if some do."""
    compared = ~np.isnan(observed + computed)
    if not compared.any():
        return
    known = observed[compared]
    digit = next((10.0**-k for k in range(3) if np.allclose(known.round(k), known, 1e-9, 0)), 0.0)
    differs = np.abs(observed - computed) > _ROUNDED * known.std() + 0.5001 * digit
    if not differs.any():
        return
    first = np.flatnonzero(differs)[0]
    finding = (
        f"{name!r} differs from its formula in {rows_named(index, differs)}: the first is "
        f"{observed[first]:g}, where the formula gives {computed[first]:g}."
    )
    if differs.sum() > compared.sum() / 2:
        raise DataError(f"{finding} Correct the formula in derived, or its units.")
    warn(f"{finding} Those values are kept as they are.", DataWarning)


def solve_for_input(
    formula: Formula, result: Reals, values: Mapping[str, Reals], name: str, possible: Distribution
) -> Reals:
    """Return an input's values, with those that follow from the result and the other inputs."""
    others = [x for x in formula.inputs if x != name]
    is_open = np.isnan(values[name]) & ~np.isnan(sum((values[x] for x in others), result))
    if not is_open.any():
        return values[name]

    def error(trial: Reals, wanted: Reals, *known: Reals) -> Reals:
        return formula({name: trial, **dict(zip(others, known, strict=True))}) - wanted

    least, most = np.nanmin(values[name]), np.nanmax(values[name])
    span, limits = most - least, possible.limits
    lowest = max(least - span, limits.lower)
    # Just inside a limit, where a formula may be undefined, but just outside one that is a value.
    bracket = lowest + (-1e-9 if possible.has_floor else 1e-9) * span, most + span
    given = [x[is_open] for x in (result, *(values[other] for other in others))]
    root = elementwise.find_root(error, bracket, args=given)
    codes = np.array(possible.codes)
    nearest = (
        codes[np.abs(root.x[:, None] - codes).argmin(axis=1)]
        if len(codes)
        else limits.apply(root.x)
    )
    is_possible = root.success & (
        np.abs(error(nearest, *given)) <= _ROUNDED * np.nanstd(result) + 1e-9
    )
    solved = values[name].copy()
    solved[is_open] = np.where(is_possible, nearest, np.nan)
    return solved
