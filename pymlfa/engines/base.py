"""The questions that every kind of model answers. Sampling and results ask nothing else."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from types import MappingProxyType
from typing import Any, ClassVar, Literal, NamedTuple, Protocol

import numpy as np
import pymc as pm
import xarray as xr
from scipy import sparse

from pymlfa.data.dataset import Dataset
from pymlfa.engines.op import Tensor
from pymlfa.kernels.callbacks import Density
from pymlfa.kernels.jit import Ints, Reals
from pymlfa.parameterization.target import LoopCoordinates, ParameterSpace
from pymlfa.parameterization.transformation import Parameterization
from pymlfa.spec.table import Table
from pymlfa.structure.quantities import (
    EffectSize,
    Quantities,
    Reliabilities,
    Scope,
    ScoreScale,
    TrueValue,
)
from pymlfa.structure.standardized.units import StandardUnits

HIGHEST_QUADRATURE_ERROR = 0.05
"""The sd over the posterior of the log-likelihood's error. It bounds the bias, in posterior sds."""


class ConditionalMoments(NamedTuple):
    """Conditional moments for a few units, as draws x units x columns."""

    units: Ints
    columns: list[int]
    """Which of the requested variables these units have."""
    means: Reals
    variances: Reals
    probabilities: Mapping[str, Reals] = MappingProxyType({})
    """For a categorical response, units x categories."""


class Completion(NamedTuple):
    """One joint draw of all that is not observed."""

    responses: Reals
    """Rows x responses. Only the missing cells are to be read."""
    latents: list[Reals]
    """For each level, units x the variables asked for."""


class Benchmark(NamedTuple):
    """A reference model at its maximum. The log-likelihood is NaN if it has none."""

    log_likelihood: float
    parameters: int


class Comparison(Protocol):
    """The saturated model, which the chi-square and the residual correlations measure against."""

    saturated: Benchmark

    @property
    def baseline(self) -> Benchmark: ...

    @property
    def pairs(self) -> list[tuple[int, int, str, str]]:
        """The group, the level and the two variables of each correlation."""

    @property
    def observed_correlations(self) -> Reals: ...

    def implied_correlations(self, values: Reals) -> Reals: ...

    def replicate(
        self, values: Reals, rng: np.random.Generator, correlations: bool
    ) -> Iterator[tuple[float, Reals]]:
        """For each draw, a replicate's chi-square, and its saturated correlations if asked."""


class ClusterDensity(Protocol):
    """The joint density of each outermost cluster's data and of the effects inside it.

    The effects are given by coordinates that are nearly standard normal a posteriori. The density
    is of those, times sqrt(2 pi) for each.
    """

    @property
    def coordinates_by_cluster(self) -> sparse.csr_array:
        """Coordinates x clusters, with a 1 for the cluster that holds each coordinate."""

    def log_density(self, values: Reals, coordinates: Reals, rng: np.random.Generator) -> Reals:
        """From draws x points x coordinates, return (draws times points) x clusters."""

    def at_posterior_mean(self, values: Reals) -> tuple["ClusterDensity", Reals]:
        """Return the density and the one draw that DIC plugs in."""


class Formulation(Protocol):
    """A model as its table and data define it, so it can be restored from a fit.

    `values` has one entry for each table row on its last axis. It is one draw where a method takes
    a single random step, and draws x rows elsewhere. A unit is a row at level 0, else a cluster.

    The methods that condition on the data also accept the columns of `stored_effects` after the
    table's, and draw those effects themselves where they are left out.
    """

    kind: ClassVar[str]
    table: Table
    data: Dataset

    @property
    def likelihood(self) -> str:
        """`marginal` over the latent variables, or `conditional` on those of the clusters."""

    def stored_effects(self, posterior: xr.Dataset) -> Reals | None:
        """The draws of latent variables that a fit has kept, as draws x numbers."""

    @property
    def response_names(self) -> list[str]: ...

    @property
    def responses(self) -> Reals:
        """Rows x responses, with NaN where nothing is observed."""

    @property
    def true_values(self) -> Mapping[str, TrueValue]:
        """By the name of the column that imputations give each."""

    def standardize(self, values: Reals, scope: Scope) -> Reals: ...

    def standard_units(self, values: Reals, scope: Scope) -> StandardUnits:
        """The standard deviations behind `standardize`, for expressions in several rows."""

    def cautions(self, values: Reals) -> list[str]:
        """Say what makes these draws easy to misread."""

    def variance_of(self, variable: tuple[int, int, str], values: Reals) -> Reals:
        """As the model implies it, for a group, a level and a name."""

    def effect_sizes(self, name: EffectSize, values: Reals) -> Quantities: ...

    def reliability(self, values: Reals, scale: ScoreScale) -> Reliabilities: ...

    def replicate(
        self, values: Reals, rng: np.random.Generator, same_clusters: bool = False
    ) -> Reals:
        """Draw every response for new rows with the observed predictors and cluster sizes."""

    def log_likelihood(self, values: Reals) -> Iterator[tuple[Ints, Reals]]:
        """Yield a few units at a time, with their draws x units.

        They are the clusters if the likelihood is marginal over their effects, and else the rows.
        """

    def plug_in_log_likelihood(self, values: Reals) -> float:
        """The log-likelihood at the centre of these draws."""

    def cluster_densities(self, values: Reals, level: int) -> list[ClusterDensity]:
        """What turns a `conditional` likelihood into the marginal one of this outermost level.

        That is the first density's integral, over the integral of any second one.
        """

    def comparison(self, values: Reals) -> Comparison | None:
        """None for a model that has no saturated counterpart."""

    def latent_names(self, level: int, effects: bool) -> list[str]:
        """A level's factors, then if asked the responses that have a latent part there."""

    def latent_moments(
        self, values: Reals, level: int, names: list[str]
    ) -> Iterator[ConditionalMoments]: ...

    def draw_latents(
        self, values: Reals, rng: np.random.Generator, level: int, names: list[str]
    ) -> Reals:
        """One joint draw given the data, as units x names."""

    def draw_many(
        self, values: Reals, rng: np.random.Generator, level: int, names: list[str]
    ) -> Iterator[Reals]:
        """One such draw of a cluster level for each of these, a few draws at a time."""

    def complete(
        self, values: Reals, rng: np.random.Generator, latents: list[list[str]]
    ) -> Iterator[Completion]:
        """One for each draw, independent of each other given those. `latents` go by level."""

    def predictive(
        self, values: Reals, rng: np.random.Generator, names: list[str]
    ) -> Iterator[tuple[ConditionalMoments, Reals]]:
        """Responses given the observed ones, for a few rows at a time: moments, and a draw each."""


@dataclass(frozen=True)
class Target(ABC):
    """The posterior as a compiled density over unconstrained coordinates, for NUTS.

    The parameters' coordinates come first. The defaults suit a target that has no others; see
    `JointTarget` for one whose latent variables follow them.
    """

    parameters: ParameterSpace

    @abstractmethod
    def prepared(self, by_kernel: bool) -> "Target":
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

    def suited_to(self, x: Reals) -> tuple["Target", Reals]:
        """Tune any latent coordinates to the mode near `x`. Return the point in them too."""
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
        """Return values for the graph's data variables that give factors the mode's signs."""
        return self.parameters.references(mode[: self.count])

    def cautions(self, variables: Mapping[str, Reals]) -> list[str]:
        """Say where the default priors matter, given draws of the model's variables."""
        return self.parameters.cautions(variables)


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
    formulation: type[F]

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

    def add_explicit_responses(
        self, graph: pm.Model, model: F, target: T, values: Tensor, constants: Tensor
    ) -> None:
        """Add the latent variables and the responses to `graph` as ordinary PyMC variables.

        `constants` is what `add_named_variables` returned.
        """
        raise NotImplementedError


@dataclass(frozen=True)
class Blueprint[T: Target | CompoundTarget]:
    """What the builder knows about a PyMC model, kept with it for sampling."""

    engine: Engine
    formulation: Formulation
    target: T
    marginalized: bool
    """Whether the target is the whole of the model, as the factory left it."""
    priors: list[tuple[str, str]]
    """For each table row, its prior and the quantity that has it."""
    options: Mapping[str, Any]
