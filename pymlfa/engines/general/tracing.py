"""Record the log density of the units with one data pattern as a tape, a list of arithmetic steps.

A unit is a row or a cluster. In each state c of its true categories, its log density is

    log p(c) + log p(observed categories | c) + log p(Gaussian observations | c) + log p(z),

where z are the coordinates of its sampled variables. The kernel adds the compiled responses.
Where z is centred on an approximate posterior (`placement`), normal pseudo-observations with a
score and a precision are among the tape's data.

The equations run once in Python on symbols. One compiled kernel then runs any tape, for many units
at once and backwards for the gradient, so no model needs compiling. A tape reads the parameter
table's values, columns of data, and entries of the kernel's vector of latent coordinates and
cluster effects.
"""

import hashlib
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from pymlfa.engines.general.enumeration import condition, from_coordinates, state_density
from pymlfa.engines.general.placement import Placement
from pymlfa.engines.general.plan import Plan
from pymlfa.engines.general.responses import Response
from pymlfa.engines.general.sign_flips import sign_flip_correction, sign_flips
from pymlfa.kernels.autodiff import tape
from pymlfa.kernels.jit import Reals
from pymlfa.numerics.normal import Number, dot, plus, times
from pymlfa.numerics.tape_recorder import EFFECT, SYMBOL_FUNCTIONS, Recorder, Recording
from pymlfa.parameterization.thresholds import ThresholdTransform
from pymlfa.spec.table import Table
from pymlfa.structure.system.description import Variable
from pymlfa.structure.system.equations import Equations
from pymlfa.structure.system.system import State
from pymlfa.structure.system.unit import Unit

SCORE, PRECISION, SENSITIVITY = "score", "precision", "sensitivity"
"""The keys of a tape's pseudo-observations start with these. A sensitivity is a score's slope."""

LOG_DENSITY = ""
"""The name under which a cluster's log density is kept beside its effects. No variable has it."""

type Driver = int | Variable
"""What the score of a cluster's pseudo-observations is linear in: a table row's value, or an
enclosing cluster's effect."""


class Entry(NamedTuple):
    """What a tape reads from the kernel's vector: a variable's coordinate, or its value."""

    variable: Variable
    is_coordinate: bool
    place: int | None = None
    """Under multiple membership, which of a row's clusters it is."""


@dataclass(frozen=True)
class Tape:
    """Recorded steps, and the inputs that they read."""

    recording: Recording
    columns: dict[Hashable, Reals]
    """The data that it reads, by unit. Any other key of the recording is a pseudo-observation."""
    entries: list[Entry]
    parameters: set[int]
    """The table rows that it reads."""
    written: Sequence[Entry] = ()
    """Where its last outputs go in the kernel's vector."""
    counts: Reals | float = 1.0
    """For how many rows each unit stands."""


@dataclass
class Tracer(Equations):
    """Equations whose numbers are symbols, so that evaluating them records a tape.

    The working values are those of the parameter table as the sampler parameterises it.
    """

    functions = SYMBOL_FUNCTIONS

    transform: ThresholdTransform
    """From the working values, which the tape reads, to the thresholds and rates."""
    working: Table
    """The table of those values. Its fixed rows become constants."""
    weights: Reals | None = None
    """Each unit's survey weight."""
    recorder: Recorder = field(default_factory=Recorder)
    _columns: dict[Hashable, Reals] = field(default_factory=dict)
    _entries: dict[Entry, int] = field(default_factory=dict)
    _parameters: set[int] = field(default_factory=set)

    def working_value(self, position: int) -> Number:
        if (row := self.working.rows[position]).fixed:
            return float(row.value)
        self._parameters.add(position)
        return self.recorder.input(tape.VALUE, position)

    def parameter(self, position: int) -> Number:
        return self.transform.reported_row(position, self.working_value)

    def by_unit(self, values: np.ndarray) -> Number:
        # Equal columns get one symbol, so that the states share what they compute from it.
        values = np.ascontiguousarray(values, dtype=np.float64)
        key = hashlib.blake2b(values.data).digest()
        self._columns[key] = values
        return self.recorder.data(key)

    def _read(self, entry: Entry) -> Number:
        return self.recorder.node(EFFECT, 0, self._entries.setdefault(entry, len(self._entries)))

    def coordinate(self, variable: Variable) -> Number:
        """Return the symbol for a variable's standard normal coordinate z.

        A survey weight w gives z the variance 1 / w, so the sampler then moves z sqrt(w).
        """
        scale = 1.0 if self.weights is None else self.by_unit(self.weights**-0.5)
        return times(self._read(Entry(variable, True)), scale)

    def effect_at(self, variable: Variable, place: int | None) -> Number:
        return self._read(Entry(variable, False, place))

    def finish(self, outputs: Sequence[Number]) -> Tape:
        """Return the tape that computes these outputs."""
        recording = self.recorder.finish(outputs)
        return Tape(recording, self._columns, list(self._entries), self._parameters)


def threshold_centre(equations: Equations, eta: Variable) -> Number:
    """Return the mean of a response's thresholds, or 0. Its pseudo-observations move with it."""
    rows = equations.system.table.thresholds.get((equations.group, eta.name), ())
    thresholds = [equations.value(position) for position in rows] or [0.0]
    return times(plus(*thresholds), 1 / len(thresholds))


def trace_rows(
    tracer: Tracer, plan: Plan, further: Callable[[Unit], list[Number]] = lambda _: []
) -> Tape:
    """Record the tape of rows with one pattern.

    For each state, the outputs are its log density without the compiled responses, and then for
    each of those the mean of its linear predictor and its `Arguments`. Any `further` outputs, from
    the last state's conditioned variables, come at the end.
    """

    def place(unit: Unit, pivots: list[Variable], responses: list[Variable]) -> Number:
        """Sample variables about the responses' pseudo-observations, and return the log density."""
        data = tracer.recorder.data
        precision = {
            a: {b: data((PRECISION, *sorted((a, b)))) for b in predictors}
            for predictors in map(tracer.description.predictors_of, responses)
            for a in predictors
        }
        centres = {eta: threshold_centre(tracer, eta) for eta in precision}
        score = {eta: plus(data((SCORE, eta)), dot(row, centres)) for eta, row in precision.items()}
        placement = Placement(unit, pivots, list(precision))
        coordinates = [tracer.coordinate(pivot) for pivot in pivots]
        standard, of_coordinates = placement.solve(precision, score, coordinates)
        placement.settle(standard)
        return of_coordinates

    def sample(unit: Unit, variable: Variable) -> Number:
        if not (earlier := [eta for eta in plan.early_responses if eta in unit.functions]):
            return from_coordinates(tracer.coordinate)(unit, variable)
        log_density = place(unit, [variable], earlier)
        unit.mark_known(variable)
        return log_density

    outputs = []
    for state in plan.states:
        dummies, of_categories = state_density(tracer, state)
        unit, of_data = condition(tracer, state.pattern, dummies, plan.linearizers, sample)
        log_density = plus(of_categories, of_data)
        if plan.pivots:
            log_density = plus(log_density, place(unit, plan.pivots, plan.responses))
        of_kernel = []
        for response in (Response(unit, eta, state.pattern) for eta in plan.responses):
            if response.family.is_compiled:
                of_kernel += [response.mean, *response.arguments(response.eta in plan.integrated)]
            else:
                log_density = plus(log_density, response.log_likelihood(response.means))
        outputs += [log_density, *of_kernel]
    return tracer.finish(outputs + further(unit))


def trace_clusters(
    tracer: Tracer,
    plan: Plan,
    state: State,
    sampled: Sequence[Variable],
    targets: Sequence[Variable],
    drivers: Sequence[Driver],
) -> Tape:
    """Record the tape of clusters with one pattern, in one state of their true categories.

    The outputs are their log density, their effects, and the log density again, which the kernel
    stores beside the effects.

    Every cluster of the level has a coordinate for each of the `sampled` variables, which stays
    standard normal where the variable is known. `targets` are those that finer levels depend on.
    The score of their pseudo-observations is linear in the `drivers`.
    """
    data, pattern = tracer.recorder.data, state.pattern
    dummies, of_categories = state_density(tracer, state)
    unit, of_data = condition(
        tracer, pattern, dummies, plan.linearizers, from_coordinates(tracer.coordinate)
    )
    at = {
        x: tracer.effect(x) if isinstance(x, Variable) else tracer.working_value(x) for x in drivers
    }
    precision = {a: {b: data((PRECISION, *sorted((a, b)))) for b in targets} for a in targets}
    score = {
        a: plus(data((SCORE, a)), *(times(data((SENSITIVITY, a, x)), at[x]) for x in drivers))
        for a in targets
    }
    placement = Placement(unit, plan.pivots, targets)
    coordinates = [tracer.coordinate(pivot) for pivot in plan.pivots]
    standard, of_coordinates = placement.solve(precision, score, coordinates)
    placement.settle(standard)
    unused = (tracer.coordinate(x) for x in sampled if x not in plan.gridded + plan.pivots)
    log_density = plus(of_categories, of_data, of_coordinates, *(-0.5 * (z * z) for z in unused))
    effects = tracer.system.effects(pattern.group, pattern.level)
    values = [unit.residuals.mean(unit.function(variable)) for variable in effects]
    if flips := sign_flips(tracer.system, plan, targets):
        by_variable = dict(zip(effects, values, strict=True))
        log_density = plus(log_density, sign_flip_correction(tracer, plan, by_variable, flips))
    written = [Entry(x, False) for x in (*effects, Variable(pattern.level, LOG_DENSITY))]
    return replace(tracer.finish([log_density, *values, log_density]), written=written)
