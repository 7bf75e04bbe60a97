"""The joint normal distribution of one unit's continuous variables, built up in causal order.

A unit is a row of the data or a cluster. Given its true categories and the effects of its enclosing
clusters, each variable is a linear function of the level's residuals e, v = base + w'e. A product
of two variables becomes linear once one of them is known. The variables are added a stage at a
time, causes first, and each stage's observations update the distribution of e by a Kalman filter's
step (`numerics.normal`).
"""

import itertools
import math
from collections.abc import Iterable, Sequence

from pymlfa.numerics.normal import Linear, Normal, Number, add_multiple, plus, times
from pymlfa.structure.system.description import Variable
from pymlfa.structure.system.equations import Equations
from pymlfa.structure.system.system import Pattern

_ERROR, _LATER = "error", "later"


class Unit:
    """The variables of some units of one level. Each number has an entry for each unit."""

    def __init__(self, equations: Equations) -> None:
        self.equations, description = equations, equations.description
        self.known: dict[Variable, Number] = {}
        """The dummies of the true categories, and the variables that are observed or drawn."""
        self.functions: dict[Variable, Linear] = {}
        """Each variable of the stages so far, as a function of the residuals."""
        self.residuals = Normal(equations.functions)
        with_errors = equations.system.errors.with_errors
        # A family that is not compiled has no quadrature, so its normal residual is sampled.
        responses = description.responses.items()
        sampled = {eta for eta, x in responses if not equations.family(x).is_compiled}
        self.leaves = {x for x in description.leaves - sampled if x.name not in with_errors}
        """Variables that nothing depends on. Their residual is independent noise, outside e."""
        for first, second in description.covariance_rows:
            if first.level == equations.level and first not in self.leaves:
                self.residuals.set_covariance(first, second, equations.covariance(first, second))
        if not equations.level:
            self.functions |= {x: Linear(0.0, {x: 1.0}) for x in description.lagged}
        if past := equations.past:
            self.residuals.means |= past.means
            self.residuals.covariances |= {x: dict(row) for x, row in past.covariances.items()}

    def function(self, variable: Variable) -> Linear:
        """Return a variable as a function of the residuals, which is constant if it is known."""
        if variable in self.known:
            return Linear(self.known[variable], {})
        return self.functions[variable]

    def add(self, stage: Sequence[Variable]) -> None:
        """Add the equations of a stage's variables.

        In a feedback loop a cause comes later than its effect. It is kept among the weights until
        its equation eliminates it (Gauss-Jordan elimination).
        """
        equations = self.equations
        for number, variable in enumerate(stage):
            base, causes = equations.split(variable, self.known)
            weights: dict[object, Number] = {}
            for cause, weight in causes.items():
                function = self.functions.get(cause, Linear(0.0, {(_LATER, cause): 1.0}))
                base = plus(base, times(weight, function.base))
                add_multiple(weights, weight, function.weights)
            if variable in self.residuals.covariances:
                weights[variable] = equations.sd_multiplier(variable, self.known)
            is_leaf = variable in self.leaves
            noise = equations.residual_variance(variable, self.known) if is_leaf else 0.0
            self.functions[variable] = Linear(base, weights, noise)
            self._eliminate(variable, stage[:number])

    def _eliminate(self, variable: Variable, earlier: Iterable[Variable]) -> None:
        """Solve v = b v + rest as v = rest / (1 - b), and substitute that in earlier equations."""
        key, (base, weights, noise) = (_LATER, variable), self.functions[variable]
        if key in weights:
            remainder = 1.0 - weights.pop(key)
            # `reciprocal` takes no negative number.
            factor = remainder * self.equations.functions.reciprocal(remainder * remainder)
            base, weights = times(factor, base), {x: factor * w for x, w in weights.items()}
            self.functions[variable] = Linear(base, weights, noise)
        for other in earlier:
            if key in (function := self.functions[other]).weights:
                weight = function.weights.pop(key)
                add_multiple(function.weights, weight, weights)
                self.functions[other] = function._replace(base=plus(function.base, weight * base))

    def observe(self, stage: Sequence[Variable], pattern: Pattern) -> Number:
        """Condition on the measurements of a stage's variables, and return their log density.

        n replicates with the error variance s inform the true value through their mean, whose error
        variance is s / n. Their scatter S about that mean is independent of it, and has the log
        density -S / (2 s) - (n - 1) log(2 pi s) / 2 - log(n) / 2.
        """
        equations, system, group = self.equations, self.equations.system, pattern.error_group
        log_density: Number = 0.0
        means: dict[Variable, Number] = {}
        for variable in (x for x in stage if x in equations.description.measured):
            name, measured = variable.name, equations.description.measured[variable]
            values = [
                plus(equations.column(system.filled[x]), -equations.drift(measured, x))
                for x in measured.columns
                if x in pattern.observed
            ]
            if name in pattern.exact:
                mask = equations.column(system.masks[name]) if name in pattern.masked else 1.0
                log_density += self.residuals.observe(self.function(variable), values[0], mask)
                if name not in pattern.masked:
                    self.known[variable] = values[0]
            elif count := len(values):
                mean = means[variable] = times(plus(*values), 1 / count)
                variance, error = equations.error(name, name, group), (_ERROR, variable)
                self.residuals.set_covariance(error, error, times(variance, 1 / count))
                if count > 1:
                    scatter = plus(*((value - mean) * (value - mean) for value in values))
                    log_scale = (count - 1) * equations.functions.log(2 * math.pi * variance)
                    log_density -= 0.5 * (
                        equations.functions.reciprocal(variance) * scatter + log_scale
                    )
                    log_density -= 0.5 * math.log(count)
        for a, b in itertools.combinations(means, 2):
            covariance = equations.error(a.name, b.name, group)
            self.residuals.set_covariance((_ERROR, a), (_ERROR, b), covariance)
        for variable, mean in means.items():
            base, weights, _ = self.functions[variable]
            with_error = Linear(base, weights | {(_ERROR, variable): 1.0})
            log_density += self.residuals.observe(with_error, mean)
            self.residuals.forget([(_ERROR, variable)])
        return log_density

    def fix(self, variable: Variable, value: Number) -> None:
        """Condition on a variable's value."""
        self.residuals.observe(self.function(variable), value)
        self.known[variable] = value

    def mark_known(self, variable: Variable) -> None:
        """Record the value of a variable that is already determined."""
        self.known[variable] = self.residuals.mean(self.function(variable))

    def draw(self, variable: Variable, standard: Number) -> None:
        """Fix a variable at its conditional mean plus its conditional sd times `standard`."""
        self.known[variable] = self.residuals.draw(self.function(variable), standard)
