"""Measure how well the chains have mixed, for the stopping rule and for the verdict.

Among many parameters, the largest R-hat passes 1.01 by chance. So each R-hat is set against the
value that chance would seldom exceed, given its ESS and the number of parameters.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from pymlfa.kernels.jit import Reals
from pymlfa.results.mixing import mixing, tail_ess, within_chain_ess
from pymlfa.spec.table import Table
from pymlfa.structure.posterior_variables import to_values

# These three limits are those of Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021).
USUAL_ESS = 400
ALWAYS_ACCEPTED_R_HAT = 1.01
NEVER_ACCEPTED_R_HAT = 1.05
_FALSE_ALARM_RATE = 0.01
_ESS_BIAS = 5.0
"""About its own mean, a half chain seems to have so many more effective draws than it has. The
figure comes from simulated autoregressions."""
_MOST_ADDED_ENTRIES = 1000
"""Only so many entries of an added variable are checked, which keeps the checks quick."""


@dataclass(frozen=True)
class Convergence:
    """The diagnostics of some parameters. A parameter that does not vary has NaN."""

    names: list[str]
    draws: Reals
    """Chains x draws x parameters."""

    @cached_property
    def _bulk_ess_and_r_hat(self) -> tuple[Reals, Reals]:
        return mixing(self.draws)

    @property
    def r_hat(self) -> Reals:
        return self._bulk_ess_and_r_hat[1]

    @cached_property
    def ess(self) -> Reals:
        """The lesser of each parameter's bulk and tail ESS."""
        return np.minimum(self._bulk_ess_and_r_hat[0], tail_ess(self.draws))

    @property
    def least_ess(self) -> float:
        """It is 0 if the chains are too short to judge, or never moved."""
        return 0.0 if np.isnan(self.ess).all() else float(np.nanmin(self.ess))

    @property
    def size(self) -> int:
        """The number of draws in all chains."""
        return self.draws.shape[0] * self.draws.shape[1]

    @cached_property
    def disagree(self) -> np.ndarray:
        """A mask of the parameters whose R-hat is more than chance would give.

        Take m half chains that agree, each with n draws and an ESS of e. R-hat^2 is then about
        1 - 1/n + X / ((m - 1) e), where X is chi-squared with m - 1 degrees of freedom. The limit
        takes X at a quantile that allows for two R-hats of every parameter, of the draws and of
        their distances from the median (Bonferroni). It takes the ESS within the chains, since the
        usual one falls when they disagree, and would so excuse them.
        """
        disagree = self.r_hat > NEVER_ACCEPTED_R_HAT
        if (doubtful := (self.r_hat > ALWAYS_ACCEPTED_R_HAT) & ~disagree).any():
            halves, ess = 2 * max(len(self.draws), 2), within_chain_ess(self.draws[..., doubtful])
            quantile = special.chdtri(halves - 1, _FALSE_ALARM_RATE / (2 * len(self.names)))
            of_half = np.maximum(ess / halves - _ESS_BIAS, 1.0)
            limit = 1 - halves / self.size + quantile / (halves - 1) / of_half
            disagree[doubtful] = self.r_hat[doubtful] ** 2 > limit
        return disagree

    def reaches(self, ess: float) -> bool:
        """Say whether every parameter has this ESS, and the chains agree."""
        return self.least_ess >= ess and not self.disagree.any()


@dataclass
class FreeParameters:
    """What must converge: the table's free parameters, and the free variables that a user added."""

    table: Table
    added: Sequence[str]
    _latest: Convergence | None = None

    def convergence(self, *runs: Mapping[str, Reals]) -> Convergence:
        """Diagnose the model's variables, as chains x draws. Later runs continue the first."""
        rows = [positions[0] for positions in self.table.parameters.values()]
        names = [self.table.names[row] for row in rows]
        parts = [np.concatenate([to_values(self.table, run)[..., rows] for run in runs], axis=1)]
        for name in self.added:
            entries = [run[name].reshape(*run[name].shape[:2], -1) for run in runs]
            parts.append(np.concatenate([x[..., :_MOST_ADDED_ENTRIES] for x in entries], axis=1))
            names += [name] * parts[-1].shape[-1]
        draws = np.concatenate(parts, axis=-1)
        # The verdict asks about the draws that the stopping rule has just diagnosed.
        if self._latest is None or not np.array_equal(self._latest.draws, draws):
            self._latest = Convergence(names, draws)
        return self._latest
