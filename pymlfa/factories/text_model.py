"""Turn the arguments of `sem`, `cfa` and `growth` into a model."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import pandas as pd
import pymc as pm

from pymlfa.arguments import Names, flag, names, positive
from pymlfa.data.columns import as_frame
from pymlfa.data.occasions import Duration
from pymlfa.errors import ModelError
from pymlfa.factories.arguments import note_no_effect, one_column, read_group_conventions
from pymlfa.factories.measurement.misclassification import MisclassificationOptions
from pymlfa.factories.membership import Memberships
from pymlfa.factories.pipeline import assemble
from pymlfa.factories.responses import Limits, PerResponse, ResponseOptions
from pymlfa.factories.small_variance import SmallPrior, SmallVariancePriors
from pymlfa.factories.survey import SurveyOptions, Weights
from pymlfa.factories.time import TimeOptions
from pymlfa.spec.defaults import Conventions
from pymlfa.spec.parser import Syntax, model_text, parse
from pymlfa.spec.rotation import Target, read_rotation
from pymlfa.spec.wiggle import DEFAULT_SD, WIGGLE_CLASSES


@dataclass(frozen=True)
class TextModel:
    """A factory's name and its arguments, as the user gave them. `sem` describes them."""

    factory: str
    syntax: Syntax
    data: pd.DataFrame
    cluster: Names | None = None
    group: str | None = None
    family: PerResponse[str] = None
    ordered: bool | Names | None = None
    link: PerResponse[str] = None
    offset: PerResponse[str] = None
    trials: PerResponse[str | int] = None
    truncation: PerResponse[int] = None
    std_lv: bool = False
    orthogonal: bool = False
    group_equal: Names = ()
    group_partial: Names = ()
    priors: Mapping[str, str] | None = None
    fixed: Mapping[str, float] | None = None
    marginalize: bool = True
    misclassification: Mapping[str, Any] | None = None
    validation: Mapping[str, Any] | None = None
    error_by: str | None = None
    rotation: str = "geomin"
    target: Target = None
    cross_loadings: SmallPrior = None
    residual_correlations: SmallPrior = None
    wiggle: Names = ()
    wiggle_sd: float = DEFAULT_SD
    censored: PerResponse[Limits] = None
    membership: Memberships = None
    weights: Weights = None
    psu: str | None = None
    strata: str | None = None
    time: str | None = None
    time_step: Duration | None = None
    breaks: Duration | None = None

    @property
    def responses(self) -> ResponseOptions:
        return ResponseOptions(
            self.family,
            self.link,
            self.offset,
            self.trials,
            self.truncation,
            self.ordered,
            self.censored,
        )

    @property
    def conventions(self) -> Conventions:
        wiggling = [name for name in names(self.wiggle, "wiggle") if name in WIGGLE_CLASSES]
        equal = names(self.group_equal, "group_equal") + wiggling * (self.group is not None)
        return replace(
            read_group_conventions(self.group, equal, self.group_partial),
            std_lv=flag(self.std_lv, "std_lv"),
            orthogonal=flag(self.orthogonal, "orthogonal"),
            approximate_thresholds="thresholds" in wiggling and self.group is not None,
            growth=self.factory == "growth",
            rotation=read_rotation(self.rotation, self.orthogonal, self.target),
        )

    def build(self) -> pm.Model:
        text = model_text(self.syntax)
        program = parse(text)
        conventions = self.conventions
        is_exploratory = any(term.efa for section in program.sections for term in section.terms)
        if self.rotation != "geomin" and not is_exploratory:
            raise ModelError(
                'rotation needs exploratory factors, as in efa("a")*f1 + efa("a")*f2 =~ x1 + ...'
            )
        wiggle, wiggle_sd = names(self.wiggle, "wiggle"), positive(self.wiggle_sd, "wiggle_sd")
        if wiggle_sd != DEFAULT_SD and not wiggle:
            note_no_effect("wiggle_sd", "without wiggle=")
        return assemble(
            program,
            as_frame(self.data),
            conventions,
            cluster=self.cluster,
            group=one_column(self.group, "group"),
            responses=self.responses,
            priors=self.priors,
            fixed=self.fixed,
            marginalize=self.marginalize,
            misclassified=MisclassificationOptions(
                self.misclassification, self.validation, self.error_by
            ),
            small_variance=SmallVariancePriors(self.cross_loadings, self.residual_correlations),
            survey=SurveyOptions(self.weights, self.psu, self.strata),
            membership=self.membership,
            time=TimeOptions(self.time, self.time_step, self.breaks),
            wiggle=wiggle,
            wiggle_sd=wiggle_sd,
            options={
                "factory": self.factory,
                "syntax": text,
                "std_lv": conventions.std_lv,
                "group_equal": names(self.group_equal, "group_equal"),
                "group_partial": list(conventions.group_partial),
                **({"orthogonal": True} if conventions.orthogonal else {}),
                **({"rotation": str(conventions.rotation)} if is_exploratory else {}),
            },
        )
