"""Fit one group's saturated or baseline model by maximum likelihood.

The within covariance is free entry by entry. The between covariance is L L' for a free triangle L,
so that it stays valid where its estimate is singular. The predictors are centred. Each level is
written as a path model, or block, so the fit uses the same compiled likelihood as any other model.
A vector of `values` has the unknowns, and then a 1 for the variance of the factors that L
multiplies.
"""

from dataclasses import replace

import numpy as np

from pymlfa.engines.gaussian.conditioning import LevelMoments
from pymlfa.engines.gaussian.data_slots import GroupData
from pymlfa.kernels.gaussian.maximum import maximize
from pymlfa.kernels.gaussian.posterior import likelihood_and_gradient
from pymlfa.kernels.jit import Reals
from pymlfa.kernels.pack import Pack, index_table, pack
from pymlfa.numerics.whitening import whitening
from pymlfa.parameterization.packing import structure_slots
from pymlfa.spec.table import PREDICTOR_MODEL
from pymlfa.structure.blocks import Block
from pymlfa.structure.observations import Observations

# With more unknowns, a dense Hessian is too dear, and the search is only scaled.
_MOST_FOR_HESSIAN = 600
_NO_FACTOR = np.zeros((0, 0))
# The share of each variance that is added to a starting between covariance.
_RIDGE = 1e-3


class Unrestricted:
    """The saturated model, or else the baseline one.

    The baseline has independent responses. Its predictors stay related, as in lavaan, even those
    that are modelled as responses.
    """

    def __init__(self, observations: Observations, group: int, saturated: bool) -> None:
        rows = [
            row
            for row in observations.table.rows
            if row.rule == PREDICTOR_MODEL and row.group == group
        ]
        given = {(row.level, name) for row in rows for name in (row.lhs, row.rhs)}

        def related(level: int, first: str, second: str) -> bool:
            return saturated or {(level, first), (level, second)} <= given

        self.observations, self.group = observations, group
        keys = [(group, level) for level in range(observations.top + 1)]
        self.design_means = [observations.designs[key].mean(axis=0) for key in keys]
        designs = [
            observations.designs[k] - np.r_[0, m[1:]]
            for k, m in zip(keys, self.design_means, strict=True)
        ]
        self.data = GroupData(observations, group, observations.responses, designs)
        self.modelled = [
            [
                i
                for i, name in enumerate(observations.blocks[key].observed)
                if name in observations.table.responses(key)
            ]
            for key in keys
        ]
        """For each level, the positions of the responses that have a part there."""
        # Each unknown is (level, whether it is a coefficient, i, j).
        entries = []
        for level, key in enumerate(keys):
            names, predictors = (
                observations.blocks[key].observed,
                observations.blocks[key].predictors,
            )
            for i in self.modelled[level]:
                if level == observations.top or i not in self.modelled[-1]:
                    entries.append((level, 1, i, 0))
                entries += [
                    (level, 1, i, k + 1)
                    for k, x in enumerate(predictors)
                    if related(level, names[i], x)
                ]
                others = [
                    j for j in self.modelled[level] if j < i and related(level, names[i], names[j])
                ]
                entries += [(level, 0, i, j) for j in (*others, i)]
        self.entries = index_table(entries, 4)
        self.blocks = [self._block(observations.blocks[key]) for key in keys]
        self.structure = structure_slots({(0, level): b for level, b in enumerate(self.blocks)})
        self.scale, self.factor = np.ones(len(entries)), _NO_FACTOR
        """The preconditioner of the search, which `fit_observed` sets and replicates reuse."""

    def _block(self, block: Block) -> Block:
        """Give a block the unknowns as its paths and covariances. L holds a cluster's loadings."""
        level, count = block.key[1], len(block.observed)
        size = count * (level + 1)
        entries = [
            (k, *entry[1:]) for k, entry in enumerate(self.entries.tolist()) if entry[0] == level
        ]
        paths = [(k, i, size + j) for k, is_coefficient, i, j in entries if is_coefficient]
        covariances = [(k, i, j) for k, is_coefficient, i, j in entries if not is_coefficient]
        if level:
            paths += [(k, i, count + j) for k, i, j in covariances]
            covariances = [(len(self.entries), count + j, count + j) for j in range(count)]
        latent = [f"root {j}" for j in range(size - count)]
        return replace(
            block,
            latent=latent,
            paths=index_table(paths, 3),
            covariances=index_table(covariances, 3),
        )

    def values_at(self, moments: list[LevelMoments], ridge: float = _RIDGE) -> Reals:
        """Return draws x the values that reproduce each draw's moments.

        The ridge keeps L away from a column of zeros, which is a saddle point of the likelihood.
        """
        values = np.ones((len(moments[0].covariance), len(self.entries) + 1))
        coefficients = [level.coefficients.copy() for level in moments]
        for of_level, means in zip(coefficients, self.design_means, strict=True):
            of_level[..., 0] = of_level @ means
        matrices = [moments[0].covariance]
        if self.observations.top:
            split = [i for i in self.modelled[1] if i in self.modelled[0]]
            coefficients[1][:, split, 0] += coefficients[0][:, split, 0]
            ridges = (
                ridge * self._variances(moments)[..., None] * np.eye(moments[1].covariance.shape[1])
            )
            matrices.append(np.linalg.cholesky(moments[1].covariance + ridges))
        for level, sources in enumerate(zip(matrices, coefficients, strict=True)):
            for is_coefficient, source in enumerate(sources):
                at = np.flatnonzero((self.entries[:, :2] == (level, is_coefficient)).all(axis=1))
                values[:, at] = source[:, self.entries[at, 2], self.entries[at, 3]]
        return values

    def _variances(self, moments: list[LevelMoments]) -> Reals:
        """Return draws x each response's variance, summed over the levels."""
        total = np.einsum("dii->di", moments[-1].covariance).copy()
        if self.observations.top:
            total[:, : moments[0].covariance.shape[1]] += np.einsum(
                "dii->di", moments[0].covariance
            )
        return total

    def packed(self, responses: Reals) -> Pack:
        """Pack the model and these responses into the flat arrays that the kernel reads."""
        return pack(self.structure | self.data.slots(responses, as_group=0))

    def fit_observed(self, moments: list[LevelMoments]) -> tuple[float, Reals]:
        """Return the maximum log-likelihood without its constant, and the values that reach it.

        The search starts at `moments`. The curvature at the maximum is kept for the replicates'
        fits.
        """
        data, values = self.packed(self.observations.responses), self.values_at(moments)[0]
        sd = np.sqrt(self._variances(moments)[0])
        spreads = [np.r_[1, design[:, 1:].std(axis=0)] for design in self.data.designs]
        units = np.array(
            [
                sd[i] / (spreads[level][j] or 1.0)
                if is_coefficient
                else sd[i] * (1 if level else sd[j])
                for level, is_coefficient, i, j in self.entries
            ]
        )
        self.scale = units / np.sqrt(
            [len(self.data.designs[level]) for level in self.entries[:, 0]]
        )
        maximum = maximize(values, self.scale, _NO_FACTOR, *data, 1e-8)
        if np.isfinite(maximum) and len(units) <= _MOST_FOR_HESSIAN:

            def density(step: Reals) -> tuple[float, Reals]:
                value, gradient = likelihood_and_gradient(values + np.r_[units * step, 0], *data)
                # A weak prior on each step bounds the directions that the data leave flat.
                return value, units * gradient[:-1] - 10 * step

            self.scale, self.factor = units, whitening(density, np.zeros(len(units)))
            maximum = maximize(values, self.scale, self.factor, *data, 1e-8)
        return maximum, values

    def fit_replicate(
        self, exact: Reals, start: Reals, rng: np.random.Generator
    ) -> tuple[float, Reals]:
        """Draw new responses under the values `exact`, with the same cells missing, and fit them.

        Return the maximum less the log-likelihood at `exact`, and the values that reach it.
        """
        data = pack(self.structure | self.data.replicate(self.blocks, exact, rng))
        values = start.copy()
        maximum = maximize(values, self.scale, self.factor, *data, 0.01)
        return maximum - likelihood_and_gradient(exact, *data)[0], values

    def identified_count(self) -> int:
        """Count the unknowns that the data determine.

        These are the covariances of the pairs that are observed together, and for each response the
        rank of its design in the rows where it is observed.
        """
        observations, group = self.observations, self.group
        count = sum(
            int(together[i, j])
            for level, together in enumerate(observations.together(group))
            for _, _, i, j in self.entries[(self.entries[:, :2] == (level, 0)).all(axis=1)]
        )
        by_row = [
            self.data.designs[0],
            *(d[observations.cluster_codes[group, 1]] for d in self.data.designs[1:]),
        ]
        for i, observed in enumerate(observations.observed_cells(group).T):
            coefficients = self.entries[(self.entries[:, 1:3] == (1, i)).all(axis=1)]
            design = np.column_stack(
                [by_row[level][observed, j] for level, _, _, j in coefficients]
            )
            gram = design.T @ design
            norms = np.sqrt(np.where(np.diag(gram) > 0, np.diag(gram), 1.0))
            count += int((np.linalg.eigvalsh(gram / np.outer(norms, norms)) > 1e-10).sum())
        return count
