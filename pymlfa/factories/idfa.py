"""Build the individual differences factor analysis of Asparouhov and Muthen (2012).

For person j on occasion i, item p loads on the factor with s_pj = lambda_p * scale_j + e_pj. The
scale has mean 1, and the deviation e_pj has mean 0 and variance w_p.
"""

import math
from collections.abc import Mapping

import numpy as np
import pandas as pd
import pymc as pm

from pymlfa.arguments import Names, names
from pymlfa.data.classifications import read_clusters
from pymlfa.data.columns import as_frame, column, comparable, is_categorical, numbers
from pymlfa.data.occasions import Duration
from pymlfa.errors import DataError, ModelError, listing
from pymlfa.factories.arguments import read_items, refuse_reserved, required_column
from pymlfa.factories.pipeline import assemble
from pymlfa.factories.responses import PerResponse, ResponseOptions
from pymlfa.factories.survey import SurveyOptions, Weights
from pymlfa.factories.time import TimeOptions
from pymlfa.spec.defaults import Conventions
from pymlfa.spec.expressions import parse_expression
from pymlfa.spec.modifiers import Kind, Values
from pymlfa.spec.program import Definition, Program, Section, Term
from pymlfa.spec.table import WITHIN

_FACTOR, _MEAN, _SCALE, _LAG = "factor", "factor_mean", "factor_scale", "factor_lag"


def idfa(
    data: pd.DataFrame,
    *,
    items: Names,
    person: str,
    covariates: Names = (),
    family: PerResponse[str] = None,
    link: PerResponse[str] = None,
    trials: PerResponse[str | int] = None,
    priors: Mapping[str, str] | None = None,
    fixed: Mapping[str, float] | None = None,
    marginalize: bool = True,
    weights: Weights = None,
    psu: str | None = None,
    strata: str | None = None,
    time: str | None = None,
    time_step: Duration | None = None,
    breaks: Duration | None = None,
) -> pm.Model:
    """Build a one-factor model of repeated measures, in which each person has their own loadings.

    A person's loadings are the mean loadings times their ``factor_scale``, plus a deviation for
    each item. They also have their own ``factor_mean`` and item intercepts (Asparouhov and Muthen,
    2012, equations 32 to 35). The definition ``scale_share[<item>]`` is the share of a loading's
    variance that the scale explains, given the covariates. `factor_scores` gives the persons'
    scores.

    Parameters
    ----------
    data : pandas.DataFrame
        A row for each occasion. Incomplete rows are kept, and the frame is not changed.
    items : list of str
    person : str
        The column of person labels.
    covariates : list of str, optional
        Properties of the persons, which predict both the factor's mean and its scale. The mean
        loadings and the intercepts are those of a person whose covariates are 0.
    family, link, trials, priors, fixed, marginalize
        As in `sem`.
    weights, psu, strata
        A survey design, as in `sem`.
    time : str, optional
        The column of each row's time. The factor then has an autoregression, which differs between
        persons: ``factor_lag``. The factor's innovations have the variance 1.
    time_step, breaks
        As in `sem`.

    Returns
    -------
    pymc.Model

    Examples
    --------
    >>> import pymlfa as mlfa
    >>> moods = mlfa.datasets.simulate_moods(30, 20, items=4, random_seed=1)
    >>> items = ["y1", "y2", "y3", "y4"]
    >>> model = mlfa.idfa(moods, items=items, person="person", covariates="borderline")
    >>> model.coords["regression"]
    ('factor_mean ~ borderline @person', 'factor_scale ~ borderline @person')
    """
    frame, person = as_frame(data), required_column(person, "person")
    listed, predictors = read_items(items), list(dict.fromkeys(names(covariates, "covariates")))
    if both := [name for name in predictors if name in (*listed, person)]:
        raise ModelError(f"{listing(both)} cannot be a covariate and also an item or the person.")
    for name in (*listed, *predictors):
        column(frame, name)
    refuse_reserved([*listed, *predictors], (_FACTOR, _MEAN, _SCALE))
    _require_constant(frame, predictors, person)
    within = [Term(_FACTOR, "=~", x, {"rv": (f"loading[{x}]",)}) for x in listed]
    within += [
        Term(_FACTOR, "~~", _FACTOR, {"fixed": (1.0,)}),
        Term(_FACTOR, "~1", "", {"rv": (_MEAN,)}),
    ]
    between = [
        Term(_MEAN, "~~", _MEAN),
        Term(_SCALE, "~~", _SCALE, {"label": ("scale_variance",), "start": (0.1,)}),
        Term(_SCALE, "~1", "", {"fixed": (1.0,)}),
        *(Term(_MEAN, "~", x) for x in predictors),
        *(Term(_SCALE, "~", x, _positive_scale(frame[x])) for x in predictors),
    ]
    for x in listed:
        loading = f"loading[{x}]"
        between += [
            Term(
                _SCALE,
                "=~",
                loading,
                {"fixed": (math.nan,), "label": (f"lambda[{_on_one_line(x)}]",)},
            ),
            Term(loading, "~~", loading, {"label": (f"w[{_on_one_line(x)}]",)}),
            Term(loading, "~1", "", {"fixed": (0.0,)}),
        ]
    between += [Term(x, "~~", x) for x in listed]
    if time is not None:
        within.append(Term(_FACTOR, "~", f"lag({_FACTOR})", {"rv": (_LAG,)}))
        between += [Term(_LAG, "~~", _LAG), *(Term(_LAG, "~", x) for x in predictors)]
    lags = {} if time is None else {f"lag({_FACTOR})": (_FACTOR, 1)}
    sections = [Section(level=WITHIN, terms=within), Section(level=person, terms=between)]
    return assemble(
        Program(sections, definitions=[_scale_share(x) for x in listed], lags=lags),
        frame,
        Conventions(fix_single_indicators=False, correlate_outcomes=False),
        cluster=person,
        group=None,
        responses=ResponseOptions(family, link, trials=trials),
        priors=priors,
        fixed=fixed,
        marginalize=marginalize,
        survey=SurveyOptions(weights, psu, strata),
        time=TimeOptions(time, time_step, breaks),
        options={"factory": "idfa"},
    )


def _require_constant(frame: pd.DataFrame, covariates: list[str], person: str) -> None:
    persons = read_clusters(frame, person, None)
    for name in covariates:
        if (varies := persons.varies(comparable(frame[name]))).any():
            raise DataError(
                f"A covariate must be constant within each person, and {name!r} varies in "
                f"{listing(persons.labels[varies])}. Use its mean for each person, or write the "
                "model with sem()."
            )


def _positive_scale(covariate: pd.Series) -> dict[Kind, Values]:
    """Return bounds for a covariate's effect b on the scale, such that 1 + b x stays positive.

    They apply to a categorical covariate, or to one with at most two values. The persons of one
    category fit equally well with both the scale and the factor reversed, which would give the
    posterior a second mode.
    """
    values = np.ones(1) if is_categorical(covariate) else np.unique(numbers(covariate.dropna()))
    if not 0 < len(values) <= 2:
        return {}
    bounds: dict[Kind, Values] = {"lower": (-1 / values[-1],)} if values[-1] > 0 else {}
    return bounds | ({"upper": (-1 / values[0],)} if values[0] < 0 else {})


def _on_one_line(item: str) -> str:
    """Replace line breaks, which a spreadsheet's heading may hold and a label cannot."""
    return " ".join(item.splitlines())


def _scale_share(item: str) -> Definition:
    """Define the share of a loading's variance that the scale explains.

    It is lambda^2 v / (lambda^2 v + w), where v is the scale's residual variance.
    """
    quoted = _on_one_line(item).replace("`", "``")
    explained = f"`lambda[{quoted}]`^2*scale_variance"
    text = f"{explained}/({explained}+`w[{quoted}]`)"
    return Definition(f"scale_share[{item}]", text, parse_expression(text))
