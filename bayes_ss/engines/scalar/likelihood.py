"""What the likelihoods of a state that is one number share."""

import numpy as np

from bayes_ss._arrays import Floats
from bayes_ss.engines.likelihood import Likelihood, Simulated, Weighed
from bayes_ss.engines.paths import Draws
from bayes_ss.engines.prior_space import from_scores
from bayes_ss.engines.scalar.binding import ScalarBinding
from bayes_ss.engines.search.multistart import Spike
from bayes_ss.spec.evaluation import steps_at
from bayes_ss.spec.priors import Values
from bayes_ss.spec.simulation import draw_paths

# A chain starts no nearer to 0 than these shares of the data's own variance of change.
LEAST_START_OF_ERROR, LEAST_START_OF_NOISE = 0.01, 1e-4


class ScalarLikelihood(Likelihood):
    """Simulation and weights, which do not depend on the filter."""

    binding: ScalarBinding

    def simulate(
        self, values: Values, times: Floats, size: int, rng: np.random.Generator
    ) -> Simulated:
        """Draw new populations, and count them as the data were."""
        model = self.binding.model
        series = self.binding.series.at(times)
        steps = steps_at(model, values, times)
        if np.isinf(steps.noise[0]):
            steps.noise[0] = 0.0  # without an equilibrium the contrasts ignore where it starts
        paths = draw_paths(model, values, steps, size, rng)
        rows = self.binding.law._draw_rows(values, paths, series.time_index, series.effort, rng)
        return Simulated(paths[..., None], rows)

    def weigh(self, scores: Floats, rng: np.random.Generator) -> Weighed:
        """Add the likelihood to the prior."""
        binding = self.binding
        priors = binding.priors if scores.size else {}
        draws, log_density = from_scores(binding, priors, scores, binding.constants)
        possible = np.isfinite(log_density)
        some = {name: column[possible] for name, column in draws.items()}
        log_density[possible] += self._estimated_logliks(some, rng)
        return Weighed(draws, log_density)

    def _estimated_logliks(self, draws: Draws, rng: np.random.Generator) -> Floats:
        """Return logs of unbiased estimates of the likelihoods, which is all that weights need."""
        return self.logliks(draws)

    def _spike(self, method_without: str) -> Spike:
        """Return where x0 can sit on the first count while tau2 goes to 0."""
        binding, model = self.binding, self.binding.model
        is_unbounded = (
            {"x0", "tau2"} <= set(model.free)
            and binding.series.count.max() == 1
            and binding.constants.get(model._process_variance) != 0
        )
        return Spike(("tau2",) if is_unbounded else (), method_without=method_without)
