"""Compute the reliability of a cluster mean (Goldstein et al., 2008, appendix B1).

With the within-cluster variance w = (1 - icc) / reliability, the mean of n of a cluster's N members
has reliability (icc + w / N) / (icc + w / n).
"""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pymlfa.errors import ModelError


def cluster_mean_reliability(
    n: ArrayLike, icc: ArrayLike, *, size: ArrayLike = np.inf, reliability: ArrayLike = 1.0
) -> Any:
    """Compute the reliability of the mean of `n` members of a cluster.

    Parameters
    ----------
    n : float or array
        The number of members that were measured.
    icc : float or array
        The share of the true values' variance that lies between clusters.
    size : float or array, optional
        The number of members that the cluster has. The target is then the mean of all their
        measurements (equations B.6 to B.8). By default it is the cluster's long-run mean (B.5).
    reliability : float or array, default 1
        Of one member's measurement, as a share of the variance inside the clusters.

    Returns
    -------
    float or array
        Arguments broadcast, and a Series gives a Series.

    Examples
    --------
    >>> import pymlfa as mlfa
    >>> print(round(mlfa.cluster_mean_reliability(20, 0.1), 2))
    0.69
    >>> print(round(mlfa.cluster_mean_reliability(5, 0.1, size=30), 2))
    0.46
    """
    try:
        members, share, all_members, member_reliability = (
            np.asarray(x, np.float64) for x in (n, icc, size, reliability)
        )
        np.broadcast_shapes(members.shape, share.shape, all_members.shape, member_reliability.shape)
    except (TypeError, ValueError):
        raise ModelError("Each argument must be a number, or numbers of one length.") from None
    for valid, expected in (
        ((members >= 1) & (members < np.inf), "n must be at least 1"),
        ((share >= 0) & (share <= 1), "icc must lie between 0 and 1"),
        (all_members >= members, "size must be at least n"),
        (
            (member_reliability > 0) & (member_reliability <= 1),
            "reliability must lie above 0 and at most 1",
        ),
    ):
        if not valid.all():
            raise ModelError(f"{expected}.")
    within = np.divide(np.subtract(1.0, icc), reliability)
    return (share + np.divide(within, size)) / (share + np.divide(within, n))
