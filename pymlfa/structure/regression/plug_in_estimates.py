"""The terms with measurements in place of true values: for priors, checks and step sizes."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pymlfa.kernels.jit import Reals
from pymlfa.spec.regression import Measured, error_name
from pymlfa.structure.regression.arrays import Arrays
from pymlfa.structure.regression.structure import Structure


class Driver(NamedTuple):
    """A parameter that moves the clusters' effects. An intercept is taken at the terms' means."""

    position: int
    weights: dict[int, float]
    """Its value, as a sum of table rows."""
    direction: dict[int, float]
    """The change in those rows that moves it alone."""


def filled(values: Reals) -> Reals:
    """Gaps get the mean, and the rest is stretched to keep the sd."""
    seen = ~np.isnan(values)
    mean = np.nansum(values) / max(seen.sum(), 1)
    return mean + np.where(seen, values - mean, 0.0) * np.sqrt(len(seen) / max(seen.sum(), 1))


@dataclass
class PlugInEstimates:
    structure: Structure

    def measurement(self, variable: Measured) -> Reals:
        """The mean of a unit's replicates, or NaN."""
        own = np.array([self.structure.data.values[name] for name in variable.columns])
        counts = (~np.isnan(own)).sum(axis=0)
        return np.nansum(own, axis=0) / np.where(counts, counts, np.nan)

    @cached_property
    def observed(self) -> dict[str, Reals]:
        """Each uncertain predictor's measurement, or its observed dummies, with the gaps left."""
        structure = self.structure
        found: dict[str, Reals] = {}
        for name, variable in structure.regression.uncertain.items():
            if dummies := structure.dummies(name):
                own = structure.observed_positions(name)
                found |= {x: 0 * own + (own == k) for k, x in enumerate(dummies)}
            else:
                found[name] = self.measurement(variable)
        return found

    @cached_property
    def _filled(self) -> dict[str, Reals]:
        return {name: filled(own) for name, own in self.observed.items()}

    def term(self, name: str, level: int, gaps: bool = False) -> Reals:
        structure = self.structure
        equations = Arrays(structure, np.zeros((1, 0)), structure.codes(0))
        own = equations.term(name, level, self.observed if gaps else self._filled)
        return own + np.zeros(structure.data.size)

    @cached_property
    def terms(self) -> dict[str, Reals]:
        slopes, levels = self.structure.slopes, self.structure.equation_levels
        return {x: self.term(x, level) for lhs, level in levels.items() for x in slopes[lhs]}

    def drivers(self, level: int) -> list[Driver]:
        """Those of the levels below."""
        structure, found = self.structure, {}
        for position, row in enumerate(structure.table.rows):
            if row.free and row.level < level:
                found[position] = Driver(position, {position: 1.0}, {position: 1.0})
        for lhs in structure.equation_levels:
            intercept = found.get(structure.slopes[lhs][""])
            for term, position in structure.slopes[lhs].items():
                if term and intercept and position in found:
                    intercept.weights[position] = mean = float(self.terms[term].mean())
                    found[position].direction[intercept.position] = -mean
        return list(found.values())

    def spread(self, term: str, centred: bool = True) -> float:
        own = self.terms.get(term, np.ones(1))
        return float((own.std() if centred else 0.0) or np.sqrt((own**2).mean()) or 1.0)

    def size(self, lhs: str, values: Reals) -> float:
        """Of an equation's residuals at all levels. A link's is at least 1."""
        table, errors = self.structure.table, self.structure.regression.measured
        name = {error_name(own.name): own.name for own in errors}.get(lhs, lhs)
        rows = [position for node, position in table.variance_rows.items() if node[2] == name]
        gaussian = bool(rows) and table.rows[rows[0]].free
        return float(np.sqrt(values[rows].sum())) if gaussian else 1.0
