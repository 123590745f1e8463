"""Record the posterior of a built-in model of one population, under its default priors.

Each function here is the twin of a PyMC model (`traced_target` says why there are twins). It has
the same density in the same coordinates, which `coordinates` explains:

    traced_marginal    `models.scalar_coordinates` with `models.scalar_marginal`
    traced_latent      `models.scalar_latent`

The code reads like arithmetic on numbers, but whatever depends on `recorder.input()` is a symbol.
So a loop is unrolled onto the tape, and no branch may ask about a parameter's value.
"""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from bayes_ss.data.observations import Observations
from bayes_ss.graph.approximations import path_through_data, tangent
from bayes_ss.graph.nuts.coordinates import is_bounded, stretched_logit
from bayes_ss.graph.nuts.traced_priors import (
    anchored,
    constrained,
    prior_centre,
    sampled_names,
    traced_parameters,
)
from bayes_ss.graph.nuts.traced_target import Traced
from bayes_ss.kernels.densities import LOG_2PI
from bayes_ss.kernels.tape.posterior import latent_density, marginal_density
from bayes_ss.spec.model import Model, Steps, observer
from bayes_ss.spec.priors import Prior, Scales, Tensor, Values, with_converted
from bayes_ss.spec.process import Process
from bayes_ss.spec.series import Series, gaps_between, reference_step
from bayes_ss.spec.tracing import Recorder, Symbol, log_rising, softplus

# The terms of a log-density. They are kept apart until the end, so that `_total` can order them.
Terms = list[Tensor]


class _Laws(NamedTuple):
    """The law of the first state, whose slope is 0, and that of a later one given the last."""

    start: Steps
    transition: Steps


class _Parameters(NamedTuple):
    """The parameters as functions of their coordinates."""

    values: dict[str, Tensor]
    terms: Terms  # the log priors and the log Jacobians


class _Path(NamedTuple):
    """One clone's states as functions of its coordinates."""

    states: list[Tensor]  # (time,)
    terms: Terms  # the log-densities of the transitions, and the log Jacobians


def traced_marginal(
    model: Model, series: Series, scales: Scales, priors: Mapping[str, Prior]
) -> Traced:
    """Record the marginal form, in which a position u holds only the parameters.

        ln p(u) = ln prior(theta) + ln |d theta / du| + K ln L(theta)

    The tape gives the first two terms, and the seven numbers from which the Kalman kernel gets L.
    """
    recorder = Recorder()
    values, prior_terms = _marginal_parameters(recorder, model, series.constants, scales, priors)
    gaps = gaps_between(model, series.times)
    step = reference_step(model, gaps)
    start, transition = _laws(model, values, step)
    kalman_law = [
        start.shift,
        start.noise,
        transition.slope,
        transition.shift,
        transition.noise,
        values["tau2"],
        values.get("omega2", 0.0),  # the error that one time's rows share
    ]
    return Traced(
        density=marginal_density,
        tape=recorder.tape([sum(prior_terms), *kalman_law]),
        arrays=[series.y, series.count, gaps / step],
        centre=np.zeros(len(priors)),
        names=list(model.free),
        reader=recorder.tape([values[name] for name in model.free]),
    )


def traced_latent(
    model: Model, data: Observations, series: Series, priors: Mapping[str, Prior]
) -> Traced:
    """Record the latent form, in which a position holds the parameters u and each clone's z_k.

        ln p(u, z) = ln prior(theta) + ln |d theta / du|
                     + sum_k [ ln p(X_k | theta) + ln |dX_k / dz_k| + ln p(y | X_k, theta) ]

    The tape gives the first line, and one term of the sum. Each z_k has a coordinate for each
    random state, and then one for each time's shared error, if the model has that.
    """
    recorder = Recorder()
    values, log_prior = traced_parameters(recorder, priors, series.constants, anchors={})
    states, terms = _path(recorder, model, data, series, values)

    signals = states  # what the rows of each time measure
    if model.shared_error:
        shocks = [recorder.input(is_own=True) for _ in states]
        shared_sd = np.sqrt(values["omega2"])
        signals = [state + shared_sd * shock for state, shock in zip(states, shocks, strict=True)]
        for shock in shocks:
            terms += _normal_terms(shock, mean=0.0, variance=1.0)
    for y, time, effort in zip(series.y, series.time_index, series.effort, strict=True):
        terms += _row_terms(model, values, y, signals[time], effort)

    names = sampled_names(model, priors)
    return Traced(
        density=latent_density,
        tape=recorder.tape([log_prior, _total(terms)]),
        arrays=[],
        centre=np.array([prior_centre(prior) for prior in priors.values()]),
        names=names,
        reader=recorder.tape([*(values[name] for name in names), *states]),
        times=series.times,
    )


def _marginal_parameters(
    recorder: Recorder, model: Model, constants: Values, scales: Scales, priors: Mapping[str, Prior]
) -> _Parameters:
    """Add an input for each prior, and map it to its value. Each is near 0 for typical data."""
    # By the name of what has the coordinate: the parameter, or the quantity that its prior is on.
    prior_of = {prior.on or name: prior for name, prior in priors.items()}
    parameter_of = {prior.on or name: model.quantities[name] for name, prior in priors.items()}
    coordinates = {name: recorder.input() for name in prior_of}
    # The pair is the two variances. The data tell their total well, and its split poorly.
    has_pair = model._process_variance in prior_of and "tau2" in prior_of
    pair = (model._process_variance, "tau2") if has_pair else ()
    # An anchor says roughly where the data put a mean, and how tightly, given the others.
    anchors = {
        name: parameter.anchor
        for name, parameter in parameter_of.items()
        if parameter.anchor is not None and model._is_anchored(parameter.name)
    }
    values = dict(constants)
    terms: Terms = []

    # 1. Shorten the tails of every logit. The pair keeps its split under the name of tau2.
    for name, parameter in parameter_of.items():
        if is_bounded(parameter.domain) or (has_pair and name == "tau2"):
            coordinates[name], log_jacobian = stretched_logit(coordinates[name], np)
            terms.append(log_jacobian)

    # 2. The parameters that depend on no other, about the centres of their priors.
    for name, prior in prior_of.items():
        if name not in pair and name not in anchors:
            values[name], log_jacobian = constrained(prior, prior_centre(prior) + coordinates[name])
            terms.append(log_jacobian)

    # 3. The two variances, which need c or theta to turn the noise of a step into a change.
    if has_pair:
        log_variances = _log_variances(
            model,
            scales,
            values,
            size=coordinates[model._process_variance],
            split=coordinates["tau2"],
        )
        for name, log_variance in log_variances.items():
            values[name] = np.exp(log_variance)
            terms.append(log_variance)

    # 4. The means, whose anchors need the variances.
    for name, anchor in anchors.items():
        centre, width = anchor(scales, values)
        values[name], log_jacobian = anchored(centre, width, coordinates[name])
        terms.append(log_jacobian)

    terms += [prior.log_density(values[name]) for name, prior in prior_of.items()]
    return _Parameters(with_converted(priors, values), terms)


def _log_variances(
    model: Model, scales: Scales, values: Values, size: Tensor, split: Tensor
) -> dict[str, Tensor]:
    """Return the logs of the pair of variances, by name. `coordinates` has the equations."""
    with_unit_variance = {**dict.fromkeys(model.parameters, 1.0), **values}
    usual_gap = 1.0 if model._whole_steps else scales.gap
    step = _laws(model, with_unit_variance, usual_gap).transition
    log_total = size + math.log(scales.change / 2)
    log_error = log_total - softplus(split)
    log_process = log_error + split - np.log(step.noise / (1 + step.slope))
    return {model._process_variance: log_process, "tau2": log_error}


def _path(
    recorder: Recorder, model: Model, data: Observations, series: Series, values: Values
) -> _Path:
    """Add an input z for each random state, and map it through a rough Kalman update: a guide.

    The state before predicts this one, with the variance `noise`. The rows of this time put it at
    `observed`, with roughly the variance `error`. Then

        w = 1 / (1 + noise / error)
        X = w prediction + (1 - w) observed + sqrt(w noise) z

    With little process noise this is the non-centred form, and with sharp counts the centred one,
    so NUTS meets no funnel in either case. Nonlinear growth is linearised in the prediction only:
    the density has the exact mean.
    """
    observed = path_through_data(data, series.times, x0=series.constants.get("x0"))
    totals = np.bincount(series.time_index, weights=series.y, minlength=series.count.size)
    gaps = gaps_between(model, series.times)
    laws = {gap: _laws(model, values, gap) for gap in np.unique(gaps)}
    has_noise = series.constants.get(model._process_variance) != 0

    states: list[Tensor] = []
    terms: Terms = []
    for t, rows in enumerate(series.count):
        is_first = t == 0
        before = 0.0 if is_first else states[-1]
        slope, shift, noise = laws[gaps[t]].start if is_first else laws[gaps[t]].transition
        mean = prediction = slope * before + shift
        if isinstance(model, Process) and not is_first:
            growth = tangent(lambda x: model.growth(values, math.exp(x), np), observed[t - 1])
            prediction += growth.value + growth.slope * (before - observed[t - 1])
            mean += model.growth(values, np.exp(before), np)

        is_x0 = is_first and not model.stationary
        if is_x0 or not has_noise:
            states.append(mean)
            continue
        error = observer(model)._log_variance(values, max(rows, 1), totals[t])
        weight = 1 / (1 + noise / error) if rows else 1.0
        sd = np.sqrt(noise * weight)
        state = weight * prediction + (1 - weight) * observed[t] + sd * recorder.input(is_own=True)
        states.append(state)
        terms += _normal_terms(state, mean, noise)
        terms.append(np.log(sd))
    return _Path(states, terms)


def _laws(model: Model, values: Values, gap: float) -> _Laws:
    with np.errstate(all="ignore"):  # a derived quantity need not exist at what is fixed
        return _Laws(*model._start_and_transition(values, gap, np))


def _row_terms(model: Model, values: Values, y: float, signal: Tensor, effort: float) -> Terms:
    """Return the log-density of one row, given the log abundance that it measures."""
    law = observer(model)
    if not law.counts:
        return _normal_terms(y, mean=signal, variance=values["tau2"])
    log_mean = signal + math.log(effort)
    if "dispersion" in values:
        return _negative_binomial_terms(y, log_mean, values["dispersion"])
    return [law.log_density(values, y, log_mean, np)]


def _normal_terms(x: Tensor, mean: Tensor, variance: Tensor) -> Terms:
    return [(x - mean) ** 2 * (-0.5 / variance), -0.5 * (LOG_2PI + np.log(variance))]


def _negative_binomial_terms(y: float, log_mean: Tensor, dispersion: Tensor) -> Terms:
    """Return the density of `spec.observation.negative_binomial`, in operations that a tape has.

    The law's own cannot be recorded: it branches on whether the dispersion is 0, and calls the
    beta function. Here the dispersion is always positive, and the tape has `log_rising`.
    """
    terms = [y * log_mean, -math.lgamma(y + 1)]
    mean = np.exp(log_mean)
    shape = 1 / dispersion
    return [*terms, (-y - shape) * np.log1p(dispersion * mean), log_rising(y, shape)]


def _total(terms: Terms) -> Tensor:
    """Add up the plain numbers, then what all clones share, and last what depends on the path.

    The first cost nothing, and the second are summed only once however many clones there are.
    """
    numbers = [term for term in terms if not isinstance(term, Symbol)]
    symbols = [term for term in terms if isinstance(term, Symbol)]
    shared = [term for term in symbols if not term.is_own]
    of_path = [term for term in symbols if term.is_own]
    return sum([*numbers, *shared, *of_path])
