import re
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import bayes_ss as ss
from bayes_ss.inference.flags import FLAGS

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


@pytest.mark.xdist_group("sampling")
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text = page.read_text()
    exec("\n".join(re.findall(r"```python\n(.*?)```", text, re.DOTALL)), {})
    plt.close("all")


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
    names = [*ss.__all__, *(f"plot.{name}" for name in ss.plot.__all__)]
    assert [name for name in names if not re.search(rf"`{name}[`(]", reference)] == []
    assert [name for name in ss.__all__ if not getattr(ss, name).__doc__] == []


@pytest.mark.parametrize(
    "line", re.findall(r"^bayes-ss (design .*)", "".join(map(Path.read_text, PAGES)), re.MULTILINE)
)
def test_commands_that_need_no_file_run(command, line):
    status, out, _ = command(*line.split())
    assert (status, "The best" in out) == (0, True)
