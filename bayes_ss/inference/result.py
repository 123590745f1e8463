"""The one kind of result that every estimator returns."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bayes_ss.data.observations import Observations
from bayes_ss.inference.display import Readable
from bayes_ss.kernels.jit import Floats
from bayes_ss.spec.evaluation import with_derived
from bayes_ss.spec.model import Model
from bayes_ss.spec.parameters import element_names
from bayes_ss.spec.series import Series, constants_of, prepare


@dataclass(frozen=True, eq=False)
class Cloning:
    """What happened as the number of clones rose.

    Attributes
    ----------
    form : str
        "marginal" or "latent".
    steps : pandas.DataFrame
        A row for each number of clones: the largest `eigenvalue` of the posterior covariance
        relative to the first, the value `expected` if it falls like 1 / K, the normality measures
        `mse` and `one_minus_r2`, `rhat_max`, `ess_min`, `divergences`, the number of `chains`
        that the estimates rest on, and a `note` on any that were set aside.
    variances : pandas.DataFrame
        The posterior variance of each parameter at each number of clones.
    behaviour : dict
        For each parameter, whether it "shrinks" like 1 / K, goes to an "edge", or "levels_off".
        It is "unknown" if there were too few steps to tell.
    cross_check : pandas.DataFrame or None
        For each parameter, `clone`, the exact `ml`, their `difference`, its Monte Carlo error
        `mcse`, the `drift` over the last step, and whether they `agree`. None for a model file.
    """

    form: str
    steps: pd.DataFrame
    variances: pd.DataFrame
    behaviour: dict[str, str]
    cross_check: pd.DataFrame | None
    _draws: dict[int, dict[str, Floats]] = field(repr=False)  # by the number of clones


@dataclass(frozen=True, repr=False, eq=False, kw_only=True)
class Fit(Readable):
    """A model fitted to data. Print it for a summary.

    Attributes
    ----------
    model : Model
    data : Observations
    method : str
    n : int
        The number of observations in the likelihood.
    params : dict
        The estimate of each parameter, fixed ones included. An estimate on an edge is exactly
        0 or infinite. A Bayesian fit gives posterior medians.
    derived : dict
        The same for quantities that follow from the parameters, such as `lambda` or `kappa`.
    se : dict
        Standard errors of both, or posterior standard deviations. NaN where none applies: for
        what is fixed, or on an edge.
    loglik : float
        The maximum of the method's likelihood. For other methods, the full log-likelihood at
        the estimates, which is NaN for a model file.
    flags : list of str
        What a reader should know before using the estimates.
    modes : pandas.DataFrame
        Each local maximum, highest first: its `loglik`, parameters and `flags`. A cloned fit
        has those of the exact ML. Empty for a Bayesian fit and for a model file.
    idata : arviz.InferenceData or xarray.DataTree or None
        The draws of a sampled fit.
    diagnostics : dict
        For a sampled fit, `rhat_max`, `ess_min`, `divergences` and the sampler's settings.
        For ML on a grid, `grid_error`, the change in `loglik` on a grid twice as fine.
    cloning : Cloning or None
        The record of a fit by data cloning.
    seed : int or None
        The seed that repeats a sampled fit.
    """

    model: Model
    data: Observations
    method: str
    params: dict[str, float]
    derived: dict[str, float]
    se: dict[str, float]
    loglik: float
    flags: list[str]
    modes: pd.DataFrame
    idata: Any = None
    diagnostics: dict[str, Any] = field(default_factory=dict)
    cloning: Cloning | None = None
    seed: int | None = None
    _priors: Any = None
    _searched: list[Any] = field(default_factory=list)  # a likelihood that is slow to search again

    @property
    def n(self) -> int:
        """The number of observations in the likelihood."""
        return self._series.y.size if self.model._is_one_population else len(self.data)

    @cached_property
    def _series(self) -> Series:
        return prepare(self.model, self.data)

    @property
    def _values(self) -> dict[str, float]:
        """Everything that the model's transition may ask for."""
        constants = self._series.constants if self.model._is_one_population else {}
        return {**constants, **self.derived, **self.params}

    def _draws(self) -> dict[str, Floats]:
        return quantity_draws(self.model, self.data, self.idata["posterior"])


def quantity_draws(model: Model, data: Observations, posterior: Any) -> dict[str, Floats]:
    """Return the draws of every parameter, derived quantity and constant, chains joined."""
    sampled: dict[str, Floats] = {}
    for name in posterior.data_vars:
        draws = posterior[name].to_numpy()
        if name != "X" and not (model._is_spatial and name == "eta"):
            columns = draws.reshape(draws.shape[0] * draws.shape[1], -1).T
            sampled |= dict(zip(element_names(name, draws.shape[2:]), columns, strict=True))
    if not model._is_built_in:
        return sampled
    values = with_derived(model, constants_of(model, data) | sampled)
    return dict(zip(values, np.broadcast_arrays(*values.values()), strict=True))


def split_values(model: Model, values: Mapping[str, Any]) -> dict[str, Any]:
    """Return the `params` and `derived` arguments of a Fit."""
    return {
        "params": {name: float(values[name]) for name in model.parameters},
        "derived": {
            name: float(values[name]) for name in model._quantities if name not in model.parameters
        },
    }
