"""Write the mixed-response model as a smooth PyMC graph, for NUTS and for extended models.

A column is one of a level's jointly normal variables: a Gaussian response, a latent normal behind a
categorical one, or a random effect. A level's columns are taken in turn, each normal given those
before it, as in the GHK simulator. An observed Gaussian value gives its density. A category gives
its probability, and its latent normal is a quantile inside its interval. So every latent variable
has a standard normal coordinate, and no constraint is left.
"""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Constant

from pymlfa.engines.gibbs.layout import Layout
from pymlfa.engines.gibbs.structure import Structure
from pymlfa.engines.op import LATENTS, observe_responses
from pymlfa.errors import UnsupportedError
from pymlfa.kernels.gibbs.records import MISSING, Level
from pymlfa.kernels.jit import Reals
from pymlfa.parameterization.prior_graph import Tensor
from pymlfa.structure.formulation import Formulation

# Stands for an infinite bound, in sds, and keeps the gradients finite.
_FAR = 1e3
_LEAST_PROBABILITY = 1e-300


def add_responses(model: Formulation, values: Tensor) -> None:
    """Add the latent coordinates and the responses to the PyMC model, given the table's values."""
    layout = Layout(Structure(model))
    count = sum(int(np.isnan(numbers).sum()) for numbers in layout.numbers)
    vectors = [values, pm.Normal(LATENTS, shape=count)] if count else [values]

    def logp(value: Tensor, values: Tensor, coordinates: Tensor = None) -> Tensor:
        same = isinstance(value, Constant) and np.array_equal(value.data, model.responses, True)
        if not same:
            raise UnsupportedError("The model is tied to its data. Build one for the new data.")
        return log_likelihood(layout, values, pt.zeros(0) if coordinates is None else coordinates)

    def draw(values: Reals, rng: np.random.Generator) -> Reals:
        try:
            return layout.replicate(values, rng)
        except np.linalg.LinAlgError:
            return np.full(model.responses.shape, np.nan)

    observe_responses(model.responses, vectors, logp, draw)


def log_likelihood(layout: Layout, values: Tensor, coordinates: Tensor) -> Tensor:
    """Return the log-likelihood given the latent `coordinates`, the clusters' first."""
    structure, total = layout.structure, pt.zeros(())
    effects: list[Tensor] = []
    coefficients = values[[coefficient.row for coefficient in structure.coefficients]]
    cuts = pt.concatenate([values, [_FAR, -_FAR]])[structure.cut_rows]
    for k in range(layout.top, -1, -1):
        level, latent = layout.levels[k], np.isnan(layout.numbers[k])
        weights = pt.zeros((len(level.codes), len(level.design)))
        weights = weights[level.terms[:, 1], level.terms[:, 2]].set(coefficients[level.terms[:, 0]])
        means = [weights[column] @ level.design for column in range(len(level.codes))]
        for (column, row), effect in zip(level.effects.tolist(), effects, strict=False):
            means[column] += level.design[row] * effect[level.owners]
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
    """Return a level's log density and each column's values. The most observed columns go first.

    `numbers` holds the observed Gaussian values and `normals` the coordinates, both columns x
    units.
    """
    observed = level.codes != MISSING
    order = np.lexsort((np.isnan(numbers).all(axis=1), -observed.sum(axis=1)))
    root = pt.linalg.cholesky(covariance[order][:, order])
    total = pt.zeros(())
    innovations: list[Tensor] = []
    column_values: dict[int, Tensor] = {}
    for place, column in enumerate(order.tolist()):
        centre, sd, innovation = means[column], root[place, place], normals[column]
        if place:
            centre += root[place, :place] @ pt.stack(innovations)
        if bounds := _bounds(level, column, cuts, column_values):
            low, high = ((bound - centre) / sd for bound in bounds)
            innovation, probability = _inside(low, high, innovation)
            total += pt.log(probability).sum()
        elif observed[column].any():
            innovation = pt.where(
                observed[column], (np.nan_to_num(numbers[column]) - centre) / sd, innovation
            )
            total += ((pm.logp(pm.Normal.dist(), innovation) - pt.log(sd)) * observed[column]).sum()
        innovations.append(innovation)
        column_values[column] = centre + sd * innovation
    return total, [column_values[column] for column in range(len(order))]


def _bounds(
    level: Level, column: int, cuts: Tensor, column_values: dict[int, Tensor]
) -> list[Tensor]:
    """Return a categorical column's two bounds given the earlier columns, or else nothing."""
    codes = level.codes[column].astype(np.int64)
    for _, first, count, _ in level.ordinals[level.ordinals[:, 0] == column].tolist():
        ends = np.where(codes == MISSING, [[0], [count]], [codes, codes + 1])
        return [cuts[first + end] for end in ends]
    for first, count in level.nominals.tolist():
        if first <= column < first + count:
            # A utility before the chosen one is free, and the chosen one must then exceed it.
            low, high = pt.zeros(len(codes)), pt.as_tensor(np.where(codes == count, 0.0, _FAR))
            for earlier in range(first, column):
                low = pt.maximum(low, column_values[earlier])
                high = pt.where(codes == earlier - first, column_values[earlier], high)
            return [pt.where(codes == column - first, low, -_FAR), high]
    return []


def _inside(low: Tensor, high: Tensor, normal: Tensor) -> tuple[Tensor, Tensor]:
    """Map a standard normal to one truncated to (low, high). Return it and the interval's mass.

    Each is computed from the nearer tail, where it keeps its precision.
    """

    def below(x: Tensor) -> Tensor:
        return pt.erfc(-x / np.sqrt(2)) / 2

    probability = pt.where(low + high > 0, below(-low) - below(-high), below(high) - below(low))
    under, over = (
        below(low) + below(normal) * probability,
        below(-high) + below(-normal) * probability,
    )
    size = np.sqrt(2) * pt.erfcinv(2 * pt.maximum(pt.minimum(under, over), _LEAST_PROBABILITY))
    return pt.where(under < over, -size, size), pt.maximum(probability, _LEAST_PROBABILITY)
