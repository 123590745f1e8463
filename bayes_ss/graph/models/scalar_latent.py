"""The process X(t) as a variable of the model, and the observations given it."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.distributions.transforms import Transform

from bayes_ss.data.observations import Observations, time_means
from bayes_ss.graph.models.inputs import Inputs
from bayes_ss.graph.models.observed import add_observed
from bayes_ss.graph.models.scalar_marginal import add_marginal, symbolic_steps
from bayes_ss.graph.ops.recurrence import accumulate, lagged
from bayes_ss.spec.model import Model, Steps, is_gaussian, observer
from bayes_ss.spec.priors import Tensor, Values
from bayes_ss.spec.process import Process
from bayes_ss.spec.series import rough_log_abundance


class Guided(Transform):
    """Measures each state against where the state before and its own counts would put it.

    With little process noise this is the non-centred form, and with sharp counts the centred one,
    so NUTS meets no funnel in either case. It leaves out a first state that is x0.
    """

    name = "guided"
    ndim_supp = 1

    def __init__(self, first_random: int) -> None:
        self._first = first_random

    def forward(
        self,
        value: Tensor,
        size: Tensor,
        slope: Tensor,
        shift: Tensor,
        scale: Tensor,
        *rest: Tensor,
    ) -> Tensor:
        """Standardise a path."""
        return (value - slope * lagged(value) - shift)[..., self._first :] / scale

    def backward(
        self,
        value: Tensor,
        size: Tensor,
        slope: Tensor,
        shift: Tensor,
        scale: Tensor,
        *rest: Tensor,
    ) -> Tensor:
        """Rebuild it."""
        shocks = scale * value
        if self._first:
            shocks = pt.concatenate([pt.zeros_like(shocks[..., :1]), shocks], axis=-1)
        return accumulate(slope, shift + shocks)

    def log_jac_det(
        self,
        value: Tensor,
        size: Tensor,
        slope: Tensor,
        shift: Tensor,
        scale: Tensor,
        *rest: Tensor,
    ) -> Tensor:
        """Return the log of the product of the scales."""
        return pt.zeros_like(value[..., 0]) + pt.log(scale).sum()


def add_latent(
    model: Model, data: Observations, values: Values, inputs: Inputs, clones: int
) -> None:
    """Add the states `X` and the observations `y`, with a row for each clone."""
    lead, copies = (("clone",), (clones,)) if clones > 1 else ((), ())
    times = np.array(pm.modelcontext(None).coords["time"])
    means = time_means(data, rough_log_abundance(data))
    means[0] = inputs.numbers.get("fixed_x0", means[0])
    rough, shape = np.interp(times, data.times, means), (*copies, times.size)
    if is_gaussian(model) and model._constants.get("tau2") == 0:
        # Nothing is latent: the counts are the states, and the marginal is their density.
        pm.Deterministic("X", pt.as_tensor(rough), dims="time")
        add_marginal(model, values, inputs, "observation")
        return
    steps = symbolic_steps(model, values, inputs)
    if model._constants.get(model._process_variance) == 0:
        path = pt.broadcast_to(_forward(model, values, steps.slope, steps.shift), shape)
        states = pm.Deterministic("X", path, dims=(*lead, "time"))
    else:
        guide = _guide(model, values, steps, inputs.numbers, rough)
        states = _random_path(model, values, steps, guide, shape, (*lead, "time"))
    if model.shared_error:
        states += pt.sqrt(values["omega2"]) * pm.Normal("shared_error", dims=(*lead, "time"))
    add_observed(
        observer(model),
        values,
        states[..., inputs.numbers["time_index"]],
        inputs.numbers["effort"],
        observed=np.tile(inputs.numbers["observed"], (*copies, 1)),
        dims=(*lead, "observation"),
    )


def _forward(model: Model, values: Values, slope: Tensor, shocks: Tensor) -> Tensor:
    """Return the path that some shocks lead to."""
    if not isinstance(model, Process):
        return accumulate(slope, shocks)
    names = list(values)

    def step(shock: Tensor, before: Tensor, *given: Tensor) -> Tensor:
        return (
            before + model.growth(dict(zip(names, given, strict=True)), pt.exp(before), pt) + shock
        )

    first = shocks.T[0]
    later = pytensor.scan(step, shocks.T[1:], first, list(values.values()), return_updates=False)
    return pt.concatenate([first[None], later]).T


def _guide(model: Model, values: Values, steps: Steps, numbers: Values, rough: Tensor) -> Steps:
    """Combine each transition, straightened near the data, with that time's own counts."""
    slope, shift, noise = steps
    if isinstance(model, Process):
        near, is_later = np.r_[rough[0], rough[:-1]], 1 - numbers["is_first"]
        up, down = (
            model.growth(values, pt.as_tensor(np.exp(near + move)), pt) for move in (0.05, -0.05)
        )
        bend = (up - down) / 0.1
        slope, shift = slope + is_later * bend, shift + is_later * ((up + down) / 2 - bend * near)
    count = numbers["count"]
    total = np.bincount(numbers["time_index"], numbers["observed"], count.size)
    precision = (count > 0) / observer(model)._log_variance(values, np.maximum(count, 1), total)
    kept = 1 / (1 + noise * precision)
    scale = pt.sqrt((noise * kept)[0 if model.stationary else 1 :])
    return Steps(kept * slope, kept * shift + (1 - kept) * rough, scale)


def _random_path(
    model: Model, values: Values, steps: Steps, guide: Steps, shape: tuple[int, ...], dims: Tensor
) -> Tensor:
    first, names = 0 if model.stationary else 1, [] if model._is_linear else list(values)

    def unpack(arguments: tuple[Tensor, ...]) -> tuple[Steps, Values]:
        return Steps(*arguments[3:6]), dict(zip(names, arguments[6:], strict=False))

    def draw(*arguments: Tensor) -> Tensor:
        (slope, shift, noise), given = unpack(arguments)
        return _forward(model, given, slope, shift + pt.sqrt(noise) * pm.Normal.dist(size=shape))

    def logp(path: Tensor, *arguments: Tensor) -> Tensor:
        (slope, shift, noise), given = unpack(arguments)
        before = lagged(path)
        shocks = (path - slope * before - shift)[..., first:]
        if isinstance(model, Process):
            shocks -= model.growth(given, pt.exp(before[..., first:]), pt)
        return pm.logp(pm.Normal.dist(0, pt.sqrt(noise[first:])), shocks).sum(axis=-1)

    def support_point(
        path: Tensor, size: Tensor, slope: Tensor, shift: Tensor, *rest: Tensor
    ) -> Tensor:
        return pt.broadcast_to(accumulate(slope, shift), shape)

    return pm.CustomDist(
        "X",
        *guide,
        *steps,
        *(values[name] for name in names),
        dist=draw,
        logp=logp,
        support_point=support_point,
        signature="(t),(t),(r),(t),(t),(t)" + ",()" * len(names) + "->(t)",
        default_transform=Guided(first),
        dims=dims,
    )
