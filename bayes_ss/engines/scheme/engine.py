"""The engine of an index, whose one unit is the total of the series or their geometric mean."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, ClassVar

import numpy as np

from bayes_ss._arrays import Floats
from bayes_ss._errors import DataError
from bayes_ss.data.reading.entry import Source, read_series
from bayes_ss.data.series_set import SeriesSet
from bayes_ss.engines.backcast import drift_and_noise
from bayes_ss.engines.base import Engine, Residual, joined
from bayes_ss.engines.paths import Draws, Mixture, Paths, evenly
from bayes_ss.engines.scheme.drawing import draw_paths
from bayes_ss.engines.scheme.laplace import Laplace
from bayes_ss.engines.scheme.posterior import SchemePosterior
from bayes_ss.engines.scheme.table import SchemeTable
from bayes_ss.engines.scheme.wholes import Wholes
from bayes_ss.engines.surface import Surface
from bayes_ss.engines.totals.wander import DRAWS_TO_MEASURE
from bayes_ss.spec.covariates import with_parameters, without_warnings_on
from bayes_ss.spec.model import Model
from bayes_ss.spec.priors import Priors, Values
from bayes_ss.spec.scheme.layout import layout_of
from bayes_ss.spec.scheme.model import POOLED_DETECTION, Scheme, with_observation
from bayes_ss.spec.sizes import sizes_of

if TYPE_CHECKING:
    import pymc as pm
    import xarray as xr

    from bayes_ss.graph.nuts.pymc_targets import Target
    from bayes_ss.graph.nuts.sampler import Run

_LOOSE = 2.0  # a variance of one step, on the log scale
# A small scheme gets more draws. The largest get the fewest, and have narrow intervals anyway.
_STATES_DRAWN, _DRAWS = 4_000_000, (1000, 4000)
_MOST_STATES_DRAWN, _FEWEST_DRAWS = 200_000_000, 500


class SchemeEngine(Engine):
    """Its paths have the `groups`' own and their `common` paths, and summaries of the sites."""

    methods: ClassVar[tuple[str, ...]] = ("map", "bayes")
    needs_series, knows_parameters = True, False
    model: Scheme
    data: SeriesSet

    def __init__(self, model: Model, source: Source) -> None:
        super().__init__(model, source)
        data = without_warnings_on(
            read_series(source, {"covariates": model.columns or None}), model.columns
        )
        assert isinstance(model, Scheme)
        assert isinstance(data, SeriesSet)
        model = with_observation(model, data)
        self.layout = layout_of(model, data)
        added, detection = self.layout.known.parameters, self.layout.detection
        if detection is not None and detection.is_pooled.any():
            added += (POOLED_DETECTION,)
        model = with_parameters(model, added)
        self.model, self.data, self.constants = model, data, dict(model.fixed)
        self.y, self.scales = self.layout.y, sizes_of(data).scales
        states = self.layout.sites.size * self.layout.times.size
        affordable = max(_MOST_STATES_DRAWN / states, _FEWEST_DRAWS)
        self.most_draws = int(min(np.clip(_STATES_DRAWN / states, *_DRAWS), affordable))
        self.laplace = Laplace(model, self.layout, 20 * self.scales.spread / self.scales.span)
        self._drawn: tuple[Draws, Paths] | None = None

    @property
    def has_likelihood(self) -> bool:
        """The states are integrated out, with the levels."""
        return True

    @property
    def schedule(self) -> Floats:
        """Every time of the scheme, those without a count included."""
        return self.layout.times

    @property
    def whole(self) -> str:
        """What the index is of."""
        kind = "total" if self.model.combine == "sum" else "geometric mean"
        count = len(self.data.series) if self.model.combine == "sum" else self.layout.sites.size
        return f"{'weighted ' * bool(self.model.weight)}{kind} of the {count:,} series"

    @cached_property
    def scheme(self) -> SchemeTable:
        """What an index tells of its table."""
        return SchemeTable(self.model, self.data, self.layout, self.posterior)

    @cached_property
    def posterior(self) -> SchemePosterior:
        """The posterior of the variances."""
        return SchemePosterior(self.laplace, self.priors)

    def why_not(self, method: str) -> str:
        """Explain what an index lacks."""
        return f"An index has no {method}. It is fitted by map, or on its latent form by bayes."

    def prepare(self, method: str) -> None:
        """Do nothing, since the layout has made every check."""

    def loglik(self, values: Values, kind: str = "ml") -> float:
        """Return its one likelihood, in which the levels, drifts and effects are integrated out."""
        if kind != "ml":
            raise DataError(
                f"An index has no likelihood {kind}. It has one, with its levels and drifts "
                "integrated out, which is the default."
            )
        return self.laplace.at(values).loglik

    def posterior_surface(self, priors: Priors) -> Surface:
        """Return the posterior under the default priors."""
        if priors is not None:
            raise DataError("An index takes priors of your own only by the method bayes.")
        return self.posterior

    def own_draws(self, rng: np.random.Generator) -> tuple[Draws, bool]:
        """Draw the variances at a few nodes, since each costs a pass over every site."""
        return self.posterior.draws(self.most_draws, rng)

    def pymc_model(self, form: str, priors: Priors, clones: int) -> "pm.Model":
        """Build the latent form."""
        from bayes_ss.graph.models.scheme import scheme_model

        if form != "latent" or clones > 1:
            raise DataError(self.why_not("cloning" if clones > 1 else f"{form} form"))
        return scheme_model(
            self.model, self.layout, self.scales, self.laplace.drift, self.laplace.rough, priors
        )

    def target(self, form: str, priors: Priors) -> "Target":
        """Return the latent form."""
        from bayes_ss.graph.nuts.pymc_targets import LatentTarget

        return LatentTarget(
            lambda clones: self.pymc_model(form, priors, clones), self.variables(), ["X", "sites"]
        )

    def groups(self, run: "Run", rng: np.random.Generator) -> "dict[str, xr.Dataset]":
        """Return the draws, with the whole that the sites' states give as `X`."""
        posterior = run.posterior
        logs = self._of_sites(posterior, rng).states.reshape(posterior["X"].shape)
        posterior = posterior.assign(X=posterior["X"].copy(data=logs))
        return {"posterior": posterior, "sample_stats": run.statistics}

    def states(self, values: Values, times: Floats, kind: str) -> Mixture:
        """Return draws of the total given all the counts."""
        if kind != "smoothed" or times[-1] > self.data.times[-1]:
            raise DataError(
                "An index has no filter, so it has only smoothed states, up to its last time."
            )
        draws = {name: np.resize(values[name], self.most_draws) for name in self.model.parameters}
        return Mixture(self.paths(draws, times, np.random.default_rng(0)).at(times))

    def paths(self, draws: Draws, times: Floats, rng: np.random.Generator) -> Paths:
        """Draw every site, and keep their total. Any other time lies on a line between two."""
        if self._drawn is None or self._drawn[0] is not draws:
            self._drawn = draws, self._with_drift(draw_paths(self.posterior, draws, rng), rng)
        return self._drawn[1]

    def posterior_paths(
        self, posterior: "xr.Dataset", times: Floats, rng: np.random.Generator
    ) -> Paths:
        """Return the sampler's own paths. A fit that was saved without the sites has only `X`."""
        paths = Paths(
            self.draws_of(posterior), self.layout.times, joined(posterior["X"])[..., None]
        )
        if "sites" in posterior:
            paths = replace(paths, summaries=self._of_sites(posterior, rng).summaries)
        return self._with_drift(paths, rng)

    def walk(self, paths: Paths, elapsed: Floats, rng: np.random.Generator) -> Iterator[Floats]:
        """Run the total on as a random walk, with the drift and the noise of its own path."""
        state, mu, sigma2 = paths.states[:, -1, 0], paths.latent["mu"], paths.latent["sigma2"]
        for gap in np.diff(elapsed, prepend=0):
            state = state + mu * gap + np.sqrt(sigma2 * gap) * rng.standard_normal(len(paths))
            yield state[:, None]

    def observe(self, paths: Paths, states: Floats, rng: np.random.Generator) -> Floats:
        """Nobody counts the total."""
        return np.full(states.shape, np.nan)

    def residuals(self, values: Values, posterior: "xr.Dataset | None") -> list[Residual]:
        """Standardise the steps of one draw of the total, which is then a draw from the model."""
        one = {name: np.array([values[name]]) for name in self.model.parameters}
        times = self.layout.times
        logs = draw_paths(self.posterior, one, np.random.default_rng(0)).states[0, :, 0]
        gaps = np.diff(times)
        expected = logs[:-1] + gaps * (logs[-1] - logs[0]) / gaps.sum()
        sd = np.sqrt(gaps * np.sum((logs[1:] - expected) ** 2 / gaps) / (gaps.size - 1))
        columns = times[1:], logs[1:], expected, sd, (logs[1:] - expected) / sd
        return [Residual(-1, *row) for row in zip(*columns, strict=True)]

    def scale_of_rows(self, values: Values) -> Floats:
        """No row counts the total."""
        return np.full(len(self.data), np.nan)

    def unsmoothed(self, values: Values) -> Paths:
        """Give the paths so much noise that one time says next to nothing about another."""
        loose = dict(values) | dict.fromkeys(("sigma2", "sigma2_group"), _LOOSE / self.layout.step)
        size = min(self.most_draws, _DRAWS[0])
        draws = {name: np.full(size, loose[name]) for name in self.model.parameters}
        return draw_paths(self.posterior, draws, np.random.default_rng(0))

    def _of_sites(self, posterior: "xr.Dataset", rng: np.random.Generator) -> Paths:
        """Combine the sampler's draws of the sites."""
        states = np.moveaxis(joined(posterior["sites"]), 0, -1).copy()
        size, is_sum = states.shape[-1], self.model.combine == "sum"
        few = states[..., evenly(size, DRAWS_TO_MEASURE)]
        wholes = Wholes(self.layout, is_sum, states.mean(axis=-1), few, size, rng)
        whole, groups = wholes.logs(states, slice(None), np.zeros(states.shape[:2]))
        return Paths({}, self.layout.times, whole[..., None], summaries=wholes.shares(groups))

    def _with_drift(self, paths: Paths, rng: np.random.Generator) -> Paths:
        mu, sigma2 = drift_and_noise(self, paths, rng)
        return replace(paths, latent={"mu": mu, "sigma2": sigma2})
