"""What the engines of a vector state share, whatever is observed."""

import copy
import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Self

import numpy as np

from bayes_ss._arrays import Floats
from bayes_ss._errors import DataError
from bayes_ss.data.reading.entry import Source, read
from bayes_ss.engines.axes import Axis, between, from_edge
from bayes_ss.engines.base import Engine
from bayes_ss.engines.climbed import ClimbedSurface, prior_axes
from bayes_ss.engines.passage import passage_at_steps, passage_between_steps
from bayes_ss.engines.paths import Draws, Paths
from bayes_ss.engines.prior_space import from_scores
from bayes_ss.engines.surface import Mode
from bayes_ss.engines.vector.checks import check_declaration, check_separable
from bayes_ss.engines.vector.means import Means, regressors
from bayes_ss.kernels.vector.filtering import System, smooth_each
from bayes_ss.spec.covariates import without_warnings_on
from bayes_ss.spec.evaluation import Evaluation, with_derived
from bayes_ss.spec.known_errors import UNKNOWN_ERROR
from bayes_ss.spec.model import Model, observer
from bayes_ss.spec.parameters import variable_name
from bayes_ss.spec.priors import Priors, Tensor, Values, with_converted
from bayes_ss.spec.registry import is_built_in
from bayes_ss.spec.series import check_estimable, survey_schedule
from bayes_ss.spec.system import Design, design_of, lower_root, shaken

if TYPE_CHECKING:
    import pymc as pm
    import xarray as xr

    from bayes_ss.graph.nuts.pymc_targets import Target
    from bayes_ss.graph.nuts.sampler import Run

_MOST_NUMBERS = 2_000_000  # in one array of a batch

_MOST_GROWTH = 3.0  # of a disturbance over the whole series, beyond which it is explosive


class VectorEngine(Engine):
    """A linear model, whose state begins with the log abundance of each population."""

    widens_profiles = True

    def __init__(self, model: Model, source: Source) -> None:
        super().__init__(model, source)
        self.design, self.y = self._designed(model, source)
        self.data, self.model = self.design.data, self.design.model
        self.constants = self.design.constants
        is_mean = {name: self.model.quantities[name].in_mean for name in self.model.free}
        self.means = [name for name in is_mean if is_mean[name]]
        self.shapes = [name for name in is_mean if not is_mean[name]]
        if not type(model).__module__.startswith("bayes_ss."):
            check_declaration(self.design, self.probes)

    @cached_property
    def schedule(self) -> Floats:
        """The surveys, the empty rows, and the surveys that a regular schedule skipped."""
        times = survey_schedule(self.model, self.data)
        # Rows that only hold the covariates of a forecast are not surveys that were missed.
        return times[times <= self.data.times[-1]] if self.model.terms.growth else times

    @cached_property
    def probes(self) -> Draws:
        """Two unremarkable values of each parameter, as two draws."""
        values = {name: np.full(2, value) for name, value in self.constants.items()}
        for name, prior in self.priors.items():
            values[name] = prior.from_normal(np.array([0.3, -0.2]))
        return values

    @cached_property
    def regressors(self) -> Floats:
        """What each mean adds to each row at the two probes, as (probe, row, mean)."""
        means = Means.flat({name: self.priors[name] for name in self.means}, 0)
        return regressors(means.system(self.design, self.probes, 0.0))

    @cached_property
    def spike(self) -> tuple[str, ...]:
        """The variance at whose 0 a mean can sit on the first count, if there is one."""
        names = (UNKNOWN_ERROR.name,) if self.design.row_errors.is_unknown[0] else ("tau2", "phi")
        own = next((name for name in names if name in self.shapes), None)
        if own is None or (not self.y.all() and self.has_counts):
            return ()
        system, design = self.design.batch(self.probes, 0.0), self.design
        is_alone = design.firsts[1] == 1 and design.known[0] == 0
        is_certain = (
            is_alone
            and system.process_covariance[0, 0, 0, 0] == 0
            and system.process_covariance[0].any()
        )
        return (own,) * bool(is_certain and self.regressors[0, 0].any())

    @cached_property
    def axes(self) -> dict[str, Axis]:
        """An axis of the search for each free parameter that is no mean."""
        axes, floor = {}, min(1e-4, self.design.times.size**-2.0)
        for name in self.shapes:
            parameter, given = self.model.quantities[name], self.priors[name].arguments
            if parameter.is_variance or name == "dispersion":
                top = math.log1p(5 / floor)
                axis = from_edge(floor / given["lam"], high=top + 8)
                axes[name] = axis._replace(starts=(top - 8, top - 1))
            elif name == "c" and self.model._has_stationary_law:
                axes[name] = between(-1, 1, 5.0)
            elif self.priors[name].family == "Uniform":
                axes[name] = _range(*parameter.domain)
            elif self.priors[name].family == "Beta":
                axes[name] = _range(0.0, 1.0)
            elif (
                self.priors[name].family == "Exponential"
            ):  # at 0 there is no equilibrium, or no density
                axes[name] = from_edge(0.01 / given["lam"], high=7.6)._replace(low=1e-2, edges={})
        return axes

    def prepare(self, method: str) -> None:
        """Refuse data that are too few or too uniform, and terms that they cannot tell apart."""
        check_estimable(self.model, self.data, self.y)
        check_separable(self.means, self.regressors[0])

    def before(self, time: float) -> Self:
        """Pass over the later rows, and keep the coding of the covariates."""
        other = self._with_rows(self.data.time[self.design.rows] < time)
        other.scales = self.scales
        return other

    def evaluate(self, values: Values) -> Evaluation:
        """Return the full log-likelihood."""
        return Evaluation(float(self.logliks(dict(values))[0]))

    def edge_flags(self, mode: Mode) -> list[str]:
        """Name the edges. Without process noise the memory is idle, and its edge means nothing."""
        has_memory = self.model._has_stationary_law
        flags = ["no_autocorrelation"] * mode.white_noise
        for name in mode.edges:
            value = mode.values[name]
            if has_memory and name in ("theta", "c"):
                ends = {0: "no_autocorrelation", -1: "perfect_alternation"}
                flags += [ends.get(round(mode.values["c"]), "no_density_dependence")] * (
                    not mode.white_noise
                )
            elif name == "tau2" and value == 0 and self.design.known.any():
                flags.append("known_errors_suffice")
            elif not (mode.white_noise and name == self.model._process_variance):
                flags.append(self._edge_flag(name, value))
        if self.may_run_backward(mode.values):
            flags.append("explosive")
        return list(dict.fromkeys(flags))

    @property
    def has_mirror(self) -> bool:
        """Whether a free start lets a return to equilibrium pass for an explosion run backward."""
        return bool(self.means) and not self.model.stationary

    def may_run_backward(self, values: Values) -> bool:
        """Tell whether values are such an explosion, by how much a disturbance grows under them."""
        if not self.has_mirror:
            return False
        slopes = self.design.batch(values, 0.0).transition[0, 1:]
        if not np.isfinite(slopes).all():  # on an edge at which nothing is remembered
            return False
        with np.errstate(divide="ignore"):
            log_growth = np.log(abs(np.linalg.eigvals(slopes)).max(axis=-1)).sum()
        return bool(log_growth > math.log(_MOST_GROWTH))

    def inside(self, values: Values) -> dict[str, float] | None:
        """Move a peak to where the logarithms and logits of a sampler have values."""
        moved = dict(values)
        for name, axis in self.axes.items():
            name, margin = self.priors[name].on or name, 0.02 * (axis.high - axis.low)
            place = np.clip(axis.place(values[name]), axis.low + margin, axis.high - margin)
            moved[name] = float(axis.value(place))
        return moved if "tau2" in map(variable_name, moved) else None

    def simulate(
        self, values: Values, times: Floats, size: int, rng: np.random.Generator
    ) -> tuple[Floats, Floats]:
        """Draw new populations, and count them as the data were."""
        design = self._through(times)
        states, ys = design.simulate(values, size, rng)
        return states[:, design.place(times)], ys

    def pymc_model(self, form: str, priors: Priors, clones: int) -> "pm.Model":
        """Build an ordinary PyMC model."""
        from bayes_ss.graph.models.vector import vector_model

        if form not in self.forms:
            raise DataError(self.why_not(form))
        return vector_model(self.design, self.y, self.scales, form, priors, clones)

    def target(self, form: str, priors: Priors) -> "Target":
        """Return the latent form, in coordinates that follow the data."""
        from bayes_ss.engines.vector.sampling import latent_target

        return latent_target(self, priors)

    def groups(self, run: "Run", rng: np.random.Generator) -> "dict[str, xr.Dataset]":
        """Add the constants, and to draws of the parameters alone, the states."""
        from bayes_ss.engines.vector.draws import groups

        return groups(self, run, rng)

    def guess(self, process: float, error: float = -3.0) -> dict[str, float]:
        """Return all but the means, with each variance some way below the top of its range."""
        values = dict(self.constants)
        own = [each.name for each in (*observer(self.model).parameters, UNKNOWN_ERROR)]
        for name, axis in self.axes.items():
            is_size = self.priors[name].family == "Exponential" and name != "theta"
            place = axis.starts[1] + (error if name in own else process)
            values[self.priors[name].on or name] = axis.value(
                place if is_size else np.mean(axis.starts)
            )
        return with_converted({name: self.priors[name] for name in self.shapes}, values)

    def working(self, draws: Values) -> tuple[Floats, Floats]:
        """Return rows of log abundance and their error variances that stand in for the data."""
        raise NotImplementedError

    def paths(self, draws: Draws, times: Floats, rng: np.random.Generator) -> Paths:
        """Draw whole states. The other entries of the last survey's are kept for `walk`."""
        design = self._through(times)
        last = design.place(self.data.times[-1:])[0]

        def drawn(some: Draws) -> tuple[Floats, ...]:
            states = self._draw_states(design, some, rng)
            return states[..., : design.units], states[:, last, design.units :]

        levels, others = self.in_chunks(drawn, draws, design.times.size * self._numbers_a_time)
        return Paths(draws, design.times, levels, {"others": others})

    def walk(self, paths: Paths, elapsed: Floats, rng: np.random.Generator) -> Iterator[Floats]:
        """Apply the transition, stopping wherever a covariate changes."""
        last, values = self.data.times[-1:], with_derived(self.model, paths.values)
        ahead = replace(self.design, times=last, reach=self.step).through(last + elapsed)
        wanted, state = (
            set(ahead.place(last + elapsed) - 1),
            [paths.states[:, -1, 0], *paths.latent["others"].T],
        )
        for step in range(ahead.times.size - 1):
            slope, shift, noise = ahead.transition(values, np, slice(step, step + 1))
            normals = rng.standard_normal((len(state), len(paths)))
            state = [
                own + _dot(row, state) + _dot(root, normals)
                for row, own, root in zip(slope, shift, lower_root(noise, np), strict=True)
            ]
            if step in wanted:
                yield state[0][:, None]

    def observe(self, paths: Paths, states: Floats, rng: np.random.Generator) -> Floats:
        """Count without any effect of season or detection, and with the median known error."""
        if self.data.se_log is not None:
            values = self.design.row_errors.for_one_count(observer(self.model), paths.values)
            paths = replace(paths, values=dict(values))
        return super().observe(paths, states, rng)

    def passage(
        self, paths: Paths, thresholds: Floats, elapsed: Floats, rng: np.random.Generator
    ) -> Floats:
        """In continuous time, add the chance of a dip between two steps."""
        if self.whole_steps or not is_built_in(self.model):
            return passage_at_steps(self.walk, paths, thresholds, elapsed, rng)
        return passage_between_steps(self.model, self.walk, paths, thresholds, elapsed, rng)

    _numbers_a_time = 8  # roughly, for one draw

    @property
    def numbers_a_draw(self) -> int:
        """Roughly how large one system is."""
        return self._numbers_a_time * max(self.design.times.size, self.y.size)

    def _designed(self, model: Model, source: Source) -> tuple[Design, Floats]:
        return design_of(model, without_warnings_on(read(source), model.columns))

    def _draw_states(self, design: Design, draws: Draws, rng: np.random.Generator) -> Floats:
        """Return a path of the whole state for each draw, as (draw, time, state)."""
        raise NotImplementedError

    def _through(self, times: Floats) -> Design:
        design = self.design.through(np.asarray(times, float))
        return design if design is self.design else replace(design, reach=self.step)

    def _with_rows(self, keep: np.ndarray) -> Self:
        other = copy.copy(self)
        for name in ("regressors", "spike", "_usual_signal", "_regressions"):
            vars(other).pop(name, None)
        other.design = replace(self.design, rows=self.design.rows[keep])
        return other.observing(self.y[keep])

    def _climbed(self) -> ClimbedSurface:
        """Return the full likelihood, with an axis for each free parameter."""
        axes = prior_axes(self) | self.axes
        width = 0.02 if self.spike == ("phi",) else 2.0
        surface = ClimbedSurface(self, "ml", _evaluated, axes, self.priors)
        return replace(surface, spike=self.spike, spike_width=width)

    def _shapes_from(self, scores: Floats) -> tuple[Draws, Floats]:
        """Return the parameters that are no means, and their log prior density."""
        priors = {name: self.priors[name] for name in self.shapes}
        draws, logs = from_scores(self, priors, scores, self.constants)
        return {name: draws[name] for name in (*self.shapes, *self.constants)}, logs

    def in_chunks(
        self, function: Callable[[Draws], tuple[Floats, ...]], draws: Values, numbers: int
    ) -> list[Floats]:
        """Apply a function to so many draws at a time that its arrays stay small."""
        arrays = dict(
            zip(draws, np.broadcast_arrays(*map(np.atleast_1d, draws.values())), strict=True)
        )
        size, total = max(_MOST_NUMBERS // numbers, 1), len(next(iter(arrays.values())))
        parts = [
            function({name: x[first : first + size] for name, x in arrays.items()})
            for first in range(0, max(total, 1), size)
        ]
        return [np.concatenate(each) for each in zip(*parts, strict=True)]


def perturbed_states(system: System, shocks: Floats, errors: Floats) -> Floats:
    """Draw states given the rows, from standard normals with a last axis of copies.

    The smoothed mean of a system whose shifts and rows have been perturbed is such a draw.
    """
    shift = system.intercept + shaken(system.process_covariance, shocks)
    target = system.observed + np.sqrt(system.error_variance)[..., None] * errors
    return smooth_each(system._replace(intercept=shift, observed=target))[0]


def draw_given(system: System, rng: np.random.Generator) -> Floats:
    """Draw one path for each system of a batch, as (draw, time, state)."""
    normals = (rng.standard_normal(each.shape) for each in (system.intercept, system.observed))
    return perturbed_states(system, *normals)[..., 0]


def _evaluated(engine: Engine, values: Values) -> Evaluation:
    return engine.evaluate(values)


def _dot(row: Tensor, entries: Tensor) -> Tensor:
    return sum(map(np.multiply, row, entries))


def _range(low: float, high: float) -> Axis:
    unit = (high - low) / 8
    return Axis(
        lambda place: low + unit * place,
        lambda value: (value - low) / unit,
        0.0,
        8.0,
        (0.5, 7.5),
        {0.0: low, 8.0: high},
    )
