"""What an engine is: how it offers a model's posterior to the builder and to the samplers.

The parameter table has a row for each loading, path, variance, intercept and threshold. An `Engine`
fits the tables that it supports. It gives a target, which is the posterior in the form that its
sampler needs, and after sampling a `Conditioner`, which gives likelihoods, factor scores and
imputations under the draws. A model's `Formulation` is what its table and data imply, and belongs
to no engine.

The working table is the parameter table as the sampler parameterises it: its factors may have other
scales than a fit reports, and its thresholds other origins.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, Literal, Protocol, Self

import numpy as np
import pymc as pm
import xarray as xr

from pymlfa.data.dataset import Dataset
from pymlfa.engines.conditioner import Conditioner
from pymlfa.kernels.callbacks import Density
from pymlfa.kernels.jit import Reals
from pymlfa.kernels.pack import Pack
from pymlfa.parameterization.prior_graph import Scales, Tensor
from pymlfa.parameterization.space import LoopCoordinates, ParameterSpace
from pymlfa.parameterization.transformation import Parameterization
from pymlfa.spec.table import Table
from pymlfa.structure.formulation import Formulation

HIGHEST_QUADRATURE_ERROR = 0.05
"""The sd over the posterior of the log-likelihood's error. It bounds the bias, in posterior sds."""
AUGMENTED_PATH = "latent_responses"
"""The `likelihood_path` of a fit that was sampled by data augmentation."""


@dataclass(frozen=True)
class Target(ABC):
    """The posterior as a compiled density over unconstrained coordinates, for NUTS.

    The parameters' coordinates come first. The defaults suit a target that has no others; see
    `JointTarget` for one whose latent variables follow them.
    """

    parameters: ParameterSpace

    @abstractmethod
    def prepared(self, by_kernel: bool) -> Self:
        """Compile or load the density, and tune it to the data. Sampling uses the returned target.

        Without `by_kernel`, the PyMC graph will be sampled, so its coordinates may not change.
        """

    @abstractmethod
    def density(self) -> Density:
        """Return the log posterior and its gradient, not yet whitened."""

    @abstractmethod
    def review(
        self, variables: Mapping[str, Reals], refine: bool
    ) -> tuple[dict[str, Any], "Target | None"]:
        """Check the likelihood's accuracy at the draws of the model's `variables`.

        Return the attributes that say how it was computed. If it was too coarse and `refine` is
        set, return a finer target too, with which sampling starts again.
        """

    @property
    def parameterization(self) -> Parameterization:
        return self.parameters.parameterization

    @property
    def count(self) -> int:
        """The number of the parameters' coordinates."""
        return len(self.parameters.start)

    @property
    def kept(self) -> int:
        """The number of a draw's leading coordinates that `variables` and `effects` need."""
        return self.count

    @property
    def start(self) -> Reals:
        """The point from which the mode is searched."""
        return self.parameters.start

    @property
    def sign_flips(self) -> list[Reals]:
        """Signs by which a mode's coordinates may be multiplied to come near another mode."""
        return self.parameters.sign_flips

    @property
    def loops(self) -> list[LoopCoordinates]:
        """The feedback loops that have a free path."""
        return self.parameters.loops

    def augmented(self) -> "AugmentedTarget | None":
        """Return the same posterior for data augmentation, if that would sample it more quickly."""
        return None

    def latent_draws(self, x: Reals, count: int, rng: np.random.Generator) -> Reals:
        """Return draws x latent coordinates given the parameters', in a target that has any."""
        raise NotImplementedError

    def with_tempered_weights(self, power: float) -> Self:
        """Return the target with the outermost units' survey weights raised to a power.

        Its latent coordinates are the same. Only a target that has any needs this.
        """
        raise NotImplementedError

    def psu_log_likelihoods(self, values: Reals, latents: Reals) -> Reals:
        """Return each PSU's weighted log-likelihood up to a constant, as draws x PSUs.

        `values` are draws of the working table. Any `latents` are counted in with the data.
        """
        raise NotImplementedError

    def suited_to(self, x: Reals) -> tuple["Target", Reals]:
        """Centre any latent coordinates on the mode near `x`.

        Return that target, and the point to go on from in its coordinates.
        """
        return self, x

    def values(self, x: Reals) -> Reals:
        """Return the working table's values at these coordinates, for any leading axes."""
        return self.parameters.constrain(x[..., : self.count])[1]

    def variables(self, draws: Reals, mode: Reals) -> dict[str, Reals]:
        """Turn coordinates into the model's free and named variables, with the mode's signs."""
        return self.parameters.variables(draws[..., : self.count], mode[: self.count])

    def effects(self, draws: Reals, mode: Reals, rng: np.random.Generator) -> xr.Dataset:
        """Return the cluster effects that a fit stores, from chains x draws x kept coordinates."""
        return xr.Dataset()

    def references(self, mode: Reals) -> dict[str, Reals]:
        """Return values for the graph's `pm.Data`, with which its factors take the mode's signs."""
        return self.parameters.references(mode[: self.count])

    def cautions(self, variables: Mapping[str, Reals]) -> list[str]:
        """Say where the default priors matter, given draws of the model's variables."""
        return self.parameters.cautions(variables)


class AugmentedData(Protocol):
    """One chain's latent responses."""

    data: Pack
    """The arrays that give the parameters' density conditional on them."""

    def redraw(self, values: Reals, rng: np.random.Generator) -> None:
        """Move them by Gibbs steps under the working table's values, and update `data` in place."""


@dataclass(frozen=True)
class AugmentedTarget(Target):
    """A density of the parameters given latent responses, which Gibbs steps draw in turn."""

    sweeps: int
    """How often the two alternate for one draw."""

    @abstractmethod
    def new_latents(self) -> AugmentedData:
        """Return latent responses for a new chain, which have yet to be drawn."""

    def review(self, variables: Mapping[str, Reals], refine: bool) -> tuple[dict[str, Any], None]:
        return {"likelihood_path": AUGMENTED_PATH}, None


class CompoundTarget(Protocol):
    """The posterior as PyMC step methods, which update a point: a dictionary of named arrays."""

    @property
    def parameterization(self) -> Parameterization: ...

    @property
    def cells(self) -> int:
        """The number of latent values that one sweep of the steps visits."""

    @property
    def parameters(self) -> tuple[str, ...]:
        """The entries of a point whose mixing matters."""

    @property
    def kept(self) -> tuple[str, ...]:
        """The entries of a point that `variables` needs."""

    def start(self, rng: np.random.Generator) -> dict[str, Reals]:
        """Draw a starting point for one chain."""

    def resume(self, values: Reals, rng: np.random.Generator) -> dict[str, Reals]:
        """Return a point with one draw's `values` of the table, and latent values to suit them."""

    def steps(self, model: pm.Model) -> list[Any]:
        """Return the step methods, for a PyMC model with a variable for each entry of a point."""

    def variables(self, draws: Mapping[str, Reals]) -> tuple[dict[str, Reals], xr.Dataset]:
        """Return the named variables and any cluster effects, from chains x draws of a point."""

    def cautions(self, variables: Mapping[str, Reals]) -> list[str]:
        """Say where the default priors matter, given draws of the model's variables."""


class Engine[F: Formulation, T: Target | CompoundTarget](ABC):
    """A way to compute the posterior of the tables that it supports. It holds no state.

    In the methods that add to a graph, `values` is the tensor of the working table's values.
    """

    kind: ClassVar[str]
    """The name under which a fit records the engine. It is part of the saved format."""
    sampler: ClassVar[Literal["nuts", "compound"]] = "nuts"
    """NUTS needs a `Target`, and the compound sampler a `CompoundTarget`."""
    factory: ClassVar[str | None] = None
    """The one factory that the engine serves, if it relies on more than a table can show."""
    has_explicit_graph: ClassVar[bool] = True
    """Whether `marginalize=False` gives another graph, by `add_explicit_responses`."""
    integrates_clusters: ClassVar[bool] = False
    """Whether its likelihood is marginal over the cluster effects, or else conditional on them."""
    conditioner: type[Conditioner[F]]

    @abstractmethod
    def supports(self, table: Table, data: Dataset) -> bool:
        """Say whether the engine can fit this model. If not, the next engine is asked."""

    @abstractmethod
    def target(self, model: F) -> T:
        """Check that the model can be estimated, set its priors, and return its posterior.

        This runs in the factory, so it compiles nothing.
        """

    @abstractmethod
    def add_responses(self, model: F, target: T, values: Tensor) -> None:
        """Add all the responses to the open PyMC model as one variable; see `engines.op`."""

    def add_explicit_responses(self, model: F, target: T, values: Tensor, scales: Scales) -> None:
        """Add the latent variables and the responses to the open model as ordinary PyMC variables.

        `values` have the reported thresholds and rates, and the factors on their working scales.
        """
        raise NotImplementedError


@dataclass(frozen=True)
class Blueprint[T: Target | CompoundTarget]:
    """What the builder knows about a PyMC model, kept with it for sampling."""

    engine: Engine
    formulation: Formulation
    sampled: Formulation
    """The model that is sampled: `formulation`, or with exploratory factors its unrotated form."""
    target: T
    marginalized: bool
    """Whether the target is the whole of the model, as the factory left it."""
    priors: list[tuple[str, str]]
    """For each table row, its prior and the quantity that has it."""
    options: Mapping[str, Any]
