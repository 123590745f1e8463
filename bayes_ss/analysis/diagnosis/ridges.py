"""The direction of a ridge, and the combinations of parameters that lie across it."""

import math
from collections.abc import Callable, Iterator, Mapping
from itertools import combinations
from operator import itemgetter

import numpy as np
import pandas as pd

from bayes_ss._arrays import Floats
from bayes_ss.analysis.diagnosis.verdicts import WIDEST_RATIO
from bayes_ss.analysis.uncertainty.profiles import cutoff
from bayes_ss.engines.paths import Draws
from bayes_ss.inference.result import Fit, draws_by_clones, engine_of
from bayes_ss.inference.shrinkage import behaviour
from bayes_ss.spec.parameters import REAL

_LEAST_LOADING = 0.3
_LEAST_CORRELATION = 0.5


def correlations(draws: Draws, names: list[str]) -> pd.DataFrame:
    """Return the correlations of some parameters."""
    return pd.DataFrame({name: draws[name] for name in names}).corr()


def ridge_direction(draws: Draws, names: list[str]) -> pd.Series:
    """Return the leading eigenvector of the correlations, without its small entries."""
    matrix = correlations(draws, names).fillna(0).to_numpy()
    if len(names) < 2 or np.abs(np.triu(matrix, 1)).max() < _LEAST_CORRELATION:
        return pd.Series(dtype=float)
    direction = pd.Series(np.linalg.eigh(matrix)[1][:, -1], names)
    direction = direction[direction.abs() > _LEAST_LOADING]
    return direction * np.sign(direction.iloc[0])


def estimable_combinations(
    clone: Fit, verdicts: Mapping[str, str]
) -> dict[str, tuple[float, float]]:
    """Return the estimate and standard error of simple functions that cloning pins down."""
    by_clones, known = draws_by_clones(clone), engine_of(clone).combinations
    clones, candidates = max(by_clones), dict(known or {})
    if known is None:
        lost = [name for name in clone.model.free if verdicts[name] == "not_estimable"]
        candidates = {name: itemgetter(name) for name in clone.derived}
        candidates |= _simple_functions(by_clones[clones], lost)
    found = {}
    for label, function in candidates.items():
        with np.errstate(all="ignore"):
            draws = {k: function(values) for k, values in by_clones.items()}
            estimate, se = float(draws[clones].mean()), float(draws[clones].std() * clones**0.5)
        ratio_of_limits = 2 * (2 * cutoff(0.95)) ** 0.5 * se  # in logs, times the estimate
        is_sharp = known is None or ratio_of_limits < math.log(WIDEST_RATIO) * estimate
        last_two = {k: draws[k] for k in sorted(draws)[-2:]}
        still_falling = behaviour(last_two, REAL) != "levels_off"
        if behaviour(draws, REAL) == "shrinks" and still_falling and is_sharp:
            found[label] = estimate, se
    return found


def _simple_functions(
    draws: Draws, lost: list[str]
) -> Iterator[tuple[str, Callable[[Draws], Floats]]]:
    if len(lost) > 2:
        yield " + ".join(lost), lambda values: np.sum([values[name] for name in lost], axis=0)
    forms: dict[str, Callable[..., Floats]] = {
        "{} + {}": np.add,
        "{} - {}": np.subtract,
        "{} * {}": np.multiply,
        "{} / {}": np.divide,
        "{}^2 + {}^2": lambda one, other: one**2 + other**2,
    }
    for one, other in combinations(lost, 2):
        # On a short stretch of ridge several forms are nearly constant, so keep the most so.
        slope = -np.polyfit(draws[other], draws[one], 1)[0]
        fitted = {f"{{}} {'+-'[int(slope < 0)]} {abs(slope):.3g} {{}}": _weighted_sum(slope)}
        scores = {
            text: _residual(form, draws[one], draws[other]) * (1.5 if text in fitted else 1)
            for text, form in (forms | fitted).items()
        }
        best = min(scores, key=lambda text: scores[text])
        yield best.format(one, other), _applied((forms | fitted)[best], one, other)


def _weighted_sum(weight: float) -> Callable[[Floats, Floats], Floats]:
    return lambda one, other: one + weight * other


def _applied(form: Callable[..., Floats], one: str, other: str) -> Callable[[Draws], Floats]:
    return lambda values: form(values[one], values[other])


def _residual(form: Callable[..., Floats], one: Floats, other: Floats) -> float:
    """Return a form's variance, relative to what it would be if the two were unrelated."""
    with np.errstate(all="ignore"):
        shuffled = np.random.default_rng(0).permutation(other)
        return float(
            np.nan_to_num(form(one, other).var() / form(one, shuffled).var(), nan=math.inf)
        )
