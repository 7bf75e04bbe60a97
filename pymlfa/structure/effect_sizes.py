"""Explained variance and intraclass correlations, in every draw."""

from collections.abc import Callable

import numpy as np

from pymlfa.kernels.jit import Reals
from pymlfa.spec.table import BlockKey
from pymlfa.structure.observations import Observations
from pymlfa.structure.quantities import EffectSize, Quantities
from pymlfa.structure.standardized.units import loading_pattern
from pymlfa.structure.variances import (
    count_variances,
    implied_variances,
    level_shares,
)


def variance_share(part: Reals, whole: Reals) -> Reals:
    return np.divide(part, whole, out=np.full(len(whole), np.nan), where=whole > 0)


def r_squared(seen: Observations, values: Reals) -> Quantities:
    table, found = seen.table, {}
    for key, block in seen.blocks.items():
        variances, chance = implied_variances(seen, key, values), count_variances(seen, key, values)
        rows = [table.rows[position] for position in table.blocks[key]]
        for name in dict.fromkeys(row.effect for row in rows if row.is_path and not row.absent):
            residual = (
                values[:, table.variance_rows[(*key, name)]] + chance[:, block.position[name]]
            )
            found[(*key, name)] = 1 - variance_share(residual, variances[:, block.position[name]])
    return found


def icc(seen: Observations, values: Reals) -> Quantities:
    """Of the variables at several levels, and of factors whose loadings are the same at them."""
    table = seen.table
    found: Quantities = {}
    parts: dict[object, list[tuple[BlockKey, str, Reals]]] = {}
    for key, block in seen.blocks.items():
        for name, share in level_shares(seen, key, values).items():
            home = key if name in block.latent else (key[0], 0)
            kind = loading_pattern(table, home, name) if table.is_latent(home, name) else name
            if kind and (*key, name) not in table.coefficients:
                parts.setdefault((key[0], kind), []).append((key, name, share))
    for alike in parts.values():
        total = sum((part for _, _, part in alike), np.zeros(len(values)))
        found |= {
            (*key, name): variance_share(part, total)
            for key, name, part in alike
            if key > alike[0][0]
        }
    return dict(sorted(found.items(), key=lambda item: item[0][:2]))


BY_NAME: dict[EffectSize, Callable[[Observations, Reals], Quantities]] = {
    "r_squared": r_squared,
    "icc": icc,
}
