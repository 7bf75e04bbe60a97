"""Check and apply the bounds and the rounding that a user asks of imputed numbers."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pymlfa.arguments import one_of, positive
from pymlfa.errors import ModelError
from pymlfa.kernels.jit import Reals
from pymlfa.structure.formulation import Formulation

type Bounds = Mapping[str, Sequence[float | None] | str] | str


@dataclass(frozen=True)
class Limits:
    """The bounds and the rounding of one column."""

    lower: float = -np.inf
    upper: float = np.inf
    step: float = 0.0
    """Values are rounded to multiples of this, unless it is 0."""

    def apply(self, values: Reals) -> Reals:
        """Return the nearest values that lie within the bounds and are multiples of the step."""
        if not self.step:
            return np.clip(values, self.lower, self.upper)
        # Rounding first keeps 0.3 / 0.1 from counting as less than 3.
        least, most = np.round(np.array([self.lower, self.upper]) / self.step, 9)
        multiples = np.clip(np.round(values / self.step), np.ceil(least), np.floor(most))
        # Rounding removes the product's floating-point noise, and adding 0.0 turns -0.0 into 0.0.
        return np.round(multiples * self.step, 12 - int(np.log10(self.step))) + 0.0


def read_limits(
    bounds: Bounds | None, rounding: Mapping[str, float] | None, model: Formulation
) -> dict[str, Limits]:
    """Check the `bounds` and `rounding` of `impute`, and return the limits of each named column."""
    table = model.table
    categorical = {*table.nominal, *(name for name, x in table.discrete.items() if x.categories)}
    numeric = [name for name in table.columns_of(model.response_names) if name not in categorical]
    return limits_of_columns(
        bounds, rounding, {x: model.data.values[x] for x in numeric}, categorical
    )


def limits_of_columns(
    bounds: Bounds | None,
    rounding: Mapping[str, float] | None,
    values: Mapping[str, Reals],
    categorical: Collection[str],
) -> dict[str, Limits]:
    """Do that for the numeric columns in `values`. The `categorical` ones take no limits."""
    numeric = list(values)
    bounds = dict.fromkeys(numeric, bounds) if isinstance(bounds, str) else bounds
    given = []
    for argument, mapping in (("bounds", bounds), ("rounding", rounding)):
        if not isinstance(mapping, Mapping | None):
            raise ModelError(f"{argument} must be a mapping from columns, not {mapping!r:.60}.")
        given.append({str(name): value for name, value in (mapping or {}).items()})
        for name in given[-1]:
            if name in categorical:
                raise ModelError(f"{name!r} is imputed in its categories, and needs no {argument}.")
            one_of(name, numeric, f"Each key of {argument}")
    ranges, steps = given
    limits = {}
    for name in ranges | steps:
        step = positive(steps[name], f"rounding[{name!r}]") if name in steps else 0.0
        limits[name] = Limits(*_ends(name, ranges.get(name, (None, None)), values[name]), step)
        if not limits[name].lower <= limits[name].apply(np.zeros(1))[0] <= limits[name].upper:
            raise ModelError(f"No multiple of {step:g} lies within the bounds of {name!r}.")
    return limits


def _ends(name: str, given: Any, values: Reals) -> tuple[float, float]:
    """Return a column's lower and upper bound, from a pair or from "observed"."""
    if isinstance(given, str) and given == "observed":
        return float(np.nanmin(values)), float(np.nanmax(values))
    try:
        lower, upper = [] if isinstance(given, str) else given
        ends = -np.inf if lower is None else float(lower), np.inf if upper is None else float(upper)
    except (TypeError, ValueError):
        ends = np.nan, np.nan
    if not ends[0] < ends[1]:
        raise ModelError(
            f"The bounds of {name!r} must be 'observed' or (lower, upper), not {given!r:.60}."
        )
    return ends
