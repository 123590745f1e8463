"""How far each survey fell from what the surveys before it predicted."""

import numpy as np
import pandas as pd
import scipy

from bayes_ss._errors import DataError
from bayes_ss.data.observations import with_labels
from bayes_ss.inference.result import Fit
from bayes_ss.kernels.kalman import run_filter
from bayes_ss.spec.evaluation import steps_at
from bayes_ss.spec.observation import error_variances
from bayes_ss.spec.parameters import Values
from bayes_ss.spec.quadrature import GridFilter

_DRAWS = 20_000


def residuals(fit: Fit) -> pd.DataFrame:
    """Compute standardised one-step residuals: independent standard normals, if the model holds.

    A time with replicates gives one residual, of their mean. A gap gives none, and nor does the
    first time unless a stationary law predicts it. With counts or nonlinear growth, a residual is
    the normal score of the survey's rank among simulated predictions, with ties broken at random
    under a fixed seed.

    Parameters
    ----------
    fit : Fit
        A fit of a built-in model of one population.

    Returns
    -------
    pandas.DataFrame
        `time`, `log_observed`, `log_predicted`, the `sd` of the prediction error (for counts, of
        the state), and `residual`.
    """
    if not fit.model._is_one_population:
        raise DataError(
            f"Only a built-in model of one population has residuals, not {fit.model.name}."
        )
    values = fit._values
    if fit.method == "bayes" or not fit.model._is_gaussian:
        values = {**fit._series.constants, **fit.params}  # medians do not follow from one another
    rows = (_exact if fit.model._is_gaussian else _ranked)(fit, values)
    columns = ["time", "log_observed", "log_predicted", "sd", "residual"]
    return with_labels(pd.DataFrame(rows, columns=columns), fit.data)


def _exact(fit: Fit, values: Values) -> np.ndarray:
    series = fit._series
    steps = steps_at(fit.model, values, series.times)
    filtered = run_filter(series.y, series.count, *steps, error_variances(values))
    predicted = filtered.precision > 0
    predicted[0] &= fit.model.stationary
    sd, mean = 1 / np.sqrt(filtered.precision[predicted]), filtered.predicted_mean[predicted]
    innovation = filtered.innovation[predicted]
    return np.c_[series.times[predicted], mean + innovation, mean, sd, innovation / sd]


def _ranked(fit: Fit, values: Values) -> np.ndarray:
    grid, rng, rows = GridFilter(fit.model, fit._series, 2), np.random.default_rng(0), []
    series, observer = grid.series, fit.model._observer
    for time, states in enumerate(grid.draw_predictions(values, _DRAWS, rng)):
        y, effort = (each[series.time_index == time] for each in (series.y, series.effort))
        if not y.size or not (time or fit.model.stationary):
            continue
        drawn = observer.draw(values, states[:, None], np.zeros(y.size, int), effort, rng).mean(
            axis=1
        )
        rank = np.sum(drawn < y.mean()) + rng.random() * (np.sum(drawn == y.mean()) + 1)
        with np.errstate(divide="ignore"):
            observed = np.log(y.sum() / effort.sum()) if observer.counts else y.mean()
        sd = (states if observer.counts else drawn).std()
        score = scipy.special.ndtri(rank / (_DRAWS + 1))
        rows.append([series.times[time], observed, states.mean(), sd, score])
    return np.array(rows)
