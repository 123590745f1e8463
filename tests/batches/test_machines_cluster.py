import json
import os
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import pandas as pd
import pytest
from distributed import Client, LocalCluster

import bayes_ss as ss
from tests.test_machines_caches import copy_package

PATIENCE = "bayes_ss.batches.cluster._SECONDS_WITHOUT_WORKERS"
LOCAL = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]


@pytest.fixture
def counts(redstart, tmp_path):
    table = pd.concat(redstart.to_frame().assign(kind=kind) for kind in "ab")
    table.to_csv(tmp_path / "counts.csv", index=False)
    return tmp_path / "counts.csv"


@pytest.fixture
def empty_cluster():
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with LocalCluster(n_workers=0, **options) as cluster:
        yield cluster


@contextmanager
def process(module, *arguments, **options):
    with subprocess.Popen([sys.executable, "-m", module, *arguments], **options) as started:
        try:
            yield started
        finally:
            started.kill()


def wait_until(condition):
    deadline = time.monotonic() + 300
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)


@pytest.mark.parametrize("difference", ["other code", "a release that cannot tell its own"])
def test_a_worker_with_other_code_is_refused_whenever_it_joins(
    counts, empty_cluster, monkeypatch, tmp_path, difference
):
    package, address = copy_package(tmp_path), empty_cluster.scheduler_address
    if difference == "other code":
        with (package / "analysis/__init__.py").open("a") as file:
            file.write("EDITED = True\n")
    else:
        (package / "batches/cluster.py").write_text("")
    monkeypatch.setattr(PATIENCE, 300)
    worker = "distributed.cli.dask_worker", address, "--no-nanny", *LOCAL
    env = os.environ | {"PYTHONPATH": str(tmp_path)}
    refusal = r"worker at tcp://127.0.0.1:\d+ has .* Install the same code"
    with ThreadPoolExecutor(1) as pool:
        early = pool.submit(ss.batch, counts, "egss", by="kind", client=address)
        wait_until(lambda: empty_cluster.scheduler.tasks)
        with process(*worker, cwd=tmp_path, env=env):
            with pytest.raises(ss.DataError, match=refusal):
                early.result()
            with pytest.raises(ss.DataError, match=refusal):
                ss.batch(counts, "egss", by="kind", client=address)


def test_a_scheduler_with_no_workers_says_so(counts, empty_cluster, monkeypatch, caplog):
    monkeypatch.setattr(PATIENCE, 0)
    with pytest.raises(ss.EstimationError, match=r"has no workers.*dask worker tcp://"):
        ss.batch(counts, "egss", by="kind", client=empty_cluster.scheduler_address)
    assert "Waiting for one" in caplog.text


@pytest.mark.slow
@pytest.mark.everywhere
def test_workers_that_were_asked_for_are_awaited(counts, empty_cluster, monkeypatch, caplog):
    monkeypatch.setattr(PATIENCE, 0)
    monkeypatch.setattr(LocalCluster, "plan", {"in a queue"})
    with ThreadPoolExecutor(1) as pool, Client(empty_cluster) as client:
        run = pool.submit(ss.batch, counts, "egss", by="kind", client=client)
        wait_until(lambda: "Waiting for one" in caplog.text)
        with process(
            "distributed.cli.dask_worker", empty_cluster.scheduler_address, "--no-nanny", *LOCAL
        ):
            assert list(run.result()["status"]) == ["ok", "ok"]


@pytest.mark.slow
def test_a_lost_scheduler_gives_an_error_and_a_batch_that_resumes(counts, command, tmp_path):
    contact, output = tmp_path / "scheduler.json", tmp_path / "out.csv"
    batch = "batch", counts, "--by", "kind", "--model", "egss", "-o", output
    scheduler = "distributed.cli.dask_scheduler", "--port", "0", "--scheduler-file", contact
    with process(*scheduler, *LOCAL) as server:
        wait_until(lambda: contact.exists() and contact.read_text().endswith("}"))
        address = json.loads(contact.read_text())["address"]
        pipe = {"stderr": subprocess.PIPE, "text": True}
        with process("bayes_ss", *batch, "--scheduler", address, **pipe) as run:
            with Client(address, set_as_default=False) as client:
                wait_until(client.who_has)
            server.kill()
            errors = run.communicate()[1]
    assert run.returncode == 1
    assert "Error: The connection to the Dask scheduler was lost" in errors
    assert "Traceback" not in errors
    assert command(*batch)[0] == 0
    assert list(pd.read_csv(output)["status"]) == ["ok", "ok"]
