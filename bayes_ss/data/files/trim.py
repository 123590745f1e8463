"""TRIM's data file, read as its command file describes it."""

import itertools
import re
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from bayes_ss._errors import DataError
from bayes_ss.data.files.numbers import as_number
from bayes_ss.data.files.table import Table
from bayes_ss.data.files.text_files import decode


@dataclass
class Trim:
    """What a command file says of its data."""

    data: Path
    title: str | None = None
    missing: float = -1
    has_weights: bool = False
    is_weighted: bool = False
    covariates: list[str] = field(default_factory=list)
    group: str | None = None  # the one covariate that its model uses


def trim_of(source: object, even_alone: bool = False) -> Trim | None:
    """Return the settings of a .tcf file, or of a .dat file that one in its folder names."""
    if not isinstance(source, str | Path):
        return None
    path = Path(source)
    if path.suffix.lower() == ".tcf":
        return _commands(path)
    if path.suffix.lower() != ".dat" or not path.is_file():
        return None
    for other in sorted(path.parent.glob("*.[tT][cC][fF]"), key=lambda x: (x.stem != path.stem, x)):
        try:
            if (found := _commands(other)).data.name.lower() == path.name.lower():
                return found
        except DataError:
            if other.stem == path.stem:
                raise
    first = next(iter(_text(path).split("\n")), "").split()
    is_bare = len(first) == 3 and all(re.fullmatch(r"-?[\d.]+", each) for each in first)
    return Trim(path) if even_alone and is_bare else None


def trim_table(trim: Trim) -> Table:
    """Read the data file."""
    header = ["site", "time", "count", *["weight"] * trim.has_weights, *trim.covariates]
    lines = {
        n: line.split() for n, line in enumerate(_text(trim.data).splitlines(), 1) if line.strip()
    }
    for number, cells in lines.items():
        if len(cells) != len(header):
            raise DataError(
                f"Line {number} of {trim.data.name} has {len(cells)} fields, and should have "
                f"{len(header)}: {', '.join(header)}. Correct it, or the command file."
            )
    if not lines:
        raise DataError(f"{trim.data} is empty.")
    columns = list(np.array(list(lines.values()), dtype=object).T)
    is_gap = [as_number(cell, ".") == trim.missing for cell in columns[2]]
    columns[2] = np.where(is_gap, "", columns[2])
    note = f"It is in TRIM's layout, where {trim.missing:.15g} marks a missing count."
    rows = np.array([f"line {number}" for number in lines], dtype=object)
    return Table(header, columns, rows, trim.title or trim.data.stem, notes=[note])


def _text(path: Path) -> str:
    try:
        content = path.read_bytes()
    except OSError as error:
        raise DataError(f"Cannot open {path}: {error.strerror}.") from error
    return decode(content, None)[0].replace("\x1a", "")  # with which DOS ended a file


def _commands(path: Path) -> Trim:
    """Read the keywords up to the first RUN."""
    given, labels, lines = dict[str, str](), [], iter(map(str.strip, _text(path).splitlines()))
    for line in (each for each in lines if each):
        word, rest = [*line.split(maxsplit=1), ""][:2]
        if word.upper() == "RUN":
            break
        if word.upper() == "LABELS":
            labels = [x for x in itertools.takewhile(lambda x: x.upper() != "END", lines) if x]
        given[word.upper()] = rest
    if not (name := re.split(r"[\\/]", given.get("FILE", "").strip('"'))[-1]):
        raise DataError(f"{path} has no line FILE that names its data. Add one.")
    try:
        missing, count = float(given.get("MISSING", -1)), int(given.get("NCOVARS", len(labels)))
    except ValueError:
        raise DataError(f"In {path}, MISSING and NCOVARS must be numbers. Correct them.") from None
    covariates = [
        labels[i] if i < len(labels) else f"covariate {i + 1}" for i in range(min(count, 99))
    ]
    used = [x for i, x in enumerate(covariates) if given.get("COVARIATES") == str(i + 1)]
    # The folder that it names is seldom that of this machine, so the data are looked for beside it.
    beside = (each for each in path.parent.iterdir() if each.name.lower() == name.lower())
    has_weights = given.get("WEIGHT", "").lower() == "present"
    is_weighted = has_weights and given.get("WEIGHTING", "").lower() == "on"
    data = next(beside, path.parent / name)
    return Trim(
        data, given.get("TITLE") or None, missing, has_weights, is_weighted, covariates, *used
    )
