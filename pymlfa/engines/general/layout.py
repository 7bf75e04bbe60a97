"""Arrange a model and its data in the two flat arrays that the compiled kernel reads.

The kernel computes log p(data, latent coordinates | parameters). A unit is a row or a cluster. A
tape is the recorded arithmetic of the log density of the units with one pattern of observations
(`tracing`), and a segment is a tape with the data of up to 256 of those units.

The kernel keeps one vector with the clusters' coordinates, then the rows', and then the effects
that the clusters' tapes compute from theirs. A cluster with unknown categories is repeated once for
each combination of them (`copies`). `kernels.general.slots` gives each array's position.
"""

import copy
from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pymlfa.data.survey import Survey
from pymlfa.engines.general.copies import Copies, Units
from pymlfa.engines.general.plan import Plan, make_plan
from pymlfa.engines.general.responses import hermite_rule
from pymlfa.engines.general.tracing import (
    LOG_DENSITY,
    Driver,
    Entry,
    Tape,
    Tracer,
    trace_clusters,
    trace_rows,
)
from pymlfa.engines.general.weights import Weights
from pymlfa.engines.joint_target import JointLayout
from pymlfa.kernels.autodiff import slots as tape_slots
from pymlfa.kernels.general import slots
from pymlfa.kernels.general.joint import log_joint
from pymlfa.kernels.general.posterior import joint_and_gradients
from pymlfa.kernels.jit import Ints, Reals
from pymlfa.kernels.pack import Pack, Slots, index_table, pack
from pymlfa.kernels.responses.densities import density_code
from pymlfa.kernels.simd.vectors import LANES
from pymlfa.numerics.tape_recorder import ONES
from pymlfa.parameterization.packing import first_slot, structure_slots
from pymlfa.parameterization.thresholds import ThresholdTransform
from pymlfa.spec.table import Table
from pymlfa.structure.blocks import build_blocks
from pymlfa.structure.system.description import Variable
from pymlfa.structure.system.equations import Effects
from pymlfa.structure.system.system import Pattern, System

# A segment's registers should stay in the processor's cache, so a long tape gets fewer units.
_UNITS_PER_SEGMENT, _NUMBERS_PER_SEGMENT = 256, 24_000
# About this many coordinates in all make a steady average.
_AVERAGED_COORDINATES = 200


@dataclass(frozen=True)
class Batch:
    """The units that share one tape."""

    pattern: Pattern
    units: Units
    tape: Tape
    first_segment: int


class Layout(JointLayout):
    """The packed model, `data`, and the position of every latent variable in the kernel's vector.

    The kernel's values are those of `working`, the parameter table as the sampler parameterises it,
    and `transform` turns them into the reported thresholds and rates. `priors` has the arrays that
    give those values from the sampler's coordinates. `nodes` is the number of Gauss-Hermite nodes.

    `data` also holds the normal pseudo-observations that centre the coordinates. They start at 0,
    which is the non-centred parameterisation. With a `survey`, the density is the weighted one.
    """

    def __init__(
        self,
        system: System,
        transform: ThresholdTransform,
        working: Table,
        priors: Slots,
        nodes: int,
        survey: Survey | None = None,
    ) -> None:
        self.weights = Weights(survey)
        self.system, self.transform, self.working, self.nodes = system, transform, working, nodes
        self.copies, self.levels = Copies(system), range(system.top, 0, -1)
        self.plans = {x: make_plan(system, x) for level in system.patterns for x, _ in level}
        self._number_the_vector()
        self.drivers: dict[int, list[Driver]] = {}
        """For each cluster level, what its pseudo-observations are linear in."""
        self.batches: list[Batch] = []
        self.segment_ends: dict[int, int] = {}
        """For each level, the number of segments up to its last."""
        self._model_slots = first_slot(system.top + 1, 0, 0)
        self._first_slot = first_slot(system.top + 1, len(system.groups), 0)
        self.data = self._pack(structure_slots(build_blocks(working)) | priors)

    def sampled(self, level: int) -> list[Variable]:
        """List the variables for which every cluster of a level has a coordinate."""
        plans = (self.plans[pattern] for pattern, _ in self.system.patterns[level])
        sampled = {variable for plan in plans for variable in (*plan.gridded, *plan.pivots)}
        return [variable for variable in self.effects(level) if variable in sampled]

    def effects(self, level: int) -> list[Variable]:
        """List the variables that a level's clusters hold in any group."""
        groups = range(len(self.system.groups))
        return list(dict.fromkeys(x for group in groups for x in self.system.effects(group, level)))

    def targets(self, level: int) -> list[Variable]:
        """List a level's continuous variables that the equations of finer levels use."""
        used = {
            cause
            for group in self.system.groups
            for variable, terms in group.sums
            for term in terms
            for cause in term.variables
            if variable.level < level and cause in group.terms
        }
        return [variable for variable in self.effects(level) if variable in used]

    def _number_the_vector(self) -> None:
        """Set `places`, the positions in the vector: a coordinate's by unit, an effect's by copy.

        The clusters' coordinates end at `cluster_latents`, the rows' at `latents`, and the effects
        at `size`.
        """
        system, self.size = self.system, 0
        self.places: dict[Entry, Ints] = {}

        def take(count: int) -> Ints:
            self.size += count
            return np.arange(self.size - count, self.size)

        for level in self.levels:
            for variable in self.sampled(level):
                self.places[Entry(variable, True)] = take(len(system.first_rows(level)))
        self.cluster_latents = self.size
        for pattern, rows in system.patterns[0]:
            for variable in (*self.plans[pattern].gridded, *self.plans[pattern].pivots):
                unset = np.zeros(system.data.size, dtype=np.int64)
                self.places.setdefault(Entry(variable, True), unset)[rows] = take(len(rows))
        self.latents = self.size
        for level in self.levels:
            for variable in (*self.effects(level), Variable(level, LOG_DENSITY)):
                self.places[Entry(variable, False)] = take(self.copies.bounds[level][-1])
        self.effect_count = self.size - self.latents

    def positions(self, entry: Entry, units: Units) -> Ints:
        """Return where the vector holds an entry, for some units of its level or a finer one."""
        level = entry.variable.level
        if entry.is_coordinate:
            return self.places[entry][self.system.codes(level)[units.rows]]
        copies = self.copies.position(level, units, entry.place)
        return self.places[entry._replace(place=None)][copies]

    def _tracer(self, group: int, level: int, rows: Ints) -> Tracer:
        weights = self.weights.of(level, rows) if self.weights.survey else None
        return Tracer(self.system, group, level, rows, self.transform, self.working, weights)

    def _trace(self, level: int, parameters: set[int]) -> list[tuple[Pattern, Units, Tape]]:
        """Record a level's tapes. `parameters` are the table rows that the finer levels read."""
        system, traced = self.system, []

        if not level:
            for pattern, rows in system.patterns[0]:
                units = self.copies.repeated(0, rows)
                tracer = self._tracer(pattern.group, level, units.rows)
                traced.append((pattern, units, trace_rows(tracer, self.plans[pattern])))
            return traced
        enclosing = [x for k in system.data.enclosing_levels(level) for x in self.targets(k)]
        self.drivers[level] = [*sorted(parameters), *enclosing]
        for pattern, rows in system.patterns[level]:
            in_group = {*system.groups[pattern.group].terms, *self.working_rows(pattern.group)}
            targets = [x for x in self.targets(level) if x in in_group]
            drivers = [x for x in self.drivers[level] if x in in_group]
            for state, units in self.copies.in_state(pattern, rows):
                arguments = self.plans[pattern], state, self.sampled(level), targets, drivers
                tracer = self._tracer(pattern.group, level, units.rows)
                traced.append((pattern, units, trace_clusters(tracer, *arguments)))
        return traced

    def working_rows(self, group: int) -> list[int]:
        return [position for position, row in enumerate(self.working.rows) if row.group == group]

    def _pack(self, arrays: Slots) -> Pack:
        """Trace from the rows up, and store the segments from the highest level down."""
        by_level: list[list[tuple[Pattern, Units, Tape]]] = []
        for level in range(self.system.top + 1):
            read = {k for traced in by_level for *_, tape in traced for k in tape.parameters}
            by_level.append(self._trace(level, read))
        segments = writing = 0
        for level in (*self.levels, 0):
            for pattern, units, tape in by_level[level]:
                self.batches.append(batch := Batch(pattern, units, tape, segments))
                for chosen in _segments(batch):
                    first = self._first_slot + segments * slots.PER_SEGMENT
                    arrays |= {first + k: x for k, x in self._segment(batch, chosen).items()}
                    segments += 1
                writing = segments if tape.written else writing
            self.segment_ends[level] = segments
        bounds = self.copies.owner_bounds
        sizes = [self._first_slot, writing, segments, self.size, bounds[-1]]
        arrays[self._model_slots + slots.SIZES] = np.array(sizes)
        arrays[self._model_slots + slots.OWNER_BOUNDS] = bounds
        arrays[self._model_slots + slots.OWNER_PSUS] = self.weights.psus(self._summed_rows)
        arrays |= dict(self._weight_slots())
        arrays[self._model_slots + slots.NODES] = hermite_rule(self.nodes)
        # The directory must reach past the last segment, whose last slots may be empty.
        return pack(arrays | {self._first_slot + segments * slots.PER_SEGMENT: np.zeros(0)})

    @property
    def _summed_rows(self) -> Ints:
        """The first row of each cluster whose unknown categories are summed over."""
        rows = self.system.first_rows(self.copies.summed_level)
        return rows if self.copies.summed_level else rows[:0]

    def _weight_slots(self) -> Iterator[tuple[int, Reals]]:
        """Yield the slots of the units' weights, with their arrays."""
        of_owners = self.weights.of(self.copies.summed_level, self._summed_rows)
        yield self._model_slots + slots.OWNER_WEIGHTS, of_owners
        for batch in self.batches:
            weights = self.weights.of(batch.pattern.level, batch.units.rows) * batch.tape.counts
            for segment, chosen in enumerate(_segments(batch), batch.first_segment):
                is_padding = np.diff(chosen, prepend=-1) == 0
                slot = self._first_slot + segment * slots.PER_SEGMENT + slots.WEIGHTS
                yield slot, weights[chosen] * ~is_padding

    def with_tempered_weights(self, power: float) -> "Layout":
        """Return a copy in which the outermost units' survey weights have this power."""
        other = copy.copy(self)
        other.weights = Weights(self.weights.survey, power)
        other.data = Pack(self.data.ints, self.data.reals.copy())
        for slot, weights in other._weight_slots():
            other.data.matrix(slot).flat = weights
        return other

    def coordinate_sds(self) -> Reals:
        """Return each latent coordinate's approximate posterior sd.

        It is w^((1 - power) / 2) for the outermost unit's weight w, and so 1 unless tempered.
        """
        sds = np.ones(self.latents)
        for batch in self.batches:
            for entry in (x for x in batch.tape.entries if x.is_coordinate):
                sds[self.positions(entry, batch.units)] = (
                    self.weights.tempering_factor(batch.units.rows) ** -0.5
                )
        return sds

    def _segment(self, batch: Batch, chosen: Ints) -> Slots:
        """Return the arrays of one segment. `chosen` repeats its last unit to fill the lanes."""
        pattern, tape, plan = batch.pattern, batch.tape, self.plans[batch.pattern]
        units, count = Units(*(x[chosen] for x in batch.units)), chosen[-1] - chosen[0] + 1
        data = np.zeros((len(tape.recording.data), len(chosen)))
        for row, key in zip(data, tape.recording.data, strict=True):
            row[:] = tape.columns[key][chosen] if key in tape.columns else float(key == ONES)
        positions = [self.positions(entry, units) for entry in tape.entries]
        arrays = tape.recording.arrays | {
            tape_slots.DATA: data,
            tape_slots.CLUSTERS: np.array(positions, dtype=np.int64),
            slots.HEADER: np.array([count, 1 if pattern.level else len(plan.states)]),
            slots.PSUS: self.weights.psus(units.rows),
            slots.RESPONSES: index_table(self._response_table(plan), 3),
        }
        if self.copies.has_owners(pattern.level):
            arrays[slots.OWNERS] = units.owners[:count]
        if tape.written:
            arrays[slots.EFFECTS] = np.array([self.positions(x, units) for x in tape.written])
        return arrays

    def _response_table(self, plan: Plan) -> list[tuple[int, int, bool]]:
        """Return each compiled response's density code, truncation and need of quadrature."""
        families = {eta: self.system.family(eta.name) for eta in plan.responses}
        return [
            (density_code(x), x.truncation or 0, eta in plan.integrated and not x.latent_normal)
            for eta, x in families.items()
            if x.is_compiled
        ]

    @property
    def uses_quadrature(self) -> bool:
        return any(row[2] for plan in self.plans.values() for row in self._response_table(plan))

    def with_nodes(self, nodes: int) -> "Layout":
        """Return a copy with this many quadrature nodes. The two share no pseudo-observations."""
        other, (ints, reals) = copy.copy(self), self.data
        other.nodes = nodes
        other.data = Pack(ints.copy(), np.r_[reals, hermite_rule(nodes).ravel()])
        other.data.ints[3 * (self._model_slots + slots.NODES) :][:3] = len(reals), 2, nodes
        return other

    def write(self, batch: Batch, numbers: Mapping[Hashable, Reals]) -> None:
        """Set a batch's pseudo-observations in `data`. Each array has an entry for every unit."""
        (ints, reals), keys = self.data, batch.tape.recording.data
        for segment, chosen in enumerate(_segments(batch), batch.first_segment):
            slot = self._first_slot + segment * slots.PER_SEGMENT + tape_slots.DATA
            start, height, width = ints[3 * slot :][:3]
            data = reals[start : start + height * width].reshape(height, width)
            for row, key in zip(data, keys, strict=True):
                if key in numbers:
                    row[:] = numbers[key][chosen]

    def log_joint(self, values: Reals, latents: Reals) -> tuple[float, Reals]:
        """Return the log density of the data and the coordinates, and its gradient by the latter.

        Here and below, `values` are those of the working table.
        """
        value, _, gradient = joint_and_gradients(values, latents, *self.data)
        return value, gradient

    @cached_property
    def typical(self) -> Reals:
        """Points x coordinates of +1 and -1 in opposite pairs, in place of normal draws."""
        if not self.latents:
            return np.zeros((1, 0))
        pairs = int(np.clip(_AVERAGED_COORDINATES // self.latents, 1, 4))
        half = np.random.default_rng(0).choice([-1.0, 1.0], (pairs, self.latents))
        return np.concatenate([half, -half])

    def place(self, values: Reals, latents: Reals) -> tuple[Reals, Reals]:
        """Compute the effects from the coordinates.

        Return the kernel's vector with the effects in it, and the posterior probability of each
        copy of a cluster with unknown categories.
        """
        vector = np.zeros((2, self.size))
        vector[0, : len(latents)] = latents
        probabilities = log_joint(
            values, vector[:1], *self.data, 0, False, np.zeros(0), vector[1:], np.zeros(0)
        )[1]
        return vector[0], probabilities

    def psu_log_densities(self, values: Reals, latents: Reals) -> Reals:
        """Return each primary sampling unit's part of `log_joint`."""
        assert self.weights.survey is not None
        vector, by_psu = np.zeros((2, self.size)), np.zeros(self.weights.survey.psu_count)
        vector[0, : len(latents)] = latents
        d_values = np.zeros(len(values))
        log_joint(values, vector[:1], *self.data, 0, False, d_values, vector[1:], by_psu)
        return by_psu

    def finer_gradient(self, values: Reals, vector: Reals, level: int) -> Reals:
        """Return the gradient by the vector of the log density of all levels below this one.

        The finer units keep their coordinates, so their variables move with the effects. Each copy
        of a cluster counts in full, whatever its probability and its survey weight.
        """
        both, apart = np.stack([vector, np.zeros(len(vector))]), self.copies.has_owners(level)
        first, d_values = self.segment_ends[level], np.zeros(len(values))
        log_joint(values, both[:1], *self.data, first, apart, d_values, both[1:], np.zeros(0))
        if self.weights.survey:
            copies = self.copies.repeated(level, self.system.first_rows(level))
            for variable in self.effects(level):
                both[1, self.places[Entry(variable, False)]] /= self.weights.of(level, copies.rows)
        return both[1]

    def draw_clusters(
        self, values: Reals, latents: Reals, rng: np.random.Generator
    ) -> tuple[Effects, dict[int, Reals]]:
        """Draw each cluster's true categories given the coordinates.

        Return the effects under those categories. Return too, by level, the log density of each
        cluster's variables and measurements, less the log probability of its draw. Each array has
        an entry for each cluster.
        """
        system, copies, (vector, probabilities) = (
            self.system,
            self.copies,
            self.place(values, latents),
        )
        bounds = copies.owner_bounds
        # Each cluster's probabilities sum to 1, so their running sum passes k in cluster k.
        uniform = np.arange(len(bounds) - 1) + rng.random(len(bounds) - 1)
        chosen = np.clip(
            np.searchsorted(np.cumsum(probabilities), uniform), bounds[:-1], bounds[1:] - 1
        )
        effects, log_densities = {}, {}
        for level in self.levels:
            rows = system.first_rows(level)
            repeated = copies.has_owners(level)
            units = Units(
                rows, chosen[system.codes(copies.summed_level)[rows]] if repeated else rows
            )
            for variable in (*self.effects(level), Variable(level, LOG_DENSITY)):
                effects[variable] = vector[self.positions(Entry(variable, False), units)]
            log_densities[level] = effects.pop(Variable(level, LOG_DENSITY))
        if copies.summed_level:
            log_densities[copies.summed_level] -= np.log(probabilities[chosen])
        return effects, log_densities


def _segments(batch: Batch) -> list[Ints]:
    """Cut a batch into segments, and pad each to whole SIMD vectors with its last unit."""
    count, registers = len(batch.units.rows), batch.tape.recording.arrays[tape_slots.REGISTERS][1]
    most = LANES * int(
        np.clip(_NUMBERS_PER_SEGMENT // (LANES * registers), 4, _UNITS_PER_SEGMENT // LANES)
    )
    starts = range(0, count, most)
    sizes = [min(count - start, most) for start in starts]
    return [
        start + np.minimum(np.arange(size + -size % LANES), size - 1)
        for start, size in zip(starts, sizes, strict=True)
    ]
