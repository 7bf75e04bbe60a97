"""Draw new responses from the generalised model."""

import numpy as np

from pymlfa.engines.gaussian.simulation import draw_new, to_responses
from pymlfa.engines.gllamm.effects import cluster_columns
from pymlfa.engines.gllamm.varying_simulation import draw_rows
from pymlfa.families.discrete import Given, simulate
from pymlfa.kernels.jit import Reals
from pymlfa.structure.equations import steady_mask
from pymlfa.structure.observations import Observations


def draw_responses(
    seen: Observations, values: Reals, rng: np.random.Generator, effects: np.ndarray | None
) -> Reals:
    """In new clusters, or in those with these effects, which keep their own responses."""
    table, data = seen.table, seen.data
    own = [(key, x) for key in seen.blocks for x in seen.own_responses(key) if x in table.discrete]
    # A latent normal's noise is drawn with the other residuals, with which it may covary.
    noisy = {
        (key, name): table.variance_rows[(*key, name)]
        for key, name in own
        if table.discrete[name].noise and not table.discrete[name].latent_normal
    }
    normal = values.copy()
    normal[list(noisy.values())] = 0.0
    steady = steady_mask(table)
    blocks = {key: block for key, block in seen.blocks.items() if key[1] or not table.varying}
    draw = draw_new(seen, blocks, normal * steady, rng)
    known = {} if effects is None else cluster_columns(seen)
    for key, columns in known.items():
        block = seen.blocks[key]
        draw[key] = seen.designs[key] @ block.total_effects(values * steady)[1].T
        names = seen.effects_of(key)
        own_effects = effects[np.ix_(seen.columns(names), columns)]  # type: ignore[index]
        draw[key][:, [block.position[name] for name in names]] += own_effects.T
    for group in range(len(table.groups) if table.varying else 0):
        draw[group, 0] = draw_rows(seen, group, normal, draw, rng)
    result = to_responses(seen, draw)
    for key, name in own:
        response, units, column = (
            table.discrete[name],
            data.units(key),
            seen.response_names.index(name),
        )
        spread = 0.0
        if (key, name) in noisy:
            spread = np.sqrt(values[noisy[key, name]] / response.noise)
        elif response.dispersed:
            spread = values[table.dispersion_rows[key[0], name]]
        cuts = values[table.thresholds.get((key[0], name), [])]
        drawn = simulate(
            response, Given(result[units, column], cuts, spread, data.exposure(name)[units]), rng
        )
        result[seen.members[key[0], 0], column] = (
            drawn[seen.cluster_codes[key]] if key[1] else drawn
        )
    for key in known:
        kept = np.ix_(
            seen.members[key[0], 0], np.array(seen.columns(seen.own_responses(key)), dtype=int)
        )
        result[kept] = seen.responses[kept]
    return result
