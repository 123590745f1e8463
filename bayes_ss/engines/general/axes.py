"""Axes for a likelihood of which nothing is known but the range of each parameter.

Laplace's method has no value where a variance is exactly 0, though the likelihood may peak there.
So an axis stops just short of such an **edge**, where the rest of the way changes nothing, and
stands for it. How near that is, and the scale of every axis, are measured:

1. A pilot ascent finds a point inside the ranges that suits the data.
2. From there, each positive parameter walks toward 0 and toward infinity. If the log-likelihood
   levels off, that end is an edge. Otherwise it is a **wall**.
"""

import math
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from bayes_ss._arrays import Floats
from bayes_ss._errors import EstimationError
from bayes_ss.engines.search.axes import Axis, between, closed_range, linear, logarithmic
from bayes_ss.engines.search.optimiser import BoxOptimiser
from bayes_ss.engines.search.surface import Peak
from bayes_ss.spec.evaluation import Evaluation, complex_step
from bayes_ss.spec.parameters import REAL, Domain
from bayes_ss.spec.priors import Tensor

# The pilot.
_REACH = 25.0  # of its logarithmic and logistic axes
_LEAST_CURVATURE = 0.01  # so that no direction has an infinite spread
_JITTER = 0.05  # of its start, which may be a saddle: loadings that are all 0 are one
_TOLERANCE = 1e-3

# The walks.
_STRIDE, _MOST_STRIDES = math.sqrt(10), 24
_LEVEL = 2e-5  # the log-likelihood has levelled off when a stride changes it by less
_FURTHER_STRIDES, _SAME_SLOPE = 6, 1e-3  # beyond that, and the share by which the slope may change
_FELT = 0.3  # an axis is linear near its edge until the log-likelihood has changed by so much
_DEEP, _STRIDES_TO_WALL = 1e5, 14  # a wall is put where it has dropped so far, or after so many
_INSET = 1e-7  # the share of a range with two ends that is left out at each
_UNITS_OF_A_RANGE = 4.0
_SPREAD_OF_STARTS = 1.5  # about the pilot, in the units of an axis


class Range(NamedTuple):
    """What is known beforehand of the quantity that an axis runs over."""

    domain: Domain
    start: float
    spread: float  # roughly that of its prior


# The log-likelihood at a value of each quantity. It takes those of `complex_step` too.
Loglik = Callable[[list[Tensor]], Evaluation]
Along = Callable[[Tensor], Evaluation]  # the same as one quantity varies


class Pilot(NamedTuple):
    """The peak of the likelihood as a density on axes that have no ends."""

    axes: list[Axis]
    position: Floats
    root: Floats  # times its transpose, the covariance there

    def values_at(self, position: Tensor) -> list[Tensor]:
        """Return the quantities."""
        return [axis.value(x) for axis, x in zip(self.axes, position, strict=True)]


def fly_pilot(ranges: list[Range], loglik: Loglik) -> Pilot:
    """Ascend the log-likelihood plus a logistic log-density, which falls toward every end."""
    axes = [_open_axis(each) for each in ranges]
    start = np.array([axis.coordinate(x.start) for axis, x in zip(axes, ranges, strict=True)])
    is_limited = np.array([each.domain != REAL for each in ranges])
    pilot = Pilot(axes, start, np.eye(start.size))
    if not ranges:  # everything is fixed, or is a mean
        return pilot

    def with_gradient(position: Floats) -> Peak:
        point = loglik(pilot.values_at(complex_step(position)))
        if not math.isfinite(point.loglik):
            return Peak(-math.inf, position, gradient=0 * position)
        away = is_limited * (position - start) / 2
        value = point.loglik - 2 * np.log(np.cosh(away)).sum()
        return Peak(value, position, gradient=point.gradient - np.tanh(away))

    optimiser = BoxOptimiser(axes, lambda x: with_gradient(x).loglik, with_gradient)
    jittered = start + _JITTER * np.random.default_rng(0).standard_normal(start.size)
    peak = optimiser.ascend(jittered, tolerance=_TOLERANCE)
    if not math.isfinite(peak.loglik):
        raise EstimationError(
            "The latent variables have no single most likely value at the model's starting point, "
            "so they cannot be integrated out. Check that each has a proper distribution, and "
            "that the initial values suit the data."
        )
    peak = optimiser.ascend(peak.position, tolerance=_TOLERANCE)  # now with the right curvature
    curvatures, directions = np.linalg.eigh(
        np.nan_to_num(optimiser.information(peak.position, np.arange(start.size)))
    )
    return Pilot(
        axes, peak.position, directions / np.sqrt(np.maximum(curvatures, _LEAST_CURVATURE))
    )


def log_jacobian(ranges: list[Range], position: Floats) -> float:
    """Return that of a pilot's axes, but for a constant."""
    ends = np.array([np.isfinite(each.domain).sum() for each in ranges])
    return float(position[ends == 1].sum() - 2 * np.log(np.cosh(position[ends == 2])).sum())


def measured_axes(ranges: Mapping[str, Range], pilot: Pilot, loglik: Loglik) -> dict[str, Axis]:
    """Lay out an axis for each quantity, about the pilot."""
    centre = pilot.values_at(pilot.position)
    deviations = np.linalg.norm(pilot.root, axis=1)
    axes = {}
    for index, (name, each) in enumerate(ranges.items()):

        def along(value: Tensor, index: int = index) -> Evaluation:
            return loglik([*centre[:index], value, *centre[index + 1 :]])

        if each.domain == REAL:
            axis = linear(centre[index], each.spread * min(2 * deviations[index], 1))
        elif np.isfinite(each.domain).all():
            axes[name] = _axis_with_two_ends(each.domain)
            continue
        else:
            axis = _axis_with_one_end(each.domain, centre[index], along)
        middle = axis.coordinate(centre[index])
        starts = np.clip(middle + _SPREAD_OF_STARTS * np.array([-1, 1]), axis.low, axis.high)
        axes[name] = axis._replace(starts=tuple(starts))
    return axes


def _open_axis(of: Range) -> Axis:
    if of.domain == REAL:
        return linear(of.start, of.spread)
    if np.isfinite(of.domain).all():
        return between(*of.domain, reach=_REACH / 2)
    edge, sign = _end_of(of.domain)
    middle = math.log(abs(of.start - edge))
    return _moved(logarithmic(middle - _REACH, middle + _REACH), edge, sign)


def _axis_with_two_ends(domain: Domain) -> Axis:
    inset = _INSET * (domain.high - domain.low)
    axis = closed_range(domain.low + inset, domain.high - inset, _UNITS_OF_A_RANGE)
    return axis._replace(edges={axis.low: domain.low, axis.high: domain.high})


def _axis_with_one_end(domain: Domain, centre: float, loglik: Along) -> Axis:
    edge, sign = _end_of(domain)
    near, far = (
        _walk(lambda distance: loglik(edge + sign * distance), abs(centre - edge), stride)
        for stride in (1 / _STRIDE, _STRIDE)
    )
    if near.is_edge:
        axis = _from_edge(near, far.end)
        edges = {axis.low: 0.0} | ({axis.high: math.inf} if far.is_edge else {})
    elif far.is_edge:
        axis = _from_edge(far, near.end)
        edges = {axis.low: math.inf}
    else:
        # A search tries the near wall, where the likelihood may have a spike.
        axis = logarithmic(math.log(near.end), math.log(far.end))
        axis, edges = axis._replace(submodels=(axis.low,)), {}
    return _moved(axis._replace(edges=edges), edge, sign)


class _Walk(NamedTuple):
    """What was found on the way to 0 or to infinity."""

    end: float
    is_edge: bool
    unit: float = math.nan  # where the log-likelihood begins to differ from that at an edge
    power: float = math.nan  # that of the quantity in which it is linear there


def _walk(loglik: Along, start: float, stride: float) -> _Walk:
    values, logliks = [start], [loglik(start).loglik]
    for _ in range(_MOST_STRIDES):
        further = loglik(values[-1] * stride).loglik
        if not math.isfinite(further):
            break
        values.append(values[-1] * stride)
        logliks.append(further)
        changes = abs(np.diff(logliks))
        if changes.size > 2 and changes[-1] < _LEVEL and changes[-2] < _STRIDE**4 * _LEVEL:
            # A variance changes it by the stride less each time, and a deviation by its square.
            is_deviation = changes[-2] > _STRIDE**1.5 * changes[-1]
            power = math.copysign(2 if is_deviation else 1, 1 - stride)
            is_felt = abs(np.array(logliks) - further) > _FELT
            unit = values[np.flatnonzero(is_felt).max(initial=0)]
            end = _nearest_sound(loglik, values[-1], stride, power)
            return _Walk(end, is_edge=True, unit=unit, power=power)
        if further < logliks[0] - _DEEP:
            break
    return _Walk(values[: _STRIDES_TO_WALL + 1][-1], is_edge=False)


def _nearest_sound(loglik: Along, end: float, stride: float, power: float) -> float:
    """Go on toward an edge until rounding shows in the slope, which is constant there.

    It shows soon if the states are centred. Other forms can go near enough to suit any values of
    the other parameters.
    """

    def slope(value: float) -> float:
        gradient = loglik(complex_step(np.array([value]))[0]).gradient
        return float(gradient[0] * value ** (1 - power)) if gradient.size else math.nan

    first = slope(end)
    for _ in range(_FURTHER_STRIDES):
        if not abs(slope(end * stride) - first) < _SAME_SLOPE * abs(first):
            break
        end *= stride
    return end


def _from_edge(walk: _Walk, other_end: float) -> Axis:
    """Return ``value^power = end^power + unit^power (exp(u) - 1)``."""
    floor = (walk.end / walk.unit) ** walk.power

    def coordinate(value: float) -> float:
        with np.errstate(all="ignore"):  # a value on an edge
            return float(np.log1p(max(np.float64(value / walk.unit) ** walk.power - floor, 0)))

    return Axis(
        value=lambda coordinate: walk.unit * (floor + np.expm1(coordinate)) ** (1 / walk.power),
        coordinate=coordinate,
        low=0.0,
        high=coordinate(other_end),
        starts=(0.0, 0.0),
    )


def _end_of(domain: Domain) -> tuple[float, int]:
    """Return the one finite end, and the direction from it into the range."""
    return (domain.low, 1) if math.isfinite(domain.low) else (domain.high, -1)


def _moved(axis: Axis, edge: float, sign: int) -> Axis:
    """Turn an axis of the distance from an end into one of the quantity."""
    return axis._replace(
        value=lambda coordinate: edge + sign * axis.value(coordinate),
        coordinate=lambda value: axis.coordinate(sign * (value - edge)),
        edges={place: edge + sign * distance for place, distance in axis.edges.items()},
    )
