"""What an imputation model does with each column; `specify` decides that."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from pymlfa.data.classifications import Classification, read_clusters
from pymlfa.families.base import Family
from pymlfa.imputation.model.columns import Rules, Values
from pymlfa.imputation.model.distributions import (
    Distribution,
)
from pymlfa.imputation.model.options import Options
from pymlfa.imputation.model.response import ResponseModel
from pymlfa.imputation.model.skip_rules import FilterEvidence
from pymlfa.spec.analysis import Analysis, Factor
from pymlfa.spec.table import WITHIN


@dataclass(frozen=True)
class Specification:
    """The data as numbers, and every choice that does not change while the chains run."""

    frame: pd.DataFrame
    options: Options
    analysis: Analysis
    """Without one, it has no response and no terms."""
    clusters: list[Classification]
    """Those of the levels 1, 2 and so on."""
    groups: Classification | None
    values: Values
    """Of every column that is modelled or conditioned on. A value that follows from the data is
    filled in, and a skipped question is missing."""
    codings: Mapping[str, Family]
    """The labels and codes of the columns of labels or booleans."""
    distributions: Mapping[str, Distribution]
    levels: Mapping[str, int]
    rules: Rules
    filter_evidence: Mapping[str, list[FilterEvidence]]
    response: ResponseModel | None
    unmodelled: Mapping[str, str]
    """The columns that are left as they are, each with the reason."""

    @cached_property
    def incomplete(self) -> list[str]:
        return [name for name, x in self.values.items() if np.isnan(x).any()]

    @cached_property
    def analysis_inputs(self) -> set[str]:
        """The columns from which the analysis's terms are computed, and its response's filter."""
        filters = [
            self.rules.skips[x].filter for x in self.analysis.responses if x in self.rules.skips
        ]
        return set().union(*map(self.rules.inputs, [*self.analysis.predictors, *filters]))

    @cached_property
    def design_rules(self) -> Rules:
        """The rules, with a number in place of a gap. Its filter's own term makes up for it."""
        skips = {
            name: replace(rule, otherwise=np.nanmin(self.values[name]))
            if np.isnan(rule.otherwise)
            else rule
            for name, rule in self.rules.skips.items()
        }
        return Rules(skips, self.rules.formulas)

    @cached_property
    def conditioning(self) -> list[str]:
        """The complete columns on which the whole model conditions.

        If a predictor is imputed, the response and the auxiliary columns must tell of it. They are
        then modelled given the predictors, so that the analysis stays the response's model.
        """
        complete = [name for name in self.values if name not in self.incomplete]
        if self.analysis_inputs.isdisjoint(self.incomplete):
            return complete
        options = self.options
        stated = (
            *options.predictors,
            *options.random,
            options.weights,
            options.trials,
            self.analysis.exposure,
        )
        return [name for name in complete if name in self.analysis_inputs or name in stated]

    @cached_property
    def matched(self) -> list[str]:
        """The columns whose imputations are values of donors."""
        matching = self.options.matching
        chosen = matching if isinstance(matching, list) else self.values if matching else []
        return [
            x for x in self.incomplete if x in chosen and self.distributions[x].kind == "numeric"
        ]

    def units(self, level: int) -> Classification:
        rows = np.arange(len(self.frame))
        return self.clusters[level - 1] if level else Classification(WITHIN, rows, pd.Index(rows))

    def slopes_at(self, level: int) -> list[tuple[Factor, ...]]:
        """List the analysis's terms whose slopes vary over a level's clusters."""
        return [
            term
            for name, terms in self.analysis.slopes.items()
            if read_clusters(self.frame, name, self.groups).is_like(self.units(level))
            for term in terms
        ]

    def role(self, name: str) -> str:
        """Say what part a modelled column plays."""
        if name in self.conditioning:
            return "conditioned on"
        if name in self.analysis_inputs:
            return "predictor"
        if any(name in self.rules.inputs(x) for x in self.analysis.responses):
            return "response"
        return "auxiliary" if self.analysis.response else "imputed"
