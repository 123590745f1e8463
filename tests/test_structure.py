"""Nothing above engines/ asks what family a model is of."""

import ast
import graphlib
from pathlib import Path

import pytest

import bayes_ss as ss
from bayes_ss.engines.binding import Binding
from bayes_ss.engines.choice import RECIPES
from bayes_ss.engines.engine import Engine
from bayes_ss.engines.likelihood import Likelihood, Marginal
from bayes_ss.spec.custom import CustomModel

PACKAGE = Path(ss.__file__).parent
ABOVE = ("inference", "analysis", "monitoring", "batches", "output", "cli")
# A design of sites is for the spatial model alone, so it may name that, but not test for it.
MAY_NAME = {"monitoring": {"Spatial"}}


def descendants(kind):
    return {each for child in kind.__subclasses__() for each in (child, *descendants(child))}


SERVING = {kind for base in (Binding, Marginal, Engine) for kind in descendants(base)} - {
    Likelihood
}


def is_ours(kind):
    return kind.__module__.startswith("bayes_ss.")


def questions(source, allowed=()):
    """Return each place that names a family, tests a class or reads a model's private parts."""
    models = {ss.Model, *filter(is_ours, descendants(ss.Model))}
    families = {each.__name__ for each in (*models - {ss.Model}, *SERVING)}
    private = {
        name for kind in models for name in (*vars(kind), *vars(kind).get("__annotations__", ()))
    }
    private = {name for name in private if name.startswith("_") and not name.startswith("__")}
    found = []
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.alias | ast.Name):
            name = node.name if isinstance(node, ast.alias) else node.id
            found += [name] * (name in {*families, "is_gaussian", "is_trend"} - set(allowed))
        elif isinstance(node, ast.Attribute) and getattr(node.value, "id", "") != "self":
            found += [node.attr] * (node.attr in private)
        elif isinstance(node, ast.Call) and getattr(node.func, "id", "") == "isinstance":
            found += ["isinstance"] * any(name in ast.unparse(node.args[1]) for name in families)
    return found


@pytest.mark.parametrize("folder", ABOVE)
def test_no_analysis_asks_the_family(folder):
    paths = sorted((PACKAGE / folder).rglob("*.py"))
    asked = {path.name: questions(path.read_text(), MAY_NAME.get(folder, ())) for path in paths}
    assert len(paths) > 1
    assert {name: each for name, each in asked.items() if each} == {}


@pytest.mark.parametrize(
    "line",
    [
        "fit.model._is_linear",
        f"from x import {CustomModel.__name__}",
        "type(engine) is GridEngine",
        "is_gaussian(model)",
        "isinstance(model, Spatial)",
    ],
)
def test_each_way_of_asking_is_caught(line):
    assert questions(line, ["Spatial"])


def test_every_class_that_serves_a_model_is_seen():
    assert {kind for recipe in RECIPES.values() for kind in recipe if kind} <= SERVING


def modules():
    """Return the syntax tree of each module, by its name."""
    paths = {
        path.relative_to(PACKAGE.parent).with_suffix(""): path for path in PACKAGE.rglob("*.py")
    }
    return {
        ".".join(name.parts).removesuffix(".__init__"): ast.parse(path.read_text())
        for name, path in paths.items()
    }


def test_no_files_import_each_other_in_a_circle():
    """Imports inside functions, and those for types alone, count too."""
    trees, imports = modules(), {}
    for name, tree in trees.items():
        imports[name] = set()
        for node in ast.walk(tree):
            if isinstance(node, ast.ImportFrom) and node.module in trees:
                inner = (f"{node.module}.{alias.name}" for alias in node.names)
                imports[name] |= {each if each in trees else node.module for each in inner}
    assert sum(map(len, imports.values())) > 1000
    graphlib.TopologicalSorter({name: x - {name} for name, x in imports.items()}).prepare()


def test_no_member_of_an_engine_only_raises():
    functions = [
        node
        for name, tree in modules().items()
        for node in ast.walk(tree)
        if name.startswith("bayes_ss.engines") and isinstance(node, ast.FunctionDef)
    ]
    assert len(functions) > 300
    only_raise = [
        x.name for x in functions if len(x.body) < 3 and isinstance(x.body[-1], ast.Raise)
    ]
    assert only_raise == []
