"""What the benchmarks share: clocks, the command, and peers that may be absent."""

import compileall
import subprocess
import sys
import time
from functools import cache
from pathlib import Path

import numpy as np

import bayes_ss

COMMAND = sys.executable, "-m", "bayes_ss"


def timed(job):
    """Return the seconds that a job takes, and its result."""
    started = time.perf_counter()
    result = job()
    return time.perf_counter() - started, result


def seconds(job, repeats=5):
    """Return the median time of a job that has already run once."""
    job()
    return float(np.median([timed(job)[0] for _ in range(repeats)]))


def best_time(call, repeats):
    """Return the least processor time of a job that has already run once."""
    call()
    times = []
    for _ in range(repeats):
        started = time.process_time()
        call()
        times.append(time.process_time() - started)
    return min(times)


@cache
def keep_bytecode():
    """Do what an install does, so that no command is timed while Python compiles our source."""
    compileall.compile_dir(Path(bayes_ss.__file__).parent, quiet=1)


def command(*words, env=None):
    keep_bytecode()
    subprocess.run([*COMMAND, *map(str, words)], capture_output=True, check=True, env=env)


def present(peers, *arguments):
    """Run each peer that is installed, and name each that is not."""
    for name, peer in peers.items():
        try:
            yield name, peer(*arguments)
        except ImportError as error:
            print(f"Skipped {name}: {error}")


# A process counts its parent's memory as its own, so a small one has to start it.
LAUNCHER = """
import resource, subprocess, sys
subprocess.run(sys.argv[1:], capture_output=True, check=True)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""


def measured(*words):
    """Run the command. Return its time, and the peak memory of its largest process."""
    keep_bytecode()
    arguments = [sys.executable, "-c", LAUNCHER, *COMMAND, *map(str, words)]
    started, peak = time.perf_counter(), subprocess.check_output(arguments)
    return {"seconds": time.perf_counter() - started, "MB": int(peak) / 1024}
