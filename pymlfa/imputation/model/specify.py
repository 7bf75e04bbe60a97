"""Decide from the data and the options what an imputation model does with each column."""

import graphlib
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from pymlfa.arguments import level_number
from pymlfa.data.classifications import Classification, read_groups
from pymlfa.data.columns import column, rows_named
from pymlfa.data.dependence import DUMMIES_REMEDY
from pymlfa.data.levels import read_level, read_levels
from pymlfa.data.unmodelled_columns import offering_to_carry, why_carried
from pymlfa.errors import DataError, DataWarning, ModelError, listing, warn
from pymlfa.families.base import Family
from pymlfa.imputation.limits import Limits, limits_of_columns
from pymlfa.imputation.model.columns import Rules, Values, codes_of, family_of_labels, read_column
from pymlfa.imputation.model.dependence import find_formulas
from pymlfa.imputation.model.derived import (
    Formula,
    check_formula,
    in_order,
    read_formulas,
    solve_for_input,
)
from pymlfa.imputation.model.distributions import (
    CATEGORICAL,
    Distribution,
    check_family,
    choose_distribution,
)
from pymlfa.imputation.model.options import Options
from pymlfa.imputation.model.response import read_response
from pymlfa.imputation.model.skip_rules import (
    SkipRule,
    read_skip_rule,
    weigh_follow_ups,
    without_skipped,
)
from pymlfa.imputation.model.specification import Specification
from pymlfa.spec.analysis import Analysis, parse_analysis
from pymlfa.spec.table import WITHIN


def specify(frame: pd.DataFrame, options: Options) -> Specification:
    """Read the data, and check the options against them."""
    analysis = Analysis("") if options.analysis is None else parse_analysis(options.analysis)
    groups = None if options.group is None else read_groups(frame, options.group)
    clusters = _read_clusters(frame, [*options.cluster, *analysis.slopes], groups)
    formulas = read_formulas(options.derived, frame.columns)
    used, unmodelled = _choose_columns(frame, options, analysis, formulas, clusters)
    if not used:
        reasons = ", ".join(f"{name!r} ({reason})" for name, reason in list(unmodelled.items())[:8])
        raise DataError(f"No column can be modelled: {reasons}.")
    values: Values = {}
    codings: dict[str, Family] = {}
    with offering_to_carry(options.responses is None):
        families = _stated_families(frame, options, analysis, used)
        for name in [*used, *(x for x in formulas if x in frame)]:
            values[name], coding = read_column(column(frame, name), families.get(name))
            codings |= {name: coding} if coding else {}
    _check_complete(options, analysis, values, frame.index)
    levels = _read_levels(values, used, options, clusters)
    values = _spread_over_clusters(values, levels, clusters)
    skips = _read_skip_rules(frame, options, values, codings)
    filter_evidence = weigh_follow_ups(skips, values)
    for name, rule in reversed(skips.items()):
        values[name] = without_skipped(values[name], rule, values[rule.filter])
    recorded = {name: values.pop(name) for name in formulas if name in values}
    distributions = _choose_distributions(frame, options, values, families, levels, clusters)
    rules = Rules(skips, formulas)
    values = _with_solved_inputs(values, recorded, rules, distributions, frame.index)
    stated = {*options.described, *analysis.responses, *(x for x in levels if levels[x])}
    rules = _with_found_formulas(rules, stated, values, distributions, codings)
    values = {name: x for name, x in values.items() if name not in rules.formulas}
    response = read_response(analysis, options, families, values, distributions, rules, frame.index)
    specification = Specification(
        frame=frame,
        options=options,
        analysis=analysis,
        clusters=clusters,
        groups=groups,
        values=values,
        codings=codings,
        distributions=distributions | (response.distributions if response else {}),
        levels=levels,
        rules=rules,
        filter_evidence=filter_evidence,
        response=response,
        unmodelled=unmodelled,
    )
    _check_roles(specification)
    return specification


def _read_clusters(
    frame: pd.DataFrame, columns: list[str], groups: Classification | None
) -> list[Classification]:
    """Read the cluster columns. Two that divide the rows alike, as `b` and `a:b` may, are one."""
    clusters: list[Classification] = []
    for level in read_levels(frame, list(dict.fromkeys(columns)), groups):
        if level.size in (1, len(frame)):
            problem = "the same" if level.size == 1 else "different"
            raise DataError(
                f"The cluster label {level.name!r} is {problem} in every row. "
                "Check the column, or leave that level out."
            )
        if not any(x.is_like(level) for x in clusters):
            clusters.append(level)
    return clusters


def _choose_columns(
    frame: pd.DataFrame,
    options: Options,
    analysis: Analysis,
    formulas: Mapping[str, Formula],
    clusters: list[Classification],
) -> tuple[list[str], dict[str, str]]:
    """Return the columns that the model reads, and the others with the reason for each."""
    labels = {
        x: "cluster labels"
        for name in (*options.cluster, *analysis.slopes)
        for x in ([name] if name in frame else name.split(":"))
    }
    labels |= {options.group: "group labels"} if options.group else {}
    needed = [
        *(*analysis.responses, *analysis.predictors, *options.predictors, *options.random),
        *(
            x
            for x in (analysis.exposure, options.weights, options.trials)
            if x and isinstance(x, str)
        ),
        *(x for formula in formulas.values() for x in formula.inputs),
        *(x for name, condition in options.asked_if.items() for x in (name, *condition)),
        *options.described,
        *(options.responses or ()),
    ]
    for name in needed:
        if name not in formulas and column(frame, name).isna().all():
            raise DataError(f"Column {name!r} is empty. Remove it from the model.")
    if stated := [x for x in options.described if x in formulas]:
        raise ModelError(
            f"{listing(stated)} is derived, so state the options of its inputs instead."
        )
    unmodelled: dict[str, str] = {}
    for name in (x for x in frame.columns if x not in needed and x not in formulas):
        unlisted = "not in responses" if options.responses is not None else None
        reason = (
            labels.get(name)
            or unlisted
            or why_carried(column(frame, name), next(iter(clusters), None))
        )
        unmodelled |= {name: reason} if reason else {}
    left = [
        f"{x!r} ({why})" for x, why in unmodelled.items() if frame[x].hasnans and why != "empty"
    ]
    if left and options.responses is None:
        warn(
            f"Not modelled, and so left incomplete: {', '.join(left)}. To choose otherwise, or to "
            "silence this, list the columns to model in responses=.",
            DataWarning,
        )
    return [x for x in frame.columns if x not in unmodelled and x not in formulas], unmodelled


def _stated_families(
    frame: pd.DataFrame, options: Options, analysis: Analysis, used: list[str]
) -> dict[str, str]:
    """Return the family of each column for which the user, its dtype or the analysis gives one."""
    stated = options.family
    if isinstance(stated, str):
        incomplete = [name for name in used if frame[name].hasnans]
        stated = dict.fromkeys([analysis.response] if analysis.response else incomplete, stated)
    families = {name: family_of_labels(column(frame, name), stated.get(name)) for name in used}
    for part in (x for term in analysis.terms for x in term if x.basis == "categories"):
        if part.columns[0] in families:
            families[part.columns[0]] = families[part.columns[0]] or "nominal"
    if analysis.is_logged and families.get(analysis.response, "") in (None, "gaussian"):
        families[analysis.response] = "lognormal"
    return {name: family for name, family in families.items() if family}


def _check_complete(options: Options, analysis: Analysis, values: Values, index: pd.Index) -> None:
    """Refuse gaps in the columns that are conditioned on whatever the others hold."""
    roles = dict.fromkeys([*options.predictors, *options.random], "named as a predictor")
    roles |= {str(options.weights): "the weights"} if options.weights else {}
    roles |= {options.trials: "the trials"} if isinstance(options.trials, str) else {}
    roles |= {analysis.exposure: "the exposure"} if analysis.exposure else {}
    roles |= dict.fromkeys(
        analysis.responses if analysis.event else (), "part of a Cox model's response"
    )
    for name, role in roles.items():
        if name not in values or name in options.derived:
            raise ModelError(f"{name!r} is {role}, so it cannot be derived. Add it to the data.")
        if (missing := np.isnan(values[name])).any():
            raise DataError(
                f"{name!r} is {role}, so it must be complete, and it is missing in "
                f"{rows_named(index, missing)}. Fill it in, or remove those rows yourself."
            )
    if options.weights and (negative := values[options.weights] < 0).any():
        raise DataError(f"The weights are negative in {rows_named(index, negative)}.")


def _read_levels(
    values: Values, used: list[str], options: Options, clusters: list[Classification]
) -> dict[str, int]:
    """Return the coarsest level at which each column is constant."""
    if options.levels and not clusters:
        raise ModelError("levels needs cluster=, and maps columns to 'within' or a cluster column.")
    names, levels = [WITHIN, *(x.name for x in clusters)], dict.fromkeys(used, 0)
    for name in used:
        stated = level_number(options.levels[name], names) if name in options.levels else None
        for level in sorted(range(1, len(names)), key=lambda k: clusters[k - 1].size):
            units = clusters[level - 1]
            if stated not in (None, level):
                continue
            is_imputed = bool(np.isnan(values[name]).any())
            if read_level(name, values[name], units, None if stated is None else 1, is_imputed):
                levels[name] = level
                break
    return levels


def _spread_over_clusters(
    values: Values, levels: Mapping[str, int], clusters: list[Classification]
) -> Values:
    """Copy each cluster-level column's observed values to the other rows of their clusters."""
    result = dict(values)
    for name in (x for x in levels if levels[x]):
        units = clusters[levels[name] - 1]
        result[name] = np.where(
            np.isnan(values[name]), units.one_value(values[name])[units.codes], values[name]
        )
    return result


def _read_skip_rules(
    frame: pd.DataFrame, options: Options, values: Values, codings: Mapping[str, Family]
) -> dict[str, SkipRule]:
    """Read `asked_if`, with each filter's own rule first."""
    try:
        order = list(graphlib.TopologicalSorter(options.asked_if).static_order())
    except graphlib.CycleError as error:
        raise ModelError(f"In asked_if, {listing(error.args[1][1:])} is its own filter.") from None
    if derived := [name for name in order if name in options.derived]:
        raise ModelError(f"{listing(derived)} is derived, so asked_if cannot name it.")
    rules = {}
    for name in (x for x in order if x in options.asked_if):
        ((filter, labels),) = options.asked_if[name].items()
        codes = codes_of(list(labels), frame[filter], codings.get(filter))
        rules[name] = read_skip_rule(name, filter, codes, values, frame.index)
    return rules


def _choose_distributions(
    frame: pd.DataFrame,
    options: Options,
    values: Values,
    families: Mapping[str, str],
    levels: Mapping[str, int],
    clusters: list[Classification],
) -> dict[str, Distribution]:
    categorical = [name for name in values if families.get(name) in CATEGORICAL]
    numeric = {name: x for name, x in values.items() if name not in categorical}
    limits = limits_of_columns(options.bounds, options.rounding, numeric, categorical)
    distributions = {}
    for name, column_values in values.items():
        units = (
            column_values[clusters[levels[name] - 1].first_rows] if levels[name] else column_values
        )
        observed, family = units[~np.isnan(units)], families.get(name)
        if len(np.unique(observed)) < 2:
            raise DataError(f"Column {name!r} has one value at most. Remove it from the model.")
        check_family(name, column_values, family, limits.get(name), frame.index)
        has_bounds = isinstance(options.bounds, str) or name in options.bounds
        distribution = choose_distribution(observed, family, limits.get(name), has_bounds)
        if frame[name].dtype.kind in "iu" and distribution.kind == "numeric":
            if distribution.limits.step % 1:
                raise DataError(
                    f"Column {name!r} holds whole numbers. For other steps, make it floats."
                )
            step = distribution.limits.step or 1.0
            distribution = choose_distribution(
                observed, family, replace(limits.get(name, Limits()), step=step), has_bounds
            )
        distributions[name] = distribution
    return distributions


def _with_solved_inputs(
    values: Values,
    recorded: Values,
    rules: Rules,
    distributions: Mapping[str, Distribution],
    index: pd.Index,
) -> Values:
    """Check the derived columns' `recorded` values, and fill in any input that one determines."""
    values = dict(values)
    for name, observed in recorded.items():
        formula = rules.formulas[name]
        check_formula(name, observed, rules.applied(values)[name], index)
        for part in (x for x in formula.inputs if x in values and x not in rules.skips):
            known = rules.applied(values)
            values[part] = solve_for_input(formula, observed, known, part, distributions[part])
        if (unmet := ~np.isnan(observed) & np.isnan(rules.applied(values)[name])).any():
            warn(
                f"{name!r} is observed in {rows_named(index, unmet)}, where it does not determine "
                "its missing inputs. Their imputations will not reproduce it. To compute it afresh "
                "there, set it to missing.",
                DataWarning,
            )

    return values


def _with_found_formulas(
    rules: Rules,
    stated: set[str],
    values: Values,
    distributions: Mapping[str, Distribution],
    codings: Mapping[str, Family],
) -> Rules:
    """Add formulas for the incomplete columns, but the `stated`, that others determine."""
    numeric = {x: values[x] for x in values if x not in codings and x not in rules.skips}
    stated = stated | {rule.filter for rule in rules.skips.values()}
    candidates = [x for x in numeric if np.isnan(values[x]).any() and x not in stated]
    formulas = find_formulas(numeric, candidates)
    for name, formula in formulas.items():
        if len(distributions[name].codes) == 2 and len(formula.inputs) > 1:
            raise DataError(
                f"The columns {listing([name, *formula.inputs])} determine each other. "
                + DUMMIES_REMEDY
            )
    return Rules(rules.skips, in_order({**rules.formulas, **formulas}))


def _check_roles(specification: Specification) -> None:
    """Refuse an analysis or a group that the columns cannot serve."""
    rules, index = specification.rules, specification.frame.index
    known = rules.applied(specification.values)
    for name in set(specification.analysis.responses) & specification.analysis_inputs:
        raise ModelError(f"The analysis's predictors are computed from its response, {name!r}.")
    for name in set().union(*map(rules.inputs, specification.analysis.predictors)) & set(
        rules.skips
    ):
        if np.isnan(rules.skips[name].otherwise):
            raise DataError(
                f"{name!r} is a predictor of the analysis, but is empty where it was not asked. "
                "Give it a value there, such as 0."
            )
    for part in (x for term in specification.analysis.terms for x in term):
        is_known = ~np.isnan(sum(known[x] for x in part.columns))
        if (undefined := is_known & np.isnan(Formula(part.expression)(known))).any():
            raise DataError(
                f"The analysis's term {part.name} is undefined in {rows_named(index, undefined)}."
            )
    for name in specification.incomplete:
        if (units := specification.units(specification.levels[name])).labels.has_duplicates:
            warn(
                f"Some labels of {units.name!r} occur in several groups, and count in each. "
                f"So {name!r} may get a different value in each group. If they are the same "
                "clusters, leave group= out, and put its interactions into analysis=.",
                DataWarning,
            )
    if groups := specification.groups:
        for name in specification.incomplete:
            counts = np.bincount(groups.codes, ~np.isnan(specification.values[name]), groups.size)
            if not counts.all() and name not in rules.skips:
                raise DataError(
                    f"{name!r} is never observed where {groups.name!r} is "
                    f"{listing(groups.labels[counts == 0])}, so it cannot be imputed from that "
                    "group alone. Leave group= out: that column is then a predictor."
                )
