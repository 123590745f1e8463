"""The engine of a user's own PyMC model."""

from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING

import numpy as np

from bayes_ss._arrays import Floats
from bayes_ss._errors import DataError, check_choice
from bayes_ss.engines.engine import Engine
from bayes_ss.engines.general.binding import ModelFileBinding
from bayes_ss.engines.general.model_file import ModelFileLikelihood
from bayes_ss.engines.paths import Paths, Trajectory, joined
from bayes_ss.engines.residuals import Residual, ranked_residuals
from bayes_ss.spec.custom import user_errors
from bayes_ss.spec.parameters import element_names, variable_name
from bayes_ss.spec.priors import Priors, Values

if TYPE_CHECKING:
    import pymc as pm
    import xarray as xr

    from bayes_ss.graph.nuts.target import Point, Run, Target


class ModelFileEngine(Engine):
    """A model file or function. See docs/extending.md for what it has to define."""

    binding: ModelFileBinding
    marginal: ModelFileLikelihood

    @property
    def observation(self) -> None:
        """Only its code knows."""

    @property
    def can_refit(self) -> bool:
        """Whether its code is at hand."""
        return self.binding.model.code is not None

    @property
    def combinations(self) -> None:
        """Nothing is known of its structure."""

    def prepare(self, method: str) -> None:
        """Build the model to find its parameters, and check that it keeps the contract."""
        self.binding.find_parameters(cloned=method == "clone")

    def start_near(self, target: "Target", values: Values) -> "Point":
        """Start the latent variables where the data put them too."""
        return dict(target.start_near(values)) | self.marginal.latent_start(values)

    def variables(self) -> list[str]:
        """Return the variables that hold the parameters and the derived quantities."""
        return list(dict.fromkeys(map(variable_name, self.model.quantities)))

    def pymc_model(self, form: str, priors: Priors, clones: int) -> "pm.Model":
        """Call the user's function. A single clone loses its axis, as in the draws of a fit."""
        from bayes_ss.graph.models.single_clone import without_clone_axis

        built = self._built(form, priors, clones)
        return without_clone_axis(built) if clones == 1 else built

    def pymc_target(self, form: str, priors: Priors) -> "Target":
        """Return the latent form, keeping every latent variable."""
        from bayes_ss.graph.nuts.pymc_targets import LatentTarget

        named = self.binding.model.latent
        return LatentTarget(
            lambda clones: self._built(form, priors, clones),
            self.variables(),
            None if named is None else ["X", *named],
        )

    def groups(self, run: "Run", rng: np.random.Generator) -> "dict[str, xr.Dataset]":
        """Call the last dimension of X time, where its coordinates or its length tell the times."""
        posterior, times = run.posterior, self.data.times
        last = posterior["X"].dims[-1] if "X" in posterior else "no_dim_"
        is_unnamed = str(last).endswith(("_dim_0", "_dim_1"))
        if is_unnamed and posterior.sizes[last] == times.size:
            posterior = posterior.assign_coords({last: times}).rename({last: "time"})
        elif "time" not in posterior.dims and "_dim_" not in str(last):
            posterior = posterior.rename({last: "time"})
        return {"posterior": posterior, "sample_stats": run.statistics}

    def posterior_paths(
        self, posterior: "xr.Dataset", times: Floats, rng: np.random.Generator
    ) -> Paths:
        """Return the sampler's own paths, with every variable of the model."""
        has_times = "X" in posterior and posterior["X"].dims[-1] == "time"
        own_times = posterior["time"].to_numpy() if has_times else None
        variables = {str(name): joined(posterior[name]) for name in posterior.data_vars}
        return self.binding.paths_of(self.draws_of(posterior), variables, own_times)

    def trajectory(self, name: str, paths: Paths, rng: np.random.Generator) -> Trajectory:
        """Return any variable whose last axis is as long as that of X."""
        through_time = [x for x, y in paths.latent.items() if y.shape[1:][-1:] == paths.times.shape]
        check_choice(f"variable of {self.model.name} that has a path", name, through_time)
        draws = paths.latent[name]
        parts = draws.reshape(len(paths), -1, paths.times.size).swapaxes(0, 1)
        names = element_names(name, draws.shape[1:-1])
        return Trajectory(paths.times, dict(zip(names, parts, strict=True)))

    def walk(self, paths: Paths, elapsed: Floats, rng: np.random.Generator) -> Iterator[Floats]:
        """Call the model's `forward`, at every step if the surveys are in whole steps."""
        name, last = self.model.name, self.data.times[-1]
        forward = self.binding.model.needed_code().forward
        if forward is None or not np.isclose(paths.times[-1], last):
            raise DataError(
                f"{name} does not say how it runs forward. It needs an X that ends at the last "
                "survey, and the function forward(data, draws, times, rng)."
            )
        ahead, is_wanted = elapsed, np.ones(len(elapsed), bool)
        if self.layout.whole_steps:
            ahead = np.arange(1.0, round(elapsed[-1]) + 1)
            is_wanted = np.isin(ahead, np.round(elapsed))
        with user_errors(name):
            future = iter(forward(self.data, dict(paths.latent), last + ahead, rng))
        for wanted in is_wanted:
            states = self._checked("forward", lambda: next(future, None), paths)
            if wanted:
                yield states

    def observe(self, paths: Paths, states: Floats, rng: np.random.Generator) -> Floats:
        """Call the model's `observe`. Without one, a count has no known law."""
        observe = self.binding.model.needed_code().observe
        if observe is None:
            return np.full(states.shape, np.nan)
        shaped = states if self.layout.units else states[:, 0]
        return self._checked("observe", lambda: observe(dict(paths.latent), shaped, rng), paths)

    def residuals(self, values: Values, posterior: "xr.Dataset | None") -> list[Residual]:
        """Rank each row among those that one posterior draw of all else would give."""
        from bayes_ss.graph.models.custom import replicated_rows

        if posterior is None:
            return self.marginal.residuals(values)
        times, rng = self.data.times, np.random.default_rng(0)
        path = self.posterior_paths(posterior, times, rng).last_draw()
        observed, replicates = replicated_rows(self.binding.model, self.data, path.latent)
        return ranked_residuals(self.binding, path.at(times)[0], observed, replicates, rng)

    def _built(self, form: str, priors: Priors, clones: int) -> "pm.Model":
        from bayes_ss.graph.models.custom import build_custom

        if form != "latent" or priors is not None:
            raise DataError(self.why_not("marginal"))
        return build_custom(self.binding.model, self.data, clones)

    def _edge_flag(self, name: str, value: float) -> str:
        return "on_boundary"  # its names may mean anything

    def _checked(self, function: str, call: Callable[[], Floats | None], paths: Paths) -> Floats:
        """Call a user's function, and return its result as (draw, unit)."""
        with user_errors(self.model.name):
            result = np.array(call(), float)
        shape = paths.latent["X"].shape[:-1]
        if result.shape != shape or np.isnan(result).any():
            raise DataError(
                f"{function} in {self.model.name} must give numbers of the shape {shape} for each "
                f"time, as draws['X'][..., -1] has, and gave {result.shape}, or NaN."
            )
        return result.reshape(len(paths), -1)
