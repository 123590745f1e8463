"""Whether an interval holds a value."""

import numpy as np

import bayes_ss as ss
from bayes_ss.analysis.uncertainty.profiles import Profiler, cutoff, has_profile
from bayes_ss.inference.ensemble import plausible
from bayes_ss.inference.result import engine_of


def holds(draws, truth):
    lower, upper = np.quantile(draws, [0.025, 0.975], axis=0)
    return np.mean((lower <= truth) & (truth <= upper))


def within(limits, truth):
    return limits[-2] - 1e-9 <= truth <= limits[-1] + 1e-9


def is_covered(fit, name, value):
    """Tell whether the default 95% interval holds a value, without searching for its ends."""
    if name == "mu" and (interval := engine_of(fit).drift_interval()):
        lower, upper = interval.at(0.95)
    elif has_profile(fit):
        is_narrow = engine_of(fit).likelihood.has_narrow_profiles
        if not (is_narrow and name == "mu" and "lambda" in fit.derived):
            profiler = Profiler(fit)
            if profiler.can_profile(name):
                is_inside = profiler.highest - profiler.at({name: value}).loglik < cutoff(0.95)
                if is_inside or not is_narrow:
                    return is_inside
        lower, upper = np.quantile(plausible(fit).draws[name], [0.025, 0.975])
    else:
        lower, upper = ss.intervals(fit).loc[name, ["lower", "upper"]]
    return lower <= value <= upper
