"""Arrange the tapes and their data in the kernel's pack."""

import itertools
from collections.abc import Hashable, Mapping
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from pymlfa.engines.measurement.discrete import Cells, hermite_rule
from pymlfa.engines.measurement.tracing import (
    COORDINATE,
    LOG_DENSITY,
    OF_CLUSTER,
    Gather,
    Tape,
    trace_clusters,
    trace_rows,
)
from pymlfa.kernels.autodiff import slots as tapes
from pymlfa.kernels.callbacks import average
from pymlfa.kernels.jit import Ints, Reals
from pymlfa.kernels.measurement import slots
from pymlfa.kernels.measurement.joint import log_joint
from pymlfa.kernels.measurement.posterior import joint_and_gradients
from pymlfa.kernels.pack import Slots, pack
from pymlfa.kernels.simd.vectors import LANES
from pymlfa.numerics.tape_recorder import ONES
from pymlfa.parameterization.packing import first_slot, structure_slots
from pymlfa.structure.regression.plug_in_estimates import PlugInEstimates
from pymlfa.structure.regression.structure import Pattern, Structure

# A segment's registers should stay in the cache.
_UNITS_PER_SEGMENT = 256
_AVERAGED_COORDINATES = 200
NODES_AFTER_FITTING = 16
"""Gauss-Hermite nodes for a discrete response, where only the clusters' effects are wanted."""


class Copies(NamedTuple):
    """A level's clusters, each once for every state that it, or the one around it, may have."""

    clusters: Ints
    owners: Ints
    kinds: list[tuple[Pattern, tuple[int, ...], Ints]]
    """The copies of each pattern and state."""


class Layout:
    """The surrogates' numbers in `data` start at 0, and `surrogate.expand` rewrites them."""

    def __init__(self, structure: Structure, nodes: int, priors: Slots | None = None) -> None:
        self.structure, self.rough = structure, PlugInEstimates(structure)
        self.levels = range(structure.top, 0, -1)
        self.mixed = next((level for level in self.levels if structure.categorical(level)), 0)
        self.copies: dict[int, Copies] = {}
        for level in self.levels:
            self.copies[level] = self._copies(level)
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
        plan = [self._first, self.ends.get(1, 0), self.segments, self.size, self.bounds[-1]]
        self._slots[self._base + slots.PLAN] = np.array(plan)
        self._slots[self._base + slots.OWNER_BOUNDS] = self.bounds
        self._slots[self._base + slots.NODES] = hermite_rule(nodes)
        # The directory must reach past the last segment, whose last slots may be empty.
        self._slots[self._first + self.segments * slots.PER_SEGMENT] = np.zeros(0)
        self.nodes, self.data = nodes, pack(self._slots)
        del self._slots

    def with_nodes(self, nodes: int, priors: Slots) -> "Layout":
        """With the same surrogates."""
        finer = Layout(self.structure, nodes, priors)
        for level, numbers in self._written.items():
            finer.write_surrogate(level, numbers)
        return finer

    def owned(self, level: int) -> bool:
        """Whether a level's units stand once for each state of the mixed level's clusters."""
        return bool(self.mixed) and self.mixed in (
            level,
            *self.structure.data.enclosing_levels(level),
        )

    @cached_property
    def bounds(self) -> Ints:
        """Where the owners of each of the mixed level's clusters start, then where they end."""
        clusters = self.copies[self.mixed].clusters if self.mixed else np.zeros(0, dtype=int)
        return np.searchsorted(clusters, np.arange(clusters.max(initial=-1) + 2))

    def _repeated(self, level: int, units: Ints) -> tuple[Ints, Ints]:
        """Units below the mixed level, each once for every owner, and those owners."""
        if not self.owned(level):
            return units, 0 * units
        around = self.structure.codes(self.mixed)[self.structure.first_rows(level)[units]]
        first, counts = self.bounds[around], np.diff(self.bounds)[around]
        starts = np.repeat(first - np.cumsum(counts) + counts, counts)
        return np.repeat(units, counts), starts + np.arange(len(starts))

    def _copies(self, level: int) -> Copies:
        structure, kinds, parts = self.structure, [], []
        for pattern, units in structure.patterns(level):
            for state in structure.states(level, pattern):
                kinds.append((pattern, state))
                parts.append(
                    (units, units) if level == self.mixed else self._repeated(level, units)
                )
        clusters, owners = map(np.concatenate, zip(*parts, strict=True))
        order = np.argsort(clusters, kind="stable")
        ranks = np.split(np.argsort(order), np.cumsum([len(own) for own, _ in parts])[:-1])
        owners = np.arange(len(order)) if level == self.mixed else owners[order]
        return Copies(clusters[order], owners, [(*x, y) for x, y in zip(kinds, ranks, strict=True)])

    @cached_property
    def _first_copies(self) -> dict[int, Ints]:
        return {k: np.unique(own.clusters, return_index=True)[1] for k, own in self.copies.items()}

    def positions(self, key: Gather, rows: Ints, owners: Ints) -> Ints:
        """In the flat vector, for the units that have these rows and owners."""
        at = self.structure.codes(key[1])[rows]
        if key[0] == OF_CLUSTER and self.owned(key[1]):
            state = owners - self.bounds[self.structure.codes(self.mixed)[rows]]
            at = self._first_copies[key[1]][at] + state
        return self.places[key][at]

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
            for name in itertools.chain(*structure.sampled(pattern)):
                own = self.places.setdefault((COORDINATE, 0, name), 0 * structure.codes(0))
                own[rows] = take(len(rows))
        self.latents = self.size
        for level in self.levels:
            for name in (*structure.effects_of((0, level)), LOG_DENSITY):
                self.places[OF_CLUSTER, level, name] = take(len(self.copies[level].clusters))

    def parents(self, level: int) -> list[Gather]:
        """The effects of the enclosing clusters, which a level's own must make way for."""
        structure = self.structure
        around = structure.data.enclosing_levels(level)
        return [(OF_CLUSTER, other, name) for other in around for name in structure.normals(other)]

    def _add_clusters(self, level: int) -> None:
        structure, copies = self.structure, self.copies[level]
        drivers: list[Mapping[int, float] | Gather] = [x.weights for x in self.rough.drivers(level)]
        drivers += self.parents(level)
        for pattern, state, own in copies.kinds:
            tape = trace_clusters(structure, level, pattern, state, drivers)
            rows = structure.first_rows(level)[copies.clusters[own]]
            self._add(tape, level, np.array([rows, copies.owners[own], own]))

    def _add_rows(self) -> None:
        for pattern, rows in self.row_patterns:
            tape, (rows, owners) = trace_rows(self.structure, pattern), self._repeated(0, rows)
            self.integrated |= tape.integrated and not Cells(self.structure).closed
            self._add(tape, 0, np.array([rows, owners, rows]))

    def _add(self, tape: Tape, level: int, units: Ints) -> None:
        """`units` has each one's row, owner and copy."""
        structure, keys = self.structure, tape.recording.data
        discrete = len(tape.recording.arrays[tapes.OUTPUTS]) > tape.states and not level
        cells = Cells(structure) if discrete else None
        for start in range(0, units.shape[1], _UNITS_PER_SEGMENT):
            count = min(units.shape[1] - start, _UNITS_PER_SEGMENT)
            padded = start + np.minimum(np.arange(-(-count // LANES) * LANES), count - 1)
            rows, owners, copies = units[:, padded]
            places = partial(self.positions, rows=rows, owners=owners)
            design = np.array([np.full(len(rows), float(key == ONES)) for key in keys])
            for own, key in zip(design, keys, strict=True):
                own += tape.columns[key][rows] if key in tape.columns else 0.0
            family = cells.kernel if cells else slots.NO_FAMILY
            found = tape.recording.arrays | {
                slots.HEADER: np.array([count, tape.states, family, tape.integrated]),
                tapes.DATA: design,
                tapes.CLUSTERS: np.array([places(key) for key in tape.gathers], dtype=np.int64),
            }
            first = self._first + self.segments * slots.PER_SEGMENT
            if self.owned(level):
                found[slots.OWNERS] = owners[:count]
            if cells:
                found[slots.CELLS] = cells.numbers(rows)
            if level:
                names = (*structure.effects_of((0, level)), LOG_DENSITY)
                found[slots.TARGETS] = np.array([places((OF_CLUSTER, level, x)) for x in names])
                self._surrogates.setdefault(level, []).append((first + tapes.DATA, keys, copies))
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
        probabilities = log_joint(values, flat[:1], *self.data, 0, False, np.zeros(0), flat[1:])[1]
        return flat[0], probabilities

    def slopes(self, values: Reals, flat: Reals, level: int) -> Reals:
        """The gradient by a level's effects of all below it, as the finer clusters follow them."""
        both, apart = np.stack([flat, 0 * flat]), self.owned(level)
        log_joint(values, both[:1], *self.data, self.ends[level], apart, 0 * values, both[1:])
        return both[1]

    @cached_property
    def _columns(self) -> dict[tuple[int, int], Ints]:
        return self.structure.cluster_columns

    def effects(self, values: Reals, latents: Reals, rng: np.random.Generator) -> Reals:
        """Effects x clusters, with a state drawn for each cluster."""
        return self.draw_clusters(values, latents, rng)[0]

    def draw_clusters(
        self, values: Reals, latents: Reals, rng: np.random.Generator
    ) -> tuple[Reals, Reals]:
        """Return the effects, and each cluster's own log density over the chance of its state."""
        structure, (flat, probabilities) = self.structure, self.place(values, latents)
        found = np.zeros((len(structure.effect_names), sum(map(len, self._columns.values()))))
        # Each cluster's chances sum to 1.
        passed = np.arange(len(self.bounds) - 1) + rng.random(len(self.bounds) - 1)
        chosen = np.searchsorted(np.cumsum(probabilities), passed)
        chosen = np.clip(chosen, self.bounds[:-1], self.bounds[1:] - 1)
        log_densities = np.zeros(found.shape[1])
        for key, columns in self._columns.items():
            rows = structure.first_rows(key[1])
            owners = chosen[structure.codes(self.mixed)[rows]] if self.mixed else rows
            for name in structure.effects_of(key):
                own = flat[self.positions((OF_CLUSTER, key[1], name), rows, owners)]
                found[structure.effect_names.index(name), columns] = own
            places = self.positions((OF_CLUSTER, key[1], LOG_DENSITY), rows, owners)
            log_densities[columns] = flat[places]
            if key[1] == self.mixed:
                log_densities[columns] -= np.log(probabilities[chosen])
        return found, log_densities
