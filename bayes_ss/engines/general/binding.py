"""A user's own PyMC model, with its data."""

from functools import cached_property

from bayes_ss.data.observations import is_fractional
from bayes_ss.data.reading.entry import Source, read
from bayes_ss.data.series_set import SeriesSet
from bayes_ss.data.sites import Sites
from bayes_ss.engines.binding import Binding
from bayes_ss.engines.layout import Layout, many_sites, one_population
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

    def find_parameters(self, cloned: bool) -> None:
        """Build the model to find its parameters, and check that it keeps the contract."""
        from bayes_ss.graph.models.custom import with_parameters

        self.model = with_parameters(self.model, self.data, cloned=cloned)
        vars(self).pop("layout", None)
