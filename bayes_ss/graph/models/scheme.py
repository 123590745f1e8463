"""The model of an index, in PyMC."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from bayes_ss._arrays import Floats
from bayes_ss.graph.models.inputs import Inputs, common_inputs
from bayes_ss.graph.models.observed import add_observed
from bayes_ss.graph.models.priors import add_parameters, check_priors
from bayes_ss.spec.model import observer
from bayes_ss.spec.priors import Priors, Scales
from bayes_ss.spec.scheme.layout import SchemeLayout
from bayes_ss.spec.scheme.model import POWER, Scheme


def scheme_model(
    model: Scheme, layout: SchemeLayout, scales: Scales, drift: float, rough: Floats, priors: Priors
) -> pm.Model:
    """Build the latent form. `sites` has each one's log abundance, and `X` their plain whole.

    A fit replaces `X` by the whole in which an uncounted site keeps its share.
    """
    times, count, groups = layout.times, layout.sites.size, len(layout.groups)
    coords = {"time": times, "site": layout.sites, "observation": np.arange(layout.y.size)}
    lags, gaps = (
        np.maximum(times[:, None] - times, 0) / layout.step,
        np.diff(times, prepend=times[0]),
    )
    with pm.Model(coords=coords) as built:
        inputs = Inputs(common_inputs(scales, model.fixed, 1), swappable=False)
        values = add_parameters(model, inputs, check_priors(model, priors))
        steps = pt.sqrt(values["sigma2"]) * pm.Normal("shocks", dims="time")
        if model.group:
            steps += pt.sqrt(values["sigma2_group"]) * pm.Normal(
                "group_shocks", shape=(groups, times.size)
            )
        mu = pm.Normal("mu", 0, drift, shape=(groups, 1))
        paths = pt.cumsum(mu * gaps + np.sqrt(gaps) * steps, axis=1).ravel()[layout.places]

        # Each shock fades as c**lag, and the first has the stationary variance.
        c, is_first = values["c"], gaps == 0
        share = pt.where(is_first, 1.0, 1 - c ** (2 * np.where(is_first, 1, gaps) / layout.step))
        sd = pt.sqrt(values["sigma2_site"] * share / (1 - c**2))
        fading = np.tri(times.size) * pt.where(lags > 0, c ** np.where(lags > 0, lags, 1), 1.0)
        own = (sd * pm.Normal("site_shocks", dims=("site", "time"))) @ fading.T
        trend = pt.sqrt(values["sigma2_trend"]) * pm.Normal("site_trends", dims="site")
        shapes = paths + own + trend[:, None] * (times - times.mean())

        # Under a flat prior a level can be any mean of the states. That of the counted mixes best.
        counted = np.zeros((count, times.size))
        counted[layout.site_of, layout.cells.time] = (
            1 / np.diff(layout.cells.firsts)[layout.site_of]
        )
        centre = np.bincount(layout.site_of, rough) / np.diff(layout.cells.firsts)
        level = centre + pm.Flat("level", dims="site") - (counted * shapes).sum(axis=1)
        states = pm.Deterministic("sites", level[:, None] + shapes, dims=("site", "time"))

        weights = layout.weights[layout.sites, None]
        if model.combine == "sum":
            pm.Deterministic("X", pt.log((weights * pt.exp(states)).sum(axis=0)), dims="time")
        else:
            pm.Deterministic("X", (weights * states).sum(axis=0) / weights.sum(), dims="time")
        cells = (layout.site_of * times.size + layout.cells.time)[layout.cell_of]
        signal = states.ravel()[cells]
        if (detection := layout.detection) is not None:
            scores = pm.Normal("detection_shocks", shape=detection.is_pooled.size)
            signal += detection.matrix.toarray() @ (pt.sqrt(detection.variances(values)) * scores)
        if observer(model).counts:
            errors = layout.known.for_counts(
                observer(model), values | {"power": pt.as_tensor(POWER)}
            )
        else:
            errors = {"tau2": layout.known.log_variance(values["tau2"], values)}
        add_observed(
            observer(model), errors, signal, layout.effort, observed=layout.y, dims="observation"
        )
    return built
