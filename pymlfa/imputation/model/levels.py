"""The jointly normal variables of one level, and the random effects among them.

A level's variables are the residuals of its own columns' latent variables, and the random effects
of those of finer levels. Their covariance matrix is a sequence of regressions, each on earlier
variables (Pourahmadi, 1999). Priors shrink the regressions, so there may be many variables.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np

from pymlfa.kernels.gibbs.latents import fill_gaps
from pymlfa.kernels.gibbs.records import Gaps
from pymlfa.kernels.imputation import draw_sequential_regressions
from pymlfa.kernels.jit import Ints, Reals

_VARIANCE_PRIOR_SCALE = 0.2
"""As a share of a variable's rough sd. The prior weighs as much as one unit."""


@dataclass(frozen=True)
class Variable:
    """What a level needs to know of one of its normal variables."""

    stage: int
    scale: float
    """Its rough standard deviation, which sets the units of its priors."""
    column: str = ""
    """The column whose residual it is, or "" for a random effect."""
    in_likelihood: np.ndarray | bool = True
    """By unit: observed, or imputed and used by a later stage. Any other cell says nothing of the
    regression."""
    has_unit_variance: bool = False


def _may_explain(earlier: Variable, later: Variable) -> bool:
    """Say whether a variable is regressed on an earlier one.

    A nominal column's utilities are independent. A column of an earlier stage acts through the
    design, but its random effects may explain later ones, which allows for contextual effects.
    """
    return not earlier.column or (earlier.column != later.column and earlier.stage == later.stage)


class Level:
    """The current state of a level. Its arrays have a row for each variable.

    A latent variable is its `fitted` value plus its residual. Where it is not `in_likelihood`, the
    residual is held while the fitted value changes, so that missing cells do not slow the chain.
    """

    def __init__(self, variables: list[Variable], units: int, terms: int) -> None:
        size = len(variables)
        self.residuals, self.fitted = np.zeros((2, size, units))
        self.coefficients = np.zeros((size, terms))
        self.in_likelihood = np.ones((size, units))
        for row, variable in zip(self.in_likelihood, variables, strict=True):
            row *= variable.in_likelihood
        scales = np.array([x.scale for x in variables])
        self._predictors = np.zeros((size, size + 1), np.int64)
        for j, variable in enumerate(variables):
            earlier = [k for k in range(j) if _may_explain(variables[k], variable)]
            self._predictors[j, : len(earlier) + 1] = len(earlier), *earlier
        # However many predictors there are, they are expected to explain about as much.
        counts = np.maximum(self._predictors[:, :1], 1)
        self._prior_scales = scales[:, None] / scales / np.sqrt(counts)
        is_free = [not x.has_unit_variance for x in variables]
        self._variance_scales = _VARIANCE_PRIOR_SCALE * scales * is_free
        self._regressions, self._variances = np.zeros((size, size)), scales**2
        self.precision = np.diag(1 / self._variances)
        self._gaps = _find_gaps(self.in_likelihood.T == 0)
        self._block: slice | None = None
        self._outside_block = np.empty(0)

    def conditional(self, variable: int) -> tuple[Reals, float]:
        """Return the residuals' means given the other variables, and their precision."""
        precision = self.precision[variable, variable]
        return self.residuals[variable] - self._weighted(variable) / precision, precision

    def _weighted(self, variable: int) -> Reals:
        """Return a row of the precision matrix times the residuals."""
        row, block = self.precision[variable], self._block
        if block is None:
            return row @ self.residuals
        return self._outside_block[variable - block.start] + row[block] @ self.residuals[block]

    @contextmanager
    def changing_only(self, block: slice) -> Iterator[None]:
        """Sum the other variables' part of these variables' conditional means once for them all.

        With many variables and rows, that saves most of the time of reading the residuals.
        """
        others = self.precision[block].copy()
        others[:, block] = 0.0
        self._block, self._outside_block = block, others @ self.residuals
        try:
            yield
        finally:
            self._block, self._outside_block = None, np.empty(0)

    def draw_covariance(self, rng: np.random.Generator) -> None:
        draw_sequential_regressions(
            rng, self.residuals @ self.residuals.T, self.residuals.shape[1], self._predictors,
            self._prior_scales, self._variance_scales, self._regressions, self._variances,
        )  # fmt: skip
        root = (np.eye(len(self._variances)) - self._regressions) / np.sqrt(self._variances)[
            :, None
        ]
        self.precision = root.T @ root

    def draw_missing(self, rng: np.random.Generator) -> None:
        """Draw each unit's residuals that are not in the likelihood, all together."""
        if cells := int(self._gaps.columns[self._gaps.patterns, 0].sum()):
            fill_gaps(
                self._gaps, np.linalg.inv(self.precision), self.residuals, rng.normal(size=cells)
            )

    def score_and_information(self, variable: int) -> tuple[Reals, Reals]:
        """Return each unit's score and information for a change in its fitted value."""
        in_likelihood, precision = self.in_likelihood[variable], self.precision[variable, variable]
        return in_likelihood * self._weighted(variable), in_likelihood * precision

    def shift_fitted(self, variables: int | slice, units: Ints | slice, step: Reals) -> None:
        """Add to fitted values, and keep the latent values that are in the likelihood."""
        self.fitted[variables, units] += step
        self.residuals[variables, units] -= step * self.in_likelihood[variables, units]

    def log_ratio(self, units: Ints, step: Reals, moves: Reals | float = 0.0) -> Reals:
        """Return the change in each unit's log density under `shift_fitted` of all variables.

        `moves` are added to the residuals besides.
        """
        change = moves - step * self.in_likelihood[:, units]
        return -((self.precision @ change) * (self.residuals[:, units] + change / 2)).sum(axis=0)


def _find_gaps(missing: np.ndarray) -> Gaps:
    """Describe the True cells of units x variables by their patterns."""
    rows = np.flatnonzero(missing.any(axis=1))
    patterns, pattern_of = np.unique(missing[rows], axis=0, return_inverse=True)
    order = np.argsort(pattern_of, kind="stable")
    columns = np.c_[patterns.sum(axis=1), np.argsort(~patterns, axis=1, kind="stable")]
    return Gaps(
        rows[order], pattern_of[order].astype(np.int64), np.array(columns, np.int64, order="C")
    )
