"""Adds to the site what is kept elsewhere: the README, notebooks, model files and the reference."""

import inspect
import re
from pathlib import Path

import typer
from mkdocs.structure.files import File
from nbconvert import MarkdownExporter

import bayes_ss as ss
from bayes_ss.cli.app import app

ROOT = Path(__file__).parents[1]
# Where a link that works in the repository leads on the site.
MOVED = {
    r"\]\(docs/": "](",
    r"\]\(CHANGELOG\.md": "](changelog.md",
    r"\]\((LICENSE|CITATION\.cff)\)": r"](\1.txt)",
    r"\]\((?:\.\./)?(notebooks/\w+)\.ipynb": r"](\1.md",
    r"\]\(\.\./models/(\w+)\.py\)": r"](api/models.md#\1py)",
    r"\]\(\.\./models\)": "](api/models.md)",
}


def on_files(files, config):
    """Add the pages that are made at each build."""
    copies = {"index.md": "README.md", "changelog.md": "CHANGELOG.md"}
    copies |= {f"{name}.txt": name for name in ("LICENSE", "CITATION.cff")}
    made = {page: (ROOT / name).read_bytes() for page, name in copies.items()}
    made |= {"api/options.md": _options(), "api/models.md": _model_files()}
    for name, content in (made | _reference() | _notebooks()).items():
        files.append(File.generated(config, name, content=content))
    return files


def on_page_markdown(markdown, **_):
    """Turn the links toward those pages."""
    for old, new in MOVED.items():
        markdown = re.sub(old, new, markdown)
    return markdown


def _reference():
    public = {name: getattr(ss, name) for name in ss.__all__}
    pages = {
        "functions": [f"bayes_ss.{n}" for n, x in public.items() if inspect.isfunction(x)],
        "classes": [f"bayes_ss.{n}" for n, x in public.items() if inspect.isclass(x)],
        "plots": [f"bayes_ss.output.plot.{name}" for name in ss.plot.__all__],
    }
    lead = "The examples follow `import bayes_ss as ss`."
    return {
        f"api/{page}.md": "\n\n".join([f"# {page.title()}", lead, *(f"::: {x}" for x in names)])
        for page, names in pages.items()
    }


def _options():
    """Give each command's help, with each section that commands share only the first time."""
    parts, seen = ["# Every option"], set()
    for name, text in _helps(typer.main.get_command(app), "bayes-ss"):
        sections = text.split("\n\n")
        shared = [each for each in sections if each in seen and each.split("\n")[0].endswith(":")]
        own = "\n\n".join(each for each in sections if each not in shared)
        parts += [f"## {name}", f"```text\n{own}\n```"]
        if shared:
            parts.append(f"And, as above: {'; '.join(x.split(':')[0].lower() for x in shared)}.")
        seen |= set(sections)
    return "\n\n".join(parts)


def _helps(command, name):
    yield name, command.get_help(command.context_class(command, info_name=name, terminal_width=78))
    for own, each in getattr(command, "commands", {}).items():
        yield from _helps(each, f"{name} {own}")


def _model_files():
    paths = sorted((ROOT / "models").glob("*.py"))
    parts = (f"## {path.name}\n\n```python\n{path.read_text()}```" for path in paths)
    return "\n\n".join(["# Model files", "These are in the folder `models/`.", *parts])


def _notebooks():
    made = {}
    for path in sorted((ROOT / "notebooks").glob("*.ipynb")):
        text, resources = MarkdownExporter().from_filename(path, {"unique_key": path.stem})
        made[f"notebooks/{path.stem}.md"] = text
        made |= {f"notebooks/{name}": picture for name, picture in resources["outputs"].items()}
    return made
