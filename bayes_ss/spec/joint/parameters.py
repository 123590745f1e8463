"""The parameters of a layout, with priors that take their scale from each series."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from bayes_ss._errors import DataError
from bayes_ss.spec.joint.layout import JointLayout, distinct_parameters
from bayes_ss.spec.joint.matrices import correlation_name
from bayes_ss.spec.parameters import CORRELATION, NEGATIVE, POSITIVE, REAL, Parameter
from bayes_ss.spec.priors import (
    TREND_WIDTH,
    Prior,
    Scales,
    Tensor,
    Values,
    exponential_prior,
    normal_prior,
    trend_variance_prior,
)
from bayes_ss.spec.sizes import Sizes
from bayes_ss.spec.terms import bounded_parameter

_NEARLY_ONE = 0.9999  # at 1 there is no stationary law
# A series that begins late, or that has not reached its equilibrium, may be far from its mean. So
# the prior standard deviation of a level adds up multiples of two sizes:
_SPREADS = 10  # the largest standard deviation of any series
_WALKS = 3  # the standard deviation of a random walk over the whole span
_SELF_SLOPE = 0.5  # the prior mean of B's diagonal, midway between no memory and a random walk
_STABILITY = (
    Parameter("persistence", POSITIVE, "share of a disturbance left after a step, at worst"),
    Parameter("variance_share", POSITIVE, "share of the variance that interactions add"),
    Parameter("reactivity", NEGATIVE, "nearer 0, disturbances first fade less"),
)


def declared(
    layout: JointLayout, sizes: Sizes, law_parameters: Sequence[Parameter]
) -> tuple[Parameter, ...]:
    """Return the parameters, given those of the law of observation."""
    return (
        *_means(layout, sizes),
        *_interactions(layout, sizes),
        *_noises(layout, sizes),
        *_errors(layout, sizes, law_parameters),
    )


def derived(layout: JointLayout) -> tuple[Parameter, ...]:
    """Return the quantities that follow from the parameters."""
    correlations = tuple(
        Parameter(correlation_name(layout, i, j), CORRELATION, "correlation of their noise")
        for i, j in layout.partials
    )
    return (*correlations, *_STABILITY) if layout.slopes else correlations


def _means(layout: JointLayout, sizes: Sizes) -> Iterator[Parameter]:
    """Declare the levels, the drifts, and the scales of the series."""
    scales = sizes.scales
    first_series = layout.first_series
    centres = sizes.centre[first_series]
    walk_sd = np.sqrt(scales.change * scales.span / scales.gap)
    level_sd = _SPREADS * sizes.spread.max() + _WALKS * walk_sd

    when = "in the long run" if layout.start == "stationary" else "at the first time"
    for name, centre in zip(layout.levels, centres, strict=True):
        if name:
            yield _mean(name, f"log abundance {when}", centre=centre, sd=level_sd)

    if layout.slopes:  # the drift is then an intercept, which has to offset B X
        meaning = "growth rate if each abundance is 1"
        drift_sd = level_sd + abs(centres).sum()
    else:
        trend = "mean trend" if layout.is_pooled else "trend"
        meaning = f"{trend} in log abundance per unit of time"
        drift_sd = TREND_WIDTH * sizes.spread.max() / scales.span
    for name in distinct_parameters(layout.drifts):
        yield _mean(name, meaning, centre=0, sd=drift_sd)

    for series, name in enumerate(layout.scales):
        if name:
            reference = first_series[layout.population_of[series]]
            meaning = f"its log count over that of {layout.series[reference]}"
            difference = sizes.centre[series] - sizes.centre[reference]
            yield _mean(name, meaning, centre=difference, sd=level_sd)


def _interactions(layout: JointLayout, sizes: Sizes) -> Iterator[Parameter]:
    """Declare the free entries of B."""
    spread = sizes.spread[layout.first_series]
    # Only for a diagonal B is stability a range for each entry.
    is_bounded = layout.has_diagonal_slope and layout.start == "stationary"
    for (i, j), name in layout.slopes.items():
        if i == j:
            meaning = "share of its own disturbance left after a step"
        else:
            meaning = f"effect of {layout.populations[j]} on the growth of {layout.populations[i]}"
        if is_bounded:
            yield bounded_parameter(name, meaning, -_NEARLY_ONE, _NEARLY_ONE)
        else:
            prior = normal_prior(_SELF_SLOPE if i == j else 0.0, spread[i] / spread[j])
            yield Parameter(name, REAL, meaning, _always(prior))


def _noises(layout: JointLayout, sizes: Sizes) -> Iterator[Parameter]:
    """Declare the variances and correlations of Q, and the variance of pooled drifts."""
    noise_of_series = np.array(layout.noises)[layout.population_of]
    for name in distinct_parameters(layout.noises):
        change = sizes.change[noise_of_series == name].mean()
        prior = exponential_prior(change / sizes.scales.gap)
        yield _variance(name, "process noise variance per unit of time", prior)
    if layout.is_correlated:
        lowest = -1 / (layout.size - 1)  # below this, Q is no covariance
        yield bounded_parameter(
            "rho", "correlation of the noise of any two populations", lowest, 1.0
        )
    for (_, column), name in layout.partials.items():
        yield _partial_correlation(name, column, layout.size)
    if layout.is_pooled:
        prior = trend_variance_prior(sizes.scales)
        yield _variance("sigma2_trend", "variance of the populations' trends", prior)


def _partial_correlation(name: str, column: int, size: int) -> Parameter:
    """Declare one, with a beta prior that is stretched to run from -1 to 1."""
    shape = (size - column) / 2  # which makes every correlation matrix equally likely
    share = name.replace("partial", "share", 1)
    prior = Prior(
        "Beta", {"alpha": shape, "beta": shape}, on=share, convert=partial(_stretched, share)
    )
    meaning = "correlation of their noise"
    if column > 0:
        meaning += ", given the populations before"
    return Parameter(name, CORRELATION, meaning, _always(prior))


def _errors(
    layout: JointLayout, sizes: Sizes, law_parameters: Sequence[Parameter]
) -> Iterator[Parameter]:
    """Declare the law's first parameter for each group of series, and its others once."""
    for name in distinct_parameters(layout.errors):
        error = law_parameters[0]
        if error.is_variance or error.name == "dispersion":
            is_in_group = [series_error == name for series_error in layout.errors]
            prior = exponential_prior(sizes.change[is_in_group].mean())
            yield replace(error, name=name, prior=_always(prior))
        elif name == error.name:
            yield error
        else:
            raise DataError(
                f"That law has one {error.name} for all the series. Use the error equal."
            )
    yield from law_parameters[1:]


def _mean(name: str, meaning: str, centre: float, sd: float) -> Parameter:
    prior = normal_prior(np.float64(centre), np.float64(sd))
    return Parameter(name, REAL, meaning, _always(prior), in_mean=True)


def _variance(name: str, meaning: str, prior: Prior) -> Parameter:
    return Parameter(name, POSITIVE, meaning, _always(prior), is_variance=True)


def _always(prior: Prior) -> Callable[[Scales], Prior]:
    """Return a `Parameter.prior` that ignores the scales. Unlike a lambda, it can be pickled."""
    return partial(_ignoring_scales, prior)


def _ignoring_scales(prior: Prior, scales: Scales) -> Prior:
    return prior


def _stretched(share: str, values: Values) -> Tensor:
    return 2 * values[share] - 1
