"""Rerun the validation, and end with status 1 if a check fails."""

import argparse
import importlib
import sys
import time
from pathlib import Path

import matplotlib

from validation.study import Study

STUDIES = (
    "published",
    "humbert2009",
    "dennis2010",
    "dennis2014",
    "houessou2021",
    "search",
    "trend_coverage",
    "density_test",
    "coverage",
    "checks",
    "back_test",
    "forecasts",
    "calibration",
    "counts",
    "small_counts",
    "persistence",
    "sites",
    "terms",
    "partial_errors",
    "joint",
    "index",
    "totals",
    "model_files",
    "varying",
    "benchmark",
)


def main():
    parts = {
        f"{name}.{part.__name__}": part
        for name in STUDIES
        for part in importlib.import_module(f"validation.{name}").PARTS
    }
    parser = argparse.ArgumentParser("python -m validation", description=__doc__)
    parser.add_argument("names", nargs="*", help=f"studies, or parts: {', '.join(parts)}")
    parser.add_argument("--quick", action="store_true", help="a small run, as in CI")
    parser.add_argument("--figures", type=Path, metavar="FOLDER", help="write the figures here")
    given = parser.parse_args()
    if unknown := set(given.names) - {*STUDIES, *parts}:
        parser.error(f"there is no study {', '.join(unknown)}")

    matplotlib.use("agg")
    study = Study(given.quick, given.figures)
    for name, part in parts.items():
        if given.names and not {name, name.partition(".")[0]} & set(given.names):
            continue
        if study.quick and hasattr(part, "compiles"):
            print(f"\n== {name} is not part of a quick run")
            continue
        print(f"\n== {name}", flush=True)
        started = time.perf_counter()
        part(study)
        print(f"({time.perf_counter() - started:.0f} s)")
    print("", *(f"FAILED {claim}" for claim in study.failed), sep="\n")
    print(f"{study.passed} checks held and {len(study.failed)} failed.")
    sys.exit(1 if study.failed else 0)


if __name__ == "__main__":
    main()
