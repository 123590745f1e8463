"""The engine of a user's own PyMC model, which is known only through its draws."""

from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING

import numpy as np

from bayes_ss._arrays import Floats, Integers
from bayes_ss._errors import DataError
from bayes_ss.data.observations import is_fractional
from bayes_ss.data.reading.entry import Source, read
from bayes_ss.data.series_set import SeriesSet
from bayes_ss.data.sites import Sites
from bayes_ss.engines.base import Engine, Residual, joined
from bayes_ss.engines.paths import Paths, normal_score
from bayes_ss.spec.custom import CustomModel, user_errors
from bayes_ss.spec.model import Model
from bayes_ss.spec.parameters import variable_name
from bayes_ss.spec.priors import Priors, Values

if TYPE_CHECKING:
    import pymc as pm
    import xarray as xr

    from bayes_ss.graph.nuts.pymc_targets import Target
    from bayes_ss.graph.nuts.sampler import Run


class SampledEngine(Engine):
    """A model file or function. See docs/extending.md for what it has to define."""

    methods = ("bayes", "clone")
    knows_parameters = False
    model: CustomModel

    def __init__(self, model: Model, source: Source) -> None:
        assert isinstance(model, CustomModel)
        super().__init__(model, source)
        self.model, self.data, self.constants = model, read(source), {}
        self.y = self.data.abundance

    @property
    def observation(self) -> None:
        """Only its code knows."""

    @property
    def can_refit(self) -> bool:
        """Whether its code is at hand."""
        return self.model.code is not None

    @property
    def units(self) -> list[str]:
        """The names of any sites or series."""
        data = self.data
        if isinstance(data, SeriesSet) and self.model.has_sites:
            return data.series
        return list(data.sites.index) if isinstance(data, Sites) and self.model.has_sites else []

    @property
    def unit_index(self) -> Integers:
        """The site or the series of each row."""
        data = self.data
        if isinstance(data, SeriesSet) and self.units:
            return data.series_index
        return data.site_index if isinstance(data, Sites) and self.units else super().unit_index

    @property
    def whole_steps(self) -> bool:
        """Whether the surveys are whole steps apart, so that the model may be one in steps."""
        return not is_fractional(self.data.times - self.data.times[0]).any()

    @property
    def combinations(self) -> None:
        """Nothing is known of its structure."""

    def prepare(self, method: str) -> None:
        """Build the model to find its parameters, and check that it keeps the contract."""
        from bayes_ss.graph.models.custom import with_parameters

        self.model = with_parameters(self.model, self.data, cloned=method == "clone")

    def variables(self) -> list[str]:
        """Return the variables that hold the parameters and the derived quantities."""
        return list(dict.fromkeys(map(variable_name, self.model.quantities)))

    def pymc_model(self, form: str, priors: Priors, clones: int) -> "pm.Model":
        """Call the user's function."""
        from bayes_ss.graph.models.custom import build_custom

        if form != "latent" or priors is not None:
            raise DataError(f"{self.model.name} has only its latent form, and sets its own priors.")
        return build_custom(self.model, self.data, clones)

    def target(self, form: str, priors: Priors) -> "Target":
        """Return the latent form, keeping every latent variable."""
        from bayes_ss.graph.nuts.pymc_targets import LatentTarget

        return LatentTarget(lambda k: self.pymc_model(form, priors, k), self.variables(), None)

    def groups(self, run: "Run", rng: np.random.Generator) -> "dict[str, xr.Dataset]":
        """Call the last dimension of X time, where its coordinates or its length tell the times."""
        posterior, last = run.posterior, run.posterior["X"].dims[-1]
        if (
            str(last).endswith(("_dim_0", "_dim_1"))
            and posterior.sizes[last] == self.data.times.size
        ):
            posterior = posterior.assign_coords({last: self.data.times}).rename({last: "time"})
        elif "time" not in posterior.dims and "_dim_" not in str(last):
            posterior = posterior.rename({last: "time"})
        return {"posterior": posterior, "sample_stats": run.statistics}

    def posterior_paths(
        self, posterior: "xr.Dataset", times: Floats, rng: np.random.Generator
    ) -> Paths:
        """Return the sampler's own paths, with every variable of the model."""
        drawn = posterior["X"]
        if drawn.dims[-1] != "time" or drawn.shape[2:-1] != (len(self.units),) * bool(self.units):
            raise DataError(
                f"X in {self.model.name} needs the dimensions clone, then site if there are sites, "
                "then one whose coordinates are times."
            )
        states = joined(drawn).reshape(-1, max(len(self.units), 1), drawn.shape[-1]).swapaxes(1, 2)
        latent = {str(name): joined(posterior[name]) for name in posterior.data_vars}
        return Paths(
            self.draws_of(posterior), drawn["time"].to_numpy().astype(float), states, latent
        )

    def walk(self, paths: Paths, elapsed: Floats, rng: np.random.Generator) -> Iterator[Floats]:
        """Call the model's `forward`, at every step if the surveys are in whole steps."""
        name, forward = self.model.name, self.model.needed_code().forward
        if forward is None or not np.isclose(paths.times[-1], self.data.times[-1]):
            raise DataError(
                f"{name} does not say how it runs forward. It needs an X that ends at the last "
                "survey, and the function forward(data, draws, times, rng)."
            )
        ahead = np.arange(1.0, round(elapsed[-1]) + 1) if self.whole_steps else elapsed
        is_wanted = np.isin(ahead, np.round(elapsed)) | (not self.whole_steps)
        with user_errors(name):
            future = iter(forward(self.data, dict(paths.latent), self.data.times[-1] + ahead, rng))
        for wanted in is_wanted:
            states = self._checked("forward", lambda: next(future, None), paths)
            if wanted:
                yield states

    def observe(self, paths: Paths, states: Floats, rng: np.random.Generator) -> Floats:
        """Call the model's `observe`. Without one, a count has no known law."""
        observe, own = self.model.needed_code().observe, states if self.units else states[:, 0]
        if observe is None:
            return np.full(states.shape, np.nan)
        return self._checked("observe", lambda: observe(dict(paths.latent), own, rng), paths)

    def residuals(self, values: Values, posterior: "xr.Dataset | None") -> list[Residual]:
        """Rank each row among those that one posterior draw of all else would give."""
        from bayes_ss.graph.models.custom import replicated_rows

        assert posterior is not None
        rng = np.random.default_rng(0)
        paths = self.posterior_paths(posterior, self.data.times, rng).take(np.array([-1]))
        observed, drawn = replicated_rows(self.model, self.data, paths.latent)
        return ranked_residuals(self, paths.at(self.data.times)[0], observed, drawn, rng)

    def _edge_flag(self, name: str, value: float) -> str:
        return "on_boundary"  # its names may mean anything

    def _checked(self, function: str, call: Callable[[], Floats | None], paths: Paths) -> Floats:
        with user_errors(self.model.name):
            result = np.array(call(), float)
        shape = paths.latent["X"].shape[:-1]
        if result.shape != shape or np.isnan(result).any():
            raise DataError(
                f"{function} in {self.model.name} must give numbers of the shape {shape} for each "
                f"time, as draws['X'][..., -1] has, and gave {result.shape}, or NaN."
            )
        return result.reshape(len(paths), -1)


def ranked_residuals(
    engine: Engine, states: Floats, observed: Floats, drawn: Floats, rng: np.random.Generator
) -> list[Residual]:
    """Score each series' rows at each time among replicates, as (draw, row), given some states.

    If the model holds, one posterior draw of the states is a draw from the model too, so these are
    independent standard normals. They check the observation, and not the process.
    """
    data, rows = engine.data, []
    cell = engine.series_index * data.times.size + data.time_index
    for each in np.unique(cell):
        (unit, time), own = divmod(int(each), data.times.size), cell == each
        score = normal_score(observed[own].sum(), drawn[:, own].sum(axis=1), rng)
        with np.errstate(divide="ignore"):
            level = np.log(data.abundance[own].sum() / data.effort[own].sum())
        rows.append(Residual(unit, data.times[time], level, states[time, unit], np.nan, score))
    for time in range(data.times.size if engine.series_names else 0):
        own = data.time_index == time
        score = normal_score(observed[own].sum(), drawn[:, own].sum(axis=1), rng)
        with np.errstate(divide="ignore"):
            level = np.log(np.sum(data.abundance[own] / data.effort[own]))
        expected = np.logaddexp.reduce(states[time, engine.series_index[own]])
        rows.append(Residual(-1, data.times[time], level, expected, np.nan, score))
    return rows
