"""What a scheme needs of an index: TRIM's figure, detection, weights, groups, a base and zeros."""

import json

import h5py
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import scipy

import bayes_ss as ss
from bayes_ss.engines.choice import bind
from tests import schemes
from tests.reference import dense_scheme as dense
from tests.reference.joint_references import REFERENCES
from tests.round_trip import assert_survives

pytestmark = pytest.mark.xdist_group("index options")
LARKS = ss.read("example:scheme", series="site", where={"species": "lark"}).to_frame()
LARKS_AT = "example:scheme", "--series", "site", "--where", "species=lark"
VALUES = {"sigma2": 0.02, "sigma2_site": 0.05, "c": 0.6, "sigma2_trend": 0.003, "tau2": 0.04}


@pytest.fixture(scope="module")
def larks():
    return ss.index(LARKS)


@pytest.mark.parametrize("name", REFERENCES["trim"])
def test_our_trim_is_rtrims(field, name):
    case = REFERENCES["trim"][name]
    trim = ss.index(
        field / case["data"], "site", weight="weight" if case["weighted"] else None
    ).trim
    assert list(trim.table["estimate"]) == pytest.approx(case["index"], abs=0.02)
    assert trim.realised.estimate == pytest.approx(case["slope"], abs=0.003)


def poisson_totals(rows, columns):
    """Fit effects of the site and of some columns by a general optimiser, and sum each year."""
    design = pd.get_dummies(rows[["series", columns]].astype(str)).to_numpy(float)
    is_counted, weights = rows["abundance"].notna().to_numpy(), rows["w"].to_numpy()
    x, y = design[is_counted], rows["abundance"][is_counted].to_numpy()

    def loss(effects):
        means = np.exp(x @ effects) / weights[is_counted]
        return np.sum(means - y * np.log(means)), x.T @ (means - y)

    best = scipy.optimize.minimize(loss, np.zeros(x.shape[1]), jac=True, tol=1e-10).x
    imputed = np.where(is_counted, rows["abundance"] * weights, np.exp(design @ best))
    return pd.Series(imputed).groupby(rows["time"].to_numpy()).sum()


def changing_scheme():
    """Return ten sites whose weights change in 2004, when two of them also change their habitat."""
    rng, (site, year) = np.random.default_rng(1), np.indices((10, 8)).reshape(2, -1)
    is_wood = (site % 2 == 1) ^ ((site < 4) & (site % 2 == 0) & (year >= 4))
    weights = np.where(year >= 4, 1 + site % 3, 2.0)
    truth = 400 * (1 + site) * np.exp(np.where(is_wood, 0.05, -0.1) * year)
    counts = np.where(rng.random(80) < 0.85, rng.poisson(truth / weights), np.nan)
    columns = {"series": site, "time": 2000 + year, "abundance": counts, "w": weights}
    return pd.DataFrame(columns).assign(habitat=np.where(is_wood, "wood", "field"), truth=truth)


def test_weights_and_groups_change_by_year_as_in_trim():
    rows = changing_scheme()
    found = ss.index(rows.drop(columns="truth"), "series", weight="w", group="habitat")
    expected = poisson_totals(rows.assign(cell=rows["habitat"] + rows["time"].astype(str)), "cell")
    assert list(found.trim.table["total"]) == pytest.approx(list(expected), rel=1e-4)
    truth = rows.groupby(["habitat", "time"])["truth"].sum()
    assert list(found.group_table["total"]) == pytest.approx(list(truth), rel=0.04)
    assert list(found.table["total"]) == pytest.approx(list(truth.groupby("time").sum()), rel=0.02)
    assert list(found.groups["series"]) == [5, 7]


@pytest.mark.slow
def test_trim_stands_beside_ours_everywhere(larks, command):
    assert "TRIM's index" in str(larks)
    assert "TRIM" in [text.get_text() for text in ss.plot.index(larks).figure.findobj(plt.Text)]
    plt.close("all")
    record = json.loads(command("index", *LARKS_AT, "--json")[1])["trim"]
    assert record["realised"] == larks.trim.realised._asdict()
    assert all(row["lower"] <= row["estimate"] <= row["upper"] for row in record["index"])
    assert "disagrees_with_trim" not in larks.flags
    assert ss.index(LARKS, combine="geometric").trim is None


def test_trim_does_not_exist_where_no_site_links_two_periods():
    counts = np.random.default_rng(1).poisson(30, (6, 10)).astype(float)
    counts[:3, 5:] = counts[3:, :5] = np.nan
    assert ss.index(schemes.as_series(counts)).trim is None


def test_a_base_period_has_the_mean_1(larks, command):
    found = ss.index(larks.fit, base=(2012, 2016))
    for table in (found.table, found.trim.table):
        assert table["estimate"][2:7].mean() == pytest.approx(1, abs=0.003)
    assert found.to_frame()["abundance"][2:7].mean() == pytest.approx(1)
    record = json.loads(command("index", *LARKS_AT, "--base", "2012-2016", "--json")[1])
    assert (record["base"], record["base_end"]) == (2012, 2016)
    with pytest.raises(ss.DataError, match="from one of them to a later one"):
        ss.index(larks.fit, base=(2016, 2012))


def with_visits(observation):
    """Return a small table with two visits in some years, and three kinds of covariate."""
    rng = np.random.default_rng(1)
    table = dense.simulated(rng, 5, 6, observation, level=3.5, missing=0.3)[0].to_frame()
    table = pd.concat([table, table[::2].assign(abundance=lambda x: x["abundance"] + 2)])
    columns = {
        "method": rng.choice(["foot", "boat"], len(table)),
        "observer": rng.integers(0, 7, len(table)),
        "week": rng.integers(1, 4, len(table)),
    }
    return ss.SeriesSet(table["series"], table["time"], table["abundance"], columns=columns)


def test_effects_of_detection_are_integrated_out_as_in_the_dense_twin():
    data, values = with_visits("lognormal"), VALUES | {"sigma2_detection": 0.1}
    engine = bind(ss.Scheme(detection=list(data.columns)), data)
    detection, cells = engine.binding.cells.detection, data.series_index * 6 + data.steps
    design = detection.matrix.toarray()
    states = dense.state_covariance(values, 5, 6, engine.binding.laplace.drift)[
        np.ix_(cells, cells)
    ]
    covariance = states + design * detection.variances(values) @ design.T + 0.04 * np.eye(len(data))
    levels, inverse = np.eye(5)[data.series_index], np.linalg.inv(covariance)
    about = levels.T @ inverse @ levels
    pull = (
        inverse - inverse @ levels @ np.linalg.solve(about, levels.T @ inverse)
    ) @ engine.binding.y
    volume = np.linalg.slogdet(covariance)[1] + np.linalg.slogdet(about)[1]
    expected = -0.5 * (volume + engine.binding.y @ pull + (len(data) - 5) * np.log(2 * np.pi))
    assert engine.marginal.loglik(values) == pytest.approx(expected, abs=1e-6)
    effects = detection.variances(values) * (design.T @ pull)
    assert engine.binding.laplace.at(values).effects == pytest.approx(effects, abs=1e-7)


@pytest.mark.slow
def test_a_drift_in_the_week_of_counting_is_no_trend(tmp_path):
    rng, (site, year, visit) = np.random.default_rng(1), np.indices((12, 10, 4)).reshape(3, -1)
    week = 8 + 0.4 * year + 2 * visit + rng.integers(0, 2, site.size)
    counts = rng.poisson(20 * (1 + site) * np.exp(-0.5 * ((week - 11) / 2.5) ** 2))
    data = ss.SeriesSet(site, 2000 + year, counts, columns={"week": week})
    found = ss.index(data, detection="week")
    assert ss.index(data).realised.upper < -0.03
    assert found.realised.estimate == pytest.approx(0, abs=0.006)
    curve = found.detection.astype({"value": float})
    expected = np.exp(-0.5 * ((curve["value"] - 11) / 2.5) ** 2)
    assert list(curve["estimate"] / curve["estimate"].max()) == pytest.approx(
        list(expected / expected.max()), abs=0.05
    )
    assert ss.index(assert_survives(found.fit, tmp_path)).table.equals(found.table)


@pytest.mark.slow
@pytest.mark.xdist_group("sampling")
def test_nuts_agrees_on_a_table_with_covariates_and_gaps():
    data, model = with_visits("poisson"), ss.Scheme(observation="poisson", detection="method")
    by_map, by_nuts = (ss.trend(ss.fit(data, model, x, seed=1)) for x in ("map", "bayes"))
    assert by_nuts.realised == pytest.approx(by_map.realised, abs=0.02)


@pytest.mark.parametrize(
    ("table", "options", "message"),
    [
        (LARKS, {"detection": "habitat"}, "has to vary within series"),
        (LARKS.assign(x="a"), {"detection": "x"}, "never varies"),
        (LARKS.assign(x=LARKS["time"].where(LARKS["time"] > 2010)), {"detection": "x"}, "missing"),
        (LARKS.assign(w=LARKS["time"] % 2), {"weight": "w"}, "0 at only some times"),
        (LARKS.assign(w=LARKS["time"]), {"weight": "w", "combine": "geometric"}, "only a total"),
        (LARKS.assign(g=LARKS["time"] > 2015), {"group": "g"}, "At some time there is no series"),
        (LARKS, {"fill_zeros": "all"}, "Choose from: surveys, outside"),
    ],
)
def test_bad_options_are_named(table, options, message):
    with pytest.raises(ss.DataError, match=message):
        ss.index(table, "series", **options)


def test_zeros_are_filled_outside_a_sites_rows_and_not_between():
    rows = {
        "site": list("aaabbb"),
        "year": [2001, 2003, 2004, 2000, 2001, 2002],
        "kind": list("xxyzzz"),
    }
    long = pd.DataFrame(rows | {"count": [5, 6, 7, 1, 2, np.nan]})
    filled = ss.read(long, series="site", fill_zeros="outside", covariates="kind").to_frame()
    assert filled.dropna()[["series", "time", "abundance", "kind"]].to_numpy().tolist() == [
        ["a", 2000, 0, "x"],
        ["a", 2001, 5, "x"],
        ["a", 2003, 6, "x"],
        ["a", 2004, 7, "y"],
        ["b", 2000, 1, "z"],
        ["b", 2001, 2, "z"],
        ["b", 2003, 0, "z"],
        ["b", 2004, 0, "z"],
    ]
    wide = long.pivot(index="year", columns="site", values="count").reset_index()
    again = ss.read(wide, series=True, fill_zeros="outside").to_frame().dropna()
    assert again["abundance"].tolist() == filled.dropna()["abundance"].tolist()
    with pytest.raises(ss.DataError, match="Leave out fill_zeros"):
        ss.read(long, where={"site": "a"}, fill_zeros="outside")


def test_a_fit_of_an_index_is_that_of_index(larks, tmp_path):
    fit = ss.fit(ss.read(LARKS, series="series"), "index")
    assert (fit.model.observation, fit.params) == ("negbin", larks.fit.params)
    assert ss.states(fit)["observed"].isna().all()
    assert ss.loglik("index", fit.data, fit.params) == pytest.approx(fit.loglik)
    for kind in ("reml", "differences", "reml2010"):
        with pytest.raises(ss.DataError, match=f"no likelihood {kind}"):
            ss.loglik("index", fit.data, fit.params, kind)
    ss.save(fit, tmp_path / "fit.nc")
    with h5py.File(tmp_path / "fit.nc") as file:
        assert file.attrs["bayes_ss_format"] == 2


@pytest.mark.parametrize(
    ("options", "refused"),
    [("--group habitat --model ouss", "--model"), ("--model index --growth habitat", "--growth")],
)
def test_the_report_of_an_index_ignores_no_option(command, tmp_path, options, refused):
    status, _, error = command("report", *LARKS_AT, "-o", tmp_path / "a.html", *options.split())
    assert (status, f"cannot take {refused}" in error) == (2, True)
