"""The two-level factor model of Goldstein and Browne (2002)."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Literal

import pandas as pd
import pymc as pm

from pymlfa.arguments import Names, flag, names
from pymlfa.data.classifications import Classification, read_clusters
from pymlfa.data.columns import as_frame, categories, column, indicator, is_categorical, numbers
from pymlfa.errors import ModelError, listing, suggestion
from pymlfa.factories.arguments import FamilyChoice, one_column
from pymlfa.factories.pipeline import assemble
from pymlfa.spec.defaults import Conventions
from pymlfa.spec.program import Program, Section, Term

type Factors = Mapping[str, Names]


def multilevel_factor(
    data: pd.DataFrame,
    *,
    cluster: Names,
    within: Factors,
    between: Factors | Literal["saturated"] | None = None,
    covariates: Names = (),
    factor_covariates: Factors | None = None,
    residual_covariances: Sequence[tuple[str, str]] = (),
    cross_loadings: str | None = None,
    correlated: bool = True,
    family: FamilyChoice = None,
    priors: Mapping[str, str] | None = None,
    fixed: Mapping[str, float] | None = None,
    marginalize: bool = True,
) -> pm.Model:
    """Build a factor model with factors of unit variance within and between clusters.

    Each item has an intercept and a residual variance at both levels. An item that is constant
    inside every cluster, and loads only on between factors, lives at the between level alone.

    Parameters
    ----------
    data : pandas.DataFrame
        A row for each observation. Incomplete rows are kept, and the frame is not changed.
    cluster : str
        The column of cluster labels.
    within : mapping
        From each within-level factor's name to its items.
    between : mapping or "saturated", optional
        The same for the clusters. Without it the items' cluster effects are independent;
        ``"saturated"`` lets them all covary.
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
    family, priors, fixed, marginalize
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
    frame, cluster_name = as_frame(data), one_column(cluster, "cluster")
    if cluster_name is None:
        raise ModelError("cluster must name a column. For one level use cfa().")
    clusters = read_clusters(frame, cluster_name, None)
    saturated = isinstance(between, str) and between == "saturated"
    factors = [_factors(within, "within"), _factors(None if saturated else between, "between")]
    listed = [list(dict.fromkeys(itertools.chain(*level.values()))) for level in factors]
    every = list(dict.fromkeys(listed[0] + listed[1]))
    if not every:
        raise ModelError("within and between name no items.")
    items = [[x for x in every if x in listed[0] or _varies(frame, x, clusters)], every]
    predictors = names(covariates, "covariates")
    explained = _factors(factor_covariates, "factor_covariates")
    _check_roles(factors, every, predictors, explained)

    terms: list[list[Term]] = [[], []]
    for level, own in enumerate(terms):
        own += _loadings(factors[level], listed[level], cross_loadings)
        own += [Term(item, "~~", item) for item in items[level]]
        own += [Term(f, "~", x) for f in factors[level] for x in explained.get(f, ())]
        own += [
            Term(a, "~~", b, {} if flag(correlated, "correlated") else {"fixed": (0.0,)})
            for a, b in itertools.combinations(factors[level], 2)
        ]
    for predictor in predictors:
        level = 0 if _varies(frame, predictor, clusters) else 1
        terms[level] += [Term(item, "~", predictor) for item in items[level]]
    terms[0] += _residual_covariances(residual_covariances, items[0])
    if saturated:
        terms[1] += [Term(a, "~~", b) for a, b in itertools.combinations(every, 2)]
    return assemble(
        Program([Section(level="1", terms=terms[0]), Section(level="2", terms=terms[1])]),
        frame,
        Conventions(std_lv=True, fix_single_indicators=False, correlate_outcomes=False),
        cluster=cluster_name,
        group=None,
        family=family,
        priors=priors,
        fixed=fixed,
        marginalize=marginalize,
        options={"factory": "multilevel_factor"},
    )


def _factors(mapping: object, argument: str) -> dict[str, list[str]]:
    if mapping is None:
        return {}
    if not isinstance(mapping, Mapping):
        raise ModelError(f"{argument} must map each factor's name to a list of columns.")
    found = {str(name): names(own, f"{argument}[{name!r}]") for name, own in mapping.items()}
    for name, own in found.items():
        if not name or not own or len(set(own)) < len(own):
            raise ModelError(
                f"{argument}[{name!r}] needs a name, and columns that are each listed once."
            )
    return found


def _check_roles(
    factors: list[dict[str, list[str]]],
    items: list[str],
    predictors: list[str],
    explained: dict[str, list[str]],
) -> None:
    known = [*factors[0], *factors[1]]
    for name in explained:
        if name not in known:
            raise ModelError(
                f"factor_covariates names {name!r}, which is no factor.{suggestion(name, known)}"
            )
    if both := [x for x in items if x in predictors or x in known]:
        raise ModelError(
            f"{listing(both)} is both an item and a covariate or a factor. For higher-order "
            "factors and paths among items use sem()."
        )


def _varies(frame: pd.DataFrame, name: str, clusters: Classification) -> bool:
    values = column(frame, name)
    if not is_categorical(values):
        return bool(clusters.varies(numbers(values)).any())
    return any(clusters.varies(indicator(values, own)).any() for own in categories(values))


def _loadings(factors: dict[str, list[str]], items: list[str], cross: str | None) -> list[Term]:
    if cross is not None and not isinstance(cross, str):
        raise ModelError("cross_loadings must be a prior such as 'normal(0, 0.1)'.")
    terms = []
    for factor, own in factors.items():
        terms += [Term(factor, "=~", item) for item in own]
        if cross is not None:
            terms += [Term(factor, "=~", x, {"prior": (cross,)}) for x in items if x not in own]
    return terms


def _residual_covariances(pairs: Sequence[tuple[str, str]], items: list[str]) -> list[Term]:
    terms = []
    for pair in pairs or ():
        found = names(pair, "Each residual covariance")
        if len(set(found)) != 2 or len(found) != 2 or not set(found) <= set(items):
            raise ModelError(
                f"residual_covariances must list pairs of within-level items, and has {pair!r}."
            )
        terms.append(Term(found[0], "~~", found[1]))
    return terms
