"""What is added to the draws of NUTS: the means that were integrated out, and the states."""

from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from bayes_ss._arrays import Floats
from bayes_ss.engines.paths import Draws
from bayes_ss.engines.vector.common import VectorEngine
from bayes_ss.graph.nuts.sampler import Run
from bayes_ss.kernels.vector.filtering import smooth_each

if TYPE_CHECKING:
    from bayes_ss.engines.vector.gaussian import GaussianEngine


def with_means(
    engine: "GaussianEngine", run: Run, names: list[str], rng: np.random.Generator, clones: int
) -> Run:
    """Draw some means given each draw of the other parameters."""
    draws = {str(name): x.to_numpy().ravel() for name, x in run.posterior.items()}
    means = engine.draw_means(engine.constants | draws, names, rng, clones)[0]
    shape, dims = run.positions.shape[:2], ("chain", "draw")
    posterior = run.posterior.assign({n: (dims, x.reshape(shape)) for n, x in means.items()})
    return run._replace(posterior=posterior)


def groups(engine: VectorEngine, run: Run, rng: np.random.Generator) -> dict[str, xr.Dataset]:
    """Return the groups that ArviZ reads."""
    found = {"posterior": run.posterior, "sample_stats": run.statistics}
    if fixed := {f"fixed_{name}": value for name, value in engine.constants.items()}:
        found["constant_data"] = xr.Dataset(fixed)
    if "X" in run.posterior:
        return found
    design, draws, shape = engine.design, engine.draws_of(run.posterior), run.positions.shape[:2]
    states = engine.paths(draws, design.times, rng).states
    coords = {name: run.posterior[name].to_numpy() for name in ("chain", "draw")}
    rows = {
        "observation": np.arange(engine.y.size),
        "time": ("observation", design.times[design.time_index]),
    }

    def by_row(some: Draws) -> tuple[Floats, ...]:
        system = design.batch(some, engine.y)
        return system.observed, system.error_variance, *smooth_each(system)[4:]

    target, error, score, information = engine.in_chunks(by_row, draws, engine.numbers_a_draw)
    with np.errstate(divide="ignore", invalid="ignore"):  # an exact start has no density
        left_out = -0.5 * (np.log(2 * np.pi / information) + score[..., 0] ** 2 / information)
    signal = states[:, design.time_index, design.unit_index] + engine.y - target[..., 0]

    def by_observation(values: Floats) -> xr.Dataset:
        dims = "chain", "draw", "observation"
        return xr.Dataset({"y": (dims, values.reshape(*shape, -1))}, coords | rows)

    added, axes = (
        {"X": (("chain", "draw", "time"), states.reshape(*shape, -1))},
        {"time": design.times},
    )
    if engine.units:
        axes["population"] = np.array(engine.units)
        added["X"] = ("chain", "draw", *axes), states.reshape(*shape, *states.shape[1:])  # type: ignore[assignment]
    if (
        "a" in engine.means and "mu" in draws
    ):  # its default prior is on mu, which PyMC needs to reuse these draws
        added["mu"] = ("chain", "draw"), draws["mu"].reshape(shape)  # type: ignore[assignment]
    return found | {
        "posterior": run.posterior.assign(added).assign_coords(axes),
        "log_likelihood": by_observation(left_out),
        "posterior_predictive": by_observation(rng.normal(signal, np.sqrt(error))),
        "observed_data": xr.Dataset({"y": ("observation", engine.y)}, rows),
    }
