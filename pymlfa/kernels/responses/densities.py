"""Compile the log density of every response family, and evaluate one on many cells.

A cell is one observed value of one response. Each family's formula is its `log_density` in
`pymlfa.families`, which takes the linear predictor eta and three more arguments:

| family | first | second | auxiliary |
|---|---|---|---|
| with categories | lower threshold | upper threshold | 1 / scale |
| the others | the value | trials, log exposure, side or parameter | 1 / scale, a parameter or 0 |

`Family.kernel_arguments` makes them. Here each family and link gets a number, its code, so that one
compiled function serves all models. It works on SIMD vectors of `LANES` cells.
"""

import math
from functools import partial
from types import SimpleNamespace
from typing import Any

from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from pymlfa.families.base import Family, LogDensity
from pymlfa.families.negative_binomial import LEAST_DISPERSION, log_rising_product
from pymlfa.families.ordinal import log_density_from_edges, logistic_edge, normal_edge
from pymlfa.families.poisson import count_ratio
from pymlfa.families.registry import EVERY_FAMILY
from pymlfa.kernels.jit import Reals, leaf
from pymlfa.kernels.simd.special import exp, if_less, lane_max, log, log1p, log_each, mills
from pymlfa.kernels.simd.tracing import Traced, maximum, minimum, traced, where
from pymlfa.kernels.simd.vectors import LANES, SIMD_VECTOR_TYPE, SimdVector, load, splat, store

# The rows of the matrix that `evaluate` works on: its arguments, then the fields of `LogDensity`.
ETA, FIRST, SECOND, AUXILIARY = range(4)
LOG_P, SLOPE, CURVE, D_FIRST, D_SECOND, D_AUXILIARY, WORK_ROWS = range(4, 11)

_COMPILED = [(name, link) for name, x in EVERY_FAMILY.items() for link in x.links if x.is_compiled]
_OPS = SimpleNamespace(
    exp=exp, log=log, log1p=log1p, mills=mills, minimum=minimum, maximum=maximum, where=where
)

PROBIT_CODES = tuple(code for code, (_, link) in enumerate(_COMPILED) if link == "probit")
BINARY_PROBIT = _COMPILED.index(("bernoulli", "probit"))
"""The one density whose integral over a normal eta has a closed form."""


def density_code(response: Family) -> int:
    """Return the number by which `evaluate` knows a response's density."""
    return _COMPILED.index((response.density_family, response.link))


@intrinsic
def _log_density(_: Any, code: Any, eta: Any, first: Any, second: Any, auxiliary: Any) -> Any:
    """Return a `LogDensity` by a switch with a case for each code. Any other number gives NaN."""
    result = types.UniTuple(SIMD_VECTOR_TYPE, len(LogDensity._fields))

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        inputs = [Traced(builder, vector) for vector in arguments[1:]]
        output = cgutils.alloca_once(builder, context.get_value_type(result))
        unknown, end = builder.append_basic_block(), builder.append_basic_block()
        switch = builder.switch(arguments[0], unknown)

        def finish_case(terms: Any) -> None:
            vectors = [inputs[0].lift(term) for term in terms]
            builder.store(context.make_tuple(builder, result, vectors), output)
            builder.branch(end)

        for number, (name, link) in enumerate(_COMPILED):
            case = builder.append_basic_block()
            switch.add_case(number, case)
            builder.position_at_end(case)
            finish_case(EVERY_FAMILY[name](link).log_density(_OPS, *inputs))
        builder.position_at_end(unknown)
        finish_case([math.nan] * len(result))
        builder.position_at_end(end)
        return builder.load(output)

    return result(types.int64, eta, first, second, auxiliary), emit


probit_edge = traced(partial(normal_edge, _OPS), 2)
logit_edge = traced(partial(logistic_edge, _OPS), 2)
between_edges = traced(partial(log_density_from_edges, _OPS), 5)
_count_ratio = traced(partial(count_ratio, _OPS), 3)
_log_rising_product = traced(partial(log_rising_product, _OPS), 2)


@leaf
def _truncated_count(
    eta: SimdVector, count: SimdVector, log_exposure: SimdVector, dispersion: SimdVector, limit: int
) -> tuple[SimdVector, SimdVector, SimdVector, SimdVector, SimdVector, SimdVector]:
    """Return the `LogDensity` of a count that cannot exceed `limit`.

    With the dispersion a, which is 0 for a Poisson, and r = mean / (1 + a mean), the count m has a
    probability in proportion to r^m (1 + a) ... (1 + (m - 1) a) / m!. Summing those takes a loop,
    which a family's own formula cannot have.
    """
    zero, one, poisson = splat(0.0), splat(1.0), lane_max(dispersion) == 0.0
    a = zero if poisson else if_less(dispersion, LEAST_DISPERSION, LEAST_DISPERSION, dispersion)
    log_ratio, ratio, d_ratio = _count_ratio(eta, log_exposure, a)
    # The sums of the terms, of m and m^2 times them, and of their derivatives by a at a fixed r.
    term, total, first, second = one, one, zero, zero
    d_log_term, d_total, log_scale = zero, zero, zero
    for m in range(1, limit + 1):
        growth = one + splat(m - 1.0) * a
        term = term * ratio * growth * splat(1 / m)
        d_log_term = d_log_term + splat(m - 1.0) / growth
        total, d_total = total + term, d_total + term * d_log_term
        first, second = first + term * splat(1.0 * m), second + term * splat(1.0 * m * m)
        if lane_max(total) > 1e100:
            scale, log_scale = one / total, log_scale + log_each(total)
            term, total, d_total = term * scale, one, d_total * scale
            first, second = first * scale, second * scale
        elif lane_max(term / total) < 1e-20:
            break
    mean = first / total
    rising, d_rising = (zero, zero) if poisson else _log_rising_product(count, a)
    return (
        rising + count * log_ratio - log_scale - log_each(total),
        (count - mean) * d_ratio,
        (second / total - mean * mean) * d_ratio * d_ratio,
        zero,
        zero,
        zero if poisson else d_rising - d_total / total - (count - mean) * ratio,
    )


@leaf
def evaluate(code: int, limit: int, work: Reals, start: int, stop: int) -> None:
    """Fill the result rows of `work` from its first four, in the columns from `start` to `stop`.

    `limit` is a count's truncation, or 0 for none.
    """
    for at in range(start, stop, LANES):
        eta, first = load(work, ETA, at), load(work, FIRST, at)
        second, auxiliary = load(work, SECOND, at), load(work, AUXILIARY, at)
        if limit:
            terms = _truncated_count(eta, first, second, auxiliary, limit)
        else:
            terms = _log_density(code, eta, first, second, auxiliary)
        store(work, LOG_P, at, terms[0])
        store(work, SLOPE, at, terms[1])
        store(work, CURVE, at, terms[2])
        store(work, D_FIRST, at, terms[3])
        store(work, D_SECOND, at, terms[4])
        store(work, D_AUXILIARY, at, terms[5])
