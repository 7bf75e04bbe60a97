"""The mean and the variance of a column that is to be predicted, given one draw of all the rest.

Averaging those, in place of the column's own draws, removes the Monte Carlo error of its noise
(Rao-Blackwellisation). That is possible for an outcome on which nothing else depends. Any other
column has its draw as its mean, and the variance 0. Arrays are draws x rows.
"""

import numpy as np

from pymlfa.kernels.jit import Reals
from pymlfa.structure.system.description import Variable
from pymlfa.structure.system.equations import ArrayEquations
from pymlfa.structure.system.errors import UNKNOWN
from pymlfa.structure.system.simulation import Columns, given_predictor
from pymlfa.structure.system.system import Pattern


def predictive_moments(
    equations: ArrayEquations,
    pattern: Pattern,
    variables: dict[Variable, Reals],
    drawn: Columns,
    names: list[str],
) -> tuple[Reals, Reals, dict[str, Reals]]:
    """Return the moments of the columns `names`, given a draw of the `variables` and the columns.

    The means and the variances are draws x rows x names. Each categorical column also gets its
    probabilities, as rows x categories.
    """
    system, description, zeros = equations.system, equations.description, np.zeros(equations.shape)
    moments, probabilities = {name: (drawn[name], zeros) for name in names}, {}
    # A masked column is missing in some of these rows, and only those are read.
    observed = pattern.observed - pattern.masked
    known_error = equations.column(system.errors.groups(0))[0] != UNKNOWN
    for variable, measured in description.measured.items():
        if variable in description.leaves and observed.isdisjoint(measured.columns) and known_error:
            mean = equations.split(variable, variables)[0] + zeros
            variance = equations.residual_variance(variable, variables) + zeros
            variance += equations.error(measured.name, measured.name, pattern.error_group)
            moments |= {
                x: (mean + equations.drift(measured, x), variance) for x in measured.columns
            }
    for eta, response in description.responses.items():
        family, name = equations.family(response), response.name
        is_wanted = not moments.keys().isdisjoint(system.table.variables_of([name]))
        if is_wanted and name not in observed and name not in system.errors.matrices:
            given = given_predictor(equations, response, variables[eta] + zeros, variables)
            if name in system.table.nominal:
                by_category = np.moveaxis(family.probabilities(given), -1, 0)
                pairs = zip(family.parts(name), by_category, strict=False)
                moments |= {dummy: (p, p * (1 - p)) for dummy, p in pairs}
                continue
            mean, variance = family.moments(given)
            moments[name] = mean + zeros, variance + zeros
            if family.categories:
                probabilities[name] = family.probabilities(given).mean(axis=0)
    for name in (x for x in names if x in system.table.discrete and x not in probabilities):
        if codes := system.table.discrete[name].codes:
            probabilities[name] = (drawn[name][..., None] == np.array(codes)).mean(axis=0)
    means, variances = np.stack([moments[name] for name in names], axis=-1)
    return means, variances, probabilities
