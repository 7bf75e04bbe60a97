"""The columns that describe how a survey's sample was drawn."""

from dataclasses import dataclass


@dataclass(frozen=True)
class SurveyColumns:
    """Each is the name of a column, or "" if there is none."""

    weights: tuple[str, ...]
    """For each level, the weight of a unit given that its cluster is in the sample."""
    psu: str = ""
    """The primary sampling unit. Without one, it is the outermost cluster, or else the row."""
    strata: str = ""

    @property
    def names(self) -> list[str]:
        return [name for name in (*self.weights, self.psu, self.strata) if name]

    @property
    def is_weighted(self) -> bool:
        return any(self.weights)
