"""The likelihood of a built-in model that has no quicker one, from its latent PyMC form."""

import math
from abc import abstractmethod
from collections.abc import Mapping
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from bayes_ss._arrays import Floats
from bayes_ss.engines.general.axes import Range
from bayes_ss.engines.general.likelihood import GeneralLikelihood
from bayes_ss.engines.likelihood import Weighed, why_not_without_normal_rows
from bayes_ss.engines.paths import one_by_one
from bayes_ss.engines.prior_space import from_scores
from bayes_ss.spec.evaluation import with_derived
from bayes_ss.spec.parameters import POSITIVE, REAL, SHARE, Domain
from bayes_ss.spec.priors import Prior, Tensor, Values

if TYPE_CHECKING:
    import pymc as pm

    from bayes_ss.graph.laplace.split import SplitModel

_SCORE_OF_START = -1.0  # for a variance, whose default prior is wide


class BuiltInLikelihood(GeneralLikelihood):
    """Each axis runs over what its parameter's default prior is on."""

    methods = ("bayes", "clone", "ml", "map")
    can_weigh = False  # there are too many latent values to do that sooner than NUTS

    @property
    @abstractmethod
    def _theta_names(self) -> list[str]:
        """The quantities that the PyMC model takes in place of the free parameters."""

    @abstractmethod
    def _pymc_model(self) -> "pm.Model":
        """Build the latent form, with a flat variable for each of those."""

    def why_not(self, method: str) -> str:
        """Explain what needs normal rows."""
        return why_not_without_normal_rows(self.binding.model, method, self.methods)

    def weigh(self, scores: Floats, rng: np.random.Generator) -> Weighed:
        """Take the scores to the default priors."""
        binding = self.binding
        draws, log_prior = from_scores(binding, binding.priors, scores, binding.constants)
        logliks = [
            self._estimated_loglik(values, rng) if math.isfinite(prior) else prior
            for values, prior in zip(one_by_one(draws), log_prior, strict=True)
        ]
        return Weighed(draws, log_prior + logliks)

    def _split(self, kind: str) -> "SplitModel":
        from bayes_ss.graph.laplace.split import SplitModel

        built = self._pymc_model()
        latent = [each.name for each in built.free_RVs if each.name not in self._theta_names]
        start = self._named(list(self._ranges), [each.start for each in self._ranges.values()])
        for name, value in zip(
            self._theta_names, self._theta_of(start, self._theta_names), strict=True
        ):
            built.set_initval(built[name], np.float64(value))
        return SplitModel(built, latent)

    @cached_property
    def _ranges(self) -> dict[str, Range]:
        ranges = {}
        for name, prior in self.binding.priors.items():
            domain = _support(prior)
            low, middle, high = prior.from_normal(np.array([_SCORE_OF_START, 0, 1]))
            ranges[name] = Range(domain, low if domain == POSITIVE else middle, high - middle)
        return ranges

    @property
    def _axis_priors(self) -> Mapping[str, Prior]:
        return self.binding.priors

    @property
    def _guesses(self) -> list[Values]:
        return []

    def _theta_of(self, values: Values, names: list[str]) -> list[Tensor]:
        if not all(name in values for name in names):
            values = self._derive(values)
        return [values[name] for name in names]

    def _derive(self, values: Values) -> dict[str, Tensor]:
        return dict(with_derived(self.binding.model, values))


def _support(prior: Prior) -> Domain:
    if prior.family == "Uniform":
        return Domain(prior.arguments["lower"], prior.arguments["upper"])
    return {"Normal": REAL, "Beta": SHARE}.get(prior.family, POSITIVE)
