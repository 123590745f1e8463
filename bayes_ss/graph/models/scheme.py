"""The model of an index, in PyMC.

    sites[i, t] = level[i] + common[t] + deviation[i, t] + trend[i] (t - the mean time)

The common path is a random walk with drift, and there may be one for each group of sites. A site's
deviation is a stationary autoregression, its trend is normal about 0, and its level is free.
"""

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayes_ss._arrays import Floats
from bayes_ss.graph.models.clones import CloneAxis
from bayes_ss.graph.models.inputs import constant_inputs
from bayes_ss.graph.models.observed import add_observed
from bayes_ss.graph.models.priors import add_parameters, check_priors
from bayes_ss.spec.model import observer
from bayes_ss.spec.priors import Priors, Scales, Tensor, Values
from bayes_ss.spec.scheme.layout import SchemeLayout
from bayes_ss.spec.scheme.model import POWER, Scheme


def scheme_model(
    model: Scheme, layout: SchemeLayout, scales: Scales, drift: float, rough: Floats, priors: Priors
) -> pm.Model:
    """Build the latent form. `sites` has each one's log abundance, and `X` their plain whole.

    A fit replaces `X` by the whole in which an uncounted site keeps its share.

    Parameters
    ----------
    drift : float
        The prior standard deviation of the common path's drift.
    rough : array of shape (cell,)
        A log abundance for each site and time that was counted, near which the levels start.
    """
    times = layout.times
    coords = {"time": times, "site": layout.sites, "observation": np.arange(layout.y.size)}
    with pm.Model(coords=coords) as built:
        inputs = constant_inputs(scales, model.fixed)
        values = add_parameters(model, inputs, check_priors(model, priors))
        common = _add_common_paths(model, layout, values, drift_sd=drift)
        deviations = _add_deviations(layout, values)
        trends = pt.sqrt(values["sigma2_trend"]) * pm.Normal("site_trends", dims="site")
        without_levels = common + deviations + trends[:, None] * (times - times.mean())
        levels = _add_levels(layout, without_levels, cell_logs=rough)
        states = pm.Deterministic("sites", levels[:, None] + without_levels, dims=("site", "time"))

        weights = layout.weights[layout.sites, None]
        if model.combine == "sum":
            whole = pt.log((weights * pt.exp(states)).sum(axis=0))
        else:
            whole = (weights * states).sum(axis=0) / weights.sum()
        pm.Deterministic("X", whole, dims="time")
        _add_rows(model, layout, values, states)
    return built


def _gaps(layout: SchemeLayout) -> Floats:
    """Return the time since the time before, which is 0 at the first."""
    return np.diff(layout.times, prepend=layout.times[0])


def _add_common_paths(
    model: Scheme, layout: SchemeLayout, values: Values, drift_sd: float
) -> Tensor:
    """Add each group's random walk, from 0. Return the one that each site follows at each time."""
    groups = len(layout.groups)
    gaps = _gaps(layout)
    noise = pt.sqrt(values["sigma2"]) * pm.Normal("shocks", dims="time")
    if model.group:
        group_shocks = pm.Normal("group_shocks", shape=(groups, gaps.size))
        noise += pt.sqrt(values["sigma2_group"]) * group_shocks
    drift = pm.Normal("mu", 0, drift_sd, shape=(groups, 1))
    paths = pt.cumsum(drift * gaps + np.sqrt(gaps) * noise, axis=1)
    return paths.ravel()[layout.places]


def _add_deviations(layout: SchemeLayout, values: Values) -> Tensor:
    """Add each site's autoregression, and return it as (site, time).

    With gaps and lags in steps, and the stationary variance V = sigma2_site / (1 - c^2),

        deviation[t] = sum over s <= t of c^(t - s) sd[s] shock[s]
        sd[s]^2 = V (1 - c^(2 gap[s])), and V at the first time
    """
    times = layout.times
    c = values["c"]
    gaps = _gaps(layout)
    is_first = gaps == 0
    lags = np.maximum(times[:, None] - times, 0) / layout.step
    # Each inner `where` keeps an exponent from 0, at which the gradient is NaN if c is 0.
    new_share = pt.where(is_first, 1.0, 1 - c ** (2 * np.where(is_first, 1, gaps) / layout.step))
    fading = np.tri(times.size) * pt.where(lags > 0, c ** np.where(lags > 0, lags, 1), 1.0)
    sd = pt.sqrt(values["sigma2_site"] * new_share / (1 - c**2))
    return (sd * pm.Normal("site_shocks", dims=("site", "time"))) @ fading.T


def _add_levels(layout: SchemeLayout, without_levels: Tensor, cell_logs: Floats) -> Tensor:
    """Add a coordinate for each site's level, and return the levels.

    Under a flat prior the coordinate can be any mean of the site's states. That over its counted
    times mixes best, and is measured from the same mean of the data.
    """
    times_counted = np.diff(layout.cells.first_cell)
    mean_weights = np.zeros((layout.sites.size, layout.times.size))
    mean_weights[layout.site_of, layout.cells.time] = 1 / times_counted[layout.site_of]
    data_mean = np.bincount(layout.site_of, weights=cell_logs) / times_counted
    return data_mean + pm.Flat("level", dims="site") - (mean_weights * without_levels).sum(axis=1)


def _add_rows(model: Scheme, layout: SchemeLayout, values: Values, states: Tensor) -> None:
    """Add any effects of detection, and the rows `y`."""
    cell_index = layout.site_of * layout.times.size + layout.cells.time
    signal = states.ravel()[cell_index[layout.cell_of]]
    if (detection := layout.detection) is not None:
        shocks = pm.Normal("detection_shocks", shape=detection.is_pooled.size)
        signal += detection.matrix.toarray() @ (pt.sqrt(detection.variances(values)) * shocks)
    law = observer(model)
    if law.counts:
        errors = layout.known.for_counts(law, {**values, "power": pt.as_tensor(POWER)})
    else:
        errors = {"tau2": layout.known.log_variance(values["tau2"], values)}
    add_observed(law, errors, y=layout.y, signal=signal, effort=layout.effort, axis=CloneAxis(1))
