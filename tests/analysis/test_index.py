"""One index from many series, against a dense twin and TRIM."""

import json
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import bayes_ss as ss
from bayes_ss.analysis.trend.realised import trend_class
from bayes_ss.engines.choice import bind
from bayes_ss.engines.scheme.drawing import SiteDraws
from tests.reference import dense_scheme as dense
from tests.reference.joint_references import REFERENCES
from tests.round_trip import assert_survives

pytestmark = pytest.mark.xdist_group("index")
VALUES = {
    "sigma2": 0.02,
    "sigma2_group": 0.01,
    "sigma2_site": 0.05,
    "c": 0.6,
    "sigma2_trend": 0.003,
}
VALUES |= {"tau2": 0.04, "dispersion": 0.1, "phi": 0.4}
LARKS = ss.read("example:scheme", series="site", where={"species": "lark"}).to_frame()
TWICE = pd.concat([LARKS, LARKS])
TRIMS_MODEL = {"observation": "poisson", "fixed": {"sigma2_site": 0, "sigma2_trend": 0}}


def small(seed, observation, group=None):
    """Return an engine whose table has gaps, efforts, repeat visits and any known errors."""
    rng = np.random.default_rng(seed)
    table = dense.simulated(rng, 5, 6, observation, level=3.5, missing=0.3)[0].to_frame()
    table = pd.concat([table, table[:3].assign(abundance=lambda x: x["abundance"] + 1)])
    errors = rng.uniform(0, 0.2, len(table)) if observation == "lognormal" else None
    options = {
        "effort": rng.uniform(0.5, 2, len(table)),
        "se_log": errors,
        "columns": table[["half"]],
    }
    data = ss.SeriesSet(table["series"], table["time"], table["abundance"], **options)
    engine = bind(ss.Scheme(group=group, observation=observation), data)
    return engine, {name: VALUES[name] for name in engine.model.free}


@pytest.fixture(scope="module")
def larks():
    return ss.index(LARKS, group="habitat")


@pytest.mark.parametrize("observation", ["lognormal", "poisson", "negbin"])
@settings(max_examples=4)
@given(st.integers(0, 10**6), st.sampled_from([None, "half"]))
def test_the_likelihood_equals_the_dense_twin(observation, seed, group):
    engine, values = small(seed, observation, group)
    groups = np.arange(5) % 2 if group else None
    expected = dense.laplace(
        values, engine.data, engine.binding.laplace.drift, observation, groups
    )[0]
    assert engine.marginal.loglik(values) == pytest.approx(expected, abs=2e-5)


@pytest.mark.parametrize("observation", ["lognormal", "poisson", "negbin", "tweedie"])
def test_the_gradient_equals_differences(observation):
    engine, values = small(1, observation, "half")

    def at(name, step):
        return engine.binding.laplace.at(
            values | {name: values[name] * np.exp(step)}, None, 1e-10
        ).loglik

    expected = [(at(name, 1e-4) - at(name, -1e-4)) / 2e-4 for name in values]
    assert engine.binding.laplace.at(values, None, 1e-10).gradient(list(values)) == pytest.approx(
        expected, abs=1e-4
    )


def test_the_sites_and_their_trends_have_the_law_of_the_dense_twin():
    (engine, values), rng = small(2, "lognormal"), np.random.default_rng(1)
    _, mean, covariance = dense.laplace(
        values, engine.data, engine.binding.laplace.drift, "lognormal"
    )
    sites = SiteDraws(engine.binding.laplace.at(values), rng)
    states = sites.draw(200_000)[0].reshape(30, -1)
    np.testing.assert_allclose(states.mean(axis=1), mean, atol=0.006)
    np.testing.assert_allclose(np.cov(states), covariance, atol=0.002)
    slopes = rng.multivariate_normal(mean, covariance, 20_000).reshape(-1, 5, 6)
    slopes = slopes @ (np.arange(6) - 2.5) / 17.5
    expected = np.c_[slopes.mean(axis=0), np.mean(slopes**2, axis=0)]
    np.testing.assert_allclose(sites.sums[:, [0, 2]] / 200_000, expected, atol=0.003)
    np.testing.assert_allclose(sites.draw(1, scatter=0.0)[0].ravel(), mean, atol=1e-5)


@pytest.mark.parametrize("name", REFERENCES["trim"])
def test_each_year_is_within_two_of_trims_errors(field, name):
    case = REFERENCES["trim"][name]
    found = ss.index(field / case["data"], "site", weight="weight" if case["weighted"] else None)
    assert np.all(abs(found.table["estimate"] - case["index"]) <= 2 * np.array(case["index_se"]))
    if "tit" in name:  # the skylark's sites have trends of their own, which TRIM leaves out
        assert found.realised.estimate == pytest.approx(case["slope"], abs=case["slope_se"])
        assert found.trend_class == case["class"].lower()


@pytest.mark.parametrize("name", ["skylark_model3", "crested_tit_model3"])
def test_without_the_sites_own_variation_it_is_trims_model(field, name):
    case = REFERENCES["trim"][name]
    found = ss.index(field / case["data"], "site", **TRIMS_MODEL)
    assert found.realised.estimate == pytest.approx(case["slope"], abs=0.5 * case["slope_se"])
    assert np.all(abs(found.table["estimate"] - case["index"]) <= 1.5 * np.array(case["index_se"]))
    assert found.trend_class == case["class"].lower()


@pytest.mark.slow
def test_trims_files_are_read_as_they_are(field, tmp_path):
    expected = ss.index(field / "skylark.csv", "site", weight="weight").table
    for suffix in ("dat", "tcf"):
        found = ss.index(field / f"trim_layout_skylark.{suffix}")
        assert found.table["estimate"].to_numpy() == pytest.approx(expected["estimate"], rel=0.02)
    (tmp_path / "A.DAT").write_text(
        "".join(
            f"{i} {t} {5 + i * t if t != 2 else 999} {1 + i % 2}\r\n"
            for i in range(4)
            for t in range(1, 6)
        )
    )
    commands = (
        "FILE C:\\TRIM\\a.dat\nNCOVARS 1\nLABELS\n Habitat\nEND\nMISSING 999\nCOVARIATES 1\nRUN"
    )
    (tmp_path / "run.tcf").write_text(commands)
    found = ss.index(tmp_path / "A.DAT")
    assert (list(found.table["counted"]), list(found.groups.index)) == ([4, 0, 4, 4, 4], ["1", "2"])
    (tmp_path / "run.tcf").write_text(commands.replace("MISSING", "WEIGHT present\nMISSING"))
    with pytest.raises(ss.DataError, match="has 4 fields, and should have 5"):
        ss.index(tmp_path / "run.tcf")


def test_small_sites_that_join_late_make_no_decline():
    found = ss.index(Path(__file__).parents[1] / "cases_files" / "sites_no_coords.csv", "site")
    assert found.realised.estimate == pytest.approx(0.03, abs=0.003)


def test_stable_noisy_populations_give_a_flat_indicator():
    rng, time = np.random.default_rng(1), np.tile(np.arange(30), 80)
    counts = rng.lognormal(np.repeat(rng.normal(3, 3, 80), 30), 0.8)
    is_seen = rng.random(time.size) < 0.7
    data = ss.SeriesSet(np.repeat(range(80), 30)[is_seen], time[is_seen], counts[is_seen])
    found = ss.index(data, combine="geometric")
    assert (found.trend_class, abs(found.realised.estimate) < 0.004) == ("stable", True)
    assert found.change.lower < 0 < found.change.upper


def test_an_indicator_names_a_species_that_comes_from_nothing_and_stays_flat():
    counts = np.random.default_rng(1).poisson(30, (4, 12))
    names, years = np.repeat(list("abcd"), 12), np.tile(np.arange(12), 4)
    plain = ss.index(ss.SeriesSet(names, years, counts.ravel()), combine="geometric")
    counts[2, :5] = 0
    arrived = ss.SeriesSet(names, years, counts.ravel())
    found = ss.index(arrived, combine="geometric")
    assert "1 arrived (c in 5)" in found.headline
    assert found.realised.estimate == pytest.approx(plain.realised.estimate, abs=0.01)
    assert "arrived" not in plain.headline + ss.index(arrived).headline


def test_empty_years_and_sparse_sites_are_ordinary_and_named():
    added = {
        "series": ["none"] * 3 + ["once"],
        "time": [2011, 2012, 2013, 2020],
        "abundance": [0, 0, 0, 4],
    }
    table = pd.concat([LARKS.query("time != 2015")[list(added)], pd.DataFrame(added)])
    found = ss.index(table, base=2020)
    yearly, text = found.table.set_index("time"), " ".join(str(found).split())
    assert (yearly["counted"][2015], list(yearly.loc[2020, ["estimate", "lower", "upper"]])) == (
        0,
        [1, 1, 1],
    )
    assert np.diff(yearly.loc[2014:2016].eval("total_upper / total_lower"), 2) < 0
    assert (found.series["abundance"]["none"], found.series["times"]["once"]) == (0, 1)
    for words in ("Nothing was counted in 2015", "part in the index: none", "the others: once"):
        assert words in text
    assert found.to_frame()["abundance"].isna().tolist() == [year == 2015 for year in yearly.index]


def test_groups_weights_and_periods(larks):
    assert larks.group_test.p_value < 0.01
    assert (
        larks.groups["realised"]["farmland"]
        < larks.realised.estimate
        < larks.groups["realised"]["heath"]
    )
    totals = larks.group_table.groupby("time")["total"].sum()
    assert totals.to_numpy() == pytest.approx(larks.table["total"], rel=0.01)
    only = ss.index(
        LARKS.assign(w=LARKS["habitat"] == "heath").astype({"w": float}), weight="w", group=None
    )
    assert only.realised.estimate == pytest.approx(larks.groups["realised"]["heath"], abs=0.012)
    period, yearly = ss.trend(larks, start=2014, end=2020), larks.table.set_index("time")["total"]
    assert period.change.estimate == pytest.approx(yearly[2020] / yearly[2014] - 1, abs=0.01)
    assert ss.index(larks.fit, start=2014, end=2020).change == period.change


def test_a_site_that_goes_its_own_way_is_named():
    table = dense.simulated(np.random.default_rng(1), level=3, trend_sd=0)[0].to_frame()
    is_odd = table["series"] == "s0"
    table.loc[is_odd, "abundance"] = np.round(table["abundance"] * np.exp(0.3 * table["time"]))
    assert "common trend: s0 at" in " ".join(str(ss.index(table)).split())


@pytest.mark.parametrize(
    ("limits", "expected"),
    [
        ((1.06, 1.2), "strong increase"),
        ((1.01, 1.2), "moderate increase"),
        ((0.96, 1.04), "stable"),
        ((0.96, 1.06), "uncertain"),
        ((0.9, 0.99), "moderate decrease"),
        ((0.9, 0.94), "strong decrease"),
    ],
)
def test_trend_classes(limits, expected):
    assert trend_class(np.log([1, *limits]) / 12, 12) == expected


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        (TWICE.assign(w=np.arange(len(TWICE))), {"weight": "w"}, "'S01' has several values of 'w'"),
        (LARKS.assign(w=-1.0), {"weight": "w"}, "weight is negative"),
        (LARKS, {"group": "soil"}, "no column 'soil'"),
        (LARKS, {"group": "species"}, "2 to 12 groups"),
        (LARKS, {"base": 1990}, "base must be one of the times"),
        (LARKS, {"combine": "mean"}, "Choose from: sum, geometric"),
        (LARKS, {"observation": "lognormal"}, "a zero has no logarithm"),
        (LARKS.query("time < 2012"), {}, "counts at 3 times"),
        (LARKS.drop_duplicates("series"), {}, "nothing shows a change"),
        (LARKS.assign(abundance=0), {}, "nothing shows a change"),
    ],
)
def test_bad_input_is_named(table, options, message):
    with pytest.raises(ss.DataError, match=message):
        ss.index(table, "series", **options)


def test_dated_visits_become_the_visits_of_their_year():
    dates = pd.to_datetime(LARKS["time"].astype(int).astype(str), format="%Y") + pd.to_timedelta(
        100 + np.arange(len(LARKS)) % 60, "D"
    )
    table = pd.concat([LARKS.assign(time=dates + pd.Timedelta(days=days)) for days in (0, 20)])
    with pytest.raises(ss.DataError, match="whole_years=True, replicates=True"):
        ss.index(table, "series")
    assert len(ss.index(table, "series", whole_years=True, replicates=True).table) == 15


@pytest.mark.slow
def test_the_outlook_saving_and_the_report(larks, tmp_path):
    risk = ss.risk(larks, 0.8 * larks.table["total"].iloc[-1], 10, generation_length=14 / 3, seed=1)
    assert 0.02 < risk.mean < 0.8
    assert risk.red_list["decline"]["A2"] == pytest.approx(-larks.change.estimate, abs=0.005)
    assert ss.forecast(larks, steps=1)["median"][0] == pytest.approx(
        larks.table["total"].iloc[-1], rel=0.05
    )
    assert ss.index(assert_survives(larks.fit, tmp_path)).table.equals(larks.table)
    assert list(ss.report(larks, tmp_path / "page.html"))[:4] == [
        "Trend",
        "Coverage",
        "Series that depart",
        "Outlook",
    ]
    assert ss.retrospective(larks, 1).table["time"].tolist() == [2024, 2023]
    plt.close("all")


@pytest.mark.slow
def test_from_a_scheme_to_an_indicator_by_the_command(command, tmp_path):
    each, one, groups = (tmp_path / f"{name}.csv" for name in ("each", "one", "groups"))
    options = "example:scheme", "--series", "site"
    assert (
        command(
            "batch",
            *options,
            "--by",
            "species",
            "--indices",
            each,
            "-o",
            tmp_path / "o.csv",
            "--cores",
            1,
        )[0]
        == 0
    )
    rows = pd.read_csv(tmp_path / "o.csv").set_index("species")
    said = command(
        "index",
        each,
        "--series",
        "species",
        "--combine",
        "geometric",
        "--se-log",
        "se_log",
        "--json",
    )
    record = json.loads(said[1])
    assert record["realised"]["estimate"] == pytest.approx(rows["realised"].mean(), abs=0.003)
    assert (
        record["index"][0].items() >= {"time": 2010, "estimate": 1, "lower": 1, "upper": 1}.items()
    )
    outputs = "-o", one, "--group-output", groups
    record = json.loads(
        command(
            "index", *options, "--where", "species=lark", "--group", "habitat", *outputs, "--json"
        )[1]
    )
    again = json.loads(command("trend", one, "--se-log", "se_log", "--json")[1])
    (estimate, *first), (same, *second) = (x["realised"].values() for x in (record, again))
    assert same == pytest.approx(estimate, abs=0.001)
    assert 1 < np.diff(second) / np.diff(first) < 1.5  # a second analysis must not be surer
    assert command("fit", groups, "--series", "series", "--se-log", "se_log")[0] == 0
