"""Maximum likelihood by data cloning, checked against the exact maximum where there is one."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from bayes_ss._errors import DataError, EstimationError
from bayes_ss.engines.engine import Engine
from bayes_ss.engines.search.surface import Mode
from bayes_ss.inference.bayes import deviations, sampled_groups
from bayes_ss.inference.clone_steps import CloneSteps, Step, plan_clones
from bayes_ss.inference.convergence import attempts, has_converged
from bayes_ss.inference.flags import data_flags, mode_table, raised
from bayes_ss.inference.maximum import fit_maximum, loglik_at
from bayes_ss.inference.result import Cloning, Fit, new_fit
from bayes_ss.inference.shrinkage import behaviour, largest_eigenvalue, nearest_edge, normality
from bayes_ss.spec.model import Model
from bayes_ss.spec.priors import Priors
from bayes_ss.spec.simulation import Seed, generator, repeatable

_TUNE = 500  # half the usual, since each step starts where the last ended


def fit_clone(
    engine: Engine,
    form: str,
    seed: Seed,
    priors: Priors = None,
    clones: int | Sequence[int] | None = None,
    backend: str = "auto",
    **settings: Any,
) -> Fit:
    """Clone the data until the posterior has shrunk onto the maximum."""
    planned = attempts(**{"tune": _TUNE} | settings)
    seed = repeatable(seed)
    plan_clones(clones, 2)  # refuses bad numbers before anything is compiled
    exact = _exact_fit(engine)
    has_spike = exact is not None and "unbounded_likelihood" in exact.flags
    peak = None  # to start the chains at, where they could fall into a spike or are dear to tune
    if exact is not None and (has_spike or engine.samples_states):
        likelihood = engine.likelihood
        peak = likelihood.inside(likelihood.surface("ml").finite_modes()[0].values)

    rng = generator(seed)
    target = engine.target(form, priors, backend)
    sequence, may_stop = plan_clones(clones, target.stopping.cap)
    runner = CloneSteps(engine, target, rng, peak, has_spike)
    runner.run(sequence, may_stop, planned)
    if not runner.steps or max(runner.all_collapsed, default=0) >= runner.steps[-1].clones:
        raise EstimationError(
            f"At {runner.all_collapsed[-1]} clones every chain fell into a spike, where a variance "
            "goes to 0 and the likelihood to infinity. That is no estimate. More clones deepen the "
            "valley around a finite peak, if there is one; otherwise use REML or a Bayesian fit."
        )

    model, steps, last = engine.model, runner.steps, runner.steps[-1]
    behaviours = runner.behaviours()
    with np.errstate(all="ignore"):  # kappa can overflow
        means = {name: float(draws.mean()) for name, draws in last.values.items()}
    loglik = math.nan if exact is None else loglik_at(engine, {x: means[x] for x in model.free})
    estimates, errors = _estimates(model, steps, means | engine.binding.constants)
    check = None if exact is None else _cross_check(exact, steps, estimates)

    estimable = [name for name in behaviours if behaviours[name] != "levels_off"]
    of_cloning = {
        "not_estimable": len(estimable) < len(behaviours),
        "multiple_modes": exact is not None and "multiple_modes" in exact.flags,
        "unbounded_likelihood": (has_spike and peak is not None)
        or any(step.collapsed for step in steps),
        "disagrees_with_ml": check is not None and not check["agree"][estimable].all(),
        "not_converged": not has_converged(last.diagnostics) or (may_stop and not runner.settled()),
    }
    edges = tuple(name for name in behaviours if behaviours[name] == "edge")
    flags = engine.edge_flags(Mode(loglik, estimates, edges=edges)) + data_flags(engine.binding)
    variances = {step.clones: {n: step.spread[n].var() for n in model.free} for step in steps}
    return new_fit(
        engine,
        estimates,
        method="clone",
        se=errors,
        loglik=loglik,
        flags=flags + raised(of_cloning),
        modes=mode_table(engine, []) if exact is None else exact.modes,
        idata=sampled_groups(engine, last.run, rng),
        diagnostics=engine.binding.diagnostics | last.diagnostics | {"clones": last.clones},
        cloning=Cloning(
            form=form,
            steps=_step_table(model, steps, runner.all_collapsed),
            variances=_by_clones(variances),
            behaviour=behaviours,
            cross_check=check,
            _draws={step.clones: step.spread for step in steps},
        ),
        seed=seed,
        _priors=priors,
    )


def _exact_fit(engine: Engine) -> Fit | None:
    """Return the ML fit. Where Laplace's method fails, cloning is the way that is left."""
    try:
        return fit_maximum(engine, "ml")
    except (DataError, EstimationError):
        if engine.samples_states:
            return None
        raise


def _estimates(
    model: Model, steps: list[Step], means: dict[str, float]
) -> tuple[dict[str, float], dict[str, float]]:
    """Return the estimates and their standard errors, from the means of the last step.

    With K clones the posterior variance is that of the estimate over K. A quantity that goes to an
    edge is put on it and has no error, and one that does not shrink has an infinite error.
    """
    last, estimates = steps[-1], dict(means)
    errors = {name: sd * last.clones**0.5 for name, sd in deviations(model, last.values).items()}
    for name, quantity in model.quantities.items():
        if name in model.fixed or not errors[name] > 0:
            continue
        fate = behaviour({step.clones: step.spread[name] for step in steps}, quantity.domain)
        if fate == "edge":
            estimates[name] = nearest_edge(last.values[name], quantity.domain)
            errors[name] = math.nan
        elif fate == "levels_off":
            errors[name] = math.inf
    return estimates, errors


def _by_clones(rows: dict[int, dict[str, object]]) -> pd.DataFrame:
    return pd.DataFrame.from_dict(rows, orient="index").sort_index().rename_axis("clones")


def _step_table(model: Model, steps: list[Step], all_collapsed: list[int]) -> pd.DataFrame:
    draws = [np.array([step.spread[name] for name in model.free]) for step in steps]
    rows: dict[int, dict[str, object]] = {}
    for step, matrix in zip(steps, draws, strict=True):
        rows[step.clones] = {
            "eigenvalue": largest_eigenvalue(matrix) / largest_eigenvalue(draws[0]),
            "expected": steps[0].clones / step.clones,
            **dict(zip(("mse", "one_minus_r2"), normality(matrix), strict=True)),
            **{name: step.diagnostics[name] for name in ("rhat_max", "ess_min", "divergences")},
            "chains": len(step.run.positions),
            "note": step.note,
        }
    lost = {clones: {"chains": 0, "note": "all fell into the spike"} for clones in all_collapsed}
    return _by_clones(rows | lost)


def _cross_check(exact: Fit, steps: list[Step], estimates: dict[str, float]) -> pd.DataFrame:
    """Set the estimates beside the exact ones, allowing for chance and for what K still adds."""
    last, rows = steps[-1], {}
    for name in exact.model.free:
        draws, ml = last.values[name], exact.params[name]
        difference = 0.0 if estimates[name] == ml else estimates[name] - ml
        mcse = draws.std() / math.sqrt(last.diagnostics["ess_min"])
        drift = 0.0
        if len(steps) > 1:
            # A bias that falls like 1 / K has this much left, going by the last step.
            ratio = last.clones / steps[-2].clones
            drift = (draws.mean() - steps[-2].values[name].mean()) / (ratio - 1)
        # The allowance for bias is capped, or a run that was far from settled would excuse itself.
        allowed = 4 * mcse + min(2 * abs(drift), 0.5 * draws.std())
        rows[name] = estimates[name], ml, difference, mcse, drift, bool(abs(difference) <= allowed)
    columns = ["clone", "ml", "difference", "mcse", "drift", "agree"]
    return pd.DataFrame.from_dict(rows, orient="index", columns=columns)
