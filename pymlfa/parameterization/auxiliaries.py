"""Find a size for each auxiliary parameter, which has no variable to take its units from.

A grid search finds the size s at which the largest |g(s) - g(s / 2)| over the constrained rows g
is half that row's own size. It starts at half of that, as it would at 0.5 in Mplus if all sizes
were 1.
"""

import numpy as np

from pymlfa.kernels.jit import Reals
from pymlfa.spec.nonlinear import constrained_values
from pymlfa.spec.table import AUXILIARY, Table

_CANDIDATES = np.geomspace(1e-10, 1e10, 201)
_SWEEPS = 3
"""The sizes depend on each other, and settle in a few passes."""


def auxiliary_sizes(table: Table, values: Reals, sizes: Reals) -> dict[int, float]:
    """Return each free auxiliary row's size, given every other row's start and size."""
    auxiliaries = [k for k, row in enumerate(table.rows) if row.op == AUXILIARY and row.free]
    result = dict.fromkeys(auxiliaries, 1.0)

    def constrained(position: int, candidates: Reals) -> dict[int, Reals]:
        trial = {k: size / 2 for k, size in result.items()} | {position: candidates}
        return constrained_values(table, lambda k: trial.get(k, values[k]))

    for position in auxiliaries * _SWEEPS:
        whole, half = constrained(position, _CANDIDATES), constrained(position, _CANDIDATES / 2)
        change = np.zeros(len(_CANDIDATES))
        with np.errstate(all="ignore"):
            for k in (k for k in whole if table.rows[k].op != AUXILIARY):
                change = np.fmax(change, abs(whole[k] - half[k]) / sizes[k])
            if change.any():
                result[position] = float(_CANDIDATES[abs(np.log(2 * change)).argmin()])
    return result
