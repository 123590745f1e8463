import json
import re
import subprocess
import sys

import matplotlib.pyplot as plt
import pandas as pd
import pytest

import bayes_ss as ss


def strict(text):
    return json.loads(text, parse_constant=lambda word: pytest.fail(f"{word} is not JSON"))


def test_the_main_job_needs_neither_pymc_nor_matplotlib():
    arguments = ["fit", "example:redstart", "--model", "gss", "--method", "ml"]
    done = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "bayes_ss", *arguments],
        capture_output=True,
        text=True,
        check=True,
    )
    for name, value in {"a": "0.3929", "c": "0.7934", "sigma2": "0.0973", "tau2": "0.2315"}.items():
        assert re.search(rf"^{name} +{value} ", done.stdout, re.MULTILINE)
    assert "second mode" in done.stdout
    assert "numba" in done.stderr
    assert not re.search(r"\| +(pymc|pytensor|matplotlib)$", done.stderr, re.MULTILINE)


def test_json_is_strict_and_has_the_documented_keys(command):
    status, out, err = command("fit", "example:redstart", "--model", "ouss", "--json")
    record = strict(out)
    assert (status, err) == (0, "")
    assert (record["model"], record["method"], record["n"], record["flags"]) == (
        "ouss",
        "reml",
        30,
        [],
    )
    assert record["params"]["mu"]["upper"] is None
    assert {"estimate", "se", "lower", "upper"} <= set(record["params"]["tau2"])


def test_options_reach_the_library(command, redstart):
    options = "--model ouss --nonstationary --fix tau2=0.2 --interval bootstrap --resamples 200"
    _, out, _ = command(
        "fit", "example:redstart", *options.split(), "--seed", 3, "--level", 0.8, "--json"
    )
    fit = ss.fit(redstart, ss.OUSS(stationary=False, fixed={"tau2": 0.2}))
    expected = ss.bootstrap(fit, 200, seed=3, level=0.8).intervals
    assert strict(out)["params"]["beta2"]["upper"] == expected.loc["beta2", "upper"]


@pytest.mark.xdist_group("sampling")
def test_a_sampled_fit_reports_its_diagnostics(command):
    options = "fit example:redstart --model gss --method bayes --seed 1"
    assert strict(command(*options.split(), "--json")[1])["diagnostics"]["rhat_max"] < 1.01
    assert "R-hat" in command(*options.split())[1]


def test_the_other_commands(command, redstart):
    record = strict(command("trend", "example:redstart", "--negligible", 0.02, "--json")[1])
    assert record["mu"]["lower"] == ss.trend(redstart).lower
    assert record["equivalence"]["negligible"] is False
    record = strict(
        command("density-test", "example:redstart", "--resamples", 99, "--seed", 1, "--json")[1]
    )
    assert record["p_value"] == ss.density_test(redstart, 99, 1).p_value
    record = strict(command("compare", "example:redstart", "--json")[1])
    assert sum(row["weight"] for row in record["models"]) == pytest.approx(1)
    assert "has declined" in command("trend", "example:redstart", "--seed", 1, "--resamples", 9)[1]
    assert "is regulated" in command("density-test", "example:bobcat_maine")[1]
    assert "AICc" in command("compare", "example:redstart")[1]
    assert "Boyce" in command("examples")[1]


def test_files_are_written(command, tmp_path):
    names = {
        "--plot": "a.png",
        "--profile-plot": "b.pdf",
        "--residual-plot": "c.svg",
        "--states": "d.csv",
    }
    options = [word for option, name in names.items() for word in (option, tmp_path / name)]
    assert command("fit", "example:bobcat_idaho", "--model", "ouss", *options)[0] == 0
    assert command("density-test", "example:redstart", "--plot", tmp_path / "e.png")[0] == 0
    assert all(path.stat().st_size > 1000 for path in tmp_path.iterdir())
    assert len(pd.read_csv(tmp_path / "d.csv")) == 26
    assert len(list(tmp_path.iterdir())) == 5


@pytest.mark.parametrize(
    ("arguments", "status", "message"),
    [
        ("example:bobcat_california --model egss --method ml", 1, "--method reml"),
        ("absent.csv --model gss", 2, "absent.csv"),
        ("example:redstart --model logistic", 2, "Choose from"),
        ("example:redstart --model gss --fix tau2", 2, "NAME=VALUE"),
        ("example:redstart --model gss --level 95", 2, "such as 0.95"),
        ("example:redstart --model gss --plot absent/a.png", 2, "Cannot write"),
        ("example:redstart --model gss --plot a.txt", 2, ".png"),
        ("example:redstart", 2, "--model"),
    ],
)
def test_failures_have_a_status_and_name_the_cause(command, arguments, status, message):
    found, out, err = command("fit", *arguments.split())
    assert (found, out) == (status, "")
    assert message in err


@pytest.mark.parametrize(("file", "status"), [("example:bobcat_california", 1), ("absent.csv", 2)])
def test_a_failure_is_a_message_and_no_traceback(file, status):
    """Only a process of its own can show that: in this one, Python would print none."""
    words = [sys.executable, "-m", "bayes_ss", "fit", file, "--model", "egss", "--method", "ml"]
    done = subprocess.run(words, capture_output=True, text=True)
    assert (done.returncode, done.stdout) == (status, "")
    assert re.fullmatch(r"Error: .+\n(  .+\n\nWith that:\nbayes-ss .+\n)?", done.stderr)


def test_a_name_stays_text(redstart):
    name = "<b>x</b> $a_{$"
    fit = ss.fit(ss.Observations(redstart.time, redstart.abundance, name=name), "gss")
    assert name in str(fit)
    assert "&lt;b&gt;x&lt;/b&gt; $a_{$" in fit._repr_html_()
    ax = plt.figure().subplots()
    assert ss.plot.states(fit, ax=ax) is ax
    assert ax.get_title("left").startswith(name)
    assert list(ax.lines[0].get_ydata()) == list(redstart.abundance)
    for drawn in (ax, ss.plot.residuals(fit), ss.plot.profile(fit, "sigma2", "tau2")):
        drawn.figure.canvas.draw()  # this is where mathematics would fail to parse
