"""Straighten the posterior ridge that a random loading times a random factor mean makes.

An item with cluster effect u and random loading a, on a factor with random mean m, has the cluster
mean u + a m. A large cluster determines that sum but not its parts, so its posterior lies along a
curved ridge. The sampler therefore moves u*, where

    u = u* - c (a - a0)(m - m0).

With the weight c = 1 the sum is linear in (u*, a, m). The Jacobian is 1, and the posterior is the
same for any c, a0 and m0. `engines.gllamm.ridge_reparameterization` chooses them for each cluster.
"""

from pymlfa.kernels.jit import Ints, Reals, leaf

type Ridges = tuple[Ints, Reals, Reals]
"""The indices of (u, a, m), ridges x 3; the rows c, a0 and m0 of each ridge in turn, with a column
for each cluster; and the values that the indices refer to, variables x clusters."""


@leaf
def subtract_ridge_terms(ridges: Ridges, out: Reals) -> None:
    """Subtract c (a - a0)(m - m0) from each ridge's row u of `out`, which turns u* into u."""
    indices, centres, eta = ridges
    for k in range(len(indices)):
        u, a, m = indices[k, 0], indices[k, 1], indices[k, 2]
        for unit in range(centres.shape[1]):
            loading = eta[a, unit] - centres[3 * k + 1, unit]
            mean = eta[m, unit] - centres[3 * k + 2, unit]
            out[u, unit] -= centres[3 * k, unit] * loading * mean


@leaf
def ridge_terms_vjp(ridges: Ridges, d_eta: Reals) -> None:
    """Turn a gradient by (u, a, m) into one by (u*, a, m), in place."""
    indices, centres, eta = ridges
    for k in range(len(indices)):
        u, a, m = indices[k, 0], indices[k, 1], indices[k, 2]
        for unit in range(centres.shape[1]):
            weighted = centres[3 * k, unit] * d_eta[u, unit]
            d_eta[a, unit] -= weighted * (eta[m, unit] - centres[3 * k + 2, unit])
            d_eta[m, unit] -= weighted * (eta[a, unit] - centres[3 * k + 1, unit])
