"""The model of an index with its series."""

from functools import cached_property

import numpy as np

from bayes_ss._arrays import Floats
from bayes_ss.data.reading.entry import Source, read_series
from bayes_ss.data.series_set import SeriesSet
from bayes_ss.engines.binding import Binding
from bayes_ss.engines.layout import Layout, usual_step
from bayes_ss.engines.scheme.laplace import Laplace
from bayes_ss.spec.covariates import with_parameters, without_warnings_on
from bayes_ss.spec.model import Model
from bayes_ss.spec.priors import Values
from bayes_ss.spec.scheme.layout import layout_of
from bayes_ss.spec.scheme.model import POOLED_DETECTION, Scheme, with_observation
from bayes_ss.spec.sizes import sizes_of

# The prior deviation of a path's drift, in the data's spreads over their span: all but flat.
_WIDTH_OF_DRIFT = 20


class SchemeBinding(Binding):
    """Laying out its `cells` makes every check of the data.

    Attributes
    ----------
    cells
        Which series was counted when, and how.
    laplace
        Integrates out the states.
    """

    container = SeriesSet
    model: Scheme
    data: SeriesSet

    def __init__(self, model: Model, source: Source) -> None:
        super().__init__(model, source)
        data = read_series(source, {"covariates": model.columns or None})
        data = without_warnings_on(data, model.columns)
        assert isinstance(model, Scheme)
        assert isinstance(data, SeriesSet)
        model = with_observation(model, data)
        self.cells = layout_of(model, data)
        added, detection = self.cells.known.parameters, self.cells.detection
        if detection is not None and detection.is_pooled.any():
            added += (POOLED_DETECTION,)
        self.model = with_parameters(model, added)
        self.data = data
        self.y = self.cells.y
        self.constants = dict(self.model.fixed)
        self.scales = sizes_of(data).scales
        drift_sd = _WIDTH_OF_DRIFT * self.scales.spread / self.scales.span
        self.laplace = Laplace(self.model, self.cells, drift_sd)

    @cached_property
    def layout(self) -> Layout:
        """One unit, at every time of the scheme, those without a count included."""
        if self.model.combine == "sum":
            whole = f"total of the {len(self.data.series):,} series"
        else:
            whole = f"geometric mean of the {self.cells.sites.size:,} series"
        zeros = np.zeros(len(self.data), np.int64)
        return Layout(
            schedule=self.cells.times,
            step=usual_step(self.data, self.model._whole_steps),
            whole_steps=self.model._whole_steps,
            unit_index=zeros,
            series_index=zeros,
            whole=f"weighted {whole}" if self.model.weight else whole,
        )

    def scale_of_rows(self, values: Values) -> Floats:
        """No row counts the total."""
        return np.full(len(self.data), np.nan)
