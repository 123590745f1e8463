"""The commands that set out interactions, and that look back."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated

from bayes_ss.analysis.diagnosis import community
from bayes_ss.analysis.outlook import retrospect
from bayes_ss.cli.fits import Method
from bayes_ss.cli.groups import Common, ModelChoice, basis_of, fitted
from bayes_ss.cli.inputs import Input, SiteColumns
from bayes_ss.cli.options import option
from bayes_ss.cli.pictures import picture, write_picture
from bayes_ss.cli.questions import End, Generation, Start
from bayes_ss.output import records, series_summaries
from bayes_ss.spec.simulation import repeatable


def interactions(
    source: Input, method: Method = None, *, choice: ModelChoice, common: Common
) -> None:
    """Estimate how populations act on one another, and how stable they are together."""
    if not (choice.interactions or source.saved()):
        choice = replace(choice, interactions="full")
    result = community.interactions(fitted(source, choice, method, common.seed), level=common.level)
    common.show(records.interactions_record(result), series_summaries.interactions_blocks(result))


def retrospective(
    source: Input,
    leave_out: Annotated[int, option("The most years to leave out.")] = 5,
    start: Start = None,
    end: End = None,
    generation_length: Generation = None,
    plot: Annotated[Path | None, picture("each assessment")] = None,
    method: Method = None,
    *,
    choice: ModelChoice,
    sites: SiteColumns,
    common: Common,
) -> None:
    """Show how the assessment would have read with the last years left out."""
    choice, start = choice.with_start(start)
    fit = basis_of(source, choice, method, repeatable(common.seed), sites).fit
    result = retrospect.retrospective(
        fit,
        leave_out,
        start=start,
        end=end,
        generation_length=generation_length,
        level=common.level,
    )
    write_picture(plot, "retrospective", result)
    common.show(records.retrospective_record(result), series_summaries.retrospective_blocks(result))
