"""A Markov chain of the imputation model, with what it has recorded so far."""

import numpy as np

from pymlfa.imputation.model.assembly import assemble
from pymlfa.imputation.model.columns import Values
from pymlfa.imputation.model.specification import Specification
from pymlfa.imputation.model.statistics import Statistics
from pymlfa.kernels.jit import Ints, Reals


def missing_cells(specification: Specification) -> dict[str, Ints]:
    """Return for each modelled column the rows in which the data lack it."""
    frame = specification.frame
    rows = {name: np.flatnonzero(frame[name].isna()) for name in specification.values}
    return {
        name: np.union1d(x, np.flatnonzero(np.isnan(specification.values[name])))
        for name, x in rows.items()
        if len(x) or name in specification.incomplete
    }


class Chain:
    """A sampler for each group, and a record of each sweep.

    The imputed cells are kept only for every `spacing`-th sweep after the warm-up. Whenever there
    are more than `most_kept`, every other one is dropped.
    """

    def __init__(
        self,
        specification: Specification,
        statistics: Statistics,
        warm_up: int,
        most_kept: int,
        rng: np.random.Generator,
    ) -> None:
        groups, size = specification.groups, len(specification.frame)
        self.rows = (
            [np.flatnonzero(groups.codes == k) for k in range(groups.size)]
            if groups
            else [np.arange(size)]
        )
        self.samplers = [assemble(specification, rows, rng) for rows in self.rows]
        self.cells, self.matched = missing_cells(specification), specification.matched
        self.compute_statistics, self.warm_up, self.most_kept = statistics, warm_up, most_kept
        # Donors have random numbers of their own, so the sweeps do not depend on which are kept.
        self.rng, self.donor_seed = rng, int(rng.integers(2**63))
        self.statistics: list[Reals] = []
        self.imputed_means: list[Reals] = []
        self.kept: dict[int, Reals] = {}
        self.spacing = 1

    def __len__(self) -> int:
        return len(self.statistics)

    def _joined(self, by_group: list[Values]) -> Values:
        if len(by_group) == 1:
            return by_group[0]
        order = np.argsort(np.concatenate(self.rows))
        return {name: np.concatenate([x[name] for x in by_group])[order] for name in by_group[0]}

    def advance(self, sweeps: int) -> "Chain":
        for _ in range(sweeps):
            with np.errstate(invalid="ignore", over="ignore"):
                for sampler in self.samplers:
                    sampler.sweep(self.rng)
            values = self._joined([sampler.values for sampler in self.samplers])
            self.statistics.append(self.compute_statistics(values))
            self.imputed_means.append(
                np.array([values[x][rows].sum() / len(rows) for x, rows in self.cells.items()])
            )
            if len(self) > self.warm_up and (len(self) - self.warm_up) % self.spacing == 0:
                self._keep(values)
        return self

    def _keep(self, values: Values) -> None:
        if self.matched:
            rng = np.random.default_rng([self.donor_seed, len(self)])
            values = self._joined([sampler.matched(self.matched, rng) for sampler in self.samplers])
        self.kept[len(self)] = np.concatenate(
            [[], *(values[x][rows] for x, rows in self.cells.items())]
        )
        if len(self.kept) > self.most_kept:
            self.spacing *= 2
            self.kept = dict(list(self.kept.items())[1::2])
