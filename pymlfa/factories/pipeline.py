"""The steps from a program and a frame to a model, shared by the latent variable factories."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm

from pymlfa.arguments import Names, flag, names
from pymlfa.data.checks import check_columns
from pymlfa.data.classifications import Classification
from pymlfa.data.cluster_checks import check_cluster_numbers, check_clusters, check_random_variances
from pymlfa.data.dataset import Dataset, read_dataset
from pymlfa.data.dependence import check_dependence
from pymlfa.data.discrete import read_discrete
from pymlfa.data.levels import read_levels
from pymlfa.data.occasions import with_occasions
from pymlfa.data.predictors import incomplete_columns_in_products, model_predictors
from pymlfa.data.variables import check_names, expand_predictors
from pymlfa.engines.build import build_model
from pymlfa.errors import DataError, ModelError, listing, warn
from pymlfa.factories.arguments import note_no_effect, read_model_groups
from pymlfa.factories.measurement.misclassification import MisclassificationOptions
from pymlfa.factories.membership import Memberships, add_membership
from pymlfa.factories.responses import ResponseOptions, describe_responses
from pymlfa.factories.small_variance import SmallVariancePriors
from pymlfa.factories.survey import SurveyOptions
from pymlfa.factories.time import TimeOptions, note_uncentred, refuse_beside_lags
from pymlfa.factories.unknown_categories import UnknownCategories
from pymlfa.families.base import Family
from pymlfa.spec.build import build_table, read_blocks
from pymlfa.spec.defaults import Conventions
from pymlfa.spec.differences import note_differences
from pymlfa.spec.exploratory import check_blocks
from pymlfa.spec.fixing import fix_values
from pymlfa.spec.hierarchical import pool_loadings
from pymlfa.spec.parts import check_part_names, column_behind, with_parts
from pymlfa.spec.prior_choice import choose_priors
from pymlfa.spec.program import Program, Section, Term
from pymlfa.spec.roles import find_roles
from pymlfa.spec.table import THRESHOLD, WITHIN, BlockKey, Table
from pymlfa.spec.validity import validate
from pymlfa.spec.wiggle import DEFAULT_SD, has_difference_prior, loosen_equalities
from pymlfa.structure.rotation import check_rotatable


def assemble(
    program: Program,
    frame: pd.DataFrame,
    conventions: Conventions,
    *,
    cluster: Names | None,
    group: str | None,
    responses: ResponseOptions,
    priors: Mapping[str, str] | None,
    fixed: Mapping[str, float] | None,
    marginalize: bool,
    options: Mapping[str, Any],
    survey: SurveyOptions | None = None,
    membership: Memberships = None,
    misclassified: MisclassificationOptions | None = None,
    small_variance: SmallVariancePriors | None = None,
    wiggle: Sequence[str] = (),
    wiggle_sd: float = 0.0,
    time: TimeOptions | None = None,
) -> pm.Model:
    """Read the table and its data, check them, model the predictors that need it, and build.

    `wiggle` selects the equalities that are to be approximate, with differences of sd `wiggle_sd`.
    """
    marginalize = flag(marginalize, "marginalize")
    table, data, stated_gaussian = read_model(
        program, frame, conventions, cluster, group, responses, fixed
    )
    table, data = (time or TimeOptions()).add_to(table, data)
    unknown = UnknownCategories(frame, table, data, misclassified or MisclassificationOptions())
    # The checks concern the path model, in which observed categories stand in for the true ones.
    checked = unknown.stand_ins
    check_columns(checked, table, stated_gaussian)
    check_clusters(checked, table)
    check_random_variances(checked, table)
    if small_variance is not None:
        table = small_variance.add_to(table, checked, conventions.group_equal)
    table = model_predictors(table, checked)
    if unknown.exist:
        table, data = unknown.add_to(table)
        data = with_occasions(table, data)
    table = _validated(fix_values(table, fixed))
    check_dependence(checked, table.path_model)
    tau_prior = isinstance(priors, Mapping) and "tau" in priors
    program.notices += note_differences(table.path_model, conventions, tau_prior)
    table = choose_priors(
        pool_loadings(table) if conventions.pooled_loadings else table, priors, program.notices
    )
    if conventions.pooled_loadings and not any(row.free and row.prior_scale for row in table.rows):
        note_no_effect("hierarchical=True", "while every loading is fixed or has its own prior")
    table = loosen_equalities(table, wiggle, wiggle_sd)
    if wiggle_sd == DEFAULT_SD:
        program.notices += _note_unsuitable_wiggle(table, checked)
    if table.efa_blocks:
        check_blocks(table)
        check_rotatable(table)
    check_cluster_numbers(checked, table.path_model)
    table, data = (survey or SurveyOptions()).add_to(table, data)
    table, data = add_membership(table, data, membership)
    refuse_beside_lags(table, data, marginalize)
    for notice in dict.fromkeys(program.notices + note_uncentred(table)):
        warn(notice)
    return build_model(table, data, marginalize, options)


def _note_unsuitable_wiggle(table: Table, data: Dataset) -> list[str]:
    """Name the variables for whose intercepts the default `wiggle_sd` is far too small or large."""
    rows = (row for row in table.rows if row.op == "~1" and has_difference_prior(row))
    names = {x.lhs: None for x in rows if x.lhs in data.values and table.is_continuous(x.lhs)}
    if not (unsuitable := [x for x in names if not 0.25 < np.nanstd(data.values[x]) < 4]):
        return []
    return [
        f"The default wiggle_sd of {DEFAULT_SD} is in the data's units, and suits an sd near 1, "
        f"which {listing(unsuitable)} lacks. Pass a wiggle_sd of about a tenth of their sd."
    ]


def _validated(table: Table) -> Table:
    """Check the path model, and take over the covariances that the check has fixed at 0."""
    rows, checked = list(table.rows), validate(table.path_model).rows
    for position in table.path_rows:
        rows[position] = checked[position]
    return table.with_rows(rows)


def read_model(
    program: Program,
    frame: pd.DataFrame,
    conventions: Conventions,
    cluster: Names | None,
    group: str | None,
    responses: ResponseOptions,
    fixed: Mapping[str, float] | None,
) -> tuple[Table, Dataset, set[str]]:
    """Return the table and its data, both unchecked, and the responses stated to be Gaussian."""
    groups = read_model_groups(frame, group)
    clusters = read_levels(frame, cluster, groups)
    labels = ("",) if groups is None else [str(label) for label in groups.labels]
    levels = [WITHIN, *(x.name for x in clusters)]
    _check_numbered_levels(program, names(cluster, "cluster"), levels[1:])
    blocks = read_blocks(program, labels, levels)
    modelled = _responses(blocks, [*levels[1:], group])
    columns = list(dict.fromkeys(column_behind(name, frame.columns) for name in modelled))
    if unknown := [name for name in columns if name not in frame]:
        # The table's own check points at the line, and suggests a column.
        check_names(program, build_table(program, conventions, labels, levels), frame)
        raise DataError(f"The data have no column {listing(unknown)}.")
    cut = {term.lhs for terms in blocks.values() for term in terms if term.op == THRESHOLD}
    families, stated_gaussian = describe_responses(frame, columns, cut, responses)
    check_part_names(modelled, families, frame.columns)
    _imply_rows(program, blocks, frame, families, clusters)
    table = build_table(
        replace(program, families=families),
        conventions,
        labels,
        levels,
        with_parts(families),
        fixed if isinstance(fixed, Mapping) else (),
    )
    table = replace(table, nominal={x: y for x, y in families.items() if x not in table.discrete})
    check_names(program, table, frame)
    table, sources = expand_predictors(table, program, frame)
    data = read_dataset(frame, table, sources, clusters, groups)
    if not (incomplete := incomplete_columns_in_products(table, data)) <= program.incomplete:
        # Such a part is a variable of the model, which changes the products' rows.
        program.incomplete |= incomplete
        return read_model(program, frame, conventions, cluster, group, responses, fixed)
    return table, data, stated_gaussian


def _check_numbered_levels(program: Program, given: list[str], ordered: list[str]) -> None:
    """Mplus lists the highest level first, so a number could mean either column."""
    numbered = [
        x.level for x in program.sections if x.level and x.level.isdigit() and x.level not in given
    ]
    if given != ordered and set(numbered) - {"1"}:
        raise ModelError(
            f"cluster lists {listing(given)}, but from the lowest level up they are "
            f"{listing(ordered)}, "
            f"so the levels' numbers are ambiguous. Name each level, as in 'level: {ordered[0]}'."
        )


def _responses(blocks: dict[BlockKey, list[Term]], labels: Sequence[str | None]) -> list[str]:
    roles = [find_roles(terms) for terms in blocks.values()]
    responses = list(
        dict.fromkeys(x for role in roles for x in role.observed if x not in role.predictors)
    )
    for name in set(responses) & set(labels):
        raise ModelError(f"{name!r} labels the clusters or groups, and cannot be a response.")
    return responses


def _imply_rows(
    program: Program,
    blocks: dict[BlockKey, list[Term]],
    frame: pd.DataFrame,
    discrete: Mapping[str, Family],
    clusters: Sequence[Classification],
) -> None:
    """Add the discrete responses to the rows' level, if the model says nothing of that level.

    They vary between rows by their distribution alone, so the user need not name them there.
    """
    if any(terms for block, terms in blocks.items() if block[1] == 0):
        return
    values = {name: read_discrete(frame[name], family) for name, family in discrete.items()}
    varying = [name for name in discrete if all(x.varies(values[name]).any() for x in clusters)]
    for group in dict.fromkeys(section.group for section in program.sections):
        program.sections.append(
            Section(group, WITHIN, [Term(x, "~~", x, implied=True) for x in varying])
        )
