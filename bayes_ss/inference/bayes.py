"""Bayesian fits: NUTS on the marginal where there is one, then X(t) from its conditional law."""

import math
from collections.abc import Mapping

import numpy as np

from bayes_ss._errors import EstimationError
from bayes_ss.data.observations import Observations
from bayes_ss.graph.priors import Priors
from bayes_ss.graph.targets import LatentTarget, MarginalTarget, SitesTarget
from bayes_ss.inference.convergence import has_converged, ladder, run_until_converged
from bayes_ss.inference.draws import collect
from bayes_ss.inference.flags import data_flags, mode_table
from bayes_ss.inference.likelihood import Likelihood
from bayes_ss.inference.result import Fit, quantity_draws, split_values
from bayes_ss.inference.site_likelihood import SiteLikelihood
from bayes_ss.kernels.jit import Floats
from bayes_ss.spec.evaluation import log_density
from bayes_ss.spec.model import Model
from bayes_ss.spec.quadrature import TOLERANCE, checked_loglik
from bayes_ss.spec.series import prepare
from bayes_ss.spec.simulation import Seed, generator, repeatable
from bayes_ss.spec.site_layout import as_spatial


def fit_bayes(
    model: Model,
    data: Observations,
    priors: Priors = None,
    draws: int | None = None,
    tune: int | None = None,
    chains: int | None = None,
    target_accept: float | None = None,
    form: str | None = None,
    seed: Seed = None,
) -> Fit:
    """Sample the posterior."""
    rungs, seed = ladder(draws, tune, chains, target_accept), repeatable(seed)
    rng = generator(seed)
    if model._is_gaussian:
        _check_proper(model, data)
    target = target_of(model, data, priors, form)
    run, diagnostics = run_until_converged(lambda rung: target.run(rung, rng), rungs)
    values = quantity_draws(model, data, run.posterior)
    medians = {name: float(np.median(draws)) for name, draws in values.items()}
    return Fit(
        model=model,
        data=data,
        method="bayes",
        **split_values(model, medians),
        se=deviations(model, values),
        loglik=loglik_at(model, data, {name: medians[name] for name in model.free}),
        flags=data_flags(data) + ([] if has_converged(diagnostics) else ["not_converged"]),
        modes=mode_table(model, []),
        idata=collect(model, data, target, run, rng),
        diagnostics=diagnostics,
        seed=seed,
        _priors=priors,
    )


def target_of(
    model: Model, data: Observations, priors: Priors, form: str | None
) -> MarginalTarget | LatentTarget:
    """Choose the marginal, unless the model has none or the latent form is asked for."""
    if not model._has_marginal or form == "latent":
        return LatentTarget(model, data, priors)
    return (SitesTarget if model._is_spatial else MarginalTarget)(model, data, priors)


def deviations(model: Model, values: Mapping[str, Floats]) -> dict[str, float]:
    """Return the standard deviation of each quantity's draws."""
    with np.errstate(all="ignore"):  # kappa can overflow
        return {
            name: math.nan if name in model.fixed else float(np.std(values[name], ddof=1))
            for name in model._quantities
        }


def loglik_at(model: Model, data: Observations, values: Mapping[str, float]) -> float:
    """Return the log-likelihood, or NaN for a model that has no exact one."""
    if not model._has_likelihood:
        return math.nan
    if model._is_spatial:
        return SiteLikelihood(*as_spatial(model, data), "ml").at({**model.fixed, **values})
    series = prepare(model, data)
    if not model._is_gaussian:
        loglik, error, _ = checked_loglik(model, series, {**series.constants, **values})
        return loglik if error < TOLERANCE else math.nan
    return log_density(model, series, {**series.constants, **values})


def _check_proper(model: Model, data: Observations) -> None:
    """Refuse data whose posterior piles up without limit at tau2 = 0."""
    series = prepare(model, data)
    within_df = series.y.size - np.count_nonzero(series.count)
    if within_df > 1 and Likelihood(model, series, "reml").unbounded:
        raise EstimationError(
            "Replicates are identical at every time, so the posterior collapses onto tau2 = 0. If "
            "rows were entered twice, remove the copies."
        )
