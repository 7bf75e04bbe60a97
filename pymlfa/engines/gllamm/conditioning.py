"""Compute each row's likelihood and latent variables, given the cluster effects.

A row's latent variables are integrated out on a grid where one is worthwhile, and otherwise by
importance sampling on a randomly shifted lattice. The rows come in segments: sets of rows that the
kernel treats alike.

With the same shifts, a lattice's error hardly changes from one posterior draw to the next. So many
draws can use a coarse lattice, whose error at one of them is found with a fine one and subtracted
from all. That is a control variate.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pymlfa.engines.conditioner import Draws
from pymlfa.engines.gllamm.layout import Arrangement, Layout, Placed
from pymlfa.engines.gllamm.row_segments import row_data
from pymlfa.errors import warn
from pymlfa.kernels.gllamm import slots
from pymlfa.kernels.gllamm.conditional import condition_rows
from pymlfa.kernels.jit import Ints, Reals
from pymlfa.numerics.quadrature_rules import lattice, lattice_width

_NOTHING = np.zeros((0, 0))
_ROWS_PER_GRID_PIECE = 1000
# The most variance that a lattice's estimate of the log-likelihood may have: in all, and per row.
_HIGHEST_VARIANCE, _HIGHEST_ROW_VARIANCE = 0.1, 1e-4
_HIGHEST_VARIANCE_FOR_SCORES = 0.1
"""Per row. A score is a mean over the draws, in which most of a lattice's error cancels."""
_LATTICE_NODES = (16, 32, 64, 128, 256, 512, 1024, 2048)
_PILOT_DRAWS = 6
_DRAWS_PER_CONTROL = 128
"""So many draws share their shifts, and one integral on the fine lattice."""
_FEWEST_CONTROLS = 8
"""The fine lattice's own error averages out only over the controls, however few the draws are."""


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
        self.nodes = 0
        if pilot is not None:
            step = max(len(pilot[0]) // _PILOT_DRAWS, 1)
            self._pilot = pilot[0][::step][:_PILOT_DRAWS], pilot[1][::step][:_PILOT_DRAWS]
            self.nodes = self._enough_nodes()

    @property
    def _tolerance(self) -> float:
        rows = sum(len(structure.rows) for structure in self.structures)
        return min(_HIGHEST_VARIANCE, _HIGHEST_ROW_VARIANCE * rows)

    def _pilot_errors(self, nodes: int, same_shifts: bool) -> Reals:
        """Return draws x rows with the variance of the log-likelihood's error on this lattice."""
        rng, errors = np.random.default_rng(0), []
        for placed, draws in self._segments(*self._pilot):
            first, second = (
                self._integrate(placed, draws, rng, nodes, same_shifts)[:, 0] for _ in range(2)
            )
            errors.append((first - second)[:, placed.segment.records] / np.sqrt(2))
        return np.concatenate(errors, axis=1)

    def _enough_nodes(self) -> int:
        """Double the lattice until two random shifts agree. The bias is half their variance."""
        for nodes in _LATTICE_NODES:
            errors = self._pilot_errors(nodes, same_shifts=False)
            if (variance := np.nansum(errors**2) / len(errors)) <= self._tolerance:
                break
        too_many = "The rows have too many latent variables to integrate precisely."
        if not any(self.wanted):
            if variance > 10 * _HIGHEST_VARIANCE:
                warn(
                    f"{too_many} The information criteria may be too high by about {variance:.0f}."
                )
        elif variance > _HIGHEST_VARIANCE_FOR_SCORES * errors.shape[1]:
            warn(f"{too_many} Their scores are rough, so use plausible_values instead.")
        return nodes

    @cached_property
    def coarse_nodes(self) -> int | None:
        """The least lattice whose error is alike at the pilot's draws, if one saves enough time.

        It may use half the tolerance. A lattice of twice `nodes` is the control, and uses the rest.
        """
        for nodes in (x for x in _LATTICE_NODES if 2 * x <= self.nodes):
            changes = np.diff(self._pilot_errors(nodes, same_shifts=True), axis=0)
            if len(changes) and np.nansum(changes**2) / len(changes) <= self._tolerance / 2:
                return nodes
        return None

    def pieces(
        self,
        values: Reals,
        effects: np.ndarray,
        rng: np.random.Generator,
        coefficients: list[Reals] | None = None,
    ) -> Iterator[RowPiece]:
        """Yield each segment's results, from draws x table rows and draws x effects x clusters.

        Each likelihood is unbiased, and independent of the others. Each group's `coefficients`
        replace those that the values imply.
        """
        for placed, draws in self._segments(values, effects):
            replaced = coefficients[placed.group] if coefficients else _NOTHING
            out = self._integrate(placed, draws, rng, self.nodes, coefficients=replaced)
            yield self._piece(placed, out)

    def pieces_of_posterior(
        self, values: Reals, effects: np.ndarray, rng: np.random.Generator
    ) -> Iterator[RowPiece]:
        """Yield what `pieces` does for draws like the pilot's, with any control variate."""
        if (coarse := self.coarse_nodes) is None:
            yield from self.pieces(values, effects, rng)
            return
        controls = max(-(-len(values) // _DRAWS_PER_CONTROL), min(_FEWEST_CONTROLS, len(values)))
        batches = np.array_split(np.arange(len(values)), controls)
        for placed, draws in self._segments(values, effects):
            parts = []
            for batch in batches:
                rough = self._integrate(placed, draws[batch], rng, coarse, same_shifts=True)
                fine = self._integrate(placed, draws[batch[:1]], rng, 2 * self.nodes)
                parts.append(rough - rough[:1] + fine)
            yield self._piece(placed, np.concatenate(parts))

    def _segments(self, values: Reals, effects: np.ndarray) -> Iterator[tuple[Placed, Draws]]:
        """Yield each segment, with the values and its group's effects as the kernel takes them."""
        values = np.array(values, order="C")
        ends = np.cumsum([0, *(structure.first_clusters[-1] for structure in self.structures)])
        by_group = [
            np.ascontiguousarray(effects[..., ends[k] : ends[k + 1]], dtype=np.float32)
            for k in range(len(self.structures))
        ]
        return ((placed, Draws(values, by_group[placed.group])) for placed in self.layout.placed)

    def _integrate(
        self,
        placed: Placed,
        draws: Draws,
        rng: np.random.Generator,
        nodes: int,
        same_shifts: bool = False,
        coefficients: Reals = _NOTHING,
    ) -> Reals:
        """Return the output of `condition_rows` for one segment."""
        segment, count = placed.segment, placed.segment.latents
        points, shifts = np.zeros((0, count)), np.zeros((0, 0, 0))
        if nodes and not segment.on_grid:
            points, rows = lattice(count, nodes), self.layout.matrix(placed, slots.DESIGN).shape[1]
            shifts = rng.random((1 if same_shifts else len(draws), count, rows))
        wanted = len(self.wanted[placed.group])
        out = np.empty((len(draws), 1 + 2 * wanted, len(segment.unit_of)))
        condition_rows(
            draws.values, draws.effects, *self.layout.data,
            self.structures[placed.group].block_slot, placed.slot, coefficients, points,
            lattice_width(count), shifts, segment.unit_of, rng, out,
        )  # fmt: skip
        return out

    def _piece(self, placed: Placed, out: Reals) -> RowPiece:
        segment, wanted = placed.segment, len(self.wanted[placed.group])
        by_row = out[:, :, segment.records].mT
        means, variances = by_row[..., 1 : 1 + wanted], np.maximum(by_row[..., 1 + wanted :], 0.0)
        rows = self.structures[placed.group].rows[segment.members]
        return RowPiece(placed.group, rows, by_row[..., 0], means, variances)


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
