import json

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import minimize

import bayes_ss as ss
from bayes_ss.engines.choice import bind
from bayes_ss.kernels.sites import SOLVERS, cheapest_solver
from bayes_ss.spec.evaluation import complex_step
from bayes_ss.spec.sites.density import SiteDensity
from bayes_ss.spec.sites.layout import pattern_of
from bayes_ss.spec.sites.model import for_each_stratum, with_range
from bayes_ss.spec.sites.paths import SiteProcess
from tests.reference import dense_sites as twin

SMALL = "example:spatial_small"
BASE = {"mu": 3, "r": -0.03, "gamma": 0.3, "rho": 0.6, "sigma2": 0.2, "tau2": 0.1}
BASE |= {"sigma2_trend": 0.0, "sigma2_level": 0.0}
FULL = BASE | {"sigma2_trend": 0.004, "sigma2_level": 0.3}
START = {"start_mean": -1, "start_scale": 0.5, "start_slope": 2}
STRATA = {"r[B]": 0.02, "gamma[B]": 0.6, "sigma2_trend[B]": 0.001}


def small(**options):
    return ss.read(SMALL, covariate="covariate", **options)


@pytest.fixture(scope="module")
def survey():
    data = ss.simulate("spatial", FULL, range(10), 3, sites=twin.random_sites(12, 1))
    return twin.thinned(data, np.arange(120) % 17 != 5)


@pytest.fixture(scope="module")
def fitted(survey):
    return ss.fit(survey, "spatial")


@pytest.mark.parametrize(
    ("changes", "stratum", "expected"),
    [
        ({}, None, -20.41079118),
        ({"sigma2_trend": 0.004}, None, -20.47420397),
        ({"sigma2_trend": 0.004, **START}, None, -34.33813138),
        ({"sigma2_trend": 0.004, **STRATA}, "stratum", -19.00804451),
    ],
)
def test_reference_likelihoods(changes, stratum, expected):
    data, params = small(stratum=stratum), BASE | {"omega": 0.5} | changes
    model = ss.Spatial(stationary="start_mean" not in changes)
    assert ss.loglik(model, data, params) == pytest.approx(expected, abs=1e-7)
    assert ss.fit(data, "spatial", "ml", fixed=params).loglik == pytest.approx(expected, abs=1e-7)


@pytest.mark.parametrize(("trend", "expected"), [(0, 0.07162521), (0.004, 0.07746944)])
def test_reference_standard_errors(trend, expected):
    fixed = {name: x for name, x in BASE.items() if name not in ("mu", "r")}
    fit = ss.fit(SMALL, "spatial", fixed=fixed | {"sigma2_trend": trend})
    assert fit.se["r"] == pytest.approx(expected, abs=1e-7)


@settings(max_examples=25)
@given(
    seed=st.integers(0, 10**6),
    stationary=st.booleans(),
    strata=st.booleans(),
    times=st.sampled_from([[0, 1, 2, 3, 4], [0, 2, 3, 7, 8], [0, 0, 1, 4, 4, 5]]),
    edge=st.sampled_from([{}, {"gamma": 1.0}, {"rho": 0.0}, {"rho": 1.0}, {"sigma2": 0.0}]),
)
@pytest.mark.slow
def test_every_solver_matches_the_twin_in_value_and_gradient(seed, stationary, strata, times, edge):
    rng = np.random.default_rng(seed)
    extra = {"stratum": list("ABABAB")} if strata else {}
    sites = twin.random_sites(6, seed, 4, covariate=rng.normal(size=6), **extra)
    sites.loc[1, ["x", "y"]] = sites.loc[0, ["x", "y"]]
    given = (
        FULL | {"omega": 0.5} | ({} if stationary else START) | (STRATA if strata else {}) | edge
    )
    data = ss.simulate(ss.Spatial(stationary), given, times, rng, sites=sites)
    data = twin.thinned(data, rng.random(len(data)) < 0.9)
    model = bind(ss.Spatial(stationary), data).model
    params, density = for_each_stratum(model, given), SiteDensity(model, data)
    values, means, y = with_range(params), density.means, data.log_abundance

    def restricted(changed):
        changed = changed | {"rho": np.exp(-1 / changed["range"]) if changed["range"] else 0.0}
        return twin.reml(data, changed, means, strata or not stationary)

    shapes = [name for name in density.shapes if 0 < values[name] < np.inf]
    point = dict(
        zip(shapes, complex_step(np.array([values[name] for name in shapes])), strict=True)
    )
    slopes = [
        (restricted(values | {n: values[n] + 1e-7}) - restricted(values | {n: values[n] - 1e-7}))
        / 2e-7
        for n in shapes
    ]
    for density.solver in (each for each in SOLVERS if each.cost(density.pattern) < np.inf):
        assert density.evaluate(y, values).loglik == pytest.approx(twin.loglik(data, params))
        found = density.evaluate(y, {n: values[n] for n in density.shapes} | point, means, True)
        assert found.loglik == pytest.approx(restricted(values))
        assert found.gradient == pytest.approx(slopes, rel=1e-4, abs=1e-4)


def test_the_solver_suits_the_pattern():
    def chosen(sites, keep=slice(None)):
        data = twin.thinned(ss.simulate("spatial", BASE, range(20), 1, sites=sites), keep)
        return cheapest_solver(pattern_of(data)[0])

    plain, strata = twin.random_sites(40, 1), twin.random_sites(40, 1, stratum=list("AB") * 20)
    assert [chosen(plain), chosen(strata), chosen(plain, np.arange(800) % 9 == 0)] == [*SOLVERS]


@pytest.mark.parametrize("start", [{}, START])
def test_moments_agree_with_simulating_the_recursion(start):
    data, rng, size = small(stratum="stratum"), np.random.default_rng(1), 40_000
    params = FULL | {"omega": 0.5} | STRATA | start
    r, gamma, trend = (twin.by_site(data, params, n) for n in ("r", "gamma", "sigma2_trend"))
    root = np.linalg.cholesky(0.2 * 0.6**data.distances).T
    eta, level = (rng.normal(0, np.sqrt(each), (size, 6)) for each in (trend, 0.3))
    e = np.zeros((size, 6))
    for _ in range(60):  # into the stationary law, whichever it is
        e = (1 - gamma) * e + rng.normal(size=(size, 6)) @ root - (0 if start else r + eta + 0.1)
    e = -1 + 0.5 * e + 2 * eta if start else e
    paths = []
    for t in range(8):
        paths.append(3 + 0.5 * data.sites["covariate"].to_numpy() + level + (r + eta) * t + e)
        e = (1 - gamma) * e + rng.normal(size=(size, 6)) @ root - r - eta - 0.1
    simulated = np.array(paths)[data.steps, :, data.site_index]

    model = bind(ss.Spatial(not start), data).model
    process = SiteProcess(SiteDensity(model, data), with_range(for_each_stratum(model, params)))
    cells = process.density._cell_of_row
    covariance = np.linalg.inv(process.solver.solve(np.eye(18)))[np.ix_(cells, cells)]
    assert process.mean[data.site_index, data.time_index] == pytest.approx(
        simulated.mean(axis=1), abs=0.02
    )
    assert covariance - 0.1 * np.eye(18) == pytest.approx(np.cov(simulated), abs=0.025)
    ours = np.array([process.observe(process.draw(rng).states, rng) for _ in range(4000)])
    assert ours.mean(axis=0) == pytest.approx(simulated.mean(axis=1) - 0.05, abs=0.06)
    assert np.cov(ours.T) == pytest.approx(covariance, abs=0.08)


def test_reml_is_the_maximum_that_the_twin_finds(survey, fitted):
    names = ["gamma", "rho", "sigma2", "tau2", "sigma2_trend", "sigma2_level"]
    unit = np.array([FULL[name] for name in names])

    def cost(x):
        return -twin.reml(
            survey, FULL | dict(zip(names, x * unit, strict=True)), ["mu", "r"], False
        )

    found = minimize(cost, np.ones(6), bounds=[(0.01, 3.3), (0, 1.6), *[(1e-6, 20)] * 4])
    assert fitted.loglik == pytest.approx(-found.fun, abs=1e-3)
    assert [fitted.params[name] for name in names] == pytest.approx(found.x * unit, abs=0.02)


def test_profile_limits_are_where_a_fixed_fit_has_dropped(survey):
    fit = ss.fit(survey, "spatial", "ml")
    table = ss.intervals(fit)
    for name in ("r", "rho", "sigma2"):
        limit = ss.fit(survey, "spatial", "ml", fixed={name: table.loc[name, "upper"]})
        assert fit.loglik - limit.loglik == pytest.approx(1.9207, abs=0.005)
    assert table.loc["lambda", "lower"] == np.exp(table.loc["r", "lower"])


def test_units_and_row_order_do_not_matter(survey, fitted):
    frame = survey.to_frame().sample(frac=1, random_state=1)
    frame = frame.assign(x=frame.x * 1000, y=frame.y * 1000, abundance=frame.abundance * 7)
    other = ss.fit(frame, "spatial")
    assert other.loglik == pytest.approx(fitted.loglik, abs=1e-5)
    assert other.derived["range"] == pytest.approx(1000 * fitted.derived["range"], rel=1e-3)


def test_states_and_site_trends_are_the_twins_conditional_laws():
    data = small(stratum="stratum")
    fixed = {name: x for name, x in (FULL | STRATA).items() if name not in ("mu", "r", "r[B]")}
    fit = ss.fit(data, "spatial", fixed=fixed)
    means = ["mu", "omega", "r[A]", "r[B]"]

    def centre(params):
        mean = twin.joint(data, params)[0]
        return mean + np.r_[np.zeros(48), twin.by_site(data, params, "r")]

    mean, rows = centre(fit.params), twin.rows_of(data)
    moves = np.transpose([centre(fit.params | {m: fit.params[m] + 1}) - mean for m in means])
    covariance = twin.joint(data, fit.params)[1] + 1e6 * moves @ moves.T  # nearly a flat prior
    gain = np.linalg.solve(covariance[np.ix_(rows, rows)] + 0.1 * np.eye(18), covariance[rows]).T
    mean = mean + gain @ (data.log_abundance + 0.05 - mean[rows])
    sd = np.sqrt(np.diag(covariance - gain @ covariance[rows]))
    trends, states = ss.site_trends(fit), ss.states(fit)
    assert trends[["estimate", "se"]].to_numpy() == pytest.approx(np.c_[mean, sd][48:], abs=1e-4)
    at = states["time"].astype(int) * 6 + data.sites.index.get_indexer(states["site"])
    assert states[["log_mean", "log_sd"]].to_numpy() == pytest.approx(np.c_[mean, sd][at], abs=1e-4)


def test_the_bootstrap_refits_sites(fitted):
    draws = ss.bootstrap(fitted, 4, seed=1).draws
    assert draws["r"].nunique() == 4
    assert abs(draws["r"].mean() - fitted.params["r"]) < 2 * fitted.se["r"]


def test_longitude_and_latitude_give_great_circles():
    frame = pd.DataFrame({"site": ["Paris", "New York"], "lat": [48.8566, 40.7128]})
    frame = frame.assign(lon=[2.3522, -74.006], year=2000, count=3)
    assert ss.read(frame, site="site").distances[0, 1] == pytest.approx(5837, abs=2)
    assert ss.read(frame, coords=("lat", "lon")).distances[0, 1] == pytest.approx(5837, abs=2)


@pytest.mark.parametrize(
    ("row", "column", "value", "message"),
    [
        (0, "x", 1.0, "Site s0 has two positions"),
        (0, "y", np.nan, "y coordinate of site s0 is missing in the row with index 0"),
        (0, "stratum", "B", "Site s0 has two strata"),
        (0, "site", None, "site is missing"),
        (4, "stratum", "C", "stratum C is too small"),
        (0, "abundance", 0, "For true zeros"),
    ],
)
def test_bad_sites_are_named(row, column, value, message):
    frame = small().to_frame().sort_values(["time", "site"], ignore_index=True)
    frame.loc[row, column] = value
    with pytest.raises(ss.DataError, match=message):
        ss.fit(ss.read(frame, stratum="stratum"), "spatial")


def test_sites_and_single_populations_are_not_mixed_up(redstart):
    with pytest.raises(ss.DataError, match="many sites"):
        ss.fit(small(), "gss")
    with pytest.raises(ss.DataError, match="needs sites"):
        ss.fit(redstart, "spatial")


def test_the_command_reports_an_empty_site(survey, fitted, command, tmp_path):
    frame = survey.to_frame().rename(columns={"site": "wood", "x": "e", "y": "n_"})
    frame.loc[len(frame)] = {"wood": "=far", "e": 1, "n_": 1, "time": 3}
    frame.to_csv(tmp_path / "sites.csv", index=False)
    options = ["--model", "spatial", "--site", "wood", "--coords", "e,n_", "--interval", "wald"]
    outputs = ["--plot", tmp_path / "p.png", "--site-trends", tmp_path / "t.csv", "--json"]
    status, out, _ = command("fit", tmp_path / "sites.csv", *options, *outputs)
    record = json.loads(out)
    assert (status, record["data"]["empty_sites"]) == (0, ["=far"])
    assert "empty_sites" in record["flags"]
    assert record["loglik"] == pytest.approx(fitted.loglik)
    assert len(pd.read_csv(tmp_path / "t.csv")) == 12
