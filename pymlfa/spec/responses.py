"""What the table says about a response that is not Gaussian."""

import math
from dataclasses import dataclass
from itertools import pairwise

_LINK_VARIANCES = {"probit": 1.0, "logit": math.pi**2 / 3, "log": 0.0}


@dataclass(frozen=True)
class Discrete:
    """The table describes such a response's latent normal, its log odds or its log rate."""

    family: str
    link: str
    categories: tuple[str, ...] = ()
    """The user's own labels, in order. A family with categories has thresholds."""
    codes: tuple[float, ...] = ()
    """The number that stands for each category: its own, or its position."""
    trials: str | int | None = None
    offset: str | None = None
    """The column of exposures."""
    truncation: int | None = None

    @property
    def noise(self) -> float:
        """The variance of the link's standard distribution."""
        return _LINK_VARIANCES[self.link]

    @property
    def latent_normal(self) -> bool:
        """Whether it is a normal variable cut at thresholds, which may covary and explain."""
        return self.link == "probit" and bool(self.categories)

    @property
    def dispersed(self) -> bool:
        return self.family == "negative_binomial"

    @property
    def thresholds(self) -> dict[str, str]:
        """From lavaan's name for each threshold to its name here."""
        pairs = enumerate(pairwise(self.categories), start=1)
        return {f"t{number}": f"{below}|{above}" for number, (below, above) in pairs}

    def latent_utilities(self, name: str) -> dict[str, str]:
        """A nominal response's latent normals, each with its category. The last has none."""
        return {f"{name}[{category}]": category for category in self.categories[:-1]}
