import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pymc as pm
import pytest

import bayes_ss as ss
from tests.round_trip import assert_survives

pytestmark = pytest.mark.xdist_group("latent")
SUMMED_VARIANCES = Path(__file__).parents[1] / "reference" / "summed_variances.py"
MODELS = Path(__file__).parents[2] / "models"


@pytest.mark.slow
def test_latent_cloning_agrees_with_the_marginal_and_with_ml(replicated, tmp_path):
    latent = ss.fit(replicated, "gss", "clone", form="latent", clones=[4, 64], seed=1)
    marginal, exact = ss.fit(replicated, "gss", "clone", seed=1), ss.fit(replicated, "gss", "ml")
    assert (latent.cloning.form, latent.flags, marginal.flags) == ("latent", [], [])
    assert_survives(latent, tmp_path)
    for other in (marginal, exact):
        assert latent.params == pytest.approx(other.params, rel=0.02)
        assert [latent.se[n] for n in other.params] == pytest.approx(
            [other.se[n] for n in other.params], rel=0.1
        )


@pytest.mark.slow
def test_only_the_sum_of_two_variances_is_estimable(redstart):
    result = ss.diagnose(redstart, SUMMED_VARIANCES, seed=1)
    assert result.verdicts == {
        "mu": "estimable",
        "process": "not_estimable",
        "error": "not_estimable",
    }
    assert list(result.combinations.index) == ["process + error"]
    assert result.combinations["estimate"].iloc[0] == pytest.approx(
        redstart.log_abundance.var(), rel=0.02
    )
    assert "process + error" in str(result)
    assert len(ss.plot.diagnosis(result).axes) == 5


@pytest.mark.slow
def test_a_model_file_from_the_command(command, replicated, tmp_path):
    arguments = "--model", MODELS / "gss.py", "--seed", 1, "--states", tmp_path / "states.csv"
    status, out, _ = command("fit", "example:replicated_example", *arguments)
    assert status == 0
    assert "Your model (gss.py), by NUTS" in out
    estimate = np.loadtxt(tmp_path / "states.csv", delimiter=",", skiprows=1)[:, 2]
    assert estimate == pytest.approx(
        ss.states(ss.fit(replicated, "gss"))["estimate"].to_numpy(), rel=0.1
    )


@pytest.mark.slow
def test_a_seed_repeats_whether_the_model_is_compiled_afresh_or_cached(tmp_path):
    words = ["fit", "example:redstart", "--model", "egss", "--method", "bayes", "--seed", "1"]
    options = {"env": os.environ | {"PYTENSOR_FLAGS": f"base_compiledir={tmp_path}"}}
    fresh, cached = (
        subprocess.check_output([sys.executable, "-m", "bayes_ss", *words, "--json"], **options)
        for _ in range(2)
    )
    assert fresh == cached


def regression(data, clones=1):
    with pm.Model(coords={"clone": range(clones), "time": data.times}) as model:
        b, tau2 = pm.Normal("b", 0, 10, shape=2), pm.Exponential("tau2", 1)
        line = b[0] + b[1] * np.tile(data.times - data.times[0], (clones, 1))
        X = pm.Deterministic("X", line, dims=("clone", "time"))
        pm.Deterministic("growth", pm.math.exp(b[1]))
        pm.Normal("y", X, tau2**0.5, observed=np.tile(data.log_abundance, (clones, 1)))
    return model


@pytest.mark.slow
@pytest.mark.everywhere
def test_a_build_function_with_a_vector_parameter_clones_to_ml(redstart, tmp_path):
    fit = ss.fit(redstart, regression, "clone", clones=[256], seed=1)
    exact = ss.fit(redstart, "egoe", "ml")
    assert list(fit.params) == ["b[0]", "b[1]", "tau2"]
    assert list(fit.params.values()) == pytest.approx(list(exact.params.values()), rel=0.01)
    assert fit.se["b[1]"] == pytest.approx(exact.se["mu"], rel=0.1)
    assert fit.derived["growth"] == pytest.approx(exact.derived["lambda"], rel=1e-3)
    loaded = assert_survives(fit, tmp_path)
    assert str(loaded) == str(fit)
    with pytest.raises(ss.DataError, match="needs the code of regression"):
        ss.diagnose(loaded)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("def build", "def make", r"must define the function build\(data"),
        ("y = data.log_abundance", "y = data.logs", "at line 8: AttributeError"),
        ("import numpy", "import numpy oops", "SyntaxError"),
        ('"X"', '"Z"', "name its latent log abundance 'X'"),
        ("return model", "return None", "must return a pm.Model"),
        ("range(clones)", "range(1)", "wrong size for two clones|failed"),
        ("np.tile(y, (clones, 1))", "y[None, :] * np.nan_to_num(np.inf)", "starting point"),
        (
            "X[:, data.time_index], error**0.5, observed=np.tile(y, (clones, 1))",
            "X[0], error**0.5, observed=y",
            "does not repeat",
        ),
        ('pm.Normal("mu", 0, 10)', 'pm.Poisson("mu", 2)', "mu in mine.py is discrete"),
    ],
)
@pytest.mark.filterwarnings("ignore:overflow")
def test_a_broken_model_file_is_named(redstart, tmp_path, old, new, message):
    source = SUMMED_VARIANCES.read_text()
    assert old in source
    (tmp_path / "mine.py").write_text(source.replace(old, new))
    with pytest.raises(ss.DataError, match=message):
        ss.fit(redstart, tmp_path / "mine.py", "clone")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "differences"}, "for built-in models"),
        ({"fixed": {"c": 0}}, "edit it"),
        ({"priors": "flat"}, "own priors"),
    ],
)
@pytest.mark.slow
@pytest.mark.everywhere
def test_what_a_model_file_cannot_do(redstart, options, message):
    with pytest.raises(ss.DataError, match=message):
        ss.fit(redstart, MODELS / "gss.py", **options)
