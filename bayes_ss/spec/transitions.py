"""The forms in which a model states its start and its transition."""

from collections.abc import Sequence
from types import ModuleType
from typing import NamedTuple, Protocol, TypeAlias

from bayes_ss.spec.priors import Tensor, Values

# Lists of entries, so that each entry may be a number, an array or a PyTensor variable.
Vector: TypeAlias = Sequence[Tensor]
Matrix: TypeAlias = Sequence[Vector]


class Steps(NamedTuple):
    """A linear transition: ``X' = slope X + shift + N(0, noise)``.

    A starting law is a step with the slope 0.
    """

    slope: Tensor
    shift: Tensor
    noise: Tensor  # a variance


class ScalarTransition(Protocol):
    """The method `Model._transition`."""

    def __call__(self, values: Values, gap: Tensor, xp: ModuleType) -> Steps:
        """Return the law of X(t + gap) given X(t), from the parameters and derived quantities.

        The result has the shape that `gap` and the values broadcast to.
        """


class VectorStart(NamedTuple):
    """The law of the first state of a vector: ``x ~ N(mean, covariance)``."""

    mean: Vector
    covariance: Matrix


class VectorSteps(NamedTuple):
    """The transition of a vector: ``x' = slope x + shift + N(0, noise)``.

    The last axis of an entry, if it has one, is that of the steps.
    """

    slope: Matrix
    shift: Vector
    noise: Matrix
