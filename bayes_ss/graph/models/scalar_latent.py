"""The latent form of one population: the path X as a variable, and the rows given it.

    X[t] = slope[t] X[t - 1] + shift[t] + growth(exp X[t - 1]) + N(0, noise[t])

The first slope is 0, so the first shift and noise give the law of the start. Only a `Process` has
the nonlinear growth. `graph.nuts.traced_scalar` has the recorded twin.
"""

from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.distributions.transforms import Transform

from bayes_ss._arrays import Floats
from bayes_ss.data.observations import Observations
from bayes_ss.graph.approximations import path_through_data, tangent
from bayes_ss.graph.models.clones import CloneAxis
from bayes_ss.graph.models.inputs import Inputs
from bayes_ss.graph.models.observed import add_observed
from bayes_ss.graph.models.scalar_marginal import add_marginal, symbolic_steps
from bayes_ss.graph.ops.recurrence import accumulate, lagged
from bayes_ss.spec.model import Model, Steps, is_gaussian, observer
from bayes_ss.spec.priors import Tensor, Values
from bayes_ss.spec.process import Process


def add_latent(
    model: Model, data: Observations, values: Values, inputs: Inputs, axis: CloneAxis
) -> None:
    """Add the states `X` and the rows `y`, for each clone."""
    numbers = inputs.numbers
    observed_path = path_through_data(data, numbers["times"], x0=numbers.get("fixed_x0"))
    if is_gaussian(model) and model._constants.get("tau2") == 0:
        # Nothing is latent: the counts are the states, and the marginal is their density.
        pm.Deterministic("X", pt.as_tensor(observed_path), dims="time")
        add_marginal(model, values, inputs, dims="observation")
        return

    shape = (*axis.shape, observed_path.size)
    dims = (*axis.dims, "time")
    steps = symbolic_steps(model, values, inputs)
    if model._constants.get(model._process_variance) == 0:
        path = _run_process(model, values, steps.slope, steps.shift)
        states = pm.Deterministic("X", pt.broadcast_to(path, shape), dims=dims)
    else:
        update = _rough_update(model, values, steps, numbers, observed_path)
        states = _add_random_path(model, values, steps, update, shape, dims)
    if model.shared_error:
        states += pt.sqrt(values["omega2"]) * pm.Normal("shared_error", dims=dims)
    add_observed(
        observer(model),
        values,
        y=numbers["observed"],
        signal=states[..., numbers["time_index"]],
        effort=numbers["effort"],
        axis=axis,
    )


class _Update(NamedTuple):
    """A state given the state before and its own rows: ``slope X[t - 1] + shift + sd z``."""

    slope: Tensor  # (time,)
    shift: Tensor  # (time,)
    sd: Tensor  # (time,), without the first if that state is x0


class Guided(Transform):
    """Measures each state against where the state before and its own counts would put it.

    With little process noise this is the non-centred form, and with sharp counts the centred one,
    so NUTS meets no funnel in either case. It leaves out a first state that is x0.
    """

    name = "guided"
    ndim_supp = 1

    def __init__(self, first_random: int) -> None:
        self._first_random = first_random

    def forward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        """Turn a path into its coordinates z."""
        update = self._update(inputs)
        shocks = value - update.slope * lagged(value) - update.shift
        return shocks[..., self._first_random :] / update.sd

    def backward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        """Turn the coordinates into the path."""
        update = self._update(inputs)
        shocks = update.sd * value
        if self._first_random:
            shocks = pt.concatenate([pt.zeros_like(shocks[..., :1]), shocks], axis=-1)
        return accumulate(update.slope, update.shift + shocks)

    def log_jac_det(self, value: Tensor, *inputs: Tensor) -> Tensor:
        """Return the sum of the log deviations, for each clone."""
        return pt.zeros_like(value[..., 0]) + pt.log(self._update(inputs).sd).sum()

    @staticmethod
    def _update(inputs: tuple[Tensor, ...]) -> _Update:
        """PyMC passes the size of X and then its arguments, of which the update is the first."""
        _size, slope, shift, sd, *_ = inputs
        return _Update(slope, shift, sd)


def _rough_update(
    model: Model, values: Values, steps: Steps, numbers: Values, observed_path: Floats
) -> _Update:
    """Combine each transition, linearised near the data, with that time's own rows.

    w = 1 / (1 + noise * the precision of the rows)
    X[t] = w (slope X[t - 1] + shift) + (1 - w) observed_path[t] + sqrt(w noise) z[t]
    """
    slope, shift, noise = steps
    if isinstance(model, Process):
        before = np.r_[observed_path[0], observed_path[:-1]]
        growth = tangent(lambda x: model.growth(values, pt.as_tensor(np.exp(x)), pt), before)
        is_later = 1 - numbers["is_first"]
        slope = slope + is_later * growth.slope
        shift = shift + is_later * (growth.value - growth.slope * before)
    rows = numbers["count"]
    totals = np.bincount(numbers["time_index"], weights=numbers["observed"], minlength=rows.size)
    precision = (rows > 0) / observer(model)._log_variance(values, np.maximum(rows, 1), totals)
    weight = 1 / (1 + noise * precision)
    return _Update(
        slope=weight * slope,
        shift=weight * shift + (1 - weight) * observed_path,
        sd=pt.sqrt((noise * weight)[_first_random(model) :]),
    )


class _Arguments(NamedTuple):
    """The arguments of the distribution of X, which PyMC passes as one flat list."""

    update: _Update
    steps: Steps
    values: Values  # those that nonlinear growth needs


def _add_random_path(
    model: Model,
    values: Values,
    steps: Steps,
    update: _Update,
    shape: tuple[int, ...],
    dims: tuple[str, ...],
) -> Tensor:
    """Add `X` with the exact law of the process. The update gives only its transform and start."""
    first_random = _first_random(model)
    names = [] if model._is_linear else list(values)

    def unpack(arguments: tuple[Tensor, ...]) -> _Arguments:
        update_slope, update_shift, update_sd, slope, shift, noise, *rest = arguments
        return _Arguments(
            update=_Update(update_slope, update_shift, update_sd),
            steps=Steps(slope, shift, noise),
            values=dict(zip(names, rest, strict=False)),  # to `draw`, PyMC adds the size
        )

    def draw(*arguments: Tensor) -> Tensor:
        _, (slope, shift, noise), values = unpack(arguments)
        shocks = pt.sqrt(noise) * pm.Normal.dist(size=shape)
        return _run_process(model, values, slope, shift + shocks)

    def logp(path: Tensor, *arguments: Tensor) -> Tensor:
        _, (slope, shift, noise), values = unpack(arguments)
        before = lagged(path)
        shocks = (path - slope * before - shift)[..., first_random:]
        if isinstance(model, Process):
            shocks -= model.growth(values, pt.exp(before[..., first_random:]), pt)
        return pm.logp(pm.Normal.dist(0, pt.sqrt(noise[first_random:])), shocks).sum(axis=-1)

    def support_point(path: Tensor, size: Tensor, *arguments: Tensor) -> Tensor:
        update = unpack(arguments).update
        return pt.broadcast_to(accumulate(update.slope, update.shift), shape)

    # t is a time, and r a time whose state is random.
    argument_shapes = ["(t),(t),(r)", "(t),(t),(t)", *("()" for _ in names)]
    return pm.CustomDist(
        "X",
        *update,
        *steps,
        *(values[name] for name in names),
        dist=draw,
        logp=logp,
        support_point=support_point,
        signature=",".join(argument_shapes) + "->(t)",
        default_transform=Guided(first_random),
        dims=dims,
    )


def _run_process(model: Model, values: Values, slope: Tensor, pushes: Tensor) -> Tensor:
    """Return the path, given each time's shift plus its shock as (time,) or (clone, time)."""
    if not isinstance(model, Process):
        return accumulate(slope, pushes)
    names = list(values)

    def step(push: Tensor, before: Tensor, *parameters: Tensor) -> Tensor:
        growth = model.growth(dict(zip(names, parameters, strict=True)), pt.exp(before), pt)
        return before + growth + push

    first = pushes.T[0]
    later = pytensor.scan(
        step,
        sequences=pushes.T[1:],
        outputs_info=first,
        non_sequences=list(values.values()),
        return_updates=False,
    )
    return pt.concatenate([first[None], later]).T


def _first_random(model: Model) -> int:
    """Return the index of the first random state. Unless it is stationary, the start is x0."""
    return 0 if model.stationary else 1
