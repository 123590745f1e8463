"""Whether the population is regulated."""

from dataclasses import dataclass

import numpy as np

from bayes_ss._errors import EstimationError, check_choice, check_count
from bayes_ss.analysis.uncertainty.bootstrapping import RESAMPLES
from bayes_ss.analysis.uncertainty.resampling import over_resamples
from bayes_ss.data.reading import Source, read
from bayes_ss.inference.display import Readable
from bayes_ss.inference.fitting import fit
from bayes_ss.inference.result import Fit, engine_of, values_of
from bayes_ss.kernels.jit import Floats
from bayes_ss.spec.simulation import Seed, repeatable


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
    """

    statistic: float
    p_value: float
    null_statistics: Floats
    failed: int
    null: Fit
    alternative: Fit
    seed: int


def density_test(
    data: Source, resamples: int = RESAMPLES, seed: Seed = None, *, likelihood: str = "differences"
) -> DensityTest:
    """Test for density dependence, allowing for observation error and for a trend.

    The null distribution comes from series simulated from the REML fit of egss.

    Parameters
    ----------
    data : Observations, pandas.DataFrame or path
    resamples : int
    seed : int or numpy.random.Generator, optional
    likelihood : {"differences", "ml"}
        "ml" is the statistic of Dennis and Ponciano (2014), with the highest finite maximum
        standing for the unbounded one of egss.

    Returns
    -------
    DensityTest
    """
    check_choice("likelihood for this test", likelihood, ("differences", "ml"))
    check_count("resamples", resamples)
    data, seed = read(data), repeatable(seed)
    null, alternative = (fit(data, name, likelihood) for name in ("egss", "ouss"))
    statistic = 2 * (alternative.loglik - null.loglik)
    unregulated, regulated = (engine_of(each).surface(likelihood) for each in (null, alternative))

    def statistics(rows: slice, paths: Floats, ys: Floats) -> Floats:
        return 2 * (regulated.refit(ys)[0] - unregulated.refit(ys)[0])

    source = fit(data, "egss", "reml")
    chunks = over_resamples(
        engine_of(source), values_of(source), data.times, resamples, seed, statistics
    )
    simulated = np.concatenate(chunks)
    failed = int(np.isnan(simulated).sum())
    if failed == resamples:
        raise EstimationError("No resample has a finite maximum. Use the likelihood 'differences'.")
    p_value = (1 + int(np.sum(simulated >= statistic))) / (1 + resamples - failed)
    return DensityTest(statistic, p_value, simulated, failed, null, alternative, seed)
