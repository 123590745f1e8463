"""What several series cannot tell."""

import numpy as np
import scipy

from bayes_ss._advice import Remedy
from bayes_ss._errors import DataError
from bayes_ss.data.files.table import brief
from bayes_ss.spec.joint.design import JointDesign
from bayes_ss.spec.model import label, observer


def check_enough(design: JointDesign) -> None:
    """Name the series, or the parameters, that have too few counts behind them."""
    layout, data, model = design.layout, design.data, design.model
    is_seen = _is_seen(design)
    is_alone = np.bincount(layout.population_of)[layout.population_of] == 1
    needed = 2 + (is_alone & (model.structure.drift == "unequal"))
    if few := [name for name, x in zip(layout.series, is_seen.sum(1) < needed, strict=True) if x]:
        raise DataError(
            f"Too few counts in the series {brief(few)}. Each needs 2 times, or 3 if it has a "
            "drift of its own.",
            _as_an_index(),
        )
    totals = np.bincount(data.series_index, data.abundance)
    if empty := [name for name, total in zip(layout.series, totals, strict=True) if not total]:
        raise DataError(
            f"Every count is zero in the series {brief(empty)}, which so has no abundance to "
            "follow.",
            _as_an_index(),
        )
    if len(model.free) >= design.rows.size - 1:
        raise DataError(
            f"{label(model)} has {len(model.free)} free parameters ({brief(model.free)}), which is "
            f"more than {design.rows.size} counts can bear. Let the series share a drift, a noise "
            "or an error."
        )
    times = np.bincount(
        np.unique(np.c_[design.unit_index, design.time_index], axis=0)[:, 0], None, layout.size
    )
    for unit, name in enumerate(layout.populations):
        own = [x for (i, _), x in layout.slopes.items() if i == unit]
        own += [x for pair, x in layout.partials.items() if unit in pair]
        if own and times[unit] < len(own) + 3:
            raise DataError(
                f"{name!r} is counted at {times[unit]} times, which cannot bear {brief(own)} "
                "beside its level and its noise. Use fewer interactions, or the noise correlated."
            )
    cells = np.c_[design.unit_index, design.time_index][exact_rows(design)]
    distinct, counts = np.unique(cells, axis=0, return_counts=True)
    for unit, time in distinct[counts > 1][:1]:
        raise DataError(
            f"Without observation error a population has one count at a time, and "
            f"{layout.populations[unit]!r} has several at {data._label(design.times[time])}. "
            "Use the error equal or unequal."
        )


def exact_rows(design: JointDesign) -> np.ndarray:
    """Tell which rows have no error at all."""
    if observer(design.model).counts:
        return np.zeros(design.rows.size, bool)
    return design.error(dict.fromkeys(design.model.free, 1.0) | design.constants) == 0


def unidentified(design: JointDesign) -> dict[str, str]:
    """Say which parameters relate series that are never counted together."""
    layout, is_seen, found = design.layout, _is_seen(design), {}
    is_same = layout.population_of[:, None] == layout.population_of
    linked = scipy.sparse.csgraph.connected_components(is_seen @ is_seen.T & is_same)[1]
    for series, name in enumerate(layout.scales):
        first = int(np.argmax(is_same[series]))
        if name and linked[series] != linked[first]:
            found[name] = (
                f"{layout.series[series]} never overlaps with {layout.series[first]}, so a "
                "difference in their scales cannot be told from a change in the population"
            )
    by_unit = np.array([is_seen[layout.population_of == i].any(axis=0) for i in range(layout.size)])
    overlaps, names = by_unit @ by_unit.T, layout.populations
    for (i, j), name in (*layout.partials.items(), *layout.slopes.items()):
        if not overlaps[i, j]:
            found[name] = f"{names[j]} and {names[i]} are never counted at the same time"
    if layout.is_correlated and overlaps.sum() == layout.size:
        found["rho"] = "no two populations are counted at the same time"
    return {name: why for name, why in found.items() if name in design.model.free}


def _is_seen(design: JointDesign) -> np.ndarray:
    data = design.data
    is_seen = np.zeros((len(data.series), data.times.size), bool)
    is_seen[data.series_index, data.time_index] = True
    return is_seen


def _as_an_index() -> Remedy:
    return Remedy("For an index, which can take such series", {}, "index")
