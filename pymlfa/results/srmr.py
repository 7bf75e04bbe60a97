"""Compute the standardised root mean square residual (SRMR) from residual correlations."""

import numpy as np

from pymlfa.kernels.jit import Reals
from pymlfa.spec.table import BlockKey
from pymlfa.structure.observations import Observations


def srmr(model: Observations, blocks: list[BlockKey], residuals: Reals) -> dict[str, float]:
    """Return `srmr`, and with clusters `srmr_between`, given each residual's group and level.

    As in lavaan and Mplus, a level's mean square counts all p (p + 1) / 2 entries of its matrix,
    though those of the diagonal and among the predictors are 0. Groups count by their numbers of
    units, and so do several cluster levels. A level without a pair of variables has none.
    """
    table = model.table.of_columns
    roots: dict[str, list[tuple[float, int]]] = {}
    for key in dict.fromkeys(blocks):
        of_block = residuals[[block == key for block in blocks]]
        responses, predictors = len(table.responses(key)), len(table.predictors(key))
        # Where the predictors' correlations with the responses are no residuals, they do not count.
        has_predictors = len(of_block) > responses * (responses - 1) // 2
        entries = len(of_block) + responses + has_predictors * predictors * (predictors + 1) // 2
        root = float(np.sqrt((of_block**2).sum() / entries))
        roots.setdefault("srmr_between" if key[1] else "srmr", []).append(
            (root, len(model.members[key]))
        )
    return {
        name: sum(root * units for root, units in pairs) / sum(units for _, units in pairs)
        for name, pairs in roots.items()
    }
