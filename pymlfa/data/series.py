"""The place of each row in a time series."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

type Positions = NDArray[np.int64]

NO_ROW = -1


@dataclass(frozen=True)
class Occasions:
    """A series is a person's rows between two breaks. Its occasions are one lag apart."""

    series: Positions
    """Each row's series."""
    steps: Positions
    """Each row's occasion in its series, from 0. An occasion without a row was missed."""
    level: int
    """The level of the persons, or 0 if the data have no clusters."""
    fitted: Any = None
    """For new or added rows, the `Dataset` of the fit, whose covariates set the centring."""

    @cached_property
    def lengths(self) -> Positions:
        """The number of occasions in each series, missed ones included."""
        lengths = np.zeros(self.series.max() + 1, dtype=np.int64)
        np.maximum.at(lengths, self.series, self.steps + 1)
        return lengths

    @cached_property
    def starts(self) -> Positions:
        """Where each series starts in `grid`."""
        return np.cumsum(self.lengths) - self.lengths

    @cached_property
    def grid(self) -> Positions:
        """The row at each occasion of each series in turn, or `NO_ROW`."""
        grid = np.full(self.lengths.sum(), NO_ROW)
        grid[self.starts[self.series] + self.steps] = np.arange(len(self.series))
        return grid

    @property
    def missed(self) -> int:
        """The number of occasions without a row."""
        return int(self.lengths.sum()) - len(self.series)

    def earlier(self, lag: int = 1) -> Positions:
        """Return for each row the row of so many occasions before, or `NO_ROW`."""
        at = np.maximum(self.starts[self.series] + self.steps - lag, 0)
        return np.where(self.steps >= lag, self.grid[at], NO_ROW)
