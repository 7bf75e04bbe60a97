"""Build the joint model of mixed responses, for multiple imputation and prediction.

It is the latent normal model of Goldstein et al. (2008, chapter 3). A binary or ordinal response is
a normal variable cut at thresholds. A nominal response has a normal "latent utility" for each
category but one. All these normal variables covary freely at each level.
"""

import itertools
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd
import pymc as pm

from pymlfa.arguments import Names, flag, one_of
from pymlfa.data.checks import check_columns
from pymlfa.data.cluster_checks import check_labels
from pymlfa.data.columns import as_frame, is_categorical, numbers
from pymlfa.data.dataset import read_dataset
from pymlfa.data.dependence import check_dependence
from pymlfa.data.discrete import family_of_dtype, find_categories, find_unordered
from pymlfa.data.levels import read_levels
from pymlfa.data.unmodelled_columns import offering_to_carry
from pymlfa.data.variables import expand_predictors
from pymlfa.engines.build import build_model
from pymlfa.errors import DataError, DataWarning, UnsupportedError, listing, warn
from pymlfa.factories.arguments import one_column
from pymlfa.factories.mixed_roles import Roles, read_roles
from pymlfa.factories.responses import GAUSSIAN, PerResponse, ResponseOptions
from pymlfa.families.base import Family
from pymlfa.families.registry import EVERY_FAMILY, FAMILIES
from pymlfa.spec.build import build_table
from pymlfa.spec.defaults import Conventions
from pymlfa.spec.limits import MAX_FREE_PARAMETERS
from pymlfa.spec.prior_choice import choose_priors
from pymlfa.spec.program import Program, Section, Term
from pymlfa.spec.table import WITHIN, Table
from pymlfa.spec.validity import validate

_FAMILIES = (GAUSSIAN, "bernoulli", "ordinal", "nominal")
# A column with at most so many whole numbers may hold category codes, as a seven-point item does.
_MAX_CATEGORY_CODES = 7


def mixed_response(
    data: pd.DataFrame,
    *,
    responses: Names | None = None,
    cluster: str | None = None,
    predictors: Names | Mapping[str, Names] = (),
    random: Names | Mapping[str, Names] = (),
    family: PerResponse[str] = None,
    levels: Mapping[str, str | int] | None = None,
    priors: Mapping[str, str] | None = None,
    marginalize: bool = True,
) -> pm.Model:
    """Build a joint model of continuous, binary, ordinal and nominal responses at two levels.

    Every response is a normal variable, or is cut from latent ones. They all covary within the
    clusters. Between them, the random intercepts and slopes covary with each other and with the
    cluster-level responses (Goldstein et al., 2008, chapter 3). Sample it, and call `impute` or
    `predict`.

    Parameters
    ----------
    data : pandas.DataFrame
        A row for each observation. Incomplete rows are kept, and the frame is not changed.
    responses : list of str, optional
        By default every other column, except those that are constant or empty, or that look like
        identifiers, dates or free text.
    cluster : str, optional
        The column of cluster labels.
    predictors : list of str, or mapping, optional
        Complete columns to condition on. In a list, each predicts every response that it can: one
        that varies by row cannot predict a cluster-level response. A mapping gives a list for a
        response, or for all the responses of a level, ``"within"`` or the cluster column.
    random : list of str, or mapping, optional
        The predictors whose slopes vary over clusters, for every row-level response or for each.
        Intercepts always vary.
    family : str or mapping, optional
        ``"gaussian"``, ``"bernoulli"``, ``"ordinal"`` or ``"nominal"``. By default the dtype
        decides, and numbers with only two values are Bernoulli.
    levels : mapping, optional
        From a column to ``"within"`` or the cluster column. By default a column that is constant
        inside every cluster belongs to the clusters. Stating it makes a conflict an error.
    priors : mapping, optional
        From a parameter's name or class to a distribution, as in `sem`.
    marginalize : bool, default True
        With False, `sample` runs NUTS on the PyMC graph, and not the far quicker Gibbs steps.

    Returns
    -------
    pymc.Model

    Examples
    --------
    >>> import pymlfa as mlfa
    >>> pupils = mlfa.datasets.simulate_class_sizes(missing=0.2, random_seed=1)
    >>> model = mlfa.mixed_response(pupils, cluster="classroom")
    >>> mlfa.parameters(model).query("lhs == rhs == 'class_size'").index[0]
    'class_size ~~ class_size @classroom'
    """
    frame, marginalize = as_frame(data), flag(marginalize, "marginalize")
    clusters = read_levels(frame, one_column(cluster, "cluster"), None)
    stated = [str(name) for name in family] if isinstance(family, Mapping) else []
    roles = read_roles(
        frame, next(iter(clusters), None), responses, predictors, random, levels, stated
    )
    with offering_to_carry(responses is None):
        families = _discrete_families(frame, list(roles.predictors), family)
    nominal = {name: x for name, x in families.items() if x.family == "nominal"}
    discrete = {name: x for name, x in families.items() if name not in nominal}
    latent_utilities = {name: x.latent_utilities(name) for name, x in nominal.items()}
    names = [WITHIN, *(x.name for x in clusters)]
    program = _saturated_program(frame, roles, latent_utilities, names)
    table = build_table(program, Conventions(), levels=names, discrete=discrete)
    table, sources = expand_predictors(replace(table, nominal=nominal), program, frame)
    sources |= {
        x: ((y, label),) for y, labels in latent_utilities.items() for x, label in labels.items()
    }
    dataset = read_dataset(frame, table, sources, clusters, None)
    with offering_to_carry(responses is None):
        check_columns(dataset, table, list(sources))
    for classification in clusters:
        check_labels(dataset, table, 1, classification)
        _warn_of_few_clusters(table, classification.name, classification.size)
    with offering_to_carry(responses is None):
        check_dependence(dataset, validate(table))
    table = choose_priors(table, priors, [])
    return build_model(table, dataset, marginalize, {"factory": "mixed_response"})


def _discrete_families(
    frame: pd.DataFrame, responses: list[str], family: PerResponse[str]
) -> dict[str, Family]:
    """Return the family of each response that is not Gaussian, as stated or as inferred."""
    stated = ResponseOptions(family).by_response("family", responses, responses)
    families: dict[str, Family] = {}
    coded: list[str] = []
    for name in responses:
        values = frame[name]
        kind = stated.get(name) or family_of_dtype(values)
        if isinstance(kind, str) and kind in FAMILIES and kind not in _FAMILIES:
            raise UnsupportedError(
                f"mixed_response has no {kind} family. Model {name!r} as ordinal, or as gaussian "
                "with bounds= and rounding= in impute."
            )
        if name not in stated and not is_categorical(values) and _two_whole_numbers(values):
            kind = "bernoulli"
        if one_of(kind, _FAMILIES, "family") == "nominal":
            support = find_unordered(values)
        elif kind != GAUSSIAN:
            support = find_categories(
                values, kind == "bernoulli" and not _two_whole_numbers(values)
            )
        else:
            if name not in stated and _looks_coded(values):
                coded.append(name)
            continue
        families[name] = EVERY_FAMILY[kind if len(support[0]) > 2 else "bernoulli"](
            "probit", *support
        )
    if coded:
        warn(
            f"{listing(coded)} holds a few whole numbers, and is modelled and imputed as "
            f"continuous. If they are codes, pass family={dict.fromkeys(coded, 'ordinal')}, or "
            "'nominal' in its place, and if not, 'gaussian'.",
            DataWarning,
        )
    return families


def _looks_coded(values: pd.Series) -> bool:
    """Return whether an incomplete column holds a few whole numbers, each several times."""
    floats = numbers(values)
    few = 2 < values.nunique() <= min(_MAX_CATEGORY_CODES, values.count() / 3)
    return bool(few and np.isnan(floats).any() and not np.nansum(floats % 1))


def _two_whole_numbers(values: pd.Series) -> bool:
    if is_categorical(values) or values.nunique() != 2:
        return False
    return not np.nansum(numbers(values) % 1)


def _saturated_program(
    frame: pd.DataFrame,
    roles: Roles,
    latent_utilities: dict[str, dict[str, str]],
    levels: list[str],
) -> Program:
    """Return the model's terms: the regressions, and every covariance at each level.

    The latent utilities of one nominal response are fixed to be independent with variance 1 at that
    response's level, which identifies their scale.
    """
    variables = {name: list(latent_utilities.get(name, [name])) for name in roles.predictors}
    source = {x: name for name, parts in variables.items() for x in parts}
    row_variables, cluster_variables = (
        [x for y in roles.responses(k) for x in variables[y]] for k in (0, 1)
    )
    slopes = {(y, x): f"slope[{y}:{x}]" for y in row_variables for x in roles.random[source[y]]}
    new_names = [*slopes.values(), *(x for labels in latent_utilities.values() for x in labels)]
    if taken := [name for name in new_names if name in frame.columns]:
        raise DataError(f"{listing(taken)} is a column, and a part of the model. Rename it.")
    columns = [row_variables, [*row_variables, *slopes.values(), *cluster_variables]][: len(levels)]
    if sum(len(covarying) ** 2 for covarying in columns) > 2 * MAX_FREE_PARAMETERS:
        raise DataError(
            f"The responses make {len(columns[-1]):,} normal variables, whose covariances pass the "
            f"limit of {MAX_FREE_PARAMETERS:,} parameters. Choose fewer with responses=, or merge "
            "categories, each of which has its own."
        )
    sections = [Section(level=name if len(levels) > 1 else None) for name in levels]
    for name, predictors in roles.predictors.items():
        for y, x in itertools.product(variables[name], predictors):
            modifiers = {"rv": (slopes[y, x],)} if (y, x) in slopes else {}
            sections[roles.levels[x]].terms.append(Term(y, "~", x, modifiers))  # type: ignore[arg-type]
    for level, (section, covarying) in enumerate(zip(sections, columns, strict=True)):
        for a, b in itertools.combinations_with_replacement(covarying, 2):
            name = source.get(a, "")
            siblings = (
                name in latent_utilities and name == source.get(b) and roles.levels[name] == level
            )
            section.terms.append(Term(a, "~~", b, {"fixed": (float(a == b),)} if siblings else {}))
    return Program(sections)


def _warn_of_few_clusters(table: Table, name: str, count: int) -> None:
    size = sum(row.is_variance and row.level == 1 for row in table.rows)
    if count <= size:
        warn(
            f"{name!r} has {count} clusters for {size} random effects and cluster-level responses, "
            "too few to estimate how they covary, so imputations lean on the priors. Choose fewer "
            f"responses, or make {name!r} a categorical predictor in place of the cluster.",
            DataWarning,
        )
