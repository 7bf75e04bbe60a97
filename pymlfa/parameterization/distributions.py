"""The PyMC distribution for each family of priors, stated for the parameters' raw values.

A raw value is the quantity that has the prior, shifted and scaled to a size near 1.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymlfa.parameterization.unknowns import Unknown

_DISTRIBUTIONS = {
    "normal": (pm.Normal, ("mu", "sigma")),
    "student_t": (pm.StudentT, ("nu", "mu", "sigma")),
    "cauchy": (pm.Cauchy, ("alpha", "beta")),
    "double_exponential": (pm.Laplace, ("mu", "b")),
    "uniform": (pm.Uniform, ("lower", "upper")),
    "lognormal": (pm.LogNormal, ("mu", "sigma")),
    "gamma": (pm.Gamma, ("alpha", "beta")),
    "inv_gamma": (pm.InverseGamma, ("alpha", "beta")),
    "exponential": (pm.Exponential, ("lam",)),
    "beta": (pm.Beta, ("alpha", "beta")),
}


def _distribution(unknowns: Sequence[Unknown]) -> tuple[Any, dict[str, Any]]:
    """Return the PyMC class of parameters that share a family, and its arguments as arrays."""
    distribution, names = _DISTRIBUTIONS[unknowns[0].prior.family]
    arguments = np.array([unknown.raw_prior.arguments for unknown in unknowns]).T
    return distribution, dict(zip(names, arguments, strict=True))


def unbounded_prior(unknowns: Sequence[Unknown]) -> Any:
    """Return the raw prior of parameters that share a family, ignoring their bounds."""
    distribution, arguments = _distribution(unknowns)
    return distribution.dist(**arguments)


def prior_variable(name: str, unknowns: Sequence[Unknown], dimension: str) -> Any:
    """Add one vector variable to the current model, truncated to the parameters' bounds.

    The parameters must share a family, and be truncated on the same sides.
    """
    distribution, arguments = _distribution(unknowns)
    first = unknowns[0]
    least, most = first.raw_prior.support
    lower = np.array([unknown.lower for unknown in unknowns])
    upper = np.array([unknown.upper for unknown in unknowns])
    # With `dims` alone, PyTensor would rewrite a graph to find each variable's length.
    shape = {"dims": dimension, "shape": len(unknowns)}
    if distribution is pm.Uniform:
        return pm.Uniform(name, lower, upper, **shape)
    if (first.lower, first.upper) == (least, most):
        return distribution(name, **arguments, **shape)
    bounds = {
        "lower": lower if np.isfinite(first.lower) else None,
        "upper": upper if np.isfinite(first.upper) else None,
    }
    if distribution is not pm.Normal:
        # PyMC starts at the untruncated centre even when that is a bound, as for a half-Cauchy.
        inward = {"lower": np.inf, "upper": -np.inf}
        bounds = {k: b if b is None else np.nextafter(b, inward[k]) for k, b in bounds.items()}
        return pm.Truncated(name, distribution.dist(**arguments), **bounds, **shape)
    if bounds["upper"] is None and not lower.any() and not arguments["mu"].any():
        return pm.HalfNormal(name, arguments["sigma"], **shape)
    return pm.TruncatedNormal(name, **arguments, **bounds, **shape)


def pivot_variable(name: str, unknowns: Sequence[Unknown], sd: Any, dimension: str) -> Any:
    """Add pivots of exploratory factors: each is `sd` times a chi variable, with a random sign."""
    df = np.array([unknown.pivot_power + 1.0 for unknown in unknowns])

    def logp(value: Any, sd: Any) -> Any:
        squares = (value / sd) ** 2
        return pm.logp(pm.ChiSquared.dist(df), squares) + pt.log(abs(value) / sd**2)

    def draw(sd: Any, size: Any) -> Any:
        signs = 2 * pm.Bernoulli.dist(0.5, size=size) - 1
        return sd * pt.sqrt(pm.ChiSquared.dist(df, size=size)) * signs

    return pm.CustomDist(
        name,
        sd,
        logp=logp,
        dist=draw,
        support_point=lambda variable, size, sd: sd * np.sqrt(df),
        dims=dimension,
        shape=len(unknowns),
    )
