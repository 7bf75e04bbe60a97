"""The survey weight by which the log density of each row or cluster is multiplied."""

from dataclasses import dataclass

import numpy as np

from pymlfa.data.survey import Survey
from pymlfa.kernels.jit import Ints, Reals


@dataclass(frozen=True)
class Weights:
    """Looks up survey weights, for units given by their first rows. Without a survey they are 1."""

    survey: Survey | None
    power: float = 1.0
    """To which the outermost units' weights are raised; see `sampling.sandwich`."""

    def of(self, level: int, rows: Ints) -> Reals:
        """Return each unit's weight: its own times those of the clusters that hold it."""
        if self.survey is None:
            return np.ones(len(rows))
        by_level = [weights[rows] for weights in self.survey.conditional_weights[level:]]
        return np.prod(by_level, axis=0) * self.tempering_factor(rows)

    def tempering_factor(self, rows: Ints) -> Reals:
        """Return w^(power - 1), for the weight w of the outermost unit."""
        if self.survey is None:
            return np.ones(len(rows))
        return self.survey.conditional_weights[-1][rows] ** (self.power - 1)

    def psus(self, rows: Ints) -> Ints:
        """Return the units' primary sampling units, or without a survey an empty array."""
        return self.survey.psus[rows] if self.survey else rows[:0]
