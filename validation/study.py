"""What the studies share: their size, all cores, figures, and checks that can fail."""

import os
from pathlib import Path

import loky
import pandas as pd


class Study:
    """Prints tables and checks, and remembers those that failed."""

    def __init__(self, quick, figures):
        self.quick, self._figures = quick, figures
        self.passed, self.failed = 0, []

    def size(self, full, quick):
        return quick if self.quick else full

    def show(self, title, table, digits=3):
        print(f"\n{title}\n{pd.DataFrame(table).round(digits).to_string()}", flush=True)

    def check(self, claim, holds):
        self.passed += bool(holds)
        self.failed += [] if holds else [claim]
        print(f"{'ok    ' if holds else 'FAILED'} {claim}", flush=True)

    def figure(self, name, figure):
        import matplotlib.pyplot as plt

        if self._figures is not None:
            self._figures.mkdir(parents=True, exist_ok=True)
            figure.savefig(self._figures / f"{name}.png", dpi=90, metadata={"Software": None})
        plt.close(figure)


def compiles(part):
    """Keep a part out of a quick run: it is slow at any size, or needs an idle machine."""
    part.compiles = True
    return part


def on_all_cores(function, jobs):
    pool = loky.get_reusable_executor(timeout=60, env={"OMP_NUM_THREADS": "1"})
    return list(pool.map(function, jobs, chunksize=1 + len(jobs) // 200))


def field_file(name):
    """Return a file of the field data, or None after saying why it is skipped."""
    if "BAYES_SS_FIELD_DATA" in os.environ:
        return Path(os.environ["BAYES_SS_FIELD_DATA"]) / name
    print(f"Skipped {name}: BAYES_SS_FIELD_DATA does not name a folder of field data.")
    return None
