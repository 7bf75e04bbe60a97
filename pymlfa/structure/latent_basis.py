"""Decide which of a block's variables must be integrated or sampled.

Every variable is a weighted sum of residuals. The answers depend only on which such sums span
which others, and that is the same at almost all values of the parameters.
"""

from collections.abc import Iterable

import numpy as np

from pymlfa.errors import UnsupportedError
from pymlfa.kernels.jit import Reals
from pymlfa.structure.blocks import Block
from pymlfa.structure.observations import Observations

_INSIDE = 1e-8


class LatentBasis:
    """A discrete response stands for its linear predictor, without the link's noise."""

    def __init__(self, seen: Observations, block: Block, values: Reals) -> None:
        table, own = seen.table, seen.own_responses(block.key)
        self.block, self.values = block, values
        self.gaussian = [block.position[name] for name in own if name not in table.discrete]
        self.discrete = [block.position[name] for name in own if name in table.discrete]
        types = {k: table.discrete[block.observed[k]] for k in self.discrete}
        _, i, j = block.covariances.T
        self._involved = {*i[i != j].tolist(), *j[i != j].tolist(), *block.paths[:, 2].tolist()}
        self.shared = [k for k in self.discrete if types[k].latent_normal and k in self._involved]
        """The probit responses whose noise is not independent of all else."""
        whole = block.total_effects(values)[0] * np.sqrt(np.abs(np.diag(block.psi(values))))
        while True:
            noisy = [k for k in self.discrete if types[k].noise and k not in self.shared]
            self.sums = whole * ~np.isin(np.arange(block.size), noisy)
            others = [k for k in range(block.size) if k not in noisy]
            self.basis = self.independent([*self.gaussian, *self.shared, *reversed(others)])
            """Variables that determine all the rest, and none of which the others determine."""
            plain = self._directions(k for k in self.basis if k not in self.shared)
            loose = [
                k for k in range(block.size) if k not in self.shared and not self._inside(k, plain)
            ]
            if not loose:
                break
            self.shared += [
                self._as_shared(k, k in types and types[k].latent_normal) for k in loose
            ]

    def _as_shared(self, variable: int, latent_normal: bool) -> int:
        if not latent_normal:
            name = self.block.variables[variable]
            raise UnsupportedError(
                f"{name!r} follows from the latent normal of a categorical response, and has no "
                "normal residual of its own. Give it a variance, or regress it on a copy of that "
                "response's column."
            )
        return variable

    def _rest(self, variable: int, directions: Reals) -> Reals:
        rest = self.sums[variable] / (np.linalg.norm(self.sums[variable]) or 1.0)
        for _ in range(2):
            rest = rest - directions @ rest @ directions
        return rest

    def _inside(self, variable: int, directions: Reals) -> bool:
        return bool(np.linalg.norm(self._rest(variable, directions)) < _INSIDE)

    def _grow(self, candidates: Iterable[int]) -> tuple[list[int], Reals]:
        chosen, directions = [], np.zeros((0, self.block.size))
        for variable in candidates:
            rest = self._rest(variable, directions)
            if (length := np.linalg.norm(rest)) >= _INSIDE:
                chosen.append(variable)
                directions = np.concatenate([directions, [rest / length]])
        return chosen, directions

    def _directions(self, variables: Iterable[int]) -> Reals:
        return self._grow(variables)[1]

    def independent(self, candidates: Iterable[int]) -> list[int]:
        """Those that the ones before them do not determine."""
        return self._grow(candidates)[0]

    def separate(self, sampled: list[int]) -> bool:
        """Whether, given these, the Gaussian responses are independent and explain nothing."""
        directions = self._directions(sampled)
        others = (k for k in range(self.block.size) if k not in self.gaussian)
        return not self._involved & set(self.gaussian) and all(
            self._inside(k, directions) for k in others
        )

    def pivots(self, given: list[int], targets: list[int]) -> list[int]:
        """The given variables, then as few others as determine the targets with them.

        Factors are preferred. A target whose loading passes through 0 would make a kink.
        """
        if not targets:
            return given
        directions = self._directions([*given, *targets])
        factors = range(len(self.block.observed), self.block.size)
        causes = [k for k in (*factors, *self.gaussian) if self._inside(k, directions)]
        return given + [k for k in self.independent([*given, *causes, *targets]) if k not in given]
