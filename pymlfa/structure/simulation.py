"""Simulate responses from a model, at one value for each row of its parameter table.

A block is one level of one group, and its units are that level's rows or clusters. Its variables v,
the observed and then the latent ones, follow v = A v + G x + e with e ~ N(0, Psi). Each block is
drawn on its own, and a response is the sum of its parts at all levels. For a discrete response that
sum is the linear predictor of its family. If paths vary, because a coefficient is random or
multiplies a covariate, the rows are drawn last, given their clusters.

Checkpoints of studies identify their data by a hash, so the order in which random numbers are used
here must not change.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from pymlfa.families.base import Given
from pymlfa.kernels.jit import Reals
from pymlfa.spec.table import BlockKey
from pymlfa.structure.blocks import Block
from pymlfa.structure.equations import propagate, row_equations, same_level_mask
from pymlfa.structure.observations import Observations

type Draw = dict[BlockKey, Reals]
"""For each block, its units x the variables in v."""


def draw_responses(
    observations: Observations,
    values: Reals,
    rng: np.random.Generator,
    effects: Mapping[BlockKey, Reals] | None = None,
) -> Reals:
    """Draw a matrix like `observations.responses`, with no missing cells among the modelled ones.

    The clusters are new, except in the blocks that `effects` has. Those give clusters x
    `observations.effects_of(key)`, as deviations from their means, and keep the responses that
    were observed at their level.
    """
    table, effects = observations.table, effects or {}
    discrete = [
        (key, name)
        for key in observations.blocks
        for name in observations.responses_observed_at(key)
        if name in table.discrete
    ]
    # A family draws its link's noise itself, unless that is normal and so may covary with others.
    normal_values = values.copy()
    for key, name in discrete:
        if table.discrete[name].noise and not table.discrete[name].latent_normal:
            normal_values[table.variance_rows[(*key, name)]] = 0.0

    linear = {key: x for key, x in observations.blocks.items() if key[1] or not table.varying}
    same_level = normal_values * same_level_mask(table)
    draw = draw_blocks(observations, linear, same_level, rng)
    for key, deviations in effects.items():
        block = observations.blocks[key]
        draw[key] = observations.designs[key] @ block.total_effects(same_level)[1].T
        draw[key][:, [block.position[name] for name in observations.effects_of(key)]] += deviations
    if table.varying:
        for group in range(len(table.groups)):
            draw[group, 0] = _draw_varying_rows(observations, group, normal_values, draw, rng)

    responses = sum_over_levels(observations, draw)
    for key, name in discrete:
        column = responses[:, observations.response_names.index(name)]
        drawn = _draw_discrete(observations, key, name, values, column, rng)
        by_row = drawn[observations.cluster_codes[key]] if key[1] else drawn
        column[observations.members[key[0], 0]] = by_row
    for key in effects:
        columns = np.array(observations.columns(observations.responses_observed_at(key)), dtype=int)
        kept = np.ix_(observations.members[key[0], 0], columns)
        responses[kept] = observations.responses[kept]
    return responses


def draw_block(block: Block, design: Reals, values: Reals, rng: np.random.Generator) -> Reals:
    """Draw units x the variables in v, as inv(I - A) (G x + e). An invalid Psi gives NaN."""
    total, coefficients = block.total_effects(values)
    psi = block.psi(values)
    nonzero = np.flatnonzero(np.diag(psi))
    try:
        root = total[:, nonzero] @ np.linalg.cholesky(psi[nonzero][:, nonzero])
    except np.linalg.LinAlgError:
        return np.full((len(design), block.size), np.nan)
    return design @ coefficients.T + rng.standard_normal((len(design), len(nonzero))) @ root.T


def draw_blocks(
    observations: Observations,
    blocks: Mapping[BlockKey, Block],
    values: Reals,
    rng: np.random.Generator,
) -> Draw:
    """Draw each of these blocks independently, at the observed predictors."""
    designs = observations.designs
    return {key: draw_block(block, designs[key], values, rng) for key, block in blocks.items()}


def sum_over_levels(observations: Observations, draw: Draw) -> Reals:
    """Add up each response's parts at all levels, in a matrix like `observations.responses`."""
    groups = range(len(observations.table.groups))
    if len(groups) == 1:
        return _sum_in_group(observations, 0, draw)
    responses = np.full((observations.data.size, len(observations.response_names)), np.nan)
    for group in groups:
        columns = observations.columns(observations.group_responses(group))
        cells = np.ix_(observations.members[group, 0], columns)
        responses[cells] = _sum_in_group(observations, group, draw)
    return responses


def _sum_in_group(observations: Observations, group: int, draw: Draw) -> Reals:
    """Return a group's rows x its responses."""
    names, count = observations.group_responses(group), len(observations.blocks[group, 0].observed)
    total = np.zeros((len(draw[group, 0]), len(names)))
    total[:, :count] = draw[group, 0][:, :count]
    for level in range(1, observations.top + 1):
        observed, variables = observations.blocks[group, level].observed, draw[group, level]
        by_cluster = np.zeros((len(variables), len(names)))
        by_cluster[:, [names.index(name) for name in observed]] = variables[:, : len(observed)]
        total += by_cluster[observations.cluster_codes[group, level]]
    return total


def _draw_varying_rows(
    observations: Observations, group: int, values: Reals, clusters: Draw, rng: np.random.Generator
) -> Reals:
    """Draw rows x the variables in v, with what the clusters' varying paths add to them."""
    block = observations.blocks[group, 0]
    equations = row_equations(observations, observations.table, group, values, clusters)
    without_paths = replace(block, paths=block.paths[:0])
    residuals = draw_block(without_paths, observations.designs[block.key], values, rng)
    sources = dict(zip(block.variables, residuals.T, strict=True))
    sources |= {name: equations.covariate(name) for name in block.predictors}
    variables = propagate(equations.paths(0), sources | {"": 1.0})
    for name in block.observed:
        variables[name] = variables[name] + equations.cross_level_part(name)
    return np.column_stack([variables[name] for name in block.variables])


def _draw_discrete(
    observations: Observations,
    key: BlockKey,
    name: str,
    values: Reals,
    linear_predictor: Reals,
    rng: np.random.Generator,
) -> Reals:
    """Draw a discrete response for a block's units, given its linear predictor in every row."""
    table, data = observations.table, observations.data
    response, units = table.discrete[name], data.units(key)
    parameters = table.family_values(key[0], name, values.__getitem__)
    if response.latent_normal:
        # Its noise was drawn with the other normal residuals.
        parameters["variance"] = 0.0
    given = Given(linear_predictor[units], data.exposure(name)[units], parameters)
    return response.simulate(given, rng)
