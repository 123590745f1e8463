"""The posteriors of built-in models under their default priors, recorded without PyMC.

Each is the density of the PyMC model, in the same coordinates, to which the tests hold it: the
marginal as in `coordinates`, and the latent form as in `latent`.
"""

import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from bayes_ss._arrays import Floats
from bayes_ss.data.observations import Observations, time_means
from bayes_ss.graph.nuts.tails import as_logit, is_bounded
from bayes_ss.kernels.scalar.kalman import LOG_2PI
from bayes_ss.kernels.tape.interpreter import Tape
from bayes_ss.kernels.tape.posterior import latent_density, marginal_density
from bayes_ss.spec.model import Model, Steps, observer
from bayes_ss.spec.priors import Prior, Scales, Tensor, Values, with_converted
from bayes_ss.spec.process import Process
from bayes_ss.spec.series import Series, gaps_between, reference_step, rough_log_abundance
from bayes_ss.spec.tracing import Recorder, log_rising, softplus

# Roughly where the data put a mean, and how tightly, given the other parameters and earlier means.
Anchor = Callable[[Values], tuple[Tensor, Tensor]]


class Traced(NamedTuple):
    """A posterior, and how to read its draws."""

    density: Callable[..., int]
    tape: Tape
    arrays: list[Any]  # what the density takes besides
    centre: Floats  # of the parameters' coordinates, near which chains start
    names: list[str]
    reader: Tape  # gives those, and then the first clone's states
    times: Floats | None = None  # of the states


def traced_marginal(
    model: Model, series: Series, scales: Scales, priors: Mapping[str, Prior]
) -> Traced:
    """Record the prior and the law of one step, which the Kalman kernel takes."""
    recorder, values, terms = Recorder(), dict[str, Tensor](series.constants), []
    variables = {prior.on or name: prior for name, prior in priors.items()}
    places = {name: recorder.input() for name in variables}
    pair = [name for name in (model._process_variance, "tau2") if name in variables]
    pair = pair if len(pair) == 2 else []
    anchors = {
        prior.on or name: anchor
        for name, prior in priors.items()
        if (anchor := model.quantities[name].anchor) and model._is_anchored(name)
    }
    for parameter, name in zip(priors, variables, strict=True):
        if name in pair[1:] or is_bounded(model.quantities[parameter].domain):
            places[name], log_jacobian = as_logit(places[name], np)
            terms.append(log_jacobian)
    for name, prior in variables.items():
        if name not in (*pair, *anchors):
            values[name], log_jacobian = constrained(prior, centre_of(prior) + places[name])
            terms.append(log_jacobian)
    if pair:
        unit = dict.fromkeys(model.parameters, 1.0) | values
        step = _laws(model, unit, 1.0 if model._whole_steps else scales.gap)[1]
        size, split = places[pair[0]] + math.log(scales.change / 2), places[pair[1]]
        error = size - softplus(split)
        logs = [error + split - np.log(step.noise / (1 + step.slope)), error]
        values |= dict(zip(pair, map(np.exp, logs), strict=True))
        terms += logs
    for name, anchor in anchors.items():
        centre, width = anchor(scales, values)
        values[name] = centre + width * places[name]
        terms.append(np.log(width))
    terms += [prior.log_density(values[name]) for name, prior in variables.items()]
    values, gaps = with_converted(priors, values), gaps_between(model, series.times)
    gap = reference_step(model, gaps)
    start, later = _laws(model, values, gap)
    law = start.shift, start.noise, *later, values["tau2"], values.get("omega2", 0.0)
    return Traced(
        marginal_density,
        recorder.tape([sum(terms), *law]),
        [series.y, series.count, gaps / gap],
        np.zeros(len(places)),
        list(model.free),
        recorder.tape([values[name] for name in model.free]),
    )


def traced_latent(
    model: Model, data: Observations, series: Series, priors: Mapping[str, Prior]
) -> Traced:
    """Record the prior, and the density of one path and its rows."""
    recorder = Recorder()
    values, log_prior = traced_parameters(recorder, priors, series.constants)
    states, terms = _path(recorder, model, data, series, values)
    seen = states
    if model.shared_error:
        shocks = [recorder.input(is_own=True) for _ in states]
        seen = [x + np.sqrt(values["omega2"]) * z for x, z in zip(states, shocks, strict=True)]
        terms += [_normal(z, 0.0, 1.0) for z in shocks]
    for y, time, effort in zip(series.y, series.time_index, series.effort, strict=True):
        if observer(model).counts:
            terms.append(_count(y, seen[time] + math.log(effort), values.get("dispersion")))
        else:
            terms.append(_normal(y, seen[time], values["tau2"]))
    names = sampled_names(model, priors)
    return Traced(
        latent_density,
        recorder.tape([log_prior, _total(terms)]),
        [],
        np.array([centre_of(prior) for prior in priors.values()]),
        names,
        recorder.tape([*(values[name] for name in names), *states]),
        series.times,
    )


def sampled_names(model: Model, priors: Mapping[str, Prior]) -> list[str]:
    """Return the free parameters, and whatever else their priors are on."""
    return list(dict.fromkeys([*model.free, *(each.on for each in priors.values() if each.on)]))


def traced_parameters(
    recorder: Recorder,
    priors: Mapping[str, Prior],
    constants: Values,
    anchors: Mapping[str, Anchor] | None = None,
) -> tuple[dict[str, Tensor], Tensor]:
    """Return the values, with an input for each prior, and the log prior of those inputs."""
    values, total, anchors = dict(constants), 0.0, anchors or {}
    places = {name: recorder.input() for name in priors}
    for name in [*(name for name in priors if name not in anchors), *anchors]:
        value, log_jacobian = constrained(priors[name], places[name])
        if name in anchors:
            centre, width = anchors[name](values)
            value, log_jacobian = centre + width * value, np.log(width)
        values[priors[name].on or name] = value
        total += priors[name].log_density(value) + log_jacobian
    return with_converted(priors, values), total


def constrained(prior: Prior, place: Tensor) -> tuple[Tensor, Tensor]:
    """Return the value and the log Jacobian under PyMC's usual transform."""
    if prior.family == "Normal":
        return place, 0.0
    if prior.family != "Uniform":
        return np.exp(place), place
    low, high, excess = prior.arguments["lower"], prior.arguments["upper"], softplus(place)
    return low + (high - low) * np.exp(place - excess), math.log(high - low) + place - 2 * excess


def centre_of(prior: Prior) -> float:
    """Return the coordinate of the point at which PyMC starts a prior."""
    given = prior.arguments
    if prior.family == "Exponential":
        return -math.log(given["lam"])
    if prior.family == "HalfNormal":
        return math.log(given["sigma"])
    return given.get("mu", 0.0) + (given["sigma"] ** 2 / 2 if prior.family == "LogNormal" else 0)


def _laws(model: Model, values: Values, gap: float) -> tuple[Steps, Steps]:
    with np.errstate(all="ignore"):  # a derived quantity need not exist at what is fixed
        return model._start_and_transition(values, gap, np)


def _path(
    recorder: Recorder, model: Model, data: Observations, series: Series, values: Values
) -> tuple[list[Tensor], list[Tensor]]:
    """Return the states, each measured against its guide, and the terms of their density."""
    means = time_means(data, rough_log_abundance(data))
    means[0] = series.constants.get("x0", means[0])
    rough = np.interp(series.times, data.times, means)
    totals = np.bincount(series.time_index, series.y, series.count.size)
    gaps = gaps_between(model, series.times)
    laws = {gap: _laws(model, values, gap) for gap in np.unique(gaps)}
    is_random = series.constants.get(model._process_variance) != 0
    state: Tensor = 0.0
    states, terms = [], []
    for i, count in enumerate(series.count):
        slope, shift, noise = laws[gaps[i]][i > 0]
        mean = guess = slope * state + shift
        if i and isinstance(model, Process):
            up, down = (model.growth(values, math.exp(rough[i - 1] + x), np) for x in (0.05, -0.05))
            guess += (up + down) / 2 + (up - down) / 0.1 * (state - rough[i - 1])
            mean += model.growth(values, np.exp(state), np)
        state = mean
        if is_random and (i or model.stationary):
            error = observer(model)._log_variance(values, max(count, 1), totals[i])
            kept = 1 / (1 + noise / error) if count else 1.0
            scale = np.sqrt(noise * kept)
            state = kept * guess + (1 - kept) * rough[i] + scale * recorder.input(is_own=True)
            terms += [_normal(state, mean, noise), [np.log(scale)]]
        states.append(state)
    return states, terms


def _normal(x: Tensor, mean: Tensor, variance: Tensor) -> list[Tensor]:
    return [(x - mean) ** 2 * (-0.5 / variance), -0.5 * (LOG_2PI + np.log(variance))]


def _count(y: float, log_mean: Tensor, dispersion: Tensor) -> list[Tensor]:
    terms, mean = [y * log_mean, -math.lgamma(y + 1)], np.exp(log_mean)
    if dispersion is None:
        return [*terms, -mean]
    k = 1 / dispersion
    return [*terms, (-y - k) * np.log1p(dispersion * mean), log_rising(y, k)]


def _total(terms: list[list[Tensor]]) -> Tensor:
    """Add up, starting with what all clones share, which is then summed only once."""
    flat = (term for each in terms for term in each)
    return sum(sorted(flat, key=lambda term: getattr(term, "is_own", -1)))
