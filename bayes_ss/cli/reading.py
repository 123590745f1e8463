"""The command that shows how a file is read."""

from bayes_ss.cli.groups import Common
from bayes_ss.cli.inputs import Input, SiteColumns
from bayes_ss.output.reading_summary import reading_blocks, reading_record


def read(source: Input, *, sites: SiteColumns, common: Common) -> None:
    """Show what is understood of a file, and what is left, before anything is fitted."""
    data = source.data(sites)
    common.show(reading_record(data), reading_blocks(data))
