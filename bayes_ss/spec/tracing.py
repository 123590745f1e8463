"""Record a model's formulas on a tape, by passing them symbols in place of numbers.

    recorder = Recorder()
    c = recorder.input()
    tape = recorder.tape([np.log(1 - c * c)])

One compiled interpreter then runs any tape, with its derivatives. It may repeat a tape, as for
each time of a series. An input is either shared by all the repeats, or each has its own.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np

from bayes_ss.kernels.tape import interpreter as tape
from bayes_ss.kernels.tape.interpreter import Tape
from bayes_ss.spec.priors import Tensor

# The kinds of symbol that are not operations of the interpreter.
_INPUT = -1
_UNSUPPORTED = -2
_KIND_OF_UFUNC = {
    np.add: tape.ADD,
    np.subtract: tape.SUBTRACT,
    np.multiply: tape.MULTIPLY,
    np.divide: tape.DIVIDE,
    np.power: tape.POWER,
    np.exp: tape.EXP,
    np.expm1: tape.EXPM1,
    np.log: tape.LOG,
    np.log1p: tape.LOG1P,
    np.sqrt: tape.SQRT,
    np.tanh: tape.TANH,
}
# The right operand that leaves the left one as it is.
_IDENTITY = {tape.ADD: 0, tape.SUBTRACT: 0, tape.MULTIPLY: 1, tape.DIVIDE: 1, tape.POWER: 1}

_Operand: TypeAlias = "Symbol | float"


def _operator(kind: int) -> Callable[["Symbol", Tensor], Tensor]:
    return lambda self, other: self.recorder.apply(kind, self, other)


def _reflected(kind: int) -> Callable[["Symbol", Tensor], Tensor]:
    return lambda self, other: self.recorder.apply(kind, other, self)


class Symbol:
    """A number that depends on the inputs. NumPy's functions take it, so `xp` is NumPy.

    What the tape cannot do is allowed in a result that is never used, such as a derived quantity.
    """

    __slots__ = ("is_own", "kind", "operands", "recorder")

    def __init__(
        self, recorder: "Recorder", kind: int, operands: tuple[_Operand, ...], is_own: bool
    ) -> None:
        self.recorder = recorder
        self.kind = kind
        self.operands = operands
        self.is_own = is_own  # whether it differs from one repeat to the next

    __add__ = _operator(tape.ADD)
    __radd__ = _reflected(tape.ADD)
    __sub__ = _operator(tape.SUBTRACT)
    __rsub__ = _reflected(tape.SUBTRACT)
    __mul__ = _operator(tape.MULTIPLY)
    __rmul__ = _reflected(tape.MULTIPLY)
    __truediv__ = _operator(tape.DIVIDE)
    __rtruediv__ = _reflected(tape.DIVIDE)
    __pow__ = _operator(tape.POWER)
    __rpow__ = _reflected(tape.POWER)
    __ge__ = _operator(_UNSUPPORTED)

    def __neg__(self) -> Tensor:
        return 0.0 - self

    def __abs__(self) -> Tensor:
        return self.recorder.apply(_UNSUPPORTED, self, self)

    def __array_ufunc__(self, function: Any, method: str, *operands: Tensor) -> Tensor:
        kind = _KIND_OF_UFUNC.get(function, _UNSUPPORTED)
        return self.recorder.apply(kind, operands[0], operands[-1])

    def __array_function__(self, *call: Any) -> Tensor:
        return self.recorder.apply(_UNSUPPORTED, self, self)


def softplus(x: Symbol) -> Tensor:
    """Return ``ln(1 + exp(x))``."""
    return x.recorder.apply(tape.SOFTPLUS, x, x)


def log_rising(count: float, k: Tensor) -> Tensor:
    """Return ``ln Gamma(count + k) - ln Gamma(k) - count ln k``, which is 0 up to a count of 1."""
    if isinstance(k, Symbol):
        return k.recorder.apply(tape.RISING, count, k) if count > 1 else 0.0
    value, _ = tape.log_rising(float(count), float(k))
    return value


class Recorder:
    """Makes symbols, and keeps each distinct operation on them once."""

    def __init__(self) -> None:
        self._inputs: list[Symbol] = []
        # In the order of recording, so each comes after its operands.
        self._operations: dict[tuple[int, _Operand, _Operand], Symbol] = {}

    def input(self, is_own: bool = False) -> Tensor:
        """Add an input: one that all repeats share, or one that each has its own of."""
        symbol = Symbol(self, _INPUT, operands=(), is_own=is_own)
        self._inputs.append(symbol)
        return symbol

    def apply(self, kind: int, left: Tensor, right: Tensor) -> Tensor:
        """Return the result of an operation. One of a single operand takes it twice."""
        left, right = _as_operand(left), _as_operand(right)
        if kind in (tape.ADD, tape.MULTIPLY) and not isinstance(left, Symbol):
            left, right = right, left  # so that 2 x and x 2 are one operation
        if (simpler := _simplified(kind, left, right)) is not None:
            return simpler
        key = kind, left, right
        if key not in self._operations:
            is_own = _is_own(left) or _is_own(right)
            self._operations[key] = Symbol(self, kind, operands=(left, right), is_own=is_own)
        return self._operations[key]

    def tape(self, outputs: Sequence[Tensor]) -> Tape:
        """Return the operations that some outputs need."""
        outputs = [_as_operand(output) for output in outputs]
        needed = self._needed_for(outputs)
        operations = [symbol for symbol in self._operations.values() if symbol in needed]
        if any(symbol.kind == _UNSUPPORTED for symbol in operations):
            raise NotImplementedError("A formula uses a function that the tape does not have.")

        # What is shared comes first. The sort is stable, so operands still precede their results.
        inputs = sorted(self._inputs, key=_is_own)
        operations.sort(key=_is_own)
        constants = [operand for operand in needed if isinstance(operand, float)]
        slot_of = {operand: slot for slot, operand in enumerate([*inputs, *constants, *operations])}
        code = []
        for symbol in operations:
            left, right = symbol.operands
            code.append((symbol.kind, slot_of[left], slot_of[right]))

        own_inputs = sum(symbol.is_own for symbol in inputs)
        shared_operations = sum(not symbol.is_own for symbol in operations)
        return Tape(
            code=np.array(code, np.int64).reshape(-1, 3),
            slots=np.array([0.0] * len(inputs) + constants),
            outputs=np.array([slot_of[output] for output in outputs], np.int64),
            shared_inputs=len(inputs) - own_inputs,
            repeated_inputs=own_inputs,
            shared_operations=shared_operations,
        )

    def _needed_for(self, outputs: Sequence[_Operand]) -> dict[_Operand, None]:
        """Return all that some outputs depend on. A dict keeps the order repeatable."""
        needed = dict.fromkeys(outputs)
        for symbol in reversed(self._operations.values()):
            if symbol in needed:
                needed |= dict.fromkeys(symbol.operands)
        return needed


def _as_operand(value: Tensor) -> _Operand:
    return value if isinstance(value, Symbol) else float(value)


def _is_own(operand: _Operand) -> bool:
    return isinstance(operand, Symbol) and operand.is_own


def _simplified(kind: int, left: Tensor, right: Tensor) -> Tensor | None:
    """Return a cheaper form of an operation, or None if it has none."""
    if kind in _IDENTITY and right == _IDENTITY[kind]:
        return left
    if kind == tape.MULTIPLY and right == 0:
        return 0.0
    if kind == tape.POWER:
        return _simplified_power(left, right)
    if kind == tape.LOG and left.kind == tape.EXP:
        return left.operands[0]
    return None


def _simplified_power(base: Tensor, exponent: Tensor) -> Tensor | None:
    if exponent == 0:
        return 1.0
    if exponent == 2:
        return base * base
    if exponent == 0.5:
        return np.sqrt(base)
    if exponent == -0.5:
        return 1 / np.sqrt(base)
    if isinstance(base, float):
        return np.exp(exponent * math.log(base))
    if base.kind == tape.EXP:
        return np.exp(exponent * base.operands[0])
    return None
