"""Profile likelihoods, and the intervals that they give."""

import math
from collections.abc import Callable
from functools import cache
from statistics import NormalDist

import numpy as np
import pandas as pd
import scipy
from numpy.typing import ArrayLike

from bayes_ss._arrays import Floats
from bayes_ss._errors import DataError, EstimationError, check_choice, check_count
from bayes_ss.engines.search.profile_scale import ProfileScale
from bayes_ss.engines.search.surface import LIKELIHOODS, Mode, ProfilePoint, Surface
from bayes_ss.inference.maximum import keep_highest
from bayes_ss.inference.result import Fit, engine_of, fit_of

# A gain this large over the maximum is no rounding, and has restarted the search.
_BEATEN = 2e-3
_JUMP = 0.05


def cutoff(level: float, dimensions: int = 1) -> float:
    """Return how far below its maximum a log-likelihood may lie inside a confidence region."""
    return (
        NormalDist().inv_cdf((1 + level) / 2) ** 2 / 2 if dimensions == 1 else -math.log1p(-level)
    )


def has_profile(fit: Fit) -> bool:
    """Tell whether a fit maximised a likelihood that is bounded, or has a bounded stand-in."""
    return fit.method in LIKELIHOODS and _bounded_surface(fit) is not None


class Profiler:
    """The profiles of one fit. One that finds a higher maximum moves the fit to it."""

    def __init__(self, fit: Fit) -> None:
        if fit.method not in LIKELIHOODS:
            raise DataError(f"A {fit.method} fit has no profile likelihood. Fit by ml or reml.")
        if (surface := _bounded_surface(fit)) is None:
            raise EstimationError(
                "This likelihood is unbounded, so it has no profile. Fix the start, or if rows "
                "were entered twice, remove the copies."
            )
        self.fit, self.surface = fit, surface
        keep_highest(fit, surface)  # a saved fit may be from a weaker search

    @property
    def modes(self) -> list[Mode]:
        """The local maxima that are known so far."""
        return self.surface.finite_modes()

    @property
    def highest(self) -> float:
        """The maximum of the likelihood that is profiled."""
        return self.modes[0].loglik

    def can_profile(self, name: str) -> bool:
        """Tell whether a quantity is defined at the maximum and can be held by itself."""
        return self.surface.can_hold(name) and not math.isnan(self.modes[0].values[name])

    def interval(self, name: str, level: float) -> tuple[float, float]:
        """Return the outermost values inside the region, or the edges where it reaches them."""
        line, modes = self.surface.scale(name), self.modes
        highest = modes[0].loglik
        # Each separate piece of the region holds a peak, so start from the outermost peaks.
        inside = [mode.values[name] for mode in modes if mode.loglik > highest - cutoff(level)]
        places = [line.coordinate(value) for value in inside if not math.isnan(value)]
        if len(places) < len(inside):  # a peak with c < 0 lies beyond any theta or beta2
            places.append(line.reach)

        def excess(place: float) -> ProfilePoint:
            # The root of the drop is nearly straight, so interpolating it takes few steps.
            loglik, converged = self.at({name: line.value(place)})
            root = math.sqrt(min(max(highest - loglik, 0.0), 100.0))
            return ProfilePoint(math.sqrt(cutoff(level)) - root, converged)

        limits = _limit(line, excess, min(places), -1), _limit(line, excess, max(places), 1)
        return self.interval(name, level) if self.highest > highest + _BEATEN else limits

    def grid(self, name: str, points: int) -> Floats:
        """Return values that span more than the 95% interval, or much of an open one."""
        line = self.surface.scale(name)
        low, high = self.interval(name, 0.999)
        # A long, low shoulder would otherwise squeeze the peak into a corner.
        inner = [line.coordinate(limit) for limit in self.interval(name, 0.95)]
        if math.isinf(line.domain.low) and inner[0] > -line.reach:
            low = max(low, line.value(inner[0] - 1))
        if math.isinf(line.domain.high) and inner[1] < line.reach:
            high = min(high, line.value(inner[1] + 1))
        peaks = [mode.values[name] for mode in self.modes if mode.loglik > self.highest - 4]
        places = [line.coordinate(value) for value in peaks]
        middle = [place for place in places if abs(place) < line.reach] or [0.0]
        if math.isinf(low):
            low = line.value(min(min(middle), 0.0) - (4 if high > 0 else 3))
        if math.isinf(high):
            high = line.value(max(max(middle), line.coordinate(low), 0.0) + (4 if low < 0 else 3))
        # Squaring crowds the points toward 0, where variances and rates change the most.
        share = np.linspace(0, 1, points) ** (2 if line.domain == (0, math.inf) else 1)
        return low + (high - low) * share

    def at(self, held: dict[str, float]) -> ProfilePoint:
        """Return the profile at values that may lie on an edge."""
        for name in {"kappa", "lambda"} & set(held):
            held[name] = max(held[name], math.ulp(0.0))
        height = self.surface.profile(held)
        if height.loglik > self.fit.loglik + _BEATEN:
            keep_highest(self.fit, self.surface)
        return height


def profile(
    fit: Fit,
    name: str | None = None,
    other: str | None = None,
    *,
    values: ArrayLike | None = None,
    other_values: ArrayLike | None = None,
    points: int | None = None,
) -> pd.DataFrame:
    """Compute the highest log-likelihood at each value of a quantity, or of a pair.

    For a Gaussian model every point is a global search over the other parameters. For any other
    it is a climb from the nearest point and each rival peak, and only parameters have profiles.

    Parameters
    ----------
    fit : Fit
        A fit by ML or REML. Where ML is unbounded, the likelihood of differences stands in.
    name : str, optional
        A parameter or derived quantity. The default is each of them in turn.
    other : str, optional
        A second one, for a surface over both.
    values, other_values : array_like, optional
        Where to evaluate. The default spans the values that the data support.
    points : int, optional
        The length of a default grid: 61 for a curve, and 41 each way for a surface.

    Returns
    -------
    pandas.DataFrame
        For curves, `quantity` and `value`; for a surface, a column named for each quantity. Then
        `loglik`, its `drop` from the maximum, and whether the search there `converged`; if not,
        the profile may be higher. ``attrs["likelihood"]`` names the likelihood.

    Examples
    --------
    >>> fit = ss.fit("example:redstart", "gss", "ml")
    >>> ss.profile(fit, "c", values=[0.5, 0.8])["loglik"].round(1).tolist()
    [-28.6, -28.5]
    """
    fit = fit_of(fit)
    profiler = Profiler(fit)
    if points is not None:
        check_count("points", points, 2)
    if name is None and not (other is None and values is None):
        raise DataError("Name the quantity to profile.")
    if name is not None and other is not None:
        _check_holdable(profiler, name, other)
        xs = _values(profiler, name, values, points or 41)
        ys = _values(profiler, other, other_values, points or 41)
        table = pd.DataFrame(
            [(x, y, *profiler.at({name: x, other: y})) for x in xs for y in ys],
            columns=[name, other, "loglik", "converged"],
        )
    else:
        names = [each for each in fit.model.quantities if profiler.can_profile(each)]
        if name is not None:
            _check_holdable(profiler, name)
            names = [name]
        rows = [
            (each, value, *profiler.at({each: value}))
            for each in names
            for value in _values(profiler, each, values, points or 61)
        ]
        table = pd.DataFrame(rows, columns=["quantity", "value", "loglik", "converged"])
    table.insert(table.shape[1] - 1, "drop", profiler.highest - table["loglik"])
    table.attrs["likelihood"] = profiler.surface.kind
    return table


def _bounded_surface(fit: Fit) -> Surface | None:
    """Return the fit's likelihood, or another if its every confidence region holds a spike."""
    engine = engine_of(fit)
    for kind in (fit.method, "differences", "reml"):
        try:
            if not engine.likelihood.surface(kind).unbounded:
                return engine.likelihood.surface(kind)
        except DataError:  # this model has no such likelihood
            continue
    return None


def _limit(
    line: ProfileScale, excess: Callable[[float], ProfilePoint], start: float, direction: int
) -> float:
    """Walk from a place inside the region until the profile leaves it."""
    edge = line.domain.high if direction > 0 else line.domain.low
    inside, stride, afresh, excess = start, 0.5, excess, cache(excess)
    if abs(start) == line.reach and excess(start).loglik < 0:  # the peak is beyond the scale's end
        return edge if start * direction > 0 else line.value(start)
    while inside * direction < line.reach:
        # Stride quickly over the far ends of the scale, and never over its middle.
        nearing = inside * direction < 0
        place = inside + direction * (max(abs(inside) / 2, 0.5) if nearing else stride)
        place = min(max(place, -line.reach), line.reach)
        if excess(place).loglik < 0:
            if excess(inside).loglik < 0:  # a peak on the very rim, by rounding
                return line.value(inside)
            place = _crossing(excess, inside, place)
            # A jump may be a climb that started badly, and now has a better start beside it.
            if excess(place).loglik > -_JUMP or afresh(place).loglik < 0:
                # Where only the search has run out, the data have set no limit.
                return line.value(place) if excess(place).converged else edge
            excess = cache(afresh)
        inside, stride = place, stride if nearing else 1.5 * stride
    return edge


def _crossing(profile: Callable[[float], ProfilePoint], inside: float, outside: float) -> float:
    """Return where a profile crosses its cutoff, or the nearest place beyond a jump across it."""
    beyond = [outside]

    def excess(place: float) -> float:
        height = profile(place).loglik
        if height < 3e-5:
            beyond.append(place)
        return 0.0 if abs(height) < 3e-5 else height

    scipy.optimize.brentq(excess, inside, outside, xtol=1e-6, maxiter=40, disp=False)
    return beyond[-1]


def _check_holdable(profiler: Profiler, *names: str) -> None:
    model = profiler.fit.model
    for name in names:
        check_choice(f"quantity of {model.name}", name, model.quantities)
        if not profiler.can_profile(name):
            raise DataError(
                f"{name} has no profile here: it is fixed, tied to a fixed parameter, undefined "
                "at the maximum, removed by differences, or derived and not Gaussian."
            )
    if not profiler.surface.can_hold(*names):
        raise DataError(f"{' and '.join(names)} measure the same thing. Choose another pair.")


def _values(profiler: Profiler, name: str, given: ArrayLike | None, points: int) -> list[float]:
    if given is None:
        return list(profiler.grid(name, points))
    return [profiler.fit.model.quantities[name].check(value) for value in np.atleast_1d(given)]
