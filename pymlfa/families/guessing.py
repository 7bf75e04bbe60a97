"""A binary item that can be guessed: P(the second category) = c + (1 - c) F((eta - tau) / scale).

F is the logistic distribution function, which makes this Birnbaum's (1968) three-parameter model.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from pymlfa.families.base import Given, Parameter, Reals
from pymlfa.families.bernoulli import Bernoulli
from pymlfa.families.links import Number

GUESSING = Parameter(
    name="guessing",
    op="~guess",
    variable="guessing_rates",
    above=0.0,
    below=1.0,
    out_of_range="a guessing rate must lie between 0 and 1. For none use the bernoulli family.",
    # The data alone say little. The mode is 0.2, as for five options, and it weighs 20 answers.
    prior="beta(5, 17)",
    start=0.2,
    argument="second",
)


class ThreeParameterLogistic(Bernoulli):
    family = "3pl"
    links = ("logit",)
    parameters = (GUESSING,)
    log_concave = False
    is_compiled = False

    def _odds(self, given: Given, exp: Callable[[Number], Number]) -> Number:
        """Return the odds of knowing the answer."""
        return exp((given.eta - given.parameters["thresholds"][0]) / self.scale(given))

    def log_likelihood(
        self, observed: Reals, given: Given, column: Callable[[Reals], Number], functions: Any
    ) -> Number:
        is_right, odds = column(1.0 * (observed == self.codes[1])), self._odds(given, functions.exp)
        guessing = given.parameters["guessing"]
        numerator = is_right * (guessing + odds) + (1.0 - is_right) * (1.0 - guessing)
        return functions.log(numerator / (1.0 + odds))

    def distribution(self, pm: Any, given: Given) -> tuple[Any, dict[str, Any]]:
        odds = self._odds(given, pm.math.exp)
        return pm.Bernoulli, {"p": (given.parameters["guessing"] + odds) / (1 + odds)}

    def probabilities(self, given: Given) -> Reals:
        wrong = super().probabilities(given)[..., 0] * (1 - given.parameters["guessing"])
        return np.stack([wrong, 1 - wrong], axis=-1)

    def draw(self, given: Given, rng: np.random.Generator) -> Reals:
        is_guessed = rng.random(given.eta.shape) < given.parameters["guessing"]
        return np.where(is_guessed, self.codes[1], super().draw(given, rng))
