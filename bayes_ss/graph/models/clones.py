"""The leading axis of clones, which a latent model has only if there are several."""

from dataclasses import dataclass

import numpy as np

from bayes_ss._arrays import Integers
from bayes_ss.spec.priors import Tensor


@dataclass(frozen=True)
class CloneAxis:
    """What goes before the dimensions or the shape of a latent variable: one axis, or nothing."""

    clones: int

    @property
    def exists(self) -> bool:
        """Whether there are several clones."""
        return self.clones > 1

    @property
    def dims(self) -> tuple[str, ...]:
        """Its name, if it exists."""
        return ("clone",) if self.exists else ()

    @property
    def shape(self) -> tuple[int, ...]:
        """Its length, if it exists."""
        return (self.clones,) if self.exists else ()

    @property
    def coords(self) -> dict[str, Integers]:
        """What it adds to the coordinates of a PyMC model."""
        return {"clone": np.arange(self.clones)} if self.exists else {}

    def drop_if_single(self, by_clone: Tensor) -> Tensor:
        """Take the first axis off an array that has it even for one clone."""
        return by_clone if self.exists else by_clone[0]
