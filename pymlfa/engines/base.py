"""The questions that every kind of model answers. Sampling and results ask nothing else."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from types import MappingProxyType
from typing import Any, ClassVar, NamedTuple, Protocol, runtime_checkable

import numpy as np
import xarray as xr
from scipy import sparse

from pymlfa.data.dataset import Dataset
from pymlfa.kernels.callbacks import Density
from pymlfa.kernels.jit import Ints, Reals
from pymlfa.parameterization.target import LoopCoordinates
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


class Target(Protocol):
    """The posterior as a compiled density over real coordinates, the parameters first."""

    def prepared(self, by_kernel: bool) -> "Target":
        """Compile or load the density, and suit it to the data. The other methods need that."""

    @property
    def kept(self) -> int:
        """How many leading coordinates of a draw are worth storing."""

    def effects(self, draws: Reals, mode: Reals, rng: np.random.Generator) -> xr.Dataset:
        """The latent variables in chains x draws x kept coordinates, signs aligned to the mode."""

    def review(
        self, variables: Mapping[str, Reals], refine: bool
    ) -> tuple[dict[str, Any], "Target | None"]:
        """Say how the likelihood was computed. To `refine`, offer any finer target needed."""

    @property
    def start(self) -> Reals: ...

    @property
    def sign_flips(self) -> list[Reals]:
        """Signs by which a mode's coordinates may be multiplied to come near another mode."""

    @property
    def loops(self) -> list[LoopCoordinates]:
        """The feedback loops that have a free path."""

    def suited_to(self, x: Reals) -> tuple["Target", Reals]:
        """Suit the latent coordinates to the mode near a point. Return that point in them too."""

    def cautions(self, variables: Mapping[str, Reals]) -> list[str]:
        """Say where the default priors matter, given draws of the model's variables."""

    def density(self) -> Density:
        """Without whitening."""

    def variables(self, draws: Reals, mode: Reals) -> dict[str, Reals]:
        """Turn coordinates into the model's free and named variables, signs aligned to the mode."""

    def references(self, mode: Reals) -> dict[str, Reals]:
        """Values for the model's data variables that make its own alignment follow the mode."""


@runtime_checkable
class CompoundTarget(Protocol):
    """The posterior as PyMC step methods, which update a point of their own."""

    @property
    def cells(self) -> int:
        """The number of latent values that a sweep visits."""

    @property
    def parameters(self) -> tuple[str, ...]:
        """The entries of a point whose mixing matters."""

    @property
    def kept(self) -> tuple[str, ...]:
        """Those that are worth storing."""

    def start(self, rng: np.random.Generator) -> dict[str, Reals]:
        """Another one on each call."""

    def steps(self, model: Any) -> list[Any]:
        """For a PyMC model with a variable for each entry of a point."""

    def variables(self, draws: Mapping[str, Reals]) -> tuple[dict[str, Reals], xr.Dataset]:
        """From chains x draws of the kept entries: the named variables, and any latent ones."""


@dataclass(frozen=True)
class Blueprint:
    """What a factory knows about the model that it returns."""

    formulation: Formulation
    target: Target | CompoundTarget
    marginalized: bool
    """Whether the target is the whole of the model, as the factory left it."""
    priors: list[tuple[str, str]]
    """For each table row, its prior and the quantity that has it."""
    options: Mapping[str, Any]
