"""The likelihood of a model that is written in PyMC: its intervals, and its speed beside TMB."""

import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

import bayes_ss as ss
from bayes_ss._cores import one_blas_thread
from bayes_ss.engines.choice import bind
from bayes_ss.inference.result import engine_of
from validation.limits import is_covered
from validation.study import compiles, on_all_cores
from validation.timing import keep_bytecode, seconds, timed

MODELS = Path(__file__).parents[1] / "models"
RICKER = MODELS / "ricker_counts.py"
RICKER_TRUTH = {"a": 0.5, "b": 0.01, "sigma": 0.25, "x0": 3.5}
TARGET = 0.92


def ricker_counts(length, rng):
    a, b, sigma, x0 = RICKER_TRUTH.values()
    states = [rng.normal(x0, sigma)]
    for _ in range(length - 1):
        states.append(rng.normal(states[-1] + a - b * np.exp(states[-1]), sigma))
    return ss.Observations(range(length), rng.poisson(np.exp(states)))


# Each has its file, its method, its truth, and how to simulate that without the file.
TREND = {"mu": -0.02, "sigma2": 0.04, "tau2": 0.04, "x0": 4.0}
CASES = {
    "ricker_counts.py, ml": (RICKER, "ml", RICKER_TRUTH, ricker_counts),
    "egss.py, reml": (
        MODELS / "egss.py",
        "reml",
        TREND,
        lambda length, rng: ss.simulate("egss", TREND, range(length), rng),
    ),
}


def covered(job):
    """Tell which intervals hold the truth."""
    case, seed = job
    file, method, truth, simulate = CASES[case]
    fit = ss.fit(simulate(40, np.random.default_rng(seed)), file, method)
    return {name: is_covered(fit, name, value) for name, value in truth.items()}


@compiles
def profile_coverage(study):
    series = study.size(120, 4)
    for case in CASES:
        held = pd.DataFrame(on_all_cores(covered, [(case, seed) for seed in range(series)]))
        study.show(f"{case}: % of {series} series of 40 counts", {"covered": 100 * held.mean()}, 1)
        for name in held:
            study.check(
                f"{case}: {name} is covered {TARGET:.0%} of the time", held[name].mean() >= TARGET
            )


def first_estimates():
    """Return the seconds that a new process takes, with nothing of PyTensor's in its cache."""
    script = f"import bayes_ss as ss; ss.fit('example:redstart', {str(RICKER)!r}, 'ml')"
    keep_bytecode()
    with tempfile.TemporaryDirectory() as folder:
        environment = os.environ | {"PYTENSOR_FLAGS": f"base_compiledir={folder}"}
        run = [sys.executable, "-c", script]
        return timed(lambda: subprocess.run(run, check=True, capture_output=True, env=environment))[
            0
        ]


def by_tmb(counts):
    """Return its seconds from the source to the estimates and for one start, and its maximum."""
    if not shutil.which("Rscript"):
        return None
    with tempfile.TemporaryDirectory() as folder:
        np.savetxt(file := Path(folder) / "counts.txt", counts)
        script = Path(__file__).parent / "peers" / "tmb.R"
        done = subprocess.run(["Rscript", script, file, folder], capture_output=True, text=True)
    return None if done.returncode else list(map(float, done.stdout.splitlines()[-1].split()))


@compiles
def beside_tmb(study):
    fit = ss.fit("example:redstart", RICKER, "ml")
    if (peer := by_tmb(fit.data.abundance)) is None:
        return print("Skipped TMB: R with that package was not found.")
    surface = engine_of(fit).likelihood.surface("ml")
    start = {"a": 0.3, "b": 0.01, "sigma": 1.0, "x0": np.log(fit.data.abundance[0] + 0.5)}

    @one_blas_thread
    def one_start():
        return surface._optimiser({}).ascend(surface._position(start), tolerance=1e-9).loglik

    ours = [first_estimates(), seconds(one_start, 9), one_start()]
    index = ["seconds to the first estimates", "seconds for one start", "Laplace's maximum"]
    study.show(
        "Ricker with Poisson counts", pd.DataFrame({"bayes-ss": ours, "TMB": peer}, index), 4
    )
    study.check("Laplace's maximum is TMB's", abs(ours[2] - peer[2]) < 1e-4)
    study.check("a new model is at least twice as quick as in TMB", 2 * ours[0] <= peer[0])
    study.check("one start is within three times TMB's", ours[1] <= 3 * peer[1])


@compiles
def chain_length(study):
    times = {}
    for length in (100, 1000, 10_000):
        data = ricker_counts(length, np.random.default_rng(1))
        engine = bind(RICKER, data)
        engine.prepare("ml")
        integral = engine.likelihood._integral("ml")

        @one_blas_thread
        def evaluate(integral=integral):
            integral.laplace.gradient(integral.observing(integral.rows).mode(RICKER_TRUTH))

        times[length] = {
            "ms for a value and gradient": 1000 * seconds(evaluate),
            "seconds for a fit": timed(lambda data=data: ss.fit(data, RICKER, "ml"))[0],
        }
    table = pd.DataFrame(times).T
    study.show("Ricker with Poisson counts, by the number of steps", table)
    growth = (table / table.shift()).max(axis=None)
    study.check("ten times the steps take at most twelve times as long", growth <= 12)


PARTS = (profile_coverage,)
