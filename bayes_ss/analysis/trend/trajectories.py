"""The path of something other than the abundance: another state, or a parameter that varies."""

import numpy as np
import pandas as pd

from bayes_ss._advice import option
from bayes_ss._errors import DataError
from bayes_ss.data.observations import with_labels
from bayes_ss.engines.paths import Paths, median_and_limits
from bayes_ss.inference.result import Fit, engine_of


def trajectory_table(fit: Fit, name: str, paths: Paths, level: float) -> pd.DataFrame:
    """Summarise it at each time, under the draws of some paths. Each part has its own rows."""
    if (trajectory := engine_of(fit).trajectory(name, paths, np.random.default_rng(0))) is None:
        raise DataError(
            f"{name} has no path in {fit.model.name}, where only the abundance changes. To let a "
            f"parameter change, use {option('vary')}."
        )
    times, by_part = trajectory
    tables = []
    for part, draws in by_part.items():
        estimate, lower, upper = np.quantile(draws, median_and_limits(level), axis=0)
        limits = {"estimate": estimate, "lower": lower, "upper": upper}
        moments = {"mean": draws.mean(axis=0), "sd": draws.std(axis=0)}
        tables.append(pd.DataFrame({"time": times, "of": part, **limits, **moments}))
    return with_labels(pd.concat(tables, ignore_index=True), fit.data)
