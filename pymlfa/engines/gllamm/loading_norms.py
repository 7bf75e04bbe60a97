"""List the terms from which the kernel computes the norm of a random effect's loadings.

The sampler moves each cluster's random effects about a Gaussian approximation to their likelihood.
The data inform some effects, such as a random factor mean, only through their products with
loadings. For those the approximation is to the effect times the norm

    sqrt(sum_j (lambda_j / sigma_j)^2 / L^2 + floor^2),

so that it follows the loadings as they move. Here lambda_j is a loading's current mean over the
rows, sigma_j is a typical residual sd of its indicator, and L is the length of the vector
lambda_j / sigma_j at typical values, which makes the norm start near 1.

Each squared quantity is a component of the norm, and is a weighted sum of terms: constants, values
of the parameter table, regression coefficients and cluster effects.
`kernels.gllamm.loading_norms` evaluates them.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from pymlfa.engines.gllamm.structure import GroupStructure
from pymlfa.kernels.gllamm import slots
from pymlfa.kernels.gllamm.loading_norms import COEFFICIENT, CONSTANT, EFFECT, VALUE
from pymlfa.kernels.pack import Slots, index_table
from pymlfa.spec.table import Table

type Term = tuple[int, int, int, float]
"""The kind of term, two indices into the array of that kind, and a weight."""

# The kernel divides by the norm, which is about 1 at the start. This keeps it away from 0.
_FLOOR = 0.05


def _loadings(table: Table, node: tuple[int, int, str]) -> list[int]:
    """Return the table positions of the paths that multiply a (group, level, name) variable.

    For a random coefficient of a factor's equation, such as a random factor mean, they are all the
    paths out of that factor. For a factor of a cluster level, they are its own random paths.
    """
    row = table.coefficients.get(node)
    block, source = (node[:2], node[2]) if row is None else (row.block, row.effect)
    paths = (k for k in table.blocks[block] if table.rows[k].is_path and not table.rows[k].absent)
    paths = (k for k in paths if table.rows[k].cause == source and not table.rows[k].product)
    if not table.is_latent(block, source):
        return []
    return [k for k in paths if row is not None or table.rows[k].random]


def _mean_terms(structure: GroupStructure, level: int, position: int) -> Iterator[Term]:
    """Yield the terms whose sum is the mean of a path's coefficient over the rows of the data.

    The kernel places the effects from the coarsest level down, so the norm cannot depend on those
    of this level or a finer one. A coefficient that varies there is taken at a typical value.
    """
    table = structure.threshold_transform.working
    row = table.rows[position]
    levels = table.random_levels(row) if row.random else []
    if not levels:
        yield VALUE, position, 0, 1.0
    elif not set(levels) <= set(structure.coarser(level)):
        yield CONSTANT, 0, 0, structure.typical[position]
    else:
        effect = structure.observations.effect_names.index(row.random)
        design_means = structure.design.mean(axis=0)
        yield from ((COEFFICIENT, effect, j, mean) for j, mean in enumerate(design_means))
        for coarser in levels:
            shares = np.bincount(structure.codes[coarser]) / len(structure.rows)
            first = structure.first_clusters[coarser]
            yield from ((EFFECT, effect, first + k, share) for k, share in enumerate(shares))


def _residual_sd(structure: GroupStructure, name: str) -> float:
    """Return a typical residual sd of a variable at the rows' level, or 1 if it has none."""
    row = structure.threshold_transform.working.variance_rows[structure.group, 0, name]
    return float(structure.typical[row] ** 0.5) or 1.0


def loading_norm_slots(structure: GroupStructure, level: int, targets: Sequence[int]) -> Slots:
    """Return the kernel's arrays of terms and weights for these variables of a cluster level.

    A term's row is (index in `targets`, component, kind, two indices). A variable has no terms, and
    is not rescaled, if its norm would be constant.
    """
    table = structure.threshold_transform.working
    terms, weights, component = [], [], 0
    for target, variable in enumerate(targets):
        node = (structure.group, level, structure.name(level, variable))
        paths = _loadings(table, node) if variable in structure.carried[level] else []
        means = [list(_mean_terms(structure, level, position)) for position in paths]
        if all(mean[0][0] == CONSTANT for mean in means):
            continue
        sds = [_residual_sd(structure, table.rows[position].effect) for position in paths]
        length = np.linalg.norm(structure.typical[paths] / sds)
        scales = [*(1 / (length * sd) for sd in sds), _FLOOR]
        for summands, scale in zip([*means, [(CONSTANT, 0, 0, 1.0)]], scales, strict=True):
            terms += [(target, component, *term[:3]) for term in summands]
            weights += [scale * term[3] for term in summands]
            component += 1
    return {
        slots.LOADING_NORM_TERMS: index_table(terms, 5),
        slots.LOADING_NORM_WEIGHTS: np.array(weights),
    }
