"""Leave-future-out cross-validation of Bayesian fits.

Each survey is predicted from the ones before it. Pareto-smoothed importance sampling turns the
posterior into that of a shorter series, and the model is refitted when the weights fail
(Bürkner, Gabry and Vehtari 2020).
"""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from scipy.special import logsumexp, softmax

from bayes_ss._errors import DataError
from bayes_ss.analysis.states import state_laws
from bayes_ss.data.observations import Observations
from bayes_ss.graph.compat import smoothed_weights
from bayes_ss.graph.targets import MarginalTarget
from bayes_ss.inference.convergence import has_converged, ladder, run_until_converged
from bayes_ss.inference.result import Fit, quantity_draws
from bayes_ss.kernels.jit import Floats
from bayes_ss.kernels.kalman import LOG_2PI, PREDICTED
from bayes_ss.spec.parameters import Values
from bayes_ss.spec.simulation import Seed, generator

_LARGEST_PARETO_SHAPE = 0.7
_FEWEST_TIMES_TO_LEARN = 5


def compare_predictions(fits: Mapping[str, Fit], seed: Seed) -> pd.DataFrame:
    """Rank fits by their log predictive density over the last two thirds of the surveys."""
    times = next(iter(fits.values())).data.times
    first = max(times.size // 3, _FEWEST_TIMES_TO_LEARN)
    if times.size < first + 2:
        raise DataError(f"A predictive comparison needs at least {first + 2} times.")
    rng = generator(seed)
    results = {name: one_step_scores(each, first, rng) for name, each in fits.items()}
    names = sorted(results, key=lambda name: -results[name][0].sum())
    scores = np.array([results[name][0] for name in names])
    behind, root_n = scores[0] - scores, np.sqrt(scores.shape[1])
    table = pd.DataFrame(
        {
            "model": names,
            "elpd": scores.sum(axis=1),
            "se": root_n * scores.std(axis=1, ddof=1),
            "delta": behind.sum(axis=1),
            "delta_se": root_n * behind.std(axis=1, ddof=1),
            "weight": softmax(scores.sum(axis=1)),
            "refits": [results[name][1] for name in names],
            "flags": [results[name][2] for name in names],
        }
    )
    table.attrs["first_predicted"] = float(times[first])
    return table


def one_step_scores(
    fit: Fit, first: int, rng: np.random.Generator
) -> tuple[Floats, int, list[str]]:
    """Return the score of each time from `first` on, the number of refits, and any flags."""
    densities, end = _one_step_densities(fit, fit._draws()), fit.data.times.size
    scores, refits, flags = [], 0, list(fit.flags)
    for target in range(end - 1, first - 1, -1):
        log_weights, shape = smoothed_weights(-densities[:, target:end].sum(axis=1))
        if not shape < _LARGEST_PARETO_SHAPE:
            draws, converged = _refit(fit, target, rng)
            densities, end, refits = _one_step_densities(fit, draws), target, refits + 1
            log_weights = np.full(len(densities), -np.log(len(densities)))
            if not converged and "not_converged" not in flags:
                flags.append("not_converged")
        scores.append(logsumexp(log_weights + densities[:, target]))
    return np.array(scores[::-1]), refits, flags


def _refit(fit: Fit, times: int, rng: np.random.Generator) -> tuple[Values, bool]:
    """Sample the posterior given the first `times` surveys, under the same prior."""
    model, keep = fit.model, fit.data.time_index < times
    past = Observations(fit.data.time[keep], fit.data.abundance[keep], effort=fit.data.effort[keep])
    target = MarginalTarget(model, past, fit._priors, scales_from=fit.data)
    rungs = ladder(None, None, None, None)
    run, diagnostics = run_until_converged(lambda rung: target.run(rung, rng), rungs)
    return quantity_draws(model, fit.data, run.posterior), has_converged(diagnostics)


def _one_step_densities(fit: Fit, draws: Values) -> Floats:
    """Return the log-density of each time's counts given the earlier ones, for each draw."""
    series = fit._series
    mean, variance = state_laws(fit.model, series, draws)[PREDICTED]
    tau2, count = np.reshape(draws["tau2"], (-1, 1)), np.maximum(series.count, 1)
    average = np.bincount(series.time_index, series.y) / count
    within = np.bincount(series.time_index, (series.y - average[series.time_index]) ** 2)
    total = variance + tau2 / count + np.reshape(draws.get("omega2", 0.0), (-1, 1))
    with np.errstate(all="ignore"):  # a known start has no density, and is never predicted
        deviance = count * LOG_2PI + np.log(count * total) + (average - mean) ** 2 / total
        if count.max() > 1:
            deviance += (count - 1) * np.log(tau2) + within / tau2
    return -0.5 * deviance
