"""Draw the rows' variables where paths vary."""

from dataclasses import replace

import numpy as np

from pymlfa.engines.gaussian.simulation import Draw, draw_block
from pymlfa.kernels.jit import Reals
from pymlfa.structure.equations import Equations, propagate
from pymlfa.structure.observations import Observations


def draw_rows(
    seen: Observations, group: int, values: Reals, draw: Draw, rng: np.random.Generator
) -> Reals:
    """Rows x all of v, given the clusters in `draw`. It includes their varying paths' share."""
    block, rows = seen.blocks[group, 0], seen.members[group, 0]

    def covariate(name: str) -> Reals:
        return seen.data.values[name][rows]

    def of_cluster(level: int, name: str) -> Reals:
        above = seen.blocks[group, level]
        if name in above.predictors:
            return covariate(name)
        return draw[above.key][seen.cluster_codes[above.key], above.position[name]]

    equations = Equations(seen.table, group, values.__getitem__, covariate, of_cluster)
    names = [*block.observed, *block.latent]
    residuals = draw_block(
        replace(block, paths=block.paths[:0]), seen.designs[block.key], values, rng
    )
    start = dict(zip(names, residuals.T, strict=True)) | {x: covariate(x) for x in block.predictors}
    found = propagate(equations.paths(0), start | {"": 1.0})
    for name in block.observed:
        found[name] = found[name] + equations.crossing(name)
    return np.column_stack([found[name] for name in names])
