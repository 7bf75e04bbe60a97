"""The bounds and rounding that a user asks of imputed numbers."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pymlfa.arguments import one_of, positive
from pymlfa.data.dataset import Dataset
from pymlfa.errors import ModelError
from pymlfa.kernels.jit import Reals
from pymlfa.structure.formulation import Formulation

type Bounds = Mapping[str, Sequence[float | None] | str] | str


@dataclass(frozen=True)
class Limits:
    lower: float = -np.inf
    upper: float = np.inf
    step: float = 0.0
    """Values are multiples of it, unless it is 0."""

    def apply(self, values: Reals) -> Reals:
        if not self.step:
            return np.clip(values, self.lower, self.upper)
        # Rounding first keeps 0.3 / 0.1 from counting as less than 3.
        least, most = np.round(np.array([self.lower, self.upper]) / self.step, 9)
        multiples = np.clip(np.round(values / self.step), np.ceil(least), np.floor(most))
        return np.round(multiples * self.step, 12 - int(np.log10(self.step))) + 0.0


def read_limits(
    bounds: Bounds | None, rounding: Mapping[str, float] | None, model: Formulation
) -> dict[str, Limits]:
    table, data = model.table, model.data
    cut = {*table.nominal, *(name for name, own in table.discrete.items() if own.categories)}
    numeric = [name for name in table.columns_of(model.response_names) if name not in cut]
    bounds = dict.fromkeys(numeric, bounds) if isinstance(bounds, str) else bounds
    given = []
    for argument, own in (("bounds", bounds), ("rounding", rounding)):
        if not isinstance(own, Mapping | None):
            raise ModelError(f"{argument} must be a mapping from columns, not {own!r:.60}.")
        given.append({str(name): value for name, value in (own or {}).items()})
        for name in given[-1]:
            if name in cut:
                raise ModelError(f"{name!r} is imputed in its categories, and needs no {argument}.")
            one_of(name, numeric, f"Each key of {argument}")
    found = {}
    for name in given[0] | given[1]:
        step = positive(given[1][name], f"rounding[{name!r}]") if name in given[1] else 0.0
        found[name] = Limits(*_ends(name, given[0].get(name, (None, None)), data), step)
        if not found[name].lower <= found[name].apply(np.zeros(1))[0] <= found[name].upper:
            raise ModelError(f"No multiple of {step:g} lies within the bounds of {name!r}.")
    return found


def _ends(name: str, given: Any, data: Dataset) -> tuple[float, float]:
    if isinstance(given, str) and given == "observed":
        return float(np.nanmin(data.values[name])), float(np.nanmax(data.values[name]))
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
