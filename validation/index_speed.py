"""The parts of the benchmark that time an index."""

import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import bayes_ss as ss
from tests.reference.dense_scheme import simulated
from validation.peers.refitting import glmmtmb_index
from validation.study import compiles, field_file
from validation.timing import measured, present, seconds


@compiles
def crested_tit(study):
    if path := field_file("crested_tit.csv"):
        data = ss.read(path, series="site")
        ours = seconds(partial(ss.index, data, observation="poisson"))
        print(f"Ours: {ours:.2f} s, and {seconds(partial(ss.index, data)):.2f} s for negbin.")
        for _, (plain, alike) in present({"glmmTMB": glmmtmb_index}, path):
            print(f"glmmTMB: {plain:.2f} s, and {alike:.2f} s with the sites' own trends.")
            study.check(f"under a third of the quicker ({ours / plain:.2f})", ours < plain / 3)


@compiles
def many_sites(study):
    rows = {}
    with tempfile.TemporaryDirectory() as folder:
        for sites, missing in ((100, 0.5), (1000, 0.5), (10_000, 0.5), (10_000, 0.0)):
            data = simulated(
                np.random.default_rng(1), sites, 40, "negbin", trend_sd=0.015, missing=missing
            )[0]
            data.to_frame().drop(columns="half").to_csv(
                path := Path(folder) / "in.csv", index=False
            )
            rows[sites, missing] = measured("index", path, "--series", "series")
    table = pd.DataFrame(rows).T.rename_axis(["sites", "missing"])
    study.show("The whole command for 40 years", table, 1)
    study.check(
        "10,000 sites take under two minutes and 2 GB", (table < [120, 2000]).all(axis=None)
    )
    ratio = table["seconds"][10_000, 0.5] / table["seconds"][1000, 0.5]
    study.check(f"ten times the sites cost about ten times as much ({ratio:.1f})", ratio < 13)
