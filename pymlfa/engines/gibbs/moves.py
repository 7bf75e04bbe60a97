"""Gibbs draws of the latent variables given the parameters, which change a `State` in place.

Both the sampler and the functions on a fit use them. A column is one of a level's jointly normal
variables: a Gaussian response, a latent normal behind a categorical one, or a random effect. Each
draw is from a full conditional, which is normal or truncated normal.
"""

from typing import Any, Protocol

from pymlfa.engines.gibbs.layout import Layout
from pymlfa.kernels.gibbs import effects, latents, sums
from pymlfa.kernels.gibbs.records import State
from pymlfa.kernels.jit import Ints, Reals


class Noise(Protocol):
    """A source of uniform and normal random numbers, such as a NumPy generator."""

    def random(self, size: Any) -> Any: ...

    def standard_normal(self, size: Any) -> Any: ...


def of_level(state: State, level: int) -> tuple[Reals, Reals]:
    """Return the covariance and the residuals of the rows, level 0, or of the clusters."""
    return (state.between, state.effects) if level else (state.within, state.residuals)


def draw_truncated(layout: Layout, state: State, noise: Noise, columns: list[Ints]) -> None:
    """Draw the latent normals of categorical columns. `columns` lists them for each level."""
    for k, (level, level_columns) in enumerate(zip(layout.levels, columns, strict=True)):
        if len(level_columns):
            uniforms = noise.random((len(level_columns), level.codes.shape[1]))
            latents.draw_truncated(level, state, *of_level(state, k), level_columns, uniforms)


def fill_gaps(layout: Layout, state: State, noise: Noise) -> None:
    """Draw the rows' missing cells."""
    if layout.missing_cells:
        normals = noise.standard_normal(layout.missing_cells)
        latents.fill_gaps(layout.gaps, state.within, state.residuals, normals)


def gather(layout: Layout, state: State) -> None:
    """Sum the residuals by cluster. Until `scatter`, `layout.sums` stands in for them."""
    sums.gather(layout.levels[0], layout.clusters, state.residuals, layout.sums)


def scatter(layout: Layout, state: State) -> None:
    """Apply to the rows' residuals what has changed since `gather`."""
    sums.scatter(layout.levels[0], layout.clusters, state.residuals, layout.sums)


def draw_effects(layout: Layout, state: State, noise: Noise) -> None:
    """Draw the clusters' effects and missing responses, between `gather` and `scatter`."""
    normals = noise.standard_normal((len(state.effects), layout.clusters.observed.shape[1]))
    effects.draw_effects(*layout.levels, layout.clusters, state, layout.sums, normals)


def sweep_latents(layout: Layout, state: State, noise: Noise) -> None:
    """Draw everything but the parameters, once."""
    draw_truncated(layout, state, noise, layout.ordinal_columns)
    draw_truncated(layout, state, noise, layout.utility_columns)
    if layout.top:
        gather(layout, state)
        draw_effects(layout, state, noise)
        scatter(layout, state)
    fill_gaps(layout, state, noise)
