"""The likelihood of any PyMC model, whose latent variables Laplace's method integrates out.

A subclass gives the PyMC model, and says what its parameters and its paths are.
"""

import copy
import math
from abc import abstractmethod
from collections.abc import Mapping
from functools import cached_property
from itertools import groupby
from typing import TYPE_CHECKING, NamedTuple, Self

import numpy as np

from bayes_ss._arrays import Floats
from bayes_ss._cores import one_blas_thread
from bayes_ss._errors import DataError, EstimationError
from bayes_ss._progress import progress
from bayes_ss.engines.binding import Binding
from bayes_ss.engines.costs import SIMULATED_LIKELIHOOD, Costs
from bayes_ss.engines.general.axes import Pilot, Range, fly_pilot, measured_axes
from bayes_ss.engines.general.integral import Integral
from bayes_ss.engines.general.laplace import Laplace, LatentMode, Sample
from bayes_ss.engines.general.surface import LARGEST_ERROR, LaplaceSurface
from bayes_ss.engines.likelihood import Likelihood, Simulated
from bayes_ss.engines.paths import Draws, Mixture, Paths, as_draws, evenly, one_by_one, thinned
from bayes_ss.engines.residuals import Residual, ranked_residuals
from bayes_ss.engines.search.axes import Axis
from bayes_ss.engines.search.multistart import Spike
from bayes_ss.engines.search.surface import Maximum
from bayes_ss.spec.evaluation import Evaluation
from bayes_ss.spec.model import label
from bayes_ss.spec.priors import Prior, Priors, Tensor, Values, with_converted

if TYPE_CHECKING:
    from bayes_ss.graph.laplace.split import SplitModel

# Pairs of opposite paths: to choose a whole law from, and to choose one path from or weigh by.
_PAIRS_OF_A_LAW, _PAIRS_OF_A_PATH = 1000, 16
_LEAST_EFFECTIVE_SHARE = 0.1  # of the draws of a process that can only be simulated by weights
# Where each time needs a mode of its own, so many draws of the parameters are used.
_DRAWS_OF_A_LAW, _DRAWS_OF_A_SCORE = 50, 300
_MOST_PROFILED = 8  # parameters. With more, profiles of all of them take minutes


class Prepared(NamedTuple):
    """One kind of likelihood, ready to be searched."""

    integral: Integral
    pilot: Pilot
    axes: dict[str, Axis]


class GeneralLikelihood(Likelihood):
    """It builds nothing until it is first used, since a sampled fit does without it."""

    costs = Costs(refit_seconds=SIMULATED_LIKELIHOOD, most_draws=500)

    def __init__(self, binding: Binding) -> None:
        super().__init__(binding)
        self._integrals: dict[str, Integral] = {}
        self._preparations: dict[str, Prepared] = {}

    # What a subclass gives

    @abstractmethod
    def _split(self, kind: str) -> "SplitModel":
        """Return the PyMC model, with the means among the latent variables for "reml"."""

    @property
    @abstractmethod
    def _ranges(self) -> dict[str, Range]:
        """What is known of each axis."""

    @property
    @abstractmethod
    def _axis_priors(self) -> Mapping[str, Prior]:
        """The priors that put an axis on another quantity than its parameter."""

    @property
    @abstractmethod
    def _guesses(self) -> list[Values]:
        """Where else than at the pilot a search starts."""

    @abstractmethod
    def _theta_of(self, values: Values, names: list[str]) -> list[Tensor]:
        """Return some elements of theta."""

    @abstractmethod
    def _derive(self, values: Values) -> dict[str, Tensor]:
        """Add all other quantities to the values of the axes."""

    @abstractmethod
    def _paths_of(self, draws: Draws, variables: Mapping[str, Floats]) -> Paths:
        """Read paths from the variables of the PyMC model, whose first axis is of the draws."""

    # The likelihood

    @property
    def flags(self) -> list[str]:
        """Whether the simulation left the likelihood in doubt."""
        is_accurate = self.binding.diagnostics.get("loglik_error", 0) < LARGEST_ERROR
        return [] if is_accurate else ["approximate_likelihood"]

    @property
    def has_unknowns(self) -> bool:
        """Whether any parameter is free."""
        return bool(self.binding.model.free)

    @property
    def has_quick_profiles(self) -> bool:
        """Whether it has few parameters."""
        return len(self.binding.model.free) <= _MOST_PROFILED

    @property
    def has_narrow_profiles(self) -> bool:
        """They are, for a variance. They can be widened only where weighing is quick and sound."""
        return self.can_weigh and not self.flags

    @property
    def dimensions(self) -> int:
        """The number of parameters that are free to vary apart."""
        return len(self._ranges)

    @property
    def parameter_count(self) -> int:
        """That too: the last element of a simplex is no parameter."""
        return self.dimensions

    def observing(self, y: Floats) -> Self:
        """Share the derivatives and the axes."""
        other = copy.copy(self)
        other._integrals = {"ml": self._integral("ml").observing(y)}
        other._surfaces = {}
        return other

    def loglik(self, values: Values, kind: str = "ml") -> float:
        """Return the corrected approximation, which is the same at every call."""
        if kind not in ("ml", "reml") or kind not in self.methods:
            raise DataError(self.why_not(kind))
        mode = self._needed_mode(self._off_edges(values, kind), kind=kind)
        return self._integral(kind).laplace.corrected(mode).loglik

    def logliks(self, draws: Draws) -> Floats:
        """Return the log-likelihood of each draw."""
        return np.array([self.loglik(values) for values in one_by_one(draws)])

    def one_step_logliks(self, draws: Draws) -> Floats:
        """Return what each survey adds to the approximation for those before it."""
        each = list(one_by_one(thinned(draws, _DRAWS_OF_A_SCORE)))
        totals = []
        with progress("Predicting each survey", len(each)) as advance:
            for values in each:
                so_far = (self._time_of_row <= time for time in self.binding.data.times)
                totals.append([self._needed_mode(values, keep).loglik for keep in so_far])
                advance(1)
        return np.diff(totals, prepend=0)

    def posterior_mode(self, priors: Priors) -> Maximum:
        """Add the prior, and measure the error at the mode."""
        surface = self._posterior_surface(priors)
        assert isinstance(surface, LaplaceSurface)
        self.binding.diagnostics["loglik_error"] = surface.error
        return surface

    def latent_start(self, values: Values) -> dict[str, Floats]:
        """Draw each latent variable given the data, on PyMC's unconstrained scale.

        Their mode would not do, since NUTS takes its first scales from the gradient.
        """
        sample, _ = self._sample(self._off_edges(values), 1, np.random.default_rng(0))
        return self._integral("ml").laplace.density.split.point_of(sample.latents[0])

    # The states

    @one_blas_thread
    def paths(self, draws: Draws, times: Floats, rng: np.random.Generator) -> Paths:
        """Choose each path by its weight among a few. They have the model's own times alone."""
        return self._drawn(draws, rng)

    @one_blas_thread
    def states(self, values: Values, times: Floats, kind: str) -> Mixture:
        """Return paths, drawn from the rows that each time may use."""
        rng, draws = np.random.default_rng(0), as_draws(values)
        if kind != "smoothed":
            draws = thinned(draws, _DRAWS_OF_A_LAW)
        size = max(map(len, draws.values()))
        chosen = evenly(size, max(size, 2 * _PAIRS_OF_A_LAW))
        draws = {name: np.broadcast_to(column, size)[chosen] for name, column in draws.items()}
        if kind == "smoothed":
            return Mixture(_at(self._drawn(draws, rng), times))
        by_time = []
        for time in np.reshape(times, (-1, 1)):
            keep = self._time_of_row <= time if kind == "filtered" else self._time_of_row != time
            by_time.append(_at(self._drawn(draws, rng, keep), time))
        return Mixture(np.concatenate(by_time, axis=1))

    @one_blas_thread
    def residuals(self, values: Values) -> list[Residual]:
        """Rank each survey among predictions simulated from the surveys before it."""
        binding, integral, rng = self.binding, self._integral("ml"), np.random.default_rng(0)
        values, size = self._off_edges(values), 2 * _PAIRS_OF_A_LAW
        replicates = np.empty((size, integral.rows.size))
        predicted = []
        draw_rows = integral.laplace.density.row_sampler(rng)
        for time in binding.data.times:
            sample, mode = self._sample(values, _PAIRS_OF_A_LAW, rng, self._time_of_row < time)
            latents, now = sample.resampled(size, rng), self._time_of_row == time
            replicates[:, now] = draw_rows(latents, mode.given.theta)[:, now]
            predicted.append(self._paths_at(values, mode.latent[None]).at(time[None])[0, 0])
        layout = binding.layout
        unit_of_series = np.zeros(layout.series_index.max() + 1, int)
        unit_of_series[layout.series_index] = layout.unit_index
        by_series = np.array(predicted)[:, unit_of_series]
        # The first rows are not in the likelihood if they are a known start.
        known = len(binding.data) - integral.rows.size
        rows, replicates = (
            np.pad(integral.rows, (known, 0)),
            np.pad(replicates, ((0, 0), (known, 0))),
        )
        return ranked_residuals(binding, by_series, rows, replicates, rng)[bool(known) :]

    def simulate(
        self, values: Values, times: Floats, size: int, rng: np.random.Generator
    ) -> Simulated:
        """Draw the latent variables from the process, and the rows given those."""
        values = self._off_edges(values)
        density = self._integral("ml").laplace.density
        if not density.start.rows.size:
            raise DataError(f"{self.binding.model.name} observes nothing, so it cannot simulate.")
        theta = self._integral("ml").theta_at(values)
        latents = density.draw_latents(theta, size, rng)
        if latents is None:  # on a copy, since threads simulate at once
            latents = self.observing(density.start.rows)._weighed_process(values, size, rng)
        rows = density.row_sampler(rng)(latents, theta)
        if "X" not in density.split.built.named_vars:
            return Simulated(np.empty((size, times.size, 0)), rows)
        return Simulated(self._paths_at(values, latents).at(times), rows)

    # The surfaces

    def _new_surface(self, kind: str) -> LaplaceSurface:
        """Search, and measure the error of the simulation at the maximum."""
        surface = self._surface(kind)
        if surface._peaks():
            self.binding.diagnostics.setdefault("loglik_error", surface.error)
        return surface

    def _full_surface(self) -> LaplaceSurface:
        return self._surface("ml")

    def _surface(self, kind: str) -> LaplaceSurface:
        _, pilot, axes = self._prepared(kind)
        integral = self._integral(kind)
        at_pilot = self._named(list(axes), pilot.values_at(pilot.position))
        return LaplaceSurface(
            binding=self.binding,
            kind=kind,
            integral=integral,
            objective_of=lambda _: integral.evaluate,
            derive=self._derive,
            axes=axes,
            priors=self._axis_priors,
            guesses=[at_pilot, *self._guesses],
            random_starts=3,
            has_gradient=True,
            spike=Spike(method_without="reml" if "reml" in self.methods else "bayes"),
        )

    def _posterior_starts(self) -> list[Values]:
        """Return those of the likelihood's own search, which need not have been made."""
        return list(self._full_surface().guesses)

    def _integral(self, kind: str) -> Integral:
        if kind not in self._integrals:
            from bayes_ss.graph.compat import compiler_lock
            from bayes_ss.graph.laplace.density import JointDensity

            with progress("Differentiating the model"), one_blas_thread, compiler_lock:
                split = self._split(kind)
                laplace = Laplace(JointDensity(split))
            names = split.theta.names
            self._integrals[kind] = Integral(
                laplace=laplace,
                theta_of=lambda values: self._theta_of(values, names),
                means=split.mean_names,
                rows=split.rows.start,
            )
        return self._integrals[kind]

    def _prepared(self, kind: str) -> Prepared:
        if kind not in self._preparations:
            integral = self._integral(kind)
            ranges = {name: x for name, x in self._ranges.items() if name not in integral.means}

            def loglik(quantities: list[Tensor]) -> Evaluation:
                return integral.evaluate(self._named(list(ranges), quantities))

            with progress("Measuring the parameters"), one_blas_thread, np.errstate(all="ignore"):
                pilot = fly_pilot(list(ranges.values()), loglik)
                axes = measured_axes(ranges, pilot, loglik)
            self._preparations[kind] = Prepared(integral, pilot, axes)
        return self._preparations[kind]

    def _named(self, axes: list[str], quantities: list[Tensor]) -> dict[str, Tensor]:
        """Return the values at a quantity for each of some axes."""
        priors = self._axis_priors
        names = [getattr(priors.get(name), "on", None) or name for name in axes]
        given = dict(zip(names, quantities, strict=True))
        return with_converted(priors, self.binding.constants | given)

    def _off_edges(self, values: Values, kind: str = "ml") -> dict[str, float]:
        """Put each parameter that is on an edge at the end of its axis, which stands for it."""
        moved, model = dict(values), self.binding.model
        for name in model.free:
            domain = model.quantities[name].domain
            if name in self._ranges and moved.get(name) in domain:
                axis, prior = self._prepared(kind).axes[name], self._axis_priors.get(name)
                ends = axis.value(np.array([axis.low, axis.high]))
                if prior is not None and prior.on and prior.convert:
                    with np.errstate(all="ignore"):
                        ends = prior.convert(moved | {prior.on: ends})
                moved[name] = float(min(ends) if moved[name] == domain.low else max(ends))
        return moved

    # Draws of the latent variables

    @cached_property
    def _time_of_row(self) -> Floats:
        """The time of each term of the observed density, if those are the rows of the data."""
        data, start = self.binding.data, self._integral("ml").laplace.density.start
        if not start.weights.size == start.rows.size == len(data):
            raise DataError(
                f"To predict or leave out a survey, {self.binding.model.name} must observe one y "
                "with a value for each row."
            )
        return data.time

    def _needed_mode(
        self, values: Values, keep: np.ndarray | None = None, kind: str = "ml"
    ) -> LatentMode:
        if (mode := self._integral(kind).mode(values, keep)) is None:
            raise EstimationError(
                f"At these values the latent variables of {label(self.binding.model)} have no "
                "single most likely value, so they cannot be integrated out."
            )
        return mode

    def _sample(
        self, values: Values, pairs: int, rng: np.random.Generator, keep: np.ndarray | None = None
    ) -> tuple[Sample, LatentMode]:
        mode = self._needed_mode(values, keep)
        normals = rng.standard_normal((mode.latent.size, pairs))
        return self._integral("ml").laplace.sample(mode, normals), mode

    def _estimated_loglik(self, values: Values, rng: np.random.Generator) -> float:
        """Return the log of an unbiased estimate, which is all that a weight needs."""
        try:
            sample, mode = self._sample(values, _PAIRS_OF_A_PATH, rng)
        except EstimationError:  # far in a tail
            return -math.inf
        return mode.loglik + sample.log_mean_weight

    def _drawn(
        self, draws: Draws, rng: np.random.Generator, keep: np.ndarray | None = None
    ) -> Paths:
        """Draw a path under each draw, given some or all of the rows. Repeats share one mode."""
        density, parts = self._integral("ml").laplace.density, []
        for values, repeats in groupby(one_by_one(draws), key=_without_nan):
            count = len(list(repeats))
            pairs = max(_PAIRS_OF_A_PATH, count)
            sample, mode = self._sample(self._off_edges(values), pairs, rng, keep)
            parts.append(density.variables(sample.resampled(count, rng), mode.given.theta))
        variables = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
        return self._paths_of(draws, variables)

    def _paths_at(self, values: Values, latents: Floats) -> Paths:
        integral = self._integral("ml")
        variables = integral.laplace.density.variables(latents, integral.theta_at(values))
        return self._paths_of({n: np.full(len(latents), x) for n, x in values.items()}, variables)

    def _weighed_process(self, values: Values, size: int, rng: np.random.Generator) -> Floats:
        """Draw from a process that is written as a potential, by its law given no rows."""
        no_rows = np.zeros(self._integral("ml").laplace.density.start.weights.size)
        sample, _ = self._sample(values, max(_PAIRS_OF_A_LAW, 10 * size), rng, no_rows)
        if sample.effective_size < _LEAST_EFFECTIVE_SHARE * _PAIRS_OF_A_LAW:
            raise EstimationError(
                f"The process of {self.binding.model.name} is a potential that is far from normal, "
                "so it cannot be simulated. Write its states as PyMC distributions, or as "
                "functions of such."
            )
        return sample.resampled(size, rng)


def _without_nan(values: Values) -> dict[str, float]:
    """Leave out what is undefined, which would make a draw unlike its own repeat."""
    return {name: value for name, value in values.items() if not math.isnan(value)}


def _at(paths: Paths, times: Floats) -> Floats:
    if not np.isin(times, paths.times).all():
        raise DataError("This fit has states only at the times of its own X.")
    return paths.at(times)
