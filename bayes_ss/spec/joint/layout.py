"""A structure, resolved for one table: which parameter belongs to which series or population."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import chain, product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayes_ss._advice import Remedy
from bayes_ss._arrays import Floats, Integers
from bayes_ss._errors import DataError
from bayes_ss.data.files.table import brief
from bayes_ss.data.series_set import SeriesSet
from bayes_ss.spec.joint.structure import Structure
from bayes_ss.spec.known_errors import KnownErrors

MOST_SERIES = 30  # a step of the filter costs the cube of the number of populations
MOST_INTERACTING = 10  # B has the square of this many parameters
# The parameter of each of some entries of a matrix, by (row, column).
Pairs = dict[tuple[int, int], str]


@dataclass(frozen=True, eq=False)
class JointLayout:
    """The name of the parameter in each entry of the model. None stands for 0.

    ``X' = B X + drift + N(0, Q)`` and ``y = X[population] + scale + N(0, error + known)``
    """

    series: list[str]
    populations: list[str]
    population_of: Integers  # (series,)
    start: str  # "first", "before" or "stationary"
    step: float  # how far before the first time the start "before" is
    levels: list[str | None]  # (population,): the first mean, or the equilibrium
    drifts: list[str | None]  # (population,)
    noises: list[str]  # (population,): the diagonal of Q
    partials: Pairs  # the partial correlations of an unconstrained Q, below the diagonal
    slopes: Pairs  # the free entries of B, by (acted on, acting)
    scales: list[str | None]  # (series,)
    errors: list[str | None]  # (series,)
    known: Floats  # (series,): the error variance that the structure gives
    first_rows: dict[int, int]  # by population, the row of an exact count that it starts at
    is_correlated: bool  # whether Q has one correlation, `rho`
    is_pooled: bool  # whether the drifts are random, and so part of the state

    @property
    def size(self) -> int:
        """The number of populations."""
        return len(self.populations)

    @property
    def first_series(self) -> Integers:
        """For each population, its first series, whose scale it is on."""
        return np.unique(self.population_of, return_index=True)[1]

    @property
    def has_diagonal_slope(self) -> bool:
        """Whether no population acts on another."""
        return all(i == j for i, j in self.slopes)


class _SeriesErrors(NamedTuple):
    """The error of each series: a parameter, or else a known variance."""

    names: list[str | None]
    known: Floats


def layout_of(structure: Structure, data: SeriesSet, error_name: str | None) -> JointLayout:
    """Resolve a structure. `error_name` is what the observation calls the size of its error."""
    series = data.series
    if len(series) > MOST_SERIES:
        raise DataError(
            f"joint takes at most {MOST_SERIES} series, and there are {len(series)}.",
            Remedy("For one index of them all", {}, "index"),
        )
    population_names = _entries(
        structure.populations,
        presets={"each": series, "one": ["all"] * len(series)},
        names=series,
        noun="series",
        ignored=data.empty_series,
    )
    population_of, distinct_names = pd.factorize(np.array(population_names, dtype=object))
    populations = list(distinct_names)
    slopes = _slopes(structure.interactions, populations)
    start = structure.start or ("stationary" if slopes else "first")
    errors = _errors(structure.error, data, error_name)
    first_rows = {}
    if start == "first" and error_name == "tau2":
        first_rows = _exact_first_rows(data, errors, population_of)
    return JointLayout(
        series=series,
        populations=populations,
        population_of=population_of.astype(np.int64),
        start=start,
        step=_usual_step(data.times),
        levels=_levels(structure.drift, start, populations, first_rows),
        drifts=_drifts(structure.drift, start, populations, variable="a" if slopes else "mu"),
        noises=_noises(structure.noise, populations),
        partials=_partials(populations) if structure.noise == "unconstrained" else {},
        slopes=slopes,
        scales=_scales(series, population_of),
        errors=errors.names,
        known=errors.known,
        first_rows=first_rows,
        is_correlated=structure.noise == "correlated" and len(populations) > 1,
        is_pooled=structure.drift == "pooled" and len(populations) > 1,
    )


def element(variable: str, *names: str) -> str:
    """Name one of several parameters of a kind. NetCDF forbids a slash."""
    return f"{variable}[{','.join(names).replace('/', '_')}]"


def distinct_parameters(names: Iterable[str | None]) -> list[str]:
    """Return each parameter in a list of a layout once, in order."""
    return [name for name in dict.fromkeys(names) if name]


def _usual_step(times: Floats) -> float:
    gaps = np.diff(times)
    return 1.0 if np.all(gaps % 1 == 0) else float(np.median(gaps))


def _levels(
    drift: str, start: str, populations: list[str], first_rows: dict[int, int]
) -> list[str | None]:
    if drift == "none" and start == "stationary":  # the series are centred on their equilibria
        return [None] * len(populations)
    names = _named("equilibrium" if start == "stationary" else "x0", populations)
    return [None if unit in first_rows else name for unit, name in enumerate(names)]


def _drifts(drift: str, start: str, populations: list[str], variable: str) -> list[str | None]:
    if drift == "none" or start == "stationary":  # an equilibrium implies its drift
        return [None] * len(populations)
    if drift == "unequal":
        return list(_named(variable, populations))
    return [variable] * len(populations)


def _noises(noise: Any, populations: list[str]) -> list[str]:
    shared = ["all"] * len(populations)
    presets = {
        "equal": shared,
        "correlated": shared,
        "unequal": populations,
        "unconstrained": populations,
    }
    return _named("sigma2", _entries(noise, presets, names=populations, noun="population"))


def _partials(populations: list[str]) -> Pairs:
    return {
        (i, j): element("partial", populations[j], populations[i])
        for i in range(len(populations))
        for j in range(i)
    }


def _scales(series: list[str], population_of: Integers) -> list[str | None]:
    """Name the scale of each series. The first of a population has none."""
    has_scale = pd.Series(population_of).duplicated()
    return [element("scale", name) if has_scale[i] else None for i, name in enumerate(series)]


def _errors(error: Any, data: SeriesSet, variable: str | None) -> _SeriesErrors:
    """Resolve the choice of error. `variable` is None for a law without a parameter."""
    count = len(data.series)
    entries = _entries(
        [error] * count if isinstance(error, float) else error,
        presets={"equal": ["all"] * count, "unequal": data.series, "none": [0.0] * count},
        names=data.series,
        noun="series",
        ignored=data.empty_series,
    )
    # An entry is the name of a group that shares a parameter, or a known variance.
    groups = [entry for entry in entries if isinstance(entry, str)]
    has_known = len(groups) < count
    if (has_known and variable != "tau2") or (variable is None and error != "equal"):
        raise DataError("Counts have an error of their own. Leave out the choice of error.")
    name_of_group = dict(zip(groups, _named(variable, groups), strict=True)) if variable else {}
    return _SeriesErrors(
        names=[name_of_group.get(entry) for entry in entries],
        known=np.array([0.0 if isinstance(entry, str) else entry for entry in entries]),
    )


def _exact_first_rows(
    data: SeriesSet, errors: _SeriesErrors, population_of: Integers
) -> dict[int, int]:
    """Find, by population, a row at the first time that has no error of any kind."""
    series = data.series_index
    is_exact_series = np.array([name is None for name in errors.names]) & (errors.known == 0)
    row_errors = KnownErrors.of(data, groups=series)
    is_exact = is_exact_series[series] & (row_errors.variance == 0) & ~row_errors.is_unknown
    rows = np.flatnonzero(is_exact & (data.time_index == 0))
    return {int(population_of[series[row]]): int(row) for row in rows}


def _slopes(interactions: Any, populations: list[str]) -> Pairs:
    size = len(populations)
    if isinstance(interactions, dict):
        sources = chain.from_iterable(interactions.values())
        _check_names([*interactions, *sources], populations, "population")
        interactions = [
            [source in interactions.get(target, ()) for source in populations]
            for target in populations
        ]
    presets = {"none": np.zeros((size, size)), "self": np.eye(size), "full": np.ones((size, size))}
    rows = _entries(interactions, presets, names=populations, noun="population")
    is_free = np.array(rows, dtype=bool)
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


def _named(variable: str, groups: Sequence[str]) -> list[str]:
    """Name the parameter of each entry's group. If there is only one group, it needs no label."""
    if len(set(groups)) < 2:
        return [variable] * len(groups)
    return [element(variable, group) for group in groups]


def _entries(
    choice: Any,
    presets: Mapping[str, Any],
    names: list[str],
    noun: str,
    ignored: Sequence[str] = (),
) -> list[Any]:
    """Return an entry for each name, from the name of a preset, a list or a mapping.

    `noun` is what an error calls a name. A mapping may also hold the `ignored` names.
    """
    if isinstance(choice, str):
        return presets[choice]
    if isinstance(choice, list):
        if len(choice) != len(names):
            raise DataError(
                f"A list of {len(choice)} was given, where each {noun} needs an entry: "
                f"{brief(names)}."
            )
        return choice
    _check_names(choice, [*names, *ignored], noun)
    if missing := [name for name in names if name not in choice]:
        raise DataError(f"Nothing is given for the {noun} {brief(missing)}. Add each.")
    return [choice[name] for name in names]


def _check_names(names: Iterable[str], allowed: list[str], noun: str) -> None:
    for name in names:
        if name not in allowed:
            raise DataError(f"There is no {noun} {name!r}. Choose from: {', '.join(allowed)}.")
