import json

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayes_ss as ss
from bayes_ss import _cores
from tests.reference import dense_design, dense_sites

BASE = {"gamma": 0.3, "rho": 0.6, "sigma2": 1.0, "tau2": 0.1}
OWN = {"sigma2_trend": 0.004, "sigma2_level": 0.3}
START = {"start_scale": 0.5, "start_slope": 2.0}
STRATA = {"gamma[A]": 0.2, "gamma[B]": 0.7, "sigma2_trend[B]": 0.001}
SMALL = {"budget": 48, "years": 8, "side": 4, "layouts": 1, "seed": 1}


def layout_of(result):
    survey = result._survey
    rng = np.random.default_rng(np.random.SeedSequence(result.seed).spawn(1)[0])
    return survey.region.place(max(plan.sites for plan in survey.plans), survey.years, rng)


@pytest.mark.parametrize("extra", [{}, OWN, OWN | START, OWN | STRATA, OWN | START | STRATA])
def test_standard_errors_are_those_of_the_recursions_dense_covariance(extra):
    result = ss.design_sites(BASE | extra, visits=[4, 6], one_off_shares=[0, 0.5], **SMALL)
    placed, strata = layout_of(result), ["A", "B"] if "gamma[A]" in extra else []
    rates = [f"r[{name}]" for name in strata] or ["r"]
    starts = ["start_mean"] * ("start_scale" in extra)
    params = dict.fromkeys([*OWN, "mu", *rates, *starts], 0.0) | BASE | extra
    assert len(result.designs) == 3
    for plan, row in zip(result._survey.plans, result.designs.itertuples(), strict=True):
        site, year = dense_design.visits_of(plan, 8, placed)
        stratum = np.array(strata)[placed.stratum[site]] if strata else None
        data = ss.Sites(100 + site, site, site, year, np.ones(site.size), stratum=stratum)
        data.distances = placed.distances[: plan.sites, : plan.sites]
        covariance = dense_sites.moments(data, params)[1]
        design = dense_sites.design(data, params, [*rates, *starts, "mu"])
        first = np.array([np.flatnonzero(data.site_index == each)[0] for each in data.site_index])
        changes = (np.eye(site.size) - np.eye(site.size)[first])[first != np.arange(site.size)]
        found = (
            dense_design.gls_covariance(design, covariance.copy()),
            dense_design.gls_covariance(changes @ design[:, :-1], changes @ covariance @ changes.T),
        )
        expected = [each[: len(rates), : len(rates)].mean() ** 0.5 for each in found]
        assert [row.se, row.se_change] == pytest.approx(expected, rel=1e-5)
        assert row.cost == site.size <= 48


def test_gamma_of_zero_is_the_limit_or_is_refused():
    at, near = (ss.design_sites(BASE | {"gamma": each}, **SMALL).designs for each in (0, 1e-7))
    assert list(at["se"]) == pytest.approx(list(near["se"]), rel=1e-4)
    with pytest.raises(ss.DataError, match="ignores its carrying capacity"):
        ss.design_sites(BASE | OWN | {"gamma": 0}, **SMALL)


@pytest.mark.parametrize(
    ("gamma", "rho", "visits", "se"),
    [
        (0.2, 0, [2], 0.0030),
        (0.8, 0.8, [30], 0.0143),
        (0.2, 0.8, [10], 0.0395),
        (0.2, 0.4, [5, 6], 0.0171),
    ],
)
@pytest.mark.slow
def test_the_reference_designs_from_the_command(command, gamma, rho, visits, se):
    options = (
        f"--budget 1500 --years 30 --side 10 --gamma {gamma} --rho {rho} --sigma2 1 --tau2 0.1"
    )
    out = command("design", "sites", *options.split(), "--one-off", 0, "--seed", 1, "--json")[1]
    record = json.loads(out)
    assert record["best"] in record["designs"]
    assert record["best"]["visits"] in visits
    assert record["best"]["se"] == pytest.approx(se, rel=0.02)


def test_power_is_how_often_a_fit_detects_the_decline():
    sites = dense_sites.random_sites(8, 1)
    options = {"budget": 80, "years": 10, "visits": [10], "one_off_shares": [0], "layouts": 1}
    best = ss.design_sites(BASE, sites=sites, decline=0.8, **options).best
    fixed, rate = BASE | dict.fromkeys(OWN, 0), np.log(0.2) / 9
    truth, rng = fixed | {"mu": 3, "r": rate}, np.random.default_rng(1)
    fits = [
        ss.fit(ss.simulate("spatial", truth, range(10), rng, sites=sites), "spatial", fixed=fixed)
        for _ in range(100)
    ]
    assert fits[0].se["r"] == pytest.approx(best["se"])
    detected = sum(fit.params["r"] < -1.96 * fit.se["r"] for fit in fits)
    assert stats.binomtest(detected, 100, best["power"]).pvalue > 0.01
    assert ss.design_sites(fits[0], **options).best["se"] == pytest.approx(best["se"])


def test_costs_and_cores(monkeypatch):
    options = SMALL | {"budget": 500, "visit_cost": 2, "site_cost": 15, "layouts": 4}
    table = ss.design_sites(BASE, **options).designs
    visits = table["sites"] + table["permanent_sites"] * (table["permanent_visits"] - 1)
    assert list(table["cost"]) == list(2 * visits + 15 * table["sites"])
    assert table["cost"].between(450, 500).all()
    monkeypatch.setattr(_cores, "usable_cores", lambda: 1)
    assert ss.design_sites(BASE, **options).designs.equals(table)


def test_a_map_holds_the_designs_of_each_cell():
    result = ss.design_sites(BASE, **SMALL)
    table = ss.design_map(result, [0.3, 0.8], [0, 0.6])
    assert list(table.query("gamma == 0.3 and rho == 0.6")["se"]) == list(result.designs["se"])
    assert len(ss.plot.design_map(table).axes) == 4
    assert ss.plot.design(result).lines[-1].get_ydata() == [result.designs["se"].min()]
    assert f"{result.best['permanent_sites']} permanent plots" in str(result)


@pytest.mark.parametrize(
    ("params", "options", "message"),
    [
        (BASE, {"budget": 1}, "2 visits a site cannot be had: a budget of 1"),
        (BASE, {"budget": 5, "visits": [2, 6]}, "6 visits a site cannot be had"),
        (BASE, {"visits": [9]}, "at most 8"),
        (BASE, {"side": None}, "side="),
        (BASE, {"side": None, "sites": pd.DataFrame({"x": [1, 2], "y": [1, None]})}, "y coord"),
        (BASE | {"rho": 2}, {}, "rho"),
        ({"gamma": 0.3}, {}, "rho, sigma2, tau2"),
        (BASE | STRATA, {"strata": {"A": 1}}, "each stratum"),
    ],
)
def test_a_bad_design_is_named(params, options, message):
    with pytest.raises(ss.DataError, match=message):
        ss.design_sites(params, **SMALL | options)


def test_replicate_errors_are_those_of_a_regression():
    truth = {"x0": 3, "mu": 0.02, "tau2": 0.2}
    result = ss.design_replicates(truth, "egoe", budget=24, target="mu", resamples=4000, seed=1)
    for row in result.designs.itertuples():
        squares = row.replicates * row.years * (row.years**2 - 1) / 12
        freedom = row.years * (1 if row.pooled else row.replicates) - 2
        expected = (0.2 / squares) ** 0.5, 0.2 * (2 / freedom) ** 0.5
        assert (row.rmse_mu, row.rmse_tau2) == pytest.approx(expected, rel=0.06)
    assert (len(result.designs), result.best["years"]) == (7, 24)


def test_replicates_kept_apart_estimate_the_error_best(command, replicated, tmp_path):
    ss.save(ss.fit(replicated, "gss"), tmp_path / "pilot.nc")
    options = ["design", "replicates", "--budget", 40, "--target", "tau2", "--resamples", 300]
    options += ["--pilot", tmp_path / "pilot.nc", "--seed", 1]
    best = json.loads(command(*options, "--json")[1])["best"]
    assert (best["replicates"] > 1, best["pooled"]) == (True, False)
    assert "kept apart" in command(*options, "--plot", tmp_path / "a.png")[1]
    with pytest.raises(ss.DataError, match="too few to fit"):
        ss.design_replicates(ss.fit(replicated, "gss"), budget=3)
