"""Describe a model's data, its responses' families and its measurement errors, in sentences."""

import datetime

import numpy as np
import pandas as pd

from pymlfa.families.base import Family
from pymlfa.spec.measurement import BY_UNIT, CORRELATION, KNOWN, ErrorPart
from pymlfa.spec.table import MISCLASSIFICATION, Table
from pymlfa.structure.observations import Observations

_MOST_NAMES = 8


def in_words(names: list[str]) -> str:
    """Join names with commas and "and". A long list loses its middle."""
    if len(names) > _MOST_NAMES:
        return f"{names[0]}, {names[1]}, ..., {names[-1]} ({len(names)} in all)"
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))


def describe_sample(model: Observations) -> str:
    """Return a phrase with the numbers of rows, of clusters and their sizes, and of groups."""
    table, data = model.table, model.data
    phrase = f"{data.size:,} rows"
    levels = []
    for name, clusters in zip(table.levels[1:], data.clusters, strict=True):
        sizes = np.bincount(clusters.codes)
        extremes = " to ".join(dict.fromkeys(f"{x:,}" for x in (sizes.min(), sizes.max())))
        each = (
            "between which rows are shared" if clusters.membership else f"of {extremes} rows each"
        )
        levels.append(f"{clusters.size:,} clusters by {name} ({each})")
    if levels:
        phrase += f" in {in_words(levels)}"
    if len(table.groups) > 1:
        groups = [f"{x} ({len(model.members[k, 0]):,})" for k, x in enumerate(table.groups)]
        phrase += f", from the groups {in_words(groups)}"
    return phrase


def missing_cells(model: Observations) -> tuple[int, float, int] | None:
    """Return the number of missing responses, their share, and the rows with any, if there are any.

    A nominal column counts once, and a cluster's variable once for each cluster.
    """
    table, data = model.table.of_columns, model.data
    missing, cells, incomplete = 0, 0, np.zeros(data.size, dtype=bool)
    for key in table.blocks:
        names = [x for x in table.responses(key) if table.home_level(key[0], x) == key[1]]
        for column in table.columns_of(names):
            is_missing = np.isnan(data.values[table.variables_of([column])[0]])
            rows, units = data.units((key[0], 0)), data.units(key)
            missing, cells = missing + int(is_missing[units].sum()), cells + len(is_missing[units])
            incomplete[rows] |= is_missing[rows]
    return (missing, missing / cells, int(incomplete.sum())) if missing else None


def describe_data(model: Observations) -> list[str]:
    missing = missing_cells(model)
    if missing is None:
        return [
            f"{describe_sample(model)}, with no missing values.",
            *describe_time(model),
            *describe_survey(model),
        ]
    return [
        f"{describe_sample(model)}.",
        f"Missing values: {missing[0]:,} ({missing[1]:.1%}), in {missing[2]:,} of the rows. All "
        "rows are used.",
        *describe_time(model),
        *describe_survey(model),
    ]


def describe_time(model: Observations) -> list[str]:
    """Say how the rows form series, if the model has lags."""
    time, occasions = model.table.time, model.data.occasions
    if time is None or occasions is None or not model.table.lag_rows:
        return []
    is_number = pd.api.types.is_numeric_dtype(model.data.frame[time.column])
    duration = str(datetime.timedelta(seconds=0 if is_number else time.step))
    step = f"{time.step:g}" if is_number else duration.removesuffix(", 0:00:00")
    missed = f", and {occasions.missed:,} missed occasions are integrated out" * bool(
        occasions.missed
    )
    return [
        f"The rows form {len(occasions.lengths):,} series, in which one lag is {step} in "
        f"{time.column}{missed}. Lagged variables are centred on their latent means, and each "
        "series starts from its stationary distribution."
    ]


def describe_survey(model: Observations) -> list[str]:
    """State the weights, and the design that the intervals reflect."""
    columns, survey, levels = model.table.survey, model.data.survey, model.table.levels
    if columns is None or survey is None:
        return []
    sentences = []
    if columns.is_weighted:
        by_level = zip(columns.weights, ["the rows", *levels[1:]], strict=True)
        weights = in_words([f"{name} for {units}" for name, units in by_level if name])
        scaling = ", scaled to a mean of 1 within clusters" * any(columns.weights[:-1])
        sentences.append(f"The likelihood is weighted by {weights}{scaling}.")
    unit = columns.psu or (levels[-1] if model.top else "the rows")
    strata = f" in {survey.strata.max() + 1:,} strata ({columns.strata})" * bool(columns.strata)
    return [
        *sentences,
        f"The intervals reflect a design with {survey.psu_count:,} primary sampling units "
        f"({unit}){strata}, by a sandwich adjustment (Williams and Savitsky, 2021).",
    ]


def _family_phrase(family: Family) -> str:
    name = {"bernoulli": "binary", "poisson": "Poisson", "student_t": "Student's t"}
    name |= {"multinomial": "nominal", "3pl": "binary with guessing", "censored": "normal"}
    phrase = name.get(family.family, family.family.replace("_", " ").replace("poisson", "Poisson"))
    phrase = phrase.replace("zero inflated", "zero-inflated").replace("two part", "two-part")
    if limits := [f"{limit:g}" for limit in family.limits if np.isfinite(limit)]:
        phrase += f", censored at {in_words(limits)}"
    if not family.continuous:
        phrase += f", with a {family.link} link"
    if family.trials is not None:
        phrase += f" and {family.trials} trials"
    if family.offset:
        phrase += f" and the exposure {family.offset}"
    return phrase + (f", truncated at {family.truncation}" if family.truncation else "")


def describe_responses(table: Table) -> list[str]:
    """Say which responses are not Gaussian, and which variables are measured with error."""
    by_family: dict[str, list[str]] = {}
    for name, family in {**table.discrete, **table.nominal}.items():
        if name not in table.parts:
            by_family.setdefault(_family_phrase(family), []).append(name)
    sentences = [
        f"The model takes {in_words(names)} as {phrase}." for phrase, names in by_family.items()
    ]
    if table.measurement is None:
        return sentences
    for variable in table.measurement.measured:
        if len(variable.columns) > 1:
            sentences.append(
                f"It has {in_words(list(variable.columns))} as replicates of {variable.name}."
            )
    for name, gold in table.measurement.gold_standards.items():
        sentences.append(f"The true value of {name} is {gold}, in the rows that have it.")
    sentences += filter(None, map(_error_sentence, table.measurement.errors))
    return list(dict.fromkeys(sentences + _misclassification_sentences(table)))


def _error_sentence(part: ErrorPart) -> str:
    """State an error that is no parameter of the table."""
    is_variance = part.first == part.second
    subject = f"The measurement error of {part.first} has the variance"
    if not is_variance:
        kind = "correlation" if part.kind == CORRELATION else "covariance"
        subject = f"The measurement errors of {part.first} and {part.second} have the {kind}"
    if part.kind == BY_UNIT:
        return f"{subject} in the column {part.source}."
    if part.kind in (KNOWN, CORRELATION) and not part.source:
        return f"{subject} {part.number:.3g}." if part.number else ""
    return f"The error in {part.first} is allowed for." if is_variance else ""


def _misclassification_sentences(table: Table) -> list[str]:
    """State the known rates at which each true category is recorded as itself."""
    correct: dict[str, dict[str, None]] = {}
    for row in table.rows:
        observed, _, true = row.rhs.partition("|")
        if row.op == MISCLASSIFICATION and observed == true:
            rate = f"{row.value:.3g}" if row.fixed else "an estimated rate"
            correct.setdefault(row.lhs, {})[f"{rate} for {true}"] = None
    return [
        f"The true category of {name} is recorded with a probability of {in_words(list(rates))}."
        for name, rates in correct.items()
    ]


def describe_rotation(table: Table) -> list[str]:
    """Say how the exploratory factors are rotated, if there are any."""
    if (rotation := table.rotation) is None:
        return []
    factors = in_words(list(dict.fromkeys(x for block in table.efa_blocks for x in block.factors)))
    loadings = {"correlation": "standardised", "covariance": "raw", "kaiser": "Kaiser-normalised"}
    constants = dict.fromkeys(
        f"{rotation.constant_for(len(x.factors)):g}" for x in table.efa_blocks if len(x.factors) > 1
    )
    name = {"geomin": "epsilon", "bi-geomin": "epsilon", "oblimin": "gamma"}.get(rotation.criterion)
    if not constants:
        return [f"The exploratory factor {factors} needs no rotation."]
    kind = "orthogonal" if rotation.orthogonal else "oblique"
    constant = f" ({name} = {in_words(list(constants))})" if name else ""
    return [
        f"The exploratory factors {factors} have, in each draw, an {kind} {rotation.criterion} "
        f"rotation of the {loadings[rotation.weights]} loadings{constant}."
    ]
