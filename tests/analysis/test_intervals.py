import math

import numpy as np
import pytest
from scipy import stats
from scipy.optimize import minimize

import bayes_ss as ss
from bayes_ss import _cores
from tests.reference import dense


def dense_profile(fit, name, value):
    """Maximise the dense likelihood of a gss fit with one quantity held, from many starts."""

    def loglik(x):
        c, variance, tau2, mu = np.tanh(x[0]), np.exp(x[1]), np.exp(x[2]), x[3]
        c = {"c": value, "theta": np.exp(-value)}.get(name, c)
        share = variance / (variance + tau2)
        variance = {
            "sigma2": value / (1 - c * c),
            "beta2": value / (-2 * np.log(abs(c))),
            "stationary_variance": value,
            "total_variance": value * share,
        }.get(name, variance)
        tau2 = {"tau2": value, "total_variance": value * (1 - share)}.get(name, tau2)
        mu = {"mu": value, "a": value / (1 - c), "kappa": np.log(abs(value)) - variance}.get(
            name, mu
        )
        params = {"a": mu * (1 - c), "c": c, "sigma2": variance * (1 - c * c), "tau2": tau2}
        y, mean, covariance = dense.moments(fit.model, fit.data, params)
        if fit.method == "ml":
            return dense.normal(y - mean, covariance)
        penalty = np.log(np.linalg.solve(covariance, np.ones(y.size)).sum() / (2 * np.pi))
        return dense.normal(y - mean, covariance) - penalty / 2

    bounds = [(-3, 6), (-12, 6), (-12, 3), (-20, 20)]
    starts = [(0.2, -1, -3, 2), (1, -1, -1.5, 2), (2.5, 0, -1, 2)]
    return max(-minimize(lambda x: -loglik(x), start, bounds=bounds).fun for start in starts)


@pytest.mark.parametrize(
    ("example", "method"), [("redstart", "ml"), ("replicated_example", "reml")]
)
@pytest.mark.slow
def test_each_finite_limit_is_where_the_dense_profile_crosses(example, method):
    fit = ss.fit(f"example:{example}", "gss", method)
    table = ss.intervals(fit)
    assert set(table["method"]) == {"profile"}
    crossings = 0
    for name, row in table.iterrows():
        assert row["lower"] <= row["estimate"] <= row["upper"]
        for side in ("lower", "upper"):
            if row["open"] not in (side, "both"):
                drop = fit.loglik - dense_profile(fit, name, row[side])
                assert drop == pytest.approx(stats.chi2.ppf(0.95, 1) / 2, abs=2e-3), (name, side)
                crossings += 1
    assert crossings >= 12


def test_open_sides_reach_the_edge_and_say_so(redstart):
    table = ss.intervals(ss.fit(redstart, "ouss"))
    assert list(table.loc["mu", ["lower", "upper", "open"]]) == [-math.inf, math.inf, "both"]
    assert list(table.loc["theta", ["lower", "open"]]) == [0, "lower"]
    assert table.loc["beta2", "open"] == ""


def test_an_interval_spans_separate_peaks(redstart):
    fit = ss.fit(redstart, "gss", "ml")
    row = ss.intervals(fit, level=0.278).loc["c"]
    curve = ss.profile(fit, "c", values=np.linspace(row["lower"], row["upper"], 50))
    assert row["lower"] < fit.modes["c"][1] < fit.modes["c"][0] < row["upper"]
    assert curve["drop"].max() > 1.02 * stats.chi2.ppf(0.278, 1) / 2


def test_a_surface_profiles_down_to_its_curves(replicated):
    fit = ss.fit(replicated, "ouss", "ml")
    surface = ss.profile(
        fit, "tau2", "kappa", values=[0.1, 0.2], other_values=np.linspace(6, 14, 81)
    )
    curve = ss.profile(fit, "tau2", values=[0.1, 0.2])
    assert list(surface.groupby("tau2")["loglik"].max()) == pytest.approx(
        list(curve["loglik"]), abs=2e-3
    )
    with pytest.raises(ss.DataError, match="measure the same thing"):
        ss.profile(fit, "theta", "c")


def test_every_quantity_has_a_default_profile_that_reaches_the_peak(replicated):
    fit = ss.fit(replicated, "ouss", "ml")
    least = ss.profile(fit).groupby("quantity")["drop"].min()
    assert set(least.index) == {*fit.params, *fit.derived}
    assert least.between(-1e-6, 0.2).all()


def test_wald_intervals_stay_in_range(redstart):
    table = ss.intervals(ss.fit(redstart, "gss", "ml"), "wald")
    assert -1 < table.loc["c", "lower"] < 0.7934 < table.loc["c", "upper"] < 1
    assert table.loc["sigma2", "lower"] > 0
    assert table.loc["a", "upper"] == pytest.approx(0.3929 + 1.96 * table.loc["a", "se"], abs=1e-3)


@pytest.mark.parametrize(
    ("example", "published"),
    [
        ("bobcat_idaho", (6.61, 6.97)),
        ("bobcat_maine", (5.47, 6.08)),
        ("elk_grand_teton", (7.14, 7.44)),
        ("grasshopper_montana", (1.31, 1.82)),
    ],
)
def test_bootstrap_matches_figure_1_of_dennis_and_ponciano(example, published):
    result = ss.bootstrap(ss.fit(f"example:{example}", "ouss"), seed=1)
    assert (len(result.draws), result.failed) == (2000, 0)
    assert list(result.intervals.loc["mu", ["lower", "upper"]]) == pytest.approx(
        published, abs=0.03
    )


def test_bootstrap_of_a_regression_has_the_known_distribution(redstart):
    fit = ss.fit(redstart, "egoe")
    result = ss.bootstrap(fit, 4000, seed=1)
    assert stats.kstest(28 * result.draws["tau2"] / fit.params["tau2"], "chi2", (28,)).pvalue > 0.01
    for side in ("lower", "upper"):
        assert list(result.states[side]) == pytest.approx(
            list(ss.states(fit, variances="known")[side]), rel=0.03
        )


def test_bootstrap_is_the_same_on_any_number_of_cores(redstart, monkeypatch):
    fit, results = ss.fit(redstart, "ouss"), []
    for cores in (1, 3):
        monkeypatch.setattr(_cores, "usable_cores", lambda cores=cores: cores)
        results.append(ss.bootstrap(fit, 700, seed=5).draws)
    assert results[0].equals(results[1])


def test_resamples_without_a_maximum_are_reported():
    result = ss.bootstrap(ss.fit("example:bobcat_michigan", "egss", "ml"), 300, seed=1)
    assert 0 < result.failed == result.draws["mu"].isna().sum()
    assert f"{result.failed} had no finite maximum" in " ".join(str(result).split())
    assert np.isfinite(result.intervals).all(axis=None)


@pytest.mark.parametrize("model", ["gss", "ouss"])
@pytest.mark.parametrize("level", [2, 9, -4])
def test_the_profile_of_a_never_falls_below_white_noise(model, level):
    """Any a between 0 and the mean allows white noise, on a ridge that is very narrow in c."""
    data = ss.simulate("gss", {"a": level / 2, "c": 0.5, "sigma2": 0.05, "tau2": 0.2}, range(40), 3)
    y = data.log_abundance
    table = ss.profile(
        ss.fit(data, model, "ml"), "a", values=np.linspace(0.01, 0.99, 99) * y.mean()
    )
    assert table["loglik"].min() > stats.norm.logpdf(y, y.mean(), y.std()).sum() - 1e-6
