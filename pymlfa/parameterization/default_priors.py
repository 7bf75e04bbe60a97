"""The default prior of each kind of row. The constants are sds, in the row's natural unit."""

from pymlfa.parameterization.starts import Guess
from pymlfa.parameterization.thresholds import is_gap
from pymlfa.parameterization.units import Units
from pymlfa.spec.priors import Prior
from pymlfa.spec.table import DISPERSION, PRIOR_SCALE, Row
from pymlfa.structure.scaling import row_unit

SPREAD_SD = 2.5
MEAN_SD = 5.0
PATH_SD = 5.0
WIDE_SD = 10.0
FAINT_PATH_SD = 2.5
GAP_SD = 1.25
DISPERSION_SD = 2.5
PRIOR_SCALE_SD = 1.0

# Wide priors on p loadings favour a large common size, and inflate the variance of a factor seen
# in n units by about n / (n - p). These remove most of that bias. Few loadings exceed them.
STANDARD_LOADING_SD = 1.25
RELATIVE_LOADING_SD = 1.5


def default_prior(units: Units, row: Row, guess: Guess) -> Prior:
    unit = row_unit(row, units.of_variables)
    if row.is_covariance:
        return Prior("beta", (1.0, 1.0))
    if row.is_variance:
        return Prior("normal", (0.0, SPREAD_SD * unit**0.5 * units.reach(row)), "sd")
    if row.op in (DISPERSION, PRIOR_SCALE):
        return Prior("normal", (0.0, DISPERSION_SD if row.op == DISPERSION else PRIOR_SCALE_SD))
    if is_gap(row):
        return Prior("normal", (0.0, GAP_SD * unit))
    if not row.is_path:
        return Prior("normal", (0.0, WIDE_SD * unit * (1 + units.distances[row.group])))
    return Prior("normal", (0.0, _path_width(units, row, guess) * unit * units.slack(row)))


def _path_width(units: Units, row: Row, guess: Guess) -> float:
    table, cause, effect = units.table, (*row.block, row.cause), (*row.block, row.effect)
    if effect in table.coefficients and row.op == "=~":
        return STANDARD_LOADING_SD
    if effect in table.latents and units.fixed_sd(effect) == 1:
        # A path is then the root of R2 / (1 - R2). For a faint factor a wide prior makes a ridge.
        return FAINT_PATH_SD if effect in guess.faint else WIDE_SD
    if cause not in table.latents:
        return WIDE_SD
    if units.may_cancel(cause):
        return 2 * WIDE_SD
    if row.op == "~" or effect in table.latents:
        return PATH_SD
    if units.fixed_sd(cause) == units.of_variables[cause]:
        at, moments = units.moments.position[row.rhs], units.moments
        return (
            STANDARD_LOADING_SD * moments.of_units[row.level][at, at] ** 0.5 / moments.sd[row.rhs]
        )
    markers = [
        k
        for k in table.blocks[row.block]
        if table.rows[k].key[:2] == row.key[:2] and table.rows[k].value
    ]
    return RELATIVE_LOADING_SD if len(markers) == 1 and markers[0] in guess.strong else PATH_SD
