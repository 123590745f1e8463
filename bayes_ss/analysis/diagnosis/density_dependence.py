"""Whether the population is regulated."""

import math
from dataclasses import dataclass, field

import numpy as np

from bayes_ss._arrays import Floats
from bayes_ss._errors import EstimationError, check_choice, check_count
from bayes_ss.analysis.trend.defaults import answering_fit, estimated_observation, regulated_like
from bayes_ss.analysis.uncertainty.bootstrapping import RESAMPLES
from bayes_ss.analysis.uncertainty.resampling import over_resamples
from bayes_ss.data.observations import Observations
from bayes_ss.data.reading.entry import Source, read
from bayes_ss.engines.costs import MANY_REFITS
from bayes_ss.inference.display import Readable
from bayes_ss.inference.ensemble import plausible
from bayes_ss.inference.fitting import fit
from bayes_ss.inference.flags import FLAGS
from bayes_ss.inference.result import Fit, engine_of, values_of
from bayes_ss.spec.series import check_one_series
from bayes_ss.spec.simulation import Seed, repeatable
from bayes_ss.spec.terms import Terms

_ROUND, _ENOUGH_EXCEEDING = 40, 20


@dataclass(frozen=True, repr=False, eq=False)
class DensityTest(Readable):
    """The bootstrap likelihood-ratio test of egss against ouss.

    Attributes
    ----------
    statistic : float
        Twice the log-likelihood of ouss less twice that of egss. The models are not nested, so
        it may be negative.
    p_value : float
    null_statistics : numpy.ndarray
        The statistic of each resample, NaN where a likelihood has no finite maximum.
    failed : int
        The number of those. The p-value rests on the others.
    null, alternative : Fit
        The egss and the ouss fit whose likelihoods are compared.
    seed : int
    cautions : dict
        The sentence of each flag that bears on the answer.
    """

    statistic: float
    p_value: float
    null_statistics: Floats
    failed: int
    null: Fit
    alternative: Fit
    seed: int
    cautions: dict[str, str] = field(default_factory=dict)


def density_test(
    data: Source,
    resamples: int = RESAMPLES,
    seed: Seed = None,
    *,
    likelihood: str = "differences",
    observation: str | None = None,
) -> DensityTest:
    """Test for density dependence, allowing for observation error and for a trend.

    The null distribution comes from series simulated from the REML fit of egss. Counts have no
    REML, so theirs come from the medians of its plausible parameters. Their refits are slow, and
    stop once 20 have exceeded the statistic (Besag and Clifford 1991).

    Parameters
    ----------
    data : Observations, pandas.DataFrame or path
    resamples : int
    seed : int or numpy.random.Generator, optional
    likelihood : {"differences", "ml"}
        "ml" is the statistic of Dennis and Ponciano (2014), with the highest finite maximum
        standing for the unbounded one of egss. Counts have no other, and always get it.
    observation : str, optional
        The default is "lognormal", or a count model where there are zeros.

    Returns
    -------
    DensityTest

    Examples
    --------
    >>> ss.density_test("example:bobcat_maine", seed=1).p_value < 0.05
    True
    """
    check_choice("likelihood for this test", likelihood, ("differences", "ml"))
    check_count("resamples", resamples)
    return density_test_of(
        read(data), resamples, repeatable(seed), likelihood, observation, Terms()
    )


def density_test_of(
    data: Observations,
    resamples: int,
    seed: int,
    likelihood: str,
    observation: str | None,
    terms: Terms,
) -> DensityTest:
    """Do the work of `density_test`, with any terms in both models."""
    check_one_series(data)
    source, cautions = answering_fit(data, observation or estimated_observation(data), terms)
    engine = engine_of(source)
    likelihood = likelihood if likelihood in engine.methods else "ml"
    null, alternative = (
        fit(data, model, likelihood) for model in (source.model, regulated_like(source.model))
    )
    statistic = 2 * (alternative.loglik - null.loglik)
    unregulated, regulated = (
        engine_of(each).likelihood.surface(likelihood) for each in (null, alternative)
    )

    def statistics(rows: slice, paths: Floats, ys: Floats) -> Floats:
        return 2 * (regulated.refit(ys)[0] - unregulated.refit(ys)[0])

    values, simulated = _null_values(source), np.empty(0)
    size, enough = (
        (resamples, math.inf) if engine.costs.affords(MANY_REFITS) else (_ROUND, _ENOUGH_EXCEEDING)
    )
    while simulated.size < resamples and np.sum(simulated >= statistic) < enough:
        more, own_seed = min(size, resamples - simulated.size), seed + (simulated.size << 64)
        chunks = over_resamples(engine, values, data.times, more, own_seed, statistics)
        simulated = np.concatenate([simulated, *chunks])
    counted = np.cumsum(simulated >= statistic)
    simulated = simulated[: np.searchsorted(counted, enough) + 1]
    exceeding, failed = int(counted[simulated.size - 1]), int(np.isnan(simulated).sum())
    if failed == simulated.size:
        raise EstimationError("No resample has a finite maximum. Use the likelihood 'differences'.")
    itself = int(exceeding < enough)  # a run that stopped early ended on an exceedance
    p_value = (itself + exceeding) / (itself + simulated.size - failed)
    cautions |= {name: FLAGS[name] for name in null.flags if name == "mostly_zeros"}
    return DensityTest(statistic, p_value, simulated, failed, null, alternative, seed, cautions)


def _null_values(source: Fit) -> dict[str, float]:
    """Avoid ML's variances, which are too small, so that too many true nulls would be rejected."""
    if source.method == "reml":
        return values_of(source)
    return {name: float(np.median(draws)) for name, draws in plausible(source).draws.items()}
