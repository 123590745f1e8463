"""Looking past an error, by rehearsing the call with each remedy in turn.

A rehearsal reads the data and checks them against the model, and stops before anything is fitted,
printed or written. So advice is known to be accepted before it is given, and one error can name
all those that would have followed it.
"""

from collections.abc import Callable, Hashable, Sequence
from contextlib import suppress
from contextvars import ContextVar
from typing import Any, NamedTuple, Protocol, Self, TypeVar

from bayes_ss._advice import Caller, Remedy, called_by, current_caller
from bayes_ss._errors import AdvisedError
from bayes_ss._progress import silence

_MOST_REHEARSALS = 40  # each reads the file again
_is_rehearsal = ContextVar("is_rehearsal", default=False)
_remembered: ContextVar[dict[Hashable, Any] | None] = ContextVar("remembered", default=None)
_Result = TypeVar("_Result")


class Call(Protocol):
    """A command, or a call of a function. Its `str` is ready to paste."""

    def mended(self, remedy: Remedy) -> Self | None:
        """Return it with a remedy's options, or None if it has no such options."""

    def run(self) -> None:
        """Do the work."""


class Step(NamedTuple):
    """An error or a warning, and the remedies that lead on from it. The first of them is taken."""

    cause: str
    remedies: list[Remedy]

    def __str__(self) -> str:
        sentences = filter(None, map(current_caller().sentence, self.remedies))
        return "\n  ".join([self.cause, *sentences])


class Route(NamedTuple):
    """Errors in the order in which they would be met, and any call that gets past them all."""

    steps: list[Step]
    call: Call | None

    def __str__(self) -> str:
        text = "\n\nThen: ".join(map(str, self.steps))
        if self.call is None:
            return text
        has_choice = any(len(step.remedies) > 1 for step in self.steps)
        lead = "With the first choice of each" if has_choice else "With that"
        return f"{text}\n\n{lead}:\n{self.call}"


class Rehearsal(NamedTuple):
    """The error that a call met, or else those of its warnings that have a likely remedy."""

    error: AdvisedError | None
    warnings: list[Step]


class _Rehearsed(BaseException):
    """The end of a rehearsal. It is no Exception, so that no handler takes it for a failure."""


def end_any_rehearsal() -> None:
    """Mark the point at which the input has been accepted, and work or output begins."""
    if _is_rehearsal.get():
        raise _Rehearsed


def is_rehearsal() -> bool:
    """Tell whether the running call is only being tried."""
    return _is_rehearsal.get()


def rehearse(call: Call) -> Rehearsal:
    """Run a call until its work begins."""
    listener = _Listener(current_caller())
    token = _is_rehearsal.set(True)
    try:
        with silence(), called_by(listener), suppress(_Rehearsed):
            call.run()
    except AdvisedError as error:
        return Rehearsal(error, [])
    finally:
        _is_rehearsal.reset(token)
    return Rehearsal(None, listener.warnings)


def route_from(call: Call, error: AdvisedError) -> Route:
    """Find the remedies that get a call past an error, and past those that follow."""
    token = _remembered.set({})
    try:
        return _Search().route(call, Step(error.cause, list(error.remedies)), frozenset())
    finally:
        _remembered.reset(token)


def remembered(key: Hashable, make: Callable[[], _Result]) -> _Result:
    """Make something once for all the rehearsals of one search, and anew at any other time."""
    kept = _remembered.get()
    if kept is None:
        return make()
    if key not in kept:
        kept[key] = make()
    return kept[key]


class _Listener(Caller):
    """Keeps the warnings of a rehearsal that have a likely remedy."""

    def __init__(self, caller: Caller) -> None:
        self._caller = caller
        self.warnings: list[Step] = []

    def option(self, name: str) -> str:
        return self._caller.option(name)

    def notice(self, cause: str, remedies: Sequence[Remedy]) -> None:
        if any(each.is_likely for each in remedies):
            self.warnings.append(Step(cause, list(remedies)))


class _Search:
    """A depth-first search among the remedies, in the order in which errors give them."""

    def __init__(self) -> None:
        self._rehearsals = 0

    def route(self, call: Call, problem: Step, assumed: frozenset[str]) -> Route:
        """Return the first route that ends in a call, or else the first that was tried.

        No remedy may take back an option that an earlier one has `assumed`.
        """
        possible = [
            (remedy, mended)
            for remedy in problem.remedies
            if not assumed & set(remedy.dropped)
            and (mended := call.mended(remedy)) is not None
            and str(mended) != str(call)
        ]
        unfinished = []
        for at, (remedy, mended) in enumerate(possible):
            if not remedy.is_likely or self._rehearsals >= _MOST_REHEARSALS:
                continue
            later = self._after(mended, problem, assumed | set(remedy.added))
            if later.call is not None:
                untried = [x for x in possible[:at] if not x[0].is_likely] + possible[at + 1 :]
                others = [each for each, other in untried if self._leads_on(other)]
                return Route([Step(problem.cause, [remedy, *others]), *later.steps], later.call)
            if later.steps:
                unfinished.append((remedy, later.steps))
        if unfinished:  # something is left that no option mends, and it is named too
            first, steps = unfinished[0]
            return Route([Step(problem.cause, [first]), *steps], None)
        offered = [remedy for remedy, mended in possible if self._leads_on(mended)]
        return Route([Step(problem.cause, offered)], None)

    def _after(self, call: Call, mended: Step, assumed: frozenset[str]) -> Route:
        self._rehearsals += 1
        error, warnings = rehearse(call)
        if error is not None:
            if error.cause == mended.cause:
                return Route([], None)
            return self.route(call, Step(error.cause, list(error.remedies)), assumed)
        for warning in warnings:
            settled = self.route(call, warning, assumed)
            if settled.call is not None:
                return settled
        return Route([], call)

    @staticmethod
    def _leads_on(call: Call) -> bool:
        """Tell whether a call works, or meets only an error that has a remedy of its own."""
        error = rehearse(call).error
        return error is None or any(
            remedy.is_likely and not remedy.dropped and call.mended(remedy) is not None
            for remedy in error.remedies
        )
