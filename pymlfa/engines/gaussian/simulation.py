"""Draw a group's variables, from the model alone or given the data."""

import numpy as np

from pymlfa.engines.gaussian.conditioning import condition_group, level_moments
from pymlfa.kernels.jit import Reals
from pymlfa.spec.table import BlockKey
from pymlfa.structure.blocks import Block
from pymlfa.structure.observations import Observations

type Draw = dict[BlockKey, Reals]
"""For each block, its units x all of v."""


def draw_block(block: Block, design: Reals, values: Reals, rng: np.random.Generator) -> Reals:
    """Values that give no valid covariance give NaN."""
    total, coefficients = block.total_effects(values)
    psi = block.psi(values)
    varying = np.flatnonzero(np.diag(psi))
    try:
        factor = total[:, varying] @ np.linalg.cholesky(psi[varying][:, varying])
    except np.linalg.LinAlgError:
        return np.full((len(design), block.size), np.nan)
    return design @ coefficients.T + rng.standard_normal((len(design), len(varying))) @ factor.T


def draw_new(
    seen: Observations, blocks: dict[BlockKey, Block], values: Reals, rng: np.random.Generator
) -> Draw:
    return {key: draw_block(block, seen.designs[key], values, rng) for key, block in blocks.items()}


def to_responses(seen: Observations, draw: Draw) -> Reals:
    """Add the levels up to a matrix like `seen.responses`."""
    several = len(seen.table.groups) > 1
    result = np.full((seen.data.size * several, len(seen.response_names)), np.nan)
    for group in range(len(seen.table.groups)):
        names, count = seen.group_responses(group), len(seen.blocks[group, 0].observed)
        own = np.zeros((len(draw[group, 0]), len(names)))
        own[:, :count] = draw[group, 0][:, :count]
        for level in range(1, seen.top + 1):
            observed = seen.blocks[group, level].observed
            by_cluster = np.zeros((len(draw[group, level]), len(names)))
            by_cluster[:, [names.index(x) for x in observed]] = draw[group, level][
                :, : len(observed)
            ]
            own += by_cluster[seen.cluster_codes[group, level]]
        if not several:
            return own
        result[np.ix_(seen.members[group, 0], seen.columns(names))] = own
    return result


def draw_given_data(seen: Observations, values: Reals, rng: np.random.Generator) -> Draw:
    """Correct a draw from the model by what the data say about its error (Matheron's rule)."""
    draw = draw_new(seen, seen.blocks, values, rng)
    error = seen.responses - to_responses(seen, draw)
    for group in range(len(seen.table.groups)):
        blocks = [seen.blocks[group, level] for level in range(seen.top + 1)]
        moments = [level_moments(b, values[None], list(range(b.size))).centred() for b in blocks]
        for piece in condition_group(seen, group, error, moments):
            for level, block in enumerate(blocks):
                draw[block.key][piece.units[level]] += piece.means[level][0]
    return draw
