"""The compiled densities of sites equal the NumPy one and those of the PyMC models."""

import numpy as np
import pytest

import bayes_ss as ss
from bayes_ss.engines.choice import bind
from bayes_ss.graph.compat import interpreted
from bayes_ss.spec.evaluation import complex_step
from bayes_ss.spec.sites.model import with_range
from tests.engines.test_spatial import FULL, START
from tests.graph.test_traced import assert_same_density
from tests.reference import dense_sites as twin

TRUTH = FULL | START | {"omega": 0.5}


def survey(model, replicates=1, empty=()):
    sites = twin.random_sites(5, 1, 3, covariate=np.linspace(-1, 2, 5))
    times = np.repeat([0, 1, 2, 4, 5, 6], replicates)
    params = {name: (TRUTH | {"dispersion": 0.2})[name] for name in model.free}
    data = ss.simulate(model, params, times, 1, sites=sites)
    cells = data.site_index * 6 + data.time_index
    return bind(model, twin.thinned(data, ~np.isin(cells, empty)))


@pytest.mark.parametrize("edges", [{}, {"gamma": 1.0, "sigma2_trend": 0.0}, {"gamma": 1e-3}])
@pytest.mark.parametrize("kind", ["given", "ml", "reml"])
@pytest.mark.parametrize(
    ("stationary", "replicates", "empty"), [(True, 1, ()), (False, 2, (3, 14))]
)
def test_the_compiled_likelihood_is_numpys(stationary, replicates, empty, kind, edges):
    engine = survey(ss.Spatial(stationary), replicates, empty)
    means = engine.binding.means * (kind != "given")
    given = with_range({n: (TRUTH | edges)[n] for n in engine.model.free if n not in means})
    values = dict(zip(given, complex_step(np.array(list(given.values()))), strict=True))
    found = engine.binding.separable.evaluate(values, means, kind == "reml")
    expected = engine.binding.density.evaluate(engine.binding.y, values, means, kind == "reml")
    assert found.loglik == pytest.approx(expected.loglik, rel=1e-9)
    assert found.gradient == pytest.approx(expected.gradient, rel=1e-5, abs=1e-6)
    assert found.means == pytest.approx(expected.means, rel=1e-6)
    assert found.root @ found.root.T == pytest.approx(expected.root @ expected.root.T, rel=1e-5)


def test_compiled_paths_have_the_kriged_law():
    """A path is linear in its normals, so each in turn gives a column of a root."""
    engine = survey(ss.Spatial(False), 2, (3, 14))
    values, normals = with_range(TRUTH), np.eye(91, 90, -1).reshape(91, 3, 5, 6)
    states, effects = map(
        np.array, zip(*engine.binding.separable.draws_given([values] * 91, normals), strict=True)
    )
    draws = {name: np.array([x]) for name, x in TRUTH.items()}
    law = engine.marginal.states(draws, engine.data.times, "smoothed")
    assert pytest.approx(law[0][0]) == states[0].T
    assert pytest.approx(law[1][0]) == np.sum((states - states[0]) ** 2, axis=0).T
    assert TRUTH["r"] + effects[0, :, 1] == pytest.approx(engine.site_effects.trends(TRUTH)[0][0])


def test_the_marginal_is_pymcs():
    engine = survey(ss.Spatial(False), empty=(7,))
    target, built = engine.target("marginal", None), engine.pymc_model("marginal", None, 3)
    assert_same_density(target.sampler(3), built, target.traced.centre)


@pytest.mark.parametrize(
    "model",
    [
        ss.Spatial(observation="poisson"),
        ss.Spatial(False, {"rho": 0.6}, observation="negbin"),
    ],
    ids=repr,
)
@pytest.mark.slow
def test_counts_have_pymcs_density_in_other_coordinates(model):
    data = survey(model, 2, (3, 14)).data
    engine = bind(model, data._with_abundance(data.abundance * (data.site_index != 1)))
    target, built = engine.target("latent", None), engine.pymc_model("latent", None, 1)
    sampler, shared, size = target.sampler(1), target.traced.centre.size, target.path_size
    at = np.r_[target.traced.centre, np.zeros(size)]
    at += np.random.default_rng(1).normal(0, 0.3, at.size)

    # The Jacobian is that of the parameters and of the two effects: the shocks are PyMC's own.
    moving = np.r_[:shared, at.size - 10 : at.size]
    moves = 1e-5 * np.eye(at.size)[moving]
    drawn = target.read(np.r_[[at], at + moves, at - moves][None]).isel(chain=0)
    theirs = {}
    for variable in built.free_RVs[:shared]:
        value, transform = drawn[variable.name].to_numpy(), built.rvs_to_transforms[variable]
        if transform is not None:
            value = transform.forward(value, *variable.owner.inputs).eval(mode="FAST_COMPILE")
        theirs[built.rvs_to_values[variable].name] = value
    for name, effect in ("level", "level"), ("trend", "eta"):
        theirs[f"{name}_shocks"] = (drawn[effect] / np.sqrt(drawn[f"sigma2_{name}"])).to_numpy()
    up, down = np.split(np.column_stack(list(theirs.values()))[1:], 2)
    shocks = at[shared:-10].reshape(5, -1)
    point = {name: x[0] for name, x in theirs.items()}
    point |= {"shocks": shocks[:, 1:].T, "start_shocks": shocks[:, 0]}
    outputs = [built.logp(), *built.replace_rvs_by_values([built["X"]])]
    logp, states = interpreted(built, outputs)(point)
    assert drawn["X"][0].to_numpy() == pytest.approx(states)
    assert sampler.density(at)[0] == pytest.approx(logp + np.linalg.slogdet((up - down) / 2e-5)[1])

    cloned, at = target.sampler(2), np.r_[at, at[shared:][::-1]]
    rises = [cloned.density(at + x)[0] - cloned.density(at - x)[0] for x in 1e-6 * np.eye(at.size)]
    assert cloned.density(at)[1] == pytest.approx(np.divide(rises, 2e-6), rel=1e-5, abs=1e-5)
