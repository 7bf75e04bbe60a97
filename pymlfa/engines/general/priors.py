"""Set the default priors and the starting values of a model with unknown true values.

They are those of a path model in which every term, true value and log odds is an observed variable,
with the measurements in place of the true values. A few are then narrowed: misclassified data
seldom rule out that a true category is empty, and its effects are then free. Wide priors would give
that region most of the posterior.
"""

from dataclasses import replace

import numpy as np

from pymlfa.data.dataset import Dataset
from pymlfa.data.moments import Moments, sample_moments
from pymlfa.families.negative_binomial import NegativeBinomial
from pymlfa.families.poisson import Poisson
from pymlfa.kernels.jit import Reals
from pymlfa.parameterization.centred_variances import CentredVariances, centring_exponents
from pymlfa.parameterization.default_priors import WIDE_SD
from pymlfa.parameterization.latent_scales import latent_scales
from pymlfa.parameterization.starts import Guess, guess_values
from pymlfa.parameterization.transformation import Parameterization, parameterize
from pymlfa.parameterization.unknowns import Unknown
from pymlfa.spec.measurement import ESTIMATED, error_name
from pymlfa.spec.priors import Prior
from pymlfa.spec.table import Table
from pymlfa.structure.system.from_regression import coefficient_rows, equation_levels
from pymlfa.structure.system.plug_in_estimates import PlugInEstimates, filled
from pymlfa.structure.system.system import System
from pymlfa.structure.system.terms import dummy_names, logit_names

# The sd that the default priors take a true category's log odds to have.
_LOGIT_SD = 0.8
# Prior sds. The slopes' are for one sd of the term, and the last two are in sds of the response.
_LOGIT_MEAN_SD, _LOGIT_SLOPE_SD = 1.5, 1.0
_MISCLASSIFIED_SLOPE_SD, _MISCLASSIFIED_MEAN_SD = 2.0, 1.0


def parameterize_system(system: System) -> tuple[Parameterization, Moments, Guess]:
    """Return the parameterisation, and the sample moments and the first guess behind it."""
    table, uncertain = system.table, system.measurement.uncertain
    responses = {name: family for name, family in table.discrete.items() if name not in uncertain}
    thresholds, scores = latent_scales(
        replace(table, discrete=responses, nominal={}), _stand_ins(system)
    )
    moments = sample_moments(scores)
    transform = CentredVariances(
        table,
        thresholds.working,
        thresholds.inner,
        thresholds.origins,
        thresholds.centres,
        centring_exponents(table, moments),
    )
    guess = guess_values(transform.working, moments)
    parameterization = parameterize(transform, scores, moments, guess)
    unknowns = [_narrowed(system, moments, unknown) for unknown in parameterization.unknowns]
    return replace(parameterization, unknowns=unknowns), moments, guess


def _narrowed(system: System, moments: Moments, unknown: Unknown) -> Unknown:
    """Narrow a default prior where a misclassified or missing category leaves it too wide.

    That is for the coefficients of the log odds of a true category or of an extra zero, for slopes
    on or of a misclassified variable, and for a misclassified response's mean.
    A prior that the user set stays.
    """
    row, matrices = system.table.rows[unknown.row], system.errors.matrices
    if row.prior or row.op not in ("~", "~1"):
        return unknown
    centre, sd = unknown.prior.arguments
    atoms = (x for name in (row.rhs, row.moderator) for x in system.measurement.terms.get(name, ()))
    if any(row.lhs in logit_names(system.table, name) for name in system.measurement.uncertain):
        sd = _LOGIT_SLOPE_SD / moments.sd[row.rhs] if row.rhs else _LOGIT_MEAN_SD
    elif _is_inflation(system.table, row.lhs) and (row.op == "~" or unknown.quantity == "mean"):
        # The data seldom rule out that a count has no extra zeros, and the slopes are then free.
        centre, sd = (
            0.0,
            (_LOGIT_SLOPE_SD / moments.sd[row.rhs] if row.rhs in moments.sd else _LOGIT_MEAN_SD),
        )
    elif row.op == "~" and (row.lhs in matrices or any(x.variable in matrices for x in atoms)):
        # A prior that was narrower than the wide default for another reason is not narrowed twice.
        least = min(sd, _MISCLASSIFIED_SLOPE_SD * unknown.unit)
        sd = max(sd * (_MISCLASSIFIED_SLOPE_SD / WIDE_SD), least)
    elif row.lhs in matrices and unknown.quantity == "mean":
        sd = _MISCLASSIFIED_MEAN_SD * unknown.unit
    return replace(unknown, prior=Prior("normal", (centre, sd)))


def _is_inflation(table: Table, name: str) -> bool:
    """Say whether a variable is the log odds of a count's extra zeros."""
    family = table.discrete.get(table.parts[name][0]) if name in table.parts else None
    return isinstance(family, Poisson | NegativeBinomial)


def _stand_ins(system: System) -> Dataset:
    """Return the data with rough values of each variable that the table names."""
    table, measurement, estimates = system.table, system.measurement, PlugInEstimates(system)
    values = (
        {}
        if table.regression
        else {
            x: system.data.values[x]
            for x in (*table.of_columns.lowest_levels, *table.of_columns.moderators)
        }
    )
    if not table.regression:
        values |= {name: estimates.term(name, 0) for name in measurement.terms}
    for name, level in equation_levels(table, measurement).items():
        values |= {x: estimates.term(x, level) for x in coefficient_rows(table, 0, name) if x}
    if regression := table.regression:
        values[regression.response.name] = estimates.measurement(regression.response)
    for name in measurement.uncertain:
        values |= _log_odds(estimates, name) or {name: filled(estimates.observed[name])}
    rng = np.random.default_rng(0)
    estimated = {part.first for part in measurement.errors if part.kind == ESTIMATED}
    for variable in (x for x in measurement.measured if len(x.columns) > 1 or x.name in estimated):
        values[error_name(variable.name)] = values[variable.name] - np.nanmean(
            values[variable.name]
        )
        # A drift is a slope on something of sd 1, and so has the measurement's units.
        values |= {
            x: _standard(rng.standard_normal(system.data.size)) for x in variable.columns[1:]
        }
    return replace(system.data, values=values)


def _log_odds(estimates: PlugInEstimates, name: str) -> dict[str, Reals]:
    """Return stand-ins whose means are the observed log odds, or nothing for a numeric column."""
    table = estimates.system.table
    dummies = [filled(estimates.observed[x]) for x in dummy_names(table, name)]
    logs = np.log([dummy.mean() + 0.5 / len(dummy) for dummy in dummies])
    return {
        logit: logs[k] - logs[0] + _LOGIT_SD * _standard(max(dummies, key=np.std))
        for k, logit in enumerate(logit_names(table, name), start=1)
    }


def _standard(values: Reals) -> Reals:
    return (values - values.mean()) / values.std()
