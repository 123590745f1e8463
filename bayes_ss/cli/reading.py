"""The command that shows how a file is read."""

from pathlib import Path
from typing import Annotated

from bayes_ss.cli.groups import Common
from bayes_ss.cli.inputs import Input, SiteColumns
from bayes_ss.cli.options import option
from bayes_ss.data.files.writing import write_tidy
from bayes_ss.output.reading_summary import reading_blocks, reading_record


def read(
    source: Input,
    output: Annotated[
        Path | None, option("Save it as a CSV file that needs no option.", "FILE", "-o", "--output")
    ] = None,
    *,
    sites: SiteColumns,
    common: Common,
) -> None:
    """Show what is understood of a file, and what is left, before anything is fitted."""
    data = source.data(sites)
    record, blocks = reading_record(data), reading_blocks(data)
    if output is not None:
        write_tidy(data, output)
        record["output"] = str(output)
        blocks.append(f"The table is in {output}, which every command reads with no option.")
    common.show(record, blocks)
