"""Bayesian fits: NUTS on the marginal where there is one, then X(t) from its conditional law."""

import math
from typing import Any

import numpy as np

from bayes_ss._arrays import Floats
from bayes_ss.engines.engine import Engine
from bayes_ss.engines.paths import Draws
from bayes_ss.graph.nuts.target import Run
from bayes_ss.inference.convergence import attempts, has_converged, run_until_converged
from bayes_ss.inference.flags import data_flags, mode_table, raised
from bayes_ss.inference.maximum import loglik_at
from bayes_ss.inference.result import Fit, SampledGroups, new_fit
from bayes_ss.spec.model import Model
from bayes_ss.spec.priors import Priors
from bayes_ss.spec.simulation import Seed, generator, repeatable


def fit_bayes(
    engine: Engine,
    form: str,
    seed: Seed,
    priors: Priors = None,
    backend: str = "auto",
    **settings: Any,
) -> Fit:
    """Sample the posterior."""
    planned = attempts(**settings)
    seed = repeatable(seed)
    rng = generator(seed)
    target = engine.target(form, priors, backend)
    run, diagnostics = run_until_converged(lambda attempt: target.run(attempt, rng), planned)
    values = engine.draws_of(run.posterior)
    medians = {name: float(np.median(draws)) for name, draws in values.items()}
    loglik = math.nan  # where it would take as long again as the sampling
    if not engine.samples_states:
        loglik = loglik_at(engine, {name: medians[name] for name in engine.model.free})
    return new_fit(
        engine,
        medians,
        method="bayes",
        se=deviations(engine.model, values),
        loglik=loglik,
        flags=data_flags(engine.binding)
        + raised({"not_converged": not has_converged(diagnostics)}),
        modes=mode_table(engine, []),
        idata=sampled_groups(engine, run, rng),
        diagnostics=engine.binding.diagnostics | diagnostics,
        seed=seed,
        _priors=priors,
    )


def sampled_groups(engine: Engine, run: Run, rng: np.random.Generator) -> SampledGroups:
    """Add the states, from random numbers that no stream of the user's seed repeats.

    PyMC spawns its streams from a seed as NumPy does. Under the same seed its errors of observation
    would otherwise be the shocks of our states.
    """
    return SampledGroups(engine.groups(run, np.random.default_rng(rng.integers(2**63, size=2))))


def deviations(model: Model, values: Draws) -> dict[str, float]:
    """Return the standard deviation of each quantity's draws."""
    return {n: math.nan if n in model.fixed else _deviation(values[n]) for n in model.quantities}


def _deviation(draws: Floats) -> float:
    """Take half the central 68% where a few draws rule the variance, which then may not exist."""
    with np.errstate(all="ignore"):  # kappa can overflow
        plain = float(np.std(draws, ddof=1))
        central = float(np.ptp(np.quantile(draws, [0.1587, 0.8413], method="nearest")) / 2)
    return plain if plain <= 3 * central or central == 0 else central
