"""The marginal and restricted forms of one population, in which X is integrated out."""

from collections.abc import Callable
from itertools import combinations
from typing import NamedTuple

import pymc as pm
import pytensor.tensor as pt

from bayes_ss.graph.models.inputs import Inputs
from bayes_ss.graph.ops.recurrence import accumulate
from bayes_ss.graph.ops.scalar_kalman import KalmanLaw, kalman_loglik
from bayes_ss.kernels.densities import LOG_2PI
from bayes_ss.spec.model import Model, Steps
from bayes_ss.spec.priors import Tensor, Values


def symbolic_steps(model: Model, values: Values, inputs: Inputs) -> Steps:
    """Return the starting law and the transitions, each field a PyTensor vector over time."""
    return model._steps(values, inputs["gap"], inputs["is_first"], pt)


class _Arguments(NamedTuple):
    """The arguments of the distribution of y, which PyMC passes as one flat list."""

    # A draw needs the transition at each time,
    slope: Tensor
    shift: Tensor
    noise: Tensor
    time_index: Tensor
    # and the density only the law of one step, which the filter compounds.
    clones: Tensor
    rows_per_time: Tensor
    steps: Tensor
    law: KalmanLaw

    @classmethod
    def unpack(cls, arguments: tuple[Tensor, ...]) -> "_Arguments":
        slope, shift, noise, time_index, clones, rows_per_time, steps, *law = arguments
        return cls(slope, shift, noise, time_index, clones, rows_per_time, steps, KalmanLaw(*law))


def add_marginal(model: Model, values: Values, inputs: Inputs, dims: str | None) -> None:
    """Add the observed log abundances `y`, as one multivariate normal."""

    def draw(*arguments_and_size: Tensor) -> Tensor:
        arguments = _Arguments.unpack(arguments_and_size[:-1])
        pushes = pm.Normal.dist(arguments.shift, pt.sqrt(arguments.noise))
        path = accumulate(arguments.slope, pushes)
        if model.shared_error:
            path = pm.Normal.dist(path, pt.sqrt(arguments.law.omega2))
        return pm.Normal.dist(path[arguments.time_index], pt.sqrt(arguments.law.tau2))

    def logp(y: Tensor, *flat_arguments: Tensor) -> Tensor:
        arguments = _Arguments.unpack(flat_arguments)
        loglik = kalman_loglik(y, arguments.rows_per_time, arguments.steps, *arguments.law)
        return arguments.clones * loglik

    law = _kalman_law(model, values, inputs)
    pm.CustomDist(
        "y",
        *symbolic_steps(model, values, inputs),
        inputs["time_index"],
        inputs["clones"],
        inputs["count"],
        inputs["steps"],
        *law,
        dist=draw,
        logp=logp,
        signature="(t),(t),(t),(n),(),(t),(t),(),(),(),(),(),(),()->(n)",  # t times and n rows
        observed=inputs["observed"],
        dims=dims,
    )


def add_restricted(model: Model, values: Values, inputs: Inputs, means: list[str]) -> None:
    """Add the likelihood with the means integrated out, and their GLS estimates.

    Write each of the p means as origin + b unit. The log-likelihood is exactly quadratic in b,

        l(b) = l(0) + score' b - b' information b / 2

    so the estimate is b = information^-1 score, and the integral over b has the log

        l(0) + (score' estimate + p ln(2 pi) - ln det information) / 2
    """
    origin, unit = _origins_and_units(model, values, inputs, means)

    def values_at(moves: dict[str, int]) -> Values:
        moved = {name: origin[name] + move * unit[name] for name, move in moves.items()}
        return {**values, **origin, **moved}

    def loglik_at(moves: dict[str, int]) -> Tensor:
        law = _kalman_law(model, values_at(moves), inputs)
        return kalman_loglik(inputs["observed"], inputs["count"], inputs["steps"], *law)

    at_origin, score, information = _quadratic(loglik_at, means)
    estimate = pt.linalg.solve(information, score)
    log_integral = at_origin + 0.5 * (
        score @ estimate + len(means) * LOG_2PI - pt.log(pt.linalg.det(information))
    )

    # Change from the measure of b to that of REML's usual constant.
    if model._has_stationary_law and not model.stationary:
        # The design depends on the memory, so the contrasts are made orthonormal.
        steps = symbolic_steps(model, values_at({}), inputs)
        shifts = [symbolic_steps(model, values_at({name: 1}), inputs).shift for name in means]
        pushes = pt.stack([shift - steps.shift for shift in shifts])
        design = accumulate(steps.slope, pushes).T[inputs["time_index"]]  # (row, mean)
        log_integral += 0.5 * pt.log(pt.linalg.det(design.T @ design))
    elif model.stationary and "a" in means:
        # A stationary gss is integrated over its long-run mean, whose unit is the spread.
        log_integral += sum(pt.log(inputs["data_spread"]) for _ in means)
    else:
        log_integral += sum(pt.log(unit[name]) for name in means)

    pm.Potential("restricted_loglik", inputs["clones"] * log_integral)
    for i, name in enumerate(means):
        pm.Deterministic(name, origin[name] + estimate[i] * unit[name])


def _kalman_law(model: Model, values: Values, inputs: Inputs) -> KalmanLaw:
    step = pt.constant(1.0, dtype="float64") if model._whole_steps else inputs["step"]
    start, transition = model._start_and_transition(values, step, pt)
    law = KalmanLaw(
        start_mean=start.shift,
        start_variance=start.noise,
        slope=transition.slope,
        shift=transition.shift,
        noise=transition.noise,
        tau2=values["tau2"],
        omega2=values.get("omega2", 0.0),
    )
    return KalmanLaw(*(pt.cast(scalar, "float64") for scalar in law))


class _Frame(NamedTuple):
    """A usual value and a usual change for each mean, so that differences lose few digits."""

    origin: dict[str, Tensor]
    unit: dict[str, Tensor]


def _origins_and_units(model: Model, values: Values, inputs: Inputs, means: list[str]) -> _Frame:
    centre = inputs["data_centre"]
    spread = inputs["data_spread"]
    origin = dict.fromkeys(means, centre)
    unit = dict.fromkeys(means, spread)
    if "a" in means:  # the intercept, which is (1 - c) times the long-run mean
        origin["a"] = centre * (1 - values["c"])
        if model.stationary:
            unit["a"] = spread * (1 - values["c"])
    elif "mu" in means and not model._has_stationary_law:  # a drift
        origin["mu"] = 0.0
        unit["mu"] = spread / inputs["data_span"]
    return _Frame(origin, unit)


class _Quadratic(NamedTuple):
    """A quadratic function at 0."""

    value: Tensor
    score: Tensor  # (mean,): its gradient
    information: Tensor  # (mean, mean): minus its Hessian


def _quadratic(function: Callable[[dict[str, int]], Tensor], names: list[str]) -> _Quadratic:
    """Determine a quadratic by differences of one unit, which for a quadratic are exact."""
    value = function({})
    above = {name: function({name: 1}) for name in names}
    below = {name: function({name: -1}) for name in names}
    entries = {(name, name): 2 * value - above[name] - below[name] for name in names}
    for one, other in combinations(names, 2):
        both = function({one: 1, other: 1})
        entries[one, other] = entries[other, one] = above[one] + above[other] - both - value
    rows = [pt.stack([entries[row, column] for column in names]) for row in names]
    score = pt.stack([(above[name] - below[name]) / 2 for name in names])
    return _Quadratic(value, score, information=pt.stack(rows))
