"""Decide which variables of a block, one level of one group, must be integrated or sampled.

Every variable is a weighted sum of the block's residuals, so it can be seen as a vector of weights.
Some variables determine another if their vectors span its vector. That is the same at almost all
values of the parameters, so it is decided once, at generic values, by Gram-Schmidt
orthogonalisation. Variables are given by their positions among the block's observed and latent
variables.
"""

from collections.abc import Iterable

import numpy as np

from pymlfa.errors import UnsupportedError
from pymlfa.kernels.jit import Reals
from pymlfa.structure.blocks import Block
from pymlfa.structure.observations import Observations

# A unit vector lies in a span if less than this is left of it: half of a double's digits.
_SPAN_TOLERANCE = 1e-8


class LatentBasis:
    """A smallest set of a block's variables that determine all its others.

    A response with a family stands for its linear predictor, without the family's noise.
    `gaussian` and `discrete` list the responses that are observed at the block's level.
    """

    def __init__(self, observations: Observations, block: Block, values: Reals) -> None:
        table, responses = observations.table, observations.responses_observed_at(block.key)
        self.block, self.values = block, values
        self.gaussian = [block.position[name] for name in responses if name not in table.discrete]
        self.discrete = [block.position[name] for name in responses if name in table.discrete]
        types = {k: table.discrete[block.observed[k]] for k in self.discrete}
        _, i, j = block.covariances.T
        self._related = {*i[i != j].tolist(), *j[i != j].tolist(), *block.paths[:, 2].tolist()}
        self.shared = [k for k in self.discrete if types[k].latent_normal and k in self._related]
        """The probit responses whose noise is not independent of all else."""
        weights = block.total_effects(values)[0] * np.sqrt(np.abs(np.diag(block.psi(values))))
        # A variable that depends on a probit response's noise must count as shared too. That
        # changes the basis, so repeat until there is none.
        while True:
            noisy = [k for k in self.discrete if types[k].owns_residual and k not in self.shared]
            self._weights = weights * ~np.isin(np.arange(block.size), noisy)
            others = [k for k in range(block.size) if k not in noisy]
            self.basis = self.independent([*self.gaussian, *self.shared, *reversed(others)])
            """Variables that determine all the rest, and none of which the others determine."""
            without_shared = self._directions(k for k in self.basis if k not in self.shared)
            outside = [
                k
                for k in range(block.size)
                if k not in self.shared and not self._in_span(k, without_shared)
            ]
            if not outside:
                break
            self.shared += [
                self._as_shared(k, k in types and types[k].latent_normal) for k in outside
            ]
        self._without_residual = set(noisy)

    def _as_shared(self, variable: int, latent_normal: bool) -> int:
        """Return the variable, or refuse it if it is not a probit response."""
        if not latent_normal:
            name = self.block.variables[variable]
            raise UnsupportedError(
                f"{name!r} follows from the latent normal of a categorical response, and has no "
                "normal residual of its own. Give it a variance, or regress it on a copy of that "
                "response's column."
            )
        return variable

    def _orthogonal_part(self, variable: int, directions: Reals) -> Reals:
        """Return what is left of a variable's unit vector outside some orthonormal directions.

        The projection is repeated, to remove the rounding error of the first.
        """
        rest = self._weights[variable] / (np.linalg.norm(self._weights[variable]) or 1.0)
        for _ in range(2):
            rest = rest - directions @ rest @ directions
        return rest

    def _in_span(self, variable: int, directions: Reals) -> bool:
        return bool(np.linalg.norm(self._orthogonal_part(variable, directions)) < _SPAN_TOLERANCE)

    def _gram_schmidt(self, candidates: Iterable[int]) -> tuple[list[int], Reals]:
        """Return the `independent` candidates, and orthonormal rows that span them."""
        chosen, directions = [], np.zeros((0, self.block.size))
        for variable in candidates:
            rest = self._orthogonal_part(variable, directions)
            if (length := np.linalg.norm(rest)) >= _SPAN_TOLERANCE:
                chosen.append(variable)
                directions = np.concatenate([directions, [rest / length]])
        return chosen, directions

    def _directions(self, variables: Iterable[int]) -> Reals:
        return self._gram_schmidt(variables)[1]

    def independent(self, candidates: Iterable[int]) -> list[int]:
        """List the candidates that the ones before them do not determine."""
        return self._gram_schmidt(candidates)[0]

    def separate(self, sampled: list[int]) -> bool:
        """Say whether the sampled variables fix all but independent Gaussian response residuals."""
        directions = self._directions(sampled)
        others = (k for k in range(self.block.size) if k not in self.gaussian)
        return not self._related & set(self.gaussian) and all(
            self._in_span(k, directions) for k in others
        )

    def pivots(self, given: list[int], targets: list[int]) -> list[int]:
        """List the given variables, then as few others as determine the targets with them.

        They are the pivots of a Cholesky factor of the block's covariance. Factors are preferred,
        since a target whose loading passes through 0 would put a kink in the density.
        """
        if not targets:
            return given
        directions = self._directions([*given, *targets])
        factors = range(len(self.block.observed), self.block.size)
        causes = [k for k in (*factors, *self.gaussian) if self._in_span(k, directions)]
        if self.block.key[1]:
            # A cluster's own response may be a multiple of another target, with a slope of 0.
            targets = sorted(targets, key=self._without_residual.__contains__)
        return given + [k for k in self.independent([*given, *causes, *targets]) if k not in given]
