"""Sample each row of a misclassification matrix by stick breaking, and report its probabilities.

The working values are fractions b_1, ..., b_(K-1) in (0, 1). The probabilities are
p_k = b_k (1 - b_1) ... (1 - b_(k-1)), and p_K takes what is left. Beta priors on the fractions make
the row Dirichlet. The probability of the right category breaks off first.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from pymlfa.kernels.jit import Reals
from pymlfa.parameterization.thresholds import ThresholdTransform
from pymlfa.spec.table import MISCLASSIFICATION


@dataclass(frozen=True)
class StickBreaking(ThresholdTransform):
    """The transform of the thresholds, and beside it that of the misclassification rates."""

    @cached_property
    def _sticks(self) -> list[list[int]]:
        """For each matrix row with a prior, the table rows of its entries in breaking order."""
        table = self.reported

        def in_group(parameter: str, group: int) -> int:
            return next(k for k in table.parameters[parameter] if table.rows[k].group == group)

        return [
            [*(in_group(parameter, row.group) for parameter, _ in row.terms), position]
            for position, row in enumerate(table.rows)
            if row.op == MISCLASSIFICATION and row.terms
        ]

    def probabilities(self, working: Callable[[int], Any]) -> dict[int, Any]:
        """Return the probabilities by table row, from the working values by table row."""
        probabilities = {}
        for *breaks, last in self._sticks:
            left: Any = 1.0
            for position in breaks:
                probabilities[position] = left * working(position)
                left = left * (1.0 - working(position))
            probabilities[last] = left
        return probabilities

    def reported_row(self, row: int, working: Callable[[int], Any]) -> Any:
        if any(row in stick for stick in self._sticks):
            return self.probabilities(working)[row]
        return super().reported_row(row, working)

    def restore(self, values: Any) -> Any:
        restored = super().restore(values)
        for position, probability in self.probabilities(lambda k: values[..., k : k + 1]).items():
            # A mask sets the entry in arrays and in PyTensor variables alike.
            mask = np.eye(1, len(self.reported.rows), position)[0]
            restored = restored * (1 - mask) + probability * mask
        return restored

    def to_working(self, values: Reals) -> Reals:
        working = super().to_working(values)
        for stick in self._sticks:
            left = np.cumsum(values[..., stick[::-1]], axis=-1)[..., ::-1]
            working[..., stick[:-1]] /= left[..., :-1]
        return working

    def describe(self, priors: list[tuple[str, str]]) -> list[tuple[str, str]]:
        described = super().describe(priors)
        for position in (position for stick in self._sticks for position in stick[1:-1]):
            described[position] = priors[position][0], "share of what the earlier chances leave"
        return described
