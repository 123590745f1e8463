"""Counts and amounts of a vector state: a Laplace approximation, corrected by importance sampling.

Each row's log-density is replaced by its quadratic at the mode of the path, which makes the model
Gaussian. Paths from that model are weighted by what the quadratics leave out (Durbin and Koopman
1997). A likelihood that is reported uses the same normals at every call, so it is smooth.
"""

import math
from functools import lru_cache
from typing import Any

import numpy as np
import scipy

from bayes_ss._arrays import Floats
from bayes_ss.engines.paths import Draws
from bayes_ss.engines.surface import Surface
from bayes_ss.engines.vector.approximate import ApproximateEngine
from bayes_ss.engines.vector.common import perturbed_states
from bayes_ss.kernels.vector.filtering import smooth_each
from bayes_ss.spec.known_errors import by_draw
from bayes_ss.spec.model import observer
from bayes_ss.spec.priors import Values
from bayes_ss.spec.series import rough_log_abundance
from bayes_ss.spec.system import Design

_PAIRS, _PAIRS_OF_A_LAW, _PAIRS_OF_A_PATH, _PAIRS_OF_A_WEIGHT = 64, 400, 16, 2
_MOST_STEPS, _TOLERANCE, _FURTHEST = 60, 0.1, 1e4


class LaplaceEngine(ApproximateEngine):
    """Poisson, negative binomial and Tweedie rows, whose log-densities are concave."""

    _numbers_a_time = 4 * _PAIRS

    @property
    def flags(self) -> list[str]:
        """Whether the simulation left the likelihood in doubt."""
        return ["approximate_likelihood"] * (
            not self.diagnostics.get("loglik_error", 0) < _TOLERANCE
        )

    def logliks(self, draws: Draws) -> Floats:
        """Return the log-likelihood of each draw."""
        return self._by_draw(lambda some: _log_mean(self._weighed(self.design, some)[0]), draws)

    def one_step_logliks(self, draws: Draws) -> Floats:
        """Return what each survey adds to the log-likelihood of those before it."""
        when, totals = self.data.time[self.design.rows], []
        for time in self.data.times:
            past = self._with_rows(when <= time)
            totals.append(
                past._estimated_logliks(draws, np.random.default_rng(0), _PAIRS_OF_A_PATH)
            )
        return np.diff(np.transpose(totals), prepend=0)

    def _surface(self, kind: str) -> Surface:
        """Search, and measure the error of the simulation at the maximum."""
        surface = self._climbed()
        logs = self._weighed(self.design, surface.finite_modes()[0].values)[0]
        weights = scipy.special.softmax(logs[0]).reshape(2, -1).sum(axis=0)
        self.diagnostics["loglik_error"] = float(weights.std(ddof=1) * math.sqrt(weights.size))
        return surface

    def _estimated_logliks(self, draws: Draws, rng: np.random.Generator, pairs: int = 0) -> Floats:
        # The error of an estimate grows with the rows.
        pairs = pairs or min(max(self.y.size // 15, _PAIRS_OF_A_WEIGHT), _PAIRS_OF_A_PATH)
        return self._by_draw(
            lambda x: _log_mean(self._weighed(self.design, x, pairs, rng)[0]), draws
        )

    def _draw_states(self, design: Design, draws: Draws, rng: np.random.Generator) -> Floats:
        """Choose each path among some from the Gaussian model, by their exact weights."""
        logs, states = self._weighed(design, draws, _PAIRS_OF_A_PATH, rng)
        chosen = np.argmax(logs + rng.gumbel(size=logs.shape), axis=1)
        return states[np.arange(len(states)), :, :, chosen]

    def _last_states(self, values: Values, rng: np.random.Generator) -> Floats:
        """Choose them all from one Gaussian model, whose mode then has to be found only once."""
        (logs,), (states,) = self._weighed(self.design, values, _PAIRS_OF_A_LAW, rng)
        return rng.choice(states[-1, 0], (_PAIRS_OF_A_LAW, 1), p=scipy.special.softmax(logs))

    def _expanded(self, values: Values, signal: Floats) -> tuple[Floats, Floats]:
        law: Any = observer(self.model)
        log_effort = np.log(self.data.effort[self.design.rows])
        _, slope, sharpness = law.expansion(
            self.design.of_counts(values), self.y, signal + log_effort
        )
        # The weights correct for any curvature, and with almost none their terms would cancel.
        sharpness = np.maximum(sharpness, abs(slope) / _FURTHEST)
        return signal + slope / sharpness, 1 / sharpness

    def _weighed(
        self,
        design: Design,
        draws: Values,
        pairs: int = _PAIRS,
        rng: np.random.Generator | None = None,
    ) -> tuple[Floats, Floats]:
        """Return logs of estimates of the likelihood as (draw, copy), and the path of each."""
        law: Any = observer(self.model)
        system, values = design.batch(draws, 0.0), by_draw(draws)
        log_effort = np.log(self.data.effort[design.rows])
        offset = -system.observed[..., 0]
        signal = rough_log_abundance(self.data)[design.rows] + 0 * offset
        reach, move = np.full(signal.shape, 2.0), 0 * signal
        for _ in range(_MOST_STEPS):
            at, (y, error) = signal, self._expanded(values, signal)
            system.observed[..., 0], system.error_variance[:] = y - offset, error
            mode, _, innovation, variance, _, _ = smooth_each(system)
            before, move = move, mode[:, design.time_index, 0, 0] + offset - signal
            # Far from its count a row is nearly straight, and full steps would swing for ever.
            reach = np.where(before * move < 0, reach / 2, np.minimum(1.5 * reach, 2))
            signal = signal + np.clip(move, -reach, reach)
            # The weights correct for any point of expansion, so one that is unsettled only costs.
            if not (abs(move) > 1e-6).any():
                break
        shapes = (*system.intercept.shape[1:3], pairs), (self.y.size, pairs)
        normals = (
            _fixed_normals(*shapes)
            if rng is None
            else [rng.standard_normal((len(at), *x)) for x in shapes]
        )
        shocks = np.broadcast_to(normals[0], (len(at), *shapes[0]))
        away = perturbed_states(system, shocks, normals[1]) - mode
        states = np.concatenate([mode + away, mode - away], axis=-1)
        signals = states[:, design.time_index, 0] + offset[..., None]
        of_rows = design.of_counts(values)
        by_copy = {name: x[..., None] for name, x in of_rows.items()}
        exact = law.expansion(by_copy, self.y[:, None], signals + log_effort[:, None])[0]
        # The log of the Gaussian model's likelihood, over the density of its rows given each path.
        ratio = -0.5 * (np.log(variance / error) + innovation[..., 0] ** 2 / variance)
        given = 0.5 * (y[..., None] - signals) ** 2 / error[..., None]
        constant = np.sum(ratio + law.constant(of_rows, self.y), axis=1)
        return constant[:, None] + np.sum(exact + given, axis=1), states


@lru_cache(maxsize=4)
def _fixed_normals(*shapes: tuple[int, ...]) -> list[Floats]:
    """Return normals whose squares average exactly 1, which removes much of the error."""
    normals = [np.random.default_rng(i).standard_normal(shape) for i, shape in enumerate(shapes)]
    return [x / np.sqrt(np.mean(x**2, axis=-1, keepdims=True)) for x in normals]


def _log_mean(logs: Floats) -> Floats:
    top = logs.max(axis=1, keepdims=True)
    return top[:, 0] + np.log(np.exp(logs - top).mean(axis=1))
