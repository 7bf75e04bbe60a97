"""Each free parameter as a sampled quantity: its prior, its bounds and its units."""

import math
from dataclasses import dataclass, replace

from pymlfa.errors import ModelError, UnsupportedError
from pymlfa.parameterization.default_priors import MEAN_SD, default_prior
from pymlfa.parameterization.starts import Guess
from pymlfa.parameterization.units import Units
from pymlfa.spec.priors import VARIANCE_POWERS, Prior, parse_prior
from pymlfa.spec.table import DISPERSION, PRIOR_SCALE, Row, Table
from pymlfa.spec.tokens import located
from pymlfa.structure.scaling import row_unit


@dataclass(frozen=True)
class Unknown:
    """The prior is on a `quantity`; what is sampled is `raw = (quantity - origin) / unit`."""

    row: int
    quantity: str
    """`value`, `mean`, `correlation`, or a variance's `sd`, `var` or `prec`."""
    prior: Prior
    unit: float
    origin: float = 0.0
    lower: float = -math.inf
    upper: float = math.inf
    """The bounds of `raw`."""

    @property
    def raw_prior(self) -> Prior:
        if self.prior.family == "beta":
            return self.prior
        return self.prior.in_units(self.unit, self.origin)

    @property
    def bulk(self) -> list[float]:
        """The range of `raw` in which a chain may start under a stated prior."""
        return self.raw_prior.quantiles(0.001, 0.999)

    @property
    def power(self) -> float:
        """The quantity is the parameter to this power, a correlation aside."""
        return VARIANCE_POWERS.get(self.quantity, 1.0)

    def inside_bounds(self, raw: float) -> float:
        """Return `raw`, or a point a little inside the bound that it reaches."""
        if self.lower < raw < self.upper:
            return raw
        margin = 0.1 * min(self.upper - self.lower, 1.0)
        return self.lower + margin if raw <= self.lower else self.upper - margin


def build_unknowns(units: Units, guess: Guess) -> list[Unknown]:
    table, moments = units.table, units.moments
    as_means = _sampled_as_means(table)
    unknowns = []
    for key in table.parameters:
        position = table.home_row(key)
        row = table.rows[position]
        if key in as_means:
            mean, sd = moments.mean[row.lhs], moments.sd[row.lhs]
            prior = Prior("normal", (mean, MEAN_SD * sd * units.hidden_shift(row)))
            unknowns.append(Unknown(position, "mean", prior, sd, mean))
        else:
            unknown = _unbounded(units, position, guess)
            unknowns.append(_bounded(table, unknown))
    return unknowns


def _sampled_as_means(table: Table) -> set[str]:
    """The intercepts that nothing else refers to, at most one for each variable in a group."""
    chosen: dict[tuple[int, str], str] = {}
    for key, positions in table.parameters.items():
        rows = [table.rows[position] for position in positions]
        plain = not rows[0].prior and math.isinf(rows[0].lower) and math.isinf(rows[0].upper)
        observed = all(row.op == "~1" and not table.is_latent(row.block, row.lhs) for row in rows)
        if plain and observed and key not in table.constrained:
            chosen[rows[0].group, rows[0].lhs] = key
    return set(chosen.values())


def _unbounded(units: Units, position: int, guess: Guess) -> Unknown:
    row = units.table.rows[position]
    unit = row_unit(row, units.of_variables)
    prior = parse_prior(row.prior) if row.prior else default_prior(units, row, guess)
    quantity = "correlation" if row.is_covariance else prior.suffix or "value"
    if row.is_covariance:
        stretched = prior.family == "beta"
        return Unknown(position, quantity, prior, *((2.0, -1.0) if stretched else (1.0, 0.0)))
    unit = 1.0 if prior.family == "beta" else unit ** VARIANCE_POWERS.get(quantity, 1.0)
    return Unknown(position, quantity, prior, unit)


def _bounded(table: Table, unknown: Unknown) -> Unknown:
    row = table.rows[unknown.row]
    lower, upper = row.lower, row.upper
    if row.is_variance:
        lower, upper = sorted(
            bound**unknown.power if bound > 0 else 0.0 if unknown.power > 0 else math.inf
            for bound in (lower, upper)
        )
    elif row.op in (DISPERSION, PRIOR_SCALE):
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
