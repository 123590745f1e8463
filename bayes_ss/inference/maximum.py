"""ML and REML: by the global search where the model is Gaussian, and on a grid otherwise."""

from typing import Any

import numpy as np

from bayes_ss._errors import DataError, EstimationError
from bayes_ss._progress import progress
from bayes_ss.data.observations import Observations
from bayes_ss.data.reading import Source
from bayes_ss.inference.curvature import delta_method, likelihood_curvature, standard_errors
from bayes_ss.inference.flags import data_flags, mode_flags, mode_table
from bayes_ss.inference.grid_likelihood import GridLikelihood
from bayes_ss.inference.likelihood import Likelihood, Mode
from bayes_ss.inference.result import Fit, split_values
from bayes_ss.inference.shared_error import SharedErrorLikelihood
from bayes_ss.inference.site_likelihood import SiteLikelihood
from bayes_ss.kernels.kalman import run_filter
from bayes_ss.spec.evaluation import checked_values, finite_steps
from bayes_ss.spec.model import Model
from bayes_ss.spec.observation import error_variances
from bayes_ss.spec.parameters import Values
from bayes_ss.spec.quadrature import TOLERANCE, checked_loglik
from bayes_ss.spec.registry import built_in
from bayes_ss.spec.series import Series, prepare, scales_of
from bayes_ss.spec.site_layout import as_spatial, with_data

AnyLikelihood = Likelihood | GridLikelihood | SiteLikelihood


def exact_likelihood(model: Model, series: Series, kind: str) -> Likelihood:
    """Return a likelihood of a Gaussian model."""
    return (SharedErrorLikelihood if model.shared_error else Likelihood)(model, series, kind)


def likelihood_of(fit: Fit) -> AnyLikelihood:
    """Return the likelihood that a fit maximised."""
    if fit.model._is_gaussian:
        return exact_likelihood(fit.model, fit._series, fit.method)
    if not fit._searched:  # as after loading
        if fit.model._is_spatial:
            fit._searched.append(SiteLikelihood(*as_spatial(fit.model, fit.data), fit.method))
        else:
            scales, resolution = scales_of(fit.data), fit.diagnostics["grid_resolution"]
            fit._searched.append(GridLikelihood(fit.model, fit._series, scales, resolution))
    return fit._searched[0]


def fit_maximum(model: Model, data: Observations, method: str) -> Fit:
    """Maximise one of the likelihoods."""
    likelihood: AnyLikelihood
    diagnostics: dict[str, Any] = {}
    if model._is_gaussian:
        likelihood = exact_likelihood(model, prepare(model, data), method)
        modes = finite_modes(likelihood)
        errors = standard_errors(*likelihood_curvature(likelihood, modes[0]))
    elif model._is_spatial:
        likelihood = SiteLikelihood(*as_spatial(model, data), method)
        with progress("Maximising the likelihood"):
            modes = finite_modes(likelihood)
        errors = standard_errors(*likelihood.curvature())
    else:
        _check_is_ml(model, method)
        likelihood, modes, diagnostics = _on_checked_grid(model, data, prepare(model, data))
        errors = standard_errors(*delta_method(*likelihood.probe()))
    errors |= dict.fromkeys((*model.fixed, *modes[0].edges), np.nan)
    flags = mode_flags(model, modes, likelihood.unbounded) + data_flags(data)
    if not diagnostics.get("grid_error", 0) < TOLERANCE:
        flags.append("grid_inaccurate")
    return Fit(
        model=model,
        data=data,
        method=method,
        **split_values(model, modes[0].values),
        se={name: errors[name] for name in model._quantities},
        loglik=modes[0].loglik,
        flags=flags,
        modes=mode_table(model, modes),
        diagnostics=diagnostics,
        _searched=[] if model._is_gaussian else [likelihood],
    )


def _check_is_ml(model: Model, method: str) -> None:
    if method != "ml":
        cause = "counts are not normal" if model._observer.counts else "its growth is not linear"
        raise DataError(
            f"{method} does not exist for this model. It needs contrasts of the data that are free "
            f"of the means, and there are none because {cause}. Use ml, clone or bayes."
        )


def _on_checked_grid(
    model: Model, data: Observations, series: Series
) -> tuple[GridLikelihood, list[Mode], dict[str, Any]]:
    """Search, and search again on a finer grid if that changes the maximum."""
    resolution, needed = 0, 1
    with progress("Maximising the likelihood"):
        while needed > resolution:
            resolution = needed
            likelihood = GridLikelihood(model, series, scales_of(data), resolution)
            modes = finite_modes(likelihood)
            _, error, needed = checked_loglik(model, series, modes[0].values)
    return likelihood, modes, {"grid_error": error, "grid_resolution": resolution}


def finite_modes(likelihood: AnyLikelihood) -> list[Mode]:
    """Return the finite maxima, or say why there is none."""
    modes = likelihood.modes()
    if not isinstance(likelihood, Likelihood):
        if modes:
            return modes
        if not likelihood.unbounded:
            raise EstimationError("The likelihood is zero at every start. Check the fixed values.")
    elif modes and not _has_no_residual(likelihood, modes[0]):
        return modes
    elif modes or not likelihood.unbounded:
        raise EstimationError(
            f"The series lies exactly on a curve of {likelihood.model.name}, so there is no "
            "variation to estimate. Such values are usually interpolated or modelled: fit the "
            "original counts."
        )
    raise no_finite_peak(likelihood)


def no_finite_peak(likelihood: AnyLikelihood) -> EstimationError:
    """Explain a likelihood whose only maximum is the spike."""
    way_out = "Fix x0 at the log of the first count, or use counts or a Bayesian fit."
    if likelihood.model._has_marginal:
        way_out = "Use REML (--method reml), which has no such spike."
        if isinstance(likelihood, Likelihood) and likelihood.identical_replicates:
            return EstimationError(
                "Replicates are identical at every time, so the likelihood rises without bound as "
                "tau2 goes to 0 and has no finite peak. If rows were entered twice, remove the "
                "copies."
            )
    return EstimationError(
        f"The likelihood of {likelihood.model.name} has no finite peak for these data: it rises "
        f"without bound as tau2 goes to 0 with the start at the first count. {way_out}"
    )


def _has_no_residual(likelihood: Likelihood, mode: Mode) -> bool:
    model, y = likelihood.model, likelihood.series.y
    if any(model.fixed.get(name, 0) > 0 for name in ("tau2", model._process_variance)):
        return False
    process = mode.values[model._process_variance] * likelihood.step
    return process + mode.values["tau2"] < 1e-7 * float(np.mean(np.diff(y) ** 2))


def loglik(model: str | Model, data: Source, params: Values, likelihood: str = "ml") -> float:
    """Evaluate the log-likelihood, for one population in O(n) time and memory.

    It is the density of the log abundances, or the probability of the counts. A Gaussian model's
    is exact; any other's comes from a grid that is refined until it changes by less than 1e-4.

    Parameters
    ----------
    model : str or Model
    data : Observations, pandas.DataFrame or path
    params : mapping
        A value for each free parameter.
    likelihood : {"ml", "reml", "differences", "reml2010"}
        The full density, or that of contrasts. Contrasts ignore the values of free means: each is
        integrated out or set to its best value.

    Returns
    -------
    float
    """
    model, data = with_data(built_in(model, "an exact likelihood"), data)
    if model._is_spatial:
        exact = SiteLikelihood(*as_spatial(model, data), likelihood)
        return exact.at(checked_values(model, params))
    series = prepare(model, data)
    values = {**checked_values(model, params), **series.constants}
    if likelihood != "ml" and model._is_gaussian:
        held = {name: values[name] for name in model.free if not model._quantities[name].in_mean}
        return exact_likelihood(model, series, likelihood).profile(held)
    steps = finite_steps(model, values, series.times)
    if model._is_gaussian:
        return run_filter(series.y, series.count, *steps, error_variances(values)).loglik
    _check_is_ml(model, likelihood)
    value, error, _ = checked_loglik(model, series, values)
    if not error < TOLERANCE:
        raise EstimationError(
            f"The grid filter cannot resolve these values: its log-likelihood, about {value:.6g}, "
            f"still changes by {error:.2g} on the finest grid."
        )
    return value
