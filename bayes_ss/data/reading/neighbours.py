"""The table of visits that may lie beside a table of counts."""

import re
from collections.abc import Iterator

from bayes_ss._advice import Remedy
from bayes_ss.data.files.table import Table
from bayes_ss.data.reading.options import reread

_COUNTS_FILE = re.compile(r"(?i)occurrences?|counts?|records?|observations?|sightings?")
_VISITS_FILE = r"(?:events?|visits?|surveys?)"


def visits_beside(table: Table, **more: None) -> Iterator[Remedy]:
    """Offer a file in the same folder that is named as the visits of this one."""
    if table.path is None or not (found := _COUNTS_FILE.search(table.path.stem)):
        return
    name = table.path.name
    pattern = re.escape(name[: found.start()]) + _VISITS_FILE + re.escape(name[found.end() :])
    for other in sorted(table.path.parent.glob(f"*{table.path.suffix}")):
        if re.fullmatch(pattern, other.name, re.IGNORECASE):
            yield reread(f"If {other.name} lists the surveys", visits=str(other), **more)
