"""Categories whose probabilities are a softmax: P(k) = exp(s_k) / sum over j of exp(s_j).

- Multinomial logit, which is Bock's (1972) nominal response model: s_k is the category's own linear
  predictor, `y[k]` in the model, and 0 for the last category.
- Generalised partial credit (Masters, 1982; Muraki, 1992): s_k is the sum over j <= k of
  (eta - tau_j) / scale. At the threshold tau_j two neighbouring categories are equally likely, so
  the thresholds need not rise.
"""

import itertools
from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np
from scipy import special

from pymlfa.families.base import Family, Given, Reals
from pymlfa.families.links import Number
from pymlfa.families.nominal import Nominal
from pymlfa.families.ordinal import Ordinal


class _Softmax(Family):
    links: ClassVar[tuple[str, ...]] = ("logit",)
    is_compiled = False

    def _exponents(self, given: Given) -> list[Number]:
        """Return s_k for each category."""
        raise NotImplementedError

    def log_likelihood(
        self, observed: Reals, given: Given, column: Callable[[Reals], Number], functions: Any
    ) -> Number:
        exponents = self._exponents(given)
        pairs = zip(self.codes, exponents, strict=True)
        chosen = sum(column(1.0 * (observed == code)) * exponent for code, exponent in pairs)
        return chosen - functions.log(sum(map(functions.exp, exponents)))

    def distribution(self, pm: Any, given: Given) -> tuple[Any, dict[str, Any]]:
        exponents = [exponent + 0 * given.eta for exponent in self._exponents(given)]
        return pm.Categorical, {"logit_p": pm.math.stack(exponents, axis=-1)}

    def probabilities(self, given: Given) -> Reals:
        exponents = np.broadcast_arrays(given.eta, *self._exponents(given))[1:]
        return special.softmax(np.stack(exponents, axis=-1), axis=-1)

    def draw(self, given: Given, rng: np.random.Generator) -> Reals:
        below = np.cumsum(self.probabilities(given), axis=-1)[..., :-1]
        return np.array(self.codes)[(below < rng.random((*below.shape[:-1], 1))).sum(axis=-1)]


class Multinomial(_Softmax, Nominal):
    family = "multinomial"

    def parts(self, name: str) -> dict[str, str]:
        return self.latent_utilities(name)

    def _exponents(self, given: Given) -> list[Number]:
        return [*given.parameters["log_odds"], 0.0]


class PartialCredit(_Softmax, Ordinal):
    family = "partial_credit"
    has_rising_thresholds = False

    def _exponents(self, given: Given) -> list[Number]:
        rate = 1 / self.scale(given)
        steps = ((given.eta - tau) * rate for tau in given.parameters["thresholds"])
        return list(itertools.accumulate(steps, initial=0.0))
