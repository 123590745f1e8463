"""What ArviZ needs beside the parameters, when NUTS has run on the Kalman marginal."""

import math

import numpy as np
import xarray as xr

from bayes_ss._arrays import Floats
from bayes_ss._cores import on_threads
from bayes_ss.engines.paths import Draws
from bayes_ss.engines.scalar import ScalarEngine
from bayes_ss.graph.nuts.sampler import Run
from bayes_ss.kernels.scalar.kalman import LOG_2PI
from bayes_ss.spec.model import observer
from bayes_ss.spec.observation.lognormal import error_variances
from bayes_ss.spec.series import Series

_AT_ONCE = 2000


def marginal_groups(
    engine: ScalarEngine, run: Run, rng: np.random.Generator
) -> dict[str, xr.Dataset]:
    """Add the states, predicted counts and pointwise log-likelihoods to the draws."""
    model, series, values = engine.model, engine.series, engine.draws_of(run.posterior)
    shape = run.positions.shape[:2]
    paths, predicted, pointwise = _on_all_cores(engine, values, math.prod(shape), rng)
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
        "log_likelihood": by_observation(pointwise),
        "posterior_predictive": by_observation(predicted),
        "observed_data": xr.Dataset({"y": ("observation", series.y)}, rows),
    }


def _on_all_cores(
    engine: ScalarEngine, values: Draws, size: int, rng: np.random.Generator
) -> tuple[Floats, Floats, Floats]:
    """Return the paths, the predicted rows and the pointwise log-likelihoods."""
    series, firsts = engine.series, range(0, size, _AT_ONCE)
    paths = np.empty((size, series.times.size))
    predicted, pointwise = np.empty((2, size, series.y.size))

    def fill(job: tuple[int, np.random.Generator]) -> None:
        rows, stream = slice(job[0], job[0] + _AT_ONCE), job[1]
        some = {name: draws[rows] for name, draws in values.items()}
        paths[rows] = engine.paths(some, series.times, stream).states[..., 0]
        predicted[rows] = observer(engine.model)._draw_rows(
            some, paths[rows], series.time_index, series.effort, stream
        )
        left_out = np.array(engine.states(some, series.times, "leave_one_out")[:2])[..., 0]
        pointwise[rows] = _pointwise(series, left_out, error_variances(some))

    on_threads("Drawing the states", fill, list(zip(firsts, rng.spawn(len(firsts)), strict=True)))
    return paths, predicted, pointwise


def _pointwise(series: Series, left_out: Floats, errors: Floats) -> Floats:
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
