"""Every analysis on every family. What a family lacks is the table of docs/limits.md."""

import re

import matplotlib.pyplot as plt
import numpy as np
import pytest

import bayes_ss as ss
from bayes_ss.engines.choice import RECIPES, bind, recipe_for
from bayes_ss.spec.registry import as_model
from tests.families import FAMILIES, QUICK, ROOT, compiling_once, in_groups
from tests.families import sampled as sampled_fit
from tests.round_trip import assert_survives


def is_ordered(table, names=("lower", "estimate", "upper")):
    limits = table[list(names)].to_numpy(float)
    return len(limits) > 0 and np.isfinite(limits).all() and (np.diff(limits) >= 0).all()


def maximum(data, model, sampled, folder):
    fit = ss.fit(data, model, "ml")
    resampled = ss.bootstrap(fit, 6, seed=1)
    assert ss.loglik(model, data, fit.params) == pytest.approx(fit.loglik, abs=1e-3)
    # Where ML has a spike, the profile is of another likelihood, with a maximum of its own.
    name = "mu" if "mu" in fit.model.free else fit.model.free[0]
    kind = ss.profile(fit, name, values=[fit.params[name]]).attrs["likelihood"]
    best = fit if kind == "ml" else ss.fit(data, model, kind)
    assert ss.profile(fit, name, values=[best.params[name]])["drop"][0] == pytest.approx(
        0, abs=1e-3
    )
    assert ss.compare([fit])["aic"][0] == pytest.approx(2 * len(fit.model.free) - 2 * fit.loglik)
    assert resampled.draws[fit.model.free[0]].nunique() > 3
    assert is_ordered(resampled.states, ("lower", "upper"))
    outlook(data, model, fit, folder)


def reml(data, model, sampled, folder):
    fit = ss.fit(data, model, "reml")
    assert ss.loglik(model, data, fit.params, "reml") == pytest.approx(fit.loglik, abs=1e-3)


def posterior_mode(data, model, sampled, folder):
    fit = ss.fit(data, model, "map")
    assert is_ordered(ss.states(fit))
    if sampled.model.name == "index":  # it has no ML to compare with
        return outlook(data, model, fit, folder)
    exact = ss.fit(data, model, "map", priors="flat")
    assert exact.loglik == pytest.approx(ss.fit(data, model, "ml").loglik, abs=1e-3)
    assert exact.loglik - 1 < fit.loglik < exact.loglik + 1e-3


def predictive(data, model, sampled, folder):
    with pytest.MonkeyPatch.context() as patch:
        if sampled.model.name != "gss" or sampled.model.terms.given:  # each refit would compile
            patch.setattr("bayes_ss.analysis.diagnosis.prediction._LARGEST_PARETO_SHAPE", np.inf)
        patch.setattr("bayes_ss.engines.general.likelihood._DRAWS_OF_A_SCORE", 50)
        assert np.isfinite(ss.compare([sampled], seed=1)["elpd"][0])


def filtered(data, model, sampled, folder):
    so_far, whole = ss.states(sampled, "filtered"), ss.states(sampled)
    smoothed = whole["log_sd"][whole["time"].isin(so_far["time"])].mean()
    # Later counts may add almost nothing, and the smoothed states have Monte Carlo error.
    assert so_far["log_sd"].mean() > 0.98 * smoothed
    assert ss.states(sampled, "leave_one_out")["log_sd"].mean() > 1.1 * smoothed


def sampling(data, model, sampled, folder):
    assert is_ordered(ss.intervals(sampled).loc[list(sampled.model.free)])
    assert ss.states(assert_survives(sampled, folder)).equals(ss.states(sampled))


def cloning(data, model, sampled, folder):
    cloned = ss.fit(data, model, "clone", clones=[1], **QUICK)
    assert set(ss.diagnose(cloned, seed=1).verdicts) == set(sampled.model.free)


def outlook(data, model, fit, folder):
    table = ss.forecast(fit, steps=3, seed=1)
    present = ss.states(fit).query("time == time.max()")["estimate"].sum()
    assert is_ordered(table, ("lower", "median", "upper"))
    assert not (table["count_upper"] <= table["upper"]).any()  # nobody counts an index
    assert table["count_upper"].notna().all() or fit.model.name == "index"
    assert table["lower"].iloc[-3] < present < table["upper"].iloc[-3]
    risk = ss.risk(fit, 0.8 * present, 5, generation_length=1, seed=1)
    assert 0 < risk.mean < 1
    assert is_ordered(risk.red_list, ("lower", "decline", "upper"))
    assert 0.4 < ss.residuals(fit)["residual"].std() < 1.6
    assert "Under" in str(risk)
    trend = ss.trend(fit)
    assert trend.change.lower < trend.change.estimate < trend.change.upper
    assert trend.lower < trend.realised.estimate < trend.upper
    checked = "autocorrelated_residuals" if fit.model.name == "index" else "outlier"
    assert 0 < ss.check(fit).loc[checked, "p_value"] <= 1
    for drawn in (ss.plot.states(fit), ss.plot.residuals(fit), ss.plot.forecast(fit, table)):
        drawn.figure.canvas.draw()
    plt.close("all")


ANALYSES = {
    "NUTS, states, saving": sampling,
    "Cloning, diagnosis": cloning,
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
    columns = {family.column for family in FAMILIES.values()}
    assert all(set(row) == columns for row in table.values())
    text = (ROOT / "docs" / "limits.md").read_text()
    reasons = {cell for row in table.values() for cell in row.values()} - {"yes"}
    assert [each for each in reasons if f"**{each.capitalize()}.**" not in text] == []


def test_every_recipe_is_among_the_families():
    assert {name: recipe_for(as_model(x.model)) for name, x in FAMILIES.items()} == RECIPES


@pytest.mark.parametrize("name", ["kalman", "counts", "vector", "joint", "spatial"])
def test_a_refit_of_other_rows_is_the_fit_of_those(name):
    family, rng = FAMILIES[name], np.random.default_rng(1)
    engine = bind(family.model, family.make_data())
    surface = engine.likelihood.surface(engine.methods[0])
    best = surface.finite_modes()[0]
    (rows,) = engine.likelihood.simulate(best.values, engine.layout.schedule, 1, rng).rows
    table = engine.data.to_frame()
    table.loc[engine.data._order, "abundance"] = rows if name == "counts" else np.exp(rows)
    told_apart = {column: column for column in ("series", "site") if column in table}
    expected = ss.fit(ss.read(table, **told_apart), family.model).loglik
    assert abs(expected - best.loglik) > 0.1
    assert surface.refit(rows[None]).loglik == pytest.approx([expected], abs=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("name", in_groups(FAMILIES))
@compiling_once()
def test_every_analysis_on_every_family(name, tmp_path):
    column, make_data, model = FAMILIES[name]
    data = make_data()
    arguments = data, model, sampled_fit(name), tmp_path
    for analysis, row in documented().items():
        if row[column] == "yes":
            ANALYSES[analysis](*arguments)
        else:
            with pytest.raises(ss.DataError, match=r"likelihood|contrasts|filter|An index has no"):
                ANALYSES[analysis](*arguments)


def test_a_start_that_differences_remove_has_an_interval_and_no_false_profile():
    fit = ss.fit(FAMILIES["joint"].make_data(), FAMILIES["joint"].model, "differences")
    with pytest.raises(ss.DataError, match="removed by differences"):
        ss.profile(fit, "x0[north]")
    start = ss.intervals(fit).loc["x0[north]"]
    assert start["upper"] - start["lower"] > 3 * start["se"]
