"""Simulation from any model."""

from functools import partial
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
from bayes_ss.spec.evaluation import checked_values, finite_steps, for_kernel
from bayes_ss.spec.joint.design import joint_design
from bayes_ss.spec.joint.model import Joint
from bayes_ss.spec.model import Model, Steps, observer
from bayes_ss.spec.nonlinear import simulate_nonlinear
from bayes_ss.spec.observation.contract import MOST_LOG_ABUNDANCE
from bayes_ss.spec.priors import Values
from bayes_ss.spec.process import Process
from bayes_ss.spec.registry import built_in
from bayes_ss.spec.series import every_step, gaps_between
from bayes_ss.spec.sites.model import Spatial
from bayes_ss.spec.sites.paths import simulate_sites
from bayes_ss.spec.sizes import sizes_of
from bayes_ss.spec.system import Design, design_of, has_linear_state, needs_system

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
        like = time if isinstance(time, Sites) else every_site(sites, _checked_times(time), effort)
        return simulate_sites(model, params, like, generator(seed))
    if isinstance(model, Joint):
        if not isinstance(time, SeriesSet):
            raise DataError("To simulate joint, give a SeriesSet whose series and times to copy.")
        # `sizes_of` refuses abundances that never change.
        rising = with_abundances(time, (1 + time.time_index).astype(float))
        design, _ = joint_design(model, rising, sizes_of(rising))
        return _simulate_design(design, params, generator(seed))
    if sites is not None or isinstance(time, Sites):
        raise DataError(f"Only the spatial model has sites, and this is {model.name}.")

    if not isinstance(time, Observations):
        if not needs_system(model):
            return _simulate_scalar(model, params, time, effort, seed)
        template = _template(time, effort)
    elif needs_system(model, time):
        template = with_abundances(time, np.ones(len(time)))
    else:
        effort = time.effort if time._has_effort else None
        return _simulate_scalar(model, params, time.time, effort, seed)
    return _simulate_design(design_of(model, template)[0], params, generator(seed))


def _simulate_scalar(
    model: Model, params: Values, time: ArrayLike, effort: ArrayLike | None, seed: Seed
) -> Observations:
    """Simulate a model whose state is one number, and which has no terms."""
    values = {"x0": 0.0, **checked_values(model, params)}
    template = _template(time, effort)
    if model._whole_steps:
        gaps_between(model, template.times)  # refuses fractional steps
    times = template.times if model._is_linear else every_step(template.times)
    time_index = np.searchsorted(times, template.time)
    law = observer(model)
    rng = generator(seed)
    path = draw_paths(model, values, finite_steps(model, values, times), size=1, rng=rng)
    y = law._draw_rows(values, path, time_index, template.effort, rng)[0]

    is_start = (time_index == 0) & model._known_start  # those rows have no error
    if law.counts:
        y[is_start] = np.round(template.effort[is_start] * np.exp(values["x0"]))
        abundance = y
    else:
        y[is_start] = values["x0"]
        if np.abs(y).max() > MOST_LOG_ABUNDANCE:
            raise DataError(
                f"The simulated log abundance reaches {y[np.abs(y).argmax()]:.0f}, beyond what a "
                "float can hold as an abundance. Use a shorter time or a smaller trend or variance."
            )
        abundance = np.exp(y) * template.effort
    return Observations(
        template.time, abundance, effort=None if effort is None else template.effort
    )


def _simulate_design(design: Design, params: Values, rng: np.random.Generator) -> Observations:
    """Return a design's data with simulated abundances."""
    data = design.data
    scale = observer(design.model).scale
    values = {"x0": 0.0, **checked_values(design.model, params)}
    is_linear = has_linear_state(design.model)
    y = (design.simulate if is_linear else partial(simulate_nonlinear, design))(
        values, 1, rng
    ).rows[0]
    abundance = data.effort * np.exp(values["x0"])  # a known start keeps this
    with np.errstate(over="ignore"):
        abundance[design.rows] = data.effort[design.rows] * np.exp(y) if scale == "log" else y
    if not np.isfinite(abundance).all() or (scale == "log" and not abundance.all()):
        raise DataError(
            "The simulated abundance is undefined, or beyond what a float can hold. Use a shorter "
            "time or a smaller trend or variance."
        )
    return with_abundances(data, abundance.round() if scale == "count" else abundance)


def _template(time: ArrayLike, effort: ArrayLike | None) -> Observations:
    """Return data with the times and efforts to simulate. Its abundances are placeholders."""
    times = _checked_times(time)
    return Observations(times, np.ones(times.size), effort=effort)


def _checked_times(time: Any) -> Floats:
    times = to_numbers(time, "time")
    if times.size == 0 or np.isnan(times).any():
        raise DataError("Give the time of each observation to simulate, with none missing.")
    return times


def generator(seed: Seed) -> np.random.Generator:
    """Return the generator of a seed."""
    try:
        return np.random.default_rng(seed)
    except (TypeError, ValueError) as error:
        raise DataError(f"The seed must be a whole number of at least 0, not {seed!r}.") from error


def repeatable(seed: Seed) -> int:
    """Return a whole-number seed that can be recorded, drawing one if none was given."""
    rng = generator(seed)  # which also checks it
    return int(seed) if isinstance(seed, int | np.integer) else int(rng.integers(2**31))


def draw_paths(
    model: Model, values: Values, steps: Steps, size: int, rng: np.random.Generator
) -> Floats:
    """Draw `size` paths of the state, as (path, time)."""
    times = steps.slope.shape[-1]
    shocks = steps.shift + np.sqrt(steps.noise) * rng.standard_normal((size, times))
    if not isinstance(model, Process):
        return accumulate(for_kernel(steps.slope, (size, times)), shocks)
    paths = shocks  # each state takes the place of its shock
    for time in range(1, times):
        previous = paths[:, time - 1]
        paths[:, time] += previous + model.growth(values, np.exp(previous), np)
    return paths


def advance(
    model: Model, values: Values, states: Floats, gap: float, rng: np.random.Generator
) -> Floats:
    """Draw each state one gap on. The values include the derived ones, and broadcast with it."""
    with np.errstate(over="ignore", invalid="ignore"):  # a path may explode
        slope, shift, noise = model._transition(values, np.array(gap), np)
        growth = model.growth(values, np.exp(states), np) if isinstance(model, Process) else 0.0
        return slope * states + shift + growth + np.sqrt(noise) * rng.standard_normal(states.shape)
