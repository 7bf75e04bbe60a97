"""The latent variables and the likelihood of each row, given the clusters' effects."""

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
# The most that a grid may change the log-likelihood at a checked draw: in all, and per row.
_HIGHEST_ERROR, _HIGHEST_ROW_ERROR = 0.05, 1e-5
# The same for the variance of a lattice's estimate.
_HIGHEST_VARIANCE, _HIGHEST_ROW_VARIANCE = 0.1, 1e-4
_LATTICE_NODES = (16, 32, 64, 128, 256, 512, 1024, 2048)
_PILOT_DRAWS = 6


@dataclass(frozen=True)
class RowPiece:
    group: int
    rows: Ints
    """Positions among all the rows."""
    log_likelihood: Reals
    """Draws x rows, without the constants."""
    means: Reals
    variances: Reals
    """Draws x rows x the group's wanted variables."""


def adequate_layout(arrangement: Arrangement, values: Reals) -> Layout:
    """With the coarsest grid that suits these draws, if one is worthwhile."""
    rng, rows = np.random.default_rng(0), sum(len(own.rows) for own in arrangement.structures)
    for quadrature_level in range(arrangement.quadrature_levels):
        if not arrangement.worthwhile(quadrature_level):
            break
        layout = arrangement.layout(quadrature_level)
        errors = layout.grid_error([(own, rng.standard_normal(layout.latents)) for own in values])
        if np.abs(errors).max() < min(_HIGHEST_ERROR, _HIGHEST_ROW_ERROR * rows):
            return layout
    return arrangement.layout(None)


class RowConditioner:
    """`wanted` holds variables for each group. Unless paths vary, a factor lacks its mean.

    With `drawing`, the means are one joint draw, and the variances are 0.
    """

    def __init__(
        self,
        arrangement: Arrangement,
        quadrature_level: int | None,
        wanted: list[list[int]],
        drawing: bool,
    ) -> None:
        self.structures, self.wanted, self.drawing = arrangement.structures, wanted, drawing
        levels = [row_data(x, own, drawing) for x, own in zip(self.structures, wanted, strict=True)]
        quadrature_level = None if drawing else quadrature_level
        segments = [
            list(
                own.by_unit() if quadrature_level is None else own.by_pattern(_ROWS_PER_GRID_PIECE)
            )
            for own in levels
        ]
        self.layout, self.nodes = Layout(arrangement, segments, quadrature_level), 0

    def pieces(
        self,
        values: Reals,
        effects: np.ndarray,
        rng: np.random.Generator,
        coefficients: list[Reals] | None = None,
    ) -> Iterator[RowPiece]:
        """`coefficients` holds each group's, in place of those that the values imply."""
        values = np.array(values, order="C")
        if not self.nodes and not self.drawing:
            self._choose_nodes(values[:_PILOT_DRAWS], effects[:_PILOT_DRAWS])
        return self._pieces(values, effects, rng, coefficients)

    def _choose_nodes(self, values: Reals, effects: np.ndarray) -> None:
        """Double the lattice until two random shifts agree. The bias is half their variance."""
        rng, rows = np.random.default_rng(0), sum(len(own.rows) for own in self.structures)
        for nodes in _LATTICE_NODES:
            self.nodes = nodes
            pairs = zip(*(self._pieces(values, effects, rng, None) for _ in range(2)), strict=True)
            gaps = (first.log_likelihood - second.log_likelihood for first, second in pairs)
            variance = sum(np.nansum(own**2) for own in gaps) / 2 / len(values)
            if variance <= min(_HIGHEST_VARIANCE, _HIGHEST_ROW_VARIANCE * rows):
                return
        if variance > 10 * _HIGHEST_VARIANCE:
            warn(
                "The rows have too many latent variables to integrate precisely. The information "
                f"criteria may be too high by about {variance:.0f}."
            )

    def _pieces(
        self,
        values: Reals,
        effects: np.ndarray,
        rng: np.random.Generator,
        coefficients: list[Reals] | None,
    ) -> Iterator[RowPiece]:
        ends = np.cumsum([0, *(own.first_clusters[-1] for own in self.structures)])
        by_group = [
            np.ascontiguousarray(effects[..., ends[k] : ends[k + 1]], dtype=np.float32)
            for k in range(len(self.structures))
        ]
        for placed in self.layout.placed:
            segment, structure = placed.segment, self.structures[placed.group]
            wanted, count = len(self.wanted[placed.group]), segment.latents
            nodes = np.zeros((0, count)) if self.drawing else lattice(count, self.nodes)
            own = coefficients[placed.group] if coefficients else np.zeros((0, 0))
            out = np.empty((len(values), 1 + 2 * wanted, len(segment.unit_of)))
            condition_rows(
                values, by_group[placed.group], *self.layout.data, structure.block_slot,
                placed.slot, own, nodes, lattice_width(count), segment.unit_of, rng, out,
            )  # fmt: skip
            out = out[:, :, segment.records].mT
            rows = structure.rows[segment.members]
            yield RowPiece(
                placed.group, rows, out[..., 0], out[..., 1 : 1 + wanted], out[..., 1 + wanted :]
            )


def given_effects(
    covariances: Reals, named: list[int], targets: list[int], effects: Reals
) -> tuple[Reals, Reals]:
    """The targets' deviations given the named responses' effects, which are draws x named x units.

    Return the means, draws x units x targets, and their covariance in each draw.
    """
    known = covariances[:, named][:, :, named]
    sd = np.sqrt(np.maximum(np.einsum("dii->di", known), 0.0))
    scale = np.divide(1.0, sd, out=np.zeros_like(sd), where=sd > 0)[:, None]
    inverse = (
        np.linalg.pinv(known * scale * scale.mT, rcond=1e-10, hermitian=True) * scale * scale.mT
    )
    cross = covariances[:, targets][:, :, named]
    weights = cross @ inverse
    return (weights @ effects).mT, covariances[:, targets][:, :, targets] - weights @ cross.mT
