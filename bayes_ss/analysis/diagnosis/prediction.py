"""Leave-future-out cross-validation of Bayesian fits.

Each survey is predicted from the ones before it. Pareto-smoothed importance sampling turns the
posterior into that of a shorter series, and the model is refitted when the weights fail
(Bürkner, Gabry and Vehtari 2020).
"""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from scipy.special import logsumexp, softmax

from bayes_ss._arrays import Floats
from bayes_ss._errors import DataError
from bayes_ss.engines.paths import Draws, thinned
from bayes_ss.graph.compat import smoothed_weights
from bayes_ss.inference.convergence import attempts, has_converged, run_until_converged
from bayes_ss.inference.result import Fit, draws_of, engine_of, priors_of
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
    densities, end = _one_step_densities(fit, draws_of(fit)), fit.data.times.size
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


def _refit(fit: Fit, times: int, rng: np.random.Generator) -> tuple[Draws, bool]:
    """Sample the posterior given the first `times` surveys, under the same prior."""
    past = engine_of(fit).before(fit.data.times[times])
    target = past.target(past.forms[0], priors_of(fit))
    run, diagnostics = run_until_converged(lambda each: target.run(each, rng), attempts())
    return past.draws_of(run.posterior), has_converged(diagnostics)


def _one_step_densities(fit: Fit, draws: Draws) -> Floats:
    engine = engine_of(fit)
    return engine.likelihood.one_step_logliks(thinned(draws, 2 * engine.costs.most_draws))
