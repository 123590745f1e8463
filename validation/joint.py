"""Several series: the coverage of their intervals, "one or several", and JARA's answers."""

import itertools

import numpy as np
import pandas as pd

import bayes_ss as ss
from bayes_ss.inference.ensemble import ensemble_of
from bayes_ss.output.finding_summaries import populations_finding
from tests.reference.joint_references import REFERENCES
from validation.limits import holds, is_covered, within
from validation.study import compiles, field_file, on_all_cores

YEARS, AHEAD, DRIFT, SIZE = 25, 5, -0.02, 5
SLOPE = np.array([[0.7, -0.3], [0.3, 0.6]])


def counted(states, error, rng, missing=0.25):
    """Count each column of log abundances, with gaps, and one series that starts late."""
    is_seen = rng.random(states.shape) > missing
    is_seen[: int(20 * missing), -1], is_seen[[0, -1], 0] = False, True
    times, series = np.nonzero(is_seen)
    order = np.argsort(series, kind="stable")
    counts = np.exp(states + rng.normal(0, error**0.5, states.shape))[is_seen]
    return ss.SeriesSet(series[order], times[order], counts[order], unit="year")


def colonies(rho, share, rng):
    """Return the counts and the true log abundances, written without the package's simulator."""
    shocks = rng.normal(size=(YEARS + AHEAD, SIZE + 1))
    noise = (0.04 * share) ** 0.5 * (rho**0.5 * shocks[:, :1] + (1 - rho) ** 0.5 * shocks[:, 1:])
    states = rng.normal(6, 0.8, SIZE) + np.cumsum(rng.normal(DRIFT, 0.02, SIZE) + noise, axis=0)
    return counted(states[:YEARS], 0.04 * (1 - share), rng), states


def of_colonies(job):
    seed, (rho, share) = job
    data, states = colonies(rho, share, np.random.default_rng([1, seed]))
    total, rows = np.logaddexp.reduce(states, axis=1), {}
    pooled, trend = ss.fit(data, ss.Joint(drift="pooled", noise="correlated")), ss.trend(data)
    change, own = np.expm1(total[YEARS - 1] - total[0]), np.expm1(states[YEARS - 1] - states[0])
    ahead, limits = ss.forecast(data, steps=AHEAD, seed=seed).iloc[-1], trend.by_unit
    rows["default"] = {
        "change of the total": within(trend.change, change),
        "its realised trend": within(trend.realised, np.polyfit(range(YEARS), total[:YEARS], 1)[0]),
        "change of each": np.mean(
            (limits["change_lower"] <= own) & (own <= limits["change_upper"])
        ),
        "states": holds(ensemble_of(trend.fit).paths.states, states[:YEARS]),
        "forecast of the total": ahead["lower"] <= np.exp(total[-1]) <= ahead["upper"],
    }
    truths = {"mu": DRIFT, "sigma2": 0.04 * share, "rho": rho, "tau2": 0.04 * (1 - share)}
    rows["pooled, correlated"] = {name: is_covered(pooled, name, x) for name, x in truths.items()}
    rows["pooled, correlated"]["change of the total"] = within(ss.trend(pooled).change, change)
    return [(f"rho {rho}", model, *x) for model, each in rows.items() for x in each.items()]


def of_indices(seed):
    rng = np.random.default_rng([2, seed])
    path = np.cumsum(rng.normal(DRIFT, 0.1, YEARS))
    data = counted(path[:, None] + np.arange(3), 0.04, rng)
    fit, finding = ss.fit(data, ss.Joint("one")), populations_finding(ss.compare(data))
    found = {name: is_covered(fit, name, x) for name, x in (("mu", DRIFT), ("scale[2]", 2))}
    found["change"] = within(ss.trend(fit).change, np.expm1(path[-1] - path[0]))
    found["not called several"] = "do not move" not in finding
    return [("others", "indices", *each) for each in found.items()]


def of_species(seed):
    rng, states = np.random.default_rng([3, seed]), np.zeros((70, 2))
    for t in range(1, 70):
        states[t] = SLOPE @ states[t - 1] + rng.normal(0, 0.2, 2)
    found = ss.interactions(
        ss.fit(counted(states[30:], 0.01, rng, 0.05), ss.Joint(interactions="full"))
    )
    truths = [abs(np.linalg.eigvals(SLOPE)).max(), np.linalg.det(SLOPE)]
    inside = (found.lower.to_numpy() <= SLOPE) & (found.upper.to_numpy() >= SLOPE)
    stable = np.mean(list(map(within, found.stability.to_numpy()[:2], truths)))
    return [("others", "interactions", *x) for x in (("B", inside.mean()), ("stability", stable))]


@compiles
def coverage(study):
    jobs = list(enumerate([*itertools.product((0, 0.7), (0.1, 0.5, 0.9))] * 40))
    found = on_all_cores(of_colonies, jobs) + on_all_cores(of_indices, range(120))
    found += on_all_cores(of_species, range(40))
    rows = pd.DataFrame(itertools.chain(*found), columns=["case", "model", "of", "holds"])
    cells = (
        rows.astype({"holds": float})
        .groupby(["model", "of", "case"])["holds"]
        .agg(["mean", "size"])
    )
    study.show("Coverage of the 95% intervals", cells["mean"].unstack(), 2)
    least = 0.92 - 2 * np.sqrt(0.92 * 0.08 / cells["size"])
    study.check("each covers 92%, within Monte Carlo error", (cells["mean"] >= least).all())


def jara(study):
    rows, rng = {}, np.random.default_rng(1)
    for name, case in REFERENCES["jara"].items():
        if path := field_file(case["data"]):
            is_index = name == "skate"
            data = ss.read(path, series="series", se_log="se_log" if is_index else None)
            fit = ss.fit(data, ss.Joint("one" if is_index else "each"))
            ends = ensemble_of(fit).resized(40_000).totals(np.array(case["window"], float), rng)
            rows[name, "ours"] = 100 * np.quantile(np.expm1(np.diff(ends)), [0.025, 0.5, 0.975])
            rows[name, "JARA"] = np.array(list(case["change_percent"].values()))
            gap = abs(rows[name, "ours"][1] - rows[name, "JARA"][1])
            study.check(f"{name}: the median change is within 10 points of JARA's", gap < 10)
    study.show(
        "Percent change over JARA's window", pd.DataFrame(rows, ["lower", "median", "upper"]).T, 0
    )


PARTS = (coverage, jara)
