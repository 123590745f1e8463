"""How far each survey fell from what the surveys before it predicted."""

import numpy as np
import pandas as pd

from bayes_ss._errors import DataError
from bayes_ss.inference.result import Fit
from bayes_ss.kernels.kalman import run_filter
from bayes_ss.spec.evaluation import steps_at
from bayes_ss.spec.model import label
from bayes_ss.spec.observation import error_variances


def residuals(fit: Fit) -> pd.DataFrame:
    """Compute standardised one-step residuals: independent standard normals, if the model holds.

    A time with replicates gives one residual, of their mean. A gap gives none, and nor does the
    first time unless a stationary law predicts it.

    Parameters
    ----------
    fit : Fit

    Returns
    -------
    pandas.DataFrame
        `time`, `log_observed`, `log_predicted`, the `sd` of the prediction error, and `residual`.
    """
    if not fit.model._is_gaussian:
        raise DataError(
            f"One-step residuals need a Gaussian model, which {label(fit.model)} is not."
        )
    series, values = fit._series, fit._values
    if fit.method == "bayes":  # medians of derived quantities do not follow from one another
        values = {**series.constants, **fit.params}
    steps = steps_at(fit.model, values, series.times)
    filtered = run_filter(series.y, series.count, *steps, error_variances(values))
    predicted = filtered.precision > 0
    predicted[0] &= fit.model.stationary
    sd = 1 / np.sqrt(filtered.precision[predicted])
    innovation = filtered.innovation[predicted]
    return pd.DataFrame(
        {
            "time": series.times[predicted],
            "log_observed": filtered.predicted_mean[predicted] + innovation,
            "log_predicted": filtered.predicted_mean[predicted],
            "sd": sd,
            "residual": innovation / sd,
        }
    )
