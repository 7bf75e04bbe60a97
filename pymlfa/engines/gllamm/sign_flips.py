"""Tell the kernel over which sign flips to sum a cluster's density; see `cluster_signs`."""

from collections.abc import Sequence

import numpy as np

from pymlfa.engines.gllamm.structure import GroupStructure
from pymlfa.kernels.jit import Ints
from pymlfa.kernels.pack import index_table
from pymlfa.parameterization.cluster_signs import find_sign_flips

# The kernel sums over all 2^n combinations of n flips, and its table of parities ends at n = 4.
_MOST_SIGN_FLIPS = 4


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
