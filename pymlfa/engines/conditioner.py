"""What follows from a model's data under given posterior draws: the interface of the results.

An engine's `Conditioner` gives each unit's log-likelihood, and the moments and joint draws of all
that is not observed. Information criteria, factor scores, plausible values, predictions and
imputations are computed from it alone.

Level 0 is the rows of the data, and a unit is a row or a higher level's cluster. `values` holds a
number for each row of the parameter table, as a fit reports them. The cluster effects are defined
in `engines.effects`.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from types import MappingProxyType
from typing import NamedTuple, Protocol

import numpy as np
from scipy import sparse

from pymlfa.kernels.jit import Ints, Reals
from pymlfa.structure.formulation import Formulation

DRAWS_PER_BATCH = 256
"""So many draws are handled at once where each has a number for every unit."""
PLUG_IN_REPEATS = 32
"""A randomised integral at a single point is the mean of so many, which makes its error small."""
_MOST_DOUBLES = 10_000_000
"""More drawn effects than this are kept in single precision."""


@dataclass(frozen=True)
class Draws:
    """Posterior draws, with the chains joined."""

    values: Reals
    """Draws x table rows."""
    effects: np.ndarray | None = None
    """Draws x effects x clusters, if the fit has stored them."""

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, chosen: slice | Ints) -> "Draws":
        return Draws(self.values[chosen], None if self.effects is None else self.effects[chosen])


class ConditionalMoments(NamedTuple):
    """The means and variances of some variables in a few units, as draws x units x columns."""

    units: Ints
    columns: list[int]
    """Which of the requested variables these units have."""
    means: Reals
    variances: Reals
    probabilities: Mapping[str, Reals] = MappingProxyType({})
    """For a categorical response, units x categories, averaged over the draws."""


class Completion(NamedTuple):
    """One joint draw of what is not observed."""

    responses: Reals | None
    """Rows x responses, if they were asked for. Only the missing cells are to be read."""
    latents: list[Reals]
    """For each level, units x the variables asked for. NaN where a unit's group lacks one."""


class Benchmark(NamedTuple):
    """A reference model at its maximum. The log-likelihood is NaN if it has none."""

    log_likelihood: float
    parameters: int


class Comparison(Protocol):
    """The saturated model, which the chi-square and the residual correlations measure against."""

    saturated: Benchmark

    @property
    def baseline(self) -> Benchmark:
        """The model in which the responses are independent."""

    @property
    def pairs(self) -> list[tuple[int, int, str, str]]:
        """The group, the level and the two variables of each correlation."""

    @property
    def observed_correlations(self) -> Reals:
        """The saturated model's estimate for each pair."""

    def implied_correlations(self, values: Reals) -> Reals:
        """Return the fitted model's correlations, as draws x pairs."""

    def replicate(
        self, values: Reals, rng: np.random.Generator, correlations: bool
    ) -> Iterator[tuple[float, Reals]]:
        """Yield for each draw a replicate's chi-square, and its saturated correlations if asked."""


class ClusterDensity(Protocol):
    """The joint density of each outermost cluster's data and of the effects inside it.

    The effects are given by coordinates that are nearly standard normal a posteriori. The density
    is of those, times sqrt(2 pi) for each. `engines.importance_sampling` integrates it.
    """

    @property
    def coordinates_by_cluster(self) -> sparse.csr_array:
        """Coordinates x clusters, with a 1 for the cluster that holds each coordinate."""

    def log_density(self, values: Reals, coordinates: Reals, rng: np.random.Generator) -> Reals:
        """From draws x points x coordinates, return (draws times points) x clusters."""

    def at_posterior_mean(self, values: Reals) -> tuple["ClusterDensity", Reals]:
        """Return the density and the one draw that DIC plugs in."""


@dataclass(frozen=True)
class Conditioner[F: Formulation](ABC):
    """A model conditioned on its data, under each of some posterior draws.

    It costs nothing to make and never changes: any grid or expansion is chosen from `draws` alone,
    so no answer depends on what was asked before. The methods without an `rng` use fixed seeds.
    """

    model: F
    draws: Draws

    @property
    def is_costly(self) -> bool:
        """Whether the rows' latent variables are integrated by simulation, under every draw."""
        return False

    @property
    def grid_evaluations(self) -> int:
        """The approximate number of density evaluations on the rows' grids, in one draw."""
        return 0

    @abstractmethod
    def log_likelihood(self) -> Iterator[tuple[Ints, Reals]]:
        """Yield a few units at a time, with their log-likelihoods as draws x units.

        The units are the clusters if the engine integrates their effects out. Otherwise they are
        the rows, given `effects`. The rows' latent variables are always integrated out.
        """

    @abstractmethod
    def plug_in_log_likelihood(self) -> float:
        """Return the total of that log-likelihood at the centre of the draws, for DIC."""

    def cluster_densities(self, level: int) -> list[ClusterDensity]:
        """Return what gives the marginal likelihood of this outermost level's clusters.

        That is the first density's integral, over the integral of any second one. An engine that
        integrates the effects out itself needs none.
        """
        raise NotImplementedError

    def comparison(self) -> Comparison | None:
        """Return the saturated model, or None if the engine cannot fit one."""
        return None

    @abstractmethod
    def moments(self, level: int, names: list[str]) -> Iterator[ConditionalMoments]:
        """Yield the moments of a level's latent variables, for a few units and draws at a time."""

    @abstractmethod
    def predict(
        self, rng: np.random.Generator, names: list[str]
    ) -> Iterator[tuple[ConditionalMoments, Reals]]:
        """Yield the moments of these responses given the observed ones, for a few rows at a time.

        With them comes a sample of each cell, as any number of draws x rows x columns.
        """

    @abstractmethod
    def draw(
        self, rng: np.random.Generator, latents: list[list[str]], responses: bool = False
    ) -> Iterator[Completion]:
        """Yield a joint draw of each level's `latents`, and if asked of the missing `responses`.

        There is one under each posterior draw, and given those they are independent.
        """

    def replicate(self, rng: np.random.Generator, same_clusters: bool) -> Iterator[Reals]:
        """Yield new rows x responses under each draw, in new clusters or in the observed ones."""
        if not same_clusters:
            return (self.model.replicate(values, rng) for values in self.draws.values)
        pairs = zip(self.draws.values, self.effects_by_draw(rng), strict=True)
        return (self.model.replicate(values, rng, effects) for values, effects in pairs)

    def sample_effects(self, rng: np.random.Generator) -> Iterator[Reals]:
        """Yield effects x clusters given the data, under each draw in turn.

        An engine that does not integrate the effects out needs this for the fits that lack them.
        """
        raise NotImplementedError

    def effects_by_draw(self, rng: np.random.Generator) -> Iterator[np.ndarray]:
        """Yield each draw's effects x clusters: the stored ones, or else new ones."""
        if self.draws.effects is None and self.model.top:
            return self.sample_effects(rng)
        return iter(self.effects)

    def all_effects(self, rng: np.random.Generator) -> np.ndarray:
        """Return draws x effects x clusters: the stored ones, or else new ones."""
        if self.draws.effects is not None:
            return self.draws.effects
        shape = (len(self.draws), *self.model.effects_shape)
        effects = np.empty(shape, np.float32 if np.prod(shape) > _MOST_DOUBLES else np.float64)
        if self.model.top:
            for number, drawn in enumerate(self.sample_effects(rng)):
                effects[number] = drawn
        return effects

    @cached_property
    def effects(self) -> np.ndarray:
        """The draws x effects x clusters that all the methods without an `rng` share."""
        return self.all_effects(np.random.default_rng(1))

    def batches(self) -> Iterator[tuple[Reals, np.ndarray]]:
        """Yield the values and `effects` of a few draws at a time."""
        for start in range(0, len(self.draws), DRAWS_PER_BATCH):
            chosen = slice(start, start + DRAWS_PER_BATCH)
            yield np.array(self.draws.values[chosen], order="C"), self.effects[chosen]
