"""Sum a cluster's prior over the sign reversals that leave its likelihood as it is.

If all of a factor's loadings are random, each person could reverse theirs, and the sampler would
stay in one of those modes. With the prior density p(u) of the effects replaced by the sum of p over
the reversals of u, every mode has the whole mass, so the parameters' posterior is exact in any.
"""

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from pymlfa.engines.general.enumeration import condition, from_coordinates
from pymlfa.engines.general.plan import Plan, generic_unit, independent
from pymlfa.errors import UnsupportedError, listing
from pymlfa.numerics.normal import Number, plus
from pymlfa.parameterization.cluster_signs import find_sign_flips
from pymlfa.structure.system.description import Variable
from pymlfa.structure.system.equations import Equations
from pymlfa.structure.system.system import System

_MOST_FLIPS = 4
"""The sum has 2^n terms."""


class SignFlips(NamedTuple):
    flips: list[list[Variable]]
    basis: list[Variable]
    """Linearly independent effects that determine the rows' likelihood."""


def sign_flips(system: System, plan: Plan, targets: Sequence[Variable]) -> SignFlips | None:
    """Find the flips of some clusters of a model with lags. Other models have none here."""
    pattern = plan.states[0].pattern
    names = (
        find_sign_flips(system.table, (pattern.group, pattern.level))
        if system.table.lag_rows
        else []
    )
    if not (flips := [[Variable(pattern.level, name) for name in flip] for flip in names]):
        return None
    flipped = list(dict.fromkeys(itertools.chain(*flips)))
    others = [x for x in targets if x not in flipped]
    basis = independent(generic_unit(system, pattern, plan.linearizers), others + flipped)
    if len(flips) > _MOST_FLIPS or plan.gridded:
        raise UnsupportedError(
            f"With lags, the persons' signs of {listing(x.name for x in flipped)} cannot all be "
            "free. Give one loading of each factor a fixed value."
        )
    # A coefficient without a variance of its own has no density when it is reversed.
    flips = [flip for flip in flips if set(flip) <= set(basis)]
    return SignFlips(flips, basis) if flips else None


def sign_flip_correction(
    equations: Equations, plan: Plan, effects: Mapping[Variable, Number], flips: SignFlips
) -> Number:
    """Return log(sum of p(s u) over the sign patterns s) - log p(u), given the cluster's data."""
    log_densities = []
    for signs in itertools.product((1.0, -1.0), repeat=len(flips.flips)):
        unit, _ = condition(
            equations,
            plan.states[0].pattern,
            {},
            plan.linearizers,
            from_coordinates(equations.effect),
        )
        parts = []
        for variable in flips.basis:
            sign = math.prod(
                x for x, flip in zip(signs, flips.flips, strict=True) if variable in flip
            )
            parts.append(unit.residuals.observe(unit.function(variable), sign * effects[variable]))
        log_densities.append(plus(*parts))
    ratios = (equations.functions.exp(x - log_densities[0]) for x in log_densities[1:])
    return equations.functions.log(plus(1.0, *ratios))
