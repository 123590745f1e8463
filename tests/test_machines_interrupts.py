import _thread
import signal
import sys
import threading

import numpy as np
import pandas as pd
import pytest

import bayes_ss as ss
from bayes_ss import cli
from bayes_ss.batches import workers

pytestmark = pytest.mark.xdist_group("sampling")
SHORT = {"draws": 50, "tune": 100, "chains": 2, "target_accept": 0.9, "seed": 1}


@pytest.fixture(autouse=True)
def as_in_a_terminal():
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


class Interrupter:
    """Presses Ctrl-C in one run of NUTS, which it makes long enough to be still going."""

    def __init__(self, monkeypatch, at_run):
        from bayes_ss.graph.compat import nutpie

        self.runs, self.traces = [], 0
        self._at_run, self._sample, self._begun = at_run, nutpie.sample, 0
        background = sys.modules["nutpie.sample"]._BackgroundSampler
        extract = background._extract

        def counted(*arguments):
            self.traces += 1
            return extract(*arguments)

        monkeypatch.setattr(background, "_extract", counted)
        monkeypatch.setattr(nutpie, "sample", self._start)

    def _start(self, compiled, **settings):
        self._begun += 1
        if self._begun >= self._at_run:
            settings["draws"] = 300_000
        if self._begun == self._at_run:
            threading.Timer(0.1, _thread.interrupt_main).start()
        self.runs.append(self._sample(compiled, **settings))
        return self.runs[-1]


@pytest.fixture
def two_series(redstart):
    return pd.concat(redstart.to_frame().assign(kind=kind) for kind in "ab")


@pytest.mark.parametrize("method", ["bayes", "clone"])
def test_ctrl_c_stops_every_chain_and_gives_no_draws(redstart, monkeypatch, method):
    nuts = Interrupter(monkeypatch, at_run=1)
    with pytest.raises(KeyboardInterrupt):
        ss.fit(redstart, "ouss", method, **SHORT)
    assert nuts.traces == 0
    assert all(run.is_finished for run in nuts.runs)


def test_ctrl_c_stops_chains_that_have_their_own_starts(redstart, monkeypatch):
    from bayes_ss.engines.choice import bind
    from bayes_ss.graph.nuts.target import Settings

    target = bind("ouss", redstart).target("marginal", None)
    nuts = Interrupter(monkeypatch, at_run=1)
    with pytest.raises(KeyboardInterrupt):
        target.run(Settings(50, 100, 3, 0.9), np.random.default_rng(1), starts=np.zeros((3, 4)))
    assert nuts.traces == 0
    assert all(run.is_finished for run in nuts.runs)


def test_ctrl_c_in_nuts_leaves_a_batch_that_resumes(two_series, monkeypatch, tmp_path):
    options = {"by": "kind", "cores": 1, "output": tmp_path / "out.csv", **SHORT}
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        Interrupter(patch, at_run=2)
        ss.batch(two_series, "ouss", "bayes", **options)
    assert list(pd.read_csv(options["output"])["kind"]) == ["a"]
    resumed = ss.batch(two_series, "ouss", "bayes", **options)
    assert resumed.attrs["resumed"] == 1
    assert resumed.equals(ss.batch(two_series, "ouss", "bayes", **options))


def disguised():
    """Do what Numba does with Ctrl-C in a kernel that returns arrays."""
    try:
        signal.raise_signal(signal.SIGINT)
    except KeyboardInterrupt as interrupt:
        raise SystemError("returned a result with an exception set") from interrupt


def dropped():
    """Get Ctrl-C in a finaliser, and then wait for it to come again."""

    class Finalised:
        def __del__(self):
            signal.raise_signal(signal.SIGINT)

    Finalised()
    for _ in range(3000):
        threading.Event().wait(0.01)
    pytest.fail("The work went on.")


def test_ctrl_c_in_a_kernel_is_not_recorded_as_a_failed_series(two_series, monkeypatch, tmp_path):
    def fail_every_series(job, tasks):
        with pytest.raises(SystemError):
            disguised()
        return {task.number: {"status": "failed"} for task in tasks}

    options = {"by": "kind", "output": tmp_path / "out.csv"}
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(workers, "run_chunk", fail_every_series)
        ss.batch(two_series, "egss", **options)
    assert list(ss.batch(two_series, "egss", **options)["status"]) == ["ok", "ok"]


@pytest.mark.parametrize("work", [disguised, dropped])
def test_the_command_ends_quietly_with_status_130(work, monkeypatch, capsys):
    monkeypatch.setattr("bayes_ss.cli.app.run", work)
    monkeypatch.setattr("gc.freeze", lambda: None)
    with pytest.raises(SystemExit) as ended:
        cli.main()
    assert (ended.value.code, capsys.readouterr().err) == (130, "")
