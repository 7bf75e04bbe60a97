"""Compute each row's likelihood and latent variables, given the cluster effects.

A row's latent variables are integrated out on a grid where one is worthwhile, and otherwise by
importance sampling on a randomly shifted lattice. The rows come in segments: sets of rows that the
kernel treats alike.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from pymlfa.engines.gllamm.layout import Arrangement, Layout
from pymlfa.engines.gllamm.row_segments import row_data
from pymlfa.errors import warn
from pymlfa.kernels.gllamm.conditional import condition_rows
from pymlfa.kernels.jit import Ints, Reals
from pymlfa.numerics.quadrature_rules import lattice, lattice_width

_ROWS_PER_GRID_PIECE = 1000
# The most variance that a lattice's estimate of the log-likelihood may have: in all, and per row.
_HIGHEST_VARIANCE, _HIGHEST_ROW_VARIANCE = 0.1, 1e-4
_LATTICE_NODES = (16, 32, 64, 128, 256, 512, 1024, 2048)
_PILOT_DRAWS = 6


@dataclass(frozen=True)
class RowPiece:
    """The results for one segment of a group's rows."""

    group: int
    rows: Ints
    """Positions among all the rows."""
    log_likelihood: Reals
    """Draws x rows, without the constants."""
    means: Reals
    variances: Reals
    """Draws x rows x the group's wanted variables."""


class RowConditioner:
    """Computes the conditional moments of each group's `wanted` variables.

    Unless paths vary, a factor's mean there lacks its prior mean.

    `pilot` holds draws of the values and of the effects, for which the lattice must be fine enough.
    Without it nothing is integrated: the means are then one joint draw, and the variances are 0.
    """

    def __init__(
        self,
        arrangement: Arrangement,
        wanted: list[list[str]],
        pilot: tuple[Reals, np.ndarray] | None = None,
        quadrature_level: int | None = None,
    ) -> None:
        self.structures, self.wanted = arrangement.structures, wanted
        segments = []
        for structure, names in zip(self.structures, wanted, strict=True):
            positions = [structure.blocks[0].position[name] for name in names]
            rows = row_data(structure, positions, pilot is None)
            on_grid = quadrature_level is not None
            segments.append(
                list(rows.by_pattern(_ROWS_PER_GRID_PIECE) if on_grid else rows.by_unit())
            )
        self.layout = Layout(arrangement, segments, quadrature_level)
        self.nodes = 0 if pilot is None else self._enough_nodes(*(x[:_PILOT_DRAWS] for x in pilot))

    def _enough_nodes(self, values: Reals, effects: np.ndarray) -> int:
        """Double the lattice until two random shifts agree. The bias is half their variance."""
        rng, rows = np.random.default_rng(0), sum(len(x.rows) for x in self.structures)
        for nodes in _LATTICE_NODES:
            runs = (self.pieces(values, effects, rng, nodes=nodes) for _ in range(2))
            gaps = (a.log_likelihood - b.log_likelihood for a, b in zip(*runs, strict=True))
            variance = sum(np.nansum(gap**2) for gap in gaps) / 2 / len(values)
            if variance <= min(_HIGHEST_VARIANCE, _HIGHEST_ROW_VARIANCE * rows):
                break
        if variance > 10 * _HIGHEST_VARIANCE:
            warn(
                "The rows have too many latent variables to integrate precisely. The information "
                f"criteria may be too high by about {variance:.0f}."
            )
        return nodes

    def pieces(
        self,
        values: Reals,
        effects: np.ndarray,
        rng: np.random.Generator,
        coefficients: list[Reals] | None = None,
        nodes: int = 0,
    ) -> Iterator[RowPiece]:
        """Yield each segment's results, from draws x table rows and draws x effects x clusters.

        Each group's `coefficients` replace those that the values imply, and `nodes` the number
        that the pilot chose.
        """
        values, nodes = np.array(values, order="C"), nodes or self.nodes
        ends = np.cumsum([0, *(structure.first_clusters[-1] for structure in self.structures)])
        by_group = [
            np.ascontiguousarray(effects[..., ends[k] : ends[k + 1]], dtype=np.float32)
            for k in range(len(self.structures))
        ]
        for placed in self.layout.placed:
            segment, structure = placed.segment, self.structures[placed.group]
            wanted, count = len(self.wanted[placed.group]), segment.latents
            points = lattice(count, nodes) if nodes else np.zeros((0, count))
            replaced = coefficients[placed.group] if coefficients else np.zeros((0, 0))
            out = np.empty((len(values), 1 + 2 * wanted, len(segment.unit_of)))
            condition_rows(
                values, by_group[placed.group], *self.layout.data, structure.block_slot,
                placed.slot, replaced, points, lattice_width(count), segment.unit_of, rng, out,
            )  # fmt: skip
            out = out[:, :, segment.records].mT
            rows = structure.rows[segment.members]
            yield RowPiece(
                placed.group, rows, out[..., 0], out[..., 1 : 1 + wanted], out[..., 1 + wanted :]
            )


def given_effects(
    covariances: Reals, known: list[int], targets: list[int], effects: Reals
) -> tuple[Reals, Reals]:
    """Condition normal variables t on the `known` ones k, whose `effects` are draws x k x units.

    Return the means S_tk inv(S_kk) k as draws x units x targets, and each draw's covariance
    S_tt - S_tk inv(S_kk) S_kt. S_kk may be singular, so its correlations get a pseudo-inverse.
    """
    of_known = covariances[:, known][:, :, known]
    sd = np.sqrt(np.maximum(np.einsum("dii->di", of_known), 0.0))
    scale = np.divide(1.0, sd, out=np.zeros_like(sd), where=sd > 0)[:, None]
    correlations = of_known * scale * scale.mT
    inverse = np.linalg.pinv(correlations, rcond=1e-10, hermitian=True) * scale * scale.mT
    cross = covariances[:, targets][:, :, known]
    weights = cross @ inverse
    return (weights @ effects).mT, covariances[:, targets][:, :, targets] - weights @ cross.mT
