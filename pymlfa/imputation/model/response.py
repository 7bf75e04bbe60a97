"""Choose the model of the analysis's response.

A logistic, count or Cox regression has its own likelihood (`glm`). Any other response is a latent
normal variable like the other columns, whose regression has the analysis's terms. It is normal
itself unless that would give impossible values, or its residuals are skewed.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from scipy import stats

from pymlfa.data.columns import rows_named
from pymlfa.errors import DataError, ModelError
from pymlfa.imputation.limits import Limits, limits_of_columns
from pymlfa.imputation.model.columns import Rules, Values
from pymlfa.imputation.model.derived import Formula
from pymlfa.imputation.model.distributions import SKEWED, Distribution, as_normal, suits_normal
from pymlfa.imputation.model.options import Options
from pymlfa.spec.analysis import Analysis

COX, LATENT_NORMAL = "cox", "latent normal"
_COUNTED = ("binomial", "poisson", "negative_binomial")


@dataclass(frozen=True)
class ResponseModel:
    likelihood: str
    """`COX`, `LATENT_NORMAL`, "bernoulli", or one of `_COUNTED`."""
    distributions: dict[str, Distribution] = field(default_factory=dict)
    """Those that replace the ones chosen from the columns alone."""


def read_response(
    analysis: Analysis,
    options: Options,
    families: Mapping[str, str],
    values: Values,
    distributions: Mapping[str, Distribution],
    rules: Rules,
    index: pd.Index,
) -> ResponseModel | None:
    name = analysis.response
    family = families.get(name) or ("binomial" if options.trials else None)
    if (family == "binomial") != bool(options.trials) or (options.trials and not name):
        raise ModelError(
            "trials= and the binomial family go together, for the analysis's response."
        )
    if others := [x for x, stated in families.items() if stated == "binomial" and x != name]:
        raise ModelError(
            f"Only the analysis's response can be binomial. Give {others[0]!r} bounds=."
        )
    if not name:
        return None
    if analysis.event:
        if distributions[analysis.event].codes not in ((0, 1), (1, 2)):
            raise DataError(
                f"{analysis.event!r} must be 1 for an event, and 0 for a censored time."
            )
        return ResponseModel(COX)
    if name in rules.formulas:
        if isinstance(options.family, str) or analysis.exposure:
            raise ModelError(
                f"{name!r} is derived, so it has no family or offset. Leave those out, or "
                "impute it directly."
            )
        return ResponseModel(LATENT_NORMAL)
    distribution, observed = distributions[name], values[name][~np.isnan(values[name])]
    if analysis.exposure:
        family = family or "negative_binomial"
        if family not in ("poisson", "negative_binomial") or (observed % 1 + (observed < 0)).any():
            raise ModelError("An offset needs a poisson or negative_binomial response.")
        if (invalid := values[analysis.exposure] <= 0).any():
            raise DataError(f"The exposure is not positive in {rows_named(index, invalid)}.")
    if family in _COUNTED:
        # The limits that the observed values suggest must not cut off the likelihood's own tail.
        bounds = (
            options.bounds
            if isinstance(options.bounds, str)
            else {name: options.bounds.get(name, (None, None))}
        )
        stated = limits_of_columns(bounds, None, {name: observed}, ())[name]
        most = _most_trials(name, options.trials, values, index) if options.trials else np.inf
        limits = Limits(max(stated.lower, 0.0), min(stated.upper, most), 1.0)
        return ResponseModel(family, {name: Distribution("numeric", limits=limits, has_floor=True)})
    if len(distribution.codes) == 2:
        return ResponseModel("bernoulli")
    is_skewed = (
        distribution.is_logarithmic and _residual_skewness(analysis, rules.applied(values)) > SKEWED
    )
    if family is None and suits_normal(distribution, observed) and not is_skewed:
        return ResponseModel(LATENT_NORMAL, {name: as_normal(distribution)})
    return ResponseModel(LATENT_NORMAL)


def _most_trials(name: str, given: str | int, values: Values, index: pd.Index) -> float:
    """Return the largest number of trials, after checking the successes against them."""
    y, trials = values[name], values[given] if isinstance(given, str) else np.array(float(given))
    if (invalid := (y > trials) | (y < 0) | (y % 1 > 0) | (trials % 1 > 0) | (trials < 0)).any():
        raise DataError(
            f"{name!r} is no number of successes in its trials in {rows_named(index, invalid)}."
        )
    return float(trials.max())


def _residual_skewness(analysis: Analysis, values: Values) -> float:
    """Return the skewness that a rough fit of the analysis leaves in the complete rows.

    A response may be skewed only because a predictor is, and is then normal given it.
    """
    y, columns = values[analysis.response], []
    for term in analysis.terms:
        product = np.prod([Formula(factor.expression)(values) for factor in term], axis=0)
        is_curved = any(factor.basis != "linear" for factor in term)
        columns += [product**power for power in ((1, 2, 3) if is_curved else (1,))]
    matrix = np.column_stack([np.ones(len(y)), *columns])
    rows = ~np.isnan(y + matrix.sum(axis=1))
    if rows.sum() < 2 * matrix.shape[1]:
        return np.inf
    return float(stats.skew(y[rows] - matrix[rows] @ np.linalg.lstsq(matrix[rows], y[rows])[0]))
