"""The reference fits of several series, as data and models."""

import json
from pathlib import Path

import numpy as np
import pandas as pd

import bayes_ss as ss

REFERENCES = json.loads((Path(__file__).parents[1] / "reference_joint.json").read_text())
STARTS = {"reml": "first", "ml_t1": "first", "ml_t0": "before", "ml_stationary": "stationary"}


def data_of(case, field):
    table = pd.read_csv(field / case["data"]).set_index("series").loc[case["series"]]
    table = table[table["time"].between(*case["times"])].dropna(subset="count").reset_index()
    logs = np.log(table["count"])
    logs -= case["centre"] * logs.groupby(table["series"]).transform("mean")
    errors = table["se_log"] if case["known_se"] else None
    return ss.SeriesSet(table["series"], table["time"], np.exp(logs), se_log=errors)


def model_of(case, kind):
    return ss.Joint(**case["structure"], start=STARTS[kind])
