import numpy as np
import pandas as pd
import pytest

import bayes_ss as ss
from tests.reference import dense

COUNTS = [18, 10, 9, 14, 17, 14, 5, 10]


def test_every_example_has_a_credit_and_loads():
    table = ss.examples().drop("spatial_small")
    assert len(table) == 10
    assert table["credit"].str.contains(r"\d{4}").all()
    assert all(len(ss.example(name)) >= 22 for name in table.index)


def test_arrays_frames_and_files_agree_in_any_order(tmp_path, replicated):
    frame = replicated.to_frame().sample(frac=1, random_state=1)
    frame.to_csv(tmp_path / "counts.csv", index=False)
    expected = ss.fit(replicated, "gss").params
    for source in (frame, tmp_path / "counts.csv", ss.Observations(frame.time, frame.abundance)):
        assert ss.fit(source, "gss").params == expected


def test_an_empty_cell_is_a_reported_gap(tmp_path):
    (tmp_path / "a.csv").write_text("year,count\n1,4\n2,\n3,NA\n4,6\n")
    data = ss.read(tmp_path / "a.csv")
    assert (list(data.time), list(data.missing_times)) == ([1, 4], [2, 3])
    assert "2 left empty" in repr(data)


@pytest.mark.parametrize(
    ("third", "model", "message"),
    [
        ("2,0", "gss", "zero in line 4, at time 2"),
        ("2,-1", "gss", r"negative \(-1\) in line 4"),
        ("2,nine", "gss", "line 4 is 'nine'"),
        ("2,inf", "gss", "infinite in line 4"),
        (",9", "gss", "time is missing in line 4"),
        ("2.5,9", "gss", "line 4, at time 2.5.*model='ouss'"),
        ("1,9", "egpn", "cannot take replicates"),
        ("2,9", "gompertz", "Unknown model 'gompertz'. Choose from: egoe"),
    ],
)
def test_a_bad_row_is_named(tmp_path, third, model, message):
    lines = ["year,count", *(f"{t},{n}" for t, n in enumerate(COUNTS))]
    lines[3] = third
    (tmp_path / "a.csv").write_text("\n".join(lines))
    with pytest.raises(ss.DataError, match=message):
        ss.fit(tmp_path / "a.csv", model)


@pytest.mark.parametrize(
    ("time", "abundance", "message"),
    [
        (range(4), COUNTS[:4], "Too few points.*at least 5"),
        ([1, 1, 1, 1, 2, 2, 2, 2], COUNTS, "Too few points"),
        (range(8), [7] * 8, "constant"),
        (range(7), COUNTS, "7 times but 8 abundances"),
        (range(2), [None, np.nan], "no abundances"),
        (range(2), [[1, 2], [3, 4]], "one flat column"),
    ],
)
def test_unusable_series_are_refused(time, abundance, message):
    with pytest.raises(ss.DataError, match=message):
        ss.fit(ss.Observations(time, abundance), "ouss")


def test_populations_are_not_merged_into_replicates():
    frame = pd.DataFrame({"site": list("aaaabbbb"), "year": [1, 2, 3, 4] * 2, "count": COUNTS})
    with pytest.raises(ss.DataError, match="several populations"):
        ss.read(frame)
    assert len(ss.read(frame.rename(columns={"site": "replicate"}))) == 8


def test_ambiguous_columns_need_an_option():
    frame = pd.DataFrame({"year": range(8), "lynx": COUNTS, "hare": COUNTS[::-1]})
    with pytest.raises(ss.DataError, match="value="):
        ss.read(frame)
    assert list(ss.read(frame, value="hare").abundance) == COUNTS[::-1]


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: ss.EGSS(stationary=True), "no stationary law"),
        (lambda: ss.OUSS(stationary=True, fixed={"x0": 1}), "no x0"),
        (lambda: ss.OUSS(fixed={"c": 0.5}), "Choose from: mu, theta"),
        (lambda: ss.OUSS(fixed={"theta": 0}), "use egss"),
        (lambda: ss.EGOE(fixed={"tau2": 0}), "neither process noise nor"),
        (lambda: ss.fit("example:redstart", "gss", "mle"), "Unknown method"),
        (lambda: ss.fit("example:redstart", "gss", draws=10), "takes no draws"),
        (lambda: ss.fit("example:redstart", "egss", "reml2010"), "stationary gss or ouss"),
        (lambda: ss.example("dodo"), "Choose from: bobcat"),
    ],
)
def test_bad_arguments_name_the_way_out(make, message):
    with pytest.raises(ss.DataError, match=message):
        make()


@pytest.mark.parametrize(
    ("model", "params"),
    [
        (ss.EGSS(), {"x0": 1, "mu": 0.2, "sigma2": 0.3, "tau2": 0.2}),
        (ss.GSS(), {"a": 1, "c": -0.7, "sigma2": 0.3, "tau2": 0.2}),
        (ss.OUSS(False), {"x0": 3, "mu": 1, "theta": 0.4, "beta2": 0.3, "tau2": 0.2}),
    ],
)
def test_simulation_has_the_dense_moments(model, params):
    time, rng = [0, 1, 4, 5], np.random.default_rng(1)
    series = [ss.simulate(model, params, time, rng) for _ in range(2000)]
    _, mean, covariance = dense.moments(model, series[0], params)
    logs = np.array([each.log_abundance for each in series])
    white = np.linalg.solve(np.linalg.cholesky(covariance), (logs - mean).T)
    assert white.mean(axis=1) == pytest.approx(np.zeros(4), abs=0.08)
    assert np.cov(white) == pytest.approx(np.eye(4), abs=0.1)
