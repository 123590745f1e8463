"""Profile likelihoods, and the intervals that they give."""

import math
from collections.abc import Callable
from functools import cache
from statistics import NormalDist

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayes_ss._errors import DataError, EstimationError, check_choice, check_count
from bayes_ss.analysis.lines import Line, line_of
from bayes_ss.inference.likelihood import LIKELIHOODS, Likelihood
from bayes_ss.inference.maximum import exact_likelihood, finite_modes, likelihood_of
from bayes_ss.inference.result import Fit
from bayes_ss.kernels.jit import Floats


def cutoff(level: float, dimensions: int = 1) -> float:
    """Return how far below its maximum a log-likelihood may lie inside a confidence region."""
    return (
        NormalDist().inv_cdf((1 + level) / 2) ** 2 / 2 if dimensions == 1 else -math.log1p(-level)
    )


def has_profile(fit: Fit) -> bool:
    """Tell whether a fit maximised a likelihood that is bounded, or has a bounded stand-in."""
    if fit.method not in LIKELIHOODS or not fit.model._is_gaussian:
        return fit.method in LIKELIHOODS and "unbounded_likelihood" not in fit.flags
    return not Likelihood(fit.model, fit._series, "reml").unbounded


class Profiler:
    """The profiles of one fit."""

    def __init__(self, fit: Fit) -> None:
        if fit.method not in LIKELIHOODS:
            raise DataError(f"A {fit.method} fit has no profile likelihood. Fit by ml or reml.")
        self.fit = fit
        self.likelihood = likelihood_of(fit)
        if self.likelihood.unbounded:
            self.likelihood = _bounded_stand_in(fit)
        self.modes = finite_modes(self.likelihood)
        self.highest = self.modes[0].loglik

    def can_profile(self, name: str) -> bool:
        """Tell whether a quantity is defined at the maximum and can be held by itself."""
        return self.likelihood.can_hold(name) and not math.isnan(self.modes[0].values[name])

    def interval(self, name: str, level: float) -> tuple[float, float]:
        """Return the outermost values inside the region, or the edges where it reaches them."""
        line, floor = line_of(self.fit, name), self.highest - cutoff(level)
        # Each separate piece of the region holds a peak, so start from the outermost peaks.
        inside = [mode.values[name] for mode in self.modes if mode.loglik > floor]
        places = [line.place(value) for value in inside if not math.isnan(value)]
        if len(places) < len(inside):  # a peak with c < 0 lies beyond any theta or beta2
            places.append(line.reach)

        @cache
        def excess(place: float) -> float:
            # The root of the drop is nearly straight, so interpolating it takes few steps.
            drop = self.highest - self.likelihood.profile({name: line.value(place)})
            return math.sqrt(cutoff(level)) - math.sqrt(min(max(drop, 0.0), 1e6))

        return _limit(line, excess, min(places), -1), _limit(line, excess, max(places), 1)

    def grid(self, name: str, points: int) -> Floats:
        """Return values that span more than the 95% interval, or much of an open one."""
        line = line_of(self.fit, name)
        low, high = self.interval(name, 0.999)
        # A long, low shoulder would otherwise squeeze the peak into a corner.
        inner = [line.place(limit) for limit in self.interval(name, 0.95)]
        if math.isinf(line.domain.low) and inner[0] > -line.reach:
            low = max(low, line.value(inner[0] - 1))
        if math.isinf(line.domain.high) and inner[1] < line.reach:
            high = min(high, line.value(inner[1] + 1))
        peaks = [mode.values[name] for mode in self.modes if mode.loglik > self.highest - 4]
        places = [line.place(value) for value in peaks]
        middle = [place for place in places if abs(place) < line.reach] or [0.0]
        if math.isinf(low):
            low = line.value(min(min(middle), 0.0) - (4 if high > 0 else 3))
        if math.isinf(high):
            high = line.value(max(max(middle), line.place(low), 0.0) + (4 if low < 0 else 3))
        # Squaring crowds the points toward 0, where variances and rates change the most.
        share = np.linspace(0, 1, points) ** (2 if line.domain == (0, math.inf) else 1)
        return low + (high - low) * share

    def at(self, held: dict[str, float]) -> float:
        """Return the profile at values that may lie on an edge."""
        for name in {"kappa", "lambda"} & set(held):
            held[name] = max(held[name], math.ulp(0.0))
        return self.likelihood.profile(held)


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
        `loglik`, and its `drop` from the maximum. ``attrs["likelihood"]`` names the likelihood.
    """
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
            [(x, y, profiler.at({name: x, other: y})) for x in xs for y in ys],
            columns=[name, other, "loglik"],
        )
    else:
        names = [each for each in fit.model._quantities if profiler.can_profile(each)]
        if name is not None:
            _check_holdable(profiler, name)
            names = [name]
        rows = [
            (each, value, profiler.at({each: value}))
            for each in names
            for value in _values(profiler, each, values, points or 61)
        ]
        table = pd.DataFrame(rows, columns=["quantity", "value", "loglik"])
    table["drop"] = profiler.highest - table["loglik"]
    table.attrs["likelihood"] = profiler.likelihood.kind
    return table


def _bounded_stand_in(fit: Fit) -> Likelihood:
    """Replace a likelihood whose every confidence region would hold its spike."""
    if not fit.model._is_gaussian:
        raise EstimationError("This likelihood is unbounded, so it has no profile. Fix the start.")
    for kind in ("differences", "reml"):
        try:
            likelihood = exact_likelihood(fit.model, fit._series, kind)
        except DataError:  # differences need a free level
            continue
        if not likelihood.unbounded:
            return likelihood
    raise EstimationError(
        "Replicates are identical at every time, so the likelihood is unbounded and has no "
        "profile. If rows were entered twice, remove the copies."
    )


def _limit(line: Line, excess: Callable[[float], float], start: float, direction: int) -> float:
    """Walk from a place inside the region until the profile leaves it."""
    edge = line.domain.high if direction > 0 else line.domain.low
    inside, stride = start, 0.5
    if abs(start) == line.reach and excess(start) < 0:  # the peak is beyond the line's end
        return edge if start * direction > 0 else line.value(start)
    while inside * direction < line.reach:
        # Stride quickly over the far ends of the line, and never over its middle.
        nearing = inside * direction < 0
        place = inside + direction * (max(abs(inside) / 2, 0.5) if nearing else stride)
        place = min(max(place, -line.reach), line.reach)
        if excess(place) < 0:
            return line.value(_crossing(excess, inside, place))
        inside, stride = place, stride if nearing else 1.5 * stride
    return edge


def _crossing(excess: Callable[[float], float], inside: float, outside: float) -> float:
    """Interpolate and bisect by turns. SciPy's root finder takes longer to import than a fit."""
    for attempt in range(40):
        share = excess(inside) / (excess(inside) - excess(outside)) if attempt % 4 < 3 else 0.5
        place = inside + (outside - inside) * share
        if abs(excess(place)) < 3e-5 or abs(outside - inside) < 1e-6:
            break
        inside, outside = (place, outside) if excess(place) >= 0 else (inside, place)
    return place


def _check_holdable(profiler: Profiler, *names: str) -> None:
    model = profiler.fit.model
    for name in names:
        check_choice(f"quantity of {model.name}", name, model._quantities)
        if not profiler.can_profile(name):
            raise DataError(
                f"{name} has no profile here: it is fixed, tied to a fixed parameter, undefined "
                "at the maximum, or derived in a model that is not Gaussian."
            )
    if not profiler.likelihood.can_hold(*names):
        raise DataError(f"{' and '.join(names)} measure the same thing. Choose another pair.")


def _values(profiler: Profiler, name: str, given: ArrayLike | None, points: int) -> list[float]:
    if given is None:
        return list(profiler.grid(name, points))
    return [profiler.fit.model._quantities[name].check(value) for value in np.atleast_1d(given)]
