"""How to spread an effort over years and replicates, by simulating and refitting."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayes_ss._arrays import Floats
from bayes_ss._errors import DataError, check_choice, check_count, check_positive
from bayes_ss.analysis.uncertainty.resampling import over_resamples
from bayes_ss.data.observations import Observations
from bayes_ss.engines.choice import bind, recipe_for
from bayes_ss.engines.costs import MANY_REFITS
from bayes_ss.engines.engine import Engine
from bayes_ss.inference.display import Readable
from bayes_ss.inference.result import Fit
from bayes_ss.spec.evaluation import checked_values, finite_steps, with_derived
from bayes_ss.spec.model import Model, label
from bayes_ss.spec.registry import as_model
from bayes_ss.spec.simulation import Seed, repeatable


@dataclass(frozen=True, repr=False, eq=False)
class ReplicateDesign(Readable):
    """Candidate surveys of one population, and the best.

    Attributes
    ----------
    designs : pandas.DataFrame
        A row for each: `years`, `replicates`, whether they are `pooled`, and the `cost`; the root
        mean squared error of each quantity, such as `rmse_sigma2`; the share `on_edge` of the fits
        with a variance of 0; and the number that `failed`.
    best : pandas.Series
        The row with the smallest error in the target.
    left_out : dict
        The reason for each candidate that is absent.
    target : str
        The parameter by whose error the designs are ranked.
    truth : dict
        The values that were simulated.
    resamples, seed : int
    """

    designs: pd.DataFrame
    left_out: dict[str, str]
    target: str
    truth: dict[str, float]
    resamples: int
    seed: int

    @property
    def best(self) -> pd.Series:
        """The design with the smallest error in the target."""
        return self.designs.loc[self.designs[f"rmse_{self.target}"].idxmin()]


def design_replicates(
    params: Mapping[str, float] | Fit,
    model: str | Model | None = None,
    *,
    budget: float,
    year_cost: float = 0.0,
    replicates: Sequence[int] | None = None,
    target: str = "sigma2",
    method: str = "reml",
    resamples: int = 1000,
    seed: Seed = None,
) -> ReplicateDesign:
    """Compare more years with more replicates, and replicates kept apart with their mean log.

    Parameters
    ----------
    params : mapping or Fit
        The true values, or a pilot fit.
    model : str or Model, optional
        A Gaussian model with observation error. The default is the pilot's, or "gss".
    budget : float
        The number of counts that can be made.
    year_cost : float
        The further cost of each year, in counts.
    replicates : sequence of int, optional
        The candidates. The default is 1 to 4.
    target : str
        The quantity whose error decides: "mu", "c", "sigma2" or "tau2".
    method : {"reml", "ml"}
        How each simulated survey is fitted.
    resamples : int
        The number of series simulated for each design.
    seed : int or numpy.random.Generator, optional

    Returns
    -------
    ReplicateDesign

    Examples
    --------
    >>> fit = ss.fit("example:redstart", "gss", "ml")
    >>> design = ss.design_replicates(fit, budget=60, target="tau2", resamples=200, seed=1)
    >>> design.designs["replicates"].tolist()
    [1, 2, 2, 3, 3, 4, 4]
    """
    check_positive("The budget", budget)
    check_count("resamples", resamples)
    check_choice("method", method, ("reml", "ml"))
    if not 0 <= year_cost < math.inf:
        raise DataError(f"The cost of a year cannot be {year_cost}.")
    if isinstance(params, Fit):
        model, params = model or params.model, params.params
    model, seed = as_model(model or "gss"), repeatable(seed)
    if (
        not recipe_for(model).costs.affords(MANY_REFITS)
        or "tau2" not in model.free
        or model.shared_error
    ):
        raise DataError(
            f"This design needs a Gaussian model with a free tau2 and no shared error, such as "
            f"egss, gss or ouss, and not {label(model)}."
        )
    values = checked_values(model, params)
    finite_steps(model, values, np.arange(2.0))
    # theta and beta2 are often estimated as infinite, so ouss is judged by their gss twins.
    names: list[str] = [name for name in ("mu", "c", "sigma2", "tau2") if name in model.quantities]
    truth = {n: float(x) for n, x in with_derived(model, values).items() if n in names}
    check_choice("target", target, names)
    rows, left_out = [], {}
    for count in (1, 2, 3, 4) if replicates is None else replicates:
        check_count("The number of replicates", count)
        years = math.floor(budget / (count + year_cost) + 1e-9)
        check_count("years", years, 0)
        try:
            forms = _engines(model, years, count)
        except DataError:
            name, reason = (
                f"{count} counts a year",
                f"the budget buys {years} years, too few to fit",
            )
            if replicates is not None or count == 1:
                raise DataError(f"The design of {name} cannot be had: {reason}.") from None
            left_out[name] = reason
            continue
        for pooled, found in enumerate(_refits(values, forms, method, resamples, seed)):
            design = {"years": years, "replicates": count, "pooled": bool(pooled)}
            rows.append(
                design | {"cost": years * (count + year_cost)} | _errors(model, found, truth)
            )
    if not rows:
        raise DataError("Give at least one number of replicates.")
    return ReplicateDesign(pd.DataFrame(rows), left_out, target, truth, resamples, seed)


def _engines(model: Model, years: int, count: int) -> list[Engine]:
    """Return the layout with replicates apart, and then pooled."""
    forms = []
    for each in dict.fromkeys((count, 1)):
        data = Observations(np.arange(years).repeat(each), 1 + np.arange(years * each))
        forms.append(bind(model, data))
        forms[-1].prepare("reml")
    return forms


def _refits(
    values: dict[str, float], forms: list[Engine], method: str, size: int, seed: int
) -> list[pd.DataFrame]:
    likelihoods = [engine.likelihood.surface(method) for engine in forms]

    def refit(rows: slice, paths: Floats, ys: Floats) -> list[pd.DataFrame]:
        tables = []
        for engine, likelihood in zip(forms, likelihoods, strict=True):
            joined = ys.reshape(len(ys), engine.binding.y.size, -1)
            loglik, found = likelihood.refit(joined.mean(axis=2))
            found["tau2"] = found["tau2"] * joined.shape[2]  # that of a single count
            tables.append(pd.DataFrame(found).assign(loglik=loglik))
        return tables

    chunks = over_resamples(forms[0], values, forms[0].data.times, size, seed, refit)
    return [pd.concat(tables) for tables in zip(*chunks, strict=True)]


def _errors(model: Model, found: pd.DataFrame, truth: dict[str, float]) -> dict[str, float]:
    fitted = found[found["loglik"].notna()]
    errors = {f"rmse_{n}": math.sqrt(((fitted[n] - truth[n]) ** 2).mean()) for n in sorted(truth)}
    on_edge = (fitted[[name for name in ("sigma2", "tau2") if name in truth]] == 0).any(axis=1)
    return errors | {"on_edge": on_edge.mean(), "failed": len(found) - len(fitted)}
