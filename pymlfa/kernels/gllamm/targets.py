"""A segment's targets, base + R z: place z, weigh the discrete responses, and pull the gradient.

`root` is R' with a row for each entry, and a column for each unit or one vector for all. For the
clusters of `full_rank` it is the plain matrix. A grid integrates z out in place of sampling it.
"""

from pymlfa.kernels.gllamm import slots
from pymlfa.kernels.gllamm.cells import add_cells
from pymlfa.kernels.gllamm.full_rank import full_rank_vjp, place_full_rank
from pymlfa.kernels.gllamm.moments import Moments
from pymlfa.kernels.gllamm.partial_noncentering import factorize, new_tape, noncentering_vjp, place
from pymlfa.kernels.gllamm.products import add_combinations, add_row, combinations_vjp, row_dot
from pymlfa.kernels.gllamm.quadrature import integrate
from pymlfa.kernels.gllamm.ridge_reparameterization import Shears, pull_shear, shear
from pymlfa.kernels.jit import Ints, Reals, inner
from pymlfa.kernels.pack import matrix_at, vector_at
from pymlfa.kernels.responses import densities as families
from pymlfa.kernels.simd.vectors import LANES, empty_lanes, zero_lanes

type Placement = tuple[Reals, Reals, Reals, Reals, Reals, Reals]
"""The transport's tape, w, z, each unit's log Jacobian, how far the targets moved, and Q."""


@inner
def _shears(ints: Ints, reals: Reals, segment: int, totals: Reals) -> Shears:
    targets = matrix_at(ints, ints, segment + slots.SHEARS)
    return targets, matrix_at(ints, reals, segment + slots.SHEAR_POINTS), totals


@inner
def place_targets(
    ints: Ints, reals: Reals, segment: int, root: Reals, eta: Reals, latents: Reals, probe: Reals
) -> Placement:
    """Add the latent variables to `eta`, which holds the base."""
    header = vector_at(ints, ints, segment + slots.HEADER)
    precision = matrix_at(ints, reals, segment + slots.PRECISION)
    score = matrix_at(ints, reals, segment + slots.SCORE)
    units, k, p, chunks = (
        header[slots.UNITS],
        header[slots.LATENTS],
        len(eta),
        eta.shape[1] // LANES,
    )
    if not p or len(vector_at(ints, ints, segment + slots.NODES)):
        return root, root, root, root, eta[:0], root
    w, z, log_p = zero_lanes(k, chunks), zero_lanes(k, chunks), zero_lanes(1, chunks)
    shift = zero_lanes(p, chunks)
    for c in range(k):
        own = latents[header[slots.FIRST_LATENT] + c * units :]
        for unit in range(units):
            w[c, unit] = own[unit]
    if header[slots.FULL_RANK]:
        tape, inverse = place_full_rank(root, precision, score, eta, w, z, log_p)
        for i in range(p):
            add_row(shift, i, 1.0, z, i)
    else:
        tape, inverse = new_tape(k, p, chunks if k else 0), root
        factorize(root, precision, score, eta, tape, log_p)
        place(tape, w, z)
        add_combinations(shift, root, z)
    for i in range(p):
        for unit in range(units if probe.shape[1] else 0):
            shift[i, unit] += probe[slots.NUDGE, header[slots.FIRST_PROBE] + i * units + unit]
        add_row(eta, i, 1.0, shift, i)
    shear(_shears(ints, reals, segment, eta), shift)
    shear(_shears(ints, reals, segment, eta), eta)
    return tape, w, z, log_p, shift, inverse


@inner
def weigh_targets(
    ints: Ints,
    reals: Reals,
    segment: int,
    items: Ints,
    moments: Moments,
    root: Reals,
    eta: Reals,
    placement: Placement,
    probe: Reals,
    gradient: Moments,
    d_latents: Reals,
    d_root: Reals,
    slope: Reals,
) -> float:
    """Return the log density of the cells and of w, and add its gradients.

    `slope` comes with the finer levels' gradient by the targets, and leaves as that by the base.
    """
    header = vector_at(ints, ints, segment + slots.HEADER)
    tape, w, z, log_p, shift, inverse = placement
    units, k, p, chunks = (
        header[slots.UNITS],
        header[slots.LATENTS],
        len(eta),
        eta.shape[1] // LANES,
    )
    if not p:
        return 0.0
    if len(vector_at(ints, ints, segment + slots.NODES)):
        return integrate(
            ints, reals, segment, items, moments[2], moments[3], root, eta,
            (gradient[2], gradient[3], d_root, slope), probe[:0],
        )  # fmt: skip
    work = empty_lanes(families.WORK_ROWS, chunks)
    curve = zero_lanes(p if probe.shape[1] else 0, chunks)
    add_cells(
        ints, reals, segment, items, moments[2], moments[3], eta, work,
        log_p, slope, curve, gradient[2], gradient[3],
    )  # fmt: skip
    shears = _shears(ints, reals, segment, eta)
    pull_shear(shears, slope)
    for i in range(len(curve)):
        for unit in range(units):
            at = header[slots.FIRST_PROBE] + i * units + unit
            probe[slots.TOTAL, at], probe[slots.SLOPE, at] = eta[i, unit], slope[i, unit]
            probe[slots.CURVE, at] = curve[i, unit]
    d_z, log_density = zero_lanes(k, chunks), 0.0
    if header[slots.FULL_RANK]:
        log_density = full_rank_vjp(root, tape, inverse, z, shift, shears, d_z, d_root, slope)
    else:
        combinations_vjp(slope, root, z, d_root, d_z)
        for c in range(k):
            add_row(d_z, c, -1.0, z, c)
            log_density -= 0.5 * row_dot(z, c, z, c)
        noncentering_vjp(tape, w, d_z, d_root, slope)
    for unit in range(units):
        log_density += log_p[0, unit]
    for c in range(k):
        own = d_latents[header[slots.FIRST_LATENT] + c * units :]
        for unit in range(units):
            own[unit] = d_z[c, unit]
    return log_density
