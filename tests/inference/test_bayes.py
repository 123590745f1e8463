import numpy as np
import pymc as pm
import pytest
from scipy.special import logsumexp
from scipy.stats import norm

import bayes_ss as ss
from bayes_ss.analysis.diagnosis.prediction import one_step_scores
from bayes_ss.graph.compat import az, group
from bayes_ss.graph.nuts.sampler import Sampler
from bayes_ss.graph.nuts.target import Settings
from bayes_ss.spec.series import scales_of
from tests.reference import dense
from tests.round_trip import assert_survives

# One worker runs these, so that each model is compiled once.
pytestmark = pytest.mark.xdist_group("sampling")


@pytest.fixture(scope="module")
def posterior(replicated):
    return ss.fit(replicated, "ouss", "bayes", seed=1)


@pytest.mark.slow
def test_default_fits_of_the_examples_converge():
    fits = [
        ss.fit(f"example:{name}", model, "bayes", seed=1)
        for model in ("egss", "gss", "ouss")
        for name in ss.examples().index.drop("spatial_small")
    ]
    for fit in fits:
        draws = group(fit.idata, "posterior")[list(fit.params)]
        good = (
            all(az.rhat(draws)[name] < 1.01 and az.ess(draws)[name] > 400 for name in fit.params)
            and not fit.idata["sample_stats"]["diverging"].any()
        )
        assert fit.flags == ([] if good else ["not_converged"])
    assert sum(bool(fit.flags) for fit in fits) <= 2


def test_a_short_run_is_flagged(redstart):
    fit = ss.fit(redstart, "ouss", "bayes", draws=30, seed=1)
    assert fit.flags == ["not_converged"]
    assert fit.idata["posterior"].sizes["draw"] == 30


def test_the_seed_repeats_a_fit(posterior, replicated):
    again = ss.fit(replicated, "ouss", "bayes", seed=posterior.seed)
    assert again.idata["posterior"]["X"].equals(posterior.idata["posterior"]["X"])


@pytest.mark.slow
@pytest.mark.everywhere
def test_latent_and_marginal_models_have_the_same_posterior(posterior, replicated):
    names = [*posterior.params, "X"]
    sampler = Sampler(ss.to_pymc("ouss", replicated, "latent"), names)
    latent = sampler.run(Settings(2000, 1000, 4, 0.9), np.random.default_rng(1)).posterior
    marginal = group(posterior.idata, "posterior")[names]
    centre = marginal.mean(("chain", "draw"))
    for moment in (lambda draws: draws, lambda draws: abs(draws - centre)):
        one, other = moment(latent), moment(marginal)
        difference = one.mean(("chain", "draw")) - other.mean(("chain", "draw"))
        for name in names:
            error = np.hypot(az.mcse(one[[name]])[name], az.mcse(other[[name]])[name])
            assert (abs(difference[name]) < 4.5 * error).all(), name


def test_egss_posterior_matches_quadrature(redstart):
    """The sampler's change of coordinates must leave the documented priors as they are."""
    fit, scales = ss.fit(redstart, "egss", "bayes", draws=4000, seed=1), scales_of(redstart)
    t, y = redstart.time - redstart.time[0], redstart.log_abundance
    of_means = 25 * scales.spread**2 + np.outer(t, t) * (20 * scales.spread / scales.span) ** 2
    grid = np.arange(0.005, 1.2, 0.01)
    density = np.array(
        [
            dense.normal(y - y.mean(), of_means + s * np.minimum.outer(t, t) + e * np.eye(30))
            - (s + e) / scales.change
            for s in grid
            for e in grid
        ]
    ).reshape(grid.size, -1)
    weights = np.exp(density - logsumexp(density))
    for axis, name in enumerate(["tau2", "sigma2"]):
        mean = float(fit.idata["posterior"][name].mean())
        assert mean == pytest.approx(weights.sum(axis=axis) @ grid, abs=0.008)


def test_pointwise_log_likelihood_conditions_on_all_other_rows(posterior, replicated):
    params = {name: float(posterior.idata["posterior"][name][2, 7]) for name in posterior.params}
    y, mean, covariance = dense.moments(posterior.model, replicated, params)
    precision = np.linalg.inv(covariance)
    diagonal = np.diag(precision)
    expected = norm.logpdf(precision @ (y - mean) / diagonal, 0, diagonal**-0.5)
    assert posterior.idata["log_likelihood"]["y"][2, 7].to_numpy() == pytest.approx(expected)
    loo = az.loo(posterior.idata, pointwise=True)
    assert float(loo.pareto_k.max()) < 0.7


def test_states_agree_with_the_drawn_paths(posterior):
    table = ss.states(posterior, level=0.8)
    drawn = posterior.idata["posterior"]["X"].quantile([0.1, 0.5, 0.9], ("chain", "draw"))
    assert np.log(table[["lower", "estimate", "upper"]].T.to_numpy()) == pytest.approx(
        drawn.to_numpy(), abs=0.03
    )


@pytest.mark.parametrize("form", ["latent", "marginal"])
@pytest.mark.slow
@pytest.mark.everywhere
def test_pymc_predicts_from_the_fits_draws(posterior, replicated, form):
    with ss.to_pymc("ouss", replicated, form):
        drawn = pm.sample_posterior_predictive(posterior.idata, random_seed=1, progressbar=False)
    mean = drawn["posterior_predictive"]["y"].mean(("chain", "draw")).to_numpy()
    expected = posterior.idata["posterior_predictive"]["y"].mean(("chain", "draw")).to_numpy()
    if form == "marginal":  # a new population, not this one counted again
        expected = np.full(62, posterior.params["mu"])
    assert mean == pytest.approx(expected, abs=0.06)


@pytest.mark.slow
@pytest.mark.everywhere
def test_own_priors_replace_the_defaults_and_can_be_shared(redstart, tmp_path):
    narrow = pm.Gamma.dist(mu=0.3, sigma=0.003)
    priors = {"tau2": narrow, "sigma2": narrow, "a": pm.Normal.dist(1, 0.01)}
    fit = ss.fit(redstart, "gss", "map", priors=priors)
    assert [fit.params[name] for name in priors] == pytest.approx([0.3, 0.3, 1], rel=0.01)
    drawn = ss.fit(redstart, "gss", "bayes", priors=priors, seed=1)
    assert drawn.params == pytest.approx(fit.params, rel=0.02)
    assert drawn.se["tau2"] == pytest.approx(fit.se["tau2"], rel=0.1)
    assert ss.forecast(fit, seed=1).to_numpy() == pytest.approx(
        ss.forecast(drawn, seed=1).to_numpy(), rel=0.05
    )
    for each in (fit, drawn):
        kept = assert_survives(each, tmp_path)._priors
        assert ss.fit(redstart, "gss", "map", priors=kept).params == pytest.approx(fit.params)


@pytest.mark.parametrize("model", ["egss", "ouss"])
def test_default_priors_ignore_units(replicated, model):
    scaled = ss.Observations(replicated.time * 365, replicated.abundance * 1000)
    one, other = (ss.fit(data, model, "map").params for data in (replicated, scaled))
    for name, value in other.items():
        is_level = name == "x0" or (name == "mu" and model == "ouss")
        back = value - np.log(1000) if is_level else value * (1 if name == "tau2" else 365)
        assert back == pytest.approx(one[name], rel=1e-3)


@pytest.mark.parametrize(
    ("example", "model"), [("redstart", "gss"), ("elk_grand_teton", "ouss"), ("redstart", "egss")]
)
@pytest.mark.slow
@pytest.mark.everywhere
def test_map_with_flat_priors_is_ml_edges_and_modes_included(example, model):
    ml = ss.fit(f"example:{example}", model, "ml")
    found = ss.fit(f"example:{example}", model, "map", priors="flat")
    assert found.params == pytest.approx(ml.params, rel=2e-3, abs=0)
    assert found.flags == ml.flags
    assert list(found.modes["loglik"]) == pytest.approx(list(ml.modes["loglik"]), abs=1e-5)


def test_leave_future_out_matches_refitting_at_each_time(posterior, replicated):
    scores, _, flags = one_step_scores(posterior, 27, np.random.default_rng(1))
    assert not flags
    for score, time in zip(scores, range(27, 31), strict=True):
        past, more = (
            ss.Observations(replicated.time[keep], replicated.abundance[keep])
            for keep in (replicated.time < time, replicated.time <= time)
        )
        draws = ss.fit(past, "ouss", "bayes", seed=2).idata["posterior"]
        values = [
            {name: float(draws[name][i % 4, i]) for name in posterior.params}
            for i in range(0, 1000, 3)
        ]
        model = posterior.model
        ratios = [dense.loglik(model, more, p) - dense.loglik(model, past, p) for p in values]
        assert score == pytest.approx(logsumexp(ratios) - np.log(len(ratios)), abs=0.06)


@pytest.mark.slow
def test_predictive_comparison_prefers_the_true_model():
    params = {"mu": 3, "theta": 1.5, "beta2": 0.6, "tau2": 0.02}
    data = ss.simulate("ouss", params, range(60), seed=1)
    table = ss.compare(data, ["egpn", "ouss"], method="bayes", seed=1)
    assert list(table["model"]) == ["ouss", "egpn"]
    assert table["delta"][1] > table["delta_se"][1] > 0
