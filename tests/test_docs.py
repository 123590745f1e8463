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
def test_examples_run_and_links_resolve(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text = page.read_text()
    exec("\n".join(re.findall(r"```python\n(.*?)```", text, re.DOTALL)), {})
    plt.close("all")
    for target in re.findall(r"\]\(([^)#]+)", text):
        assert (page.parent / target).exists(), target


def test_every_flag_and_public_name_is_documented():
    manual = (ROOT / "docs" / "models.md").read_text()
    assert [flag for flag in FLAGS if f"`{flag}`" not in manual] == []
    assert [name for name in ss.__all__ if not getattr(ss, name).__doc__] == []
