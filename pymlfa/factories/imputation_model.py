"""Build the imputation model of a whole data set; see `imputation.model`."""

from collections.abc import Mapping
from typing import Any

import pandas as pd
import pymc as pm

from pymlfa.arguments import Names
from pymlfa.data.columns import as_frame
from pymlfa.imputation.limits import Bounds
from pymlfa.imputation.model.graph import ImputationModel
from pymlfa.imputation.model.options import read_options
from pymlfa.imputation.model.specify import specify


def imputation_model(
    data: pd.DataFrame,
    *,
    cluster: Names | None = None,
    group: str | None = None,
    analysis: str | None = None,
    derived: Mapping[str, str] | None = None,
    family: str | Mapping[str, str] | None = None,
    bounds: Bounds | None = None,
    rounding: Mapping[str, float] | None = None,
    curves: bool | Names = True,
    matching: bool | Names = False,
    asked_if: Mapping[str, Mapping[str, Any]] | None = None,
    weights: str | None = None,
    trials: str | int | None = None,
    responses: Names | None = None,
    predictors: Names = (),
    random: Names = (),
    levels: Mapping[str, str | int] | None = None,
) -> pm.Model:
    """Build a model that imputes every column of a data set with values that it can take.

    Each column is a monotone function of a latent normal variable, and the function is estimated.
    The latent variables covary, and may depend on the complete columns along curves. Print the
    model to see what was chosen. Then call `sample` and `impute`, or do it all with
    `multiple_imputation`.

    Parameters
    ----------
    data : pandas.DataFrame
        Identifiers, dates and free text are carried along. The frame is not changed.
    cluster : str or list of str, optional
        Columns of cluster labels, nested or crossed. Those of `analysis` are added.
    group : str, optional
        Impute each group, such as a trial's arm, with a model of its own.
    analysis : str, optional
        The lme4 formula that the imputations must be compatible with. It may have interactions,
        arithmetic in ``I()``, ``log``, ``poly``, the splines ``ns``, ``bs``, ``cr`` and ``rcs``,
        an offset and random slopes. The response ``Surv(time, event)`` gives a Cox model. All other
        columns are auxiliary, and are imputed too.
    derived : mapping, optional
        From a column to its formula in others, as in ``{"bmi": "kg / metres^2"}``. Its missing
        cells are computed from the imputed inputs. A name that the data lack becomes a new column.
    family : str or mapping, optional
        By column: ``"continuous"``, ``"gaussian"``, ``"lognormal"``, ``"two_part"``, ``"count"``,
        ``"bernoulli"``, ``"ordinal"`` or ``"nominal"``, or another family of `sem`. A single name
        is that of the analysis's response, or else of every column. The response may be
        ``"poisson"``, ``"negative_binomial"`` or ``"binomial"``, and is logistic if it is binary.
    bounds : mapping or "observed", optional
        From a numeric column to ``(lower, upper)``, where either may be None, or to
        ``"observed"``. Its distribution then lies within them. ``(None, None)`` lifts the bounds
        that the observed values suggest.
    rounding : mapping, optional
        From a numeric column to a step, such as 0.5. Whole numbers stay whole without it.
    curves : bool or list of str, default True
        The numeric columns, such as age, on which others may depend along a curve. It applies to
        those that are conditioned on, and to the analysis's predictors. With False all is linear.
    matching : bool or list of str, default False
        The numeric columns to impute by predictive mean matching, which gives observed values only.
    asked_if : mapping, optional
        Skip rules, as in ``{"cigarettes": {"smoker": "yes"}}``, with one answer or a list. The
        column is imputed only where it applies, and elsewhere keeps its gap or its one value.
    weights : str, optional
        The column of sampling weights. It becomes a predictor that interacts with the others.
    trials : str or int, optional
        Those of a binomial response.
    responses : list of str, optional
        The columns to use, besides those that other arguments name. The default is all.
    predictors : list of str, optional
        Complete columns to condition on. All are, unless `analysis` has an incomplete predictor.
    random : list of str, optional
        Complete columns whose slopes vary over the clusters, such as time.
    levels : mapping, optional
        From a column to ``"within"`` or a cluster column. By default a column belongs to the
        coarsest clusters inside which it is constant.

    Returns
    -------
    pymc.Model
        Only pymlfa's `sample` can sample it.

    Examples
    --------
    >>> import pymlfa as mlfa
    >>> pupils = mlfa.datasets.simulate_class_sizes(missing=0.2, random_seed=1)
    >>> model = mlfa.imputation_model(pupils, analysis="posttest ~ pretest + (pretest | classroom)")
    >>> fit = mlfa.sample(model, ess=50, random_seed=1, progressbar=False)
    >>> int(mlfa.impute(fit, 5)[0].isna().sum().sum())
    0
    """
    options = read_options(
        cluster=cluster,
        group=group,
        analysis=analysis,
        derived=derived,
        family=family,
        bounds=bounds,
        rounding=rounding,
        curves=curves,
        matching=matching,
        asked_if=asked_if,
        weights=weights,
        trials=trials,
        responses=responses,
        predictors=predictors,
        random=random,
        levels=levels,
    )
    return ImputationModel.of(specify(as_frame(data), options))
