"""The clusters' effects: how a fit stores them, and how they are drawn where it does not.

An effect is a cluster's part of a response, or its value of a carried variable, less what the
predictors imply. Arrays hold them as effects x clusters, with the clusters by group and then level.
"""

from collections.abc import Iterator
from functools import partial

import numpy as np
import xarray as xr

from pymlfa.data.classifications import storable_labels
from pymlfa.engines.gllamm.layout import Layout
from pymlfa.engines.gllamm.pseudo_observations import fit_pseudo_observations
from pymlfa.kernels.jit import Ints, Reals
from pymlfa.numerics.conditional_hmc import ConditionalHMC
from pymlfa.numerics.whitening import maximize
from pymlfa.structure.observations import Observations

MOST_STORED_EFFECTS = 6000
"""Beyond this many in a draw, the verbs draw the effects when they need them."""
_ROUNDS = 3


def _levels(seen: Observations) -> Iterator[tuple[str, list[str], Ints]]:
    """Each level's prefix, its effects, and the column of each of its clusters."""
    columns = seen.cluster_columns
    for level, clusters in enumerate(seen.data.clusters, start=1):
        keys, found = (
            [key for key in columns if key[1] == level],
            np.empty(clusters.size, dtype=int),
        )
        for key in keys:
            found[seen.members[key]] = columns[key]
        names = dict.fromkeys(name for key in keys for name in seen.effects_of(key))
        yield f"level{level + 1}", list(names), found


def effects_dataset(seen: Observations, effects: Reals) -> xr.Dataset:
    found = xr.Dataset()
    for (prefix, names, columns), clusters in zip(_levels(seen), seen.data.clusters, strict=True):
        dims = ("chain", "draw", f"{prefix}_response", f"{prefix}_cluster")
        own = effects[:, :, np.array(seen.columns(names))[:, None], columns]
        coords = {dims[2]: names, dims[3]: storable_labels(clusters.labels)}
        found[f"{prefix}_effects"] = xr.DataArray(own, coords, dims)
    return found


def read_effects(seen: Observations, posterior: xr.Dataset) -> Reals | None:
    """Draws x effects x clusters, or None unless the posterior holds them all."""
    levels, sizes = list(_levels(seen)), posterior.sizes
    for (prefix, names, _), clusters in zip(levels, seen.data.clusters, strict=True):
        coords = {
            f"{prefix}_response": np.array(names),
            f"{prefix}_cluster": storable_labels(clusters.labels),
        }
        if f"{prefix}_effects" not in posterior or not all(
            np.array_equal(np.asarray(posterior.get(dim, ())), labels)
            for dim, labels in coords.items()
        ):
            return None
    clusters_in_all = sum(len(columns) for _, _, columns in levels)
    found = np.zeros((sizes["chain"] * sizes["draw"], len(seen.effect_names), clusters_in_all))
    for prefix, names, columns in levels:
        own = posterior[f"{prefix}_effects"].transpose("chain", "draw", f"{prefix}_response", ...)
        rows = np.array(seen.columns(names))[:, None]
        found[:, rows, columns] = own.values.reshape(len(found), len(names), -1)
    return found


def expand_at_modes(layout: Layout, values: Reals, sds: Reals) -> None:
    """Make the layout's coordinates nearly standard normal given the data and these values."""
    if len(origin := np.zeros(layout.cluster_latents)):
        fit_pseudo_observations(layout, values, origin, sds, near_mode=False)
        for _ in range(_ROUNDS):
            mode = maximize(partial(layout.averaged, values), origin)
            fit_pseudo_observations(layout, values, mode, sds, near_mode=True)


class EffectSampler:
    def __init__(self, layout: Layout, values: Reals, rng: np.random.Generator) -> None:
        self.layout, sizes = layout, (layout.latents, layout.cluster_latents)
        self.walk = ConditionalHMC(
            layout.log_joint, partial(layout.averaged, values), *sizes, values, rng
        )

    def draw(self, values: Reals, rng: np.random.Generator) -> Reals:
        return self.layout.effects(values, self.walk.advance(values, rng), rng)
