"""The same model as a smooth PyMC graph, for NUTS and for models that a user extends.

A level's columns are taken in turn, each normal given those before it. An observed number gives
its density. A category gives its chance, and its latent normal is a quantile inside it. So every
latent variable has a standard normal coordinate, and no constraint is left.
"""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Constant

from pymlfa.engines.gibbs.formulation import MixedModel
from pymlfa.engines.gibbs.layout import Layout
from pymlfa.engines.op import LATENTS, Tensor, observe_responses
from pymlfa.errors import UnsupportedError
from pymlfa.kernels.gibbs.records import MISSING, Level
from pymlfa.kernels.jit import Reals

# Stands for an infinite bound, in sds, and keeps the gradients finite.
_FAR = 1e3
_LEAST_CHANCE = 1e-300


def add_responses(model: MixedModel, values: Tensor) -> None:
    """`values` are the table's, as reported."""
    layout = model.layout
    count = sum(int(np.isnan(own).sum()) for own in layout.numbers)
    vectors = [values, pm.Normal(LATENTS, shape=count)] if count else [values]

    def logp(value: Tensor, values: Tensor, coordinates: Tensor = None) -> Tensor:
        same = isinstance(value, Constant) and np.array_equal(value.data, model.responses, True)
        if not same:
            raise UnsupportedError("The model is tied to its data. Build one for the new data.")
        return log_likelihood(layout, values, pt.zeros(0) if coordinates is None else coordinates)

    def draw(values: Reals, rng: np.random.Generator) -> Reals:
        try:
            return model.replicate(values, rng)
        except np.linalg.LinAlgError:
            return np.full(model.responses.shape, np.nan)

    observe_responses(model.responses, vectors, logp, draw)


def log_likelihood(layout: Layout, values: Tensor, coordinates: Tensor) -> Tensor:
    structure, total = layout.structure, pt.zeros(())
    effects: list[Tensor] = []
    coefficients = values[[own.row for own in structure.coefficients]]
    cuts = pt.concatenate([values, [_FAR, -_FAR]])[structure.cut_rows]
    for k in range(layout.top, -1, -1):
        level, latent = layout.levels[k], np.isnan(layout.numbers[k])
        weights = pt.zeros((len(level.codes), len(level.design)))
        weights = weights[level.terms[:, 1], level.terms[:, 2]].set(coefficients[level.terms[:, 0]])
        means = [weights[column] @ level.design for column in range(len(level.codes))]
        for (column, row), own in zip(level.effects.tolist(), effects, strict=False):
            means[column] += level.design[row] * own[level.owners]
        count = int(latent.sum())
        normals = pt.zeros(latent.shape)[np.nonzero(latent)].set(coordinates[:count])
        covariance, coordinates = values[structure.covariance_rows[k]], coordinates[count:]
        density, effects = _in_turn(level, layout.numbers[k], means, covariance, cuts, normals)
        total += density
    return total


def _in_turn(
    level: Level,
    numbers: Reals,
    means: list[Tensor],
    covariance: Tensor,
    cuts: Tensor,
    normals: Tensor,
) -> tuple[Tensor, list[Tensor]]:
    """Return the log density and each column's values. The most observed columns come first."""
    seen = level.codes != MISSING
    order = np.lexsort((np.isnan(numbers).all(axis=1), -seen.sum(axis=1)))
    root = pt.linalg.cholesky(covariance[order][:, order])
    total = pt.zeros(())
    innovations: list[Tensor] = []
    found: dict[int, Tensor] = {}
    for place, column in enumerate(order.tolist()):
        centre, sd, own = means[column], root[place, place], normals[column]
        if place:
            centre += root[place, :place] @ pt.stack(innovations)
        if bounds := _bounds(level, column, cuts, found):
            low, high = ((bound - centre) / sd for bound in bounds)
            own, chance = _inside(low, high, own)
            total += pt.log(chance).sum()
        elif seen[column].any():
            own = pt.where(seen[column], (np.nan_to_num(numbers[column]) - centre) / sd, own)
            total += ((pm.logp(pm.Normal.dist(), own) - pt.log(sd)) * seen[column]).sum()
        innovations.append(own)
        found[column] = centre + sd * own
    return total, [found[column] for column in range(len(order))]


def _bounds(level: Level, column: int, cuts: Tensor, found: dict[int, Tensor]) -> list[Tensor]:
    codes = level.codes[column].astype(np.int64)
    for _, first, count, _ in level.ordinals[level.ordinals[:, 0] == column].tolist():
        ends = np.where(codes == MISSING, [[0], [count]], [codes, codes + 1])
        return [cuts[first + own] for own in ends]
    for first, count in level.nominals.tolist():
        if first <= column < first + count:
            # An indicant before the chosen one is free, and the chosen one then has to pass it.
            low, high = pt.zeros(len(codes)), pt.as_tensor(np.where(codes == count, 0.0, _FAR))
            for earlier in range(first, column):
                low = pt.maximum(low, found[earlier])
                high = pt.where(codes == earlier - first, found[earlier], high)
            return [pt.where(codes == column - first, low, -_FAR), high]
    return []


def _inside(low: Tensor, high: Tensor, normal: Tensor) -> tuple[Tensor, Tensor]:
    """A standard normal's quantile between two bounds, and their chance. Each comes from the
    nearer tail, where it keeps its precision."""

    def below(x: Tensor) -> Tensor:
        return pt.erfc(-x / np.sqrt(2)) / 2

    chance = pt.where(low + high > 0, below(-low) - below(-high), below(high) - below(low))
    under, over = below(low) + below(normal) * chance, below(-high) + below(-normal) * chance
    size = np.sqrt(2) * pt.erfcinv(2 * pt.maximum(pt.minimum(under, over), _LEAST_CHANCE))
    return pt.where(under < over, -size, size), pt.maximum(chance, _LEAST_CHANCE)
