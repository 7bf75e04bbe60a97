"""Choose the model of the analysis's response.

A logistic, count or Cox regression has its own likelihood (`glm`). Any other response is a latent
normal variable like the other columns, whose regression has the analysis's terms. It is normal
itself unless that would give impossible values.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from pymlfa.data.columns import rows_named
from pymlfa.errors import DataError, ModelError
from pymlfa.imputation.model.columns import Rules, Values
from pymlfa.imputation.model.distributions import Distribution, as_normal, suits_normal
from pymlfa.imputation.model.options import Options
from pymlfa.spec.analysis import Analysis

COX, LATENT_NORMAL = "cox", "latent normal"
_GENERALIZED = ("bernoulli", "binomial", "poisson", "negative_binomial")


@dataclass(frozen=True)
class Response:
    likelihood: str
    """`COX`, `LATENT_NORMAL`, or one of `_GENERALIZED`."""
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
) -> Response | None:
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
        return Response(COX)
    if name in rules.formulas:
        return Response(LATENT_NORMAL)
    distribution, observed = distributions[name], values[name][~np.isnan(values[name])]
    if analysis.exposure:
        family = family or "negative_binomial"
        if family not in ("poisson", "negative_binomial") or (observed % 1 + (observed < 0)).any():
            raise ModelError("An offset needs a poisson or negative_binomial response.")
        if (invalid := values[analysis.exposure] <= 0).any():
            raise DataError(f"The exposure is not positive in {rows_named(index, invalid)}.")
    if family == "binomial":
        trials = values[options.trials] if isinstance(options.trials, str) else options.trials or 0
        if (
            invalid := (values[name] > trials)
            | (values[name] < 0)
            | (values[name] % 1 > 0)
            | (np.asarray(trials) % 1 > 0)
        ).any():
            raise DataError(
                f"{name!r} is no number of successes in its trials in {rows_named(index, invalid)}."
            )
    if family in _GENERALIZED or len(distribution.codes) == 2:
        return Response(family if family in _GENERALIZED else "bernoulli")
    if family is None and suits_normal(distribution, observed):
        return Response(LATENT_NORMAL, {name: as_normal(distribution)})
    return Response(LATENT_NORMAL)
