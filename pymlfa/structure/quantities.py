"""The types of what is computed from a model's implied variances."""

from collections.abc import Mapping
from typing import Literal, NamedTuple

from pymlfa.kernels.jit import Reals

type Scope = Literal["std.all", "std.lv", "std.nox"]


type EffectSize = Literal["r_squared", "icc"]


type ScoreScale = Literal["latent", "observed"]


type Quantities = dict[tuple[int, int, str], Reals]
"""Draws of something, by group, level and variable."""


class Reliability(NamedTuple):
    """Of a sum of items."""

    draws: Reals
    signs: Mapping[str, float]
    """Each item of the sum, with -1 if it is reversed and else 1."""


type Reliabilities = dict[tuple[int, int, str], Reliability]


class TrueValue(NamedTuple):
    """Of a variable that is measured with error, or of a categorical predictor with gaps."""

    level: int
    variable: str
    latents: tuple[str, ...]
    """Its name among the latent variables, or that of each category's dummy."""
    hidden: bool
    """Whether it may differ from an observed value."""
