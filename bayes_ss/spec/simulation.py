"""Simulation from any model."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayes_ss._arrays import Floats
from bayes_ss._errors import DataError
from bayes_ss.data.files.columns import to_numbers
from bayes_ss.data.observations import Observations, with_abundances
from bayes_ss.data.series_set import SeriesSet
from bayes_ss.data.sites import Sites, every_site
from bayes_ss.kernels.scalar.kalman import accumulate
from bayes_ss.spec.evaluation import checked_values, finite_steps
from bayes_ss.spec.joint.design import joint_design
from bayes_ss.spec.joint.model import Joint
from bayes_ss.spec.model import Model, Steps, observer
from bayes_ss.spec.priors import Values
from bayes_ss.spec.process import Process
from bayes_ss.spec.registry import built_in
from bayes_ss.spec.series import every_step, gaps_between
from bayes_ss.spec.sites.model import Spatial
from bayes_ss.spec.sites.paths import simulate_sites
from bayes_ss.spec.sizes import sizes_of
from bayes_ss.spec.system import Design, design_of, needs_system

Seed = int | np.random.Generator | None


def simulate(
    model: str | Model,
    params: Values,
    time: ArrayLike | Observations,
    seed: Seed = None,
    *,
    effort: ArrayLike | None = None,
    sites: pd.DataFrame | None = None,
) -> Observations:
    """Simulate a series, or many sites.

    Parameters
    ----------
    model : str or Model
    params : mapping
        A value for each free parameter. `egpn` also takes `x0`, which is 0 by default.
    time : array_like, Observations, SeriesSet or Sites
        The time of each observation. Repeat a time for replicates. Or data whose times, efforts,
        covariates and known errors, or whose pattern of sites and times, are to be copied.
    seed : int or numpy.random.Generator, optional
    effort : array_like, optional
        The effort behind each observation.
    sites : pandas.DataFrame, optional
        For the spatial model, a row for each site with `x`, `y`, and any `stratum` and
        `covariate`. Each is counted at every time.

    Returns
    -------
    Observations or Sites

    Examples
    --------
    >>> params = {"x0": 0, "mu": 0.1, "sigma2": 0.01, "tau2": 0.04}
    >>> len(ss.simulate("egss", params, range(2000, 2020), seed=1))
    20
    """
    model = built_in(model, "a simulator")
    if isinstance(model, Spatial):
        like = time if isinstance(time, Sites) else every_site(sites, _times(time), effort)
        return simulate_sites(model, params, like, generator(seed))
    if isinstance(model, Joint):
        if not isinstance(time, SeriesSet):
            raise DataError("To simulate joint, give a SeriesSet whose series and times to copy.")
        varied = with_abundances(time, (1 + time.time_index).astype(float))
        design: Design = joint_design(model, varied, sizes_of(varied))[0]
        return _simulate_like(design, params, varied, generator(seed))
    if sites is not None or isinstance(time, Sites):
        raise DataError(f"Only the spatial model has sites, and this is {model.name}.")
    if isinstance(time, Observations) and not needs_system(model, time):
        effort = time.effort if time._has_effort else None
        time = time.time
    if isinstance(time, Observations):
        even = with_abundances(time, np.ones(len(time)))
        return _simulate_like(design_of(model, even)[0], params, even, generator(seed))
    if needs_system(model):
        blank = Observations(time := _times(time), np.ones(time.size), effort=effort)
        return _simulate_like(design_of(model, blank)[0], params, blank, generator(seed))
    values, time = {"x0": 0.0, **checked_values(model, params)}, _times(time)
    blank = Observations(time, np.ones(time.size), effort=effort)
    if model._whole_steps:
        gaps_between(model, blank.times)  # refuses fractional steps
    times = blank.times if model._is_linear else every_step(blank.times)
    index, rng = np.searchsorted(times, blank.time), generator(seed)
    path = draw_paths(model, values, finite_steps(model, values, times), 1, rng)
    y = observer(model)._draw_rows(values, path, index, blank.effort, rng)[0]
    efforts, is_known = None if effort is None else blank.effort, (index == 0) & model._known_start
    if observer(model).counts:
        y[is_known] = np.round(blank.effort[is_known] * np.exp(values["x0"]))
        return Observations(blank.time, y, effort=efforts)
    y[is_known] = values["x0"]
    if np.abs(y).max() > 700:
        raise DataError(
            f"The simulated log abundance reaches {y[np.abs(y).argmax()]:.0f}, beyond what a "
            "float can hold as an abundance. Use a shorter time or a smaller trend or variance."
        )
    return Observations(blank.time, np.exp(y) * blank.effort, effort=efforts)


def _simulate_like(
    design: Design, params: Values, like: Observations, rng: np.random.Generator
) -> Observations:
    """Replace the abundances of the design's own data, whose rows are in its order."""
    model = design.model
    values = {"x0": 0.0, **checked_values(model, params)}
    rows = design.simulate(values, 1, rng)[1][0]
    amounts = like.effort * np.exp(values["x0"])
    with np.errstate(over="ignore"):
        is_log = observer(model).scale == "log"
        amounts[design.rows] = like.effort[design.rows] * np.exp(rows) if is_log else rows
    if not np.isfinite(amounts).all() or (is_log and not amounts.all()):
        raise DataError(
            "The simulated abundance is undefined, or beyond what a float can hold. Use a shorter "
            "time or a smaller trend or variance."
        )
    return with_abundances(like, amounts.round() if observer(model).scale == "count" else amounts)


def _times(given: Any) -> Floats:
    time = to_numbers(given, "time")
    if time.size == 0 or np.isnan(time).any():
        raise DataError("Give the time of each observation to simulate, with none missing.")
    return time


def generator(seed: Seed) -> np.random.Generator:
    """Return the generator of a seed."""
    try:
        return np.random.default_rng(seed)
    except (TypeError, ValueError) as error:
        raise DataError(f"The seed must be a whole number of at least 0, not {seed!r}.") from error


def repeatable(seed: Seed) -> int:
    """Return a whole-number seed that can be recorded, drawing one if none was given."""
    rng = generator(seed)
    return int(seed) if isinstance(seed, int | np.integer) else int(rng.integers(2**31))


def draw_paths(
    model: Model, values: Values, steps: Steps, size: int, rng: np.random.Generator
) -> Floats:
    """Draw `size` paths of the state, one to a row."""
    shape = (size, steps.slope.shape[-1])
    shocks = steps.shift + np.sqrt(steps.noise) * rng.standard_normal(shape)
    if isinstance(model, Process):
        for i in range(1, shape[1]):
            shocks[:, i] += shocks[:, i - 1] + model.growth(values, np.exp(shocks[:, i - 1]), np)
        return shocks
    return accumulate(np.array(np.broadcast_to(steps.slope, shape), order="C"), shocks)


def advance(
    model: Model, values: Values, states: Floats, gap: float, rng: np.random.Generator
) -> Floats:
    """Draw each state one gap on. The values include the derived ones, and broadcast with it."""
    with np.errstate(over="ignore", invalid="ignore"):  # a path may explode
        slope, shift, noise = model._transition(values, np.array(gap), np)
        growth = model.growth(values, np.exp(states), np) if isinstance(model, Process) else 0.0
        return slope * states + shift + growth + np.sqrt(noise) * rng.standard_normal(states.shape)
