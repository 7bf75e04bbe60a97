"""The draws of latent variables, which both the sampler and the verbs make."""

from typing import Any, Protocol

from pymlfa.engines.gibbs.layout import Layout
from pymlfa.kernels.gibbs import effects, latents, sums
from pymlfa.kernels.gibbs.records import State
from pymlfa.kernels.jit import Ints, Reals


class Noise(Protocol):
    def random(self, size: Any) -> Any: ...

    def standard_normal(self, size: Any) -> Any: ...


def of_level(state: State, level: int) -> tuple[Reals, Reals]:
    """Its covariance and its residuals."""
    return (state.between, state.effects) if level else (state.within, state.residuals)


def draw_truncated(layout: Layout, state: State, noise: Noise, columns: list[Ints]) -> None:
    """`columns` go by level."""
    for k, (level, own) in enumerate(zip(layout.levels, columns, strict=True)):
        if len(own):
            shares = noise.random((len(own), level.codes.shape[1]))
            latents.draw_truncated(level, state, *of_level(state, k), own, shares)


def fill_gaps(layout: Layout, state: State, noise: Noise) -> None:
    if layout.missing_cells:
        normals = noise.standard_normal(layout.missing_cells)
        latents.fill_gaps(layout.gaps, state.within, state.residuals, normals)


def gather(layout: Layout, state: State) -> None:
    """Until `scatter`, the rows' residuals are out of date, and `layout.sums` stands for them."""
    sums.gather(layout.levels[0], layout.clusters, state.residuals, layout.sums)


def scatter(layout: Layout, state: State) -> None:
    sums.scatter(layout.levels[0], layout.clusters, state.residuals, layout.sums)


def draw_effects(layout: Layout, state: State, noise: Noise) -> None:
    normals = noise.standard_normal((len(state.effects), layout.clusters.seen.shape[1]))
    effects.draw_effects(*layout.levels, layout.clusters, state, layout.sums, normals)


def sweep_latents(layout: Layout, state: State, noise: Noise) -> None:
    """Everything but the parameters, once."""
    draw_truncated(layout, state, noise, layout.ordinal_columns)
    draw_truncated(layout, state, noise, layout.utility_columns)
    if layout.top:
        gather(layout, state)
        draw_effects(layout, state, noise)
        scatter(layout, state)
    fill_gaps(layout, state, noise)
