"""A user's own PyMC model, with its data."""

from collections.abc import Mapping
from functools import cached_property

import numpy as np

from bayes_ss._arrays import Floats
from bayes_ss._errors import DataError
from bayes_ss.data.observations import Observations, is_fractional, up_to
from bayes_ss.data.reading.entry import Source, read
from bayes_ss.data.series_set import SeriesSet
from bayes_ss.data.sites import Sites
from bayes_ss.engines.binding import Binding
from bayes_ss.engines.layout import Layout, many_sites, one_population
from bayes_ss.engines.paths import Draws, Paths
from bayes_ss.spec.custom import CustomModel
from bayes_ss.spec.model import Model


class ModelFileBinding(Binding):
    """Its parameters, and whether it has sites, are known only once the model has been built."""

    container = None
    model: CustomModel

    def __init__(self, model: Model, source: Source) -> None:
        assert isinstance(model, CustomModel)
        super().__init__(model, source)
        self.model = model
        self.data = read(source)
        self.y = self.data.abundance
        self.constants = {}

    @cached_property
    def layout(self) -> Layout:
        """Any sites or series. If the surveys are whole steps apart, the model may be in steps."""
        data = self.data
        whole_steps = not is_fractional(data.times - data.times[0]).any()
        if self.model.has_sites and isinstance(data, SeriesSet):
            return many_sites(data, data.series, data.series_index, whole_steps)
        if self.model.has_sites and isinstance(data, Sites):
            return many_sites(data, list(data.sites.index), data.site_index, whole_steps)
        return one_population(data, data.times, whole_steps)

    def find_parameters(self, cloned: bool = False) -> None:
        """Build the model to find its parameters, and check that it keeps the contract."""
        from bayes_ss.graph.models.custom import with_parameters

        self.model = with_parameters(self.model, self.data, cloned=cloned)
        vars(self).pop("layout", None)

    def paths_of(
        self, draws: Draws, variables: Mapping[str, Floats], times: Floats | None
    ) -> Paths:
        """Read paths from the first clone of every variable, given the times of X if it has any."""
        units = len(self.layout.units)
        if times is None or variables["X"].shape[1:-1] != ((units,) if units else ()):
            raise DataError(
                f"For its states, {self.model.name} needs an X with the dimensions clone, then "
                "site if there are sites, then one whose coordinates are times."
            )
        states = variables["X"].reshape(-1, max(units, 1), times.size).swapaxes(1, 2)
        return Paths(draws, times.astype(float), states, dict(variables))

    def _data_of_rows(self, keep: np.ndarray) -> Observations:
        return up_to(self.data, self.data.time[keep].max())
