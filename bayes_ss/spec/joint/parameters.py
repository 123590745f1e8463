"""The parameters of a layout, with priors that take their scale from each series."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from bayes_ss._errors import DataError
from bayes_ss.spec.joint.layout import JointLayout, element
from bayes_ss.spec.parameters import CORRELATION, POSITIVE, REAL, Domain, Parameter
from bayes_ss.spec.priors import Prior, Scales, Tensor, Values, exponential_prior
from bayes_ss.spec.sizes import Sizes

_NEARLY_ONE = 0.9999  # at 1 there is no stationary law
_STABILITY = (
    Parameter("persistence", POSITIVE, "share of a disturbance left after a step, at worst"),
    Parameter("variance_share", POSITIVE, "share of the variance that interactions add"),
    Parameter("reactivity", Domain(-np.inf, 0.0), "nearer 0, disturbances first fade less"),
)


def declared(
    layout: JointLayout, sizes: Sizes, errors: Sequence[Parameter]
) -> tuple[Parameter, ...]:
    """Return the parameters, given those of the observation."""
    found = [*_means(layout, sizes), *_interactions(layout, sizes), *_noises(layout, sizes)]
    for name in filter(None, dict.fromkeys(layout.errors)):
        own = replace(errors[0], name=name)
        if own.is_variance or errors[0].name == "dispersion":
            change = sizes.change[[each == name for each in layout.errors]].mean()
            own = replace(own, prior=partial(_as_given, exponential_prior(change)))
        elif name != errors[0].name:
            raise DataError(
                f"That law has one {errors[0].name} for all the series. Use the error equal."
            )
        found.append(own)
    return (*found, *errors[1:])


def derived(layout: JointLayout) -> tuple[Parameter, ...]:
    """Return the quantities that follow from them."""
    names = layout.populations
    found = [
        Parameter(element("rho", names[j], names[i]), CORRELATION, "correlation of their noise")
        for i, j in layout.partials
    ]
    return (*found, *_STABILITY[: 3 * bool(layout.slopes)])


def _means(layout: JointLayout, sizes: Sizes) -> Iterator[Parameter]:
    scales, first = sizes.scales, np.unique(layout.population_of, return_index=True)[1]
    # A series that begins late, or that has not reached its equilibrium, may be far from its mean.
    width = 10 * sizes.spread.max() + 3 * np.sqrt(scales.change * scales.span / scales.gap)
    centre, own = sizes.centre[first], sizes.centre - sizes.centre[first][layout.population_of]
    at = "in the long run" if layout.start == "stationary" else "at the first time"
    for name, mean in zip(layout.levels, centre, strict=True):
        if name:
            yield _mean(name, f"log abundance {at}", mean, width)
    for name in filter(None, dict.fromkeys(layout.drifts)):
        if layout.slopes:
            yield _mean(name, "growth rate if each abundance is 1", 0, width + abs(centre).sum())
        else:
            whose = "mean trend" if layout.is_pooled else "trend"
            size = 20 * sizes.spread.max() / scales.span
            yield _mean(name, f"{whose} in log abundance per unit of time", 0, size)
    for name, mean, at in zip(layout.scales, own, first[layout.population_of], strict=True):
        if name:
            yield _mean(name, f"its log count over that of {layout.series[at]}", mean, width)


def _interactions(layout: JointLayout, sizes: Sizes) -> Iterator[Parameter]:
    spread = sizes.spread[np.unique(layout.population_of, return_index=True)[1]]
    is_alone = all(i == j for i, j in layout.slopes) and layout.start == "stationary"
    for (i, j), name in layout.slopes.items():
        on, of = layout.populations[i], layout.populations[j]
        meaning = "share of its own disturbance left after a step"
        meaning = meaning if i == j else f"effect of {of} on the growth of {on}"
        if is_alone:
            yield _bounded(name, meaning, -_NEARLY_ONE, _NEARLY_ONE)
        else:
            prior = Prior("Normal", {"mu": 0.5 * (i == j), "sigma": spread[i] / spread[j]})
            yield Parameter(name, REAL, meaning, partial(_as_given, prior))


def _noises(layout: JointLayout, sizes: Sizes) -> Iterator[Parameter]:
    scales, meaning = sizes.scales, "process noise variance per unit of time"
    for name in dict.fromkeys(layout.noises):
        change = sizes.change[np.array(layout.noises)[layout.population_of] == name].mean()
        yield _variance(name, meaning, change / scales.gap)
    if layout.is_correlated:
        meaning = "correlation of the noise of any two populations"
        yield _bounded("rho", meaning, -1 / (layout.size - 1), 1.0)
    for (_, j), name in layout.partials.items():
        shape = (layout.size - j) / 2  # which makes every correlation matrix equally likely
        on = name.replace("partial", "share", 1)
        prior = Prior("Beta", {"alpha": shape, "beta": shape}, on, partial(_stretched, on))
        meaning = "correlation of their noise" + ", given the populations before" * bool(j)
        yield Parameter(name, CORRELATION, meaning, partial(_as_given, prior))
    if layout.is_pooled:
        size = (4 * scales.spread / scales.span) ** 2
        yield _variance("sigma2_trend", "variance of the populations' trends", size)


def _mean(name: str, meaning: str, centre: float, width: float) -> Parameter:
    prior = Prior("Normal", {"mu": np.float64(centre), "sigma": np.float64(width)})
    return Parameter(name, REAL, meaning, partial(_as_given, prior), in_mean=True)


def _variance(name: str, meaning: str, mean: float) -> Parameter:
    prior = partial(_as_given, exponential_prior(np.float64(mean)))
    return Parameter(name, POSITIVE, meaning, prior, is_variance=True)


def _bounded(name: str, meaning: str, low: float, high: float) -> Parameter:
    prior = Prior("Uniform", {"lower": np.float64(low), "upper": np.float64(high)})
    return Parameter(name, Domain(low, high), meaning, partial(_as_given, prior))


def _as_given(prior: Prior, scales: Scales) -> Prior:
    return prior


def _stretched(name: str, values: Values) -> Tensor:
    return 2 * values[name] - 1
