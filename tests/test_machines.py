import builtins
import io
import json
import os
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy.special import softmax

import bayes_ss as ss
from bayes_ss import _cores
from bayes_ss._errors import check_count

HUGE = 10_000_000_000
QUOTAS = {
    "v1": {"cpu/cpu.cfs_quota_us": "250000", "cpu/cpu.cfs_period_us": "100000"},
    "v2": {"cpu.max": "250000 100000"},
}


@pytest.mark.slow
@pytest.mark.everywhere
def test_a_name_that_the_output_cannot_encode_is_escaped(redstart, tmp_path):
    table = redstart.to_frame().rename(columns={"abundance": "żółw"})
    counts, output = tmp_path / "counts.csv", tmp_path / "żółw.csv"
    table.assign(kind="żółw").to_csv(counts, index=False)
    words = [sys.executable, "-m", "bayes_ss", "batch", counts, "--model", "egss", "-o", output]
    words += ["--by", "kind", "--value", "żółw"]
    options = {"env": os.environ | {"PYTHONIOENCODING": "cp1252"}, "encoding": "cp1252"}
    assert r"\u017có\u0142w" in subprocess.check_output(words, **options)
    assert (
        str(output) in json.loads(subprocess.check_output([*words, "--json"], **options)).values()
    )
    assert "żółw" in output.read_text(encoding="utf-8")


@pytest.mark.parametrize("version", QUOTAS)
def test_a_containers_quota_limits_the_cores(version, monkeypatch):
    files = {f"/sys/fs/cgroup/{name}": text for name, text in QUOTAS[version].items()}
    exists, real_open = os.path.exists, open

    def fake_exists(path):
        return path in files if str(path).startswith("/sys/fs/cgroup") else exists(path)

    def fake_open(path, *arguments, **options):
        return io.StringIO(files[path]) if path in files else real_open(path, *arguments, **options)

    monkeypatch.delenv("LOKY_MAX_CPU_COUNT", raising=False)
    monkeypatch.setattr(os, "cpu_count", lambda: 64)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: set(range(64)), raising=False)
    monkeypatch.setattr(os.path, "exists", fake_exists)
    monkeypatch.setattr(builtins, "open", fake_open)
    assert _cores.usable_cores() == 3


def test_numpys_blas_is_held_to_one_thread():
    found = "import numpy, threadpoolctl; print(len(threadpoolctl.threadpool_info()))"
    assert int(subprocess.check_output([sys.executable, "-c", found])) > 0
    with _cores.one_blas_thread:
        blas = _cores._controller().select(user_api="blas").info()
        assert {library["num_threads"] for library in blas} == {1}


def test_a_batch_without_an_output_is_refused(command):
    status, _, errors = command("batch", "example:redstart", "--trend")
    assert status == 2
    assert "--output" in errors


def test_flags_do_not_leak_between_threads_that_compile(monkeypatch):
    import pytensor

    from bayes_ss.graph.nuts import sampler

    config, seen = pytensor.config, []
    first_is_in, second_is_in, first_is_out = (threading.Event() for _ in range(3))
    function = SimpleNamespace(get_shared=list)

    def compile_in_overlap(model, **options):
        if model == "first":
            first_is_in.set()
            second_is_in.wait(0.5)  # in vain, if the second is kept out
        else:
            second_is_in.set()
            first_is_out.wait()
        seen.append(config.numba__fastmath)
        return SimpleNamespace(logp_func=function, expand_func=function)

    monkeypatch.setattr(sampler.nutpie, "compile_pymc_model", compile_in_overlap)
    with config.change_flags(numba__fastmath=True), ThreadPoolExecutor(2) as pool:
        first = pool.submit(sampler.Sampler, "first", [])
        first.add_done_callback(lambda _: first_is_out.set())
        first_is_in.wait()
        pool.submit(sampler.Sampler, "second", []).result()
        assert (seen, config.numba__fastmath) == ([False, False], True)


@pytest.mark.parametrize("log_ratios", [np.arange(4.0), np.arange(20.0), np.zeros(100)])
def test_a_tail_that_cannot_be_smoothed_gives_raw_weights(log_ratios):
    from bayes_ss.graph.compat import smoothed_weights

    log_weights, shape = smoothed_weights(log_ratios)
    assert np.exp(log_weights) == pytest.approx(softmax(log_ratios))
    assert shape == np.inf


@pytest.mark.xdist_group("sampling")
def test_one_short_chain_can_be_compared_and_its_ranks_asked_for(redstart):
    from bayes_ss.graph.compat import ARVIZ_1

    data = ss.Observations(redstart.time[:8], redstart.abundance[:8])
    fits = [ss.fit(data, "ouss", "bayes", draws=10, chains=1, seed=seed) for seed in (1, 2)]
    assert np.isfinite(ss.compare(dict(zip("ab", fits, strict=True)), seed=1)["elpd"]).all()
    if ARVIZ_1:
        with pytest.raises(ss.DataError, match="two chains"):
            ss.plot.ranks(fits[0])
    else:
        assert ss.plot.ranks(fits[0]).axes
        plt.close("all")


@pytest.mark.parametrize(
    ("words", "limit"),
    [
        (["density-test", "--resamples"], "1,000,000"),
        (["fit", "--model", "gss", "--interval", "bootstrap", "--resamples"], "1,000,000"),
        (["fit", "--model", "gss", "--method", "bayes", "--draws"], "1,000,000"),
        (["fit", "--model", "gss", "--method", "clone", "--clones"], "1,000,000"),
        (["forecast", "--model", "gss", "--steps"], "10,000"),
    ],
)
def test_a_size_past_its_limit_is_refused_with_the_limit(command, words, limit):
    status, _, errors = command(words[0], "example:redstart", *words[1:], HUGE)
    assert status == 2
    assert f"at most {limit}, not 10,000,000,000" in errors


@pytest.mark.parametrize(("what", "most"), [("years", 1_000), ("anything else", 1_000_000)])
def test_a_size_may_reach_its_limit(what, most):
    check_count(what, most)
    with pytest.raises(ss.DataError, match=f"{what} can be at most {most:,}"):
        check_count(what, np.int64(most + 1))
