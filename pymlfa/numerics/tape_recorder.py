"""Record arithmetic as the steps that `kernels.autodiff.tape` runs.

Zeros and ones drop out, a repeated expression is computed once, and what no output needs is not
computed at all. So plain dense algebra on symbols turns into sparse steps.
"""

from collections import Counter
from collections.abc import Hashable, Sequence
from dataclasses import dataclass

import numpy as np

from pymlfa.kernels.autodiff import slots as tape_slots
from pymlfa.kernels.autodiff import tape
from pymlfa.kernels.pack import Slots, index_table

type Operand = Symbol | float
type Term = tuple[int, int, int]
"""Two nodes and a sign."""

INPUT, DATA, EFFECT, _SUM, _PRODUCT = "input", "data", "effect", "sum", "product"
ONES = "ones"
_PLAIN = {
    tape.RECIPROCAL: np.reciprocal,
    tape.ROOT: np.sqrt,
    tape.LOGARITHM: np.log,
    tape.EXPONENTIAL: np.exp,
}


@dataclass(frozen=True)
class Symbol:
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

    __radd__, __rmul__ = __add__, __mul__


@dataclass(frozen=True)
class Recording:
    arrays: Slots
    data: list[Hashable]
    """The keys of the data that it reads, in the order of their registers."""


class Recorder:
    def __init__(self) -> None:
        self.nodes: list[tuple] = []
        self.shared: list[bool] = []
        self._numbers: dict[tuple, int] = {}
        self._constants: dict[float, int] = {}
        self._units = {True: self.constant(1.0).node, False: self.data(ONES).node}

    def node(self, *description: Hashable, of: Sequence[Symbol] = ()) -> Symbol:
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
        return self.node(INPUT, kind, position, level)

    def data(self, key: Hashable) -> Symbol:
        return self.node(DATA, key)

    def apply(self, function: int, operand: Operand) -> Operand:
        """One of the tape's functions of a single argument."""
        if not isinstance(operand, Symbol):
            return float(_PLAIN[function](float(operand)))
        own = operand if operand.sign > 0 else self.node(_SUM, (operand.node, -1), of=(operand,))
        return self.node(function, own.node, of=(own,))

    def _for_each_unit(self, operand: Operand) -> int:
        if not isinstance(operand, Symbol):
            return self._for_each_unit(self.constant(operand)) if operand else -1
        if operand.sign > 0 and not self.shared[operand.node]:
            return operand.node
        return self.node(_SUM, (operand.node, operand.sign), None, of=(self.data(ONES),)).node

    def _operands(self, number: int) -> list[int]:
        kind, *rest = self.nodes[number]
        if kind in (INPUT, DATA, EFFECT):
            return []
        return [part[0] for part in rest if part] if kind == _SUM else rest

    def _sums(self, uses: Counter[int]) -> dict[int, list[Term]]:
        """Each sum or product as terms. One that only a sum of its own kind uses merges into it."""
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
                        sums[number] += [(a, b, sign * own) for a, b, own in sums.pop(node)]
                    elif self.shared[node]:
                        sums[number].append((node, self._units[shared], sign))
                    else:
                        sums[number].append((self._units[True], node, sign))
        return sums

    def finish(self, outputs: Sequence[Operand]) -> Recording:
        results = [self._for_each_unit(output) for output in outputs]
        # Counted twice, so that no output merges into another.
        uses = Counter([*self._units.values(), *(node for node in results * 2 if node >= 0)])
        for number in range(len(self.nodes) - 1, -1, -1):
            uses.update(self._operands(number) if number in uses else ())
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
