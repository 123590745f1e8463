"""What the engines of several series share, whatever is observed."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from bayes_ss._arrays import Floats, Integers
from bayes_ss._errors import DataError
from bayes_ss.data.reading.entry import Source, read_series
from bayes_ss.data.series_set import SeriesSet
from bayes_ss.engines.backcast import drift_of_total
from bayes_ss.engines.passage import passage_at_steps
from bayes_ss.engines.paths import Draws, Paths
from bayes_ss.engines.surface import Mode
from bayes_ss.engines.totals.units import coverage_of, last_shares, moves_to_shares
from bayes_ss.engines.vector.checks import check_separable
from bayes_ss.engines.vector.common import VectorEngine
from bayes_ss.kernels.vector.filtering import lower_roots
from bayes_ss.spec.covariates import without_warnings_on
from bayes_ss.spec.joint import checks, matrices
from bayes_ss.spec.joint.design import JointDesign, joint_design
from bayes_ss.spec.joint.model import Joint
from bayes_ss.spec.model import Model, observer
from bayes_ss.spec.parameters import variable_name
from bayes_ss.spec.priors import Priors, Values, with_converted
from bayes_ss.spec.sizes import sizes_of

if TYPE_CHECKING:
    import pymc as pm

_MOST_STATES = 10_000_000  # in all the paths of a summary


class JointEngine(VectorEngine):
    """Its units are the populations. With one population it answers as any other model does."""

    needs_series, knows_parameters, unit_name = True, False, "population"
    model: Joint
    data: SeriesSet
    design: JointDesign

    @property
    def flags(self) -> list[str]:
        """Whether some series are never counted together."""
        return ["never_overlap"] * bool(self.unidentified)

    @property
    def units(self) -> list[str]:
        """The names of the populations, if there are several."""
        return self.model.layout.populations * (self.design.units > 1)

    @property
    def unit_index(self) -> Integers:
        """The population of each row of the data."""
        return self.model.layout.population_of[self.data.series_index]

    @property
    def series_names(self) -> list[str]:
        """The names of the series."""
        return self.data.series

    @property
    def series_index(self) -> Integers:
        """The series of each row of the data."""
        return self.data.series_index

    @property
    def interactions(self) -> dict[tuple[str, str], str]:
        """The parameter by which each population is acted on by another, or by itself."""
        names, slopes = self.model.layout.populations, self.model.layout.slopes
        return {(names[i], names[j]): name for (i, j), name in slopes.items()}

    @cached_property
    def unidentified(self) -> dict[str, str]:
        """The parameters that relate series that are never counted together."""
        return checks.unidentified(self.design)

    @cached_property
    def probes(self) -> Draws:
        """Two unremarkable values of each parameter, with weak interactions, which are stable."""
        scores, size = np.array([0.3, -0.2]), self.design.units
        values = {name: np.full(2, value) for name, value in self.constants.items()}
        for name, prior in self.priors.items():
            weak = 0.2 / size if variable_name(name) == "b" else 1
            values[prior.on or name] = prior.from_normal(weak * scores)
        return with_converted(self.priors, values)

    def scale_of_rows(self, values: Values) -> Floats:
        """Return the scale of each row's series."""
        return np.exp(matrices.vector_of(self.model.layout.scales, values))[self.series_index]

    def prepare(self, method: str) -> None:
        """Refuse series that are too short, and structures that they cannot bear."""
        checks.check_enough(self.design)
        layout = self.model.layout
        loose = [name for i, name in enumerate(layout.populations) if (i, i) not in layout.slopes]
        if layout.start == "stationary" and loose:
            raise DataError(
                f"{loose[0]!r} does not act on itself, so it has no equilibrium. Let it, or use "
                "the start first."
            )
        check_separable(self.means, self.regressors[0])

    def edge_flags(self, mode: Mode) -> list[str]:
        """Name the edges, which may concern only some of the series."""
        flags = []
        for name in mode.edges:
            kind, is_own = variable_name(name), name != variable_name(name)
            if kind in ("rho", "partial"):
                flags.append("singular_noise")
            elif kind == "tau2" and self.design.known[self._rows_of_error(name)].all():
                flags.append("known_errors_suffice")
            elif kind in ("sigma2", "tau2") and is_own:
                flags.append("variance_at_zero")
            elif kind != "b":
                flags.append("equal_drifts" if kind == "sigma2_trend" else self._edge_flag(name, 0))
        if self.may_run_backward(mode.values):
            flags.append("explosive")
        elif mode.values.get("persistence", 0) > 0.999:
            flags.append("no_density_dependence")
        return list(dict.fromkeys(flags))

    @property
    def has_mirror(self) -> bool:
        """Whether a free start lets a return to equilibrium pass for an explosion run backward."""
        layout = self.model.layout
        has_start = layout.start != "stationary" and set(layout.levels) & set(self.means)
        return bool(layout.slopes and has_start)

    def pymc_model(
        self, form: str, priors: Priors, clones: int, guided: bool = False
    ) -> "pm.Model":
        """Build a PyMC model. A guided one mixes better, but cannot draw from its prior."""
        from bayes_ss.graph.models.joint import joint_model

        if form not in self.forms:
            raise DataError(self.why_not(form))
        return joint_model(self.design, self.y, self.scales, form, priors, clones, guided)

    def with_future(self, paths: Paths) -> Paths:
        """Add the slope and the root of the noise, which every step to come has."""
        layout, shape = self.model.layout, (len(paths), *[self.design.units] * 2)
        noise = np.broadcast_to(matrices.noise_of(layout, paths.values, np), shape)
        added = {"root": lower_roots(noise.copy())}
        if layout.slopes:
            added["slope"] = matrices.slope_of(layout, paths.values)
        return replace(paths, latent=paths.latent | added)

    def walk(self, paths: Paths, elapsed: Floats, rng: np.random.Generator) -> Iterator[Floats]:
        """Apply the transition, stopping wherever a covariate changes."""
        last, latent = self.data.times[-1:], paths.latent
        ahead = replace(self.design, times=last, reach=self.step).through(last + elapsed)
        wanted, state = set(ahead.place(last + elapsed) - 1), paths.states[:, -1]
        values = {name: x[:, None] for name, x in paths.values.items()}
        steady = ahead.steady_growth(values, latent.get("slope", np.eye(1))[:, None], np)
        for step, gap in enumerate(ahead.steps[1]):
            push = ahead.pushes(values, steady, slice(step, step + 1))[..., 0, :]
            if "slope" in latent:
                state = np.einsum("dij,dj->di", latent["slope"], state)
            shocks = np.einsum("dij,dj->di", latent["root"], rng.standard_normal(state.shape))
            state = state + push + np.sqrt(gap) * shocks
            if self.model.layout.is_pooled:
                state = state + gap * latent["others"]
            if step in wanted:
                yield state

    def observe(self, paths: Paths, states: Floats, rng: np.random.Generator) -> Floats:
        """Count each population by its first series, at the latest effort."""
        counts, first = np.empty(states.shape), np.zeros(1, np.int64)
        for unit in range(self.design.units):
            series = int(np.argmax(self.model.layout.population_of == unit))
            effort = self.data.effort[self.series_index == series][-1:]
            excess = np.maximum(states[:, [unit]] + np.log(effort) - 30, 0)  # too many to draw
            values = self.design.as_series(paths.values, series)
            drawn = observer(self.model)._draw_rows(
                values, states[:, [unit]] - excess, first, effort, rng
            )
            counts[:, [unit]] = (drawn / effort if self.has_counts else np.exp(drawn)) * np.exp(
                excess
            )
        return counts

    def passage(
        self, paths: Paths, thresholds: Floats, elapsed: Floats, rng: np.random.Generator
    ) -> Floats:
        """Look at the survey steps."""
        return passage_at_steps(self.walk_with_total, paths, thresholds, elapsed, rng)

    def totalled(self, paths: Paths, rng: np.random.Generator) -> Paths:
        """Also hold each population at its share outside its counts, and draw the total's drift.

        Species that act on one another have no shares to keep.
        """
        layout = self.model.layout
        if not self.units or any(on != of for on, of in layout.slopes):
            return paths
        paths = super().totalled(paths, rng)
        moves = moves_to_shares(paths, coverage_of(paths, self.unit_index, self.data.time))
        paths = replace(paths, states=paths.states + moves)
        if layout.slopes or (len(set(layout.drifts)) == 1 and not layout.is_pooled):
            return paths
        # What the terms added in the past is no part of a drift, since `walk` adds them again.
        values = {name: x[:, None] for name, x in paths.values.items()}
        of_terms = self.design.pushes(values, np.zeros(layout.size)).sum(axis=-2)
        drift = drift_of_total(paths, rng)[0] - of_terms @ last_shares(paths) / np.ptp(paths.times)
        return replace(paths, latent=paths.latent | {"drift_of_total": drift})

    def growth_of_total(self, paths: Paths, states: Floats, elapsed: float) -> Floats:
        """Average the random walks at the last shares, with the total's drift for their own."""
        layout = self.model.layout
        if layout.slopes:
            return super().growth_of_total(paths, states, elapsed)
        changes = states - paths.states[:, -1]
        if "drift_of_total" in paths.latent:
            drifts = matrices.vector_of(layout.drifts, paths.values)
            if layout.is_pooled:
                drifts = drifts + paths.latent["others"]
            changes += (paths.latent["drift_of_total"][:, None] - drifts) * elapsed
        return changes @ last_shares(paths)

    def _designed(self, model: Model, source: Source) -> tuple[JointDesign, Floats]:
        data = read_series(source, {"covariates": model.columns or None})
        data = without_warnings_on(data, model.columns)
        assert isinstance(model, Joint)
        assert isinstance(data, SeriesSet)
        self.scales = (sizes := sizes_of(data)).scales
        design, y = joint_design(model, data, sizes)
        self.most_draws = int(np.clip(_MOST_STATES / design.times.size / design.units, 500, 2000))
        return design, y

    @property
    def numbers_a_draw(self) -> int:
        """Roughly how large one system is."""
        size = self.design.units * (1 + self.model.layout.is_pooled)
        return 2 * size**2 * self.design.times.size + 4 * self.y.size

    def _rows_of_error(self, name: str) -> np.ndarray:
        return np.array([x == name for x in self.design.error_names])
