"""Find the incomplete columns that are a weighted sum, or a product of powers, of others.

A model of such a column and its inputs would have almost no residual variance, and its chains could
hardly move. So it is treated as derived. A relation counts only if rounding explains its errors.
"""

from collections.abc import Collection, Mapping
from typing import NamedTuple

import numpy as np
from scipy import linalg

from pymlfa.imputation.model.derived import Formula
from pymlfa.kernels.jit import Reals
from pymlfa.spec.expressions import CONSTANTS, quoted

_LARGEST_ERROR = 0.005
"""However coarse the rounding, the errors' sd must be under this share of the column's own."""
_SPARE_ROWS = 20
"""An exact fit shows nothing unless there are so many more rows than terms."""
_STEPS = np.sort([*(10.0 ** -np.arange(7)), *(2.0 ** -np.arange(1, 20))])[::-1]
"""Numbers are rounded to decimals, or cut short in binary as SAS does."""
_SINGLE_PRECISION = 1e-6


class _Column(NamedTuple):
    values: Reals
    rounding: float
    """The largest error that rounding may have left in a value."""

    def logarithm(self) -> "_Column":
        return _Column(np.log(self.values), self.rounding / np.median(self.values))


class _Relation(NamedTuple):
    constant: float
    weights: dict[str, float]
    tolerance: float


def find_formulas(values: Mapping[str, Reals], candidates: Collection[str]) -> dict[str, Formula]:
    """Return the formulas of those `candidates` whose inputs are observed wherever they are.

    Columns that can be negative, such as differences, are tried first, and then those that vary
    most, such as totals. Their inputs then keep to their own possible values.
    """
    formulas: dict[str, Formula] = {}
    observed = {name: ~np.isnan(x) for name, x in values.items()}
    rounding = {name: _rounding(x[observed[name]]) for name, x in values.items()}

    def priority(name: str) -> tuple[int, bool, float]:
        return observed[name].sum(), bool(np.nanmin(values[name]) >= 0), -np.nanstd(values[name])

    for name in sorted(candidates, key=priority):
        rows = observed[name]
        others = [x for x in values if x != name and x not in formulas and observed[x][rows].all()]
        inputs = {x: _Column(values[x][rows], rounding[x]) for x in others}
        result = _Column(values[name][rows], rounding[name])
        if relation := _exact_fit(result, inputs):
            formulas[name] = Formula(_as_sum(relation))
        elif result.values.min() > 0:
            logarithms = {name: x.logarithm() for name, x in inputs.items() if x.values.min() > 0}
            if relation := _exact_fit(result.logarithm(), logarithms):
                formulas[name] = Formula(_as_product(relation))
    return formulas


def _rounding(values: Reals) -> float:
    """Return the largest step of which all the values are multiples, but for single precision."""
    distinct, floor = np.unique(values)[:1000], _SINGLE_PRECISION * np.abs(values).max()
    for step in _STEPS[10 * floor < _STEPS]:
        if np.abs(distinct - step * np.round(distinct / step)).max() <= floor:
            return float(step)
    return float(10 * floor)


def _exact_fit(result: _Column, inputs: Mapping[str, _Column]) -> _Relation | None:
    """Return the shortest weighted sum that gives the result, if there is one."""
    chosen, y = [name for name, x in inputs.items() if np.ptp(x.values)], result.values
    if not chosen or len(y) < len(chosen) + _SPARE_ROWS:
        return None

    def fit(names: list[str]) -> tuple[Reals, Reals]:
        """Return the matrix of these inputs, and their least-squares weights."""
        matrix = np.column_stack([inputs[name].values for name in names])
        scaled = (matrix - matrix.mean(axis=0)) / matrix.std(axis=0)
        return matrix, linalg.lstsq(scaled, y - y.mean(), 1e-9)[0] / matrix.std(axis=0)

    def tolerance(names: list[str], weights: Reals) -> float:
        rounding = result.rounding + np.abs(weights) @ [inputs[name].rounding for name in names]
        return float(min(rounding, _LARGEST_ERROR * y.std()))

    def is_exact(names: list[str], matrix: Reals, weights: Reals) -> bool:
        return bool((y - matrix @ weights).std() <= tolerance(names, weights))

    if not is_exact(chosen, *fit(chosen)):
        return None
    for name in chosen[::-1]:
        if (fewer := [x for x in chosen if x != name]) and is_exact(fewer, *fit(fewer)):
            chosen = fewer
    matrix, weights = fit(chosen)
    # Whole weights, where they fit as well, undo the effect of rounding in the data.
    weights = weights.round() if is_exact(chosen, matrix, weights.round()) else weights
    by_name = dict(zip(chosen, weights.tolist(), strict=True))
    return _Relation(float((y - matrix @ weights).mean()), by_name, tolerance(chosen, weights))


def _as_sum(relation: _Relation) -> str:
    terms = []
    for name, weight in sorted(relation.weights.items(), key=lambda pair: pair[1] < 0):
        factor = "" if abs(weight) == 1 else f"{abs(weight):.10g} * "
        terms.append(f"{'+' if weight > 0 else '-'} {factor}{_written(name)}")
    if abs(relation.constant) > relation.tolerance:
        terms.append(f"{relation.constant:+.10g}")
    return " ".join(terms).removeprefix("+ ")


def _as_product(of_logarithms: _Relation) -> str:
    """Write it with the roundest multiplier that fits, such as 10000 for centimetres squared."""
    constant, powers, tolerance = of_logarithms
    multipliers = (float(f"{np.exp(constant):.{digits}g}") for digits in range(1, 18))
    multiplier = next(x for x in multipliers if abs(np.log(x) - constant) <= tolerance)
    factors = [_written(name) + ("" if x == 1 else f"^{x:.10g}") for name, x in powers.items()]
    return " * ".join(factors if multiplier == 1 else [f"{multiplier:.10g}", *factors])


def _written(name: str) -> str:
    is_plain = name.isascii() and name.isidentifier() and name not in CONSTANTS
    return name if is_plain else quoted(name)
