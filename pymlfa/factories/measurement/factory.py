"""Multilevel regression on the true values of predictors that are measured with error."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal

import pandas as pd
import pymc as pm

from pymlfa.arguments import flag, one_of
from pymlfa.data.checks import check_columns
from pymlfa.data.cluster_checks import check_classifications
from pymlfa.data.columns import as_frame, is_categorical
from pymlfa.data.dataset import Dataset
from pymlfa.data.dependence import check_dependence
from pymlfa.data.discrete import family_of_dtype
from pymlfa.data.levels import read_levels
from pymlfa.engines.build import build_model
from pymlfa.errors import DataError, Error, ModelError, UnsupportedError, listing, warn
from pymlfa.factories.arguments import note_no_effect, one_column, read_model_groups
from pymlfa.factories.measurement.continuous import ErrorReader
from pymlfa.factories.measurement.feasibility import Feasibility
from pymlfa.factories.measurement.gold_standard import GoldStandards
from pymlfa.factories.measurement.misclassification import (
    MisclassificationOptions,
    read_misclassification,
)
from pymlfa.factories.measurement.predictors import (
    check_columns_exist,
    read_replicates,
    read_stated_levels,
)
from pymlfa.factories.measurement.request import Request
from pymlfa.factories.measurement.support import check_terms
from pymlfa.factories.measurement.tables import write_table
from pymlfa.factories.membership import Memberships, add_membership
from pymlfa.factories.responses import GAUSSIAN, ResponseOptions, describe_responses
from pymlfa.factories.survey import SurveyOptions, Weights
from pymlfa.families.base import Family
from pymlfa.families.registry import FAMILIES
from pymlfa.spec.formula import CATEGORICAL, Formula, parse_formula
from pymlfa.spec.measurement import CORRELATION, EVERY_GROUP
from pymlfa.spec.prior_choice import choose_priors
from pymlfa.spec.table import Table
from pymlfa.structure.system.plug_in_estimates import PlugInEstimates
from pymlfa.structure.system.system import System

_FAMILIES = (GAUSSIAN, *(name for name, family in FAMILIES.items() if family.is_compiled))


class _Unstated(str):
    """A default that yields to the response's dtype."""


_GAUSSIAN_OR_BY_DTYPE = _Unstated(GAUSSIAN)


def measurement_error(
    formula: str,
    data: pd.DataFrame,
    *,
    reliability: Mapping[str, Any] | None = None,
    error_cov: Mapping[Any, Any] | pd.DataFrame | None = None,
    error_corr: float | Mapping[Any, Any] | pd.DataFrame | None = None,
    misclassification: Mapping[str, Any] | None = None,
    family: str | None = _GAUSSIAN_OR_BY_DTYPE,
    link: str | None = None,
    offset: str | None = None,
    trials: str | int | None = None,
    error_by: str | None = None,
    replicates: Mapping[str, Sequence[str]] | None = None,
    drift: bool = True,
    validation: Mapping[str, Any] | None = None,
    true_values: Literal["conditional", "independent"] = "conditional",
    levels: Mapping[str, str] | None = None,
    priors: Mapping[str, str] | None = None,
    marginalize: bool = True,
    group: str | None = None,
    membership: Memberships = None,
    weights: Weights = None,
    psu: str | None = None,
    strata: str | None = None,
) -> pm.Model:
    """Build a multilevel regression on predictors that are noisy, misclassified or missing.

    The coefficients are those of the true values (Goldstein et al., 2008, chapter 1). A gap in a
    predictor is a measurement that says nothing, so no row is dropped.

    Parameters
    ----------
    formula : str
        As in lme4, such as ``"y ~ x * z + (1 + x | school)"``.
    data : pandas.DataFrame
    reliability : mapping, optional
        From a predictor or the response to the share of its observed variance that is true: a
        number in (0, 1], or a prior such as ``"beta(80, 20)"``.
    error_cov : mapping or DataFrame, optional
        From a column to its error variance, and from a pair to their errors' covariance. Each is
        a number, a prior such as ``"lognormal(-1, 0.2)"``, or the name of a column that has one for
        each row. A DataFrame is the matrix.
    error_corr : float, mapping or DataFrame, optional
        The errors' correlation, for all pairs of predictors or for each. A pair's may be a prior.
    misclassification : mapping, optional
        From a categorical predictor or response to a matrix whose rows are the true categories and
        whose columns are the observed ones, in sorted or declared order. For two categories,
        ``{"sensitivity": 0.4, "specificity": 0.98}`` will do, and either may be a prior. The
        second category is the positive one.
    family : str, default "gaussian"
        Or any other family of `sem`, such as ``"bernoulli"``, ``"ordinal"``, ``"poisson"`` or
        ``"student_t"``. Left out, it is Bernoulli for booleans and for two labels, and ordinal for
        ordered categories.
    link, offset, trials : optional
        As in `sem`. The link of a binary response is probit unless it is ``"logit"``.
    error_by : str, optional
        A column of observed categories, such as case status. Any value in `reliability`,
        `error_cov`, `error_corr`, `misclassification` and `validation` may then be a mapping from
        those.
    replicates : mapping, optional
        From a name in the formula to the columns that measure it. They give its error variance.
    drift : bool, default True
        Let each later replicate differ from the first by a constant.
    validation : mapping, optional
        Like `misclassification`, with the counts of a validation study in place of probabilities.
        The matrix is then as uncertain as those counts leave it. For a validation subsample inside
        the data, name the column that holds the true value in those rows, as in
        ``{"x": "x_gold"}``. That serves continuous variables too.
    true_values : {"conditional", "independent"}, default "conditional"
        Whether the true values depend on the other predictors and the clusters. REALCOM takes
        them as independent, which biases the coefficients where they are not.
    levels : mapping, optional
        From a predictor to ``"within"`` or a cluster column. By default one that is constant inside
        every cluster is measured once for each.
    priors : mapping, optional
        From a parameter's name or class to a distribution, as in `sem`.
    marginalize : bool, default True
        With False the true values are variables of the model. `sample` then draws the categories
        by a Gibbs step, and the rest by NUTS.
    group : str, optional
        The column of group labels. Each group has its own coefficients, variances and true values.
        The stated errors hold for all, unless `error_by` names this column too.
    membership, weights, psu, strata
        As in `sem`.

    Returns
    -------
    pymc.Model

    Raises
    ------
    ModelError
        If no true values could have these errors. It gives the range that would be possible.

    Examples
    --------
    >>> import pymlfa as mlfa
    >>> model = mlfa.measurement_error(
    ...     "posttest ~ maths + free_meals + (1 | classroom)",
    ...     mlfa.datasets.simulate_pretests(600, 30, random_seed=1),
    ...     reliability={"maths": 0.9},
    ...     misclassification={"free_meals": [[0.98, 0.02], [0.6, 0.4]]},
    ... )
    >>> list(mlfa.parameters(model).index[:3])
    ['posttest ~1', 'posttest ~ maths', 'posttest ~ free_meals']
    """
    parsed, frame = parse_formula(formula), as_frame(data)
    variables = [parsed.response, *parsed.predictors]
    labels = list(dict.fromkeys(name for part in parsed.groups for name in part.cluster))
    if parsed.response in variables[1:] + labels:
        raise ModelError(f"The response {parsed.response!r} is on both sides of the formula.")
    repeated = read_replicates(frame, replicates, variables)
    check_columns_exist(frame, formula, [x for x in variables if x not in repeated] + labels)
    groups = read_model_groups(frame, one_column(group, "group"))
    if groups and groups.name in variables + labels:
        raise ModelError(
            f"{groups.name!r} labels the groups, so it cannot stand in the formula. Each group has "
            "its own coefficients already."
        )
    columns = list(dict.fromkeys(":".join(part.cluster) for part in parsed.groups))
    clusters = read_levels(frame, columns, groups)
    described = _read_family(frame, parsed, repeated, ResponseOptions(family, link, offset, trials))
    categorical = [x.name for x in parsed.factors if x.function == CATEGORICAL]
    categorical += [parsed.response] if described else []
    gold = GoldStandards(frame, validation, clusters, categorical)
    stated = MisclassificationOptions(misclassification, gold.as_counts(error_by), error_by)
    matrices = read_misclassification(frame, variables, {parsed.response: described}, stated)
    errors = ErrorReader(frame, variables, matrices.error_groups).read(
        reliability, error_cov, error_corr, gold.variance_priors()
    )
    differential = matrices.is_differential or any(error.group != EVERY_GROUP for error in errors)
    if matrices.error_groups and not differential:
        raise ModelError(
            "error_by has no effect until a value differs by its categories, as in "
            f"reliability={{'x': {dict.fromkeys(matrices.error_groups.categories, 0.8)}}}."
        )
    request = Request(
        frame=frame,
        formula=parsed,
        clusters=clusters,
        groups=groups,
        family=described,
        errors=errors,
        misclassification=matrices,
        replicates=repeated,
        gold_standards=gold.columns,
        survey=SurveyOptions(weights, psu, strata),
        drift=flag(drift, "drift"),
        levels=read_stated_levels(levels, parsed.predictors, clusters),
        conditional=one_of(true_values, ("conditional", "independent"), "true_values")
        == "conditional",
    )
    table, dataset = write_table(request)
    _check_data(request, table.of_columns, dataset, _is_stated(family))
    _note_idle_arguments(request)
    options = {"factory": "measurement_error", "formula": formula}
    table = choose_priors(table, priors, [])
    _check_model(table, dataset)
    table, dataset = request.survey.add_to(table, dataset)
    table, dataset = add_membership(table, dataset, membership)
    return build_model(table, dataset, flag(marginalize, "marginalize"), options)


def _is_stated(family: object) -> bool:
    return family is not None and not isinstance(family, _Unstated)


def _check_data(request: Request, table: Table, data: Dataset, stated_family: bool) -> None:
    response = request.formula.response
    check_columns(data, table, [x for x in data.values if x != response or stated_family])
    check_classifications(data, table)
    for level in request.clusters:
        if not any(level.varies(data.values[x]).any() for x in request.columns(response)):
            raise DataError(
                f"The response {response!r} is constant inside every {level.name!r}. Keep one row "
                "for each cluster, and leave that random part out."
            )
    check_dependence(data, table)


def _check_model(table: Table, data: Dataset) -> None:
    """Require that the data of each group can tell the terms apart, and allow the stated errors."""
    estimates, regression = PlugInEstimates(System(table, data)), table.regression
    assert regression is not None
    for group, label in enumerate(table.groups):
        try:
            check_terms(estimates, regression, group)
            Feasibility(estimates, regression, group).check()
        except Error as error:
            if label:
                error.args = (f"In the group {label!r}: {error}",)
            raise


def _note_idle_arguments(request: Request) -> None:
    if not request.drift and not request.replicates:
        note_no_effect("drift=False", "without replicates=")
    # A reliability of 1 counts as stated, since it is one end of a sensitivity analysis.
    stated = any(error.first != request.formula.response for error in request.errors)
    if not (request.conditional or request.uncertain or stated):
        note_no_effect("true_values='independent'", "while no predictor has errors or gaps")
    for error in request.errors:
        exact = [name for name in error[:2] if name not in request.with_errors]
        if exact and error.first != error.second and error.value and error.kind != CORRELATION:
            warn(
                f"The covariance of the errors of {listing(error[:2])} has no effect, since "
                f"{exact[0]!r} is stated to have no error. Remove it from error_cov."
            )


def _read_family(
    frame: pd.DataFrame,
    formula: Formula,
    replicates: Mapping[str, Sequence[str]],
    options: ResponseOptions,
) -> Family | None:
    name, family = formula.response, options.family
    values = frame[replicates.get(name, [name])[0]]
    if isinstance(family, Mapping):
        family = options.by_response("family", [name], [name]).get(name)
    if not _is_stated(family):
        family = family_of_dtype(values)
    if family == "nominal":
        raise UnsupportedError(
            f"measurement_error has no {family} family for {name!r}. Choose from "
            f"{listing(_FAMILIES)}. If its categories have an order, declare it with "
            "pd.Categorical(ordered=True); or merge them into two."
        )
    if one_of(family, _FAMILIES, "family") == GAUSSIAN and is_categorical(values):
        raise DataError(
            f"The response {name!r} holds categories. For two, use family='bernoulli', "
            "and for ordered ones 'ordinal'."
        )
    exposures = [*formula.exposures, *[options.offset] * (options.offset is not None)]
    if len(exposures) > 1:
        raise ModelError("The model has two offsets. Multiply their exposures into one column.")
    options = ResponseOptions(family, options.link, next(iter(exposures), None), options.trials)
    return describe_responses(frame.assign(**{name: values}), [name], (), options)[0].get(name)
