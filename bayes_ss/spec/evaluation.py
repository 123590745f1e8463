"""A model at numerical values of its parameters, edges included."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from bayes_ss._arrays import Floats
from bayes_ss._errors import DataError, check_choice
from bayes_ss.spec.model import Model, Steps
from bayes_ss.spec.parameters import START
from bayes_ss.spec.priors import Tensor, Values
from bayes_ss.spec.series import gaps_between
from bayes_ss.spec.sites.model import Spatial, for_each_stratum

# f(x + i h) = f(x) + i h f'(x) to rounding. No difference is taken, so h can be this small.
COMPLEX_STEP = 1e-40


class Evaluation(NamedTuple):
    """A log-density at one set of values."""

    loglik: float
    gradient: Floats = np.empty(0)  # if the values came from `complex_step`
    means: Mapping[str, float] = {}  # the best values of those that have a closed form
    root: Floats = np.empty((0, 0))  # times its transpose, the covariance of those


def complex_step(point: Floats) -> Tensor:
    """Return each coordinate as an array whose kth entry carries the derivative in the kth."""
    return point[:, None] + 1j * COMPLEX_STEP * np.eye(point.size)


def checked_values(model: Model, params: Values) -> dict[str, float]:
    """Check a user's parameter values, and add the fixed ones."""
    declared = {name: model.quantities[name] for name in model.parameters}
    if model._starts_at_first_count:
        declared["x0"] = START
    params = dict(params)
    if isinstance(model, Spatial):  # a plain name stands for every stratum
        params = for_each_stratum(model, params)
    values = {}
    for name, value in params.items():
        check_choice(f"parameter of {model.name}", name, list(declared))
        values[name] = declared[name].check(value)
        if name in model.fixed and values[name] != model.fixed[name]:
            raise DataError(f"{name} is fixed at {model.fixed[name]:g}, but {value} was given.")
    if missing := [name for name in model.free if name not in values]:
        raise DataError(f"{model.name} needs a value for {', '.join(missing)}.")
    if isinstance(model, Spatial):  # its constructor refuses such values as gamma = 0
        type(model)(model.stationary, values, observation=model.observation)
    return {**values, **model._constants}


def with_derived(model: Model, values: Values) -> dict[str, Floats]:
    """Add the derived quantities. Any that are given are kept, since an edge needs its limits."""
    arrays = {name: np.asarray(value, dtype=float) for name, value in values.items()}
    with np.errstate(all="ignore"):
        return {**model._convert(arrays, np), **arrays}


def steps_at(model: Model, values: Values, times: Floats) -> Steps:
    """Return the starting law and the transitions. Values of shape (k,) give (k, times) arrays."""
    columns = {name: value[..., None] for name, value in with_derived(model, values).items()}
    gaps = gaps_between(model, times)
    is_first = np.arange(times.size) == 0
    with np.errstate(all="ignore"):
        slope, shift, noise = model._steps(columns, gaps, is_first, np)
        if model._has_stationary_law:
            # At a unit root the equilibrium is undefined, but the step has a limit.
            shift = np.where(~is_first & (columns["c"] == 1), columns["a"] * gaps, shift)
            noise = np.where(~is_first & (abs(columns["c"]) == 1), columns["sigma2"] * gaps, noise)
    shape = np.broadcast_shapes(slope.shape, shift.shape, noise.shape)
    return Steps(for_kernel(slope, shape), for_kernel(shift, shape), for_kernel(noise, shape))


def finite_steps(model: Model, values: Values, times: Floats) -> Steps:
    """Return the steps, refusing values at which the model has no distribution."""
    steps = steps_at(model, values, times)
    errors = values.get("tau2", 0), values.get("dispersion", 0)
    if not all(np.isfinite(array).all() for array in (*steps, *errors)):
        raise DataError(
            f"{model.name} has no distribution at these values, which lie on an edge or are "
            "infinite. With theta = 0 or c = 1, use egss."
        )
    return steps


def for_kernel(array: Floats, shape: tuple[int, ...]) -> Floats:
    """Broadcast an array into a contiguous copy. Any other layout would compile a kernel anew."""
    return np.array(np.broadcast_to(array, shape), order="C")
