"""One model by every method."""

import math

import pandas as pd

from bayes_ss._errors import EstimationError, check_level
from bayes_ss.analysis.uncertainty.confidence import intervals
from bayes_ss.data.reading.entry import Source
from bayes_ss.engines.choice import bind
from bayes_ss.engines.search.surface import LIKELIHOODS
from bayes_ss.inference.fitting import fit
from bayes_ss.inference.result import Fit
from bayes_ss.spec.priors import Priors
from bayes_ss.spec.registry import ModelSource
from bayes_ss.spec.simulation import Seed, repeatable

_METHODS: tuple[str, ...] = ("ml", "reml", "map", "clone", "bayes")


def side_by_side(
    data: Source,
    model: ModelSource,
    *,
    priors: Priors = None,
    level: float = 0.95,
    seed: Seed = None,
) -> pd.DataFrame:
    """Fit by ML, REML, MAP, cloning and NUTS. Pass the table to `plot.side_by_side` to see it.

    Parameters
    ----------
    data : Observations, pandas.DataFrame or path
    model : str, Model, path or callable
        A model of your own has only the last two methods, and only a Gaussian one has REML.
    priors : mapping or "flat", optional
        For the methods that have priors; as for `to_pymc`.
    level : float
    seed : int or numpy.random.Generator, optional

    Returns
    -------
    pandas.DataFrame
        A row for each free `parameter` and `method`, with `estimate`, `se`, the method's default
        interval as `lower` and `upper`, and its `flags`. A method without an estimate has NaN, and
        the reason is in ``attrs["left_out"]``.

    Examples
    --------
    >>> table = ss.side_by_side("example:redstart", "gss", seed=1)
    >>> table["method"].unique().tolist()
    ['ml', 'reml', 'map', 'clone', 'bayes']
    """
    check_level(level)
    engine, seed = bind(model, data), repeatable(seed)
    methods = [name for name in _METHODS if name in engine.methods]
    fits, left_out = {}, {}
    for method in methods:
        own = None if method in LIKELIHOODS else priors
        try:
            fits[method] = fit(engine.data, engine.model, method, priors=own, seed=seed)
        except EstimationError as error:
            if method == methods[-1] and not fits:
                raise
            left_out[method] = str(error)
    table = estimates_of(fits, methods, level)
    table.attrs |= {"seed": seed, "left_out": left_out}
    return table


def estimates_of(fits: dict[str, Fit], methods: list[str], level: float) -> pd.DataFrame:
    """Tabulate fits of one model, with NaN for a method that has none."""
    columns = ["estimate", "se", "lower", "upper"]
    tables = {method: intervals(each, level=level)[columns] for method, each in fits.items()}
    rows = [
        (name, method, *tables[method].loc[name], fits[method].flags)
        if method in fits
        else (name, method, *[math.nan] * len(columns), [])
        for name in next(iter(fits.values())).model.free
        for method in methods
    ]
    table = pd.DataFrame(rows, columns=["parameter", "method", *columns, "flags"])
    table.attrs = {"level": level}
    return table
