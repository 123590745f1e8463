"""Known errors for only some rows, and beside zeros: the coverage of what rests on them."""

import numpy as np
import pandas as pd

import bayes_ss as ss
from tests.schemes import slope
from validation.limits import is_covered, within
from validation.study import compiles, on_all_cores

YEARS, UNKNOWN = 25, 0.16
CASES = ("half the errors given", "whole estimates with zeros", "amounts with zeros")


def estimates(case, rng):
    """Return estimates with stated errors, and the true log abundance."""
    truth = 3 + rng.normal(-0.12, 0.1, YEARS).cumsum()
    errors = rng.uniform(0.05, 0.4, YEARS)
    if case == CASES[0]:
        is_given = np.arange(YEARS) % 2 == 1
        values = rng.lognormal(truth, np.where(is_given, errors, UNKNOWN**0.5))
        return values, np.where(is_given, errors, np.nan), truth
    # A few animals are seen, and the count is scaled up by a factor that has the stated error.
    seen = rng.poisson(np.exp(truth)) * rng.lognormal(-(errors**2) / 2, errors)
    return (np.round(seen) if case == CASES[1] else seen), errors, truth


def covered(job):
    seed, case = job
    values, errors, truth = estimates(case, np.random.default_rng([1, seed]))
    if case != CASES[0] and values.all():
        return None
    data = ss.Observations(np.arange(YEARS), values, se_log=errors)
    found = ss.trend(data)
    row = {"case": case, "trend": within(found.realised, slope(truth[int(found.start) :]))}
    if case == CASES[0]:
        row["tau2_unknown"] = is_covered(found.fit, "tau2_unknown", UNKNOWN)
    return row


@compiles
def coverage(study):
    jobs = list(enumerate(case for case in CASES for _ in range(50)))
    rows = pd.DataFrame(filter(None, on_all_cores(covered, jobs))).set_index("case").astype(float)
    cases = rows.groupby("case")
    study.show("Coverage of the 95% intervals", cases.mean().assign(n=cases.size()), 2)
    least = 0.92 - 2 * np.sqrt(0.92 * 0.08 / cases.size())
    study.check(
        "each covers 92%, within Monte Carlo error", (cases.mean().min(axis=1) >= least).all()
    )


PARTS = (coverage,)
