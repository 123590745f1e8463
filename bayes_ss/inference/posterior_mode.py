"""MAP: the highest peak of the posterior density of the PyMC marginal."""

import math
from typing import Any

import numpy as np
from scipy.optimize import minimize

from bayes_ss._errors import EstimationError
from bayes_ss.data.observations import Observations
from bayes_ss.graph.density import Density
from bayes_ss.graph.models import to_pymc
from bayes_ss.graph.priors import Priors
from bayes_ss.inference.curvature import delta_method, standard_errors
from bayes_ss.inference.flags import mode_flags, mode_table
from bayes_ss.inference.likelihood import Likelihood, Mode
from bayes_ss.inference.maximum import no_finite_peak
from bayes_ss.inference.result import Fit, split_values
from bayes_ss.inference.starts import interior_starts
from bayes_ss.kernels.jit import Floats
from bayes_ss.spec.evaluation import log_density, with_derived
from bayes_ss.spec.model import Model
from bayes_ss.spec.series import Series, prepare

# Distances on the log or logit scale, from the centre of the prior.
_NEAR_EDGE, _ON_EDGE, _FARTHEST = 6.0, 20.0, 60.0


def fit_map(model: Model, data: Observations, priors: Priors = None) -> Fit:
    """Climb the posterior from every peak of the likelihood, and from the prior's centre."""
    series = prepare(model, data)
    density = Density(to_pymc(model, data, "marginal", priors=priors), model.free)
    likelihood = Likelihood(model, series, "ml")
    starts = [density.position(values) for values in interior_starts(model, data, series)]
    peaks: list[tuple[Mode, Floats]] = []
    climbs = [_climb(density, start) for start in (*starts, density.centre)]
    for value, position, converged in sorted(climbs, key=lambda climb: -climb[0]):
        values = _values(model, series, density, position)
        mode = Mode(
            value, values, converged, model.stationary and values["stationary_variance"] == 0
        )
        in_spike = likelihood.unbounded and (mode.values["tau2"] == 0 or not converged)
        is_new = all(abs(value - other.loglik) > 1e-4 for other, _ in peaks)
        if math.isfinite(value) and is_new and not in_spike and (converged or not peaks):
            peaks.append((mode, position))
    if not peaks:
        if likelihood.unbounded:
            raise no_finite_peak(likelihood)
        raise EstimationError("The posterior is zero at every start. Check the priors' ranges.")

    best, position = peaks[0]
    moving = np.flatnonzero(~_on_edge(density, position))
    steps = 1e-3 * density.widths(position)[moving]

    def probe(moves: Floats) -> tuple[float, dict[str, float]]:
        moved = position.copy()
        moved[moving] += moves * steps
        return density(moved)[0], _values(model, series, density, moved)

    errors = standard_errors(*delta_method(probe, moving.size))
    modes = [mode for mode, _ in peaks]
    table = mode_table(model, modes).rename(columns={"loglik": "log_posterior"})
    table.insert(0, "loglik", [log_density(model, series, mode.values) for mode in modes])
    return Fit(
        model=model,
        data=data,
        method="map",
        **split_values(model, best.values),
        se={name: errors[name] for name in model._quantities},
        loglik=float(table["loglik"][0]),
        flags=mode_flags(model, modes, likelihood.unbounded),
        modes=table,
        _priors=priors,
    )


def _climb(density: Density, start: Floats) -> tuple[float, Floats, bool]:
    """Maximise from one start, and follow a density that keeps rising all the way to its edge."""
    position = start
    for _ in range(3):
        position = _maximise(density, position)
        value = density(position)[0]
        distance = position - density.centre
        near = np.flatnonzero(density.bounded & (abs(distance) > _NEAR_EDGE))
        # Two parameters may have to reach their edges together, and then one goes on alone.
        for group in [near, *near[:, None]] if near.size else []:
            distance, pushed = position - density.centre, position.copy()
            reach = _ON_EDGE + 1 if group is near else _FARTHEST
            pushed[group] += np.sign(distance[group]) * max(reach - abs(distance[group]).min(), 0)
            if density(pushed)[0] > value - 1e-7:
                position = pushed
    value, gradient = density(position)
    return value, position, bool(np.all(abs(gradient * density.widths(position)) < 1e-3))


def _maximise(density: Density, start: Floats) -> Floats:
    # Short first steps keep the search on the hill where it began.
    unit = 0.1 * density.widths(start)

    def cost(moves: Floats) -> tuple[float, Floats]:
        value, gradient = density(start + moves * unit)
        return (-value, -gradient * unit) if math.isfinite(value) else (1e100, np.zeros(unit.size))

    reach = np.where(density.bounded, _FARTHEST, math.inf)
    bounds = np.c_[density.centre - reach - start, density.centre + reach - start] / unit[:, None]
    options = {"ftol": 1e-14, "gtol": 1e-9}
    found = minimize(cost, 0 * start, jac=True, method="L-BFGS-B", bounds=bounds, options=options)
    return start + found.x * unit


def _on_edge(density: Density, position: Floats) -> Any:
    return density.bounded & (abs(position - density.centre) > _ON_EDGE)


def _values(model: Model, series: Series, density: Density, position: Floats) -> dict[str, float]:
    """Return every quantity at a position, with exact limits on the edges."""
    edge = _on_edge(density, position)
    limit = np.where(edge, np.copysign(math.inf, position - density.centre), position)
    near = with_derived(model, {**series.constants, **density.values(position)})
    exact = with_derived(model, {**series.constants, **density.values(limit)})
    # Where two edges meet, a ratio such as beta2 / theta takes the value that it was nearing.
    nearing = {name: 0.0 if abs(value) < 1e-15 else float(value) for name, value in near.items()}
    return {
        name: nearing[name] if np.isnan(value) else float(value) for name, value in exact.items()
    }
