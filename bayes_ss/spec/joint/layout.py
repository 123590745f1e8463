"""A structure, resolved for one table: which parameter belongs to which series or population."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from bayes_ss._advice import Remedy
from bayes_ss._arrays import Floats, Integers
from bayes_ss._errors import DataError
from bayes_ss.data.files.table import brief
from bayes_ss.data.series_set import SeriesSet
from bayes_ss.spec.joint.structure import Structure
from bayes_ss.spec.known_errors import KnownErrors

MOST_SERIES, MOST_INTERACTING = 30, 10
Pairs = dict[tuple[int, int], str]


@dataclass(frozen=True, eq=False)
class JointLayout:
    """Each list names a parameter for every population, or every series. None stands for 0."""

    series: list[str]
    populations: list[str]
    population_of: Integers  # (series,)
    start: str
    step: float  # how far before the first time the start "before" is
    levels: list[str | None]  # the first mean, or the equilibrium
    drifts: list[str | None]
    noises: list[str]
    partials: Pairs
    slopes: Pairs  # (on, of)
    scales: list[str | None]  # (series,)
    errors: list[str | None]  # (series,)
    known: Floats  # (series,)
    first_rows: dict[int, int]  # the exact count that a population starts at
    is_correlated: bool
    is_pooled: bool

    @property
    def size(self) -> int:
        """The number of populations."""
        return len(self.populations)


def layout_of(structure: Structure, data: SeriesSet, error_name: str | None) -> JointLayout:
    """Resolve a structure. `error_name` is what the observation calls the size of its error."""
    series = data.series
    if len(series) > MOST_SERIES:
        raise DataError(
            f"joint takes at most {MOST_SERIES} series, and there are {len(series)}.",
            Remedy("For one index of them all", {}, "index"),
        )
    words = {"each": series, "one": ["all"] * len(series)}
    owners = _resolved(structure.populations, words, series, "series", data.empty_series)
    population_of, found = pd.factorize(np.array(owners, dtype=object))
    populations, size = list(found), len(found)
    slopes = _slopes(structure.interactions, populations)
    start = structure.start or ("stationary" if slopes else "first")
    errors, known = _errors(structure.error, data, error_name)
    first_rows = {}
    if start == "first" and error_name == "tau2":
        is_exact = np.array([name is None for name in errors]) & (known == 0)
        rows = (data.time_index == 0) & is_exact[data.series_index]
        own = KnownErrors.of(data, data.series_index)
        rows &= (own.variance == 0) & ~own.is_unknown
        first_rows = {
            int(population_of[data.series_index[x]]): int(x) for x in np.flatnonzero(rows)
        }
    is_centred = structure.drift == "none" and start == "stationary"
    levels = _named("equilibrium" if start == "stationary" else "x0", populations)
    drifts = _named("a" if slopes else "mu", populations if structure.drift == "unequal" else [])
    has_drift = structure.drift != "none" and start != "stationary"
    noise = structure.noise
    apart = dict.fromkeys(("unequal", "unconstrained"), populations)
    groups = _resolved(noise, apart, populations, "population") if noise not in _SHARED else []
    pairs = [(i, j) for i in range(size) for j in range(i)] * (noise == "unconstrained")
    is_first = ~pd.Series(population_of).duplicated().to_numpy()
    return JointLayout(
        series=series,
        populations=populations,
        population_of=population_of.astype(np.int64),
        start=start,
        step=1.0 if np.all(np.diff(data.times) % 1 == 0) else float(np.median(np.diff(data.times))),
        levels=[None if is_centred or i in first_rows else levels[i] for i in range(size)],
        drifts=[drifts[i % len(drifts)] if has_drift else None for i in range(size)],
        noises=np.resize(_named("sigma2", groups), size).tolist(),
        partials={(i, j): element("partial", populations[j], populations[i]) for i, j in pairs},
        slopes=slopes,
        scales=[None if x else element("scale", n) for x, n in zip(is_first, series, strict=True)],
        errors=errors,
        known=known,
        first_rows=first_rows,
        is_correlated=noise == "correlated" and size > 1,
        is_pooled=structure.drift == "pooled" and size > 1,
    )


_SHARED = ("equal", "correlated")


def element(variable: str, *names: str) -> str:
    """Name one of several parameters of a kind. NetCDF forbids a slash."""
    return f"{variable}[{','.join(names).replace('/', '_')}]"


def _named(variable: str, groups: Sequence[str]) -> list[str]:
    """Name a parameter for each entry. If there is only one, it needs no label."""
    if len(set(groups)) < 2:
        return [variable] * max(len(groups), 1)
    return [element(variable, name) for name in groups]


def _resolved(
    given: Any, words: dict[str, Any], names: list[str], what: str, spare: Sequence[str] = ()
) -> list[Any]:
    """Return an entry for each name, from a word, a list or a mapping."""
    if isinstance(given, str):
        return words[given]
    if isinstance(given, list):
        if len(given) != len(names):
            raise DataError(
                f"A list of {len(given)} was given, where each {what} needs an entry: "
                f"{brief(names)}."
            )
        return given
    _check_names(given, [*names, *spare], what)
    if missing := [name for name in names if name not in given]:
        raise DataError(f"Nothing is given for the {what} {brief(missing)}. Add each.")
    return [given[name] for name in names]


def _check_names(given: Any, names: list[str], what: str) -> None:
    for name in given:
        if name not in names:
            raise DataError(f"There is no {what} {name!r}. Choose from: {', '.join(names)}.")


def _errors(given: Any, data: SeriesSet, name: str | None) -> tuple[list[str | None], Floats]:
    count = len(data.series)
    words = {"equal": ["all"] * count, "unequal": data.series, "none": [0.0] * count}
    given = [given] * count if isinstance(given, float) else given
    entries = _resolved(given, words, data.series, "series", data.empty_series)
    groups = [each for each in entries if isinstance(each, str)]
    if name != "tau2" and (len(groups) < count or (name is None and given != "equal")):
        raise DataError("Counts have an error of their own. Leave out the choice of error.")
    names = iter(_named(name or "", groups))
    errors = [next(names) if name and isinstance(each, str) else None for each in entries]
    return errors, np.array([0.0 if isinstance(each, str) else each for each in entries])


def _slopes(given: Any, populations: list[str]) -> Pairs:
    size = len(populations)
    if isinstance(given, dict):
        _check_names(
            [*given, *(x for each in given.values() for x in each)], populations, "population"
        )
        given = [[of in given.get(on, ()) for of in populations] for on in populations]
    words = {"none": np.zeros((size, size)), "self": np.eye(size), "full": np.ones((size, size))}
    is_free = np.array(_resolved(given, words, populations, "population"), dtype=bool)
    if size > MOST_INTERACTING and is_free[~np.eye(size, dtype=bool)].any():
        raise DataError(
            f"At most {MOST_INTERACTING} populations can interact, and there are {size}. Use the "
            "interactions self, or fewer populations."
        )
    return {
        (i, j): element("b", populations[i], populations[j])
        for i, j in product(range(size), repeat=2)
        if is_free[i, j]
    }
