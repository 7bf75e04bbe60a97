"""The equations in NumPy, for draws x units."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from pymlfa.kernels.jit import Ints, Reals
from pymlfa.structure.regression.equations import Equations
from pymlfa.structure.regression.normal import Number
from pymlfa.structure.regression.structure import Structure

type Effects = dict[tuple[int, str], Reals]
"""By level and name, as draws x clusters."""


@dataclass
class Arrays(Equations):
    structure: Structure
    values: Reals
    """Draws x table rows, as reported."""
    rows: Ints
    """One for each unit."""
    effects: Effects = field(default_factory=dict)
    owners: Callable[[int], Ints | slice] | None = None
    """Each unit's column among a level's effects, if that is not its own cluster."""

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.values), len(self.rows)

    def free_value(self, position: int) -> Number:
        return self.values[:, position, None]

    def column(self, values: np.ndarray) -> Number:
        return values[self.rows]

    def effect(self, level: int, name: str) -> Number:
        owners = self.owners(level) if self.owners else self.structure.codes(level)[self.rows]
        return self.effects[level, name][:, owners]

    def log(self, x: Number) -> Number:
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.log(x)

    def exp(self, x: Number) -> Number:
        return np.exp(np.minimum(x, 700.0))

    def sqrt(self, x: Number) -> Number:
        return np.sqrt(np.maximum(x, 0.0))

    def reciprocal(self, x: Number) -> Number:
        """0 for a variance that is gone, since nothing covaries with it."""
        return 1 / np.where(x > 0, x, np.inf)
