"""What a response family declares, and what it computes.

As in a generalised linear model, a response y has a distribution given its linear predictor eta.
The parameter table describes eta, and a `Family` the step from eta to y. A subclass is a family,
and an instance is one response of that family with its link, categories and options.

The functions here take the family's parameters as a mapping by name:

- `variance`: the row `y ~~ y`, if the family `owns_residual`;
- `thresholds`: a list in rising order, if the response has categories;
- `log_odds`: the list of the response's further linear predictors, if its family has `parts`;
- the name of each `Parameter` that the family declares, such as `dispersion`.

The compiled kernels know nothing of these names. They call `log_density` with eta and three
numbers, `first`, `second` and `auxiliary`, which `kernel_arguments` makes from the observed value
and the parameters. Any edit in this folder makes those kernels compile again.

A family that needs more than that has a `log_likelihood` in plain arithmetic instead. Only the
general engine takes it, and records that arithmetic with the rest of the model's.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, ClassVar, Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import special

from pymlfa.families.links import LINK_VARIANCES, Number

type Reals = NDArray[np.float64]
type Support = Literal[
    "binary", "ordered", "unordered", "counts", "reals", "positive", "nonnegative"
]

# A latent response has no units for the default priors to follow. They take its sd as this many
# times the link's, which a factor that explains three quarters of it would give.
LATENT_SD = 2.0


@dataclass(frozen=True)
class Parameter:
    """A parameter that each response of a family has once in each group.

    It is a pure number, which a change of the response's units leaves as it is. A family's scale is
    the row `y ~~ y`.
    """

    name: str
    """Its key among a response's parameters, its rows' rule, and its posterior dimension."""
    op: str
    """The operator of its rows, such as `~disp`."""
    variable: str
    """The posterior variable, and the class in `priors`, `fixed` and `group_equal`."""
    above: float
    """The number that it must exceed."""
    out_of_range: str
    """What to tell a user who fixes it outside its range."""
    prior: str
    """The default, which is truncated at `above`."""
    start: float
    argument: Literal["second", "auxiliary"]
    """The argument of `log_density` that it is. `auxiliary` is taken if a family owns its scale."""
    below: float = math.inf
    """The number that it must stay under."""


class Given(NamedTuple):
    """What a response's distribution depends on: arrays that broadcast, or PyTensor variables."""

    eta: Number
    exposure: Number
    """The number of trials, or the factor on a count's mean."""
    parameters: Mapping[str, Any]


class LogDensity(NamedTuple):
    """A log density without its constant, and its derivatives."""

    value: Number
    slope: Number
    """The derivative by eta."""
    curvature: Number
    """Minus the second derivative by eta, or where that can be negative a positive upper bound."""
    d_first: Number = 0.0
    d_second: Number = 0.0
    d_auxiliary: Number = 0.0
    """Of these three, only one whose argument never depends on a parameter may be left at 0."""


@dataclass(frozen=True)
class Family:
    """The distribution of one response that is not Gaussian."""

    family: ClassVar[str]
    """The family's name in `family=`, and in saved fits."""
    support: ClassVar[Support]
    """The values that a response takes, which decides how its column is read."""
    links: ClassVar[tuple[str, ...]]
    """The first is the default."""
    options: ClassVar[tuple[str, ...]] = ()
    """Which of `trials`, `offset`, `truncation` and `censored` it takes."""
    parameters: ClassVar[tuple[Parameter, ...]] = ()
    log_concave: ClassVar[bool] = True
    """Whether the density is log-concave in eta. If not, a latent variable may have several modes,
    and a tangent of the log density is no upper bound for rejection sampling."""
    is_compiled: ClassVar[bool] = True
    """Whether it has a `log_density` for the kernels. If not, it has a `log_likelihood`."""
    has_rising_thresholds: ClassVar[bool] = True

    link: str
    categories: tuple[str, ...] = ()
    """The user's own labels, in order."""
    codes: tuple[float, ...] = ()
    """The number that stands for each category: its own, or its position."""
    trials: str | int | None = None
    offset: str | None = None
    """The column of exposures."""
    truncation: int | None = None
    limits: tuple[float, float] = (-math.inf, math.inf)
    """Those at which the response is censored."""

    @property
    def noise(self) -> float:
        """The value of `y ~~ y` at which the family's noise has scale 1, or 0 if it has none."""
        return LINK_VARIANCES[self.link]

    @property
    def owns_residual(self) -> bool:
        """Whether `y ~~ y`, at the level where y is observed, sets the `scale` of the family's own
        noise. Otherwise it is the variance of an ordinary normal residual in eta, as for counts."""
        return self.noise > 0

    @property
    def continuous(self) -> bool:
        """Whether y has a density, so that the data fix the scale of eta and of its residual."""
        return self.support in ("reals", "positive", "nonnegative")

    @property
    def spikes(self) -> tuple[float, ...]:
        """The values at which a continuous response has a probability, and not a density."""
        return ()

    @property
    def has_latent_scale(self) -> bool:
        """Whether y shows a latent response, eta plus noise, whose scale is a convention."""
        return self.owns_residual and not self.continuous

    @property
    def latent_normal(self) -> bool:
        """Whether it is a normal variable cut at thresholds, which may covary and explain."""
        return self.link == "probit" and bool(self.categories)

    @property
    def latent_sd(self) -> float:
        """The sd that the default priors assume for a latent response."""
        return LATENT_SD * self.noise**0.5

    @property
    def thresholds(self) -> dict[str, str]:
        """From lavaan's name for each threshold to its name here."""
        pairs = enumerate(pairwise(self.categories), start=1)
        return {f"t{number}": f"{below}|{above}" for number, (below, above) in pairs}

    @property
    def density_family(self) -> str:
        """The name of the family whose compiled `log_density` serves this response."""
        return self.family

    def latent_utilities(self, name: str) -> dict[str, str]:
        """Name a nominal response's latent normals, each with its category. The last has none."""
        return {f"{name}[{category}]": category for category in self.categories[:-1]}

    def parts(self, name: str) -> dict[str, str]:
        """Name the further linear predictors, each with the value whose log odds it is."""
        return {}

    def positions(self, values: Reals) -> Reals:
        """Replace each category's code by its position from 0. Other values stay as they are."""
        if not self.categories:
            return values
        return np.where(np.isnan(values), np.nan, np.searchsorted(self.codes, values))

    def category_counts(self, values: Reals) -> np.ndarray:
        """Count the observed values in each category."""
        positions = np.searchsorted(self.codes, values[~np.isnan(values)])
        return np.bincount(positions, minlength=len(self.codes))

    def standard_cuts(self, values: Reals) -> Reals:
        """Return the thresholds that cut a standard normal into the observed shares.

        Half an observation is added to each category, so that none is empty.
        """
        counts = self.category_counts(values) + 0.5
        return special.ndtri(np.cumsum(counts)[:-1] / counts.sum())

    def scale(self, given: Given) -> Number:
        """Return the factor by which the family's standard noise is multiplied."""
        return (given.parameters["variance"] / self.noise) ** 0.5

    def second_argument(self, values: Reals, exposure: Reals) -> Reals:
        """Return what `log_density` takes as `second`, if that is no parameter: as a rule, the
        trials or the exposures in some form."""
        return exposure

    def kernel_arguments(
        self,
        observed: Reals,
        exposure: Reals,
        parameters: Mapping[str, Any],
        column: Callable[[Reals], Number],
        functions: Any,
    ) -> tuple[Number, Number, Number]:
        """Return `first`, `second` and `auxiliary` of `log_density`, for any kind of number.

        `observed` has the values or the categories' codes by unit, and `exposure` their trials or
        exposures. `column` turns such an array into a number of the kind that `parameters` holds,
        and `functions` has `sqrt` and `reciprocal` for that kind. A result may be a plain float.
        """
        named = {parameter.argument: parameters[parameter.name] for parameter in self.parameters}
        if "second" not in named:
            named["second"] = column(self.second_argument(observed, exposure))
        if self.owns_residual:
            named["auxiliary"] = self.inverse_scale(parameters, functions)
        return column(observed), named["second"], named.get("auxiliary", 0.0)

    def inverse_scale(self, parameters: Mapping[str, Any], functions: Any) -> Number:
        """Return 1 / `scale`, which is `auxiliary` for every family that owns its residual."""
        return functions.sqrt(self.noise * functions.reciprocal(parameters["variance"]))

    def log_density(
        self, ops: Any, eta: Number, first: Number, second: Number, auxiliary: Number
    ) -> LogDensity:
        """Return the log density that the kernels compile. It must be finite for any finite eta.

        The method runs once for each link, on symbols that record arithmetic and comparisons, so it
        cannot branch on them. `ops` has `exp`, `log`, `log1p`, `minimum`, `maximum`, `where`, and
        `mills`, the normal's upper tail over its density.
        """
        raise NotImplementedError

    def log_likelihood(
        self, observed: Reals, given: Given, column: Callable[[Reals], Number], functions: Any
    ) -> Number:
        """Return the log density of a family that is not compiled, for any kind of number.

        `observed` and the exposures are arrays by unit, which `column` turns into such numbers.
        `functions` has `exp` and `log` for them. The result must be finite for any observed value.
        """
        raise NotImplementedError

    def constant(self, values: Reals, exposure: Reals) -> Reals:
        """Return the term that the log density leaves out, with NaN where a value is missing."""
        return np.where(np.isnan(values), np.nan, 0.0)

    def distribution(self, pm: Any, given: Given) -> tuple[Any, dict[str, Any]]:
        """Return the same density as a class of the module `pm`, PyMC, and its arguments.

        A category is observed as its position.
        """
        raise NotImplementedError

    def draw(self, given: Given, rng: np.random.Generator) -> Reals:
        """Draw a value for each entry of a finite eta."""
        raise NotImplementedError

    def simulate(self, given: Given, rng: np.random.Generator) -> Reals:
        """Draw a value for each entry of eta, or NaN where eta or the exposure is NaN."""
        unknown = np.isnan(given.eta + given.exposure)
        known = given._replace(
            eta=np.nan_to_num(given.eta), exposure=np.nan_to_num(given.exposure, nan=1.0)
        )
        return np.where(unknown, np.nan, self.draw(known, rng))

    def moments(self, given: Given) -> tuple[Reals, Reals]:
        """Return the mean and the variance of y."""
        raise NotImplementedError

    def probabilities(self, given: Given) -> Reals:
        """Return the probability of each category, along a further last axis."""
        raise NotImplementedError

    def scores(self, values: Reals, exposure: Reals) -> Reals:
        """Put the values roughly on the scale of eta. Their moments set the priors and starts."""
        raise NotImplementedError

    def sampling_variance(self, values: Reals, parameters: Mapping[str, Any]) -> Number:
        """Return what the family's noise adds to y's variance on the scale of eta, beyond `y ~~ y`.

        Standardised results, R-squared, ICC and reliability count it. `values` are the observed.
        """
        return 0.0


def rescaled(scores: Reals, mean: float, sd: float) -> Reals:
    """Shift and stretch scores to have this mean and sd."""
    return mean + (scores - np.nanmean(scores)) * sd / (np.nanstd(scores) or 1.0)
