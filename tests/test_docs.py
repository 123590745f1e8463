import doctest
import inspect
import re
import shlex
import shutil
from pathlib import Path

import matplotlib.pyplot as plt
import pytest
import typer

import bayes_ss as ss
from bayes_ss.cli.app import app
from bayes_ss.cli.help import COMMANDS, EXAMPLES
from bayes_ss.inference.flags import FLAGS

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CHANGELOG.md", *sorted((ROOT / "docs").glob("*.md"))]
PUBLIC = {name: getattr(ss, name) for name in ss.__all__ if callable(getattr(ss, name))}
PUBLIC |= {f"plot.{name}": getattr(ss.plot, name) for name in ss.plot.__all__}


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    plt.close("all")


def blocks(page, kind):
    return re.findall(rf"```{kind}\n(.*?)```", page.read_text(), re.DOTALL)


@pytest.mark.xdist_group("sampling")
@pytest.mark.parametrize("page", [x for x in PAGES if blocks(x, "python")], ids=lambda x: x.name)
@pytest.mark.slow
def test_examples_run(page):
    exec("\n".join(blocks(page, "python")), {})


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_resolve(page):
    for target, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text()):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", linked.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w ]", "", h.lower()).replace(" ", "-") for h in headings]


def test_every_flag_and_public_name_is_documented():
    flags, reference = ((ROOT / "docs" / name).read_text() for name in ("flags.md", "reference.md"))
    assert [flag for flag in FLAGS if f"`{flag}`" not in flags] == []
    assert [name for name in PUBLIC if not re.search(rf"`{name}[`(]", reference)] == []
    assert [name for name, each in PUBLIC.items() if not each.__doc__] == []


@pytest.mark.parametrize(
    "name", [n for n, x in PUBLIC.items() if not inspect.isclass(x) or ">>>" in x.__doc__]
)
@pytest.mark.slow
def test_every_public_function_has_an_example_that_runs(name):
    test = doctest.DocTestParser().get_doctest(PUBLIC[name].__doc__, {"ss": ss}, name, None, 0)
    failed, tried = doctest.DocTestRunner().run(test)
    assert (failed, tried > 0) == (0, True)


@pytest.mark.parametrize(
    "page",
    [
        ROOT / "README.md",
        ROOT / "docs/tutorial.md",
        *(
            pytest.param(ROOT / f"docs/{name}.md", marks=pytest.mark.slow)
            for name in ("design", "several", "indices")
        ),
    ],
    ids=lambda page: page.name,
)
@pytest.mark.slow
def test_commands_run_and_print_what_is_shown(command, page):
    shutil.copy(ROOT / "docs/herons.csv", ".")
    steps = re.findall(
        r"```console\n(bayes-ss [^`]*)```(?:\n\n```text\n([^`]*))?", page.read_text()
    )
    assert steps
    for lines, shown in steps:
        for line in lines.splitlines():
            status, out, err = command(*shlex.split(line)[1:])
            assert status == 2 * shown.startswith("Error"), err
        assert " ".join(shown.split()) in " ".join((out + err).split())


@pytest.mark.slow
def test_the_guide_gives_a_model_in_one_file(command):
    code = blocks(ROOT / "docs/extending.md", "python")[0]
    Path("delayed.py").write_text(code[: code.index("ss.compare")])
    for words in (["fit", "--interval", "wald"], ["trend"], ["forecast"]):
        status, out, _ = command(*words, "example:bobcat_maine", "--model", "delayed.py")
        assert (status, "delayed" in out) == (0, True)


def test_help_begins_with_an_example_and_lists_every_command_and_option(command):
    group = typer.main.get_command(app)
    listed = command("--help")[1]
    assert listed.startswith("Example: bayes-ss report")
    for name, each in group.commands.items():
        assert f"\n  {name} " in listed
        text = command(name, "--help")[1]
        assert text.startswith(f"Example: bayes-ss {name}")
        options = [x for own in each.params for x in own.opts if x.startswith("--")]
        assert [x for x in options if x not in text] == []
    assert sorted(EXAMPLES) == sorted(["bayes-ss", *(x for y in COMMANDS.values() for x in y)])


@pytest.mark.slow
@pytest.mark.parametrize("line", sorted(set(EXAMPLES.values())))
def test_the_example_of_each_command_runs(command, line):
    status, out, _ = command(*line.split())
    assert (status, bool(out)) == (0, True)


def test_rounding_in_an_explosive_corner_does_not_pass_for_the_maximum():
    code, names = blocks(ROOT / "docs/extending.md", "python")[0], {}
    exec(code[: code.index("ss.compare")], names)
    model, corner = names["Delayed"](), {"c1": 1.99, "c2": 0.99, "sigma2": 0.0138, "tau2": 0.4667}
    with pytest.raises(ss.EstimationError, match="lost to rounding"):
        ss.loglik(model, "example:bobcat_maine", corner | {"x0": 5.8, "mu": 5.8}, "reml")
    fit = ss.fit("example:bobcat_maine", model)
    ss.profile(fit, "c2", values=[0.9, 0.99, 1.0])
    assert fit.params["c2"] == pytest.approx(-0.604, abs=0.01)
