"""Whether a run of NUTS can be trusted, and running again when it cannot."""

from collections.abc import Callable
from typing import Any

import numpy as np

from bayes_ss._errors import DataError, check_count
from bayes_ss.graph.compat import rhat_and_ess
from bayes_ss.graph.nuts.sampler import Run, Settings

LARGEST_RHAT, SMALLEST_ESS = 1.01, 400
_TARGETS = (0.9, 0.98, 0.998)


def attempts(
    draws: int | None = None,
    tune: int | None = None,
    chains: int | None = None,
    target_accept: float | None = None,
) -> list[Settings]:
    """Return the settings to try in turn. Whatever the user set stays as it is."""
    for what, given, least in (("draws", draws, 4), ("tune", tune, 1), ("chains", chains, 1)):
        if given is not None:
            check_count(what, given, least)
    if target_accept is not None and not 0 < target_accept < 1:
        raise DataError(f"target_accept must lie between 0 and 1, not {target_accept}.")
    planned = [
        Settings(draws or 1000 * (1 + number), tune or 1000, chains or 4, target_accept or target)
        for number, target in enumerate(_TARGETS)
    ]
    return list(dict.fromkeys(planned))


def measure(run: Run) -> dict[str, Any]:
    """Return the worst R-hat and bulk ESS of any variable, and the number of divergences."""
    columns = [
        column
        for variable in run.posterior.data_vars.values()
        for column in np.moveaxis(variable.to_numpy().reshape(*variable.shape[:2], -1), 2, 0)
    ]
    # A known start never moves, and has no R-hat. If nothing moves, the run is stuck.
    columns = [column for column in columns if np.ptp(column) > 0] or columns
    rhat, ess = np.transpose([rhat_and_ess(column) for column in columns])
    return {
        "rhat_max": float(np.max(rhat)),
        "ess_min": float(np.min(ess)),
        "divergences": int(run.statistics["diverging"].sum()),
    }


def has_converged(diagnostics: dict[str, Any]) -> bool:
    """Apply the thresholds."""
    return bool(
        diagnostics["rhat_max"] < LARGEST_RHAT
        and diagnostics["ess_min"] > SMALLEST_ESS
        and diagnostics["divergences"] == 0
    )


def run_until_converged(
    sample: Callable[[Settings], Run], planned: list[Settings]
) -> tuple[Run, dict[str, Any]]:
    """Return the first run that converges, or else the last, with its diagnostics."""
    divergent = 0
    for attempt, each in enumerate(planned, 1):
        # Smaller steps cure divergences, and otherwise only slow the chains.
        settings = each._replace(target_accept=planned[divergent].target_accept)
        run = sample(settings)
        diagnostics = {**measure(run), **settings._asdict(), "attempts": attempt}
        if has_converged(diagnostics):
            break
        divergent = attempt if diagnostics["divergences"] else divergent
    return run, diagnostics
