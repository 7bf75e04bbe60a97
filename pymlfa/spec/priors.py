"""Read priors written as in blavaan, such as `gamma(1, 0.5)[sd]`, and change their units.

The distributions have Stan's names and arguments. A few of JAGS's names are accepted too.
"""

import math
import re
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import stats

from pymlfa.errors import ModelError, listing, suggestion
from pymlfa.spec.expressions import Call, constant, parse_expression


@dataclass(frozen=True)
class Family:
    """A family of priors: its arguments' names, its SciPy distribution and its support."""

    arguments: tuple[str, ...]
    powers: tuple[int, ...]
    """If the variable is multiplied by c, each argument is multiplied by c to this power."""
    scipy: Callable[..., stats.rv_continuous]
    support: tuple[float, float] = (-math.inf, math.inf)


_POSITIVE = (0.0, math.inf)
_SIGNED_ARGUMENTS = ("mean", "location", "lower", "upper")

FAMILIES = {
    "normal": Family(("mean", "sd"), (1, 1), stats.norm),
    "student_t": Family(("df", "location", "scale"), (0, 1, 1), stats.t),
    "cauchy": Family(("location", "scale"), (1, 1), stats.cauchy),
    "double_exponential": Family(("location", "scale"), (1, 1), stats.laplace),
    "uniform": Family(("lower", "upper"), (1, 1), lambda a, b: stats.uniform(a, b - a)),
    "lognormal": Family(
        ("mean", "sd"), (0, 0), lambda m, s: stats.lognorm(s, scale=np.exp(m)), _POSITIVE
    ),
    "gamma": Family(("shape", "rate"), (0, -1), lambda a, b: stats.gamma(a, 0, 1 / b), _POSITIVE),
    "inv_gamma": Family(
        ("shape", "scale"), (0, 1), lambda a, b: stats.invgamma(a, 0, b), _POSITIVE
    ),
    "exponential": Family(("rate",), (-1,), lambda rate: stats.expon(0, 1 / rate), _POSITIVE),
    "beta": Family(("alpha", "beta"), (0, 0), stats.beta, (0.0, 1.0)),
}
_JAGS_NAMES = {
    "dnorm": "normal",
    "dlnorm": "lognormal",
    "dunif": "uniform",
    "dgamma": "gamma",
    "dexp": "exponential",
    "dbeta": "beta",
}
VARIANCE_POWERS = {"sd": 0.5, "var": 1.0, "prec": -1.0}
"""The power of a variance that each suffix names."""
_SUFFIX = re.compile(r"\[\s*(\w*)\s*\]\s*$")


@dataclass(frozen=True)
class Prior:
    family: str
    arguments: tuple[float, ...]
    suffix: str = ""
    """For a variance, the quantity that has the prior: `sd`, `var`, or by default `prec`."""

    def __str__(self) -> str:
        arguments = ", ".join(repr(float(x)).removesuffix(".0") for x in self.arguments)
        return f"{self.family}({arguments})" + (f"[{self.suffix}]" if self.suffix else "")

    @property
    def support(self) -> tuple[float, float]:
        if self.family == "uniform":
            return self.arguments[0], self.arguments[1]
        return FAMILIES[self.family].support

    @property
    def symmetric(self) -> bool:
        """Whether a value and its negative are equally likely."""
        if self.family == "uniform":
            return sum(self.arguments) == 0
        return math.isinf(self.support[0]) and self.arguments[-2] == 0

    def quantiles(self, *probabilities: float) -> list[float]:
        return [float(x) for x in FAMILIES[self.family].scipy(*self.arguments).ppf(probabilities)]

    def probability_below(self, value: float) -> float:
        return float(FAMILIES[self.family].scipy(*self.arguments).cdf(value))

    def rounded(self) -> "Prior":
        """Round each argument to four digits, but a normal's mean to the decimals of its sd."""
        sizes = [self.arguments[-1] if self.family == "normal" else x for x in self.arguments]
        decimals = [3 - math.floor(math.log10(abs(size))) for size in sizes]
        return replace(
            self,
            arguments=tuple(
                round(x, d) + 0.0 for x, d in zip(self.arguments, decimals, strict=True)
            ),
        )

    def in_units(self, unit: float, origin: float = 0.0) -> "Prior":
        """Return the prior of `(x - origin) / unit`. Only a normal prior takes an origin."""
        arguments = [
            x / unit**power
            for x, power in zip(self.arguments, FAMILIES[self.family].powers, strict=True)
        ]
        if self.family == "lognormal":
            arguments[0] -= math.log(unit)
        if self.family == "normal":
            arguments[0] = (self.arguments[0] - origin) / unit
        return replace(self, arguments=tuple(arguments))


# The 95% range of a small-variance prior is narrower than this, in standardised units.
INFORMATIVE_WIDTH = 1.5
FLAT_CORRELATIONS = (Prior("beta", (1.0, 1.0)), Prior("uniform", (-1.0, 1.0)))


def parse_prior(text: str) -> Prior:
    """Read a prior. Stan's names take a standard deviation, JAGS's a precision."""
    suffix = _SUFFIX.search(text)
    if suffix and suffix[1] not in ("sd", "var", "prec"):
        raise ModelError(f"The prior {text!r} must end in [sd], [var] or [prec], or in nothing.")
    written, arguments = read_call(text[: suffix.start()] if suffix else text, text)
    name = _JAGS_NAMES.get(written, written)
    if name not in FAMILIES:
        raise ModelError(
            f"The prior {text!r} has an unknown distribution.{suggestion(name, FAMILIES)} "
            f"Choose from {listing(FAMILIES, most=len(FAMILIES))}, or for covariances 'lkj' or "
            "'inv_wishart'. Each is truncated to its parameter's range, so a half-normal on an sd "
            "is normal(0, 1)[sd]."
        )
    _check_arguments(text, name, arguments)
    if written in ("dnorm", "dlnorm"):
        arguments[1] **= -0.5
    return Prior(name, tuple(arguments), suffix[1] if suffix else "")


def read_call(call_text: str, prior: str) -> tuple[str, list[float]]:
    """Return the name and the numbers of a distribution. An error quotes the whole `prior`."""
    try:
        call = parse_expression(call_text)
        if isinstance(call, Call):
            return call.token.text, [constant(x) for x in call.arguments]
    except ModelError:
        pass
    advice = "Write it like 'normal(0, 1)'."
    if "estimated" in call_text:
        advice = "Several paths share a hierarchical prior, so give it to a class in priors=."
    raise ModelError(f"The prior {prior!r} cannot be read. {advice}")


def _check_arguments(text: str, name: str, arguments: list[float]) -> None:
    wanted = FAMILIES[name].arguments
    if len(arguments) != len(wanted):
        raise ModelError(f"The prior {text!r} needs the arguments ({', '.join(wanted)}).")
    for argument, value in zip(wanted, arguments, strict=True):
        if argument not in _SIGNED_ARGUMENTS and value <= 0:
            raise ModelError(f"In the prior {text!r}, the {argument} must be positive.")
    if name == "uniform" and arguments[0] >= arguments[1]:
        raise ModelError(f"In the prior {text!r}, the lower end must come first.")
