"""Format a report's numbers and parameter names, for the screen or for a paper."""

import math
from dataclasses import dataclass

from pymlfa.families.registry import FAMILY_PARAMETERS
from pymlfa.spec.table import (
    AUXILIARY,
    HYPERPARAMETERS,
    LOG_VARIANCE,
    MISCLASSIFICATION,
    RELIABILITY,
    THRESHOLD,
    Row,
)


@dataclass(frozen=True)
class Style:
    """The screen has lavaan's names and three decimals. A paper has arrows, and APA's two."""

    for_paper: bool
    ci_prob: float

    @property
    def interval_heading(self) -> str:
        return f"{100 * self.ci_prob:g}% CI"

    @property
    def estimate_heading(self) -> str:
        return "M" if self.for_paper else "Mean"

    def number(
        self, value: float, sd: float = 1.0, bounded: bool = False, decimals: int | None = None
    ) -> str:
        """Round a value, but keep enough decimals to show the size of its `sd`.

        APA style drops the leading zero of a quantity that is `bounded` by 1.
        """
        if not math.isfinite(value):
            return "" if math.isnan(value) else str(value)
        if decimals is None:
            needed = -math.floor(math.log10(sd)) if 0 < sd < math.inf else 0
            decimals = max(2 if self.for_paper else 3, needed) if sd < 100 else 0
        if decimals > 6 or abs(value) >= 1e7:
            text = f"{value:.2e}"
        else:
            text = f"{round(value, decimals) + 0.0:.{decimals}f}"
        if not self.for_paper:
            return text
        if bounded and abs(value) < 1 and text.lstrip("-").startswith("0."):
            text = text.replace("0.", ".", 1)
        return text.replace("-", "\u2212")

    def interval(self, lower: float, upper: float, sd: float = 1.0, bounded: bool = False) -> str:
        if math.isnan(lower):
            return ""
        return f"[{self.number(lower, sd, bounded)}, {self.number(upper, sd, bounded)}]"

    def name(self, row: Row) -> str:
        """Name a row of the parameter table, below the subheading of its kind."""
        if row.op == AUXILIARY:
            return row.lhs
        if row.op == MISCLASSIFICATION:
            observed, _, true = row.rhs.partition("|")
            name = f"{row.lhs}: true {true} recorded as {observed}"
        elif row.op in (*FAMILY_PARAMETERS, *HYPERPARAMETERS, RELIABILITY):
            name = f"{row.lhs} {row.rhs}".rstrip()
        elif not self.for_paper:
            name = f"{row.lhs} {row.op} {row.rhs}".rstrip()
        elif row.is_path or row.lag:
            cause = row.lhs if row.op == "=~" else row.rhs
            name = f"{cause} \u2192 {row.effect}"
        elif row.op == LOG_VARIANCE and row.rhs:
            name = f"{row.rhs} \u2192 {row.lhs}"
        elif row.is_covariance:
            name = f"{row.lhs} \u2194 {row.rhs}"
        else:
            name = f"{row.lhs}, {row.rhs}" if row.op == THRESHOLD else row.lhs
        return f"{name} ({row.label})" if row.label and not row.label.startswith(".") else name
