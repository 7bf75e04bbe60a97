"""Sample a row of misclassification chances by breaking a stick, and report the chances.

Beta priors on the breaks make the row Dirichlet. Its diagonal entry breaks first, and its last
entry takes what is left.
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
    @cached_property
    def sticks(self) -> list[list[int]]:
        table = self.reported
        return [
            [*(table.parameters[key][0] for key, _ in row.terms), position]
            for position, row in enumerate(table.rows)
            if row.op == MISCLASSIFICATION and row.terms
        ]

    def probabilities(self, working: Callable[[int], Any]) -> dict[int, Any]:
        found = {}
        for *breaks, last in self.sticks:
            left: Any = 1.0
            for position in breaks:
                found[position] = left * working(position)
                left = left * (1.0 - working(position))
            found[last] = left
        return found

    def restore(self, values: Any) -> Any:
        restored = values
        for position, own in self.probabilities(lambda k: values[..., k : k + 1]).items():
            chosen = np.eye(1, len(self.reported.rows), position)[0]
            restored = restored * (1 - chosen) + own * chosen
        return restored

    def to_working(self, values: Reals) -> Reals:
        working = values.copy()
        for stick in self.sticks:
            left = np.cumsum(values[..., stick[::-1]], axis=-1)[..., ::-1]
            working[..., stick[:-1]] /= left[..., :-1]
        return working

    def describe(self, priors: list[tuple[str, str]]) -> list[tuple[str, str]]:
        described = super().describe(priors)
        for position in (position for stick in self.sticks for position in stick[1:-1]):
            described[position] = priors[position][0], "share of what the earlier chances leave"
        return described
