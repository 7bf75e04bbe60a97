"""A response that is not Gaussian, whose linear predictor eta has a normal distribution.

Its likelihood is the integral of p(y | eta) over that distribution. For a probit response this has
a closed form: the variance of eta adds to that of the latent response's noise. The others take
adaptive Gauss-Hermite quadrature (Liu and Pierce, 1994), in `kernels.general.responses`. A family
that is not compiled has no such integral: it is evaluated where its linear predictors are known.
"""

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from pymlfa.engines.general.placement import Precision
from pymlfa.families.base import Family, Given
from pymlfa.kernels.general.responses import integrate_arrays
from pymlfa.kernels.jit import Reals
from pymlfa.kernels.responses.densities import density_code
from pymlfa.numerics.normal import Number, is_zero, plus, times
from pymlfa.structure.system.description import Variable
from pymlfa.structure.system.equations import Values
from pymlfa.structure.system.system import Pattern
from pymlfa.structure.system.unit import Unit

type Slopes = dict[Variable, Reals]

_NODES_OF_EXPANSION = 9
_STEP = 1e-3
"""Of the central differences, on a link's scale."""


def hermite_rule(count: int) -> Reals:
    """Return the Gauss-Hermite nodes t and their log weights w, as 2 x count.

    The sum of exp(w) f(t) approximates the integral of f(t) / sqrt(2 pi). Without nodes, eta is
    taken to have no variance.
    """
    if not count:
        return np.zeros((2, 0))
    nodes, weights = np.polynomial.hermite_e.hermegauss(count)
    return np.array([nodes, np.log(weights / weights.sum()) + nodes**2 / 2])


class Arguments(NamedTuple):
    """What the kernel needs of one response beside the mean of eta, in the kernel's order."""

    variance: Number
    """Of eta, if it is to be integrated by quadrature."""
    first: Number
    second: Number
    auxiliary: Number
    """The three arguments of the family's compiled density."""
    mask: Number
    """1 where the response is observed, and else 0."""


class Integral(NamedTuple):
    """A response's log likelihood without its constant, and two derivatives by the mean of eta."""

    value: Reals
    slope: Reals
    curvature: Reals
    """Minus the second derivative."""


@dataclass(frozen=True)
class Response:
    """One response of some rows, given their true categories and all that is sampled so far."""

    unit: Unit
    eta: Variable
    pattern: Pattern

    @property
    def family(self) -> Family:
        return self.unit.equations.system.family(self.eta.name)

    @property
    def mean(self) -> Number:
        return self.unit.residuals.mean(self.unit.function(self.eta))

    @property
    def variance(self) -> Number:
        return self.unit.residuals.variance(self.unit.function(self.eta))

    @property
    def means(self) -> dict[Variable, Number]:
        """The means of all its linear predictors."""
        unit, predictors = self.unit, self.unit.equations.description.predictors_of(self.eta)
        return {x: unit.residuals.mean(unit.function(x)) for x in predictors}

    @property
    def _mask(self) -> Number:
        equations, name = self.unit.equations, self.eta.name
        return (
            equations.column(equations.system.masks[name]) if name in self.pattern.masked else 1.0
        )

    def _observed_and_exposure(self) -> tuple[Reals, Reals]:
        equations, name = self.unit.equations, self.eta.name
        exposure = np.nan_to_num(equations.system.data.exposure(name)[equations.rows], nan=1.0)
        dummies = [self.unit.known.get(x) for x in equations.system.dummies(0, name)]
        if dummies and dummies[0] is not None:
            # The state gives the true category.
            return plus(*map(times, self.family.codes, dummies)) + np.zeros(len(exposure)), exposure
        return equations.system.filled[name][equations.rows], exposure

    def _parameters(self, predictors: Values) -> dict[str, Any]:
        equations = self.unit.equations
        measured = equations.description.responses[self.eta]
        return equations.family_parameters(measured, {**self.unit.known, **predictors})

    def arguments(self, integrated: bool) -> Arguments:
        """Return a compiled family's arguments. Unless `integrated`, eta is known."""
        equations, family, parameters = self.unit.equations, self.family, self._parameters({})
        variance = self.variance if integrated else 0.0
        if family.latent_normal:
            parameters["variance"], variance = plus(parameters["variance"], variance), 0.0
        arguments = family.kernel_arguments(
            *self._observed_and_exposure(), parameters, equations.by_unit, equations.functions
        )
        return Arguments(variance, *arguments, self._mask)

    def log_likelihood(self, predictors: Values) -> Number:
        """Return that of a family that is not compiled, at these linear predictors."""
        equations, (observed, exposure) = self.unit.equations, self._observed_and_exposure()
        given = Given(predictors[self.eta], exposure, self._parameters(predictors))
        value = self.family.log_likelihood(observed, given, equations.by_unit, equations.functions)
        return times(self._mask, value)

    def expansion(self, at: Values, integrated: bool) -> tuple[Slopes, Precision]:
        """Return the log likelihood's slopes by its linear predictors, and minus its Hessian.

        `at` has their means as arrays of one shape. The Hessian loses any positive eigenvalues.
        """
        if self.family.is_compiled:
            arguments = self.arguments(integrated)
            _, slope, curvature = integrate(
                self.family, at[self.eta], arguments, _NODES_OF_EXPANSION
            )
            return {self.eta: slope}, {self.eta: {self.eta: np.maximum(curvature, 0.0)}}
        names = self.unit.equations.description.predictors_of(self.eta)

        def value(steps: Reals) -> Reals:
            return self.log_likelihood({x: at[x] + y for x, y in zip(names, steps, strict=True)})

        slopes, curvatures = _central_differences(value, len(names))
        eigenvalues, axes = np.linalg.eigh(np.nan_to_num(np.moveaxis(curvatures, (0, 1), (-2, -1))))
        precision = axes * np.maximum(eigenvalues, 0.0)[..., None, :] @ axes.mT
        return dict(zip(names, slopes, strict=True)), {
            a: {b: precision[..., i, j] for j, b in enumerate(names)} for i, a in enumerate(names)
        }


def _central_differences(function: Callable[[Reals], Reals], size: int) -> tuple[Reals, Reals]:
    """Return a function's gradient at 0, and minus its Hessian, on the leading axes."""
    steps, centre = _STEP * np.eye(size), function(np.zeros(size))
    up, down = (np.array([function(sign * step) for step in steps]) for sign in (1, -1))
    along_axes, curvatures = 2 * centre - up - down, np.empty((size, *up.shape))
    for i, j in itertools.combinations_with_replacement(range(size), 2):
        if i == j:
            curvatures[i, i] = along_axes[i]
        else:
            diagonal = 2 * centre - function(steps[i] + steps[j]) - function(-steps[i] - steps[j])
            curvatures[i, j] = curvatures[j, i] = (diagonal - along_axes[i] - along_axes[j]) / 2
    return (up - down) / (2 * _STEP), curvatures / _STEP**2


def integrate(family: Family, mean: Reals, arguments: Arguments, nodes: int) -> Integral:
    """Return the log of the integral of p(y | eta) N(eta; mean, variance), with two derivatives.

    The arrays broadcast to points x draws x rows, or to draws x rows.
    """
    shape = np.broadcast_shapes(*map(np.shape, (mean, *arguments)))
    if any(np.ndim(values) > 2 for values in arguments[1:]):
        # The kernel shares these between the points. A product can make a probit's scale differ.
        flat = [np.broadcast_to(x, shape).reshape(-1, shape[-1]) for x in (mean, *arguments)]
        arguments = Arguments(0.0 if is_zero(arguments.variance) else flat[1], *flat[2:])
        return Integral(*(x.reshape(shape) for x in integrate(family, flat[0], arguments, nodes)))

    def rows(values: Number, leading: tuple[int, ...]) -> Reals:
        return np.array(
            np.broadcast_to(values, leading + shape[-2:]), dtype=np.float64, order="C"
        ).reshape(-1, shape[-2] * shape[-1])

    variance, *others = arguments
    integral = np.empty((3, *shape))
    integrate_arrays(
        density_code(family),
        family.truncation or 0,
        hermite_rule(0 if is_zero(variance) else nodes),
        rows(mean, shape[:-2]),
        rows(variance, np.shape(variance)[:-2]),
        np.concatenate([rows(values, ()) for values in others]),
        integral.reshape(3, -1, shape[-2] * shape[-1]),
    )
    return Integral(*integral)


def draw_linear_predictor(
    response: Response, shape: tuple[int, int], nodes: int, rng: np.random.Generator
) -> Reals:
    """Draw eta given its response, exactly, by rejection sampling. The result is draws x rows.

    The response's log density l is concave in eta, so its tangent t at the posterior mean bounds
    it. The prior N(m, s^2) times exp(t) gives the proposal N(m + s^2 t', s^2), which is accepted
    with probability exp(l - t).
    """
    family = response.family
    mean, variance = (np.broadcast_to(x, shape) for x in (response.mean, response.variance))
    centre = mean + variance * integrate(family, mean, response.arguments(True), nodes).slope
    arguments = np.array([np.broadcast_to(x, shape).ravel() for x in response.arguments(False)[1:]])

    def at(eta: Reals, units: np.ndarray) -> Integral:
        return integrate(family, eta[None], Arguments(0.0, *arguments[:, None, units]), 0)

    mean, variance, centre = mean.ravel(), variance.ravel(), centre.ravel()
    (height,), (slope,), _ = at(centre, np.arange(len(centre)))
    drawn, pending = mean.copy(), np.flatnonzero(variance > 0)
    while len(pending):
        drawn[pending] = eta = rng.normal(
            (mean + variance * slope)[pending], np.sqrt(variance[pending])
        )
        gap = height[pending] + slope[pending] * (eta - centre[pending]) - at(eta, pending).value[0]
        pending = pending[rng.standard_exponential(len(pending)) < gap]
    return drawn.reshape(shape)
