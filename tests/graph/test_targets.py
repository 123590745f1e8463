"""What every target of the sampler promises."""

import subprocess
import sys

import pymc as pm
import pytest

import bayes_ss as ss
from bayes_ss.engines.choice import bind
from bayes_ss.graph.compat import interpreted
from bayes_ss.graph.nuts import pymc_targets
from tests.graph.test_traced import SURVEYS
from tests.graph.test_traced_sites import survey

VALUES = {"mu": 2.4, "theta": 0.6, "beta2": 0.3, "tau2": 1e-3}


@pytest.fixture
def no_compiling(monkeypatch):
    monkeypatch.setattr(pymc_targets, "Sampler", lambda *arguments, **options: None)
    monkeypatch.setattr(pymc_targets, "_compiled", {})


def values_at(built, names, point):
    outputs = built.replace_rvs_by_values([built[name] for name in names])
    return dict(zip(names, map(float, interpreted(built, outputs)(point)), strict=True))


def test_naming_a_target_imports_no_sampler():
    script = """
import sys, bayes_ss.graph.nuts.target
print(sorted({"arviz", "nutpie", "pymc", "pytensor", "xarray"} & set(sys.modules)))
"""
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "[]"


@pytest.mark.parametrize("form", ["marginal", "latent"])
def test_a_recorded_target_starts_at_the_values(form):
    target = bind(ss.OUSS(), SURVEYS).target(form, None)
    draws = target.read(target.start_near(VALUES)[None, None])
    assert {name: draws[name].item() for name in VALUES} == pytest.approx(VALUES)


def test_a_compiled_marginal_starts_at_the_values(no_compiling):
    target = bind(ss.OUSS(), SURVEYS).target("marginal", {"tau2": pm.Exponential.dist(5)})
    point = {"position": target.start_near(VALUES)}
    assert values_at(target._build(), VALUES, point) == pytest.approx(VALUES)


def test_the_compiled_marginal_of_sites_starts_at_the_values(no_compiling):
    engine, priors = survey(ss.Spatial(False)), {"tau2": pm.Exponential.dist(5)}
    built = engine.pymc_model("marginal", priors, 1)
    values = {variable.name: 0.1 + 0.01 * i for i, variable in enumerate(built.free_RVs)}
    start = engine.target("marginal", priors).start_near(values)
    point = {variable.name: x for variable, x in zip(built.value_vars, start, strict=True)}
    assert values_at(built, values, point) == pytest.approx(values)
