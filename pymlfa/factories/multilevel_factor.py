"""Build the multilevel factor model of Goldstein and Browne (2002).

Level 0 is that of the rows, and level k that of the k-th cluster column. A variable's "observed
level" is the one at which it has one value for each unit: 0 if it varies by row.
"""

import itertools
from collections.abc import Mapping, Sequence
from typing import Literal

import numpy as np
import pandas as pd
import pymc as pm

from pymlfa.arguments import Names, names, one_of
from pymlfa.data.classifications import Classification
from pymlfa.data.columns import as_frame, column, comparable
from pymlfa.data.levels import has_slips, read_levels
from pymlfa.errors import DataError, ModelError, listing, suggestion
from pymlfa.factories.arguments import (
    Factors,
    correlation_terms,
    covariance_terms,
    items_of,
    loading_terms,
    note_idle_cross_loadings,
    read_factors,
)
from pymlfa.factories.membership import Memberships
from pymlfa.factories.pipeline import assemble
from pymlfa.factories.responses import Limits, PerResponse, ResponseOptions
from pymlfa.factories.survey import SurveyOptions, Weights
from pymlfa.spec.defaults import Conventions
from pymlfa.spec.program import Program, Section, Term
from pymlfa.spec.table import WITHIN

type Between = Factors | Literal["saturated"] | None


def multilevel_factor(
    data: pd.DataFrame,
    *,
    cluster: Names,
    within: Factors,
    between: Between | Mapping[str, Between] = None,
    covariates: Names = (),
    factor_covariates: Factors | None = None,
    residual_covariances: Sequence[tuple[str, str]] = (),
    cross_loadings: str | None = None,
    correlated: bool = True,
    family: PerResponse[str] = None,
    link: PerResponse[str] = None,
    offset: PerResponse[str] = None,
    trials: PerResponse[str | int] = None,
    truncation: PerResponse[int] = None,
    censored: PerResponse[Limits] = None,
    priors: Mapping[str, str] | None = None,
    fixed: Mapping[str, float] | None = None,
    marginalize: bool = True,
    membership: Memberships = None,
    weights: Weights = None,
    psu: str | None = None,
    strata: str | None = None,
) -> pm.Model:
    """Build a factor model with factors of unit variance within and between clusters.

    Each item has an intercept and a residual variance at every level; a discrete item has its
    family's at the lowest. An item that is constant inside every cluster, and loads only on between
    factors, lives at the between level alone.

    Parameters
    ----------
    data : pandas.DataFrame
        A row for each observation. Incomplete rows are kept, and the frame is not changed.
    cluster : str or list of str
        The columns of cluster labels, nested or crossed.
    within : mapping
        From each within-level factor's name to its items.
    between : mapping or "saturated", optional
        The same for the clusters. Without it the items' cluster effects are independent;
        ``"saturated"`` lets them all covary. With several cluster columns it holds for each, or
        maps each column to its own.
    covariates : list of str, optional
        Columns that predict every item. One that is constant inside every cluster acts at the
        between level.
    factor_covariates : mapping, optional
        From a factor's name to the columns that predict it. The factor's residual variance is 1.
    residual_covariances : list of pairs, optional
        Items whose within-level residuals covary.
    cross_loadings : str, optional
        A prior such as ``"normal(0, 0.1)"``, in the items' units, for every loading that is not
        listed. Without it those loadings are 0.
    correlated : bool, default True
        Whether the factors of one level correlate.
    family, link, offset, trials, truncation, censored, priors, fixed, marginalize
        As in `sem`.
    membership, weights, psu, strata
        As in `sem`.

    Returns
    -------
    pymc.Model

    Examples
    --------
    >>> import pymlfa as mlfa
    >>> model = mlfa.multilevel_factor(
    ...     mlfa.datasets.simulate_two_level(random_seed=1),
    ...     cluster="school",
    ...     within={"verbal": ["y1", "y2", "y3"], "numerical": ["y4", "y5", "y6"]},
    ...     between={"general": ["y1", "y2", "y3", "y4", "y5", "y6"]},
    ...     covariates=["girl"],
    ... )
    >>> model.coords["covariance"]
    ('verbal ~~ numerical',)
    """
    frame = as_frame(data)
    clusters = read_levels(frame, cluster, None)
    if not clusters:
        raise ModelError("cluster must name a column. For one level use cfa().")
    models = [within, *_by_level(between, [x.name for x in clusters])]
    saturated = [False, *map(_is_saturated, models[1:])]
    factors = [
        read_factors(None if saturated[k] else model, "between" if k else "within")
        for k, model in enumerate(models)
    ]
    all_items = list(dict.fromkeys(item for level in factors for item in items_of(level)))
    if not all_items:
        raise ModelError("within and between name no items.")
    predictors = names(covariates, "covariates")
    factor_predictors = read_factors(factor_covariates, "factor_covariates")
    _check_roles(factors, all_items, predictors, factor_predictors)
    observed_levels = dict.fromkeys(items_of(factors[0]), 0)
    _refuse_nearly_constant(frame, [x for x in all_items if x not in observed_levels], clusters)
    observed_levels |= {
        x: _observed_level(frame, x, clusters)
        for x in all_items + predictors
        if x not in observed_levels
    }

    sections = []
    for level, name in enumerate([WITHIN, *(x.name for x in clusters)]):
        items = [x for x in all_items if _has_part_at(clusters, observed_levels[x], level)]
        terms = loading_terms(factors[level], cross_loadings)
        terms += [Term(item, "~~", item, implied=observed_levels[item] == level) for item in items]
        terms += [Term(f, "~", x) for f in factors[level] for x in factor_predictors.get(f, ())]
        terms += correlation_terms(factors[level], correlated)
        terms += [Term(y, "~", x) for x in predictors if observed_levels[x] == level for y in items]
        if level == 0:
            terms += covariance_terms(residual_covariances, items)
        if saturated[level]:
            terms += [Term(a, "~~", b) for a, b in itertools.combinations(items, 2)]
        sections.append(Section(level=name, terms=terms))
    note_idle_cross_loadings(factors, cross_loadings)
    return assemble(
        Program(sections),
        frame,
        Conventions(std_lv=True, fix_single_indicators=False, correlate_outcomes=False),
        cluster=cluster,
        group=None,
        responses=ResponseOptions(family, link, offset, trials, truncation, censored=censored),
        priors=priors,
        fixed=fixed,
        marginalize=marginalize,
        membership=membership,
        survey=SurveyOptions(weights, psu, strata),
        options={"factory": "multilevel_factor"},
    )


def _is_saturated(value: object) -> bool:
    return isinstance(value, str) and value == "saturated"


def _by_level(between: object, columns: list[str]) -> list[object]:
    """Return the `between` argument as one model for each cluster column."""

    def is_model(value: object) -> bool:
        return value is None or isinstance(value, Mapping) or _is_saturated(value)

    if not (isinstance(between, Mapping) and between and all(map(is_model, between.values()))):
        return [between] * len(columns)
    models = {one_of(key, columns, "Each key of between"): model for key, model in between.items()}
    return [models.get(name) for name in columns]


def _check_roles(
    factors: list[dict[str, list[str]]],
    items: list[str],
    predictors: list[str],
    factor_predictors: dict[str, list[str]],
) -> None:
    """Raise if `factor_covariates` names no factor, or an item is also a covariate or a factor."""
    known = [name for level in factors for name in level]
    for name in factor_predictors:
        if name not in known:
            raise ModelError(
                f"factor_covariates names {name!r}, which is no factor.{suggestion(name, known)}"
            )
    if both := [x for x in items if x in predictors or x in known]:
        raise ModelError(
            f"{listing(both)} is both an item and a covariate or a factor. For higher-order "
            "factors and paths among items use sem()."
        )


def _refuse_nearly_constant(
    frame: pd.DataFrame, items: list[str], clusters: list[Classification]
) -> None:
    """Raise if an item is constant inside all clusters but a few, which suggests typing errors.

    `items` are those that load on no within factor, and so may belong to the clusters.
    """
    for name, classification in itertools.product(items, clusters):
        if has_slips(values := _values(frame, name), classification):
            raise DataError(
                f"{name!r} is constant inside every {classification.name!r} but the clusters "
                f"{listing(classification.labels[classification.varies(values)])}. Correct those "
                "values, or if it does vary by row, write the model with sem()."
            )


def _values(frame: pd.DataFrame, name: str) -> np.ndarray:
    return comparable(column(frame, name))


def _observed_level(frame: pd.DataFrame, name: str, clusters: list[Classification]) -> int:
    """Return the coarsest level inside whose clusters a column is constant, or 0 if none."""
    values = _values(frame, name)
    constant = [level for level, x in enumerate(clusters, start=1) if not x.varies(values).any()]
    return min(constant, key=lambda level: clusters[level - 1].size, default=0)


def _has_part_at(clusters: list[Classification], observed_level: int, level: int) -> bool:
    """Return whether an item that is observed at `observed_level` has a component at `level`."""
    return observed_level == 0 or (
        level > 0 and clusters[observed_level - 1].nested_in(clusters[level - 1])
    )
