"""An index with its states integrated out, together with the sites' levels and the drifts."""

from dataclasses import replace

import numpy as np

from bayes_ss._arrays import Floats
from bayes_ss._errors import DataError
from bayes_ss.engines.backcast import drift_and_noise
from bayes_ss.engines.costs import LOCAL_SEARCH, Costs
from bayes_ss.engines.likelihood import Marginal
from bayes_ss.engines.paths import Draws, Mixture, Paths
from bayes_ss.engines.residuals import TOTAL, Residual
from bayes_ss.engines.scheme.binding import SchemeBinding
from bayes_ss.engines.scheme.drawing import draw_paths
from bayes_ss.engines.scheme.posterior import SchemePosterior
from bayes_ss.spec.model import Model
from bayes_ss.spec.priors import Priors, Values

# A small scheme gets as many draws as make so many states, within a usual range. The largest get
# fewer, so as to stay under a greater number of states, and have narrow intervals anyway.
_STATES_DRAWN, _MOST_STATES_DRAWN = 4_000_000, 200_000_000
_FEWEST_DRAWS, _USUAL_DRAWS, _MOST_DRAWS = 500, 1000, 4000
_LOOSE = 2.0  # a variance of one step so large that one time says next to nothing about another


class SchemeMarginal(Marginal):
    """Its paths have the `groups`' own and their `common` paths, and summaries of the sites."""

    methods = ("map", "bayes")
    binding: SchemeBinding

    def __init__(self, binding: SchemeBinding) -> None:
        super().__init__(binding)
        states = binding.cells.sites.size * binding.cells.times.size
        wanted = np.clip(_STATES_DRAWN / states, _USUAL_DRAWS, _MOST_DRAWS)
        affordable = max(_MOST_STATES_DRAWN / states, _FEWEST_DRAWS)
        self.costs = Costs(refit_seconds=LOCAL_SEARCH, most_draws=int(min(wanted, affordable)))
        self.posterior = SchemePosterior(binding.laplace, binding.priors)
        self._last_drawn: tuple[Draws, Paths] | None = None

    def why_not(self, method: str) -> str:
        """Explain what an index lacks."""
        return f"An index has no {method}. It is fitted by map, or on its latent form by bayes."

    def loglik(self, values: Values, kind: str = "ml") -> float:
        """Return its one likelihood, in which the levels, drifts and effects are integrated out."""
        if kind != "ml":
            raise DataError(
                f"An index has no likelihood {kind}. It has one, with its levels and drifts "
                "integrated out, which is the default."
            )
        return self.binding.laplace.at(values).loglik

    def posterior_mode(self, priors: Priors) -> SchemePosterior:
        """Return that under the default priors."""
        if priors is not None:
            raise DataError("An index takes priors of your own only by the method bayes.")
        return self.posterior

    def own_draws(self, rng: np.random.Generator) -> tuple[Draws, bool]:
        """Draw the variances at a few nodes, since each costs a pass over every site."""
        return self.posterior.draws(self.costs.most_draws, rng)

    def states(self, values: Values, times: Floats, kind: str) -> Mixture:
        """Return draws of the total given all the counts."""
        if kind != "smoothed" or times[-1] > self.binding.data.times[-1]:
            raise DataError(
                "An index has no filter, so it has only smoothed states, up to its last time."
            )
        draws = self._repeated(values, self.costs.most_draws)
        return Mixture(self.paths(draws, times, np.random.default_rng(0)).at(times))

    def paths(self, draws: Draws, times: Floats, rng: np.random.Generator) -> Paths:
        """Draw every site, and keep their total. Any other time lies on a line between two."""
        if self._last_drawn is None or self._last_drawn[0] is not draws:
            paths = draw_paths(self.posterior, draws, rng)
            self._last_drawn = draws, with_drift(self.binding.model, paths, rng)
        return self._last_drawn[1]

    def unsmoothed(self, values: Values) -> Paths:
        """Return the paths of an index in which each time has an effect of its own."""
        loose = dict.fromkeys(("sigma2", "sigma2_group"), _LOOSE / self.binding.cells.step)
        draws = self._repeated({**values, **loose}, min(self.costs.most_draws, _USUAL_DRAWS))
        return draw_paths(self.posterior, draws, np.random.default_rng(0))

    def residuals(self, values: Values) -> list[Residual]:
        """Standardise the steps of one draw of the total, which is then a draw from the model."""
        path = draw_paths(self.posterior, self._repeated(values, 1), np.random.default_rng(0))
        logs, gaps = path.states[0, :, 0], np.diff(path.times)
        predicted = logs[:-1] + gaps * (logs[-1] - logs[0]) / gaps.sum()
        errors = logs[1:] - predicted
        sd = np.sqrt(gaps * np.sum(errors**2 / gaps) / (gaps.size - 1))
        rows = zip(path.times[1:], logs[1:], predicted, sd, errors / sd, strict=True)
        return [Residual(TOTAL, *row) for row in rows]

    def _repeated(self, values: Values, size: int) -> Draws:
        return {name: np.resize(values[name], size) for name in self.binding.model.parameters}


def with_drift(model: Model, paths: Paths, rng: np.random.Generator) -> Paths:
    """Add the `mu` and `sigma2` with which each path of the total runs on."""
    return replace(paths, latent=drift_and_noise(model, paths, rng)._asdict())
