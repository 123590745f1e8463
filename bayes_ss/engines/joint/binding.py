"""The joint model with its series."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property

import numpy as np

from bayes_ss._arrays import Floats
from bayes_ss._errors import DataError
from bayes_ss.data.reading.entry import Source, read_series
from bayes_ss.data.series_set import SeriesSet
from bayes_ss.engines.layout import Layout, usual_step
from bayes_ss.engines.paths import Draws, Paths
from bayes_ss.engines.vector.binding import PROBE_SCORES, VectorBinding
from bayes_ss.engines.vector.checks import check_separable
from bayes_ss.kernels.matrices import lower_roots
from bayes_ss.spec.covariates import without_warnings_on
from bayes_ss.spec.joint import checks, matrices
from bayes_ss.spec.joint.design import JointDesign, joint_design
from bayes_ss.spec.joint.layout import JointLayout
from bayes_ss.spec.joint.model import Joint
from bayes_ss.spec.model import Model
from bayes_ss.spec.parameters import variable_name
from bayes_ss.spec.priors import Values, with_converted
from bayes_ss.spec.sizes import sizes_of

_WEAK = 0.2  # times a usual score, and shared among the populations: interactions that are stable


class JointBinding(VectorBinding):
    """Its units are the populations. With one population it answers as any other model does."""

    container = SeriesSet
    model: Joint
    data: SeriesSet
    design: JointDesign

    @property
    def structure(self) -> JointLayout:
        """Which parameter belongs to which series or population."""
        return self.model.layout

    @cached_property
    def layout(self) -> Layout:
        """The populations, if there are several, and the series that count them."""
        data, structure = self.data, self.structure
        is_several = structure.size > 1
        counted = [structure.populations[index] for index in structure.population_of]
        return Layout(
            schedule=self._schedule(),
            step=usual_step(data, self.model._whole_steps),
            whole_steps=self.model._whole_steps,
            unit_index=structure.population_of[data.series_index],
            series_index=data.series_index,
            units=structure.populations if is_several else [],
            unit_name="population",
            series=data.series,
            population_of=dict(zip(data.series, counted, strict=True)),
            whole=f"total of the {structure.size} populations" if is_several else "population",
        )

    @property
    def system_size(self) -> int:
        """Roughly how many numbers the filter holds for one draw."""
        entries = self.design.units * (2 if self.structure.is_pooled else 1)
        return 2 * entries**2 * self.design.times.size + 4 * self.y.size

    @property
    def interactions(self) -> dict[tuple[str, str], str]:
        """The parameter by which each population is acted on by another, or by itself."""
        names = self.structure.populations
        return {(names[on], names[of]): name for (on, of), name in self.structure.slopes.items()}

    @cached_property
    def unidentified(self) -> dict[str, str]:
        """The parameters that relate series that are never counted together."""
        return checks.unidentified(self.design)

    @cached_property
    def probes(self) -> Draws:
        """Two unremarkable values of each parameter, with weak interactions."""
        values = {name: np.full(2, value) for name, value in self.constants.items()}
        for name, prior in self.priors.items():
            share = _WEAK / self.design.units if variable_name(name) == "b" else 1
            values[prior.on or name] = prior.from_normal(share * PROBE_SCORES)
        return with_converted(self.priors, values)

    @cached_property
    def spike(self) -> tuple[str, ...]:
        """The errors at whose 0 the likelihood may be infinite."""
        return tuple(name for name in self.shapes if name in self.design.error_names)

    @property
    def has_mirror(self) -> bool:
        """Whether a free start lets a return to equilibrium pass for an explosion run backward."""
        structure = self.structure
        has_free_start = structure.start != "stationary" and set(structure.levels) & set(self.means)
        return bool(structure.slopes and has_free_start)

    def scale_of_rows(self, values: Values) -> Floats:
        """Return the scale of each row's series."""
        return np.exp(matrices.vector_of(self.structure.scales, values))[self.data.series_index]

    def check_estimable(self) -> None:
        """Refuse series that are too short, and structures that they cannot bear."""
        checks.check_enough(self.design)
        for index, name in enumerate(self.structure.populations):
            if self.structure.start == "stationary" and (index, index) not in self.structure.slopes:
                raise DataError(
                    f"{name!r} does not act on itself, so it has no equilibrium. Let it, or use "
                    "the start first."
                )
        check_separable(self.means, self.regressors[0])

    def with_future(self, paths: Paths) -> Paths:
        """Add the `root` of the noise and any `slope`, which every step to come has."""
        structure = self.structure
        shape = len(paths), structure.size, structure.size
        noise = np.broadcast_to(matrices.noise_of(structure, paths.values, np), shape)
        added = {"root": lower_roots(noise.copy())}
        if structure.slopes:
            added["slope"] = matrices.slope_of(structure, paths.values)
        return replace(paths, latent=paths.latent | added)

    def paths_of(self, draws: Draws, variables: Mapping[str, Floats]) -> Paths:
        """Read paths from the variables of the latent form, whose first axis is of the draws."""
        states = variables["X"].reshape(*variables["X"].shape[:2], -1)
        latent = {"others": variables["eta"]} if "eta" in variables else {}
        return self.with_future(Paths(draws, self.design.times, states, latent))

    def _designed(self, model: Model, source: Source) -> tuple[JointDesign, Floats]:
        data = read_series(source, {"covariates": model.columns or None})
        data = without_warnings_on(data, model.columns)
        assert isinstance(model, Joint)
        assert isinstance(data, SeriesSet)
        sizes = sizes_of(data)
        self.scales = sizes.scales
        return joint_design(model, data, sizes)
