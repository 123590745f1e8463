"""The likelihood of a user's own PyMC model."""

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import scipy

from bayes_ss._arrays import Floats
from bayes_ss._errors import DataError
from bayes_ss.engines.general.axes import Range, log_jacobian
from bayes_ss.engines.general.binding import ModelFileBinding
from bayes_ss.engines.general.integral import real_and_jacobian
from bayes_ss.engines.general.likelihood import GeneralLikelihood
from bayes_ss.engines.general.means import linear_parameters
from bayes_ss.engines.general.surface import LaplaceSurface
from bayes_ss.engines.likelihood import Contrasts, Weighed
from bayes_ss.engines.paths import Draws, Paths
from bayes_ss.spec.evaluation import Evaluation
from bayes_ss.spec.parameters import REAL, variable_name
from bayes_ss.spec.priors import Prior, Priors, Tensor, Values

if TYPE_CHECKING:
    from bayes_ss.graph.laplace.parameters import OwnParameters
    from bayes_ss.graph.laplace.split import SplitModel

_PRIOR_DRAWS, _PRIOR_STARTS = 20, 3  # to measure the prior by, and to start a search from
_WIDER = 1.5  # than the pilot's normal law: where weighing starts
# Beyond so many parameters or latent values, NUTS gives plausible values sooner than weighing.
_MOST_WEIGHED, _MOST_LATENT_WEIGHED = 6, 300


class ModelFileLikelihood(GeneralLikelihood):
    """Its priors are the model's own. They give the search some starts, and are no part of ML."""

    methods = ("bayes", "clone", "ml", "map", "reml")
    binding: ModelFileBinding

    @property
    def can_weigh(self) -> bool:
        """Whether it is small."""
        latent_values = self._own_split.latent.start.size
        return self.dimensions <= _MOST_WEIGHED and latent_values <= _MOST_LATENT_WEIGHED

    @cached_property
    def row_scale(self) -> str | None:
        """Tell by comparing what it observes with the data."""
        split, data = self._own_split, self.binding.data
        rows = np.sort(split.rows.start)
        if rows.size != len(data):
            return None
        if np.allclose(rows, np.sort(data.abundance), rtol=1e-9):
            is_whole = all(x.dtype.startswith("int") for x in split.built.observed_RVs)
            return "count" if is_whole else "amount"
        with np.errstate(divide="ignore"):
            logs = (np.log(data.abundance / effort) for effort in (data.effort, 1))
            return "log" if any(np.allclose(rows, np.sort(x), rtol=1e-9) for x in logs) else None

    def why_not(self, method: str) -> str:
        """Name what there is."""
        name = self.binding.model.name
        if method in ("marginal", "restricted"):
            return f"{name} has only its latent form, and sets its own priors."
        return f"{method} is for built-in models. Fit {name} by one of {', '.join(self.methods)}."

    def contrasts(self, kind: str) -> Contrasts:
        """Count what it observes. Its REML is like no other, since its regressors are unknown."""
        rows = self._own_split.rows.start
        size = rows.size or len(self.binding.data)  # the data may be in a potential
        if kind == "reml":
            removed = len(self._integral(kind).means)
            return Contrasts(size - removed, removed, design=self.binding.model)
        if self.row_scale:
            return Contrasts(size, removed=0)
        # Rows that are not the counts are like only the same rows.
        return Contrasts(size, 0, design=tuple(np.sort(rows)) or self.binding.model)

    def weigh(self, scores: Floats, rng: np.random.Generator) -> Weighed:
        """Measure the scores from the pilot, and weigh under the model's own priors."""
        pilot, ranges = self._prepared("ml").pilot, list(self._ranges.values())
        draws, log_density = [], []
        for position in pilot.position + _WIDER * scores @ pilot.root.T:
            theta = np.array(pilot.values_at(position))
            values = dict(zip(self._ranges, theta, strict=True))
            total = self._parameters.log_prior(theta, jacobian=True)[0]
            if math.isfinite(total):
                total += log_jacobian(ranges, position) + self._estimated_loglik(values, rng)
            draws.append(self._parameters.values_at(theta))
            log_density.append(total)
        by_name = {name: np.array([draw[name] for draw in draws]) for name in draws[0]}
        return Weighed(by_name, np.array(log_density))

    def inside(self, values: Values) -> dict[str, float]:
        """Move what is on an edge to where the pilot has it."""
        pilot, quantities = self._prepared("ml").pilot, self.binding.model.quantities
        at_pilot = self._parameters.values_at(np.array(pilot.values_at(pilot.position)))
        return {
            name: at_pilot[name] if values[name] in quantities[name].domain else values[name]
            for name in self.binding.model.free
        }

    def _posterior_surface(self, priors: Priors) -> LaplaceSurface:
        if priors not in (None, "flat"):
            raise DataError(self.why_not("marginal"))
        likelihood = self._full_surface()
        if priors == "flat":
            return replace(likelihood, kind="map")

        def objective(values: Values) -> Evaluation:
            theta, jacobian = real_and_jacobian(likelihood.integral.theta_of(values))
            log_prior, gradient = self._parameters.log_prior(theta, jacobian=False)
            point = likelihood.integral.evaluate(values)
            if point.gradient.size:
                point = point._replace(gradient=point.gradient + gradient @ jacobian)
            return point._replace(loglik=point.loglik + log_prior)

        return replace(likelihood, kind="map", objective_of=lambda _: objective)

    def _split(self, kind: str) -> "SplitModel":
        from bayes_ss.graph.laplace.split import SplitModel

        model, split = self.binding.model, self._own_split
        if unused := split.unused_parameters():
            raise DataError(
                f"The likelihood of {model.name} does not depend on {', '.join(unused)}. If that "
                "is the spread or the mean of some random effects, name those among `latent`."
            )
        if kind == "ml":
            return split
        means = model.means or linear_parameters(self._prepared("ml"), self._ranges)
        if not means:
            raise DataError(
                f"REML integrates out the means, and no parameter of {model.name} is plainly one. "
                "Name them as `means`, or use ml."
            )
        for name, each in self._ranges.items():
            if variable_name(name) in means and each.domain != REAL:
                raise DataError(f"{name} has a limited range, so REML cannot take it as a mean.")
        return SplitModel(split.built, latent=[x.name for x in split.states], means=means)

    @cached_property
    def _own_split(self) -> "SplitModel":
        from bayes_ss.graph.laplace.split import SplitModel
        from bayes_ss.graph.models.custom import build_custom, latent_variables

        model = self.binding.model
        built = build_custom(model, self.binding.data, clones=1)
        return SplitModel(built, latent=[each.name for each in latent_variables(model, built)])

    @cached_property
    def _parameters(self) -> "OwnParameters":
        from bayes_ss.graph.laplace.parameters import OwnParameters

        derived = [each.name for each in self.binding.model._derived]
        return OwnParameters(self._own_split, derived)

    @cached_property
    def _prior_draws(self) -> list[dict[str, float]]:
        return self._parameters.prior_draws(_PRIOR_DRAWS)

    @cached_property
    def _ranges(self) -> dict[str, Range]:
        theta, quantities = self._own_split.theta, self.binding.model.quantities
        coupled = {each.name for each in self._own_split.coupled}
        ranges = {}
        for name, start in zip(theta.names, theta.start, strict=True):
            is_own = name in quantities and variable_name(name) not in coupled
            spread = scipy.stats.iqr([draw[name] for draw in self._prior_draws], scale="normal")
            domain = quantities[name].domain if is_own else REAL
            ranges[name] = Range(domain, start, spread=spread or max(abs(start), 1.0))
        return ranges

    @property
    def _axis_priors(self) -> Mapping[str, Prior]:
        return {}

    @property
    def _guesses(self) -> list[Values]:
        return list(self._prior_draws[:_PRIOR_STARTS])

    def _theta_of(self, values: Values, names: list[str]) -> list[Tensor]:
        if not all(name in values for name in names):  # those of a coupled parameter
            values = self._parameters.coordinates_of(values)
        return [values[name] for name in names]

    def _derive(self, values: Values) -> dict[str, Tensor]:
        theta = np.array(self._theta_of(values, list(self._ranges)), float)
        return {**values, **self._parameters.values_at(theta)}

    def _paths_of(self, draws: Draws, variables: Mapping[str, Floats]) -> Paths:
        from bayes_ss.graph.models.custom import first_clones, times_of_states

        built = self._own_split.built
        times = times_of_states(built, self.binding.data)
        return self.binding.paths_of(draws, first_clones(built, variables), times)
