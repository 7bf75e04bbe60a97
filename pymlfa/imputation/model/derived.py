"""Columns that are computed from others, such as a body mass index or a scale's total.

They are not modelled: their formulas are applied to the imputed columns (passive imputation).
"""

import graphlib
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import linalg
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
    quoted,
)

_MISFIT = 0.005
"""A column follows a formula if the sd of its errors is under this share of its own."""
_ROUNDED = 0.05
"""A stated formula may miss a value by this share of the sd, beyond half of the last digit."""
_SPARE_ROWS = 20
"""An exact fit shows nothing unless there are so many more rows than terms."""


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
    bracket = max(least - span, limits.lower - 1e-9 * span * possible.has_floor), most + span
    bracket = (
        1e-9 * span if bracket[0] == 0 and not possible.has_floor else bracket[0],
        bracket[1],
    )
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


def find_formulas(values: Mapping[str, Reals], candidates: Collection[str]) -> dict[str, Formula]:
    """Find the incomplete `candidates` that are a weighted sum or a product of powers of others.

    A model of such a column and its inputs would have almost no residual variance, and its chains
    could hardly move. Columns that can be negative, such as differences, are tried first, and then
    those that vary most, such as totals: their inputs then keep to their own possible values.
    """
    formulas: dict[str, Formula] = {}
    observed = {name: ~np.isnan(x) for name, x in values.items()}

    def priority(name: str) -> tuple[int, bool, float]:
        return observed[name].sum(), bool(np.nanmin(values[name]) >= 0), -np.nanstd(values[name])

    for name in sorted(candidates, key=priority):
        rows = observed[name]
        inputs = {
            x: values[x][rows]
            for x in values
            if x != name and x not in formulas and observed[x][rows].all()
        }
        if text := _exact_sum(values[name][rows], inputs) or _exact_product(
            values[name][rows], inputs
        ):
            formulas[name] = Formula(text)
    return formulas


def _exact_sum(result: Reals, inputs: Mapping[str, Reals]) -> str:
    constant, weights = _exact_fit(result, inputs)
    terms = [
        f"{'+' if weight > 0 else '-'} "
        + f"{abs(weight):.7g} * " * (abs(weight) != 1)
        + _written(name)
        for name, weight in sorted(weights.items(), key=lambda pair: pair[1] < 0)
    ]
    return (
        " ".join(terms + [f"{constant:+.7g}"] * bool(constant)).removeprefix("+ ") if terms else ""
    )


def _exact_product(result: Reals, inputs: Mapping[str, Reals]) -> str:
    if result.min() <= 0:
        return ""
    logarithms = {name: np.log(x) for name, x in inputs.items() if x.min() > 0}
    constant, powers = _exact_fit(np.log(result), logarithms)
    factors = [_written(name) + f"^{power:.7g}" * (power != 1) for name, power in powers.items()]
    # The roundest multiplier that fits, such as 10000 for centimetres squared.
    candidates = (float(f"{np.exp(constant):.{digits}g}") for digits in range(1, 16))
    multiplier = next(
        x for x in candidates if abs(np.log(x) - constant) <= _MISFIT * np.log(result).std()
    )
    return " * ".join([f"{multiplier:.10g}"] * (multiplier != 1) + factors) if factors else ""


def _written(name: str) -> str:
    return (
        name if name.isascii() and name.isidentifier() and name not in CONSTANTS else quoted(name)
    )


def _exact_fit(result: Reals, inputs: Mapping[str, Reals]) -> tuple[float, dict[str, float]]:
    """Return the constant and the weights of a sum that gives the result, or no weights."""
    chosen = [name for name, x in inputs.items() if np.ptp(x)]
    if not chosen or len(result) < len(chosen) + _SPARE_ROWS:
        return 0.0, {}
    tolerance = _MISFIT * result.std()

    def fit(columns: list[str]) -> tuple[Reals, float]:
        centred = (
            np.array([inputs[x] - inputs[x].mean() for x in columns]).reshape(-1, len(result)).T
        )
        sds = centred.std(axis=0)
        weights = linalg.lstsq(centred / sds, result - result.mean(), 1e-9)[0] / sds
        return weights, float((result - centred @ weights).std())

    if fit(chosen)[1] > tolerance:
        return 0.0, {}
    for name in chosen[::-1]:
        if len(chosen) > 1 and fit(fewer := [x for x in chosen if x != name])[1] <= tolerance:
            chosen = fewer
    weights = fit(chosen)[0]
    matrix = np.column_stack([inputs[name] for name in chosen])
    # Whole weights, where they fit as well, undo the effect of rounding in the data.
    if (result - matrix @ weights.round()).std() <= tolerance:
        weights = weights.round()
    constant = float((result - matrix @ weights).mean())
    return constant * (abs(constant) > tolerance), dict(zip(chosen, weights.tolist(), strict=True))
