"""The questions that every kind of model answers. Sampling and results ask nothing else."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, Literal, Protocol

import numpy as np

from pymlfa.data.dataset import Dataset
from pymlfa.kernels.callbacks import Density
from pymlfa.kernels.jit import Reals
from pymlfa.spec.table import Table

type Scope = Literal["std.all", "std.lv", "std.nox"]


class Formulation(Protocol):
    """A model as its table and data define it, so it can be restored from a fit.

    `values` always has one entry for each table row on its last axis.
    """

    kind: ClassVar[str]
    table: Table
    data: Dataset

    def standardize(self, values: Reals, scope: Scope) -> Reals:
        """Standardise draws of the table's values."""

    def replicate(self, values: Reals, rng: np.random.Generator) -> Reals:
        """Draw responses for new clusters with the observed sizes and predictors."""

    def cautions(self, values: Reals) -> list[str]:
        """Say what makes these draws easy to misread."""


class Target(Protocol):
    """The posterior of the structural parameters as a compiled density over real coordinates."""

    @property
    def start(self) -> Reals: ...

    def density(self) -> Density:
        """Compile or load the density, without whitening."""

    def variables(self, draws: Reals, mode: Reals) -> dict[str, Reals]:
        """Turn coordinates into the model's free and named variables, signs aligned to the mode."""

    def references(self, mode: Reals) -> dict[str, Reals]:
        """Values for the model's data variables that make its own alignment follow the mode."""


@dataclass(frozen=True)
class Blueprint:
    """What a factory knows about the model that it returns."""

    formulation: Formulation
    target: Target
    marginalized: bool
    """Whether the target is the whole of the model, as the factory left it."""
    priors: list[tuple[str, str]]
    """For each table row, its prior and the quantity that has it."""
    options: Mapping[str, Any]
