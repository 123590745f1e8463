"""The standard shocks of a latent PyMC form, given the states that they lead to."""

import numpy as np

from bayes_ss._arrays import Floats
from bayes_ss.engines.paths import Draws
from bayes_ss.engines.vector.batches import in_chunks
from bayes_ss.engines.vector.binding import VectorBinding
from bayes_ss.spec.system import correlated_noise


def shocks_of(
    binding: VectorBinding, draws: Draws, states: Floats, rng: np.random.Generator
) -> Floats:
    """Solve ``state[t] = T state[t - 1] + c + L shocks[t]``, for (draw, time, state).

    L is the triangular root of the noise. A shock that it gives no weight is drawn from its prior.
    """

    def of_chunk(some: Draws) -> tuple[Floats, ...]:
        path = states[some.pop("draw").astype(int)]
        system = binding.design.batch(some, binding.y)
        before = np.roll(path, 1, axis=1)[..., None]  # the first transition is 0
        noise = path - (system.transition @ before + system.intercept)[..., 0]
        root = correlated_noise(system.process_covariance, np.eye(path.shape[-1]))
        shocks = rng.standard_normal(path.shape)
        for i in range(path.shape[-1]):
            rest = noise[..., i] - np.sum(root[..., i, :i] * shocks[..., :i], axis=-1)
            np.divide(rest, root[..., i, i], out=shocks[..., i], where=root[..., i, i] > 0)
        return (shocks,)

    numbered = draws | {"draw": np.arange(len(states), dtype=float)}
    return in_chunks(of_chunk, numbered, binding.system_size)[0]
