"""Every analysis on every family. What a family lacks is the table of docs/limits.md."""

import re
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest

import bayes_ss as ss
from tests.reference.dense_sites import random_sites
from tests.round_trip import assert_survives

ROOT = Path(__file__).parents[2]
SHAPES = {"gamma": 0.4, "rho": 0.5, "tau2": 0.05, "sigma2_trend": 0.001, "sigma2_level": 0.2}
QUICK = {"draws": 300, "tune": 300, "seed": 1}


def series():
    params = {"a": 1.2, "c": 0.6, "sigma2": 0.1, "tau2": 0.03}
    data = ss.simulate("gss", params, np.repeat(np.delete(np.arange(13), 8), 2), seed=1)
    return ss.Observations(data.time, data.abundance.round())


def sites():
    params = SHAPES | {"mu": 3, "r": -0.03, "sigma2": 0.1}
    frame = ss.simulate("spatial", params, range(8), 1, sites=random_sites(4, 1, 2)).to_frame()
    return ss.read(frame.assign(abundance=frame["abundance"].round())[1:], site="site")


COUNTED = {name: value for name, value in SHAPES.items() if name != "tau2"}
FAMILIES = {
    "Gaussian": (series, ss.GSS()),
    "Counts": (series, ss.GSS(observation="poisson")),
    "Nonlinear": (series, ss.Ricker(fixed={"x0": 3.0})),
    "Spatial": (sites, ss.Spatial(fixed=SHAPES)),
    "Spatial counts": (sites, ss.Spatial(fixed=COUNTED, observation="poisson")),
    "Model file": (series, ROOT / "models" / "gss_replicated.py"),
}


def is_ordered(table, names=("lower", "estimate", "upper")):
    limits = table[list(names)].to_numpy(float)
    return len(limits) > 0 and np.isfinite(limits).all() and (np.diff(limits) >= 0).all()


def maximum(data, model, sampled, folder):
    fit = ss.fit(data, model, "ml")
    name, resampled = fit.model.free[0], ss.bootstrap(fit, 6, seed=1)
    assert ss.loglik(model, data, fit.params) == pytest.approx(fit.loglik, abs=1e-3)
    assert ss.profile(fit, name, values=[fit.params[name]])["drop"][0] == pytest.approx(0, abs=1e-3)
    assert ss.compare([fit])["aic"][0] == pytest.approx(2 * len(fit.model.free) - 2 * fit.loglik)
    assert is_ordered(resampled.states, ("lower", "upper"))
    outlook(data, model, fit, folder)


def reml(data, model, sampled, folder):
    fit = ss.fit(data, model, "reml")
    assert ss.loglik(model, data, fit.params, "reml") == pytest.approx(fit.loglik, abs=1e-3)


def posterior_mode(data, model, sampled, folder):
    fit, exact = (ss.fit(data, model, "map", priors=priors) for priors in (None, "flat"))
    assert exact.loglik == pytest.approx(ss.fit(data, model, "ml").loglik, abs=1e-3)
    assert exact.loglik - 1 < fit.loglik < exact.loglik + 1e-3
    assert is_ordered(ss.states(fit))


def predictive(data, model, sampled, folder):
    assert np.isfinite(ss.compare([sampled], seed=1)["elpd"][0])


def filtered(data, model, sampled, folder):
    smoothed = ss.states(sampled)["log_sd"].mean()
    # Later counts may add almost nothing, and the smoothed states have Monte Carlo error.
    assert ss.states(sampled, "filtered")["log_sd"].mean() > 0.98 * smoothed
    assert ss.states(sampled, "leave_one_out")["log_sd"].mean() > 1.1 * smoothed


def sampling(data, model, sampled, folder):
    assert is_ordered(ss.intervals(sampled).loc[list(sampled.model.free)])
    cloned = ss.fit(data, model, "clone", clones=[1], **QUICK)
    assert set(ss.diagnose(cloned, seed=1).verdicts) == set(sampled.model.free)
    assert ss.states(assert_survives(sampled, folder)).equals(ss.states(sampled))


def outlook(data, model, fit, folder):
    table = ss.forecast(fit, steps=3, seed=1)
    present = ss.states(fit).query("time == time.max()")["estimate"].sum()
    assert is_ordered(table, ("lower", "median", "upper"))
    assert (table["count_upper"] > table["upper"]).all()
    assert table["lower"].iloc[-3] < present < table["upper"].iloc[-3]
    risk = ss.risk(fit, 0.8 * present, 5, generation_length=1, seed=1)
    assert 0 < risk.mean < 1
    assert is_ordered(risk.red_list, ("lower", "decline", "upper"))
    assert 0.4 < ss.residuals(fit)["residual"].std() < 1.6
    assert "Under" in str(risk)
    trend = ss.trend(fit)
    assert trend.change.lower < trend.change.estimate < trend.change.upper
    assert trend.lower < trend.realised.estimate < trend.upper
    assert 0 < ss.check(fit).loc["outlier", "p_value"] <= 1
    for drawn in (ss.plot.states(fit), ss.plot.residuals(fit), ss.plot.forecast(fit, table)):
        drawn.figure.canvas.draw()
    plt.close("all")


ANALYSES = {
    "NUTS, cloning, diagnosis, states": sampling,
    "Trend, checks, forecast, risk": outlook,
    "ML, profiles, bootstrap, AIC": maximum,
    "MAP": posterior_mode,
    "Predictive comparison": predictive,
    "Filtered and left-out states": filtered,
    "REML": reml,
}


def documented():
    """Return the cells of the manual's table, by analysis and family."""
    section = (ROOT / "docs" / "limits.md").read_text().split("## What each model has")[1]
    header, _, *rows = (
        [cell.strip() for cell in line.split("|")[1:-1]]
        for line in re.search(r"(\|.*\n)+", section)[0].splitlines()
    )
    return {row[0]: dict(zip(header[1:], row[1:], strict=True)) for row in rows}


def test_the_table_has_every_analysis_and_family_and_a_reason_for_each_gap():
    table = documented()
    assert list(table) == list(ANALYSES)
    assert all(list(row) == list(FAMILIES) for row in table.values())
    text = (ROOT / "docs" / "limits.md").read_text()
    reasons = {cell for row in table.values() for cell in row.values()} - {"yes"}
    assert [each for each in reasons if f"**{each.capitalize()}.**" not in text] == []


@pytest.mark.slow
@pytest.mark.parametrize("family", FAMILIES)
def test_every_analysis_on_every_family(family, tmp_path):
    make, model = FAMILIES[family]
    data = make()
    arguments = data, model, ss.fit(data, model, "bayes", **QUICK), tmp_path
    for name, row in documented().items():
        if row[family] == "yes":
            ANALYSES[name](*arguments)
        else:
            with pytest.raises(ss.DataError, match=r"likelihood|contrasts|filter"):
                ANALYSES[name](*arguments)
