import json
import os
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import pandas as pd
import pytest
from distributed import Client, LocalCluster

import bayes_ss as ss

TRUTH = {"mu": 3, "theta": 0.5, "beta2": 0.2, "tau2": 0.1}
SLOW = {"by": "kind", "density_test": True, "resamples": 2000, "seed": 1}  # one series to a chunk


@pytest.fixture(scope="module")
def counts(tmp_path_factory):
    frames = [
        ss.simulate("ouss", TRUTH, range(20), seed).to_frame().assign(kind=f"s{seed}")
        for seed in range(24)
    ]
    frames[1].loc[3, "abundance"] = 0
    frames[2] = frames[2][:2]
    frames[3] = frames[3].astype({"abundance": object})
    frames[3].loc[5, "abundance"] = "many"
    frames[4]["kind"] = "=1+1"
    path = tmp_path_factory.mktemp("batch") / "counts.csv"
    pd.concat(frames).to_csv(path, index=False)
    return path


@pytest.fixture(scope="module")
def whole(counts):
    return ss.batch(counts, "ouss", cores=1, **SLOW)


def wait_for_rows(path, rows=3):
    deadline = time.monotonic() + 300
    while not (path.exists() and path.read_text().count("\n") > rows):
        assert time.monotonic() < deadline
        time.sleep(0.005)


@pytest.mark.slow
@pytest.mark.everywhere
def test_rows_are_the_single_fits_and_a_bad_series_stops_nothing(counts):
    table = ss.batch(counts, "ouss", by="kind", trend=True, interval="profile").set_index("kind")
    data = ss.read(counts, where={"kind": "s7"})
    fit, row = ss.fit(data, "ouss"), table.loc["s7"]
    assert row[[*fit.params, "loglik"]].to_dict() == fit.params | {"loglik": fit.loglik}
    assert row["trend_upper"] == ss.trend(data).upper
    assert row["tau2_upper"] == ss.intervals(fit).loc["tau2", "upper"]
    failed = table.loc[table["status"] == "failed", "message"]
    assert list(failed.index) == ["s1", "s2", "s3"]
    for message, cause in zip(failed, ["zero in line 25", "Too few", "'many'"], strict=True):
        assert cause in message


def test_the_command_writes_formulas_as_text(counts, command, tmp_path):
    options = "--by", "kind", "--model", "egss", "-o", tmp_path / "out.csv", "--json"
    status, out, err = command("batch", counts, *options)
    table = pd.read_csv(tmp_path / "out.csv")
    assert (status, err, json.loads(out)["failed"]) == (0, "", 3)
    assert {"kind", "status", "message", "flags", "loglik", "mu", "sigma2"} <= set(table)
    assert (table["kind"][4], table["mu"].dtype) == ("'=1+1", float)
    assert [path.name for path in tmp_path.iterdir()] == ["out.csv"]
    assert command("batch", counts, *options[:4], "-o", counts)[0] == 2


def test_wide_tables_need_no_by(redstart):
    by_site = pd.DataFrame({"year": redstart.time, "a": redstart.abundance})
    by_site["b"] = by_site["a"].to_numpy()[::-1]
    by_year = by_site.set_index("year").T.rename_axis("species").reset_index()
    expected = ss.trend(redstart, observation="lognormal").estimate
    for frame in (by_site, by_year):
        assert list(ss.batch(frame, trend=True, observation="lognormal")["trend"]) == pytest.approx(
            [expected, -expected]
        )


def test_populations_within_a_series_are_not_merged(counts):
    table = ss.batch(pd.read_csv(counts)[-40:].assign(region="north"), "egss", by="region")
    assert "several populations" in table["message"][0]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"by": "kind"}, "Say what to do"),
        ({"model": "gss"}, "by='kind'"),
        ({"model": "gss", "by": "sort"}, "no column 'sort'"),
        ({"model": "gss", "by": "kind", "method": "mle"}, "Unknown method"),
        ({"model": "gss", "by": "kind", "colour": 1}, "Unknown option"),
    ],
)
def test_what_would_fail_every_series_is_refused_at_once(counts, options, message):
    with pytest.raises(ss.DataError, match=message):
        ss.batch(counts, **options)


def on_two_cores(counts, output):
    options = "--by kind --model ouss --density-test --resamples 2000 --seed 1 --cores 2"
    return [sys.executable, "-m", "bayes_ss", "batch", counts, *options.split(), "-o", output]


@pytest.mark.slow
@pytest.mark.everywhere
def test_ctrl_c_ends_a_run_on_two_cores_quietly_and_it_resumes(counts, whole, tmp_path):
    output = tmp_path / "out.csv"
    as_in_a_terminal = {
        "start_new_session": True,
        "preexec_fn": lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    }
    words = on_two_cores(counts, output)
    with subprocess.Popen(words, stderr=subprocess.PIPE, text=True, **as_in_a_terminal) as run:
        wait_for_rows(output, 1)  # the second process is still starting
        os.killpg(run.pid, signal.SIGINT)
        errors = run.communicate()[1]
    assert (run.returncode, errors) == (130, "")
    resumed = ss.batch(counts, "ouss", output=output, cores=1, **SLOW)
    assert 1 <= resumed.attrs["resumed"] < 24
    assert resumed.equals(whole)


@pytest.mark.slow
@pytest.mark.everywhere
def test_a_killed_run_on_two_cores_resumes_to_the_same_rows(counts, whole, tmp_path):
    output = tmp_path / "out.csv"
    with subprocess.Popen(on_two_cores(counts, output)) as run:
        wait_for_rows(output)
        run.kill()
    with output.with_suffix(".csv.journal").open("a") as journal:
        journal.write('{"23": {"status": "o')
    with pytest.raises(ss.DataError, match="restart=True"):
        ss.batch(counts, "gss", output=output, **SLOW)
    resumed = ss.batch(counts, "ouss", output=output, cores=2, **SLOW)
    assert 3 <= resumed.attrs["resumed"] < 24
    # The rows that the command made give their advice as it is typed.
    as_in_python = {
        "--missing many": "ss.read(..., missing='many')",
        "--observation tweedie": "observation='tweedie'",
    }
    assert resumed.replace(as_in_python, regex=True).equals(whole)
    assert list(pd.read_csv(output)["status"]) == list(whole["status"])


@pytest.mark.slow
@pytest.mark.everywhere
def test_a_dask_cluster_gives_the_same_rows_also_when_a_worker_ends(counts, whole, tmp_path):
    options = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": None}
    with LocalCluster(host="127.0.0.1", **options) as cluster, Client(cluster) as client:
        assert ss.batch(counts, "ouss", client=cluster.scheduler_address, **SLOW).equals(whole)
        output, before = tmp_path / "out.csv", set(client.nthreads())
        with ThreadPoolExecutor(1) as pool:
            run = pool.submit(ss.batch, counts, "ouss", client=client, output=output, **SLOW)
            wait_for_rows(output)
            cluster.workers[0].process.process._process.kill()
            assert not run.done()
            assert run.result().equals(whole)
        assert len(before - set(client.nthreads())) == 1


@pytest.mark.xdist_group("sampling")
def test_sampling_compiles_once_for_all_series(counts):
    from bayes_ss.graph.nuts.pymc_targets import _compiled

    before = len(_compiled)
    table = ss.batch(pd.read_csv(counts)[-60:], "ouss", "bayes", by="kind", cores=1, seed=1)
    assert list(table["mu"]) == pytest.approx([3] * 3, abs=0.6)
    assert len(_compiled) <= before + 1


@pytest.mark.slow
def test_every_gpdd_series_gets_a_row(field):
    table = ss.batch(field / "gpdd_sample.csv", "ouss", by="series_id", cores=1)
    least = pd.read_csv(field / "gpdd_sample.csv").groupby("series_id")["abundance"].min()
    assert list(table["series_id"]) == list(least.index)
    assert not table["message"].str.contains("Unexpected").any()
    assert ((table["status"] == "ok") != (least > 0).to_numpy()).sum() < 10
