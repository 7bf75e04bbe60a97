"""Complete a design with the columns that a model names, so that `simulate` can read the model.

Predictors are drawn as standard normals. Responses get placeholders: values of the right type and
range, which the simulated ones then replace.
"""

import re
from collections.abc import Collection, Iterable, Mapping

import numpy as np
import pandas as pd

from pymlfa.arguments import names
from pymlfa.data.classifications import Classification
from pymlfa.errors import ModelError, suggestion, warn
from pymlfa.factories.responses import ResponseOptions
from pymlfa.families.registry import FAMILIES
from pymlfa.families.zeros import ZERO_SUFFIX
from pymlfa.spec.limits import MAX_VARIABLES
from pymlfa.spec.program import Program, Term
from pymlfa.spec.roles import find_roles
from pymlfa.spec.table import THRESHOLD, BlockKey


def with_placeholders(
    design: pd.DataFrame,
    program: Program,
    blocks: dict[BlockKey, list[Term]],
    clusters: list[Classification],
    group: str | None,
    options: ResponseOptions,
    valued: Collection[str],
    rng: np.random.Generator,
) -> tuple[pd.DataFrame, dict[str, int]]:
    """Return the completed frame, and the lowest level at which the model names each column.

    `valued` are the keys of `simulate`'s `values`.
    """
    frame = design.copy()
    levels, responses = _levels_and_responses(program, blocks, options)
    used = [*levels, *(x.name for x in clusters), *names(group, "group")]
    _check_new_predictors([x for x in levels if x not in responses], design, used)
    all_terms = [term for terms in blocks.values() for term in terms]
    written = [*(name for term in all_terms for name in term.names), *map(str, valued)]
    families = options.by_response("family", responses, responses)
    limits = options.by_response("censored", responses, responses)
    no_row_level = not any(terms for block, terms in blocks.items() if not block[1])
    for name in (name for name in levels if name not in design):
        thresholds = {term.rhs for term in all_terms if term.op == THRESHOLD and term.lhs == name}
        family = str(families.get(name, "ordinal" if thresholds else "gaussian"))
        # An unknown family is refused when the model is read.
        record = FAMILIES.get(family)
        support = record.support if record else "reals"
        if no_row_level and (record or family == "nominal" or name in limits):
            levels[name] = 0
        codes = clusters[levels[name] - 1].codes if levels[name] else np.arange(len(frame))
        # Shuffled, since alternating values would be constant inside a crossed cluster.
        shuffled = np.random.default_rng(0).permutation(codes.max() + 1)[codes]
        zero_or_one = shuffled % 2
        if family == "nominal":
            frame[name] = 1 + shuffled % _count_categories(name, written, len(set(codes)))
        elif name in limits or support == "positive":
            frame[name] = _inside(limits.get(name), 1.0 + zero_or_one)
        elif support == "reals":
            frame[name] = rng.standard_normal(codes.max() + 1)[codes]
        elif support == "ordered" and len(thresholds) > 1:
            frame[name] = pd.Categorical(
                1 + zero_or_one, range(1, len(thresholds) + 2), ordered=True
            )
        elif support == "ordered" and not thresholds:
            raise ModelError(f"Write the thresholds of {name!r}, as in {name} | -1*t1 + 1*t2.")
        else:
            # A row may have no trials, and so no success.
            has_trials = record is not None and "trials" in record.options
            varying = np.zeros_like(zero_or_one) if has_trials and not no_row_level else zero_or_one
            frame[name] = varying.astype(bool if support in ("binary", "ordered") else float)
    return frame, levels


def _levels_and_responses(
    program: Program, blocks: dict[BlockKey, list[Term]], options: ResponseOptions
) -> tuple[dict[str, int], list[str]]:
    """Return the lowest level at which the model names each column, and which are responses."""
    levels: dict[str, int] = {}
    in_products: dict[str, int] = {}
    responses: dict[str, None] = {}
    for (_, level), terms in sorted(blocks.items(), key=lambda item: item[0][1]):
        roles = find_roles(terms)
        for name in (name for name in roles.observed if name not in program.products):
            is_response = name not in roles.predictors
            column = _column_of(name, options.family) if is_response else name
            levels.setdefault(column, level)
            responses |= {column: None} if is_response else {}
        parts = (x for name in roles.observed for x in program.products.get(name, ()))
        moderators = [x.product.moderator for x in terms if x.product and x.product.moderator]
        for name in (*parts, *(x for z in moderators for x in program.products.get(z, (z,)))):
            in_products.setdefault(name, level)
    # A product across levels is written for the rows.
    return levels | {x: level for x, level in in_products.items() if x not in levels}, [*responses]


def _column_of(name: str, family: object) -> str:
    """Return the response of which a name is a part, given `family=`, or else the name."""
    stem = (
        re.sub(r"\[[0-9]+\]$", "", name) if name.endswith("]") else name.removesuffix(ZERO_SUFFIX)
    )
    stated = str(family.get(stem) if isinstance(family, Mapping) else family)
    has_parts = stated == "nominal" or (stated in FAMILIES and FAMILIES[stated]("").parts(stem))
    return stem if has_parts else name


def _count_categories(name: str, written: Iterable[str], units: int) -> int:
    """Return one more than the highest category of a nominal response that is named anywhere."""
    pattern = re.compile(rf"(?<![\w.]){re.escape(name)}\[([0-9]{{1,3}})\]")
    count = 1 + max((int(x) for text in written for x in pattern.findall(text)), default=0)
    if not 2 <= count <= min(units, MAX_VARIABLES):
        raise ModelError(
            f"Say how many categories {name!r} has, by naming the last but one: `{name}[2]` ~ 0*1 "
            "gives it three. There must be at least as many rows."
        )
    return count


def _inside(limits: object, values: np.ndarray) -> np.ndarray:
    """Clip values to limits of censoring. Faulty limits are refused when the model is read."""
    try:
        lower, upper = np.array(limits, dtype=np.float64)
    except (TypeError, ValueError):
        return values
    return np.fmin(np.fmax(values, lower), upper)


def _check_new_predictors(predictors: list[str], design: pd.DataFrame, used: list[str]) -> None:
    """Check for misspelt predictors, since one that the design lacks is drawn at random."""
    for name in (name for name in predictors if name not in design):
        if (column := name.partition("[")[0]) in design:
            raise ModelError(
                f"Write the predictor as {column!r}, and give each dummy's slope as in "
                f"values={{'y ~ {name}': 0.5}}."
            )
        if hint := suggestion(name, (x for x in design.columns if x not in used)):
            warn(f"data= has no column {name!r}, so it is drawn as a standard normal.{hint}")
