"""What an imputation model does with each column; `specify` decides that."""

from collections.abc import Mapping
from dataclasses import dataclass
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
from pymlfa.imputation.model.response import Response
from pymlfa.spec.analysis import Analysis, Predictor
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
    response: Response | None
    carried: Mapping[str, str]
    """The columns that are left as they are, each with the reason."""

    @cached_property
    def incomplete(self) -> list[str]:
        return [name for name, x in self.values.items() if np.isnan(x).any()]

    @cached_property
    def predictors(self) -> set[str]:
        """The columns from which the analysis's terms are computed."""
        return set().union(*map(self.rules.inputs, self.analysis.predictors))

    @cached_property
    def given(self) -> list[str]:
        """The complete columns on which the whole model conditions.

        If a predictor is imputed, the response and the auxiliary columns must tell of it. They are
        then modelled given the predictors, so that the analysis stays the response's model.
        """
        complete = [name for name in self.values if name not in self.incomplete]
        if self.predictors.isdisjoint(self.incomplete):
            return complete
        options = self.options
        stated = (
            *options.predictors,
            *options.random,
            options.weights,
            options.trials,
            self.analysis.exposure,
        )
        return [name for name in complete if name in self.predictors or name in stated]

    @cached_property
    def matched(self) -> list[str]:
        """The columns whose imputations are values of donors."""
        matching = self.options.matching
        chosen = matching if isinstance(matching, list) else list(self.values) * matching
        return [
            x for x in self.incomplete if x in chosen and self.distributions[x].kind == "numeric"
        ]

    def units(self, level: int) -> Classification:
        rows = np.arange(len(self.frame))
        return self.clusters[level - 1] if level else Classification(WITHIN, rows, pd.Index(rows))

    def slopes_at(self, level: int) -> list[tuple[Predictor, ...]]:
        """List the analysis's terms whose slopes vary over a level's clusters."""
        return [
            term
            for name, terms in self.analysis.slopes.items()
            if read_clusters(self.frame, name, self.groups).is_like(self.units(level))
            for term in terms
        ]

    def role(self, name: str) -> str:
        """Say what part a modelled column plays."""
        if name in self.given:
            return "conditioned on"
        if name in self.predictors:
            return "predictor"
        if any(name in self.rules.inputs(x) for x in self.analysis.responses):
            return "response"
        return "auxiliary" if self.analysis.response else "imputed"
