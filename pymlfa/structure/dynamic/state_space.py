"""Derive the state's transition from an occasion's equations, and its distribution at the start.

A series is taken to have run for 64 occasions before its first one, starting from its mean. The
initial covariance is then the sum over k < 64 of F^k Q F^k', for the transition matrix F and the
covariance Q of what enters at one occasion. That takes six doublings (Smith, 1968).

For a stationary process that is the stationary covariance, to within the 128th power of the
spectral radius. Any other gets a wide but proper distribution, so nothing changes abruptly at a
radius of 1. Huge powers of F are shrunk towards 0, which ends an explosive process's sum early.

As in `structure.system.equations`, a number has an entry for each unit, and may be a symbol.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import cast

import numpy as np

from pymlfa.data.covariate_history import CovariateHistory
from pymlfa.numerics.normal import Linear, Normal, Number, add_multiple, dot, plus, times
from pymlfa.structure.dynamic.system import DynamicSystem
from pymlfa.structure.system.description import Variable
from pymlfa.structure.system.equations import Equations
from pymlfa.structure.system.unit import Unit

type Matrix = list[list[Number]]

_DOUBLINGS = 6
_LARGEST_COVARIATE_GROWTH = 2.0
"""The factor by which covariates may grow into the past, before they are no longer extrapolated."""
_LARGEST_GROWTH = 20.0
"""Times the state's dimension, the spectral radius above which a power of F is shrunk. That changes
a stationary process by under 1e-9, and keeps the filter's subtractions accurate."""


@dataclass
class StateSpace:
    """The state space form of the equations of some rows."""

    equations: Equations

    @property
    def state(self) -> list[Variable]:
        return self.equations.description.lagged

    @property
    def history(self) -> CovariateHistory:
        return cast(DynamicSystem, self.equations.system).histories[self.equations.group]

    @cached_property
    def reduced_form(self) -> dict[Variable, Linear]:
        """Each variable as its mean, plus weights on the state, the innovations and the covariates.

        The mean is the person's, with the covariates at their own means. Lags are centred on it.
        """
        equations, description = self.equations, self.equations.description
        means = dict(zip(self.history.names, self.history.means.tolist(), strict=True))
        functions = {x: Linear(0.0, {x: 1.0}) for x in self.state}
        for variable in description.variables(0):
            base, weights = 0.0, dict[object, Number]()
            for term in description.terms[variable]:
                cause = next((functions[x] for x in term.variables if not x.level), Linear(1.0, {}))
                add_multiple(weights, equations.term(term, {}), cause.weights)
                names = [atom.source for atom in term.columns[0]]
                if len(names) == 1 and names[0] in means:
                    slope = times(equations.term(term._replace(columns=((), 0)), {}), cause.base)
                    base = plus(base, times(slope, means[names[0]]))
                    add_multiple(weights, slope, {names[0]: 1.0})
                else:
                    base = plus(base, times(equations.term(term, {}), cause.base))
            if (variable, variable) in description.covariance_rows:
                weights[variable] = equations.sd_multiplier(variable, {})
            functions[variable] = Linear(base, weights)
        return functions

    @cached_property
    def innovations(self) -> Normal:
        """The distribution of the residuals of one occasion."""
        equations, innovations = self.equations, Normal(self.equations.functions)
        for first, second in equations.description.covariance_rows:
            if not first.level:
                innovations.set_covariance(first, second, equations.covariance(first, second))
        return innovations

    @cached_property
    def _updates(self) -> list[Linear]:
        """Each entry of the next state, in the reduced form."""
        return [self.reduced_form[x._replace(lag=x.lag - 1)] for x in self.state]

    @cached_property
    def transition(self) -> Matrix:
        """The transition matrix F, the regression of the state on the state before."""
        return [[update.weights.get(x, 0.0) for x in self.state] for update in self._updates]

    @cached_property
    def _powers(self) -> list[Matrix]:
        """F, F^2, F^4 and so on, one for each doubling. Those that explode are damped."""
        powers = [self._damped(self.transition)]
        while len(powers) < _DOUBLINGS:
            powers.append(self._damped(_product(powers[-1], powers[-1])))
        return powers

    def _damped(self, power: Matrix) -> Matrix:
        """Divide A by 1 + ((tr(A)^4 + tr(A^2)^2) / c^4)^2, for the limit c.

        The traces measure the spectral radius, whatever the variables' units.
        """
        indices = range(len(power))
        trace = plus(*(power[i][i] for i in indices))
        of_square = plus(*(times(power[i][j], power[j][i]) for i in indices for j in indices))
        limit = _LARGEST_GROWTH * max(len(power), 1)
        excess = times(plus(trace**4, of_square**2), limit**-4.0)
        factor = self.equations.functions.reciprocal(1.0 + excess * excess)
        return [[times(x, factor) for x in row] for row in power]

    @cached_property
    def _long_run_effects(self) -> Matrix:
        """M = sum over k of F^k G R^k, the state's regression on its own occasion's covariates.

        R is that of `CovariateHistory`.
        """
        effects = [
            [*(x.weights.get(y, 0.0) for y in self.history.names), 0.0] for x in self._updates
        ]
        backward = self.history.backward
        for power in self._powers:
            effects = _sum(effects, _product(power, _product(effects, backward.tolist())))
            backward = backward @ backward
            # A covariate that decays would explode in the past, so its recent past repeats instead.
            if abs(np.linalg.eigvals(backward)).max() > _LARGEST_COVARIATE_GROWTH:
                backward = np.eye(len(backward))
        return effects

    @cached_property
    def initial_slopes(self) -> Matrix:
        """M R, the regression of the state before an occasion on that occasion's covariates."""
        return _product(self._long_run_effects, self.history.backward.tolist())

    @cached_property
    def initial_covariance(self) -> Matrix:
        """Cov(s(t - 1) | x(t)), the sum over k of F^k (Cov(e) + M Cov(u) M') F^k'.

        u is the error of the covariates' backward regression, in `CovariateHistory`.
        """
        covariance = _sum(
            covariances(self.innovations, self._updates),
            _sandwich(self._long_run_effects, self.history.noise.tolist()),
        )
        for power in self._powers:
            covariance = _sum(covariance, _sandwich(power, covariance))
        return covariance

    def start(self) -> Normal:
        """Return the distribution of the state before these rows, if they are first occasions."""
        equations, history = self.equations, self.history
        deviations = [
            [equations.column(equations.system.data.values[name] - mean)]
            for name, mean in zip(history.names, history.means, strict=True)
        ]
        means = [row[0] for row in _product(self.initial_slopes, [*deviations, [1.0]])]
        return self.as_normal(means, self.initial_covariance)

    def next_state(self, unit: Unit) -> list[Linear]:
        """Return each entry of the state after this occasion, in the residuals of its `unit`."""
        functions = []
        for lagged in self.state:
            now = lagged._replace(lag=lagged.lag - 1)
            function = unit.function(now)
            functions.append(
                function._replace(base=plus(function.base, -self.reduced_form[now].base))
            )
        return functions

    def filtered(self, unit: Unit) -> Normal:
        """Return the distribution of that state, given all that the unit is conditioned on."""
        functions = self.next_state(unit)
        means = [unit.residuals.mean(function) for function in functions]
        return self.as_normal(means, covariances(unit.residuals, functions))

    def as_normal(self, means: list[Number], covariance: Matrix) -> Normal:
        """Name the entries of a state's mean and covariance. Only the lower triangle is read."""
        normal = Normal(self.equations.functions, dict(zip(self.state, means, strict=True)))
        for i, row in enumerate(covariance):
            for j in range(i + 1):
                normal.set_covariance(self.state[i], self.state[j], row[j])
        return normal

    def stationary_covariances(self, functions: list[Linear]) -> Matrix:
        """Return the covariances over time of functions in the reduced form."""
        on_state = [[function.weights.get(x, 0.0) for x in self.state] for function in functions]
        direct = [[*(x.weights.get(y, 0.0) for y in self.history.names), 0.0] for x in functions]
        on_covariates = (
            _sum(direct, _product(on_state, self.initial_slopes)) if self.state else direct
        )
        return _sum(
            covariances(self.innovations, functions),
            _sandwich(on_state, self.initial_covariance),
            _sandwich(on_covariates, self.history.covariance.tolist()),
        )


def covariances(normal: Normal, functions: list[Linear]) -> Matrix:
    """Return the covariance matrix of linear functions of some residuals."""
    crosses = [normal.cross_covariance(function) for function in functions]
    return _symmetric(
        [[dot(functions[j].weights, x) for j in range(i + 1)] for i, x in enumerate(crosses)]
    )


def _symmetric(lower: Matrix) -> Matrix:
    return [[lower[max(i, j)][min(i, j)] for j in range(len(lower))] for i in range(len(lower))]


def _sum(*matrices: Matrix) -> Matrix:
    return [[plus(*x) for x in zip(*rows, strict=True)] for rows in zip(*matrices, strict=True)]


def _product(left: Matrix, right: Matrix) -> Matrix:
    return [[plus(*map(times, row, column)) for column in zip(*right, strict=True)] for row in left]


def _sandwich(outer: Matrix, inner: Matrix) -> Matrix:
    """Return A S A', for a symmetric S."""
    half = _product(outer, inner)
    return _symmetric(
        [[plus(*map(times, row, x)) for x in outer[: i + 1]] for i, row in enumerate(half)]
    )
