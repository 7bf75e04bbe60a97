"""Build an exploratory factor model, at one level or several."""

import itertools
from collections.abc import Mapping
from dataclasses import replace

import pandas as pd
import pymc as pm

from pymlfa.arguments import Names, count, flag, names, one_of
from pymlfa.data.columns import as_frame, column
from pymlfa.errors import ModelError
from pymlfa.factories.arguments import (
    one_column,
    other_columns,
    read_group_conventions,
    read_items,
    refuse_reserved,
)
from pymlfa.factories.pipeline import assemble
from pymlfa.factories.responses import Limits, PerResponse, ResponseOptions
from pymlfa.factories.survey import SurveyOptions, Weights
from pymlfa.spec.program import Program, Section, Term
from pymlfa.spec.rotation import Target, read_rotation
from pymlfa.spec.table import WITHIN


def efa(
    data: pd.DataFrame,
    *,
    factors: int,
    items: Names | None = None,
    rotation: str = "geomin",
    orthogonal: bool = False,
    target: Target = None,
    family: PerResponse[str] = None,
    ordered: bool | Names | None = None,
    link: PerResponse[str] = None,
    offset: PerResponse[str] = None,
    trials: PerResponse[str | int] = None,
    truncation: PerResponse[int] = None,
    censored: PerResponse[Limits] = None,
    group: str | None = None,
    group_equal: Names = (),
    cluster: Names | None = None,
    between_factors: int | Mapping[str, int | None] | None = None,
    random_loadings: bool = False,
    priors: Mapping[str, str] | None = None,
    fixed: Mapping[str, float] | None = None,
    marginalize: bool = True,
    weights: Weights = None,
    psu: str | None = None,
    strata: str | None = None,
) -> pm.Model:
    """Build an exploratory factor model, in which every item loads on every factor.

    `sample` rotates each draw, so every rotated loading and correlation has an interval. The
    factors are ``f1``, ``f2`` and so on, in order of the variance that they explain. For covariates
    and structural paths, write an ``efa()`` block in `sem`.

    Parameters
    ----------
    data : pandas.DataFrame
        A row for each observation. Incomplete rows are kept, and the frame is not changed.
    factors : int
        The number of factors, within the clusters if there are any.
    items : list of str, optional
        The default is every column that no other argument names.
    rotation : str, default "geomin"
        ``geomin``, ``oblimin``, ``quartimin``, ``varimax``, ``target``, or ``bi-geomin``, whose
        first factor is a general one. Options go in brackets, as in ``"geomin(orthogonal, 0.5)"``.
        A number is geomin's epsilon or oblimin's gamma. The standardised loadings are rotated,
        or with ``covariance`` the raw ones, or with ``kaiser`` rows of length 1.
    orthogonal : bool, default False
        Keep the factors uncorrelated. ``varimax`` always does.
    target : mapping or pandas.DataFrame, optional
        For ``rotation="target"``. It gives the factors their names and order. A mapping goes from
        each factor to its main items, which get a target of 0 on the other factors. An item that is
        not listed has no target. A frame is of items by factors, with NaN for no target.
    family, ordered, link, offset, trials, truncation, censored, group
        As in `sem`.
    group_equal : list of str, optional
        As in `sem`. Groups with equal loadings share the first one's rotation. Otherwise each has
        its own, with its factors in the order of the first group's.
    cluster : str or list of str, optional
        The columns of cluster labels, nested or crossed.
    between_factors : int or mapping, optional
        The number of factors between the clusters, for each cluster column or by column. With 0
        the items' cluster effects are independent. Without it they covary freely, unless
        `random_loadings` is set.
    random_loadings : bool, default False
        Let all the loadings within the clusters vary over the clusters of one column, with a
        variance for each item (Asparouhov and Muthen, 2012, section 3). `summary` then shows the
        rotated mean loadings, and `cluster_parameters` each cluster's own rotated solution.
    priors, fixed, marginalize
        As in `sem`. A prior on the loadings must be normal about 0, and is for the loadings on
        uncorrelated factors.
    weights, psu, strata
        A survey design, as in `sem`.

    Returns
    -------
    pymc.Model
        Its own variables are of the unrotated factors. Fit it with `sample`.

    See Also
    --------
    plot_scree, compare : Choose the number of factors.
    rotate : The same fit under another rotation.

    Examples
    --------
    >>> import pymlfa as mlfa
    >>> pupils = mlfa.datasets.holzinger_swineford()
    >>> model = mlfa.efa(pupils, factors=3, items=[f"x{k}" for k in range(1, 10)])
    >>> fit = mlfa.sample(model, random_seed=1, progressbar=False)
    >>> mlfa.loading_matrix(fit).idxmax().to_dict()
    {'f1': 'x5', 'f2': 'x7', 'f3': 'x3'}
    """
    frame, clusters, group = as_frame(data), names(cluster, "cluster"), one_column(group, "group")
    if items is None:
        given = (x.values() if isinstance(x, Mapping) else [x] for x in (offset, trials))
        taken = [*clusters, group, *itertools.chain(*given)]
        items = other_columns(frame, [*taken, *SurveyOptions(weights, psu, strata).columns])
    listed, is_random = read_items(items), flag(random_loadings, "random_loadings")
    for name in listed:
        column(frame, name)
    if is_random and len(clusters) != 1:
        raise ModelError("random_loadings needs cluster= to name one column of cluster labels.")
    chosen = read_rotation(rotation, orthogonal, target, by_variance=True)
    within = _factor_names(count(factors, "factors"), chosen.target)
    refuse_reserved(listed, within)
    sections = [Section(level=WITHIN if clusters else None, terms=_loadings(within, listed))]
    if is_random:
        sections[0].terms = [
            replace(term, modifiers={"rv": (f"loading[{term.lhs}, {term.rhs}]",)})
            for term in sections[0].terms
        ]
    for name, size in _between_sizes(between_factors, clusters).items():
        if chosen.target and size not in (None, 0, 1, len(within)):
            raise ModelError(
                "With a target, between_factors must be 0, 1 or the same as factors. For another "
                "number, write efa() blocks in sem."
            )
        between = within if size == len(within) else _factor_names(size or 0, ())
        refuse_reserved(listed, between)
        pairs = itertools.combinations(listed, 2) if size is None and not is_random else ()
        terms = _loadings(between, listed) + [Term(x, "~~", x) for x in listed]
        sections.append(Section(level=name, terms=terms + [Term(a, "~~", b) for a, b in pairs]))
    conventions = read_group_conventions(group, group_equal, ())
    return assemble(
        Program(sections),
        frame,
        replace(conventions, rotation=chosen, fix_single_indicators=False),
        cluster=clusters,
        group=group,
        responses=ResponseOptions(family, link, offset, trials, truncation, ordered, censored),
        priors=priors,
        fixed=fixed,
        marginalize=marginalize,
        survey=SurveyOptions(weights, psu, strata),
        options={"factory": "efa", "rotation": str(chosen)},
    )


def _factor_names(size: int, target: tuple[tuple[str, str, float], ...]) -> list[str]:
    """Return the target's names for the factors, or else f1, f2 and so on."""
    stated = list(dict.fromkeys(factor for factor, _, _ in target))
    if stated and len(stated) != size:
        raise ModelError(f"factors is {size}, and the target has {len(stated)} factors.")
    return stated or [f"f{number}" for number in range(1, size + 1)]


def _loadings(factors: list[str], items: list[str]) -> list[Term]:
    return [Term(factor, "=~", item, efa="efa") for factor in factors for item in items]


def _between_sizes(given: object, clusters: list[str]) -> dict[str, int | None]:
    """Return each cluster column's number of factors, or None for free covariances."""
    if given is not None and not clusters:
        raise ModelError("between_factors needs cluster= to name the column of cluster labels.")
    by_column = given if isinstance(given, Mapping) else dict.fromkeys(clusters, given)
    sizes = {
        one_of(name, clusters, "Each key of between_factors"): count(size, "between_factors", 0)
        for name, size in by_column.items()
        if size is not None
    }
    return {name: sizes.get(name) for name in clusters}
