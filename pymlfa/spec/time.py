"""Which columns put the rows in order of time. `data.occasions` reads them."""

from dataclasses import dataclass


@dataclass(frozen=True)
class TimeColumns:
    column: str
    step: float
    """The distance of one lag: in the column's numbers, or for timestamps in seconds."""
    breaks: str = ""
    """A column of labels, such as the day. No lag reaches from one label to another."""
    longest_gap: float | None = None
    """In the column's numbers, or in seconds. No lag reaches across a longer gap between rows."""
