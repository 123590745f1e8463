import numpy as np
import pytest
from scipy import stats

import bayes_ss as ss


def test_egoe_and_egpn_intervals_are_the_textbook_ones(redstart):
    table, y = ss.trend(redstart, level=0.9).comparison, redstart.log_abundance
    line = stats.linregress(redstart.time, y)
    expected = stats.t.interval(0.9, 28, line.slope, line.stderr)
    assert list(table.loc["egoe", ["lower", "upper"]]) == pytest.approx(expected)
    expected = stats.ttest_1samp(np.diff(y), 0).confidence_interval(0.9)
    assert list(table.loc["egpn", ["lower", "upper"]]) == pytest.approx(list(expected))
    assert table.loc["humbert", "upper"] == pytest.approx(
        -0.0246807 + 1.644854 * 0.0508596, abs=1e-5
    )


@pytest.mark.parametrize("example", ["redstart", "bobcat_maine", "replicated_example"])
@pytest.mark.slow
def test_trend_interval_is_the_union_of_dense_t_intervals(example):
    data = ss.example(example)
    t, y = data.time - data.time[0], data.log_abundance
    x, df, rows = np.c_[np.ones(t.size), t], t.size - 2, []
    for ratio in np.exp(np.linspace(-12, 8, 3000)):
        precision = np.linalg.inv(ratio * np.minimum.outer(t, t) + np.eye(t.size))
        covariance = np.linalg.inv(x.T @ precision @ x)
        beta = covariance @ x.T @ precision @ y
        squares = (y - x @ beta) @ precision @ (y - x @ beta)
        loglik = (
            np.linalg.slogdet(precision)[1]
            + np.linalg.slogdet(covariance)[1]
            - df * np.log(squares)
        )
        rows.append(
            (
                loglik / 2,
                *stats.t.interval(0.95, df, beta[1], (squares / df * covariance[1, 1]) ** 0.5),
            )
        )
    loglik, lower, upper = np.transpose(rows)
    inside = loglik > loglik.max() - 1.96**2 / 4
    result = ss.trend(data, observation="lognormal")
    assert (result.lower, result.upper) == pytest.approx(
        (lower[inside].min(), upper[inside].max()), abs=1e-3
    )
    assert list(ss.intervals(ss.fit(data, "egss")).loc["mu", ["lower", "upper"]]) == [
        result.lower,
        result.upper,
    ]
    assert result.percent_per_time.upper == pytest.approx(100 * (np.exp(result.upper) - 1))


def test_equivalence_holds_only_for_a_flat_precise_series(redstart):
    flat = ss.simulate("egoe", {"x0": 5, "mu": 0, "tau2": 0.002}, range(40), seed=1)
    result = ss.trend(flat, negligible=0.01)
    assert result.equivalence.negligible
    assert not ss.trend(redstart, negligible=0.01).equivalence.negligible
    margin = max(-result.equivalence.lower, result.equivalence.upper)
    assert ss.trend(flat, negligible=margin).equivalence.p_value == pytest.approx(0.05)


@pytest.mark.parametrize(
    ("example", "statistic", "p_value", "tolerance"),
    [("bobcat_maine", 3.934, 0.016, 0.008), ("redstart", -0.179, 0.37, 0.04)],
)
def test_density_test_matches_the_dense_implementation(example, statistic, p_value, tolerance):
    result = ss.density_test(ss.example(example), seed=1)
    assert result.statistic == pytest.approx(statistic, abs=1e-3)
    assert result.p_value == pytest.approx(p_value, abs=tolerance)
    assert result.p_value == (1 + np.sum(result.null_statistics >= result.statistic)) / 2001


def test_the_papers_statistic_reports_its_failures():
    result = ss.density_test("example:bobcat_maine", 300, seed=1, likelihood="ml")
    assert result.statistic == pytest.approx(2 * (40.4125 - 38.3619), abs=1e-3)
    # Michigan's likelihood is so near the spike that many resamples have no finite peak.
    result = ss.density_test("example:bobcat_michigan", 300, seed=1, likelihood="ml")
    kept = result.null_statistics[np.isfinite(result.null_statistics)]
    assert 0 < result.failed == 300 - kept.size
    assert result.p_value == (1 + np.sum(kept >= result.statistic)) / (1 + kept.size)
    assert f"{result.failed} had no finite maximum" in " ".join(str(result).split())


def test_compare_uses_one_likelihood_and_the_usual_formulas(redstart):
    table = ss.compare(redstart).set_index("model")
    assert list(table.loc[["egss", "ouss"], "loglik"]) == pytest.approx(
        [-28.5555, -28.6452], abs=1e-4
    )
    steps = np.diff(redstart.log_abundance)
    assert table.loc["egpn", "loglik"] == pytest.approx(
        stats.norm.logpdf(steps, steps.mean(), steps.std()).sum()
    )
    assert list(table.loc["ouss", ["aic", "aicc", "bic"]]) == pytest.approx(
        [57.2904 + 6, 57.2904 + 6 + 24 / 25, 57.2904 + 3 * np.log(29)], abs=1e-3
    )
    weights = np.exp(-table["aicc"] / 2)
    assert list(table["weight"]) == pytest.approx(list(weights / weights.sum()))
    assert "same fit as ouss" in table.attrs["left_out"]["gss"]


def test_compare_names_what_it_leaves_out_and_keeps_a_distinct_gss(replicated):
    assert "replicates" in ss.compare(replicated).attrs["left_out"]["egpn"]
    data = ss.simulate("gss", {"a": 3, "c": -0.7, "sigma2": 0.1, "tau2": 0.01}, range(40), seed=1)
    assert ss.compare(data)["model"][0].startswith("gss")


@pytest.mark.parametrize(
    ("first", "second", "reason"),
    [
        (("redstart", "ouss", "ml"), ("bobcat_maine", "ouss", "ml"), "different data"),
        (("redstart", "ouss", "reml"), ("redstart", "egss", "reml"), "different means"),
        (("redstart", "ouss", "ml"), ("redstart", "gss", "reml"), "one is fitted by ml"),
        (("redstart", "egoe", "ml"), ("redstart", "egpn", "ml"), "first count"),
    ],
)
def test_likelihoods_of_different_data_are_refused(first, second, reason):
    fits = [ss.fit(ss.example(name), model, method) for name, model, method in (first, second)]
    with pytest.raises(ss.DataError, match=reason):
        ss.compare(fits)


def test_reml_fits_with_the_same_means_can_be_compared(redstart):
    table = ss.compare([ss.fit(redstart, "egoe"), ss.fit(redstart, "egss")])
    assert dict(zip(table["model"], table["k"], strict=True)) == {"egoe": 1, "egss": 2}
