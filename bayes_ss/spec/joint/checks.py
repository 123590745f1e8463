"""What several series cannot tell."""

from itertools import compress

import numpy as np
import scipy

from bayes_ss._advice import Remedy
from bayes_ss._errors import DataError
from bayes_ss.data.files.table import brief
from bayes_ss.spec.joint.design import JointDesign
from bayes_ss.spec.joint.layout import JointLayout
from bayes_ss.spec.model import label, observer

_FEWEST_TIMES = 2  # of a series: one for its level or scale, and one to show a change
_SPARE_TIMES = 3  # of a population, beyond one for each of its interactions and correlations


def check_enough(design: JointDesign) -> None:
    """Name the series, or the parameters, that have too few counts behind them."""
    _check_series(design)
    model = design.model
    if len(model.free) >= design.rows.size - 1:
        raise DataError(
            f"{label(model)} has {len(model.free)} free parameters ({brief(model.free)}), which is "
            f"more than {design.rows.size} counts can bear. Let the series share a drift, a noise "
            "or an error."
        )
    _check_populations(design)
    _check_exact_counts(design)


def _check_series(design: JointDesign) -> None:
    """Refuse a series that has too few times, or only zeros."""
    layout = design.layout
    data = design.data
    as_an_index = "For an index, which can take such series"
    is_alone = np.bincount(layout.population_of)[layout.population_of] == 1
    has_own_drift = is_alone & (design.model.structure.drift == "unequal")
    times_needed = np.where(has_own_drift, _FEWEST_TIMES + 1, _FEWEST_TIMES)
    if short := list(compress(layout.series, _is_counted(design).sum(axis=1) < times_needed)):
        raise DataError(
            f"Too few counts in the series {brief(short)}. Each needs 2 times, or 3 if it has a "
            "drift of its own.",
            Remedy(as_an_index, {}, "index"),
        )
    totals = np.bincount(data.series_index, data.abundance)
    if empty := list(compress(layout.series, totals == 0)):
        raise DataError(
            f"Every count is zero in the series {brief(empty)}, which so has no abundance to "
            "follow.",
            Remedy(as_an_index, {}, "index"),
        )


def _check_populations(design: JointDesign) -> None:
    """Refuse a population that has too few times for its interactions and correlations."""
    layout = design.layout
    for unit, population in enumerate(layout.populations):
        times = np.unique(design.time_index[design.unit_index == unit]).size
        links = [name for (target, _), name in layout.slopes.items() if target == unit]
        links += [name for pair, name in layout.partials.items() if unit in pair]
        if links and times < len(links) + _SPARE_TIMES:
            raise DataError(
                f"{population!r} is counted at {times} times, which cannot bear {brief(links)} "
                "beside its level and its noise. Use fewer interactions, or the noise correlated."
            )


def _check_exact_counts(design: JointDesign) -> None:
    """Refuse two counts without error of one population at one time."""
    cells = np.c_[design.unit_index, design.time_index][exact_rows(design)]
    distinct_cells, repeats = np.unique(cells, axis=0, return_counts=True)
    if (repeats > 1).any():
        unit, time = distinct_cells[repeats > 1][0]
        raise DataError(
            f"Without observation error a population has one count at a time, and "
            f"{design.layout.populations[unit]!r} has several at "
            f"{design.data._label(design.times[time])}. Use the error equal or unequal."
        )


def exact_rows(design: JointDesign) -> np.ndarray:
    """Tell which rows have no error at all."""
    if observer(design.model).counts:
        return np.zeros(design.rows.size, bool)
    any_positive_values = dict.fromkeys(design.model.free, 1.0)
    return design.error(any_positive_values | design.constants) == 0


def unidentified(design: JointDesign) -> dict[str, str]:
    """Say why, for each free parameter that relates series which are never counted together."""
    is_counted = _is_counted(design)
    reasons = _unlinked_scales(design.layout, is_counted)
    reasons |= _unlinked_populations(design.layout, is_counted)
    return {name: reason for name, reason in reasons.items() if name in design.model.free}


def _unlinked_scales(layout: JointLayout, is_counted: np.ndarray) -> dict[str, str]:
    """Find the series that no chain of overlaps ties to the first of their population."""
    share_a_time = is_counted @ is_counted.T
    share_a_population = layout.population_of[:, None] == layout.population_of
    _, chain_of = scipy.sparse.csgraph.connected_components(share_a_time & share_a_population)
    reference_of = layout.first_series[layout.population_of]
    reasons = {}
    for series, name in enumerate(layout.scales):
        reference = reference_of[series]
        if name and chain_of[series] != chain_of[reference]:
            reasons[name] = (
                f"{layout.series[series]} never overlaps with {layout.series[reference]}, so a "
                "difference in their scales cannot be told from a change in the population"
            )
    return reasons


def _unlinked_populations(layout: JointLayout, is_counted: np.ndarray) -> dict[str, str]:
    """Find the correlations and interactions of populations that never share a time."""
    names = layout.populations
    by_population = np.array(
        [is_counted[layout.population_of == unit].any(axis=0) for unit in range(layout.size)]
    )
    share_a_time = by_population @ by_population.T
    reasons = {}
    for (i, j), name in (*layout.partials.items(), *layout.slopes.items()):
        if not share_a_time[i, j]:
            reasons[name] = f"{names[j]} and {names[i]} are never counted at the same time"
    if layout.is_correlated and share_a_time.sum() == layout.size:  # the diagonal alone
        reasons["rho"] = "no two populations are counted at the same time"
    return reasons


def _is_counted(design: JointDesign) -> np.ndarray:
    """Tell whether each series has a row at each time of the data, as (series, time)."""
    data = design.data
    is_counted = np.zeros((len(data.series), data.times.size), bool)
    is_counted[data.series_index, data.time_index] = True
    return is_counted
