"""Decide which items make up each factor's scale, so that small cross-loadings add none.

A scale is the set of items whose sum a reliability describes. A loading's size is the absolute
posterior median of its standardised value, averaged over the groups so that every group's
reliability is of the same scale. In a bifactor model, an item belongs both to the general factor
and to a group factor, which is uncorrelated with it and has some of its items.
"""

from collections import defaultdict
from functools import cached_property

import numpy as np

from pymlfa.kernels.jit import Reals
from pymlfa.spec.prior_choice import expected_near_zero
from pymlfa.spec.priors import INFORMATIVE_WIDTH, parse_prior
from pymlfa.spec.table import BlockKey, Row, Table
from pymlfa.structure.observations import Observations
from pymlfa.structure.standardize import standard_units, standardize

# The usual bound for a salient standardised loading.
_SALIENT = 0.3
# With one group factor, only the size of the other's loadings tells a bifactor model from two
# uncorrelated factors with cross-loadings.
_WEAKEST_GENERAL = 0.2
# A factor with more of another's items than this is its peer, as in an exploratory model.
_LARGEST_GROUP_SHARE = 0.75

type Loading = tuple[int, str, str]
"""A level, a factor and its indicator."""


class BlockScales:
    """The scales of one group and level.

    The `shrunk` loadings have a narrow prior about 0, which marks them as cross-loadings. One of
    them counts only if it is salient and its item's largest.
    """

    def __init__(
        self, table: Table, key: BlockKey, sizes: dict[Loading, float], shrunk: set[Loading]
    ) -> None:
        self._table, self._key = table, key
        self._rows = [row for k in table.blocks[key] if not (row := table.rows[k]).absent]
        self._sizes = {(f, x): size for (level, f, x), size in sizes.items() if level == key[1]}
        written: dict[str, dict[str, Row]] = defaultdict(dict)
        for row in (row for row in self._rows if row.op == "=~"):
            written[row.lhs][row.rhs] = row

        def belongs(factor: str, name: str) -> bool:
            largest = max(size for (_, x), size in self._sizes.items() if x == name)
            leading = self._sizes[factor, name] >= max(largest, _SALIENT)
            return leading or (key[1], factor, name) not in shrunk

        self._loadings = {
            factor: {x: row for x, row in rows.items() if belongs(factor, x)} or rows
            for factor, rows in written.items()
        }

    def _uncorrelated(self, first: str, second: str) -> bool:
        """Say whether no row links two factors, and no higher factor loads on both."""
        linked = any({first, second} == set(row.variables) for row in self._rows)
        return not linked and not any({first, second} <= set(x) for x in self._loadings.values())

    def _group_factors(self, general: str) -> list[str]:
        """List the factors under this one, if it is the general factor of a bifactor model."""
        indicators, narrow, supported = self._loadings[general], [], []
        for factor, others in self._loadings.items():
            inside = [x for x in others if x in indicators]
            salient = [x for x in others if self._sizes[factor, x] >= _SALIENT]
            nested = 1 < len(inside) < len(indicators) and set(salient) <= set(inside)
            if not (nested and self._uncorrelated(general, factor)):
                continue
            if len(inside) <= _LARGEST_GROUP_SHARE * len(indicators):
                narrow.append(factor)
            if np.median([self._sizes[general, x] for x in salient or inside]) >= _WEAKEST_GENERAL:
                supported.append(factor)
        return supported + (narrow if len(narrow) > 1 else [])

    @cached_property
    def general_factors(self) -> dict[str, list[str]]:
        """For each factor, the general factors of the bifactor models that it is a group of."""
        groups = {factor: self._group_factors(factor) for factor in self._loadings}
        return {x: [general for general in groups if x in groups[general]] for x in groups}

    @cached_property
    def _intercept_factors(self) -> dict[str, list[str]]:
        """For each factor, those that load equally on all its indicators, as in a growth model."""
        equal = [
            factor
            for factor, rows in self._loadings.items()
            if len({(row.parameter, row.value) for row in rows.values()}) == 1 < len(rows)
        ]
        return {
            factor: [x for x in equal if x != factor and rows.keys() <= self._loadings[x].keys()]
            for factor, rows in self._loadings.items()
        }

    def _counts(self, factor: str, name: str) -> bool:
        """Say whether an indicator belongs to a factor, and is no small cross-loading."""
        rows = self._loadings[factor].values()
        time_codes = self._intercept_factors[factor] and all(row.fixed for row in rows)
        if time_codes or self._sizes[factor, name] >= _SALIENT:
            return True
        above = {x: self.general_factors[x] + self._intercept_factors[x] for x in self._loadings}
        # A factor with one indicator is that indicator's residual under another name.
        others = [x for x, items in self._loadings.items() if name in items and len(items) > 1]
        if any(factor in above[other] for other in others):
            return True
        rivals = [other for other in others if other not in above[factor]]
        return all(self._sizes[other, name] <= self._sizes[factor, name] for other in rivals)

    def is_growth_factor(self, factor: str) -> bool:
        """Say whether it is an intercept factor with slopes under it, or one of those."""
        intercepts = self._intercept_factors
        return bool(intercepts[factor]) or any(factor in above for above in intercepts.values())

    def items(self, factor: str) -> list[str]:
        """List the observed variables of a factor's scale, through its lower-order factors too."""
        indicators = list(self._loadings.get(factor, ()))
        counted = [name for name in indicators if self._counts(factor, name)] or indicators
        nested = (self.items(x) if self._table.is_latent(self._key, x) else [x] for x in counted)
        return list(dict.fromkeys(name for names in nested for name in names))


def find_scales(observations: Observations, values: Reals) -> dict[BlockKey, BlockScales]:
    """Read the scales of every group and level from draws x rows."""
    table, units = observations.table, standard_units(observations, values, "std.all")
    medians = np.nan_to_num(np.abs(np.median(standardize(observations, values, "std.all"), axis=0)))
    by_group: dict[Loading, list[float]] = defaultdict(list)
    shrunk: set[Loading] = set()
    for position, row in enumerate(table.rows):
        if row.op != "=~" or row.absent:
            continue
        loading = row.level, row.lhs, row.rhs
        by_group[loading].append(medians[position])
        if expected_near_zero(row):
            width = np.ptp(parse_prior(row.prior).quantiles(0.025, 0.975))
            multiplier = np.median(units.multiplier(units.row_units(position)[0].unit))
            shrunk |= {loading} if width * multiplier < INFORMATIVE_WIDTH else set()
    # A prior that all of a factor's free loadings have marks none of them as a cross-loading.
    free = {(row.level, row.lhs, row.rhs) for row in table.rows if row.op == "=~" and row.free}
    with_main_loadings = {(level, factor) for level, factor, _ in free - shrunk}
    shrunk = {loading for loading in shrunk if loading[:2] in with_main_loadings}
    sizes = {loading: float(np.mean(of_groups)) for loading, of_groups in by_group.items()}
    return {key: BlockScales(table, key, sizes, shrunk) for key in observations.blocks}
