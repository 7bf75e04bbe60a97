"""Describe how each free parameter is sampled: its prior, its bounds and its units.

The prior is on a *quantity*, which need not be the parameter itself. For a covariance it is the
correlation; for a variance, the sd, variance or precision; for most intercepts, the mean that the
model implies at the predictors' means; and under a prior that is centred on other parameters, the
deviation from those. The *raw* value is that quantity shifted and scaled to a size near 1, so that
sampling does not depend on the data's units.
"""

import math
from dataclasses import dataclass, replace

from pymlfa.errors import ModelError, UnsupportedError
from pymlfa.families.registry import FAMILY_PARAMETERS
from pymlfa.parameterization.default_priors import MEAN_SD, default_prior
from pymlfa.parameterization.starts import Guess
from pymlfa.parameterization.units import Units
from pymlfa.spec.echelon import pivot_prior_exponents
from pymlfa.spec.hierarchical import is_lognormal
from pymlfa.spec.matrix_priors import parse_matrix_prior
from pymlfa.spec.priors import FLAT_CORRELATIONS, VARIANCE_POWERS, Prior, parse_prior
from pymlfa.spec.table import AUXILIARY, HYPERPARAMETERS, PRIOR_SCALE, Row, Table
from pymlfa.spec.tokens import located
from pymlfa.spec.wiggle import has_difference_prior, prior_of_deviation
from pymlfa.structure.scaling import row_unit


@dataclass(frozen=True)
class Unknown:
    """One free parameter. What is sampled is `raw = (quantity - origin) / unit`."""

    row: int
    """The position in the table of the row that represents the parameter."""
    quantity: str
    """`value`, `mean`, `deviation`, `correlation`, or a variance's `sd`, `var` or `prec`."""
    prior: Prior
    unit: float
    origin: float = 0.0
    lower: float = -math.inf
    upper: float = math.inf
    """`lower` and `upper` bound `raw`, not the quantity."""
    pivot_power: int = 0
    """The prior's density is multiplied by |raw| to this power; see `spec.echelon`."""

    @property
    def raw_prior(self) -> Prior:
        """The prior of `raw`. A beta prior is stated for `raw` already."""
        if self.prior.family == "beta":
            return self.prior
        return self.prior.in_units(self.unit, self.origin)

    @property
    def bulk(self) -> list[float]:
        """The central 99.8% of `raw`'s prior. Under a user's prior, chains start inside it."""
        return self.raw_prior.quantiles(0.001, 0.999)

    @property
    def power(self) -> float:
        """The exponent that turns a variance into its quantity, and 1 for other parameters."""
        return VARIANCE_POWERS.get(self.quantity, 1.0)

    def inside_bounds(self, raw: float) -> float:
        """Return `raw`, or if it is on or beyond a bound, a point a little inside that bound."""
        if self.lower < raw < self.upper:
            return raw
        margin = 0.1 * min(self.upper - self.lower, 1.0)
        return self.lower + margin if raw <= self.lower else self.upper - margin


def build_unknowns(units: Units, guess: Guess) -> list[Unknown]:
    """Return an `Unknown` for each free parameter, in the order of `table.parameters`."""
    table, moments = units.table, units.moments
    as_means, powers = _sampled_as_means(table), pivot_prior_exponents(table)
    unknowns = []
    for key in table.parameters:
        position = table.home_row(key)
        row = table.rows[position]
        if key in as_means:
            mean, sd = moments.mean[row.lhs], moments.sd[row.lhs]
            prior = Prior("normal", (mean, MEAN_SD * sd * units.mean_widening(row)))
            unknowns.append(Unknown(position, "mean", prior, sd, mean))
        else:
            unknown = _bounded(table, _unbounded(units, position, guess))
            unknowns.append(replace(unknown, pivot_power=powers.get(key, 0)))
    return unknowns


def _sampled_as_means(table: Table) -> set[str]:
    """Return the intercepts that are sampled as the mean that they imply.

    A mean is nearly uncorrelated with the slopes, where an intercept is not. An observed variable's
    intercept qualifies if no prior, bound or constraint refers to it. At most one is chosen for
    each variable in a group.
    """
    chosen: dict[tuple[int, str], str] = {}
    for key, positions in table.parameters.items():
        rows = [table.rows[position] for position in positions]
        unrestricted = not rows[0].prior and math.isinf(rows[0].lower) and math.isinf(rows[0].upper)
        observed = all(row.op == "~1" and not table.is_latent(row.block, row.lhs) for row in rows)
        if unrestricted and observed and key not in table.constrained:
            chosen[rows[0].group, rows[0].lhs] = key
    return set(chosen.values())


def _unbounded(units: Units, position: int, guess: Guess) -> Unknown:
    """Return a row's quantity, prior and unit, as yet without bounds."""
    row = units.table.rows[position]
    unit = row_unit(row, units.of_variables)
    if row.op in HYPERPARAMETERS:
        unit = units.of_hyperparameter(row)
    elif row.op == AUXILIARY:
        unit = float(guess.sizes[position])
    if has_difference_prior(row):
        return Unknown(position, "deviation", prior_of_deviation(row), unit)
    if row.prior_scale and row.prior:
        # The sd is another parameter, so this prior only names the family.
        unit = 1.0 if is_lognormal(row) else unit
        return Unknown(position, "deviation", Prior("normal", (0.0, unit)), unit)
    prior = parse_prior(row.prior) if row.prior else default_prior(units, row, guess)
    if of_matrix := parse_matrix_prior(row.matrix_prior):
        # `kernels.parameters.matrix_priors` adds the rest of the joint density.
        prior = FLAT_CORRELATIONS[0] if row.is_covariance else of_matrix.of_variance(1)
    quantity = "correlation" if row.is_covariance else prior.suffix or "value"
    if row.is_covariance:
        # A beta prior lies on (0, 1), and is stretched to (-1, 1).
        unit, origin = (2.0, -1.0) if prior.family == "beta" else (1.0, 0.0)
        return Unknown(position, quantity, prior, unit, origin)
    unit = 1.0 if prior.family == "beta" else unit ** VARIANCE_POWERS.get(quantity, 1.0)
    return Unknown(position, quantity, prior, unit)


def _bounded(table: Table, unknown: Unknown) -> Unknown:
    """Add the bounds of `raw`: the row's bounds, intersected with the prior's support."""
    row = table.rows[unknown.row]
    lower, upper = row.lower, row.upper
    if row.is_variance:
        lower, upper = sorted(
            bound**unknown.power if bound > 0 else 0.0 if unknown.power > 0 else math.inf
            for bound in (lower, upper)
        )
    elif row.op in FAMILY_PARAMETERS:
        lower = max(lower, FAMILY_PARAMETERS[row.op].above)
        upper = min(upper, FAMILY_PARAMETERS[row.op].below)
    elif row.op == PRIOR_SCALE:
        lower = max(lower, 0.0)
    elif row.is_covariance:
        lower, upper = (_correlation_bound(table, row, bound) for bound in (lower, upper))
    least, most = unknown.raw_prior.support
    lower = max((lower - unknown.origin) / unknown.unit, least)
    upper = min((upper - unknown.origin) / unknown.unit, most)
    if lower >= upper:
        message = f"The prior {unknown.prior} and the bounds of {table.name(row)!r} leave no value."
        raise ModelError(located(row.place, message))
    return replace(unknown, lower=lower, upper=upper)


def _correlation_bound(table: Table, row: Row, bound: float) -> float:
    """Convert a bound on a covariance to a bound on its correlation."""
    if bound != 0 and math.isfinite(bound):
        first, second = (table.rows[k] for k in table.variance_pair(row))
        if not (first.fixed and second.fixed):
            message = (
                f"A covariance can be bounded only at 0 while its variances are free: "
                f"{table.name(row)!r}. Give its correlation a prior such as uniform(0.2, 0.8)."
            )
            raise UnsupportedError(located(row.place, message))
        bound /= math.sqrt(first.value * second.value)
    return min(max(bound, -1.0), 1.0)
