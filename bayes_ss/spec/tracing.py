"""Record a model's own formulas on a tape, by passing them symbols in place of numbers."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from bayes_ss.kernels.tape import interpreter as tape
from bayes_ss.kernels.tape.interpreter import Tape
from bayes_ss.spec.priors import Tensor

_INPUT, _UNKNOWN = -1, -2
_KINDS = {
    getattr(np, name): getattr(tape, name.upper())
    for name in "add subtract multiply divide power exp expm1 log log1p sqrt tanh".split()  # noqa: SIM905
}


def _operator(kind: int, reflected: bool = False) -> Callable[["Symbol", Tensor], Tensor]:
    if reflected:
        return lambda self, other: self.recorder.apply(kind, other, self)
    return lambda self, other: self.recorder.apply(kind, self, other)


class Symbol:
    """A number that depends on the inputs. NumPy's functions take it, so `xp` is NumPy.

    What the tape cannot do is allowed in a result that is never used, such as a derived quantity.
    """

    __slots__ = ("arguments", "is_own", "kind", "recorder")

    def __init__(self, recorder: "Recorder", kind: int, arguments: Any, is_own: bool) -> None:
        self.recorder, self.kind, self.arguments, self.is_own = recorder, kind, arguments, is_own

    __add__, __radd__ = _operator(tape.ADD), _operator(tape.ADD, True)
    __sub__, __rsub__ = _operator(tape.SUBTRACT), _operator(tape.SUBTRACT, True)
    __mul__, __rmul__ = _operator(tape.MULTIPLY), _operator(tape.MULTIPLY, True)
    __truediv__, __rtruediv__ = _operator(tape.DIVIDE), _operator(tape.DIVIDE, True)
    __pow__, __rpow__ = _operator(tape.POWER), _operator(tape.POWER, True)
    __ge__ = _operator(_UNKNOWN)

    def __neg__(self) -> Tensor:
        return 0.0 - self

    def __abs__(self) -> Tensor:
        return self.recorder.apply(_UNKNOWN, self, self)

    def __array_ufunc__(self, function: Any, method: str, *arguments: Tensor) -> Tensor:
        return self.recorder.apply(_KINDS.get(function, _UNKNOWN), arguments[0], arguments[-1])

    def __array_function__(self, *call: Any) -> Tensor:
        return self.recorder.apply(_UNKNOWN, self, self)


def softplus(x: Symbol) -> Tensor:
    """Return ``ln(1 + exp(x))``."""
    return x.recorder.apply(tape.SOFTPLUS, x, x)


def log_rising(count: float, k: Tensor) -> Tensor:
    """Return ``ln Gamma(count + k) - ln Gamma(k) - count ln k``."""
    if isinstance(k, Symbol):
        return k.recorder.apply(tape.RISING, count, k) if count > 1 else 0.0
    return tape.log_rising(float(count), float(k))[0]


class Recorder:
    """Makes symbols, and keeps each distinct operation on them once."""

    def __init__(self) -> None:
        self._inputs: list[Symbol] = []
        self._operations: dict[tuple[int, Any, Any], Symbol] = {}

    def input(self, is_own: bool = False) -> Tensor:
        """Add an input: one that all repeats share, or one that each has its own of."""
        self._inputs.append(Symbol(self, _INPUT, (), is_own))
        return self._inputs[-1]

    def apply(self, kind: int, a: Tensor, b: Tensor) -> Tensor:
        """Return the result of an operation. One of a single argument takes it twice."""
        a, b = (x if isinstance(x, Symbol) else float(x) for x in (a, b))
        if kind in (tape.ADD, tape.MULTIPLY) and not isinstance(a, Symbol):
            a, b = b, a
        if b == (0 if kind in (tape.ADD, tape.SUBTRACT) else 1) and 0 <= kind <= tape.POWER:
            return a
        if kind == tape.MULTIPLY and b == 0:
            return 0.0
        if kind == tape.POWER and b == 0:
            return 1.0
        if kind == tape.POWER and isinstance(b, float) and b in (2, 0.5, -0.5):
            return a * a if b == 2 else np.sqrt(a) if b > 0 else 1 / np.sqrt(a)
        if kind == tape.POWER and isinstance(a, float):
            return np.exp(b * math.log(a))
        if kind == tape.POWER and a.kind == tape.EXP:
            return np.exp(b * a.arguments[0])
        if kind == tape.LOG and a.kind == tape.EXP:
            return a.arguments[0]
        if (kind, a, b) not in self._operations:
            is_own = getattr(a, "is_own", False) or getattr(b, "is_own", False)
            self._operations[kind, a, b] = Symbol(self, kind, (a, b), is_own)
        return self._operations[kind, a, b]

    def tape(self, outputs: Sequence[Tensor]) -> Tape:
        """Return the operations that some outputs need."""
        outputs = [x if isinstance(x, Symbol) else float(x) for x in outputs]
        needed = dict.fromkeys(outputs)
        for each in reversed(self._operations.values()):
            if each in needed:
                needed |= dict.fromkeys(each.arguments)
        inputs = sorted(self._inputs, key=lambda x: x.is_own)
        used = sorted((x for x in self._operations.values() if x in needed), key=lambda x: x.is_own)
        if any(each.kind == _UNKNOWN for each in used):
            raise NotImplementedError("A formula uses a function that the tape does not have.")
        constants = [x for x in needed if isinstance(x, float)]
        slot = {x: i for i, x in enumerate([*inputs, *constants, *used])}
        code = [(x.kind, slot[x.arguments[0]], slot[x.arguments[1]]) for x in used]
        own = sum(x.is_own for x in inputs)
        return Tape(
            np.array(code, np.int64).reshape(-1, 3),
            np.array([0.0] * len(inputs) + constants),
            np.array([slot[x] for x in outputs], np.int64),
            len(inputs) - own,
            own,
            sum(not x.is_own for x in used),
        )
