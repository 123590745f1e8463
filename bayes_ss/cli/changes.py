"""The command that tests for a change."""

from bayes_ss.analysis.diagnosis import change_point
from bayes_ss.analysis.diagnosis.constancy import ConstancyTest
from bayes_ss.cli.groups import Common, ModelChoice
from bayes_ss.cli.inputs import Input
from bayes_ss.cli.questions import End, Start
from bayes_ss.output.change_summary import (
    change_test_blocks,
    change_test_record,
    constancy_test_blocks,
    constancy_test_record,
)


def change_test(
    source: Input, start: Start = None, end: End = None, *, choice: ModelChoice, common: Common
) -> None:
    """Test whether the trend, or the equilibrium, changed, or any parameter with --vary."""
    choice, start = choice.with_start(start)
    saved = source.saved()
    model = choice.chosen(saved.model if saved else "egss")
    data = source.data(model=model)
    result = change_point.change_test(
        data,
        model,
        common.resamples,
        common.seed,
        observation=choice.observation,
        start=start,
        end=end,
        level=common.level,
    )
    if isinstance(result, ConstancyTest):
        common.show(constancy_test_record(result), constancy_test_blocks(result))
    else:
        common.show(change_test_record(result), change_test_blocks(result))
