"""Compute explained variances and intraclass correlations, in every draw.

`values` is draws x the parameter table's rows. The variances are those that the model implies, and
a discrete response's is on the scale of its link.
"""

from collections.abc import Callable

import numpy as np

from pymlfa.kernels.jit import Reals
from pymlfa.spec.table import BlockKey
from pymlfa.structure.observations import Observations
from pymlfa.structure.quantities import EffectSize, Quantities
from pymlfa.structure.standardized.units import loading_pattern
from pymlfa.structure.variances import (
    family_variances,
    implied_variances,
    level_shares,
)


def variance_share(part: Reals, whole: Reals) -> Reals:
    """Return part / whole, or NaN where the whole is not positive."""
    return np.divide(part, whole, out=np.full(len(whole), np.nan), where=whole > 0)


def r_squared(observations: Observations, values: Reals) -> Quantities:
    """Return 1 - residual variance / variance for each variable with a cause, at each level."""
    table = observations.table
    results: Quantities = {}
    for key, block in observations.blocks.items():
        variances, of_families = (
            implied_variances(observations, key, values),
            family_variances(observations, key, values),
        )
        rows = [table.rows[position] for position in table.blocks[key]]
        for name in dict.fromkeys(row.effect for row in rows if row.is_path and not row.absent):
            residual = (
                values[:, table.variance_rows[(*key, name)]] + of_families[:, block.position[name]]
            )
            results[(*key, name)] = 1 - variance_share(residual, variances[:, block.position[name]])
    return results


def icc(observations: Observations, values: Reals) -> Quantities:
    """Return each higher level's share in a variable's variance over all levels.

    Factors at several levels count as one variable if they have the same loadings. Random
    coefficients are left out.
    """
    table = observations.table
    results: Quantities = {}
    parts: dict[object, list[tuple[BlockKey, str, Reals]]] = {}
    for key, block in observations.blocks.items():
        for name, share in level_shares(observations, key, values).items():
            home = key if name in block.latent else (key[0], 0)
            kind = loading_pattern(table, home, name) if table.is_latent(home, name) else name
            if kind and (*key, name) not in table.coefficients:
                parts.setdefault((key[0], kind), []).append((key, name, share))
    for alike in parts.values():
        total = sum((part for _, _, part in alike), np.zeros(len(values)))
        results |= {
            (*key, name): variance_share(part, total)
            for key, name, part in alike
            if key > alike[0][0]
        }
    return dict(sorted(results.items(), key=lambda item: item[0][:2]))


BY_NAME: dict[EffectSize, Callable[[Observations, Reals], Quantities]] = {
    "r_squared": r_squared,
    "icc": icc,
}
