"""Find the random coefficients whose signs a cluster can reverse without changing its likelihood.

Reversing a factor reverses every path and covariance that has the factor at exactly one end. If all
of those are random coefficients, one cluster can reverse its own while the others keep theirs. Such
a set of coefficients is a sign flip. Each row of the parameter table requires that an even number
of its two ends and its random coefficient be reversed, so the flips are the solutions of linear
equations modulo 2. `kernels.gllamm.sign_flips` sums each cluster's density over them.
"""

from collections.abc import Sequence

import numpy as np

from pymlfa.engines.gllamm.structure import GroupStructure
from pymlfa.kernels.jit import Ints
from pymlfa.kernels.pack import index_table
from pymlfa.parameterization.signs import parity_solutions
from pymlfa.spec.table import BlockKey, Table
from pymlfa.structure.scaling import ends

# The kernel sums over all 2^n combinations of n flips, and its table of parities ends at n = 4.
_MOST_SIGN_FLIPS = 4


def find_sign_flips(table: Table, block: BlockKey) -> list[list[str]]:
    """Return a basis of the sign flips of one (group, cluster level), as lists of coefficients.

    The first coefficient of each flip is in no other. A coefficient cannot be reversed if it also
    varies over another level, or is itself the cause of a varying path.
    """
    group, level = block
    rows = [table.rows[position] for position in table.blocks[group, 0]]
    causes = {table.rows[k].cause for k in table.varying if table.rows[k].block == block}
    only_here = [row.random for row in rows if row.random and table.random_levels(row) == [level]]
    names = [name for name in dict.fromkeys(only_here) if name not in causes]
    # An equation is a set of bits: first one for each coefficient, then one for each factor.
    bits = {name: 1 << k for k, name in enumerate(table.factors((group, 0)), len(names))}
    conditions = []
    for row in (row for row in rows if not row.absent):
        first, second, third = (bits.get(name, 0) for name in ends(row))
        coefficient = 1 << names.index(row.random) if row.random in names else 0
        conditions.append(first ^ second ^ third ^ coefficient)
    solutions = parity_solutions(conditions, len(names) + len(bits))
    flips = ([names[k] for k in members if k < len(names)] for members in solutions)
    return [flip for flip in flips if flip]


def sign_flip_variables(structure: GroupStructure, level: int, with_effects: Sequence[int]) -> Ints:
    """Return the kernel's table of the variables whose joint prior it evaluates under each flip.

    They are a largest linearly independent subset of `with_effects`, the level's variables that
    have cluster effects. Each has a row: its position in the level, its position among the effects,
    and the flips that reverse it, as bits. The table is empty if there is no flip.

    A flip is left out unless each of its coefficients has a variance of its own, since the reversed
    coefficients would otherwise have no prior density.
    """
    block, latent_basis = structure.blocks[level], structure.latent_bases[level]
    masks: dict[int, int] = {}
    basis, count = [], 0
    for flip in find_sign_flips(structure.threshold_transform.working, block.key):
        flipped = [block.position[name] for name in flip]
        all_flipped = list(dict.fromkeys([*masks, *flipped]))
        others = [k for k in with_effects if k not in all_flipped]
        independent = latent_basis.independent([*others, *all_flipped])
        if count < _MOST_SIGN_FLIPS and set(all_flipped) <= set(independent):
            masks |= {k: masks.get(k, 0) | 1 << count for k in flipped}
            basis, count = independent, count + 1
    return index_table([(k, structure.response(level, k), masks.get(k, 0)) for k in basis], 3)


def sign_flip_count(variables: Ints) -> int:
    """Count the flips in a table from `sign_flip_variables`."""
    return int(np.bitwise_or.reduce(variables[:, 2])).bit_length()
