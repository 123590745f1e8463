"""What a release promises, as JSON: its names, options, keys and estimates.

To pin a new release, run ``python -m tests.release.recording FOLDER`` with that release installed.
The files of an earlier release are never rewritten.
"""

import contextlib
import dataclasses
import inspect
import io
import json
import sys
import tempfile
from pathlib import Path

import typer

import bayes_ss as ss
from bayes_ss.cli.app import app, run

MODEL_FILE = Path(__file__).parents[2] / "models" / "gss.py"
CASE_FILES = Path(__file__).parents[1] / "cases_files"
SEVERAL = ("spatial_small", "scheme")
LARKS = "example:scheme --series site --where species=lark"
COMMANDS = [
    "fit example:redstart --model gss --method ml",
    "fit example:redstart --model egss --interval bootstrap --resamples 20",
    "fit example:redstart --model egss --observation poisson",
    "fit example:spatial_small --model spatial --interval wald",
    "trend example:redstart --negligible 0.02",
    "density-test example:redstart --resamples 20",
    "compare example:redstart",
    "forecast example:redstart --steps 2",
    "forecast example:redstart --steps 2 --model ouss",
    "risk example:redstart --threshold 2 --horizon 3 --generation-length 4",
    "batch example:spatial_small --by site --trend -o {folder}/out.csv",
    "design sites --budget 48 --years 8 --side 4 --gamma 0.3 --rho 0.6 --sigma2 1 --tau2 0.1",
    "design replicates --budget 30 --param a=1 --param c=0.5 --param sigma2=1 --param tau2=1",
    "examples",
    "read example:colonies --series colony",
    "check example:redstart",
    "change-test example:redstart --resamples 20",
    "retrospective example:redstart --leave-out 2 --generation-length 4",
    "trend {cases}/known_cv.csv --cv cv",
    "fit {cases}/rain_and_wind.csv --model egss --growth rain --detection wind --interval wald",
    "fit example:colonies --series colony --interval wald",
    "trend example:colonies --series colony",
    "trend example:indices --series survey --se-log se_log --populations one",
    "check example:colonies --series colony",
    "compare example:indices --series survey --se-log se_log",
    "forecast example:colonies --series colony --steps 2",
    "risk example:colonies --series colony --horizon 3 --generation-length 4",
    "interactions example:predator_prey --series columns --error none",
    f"index {LARKS} --group habitat --horizon 3 --generation-length 4",
    f"trend {LARKS} --model index",
    "trend example:spatial_small --model spatial",
]
SAMPLING_COMMANDS = [
    "fit example:redstart --model gss --method map",
    "fit example:redstart --model gss --method bayes",
    "fit example:redstart --model gss --method clone",
    "diagnose example:redstart --model gss",
    "side-by-side example:redstart --model gss",
    "compare example:redstart --model egss --model ouss --method bayes",
    "report example:redstart -o {folder}/page.html",
]


def arguments_of(function):
    """Return each argument's name, kind and default."""
    return [
        [name, each.kind.name, None if each.default is each.empty else repr(each.default)]
        for name, each in inspect.signature(function).parameters.items()
        if not name.startswith("_")
    ]


def interface():
    """Return the arguments of each public function, and the attributes of each class."""
    named = {name: getattr(ss, name) for name in ss.__all__}
    named |= {f"plot.{name}": getattr(ss.plot, name) for name in ss.plot.__all__}
    found = {}
    for name, each in named.items():
        found[name] = {"arguments": [], "attributes": []}
        if inspect.isclass(each) and issubclass(each, Exception):
            found[name]["attributes"] = [base.__name__ for base in each.__mro__]
        elif inspect.isclass(each):
            fields = dataclasses.fields(each) if dataclasses.is_dataclass(each) else ()
            attributes = {*dir(each), *(field.name for field in fields)}
            found[name]["attributes"] = sorted(x for x in attributes if not x.startswith("_"))
            found[name]["arguments"] = arguments_of(each)
        elif callable(each):
            found[name]["arguments"] = arguments_of(each)
    return found


def options(command=None, words=()):
    """Return each command's options, with whether each is required and takes a value."""
    command = command or typer.main.get_command(app)
    found = {
        " ".join([*words, spelling]): [bool(each.required), not getattr(each, "is_flag", False)]
        for each in command.params
        for spelling in (*each.opts, *each.secondary_opts)
    }
    for name, inner in getattr(command, "commands", {}).items():
        found |= options(inner, (*words, name))
    return found


def keys_of(value, path=""):
    """Return the path of every key of a JSON value."""
    if isinstance(value, list):
        return {key for each in value for key in keys_of(each, f"{path}[]")}
    if isinstance(value, dict):
        paths = {f"{path}.{name}": each for name, each in value.items()}
        return {*paths, *(key for inner, each in paths.items() for key in keys_of(each, inner))}
    return set()


def json_keys(line):
    """Run a command, and return the keys that it prints."""
    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stdout(io.StringIO()) as out:
        words = [word.format(folder=folder, cases=CASE_FILES) for word in line.split()]
        with contextlib.suppress(SystemExit):
            run([*words, "--seed", "1", "--json"])
    return sorted(keys_of(json.loads(out.getvalue())))


def cases():
    """Yield the example, model, method and options of each fit that is pinned."""
    for number, example in enumerate(
        ss.examples().index.difference([*TABLES, *SEVERAL], sort=False)
    ):
        for model in ("egoe", "egpn", "egss", "gss", "ouss"):
            for method in ("reml", "ml", "differences", "map"):
                yield example, model, method, {}
        for model in ("gss", "ouss"):
            yield example, model, "reml", {"stationary": False}
        yield example, "gss", "ml", {"observation": "poisson"}
        yield example, "egss", "ml", {"observation": "negbin"}
        nonlinear = ("ricker", "beverton-holt", "theta-ricker", "hassell")[number % 4]
        yield example, nonlinear, "ml", {"fixed": {"tau2": 0.05}}
        yield example, "ricker", "ml", {"observation": "poisson"}
    yield "replicated_example", "gss", "reml", {"shared_error": True}
    yield "replicated_example", "gss", "reml2010", {}
    for method in ("reml", "ml"):
        yield "spatial_small", "spatial", method, {}
    for method in ("bayes", "clone"):
        yield "replicated_example", "gss", method, {}
    yield "redstart", "gss", "bayes", {"observation": "poisson"}
    yield "replicated_example", "model file", "bayes", {}
    yield "site counts", "spatial", "bayes", {"observation": "poisson", "fixed": SITE_SHAPES}
    yield from cases_with_terms_or_several_series()


def cases_with_terms_or_several_series():
    for method in ("reml", "ml"):
        yield "known errors", "egss", method, {}
        yield "rain and wind", "ouss", method, {"growth": "rain", "detection": ["wind", "method"]}
        yield "seasons", "egss", method, {"season": 2}
        yield "redstart", "egss", method, {"change_point": 1980}
        yield "redstart", "smooth-trend", method, {}
        yield "redstart", "trending-ouss", method, {}
        yield "colonies", "joint", method, {}
    yield "redstart", "egss", "ml", {"observation": "student"}
    yield "biomass", "egss", "ml", {"observation": "tweedie"}
    yield "colonies", {"drift": "pooled", "noise": "correlated"}, "reml", {}
    yield "indices", {"populations": "one", "error": "unequal"}, "reml", {}
    yield "predator_prey", {"interactions": "full", "error": "none"}, "reml", {}
    for observation in ("poisson", "negbin"):
        yield "larks", "index", "map", {"observation": observation}


# The file, and how to read it, for each case that is no example of one series.
TABLES = {
    "known errors": (CASE_FILES / "known_cv.csv", {"cv": "cv"}),
    "rain and wind": (CASE_FILES / "rain_and_wind.csv", {"covariates": ["rain", "wind", "method"]}),
    "seasons": (CASE_FILES / "monthly_seasonal.csv", {}),
    "biomass": (CASE_FILES / "biomass_with_zero.csv", {}),
    "colonies": ("example:colonies", {"series": "colony"}),
    "indices": ("example:indices", {"series": "survey", "se_log": "se_log"}),
    "predator_prey": ("example:predator_prey", {"series": True}),
    "larks": ("example:scheme", {"series": "site", "where": {"species": "lark"}}),
}
SITE_SHAPES = {"gamma": 0.3, "rho": 0.6, "sigma2": 0.2, "sigma2_trend": 0.0, "sigma2_level": 0.3}


def estimates(example, model, method, options):
    """Return a fit's numbers, or the kind of error that stops it."""
    data = f"example:{example}"
    if example == "site counts":
        frame = ss.example("spatial_small").to_frame()
        data = frame.assign(abundance=frame["abundance"].round())
    elif example in TABLES:
        source, reading = TABLES[example]
        data = ss.read(source, **reading)
    if model == "model file":
        model = MODEL_FILE
    elif isinstance(model, dict):
        model = ss.Joint(**model)
    try:
        fit = ss.fit(data, model, method, seed=1, **options)
    except (ss.DataError, ss.EstimationError) as error:
        return {"error": type(error).__name__}
    numbers = {"params": fit.params, "se": {name: fit.se[name] for name in fit.params}}
    rounded = {
        key: {n: float(f"{x:.7g}") for n, x in each.items()} for key, each in numbers.items()
    }
    return {"loglik": round(fit.loglik, 7), "n": fit.n, "flags": fit.flags, **rounded}


def write(path, entries):
    """Write a line for each entry."""
    lines = (f"{json.dumps(key)}: {json.dumps(value)}" for key, value in entries.items())
    path.write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    target = Path(sys.argv[1])
    target.mkdir(exist_ok=True)
    write(target / "interface.json", interface())
    write(target / "options.json", options())
    write(target / "keys.json", {line: json_keys(line) for line in COMMANDS + SAMPLING_COMMANDS})
    write(target / "estimates.json", {json.dumps(case): estimates(*case) for case in cases()})
