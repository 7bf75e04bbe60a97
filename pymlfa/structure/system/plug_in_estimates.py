"""Stand-ins for the true values: the measurements themselves, with their gaps filled.

They are biased, and serve only for default priors, starting values and checks of the input. Every
array has an entry for each row of the data.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pymlfa.kernels.jit import Reals
from pymlfa.spec.measurement import Measured
from pymlfa.structure.system.system import System
from pymlfa.structure.system.terms import dummy_names, expand_atoms


def filled(values: Reals) -> Reals:
    """Put the mean into the gaps, and scale the other deviations so that the sd stays the same."""
    observed = ~np.isnan(values)
    count = max(observed.sum(), 1)
    mean = np.nansum(values) / count
    return mean + np.where(observed, values - mean, 0.0) * np.sqrt(len(values) / count)


@dataclass(frozen=True)
class PlugInEstimates:
    system: System

    def measurement(self, variable: Measured) -> Reals:
        """Return the mean of each unit's replicates, or NaN."""
        replicates = np.array([self.system.data.values[name] for name in variable.columns])
        counts = (~np.isnan(replicates)).sum(axis=0)
        return np.nansum(replicates, axis=0) / np.where(counts, counts, np.nan)

    @cached_property
    def observed(self) -> dict[str, Reals]:
        """Each uncertain predictor's measurement, or its observed dummies, with NaN in the gaps."""
        system, values = self.system, {}
        for name, variable in system.measurement.uncertain.items():
            if not (dummies := dummy_names(system.table, name)):
                values[name] = self.measurement(variable)
                continue
            positions = system.errors.positions(name)
            for k, dummy in enumerate(dummies):
                values[dummy] = np.where(np.isnan(positions), np.nan, positions == k)
        return values

    @cached_property
    def _filled(self) -> dict[str, Reals]:
        """Fill each group's gaps from its own rows, so that a category that it lacks stays absent.

        A group without any measurement gets the overall mean.
        """
        result = {name: filled(values) for name, values in self.observed.items()}
        for group in range(len(self.system.table.groups)):
            rows = self.system.rows_of((group, 0))
            for name, values in self.observed.items():
                if not np.isnan(values[rows]).all():
                    result[name][rows] = filled(values[rows])
        return result

    def term(self, name: str, level: int, gaps: bool = False) -> Reals:
        """Return a term of an equation at this level. With `gaps`, missing values stay NaN."""
        system, values = self.system, self.observed if gaps else self._filled
        total = np.zeros(system.data.size)
        for term in expand_atoms(system.table, system.measurement.terms.get(name, ()), level):
            product = term.weight * system.product(term.columns)
            total += np.prod([product, *(values[x.name] for x in term.variables)], axis=0)
        return total
