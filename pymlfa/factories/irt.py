"""Build item response models whose item parameters are random (Asparouhov and Muthen, 2012).

The factories write terms of lavaan's syntax. The helpers at the end give a term's modifiers: a
fixed value, a label that ties it to others, or the name of a random effect that it varies by.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Literal

import pandas as pd
import pymc as pm

from pymlfa.arguments import Names, flag, one_of
from pymlfa.data.columns import as_frame, column, is_categorical
from pymlfa.data.discrete import BINARY_CODES
from pymlfa.errors import ModelError
from pymlfa.factories.arguments import read_items, refuse_reserved, required_column
from pymlfa.factories.pipeline import assemble
from pymlfa.factories.responses import PerResponse, ResponseOptions
from pymlfa.factories.survey import SurveyOptions, Weights
from pymlfa.spec.defaults import Conventions
from pymlfa.spec.modifiers import Kind, Values
from pymlfa.spec.program import Program, Section, Term
from pymlfa.spec.table import WITHIN

type AbilityLoadings = Literal["cluster", "average", "free"]

_ABILITY, _MEAN, _SPREAD = "ability", "mean_ability", "ability_spread"
_CONVENTIONS = Conventions(fix_single_indicators=False, correlate_outcomes=False)


def random_loading_irt(
    data: pd.DataFrame,
    *,
    items: Names,
    cluster: str,
    ability_means: bool = True,
    ability_loadings: AbilityLoadings = "cluster",
    discriminations_on_ability: bool = False,
    ability_variances: bool = False,
    random_discriminations: bool = True,
    random_difficulties: bool = True,
    link: PerResponse[str] = None,
    priors: Mapping[str, str] | None = None,
    fixed: Mapping[str, float] | None = None,
    marginalize: bool = True,
    weights: Weights = None,
    psu: str | None = None,
    strata: str | None = None,
) -> pm.Model:
    """Build a two-parameter IRT model whose items differ between clusters, such as countries.

    By default each cluster has its own discriminations, difficulties and mean ability: model M2
    of Asparouhov and Muthen (2012, section 4.1). `cluster_parameters`, `cluster_ranks` and
    `cluster_differences` report them.

    Parameters
    ----------
    data : pandas.DataFrame
        A row for each person. Incomplete rows are kept, and the frame is not changed.
    items : list of str
        Binary or ordinal columns. Numbers count as ordered categories.
    cluster : str
        The column of cluster labels.
    ability_means : bool, default True
        Whether clusters differ in ``mean_ability``. False is M1.
    ability_loadings : {"cluster", "average", "free"}, default "cluster"
        How a cluster's mean ability reaches the items: through its own discriminations (M2),
        through the average ones (M6), or through loadings of its own (M3 to M5).
    discriminations_on_ability : bool, default False
        Let each discrimination depend on the cluster's mean ability (M4 to M6).
    ability_variances : bool, default False
        Give each cluster its own variance of ability, ``0.51 + ability_spread^2``, where that
        random loading has mean 0.7 (M5 and M6).
    random_discriminations, random_difficulties : bool, default True
        False makes those parameters the same in all clusters.
    link : str or mapping, optional
        ``probit``, the default, or ``logit``.
    priors, fixed, marginalize
        As in `sem`.
    weights, psu, strata
        A survey design, as in `sem`.

    Returns
    -------
    pymc.Model

    Warns
    -----
    DataWarning
        If there are too few clusters for the model.

    Examples
    --------
    >>> import pymlfa as mlfa
    >>> pupils = mlfa.datasets.simulate_countries(2000, 20, items=4, random_seed=1)
    >>> model = mlfa.random_loading_irt(pupils, items=["u1", "u2", "u3", "u4"], cluster="country")
    >>> model.coords["variance"][0]
    'mean_ability ~~ mean_ability @country'
    """
    frame, cluster = as_frame(data), required_column(cluster, "cluster")
    listed, means = read_items(items), flag(ability_means, "ability_means")
    refuse_reserved(listed, (_ABILITY, _MEAN))
    one_of(ability_loadings, ("cluster", "average", "free"), "ability_loadings")
    random = flag(random_discriminations, "random_discriminations")
    dependent = flag(discriminations_on_ability, "discriminations_on_ability")
    if not means and (dependent or ability_loadings != "cluster"):
        raise ModelError("ability_loadings and discriminations_on_ability need ability_means=True.")
    if dependent and not random:
        raise ModelError("discriminations_on_ability needs random_discriminations=True.")
    labels = {x: _label(f"a[{x}]", ability_loadings == "average") for x in listed}
    within = [
        Term(_ABILITY, "=~", x, _free() | labels[x] | _random(f"discrimination[{x}]", random))
        for x in listed
    ]
    within += _variance_terms(flag(ability_variances, "ability_variances"))
    between = []
    if means and ability_loadings == "cluster":
        within.append(Term(_ABILITY, "~1", "", _random(_MEAN)))
    elif means:
        between += [Term(_MEAN, "=~", x, _free() | labels[x]) for x in listed]
    if dependent:
        between += [Term(_MEAN, "=~", f"discrimination[{x}]") for x in listed]
    if means:
        free = ability_loadings == "free"
        between.append(Term(_MEAN, "~~", _MEAN, _fixed(1.0) if free else {"start": (0.25,)}))
    residual = {} if flag(random_difficulties, "random_difficulties") else _fixed(0.0)
    between += [Term(x, "~~", x, residual) for x in listed]
    if not (means or random or random_difficulties or ability_variances):
        raise ModelError("With these options nothing differs between the clusters. Use cfa().")
    return assemble(
        Program([Section(level=WITHIN, terms=within), Section(level=cluster, terms=between)]),
        frame,
        _CONVENTIONS,
        cluster=cluster,
        group=None,
        responses=ResponseOptions(_families(frame, listed), link),
        priors=priors,
        fixed=fixed,
        marginalize=marginalize,
        survey=SurveyOptions(weights, psu, strata),
        options={"factory": "random_loading_irt"},
    )


def _variance_terms(varying: bool) -> list[Term]:
    """Return the terms for the variance of ability: 1, or else 0.51 + ability_spread^2.

    The second is the paper's equation 23, written as a second-order factor with a random loading.
    """
    if not varying:
        return [Term(_ABILITY, "~~", _ABILITY, _fixed(1.0))]
    return [
        Term("ability_part", "=~", _ABILITY, _fixed(0.7) | _random(_SPREAD)),
        Term("ability_part", "~~", "ability_part", _fixed(1.0)),
        Term(_ABILITY, "~~", _ABILITY, _fixed(0.51)),
    ]


def random_item_irt(
    data: pd.DataFrame,
    *,
    response: str,
    person: str,
    item: str,
    random_discriminations: bool = True,
    link: str | None = None,
    priors: Mapping[str, str] | None = None,
    fixed: Mapping[str, float] | None = None,
    marginalize: bool = True,
) -> pm.Model:
    """Build a two-parameter IRT model in which both persons and items are random samples.

    An item's discrimination and difficulty are normal, each with a mean and a variance (Asparouhov
    and Muthen, 2012, section 4.2). `cluster_parameters` reports them for each item, and
    `factor_scores` each person's ``ability``.

    Parameters
    ----------
    data : pandas.DataFrame
        A row for each answer. A person need not have answered every item.
    response : str
        The binary or ordinal column of answers.
    person, item : str
        The columns of labels.
    random_discriminations : bool, default True
        False gives all items one discrimination, as in the Rasch model.
    link : str, optional
        ``probit``, the default, or ``logit``.
    priors, fixed, marginalize
        As in `sem`.

    Returns
    -------
    pymc.Model

    Examples
    --------
    >>> import pymlfa as mlfa
    >>> answers = mlfa.datasets.simulate_random_items(random_seed=1)
    >>> model = mlfa.random_item_irt(answers, response="correct", person="person", item="item")
    >>> model.coords["variance"]
    ('correct ~~ correct @item', 'discrimination ~~ discrimination @item')
    """
    frame, response = as_frame(data), required_column(response, "response")
    person, item = required_column(person, "person"), required_column(item, "item")
    refuse_reserved([response], (_ABILITY,))
    random = _random("discrimination", flag(random_discriminations, "random_discriminations"))
    person_terms = [
        Term(_ABILITY, "=~", response, _free() | random),
        Term(_ABILITY, "~~", _ABILITY, _fixed(1.0)),
        Term(response, "~~", response, _fixed(0.0)),
    ]
    sections = [
        Section(level=WITHIN, terms=[Term(response, "~~", response, implied=True)]),
        Section(level=person, terms=person_terms),
        Section(level=item, terms=[Term(response, "~~", response)]),
    ]
    return assemble(
        Program(sections),
        frame,
        _CONVENTIONS,
        cluster=[person, item],
        group=None,
        responses=ResponseOptions(_families(frame, [response]), link),
        priors=priors,
        fixed=fixed,
        marginalize=marginalize,
        options={"factory": "random_item_irt"},
    )


def _families(frame: pd.DataFrame, items: Sequence[str]) -> dict[str, str]:
    """Return "bernoulli" or "ordinal" for each numeric item. The others' dtypes decide theirs."""
    numeric = [name for name in items if not is_categorical(column(frame, name))]
    distinct = {name: set(frame[name].dropna().unique()) for name in numeric}
    return {
        name: "bernoulli" if any(values <= set(codes) for codes in BINARY_CODES) else "ordinal"
        for name, values in distinct.items()
    }


def _fixed(value: float) -> dict[Kind, Values]:
    return {"fixed": (value,)}


def _free() -> dict[Kind, Values]:
    """Return the modifier of lavaan's `NA*`, which frees a parameter that is fixed by default."""
    return _fixed(math.nan)


def _random(name: str, wanted: bool = True) -> dict[Kind, Values]:
    return {"rv": (name,)} if wanted else {}


def _label(name: str, wanted: bool) -> dict[Kind, Values]:
    return {"label": (name,)} if wanted else {}
