"""Impute a column on which later stages depend, by Metropolis steps.

A proposal comes from the column's own model, and is accepted by the likelihood of the later stages:
the analysis's response and the auxiliary columns. That makes the imputations compatible with the
analysis, whatever its terms (Goldstein, Carpenter and Browne, 2014).
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pymlfa.data.classifications import Classification
from pymlfa.imputation.model.columns import Rules, Values
from pymlfa.imputation.model.design import Design
from pymlfa.imputation.model.equations import Equation
from pymlfa.imputation.model.latent import LatentColumn
from pymlfa.imputation.model.levels import Level
from pymlfa.imputation.model.regression import LinearPredictors, Regression
from pymlfa.imputation.model.skip_rules import FilterEvidence
from pymlfa.kernels.jit import Ints, Reals

_SMALLEST_STEP = 0.1
"""As a share of the column's conditional sd. A step of 1 is an independent proposal."""


class Affected(NamedTuple):
    """The units of some responses that lie inside the units with a missing value."""

    responses: LinearPredictors
    units: Ints
    rows: Ints
    """A row of each, as a position among all the affected rows."""
    cells: Ints
    """The missing cell in which each lies."""


class Proposal(NamedTuple):
    values: Reals
    terms: Reals
    """The dependent terms x affected rows."""
    steps: list[Reals]
    """For each `Affected`, the change in the fitted values."""
    evidence: Reals
    """By cell, the change in the log-likelihood of the follow-up questions."""


@dataclass
class Dependents:
    """All that changes with one column's missing values."""

    name: str
    level: int
    units: Ints
    """Those in which it is missing."""
    rows: Ints
    cells: Ints
    """The rows in those units, and for each its position in `units`."""
    terms: Ints
    inputs: list[str]
    """The terms that depend on the column, and all the columns from which they are computed."""
    affected: list[Affected]
    regressions: list[tuple[int, Regression]]
    """Those with random effects, each after the position of its `Affected`."""
    evidence: list[FilterEvidence]
    """What follow-up questions say of the column, if it is their filter."""

    @classmethod
    def of(
        cls,
        equation: Equation,
        units: list[Classification],
        design: Design,
        regressions: list[Regression],
        evidence: list[FilterEvidence],
    ) -> "Dependents":
        name, level, observed = equation.name, equation.level, equation.observed
        missing = np.flatnonzero(np.isnan(observed))
        rows = np.flatnonzero(np.isnan(observed)[units[level].codes])
        cells = np.searchsorted(missing, units[level].codes[rows])
        terms = np.flatnonzero([name in term.inputs for term in design.terms])
        inputs = sorted({name}.union(*(design.terms[k].inputs for k in terms)))
        inside = [x for x in regressions if units[x.level].nested_in(units[level])]
        affected: list[Affected] = []
        position: dict[int, int] = {}
        for regression in inside:
            if id(regression.responses) not in position:
                position[id(regression.responses)] = len(affected)
                own_units, firsts = np.unique(
                    units[regression.level].codes[rows], return_index=True
                )
                affected.append(Affected(regression.responses, own_units, firsts, cells[firsts]))
        mixed = [(position[id(x.responses)], x) for x in inside if x.effects]
        return cls(name, level, missing, rows, cells, terms, inputs, affected, mixed, evidence)

    def propose(
        self, new: Reals, values: Values, rules: Rules, design: Design, levels: list[Level]
    ) -> Proposal:
        """Return what new values of the missing cells would change."""
        local = {name: values[name][self.rows] for name in self.inputs} | {
            self.name: new[self.cells]
        }
        terms = design.evaluate(self.terms, rules.applied(local), len(self.rows))
        change = terms - design.matrix[np.ix_(self.terms, self.rows)]
        steps = [x.responses.coefficients[:, self.terms] @ change[:, x.rows] for x in self.affected]
        for position, regression in self.regressions:
            affected = self.affected[position]
            for effect in (x for x in regression.effects if x.term in self.terms):
                slopes = levels[effect.level].residuals[
                    effect.variable, effect.cluster_index[affected.units]
                ]
                steps[position][regression.variable] += (
                    slopes * change[np.searchsorted(self.terms, effect.term), affected.rows]
                )
        evidence, old = np.zeros(len(new)), values[self.name][self.rows]
        for codes, log_ratios in self.evidence:
            becomes_asked = 1.0 * np.isin(new[self.cells], codes) - np.isin(old, codes)
            evidence += np.bincount(self.cells, becomes_asked * log_ratios[self.rows])
        return Proposal(new, terms, steps, evidence)

    def offset_by_intercepts(self, proposal: Proposal, moves: Reals) -> None:
        """Take each cluster's mean step out of the fitted values, by `moves` of its intercepts.

        Given the intercepts, many rows would leave a cluster's predictor no room to move.
        """
        for position, regression in self.regressions:
            cells, step = (
                self.affected[position].cells,
                proposal.steps[position][regression.variable],
            )
            for effect in (x for x in regression.effects if (x.level, x.term) == (self.level, 0)):
                means = np.bincount(cells, step) / np.bincount(cells)
                step -= means[cells]
                moves[effect.variable] -= means

    def log_ratio(self, proposal: Proposal, but: Level | None = None) -> Reals:
        """Return the change in log density for each missing cell, leaving out one level."""
        total = proposal.evidence.copy()
        for affected, step in zip(self.affected, proposal.steps, strict=True):
            if affected.responses is not but:
                total += np.bincount(
                    affected.cells, affected.responses.log_ratio(affected.units, step)
                )
        return total

    def accept(
        self,
        proposal: Proposal,
        log_ratio: Reals,
        values: Values,
        design: Design,
        rng: np.random.Generator,
    ) -> np.ndarray:
        """Decide on each cell, make the changes, and return which were accepted."""
        # An undefined term gives NaN, which is never accepted.
        is_accepted = log_ratio > -rng.exponential(size=len(log_ratio))
        in_rows = is_accepted[self.cells]
        values[self.name][self.rows[in_rows]] = proposal.values[self.cells[in_rows]]
        design.update(self.terms, self.rows[in_rows], proposal.terms[:, in_rows])
        for affected, step in zip(self.affected, proposal.steps, strict=True):
            kept = is_accepted[affected.cells]
            affected.responses.shift_fitted(slice(None), affected.units[kept], step[:, kept])
        return is_accepted


def draw_predictor(
    column: LatentColumn,
    dependents: Dependents,
    values: Values,
    rules: Rules,
    design: Design,
    levels: list[Level],
    is_local: bool,
    rng: np.random.Generator,
) -> None:
    """Take a Metropolis-Hastings step for the column's latent variables in each missing cell.

    Let z be their residuals, standardised given the level's other variables. The proposal is
    z' = rho z + s e, with standard normal noise e and rho = sqrt(1 - s^2). It is independent of z
    unless it `is_local`: a small step s can climb into a tail that the later stages call for.
    The acceptance ratio is that of the joint densities, times that of the noise e' which would lead
    back to that of e.
    """
    level, variables, units = column.level, column.variables, dependents.units
    root = np.linalg.cholesky(level.precision[variables, variables])
    standardize = np.linalg.solve(root, level.precision[variables])
    step_sizes = _SMALLEST_STEP ** rng.random(len(units)) if is_local else np.ones(len(units))
    rho, z = np.sqrt(1 - step_sizes**2), standardize @ level.residuals[:, units]
    noise = rng.normal(size=z.shape)
    residual_changes = np.zeros((len(level.residuals), len(units)))
    residual_changes[variables] = np.linalg.solve(root.T, (rho - 1) * z + step_sizes * noise)
    new = column.values(column.latent(units) + residual_changes[variables])
    proposal = dependents.propose(new, values, rules, design, levels)
    if dependents.level and rng.random() < 0.5:
        dependents.offset_by_intercepts(proposal, residual_changes)
    fitted_changes = proposal.steps[[x.responses for x in dependents.affected].index(level)]
    # Only later stages' variables change besides, and z does not depend on those given the rest.
    reverse_noise = step_sizes * z - rho * noise
    log_ratio = dependents.log_ratio(proposal, level) + level.log_ratio(
        units, fitted_changes, residual_changes
    )
    log_ratio += (noise**2 - reverse_noise**2).sum(axis=0) / 2
    is_accepted = dependents.accept(proposal, log_ratio, values, design, rng)
    level.residuals[:, units[is_accepted]] += residual_changes[:, is_accepted]
