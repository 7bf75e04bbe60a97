"""Write the draws of the cluster effects into a fit, and read them back.

An effect is a cluster's part of a response, or its value of a latent variable that reaches the rows
through a varying path, less what the predictors imply. In arrays, one draw is effects x clusters:
the effects are `Observations.effect_names`, and the clusters are those of every group and level, at
`Observations.cluster_columns`. A fit has one variable for each level, such as `level2_effects`.
"""

from collections.abc import Iterator

import numpy as np
import xarray as xr

from pymlfa.data.classifications import storable_labels
from pymlfa.kernels.jit import Ints, Reals
from pymlfa.structure.observations import Observations

MOST_STORED_EFFECTS = 6000
"""With 4,000 draws, so many take 200 MB. A fit with more stores none, and they are drawn anew."""


def _levels(observations: Observations) -> Iterator[tuple[str, list[str], Ints, np.ndarray]]:
    """Yield each level's prefix, its effects' names, and its clusters' columns and labels."""
    for level, clusters in enumerate(observations.data.clusters, start=1):
        keys = [key for key in observations.cluster_columns if key[1] == level]
        columns = observations.level_columns[level]
        names = dict.fromkeys(name for key in keys for name in observations.effects_of(key))
        yield f"level{level + 1}", list(names), columns, storable_labels(clusters.labels)


def effects_names(observations: Observations) -> list[str]:
    """List the variables in which a fit may store the effects."""
    return [f"{prefix}_effects" for prefix, *_ in _levels(observations)]


def effects_dataset(observations: Observations, effects: Reals) -> xr.Dataset:
    """Return the variables that a fit stores, from chains x draws x effects x clusters."""
    dataset = xr.Dataset()
    for prefix, names, columns, labels in _levels(observations):
        dims = ("chain", "draw", f"{prefix}_response", f"{prefix}_cluster")
        of_level = effects[:, :, np.array(observations.columns(names))[:, None], columns]
        coords = {dims[2]: names, dims[3]: labels}
        dataset[f"{prefix}_effects"] = xr.DataArray(of_level, coords, dims)
    return dataset


def read_effects(observations: Observations, posterior: xr.Dataset) -> Reals | None:
    """Return draws x effects x clusters, or None unless the posterior holds them all."""
    levels = list(_levels(observations))
    for prefix, names, _, labels in levels:
        coords = {f"{prefix}_response": np.array(names), f"{prefix}_cluster": labels}
        if f"{prefix}_effects" not in posterior or not all(
            np.array_equal(np.asarray(posterior.get(dim, ())), expected)
            for dim, expected in coords.items()
        ):
            return None
    effects = np.zeros(
        (posterior.sizes["chain"] * posterior.sizes["draw"], *observations.effects_shape)
    )
    for prefix, names, columns, _ in levels:
        stored = posterior[f"{prefix}_effects"].transpose(
            "chain", "draw", f"{prefix}_response", ...
        )
        rows = np.array(observations.columns(names))[:, None]
        effects[:, rows, columns] = stored.values.reshape(len(effects), len(names), -1)
    return effects
