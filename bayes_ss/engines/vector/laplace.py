"""Counts and amounts of a vector state: a Laplace approximation, corrected by importance sampling.

Each row's log-density is replaced by its quadratic at the mode of the path. That makes a Gaussian
model g of working rows z, and (Durbin and Koopman 1997)

    p(y) = g(z) E[p(y | X) / g(z | X)],    with X drawn from g(X | z)

A likelihood that is reported uses the same normals at every call, so it is smooth.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
import scipy

from bayes_ss._arrays import Floats
from bayes_ss.engines.paths import Draws
from bayes_ss.engines.search.multistart import MultistartSurface
from bayes_ss.engines.vector.approximate import ApproximateLikelihood
from bayes_ss.engines.vector.batches import perturbed_states
from bayes_ss.engines.vector.likelihood import WorkingRows
from bayes_ss.kernels.vector.filtering import SmoothedBatch, smooth_each
from bayes_ss.kernels.vector.system import System
from bayes_ss.spec.known_errors import by_draw
from bayes_ss.spec.priors import Values
from bayes_ss.spec.series import rough_log_abundance
from bayes_ss.spec.system import Design

# Pairs of opposite paths: for a likelihood that is reported; to choose a whole law from; to choose
# one path from; and the fewest for a weight, which has only to be unbiased.
_PAIRS, _PAIRS_OF_A_LAW, _PAIRS_OF_A_PATH, _PAIRS_OF_A_WEIGHT = 64, 400, 16, 2
_ROWS_A_PAIR = 15  # the error of a weight grows with the rows
_LARGEST_ERROR = 0.1  # of the log-likelihood, beyond which it is flagged
_MOST_STEPS, _LONGEST_MOVE, _SETTLED = 60, 2.0, 1e-6  # of Newton's method for the mode
_FURTHEST = 1e4  # that a working row may lie from its signal


class _Expansion(NamedTuple):
    """The Gaussian model that touches the real one at the mode of the path."""

    rows: WorkingRows  # (draw, row)
    offset: Floats  # (draw, row): what detection adds to the state
    system: System
    smoothed: SmoothedBatch


class _Sample(NamedTuple):
    """Paths from that model."""

    log_weights: Floats  # (draw, copy): each is the log of an estimate of the likelihood
    states: Floats  # (draw, time, state, copy)

    @property
    def loglik(self) -> Floats:
        top = self.log_weights.max(axis=1, keepdims=True)
        return top[:, 0] + np.log(np.exp(self.log_weights - top).mean(axis=1))


class LaplaceLikelihood(ApproximateLikelihood):
    """Poisson, negative binomial and Tweedie rows, and any others with a concave log-density."""

    _numbers_a_time = 4 * _PAIRS

    @property
    def flags(self) -> list[str]:
        """Whether the simulation left the likelihood in doubt."""
        is_accurate = self.binding.diagnostics.get("loglik_error", 0) < _LARGEST_ERROR
        return [] if is_accurate else ["approximate_likelihood"]

    def logliks(self, draws: Draws) -> Floats:
        """Return the log-likelihood of each draw."""
        return self._by_draw(lambda some: self._sample(self.binding.design, some).loglik, draws)

    def one_step_logliks(self, draws: Draws) -> Floats:
        """Return what each survey adds to the log-likelihood of those before it."""
        totals = []
        for time in self.binding.data.times:
            past = self._with_rows(self.binding.time_of_row <= time)
            totals.append(past._from_pairs(draws, _PAIRS_OF_A_PATH, np.random.default_rng(0)))
        return np.diff(np.transpose(totals), prepend=0)

    def _new_surface(self, kind: str) -> MultistartSurface:
        """Search, and measure the error of the simulation at the maximum."""
        surface = self._full_surface()
        sample = self._sample(self.binding.design, surface.finite_modes()[0].values)
        by_pair = scipy.special.softmax(sample.log_weights[0]).reshape(2, -1).sum(axis=0)
        error = by_pair.std(ddof=1) * math.sqrt(by_pair.size)
        self.binding.diagnostics["loglik_error"] = float(error)
        return surface

    def _estimated_logliks(self, draws: Draws, rng: np.random.Generator) -> Floats:
        pairs = max(self.binding.y.size // _ROWS_A_PAIR, _PAIRS_OF_A_WEIGHT)
        return self._from_pairs(draws, min(pairs, _PAIRS_OF_A_PATH), rng)

    def _from_pairs(self, draws: Draws, pairs: int, rng: np.random.Generator) -> Floats:
        design = self.binding.design
        return self._by_draw(lambda some: self._sample(design, some, pairs, rng).loglik, draws)

    def _draw_states(self, design: Design, draws: Draws, rng: np.random.Generator) -> Floats:
        """Choose each path among some from the Gaussian model, by their exact weights."""
        log_weights, states = self._sample(design, draws, _PAIRS_OF_A_PATH, rng)
        chosen = np.argmax(log_weights + rng.gumbel(size=log_weights.shape), axis=1)
        return states[np.arange(len(states)), :, :, chosen]

    def _last_states(self, values: Values, rng: np.random.Generator) -> Floats:
        """Choose them all from one Gaussian model, whose mode then has to be found only once."""
        sample = self._sample(self.binding.design, values, _PAIRS_OF_A_LAW, rng)
        chances = scipy.special.softmax(sample.log_weights[0])
        return rng.choice(sample.states[0, -1, 0], (_PAIRS_OF_A_LAW, 1), p=chances)

    def _expanded(self, values: Values, signal: Floats) -> WorkingRows:
        binding = self.binding
        log_mean = signal + np.log(binding.effort_of_row)
        _, slope, curvature = binding.law.expansion(
            binding.design.of_counts(values), binding.y, log_mean
        )
        # The weights correct for any curvature, and with almost none their terms would cancel.
        curvature = np.maximum(curvature, abs(slope) / _FURTHEST)
        return WorkingRows(signal + slope / curvature, 1 / curvature)

    def _at_mode(self, design: Design, draws: Values) -> _Expansion:
        """Find the mode by Newton's method, each step of which is a pass of the smoother.

        The weights correct for any point of expansion, so one that is unsettled only costs.
        """
        system, values = design.batch(draws, 0.0), by_draw(draws)
        offset = -system.observed[..., 0]
        signal = rough_log_abundance(self.binding.data)[design.rows] + 0 * offset
        reach = np.full(signal.shape, _LONGEST_MOVE)
        move = np.zeros(signal.shape)
        for _ in range(_MOST_STEPS):
            rows = self._expanded(values, signal)
            system.observed[..., 0] = rows.y - offset
            system.error_variance[:] = rows.error_variance
            smoothed = smooth_each(system)
            previous, move = move, smoothed.mean[:, design.time_index, 0, 0] + offset - signal
            # Far from its count a row is nearly straight, and full steps would swing for ever.
            reach = np.where(previous * move < 0, reach / 2, np.minimum(1.5 * reach, _LONGEST_MOVE))
            signal = signal + np.clip(move, -reach, reach)
            if not (abs(move) > _SETTLED).any():
                break
        return _Expansion(rows, offset, system, smoothed)

    def _sample(
        self,
        design: Design,
        draws: Values,
        pairs: int = _PAIRS,
        rng: np.random.Generator | None = None,
    ) -> _Sample:
        """Draw and weigh pairs of opposite paths. Without a generator, from fixed normals."""
        binding, law = self.binding, self.binding.law
        (z, error), offset, system, smoothed = self._at_mode(design, draws)
        size, times, entries = system.intercept.shape[:3]
        of_shocks, of_errors = (times, entries, pairs), (binding.y.size, pairs)
        if rng is None:
            shocks, errors = _fixed_normals(of_shocks, of_errors)
            shocks = np.broadcast_to(shocks, (size, *of_shocks))
        else:
            shocks = rng.standard_normal((size, *of_shocks))
            errors = rng.standard_normal((size, *of_errors))
        away = perturbed_states(system, shocks, errors) - smoothed.mean
        states = np.concatenate([smoothed.mean + away, smoothed.mean - away], axis=-1)

        signals = states[:, design.time_index, 0] + offset[..., None]
        log_means = signals + np.log(binding.effort_of_row)[:, None]
        of_rows = design.of_counts(by_draw(draws))
        by_copy = {name: x[..., None] for name, x in of_rows.items()}
        exact = law.expansion(by_copy, binding.y[:, None], log_means)[0]
        # The terms of ln g(z) - ln g(z | X) that are free of X, and then the rest.
        innovation, variance = smoothed.innovation[..., 0], smoothed.innovation_variance
        ratio = -0.5 * (np.log(variance / error) + innovation**2 / variance)
        constant = np.sum(ratio + law.constant(of_rows, binding.y), axis=1)
        misfit = 0.5 * (z[..., None] - signals) ** 2 / error[..., None]
        return _Sample(constant[:, None] + np.sum(exact + misfit, axis=1), states)


@lru_cache(maxsize=4)
def _fixed_normals(*shapes: tuple[int, ...]) -> list[Floats]:
    """Return normals whose squares average exactly 1, which removes much of the error."""
    normals = [np.random.default_rng(i).standard_normal(shape) for i, shape in enumerate(shapes)]
    return [x / np.sqrt(np.mean(x**2, axis=-1, keepdims=True)) for x in normals]
