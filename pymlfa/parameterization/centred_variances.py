"""Sample a variance that depends on covariates at their means, and report it where they are 0.

The default prior follows the data's variance, which is that of a typical row. At covariates of 0
the variance can be many times larger or smaller, and it is tied to the slopes. So the working
value is psi exp(b'm), for the slopes b and the covariates' means m. Covariances follow their sds.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from pymlfa.data.moments import Moments
from pymlfa.errors import DataWarning, warn
from pymlfa.kernels.jit import Reals
from pymlfa.parameterization.stick_breaking import StickBreaking
from pymlfa.spec.table import Row, Table

type Exponents = dict[int, list[tuple[int, float]]]
"""For each moved row, the slopes' rows and their weights in log(reported / working)."""

_FARTHEST_MEAN = 20.0
"""In sds. Further from 0, an ordinary slope changes the variance by a factor of many thousands."""


@dataclass(frozen=True)
class CentredVariances(StickBreaking):
    """The transforms of the thresholds and the rates, and beside them that of the variances."""

    exponents: Exponents = field(default_factory=dict)

    @cached_property
    def _weights(self) -> Reals:
        """`exponents` as a matrix, the slopes' rows x the moved rows."""
        weights = np.zeros((len(self.reported.rows),) * 2)
        for row, terms in self.exponents.items():
            for slope, weight in terms:
                weights[slope, row] += weight
        return weights

    def reported_row(self, row: int, working: Callable[[int], Any]) -> Any:
        if row not in self.exponents:
            return super().reported_row(row, working)
        return working(row) * math.e ** sum(x * working(k) for k, x in self.exponents[row])

    def restore(self, values: Any) -> Any:
        restored = super().restore(values)
        return restored * math.e ** (values @ self._weights) if self.exponents else restored

    def to_working(self, values: Reals) -> Reals:
        working = super().to_working(values)
        return working * np.exp(-values @ self._weights) if self.exponents else working

    def describe(self, priors: list[tuple[str, str]]) -> list[tuple[str, str]]:
        described = super().describe(priors)
        for row in (k for k in self.exponents if self.reported.rows[k].is_variance):
            prior, subject = described[row]
            described[row] = prior, f"{subject} at the covariates' means"
        return described


def centring_exponents(table: Table, moments: Moments) -> Exponents:
    """Choose the variances to centre: those about which the user has said nothing more."""
    exponents: Exponents = {}
    for node, slopes in table.log_variances.items():
        means = {k: _mean(table, table.rows[k], moments) for k in slopes}
        in_block = (k for k in table.blocks[node[:2]] if table.rows[k].op == "~~")
        moved = [
            k for k in in_block if node[2] in table.rows[k].variables and not table.rows[k].zero
        ]
        if any(means.values()) and all(_is_unrestricted(table, table.rows[k]) for k in moved):
            for position in moved:
                power = 1.0 if table.rows[position].is_variance else 0.5
                terms = [(k, -power * mean) for k, mean in means.items() if mean]
                exponents.setdefault(position, []).extend(terms)
    return exponents


def _mean(table: Table, slope: Row, moments: Moments) -> float:
    """Return the mean of a slope's covariate, or 0 for a factor and for a part of a variable."""
    name = slope.moderator or slope.cause
    higher = ((slope.group, level, name) for level in range(slope.level + 1, len(table.levels)))
    if (
        not name
        or table.is_latent(slope.block, name)
        or any(x in table.variance_rows for x in higher)
    ):
        return 0.0
    if abs(moments.mean[name]) > _FARTHEST_MEAN * moments.sd[name]:
        warn(
            f"{slope.lhs} ~~ {slope.lhs} is the variance where {name!r} is 0, which is far outside "
            "the data. Centre that column.",
            DataWarning,
        )
    return float(moments.mean[name])


def _is_unrestricted(table: Table, row: Row) -> bool:
    """Say whether a row is a parameter of its own, with no bound or prior in the data's units."""
    has_prior = row.matrix_prior or (row.is_variance and row.prior)
    is_alone = len(table.parameters.get(row.parameter or "", ())) == 1
    return is_alone and not (has_prior or row.is_bounded or row.parameter in table.constrained)
