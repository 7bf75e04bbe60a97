"""The monotone function from a numeric or ordinal column to its latent normal variable.

It has two parts. A fixed `BaseScale` stretches the possible range over the whole line. A piecewise
linear function of that follows, whose increments between the knots are parameters. For an ordinal
column the knots lie between the categories, so their heights are the usual thresholds. A whole
number or a value in a spike likewise only gives an interval for the latent variable.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from pymlfa.imputation.model.distributions import Distribution
from pymlfa.imputation.model.increments import IncrementsPrior
from pymlfa.kernels.jit import Reals

# The slope of a piece with k values has a relative error of about 1 / sqrt(k).
_VALUES_PER_KNOT, _MOST_KNOTS = 40, 9
_FEWEST_BEYOND_A_KNOT, _LEAST_SHARE_BEYOND_A_KNOT = 15, 0.02
_HEAP_SHARE = 0.08
"""A whole number that is so common, such as 20 cigarettes, gets a knot on each side."""
_BEND = 0.15
"""In standard deviations: how near to a bound the base scale starts to bend."""
_NARROW = 0.1
"""An interval of the latent variable that is narrower than this is taken as a point."""
_KNOTS_BEYOND_DATA = np.log([1.4, 2.0])
"""For a skewed predictor, above its largest value. The response can call for such values."""


def _inverse_softplus(distance: Reals, width: float) -> Reals:
    """Return a function of the distance from a bound: logarithmic near it, and linear far away."""
    return distance + width * np.log(-np.expm1(-distance / width))


def _softplus(stretched: Reals, width: float) -> Reals:
    return width * np.logaddexp(0.0, stretched / width)


class BaseScale:
    """A fixed map from a numeric column's possible range to the whole line."""

    def __init__(self, distribution: Distribution, observed: Reals) -> None:
        limits, self.is_logarithmic = distribution.limits, distribution.is_logarithmic
        self.lower, self.upper = limits.lower - limits.step / 2, limits.upper + limits.step / 2
        # A value on a bound that has no spike counts as lying halfway to the next one.
        inside = observed[(observed > self.lower) & (observed < self.upper)]
        inside = inside if len(inside) else np.array([observed.mean()])
        self.least = (self.lower + inside.min()) / 2 if self.lower in observed else -np.inf
        self.most = (self.upper + inside.max()) / 2 if self.upper in observed else np.inf
        if distribution.has_floor:
            # Whatever falls below a floor belongs to its spike, so the scale runs on past it.
            margin = 0.0 if limits.step else np.quantile(inside - self.lower, 0.1)
            self.lower = self.lower - margin if self.is_logarithmic else -np.inf
            self.least = -np.inf
        if distribution.has_ceiling:
            self.upper, self.most = np.inf, np.inf
        self.lower_width = _BEND * observed.std()
        self.upper_width = _BEND * self._from_lower(np.clip(observed, self.least, None)).std()
        self.top = float(self._from_lower(np.array(self.upper)))

    def _from_lower(self, values: Reals) -> Reals:
        if self.is_logarithmic:
            return np.log(values - self.lower)
        return (
            values
            if np.isinf(self.lower)
            else _inverse_softplus(values - self.lower, self.lower_width)
        )

    def forward(self, values: Reals) -> Reals:
        with np.errstate(divide="ignore"):
            scaled = self._from_lower(np.clip(values, self.least, self.most))
            return (
                scaled
                if np.isinf(self.top)
                else -_inverse_softplus(self.top - scaled, self.upper_width)
            )

    def inverse(self, scaled: Reals) -> Reals:
        if np.isfinite(self.top):
            scaled = self.top - _softplus(-scaled, self.upper_width)
        if self.is_logarithmic:
            return self.lower + np.exp(np.minimum(scaled, 300.0))
        return scaled if np.isinf(self.lower) else self.lower + _softplus(scaled, self.lower_width)


def _interpolate(x: Reals, knots: Reals, heights: Reals) -> Reals:
    """Interpolate linearly, and continue the two outer pieces."""
    piece = np.searchsorted(knots[1:-1], x)
    slopes = np.diff(heights) / np.diff(knots)
    return heights[piece] + (x - knots[piece]) * slopes[piece]


@dataclass
class Transformation:
    """One chain's current transformation of one column."""

    distribution: Distribution
    base: BaseScale | None
    """An ordinal column has none: category k lies at k."""
    knots: Reals
    """On the base scale."""
    heights: Reals
    """The latent values at the knots. The first never changes."""
    prior: IncrementsPrior | None
    """None if the transformation is fixed."""
    tail_slope: float | None
    """The least slope beyond the observed values, or None to continue the outer pieces."""

    @classmethod
    def starting(
        cls, distribution: Distribution, observed: Reals, is_predictor: bool = False
    ) -> "Transformation":
        """Place the knots, and start at the observed values' normal scores."""
        if distribution.kind == "ordinal":
            counts = np.array([(observed == code).sum() for code in distribution.codes])
            heights = special.ndtri(np.cumsum(counts)[:-1] / counts.sum())
            knots = np.arange(0.5, len(heights), dtype=np.float64)
            prior = IncrementsPrior(knots, heights, True, False, 0) if len(knots) > 1 else None
            return cls(distribution, None, knots, heights, prior, None)
        base = BaseScale(distribution, observed)
        scaled, (places, shares) = base.forward(observed), _place_knots(distribution, observed)
        knots, heights = base.forward(places), special.ndtri(shares)
        if not distribution.is_flexible:
            return cls(
                distribution, base, knots, (knots - scaled.mean()) / scaled.std(), None, None
            )
        is_power = distribution.is_logarithmic and np.isinf(base.upper)
        is_extended = is_power and is_predictor and not distribution.has_ceiling
        added = _KNOTS_BEYOND_DATA if is_extended else np.empty(0)
        knots, heights = (
            np.r_[knots, knots[-1] + added],
            np.r_[heights, heights[-1] + added / scaled.std()],
        )
        prior = IncrementsPrior(knots, heights, False, is_power, len(added))
        return cls(
            distribution, base, knots, heights, prior, None if is_predictor else 1 / scaled.std()
        )

    @property
    def censored_ends(self) -> tuple[bool, bool]:
        """Whether all that lies below the first knot, and above the last, is one value."""
        is_ordinal = self.base is None
        return (
            is_ordinal or self.distribution.has_floor,
            is_ordinal or self.distribution.has_ceiling,
        )

    def intervals(self, values: Reals) -> tuple[Reals, Reals]:
        """Return the two ends of each value's interval on the base scale, equal for a point."""
        if self.base is None:
            ends = np.r_[-np.inf, self.knots, np.inf]
            positions = np.searchsorted(self.distribution.codes, values)
            return ends[positions], ends[positions + 1]
        limits, points = self.distribution.limits, self.base.forward(values)
        with np.errstate(invalid="ignore"):
            lower, upper = (self.base.forward(values + x * limits.step) for x in (-0.5, 0.5))
            is_wide = self.latent(upper) - self.latent(lower) > _NARROW
        lower, upper = np.where(is_wide, lower, points), np.where(is_wide, upper, points)
        if self.distribution.has_floor:
            lower[values <= limits.lower], upper[values <= limits.lower] = -np.inf, self.knots[0]
        if self.distribution.has_ceiling:
            lower[values >= limits.upper], upper[values >= limits.upper] = self.knots[-1], np.inf
        return lower, upper

    def latent(self, scaled: Reals) -> Reals:
        """Return the latent values of points on the base scale."""
        if len(self.knots) == 1:
            return self.heights[0] + scaled - self.knots[0]
        return _interpolate(scaled, self.knots, self.heights)

    def values(self, latent: Reals) -> Reals:
        """Return the column's values for latent ones."""
        if self.base is None:
            return np.array(self.distribution.codes)[np.searchsorted(self.heights, latent)]
        scaled = _interpolate(latent, self.heights, self.knots)
        is_beyond = (scaled < self.knots[0]) | (scaled > self.knots[-1])
        values = self.base.inverse(scaled)
        if self.tail_slope and is_beyond.any():
            values[is_beyond] = self._extrapolated(latent[is_beyond], self.base, self.tail_slope)
        return self.distribution.limits.apply(values)

    def _extrapolated(self, latent: Reals, base: BaseScale, least_slope: float) -> Reals:
        """Return the values beyond the observed range, of which the data say nothing.

        An outlier or two can make an outer piece nearly flat, and its continuation would then give
        absurd values. So a tail is no longer than a normal one on the base scale, and a logarithm
        is continued upwards by its tangent.
        """
        end = np.where(latent > self.heights[0], -1, 0)
        slopes = np.maximum(np.diff(self.heights) / np.diff(self.knots), least_slope)
        excess = (latent - self.heights[end]) / slopes[end]
        if base.is_logarithmic and np.isinf(base.upper):
            excess = np.minimum(excess, np.log1p(np.maximum(excess, 0.0)))
        return base.inverse(self.knots[end] + excess)

    def monotone_basis(self, latent: Reals) -> Reals:
        """Return how much of each increment lies below each latent value, as increments x values.

        A latent value is the first height plus the increments times these, plus its distance
        beyond a censored end. New increments with the same fractions keep the column's value.
        """
        fractions = (latent - self.heights[:-1, None]) / np.diff(self.heights)[:, None]
        is_censored_below, is_censored_above = self.censored_ends
        floored, capped = (
            fractions[0 if is_censored_below else 1 :],
            fractions[: None if is_censored_above else -1],
        )
        np.maximum(floored, 0.0, out=floored)
        np.minimum(capped, 1.0, out=capped)
        return fractions

    def jacobian_exponents(self, latent: Reals, weights: Reals) -> Reals:
        """Sum the weights of the latent values in each piece. They are the Jacobian's powers."""
        counts = np.bincount(np.searchsorted(self.heights, latent), weights, len(self.heights) + 1)
        is_censored_below, is_censored_above = self.censored_ends
        counts[1] += 0.0 if is_censored_below else counts[0]
        counts[-2] += 0.0 if is_censored_above else counts[-1]
        return counts[1:-1]


def _place_knots(distribution: Distribution, observed: Reals) -> tuple[Reals, Reals]:
    """Return the knots in the column's units, and the share of the values below each.

    They lie between distinct values, at evenly spaced normal scores, and at the two ends.
    """
    distinct, counts = np.unique(observed, return_counts=True)
    size, limits = len(observed), distribution.limits
    ends, end_counts = distinct[[0, -1]], np.array([0.5, 0.5])
    if distribution.has_floor:
        ends[0], end_counts[0] = limits.lower + limits.step / 2, (observed == limits.lower).sum()
    if distribution.has_ceiling:
        ends[1], end_counts[1] = limits.upper - limits.step / 2, (observed == limits.upper).sum()
    ends[1] = ends[1] if ends[1] > ends[0] else ends[0] + (limits.step or 1.0) / 2
    first, last = np.maximum(end_counts, 0.5) / size
    last = max(1 - last, first + 0.25 / size)
    between = (distinct[1:] + distinct[:-1]) / 2
    if limits.step:
        between = (np.floor(between / limits.step) + 0.5) * limits.step
    shares = np.cumsum(counts)[:-1] / size
    is_inner = (
        (shares > first) & (shares < last - 0.25 / size) & (between > ends[0]) & (between < ends[1])
    )
    is_heap = (counts > _HEAP_SHARE * size) & bool(limits.step)
    is_chosen = is_heap[1:] | is_heap[:-1]
    number = min(int((last - first) * size) // _VALUES_PER_KNOT, _MOST_KNOTS)
    tail = max(_FEWEST_BEYOND_A_KNOT / size, _LEAST_SHARE_BEYOND_A_KNOT)
    if number:
        scores = np.linspace(special.ndtri(first + tail), special.ndtri(last - tail), number)
        wanted = special.ndtr(scores) if number > 1 else np.array([(first + last) / 2])
        is_chosen[np.abs(shares - wanted[:, None]).argmin(axis=1)] = True
    is_chosen &= is_inner & distribution.is_flexible
    inner, firsts = np.unique(between[is_chosen], return_index=True)
    return np.r_[ends[0], inner, ends[1]], np.r_[first, shares[is_chosen][firsts], last]
