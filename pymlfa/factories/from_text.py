"""The factories that read lavaan's model syntax."""

from collections.abc import Mapping
from typing import Any

import pandas as pd
import pymc as pm

from pymlfa.arguments import Names
from pymlfa.data.occasions import Duration
from pymlfa.factories.membership import Memberships
from pymlfa.factories.responses import Limits, PerResponse
from pymlfa.factories.small_variance import SmallPrior
from pymlfa.factories.survey import Weights
from pymlfa.factories.text_model import TextModel
from pymlfa.spec.parser import Syntax
from pymlfa.spec.rotation import Target


def sem(
    syntax: Syntax,
    data: pd.DataFrame,
    *,
    cluster: Names | None = None,
    group: str | None = None,
    family: PerResponse[str] = None,
    ordered: bool | Names | None = None,
    link: PerResponse[str] = None,
    offset: PerResponse[str] = None,
    trials: PerResponse[str | int] = None,
    truncation: PerResponse[int] = None,
    censored: PerResponse[Limits] = None,
    std_lv: bool = False,
    orthogonal: bool = False,
    group_equal: Names = (),
    group_partial: Names = (),
    priors: Mapping[str, str] | None = None,
    fixed: Mapping[str, float] | None = None,
    marginalize: bool = True,
    misclassification: Mapping[str, Any] | None = None,
    validation: Mapping[str, Any] | None = None,
    error_by: str | None = None,
    rotation: str = "geomin",
    target: Target = None,
    cross_loadings: SmallPrior = None,
    residual_correlations: SmallPrior = None,
    wiggle: Names = (),
    wiggle_sd: float = 0.1,
    membership: Memberships = None,
    weights: Weights = None,
    psu: str | None = None,
    strata: str | None = None,
    time: str | None = None,
    time_step: Duration | None = None,
    breaks: Duration | None = None,
) -> pm.Model:
    """Build a structural equation model from lavaan syntax, with lavaan's defaults.

    Parameters
    ----------
    syntax : str, list of str or pathlib.Path
        The model. It is parsed, and never evaluated as Python.
    data : pandas.DataFrame
        A row for each observation. Incomplete rows are kept, and the frame is not changed.
    cluster : str or list of str, optional
        The columns of cluster labels, nested or crossed, for a model with ``level:`` blocks.
    group : str, optional
        The column of group labels. Groups stand in order of first appearance.
    family : str or mapping, optional
        For all responses or by column: ``gaussian``, ``student_t``, ``lognormal``, ``two_part``,
        ``bernoulli``, ``3pl``, ``binomial``, ``ordinal``, ``partial_credit``, ``nominal``,
        ``poisson``, ``negative_binomial``, ``zero_inflated_poisson`` or
        ``zero_inflated_negative_binomial``. Without it numbers are Gaussian, booleans and two
        categories Bernoulli, and ordered categories ordinal. In the text, ``y.zero`` is the log
        odds of a two-part or zero-inflated response's extra zeros.
    ordered : bool or list of str, optional
        The responses that are binary or ordinal, as in lavaan. True means all that `family` does
        not name. They have the theta parameterisation.
    link : str or mapping, optional
        ``probit``, the default, or ``logit``, for binary, binomial and ordinal responses.
    offset : str or mapping, optional
        The column of exposures, for all counts or by count. Its logarithm is taken here.
    trials : int, str or mapping, optional
        The number of trials of binomial responses, or its column.
    truncation : int or mapping, optional
        The largest value that a count can take.
    censored : tuple or mapping, optional
        The lower and the upper limit at which Gaussian or lognormal responses are censored, as in
        ``{"y": (0, None)}``.
    std_lv : bool, default False
        Scale each factor by a (residual) variance of 1, not by a first loading of 1.
    orthogonal : bool, default False
        Fix the factors' covariances at 0, except those that the text writes. The rotation of any
        ``efa()`` block is then orthogonal.
    group_equal : list of str, optional
        The classes that are equal across groups: ``loadings``, ``intercepts``, ``thresholds``,
        ``means``, ``regressions``, ``residuals``, ``residual.covariances``, ``dispersions``,
        ``dfs``, ``lv.variances``, ``lv.covariances``, ``composite.weights``,
        ``log.variances``, ``guessing.rates``, or ``all``.
    group_partial : list of str, optional
        Parameters that are exempt from `group_equal`, such as ``"x3 ~ 1"``. An exempt marker is
        free in the groups after the first.
    priors : mapping, optional
        From a class, a label or a parameter's name to a prior such as ``"normal(0, 1)"``.
    fixed : mapping, optional
        From a label or a parameter's name to its value, such as `estimates_from` returns. Fixing a
        factor's loadings frees a variance that `std_lv` had fixed.
    marginalize : bool, default True
        Use the tuned likelihood, which integrates out what it can. False samples every latent
        variable in plain PyMC, which is much slower.
    misclassification : mapping, optional
        From a categorical predictor or response to a matrix whose rows are the true categories and
        whose columns are the observed ones. For two categories,
        ``{"sensitivity": 0.8, "specificity": 0.95}`` will do, and either may be a prior.
    validation : mapping, optional
        The same, with the counts of a validation study in place of probabilities, or with the name
        of a column that holds the true category in some rows.
    error_by : str, optional
        A column of observed categories, such as case status. An entry of `misclassification` or
        `validation` may then be a mapping from those to matrices.
    rotation, target
        As in `efa`, for the exploratory factors of blocks such as
        ``efa("a")*f1 + efa("a")*f2 =~ x1 + x2 + x3 + x4 + x5``. Without a target, a block's
        factors are in the order of their main items.
    cross_loadings : float or str, optional
        Let every item load on the other factors too, under a small-variance prior. A number, such
        as 0.1, is the sd of a normal prior on about the standardised scale. Text is a prior in the
        data's units.
    residual_correlations : float or str, optional
        Free the residual correlation of every two indicators. A number is the sd of a normal prior
        on the correlation, and text is any prior on it.
    wiggle : list of str, optional
        Equalities that are to be approximate: classes such as ``"loadings"``, which `group_equal`
        then need not repeat, or labels or names. `group_differences` shows who differs.
    wiggle_sd : float, default 0.1
        The prior sd of the difference between any two such parameters, in the data's units.
    membership : list of str or mapping, optional
        For rows that belong to several clusters: the columns of their labels, beginning with the
        level's own. The shares are equal, or given as in
        ``{"school": "share1", "school2": "share2"}``.
    weights : str or mapping, optional
        The column of sampling weights, in any units. With clusters, give each level its own, as in
        ``{"within": "w1", "school": "w2"}``. The intervals then reflect the design, and the fit
        has no fit indices.
    psu : str, optional
        The column of primary sampling units. Alone, it gives cluster-robust intervals. The default
        under a design is the outermost cluster, or else the row.
    strata : str, optional
        The column of the strata in which those units were drawn.
    time : str, optional
        The column of each row's time, in numbers or timestamps, for a model with ``lag()``. The
        rows may come in any order, and missed occasions are integrated out.
    time_step : float or str, optional
        The length of one lag: a number, or for timestamps a duration such as ``"3h"``. Each row
        goes to the nearest point of that grid. The default is 1 for whole numbers, and a day for
        dates.
    breaks : str or float, optional
        Where a series starts afresh, with no lag from the rows before: a column, such as the day,
        or the longest gap that a lag may cross, such as ``"6h"``.

    Returns
    -------
    pymc.Model
        Pass it to `sample`, or add to it inside ``with model:``.

    Raises
    ------
    pymlfa.Error
        If the text, the data or an argument cannot be used.

    Warns
    -----
    IdentificationWarning
        If the data cannot determine some parameters.

    Examples
    --------
    >>> import pymlfa as mlfa
    >>> model = mlfa.sem(
    ...     '''
    ...     visual =~ x1 + x2 + x3
    ...     textual =~ x4 + x5 + x6
    ...     textual ~ visual + ageyr
    ...     ''',
    ...     mlfa.datasets.holzinger_swineford(),
    ... )
    >>> model.coords["regression"]
    ('textual ~ visual', 'textual ~ ageyr')
    """
    return TextModel("sem", **locals()).build()


def cfa(
    syntax: Syntax,
    data: pd.DataFrame,
    *,
    cluster: Names | None = None,
    group: str | None = None,
    family: PerResponse[str] = None,
    ordered: bool | Names | None = None,
    link: PerResponse[str] = None,
    offset: PerResponse[str] = None,
    trials: PerResponse[str | int] = None,
    truncation: PerResponse[int] = None,
    censored: PerResponse[Limits] = None,
    std_lv: bool = False,
    orthogonal: bool = False,
    group_equal: Names = (),
    group_partial: Names = (),
    priors: Mapping[str, str] | None = None,
    fixed: Mapping[str, float] | None = None,
    marginalize: bool = True,
    misclassification: Mapping[str, Any] | None = None,
    validation: Mapping[str, Any] | None = None,
    error_by: str | None = None,
    rotation: str = "geomin",
    target: Target = None,
    cross_loadings: SmallPrior = None,
    residual_correlations: SmallPrior = None,
    wiggle: Names = (),
    wiggle_sd: float = 0.1,
    membership: Memberships = None,
    weights: Weights = None,
    psu: str | None = None,
    strata: str | None = None,
    time: str | None = None,
    time_step: Duration | None = None,
    breaks: Duration | None = None,
) -> pm.Model:
    """Build a confirmatory factor model. As in lavaan, it is `sem` under another name.

    Parameters
    ----------
    syntax, data
        The model and its data, as in `sem`.
    cluster, group, family, ordered, link, offset, trials, truncation, censored
        As in `sem`.
    std_lv, orthogonal, group_equal, group_partial, priors, fixed, marginalize
        As in `sem`.
    misclassification, validation, error_by
        As in `sem`.
    rotation, target, cross_loadings, residual_correlations, wiggle, wiggle_sd
        As in `sem`.
    membership, weights, psu, strata, time, time_step, breaks
        As in `sem`.

    Returns
    -------
    pymc.Model

    Examples
    --------
    >>> import pymlfa as mlfa
    >>> pupils = mlfa.datasets.holzinger_swineford()
    >>> model = mlfa.cfa("visual =~ x1 + x2 + x3", pupils, group="school", group_equal="loadings")
    >>> model.coords["loading"][:2]
    ('visual =~ x2 [Pasteur]', 'visual =~ x3 [Pasteur]')
    """
    return TextModel("cfa", **locals()).build()


def growth(
    syntax: Syntax,
    data: pd.DataFrame,
    *,
    cluster: Names | None = None,
    group: str | None = None,
    family: PerResponse[str] = None,
    ordered: bool | Names | None = None,
    link: PerResponse[str] = None,
    offset: PerResponse[str] = None,
    trials: PerResponse[str | int] = None,
    truncation: PerResponse[int] = None,
    censored: PerResponse[Limits] = None,
    std_lv: bool = False,
    orthogonal: bool = False,
    group_equal: Names = (),
    group_partial: Names = (),
    priors: Mapping[str, str] | None = None,
    fixed: Mapping[str, float] | None = None,
    marginalize: bool = True,
    misclassification: Mapping[str, Any] | None = None,
    validation: Mapping[str, Any] | None = None,
    error_by: str | None = None,
    rotation: str = "geomin",
    target: Target = None,
    cross_loadings: SmallPrior = None,
    residual_correlations: SmallPrior = None,
    wiggle: Names = (),
    wiggle_sd: float = 0.1,
    membership: Memberships = None,
    weights: Weights = None,
    psu: str | None = None,
    strata: str | None = None,
    time: str | None = None,
    time_step: Duration | None = None,
    breaks: Duration | None = None,
) -> pm.Model:
    """Build a latent growth model: `sem` with observed intercepts at 0 and free latent means.

    Parameters
    ----------
    syntax, data
        The model and its data, as in `sem`.
    cluster, group, family, ordered, link, offset, trials, truncation, censored
        As in `sem`.
    std_lv, orthogonal, group_equal, group_partial, priors, fixed, marginalize
        As in `sem`.
    misclassification, validation, error_by
        As in `sem`.
    rotation, target, cross_loadings, residual_correlations, wiggle, wiggle_sd
        As in `sem`.
    membership, weights, psu, strata, time, time_step, breaks
        As in `sem`.

    Returns
    -------
    pymc.Model

    Examples
    --------
    >>> import pymlfa as mlfa
    >>> model = mlfa.growth(
    ...     ["i =~ 1*t1 + 1*t2 + 1*t3 + 1*t4", "s =~ 0*t1 + 1*t2 + 2*t3 + 3*t4"],
    ...     mlfa.datasets.simulate_growth(random_seed=1),
    ... )
    >>> model.coords["intercept"]
    ('i ~1', 's ~1')
    """
    return TextModel("growth", **locals()).build()
