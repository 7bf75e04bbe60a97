"""Build a confirmatory factor model of counts, with crossed or nested clusters."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Literal

import pandas as pd
import pymc as pm

from pymlfa.arguments import Names, flag, names, one_of
from pymlfa.data.columns import as_frame
from pymlfa.errors import ModelError, listing
from pymlfa.factories.arguments import (
    Factors,
    correlation_terms,
    covariance_terms,
    items_of,
    loading_terms,
    note_idle_cross_loadings,
    note_no_effect,
    read_factors,
)
from pymlfa.factories.pipeline import assemble
from pymlfa.factories.responses import PerResponse, ResponseOptions
from pymlfa.factories.survey import SurveyOptions, Weights
from pymlfa.spec.defaults import Conventions
from pymlfa.spec.program import Program, Section, Term
from pymlfa.spec.table import WITHIN

type ClusterEffects = Literal["common", "free", "independent"]


def poisson_cfa(
    data: pd.DataFrame,
    *,
    factors: Factors,
    cluster: Names | None = None,
    offset: PerResponse[str] = None,
    family: PerResponse[str] = "poisson",
    truncation: PerResponse[int] = None,
    cluster_effects: ClusterEffects = "common",
    residuals: bool | Names = False,
    residual_covariances: Sequence[tuple[str, str]] = (),
    saturated: bool = False,
    cross_loadings: str | None = None,
    correlated: bool = True,
    hierarchical: bool = False,
    priors: Mapping[str, str] | None = None,
    fixed: Mapping[str, float] | None = None,
    marginalize: bool = True,
    weights: Weights = None,
    psu: str | None = None,
    strata: str | None = None,
) -> pm.Model:
    """Build a factor model for counts, whose log rates load on factors of unit variance.

    Parameters
    ----------
    data : pandas.DataFrame
        A row for each observation. Incomplete rows are kept, and the frame is not changed.
    factors : mapping
        From each factor's name to its items. An item that is listed twice has a cross-loading.
    cluster : str or list of str, optional
        The columns of cluster labels, nested or crossed.
    offset : str or mapping, optional
        The column of exposures, for all items or by item. Its logarithm is taken here.
    family : str or mapping, default "poisson"
        Or ``"negative_binomial"``, for all items or by item. Items that are left out are Poisson.
    truncation : int or mapping, optional
        The largest count that is possible, for all items or by item.
    cluster_effects : {"common", "free", "independent"}, default "common"
        Each classification has a factor ``<cluster>_effect``, with one loading for all items
        (``common``) or one for each (``free``). Or each item has its own ``independent`` effect.
    residuals : bool or list of str, default False
        Give all items, or these, a normal residual on the log scale, for overdispersion.
    residual_covariances : list of pairs, optional
        Items whose residuals covary. They get residuals, too.
    saturated : bool, default False
        Replace the factors by a full covariance matrix of the log rates. This is the baseline to
        compare a factor model with, by `compare`.
    cross_loadings : str, optional
        A prior such as ``"normal(0, 0.1)"`` for every loading that is not listed.
    correlated : bool, default True
        Whether the factors correlate.
    hierarchical : bool, default False
        Give the listed loadings a normal prior about 0 whose sd, ``loadings ~sd``, is estimated
        under a standard half-normal prior.
    priors, fixed, marginalize
        As in `sem`.
    weights, psu, strata
        A survey design, as in `sem`.

    Returns
    -------
    pymc.Model

    Examples
    --------
    >>> import pymlfa as mlfa
    >>> model = mlfa.poisson_cfa(
    ...     mlfa.datasets.simulate_crossed_counts(random_seed=1),
    ...     factors={"trouble": ["y1", "y2", "y3", "y4", "y5"]},
    ...     cluster=["school", "neighbourhood"],
    ... )
    >>> mlfa.parameters(model).query("free and equals == '' and op == '=~'").index[-2:].tolist()
    ['school_effect =~ y1 @school', 'neighbourhood_effect =~ y1 @neighbourhood']
    """
    measured = read_factors(factors, "factors")
    items = items_of(measured)
    if not items:
        raise ModelError("factors names no items.")
    if both := [name for name in measured if name in items]:
        raise ModelError(
            f"{listing(both)} is both an item and a factor. For higher-order factors use sem()."
        )
    terms = loading_terms(measured, cross_loadings) + correlation_terms(measured, correlated)
    if isinstance(residuals, bool):
        residuals = items if residuals else []
    chosen = names(residuals, "residuals")
    terms += [Term(one_of(item, items, "Each of residuals"), "~~", item) for item in chosen]
    terms += covariance_terms(residual_covariances, items)
    if flag(saturated, "saturated"):
        # The full matrix includes every residual and residual covariance that was asked for.
        terms = [Term(a, "~~", b) for a, b in itertools.combinations_with_replacement(items, 2)]
        for argument, given in (
            ("cross_loadings", cross_loadings is not None),
            ("correlated=False", not correlated),
            ("hierarchical=True", flag(hierarchical, "hierarchical")),
        ):
            if given:
                note_no_effect(argument, "with saturated=True, which has no factors")
    else:
        note_idle_cross_loadings([measured], cross_loadings)
    clusters = names(cluster, "cluster")
    one_of(cluster_effects, ("common", "free", "independent"), "cluster_effects")
    if cluster_effects != "common" and not clusters:
        note_no_effect(f"cluster_effects={cluster_effects!r}", "without cluster=")
    sections = [Section(level=WITHIN if clusters else None, terms=terms)]
    sections += [
        Section(level=x, terms=_cluster_terms(x, items, cluster_effects)) for x in clusters
    ]
    families = (
        dict.fromkeys(items, "poisson") | dict(family) if isinstance(family, Mapping) else family
    )
    for stated in families.values() if isinstance(families, dict) else [families]:
        one_of(stated, ("poisson", "negative_binomial"), "family (for others use cfa)")
    return assemble(
        Program(sections),
        as_frame(data),
        Conventions(
            std_lv=True,
            fix_single_indicators=False,
            pooled_loadings=flag(hierarchical, "hierarchical") and not saturated,
        ),
        cluster=clusters,
        group=None,
        responses=ResponseOptions(families, offset=offset, truncation=truncation),
        priors=priors,
        fixed=fixed,
        marginalize=marginalize,
        survey=SurveyOptions(weights, psu, strata),
        options={"factory": "poisson_cfa"},
    )


def _cluster_terms(cluster: str, items: list[str], effects: ClusterEffects) -> list[Term]:
    """Return the terms of one cluster level. A shared label makes the "common" loadings equal."""
    if effects == "independent":
        return [Term(item, "~~", item) for item in items]
    label = (f"{cluster}_loading" if effects == "common" else "",)
    loadings = [Term(f"{cluster}_effect", "=~", item, {"label": label}) for item in items]
    return loadings + [Term(item, "~~", item, {"fixed": (0.0,)}) for item in items]
