"""Record arithmetic on symbols as a tape, the list of steps that `kernels.autodiff.tape` runs.

Write a formula with the `Symbol`s of a `Recorder`, and pass its results to `finish`. Zeros and ones
drop out, a repeated expression is computed once, and what no output needs is not computed at all.
So plain dense algebra on symbols turns into sparse steps.

The formula is for one unit, a row or a cluster, and the tape runs for many. An expression is a node
of a graph. A node is shared if it is equal for all units, and is then computed only once. On the
tape each node's value has a register, a row of the kernel's work matrix.
"""

from collections import Counter
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from pymlfa.kernels.autodiff import slots as tape_slots
from pymlfa.kernels.autodiff import tape
from pymlfa.kernels.pack import Slots, index_table
from pymlfa.numerics.normal import Functions

type Operand = Symbol | float
type Term = tuple[int, int, int]
"""The product of two nodes and a sign."""

INPUT, DATA, EFFECT, _SUM, _PRODUCT = "input", "data", "effect", "sum", "product"
ONES = "ones"
"""The key of a column of ones, which every tape reads."""


@dataclass(frozen=True)
class Symbol:
    """Plus or minus a node. Arithmetic with symbols and floats records new nodes."""

    recorder: "Recorder"
    node: int
    sign: int = 1

    def __neg__(self) -> "Symbol":
        return Symbol(self.recorder, self.node, -self.sign)

    def __add__(self, other: Operand) -> Operand:
        if not isinstance(other, Symbol):
            return self + self.recorder.constant(other) if other else self
        parts = sorted((x.node, x.sign) for x in (self, other))
        return self.recorder.node(_SUM, *parts, of=(self, other))

    def __mul__(self, other: Operand) -> Operand:
        if not isinstance(other, Symbol):
            shortcuts: dict[float, Operand] = {0.0: 0.0, 1.0: self, -1.0: -self}
            return shortcuts[other] if other in shortcuts else self * self.recorder.constant(other)
        product = self.recorder.node(_PRODUCT, *sorted((self.node, other.node)), of=(self, other))
        return product if self.sign == other.sign else -product

    def __sub__(self, other: Operand) -> Operand:
        return self + -other

    def __rsub__(self, other: float) -> Operand:
        return -self + other

    def __truediv__(self, other: Operand) -> Operand:
        return self * _reciprocal(other)

    def __rtruediv__(self, other: float) -> Operand:
        return _reciprocal(self) * other

    def __pow__(self, exponent: Operand) -> Operand:
        """A whole exponent is done by repeated squaring, and so takes a negative base too."""
        if isinstance(exponent, Symbol) or not float(exponent).is_integer():
            return _exp(exponent * _log(self))
        if exponent < 0:
            return _reciprocal(self**-exponent)
        if not exponent:
            return 1.0
        half = self ** (exponent // 2)
        return half * half * (self if exponent % 2 else 1.0)

    def __rpow__(self, base: float) -> Operand:
        return _exp(self * _log(base))

    __radd__, __rmul__ = __add__, __mul__
    # NumPy's numbers then leave their arithmetic with a symbol to it.
    __array_ufunc__ = None


def _apply(operation: int, of_float: Callable[[float], float], operand: Operand) -> Operand:
    """Record one of the tape's functions of a single argument, or compute it for a float."""
    if not isinstance(operand, Symbol):
        return float(of_float(float(operand)))
    if operand.sign < 0:
        operand = operand.recorder.node(_SUM, (operand.node, -1), of=(operand,))
    return operand.recorder.node(operation, operand.node, of=(operand,))


_log = partial(_apply, tape.LOGARITHM, np.log)
_exp = partial(_apply, tape.EXPONENTIAL, np.exp)
_sqrt = partial(_apply, tape.ROOT, np.sqrt)
_reciprocal = partial(_apply, tape.RECIPROCAL, np.reciprocal)


def _abs(x: Operand) -> Operand:
    return _sqrt(x * x)


SYMBOL_FUNCTIONS = Functions(log=_log, exp=_exp, sqrt=_sqrt, reciprocal=_reciprocal)

EXPRESSION_FUNCTIONS: dict[str, Callable[..., Operand]] = {
    "abs": _abs,
    "atanh": lambda x: 0.5 * _log((1 + x) / (1 - x)),
    "exp": _exp,
    "log": _log,
    "max": lambda a, b: 0.5 * (a + b + _abs(a - b)),
    "min": lambda a, b: 0.5 * (a + b - _abs(a - b)),
    "plogis": lambda x: 1 / (1 + _exp(-x)),
    "qlogis": lambda x: _log(x / (1 - x)),
    "sqrt": _sqrt,
    "sum": lambda a, b: a + b,
    "tanh": lambda x: 2 / (1 + _exp(-2 * x)) - 1,
}
"""The functions that a constraint may call, in the tape's operations."""


@dataclass(frozen=True)
class Recording:
    """A finished tape."""

    arrays: Slots
    """Those of `kernels.autodiff.slots`, except for the data and the clusters."""
    data: list[Hashable]
    """The keys of the data that it reads, in the order of their registers."""


class Recorder:
    """The graph of the expressions so far. A node is a position in `nodes`, which describes it as:

    - `(INPUT, source, position, level)`: a constant, a parameter or an effect that all units share;
    - `(DATA, key)`: a column of data;
    - `(EFFECT, effect, level)`: an effect of each unit's cluster at that level;
    - `(_SUM, (node, sign), ...)` or `(_PRODUCT, node, node)`;
    - `(operation, node)`: one of the tape's functions of a single argument.
    """

    def __init__(self) -> None:
        self.nodes: list[tuple] = []
        self.shared: list[bool] = []
        self._numbers: dict[tuple, int] = {}
        self._constants: dict[float, int] = {}
        # The node for 1, by whether it is shared.
        self._ones = {True: self.constant(1.0).node, False: self.data(ONES).node}

    def node(self, *description: Hashable, of: Sequence[Symbol] = ()) -> Symbol:
        """Return the node with this description, added if it is new. `of` lists its operands."""
        if description not in self._numbers:
            self._numbers[description] = len(self.nodes)
            self.nodes.append(description)
            inputs = [self.shared[x.node] for x in of] or [description[0] == INPUT]
            self.shared.append(all(inputs))
        return Symbol(self, self._numbers[description])

    def constant(self, number: float) -> Symbol:
        position = self._constants.setdefault(float(number), len(self._constants))
        return self.input(tape.CONSTANT, position)

    def input(self, kind: int, position: int, level: int = 0) -> Symbol:
        """Return a shared input. `kind` is one of the sources in `kernels.autodiff.tape`."""
        return self.node(INPUT, kind, position, level)

    def data(self, key: Hashable) -> Symbol:
        """Return a column of data. `Recording.data` gives the keys back, in the tape's order."""
        return self.node(DATA, key)

    def _for_each_unit(self, operand: Operand) -> int:
        """Return a node that holds an output for every unit and with its sign, or -1 for 0."""
        if not isinstance(operand, Symbol):
            return self._for_each_unit(self.constant(operand)) if operand else -1
        if operand.sign > 0 and not self.shared[operand.node]:
            return operand.node
        # The None tells this sum from the shared one of the same operand.
        return self.node(_SUM, (operand.node, operand.sign), None, of=(self.data(ONES),)).node

    def _operands(self, number: int) -> list[int]:
        """Return the nodes from which a node is computed."""
        kind, *rest = self.nodes[number]
        if kind in (INPUT, DATA, EFFECT):
            return []
        return [part[0] for part in rest if part] if kind == _SUM else rest

    def _sums(self, uses: Counter[int]) -> dict[int, list[Term]]:
        """Write each used sum or product as a list of terms, since a step adds one product.

        A node that only one sum uses merges into that sum, if both are shared or neither is. It
        then needs no register. A term's first node is the shared one, if it has any.
        """
        sums: dict[int, list[Term]] = {}
        for number in sorted(uses):
            kind, *rest = self.nodes[number]
            if kind == _PRODUCT:
                first, second = sorted(rest, key=lambda node: not self.shared[node])
                sums[number] = [(first, second, 1)]
            elif kind == _SUM:
                sums[number], shared = [], self.shared[number]
                for node, sign in filter(None, rest):
                    if node in sums and uses[node] == 1 and self.shared[node] == shared:
                        sums[number] += [(a, b, sign * inner) for a, b, inner in sums.pop(node)]
                    elif self.shared[node]:
                        sums[number].append((node, self._ones[shared], sign))
                    else:
                        sums[number].append((self._ones[True], node, sign))
        return sums

    def finish(self, outputs: Sequence[Operand]) -> Recording:
        """Return the tape that computes `outputs`.

        It counts the uses of each node, gives a register to those that are needed, and lists their
        steps.
        """
        results = [self._for_each_unit(output) for output in outputs]
        # Counted twice, so that no output merges into another.
        uses = Counter([*self._ones.values(), *(node for node in results * 2 if node >= 0)])
        for number in range(len(self.nodes) - 1, -1, -1):
            if number in uses:
                uses.update(self._operands(number))
        sums = self._sums(uses)
        by_kind: dict[Hashable, list[int]] = {INPUT: [], DATA: [], EFFECT: []}
        computed = []
        for number in sorted(uses):
            kind = self.nodes[number][0]
            if kind in by_kind:
                by_kind[kind].append(number)
            elif number in sums or kind not in (_SUM, _PRODUCT):
                computed.append(number)
        shared = by_kind[INPUT] + [number for number in computed if self.shared[number]]
        others = by_kind[DATA] + by_kind[EFFECT] + [x for x in computed if not self.shared[x]]
        register = {number: k for k, number in enumerate(shared + others)}
        steps = []
        for number in computed:
            kind, operand = self.nodes[number][:2]
            if number not in sums:
                steps.append((kind, register[number], register[operand], 0, 1))
            for k, (a, b, sign) in enumerate(sums.get(number, ())):
                kind = tape.FURTHER_PRODUCT if k else tape.PRODUCT
                steps.append((kind, register[number], register[a], register[b], sign))
        arrays = {
            tape_slots.STEPS: index_table(steps, 5),
            tape_slots.REGISTERS: np.array([len(shared), len(register)]),
            tape_slots.INPUTS: index_table([self.nodes[x][1:] for x in by_kind[INPUT]], 3),
            tape_slots.CONSTANTS: np.array(list(self._constants)),
            tape_slots.GATHERS: index_table([self.nodes[x][1:] for x in by_kind[EFFECT]], 2),
            tape_slots.OUTPUTS: np.array([register.get(node, -1) for node in results]),
        }
        return Recording(arrays, [self.nodes[number][1] for number in by_kind[DATA]])
