"""Known errors, covariates, seasons and changes, as a user meets them."""

import json
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import bayes_ss as ss
from bayes_ss.data.reading.known_errors import with_likely_errors
from bayes_ss.engines.choice import bind
from bayes_ss.engines.vector.regression import regression_for
from bayes_ss.inference.ensemble import plausible
from bayes_ss.spec.registry import as_model
from tests.round_trip import assert_survives

pytestmark = pytest.mark.xdist_group("vector")
CASES, CYCLE = (
    Path(__file__).parents[1] / "cases_files",
    Path(__file__).parents[2] / "models/cycle.py",
)
WEATHER = CASES / "rain_and_wind.csv"


@pytest.mark.parametrize(
    ("file", "options", "trend"),
    [
        ("known_cv", "--cv cv", -0.07),
        ("monthly_seasonal", "--season 1", -0.05),
        ("one_outlier", "--observation student", -0.05),
        ("method_switch", "--detection type", 0.0),
        ("biomass_with_zero", "--observation tweedie", -0.1),
        ("harvest", "--growth harvest", -0.06),
    ],
)
@pytest.mark.slow
def test_cases(command, file, options, trend):
    arguments = "--model", "egss", "--interval", "wald", "--json", *options.split()
    status, out, _ = command("fit", CASES / f"{file}.csv", *arguments)
    assert status == 0
    assert json.loads(out)["params"]["mu"]["estimate"] == pytest.approx(trend, abs=0.008)
    assert "not used" not in out


@pytest.mark.parametrize(
    ("file", "options", "advice"),
    [
        ("harvest", "--covariate harvest", "--growth harvest"),
        ("biomass_with_zero", "", "--observation tweedie"),
        ("biomass_with_zero", "--observation poisson", "use --observation tweedie"),
        ("known_cv", "--cv cv --observation poisson", "Use --observation negbin"),
        ("known_cv", "--cv cv --se cv", "more than once"),
        ("known_cv", "--cv cv --model egoe --vary tau2=walk", "is not linear"),
        ("harvest", "--growth harvest --model spatial", "cannot take growth"),
        ("harvest", "--growth rain", "no column 'rain'"),
        ("harvest", "--growth harvest --fix growth[rain]=0", "growth[harvest]"),
        ("harvest", "--season 1", "these are at 1"),
        ("monthly_seasonal", "--season 7", "Use --season"),
        ("harvest", "--change-point 2020", "between the first survey"),
    ],
)
def test_errors_point_the_way(command, file, options, advice):
    status, _, error = command("fit", CASES / f"{file}.csv", "--model", "egss", *options.split())
    assert status == 2
    assert advice in error


def test_warnings_name_the_options_and_go_once_they_are_used():
    assert "cv='cv'" in ss.read(CASES / "known_cv.csv").warnings[0]
    data = ss.read(CASES / "method_switch.csv")
    assert ss.fit(data, "egss", detection="type").data.warnings == []
    assert "detection='type'" in data.warnings[0]


def test_covariates_match_nlme():
    """From lme with a random effect for each step, and gls with corExp and a nugget."""
    fit = ss.fit(WEATHER, "egss", growth="rain", detection=["wind", "method"])
    means = ["x0", "mu", "growth[rain]", "detection[wind]", "detection[method=nests]"]
    expected = [
        6.9224071,
        -0.03955684,
        0.00048344245,
        -0.11404779,
        -0.65269945,
        0.00231874,
        0.00812679,
    ]
    assert fit.loglik == pytest.approx(12.85114101, abs=1e-6)
    assert [fit.params[x] for x in (*means, "sigma2", "tau2")] == pytest.approx(expected, rel=1e-4)
    errors = [0.06145521, 0.00803018, 0.000191716, 0.0176585, 0.03342088]
    assert [fit.se[name] for name in means] == pytest.approx(errors, rel=1e-4)
    fit = ss.fit(WEATHER, "trending-ouss", detection=["wind", "method"])
    assert fit.loglik == pytest.approx(17.52429126, abs=1e-5)
    assert [fit.params["trend"], fit.se["detection[wind]"]] == pytest.approx(
        [-0.038763, 0.019045], rel=2e-3
    )


def test_every_kind_of_error_gives_the_same_data():
    counts, cv = np.array([120.0, 80, 95, 60]), np.array([0.1, 0.3, 0.2, 0.5])
    logs = np.sqrt(np.log1p(cv**2))
    columns = {
        "se": {"SE": cv * counts},
        "cv": {"CV (%)": 100 * cv},
        "se_log": {"se_log": logs},
        "limits": {
            "lcl": counts / np.exp(1.959964 * logs),
            "ucl": counts * np.exp(1.959964 * logs),
        },
    }
    for kind, given in columns.items():
        table = pd.DataFrame({"year": [2004, 2003, 2002, 2001], "count": counts, **given})
        named = ss.read(table, **{kind: list(given) if kind == "limits" else next(iter(given))})
        for data in (named, with_likely_errors(ss.read(table))):
            np.testing.assert_allclose(data.se_log, logs[::-1], rtol=1e-6)
            assert data.warnings == []
    for name in ("rain_se", "sd", "min"):
        data = ss.read(pd.DataFrame({"year": range(2001, 2005), "count": counts, name: cv}))
        assert with_likely_errors(data) is data


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        ([0.1, "poor", 0.1], "'poor', which is not a number"),
        ([0.1, -0.1, 0.1], "negative"),
        ([10, 12, 30], "percentages"),
    ],
)
def test_a_bad_error_is_named(cells, message):
    with pytest.raises(ss.DataError, match=message):
        ss.read(
            pd.DataFrame({"year": [2001, 2002, 2003], "count": [5, 6, 7], "cv": cells}), cv="cv"
        )


def test_a_missing_or_useless_covariate_is_named():
    table = pd.read_csv(WEATHER)
    holed = table.assign(wind=table["wind"].where(table["year"] != 1990))
    for term in ("growth", "detection"):
        with pytest.raises(ss.DataError, match=r"'wind' is missing.* 1990"):
            ss.fit(holed, "egss", **{term: "wind"})
    with pytest.raises(ss.DataError, match=r"detection\[age\] does just what x0 and mu can do"):
        ss.fit(table.assign(age=table["year"] - 1950), "egss", detection="age")
    with pytest.raises(ss.DataError, match="never varies"):
        ss.fit(table.assign(rain=1), "egss", growth="rain")


def test_forecasts_take_covariates_from_empty_rows():
    table, medians = pd.read_csv(WEATHER), []
    for rain in (300, 700):
        future = pd.concat([table, pd.DataFrame({"year": [2021, 2022], "rain": rain})])
        fit = ss.fit(future, "egss", growth="rain", detection=["wind", "method"])
        medians.append(ss.forecast(fit, 2023, seed=1)["median"].to_numpy())
    effect = plausible(fit).draws["growth[rain]"].mean()  # a forecast averages over the variances
    assert effect == pytest.approx(fit.params["growth[rain]"], abs=fit.se["growth[rain]"] / 2)
    expected = 400 * effect * np.arange(3)
    np.testing.assert_allclose(np.log(medians[1] / medians[0]), expected, atol=0.02)
    with pytest.raises(ss.DataError, match=r"growth\[rain\] has no value at time 2023"):
        ss.forecast(fit, 2024)


def test_states_leave_out_the_season_and_the_method():
    seasonal = ss.states(
        ss.fit(CASES / "monthly_seasonal.csv", "egss", season=1), variances="known"
    )
    switched = ss.states(ss.fit(CASES / "method_switch.csv", "egss", detection="type"))
    assert abs(np.diff(seasonal["log_mean"])).max() < 0.05
    assert switched["estimate"].between(2150, 2400).all()


def test_reml_compares_only_the_same_means_in_the_same_units():
    table = pd.read_csv(WEATHER)
    plain = [ss.fit(table, "egss"), ss.fit(table, "smooth-trend"), ss.fit(table, "trending-ouss")]
    assert len(ss.compare(plain)) == 3
    wet = ss.fit(table, "egss", growth="rain")
    for other in (
        plain[0],
        ss.fit(table.assign(rain=table["rain"] / 10), "smooth-trend", growth="rain"),
    ):
        with pytest.raises(ss.DataError, match="REML removes different means"):
            ss.compare([wet, other])
    ranked = ss.compare(
        table, ["egss", ss.EGSS(detection="method"), ss.EGSS(observation="student")]
    )
    assert ranked["model"][0] == "egss(detection=method)"


def test_fits_are_saved_in_the_second_format_only_if_they_need_it(tmp_path):
    import h5py

    known, plain = ss.read(CASES / "known_cv.csv", cv="cv"), ss.fit(WEATHER, "egss")
    with_terms = ss.fit(WEATHER, "ouss", growth="rain", detection="method", change_point=2000)
    for fit, version in ((plain, 1), (ss.fit(known, "egss"), 2), (with_terms, 2)):
        for other in (assert_survives(fit, tmp_path), pickle.loads(pickle.dumps(fit))):
            assert ss.residuals(other).equals(ss.residuals(fit))
        with h5py.File(tmp_path / "fit.nc") as file:
            assert file.attrs["bayes_ss_format"] == version


def test_batch_takes_terms():
    table = pd.concat([pd.read_csv(WEATHER).assign(site=name) for name in "ab"])
    found = ss.batch(table, "egss", by="site", detection="method", cores=1)
    alone = ss.fit(WEATHER, "egss", detection="method").params["detection[method=nests]"]
    assert list(found["detection[method=nests]"]) == pytest.approx([alone] * 2)


@pytest.mark.parametrize(("name", "se_log"), [("egss", None), ("egss", 0.05), ("ouss", None)])
@pytest.mark.slow
def test_the_change_test_finds_a_change_and_its_time(name, se_log):
    truth = {"egss": {"x0": 6, "mu": 0.05, "sigma2": 0.002, "change": -0.15}}.get(
        name, {"mu": 6, "theta": 0.7, "beta2": 0.01, "change": -1}
    )
    like = ss.Observations(range(1980, 2020), np.ones(40), se_log=se_log and np.full(40, se_log))
    data = ss.simulate(as_model(name, change_point=2004), truth | {"tau2": 0.005}, like, 1)
    result = ss.change_test(data, name, 199, seed=1)
    assert result.p_value <= 0.01
    assert 1998 < result.time.lower <= 2004 <= result.time.upper < 2010
    engine = bind(result.alternative.model, data)
    engine.marginal._regressions["reml"] = regression_for(engine.binding, "test")
    gain = 2 * (engine.likelihood.surface("reml").finite_modes()[0].loglik - result.null.loglik)
    assert result.statistic == pytest.approx(gain, abs=1)  # its grid is coarser than the search


def test_the_command_finds_no_change_where_there_is_none(command):
    arguments = "change-test", CASES / "method_switch.csv", "--detection", "type", "--seed", 1
    assert "no clear evidence of a change in the trend" in command(*arguments)[1]
    assert json.loads(command(*arguments, "--json")[1])["p_value"] > 0.1


def test_a_declared_model_has_what_a_built_in_has(tmp_path):
    truth = {"mu": 4, "period": 9, "damping": 0.9, "spread": 0.5, "tau2": 0.02}
    fit = ss.fit(ss.simulate(CYCLE, truth, range(80), 1), CYCLE)
    assert all(abs(fit.params[name] - x) < 3 * fit.se[name] for name, x in truth.items())
    assert ss.compare(fit.data, [fit.model, "ouss"])["model"][0] == "cycle"
    assert np.ptp(np.sign(np.diff(ss.forecast(fit, seed=1)["median"]))) == 2
    ss.save(fit, tmp_path / "fit.nc")
    assert ss.residuals(ss.load(tmp_path / "fit.nc", CYCLE)).equals(ss.residuals(fit))


@pytest.mark.parametrize(
    ("step", "message"),
    [
        (lambda v: ([[1]], [v["x0"] ** 2], [[v["q"]]]), "only the shift may depend on x0"),
        (lambda v: ([[v["q"]]], [0], [[v["q"]]]), "only the noise may depend on q"),
        (lambda v: ([[1, 0]], [0], [[v["q"]]]), "length of its state"),
        (lambda v: ([[1]], [0], [[-v["q"]]]), "not negative"),
        (lambda v: v["absent"], "KeyError"),
    ],
)
def test_a_wrong_declaration_is_named(redstart, step, message):
    class Wrong(ss.LinearModel):
        process_parameters = (ss.LinearModel.level("x0", ""), ss.LinearModel.variance("q", ""))

        def start(self, values, xp):
            return [values["x0"]], [[0]]

        def transition(self, values, time, gap, xp):
            return step(values)

    with pytest.raises(ss.DataError, match=message):
        bind(Wrong, redstart)


def test_derived_quantities_get_intervals_of_the_plausible_values():
    table = ss.intervals(ss.fit("example:redstart", "trending-ouss"))
    assert "wald" not in set(table["method"])
    assert table.loc["c", "upper"] > 0.9  # the data allow theta = 0, and so c = 1
