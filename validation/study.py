"""What the studies share: the quick option, all cores, and checks that can fail."""

import argparse
import multiprocessing
import os
import sys
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import pandas as pd


class Study:
    """Prints tables and checks, and ends with status 1 if a check failed."""

    def __init__(self, description, *parts):
        parser = argparse.ArgumentParser(description=description)
        parser.add_argument("--quick", action="store_true", help="a small run, as in CI")
        if parts:
            parser.add_argument("--only", choices=parts, help="run one part")
        arguments = parser.parse_args()
        self.quick, self.failed = arguments.quick, 0
        self.parts = [part for part in parts if arguments.only in (None, part)]

    def show(self, title, table, digits=3):
        print(f"\n{title}\n{pd.DataFrame(table).round(digits).to_string()}", flush=True)

    def check(self, claim, holds):
        self.failed += not holds
        print(f"{'ok    ' if holds else 'FAILED'} {claim}", flush=True)

    def finish(self):
        sys.exit(1 if self.failed else 0)


def on_all_cores(function, jobs):
    os.environ["OMP_NUM_THREADS"] = "1"
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
        return list(pool.map(function, jobs, chunksize=1 + len(jobs) // 200))


def field_file(name):
    """Return a file of the field data, or None after saying why it is skipped."""
    if "BAYES_SS_FIELD_DATA" in os.environ:
        return Path(os.environ["BAYES_SS_FIELD_DATA"]) / name
    print(f"\nSkipped {name}: BAYES_SS_FIELD_DATA does not name a folder of field data.")
    return None
