"""Compile each kernel once before the workers start. Otherwise every worker compiles them all."""

import subprocess
import sys

import numpy as np
import pandas as pd

import bayes_ss as ss
from bayes_ss._cores import usable_cores

SHORT = {"method": "bayes", "draws": 10, "tune": 10, "chains": 1, "seed": 1}


def several(**columns):
    counts = np.random.default_rng(1).lognormal(4, 0.3, 40).round()
    site, time = np.divmod(np.arange(40), 10)
    table = pd.DataFrame({"name": site, "x": site, "y": site**2, "time": time, "count": counts})
    return ss.read(table[1:], **columns)


def one_population():
    for options in ({}, {"observation": "negbin"}):
        fit = ss.fit("example:redstart", "egss", **options)
        ss.trend(fit)
        ss.states(ss.bootstrap(fit, 2, seed=1).fit, "leave_one_out")
        ss.fit("example:redstart", "egss", **options, **SHORT)
    ss.fit(several(site="name"), "spatial", observation="poisson", **SHORT)


def vector_states():
    ss.states(ss.fit("example:redstart", "smooth-trend"), "filtered")
    ss.fit("example:redstart", "egss", observation="student")
    ss.fit(several(series="name"), "joint", **SHORT)
    ss.fit(several(site="name"), "spatial", **SHORT)
    ss.index(several(series="name"))


LOTS = (one_population, vector_states)  # which share few kernels, and take about as long


def compile_kernels():
    """Run each lot in a process of its own. One that fails is left for the tests to report."""
    if usable_cores() > 1:
        command = [sys.executable, "-m", __name__]
        running = [subprocess.Popen([*command, lot.__name__]) for lot in LOTS]
        for process in running:
            process.wait()


if __name__ == "__main__":
    {lot.__name__: lot for lot in LOTS}[sys.argv[1]]()
