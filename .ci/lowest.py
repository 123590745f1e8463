"""Print each direct dependency pinned at its lower bound, as a requirements file for pip."""

import re
import tomllib
from pathlib import Path

project = tomllib.loads(Path("pyproject.toml").read_text())["project"]
for requirement in project["dependencies"] + project["optional-dependencies"]["dask"]:
    bounded = re.match(r"([\w.-]+)(?:\[.*\])?>=([\w.]+)", requirement)
    if bounded is None:
        raise SystemExit(f"{requirement} needs a lower bound, such as name>=1.2.")
    print("==".join(bounded.groups()))
