"""Results on disk as they come, so that a killed run can resume.

Beside the CSV file is a journal, with a line of JSON that identifies the job and then one for each
chunk. A line that was cut short is ignored. The journal is deleted when the run is complete.
"""

import json
from collections.abc import Callable
from pathlib import Path

import pandas as pd

from bayes_ss._advice import Remedy
from bayes_ss._errors import DataError
from bayes_ss._files import replacing
from bayes_ss.batches.jobs import Row
from bayes_ss.data.files.spreadsheets import csv_line, write_csv


class Journal:
    """Holds the rows, and writes them if there is an output file."""

    def __init__(self, output: Path | None, identity: str, seed: int, restart: bool) -> None:
        self._output, self.seed = output, seed
        self.rows: dict[int, Row] = {}
        self._columns: list[str] = []
        if output is None:
            return
        self._path = output.with_name(f"{output.name}.journal")
        if self._path.exists() and not restart:
            self._resume(identity)
        with replacing(self._path) as draft:
            lines = {"job": identity, "seed": self.seed}, self.rows
            draft.write_text("".join(json.dumps(line) + "\n" for line in lines))

    def add(self, rows: dict[int, Row], tabulate: Callable[[dict[int, Row]], pd.DataFrame]) -> None:
        """Record a chunk."""
        self.rows |= rows
        if self._output is None:
            return
        table = tabulate(rows)
        try:
            with self._path.open("a") as file:
                file.write(json.dumps(rows) + "\n")
            if set(table) <= set(self._columns):
                cells = table.reindex(columns=self._columns).astype(object).to_numpy().tolist()
                with self._output.open("a", encoding="utf-8", newline="") as file:
                    file.write("".join(map(csv_line, cells)))
                return
        except OSError as error:
            raise DataError(f"Cannot write {self._output}: {error.strerror}.") from error
        write_csv(whole := tabulate(self.rows), self._output)
        self._columns = list(whole)

    def finish(self, table: pd.DataFrame) -> None:
        """Write the rows in the order of the input."""
        if self._output is not None:
            write_csv(table, self._output)
            self._path.unlink()

    def _resume(self, identity: str) -> None:
        entries = []
        for line in self._path.read_bytes().splitlines():
            try:
                entries.append(json.loads(line))
            except ValueError:
                break
        if not (entries and isinstance(entries[0], dict) and entries[0].get("job") == identity):
            raise DataError(
                f"{self._output} holds an unfinished run with other data or settings. Repeat that "
                "run to finish it, or choose another file.",
                Remedy("To discard it", {"restart": True}, is_likely=False),
            )
        self.seed = entries[0]["seed"]
        self.rows = {int(number): row for rows in entries[1:] for number, row in rows.items()}
