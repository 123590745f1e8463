"""A sampled fit of every engine, as PyMC and ArviZ see it."""

import warnings

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import pytest
import xarray as xr
from scipy import stats

import bayes_ss as ss
from bayes_ss.graph.compat import ARVIZ_1, UNCOMPILED, group, groups_of, inference_data
from tests.families import FAMILIES, ROOT, SHAPES, in_groups, sampled, series, several, sites
from tests.round_trip import assert_survives

SHORT = {"draws": 100, "tune": 150, "chains": 2, "seed": 1}
SAMPLE = ("chain", "draw")


def quietly():
    """Return new options each time, since PyMC adds to them."""
    return {"progressbar": False, "compile_kwargs": {"mode": UNCOMPILED}}


def sites_with_a_gap():
    frame = sites().to_frame()
    return ss.read(frame[frame["time"] != 4], site="site")


# Those whose latent form has free variables that the families do not show.
OTHERS = {
    "shared error": (series, ss.GSS(shared_error=True)),
    "smooth trend": (series, "smooth-trend"),
    "pooled drifts": (several, ss.Joint(drift="pooled", noise="correlated")),
    "a year without sites": (sites_with_a_gap, ss.Spatial(fixed={"tau2": SHAPES["tau2"]})),
    "non-centred file": (series, ROOT / "models" / "egss.py"),
}
CASES = {name: family[1:] for name, family in FAMILIES.items()} | OTHERS


def thinned(draws):
    return (
        draws.isel(draw=slice(None, None, draws.sizes["draw"] * draws.sizes["chain"] // 200))
        if "draw" in draws.dims
        else draws
    )


def assert_at_home(fit, built):
    """Hold what PyMC makes of a fit's draws to what the fit has."""
    idata = inference_data({n: thinned(x) for n, x in groups_of(fit.idata).items()})
    ours = group(idata, "posterior_predictive")["y"]
    assert {each.name for each in built.free_RVs} <= set(group(idata, "posterior"))
    drawn = pm.sample_posterior_predictive(idata, built, random_seed=1, **quietly())
    theirs = group(drawn, "posterior_predictive")["y"].to_numpy().reshape(ours.shape)
    scaled = np.array([ours, theirs], float)
    spreads = [abs(x - np.median(x, axis=(0, 1))).mean() for x in scaled]
    assert spreads[1] == pytest.approx(spreads[0], rel=0.08)
    assert abs(np.diff(np.mean(scaled, axis=(1, 2)), axis=0)).mean() < 0.2 * spreads[0]

    # This runs the whole latent form from its free variables, which must give back the states.
    theirs = pm.compute_log_likelihood(idata, model=built, extend_inferencedata=False, **quietly())
    assert np.isfinite(theirs["y"]).all()
    if built["X"] in built.deterministics and fit.model.name != "index":
        free = group(idata, "posterior")[[each.name for each in built.free_RVs]]
        states = pm.compute_deterministics(free, var_names=["X"], model=built, **quietly())
        np.testing.assert_allclose(states["X"], group(idata, "posterior")["X"], atol=1e-5)


def assert_arviz_reads(fit):
    names = [name for name in fit.model.free if name in group(fit.idata, "posterior")]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of the shortness of these chains
        assert list(az.summary(fit.idata, var_names=names).index) == names
        loo = az.loo(fit.idata, pointwise=True)
        assert loo.pareto_k.size == fit.n
        assert np.isfinite(loo.elpd if ARVIZ_1 else loo.elpd_loo)
        if ARVIZ_1:
            az.plot_ppc_dist(fit.idata, num_samples=3, backend="matplotlib")
        else:
            az.plot_ppc(fit.idata, num_pp_samples=3, mean=False)
    assert plt.gcf().axes[0].has_data()
    plt.close("all")


@pytest.mark.slow
@pytest.mark.parametrize("name", [*in_groups(FAMILIES, pytest.mark.everywhere), *OTHERS])
def test_every_engine_is_at_home_in_pymc_and_arviz(name):
    make_data, model = CASES[name]
    fit = sampled(name) if name in FAMILIES else ss.fit(make_data(), model, "bayes", **SHORT)
    assert_at_home(fit, ss.to_pymc(model, make_data()))
    assert_arviz_reads(fit)
    statistics = group(fit.idata, "sample_stats")
    assert {"lp", "tree_depth", "acceptance_rate", "diverging", "energy"} <= set(statistics)
    assert statistics.attrs["inference_library"] == "nutpie"
    assert len(group(fit.idata, "log_prior")) == len(fit.model.free)


@pytest.fixture(scope="module")
def redstart_fit():
    return ss.fit("example:redstart", "gss", "bayes", seed=1)


@pytest.mark.slow
@pytest.mark.xdist_group("redstart_fit")
def test_the_same_seed_in_pymc_predicts_with_the_right_spread(redstart_fit):
    posterior = group(redstart_fit.idata, "posterior")
    expected = np.sqrt(posterior["X"].var(SAMPLE) + posterior["tau2"].mean())
    built = ss.to_pymc("gss", "example:redstart")
    drawn = pm.sample_posterior_predictive(redstart_fit.idata, built, random_seed=1, **quietly())
    spread = group(drawn, "posterior_predictive")["y"].std(SAMPLE)
    np.testing.assert_allclose(spread, expected, rtol=0.06)


@pytest.mark.slow
@pytest.mark.xdist_group("redstart_fit")
def test_the_prior_and_the_joint_likelihood_give_the_sensitivity(redstart_fit, tmp_path):
    groups = groups_of(assert_survives(redstart_fit, tmp_path).idata)
    draw = groups["posterior"].isel(chain=1, draw=7)
    params = {name: float(draw[name]) for name in redstart_fit.params}
    joint = groups["joint_log_likelihood"]["joint"][1, 7]
    assert joint == pytest.approx(ss.loglik("gss", "example:redstart", params))
    change = np.mean(np.diff(redstart_fit.data.log_abundance) ** 2)
    prior = groups["log_prior"]["tau2"][1, 7]
    assert prior == pytest.approx(stats.expon.logpdf(params["tau2"], scale=change))
    assert groups["posterior"].attrs["modeling_interface"] == "bayes-ss"

    whole = inference_data(groups | {"log_likelihood": groups["joint_log_likelihood"]})
    if ARVIZ_1:
        sensitivity = az.psense(whole, var_names=["c"], group="likelihood")
    else:
        sensitivity = az.psens(whole, var_names=["c", "tau2"], component="likelihood")
    assert float(sensitivity["c"]) == pytest.approx(0.17, abs=0.04)


@pytest.mark.slow
def test_a_cloned_fit_says_so_and_cannot_be_scored(tmp_path):
    cloned = ss.fit("example:redstart", "egpn", "clone", clones=[1, 4], **SHORT)
    idata = assert_survives(cloned, tmp_path).idata
    assert group(idata, "posterior").attrs["clones"] == 4
    assert "no posterior" in group(idata, "posterior").attrs["warning"]
    with pytest.raises((TypeError, KeyError, AttributeError), match=r"log.likelihood"):
        az.loo(idata)


@pytest.mark.slow
def test_a_model_with_data_and_named_dimensions_keeps_its_states():
    def build(data, clones=1):
        with pm.Model(coords={"clone": range(clones), "year": data.times}) as model:
            elapsed = pm.Data("elapsed", data.times - data.times[0], dims="year")
            line = pm.Normal("level", 3, 2) + pm.Normal("slope", 0, 0.1) * elapsed
            X = pm.Normal("X", line, pm.HalfNormal("scatter", 1), dims=("clone", "year"))
            counts = np.tile(data.abundance, (clones, 1))
            pm.Poisson("y", pm.math.exp(X[:, data.time_index]), observed=counts)
        return model

    fit = ss.fit(data := series(), build, "bayes", **SHORT)
    assert_at_home(fit, ss.to_pymc(build, data))
    states = group(fit.idata, "posterior")["X"].isel(time=xr.DataArray(data.time_index))
    expected = stats.poisson.logpmf(data.abundance, np.exp(states))
    np.testing.assert_allclose(group(fit.idata, "log_likelihood")["y"], expected)


@pytest.mark.slow
def test_the_pymc_backend_has_the_same_posterior(redstart_fit, monkeypatch):
    monkeypatch.delattr("bayes_ss.graph.nuts.traced_scalar.traced_marginal")
    through_pymc = ss.fit("example:redstart", "gss", "bayes", backend="pymc", seed=2)
    for name, median in redstart_fit.params.items():
        assert through_pymc.params[name] == pytest.approx(median, abs=0.2 * redstart_fit.se[name])


def test_a_backend_is_only_for_sampling():
    with pytest.raises(ss.DataError, match="takes no backend"):
        ss.fit("example:redstart", "gss", "ml", backend="pymc")
    with pytest.raises(ss.DataError, match="pymc"):
        ss.fit("example:redstart", "gss", "bayes", backend="stan")
