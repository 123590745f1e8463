"""What the engines add to each family, against the dense twins."""

import json
import math
import runpy
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats
from scipy.optimize import minimize
from scipy.special import logsumexp

import bayes_ss as ss
from bayes_ss.engines.choice import bind
from bayes_ss.engines.paths import Paths
from bayes_ss.engines.search.optimiser import BoxOptimiser
from bayes_ss.inference.ensemble import ensemble_of
from bayes_ss.inference.result import engine_of
from bayes_ss.spec.model import Steps
from bayes_ss.spec.sites.model import for_each_stratum
from tests.engines.test_spatial import FULL, START, STRATA, small
from tests.reference import dense_sites as twin

MODELS = Path(__file__).parents[2] / "models"


def as_draws(values, size=1):
    return {name: np.full(size, value, float) for name, value in values.items()}


class Halving(ss.EGSS):
    def _transition(self, values, gap, xp):
        return Steps(0.5 * xp.ones_like(gap), values["mu"] * gap, values["sigma2"] * gap)


class Restated(ss.EGSS):
    def _transition(self, values, gap, xp):
        return super()._transition(values, gap, xp)


@pytest.mark.parametrize("method", ["ml", "reml"])
def test_a_subclass_is_fitted_with_its_own_transition(replicated, method):
    """With a slope of a half it is a gss that starts from x0."""
    fit = ss.fit(replicated, Halving(), method)
    same = ss.fit(replicated, ss.GSS(stationary=False, fixed={"c": 0.5}), method)
    # The REML of gss has orthonormal contrasts, since its regressors would move with a free c.
    memory = 0.5 ** (replicated.time - replicated.time[0])
    regressors = np.c_[memory, 2 * (1 - memory)]
    constant = np.linalg.slogdet(regressors.T @ regressors)[1] / 2 if method == "reml" else 0
    assert fit.loglik + constant == pytest.approx(same.loglik, abs=1e-5)
    for ours, theirs in {"mu": "a", "x0": "x0", "sigma2": "sigma2", "tau2": "tau2"}.items():
        assert fit.params[ours] == pytest.approx(same.params[theirs], rel=1e-3)
        upper, expected = (ss.intervals(x, method="profile")["upper"] for x in (fit, same))
        assert upper[ours] == pytest.approx(expected[theirs], rel=2e-3)


@pytest.mark.parametrize("example", ["redstart", "bobcat_maine", "elk_grand_teton"])
def test_climbing_reaches_the_exhaustive_maximum(example):
    for method in ("reml", "differences"):
        climbed, exact = (ss.fit(f"example:{example}", x(), method) for x in (Restated, ss.EGSS))
        assert climbed.params == pytest.approx(exact.params, rel=2e-3)
        assert climbed.flags == exact.flags
    assert climbed.loglik == pytest.approx(exact.loglik, abs=1e-5)


def test_the_marginal_of_a_subclass_has_its_own_transition():
    """Two of its steps differ from one of twice the length, and these surveys have gaps."""
    values = {"mu": 0.3, "x0": 5.0, "sigma2": 0.1, "tau2": 0.2}
    built = ss.to_pymc(Halving(fixed=values), "example:bobcat_idaho", "marginal")
    expected = ss.loglik(Halving(fixed=values), "example:bobcat_idaho", {})
    assert built.observedlogp.eval(mode="FAST_COMPILE") == pytest.approx(expected)


class Public(ss.Process):
    name, title = "square-root", "Square root"
    growth_parameters = (
        ss.Parameter(
            "a",
            (-math.inf, math.inf),
            "",
            ss.growth_prior(lambda v, n: v["growth"] + v["k"] * n**0.5),
        ),
        ss.Parameter(
            "k", (0, math.inf), "", ss.crowding_prior(lambda v, n: v["crowding"] / n**0.5)
        ),
    )

    def growth(self, values, abundance, xp):
        return values["a"] - values["k"] * xp.sqrt(abundance)

    def equilibrium(self, values, xp):
        return xp.sign(values["a"]) * (values["a"] / values["k"]) ** 2


def test_both_spellings_of_the_hooks_make_one_process(redstart):
    from bayes_ss.spec.process import Process

    class First(Process):
        name, title, _growth_parameters = "first", "First", Public.growth_parameters
        _growth, _equilibrium = Public.growth, Public.equilibrium

    class Bent(ss.Ricker):
        def _growth(self, values, abundance, xp):
            return super()._growth(values, xp.sqrt(abundance), xp)

    expected = ss.fit(redstart, ss.ThetaRicker(fixed={"theta": 0.5}, observation="poisson"))
    for kind in (Public, First, Bent):
        found = ss.fit(redstart, kind(observation="poisson"))
        assert found.loglik == pytest.approx(expected.loglik, abs=1e-4)


@pytest.mark.slow
def test_no_model_falls_below_one_that_it_holds():
    data = ss.example("bobcat_wisconsin")
    height = {
        name: ss.fit(data, name, fixed={"tau2": 0.05}).loglik
        for name in ("ricker", "theta-ricker", "beverton-holt", "hassell")
    }
    height["gss"] = ss.fit(data, "gss", "ml", stationary=False, fixed={"tau2": 0.05}).loglik
    assert height["theta-ricker"] > max(height["ricker"], height["gss"]) - 1e-3
    assert height["hassell"] > max(height["ricker"], height["beverton-holt"]) - 1e-3


@pytest.mark.slow
def test_a_maximum_on_an_edge_of_the_spatial_model_is_found():
    truth = FULL | {"gamma": 0.9, "rho": 0.9, "sigma2_level": 0.0}
    for seed in range(4):
        data = ss.simulate("spatial", truth, range(8), seed, sites=twin.random_sites(7, seed))
        edges = [{"sigma2": 0}, {"tau2": 0}, {"gamma": 1}, {"gamma": 0.001}, {"rho": 0}]
        highest = max(ss.fit(data, "spatial", "ml", fixed=each).loglik for each in edges)
        assert ss.fit(data, "spatial", "ml").loglik > highest - 1e-3


def test_a_profile_that_beats_the_fit_restarts_the_search(redstart, monkeypatch):
    model, search = Restated(observation="poisson"), BoxOptimiser.search
    best = ss.fit(redstart, model)

    def stops_short(optimiser, *arguments):
        position = search(optimiser, *arguments)[0].position + np.array([0, 0, 0.7])
        return [optimiser.ascend(position, np.arange(2))]

    monkeypatch.setattr(BoxOptimiser, "search", stops_short)
    fit = ss.fit(redstart, model)
    assert fit.loglik < best.loglik - 0.1
    table = ss.intervals(fit)
    assert (fit.loglik, "search_restarted" in fit.flags) == (pytest.approx(best.loglik), True)
    for column in ("estimate", "upper"):
        assert list(table[column]) == pytest.approx(list(ss.intervals(best)[column]), rel=2e-3)


def test_an_optimiser_that_fails_is_flagged(redstart, monkeypatch):
    def gives_up(function, start, **options):
        return minimize(function, start, **options | {"options": {"maxiter": 0}})

    monkeypatch.setattr("scipy.optimize.minimize", gives_up)
    assert "not_converged" in ss.fit(redstart, Restated(observation="poisson")).flags


@pytest.mark.slow
def test_the_end_of_the_box_is_no_limit(redstart):
    """As theta goes to 0, a grows without bound and the model becomes gss."""
    row = ss.intervals(ss.fit(redstart, "theta-ricker", observation="poisson")).loc["a"]
    assert (row["upper"], row["open"]) == (math.inf, "upper")
    assert row["lower"] == pytest.approx(-0.0726, abs=2e-3)


def test_a_nearly_poisson_dispersion_has_the_poisson_likelihood():
    data = ss.Observations(range(6), [41000, 465000, 98000, 12000, 250000, 66000])
    params = {"x0": 10.6, "mu": 0, "sigma2": 1}
    expected = ss.loglik(ss.EGSS(observation="poisson"), data, params)
    for dispersion in (1e-12, 1e-15):
        found = ss.loglik(ss.EGSS(observation="negbin"), data, params | {"dispersion": dispersion})
        assert found == pytest.approx(expected, abs=1e-6)


def test_a_refined_grid_serves_the_forecast_and_survives_saving(redstart, tmp_path):
    fit = ss.fit(redstart, "ricker", observation="poisson")
    ss.save(replace(fit, diagnostics=fit.diagnostics | {"grid_resolution": 4}), tmp_path / "a.nc")
    engines = engine_of(fit), engine_of(ss.load(tmp_path / "a.nc"))
    rng, draws = np.random.default_rng(1), as_draws(fit.params, 300)
    coarse, fine = (
        np.unique(x.likelihood.paths(draws, [], rng).states[:, -1]).size for x in engines
    )
    assert fine > 2 * coarse


@pytest.mark.parametrize("observation", ["poisson", "negbin"])
def test_weighted_laplace_draws_agree_with_the_grid(observation):
    data = ss.Observations([0, 1, 2, 2, 4, 5, 6, 7, 9], [3, 0, 1, 0, 0, 0, 7, 2, 0])
    engine = bind(ss.OUSS(observation=observation), data)
    values = {"mu": 0.2, "theta": 0.4, "beta2": 0.6, "dispersion": 0.3}
    values = {name: values[name] for name in engine.model.free}
    draws, rng = as_draws(values, 4000), np.random.default_rng(1)
    estimate = logsumexp(engine.marginal._estimated_logliks(draws, rng)) - np.log(4000)
    assert estimate == pytest.approx(engine.marginal.loglik(values), abs=0.01)
    states = engine.marginal.paths(draws, np.arange(10.0), rng).states
    mean, sd = engine.marginal.states(values, np.arange(10.0), "smoothed").moments()
    assert np.c_[states.mean(axis=0), states.std(axis=0)] == pytest.approx(
        np.c_[mean, sd], abs=0.04
    )


@pytest.mark.parametrize(
    ("model", "example"),
    [
        (ss.GSS(), "redstart"),
        (ss.GSS(observation="negbin"), "redstart"),
        (ss.Ricker(observation="poisson"), "redstart"),
        (ss.Spatial(fixed={"sigma2_trend": 0, "rho": 0.5}), "spatial_small"),
    ],
    ids=repr,
)
@pytest.mark.slow
def test_map_maximises_the_likelihood_and_pymcs_own_priors(model, example):
    data, priors = ss.example(example), {"sigma2": pm.Gamma.dist(3, 20)}
    fit, built = ss.fit(data, model, "map", priors=priors), ss.to_pymc(model, data, priors=priors)
    names = [each.name for each in built.free_RVs if each.ndim == 0]
    variables = [built[name] for name in names]
    holders = [each.type() for each in variables]
    prior = sum(pm.logp(each, holder) for each, holder in zip(variables, holders, strict=True))
    best = engine_of(fit).marginal.posterior_mode(priors).finite_modes()[0].values

    def height(point):
        params = {
            name: float(built[name].eval(dict(zip(variables, point, strict=True)), **options))
            for name in fit.model.free
        }
        log_prior = prior.eval(dict(zip(holders, point, strict=True)), **options)
        return ss.loglik(model, data, params) + log_prior

    options = {"mode": "FAST_COMPILE", "on_unused_input": "ignore"}
    point = np.array([best[name] for name in names])
    assert height(point) == pytest.approx(fit.modes["log_posterior"][0], abs=1e-4)
    for move in 0.02 * np.diag(point)[point != 0]:
        assert height(point - move) < height(point) + 1e-5


def test_map_stays_inside_a_bounded_prior(redstart):
    priors = {"tau2": pm.Uniform.dist(0.3, 0.6), "c": pm.Uniform.dist(-0.5, 0.5)}
    fit = ss.fit(redstart, "gss", "map", priors=priors)
    assert (fit.params["tau2"], fit.params["c"]) == pytest.approx((0.3, 0.5))


@pytest.mark.parametrize(
    ("model", "values"),
    [
        (ss.GSS(observation="negbin"), {"a": 0.4, "c": 0.8, "sigma2": 0.1, "dispersion": 0.2}),
        (ss.Ricker(), {"a": 0.3, "b": -0.04, "sigma2": 0.1, "tau2": 0.2, "x0": 2.5}),
        (ss.Spatial(), FULL),
    ],
    ids=repr,
)
def test_one_step_densities_are_ratios_of_likelihoods(model, values):
    data = ss.Observations([0, 1, 1, 2, 5, 6, 6, 7], [18, 10, 9, 14, 17, 14, 5, 10])
    if model.name == "spatial":
        frame = ss.example("spatial_small").to_frame()
        data = ss.read(pd.concat([frame, frame[::3].assign(abundance=9.0)]), site="site")
    engine = bind(model, data)
    totals = [engine.before(time + 0.5).likelihood.loglik(values) for time in data.times[1:]]
    found = engine.likelihood.one_step_logliks(as_draws(values))[0].cumsum()
    assert found[1:] == pytest.approx(totals, abs=1e-4)


@pytest.fixture(scope="module", params=[{}, START], ids=["stationary", "not"])
def known_sites(request):
    data, model = small(stratum="stratum"), ss.Spatial(not request.param)
    params = for_each_stratum(
        bind(model, data).model, FULL | {"omega": 0.5} | STRATA | request.param
    )
    return ss.fit(data, model, "ml", fixed=params)


def conditioned(fit, steps, rows=slice(None)):
    """Return the twin's law of every site at steps 0 to `steps`, given some rows."""
    data, frame = fit.data, fit.data.to_frame()
    later = frame[:1].assign(time=data.times[0] + steps)
    longer = twin.thinned(
        ss.read(pd.concat([frame, later]), stratum="stratum", covariate="covariate"), slice(None)
    )
    (mean, covariance), used = twin.joint(longer, fit.params), twin.rows_of(data)[rows]
    gain = np.linalg.solve(
        covariance[np.ix_(used, used)] + 0.1 * np.eye(used.size), covariance[used]
    ).T
    mean = mean + gain @ (data.log_abundance[rows] + 0.05 - mean[used])
    return mean[:-6].reshape(-1, 6), covariance - gain @ covariance[used]


@pytest.mark.slow
def test_sites_are_forecast_as_the_twin_conditions_them(known_sites):
    mean, covariance = conditioned(known_sites, 10)
    law = stats.multivariate_normal(mean[10], covariance[60:66, 60:66])
    drawn = np.exp(law.rvs(100_000, random_state=1))
    expected = np.quantile(np.c_[drawn, drawn.sum(axis=1)], [0.5, 0.1, 0.9], axis=0).T
    table = ss.forecast(known_sites, steps=3, level=0.8, seed=1).query("time == time.max()")
    assert list(table["site"]) == [*known_sites.data.sites.index, "total"]
    assert table[["median", "lower", "upper"]].to_numpy() == pytest.approx(expected, rel=0.1)
    future = np.exp(
        stats.multivariate_normal(mean[7:].ravel(), covariance[42:66, 42:66]).rvs(50_000, 1)
    )
    lowest, threshold = future.reshape(-1, 4, 6).min(axis=1), expected[-1, 0]
    risk = ss.risk(known_sites, threshold, 3, site_threshold=threshold / 9, seed=1)
    assert list(risk.sites["mean"]) == pytest.approx(
        (lowest < threshold / 9).mean(axis=0), abs=0.05
    )
    # The total grows as if every site had the mean trend. It starts where uncounted sites keep
    # their shares, which the twin does not know.
    trends = ss.site_trends(known_sites)["estimate"].to_numpy()
    excess = np.outer(range(4), trends - np.average(trends, weights=np.exp(mean[7])))
    theirs = np.log(np.sum(future.reshape(-1, 4, 6) * np.exp(-excess), axis=2))
    times, rng = known_sites.data.times[-1] + np.arange(4), np.random.default_rng(1)
    ours = ensemble_of(known_sites).resized(200_000).totals(times, rng)
    growths = [np.quantile(x[:, 3] - x[:, 0], [0.1, 0.5, 0.9]) for x in (ours, theirs)]
    assert growths[0] == pytest.approx(growths[1], abs=0.05)
    assert risk.mean == pytest.approx(np.mean(ours.min(axis=1) < np.log(threshold)), abs=0.05)
    default = ss.risk(known_sites, horizon=3, seed=1)  # each site has a fifth of its own abundance
    assert default.sites["threshold"].sum() == pytest.approx(default.threshold, rel=0.15)


def test_site_residuals_and_filtered_states_are_the_twins(known_sites):
    data, table = known_sites.data, ss.residuals(known_sites).set_index(["site", "time"])
    for step in np.unique(data.steps)[1:]:
        mean, covariance = conditioned(known_sites, 8, data.steps < step)
        for row in np.flatnonzero(data.steps == step):
            at, site = twin.rows_of(data)[row], data.sites.index[data.site_index[row]]
            miss = data.log_abundance[row] + 0.05 - mean.ravel()[at]
            expected = miss / math.sqrt(covariance[at, at] + 0.1)
            assert table.loc[(site, data.time[row]), "residual"] == pytest.approx(expected)
    for kind, rows in {"filtered": data.steps <= 4, "leave_one_out": data.steps != 4}.items():
        mean, covariance = conditioned(known_sites, 8, rows)
        found = ss.states(known_sites, kind, times=[4])[["log_mean", "log_sd"]].to_numpy()
        assert found == pytest.approx(np.c_[mean[4], covariance.diagonal()[24:30] ** 0.5])


def test_reml_of_sites_is_compared_only_with_the_same_covariate():
    frame, fixed = small().to_frame(), {"sigma2_trend": 0, "sigma2_level": 0, "rho": 0.5}
    fits = {
        f"times {unit}": ss.fit(
            ss.read(frame.assign(covariate=frame["covariate"] * unit), covariate="covariate"),
            "spatial",
            fixed=fixed,
        )
        for unit in (1, 1000)
    }
    with pytest.raises(ss.DataError, match="covariate in other units"):
        ss.compare(fits)
    table = ss.compare({name: ss.fit(x.data, x.model, "ml") for name, x in fits.items()})
    assert table["delta"][1] == pytest.approx(0, abs=1e-4)


def test_the_equivalence_p_value_outside_the_margin_is_a_t_tail():
    data = ss.simulate("egoe", {"x0": 5, "mu": -0.03, "tau2": 0.01}, range(30), seed=3)
    line, margin = stats.linregress(data.time, data.log_abundance), 0.026
    result = ss.trend(data, negligible=margin)
    assert result.fit.params["sigma2"] == 0
    expected = stats.t.cdf((abs(line.slope) - margin) / line.stderr, 28)
    assert 0.5 < result.equivalence.p_value == pytest.approx(expected, abs=1e-6)


VALUES = {"a": 0.9, "c": 0.6, "mu": 2.0, "theta": 0.4, "beta2": 0.3, "sigma2": 0.2, "tau2": 0.1}


@pytest.mark.parametrize(
    ("file", "model", "own"),
    [
        ("egss", "egss", {"x0": 0}),
        ("gss", "gss", {}),
        ("gss_replicated", "gss", {}),
        ("ouss", "ouss", {}),
        ("ouss_nonstationary", "ouss", {}),
        ("trending_equilibrium", "gss", {"level": 2.25, "trend": 0}),
        ("change_point", "gss", {"before": 1, "jump": 1.25, "when": 2}),
        ("covariates", "gss", {"mu": 2.25, "effect": [0.0]}),
    ],
)
def test_a_model_file_runs_forward_as_the_built_in_model_does(redstart, file, model, own):
    code, rng, size = runpy.run_path(MODELS / f"{file}.py"), np.random.default_rng(1), 20_000
    data = ss.Observations(redstart.time, redstart.abundance, columns={"rain": redstart.time % 3})
    draws = {name: np.array([x] * size) for name, x in (VALUES | own | {"X": [3.0] * 30}).items()}
    *_, ours = code["forward"](data, draws, 1995 + np.arange(1.0, 4), rng)
    engine = bind(model, data)
    values = as_draws({name: (VALUES | {"x0": 0})[name] for name in engine.model.free}, size)
    paths = Paths(values, data.times[-1:], np.full((size, 1, 1), 3.0))
    (theirs,) = engine.walk(paths, np.array([3.0]), rng)
    assert stats.ks_2samp(ours, theirs[:, 0]).pvalue > 0.001
    assert np.log(code["observe"](draws, ours, rng)).var() == pytest.approx(
        ours.var() + 0.1, rel=0.03
    )


def test_a_drifting_rate_runs_forward_as_its_dense_law_does(redstart):
    forward, size, t = (
        runpy.run_path(MODELS / "drifting_growth.py")["forward"],
        40_000,
        np.arange(31),
    )
    values = {"rate0": 0.1, "drift2": 0.01, "sigma2": 0.05, "X": redstart.log_abundance}
    draws = {name: np.array([x] * size) for name, x in values.items()}
    *_, found = forward(redstart, draws, np.array([1996.0, 1997.0]), np.random.default_rng(1))
    covariance = 0.01 * np.minimum.outer(t, t) + 0.05 * np.eye(31)
    gain = np.linalg.solve(covariance[:29, :29], covariance[:29, 29:].sum(axis=1))
    mean = values["X"][-1] + 0.2 + gain @ (np.diff(values["X"]) - 0.1)
    variance = covariance[29:, 29:].sum() - gain @ covariance[:29, 29:].sum(axis=1)
    assert (found.mean(), found.var()) == pytest.approx((mean, variance), rel=0.02)


@pytest.mark.slow
def test_the_spatial_model_file_keeps_its_latent_variables_and_forecasts_its_sites():
    data = ss.example("spatial_small")
    fit = ss.fit(data, MODELS / "spatial.py", draws=500, tune=500, seed=1)
    assert fit.idata["posterior"]["level_shocks"].dims == ("chain", "draw", "site")
    paths = engine_of(fit).posterior_paths(fit.idata["posterior"], data.times, None)
    level, eta = (
        np.sqrt(paths.values[f"sigma2_{name}"])[:, None] * paths.latent[f"{name}_shocks"]
        for name in ("level", "trend")
    )
    built_in, rng = replace(paths, latent={"level": level, "eta": eta}), np.random.default_rng(1)
    (ours,) = engine_of(fit).walk(paths, np.array([2.0]), rng)
    (theirs,) = bind("spatial", data).walk(built_in, np.array([2.0]), rng)
    assert stats.ttest_1samp(ours - theirs, 0).pvalue.min() > 0.001
    assert ours.std(axis=0) == pytest.approx(theirs.std(axis=0), rel=0.15)
    assert len(ss.risk(fit, 50, 3, seed=1).sites) == 6


@pytest.mark.slow
def test_a_saved_fit_knows_its_own_model_file(replicated, command, tmp_path):
    source, saved = (MODELS / "gss_replicated.py").read_text(), tmp_path / "fit.nc"
    files = {
        "first/mine.py": source.split("def forward")[0],
        "renamed.py": source,
        "mine.py": source.replace('pm.Exponential("tau2", 1)', 'pm.Exponential("tau2", 90)'),
    }
    (tmp_path / "first").mkdir()
    for name, text in files.items():
        (tmp_path / name).write_text(text)
    fit = ss.fit(replicated, tmp_path / "first/mine.py", "map")
    ss.save(fit, saved)
    with pytest.raises(ss.DataError, match="does not say how it runs forward"):
        ss.forecast(fit)
    assert len(ss.forecast(ss.load(saved, tmp_path / "renamed.py"))) == 10
    with pytest.raises(ss.DataError, match="another model"):
        ss.load(saved, tmp_path / "mine.py")
    same, other = (
        json.loads(command("fit", saved, "--model", tmp_path / name, "--json")[1])["params"]["tau2"]
        for name in ("renamed.py", "mine.py")
    )
    assert same["estimate"] == fit.params["tau2"] > 1.2 * other["estimate"]


def test_refitting_a_saved_fit_keeps_its_method_and_priors(redstart, command, tmp_path):
    priors = {"tau2": pm.Gamma.dist(mu=0.3, sigma=0.003), "c": pm.Uniform.dist(0, 1)}
    ss.save(ss.fit(redstart, "gss", "map", priors=priors), tmp_path / "a.nc")
    record = json.loads(command("fit", tmp_path / "a.nc", "--fix", "c=0.7", "--json")[1])
    assert record["method"] == "map"
    assert record["params"]["tau2"]["estimate"] == pytest.approx(0.3, rel=0.01)
    status, _, err = command("fit", tmp_path / "a.nc", "--model", "ouss")
    assert (status, "prior for c" in err) == (2, True)
