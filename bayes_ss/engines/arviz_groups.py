"""The groups of draws that ArviZ reads. Only a sampled fit imports this."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import xarray as xr

from bayes_ss._arrays import Floats
from bayes_ss.graph.nuts.target import Run

_SAMPLE = ("chain", "draw")


class GivenParameters(NamedTuple):
    """What is drawn after NUTS has run on a marginal. The first axis is of the joined chains."""

    states: Floats  # (draw, time, unit)
    predicted: Floats  # (draw, row): new rows, given those states
    pointwise: Floats  # (draw, row): each row's log-density given all others, as PSIS-LOO needs


def sampler_groups(run: Run, fixed: Mapping[str, float]) -> dict[str, xr.Dataset]:
    """Return what the sampler itself made.

    Without the fixed values, PyMC would take them for new data, and draw X afresh.
    """
    groups = {"posterior": run.posterior, "sample_stats": run.statistics}
    if fixed:
        groups["constant_data"] = xr.Dataset({f"fixed_{n}": value for n, value in fixed.items()})
    return groups


def with_scalars(run: Run, draws: Mapping[str, Floats]) -> Run:
    """Add to the posterior some quantities whose chains are joined."""
    shape = run.positions.shape[:2]
    added = {name: (_SAMPLE, values.reshape(shape)) for name, values in draws.items()}
    return run._replace(posterior=run.posterior.assign(added))


def marginal_groups(
    run: Run,
    drawn: GivenParameters,
    *,
    times: Floats,
    y: Floats,
    time_of_row: Floats,
    populations: list[str],
) -> dict[str, xr.Dataset]:
    """Return the posterior with the states, and the groups that have a value for each row."""
    shape = run.positions.shape[:2]
    sample = {name: run.posterior[name].to_numpy() for name in _SAMPLE}
    rows = {"observation": np.arange(y.size), "time": ("observation", time_of_row)}

    def by_row(values: Floats) -> xr.Dataset:
        dims = (*_SAMPLE, "observation")
        return xr.Dataset({"y": (dims, values.reshape(*shape, -1))}, sample | rows)

    axes = {"time": times}
    if populations:
        axes["population"] = np.array(populations)
    states = drawn.states.reshape(*shape, *map(len, axes.values()))
    return {
        "posterior": run.posterior.assign(X=((*_SAMPLE, *axes), states)).assign_coords(axes),
        "log_likelihood": by_row(drawn.pointwise),
        "posterior_predictive": by_row(drawn.predicted),
        "observed_data": xr.Dataset({"y": ("observation", y)}, rows),
    }
