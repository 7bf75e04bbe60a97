"""Lay out the rows of simulated data: their clusters and their groups."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from pymlfa.arguments import count, flag, names
from pymlfa.data.columns import as_frame
from pymlfa.errors import ModelError, listing
from pymlfa.factories.arguments import note_no_effect

type Design = tuple[pd.DataFrame, list[str], str | None]
"""A frame, its cluster columns and its group column."""


def lay_out(
    n: Any, cluster: Any, cluster_size: Any, nested: object, group: Any, data: object
) -> Design:
    """Return the design that the arguments of `simulate` describe."""
    if flag(nested, "nested") and (data is not None or not cluster):
        note_no_effect("nested=True", "unless cluster= gives the numbers of clusters to lay out")
    if data is not None:
        counted = isinstance(cluster, Mapping) or isinstance(group, Mapping)
        if counted or n is not None or cluster_size is not None:
            raise ModelError(
                "data= gives the rows, so leave n and cluster_size out, and let cluster and group "
                "name its columns."
            )
        return as_frame(data).copy(), names(cluster, "cluster"), group
    if not isinstance(cluster, Mapping | None) or not isinstance(group, Mapping | None):
        raise ModelError(
            "Without data=, give the number of clusters as in cluster={'school': 100}, and the "
            "groups' labels as in group={'sex': ['boy', 'girl']}."
        )
    if (n is None) != bool(cluster) or (cluster_size is not None and not cluster):
        raise ModelError(
            "Say how many rows to draw in one way: n=, or cluster= with cluster_size=, or data=."
        )
    if cluster:
        frame = _clustered(cluster, cluster_size, bool(nested))
    if not group:
        return frame if cluster else _rows(n), list(map(str, cluster or ())), None
    (name, labels), *others = group.items()
    if others or np.ndim(labels) != 1 or len(set(labels)) < max(len(labels), 2):
        raise ModelError(
            "group must map one column to two or more different labels, as in {'sex': [1, 2]}."
        )
    sizes = np.asarray(n).tolist() if np.ndim(n) else [n] * len(labels)
    if len(sizes) != len(labels):
        raise ModelError(f"n must be one number, or one for each of the groups {listing(labels)}.")
    # Each group has clusters of its own.
    parts = [frame + k * frame.max() if cluster else _rows(size) for k, size in enumerate(sizes)]
    frames = [part.assign(**{str(name): label}) for part, label in zip(parts, labels, strict=True)]
    return pd.concat(frames, ignore_index=True), list(map(str, cluster or ())), str(name)


def _rows(n: object) -> pd.DataFrame:
    return pd.DataFrame(index=pd.RangeIndex(count(n, "n", least=2)))


def _clustered(cluster: Mapping[Any, Any], size: Any, nested: bool) -> pd.DataFrame:
    """Return the cluster labels, from 1, of a nested or fully crossed design.

    A "cell" is one combination of clusters, and `size` gives the number of rows in each.
    """
    counts = [count(number, f"cluster[{name!r}]") for name, number in cluster.items()]
    cells = np.arange(math.prod(counts))
    if size is None and (nested or len(counts) == 1):
        raise ModelError("Say how many rows a cluster has with cluster_size=.")
    if np.ndim(size) and len(size) != len(cells):
        raise ModelError(
            f"cluster_size must be one number, or one for each of the {len(cells):,} clusters or "
            f"cells, and has {len(size):,}."
        )
    if np.ndim(size):
        sizes = [count(number, "Each cluster_size", least=0) for number in size]
    else:
        sizes = [count(1 if size is None else size, "cluster_size")]
    rows = np.repeat(cells, sizes)
    count(len(rows), "The number of rows", least=2)
    # The first column changes fastest, and so is the lowest level.
    codes = (rows // math.prod(counts[:k]) for k in range(len(counts)))
    labels = [code if nested else code % n for code, n in zip(codes, counts, strict=True)]
    return pd.DataFrame({str(name): code + 1 for name, code in zip(cluster, labels, strict=True)})
