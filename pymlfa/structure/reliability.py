"""Compute composite reliability: a factor's share of the variance of the sum of its items.

On the latent scale it is McDonald's omega. For categorical items it is ordinal omega (Zumbo,
Gadermann and Zeisser, 2007), the omega of their standardised latent responses. `sum_scores` gives
that of the observed scores. Each level has its own. A block is one level of one group, named by
`key` = (group, level), with level 0 for the rows. `values` is draws x the parameter table's rows,
and `variances` is draws x a block's variables.
"""

import numpy as np

from pymlfa.errors import UnsupportedError
from pymlfa.families.censored import Censored
from pymlfa.kernels.jit import Reals
from pymlfa.spec.table import BlockKey, Table
from pymlfa.structure.effect_sizes import variance_share
from pymlfa.structure.implied import in_chunks
from pymlfa.structure.observations import Observations
from pymlfa.structure.quantities import Reliabilities, Reliability, ScoreScale
from pymlfa.structure.scale_items import find_scales
from pymlfa.structure.sum_scores import sum_score_variances
from pymlfa.structure.variances import (
    composite_variances,
    family_variances,
    implied_variances,
)


def reliability(observations: Observations, values: Reals, scale: ScoreScale) -> Reliabilities:
    """Return draws of the reliability of every factor that has items, by group and level."""
    table, results = observations.table, {}
    for key, scales in find_scales(observations, values).items():
        variances = implied_variances(observations, key, values)
        for factor in observations.blocks[key].latent:
            items = scales.items(factor)
            # A lone column with a random loading holds many items, and has no sum to judge.
            if not items or (len(items) == 1 and (*key, factor) in table.pinned):
                continue
            factors = [factor, *scales.general_factors[factor]]
            signs = _item_signs(observations, key, values, variances, factors, items)
            # Without the cross-loadings on correlated factors, the factor's share could pass that
            # of all factors together. A growth factor's is that of its own term.
            via_others = not scales.is_growth_factor(factor)
            if scale == "observed":
                _require_plain_scores(table, items)
            if scale == "observed" and not all(map(table.is_continuous, items)):
                of_sum, of_factor = sum_score_variances(
                    observations, key, values, factor, signs, via_others
                )
            else:
                of_sum, of_factor = _latent_variances(
                    observations, key, values, variances, factor, signs, via_others
                )
            results[(*key, factor)] = Reliability(variance_share(of_factor, of_sum), signs)
    return results


def _require_plain_scores(table: Table, items: list[str]) -> None:
    """Refuse the items whose recorded values `sum_score_variances` cannot describe."""
    for name in items:
        has_parts = name in table.parts or name in table.columns_of(table.parts)
        if has_parts or isinstance(table.discrete.get(name), Censored):
            raise UnsupportedError(
                f"There is no reliability of a sum that holds {name!r}, or any censored, "
                "lognormal, nominal, two-part or zero-inflated item. Use scale='latent'."
            )
    if table.log_variance_rows and not all(map(table.is_continuous, items)):
        raise UnsupportedError(
            "With variances that vary, there is no reliability of a sum of discrete items. Use "
            "scale='latent'."
        )


def _inverse_sds(variances: Reals) -> Reals:
    """Return 1 / sd, or 0 for an item that does not vary at a level and so gets no weight."""
    return np.divide(1.0, np.sqrt(variances), out=np.zeros_like(variances), where=variances > 0)


def _item_signs(
    observations: Observations,
    key: BlockKey,
    values: Reals,
    variances: Reals,
    factors: list[str],
    items: list[str],
) -> dict[str, float]:
    """Give -1 to the reverse-keyed items, which are the minority, and 1 to the others.

    The signs are those of the first principal component of the standardised loadings, which no
    change of a factor's sign affects. A group factor comes with its general factor, so that a weak
    negative loading on the group does not reverse an item.
    """
    block = observations.blocks[key]
    rows, columns = ([block.position[name] for name in names] for names in (items, factors))
    effects = in_chunks(block, values, lambda x: block.total_effects(x)[0][:, rows][:, :, columns])
    loadings = effects * _inverse_sds(variances[:, rows, None]) * variances[:, None, columns] ** 0.5
    component = np.linalg.eigh(np.einsum("dif,djf->ij", loadings, loadings))[1][:, -1]
    signs = np.where(component * (component[np.abs(component).argmax()]) < 0, -1.0, 1.0)
    signs *= np.sign(signs.sum()) or signs[0]  # In a tie, the first item is not reversed.
    return dict(zip(items, signs.tolist(), strict=True))


def _latent_variances(
    observations: Observations,
    key: BlockKey,
    values: Reals,
    variances: Reals,
    factor: str,
    signs: dict[str, float],
    via_others: bool,
) -> tuple[Reals, Reals]:
    """Compute the variance of the sum on the links' scales, and the factor's part of it."""
    table, items = observations.table, list(signs)
    positions = [observations.blocks[key].position[name] for name in items]
    # The implied covariances lack what a family adds, and overstate a binomial's noise.
    of_families = family_variances(observations, key, values)[:, positions]
    averaged_out = np.zeros_like(of_families)
    for column, name in enumerate(items):
        response = table.discrete.get(name)
        if response and response.trials and name in observations.responses_observed_at(key):
            # The link's variance is that of one trial, and the score is the mean of all.
            trials = observations.data.exposure(name)[observations.data.units(key)]
            noise = values[:, table.variance_rows[(*key, name)]]
            averaged_out[:, column] = noise * (1 - np.mean(1 / trials[trials > 0]))
    weights = np.broadcast_to(list(signs.values()), of_families.shape)
    if any(table.discrete[name].has_latent_scale for name in items if name in table.discrete):
        # A latent response has no unit. With its residual variance fixed, a plain sum would give
        # the best items the most weight.
        weights = weights * _inverse_sds(variances[:, positions] - averaged_out)
    of_sum, of_factor = composite_variances(
        observations, key, values, factor, dict(zip(items, weights.T, strict=True)), via_others
    )
    return of_sum + (weights**2 * (of_families - averaged_out)).sum(axis=1), of_factor
