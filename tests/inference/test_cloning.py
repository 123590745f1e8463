import json

import numpy as np
import pytest

import bayes_ss as ss
from bayes_ss.analysis.diagnosis.verdicts import overlap
from bayes_ss.graph.nuts.traced_target import TracedTarget
from bayes_ss.inference.shrinkage import normality

pytestmark = pytest.mark.xdist_group("sampling")


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(10))
def test_redstart_lands_on_the_higher_mode(redstart, seed):
    exact, fit = ss.fit(redstart, "gss", "ml"), ss.fit(redstart, "gss", "clone", seed=seed)
    assert fit.params == pytest.approx(exact.params, rel=0.02)
    for name in fit.params:
        assert fit.se[name] == pytest.approx(exact.se[name], rel=0.1), name
    assert fit.flags == ["multiple_modes"]


def test_a_given_sequence_is_followed_and_too_few_clones_are_called_out(command):
    options = "fit example:redstart --model gss --method clone --clones 1,2,4 --seed 1"
    record = json.loads(command(*options.split(), "--json")[1])
    assert [step["clones"] for step in record["cloning"]["steps"]] == [1, 2, 4]
    assert "disagrees_with_ml" in record["flags"]
    assert -1 <= record["params"]["c"]["lower"] < record["params"]["c"]["upper"] <= 1
    assert "DISAGREE" in command(*options.split())[1]


def test_chains_in_different_modes_are_not_averaged(redstart, monkeypatch):
    """One chain is put in the lower mode at many clones, where it cannot leave."""
    exact, run = ss.fit(redstart, "gss", "ml"), TracedTarget.run

    def split(target, settings, rng, clones, starts):
        high, low = (
            target.start_near({**mode, "tau2": mode["tau2"] or 1e-3})
            for _, mode in exact.modes.iterrows()
        )
        return run(target, settings, rng, clones, [low, high, high, high])

    monkeypatch.setattr(TracedTarget, "run", split)
    fit = ss.fit(redstart, "gss", "clone", clones=[16384], seed=1)
    assert list(fit.cloning.steps.loc[16384, ["chains", "note"]]) == [3, "1 sat elsewhere"]
    assert fit.params == pytest.approx(exact.params, rel=0.01)


def test_a_maximum_on_an_edge_is_reported_as_one():
    fit = ss.fit("example:elk_grand_teton", "ouss", "clone", seed=1)
    assert (fit.params["tau2"], fit.flags) == (0, ["no_observation_error"])
    assert fit.cloning.cross_check["agree"].all()
    assert list(ss.intervals(fit).loc["tau2", ["lower", "open"]]) == [0, "lower"]


@pytest.mark.parametrize("example", ["redstart", "bobcat_michigan"])
def test_egss_gives_the_finite_peak_and_never_the_spike(example):
    exact, fit = (
        ss.fit(f"example:{example}", "egss", method, seed=1) for method in ("ml", "clone")
    )
    assert fit.params == pytest.approx(exact.params, rel=0.02)
    assert "unbounded_likelihood" in fit.flags


@pytest.mark.parametrize(
    ("example", "clones", "message"),
    [
        ("bobcat_california", None, "no finite peak"),
        ("bobcat_michigan", [1, 6], "fell into a spike"),
    ],
)
def test_egss_refuses_when_only_the_spike_is_found(example, clones, message):
    with pytest.raises(ss.EstimationError, match=message):
        ss.fit(f"example:{example}", "egss", "clone", clones=clones, seed=1)


@pytest.mark.parametrize("clones", [1, [4, 2], [], [1.5], "many"])
def test_bad_clones_are_refused(redstart, clones):
    with pytest.raises(ss.DataError, match="clones"):
        ss.fit(redstart, "gss", "clone", clones=clones)


def test_normality_measures_tell_normal_from_skewed():
    rng = np.random.default_rng(1)
    normal = rng.normal(size=(3, 3)) @ rng.normal(size=(3, 4000))
    assert max(normality(normal)) < 0.03
    assert min(normality(rng.exponential(size=(3, 4000)))) > 0.1


def test_overlap_of_two_normals():
    prior, posterior = np.random.default_rng(1).normal([[0], [1]], 1, (2, 40000))
    assert overlap(prior, posterior) == pytest.approx(0.617, abs=0.02)  # twice Phi(-1/2)


@pytest.mark.slow
@pytest.mark.everywhere
def test_replicates_make_both_variances_estimable(redstart, replicated):
    cured = ss.diagnose(ss.fit(replicated, "gss"), seed=1)
    assert (cured.verdicts["sigma2"], cured.verdicts["tau2"]) == ("estimable", "estimable")
    ridged = ss.diagnose(ss.fit(redstart, "gss", "ml"), seed=1)
    assert (ridged.verdicts["sigma2"], ridged.verdicts["tau2"]) == ("weak", "weak")
    assert ridged.ridge["sigma2"] * ridged.ridge["tau2"] < 0
    assert list(ridged.combinations.index) == ["total_variance"]
    assert len(ridged.modes) == 2
    assert "replicate" in ridged.advice[0]
    assert len(ss.plot.diagnosis(ridged).axes) == 6


def test_white_noise_leaves_only_the_total_variance():
    data = ss.Observations(range(12), [10, 19, 11, 22, 9, 18, 12, 21, 10, 23, 8, 20])
    result = ss.diagnose(data, "ouss", seed=1)
    assert {result.verdicts[name] for name in ("theta", "beta2", "tau2")} == {"not_estimable"}
    assert result.combinations.loc["total_variance", "estimate"] == pytest.approx(
        data.log_abundance.var(), rel=0.02
    )


@pytest.mark.parametrize(
    ("example", "model", "name", "verdict"),
    [
        ("elk_grand_teton", "ouss", "tau2", "boundary"),
        ("bobcat_california", "egss", "tau2", "weak"),
    ],
)
def test_the_diagnose_command(command, example, model, name, verdict):
    arguments = "diagnose", f"example:{example}", "--model", model, "--seed", 1
    record = json.loads(command(*arguments, "--json")[1])
    assert record["params"][name]["verdict"] == verdict
    assert (record["cloning"] is None) == (model == "egss")
    assert len(record["modes"]) == 1


def test_every_method_side_by_side(replicated):
    table = ss.side_by_side(replicated, "gss", seed=1)
    assert list(table["method"][:5]) == ["ml", "reml", "map", "clone", "bayes"]
    tau2 = table.query("parameter == 'tau2'")
    assert list(tau2["estimate"]) == pytest.approx([0.14] * 5, abs=0.015)
    assert ((tau2["lower"] < 0.12) & (tau2["upper"] > 0.2)).all()
    assert len(ss.plot.side_by_side(table).axes) == 4


@pytest.mark.slow
@pytest.mark.everywhere
def test_plots_of_draws(redstart):
    fit = ss.fit(redstart, "gss", "bayes", draws=200, seed=1)
    for plot, panels in ((ss.plot.pairs, 6), (ss.plot.trace, 4), (ss.plot.ranks, 4)):
        assert sum(ax.has_data() for ax in plot(fit).axes) >= panels
    with pytest.raises(ss.DataError, match="no draws"):
        ss.plot.trace(ss.fit(redstart, "gss"))
    cloned = ss.fit(redstart, "gss", "clone", clones=[1, 4], draws=200, seed=1)
    assert list(ss.plot.cloning(cloned).lines[-1].get_ydata()) == [1, 0.25]
