"""The parts of Laplace's method, each beside a dense or PyMC's own twin."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import bayes_ss as ss
from bayes_ss.engines.choice import bind
from bayes_ss.engines.general.precision import Arrangement
from bayes_ss.engines.general.sparsity import find_sparsity
from bayes_ss.graph.compat import UNCOMPILED, interpreted
from bayes_ss.graph.laplace.functions import function_of
from bayes_ss.spec.evaluation import complex_step
from tests.families import ROOT, series


def shuffled_band(size, width, border, rng):
    """Return a precision matrix with a band and some full rows, in a random order."""
    lags = abs(np.arange(size)[:, None] - np.arange(size))
    matrix = np.tril(rng.normal(size=(size, size)) * (lags <= width))
    matrix[:, : min(border, size)] = rng.normal(size=(size, min(border, size)))
    matrix = matrix + matrix.T
    matrix += np.diag(abs(matrix).sum(axis=1) + 1)
    order = rng.permutation(size)
    return matrix[np.ix_(order, order)]


@settings(max_examples=30, deadline=None, derandomize=True)
@given(st.integers(1, 150), st.integers(0, 4), st.integers(0, 3), st.integers(0, 99))
def test_a_sparse_precision_is_found_and_factored_as_a_dense_one(size, width, border, seed):
    rng = np.random.default_rng(seed)
    matrix = shuffled_band(size, width, border, rng)
    sparsity = find_sparsity(lambda directions: directions @ matrix, size, rng)
    rows, columns = sparsity.rows, sparsity.columns
    entries = (sparsity.directions @ matrix)[sparsity.colours[columns], rows]
    rebuilt = np.zeros_like(matrix)
    rebuilt[rows, columns] = rebuilt[columns, rows] = entries
    np.testing.assert_allclose(rebuilt, matrix, atol=1e-12)

    factor, inverse = Arrangement(sparsity).factor(entries), np.linalg.inv(matrix)
    assert 2 * factor.log_root_determinant == pytest.approx(np.linalg.slogdet(matrix)[1])
    np.testing.assert_allclose(factor.inverse_entries(), inverse[rows, columns], atol=1e-12)
    np.testing.assert_allclose(factor.solve(np.ones(size)), inverse.sum(axis=1), atol=1e-12)
    root = factor.deviations(np.eye(size))
    np.testing.assert_allclose(root @ root.T, inverse, atol=1e-12)
    assert Arrangement(sparsity).factor(-entries) is None


def test_a_long_chain_needs_three_directions():
    def multiply(directions):
        padded = np.pad(directions, ((0, 0), (1, 1)))
        return 3 * directions - padded[:, 2:] - padded[:, :-2]

    sparsity = find_sparsity(multiply, 5000, np.random.default_rng(0))
    assert len(sparsity.directions) == 3
    assert Arrangement(sparsity).width == 2


def test_numpy_evaluates_a_graph_as_pytensor_does():
    x, k = pt.matrix(), pt.lvector()
    is_positive = x > 0
    outputs = [
        (is_positive * k + is_positive + x[0]).sum(axis=0),
        pt.where(is_positive & (x < 1), k, x.T.sum(axis=1)) / k,
        pt.gammaln(k) * pt.sigmoid(x).max() * pt.softplus(x[1]) * k,
        pt.ones_like(x).T[:, None] * is_positive.all() + is_positive.sum() + k[0] / k[1],
        pt.zeros(3)[k % 2].inc(x[0]).cumsum() ** 2,
    ]
    point = {x: np.random.default_rng(1).normal(size=(2, 3)), k: np.array([2, 3, 5])}
    for ours, output in zip(function_of([x, k], outputs)(*point.values()), outputs, strict=True):
        np.testing.assert_allclose(
            ours, output.eval(point, mode=UNCOMPILED, on_unused_input="ignore"), rtol=1e-12
        )


@pytest.mark.slow
@pytest.mark.everywhere
@pytest.mark.parametrize("name", ["gss", "ricker_counts", "egss_student", "change_point"])
def test_the_density_is_pymcs_and_the_gradient_is_exact(name):
    engine = bind(ROOT / "models" / f"{name}.py", series())
    engine.prepare("ml")
    laplace = engine.likelihood._integral("ml").laplace
    density, split = laplace.density, laplace.density.split
    mode = laplace.mode(density.start)
    start = dict(zip(split.theta.names, complex_step(density.start.theta), strict=True))
    gradient = engine.likelihood._integral("ml").evaluate(start).gradient

    built = split.built
    logp = built.logp([*split.states, *built.observed_RVs, *built.potentials])
    point = built.initial_point(random_seed=0) | split.point_of(mode.latent)
    assert mode.value == pytest.approx(interpreted(built, [logp])(point)[0])
    assert density.values(mode.latent[None], mode.given)[0] == pytest.approx(mode.value)

    def moved(step):
        return laplace.mode(density.start._replace(theta=density.start.theta + step)).loglik

    steps = 1e-6 * np.eye(density.start.theta.size)
    differences = [(moved(step) - moved(-step)) / 2e-6 for step in steps]
    np.testing.assert_allclose(gradient, differences, rtol=1e-4, atol=1e-5)


def test_a_discrete_latent_variable_is_refused_by_name():
    with pm.Model() as built:
        true = pm.Poisson("N", pm.Exponential("rate", 0.1), shape=3)
        pm.Binomial("y", true, 0.5, observed=[1, 2, 3])
    with pytest.raises(ss.DataError, match=r"N in pm\.Model is discrete"):
        ss.fit(ss.Observations([1, 2, 3], [1, 2, 3]), built, "ml", latent=["N"])
