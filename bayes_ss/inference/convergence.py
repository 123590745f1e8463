"""Whether a run of NUTS can be trusted, and running again when it cannot."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from bayes_ss._arrays import Floats
from bayes_ss._errors import DataError, check_count
from bayes_ss.graph.compat import rhat_and_ess
from bayes_ss.graph.nuts.target import Run, Settings

# The usual thresholds. Past them, the chains disagree or the Monte Carlo error cannot be trusted.
LARGEST_RHAT = 1.01
SMALLEST_ESS = 400

# One acceptance rate for each attempt. A higher one takes smaller steps, and so runs longer.
_TARGET_ACCEPTS = (0.9, 0.98, 0.998)
_USUAL_DRAWS = 1000  # of each chain at the first attempt. Each later attempt has so many more
_USUAL_TUNE = 1000  # long enough to adapt to a latent path
_USUAL_CHAINS = 4  # enough for R-hat to show a chain that sits apart
_FEWEST_DRAWS = 4  # R-hat splits a chain in halves, and each half needs a variance


def attempts(
    draws: int | None = None,
    tune: int | None = None,
    chains: int | None = None,
    target_accept: float | None = None,
) -> list[Settings]:
    """Return the settings to try in turn. Whatever the user set stays as it is."""
    if draws is not None:
        check_count("draws", draws, _FEWEST_DRAWS)
    if tune is not None:
        check_count("tune", tune, 1)
    if chains is not None:
        check_count("chains", chains, 1)
    if target_accept is not None and not 0 < target_accept < 1:
        raise DataError(f"target_accept must lie between 0 and 1, not {target_accept}.")
    planned = [
        Settings(
            draws=draws or _USUAL_DRAWS * attempt,
            tune=tune or _USUAL_TUNE,
            chains=chains or _USUAL_CHAINS,
            target_accept=target_accept or usual_accept,
        )
        for attempt, usual_accept in enumerate(_TARGET_ACCEPTS, start=1)
    ]
    return list(dict.fromkeys(planned))  # the same settings are not tried twice


def measure(run: Run) -> dict[str, Any]:
    """Return the worst R-hat and bulk ESS of any variable, and the number of divergences."""
    elements: list[Floats] = []  # each as (chain, draw)
    for variable in run.posterior.data_vars.values():
        chains, draws = variable.shape[:2]
        by_element = variable.to_numpy().reshape(chains, draws, -1)
        elements.extend(np.moveaxis(by_element, -1, 0))
    # A known start never moves, and has no R-hat. If nothing moves, the run is stuck.
    moving = [element for element in elements if np.ptp(element) > 0]
    mixing = [rhat_and_ess(element) for element in moving or elements]
    return {
        "rhat_max": float(np.max([element.rhat for element in mixing])),
        "ess_min": float(np.min([element.ess for element in mixing])),
        "divergences": int(run.statistics["diverging"].sum()),
    }


def has_converged(diagnostics: dict[str, Any]) -> bool:
    """Tell whether the chains agree, hold enough effective draws, and never diverged."""
    return bool(
        diagnostics["rhat_max"] < LARGEST_RHAT
        and diagnostics["ess_min"] > SMALLEST_ESS
        and diagnostics["divergences"] == 0
    )


class MeasuredRun(NamedTuple):
    """A run, with how far it can be trusted."""

    run: Run
    diagnostics: dict[str, Any]  # those of `measure`, its settings, and the number of attempts


def run_until_converged(sample: Callable[[Settings], Run], planned: list[Settings]) -> MeasuredRun:
    """Return the first run that converges, or else the last."""
    target_accept = planned[0].target_accept
    diverged = False
    for attempt, settings in enumerate(planned, start=1):
        # Smaller steps cure divergences, and otherwise only slow the chains.
        if diverged:
            target_accept = settings.target_accept
        settings = settings._replace(target_accept=target_accept)
        run = sample(settings)
        diagnostics = {**measure(run), **settings._asdict(), "attempts": attempt}
        if has_converged(diagnostics):
            break
        diverged = diagnostics["divergences"] > 0
    return MeasuredRun(run, diagnostics)
