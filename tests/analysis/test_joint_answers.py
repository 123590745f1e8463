"""Reading several series, and what is said of them."""

import json
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import bayes_ss as ss
from tests.reference.dense_joint import pattern
from tests.reference.joint_references import REFERENCES
from tests.round_trip import assert_survives

pytestmark = pytest.mark.xdist_group("joint")
TABLE = pattern(np.random.default_rng(1)).to_frame().drop_duplicates(["series", "time"])


@pytest.fixture(scope="module")
def colonies():
    return ss.fit("example:colonies", ss.Joint(noise="correlated"))


def test_long_wide_and_paired_tables_read_alike(tmp_path):
    table = TABLE.assign(time=TABLE["time"] + 2000, se_log=np.linspace(0.1, 0.3, len(TABLE)))
    for name in ("abundance", "se_log"):
        table.pivot(index="time", columns="series", values=name).to_csv(tmp_path / f"{name}.csv")
    long = ss.read(table, series="series", se_log="se_log")
    paired = ss.read(tmp_path / "abundance.csv", series=True, se_log=tmp_path / "se_log.csv")
    by_year = ss.read(
        table.astype({"time": int})
        .pivot(index="series", columns="time", values="abundance")
        .reset_index(),
        series=True,
    )
    for other in (paired, by_year):
        assert other.series == long.series == ["s0", "s1", "s2"]
        assert other.abundance == pytest.approx(long.abundance)
        assert list(other.series_index) == list(long.series_index)
    assert paired.se_log == pytest.approx(long.se_log)
    pd.read_csv(tmp_path / "se_log.csv")[:-1].to_csv(tmp_path / "se_log.csv", index=False)
    with pytest.raises(ss.DataError, match="no cell for 's0' at time 2013"):
        ss.read(tmp_path / "abundance.csv", series=True, se_log=tmp_path / "se_log.csv")


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        (TABLE.query("series != 's2' or time == 13"), {}, "Too few counts in the series s2"),
        (TABLE, {"populations": {"s0": "a", "s1": "a", "s9": "b"}}, "no series 's9'"),
        (TABLE, {"populations": {"s0": "a", "s1": "a"}}, "Nothing is given for the series s2"),
        (TABLE, {"interactions": {"s0": ["wolf"]}}, "no population 'wolf'"),
        (TABLE, {"interactions": {"s0": ["s0"]}}, "'s1' does not act on itself"),
        (
            TABLE.query("time < 8"),
            {"interactions": "full", "noise": "unconstrained"},
            r"19 free parameters \(equilibrium",
        ),
        (TABLE, {"populations": "one", "error": "none"}, "has several at"),
        (TABLE, {"start": "stationary"}, "no stationary law"),
        (TABLE, {"noise": "same"}, "Choose from: equal, unequal"),
        (TABLE, {"error": [0.1, 0.2]}, "each series needs an entry"),
        (TABLE, {"fixed": {"rho": 0}}, "Unknown parameter of joint 'rho'"),
        (
            TABLE.assign(abundance=TABLE["abundance"].round() * (TABLE["time"] != 4)),
            {},
            "observation='negbin'",
        ),
        (pattern(np.random.default_rng(1), 31).to_frame(), {}, "at most 30 series.*use ss.index"),
        (TABLE.assign(series=TABLE["series"].replace("s1", "")), {}, "blank"),
    ],
)
def test_bad_input_is_named(table, options, message):
    with pytest.raises(ss.DataError, match=message):
        ss.fit(table, ss.Joint(**options))


@pytest.mark.slow
def test_errors_point_here_and_their_advice_works(command):
    for name, advice in (("colonies", "--series colony"), ("predator_prey", "--series columns")):
        status, _, error = command("trend", f"example:{name}")
        assert (status, advice in error) == (2, True)
        assert command("trend", f"example:{name}", *advice.split())[0] == 0
    with pytest.raises(ss.DataError, match="use model='joint'"):
        ss.fit(ss.read(TABLE, series="series"), "egss")


@pytest.mark.slow
def test_indices_that_never_overlap_are_named():
    apart = TABLE.query("(series == 's0' and time < 7) or (series == 's1' and time >= 7)")
    fit = ss.fit(apart, ss.Joint("one"))
    assert "never_overlap" in fit.flags
    assert "s1 never overlaps with s0" in ss.trend(fit).headline
    assert "never_overlap" not in ss.fit(TABLE, ss.Joint("one")).flags


def test_the_total_is_the_sum_and_each_has_its_own_answers(colonies):
    states, trend = ss.states(colonies), ss.trend(colonies)
    total = states.groupby("time")["estimate"].sum()
    assert trend.change.estimate == pytest.approx(total.iloc[-1] / total.iloc[0] - 1, abs=0.01)
    own = states.query("population == 'Lighthouse'")["estimate"]
    assert trend.by_unit["change"]["Lighthouse"] == pytest.approx(
        own.iloc[-1] / own.iloc[0] - 1, abs=0.05
    )
    risk = ss.risk(colonies, horizon=10, generation_length=28 / 3, seed=1)
    declines = risk.red_list_by_unit.xs("A2", level="criterion")["decline"]
    assert declines.to_numpy() == pytest.approx(-trend.by_unit["change"].to_numpy(), abs=0.02)
    assert risk.sites["threshold"]["Lighthouse"] == pytest.approx(own.iloc[-1] / 5, rel=0.05)
    assert list(ss.forecast(colonies, steps=1)["population"]) == [*colonies.data.series, "total"]


@pytest.mark.slow
def test_tiny_colonies_that_boom_do_not_forecast_a_boom_of_a_failing_total():
    years, rng = np.arange(30), np.random.default_rng(1)
    logs = np.array([10 - 0.05 * years, 9 - 0.06 * years, 0.2 * years, 1 + 0.18 * years])
    logs += np.cumsum(rng.normal(0, 0.08, logs.shape), axis=1) + rng.normal(0, 0.05, logs.shape)
    data = ss.SeriesSet(np.repeat(list("abcd"), 30), np.tile(years, 4), np.exp(logs).ravel())
    now, table = np.exp(logs[:, -1]).sum(), ss.forecast(data, steps=20, seed=1)
    assert table["median"].iloc[-1] < now
    assert ss.forecast(ss.fit(data, "joint"), steps=20, seed=1)["median"].iloc[-1] < now
    assert table.query("population == 'c'")["median"].iloc[0] > np.exp(logs[2, -1])
    assert (table["count_lower"] < table["median"]).all()


@pytest.mark.slow
def test_the_default_outlook_shares_bad_years_and_tells_the_past_as_trend_does(colonies):
    data, plain = colonies.data, ss.fit(colonies.data, "joint")
    widths = [
        np.log(x["upper"] / x["lower"]).iloc[-1]
        for x in (ss.forecast(y, seed=1) for y in (data, colonies, plain))
    ]
    assert min(widths[:2]) > 1.2 * widths[2]
    assert ss.check(plain).attrs["flags"].count("shared_years") == 1
    assert "shared_years" not in ss.check(colonies).attrs["flags"]
    decline = ss.risk(data, horizon=2, generation_length=28 / 3).red_list["decline"]["A2"]
    assert decline == pytest.approx(-ss.trend(data).change.estimate, abs=1e-3)


@pytest.mark.parametrize(
    ("name", "answer"),
    [("colonies", "do not move as one"), ("indices", "cannot tell whether")],
)
def test_compare_tells_one_population_from_several(command, name, answer):
    options = {"colonies": ["colony"], "indices": ["survey", "--se-log", "se_log"]}[name]
    assert answer in command("compare", f"example:{name}", "--series", *options)[1]


def test_a_retrospective_is_the_assessment_of_the_earlier_years(colonies):
    found, table = ss.retrospective(colonies, 2, generation_length=5), colonies.data.to_frame()
    earlier = ss.trend(ss.fit(table.query("time <= 2022"), colonies.model))
    assert list(found.table["time"]) == [2024, 2023, 2022]
    assert found.table["change"][2] == pytest.approx(earlier.change.estimate, abs=0.005)
    assert found.mohns_rho == pytest.approx(found.table["bias"][1:].mean())
    assert found.table["bias"][0] == pytest.approx(0)


def test_interactions_are_recovered(command):
    record = json.loads(command("interactions", "example:predator_prey", "--json")[1])
    truth = pd.DataFrame([[0.75, -0.3], [0.35, 0.6]], *[["prey", "predator"]] * 2)
    lower, upper = (pd.DataFrame(record[side]).T for side in ("lower", "upper"))
    assert ((lower < truth) & (truth < upper)).all(axis=None)
    assert upper["predator"]["prey"] < 0 < lower["prey"]["predator"]
    size = abs(np.linalg.eigvals(pd.DataFrame(record["matrix"]))).max()
    assert record["stability"]["persistence"]["estimate"] == pytest.approx(size)


def test_the_command_takes_every_structure_and_saves_it(command, tmp_path):
    options = "--populations s0=a,s1=a,s2=b --drift equal --error s0=0.1,s1=x,s2=x --start before"
    TABLE.to_csv(source := tmp_path / "in.csv", index=False)
    assert command("fit", source, *options.split(), "--save", tmp_path / "a.nc")[0] == 0
    fit = ss.load(tmp_path / "a.nc")
    error = {"s0": 0.1, "s1": "x", "s2": "x"}
    assert fit.model == ss.Joint(
        {"s0": "a", "s1": "a", "s2": "b"}, "equal", error=error, start="before"
    )
    assert ss.trend(assert_survives(fit, tmp_path)).change == ss.trend(fit).change
    table = pd.concat([TABLE.assign(species=name) for name in "xy"])
    rows = ss.batch(table, fit.model, by="species", series="series", trend=True, cores=1)
    assert list(rows["loglik"]) == pytest.approx([fit.loglik] * 2)


@pytest.mark.slow
def test_the_change_over_jaras_window_is_close_to_jaras(field):
    penguins = REFERENCES["jara"]["penguin"]
    data = ss.read(field / penguins["data"], series="series")
    found = ss.trend(data, start=penguins["window"][0], end=penguins["window"][1])
    assert 100 * found.change.estimate == pytest.approx(penguins["change_percent"]["50%"], abs=10)


@pytest.mark.slow
def test_names_stay_text_in_plots_and_the_report(tmp_path):
    names = {"s0": "$x^{$", "s1": "<b>a/b</b>", "s2": "_low"}
    data = ss.read(TABLE.assign(series=TABLE["series"].map(names)), series="series")
    figure = ss.plot.series(ss.fit(data, ss.Joint("one")))
    figure.canvas.draw()
    assert [x.get_text().strip() for x in figure.axes[0].get_legend().get_texts()] == list(
        names.values()
    )
    plt.close("all")
    findings = ss.report(data, tmp_path / "page.html")
    assert list(findings)[:4] == ["Trend", "One population or several", "Looking back", "Outlook"]
    assert "<b>" not in Path(tmp_path / "page.html").read_text()


def test_copies_of_one_path_are_one_population():
    rng, times = np.random.default_rng(3), np.tile(np.arange(30), 4)
    logs = rng.normal(0, 0.3, 30).cumsum()[times] + rng.normal(np.repeat(range(4), 30), 0.05)
    table = ss.compare(ss.SeriesSet(np.repeat(list("abcd"), 30), times, np.exp(logs)))
    assert table["model"][0] == "joint(populations=one)"


def test_a_year_without_a_count_repeats_no_assessment():
    back = ss.retrospective(ss.fit(ss.read("example:indices", series="survey"), "joint"), 3)
    assert (list(back.table["time"]), list(back.failed)) == ([2024, 2022, 2021], [2])
