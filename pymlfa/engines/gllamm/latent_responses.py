"""Hold one chain's latent responses, and the statistics of them that its density reads.

`kernels.augmented.slots` says how a latent response is stored, and what its features and intervals
are.
"""

from dataclasses import dataclass

import numpy as np

from pymlfa.engines.gllamm.structure import GroupStructure
from pymlfa.families.ordinal import FAR
from pymlfa.kernels.augmented import slots
from pymlfa.kernels.augmented.latent_responses import draw_positions
from pymlfa.kernels.jit import Reals
from pymlfa.kernels.pack import Pack, Slots, index_table

_ROWS_PER_BATCH = 512
"""The features of so many rows stay in a processor's cache until they are multiplied."""


@dataclass(frozen=True)
class Batch:
    """A few rows of one group. The arrays have a column for each row."""

    interval_of: np.ndarray
    predictors: Reals
    first_positions: Reals


class GroupIntervals:
    """One group's features and intervals as `slots`, and its rows as `batches`."""

    def __init__(self, structure: GroupStructure) -> None:
        self.structure, self.block_slot = structure, structure.block_slot
        self._responses: list[tuple[int, int, bool]] = []
        self._thresholds: list[tuple[int, int, int]] = []
        self._fixed_thresholds: list[float] = []
        self._interval_features: list[tuple[int, int, int]] = []
        self._intervals: list[tuple[float, float, float, float, int]] = []
        names = structure.blocks[0].observed
        cells = [
            self._add_response(name, column)
            for name, column in zip(
                names, structure.values(0, list(range(len(names)))).T, strict=True
            )
        ]
        interval_of, positions = (np.array(x) for x in zip(*cells, strict=True))
        self._predictor_means = structure.design.mean(axis=0)
        predictors = (structure.design - self._predictor_means).T[1:]
        self.features = len(self._fixed_thresholds) + len(predictors)
        self.batches = [
            Batch(
                *(
                    np.array(x[:, start : start + _ROWS_PER_BATCH], order="C")
                    for x in (interval_of.astype(np.uint32), predictors, positions)
                )
            )
            for start in range(0, len(structure.rows), _ROWS_PER_BATCH)
        ]

    def _add_response(self, name: str, column: Reals) -> tuple[np.ndarray, Reals]:
        """Add a response's features and intervals. Return each cell's interval and position.

        A categorical `column` numbers its categories from 0.
        """
        table, missing = self.structure.observations.table, np.isnan(column)
        number, first = len(self._responses), len(self._fixed_thresholds)
        is_probit, first_interval = name in table.discrete, len(self._intervals)
        if is_probit:
            rows = table.thresholds[self.structure.group, name]
            self._add_thresholds(rows)
            codes, last = np.nan_to_num(column, nan=len(rows) + 1), first + len(rows) - 1
            intervals = [
                (first, last + 1, 1.0, 0.0, -FAR, 0.0),
                *((lower, lower + 1, 1.0, -1.0, 0.0, 1.0) for lower in range(first, last)),
                (last, last + 1, 1.0, 0.0, 0.0, FAR),
            ]
            positions = np.select([missing, codes == 0], [0.0, -0.5], 0.5)
        else:
            mean = 0.0 if missing.all() else float(np.nanmean(column))
            self._fixed_thresholds.append(mean)
            codes, last, intervals = missing, first, [(first, first + 1, 1.0, 0.0, -FAR, FAR)]
            positions = np.nan_to_num(column - mean)
        self._fixed_thresholds.append(0.0)
        self._responses.append((first, last + 1, is_probit))
        intervals.append((first, last + 1, 0.0, 0.0, -FAR, FAR))  # That of the missing cells.
        drawn = np.bincount(codes.astype(np.int64), minlength=len(intervals))
        drawn[0] *= is_probit
        for (*features, constant, slope, lowest, highest), cells in zip(
            intervals, drawn, strict=True
        ):
            self._interval_features.append((number, features[0], features[1]))
            self._intervals.append((constant, slope, lowest, highest, cells))
        return first_interval + codes.astype(np.int64), positions

    def _add_thresholds(self, rows: list[int]) -> None:
        """Give a feature to each of these rows of the table, which are one item's thresholds."""
        transform = self.structure.threshold_transform
        feature = {row: len(self._fixed_thresholds) + k for k, row in enumerate(rows)}
        self._fixed_thresholds += [0.0] * len(rows)
        self._thresholds += [
            (feature[row], row, feature.get(transform.inner.get(row, -1), -1))
            for row in sorted(rows, key=lambda row: len(transform.chain(row)))
        ]

    @property
    def slots(self) -> Slots:
        arrays = {
            slots.RESPONSES: index_table(self._responses, 3),
            slots.THRESHOLDS: index_table(self._thresholds, 3),
            slots.FIXED_THRESHOLDS: np.array(self._fixed_thresholds),
            slots.PREDICTOR_MEANS: self._predictor_means,
            slots.ROW_COUNT: np.array([len(self.structure.rows)]),
            slots.CROSS_PRODUCTS: np.zeros((self.features, self.features)),
            slots.INTERVAL_FEATURES: index_table(self._interval_features, 3),
            slots.INTERVALS: np.array(self._intervals, dtype=np.float64),
        }
        return {self.block_slot + slot: array for slot, array in arrays.items()}


class LatentResponses:
    """The positions of all groups' latent responses, and a pack with their cross-products."""

    def __init__(self, groups: list[GroupIntervals], data: Pack) -> None:
        self.groups, self.data = groups, Pack(data.ints, data.reals.copy())
        self.positions = [[x.first_positions.copy() for x in group.batches] for group in groups]

    def redraw(self, values: Reals, rng: np.random.Generator) -> None:
        """Give every latent response one Gibbs step under these working values."""
        for group, positions_by_batch in zip(self.groups, self.positions, strict=True):
            cross_products = self.data.matrix(group.block_slot + slots.CROSS_PRODUCTS)
            cross_products[:] = 0.0
            for batch, positions in zip(group.batches, positions_by_batch, strict=True):
                features = np.zeros((group.features, positions.shape[1]))
                draw_positions(
                    values, *self.data, group.block_slot, batch.interval_of, batch.predictors,
                    rng.random(positions.shape), positions, features,
                )  # fmt: skip
                cross_products += features @ features.T
