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
from pymlfa.kernels.jit import Ints, Reals
from pymlfa.kernels.pack import Pack, Slots, index_table

_ROWS_PER_BATCH = 512
"""The features of so many rows stay in a processor's cache until they are multiplied."""


@dataclass(frozen=True)
class _Interval:
    """One category of a response, or its missing cells: two features, and a row of `INTERVALS`."""

    first: int
    second: int
    constant: float = 1.0
    slope: float = 0.0
    lowest: float = -FAR
    highest: float = FAR
    is_drawn: bool = True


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
        self._sample_means: list[float] = []
        self._interval_features: list[tuple[int, int, int]] = []
        self._intervals: list[list[float]] = []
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
        self.features = len(self._sample_means) + len(predictors)
        self.batches = [
            Batch(
                *(
                    np.array(x[:, start : start + _ROWS_PER_BATCH], order="C")
                    for x in (interval_of.astype(np.uint32), predictors, positions)
                )
            )
            for start in range(0, len(structure.rows), _ROWS_PER_BATCH)
        ]

    def _add_response(self, name: str, column: Reals) -> tuple[Ints, Reals]:
        """Add a response's features and intervals. Return each cell's interval and position.

        A categorical `column` numbers its categories from 0.
        """
        table, missing = self.structure.observations.table, np.isnan(column)
        first, is_probit = len(self._sample_means), name in table.discrete
        if is_probit:
            self._add_thresholds(table.thresholds[self.structure.group, name])
        else:
            self._sample_means.append(0.0 if missing.all() else float(np.nanmean(column)))
        scale = len(self._sample_means)
        self._sample_means.append(0.0)
        if is_probit:
            intervals = [
                _Interval(first, scale, highest=0.0),
                *(
                    _Interval(lower, lower + 1, slope=-1.0, lowest=0.0, highest=1.0)
                    for lower in range(first, scale - 1)
                ),
                _Interval(scale - 1, scale, lowest=0.0),
            ]
            codes, positions = column, np.where(column == 0, -0.5, 0.5)
        else:
            intervals = [_Interval(first, scale, is_drawn=False)]
            codes, positions = np.zeros(len(column)), column - self._sample_means[first]
        interval_of = np.where(missing, len(intervals), codes).astype(np.int64)
        intervals.append(_Interval(first, scale, constant=0.0))  # That of the missing cells.
        before = len(self._intervals)
        for number, x in enumerate(intervals):
            drawn = np.count_nonzero(interval_of == number) if x.is_drawn else 0
            self._interval_features.append((len(self._responses), x.first, x.second))
            self._intervals.append([x.constant, x.slope, x.lowest, x.highest, float(drawn)])
        self._responses.append((first, scale, is_probit))
        return before + interval_of, np.where(missing, 0.0, positions)

    def _add_thresholds(self, rows: list[int]) -> None:
        """Give a feature to each of these rows of the table, which are one item's thresholds."""
        transform = self.structure.threshold_transform
        feature = {row: len(self._sample_means) + k for k, row in enumerate(rows)}
        self._sample_means += [0.0] * len(rows)
        # A threshold's chain leads through the neighbours from which it is measured.
        for row in sorted(rows, key=lambda row: len(transform.chain(row))):
            neighbour = feature[transform.inner[row]] if row in transform.inner else -1
            self._thresholds.append((feature[row], row, neighbour))

    @property
    def slots(self) -> Slots:
        arrays = {
            slots.RESPONSES: index_table(self._responses, 3),
            slots.THRESHOLDS: index_table(self._thresholds, 3),
            slots.SAMPLE_MEANS: np.array(self._sample_means),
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
        """Give every latent response one Gibbs step under the sampled table's values."""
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
