"""The engines of the spatial model: on its exact marginal, or sampled if it has counts."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, ClassVar

import numpy as np

from bayes_ss._arrays import Floats, Integers
from bayes_ss._cores import one_blas_thread
from bayes_ss._errors import DataError
from bayes_ss.data.reading.entry import Source, read_sites
from bayes_ss.data.sites import Sites
from bayes_ss.engines import kriging
from bayes_ss.engines.base import Contrasts, Engine, Residual, joined, thinned
from bayes_ss.engines.climbed import with_prior
from bayes_ss.engines.paths import Draws, Mixture, Paths, one_by_one
from bayes_ss.engines.prior_space import from_scores
from bayes_ss.engines.sampled import ranked_residuals
from bayes_ss.engines.site_search import evaluate_sites, full_surface, profiled_surface
from bayes_ss.engines.surface import Surface
from bayes_ss.engines.totals.units import coverage_of, last_shares, moves_to_shares
from bayes_ss.spec.evaluation import Evaluation
from bayes_ss.spec.model import Model, observer
from bayes_ss.spec.parameters import variable_name
from bayes_ss.spec.priors import Priors, Scales, Values
from bayes_ss.spec.series import gaps_between, observed_values
from bayes_ss.spec.sites.density import SiteDensity
from bayes_ss.spec.sites.layout import check_sites, layout_of, site_scales
from bayes_ss.spec.sites.model import Spatial, by_stratum, has_site_trends, with_layout, with_range
from bayes_ss.spec.sites.paths import SiteProcess, walk_sites
from bayes_ss.spec.sites.separable import SeparableDensity, is_separable

if TYPE_CHECKING:
    import pymc as pm
    import xarray as xr

    from bayes_ss.graph.nuts.pymc_targets import Target
    from bayes_ss.graph.nuts.sampler import Run

_EFFECTS = ("level", "eta")


class SiteCountsEngine(Engine):
    """Counts at many sites, which have only the latent form. It also holds what all sites share."""

    methods: ClassVar[tuple[str, ...]] = ("bayes", "clone")
    needs_sites = True
    knows_parameters = False
    most_draws = 500
    model: Spatial
    data: Sites

    def __init__(self, model: Model, source: Source) -> None:
        assert isinstance(model, Spatial)
        super().__init__(model, source)
        self.data = read_sites(source)
        self.model = with_layout(model, layout_of(self.data))
        self.y, self.constants = observed_values(model, self.data), self.model.fixed

    @property
    def units(self) -> list[str]:
        """The names of the sites."""
        return list(self.data.sites.index)

    @property
    def unit_index(self) -> Integers:
        """The site of each row."""
        return self.data.site_index

    @cached_property
    def scales(self) -> Scales:
        """The sizes on which default priors rest, with change taken within each site."""
        return site_scales(self.data)

    def prepare(self, method: str) -> None:
        """Refuse sites that cannot inform the free parameters."""
        check_sites(self.model, self.data)

    def pymc_model(
        self, form: str, priors: Priors, clones: int, guided: bool = False
    ) -> "pm.Model":
        """Build a PyMC model. A guided one mixes better, but cannot draw from its prior."""
        from bayes_ss.graph.models.spatial import sites_model

        return sites_model(self.model, self.data, self.scales, form, priors, clones, guided)

    def target(self, form: str, priors: Priors) -> "Target":
        """Return the guided form."""
        from bayes_ss.graph.nuts.sampler import LATENT_SITES

        if not priors and (traced := self._traced_target(form)):
            return traced
        from bayes_ss.graph.nuts.pymc_targets import LatentTarget, SitesTarget

        def build(clones: int) -> "pm.Model":
            return self.pymc_model(form, priors, clones, guided=True)

        if form == "latent":
            target = LatentTarget(build, self.variables(), ["X", *_EFFECTS])
            target.stopping = LATENT_SITES  # many sites need fewer clones
            return target
        return SitesTarget(build(1), self.variables())

    def _traced_target(self, form: str) -> "Target | None":
        """Return a target for the default priors that needs no compiling, if there is one."""
        from bayes_ss.graph.nuts.traced_spatial import CountedTarget

        if self.observation in ("poisson", "negbin") and len(self.model.strata) < 2:
            return CountedTarget(self.model, self.data, self.priors)
        return None

    def groups(self, run: "Run", rng: np.random.Generator) -> "dict[str, xr.Dataset]":
        """Add the observed rows."""
        import xarray as xr

        observed = xr.Dataset({"y": ("observation", self.y)})
        return {
            "posterior": run.posterior,
            "sample_stats": run.statistics,
            "observed_data": observed,
        }

    def posterior_paths(
        self, posterior: "xr.Dataset", times: Floats, rng: np.random.Generator
    ) -> Paths:
        """Return the sampler's own paths."""
        latent = {name: joined(posterior[name]) for name in _EFFECTS if name in posterior}
        drawn, states = posterior["X"]["time"].to_numpy(), joined(posterior["X"]).swapaxes(1, 2)
        return Paths(self.draws_of(posterior), drawn, states, latent)

    def walk(self, paths: Paths, elapsed: Floats, rng: np.random.Generator) -> Iterator[Floats]:
        """Run the recursion from each site's state, level and trend."""
        if "level" not in paths.latent and self.constants.get("sigma2_level") != 0:
            raise DataError("This saved fit does not hold the sites' own levels. Fit it again.")
        level, eta = (paths.latent.get(name, 0.0) for name in _EFFECTS)
        steps = walk_sites(
            self.model, self.data, paths.values, paths.states[:, -1], level, eta, rng
        )
        for gap in np.diff(np.round(elapsed), prepend=0):
            yield [next(steps) for _ in range(int(gap))][-1]

    def totalled(self, paths: Paths, rng: np.random.Generator) -> Paths:
        """Also note how far each site's last state is from its share, for the total's future."""
        paths = super().totalled(paths, rng)
        if paths.total is None:
            return paths
        moves = moves_to_shares(paths, coverage_of(paths, self.unit_index, self.data.time))[-1]
        return replace(paths, latent=paths.latent | {"moves": np.tile(moves, (len(paths), 1))})

    def growth_of_total(self, paths: Paths, states: Floats, elapsed: float) -> Floats:
        """Add up the sites at their shares, each with the share-weighted mean of their trends."""
        trends, moves = self.site_trends(paths).mean, paths.latent["moves"]
        excess = trends - (trends @ last_shares(paths, moves))[:, None]
        now, later = paths.states[:, -1] + moves, states + moves - excess * elapsed
        return np.logaddexp.reduce(later, axis=1) - np.logaddexp.reduce(now, axis=1)

    def observe(self, paths: Paths, states: Floats, rng: np.random.Generator) -> Floats:
        """Count each site once. A lognormal count has the mean exp(X)."""
        return super().observe(
            paths, states - np.reshape(paths.values.get("tau2", 0), (-1, 1)) / 2, rng
        )

    def residuals(self, values: Values, posterior: "xr.Dataset | None") -> list[Residual]:
        """Rank each count among those that one posterior draw of the states would give."""
        assert posterior is not None
        data, rng = self.data, np.random.default_rng(0)
        paths = self.posterior_paths(posterior, data.times, rng).take(np.array([-1]))
        states = paths.at(data.times)[0]
        rows = np.tile(states[data.time_index, data.site_index], (2000, 1))
        drawn = observer(self.model)._draw_rows(
            paths.values, rows, np.arange(len(data)), data.effort, rng
        )
        return ranked_residuals(self, states, self.y, drawn, rng)

    def site_trends(self, estimates: Values | Paths) -> Mixture:
        """Return the law of r + eta."""
        assert isinstance(estimates, Paths)
        rates = np.transpose(by_stratum(self.model, estimates.values, "r"))
        return Mixture(rates[:, self.data._stratum_index] + estimates.latent.get("eta", 0.0))

    def as_pilot(self, values: Values) -> dict[str, float]:
        """Stand in for counts by the variance of the log of a typical one."""
        pilot = {name: values[name] for name in (*self.model.parameters, "range")}
        if self.has_counts:
            pilot["tau2"] = 1 / self.data.abundance.mean() + pilot.pop("dispersion", 0.0)
        return pilot

    def _edge_flag(self, name: str, value: float) -> str:
        if variable_name(name) == "gamma":
            return "no_autocorrelation" if value == 1 else "no_density_dependence"
        return super()._edge_flag(name, value)

    def _rows(self, keep: np.ndarray) -> Sites:
        data = self.data
        table = data.sites.iloc[data.site_index[keep]].reset_index()
        rows = {"time": data.time[keep], "abundance": data.abundance[keep]}
        part = Sites(**table, **rows, effort=data.effort[keep], lonlat=data.lonlat)
        if part._strata != data._strata:
            raise DataError(
                "A stratum has no counts in the early surveys, so it cannot be predicted."
            )
        return part


class SitesEngine(SiteCountsEngine):
    """Lognormal observation, under which the rows are multivariate normal."""

    methods = ("reml", "ml", "map", "clone", "bayes")
    forms = ("marginal", "latent")
    _separable: SeparableDensity | None = None

    @cached_property
    def density(self) -> SiteDensity:
        """The density of its rows."""
        return SiteDensity(self.model, self.data)

    @property
    def separable(self) -> SeparableDensity | None:
        """The same in compiled form, where the pattern of counts allows."""
        if (self._separable is None or self._separable.y is not self.y) and is_separable(
            self.density
        ):
            self._separable = SeparableDensity(self.density, self.y)
        return self._separable

    def evaluate_density(
        self, values: Values, estimated: Sequence[str], restricted: bool
    ) -> Evaluation:
        """Evaluate the density of its rows by the quicker of the two."""
        if separable := self.separable:
            return separable.evaluate(values, estimated, restricted)
        return self.density.evaluate(self.y, values, estimated, restricted)

    @property
    def free_means(self) -> list[str]:
        """The free parameters in which the mean is linear."""
        return [name for name in self.density.means if name in self.model.free]

    @property
    def dimensions(self) -> int:
        """The means take no scores, since they are drawn exactly."""
        return len(self.model.free) - len(self.free_means)

    def why_not(self, method: str) -> str:
        """Explain what needs one series."""
        return f"The spatial model has no likelihood {method}. Use reml or ml."

    def loglik(self, values: Values, kind: str = "ml") -> float:
        """Return the log-density of the rows, or of their contrasts."""
        if kind not in ("ml", "reml"):
            raise DataError(self.why_not(kind))
        means = self.free_means * (kind == "reml")
        given = {name: value for name, value in values.items() if name not in means}
        return self.evaluate_density(with_range(given), means, restricted=True).loglik

    @one_blas_thread
    def logliks(self, draws: Draws) -> Floats:
        """Return the full log-likelihood of each draw."""
        return np.array([self.loglik(values) for values in one_by_one(draws)])

    @one_blas_thread
    def one_step_logliks(self, draws: Draws) -> Floats:
        """Return what each survey adds to the Kalman filter's log-likelihood."""
        return np.array(
            [kriging.one_step_logliks(self._process(x), self.y) for x in one_by_one(draws)]
        )

    def posterior_surface(self, priors: Priors) -> Surface:
        """Climb from the peaks of REML too."""
        peaks = [mode.values for mode in self.surface("reml").finite_modes()]
        return with_prior(replace(full_surface(self), guesses=peaks), priors)

    def contrasts(self, kind: str) -> Contrasts:
        """Tell REML's means by name, and by the covariate, whose unit enters its constant."""
        means = self.free_means * (kind == "reml")
        covariate = tuple(self.data.sites["covariate"]) if "omega" in means else None
        design = object() if means and self.density.has_moving_design else (*means, covariate)
        return Contrasts(self.y.size - len(means), len(means), design)

    def simulate(
        self, values: Values, times: Floats, size: int, rng: np.random.Generator
    ) -> tuple[Floats, Floats]:
        """Run the recursion, and count the sites as the data were."""
        process = self._process(values, times)
        states = [process.draw(rng).states for _ in range(size)]
        return np.swapaxes(states, 1, 2), np.array([process.observe(x, rng) for x in states])

    @one_blas_thread
    def weigh(self, scores: Floats, rng: np.random.Generator) -> tuple[Draws, Floats]:
        """Weigh by REML, and draw the means from their exact law under a flat prior."""
        means = self.free_means
        priors = {name: prior for name, prior in self.priors.items() if name not in means}
        draws, logs = from_scores(self, priors, scores, self.constants | dict.fromkeys(means, 0.0))
        for i, values in enumerate(one_by_one(draws)):
            shapes = {name: value for name, value in values.items() if name not in means}
            found = evaluate_sites(self, shapes, "reml") if math.isfinite(logs[i]) else None
            logs[i] += found.loglik if found else 0.0
            if found and math.isfinite(found.loglik):
                moves = found.root @ rng.standard_normal(len(means))
                for name, move in zip(means, moves, strict=True):
                    draws[name][i] = found.means[name] + move
        return draws, logs

    def groups(self, run: "Run", rng: np.random.Generator) -> "dict[str, xr.Dataset]":
        """On the marginal, draw the paths from their conditional law."""
        groups, shape = super().groups(run, rng), run.positions.shape[:2]
        if "X" not in run.posterior:
            paths = self.paths(self.draws_of(run.posterior), self.data.times, rng)
            drawn = {"X": paths.states.swapaxes(1, 2), **paths.latent}
            dims, coords = (
                ("chain", "draw", "site", "time"),
                {"site": self.units, "time": paths.times},
            )
            groups["posterior"] = run.posterior.assign(
                {n: (dims[: x.ndim + 1], x.reshape(*shape, *x.shape[1:])) for n, x in drawn.items()}
            ).assign_coords(coords)
        return groups

    @one_blas_thread
    def states(self, values: Values, times: Floats, kind: str) -> Mixture:
        """Return a normal law for each draw, by kriging from the rows that the kind may use."""
        means = self.free_means * (np.ndim(values["tau2"]) == 0)
        sets = one_by_one(thinned({name: np.atleast_1d(x) for name, x in values.items()}, 50))
        steps = self._steps(times)
        laws = [
            kriging.states(self.density, with_range(x), self.y, steps, kind, means) for x in sets
        ]
        return Mixture(*np.swapaxes(laws, 0, 1))

    @one_blas_thread
    def paths(self, draws: Draws, times: Floats, rng: np.random.Generator) -> Paths:
        """Correct free draws by their distance from the data."""
        times = np.union1d(self.data.times, times)
        sets = list(one_by_one(draws))
        if (separable := self.separable) and times.size == self.data.times.size:
            normals = rng.standard_normal((len(sets), 3, *self.density.pattern.shape))
            drawn = separable.draws_given([with_range(x) for x in sets], normals)
        else:
            drawn = [self._process(x, times).draw_given(self.y, rng) for x in sets]
        states, effects = map(np.array, zip(*drawn, strict=True))
        exists = self.constants.get("sigma2_level") != 0, has_site_trends(self.model)
        latent = {name: effects[..., i] for i, name in enumerate(_EFFECTS) if exists[i]}
        return Paths(draws, times, states.swapaxes(1, 2), latent)

    def posterior_paths(
        self, posterior: "xr.Dataset", times: Floats, rng: np.random.Generator
    ) -> Paths:
        """Return the sampler's own paths if they are whole, and otherwise draw them again."""
        has_levels = "level" in posterior or self.constants.get("sigma2_level") == 0
        if has_levels and np.isin(times, posterior["X"]["time"]).all():
            return super().posterior_paths(posterior, times, rng)
        return Engine.posterior_paths(self, posterior, times, rng)

    @one_blas_thread
    def residuals(self, values: Values, posterior: "xr.Dataset | None") -> list[Residual]:
        """Standardise the filter's innovations, and rank each survey's total."""
        return kriging.residuals(self._process(values), self.y)

    @one_blas_thread
    def site_trends(self, estimates: Values | Paths) -> Mixture:
        """At one set of values, return the law of r + eta by kriging."""
        if isinstance(estimates, Paths):
            return super().site_trends(estimates)
        return kriging.site_trends(self._process(estimates), self.y, self.free_means)

    def _traced_target(self, form: str) -> "Target | None":
        from bayes_ss.graph.nuts.traced_spatial import SeparableTarget

        separable = self.separable
        return SeparableTarget(separable, self.priors) if separable and form != "latent" else None

    def _surface(self, kind: str) -> Surface:
        return profiled_surface(self, kind)

    def _steps(self, times: Floats) -> Floats:
        gaps_between(self.model, np.union1d(self.data.times, times))  # refuses fractional steps
        return np.round(times - self.data.times[0])

    def _process(self, values: Values, times: Floats | None = None) -> SiteProcess:
        steps = None if times is None else self._steps(times)
        return SiteProcess(self.density, with_range(values), steps)
