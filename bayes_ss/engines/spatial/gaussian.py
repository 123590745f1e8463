"""The likelihoods of the spatial model with lognormal observation."""

import math

import numpy as np

from bayes_ss._arrays import Floats
from bayes_ss._cores import one_blas_thread
from bayes_ss._errors import DataError
from bayes_ss.engines.costs import LOCAL_SEARCH, Costs
from bayes_ss.engines.likelihood import Contrasts, Likelihood, Simulated, Weighed
from bayes_ss.engines.paths import Draws, Mixture, Paths, as_draws, one_by_one, thinned
from bayes_ss.engines.prior_space import from_scores
from bayes_ss.engines.residuals import Residual
from bayes_ss.engines.search.multistart import MultistartSurface
from bayes_ss.engines.spatial import kriging
from bayes_ss.engines.spatial.binding import GaussianSpatialBinding
from bayes_ss.engines.spatial.search import full_surface, likelihood_surface
from bayes_ss.spec.priors import Values
from bayes_ss.spec.series import gaps_between
from bayes_ss.spec.sites.model import has_site_trends, with_range
from bayes_ss.spec.sites.paths import SiteProcess

_MOST_MIXED = 50  # draws in a law of the states, each of which costs a whole inverse


class SpatialLikelihood(Likelihood):
    """Its likelihoods are exact, and its means have a closed form."""

    methods = ("reml", "ml", "map", "clone", "bayes")
    costs = Costs(refit_seconds=LOCAL_SEARCH, most_draws=500)
    binding: GaussianSpatialBinding

    @property
    def dimensions(self) -> int:
        """The means take no scores, since they are drawn exactly."""
        return len(self.binding.shapes)

    def why_not(self, method: str) -> str:
        """Explain what needs one series."""
        return f"The spatial model has no likelihood {method}. Use reml or ml."

    def loglik(self, values: Values, kind: str = "ml") -> float:
        """Return the log-density of the rows, or of their contrasts."""
        if kind not in ("ml", "reml"):
            raise DataError(self.why_not(kind))
        removed = self._removed(kind)
        others = {name: value for name, value in values.items() if name not in removed}
        return self.binding.evaluate(others, removed, restricted=True).loglik

    @one_blas_thread
    def logliks(self, draws: Draws) -> Floats:
        """Return the full log-likelihood of each draw."""
        return np.array([self.loglik(values) for values in one_by_one(draws)])

    @one_blas_thread
    def one_step_logliks(self, draws: Draws) -> Floats:
        """Return what each survey adds to the Kalman filter's log-likelihood."""
        processes = map(self._process, one_by_one(draws))
        return np.array([kriging.one_step_logliks(x, self.binding.y) for x in processes])

    def contrasts(self, kind: str) -> Contrasts:
        """Tell REML's means by name, and by the covariate, whose unit enters its constant."""
        binding, removed = self.binding, self._removed(kind)
        if not removed:
            return Contrasts(binding.y.size, removed=0)
        covariate = tuple(binding.data.sites["covariate"]) if "omega" in removed else None
        design = object() if binding.density.has_moving_design else (*removed, covariate)
        return Contrasts(binding.y.size - len(removed), len(removed), design)

    def simulate(
        self, values: Values, times: Floats, size: int, rng: np.random.Generator
    ) -> Simulated:
        """Run the recursion, and count the sites as the data were."""
        process = self._process(values, times)
        states = [process.draw(rng).states for _ in range(size)]
        rows = [process.observe(path, rng) for path in states]
        return Simulated(np.swapaxes(states, 1, 2), np.array(rows))

    @one_blas_thread
    def weigh(self, scores: Floats, rng: np.random.Generator) -> Weighed:
        """Weigh by REML, and draw the means from their exact law under a flat prior."""
        binding, means = self.binding, self.binding.means
        others = binding.constants | dict.fromkeys(means, 0.0)
        draws, log_density = from_scores(binding, binding.priors_of(binding.shapes), scores, others)
        for index, values in enumerate(one_by_one(draws)):
            if not math.isfinite(log_density[index]):
                continue
            shapes = {name: value for name, value in values.items() if name not in means}
            reml = binding.evaluate(shapes, means, restricted=True)
            log_density[index] += reml.loglik
            if math.isfinite(reml.loglik):
                errors = reml.root @ rng.standard_normal(len(means))
                for name, error in zip(means, errors, strict=True):
                    draws[name][index] = reml.means[name] + error
        return Weighed(draws, log_density)

    @one_blas_thread
    def states(self, values: Values, times: Floats, kind: str) -> Mixture:
        """Return a normal law for each draw, by kriging from the rows that the kind may use."""
        binding, steps = self.binding, self._steps(times)
        estimated = binding.means if np.ndim(values["tau2"]) == 0 else []
        laws = [
            kriging.states(binding.density, with_range(draw), binding.y, steps, kind, estimated)
            for draw in one_by_one(thinned(as_draws(values), _MOST_MIXED))
        ]
        return Mixture(*np.swapaxes(laws, 0, 1))

    @one_blas_thread
    def paths(self, draws: Draws, times: Floats, rng: np.random.Generator) -> Paths:
        """Correct free draws by their distance from the data."""
        binding = self.binding
        times, each = np.union1d(binding.data.times, times), list(one_by_one(draws))
        if (separable := binding.separable) and times.size == binding.data.times.size:
            normals = rng.standard_normal((len(each), 3, *binding.density.pattern.shape))
            drawn = separable.draws_given([with_range(values) for values in each], normals)
        else:
            drawn = [self._process(values, times).draw_given(binding.y, rng) for values in each]
        states, effects = map(np.array, zip(*drawn, strict=True))
        latent = {}
        if binding.has_levels:
            latent["level"] = effects[..., 0]
        if has_site_trends(binding.model):
            latent["eta"] = effects[..., 1]
        return Paths(draws, times, states.swapaxes(1, 2), latent)

    @one_blas_thread
    def residuals(self, values: Values) -> list[Residual]:
        """Standardise the filter's innovations, and rank each survey's total."""
        return kriging.residuals(self._process(values), self.binding.y)

    @one_blas_thread
    def site_trends(self, values: Values) -> Mixture:
        """Return the law of each site's trend at one set of values."""
        return kriging.site_trends(self._process(values), self.binding.y, self.binding.means)

    def _new_surface(self, kind: str) -> MultistartSurface:
        return likelihood_surface(self.binding, kind)

    def _full_surface(self) -> MultistartSurface:
        return full_surface(self.binding)

    def _posterior_starts(self) -> list[Values]:
        """Return the peaks of REML alone, since a search costs much and those of ML are near."""
        return [mode.values for mode in self.surface("reml").finite_modes()]

    def _removed(self, kind: str) -> list[str]:
        return self.binding.means if kind == "reml" else []

    def _steps(self, times: Floats) -> Floats:
        surveys = self.binding.data.times
        gaps_between(self.binding.model, np.union1d(surveys, times))  # refuses fractional steps
        return np.round(times - surveys[0])

    def _process(self, values: Values, times: Floats | None = None) -> SiteProcess:
        steps = None if times is None else self._steps(times)
        return SiteProcess(self.binding.density, with_range(values), steps)
