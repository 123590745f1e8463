"""A linear model with its data, as the design of a vector state."""

import copy
import math
from dataclasses import replace
from functools import cached_property
from typing import Self

import numpy as np

from bayes_ss._arrays import Floats
from bayes_ss.data.reading.entry import Source, read
from bayes_ss.engines.binding import Binding
from bayes_ss.engines.layout import Layout, one_population
from bayes_ss.engines.paths import Draws
from bayes_ss.engines.search.axes import (
    LINEAR_SHARE,
    REACH_OF_CORRELATION,
    Axis,
    between,
    closed_range,
    from_edge,
    linear,
)
from bayes_ss.engines.vector.checks import check_declaration, check_separable
from bayes_ss.engines.vector.means import Means, regressors
from bayes_ss.spec.covariates import without_warnings_on
from bayes_ss.spec.known_errors import UNKNOWN_ERROR
from bayes_ss.spec.model import Model
from bayes_ss.spec.priors import Values, with_converted
from bayes_ss.spec.series import check_estimable, survey_schedule
from bayes_ss.spec.system import Design, design_of

PROBE_SCORES = np.array([0.3, -0.2])  # of two unremarkable draws from a prior
# A variance's axis goes so far beyond the sizes that the data make likely, on the log scale.
HEADROOM = 8
UNITS_OF_A_RANGE = 8.0  # the length of the axis of a parameter that has two ends
_MOST_SCORE = 4.0  # under its prior: a variance may change 3,000-fold over the series
_MOST_GROWTH = 3.0  # of a disturbance over the whole series, beyond which it is explosive


class VectorBinding(Binding):
    """Its state begins with the log abundance of each population.

    Attributes
    ----------
    design
        Gives the matrices of the filter for any values.
    means
        The free parameters in which the mean of the rows is linear.
    shapes
        The other free parameters.
    """

    def __init__(self, model: Model, source: Source) -> None:
        super().__init__(model, source)
        self.design, self.y = self._designed(model, source)
        self.data = self.design.data
        self.model = self.design.model
        self.constants = self.design.constants
        self.means = [name for name in self.model.free if self.model.quantities[name].in_mean]
        self.shapes = [name for name in self.model.free if name not in self.means]
        if not type(model).__module__.startswith("bayes_ss."):
            check_declaration(self.design, self.probes)

    @cached_property
    def layout(self) -> Layout:
        """One population."""
        return one_population(self.data, self._schedule(), self.model._whole_steps)

    @property
    def time_of_row(self) -> Floats:
        """The time of each row of the likelihood."""
        return self.data.time[self.design.rows]

    @property
    def effort_of_row(self) -> Floats:
        """The effort of each row of the likelihood."""
        return self.data.effort[self.design.rows]

    @property
    def system_size(self) -> int:
        """Roughly how many numbers the filter holds for one draw."""
        return 8 * max(self.design.times.size, self.y.size)

    @cached_property
    def probes(self) -> Draws:
        """Two unremarkable values of each parameter, which show what depends on what."""
        values = {name: np.full(2, value) for name, value in self.constants.items()}
        for name, prior in self.priors.items():
            values[prior.on or name] = prior.from_normal(PROBE_SCORES)
        values = with_converted(self.priors, values)
        return {name: values[name] for name in (*self.constants, *self.priors)}

    @cached_property
    def regressors(self) -> Floats:
        """What each mean adds to each row at the two probes, as (probe, row, mean)."""
        means = Means.flat(self.priors_of(self.means), integrated=0)
        return regressors(means.system(self.design, self.probes, 0.0))

    @cached_property
    def spike(self) -> tuple[str, ...]:
        """The variance at whose 0 a mean can sit on the first count, if there is one."""
        design = self.design
        errors = (UNKNOWN_ERROR.name,) if design.row_errors.is_unknown[0] else ("tau2", "phi")
        free_errors = [name for name in errors if name in self.shapes]
        if not free_errors or (self.law.counts and not self.y.all()):
            return ()
        noise = design.batch(self.probes, 0.0).process_covariance[0]
        is_first_alone = design.first_row[1] == 1 and design.known_variance[0] == 0
        is_start_certain = noise[0, 0, 0] == 0 and noise.any()
        if is_first_alone and is_start_certain and self.regressors[0, 0].any():
            return (free_errors[0],)
        return ()

    @cached_property
    def axes(self) -> dict[str, Axis]:
        """An axis of the search for each of the `shapes`."""
        # The noise of a growth rate adds up as the square of the time, so it matters when small.
        linear_share = min(1e-4, self.design.times.size**-2.0)
        axes = {}
        for name in self.shapes:
            parameter, prior = self.model.quantities[name], self.priors[name]
            if parameter.is_variance or name == "dispersion":
                likely = math.log1p(5 / linear_share)  # five times its prior mean
                axis = from_edge(linear_share / prior.arguments["lam"], high=likely + HEADROOM)
                axes[name] = axis._replace(starts=(likely - 8, likely - 1))
            elif name == "c" and self.model._has_stationary_law:
                axes[name] = between(-1, 1, REACH_OF_CORRELATION)
            elif prior.family == "Uniform":
                ends = float(prior.arguments["lower"]), float(prior.arguments["upper"])
                axes[name] = closed_range(*ends, units=UNITS_OF_A_RANGE)
            elif prior.family == "Normal":  # a coefficient of a parameter that varies
                axis = linear(0.0, prior.arguments["sigma"])
                axes[name] = axis._replace(low=-_MOST_SCORE, high=_MOST_SCORE, starts=(-1.0, 1.0))
            elif prior.family == "Beta":
                axes[name] = closed_range(0.0, 1.0, units=UNITS_OF_A_RANGE)
            elif prior.family == "Exponential":
                # At 0 there is no equilibrium, or no density. The top is 20 times its prior mean.
                axis = from_edge(LINEAR_SHARE / prior.arguments["lam"], high=7.6)
                axes[name] = axis._replace(low=1e-2, edges={})
        return axes

    @property
    def has_mirror(self) -> bool:
        """Whether a free start lets a return to equilibrium pass for an explosion run backward."""
        return bool(self.means) and not self.model.stationary

    def may_run_backward(self, values: Values) -> bool:
        """Tell whether values are such an explosion, by how much a disturbance grows under them."""
        if not self.has_mirror:
            return False
        transitions = self.design.batch(values, 0.0).transition[0, 1:]
        if not np.isfinite(transitions).all():  # on an edge at which nothing is remembered
            return False
        with np.errstate(divide="ignore"):
            log_growth = np.log(abs(np.linalg.eigvals(transitions)).max(axis=-1)).sum()
        return bool(log_growth > math.log(_MOST_GROWTH))

    def guess(self, process: float, error: float = -3.0) -> dict[str, float]:
        """Return all but the means, with each variance so far from the top of its usual starts."""
        of_error = [parameter.name for parameter in (*self.law.parameters, UNKNOWN_ERROR)]
        values = dict(self.constants)
        for name, axis in self.axes.items():
            prior, coordinate = self.priors[name], axis.usual
            if prior.family == "Exponential" and name != "theta":
                coordinate = axis.starts[1] + (error if name in of_error else process)
            values[prior.on or name] = axis.value(coordinate)
        return with_converted(self.priors_of(self.shapes), values)

    def check_estimable(self) -> None:
        """Refuse data that are too few or too uniform, and terms that they cannot tell apart."""
        check_estimable(self.model, self.data, self.y)
        check_separable(self.means, self.regressors[0])

    def before(self, time: float) -> Self:
        """Pass over the later rows, and keep the coding of the covariates."""
        other = self.with_rows(self.time_of_row < time)
        other.scales = self.scales
        return other

    def with_rows(self, keep: np.ndarray) -> Self:
        """Return the same for some of the rows of the likelihood."""
        other = copy.copy(self)
        for name in ("regressors", "spike"):  # the cached properties that depend on the rows
            vars(other).pop(name, None)
        other.design = replace(self.design, rows=self.design.rows[keep])
        return other.observing(self.y[keep])

    def design_through(self, times: Floats) -> Design:
        """Return the design with a state at some further times."""
        design = self.design.through(np.asarray(times, float))
        return design if design is self.design else replace(design, reach=self.layout.step)

    def design_ahead(self, elapsed: Floats) -> tuple[Design, set[int]]:
        """Return the design from the last survey on, and which of its steps end at these times.

        It has a further step wherever a covariate changes.
        """
        last = self.data.times[-1:]
        ahead = replace(self.design, times=last, reach=self.layout.step).through(last + elapsed)
        return ahead, set(ahead.time_positions(last + elapsed) - 1)

    def _designed(self, model: Model, source: Source) -> tuple[Design, Floats]:
        return design_of(model, without_warnings_on(read(source), model.columns))

    def _schedule(self) -> Floats:
        times = survey_schedule(self.model, self.data)
        # Rows that only hold the covariates of a forecast are not surveys that were missed.
        return times[times <= self.data.times[-1]] if self.design.covariates.has_knots else times
