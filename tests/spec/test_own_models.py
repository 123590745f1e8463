"""A user's subclass is the model that the user made, wherever it goes."""

import pickle

import numpy as np
import pytest

import bayes_ss as ss


class Damped(ss.LinearModel):
    process_parameters = (
        ss.LinearModel.level("x0", "the start"),
        ss.LinearModel.level("mu", "the equilibrium"),
        ss.LinearModel.variance("sigma2", "process noise"),
    )
    whole_steps = True

    def __init__(self, c=0.9, **options):
        self.c = c
        super().__init__(**options)

    def start(self, values, xp):
        return [values["x0"]], [[0]]

    def transition(self, values, time, gap, xp):
        return [[self.c]], [(1 - self.c) * values["mu"]], [[values["sigma2"]]]


class Free(Damped):
    process_parameters = (*Damped.process_parameters, ss.LinearModel.between("c", "memory", 0, 1.6))

    def transition(self, values, time, gap, xp):
        return [[values["c"]]], [(1 - values["c"]) * values["mu"]], [[values["sigma2"]]]


def test_a_constructors_arguments_survive_other_options(redstart, tmp_path):
    fit = ss.fit(redstart, Damped(0.2), "ml", fixed={"tau2": 0.1})
    twin = ss.fit(redstart, "gss", "ml", stationary=False, fixed={"tau2": 0.1, "c": 0.2})
    assert (fit.model.c, fit.loglik) == (0.2, pytest.approx(twin.loglik))
    ss.save(fit, tmp_path / "a.nc")
    assert ss.load(tmp_path / "a.nc", Damped).model.c == 0.2
    assert ss.change_test(redstart, Damped(c=0.2), 5, seed=1).alternative.model.c == 0.2
    assert pickle.loads(pickle.dumps(fit.model)) == fit.model


def test_models_with_other_arguments_differ():
    assert Damped(c=0.2) != Damped() == Damped(0.9)
    long = np.zeros(5000)
    assert Damped(c=long) == Damped(c=long.copy()) != Damped(c=np.arange(5000.0) == 2500)


def test_an_empty_subclass_changes_no_risk(redstart):
    class Mine(ss.EGSS):
        pass

    data = ss.Observations(redstart.time, redstart.abundance, se_log=np.full(30, 0.2))
    mine, usual = (ss.risk(ss.fit(data, model()), 2, 20, seed=1) for model in (Mine, ss.EGSS))
    assert mine.mean == usual.mean


def test_a_regulated_series_is_not_taken_for_an_explosion_run_backward():
    truth = {"a": 2.0, "c": 0.6, "sigma2": 0.05, "tau2": 0.02}
    for seed in range(8):
        fit = ss.fit(ss.simulate("gss", truth, range(30), seed), Free(), "reml")
        assert (fit.params["c"] ** 29 > 3) == ("explosive" in fit.flags)
        assert "explosive" not in fit.flags or len(fit.modes) == 1 or fit.modes["c"].min() > 1


@pytest.mark.parametrize(
    "analysis", [ss.intervals, ss.profile, ss.bootstrap, ss.states, ss.residuals]
)
def test_an_analysis_of_a_fit_says_so_when_given_data(analysis, redstart):
    with pytest.raises(ss.DataError, match="Give a fit"):
        analysis(redstart)


def test_either_name_of_a_thing_is_taken():
    data = ss.example("bobcat_maine")
    fit = ss.fit(data, "egss")
    assert ss.check(data).equals(ss.check(data=fit))
    assert ss.trend(fit=fit).change == ss.trend(data=fit).change
    assert ss.risk(data=fit, seed=1).mean == ss.risk(fit=fit, seed=1).mean
    with pytest.raises(TypeError, match="another name"):
        ss.forecast(data=fit, fit=fit)
    several = ss.fit(ss.read("example:colonies", series="colony"), "joint", drift="equal")
    assert several.model.structure.drift == "equal"
    risk, trend = ss.risk(several, horizon=2, seed=1), ss.trend(several)
    assert (risk.by_unit is risk.sites, trend.sites is trend.by_unit) == (True, True)


@pytest.mark.slow
def test_a_likelihood_that_rises_for_ever_has_no_estimate(field):
    data = ss.read(field / "ives_plankton.csv", series="series")
    with pytest.raises(ss.EstimationError, match="no finite maximum"):
        ss.fit(data, "joint", "ml", interactions="full", start="first", drift="none")
