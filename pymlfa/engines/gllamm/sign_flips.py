"""Find the random coefficients whose signs one cluster can reverse without the data noticing."""

from collections.abc import Sequence

import numpy as np

from pymlfa.engines.gllamm.structure import GroupStructure
from pymlfa.kernels.jit import Ints
from pymlfa.kernels.pack import index_table
from pymlfa.parameterization.signs import parity_solutions
from pymlfa.spec.table import BlockKey, Table
from pymlfa.structure.scaling import ends

# The kernel sums over every combination of them.
_MOST_SIGN_FLIPS = 4


def find_sign_flips(table: Table, block: BlockKey) -> list[list[str]]:
    """Each is the coefficients that change sign when some of the rows' factors do. Its first is in
    no other."""
    group, level = block
    rows = [table.rows[position] for position in table.blocks[group, 0]]
    causes = {table.rows[k].cause for k in table.varying if table.rows[k].block == block}
    alone = [row.random for row in rows if row.random and table.random_levels(row) == [level]]
    names = [name for name in dict.fromkeys(alone) if name not in causes]
    bits = {name: 1 << k for k, name in enumerate(table.factors((group, 0)), len(names))}
    conditions = []
    for row in (row for row in rows if not row.absent):
        first, second, third = (bits.get(name, 0) for name in ends(row))
        own = 1 << names.index(row.random) if row.random in names else 0
        conditions.append(first ^ second ^ third ^ own)
    solutions = parity_solutions(conditions, len(names) + len(bits))
    found = ([names[k] for k in members if k < len(names)] for members in solutions)
    return [own for own in found if own]


def sign_flip_variables(structure: GroupStructure, level: int, named: Sequence[int]) -> Ints:
    """`SIGN_FLIPPED` of `kernels.gllamm.slots`, given all the variables that have effects.

    An image has prior density only if each of its coefficients has a variance of its own.
    """
    block, latent_basis = structure.blocks[level], structure.latent_bases[level]
    masks: dict[int, int] = {}
    basis, count = [], 0
    for mirror in find_sign_flips(structure.threshold_transform.working, block.key):
        flipped = [block.position[name] for name in mirror]
        every = list(dict.fromkeys([*masks, *flipped]))
        found = latent_basis.independent([*(k for k in named if k not in every), *every])
        if count < _MOST_SIGN_FLIPS and set(every) <= set(found):
            masks |= {k: masks.get(k, 0) | 1 << count for k in flipped}
            basis, count = found, count + 1
    return index_table([(k, structure.response(level, k), masks.get(k, 0)) for k in basis], 3)


def sign_flip_count(variables: Ints) -> int:
    return int(np.bitwise_or.reduce(variables[:, 2])).bit_length()
