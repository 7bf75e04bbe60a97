"""Arrange the tapes and their data in the kernel's pack."""

from collections.abc import Hashable, Mapping
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from pymlfa.kernels.callbacks import average
from pymlfa.kernels.generalized import slots as tapes
from pymlfa.kernels.jit import Ints, Reals
from pymlfa.kernels.lanes import LANES
from pymlfa.kernels.measurement import slots
from pymlfa.kernels.measurement.joint import log_joint
from pymlfa.kernels.measurement.posterior import joint_and_gradients
from pymlfa.kernels.pack import pack
from pymlfa.models.generalized.effects import cluster_columns
from pymlfa.models.latent.data_slots import first_slot, structure_slots
from pymlfa.models.latent.statistics import Slots
from pymlfa.models.measurement.discrete import Cells, hermite_rule
from pymlfa.models.measurement.rough import Rough
from pymlfa.models.measurement.structure import Pattern, Structure
from pymlfa.models.measurement.tracing import (
    COORDINATE,
    OF_CLUSTER,
    Gather,
    Tape,
    trace_clusters,
    trace_rows,
)
from pymlfa.models.varying.recording import ONES

# A segment's registers should stay in the cache.
_UNITS_PER_SEGMENT = 256
_AVERAGED_COORDINATES = 200


class Copies(NamedTuple):
    """A level's clusters, each once for every state that it may have."""

    clusters: Ints
    kinds: list[tuple[Pattern, tuple[int, ...], Ints]]
    """The copies of each pattern and state."""


class Layout:
    """The surrogates' numbers in `data` start at 0, and `surrogate.expand` rewrites them."""

    def __init__(self, structure: Structure, nodes: int, priors: Slots | None = None) -> None:
        self.structure, self.rough = structure, Rough(structure)
        self.levels = range(structure.top, 0, -1)
        self.mixed = next((level for level in self.levels if structure.categorical(level)), 0)
        self.copies = {level: self._copies(level) for level in self.levels}
        self.row_patterns = structure.patterns(0)
        self._number_the_flat_vector()
        self._base = first_slot(structure.top + 1, 0, 0)
        self._first = first_slot(structure.top + 1, 1, 0)
        self._slots: Slots = structure_slots(structure.blocks) | (priors or {})
        self._surrogates: dict[int, list[tuple[int, list[Hashable], Ints]]] = {}
        self._written: dict[int, Mapping[Hashable, Reals]] = {}
        self.segments, self.ends = 0, {}
        for level in self.levels:
            self._add_clusters(level)
            self.ends[level] = self.segments
        self.integrated = False
        self._add_rows()
        owners = self.copies[self.mixed].clusters if self.mixed else np.zeros(0, dtype=int)
        self.bounds = np.searchsorted(owners, np.arange(owners.max(initial=-1) + 2))
        plan = [self._first, self.ends.get(1, 0), self.segments, self.size, len(owners)]
        self._slots[self._base + slots.PLAN] = np.array(plan)
        self._slots[self._base + slots.OWNER_BOUNDS] = self.bounds
        self._slots[self._base + slots.NODES] = hermite_rule(nodes)
        self.nodes, self.data = nodes, pack(self._slots)
        del self._slots

    def with_nodes(self, nodes: int, priors: Slots) -> "Layout":
        """With the same surrogates."""
        finer = Layout(self.structure, nodes, priors)
        for level, numbers in self._written.items():
            finer.write_surrogate(level, numbers)
        return finer

    def _copies(self, level: int) -> Copies:
        structure = self.structure
        kinds = [
            (pattern, state, units)
            for pattern, units in structure.patterns(level)
            for state in structure.states(level, pattern)
        ]
        clusters = np.concatenate([units for _, _, units in kinds])
        ranks = np.argsort(np.argsort(clusters, kind="stable"))
        parts = np.split(ranks, np.cumsum([len(units) for _, _, units in kinds])[:-1])
        return Copies(
            np.sort(clusters), [(*x[:2], own) for x, own in zip(kinds, parts, strict=True)]
        )

    def _number_the_flat_vector(self) -> None:
        """`places` go by unit for a coordinate, and by copy for an effect."""
        structure, self.size = self.structure, 0
        self.places: dict[Gather, Ints] = {}

        def take(count: int) -> Ints:
            self.size += count
            return np.arange(self.size - count, self.size)

        for level in self.levels:
            for name in structure.normals(level):
                self.places[COORDINATE, level, name] = take(len(structure.first_rows(level)))
        self.cluster_latents = self.size
        for pattern, rows in self.row_patterns:
            for name in structure.sampled(pattern):
                own = self.places.setdefault((COORDINATE, 0, name), 0 * structure.codes(0))
                own[rows] = take(len(rows))
        self.latents = self.size
        for level in self.levels:
            for name in structure.effects_of((0, level)):
                self.places[OF_CLUSTER, level, name] = take(len(self.copies[level].clusters))

    def parents(self, level: int) -> list[Gather]:
        """The effects of the enclosing clusters, which a level's own must make way for."""
        clusters = self.structure.data.clusters
        return [
            (OF_CLUSTER, other, name)
            for other in self.levels
            if level < other != self.mixed and clusters[level - 1].nested_in(clusters[other - 1])
            for name in self.structure.normals(other)
        ]

    def _add_clusters(self, level: int) -> None:
        structure, copies = self.structure, self.copies[level]
        drivers: list[Mapping[int, float] | Gather] = [own.weights for own in self.rough.drivers]
        drivers += self.parents(level)
        for pattern, state, own in copies.kinds:
            tape = trace_clusters(structure, level, pattern, state, drivers)
            self._add(tape, level, structure.first_rows(level)[copies.clusters[own]], own)

    def _add_rows(self) -> None:
        structure = self.structure
        for pattern, rows in self.row_patterns:
            tape, owners = trace_rows(structure, pattern), rows
            if self.mixed:
                clusters, own = self.copies[self.mixed].clusters, structure.codes(self.mixed)[rows]
                first, counts = np.searchsorted(clusters, own), np.bincount(clusters)[own]
                rows = np.repeat(rows, counts)
                owners = np.repeat(first - np.cumsum(counts) + counts, counts) + np.arange(
                    len(rows)
                )
            self.integrated |= tape.integrated and not Cells(structure).closed
            self._add(tape, 0, rows, owners)

    def _add(self, tape: Tape, level: int, every_row: Ints, every_copy: Ints) -> None:
        structure, keys = self.structure, tape.recording.data
        discrete = len(tape.recording.arrays[tapes.OUTPUTS]) > tape.states and not level
        cells = Cells(structure) if discrete else None
        for start in range(0, len(every_row), _UNITS_PER_SEGMENT):
            count = min(len(every_row) - start, _UNITS_PER_SEGMENT)
            units = start + np.minimum(np.arange(-(-count // LANES) * LANES), count - 1)
            rows, copies = every_row[units], every_copy[units]

            def places(key: Gather, rows: Ints = rows, copies: Ints = copies) -> Ints:
                by_copy = key[0] == OF_CLUSTER and key[1] in (self.mixed, level)
                return self.places[key][copies if by_copy else structure.codes(key[1])[rows]]

            design = np.array([np.full(len(rows), float(key == ONES)) for key in keys])
            for own, key in zip(design, keys, strict=True):
                own += tape.columns[key][rows] if key in tape.columns else 0.0
            family = cells.kernel if cells else slots.NO_FAMILY
            found = tape.recording.arrays | {
                slots.HEADER: np.array([count, tape.states, family, tape.integrated]),
                tapes.DESIGN: design,
                tapes.CLUSTERS: np.array([places(key) for key in tape.gathers], dtype=np.int64),
            }
            first = self._first + self.segments * tapes.PER_SEGMENT
            if self.mixed and level in (0, self.mixed):
                found[slots.OWNERS] = copies[:count]
            if cells:
                found[slots.CELLS] = cells.numbers(rows)
            if level:
                names = structure.effects_of((0, level))
                found[slots.TARGETS] = np.array([places((OF_CLUSTER, level, x)) for x in names])
                self._surrogates.setdefault(level, []).append((first + tapes.DESIGN, keys, copies))
            self._slots |= {first + slot: array for slot, array in found.items()}
            self.segments += 1

    def write_surrogate(self, level: int, numbers: Mapping[Hashable, Reals]) -> None:
        """Each has an entry for every copy."""
        (ints, reals), self._written[level] = self.data, numbers
        for slot, keys, copies in self._surrogates[level]:
            start, height, width = ints[3 * slot : 3 * slot + 3]
            design = reals[start : start + height * width].reshape(height, width)
            for own, key in zip(design, keys, strict=True):
                if key in numbers:
                    own[:] = numbers[key][copies]

    def log_joint(self, values: Reals, latents: Reals) -> tuple[float, Reals]:
        """With its gradient by the coordinates. Here and below the values are working ones."""
        value, _, gradient = joint_and_gradients(values, latents, *self.data)
        return value, gradient

    @cached_property
    def typical(self) -> Reals:
        """Signs, which have a standard normal's first three moments in each coordinate."""
        if not self.latents:
            return np.zeros((1, 0))
        pairs = int(np.clip(_AVERAGED_COORDINATES // self.latents, 1, 4))
        half = np.random.default_rng(0).choice([-1.0, 1.0], (pairs, self.latents))
        return np.concatenate([half, -half])

    def averaged(self, values: Reals, of_clusters: Reals) -> tuple[float, Reals]:
        return average(partial(self.log_joint, values), self.latents, of_clusters, self.typical)

    def place(self, values: Reals, latents: Reals) -> tuple[Reals, Reals]:
        """Return the flat vector with the effects in it, and the chances of the copies."""
        flat = np.zeros((2, self.size))
        flat[0, : len(latents)] = latents
        chances = log_joint(values, flat[:1], *self.data, 0, False, np.zeros(0), flat[1:])[1]
        return flat[0], chances

    def slopes(self, values: Reals, flat: Reals, level: int) -> Reals:
        """The gradient by a level's effects of all below it, as the finer clusters follow them."""
        both, apart = np.stack([flat, 0 * flat]), level == self.mixed
        log_joint(values, both[:1], *self.data, self.ends[level], apart, 0 * values, both[1:])
        return both[1]

    @cached_property
    def _columns(self) -> dict[tuple[int, int], Ints]:
        return cluster_columns(self.structure)

    def effects(self, values: Reals, latents: Reals, rng: np.random.Generator) -> Reals:
        """Effects x clusters, with a state drawn for each cluster."""
        structure, (flat, chances) = self.structure, self.place(values, latents)
        found = np.zeros((len(structure.effect_names), sum(map(len, self._columns.values()))))
        for key, columns in self._columns.items():
            chosen = np.arange(len(columns))
            if key[1] == self.mixed:
                # Each cluster's chances sum to 1.
                chosen = np.searchsorted(np.cumsum(chances), chosen + rng.random(len(chosen)))
                chosen = np.clip(chosen, self.bounds[:-1], self.bounds[1:] - 1)
            for name in structure.effects_of(key):
                own = flat[self.places[OF_CLUSTER, key[1], name][chosen]]
                found[structure.effect_names.index(name), columns] = own
        return found
