"""Nonlinear growth with terms, removals and walking variances, beside a filter on a grid."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bayes_ss as ss

RICKER = {"a": 0.6, "b": -0.001, "sigma2": 0.01, "tau2": 0.004, "x0": np.log(500)}


def template(size, seed=1):
    rng = np.random.default_rng(seed)
    taken = rng.uniform(0, 120, size) * (np.arange(size) % 20 < 12) - 40 * (np.arange(size) == 5)
    frame = {"year": range(size), "count": 500.0, "taken": taken, "rain": rng.normal(size=size)}
    return ss.read(pd.DataFrame(frame))


def on_a_grid(data, step_mean, sd, x0, error):
    grid = x0 + 0.004 * np.arange(-400, 300)
    weights, total = 1.0 * (grid == x0), 0.0
    for time, y in enumerate(data.log_abundance):
        weights = weights * stats.norm.pdf(y, grid, np.sqrt(error[time]))
        total += np.log(weights.sum())
        with np.errstate(invalid="ignore"):  # more are taken than there are
            step = np.nan_to_num(stats.norm.pdf(grid[:, None], step_mean(grid, time), sd))
        weights = 0.004 * step @ (weights / weights.sum())
    return total


@pytest.mark.slow
def test_removals_a_covariate_a_change_and_known_errors_agree_with_a_grid():
    model = ss.Ricker(removed="taken", growth="rain", change_point=8)
    params = RICKER | {"growth[rain]": 0.05, "change": -0.1}
    frame = ss.simulate(model, params, template(15), seed=1).to_frame()
    data = ss.read(frame.assign(known=np.linspace(0.02, 0.1, 15)), se_log="known")
    rain = (frame["rain"] - frame["rain"][:-1].mean()).to_numpy()

    def step_mean(x, time):
        left = np.exp(x) - frame["taken"][time]
        return np.log(left) + 0.6 - 0.001 * left + 0.05 * rain[time] - 0.1 * (time >= 8)

    expected = on_a_grid(data, step_mean, 0.1, RICKER["x0"], 0.004 + data.se_log**2)
    assert ss.loglik(model, data, params) == pytest.approx(expected, abs=0.01)


@pytest.mark.slow
def test_a_process_sees_the_time_and_a_column():
    class Drying(ss.Ricker):
        sees = ("time", "rain")

        def growth(self, values, abundance, xp):
            crowding = values["b"] * abundance * xp.exp(-0.1 * values["rain"])
            return values["a"] + crowding - 0.01 * values["time"]

    data = ss.simulate(Drying(), RICKER, template(12), seed=1)
    rain = data.columns["rain"].to_numpy()

    def step_mean(x, time):
        return x + 0.6 - 0.001 * np.exp(x - 0.1 * rain[time]) - 0.01 * time

    expected = on_a_grid(data, step_mean, 0.1, RICKER["x0"], np.full(12, 0.004))
    assert ss.loglik(Drying(), data, RICKER) == pytest.approx(expected, abs=0.01)


@pytest.mark.slow
def test_a_walking_variance_agrees_with_an_average_of_exact_likelihoods():
    params = {"x0": 3.0, "mu": 0.0, "sigma2": 0.05, "tau2": 0.01}
    data, rng = ss.simulate("egss", params, range(10), seed=2), np.random.default_rng(1)
    walks = np.cumsum(np.c_[np.zeros(20_000), rng.normal(0, 0.2, (20_000, 8))], axis=1)
    below = np.tri(10, 9, k=-1)
    covariances = (below * 0.05 * np.exp(walks)[:, None]) @ below.T + 0.01 * np.eye(10)
    miss = data.log_abundance - 3
    squares = np.linalg.solve(covariances, miss) @ miss
    densities = np.exp(-0.5 * (squares + np.linalg.slogdet(2 * np.pi * covariances)[1]))
    found = ss.loglik(ss.EGSS(vary={"sigma2": "walk"}), data, params | {"vary[sigma2:walk]": 0.04})
    assert found == pytest.approx(np.log(densities.mean()), abs=0.03)


@pytest.mark.slow
def test_a_harvested_population_gives_back_its_growth_and_capacity_and_takes_a_plan():
    model = ss.Ricker(observation="poisson", removed="taken")
    data = ss.simulate(model, {x: RICKER[x] for x in model.free}, template(100), seed=1)
    fit = ss.fit(data, model)
    assert fit.params["a"] == pytest.approx(0.6, abs=2 * fit.se["a"])
    assert fit.derived["kappa"] == pytest.approx(600, rel=0.05)
    assert ss.fit(data, "ricker", observation="poisson").derived["kappa"] < 570

    # With 60 taken each year, growth makes up for them where 0.6 - 0.001 n = ln(1 + 60 / n).
    ends = [ss.forecast(fit, steps=15, planned=x, seed=1)["median"].iloc[-1] for x in (None, 60)]
    assert ends == pytest.approx([600, 483 + 60], rel=0.06)
    risks = [ss.risk(fit, 50, 20, planned=x, seed=1) for x in (60, 300)]
    assert risks[0].mean < 0.01 and risks[1].mean > 0.99
    assert "removes 300 at each step" in str(risks[1])


def test_bad_removals_are_named():
    frame = template(12).to_frame().assign(abundance=np.arange(400.0, 412))
    with pytest.raises(ss.DataError, match=r"'taken' is 9000 at time 4"):
        ss.fit(frame.assign(taken=9000 * (frame["time"] == 4)), "ricker", removed="taken")
    with pytest.raises(ss.DataError, match=r"removal 'taken' is missing at time 4"):
        ss.fit(frame.assign(taken=frame["taken"].mask(frame["time"] == 4)), "gss", removed="taken")
    with pytest.raises(ss.DataError, match="planned removal needs"):
        ss.forecast(ss.fit("example:redstart", "egss"), planned=3)
    with pytest.raises(ss.DataError, match="not joint"):
        ss.Joint(removed="taken")


@pytest.mark.slow
def test_a_known_start_has_no_residual():
    model = ss.Ricker(fixed=RICKER, removed="taken")
    data = ss.simulate(model, {}, template(30), seed=1)
    residuals = ss.residuals(ss.fit(data, model))
    assert residuals["time"].tolist() == list(range(1, 30))
    assert 0.7 < residuals["residual"].std() < 1.3
