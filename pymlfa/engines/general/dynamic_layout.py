"""Arrange a Kalman filter as tapes, with many series side by side in the SIMD lanes.

A row's tape is one step of the filter: it reads the state's mean and covariance, adds the log
density of the row given the earlier ones, and writes the next state into the kernel's vector. A
further tape writes the state before each series. The segments run in the order of those
dependencies, and backwards for the gradient.

After as many complete rows as the longest lag, the state is known exactly, and the next row needs
no filtering. Where a row's log density is quadratic in its data, a person's rows that share a tape
are replaced by a few weighted pseudo-rows with the same means and cross-products.
"""

import itertools
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np
from scipy import linalg

from pymlfa.data.series import NO_ROW
from pymlfa.engines.general.copies import Units
from pymlfa.engines.general.enumeration import condition, from_coordinates
from pymlfa.engines.general.layout import Batch, Layout
from pymlfa.engines.general.plan import generic_unit, independent, make_plan
from pymlfa.engines.general.tracing import Entry, Tape, Tracer, trace_rows
from pymlfa.kernels.general import slots
from pymlfa.kernels.general.joint import log_joint
from pymlfa.kernels.jit import Ints, Reals
from pymlfa.kernels.pack import Slots
from pymlfa.numerics.conditional_hmc import ConditionalHMC
from pymlfa.numerics.normal import Normal, Number
from pymlfa.structure.dynamic.state_space import StateSpace
from pymlfa.structure.dynamic.system import DynamicSystem
from pymlfa.structure.system.description import Variable
from pymlfa.structure.system.system import Pattern, System
from pymlfa.structure.system.unit import Unit

type Traced = tuple[Pattern, Units, Tape]


def _state_entries(size: int, lag: int) -> list[Entry]:
    """Name a state's means and lower triangle: before a row with lag 1, and after it with 0."""
    count = size + size * (size + 1) // 2
    return [Entry(Variable(0, f"state {k}", part=True, lag=lag), False) for k in range(count)]


def _flattened(space: StateSpace, state: Normal) -> list[Number]:
    """List a state's moments in the order of `_state_entries`."""
    names = space.state
    lower = (
        state.covariances.get(a, {}).get(b, 0.0)
        for i, a in enumerate(names)
        for b in names[: i + 1]
    )
    return [*(state.means[name] for name in names), *lower]


@dataclass(frozen=True)
class _Dependencies:
    """How each row's step depends on the step before. Each array has an entry for each row."""

    state_is_observed: np.ndarray
    """Whether the rows before it determine the state, so that it reads none."""
    writes_state: np.ndarray
    """Whether the next row reads the state after it."""
    depth: Ints
    """How many steps must run before it."""


class DynamicLayout(Layout):
    system: DynamicSystem

    def _determines_state(self, pattern: Pattern) -> bool:
        """Say whether a pattern's Gaussian observations leave no lagged variable uncertain."""
        if pattern.masked & pattern.exact:
            return False
        unit = generic_unit(self.system, pattern, self.plans[pattern].linearizers)
        lagged = self.system.groups[pattern.group].lagged
        return not independent(unit, {x._replace(lag=0) for x in lagged})

    @cached_property
    def _complete(self) -> dict[int, tuple[Pattern, Ints]]:
        """By group, the commonest pattern that determines the state, with its rows."""
        by_size = sorted(self.system.patterns[0], key=lambda pair: len(pair[1]))
        return {x.group: (x, rows) for x, rows in by_size if self._determines_state(x)}

    def _longest_lag(self, group: int) -> int:
        return max((x.lag for x in self.system.groups[group].lagged), default=0)

    @cached_property
    def _dependencies(self) -> _Dependencies:
        system, occasions = self.system, self.system.occasions
        codes = self._cluster_codes(np.arange(system.data.size))
        state_is_observed = np.zeros(system.data.size, dtype=bool)
        for group in range(len(system.groups)):
            rows = system.rows_of((group, 0))
            complete = self._complete[group][1] if group in self._complete else rows[:0]
            state_is_observed[rows] = True
            for lag in range(1, self._longest_lag(group) + 1):
                before = occasions.earlier(lag)[rows]
                # A tape reads only its own row's effects, and crossed clusters change over time.
                state_is_observed[rows] &= np.isin(before, complete) & (
                    codes[before] == codes[rows]
                )
        previous, writes_state = occasions.earlier(), np.zeros(system.data.size, dtype=bool)
        writes_state[previous[(previous != NO_ROW) & ~state_is_observed]] = True
        at, depth = np.arange(system.data.size), np.empty(system.data.size, dtype=np.int64)
        starts_chain = (state_is_observed | (previous == NO_ROW))[occasions.grid]
        depth[occasions.grid] = at - np.maximum.accumulate(at * starts_chain)
        return _Dependencies(state_is_observed, writes_state, depth)

    def _trace(self, level: int, parameters: set[int]) -> list[Traced]:
        """Record the tapes in running order: initial states, steps that write a state, the rest."""
        if level:
            return super()._trace(level, parameters)
        system, dependencies = self.system, self._dependencies
        self._state_index = system.occasions.earlier()
        """The state that each row reads. With n rows, an index below n is the state after that row,
        and n + r is the initial state of the series that starts at row r."""
        starts = [self._trace_starts(x.group) for x in system.series if self._longest_lag(x.group)]
        chained, last = list[tuple[int, Traced]](), list[Traced]()
        for (pattern, rows), state_is_observed, writes_state in itertools.product(
            system.patterns[0], (True, False), (True, False)
        ):
            alike = (dependencies.state_is_observed[rows] == state_is_observed) & (
                dependencies.writes_state[rows] == writes_state
            )
            if not len(chosen := rows[alike]):
                continue
            tape = self._trace_step(pattern, chosen, state_is_observed, writes_state)
            if writes_state:
                order = np.argsort(depths := dependencies.depth[chosen], kind="stable")
                for part in np.split(order, np.flatnonzero(np.diff(depths[order])) + 1):
                    chained.append(
                        (depths[part[0]], self._select_rows(pattern, chosen, tape, part))
                    )
            elif self._is_quadratic(pattern):
                last.append(self._condensed(pattern, chosen, tape))
            else:
                last.append(self._select_rows(pattern, chosen, tape, np.arange(len(chosen))))
        traced = [*starts, *(x for _, x in sorted(chained, key=lambda pair: pair[0]))]
        traced += sorted(last, key=lambda x: not x[2].written)
        self._allocate_outputs(traced)
        return traced

    def _select_rows(self, pattern: Pattern, rows: Ints, tape: Tape, chosen: Ints) -> Traced:
        columns = {key: column[chosen] for key, column in tape.columns.items()}
        return pattern, self.copies.repeated(0, rows[chosen]), replace(tape, columns=columns)

    def _cluster_codes(self, rows: Ints) -> Ints:
        """Number the combinations of clusters that hold these rows."""
        codes = [0 * rows, *(self.system.codes(level)[rows] for level in self.levels)]
        return np.unique(codes, axis=1, return_inverse=True)[1]

    def _trace_starts(self, group: int) -> Traced:
        """Record the state before a series, once for the series that have the same."""
        system = self.system
        rows = system.rows_of((group, 0))
        rows = rows[system.occasions.steps[rows] == 0]
        space = StateSpace(tracer := self._tracer(group, 0, rows))
        tape = tracer.finish([0.0, *_flattened(space, space.start())])
        tape = replace(tape, written=_state_entries(len(space.state), lag=1))
        inputs = [self._cluster_codes(rows), *_columns_read(tape).values()]
        _, distinct, like = np.unique(inputs, axis=1, return_index=True, return_inverse=True)
        self._state_index[rows] = system.data.size + rows[distinct][like]
        nothing = system.any_pattern(group)._replace(
            observed=frozenset(), masked=frozenset(), exact=frozenset()
        )
        self.plans[nothing] = make_plan(system, nothing)
        return self._select_rows(nothing, rows, tape, distinct)

    def _trace_step(
        self, pattern: Pattern, rows: Ints, state_is_observed: bool, writes_state: bool
    ) -> Tape:
        """Record the filter's step for some rows. It also writes out any sampled variables."""
        tracer, plan = self._tracer(pattern.group, 0, rows), self.plans[pattern]
        space, size = StateSpace(tracer), len(tracer.description.lagged)
        if state_is_observed:
            tracer.past = self._state_from_data(tracer)
        else:
            moments = (tracer.effect_at(x.variable, None) for x in _state_entries(size, lag=1))
            means = list(itertools.islice(moments, size))
            tracer.past = space.as_normal(
                means, [list(itertools.islice(moments, k + 1)) for k in range(size)]
            )

        def outputs(unit: Unit) -> list[Number]:
            sampled = [unit.residuals.mean(unit.function(pivot)) for pivot in plan.pivots]
            return sampled + (_flattened(space, space.filtered(unit)) if writes_state else [])

        written = [Entry(x, False) for x in plan.pivots] + _state_entries(
            size, lag=0
        ) * writes_state
        return replace(trace_rows(tracer, plan, outputs), written=written)

    def _state_from_data(self, tracer: Tracer) -> Normal:
        """Filter the complete rows before these, which alone determine the state."""
        state = Normal(tracer.functions)
        for lag in range(self._longest_lag(tracer.group), 0, -1):
            pattern, rows = self._complete[tracer.group][0], self.system.occasions.earlier(lag)
            before = replace(tracer, rows=rows[tracer.rows], past=state)
            linearizers = self.plans[pattern].linearizers
            unit, _ = condition(
                before, pattern, {}, linearizers, from_coordinates(before.coordinate)
            )
            state = Normal(tracer.functions, StateSpace(before).filtered(unit).means)
        return state

    def _is_quadratic(self, pattern: Pattern) -> bool:
        """Say whether a row's log density is a quadratic function of the columns that it reads."""
        description = self.system.groups[pattern.group]
        terms = [term for x in description.variables(0) for term in description.terms[x]]
        of_variances = (
            term for x, terms in description.log_variances.items() if not x.level for term in terms
        )
        return not (
            pattern.masked
            or self.plans[pattern].responses
            or any(term.columns[0] and any(not x.level for x in term.variables) for term in terms)
            or any(term.columns[0] for term in of_variances)
        )

    def _condensed(self, pattern: Pattern, rows: Ints, tape: Tape) -> Traced:
        """Replace a person's n rows of k columns by k + 1 points, each counted n / (k + 1) times.

        The rows must read the same state, or none. With their mean m and the triangle R of their
        centred QR decomposition, the points are m + sqrt((k + 1) / n) H'R, where H holds Helmert's
        orthonormal contrasts.
        """
        states = np.where(
            self._dependencies.state_is_observed[rows], NO_ROW, self._state_index[rows]
        )
        _, codes = np.unique([self._cluster_codes(rows), states], axis=1, return_inverse=True)
        columns = _columns_read(tape)
        matrix, count = np.reshape(list(columns.values()), (-1, len(rows))).T, len(columns) + 1
        order, parts = np.argsort(codes, kind="stable"), []
        for members in np.split(order, np.flatnonzero(np.diff(codes[order])) + 1):
            points = matrix[members]
            if len(members) > count > 1:
                mean = points.mean(axis=0)
                spread = linalg.helmert(count).T @ np.linalg.qr(points - mean, mode="r")
                points = mean + np.sqrt(count / len(members)) * spread
            parts.append(
                (
                    rows[members[: len(points)]],
                    points,
                    np.full(len(points), len(members) / len(points)),
                )
            )
        kept, points, counts = map(np.concatenate, zip(*parts, strict=True))
        tape = replace(tape, columns=dict(zip(columns, points.T, strict=True)), counts=counts)
        return pattern, self.copies.repeated(0, kept), tape

    def _allocate_outputs(self, traced: list[Traced]) -> None:
        """Give all that the tapes write a place in the vector, looked up by `_state_indices`."""
        for _, units, tape in traced:
            for entry in tape.written:
                if _now(entry) not in self.places:
                    self.places[_now(entry)] = np.zeros(2 * self.system.data.size, dtype=np.int64)
                places = self.places[_now(entry)]
                places[self._state_indices(entry, units)] = self.size + np.arange(len(units.rows))
                self.size += len(units.rows)

    def _state_indices(self, entry: Entry, units: Units) -> Ints:
        return self._state_index[units.rows] if entry.variable.lag else units.rows

    def positions(self, entry: Entry, units: Units) -> Ints:
        if entry.is_coordinate or entry.variable.level:
            return super().positions(entry, units)
        return self.places[_now(entry)][self._state_indices(entry, units)]

    def sampled_variables(self, vector: Reals) -> dict[Variable, Reals]:
        """Return each sampled variable by row, from `place`'s vector, or NaN where it is not."""
        sampled: dict[Variable, Reals] = {}
        for pattern, rows in self.system.patterns[0]:
            for pivot in self.plans[pattern].pivots:
                by_row = sampled.setdefault(pivot, np.full(self.system.data.size, np.nan))
                by_row[rows] = vector[self.places[Entry(pivot, False)][rows]]
        return sampled

    def chain(self, values: Reals, rng: np.random.Generator) -> ConditionalHMC:
        if self.cluster_latents:
            return super().chain(values, rng)
        density = partial(self.log_joint, values)
        return ConditionalHMC(self.log_joint, density, self.latents, self.latents, values, rng)

    @cached_property
    def _outermost(self) -> Ints:
        """Each row's cluster at the level with the fewest."""
        level = min(self.levels, key=lambda k: len(self.system.first_rows(k)), default=0)
        return self.system.codes(level)

    def _segment(self, batch: Batch, chosen: Ints) -> Slots:
        arrays = super()._segment(batch, chosen)
        if not self.weights.survey:
            # The kernel's sums by sampling unit then serve the clusters.
            arrays[slots.PSUS] = self._outermost[batch.units.rows[chosen]]
        return arrays

    def log_joint_by_cluster(self, values: Reals, latents: Reals) -> Reals:
        """Return each outermost cluster's part of `log_joint`."""
        vector, totals = np.zeros((2, self.size)), np.zeros(self._outermost.max() + 1)
        vector[0, : len(latents)] = latents
        log_joint(
            values, vector[:1], *self.data, 0, False, np.zeros(len(values)), vector[1:], totals
        )
        return totals


def layout_class(system: System) -> type[Layout]:
    return DynamicLayout if isinstance(system, DynamicSystem) else Layout


def _now(entry: Entry) -> Entry:
    return entry._replace(variable=entry.variable._replace(lag=0))


def _columns_read(tape: Tape) -> dict[object, Reals]:
    return {key: tape.columns[key] for key in tape.recording.data if key in tape.columns}
