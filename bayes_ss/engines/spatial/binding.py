"""The spatial model with its sites."""

from collections.abc import Mapping, Sequence
from functools import cached_property

import numpy as np

from bayes_ss._arrays import Floats
from bayes_ss._errors import DataError
from bayes_ss.data.reading.entry import Source, read_sites
from bayes_ss.data.sites import Sites
from bayes_ss.engines.binding import Binding
from bayes_ss.engines.layout import Layout, many_sites
from bayes_ss.engines.paths import Draws, Paths
from bayes_ss.spec.evaluation import Evaluation
from bayes_ss.spec.model import Model
from bayes_ss.spec.priors import Scales, Values
from bayes_ss.spec.series import every_step, observed_values
from bayes_ss.spec.sites.density import SiteDensity
from bayes_ss.spec.sites.layout import check_sites, layout_of, site_scales
from bayes_ss.spec.sites.model import Spatial, with_layout, with_range
from bayes_ss.spec.sites.separable import SeparableDensity, is_separable

EFFECTS = ("level", "eta")  # what each site has of its own: a level, and a trend


class SpatialBinding(Binding):
    """Its units are the sites."""

    container = Sites
    model: Spatial
    data: Sites

    def __init__(self, model: Model, source: Source) -> None:
        assert isinstance(model, Spatial)
        super().__init__(model, source)
        self.data = read_sites(source)
        self.model = with_layout(model, layout_of(self.data))
        self.y = observed_values(model, self.data)
        self.constants = self.model.fixed

    @cached_property
    def layout(self) -> Layout:
        """The sites."""
        data = self.data
        return many_sites(data, list(data.sites.index), data.site_index, self.model._whole_steps)

    @cached_property
    def scales(self) -> Scales:
        """The sizes on which default priors rest, with change taken within each site."""
        return site_scales(self.data)

    @property
    def has_levels(self) -> bool:
        """Whether each site has a level of its own."""
        return self.constants.get("sigma2_level") != 0

    def check_estimable(self) -> None:
        """Refuse sites that cannot inform the free parameters."""
        check_sites(self.model, self.data)

    def paths_of(
        self, draws: Draws, variables: Mapping[str, Floats], times: Floats | None = None
    ) -> Paths:
        """Read paths from the variables of the PyMC model. By default X has every step."""
        times = every_step(self.data.times) if times is None else times
        latent = {name: variables[name] for name in EFFECTS if name in variables}
        return Paths(draws, times, variables["X"].swapaxes(1, 2), latent)

    def _data_of_rows(self, keep: np.ndarray) -> Sites:
        data = self.data
        part = Sites(
            **data.sites.iloc[data.site_index[keep]].reset_index(),
            time=data.time[keep],
            abundance=data.abundance[keep],
            effort=data.effort[keep],
            lonlat=data.lonlat,
        )
        if part._strata != data._strata:
            raise DataError(
                "A stratum has no counts in the early surveys, so it cannot be predicted."
            )
        return part


class GaussianSpatialBinding(SpatialBinding):
    """Lognormal observation, under which the rows are multivariate normal."""

    _separable: SeparableDensity | None = None

    @cached_property
    def density(self) -> SiteDensity:
        """The density of its rows."""
        return SiteDensity(self.model, self.data)

    @property
    def separable(self) -> SeparableDensity | None:
        """The same in compiled form, where the pattern of counts allows."""
        is_stale = self._separable is None or self._separable.y is not self.y
        if is_stale and is_separable(self.density):
            self._separable = SeparableDensity(self.density, self.y)
        return self._separable

    @property
    def means(self) -> list[str]:
        """The free parameters in which the mean is linear."""
        return [name for name in self.density.means if name in self.model.free]

    @property
    def shapes(self) -> list[str]:
        """The other free parameters."""
        return [name for name in self.model.free if name not in self.density.means]

    def evaluate(self, values: Values, estimated: Sequence[str], restricted: bool) -> Evaluation:
        """Return a likelihood, with some means at their best values or else integrated out."""
        values = with_range(values)
        if separable := self.separable:
            return separable.evaluate(values, estimated, restricted)
        return self.density.evaluate(self.y, values, estimated, restricted)
