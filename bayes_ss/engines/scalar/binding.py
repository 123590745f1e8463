"""A built-in model whose state is one number, with its series."""

from dataclasses import replace
from functools import cached_property

from bayes_ss.data.reading.entry import Source, read
from bayes_ss.engines.binding import Binding
from bayes_ss.engines.layout import Layout, one_population
from bayes_ss.engines.scalar.grid_filter import GridFilter, checked_loglik
from bayes_ss.spec.model import Model
from bayes_ss.spec.priors import Priors, Values
from bayes_ss.spec.registry import is_built_in
from bayes_ss.spec.series import Series, check_estimable, prepare, survey_schedule


class ScalarBinding(Binding):
    """Its schedule has the surveys, the empty rows, and the surveys that a regular one skipped."""

    def __init__(self, model: Model, source: Source) -> None:
        super().__init__(model, source)
        self.model = model
        self.data = read(source)
        self._series = prepare(model, self.data)
        self.y = self._series.y
        self.constants = self._series.constants

    @property
    def series(self) -> Series:
        """The rows of the likelihood, by time."""
        return self._series if self.y is self._series.y else replace(self._series, y=self.y)

    @cached_property
    def layout(self) -> Layout:
        """One population."""
        schedule = survey_schedule(self.model, self.data)
        return one_population(self.data, schedule, self.model._whole_steps)

    def check_estimable(self) -> None:
        """Refuse data that are too few or too uniform."""
        check_estimable(self.model, self.data, self.series)

    def is_traceable(self, priors: Priors = None) -> bool:
        """Tell whether the model and its priors are built in, so that a tape can record them."""
        return not priors and self.law._has_kernels and is_built_in(self.model)


class GridBinding(ScalarBinding):
    """One that needs the grid filter. Its grid is refined on demand, and stays that fine."""

    _filter: GridFilter | None = None

    @property
    def resolution(self) -> int:
        """How many times finer than the default its grid is."""
        return int(self.diagnostics.get("grid_resolution", 1))

    @property
    def filter(self) -> GridFilter:
        """The filter of its rows at that resolution."""
        kept = self._filter
        if kept is None or kept.resolution != self.resolution or kept.series.y is not self.y:
            kept = self._filter = GridFilter(self.model, self.series, self.resolution)
        return kept

    def refine(self, values: Values) -> float:
        """Make the grid fine enough for some values, and return their log-likelihood."""
        checked = checked_loglik(self.model, self.series, values)
        resolution = max(checked.resolution, self.resolution)
        self.diagnostics |= {"grid_error": checked.error, "grid_resolution": resolution}
        return checked.loglik
