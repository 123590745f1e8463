"""What a design of sites assumes: the parameters, and the region."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from bayes_ss._advice import option
from bayes_ss._errors import DataError, check_choice, check_positive
from bayes_ss.analysis.trend.site_trends import site_effects_of
from bayes_ss.data.reading.entry import read_positions
from bayes_ss.data.sites import Sites
from bayes_ss.inference.result import Fit, values_of
from bayes_ss.monitoring.plans import Region
from bayes_ss.spec.parameters import variable_name
from bayes_ss.spec.sites.model import (
    SiteLayout,
    Spatial,
    by_stratum,
    for_each_stratum,
    with_layout,
    with_range,
)

_DEFAULTS = {"sigma2_trend": 0.0, "sigma2_level": 0.0, "start_scale": 1.0, "start_slope": 0.0}


def assumed_values(params: Mapping[str, float] | Fit) -> tuple[Spatial, dict[str, float]]:
    """Return the model, and the values that its covariance needs."""
    if isinstance(params, Fit):
        params = site_effects_of(params).as_pilot(values_of(params))
    values = dict(params)
    strata = tuple(sorted({name.partition("[")[2][:-1] for name in values} - {""}))
    is_stationary = not any(name.startswith("start_") for name in values)
    model = with_layout(Spatial(is_stationary), SiteLayout(strata))
    defaults = {n: x for n, x in _DEFAULTS.items() if n in map(variable_name, model.parameters)}
    return model, checked(model, for_each_stratum(model, defaults | values))


def checked(model: Spatial, values: dict[str, float]) -> dict[str, float]:
    """Refuse values that are missing or out of range. The means do not matter."""
    for name in values:
        check_choice("parameter", name, [*model.parameters, "range"])
    needed = [name for name in model.parameters if not model.quantities[name].in_mean]
    if missing := [name for name in needed if name not in values]:
        raise DataError(f"A design needs a value for {', '.join(missing)}, or a pilot fit.")
    kept = {name: model.quantities[name].check(values[name]) for name in needed}
    if not all(map(math.isfinite, kept.values())):
        raise DataError("The parameters of a design must be finite.")
    is_plain = model.stationary and not model.strata and not kept.get("sigma2_trend")
    if 0 in by_stratum(model, kept, "gamma") and not is_plain:
        raise DataError(
            "At gamma = 0 a population ignores its carrying capacity, so the trends of sites or "
            "strata in it, and a start measured from it, mean nothing. Use a gamma above 0."
        )
    return kept | {"range": float(with_range(values)["range"])}


def region_of(
    model: Spatial, side: float | None, sites: Any, shares: Mapping[str, float] | None
) -> Region:
    """Return the square or the possible sites, with each stratum's share."""
    strata = model.strata
    if (side is None) == (sites is None):
        raise DataError(
            f"Give either the side of a square ({option('side')}) or the possible sites "
            f"({option('sites')})."
        )
    if side is not None:
        check_positive("The side", side)
        if shares is not None and set(shares) != set(strata):
            raise DataError(
                f"Give a share for each stratum of the parameters: {', '.join(strata)}."
            )
        weights = np.array([(shares or {}).get(name, 1.0) for name in strata] or [1.0])
        check_positive("Each stratum's share", weights.min())
        return Region(weights / weights.sum(), side)
    if shares is not None:
        raise DataError("The strata's shares follow from the possible sites. Leave them out.")
    sites = sites if isinstance(sites, Sites) else read_positions(sites)
    if strata and sites._strata != strata:
        raise DataError(f"The sites need a column 'stratum' that holds {', '.join(strata)}.")
    stratum = sites._stratum_index * bool(strata)
    positions = sites.sites[["x", "y"]].to_numpy()
    return Region(np.bincount(stratum) / stratum.size, None, positions, stratum, sites.lonlat)
