"""Name the types of the results that are computed from a model's implied variances."""

from collections.abc import Mapping
from typing import Literal, NamedTuple

from pymlfa.kernels.jit import Reals

type Scope = Literal["std.all", "std.lv", "std.nox"]
"""As in lavaan: standardise all variables, only the latent ones, or all but the predictors."""


type EffectSize = Literal["r_squared", "icc"]


type ScoreScale = Literal["latent", "observed"]


type Quantities = dict[tuple[int, int, str], Reals]
"""Draws of a quantity, by group, level and variable."""


class Reliability(NamedTuple):
    """The draws of the reliability of a sum of items, and the items in that sum."""

    draws: Reals
    signs: Mapping[str, float]
    """Each item of the sum, with -1 if it is reversed and else 1."""


type Reliabilities = dict[tuple[int, int, str], Reliability]
"""By group, level and factor."""


class TrueValue(NamedTuple):
    """The true value of a variable with measurement error, or of an incomplete category."""

    level: int
    variable: str
    latents: tuple[str, ...]
    """Its name among the latent variables, or that of each category's dummy."""
    hidden: bool
    """Whether it may differ from an observed value."""
