"""The default prior of each kind of row in the parameter table.

The priors are weakly informative and follow the data's scale. Each constant below is the standard
deviation of a normal prior, in multiples of the row's natural unit: for a path, the size of its
effect over the size of its cause. A prior is truncated to its parameter's range, so that on a
standard deviation is half-normal. `docs/priors.md` lists them all.
"""

import math

from pymlfa.families.registry import FAMILY_PARAMETERS
from pymlfa.parameterization.starts import Guess
from pymlfa.parameterization.thresholds import is_gap
from pymlfa.parameterization.units import Units
from pymlfa.spec.hierarchical import ESTIMATED
from pymlfa.spec.nonlinear import ORDER
from pymlfa.spec.priors import Prior, parse_prior
from pymlfa.spec.table import AUXILIARY, LOG_VARIANCE, PRIOR_MEAN, PRIOR_SCALE, Row, Table
from pymlfa.structure.scaling import row_unit

VARIANCE_PRIOR_SD = 2.5
"""For a variance's square root, which cannot much exceed the variable's total sd."""
MEAN_SD = 5.0
"""For an observed variable's mean, about its sample mean."""
PATH_SD = 5.0
"""For a cross-lagged effect, and a path from a factor unless a narrower case below applies."""
WIDE_SD = 10.0
"""For a regression on an observed variable, and an intercept that is not sampled as a mean."""
FAINT_PATH_SD = 2.5
"""For a path into a weakly measured factor with residual variance 1."""
AUTOREGRESSION_SD = 1.0
"""For a variable's effect on its own later value, which seldom lies outside -1 to 1."""
GAP_SD = 1.25
"""For the distance between two thresholds of an item."""
LOG_VARIANCE_SD = 2.5
"""For a slope in a log variance, and the mean of a random one. It is a factor of 12."""
PRIOR_SCALE_SD = 1.0
"""For the sd of the loadings under `poisson_cfa(hierarchical=True)`, on the log scale."""

# For a loading on a factor of fixed variance, and for one beside a strong marker. Wide priors on p
# loadings favour a large common size, and inflate the variance of a factor that is measured in n
# units by about n / (n - p). These remove most of that bias, and few loadings exceed them.
STANDARD_LOADING_SD = 1.25
RELATIVE_LOADING_SD = 1.5


def default_prior(units: Units, row: Row, guess: Guess) -> Prior:
    """Return a free row's default prior. A covariance's is on the correlation, and uniform."""
    unit = row_unit(row, units.of_variables)
    if row.is_covariance:
        return Prior("beta", (1.0, 1.0))
    if row.is_variance:
        return Prior(
            "normal",
            (0.0, VARIANCE_PRIOR_SD * unit**0.5 * units.random_intercept_widening(row)),
            "sd",
        )
    if row.op in FAMILY_PARAMETERS:
        return parse_prior(FAMILY_PARAMETERS[row.op].prior)
    if row.op == PRIOR_SCALE:
        sd = VARIANCE_PRIOR_SD if row.rule == ESTIMATED else PRIOR_SCALE_SD
        return Prior("normal", (0.0, sd * units.of_hyperparameter(row)))
    if row.op == PRIOR_MEAN:
        return Prior("normal", (0.0, PATH_SD * units.of_hyperparameter(row)))
    if row.op == LOG_VARIANCE and row.random:
        centre = 2 * math.log(units.of_variables[(*row.block, row.lhs)])
        widening = 1 + units.distances_from_zero[row.group]
        return Prior("normal", (centre, LOG_VARIANCE_SD * widening))
    if row.op == LOG_VARIANCE:
        return Prior("normal", (0.0, LOG_VARIANCE_SD * unit))
    if row.op == AUXILIARY:
        # A user's parameter may be a logarithm, and then is not small because its effect is.
        size = float(guess.sizes[units.table.home_row(row.parameter or "")])
        return Prior("normal", (0.0, WIDE_SD * (size if row.rule == ORDER else max(size, 1.0))))
    if is_gap(row):
        return Prior("normal", (0.0, GAP_SD * unit))
    if row.lag:
        return Prior(
            "normal", (0.0, (AUTOREGRESSION_SD if row.cause == row.effect else PATH_SD) * unit)
        )
    if not row.is_path:
        return Prior("normal", (0.0, WIDE_SD * unit * (1 + units.distances_from_zero[row.group])))
    return Prior(
        "normal", (0.0, _path_prior_sd(units, row, guess) * unit * units.path_widening(row))
    )


def _path_prior_sd(units: Units, row: Row, guess: Guess) -> float:
    """Return the prior sd of a loading or a regression, in the row's natural unit."""
    table, cause, effect = units.table, (*row.block, row.cause), (*row.block, row.effect)
    if effect in table.coefficients and row.op == "=~":
        return STANDARD_LOADING_SD
    if effect in table.latents and units.fixed_sd(effect) == 1:
        # With residual variance 1 the path is sqrt(R2 / (1 - R2)), which can be large. If the
        # factor is weakly measured, a wide prior leaves a ridge between it and the loadings.
        return FAINT_PATH_SD if effect in guess.faint else WIDE_SD
    if not all(table.is_latent(row.block, name) for name in row.causes):
        return WIDE_SD
    if units.may_cancel(cause) and not row.further_causes:
        return 2 * WIDE_SD
    if row.op == "~" or effect in table.latents:
        return PATH_SD
    if units.fixed_sd(cause) == units.of_variables[cause]:
        # The unit holds the indicator's total sd. Replace that with its sd at this level.
        at, moments = units.moments.position[row.rhs], units.moments
        share = moments.of_units[row.level][at, at] ** 0.5 / moments.sd[row.rhs]
        return STANDARD_LOADING_SD * share / _factors_sharing_prior(table, row) ** 0.5
    markers = [
        k
        for k in table.blocks[row.block]
        if table.rows[k].key[:2] == row.key[:2] and table.rows[k].value
    ]
    return RELATIVE_LOADING_SD if len(markers) == 1 and markers[0] in guess.strong else PATH_SD


def _factors_sharing_prior(table: Table, loading: Row) -> int:
    """Return among how many exploratory factors a categorical item's prior variance is divided.

    Nothing but the prior bounds such an item's communality. With the whole variance for each of
    several loadings, the prior would press it against 1.
    """
    family = table.discrete.get(loading.rhs)
    if family is None or not family.has_latent_scale or loading.level:
        return 1
    blocks = (x for x in table.efa_blocks if x.block == loading.block and loading.lhs in x.factors)
    return next((len(block.factors) for block in blocks), 1)
