"""From the draws of a run to quantities, and to the container that ArviZ reads."""

from typing import Any

import numpy as np
import xarray as xr

from bayes_ss._cores import one_blas_thread
from bayes_ss.data.observations import Observations
from bayes_ss.data.sites import Sites
from bayes_ss.graph.compat import inference_data
from bayes_ss.graph.sampler import Run
from bayes_ss.graph.targets import LatentTarget, MarginalTarget
from bayes_ss.inference.result import quantity_draws
from bayes_ss.kernels.jit import Floats
from bayes_ss.kernels.kalman import LEFT_OUT, LOG_2PI, condition_each
from bayes_ss.spec.evaluation import steps_at
from bayes_ss.spec.model import Model
from bayes_ss.spec.observation import error_variances
from bayes_ss.spec.series import Series, every_step, observed_values, prepare
from bayes_ss.spec.site_density import SiteDensity
from bayes_ss.spec.site_layout import as_spatial
from bayes_ss.spec.site_paths import SiteProcess
from bayes_ss.spec.spatial import Spatial


def collect(
    model: Model,
    data: Observations,
    target: MarginalTarget | LatentTarget,
    run: Run,
    rng: np.random.Generator,
) -> Any:
    """Return the draws as InferenceData or a DataTree."""
    if model._is_spatial:
        groups = _with_sites(*as_spatial(model, data), run, rng)
    elif isinstance(target, MarginalTarget):
        groups = _with_states(model, data, run, rng)
    else:
        posterior = run.posterior[[name for name in run.posterior.data_vars if name != "X"]]
        path = _with_times(run.posterior["X"], target.built, data)
        groups = {"posterior": posterior.assign(X=path), "sample_stats": run.statistics}
    if (
        model._constants and not model._is_spatial
    ):  # without these PyMC takes them for new data, and draws X afresh
        fixed = {f"fixed_{name}": value for name, value in model._constants.items()}
        groups["constant_data"] = xr.Dataset(fixed)
    return inference_data(groups)


def _with_times(path: xr.DataArray, built: Any, data: Observations) -> xr.DataArray:
    """Label a drawn path with its times, where the model or its length tells them."""
    dims = [dim for dim in built.named_vars_to_dims.get("X", ()) if dim != "clone"]
    times = built.coords.get(dims[0]) if dims else None
    if times is None and path.shape[2:] == data.times.shape:
        times = data.times
    if times is None or path.ndim != 3:
        return path
    return xr.DataArray(path.to_numpy(), {"time": np.array(times)}, ("chain", "draw", "time"))


@one_blas_thread
def _with_sites(
    model: Spatial, data: Sites, run: Run, rng: np.random.Generator
) -> dict[str, xr.Dataset]:
    """Label the latent form's paths, or draw the marginal's from their conditional law."""
    posterior = run.posterior[[name for name, x in run.posterior.items() if x.ndim == 2]]
    if "X" in run.posterior:
        paths = {name: x.to_numpy() for name, x in run.posterior.items() if x.ndim > 2}
        times = every_step(data.times)
    else:
        values, density = quantity_draws(model, data, run.posterior), SiteDensity(model, data)
        processes = (
            SiteProcess(density, dict(zip(values, row, strict=True)))
            for row in zip(*values.values(), strict=True)
        )
        drawn = [each.draw_given(data.log_abundance, rng) for each in processes]
        shape, times = run.positions.shape[:2], data.times
        paths = {"X": np.reshape([each.states for each in drawn], (*shape, -1, times.size))}
        if model._has_site_trends:
            paths["eta"] = np.reshape([each.eta for each in drawn], (*shape, -1))
    dims = ("chain", "draw", "site", "time")
    posterior = posterior.assign({name: (dims[: x.ndim], x) for name, x in paths.items()})
    return {
        "posterior": posterior.assign_coords(site=list(data.sites.index), time=times),
        "sample_stats": run.statistics,
        "observed_data": xr.Dataset({"y": ("observation", observed_values(model, data))}),
    }


def _with_states(
    model: Model, data: Observations, run: Run, rng: np.random.Generator
) -> dict[str, xr.Dataset]:
    """Add the states, predicted counts and pointwise log-likelihoods to the draws."""
    series, values = prepare(model, data), quantity_draws(model, data, run.posterior)
    steps, errors = steps_at(model, values, series.times), error_variances(values)
    normals = rng.standard_normal(steps.slope.shape)
    laws, paths = condition_each(series.y, series.count, *steps, errors, normals)
    shape = run.positions.shape[:2]
    coords = {"chain": run.posterior["chain"].to_numpy(), "draw": np.arange(shape[1])}
    rows = {
        "observation": np.arange(series.y.size),
        "time": ("observation", series.times[series.time_index]),
    }

    def by_observation(draws: Floats) -> xr.Dataset:
        dims = ("chain", "draw", "observation")
        return xr.Dataset({"y": (dims, draws.reshape(*shape, -1))}, coords | rows)

    # gss has mu, on which its default prior is put, so that PyMC can reuse these draws.
    names = [*model.free, *(["mu"] if "a" in model.free else [])]
    posterior = {name: (("chain", "draw"), values[name].reshape(shape)) for name in names}
    return {
        "posterior": xr.Dataset(
            posterior | {"X": (("chain", "draw", "time"), paths.reshape(*shape, -1))},
            coords | {"time": series.times},
        ),
        "sample_stats": run.statistics,
        "log_likelihood": by_observation(_pointwise_loglik(series, laws[LEFT_OUT], errors)),
        "posterior_predictive": by_observation(
            model._observer.draw(values, paths, series.time_index, series.effort, rng)
        ),
        "observed_data": xr.Dataset({"y": ("observation", series.y)}, rows),
    }


def _pointwise_loglik(series: Series, left_out: Floats, errors: Floats) -> Floats:
    """Return the density of each row given all other rows, which is what PSIS-LOO needs."""
    index, error = series.time_index, errors[:, :1]
    mean, variance = left_out[:, :, index]
    variance = variance + errors[:, 1:]
    others = series.count[index] - 1
    if others.any():
        their_sum = np.bincount(index, series.y)[index] - series.y
        share = variance / (others * variance + error)
        mean, variance = mean + share * (their_sum - others * mean), share * error
    total = variance + error
    return -0.5 * (LOG_2PI + np.log(total) + (series.y - mean) ** 2 / total)
