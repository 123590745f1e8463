"""ML, REML and MAP: the highest finite peak of one of an engine's surfaces."""

import math

from bayes_ss._errors import EstimationError, check_choice
from bayes_ss._foresight import end_any_rehearsal
from bayes_ss.data.reading.entry import Source
from bayes_ss.engines.choice import bind
from bayes_ss.engines.engine import Engine
from bayes_ss.engines.search.surface import LIKELIHOODS, SAME_LOGLIK, Surface
from bayes_ss.inference.flags import data_flags, mode_flags, mode_table
from bayes_ss.inference.result import Fit, engine_of, new_fit
from bayes_ss.spec.evaluation import checked_values
from bayes_ss.spec.priors import Priors, Values
from bayes_ss.spec.registry import ModelSource


def fit_maximum(engine: Engine, method: str, priors: Priors = None) -> Fit:
    """Maximise one of the likelihoods, or the posterior."""
    end_any_rehearsal()
    model, marginal = engine.model, engine.marginal
    if method == "map":
        maximum = marginal.posterior_mode(priors)
    else:
        maximum = engine.likelihood.surface(method)
    modes = maximum.finite_modes()
    errors = maximum.standard_errors() | dict.fromkeys((*model.fixed, *modes[0].edges), math.nan)
    table = mode_table(engine, modes)
    if method == "map":
        table = table.rename(columns={"loglik": "log_posterior"})
        table.insert(0, "loglik", [marginal.evaluate(mode.values) for mode in modes])
    flags = mode_flags(engine, modes, maximum.unbounded) + data_flags(engine.binding)
    return new_fit(
        engine,
        modes[0].values,
        method=method,
        se={name: errors[name] for name in model.quantities},
        loglik=float(table["loglik"][0]),
        flags=flags + marginal.flags,
        modes=table,
        diagnostics=dict(engine.binding.diagnostics),
        _priors=priors,
    )


def keep_highest(fit: Fit, surface: Surface) -> bool:
    """Move a fit to its surface's maximum if a later search has found a higher one, and say so."""
    if surface.kind != fit.method or surface.finite_modes()[0].loglik < fit.loglik + SAME_LOGLIK:
        return False
    higher = fit_maximum(engine_of(fit), fit.method)
    higher.flags.append("search_restarted")
    vars(fit).update(vars(higher))
    return True


def loglik_at(engine: Engine, values: Values) -> float:
    """Return the full log-likelihood, or NaN where it cannot be computed."""
    try:
        return engine.marginal.loglik({**engine.binding.constants, **values})
    except EstimationError:  # the engine's flags say so
        return math.nan


def loglik(model: ModelSource, data: Source, params: Values, likelihood: str = "ml") -> float:
    """Evaluate the log-likelihood, for one population in O(n) time and memory.

    It is the density of the log abundances, or the probability of the counts. A Gaussian model's
    is exact; any other's comes from a grid that is refined until it changes by less than 1e-4. That
    of a PyMC model of your own is Laplace's approximation, corrected by importance sampling.

    Parameters
    ----------
    model : str, Model, path, callable or pymc.Model
    data : Observations, pandas.DataFrame or path
    params : mapping
        A value for each free parameter.
    likelihood : {"ml", "reml", "differences", "reml2010"}
        The full density, or that of contrasts. Contrasts ignore the values of free means: each is
        integrated out or set to its best value.

    Returns
    -------
    float

    Examples
    --------
    >>> params = {"a": 0.3929, "c": 0.7934, "sigma2": 0.0973, "tau2": 0.2315}
    >>> round(ss.loglik("gss", "example:redstart", params), 2)
    -28.5
    """
    check_choice("likelihood", likelihood, LIKELIHOODS)
    engine = bind(model, data)
    engine.binding.find_parameters()
    values = {**checked_values(engine.model, params), **engine.binding.constants}
    return engine.marginal.loglik(values, likelihood)
