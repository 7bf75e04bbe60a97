"""Warn of over-factoring: more exploratory factors than the items can identify or support."""

import numpy as np

from pymlfa.errors import listing
from pymlfa.kernels.jit import Reals
from pymlfa.spec.exploratory import factor_rows, linked_blocks
from pymlfa.spec.rotation import EfaBlock
from pymlfa.spec.table import Table
from pymlfa.structure.observations import Observations
from pymlfa.structure.rotation import item_sds

_FEWEST_ITEMS = 3
"""With fewer, a factor's loadings are not identified (Anderson and Rubin, 1956)."""
_SALIENT_Z = 3.0
"""A loading counts if it is this many sds from 0, which few of a noise factor's are by chance."""
_THINNED_DRAWS = 200
_HIGHEST_CORRELATION = 0.95


def too_many_factors(table: Table) -> list[str]:
    """Name the blocks with more parameters than their items have covariances (Ledermann, 1937)."""
    cautions = []
    for first, *linked in linked_blocks(table):
        items = factor_rows(table, first.block, first.factors).loadings
        residuals = [table.rows[table.variance_rows[(*first.block, name)]] for name in items]
        size = len(items)
        most = max(m for m in range(size) if (size - m) ** 2 >= size + m or not m)
        # The count does not hold without residual variances, or with other blocks' information.
        if len(first.factors) > most and not linked and not any(row.zero for row in residuals):
            names = listing(_names(table, first))
            cautions.append(
                f"{size} items can identify at most {most} exploratory factor{'s' * (most != 1)}, "
                f"and the model has too many: {names}. "
                "The loadings then rest in part on the priors. Ask for fewer factors."
            )
    return cautions


def rotation_cautions(model: Observations, draws: Reals) -> list[str]:
    """Name the rotated factors that too few items support, and those that nearly coincide."""
    table, weak, coinciding = model.table, [], []
    draws = draws[:: max(len(draws) // _THINNED_DRAWS, 1)]
    for first, *_ in linked_blocks(table):
        rows = factor_rows(table, first.block, first.factors)
        loadings = draws[:, list(rows.loadings.values())] / item_sds(model, rows, draws)
        clear = np.abs(loadings.mean(axis=0)) > _SALIENT_Z * loadings.std(axis=0)
        names = _names(table, first)
        weak += [x for x, n in zip(names, clear.sum(axis=0), strict=True) if n < _FEWEST_ITEMS]
        correlations = np.triu(np.median(draws[:, rows.covariance], axis=0), 1)
        coinciding += [
            names[k] for k in np.unique(np.nonzero(abs(correlations) > _HIGHEST_CORRELATION))
        ]
    cautions = []
    if weak:
        cautions.append(
            f"There may be too many factors: fewer than {_FEWEST_ITEMS} items clearly load on "
            f"{listing(weak)}. Such a factor is noise, or stands for one item or a residual "
            "covariance, and it widens the other intervals. Fit one factor fewer, and compare."
        )
    if coinciding:
        cautions.append(
            f"The rotated factors {listing(coinciding)} correlate over {_HIGHEST_CORRELATION}, so "
            "their loadings are unstable. Try fewer factors, or another rotation."
        )
    return cautions


def _names(table: Table, block: EfaBlock) -> list[str]:
    return [table.qualified(name, block.block) for name in block.factors]
