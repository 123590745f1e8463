"""Help that begins with an example, and whose commands and options are grouped."""

from collections.abc import Iterable
from typing import Any

from typer.core import TyperCommand, TyperGroup

COMMANDS = {
    "Start here": ("report", "read", "examples"),
    "What happened": ("trend", "index", "check", "change-test", "retrospective"),
    "What may happen": ("forecast", "risk"),
    "Why": ("density-test", "compare", "interactions"),
    "One model": ("fit", "diagnose", "side-by-side"),
    "Many series, and the next survey": ("batch", "design"),
    "Designs": ("sites", "replicates"),
}
_SITES = (
    "design sites --budget 300 --years 15 --side 10 --gamma 0.2 --rho 0.4 --sigma2 1 --tau2 0.1"
)
_REPORT = "report example:redstart -o report.html"
EXAMPLES = {
    "bayes-ss": _REPORT,
    "report": _REPORT,
    "read": "read example:colonies --series colony",
    "examples": "examples",
    "trend": "trend example:redstart --start 1980",
    "index": "index example:scheme --series site --where species=linnet --group habitat",
    "check": "check example:redstart",
    "change-test": "change-test example:redstart --resamples 500",
    "retrospective": "retrospective example:redstart --leave-out 3",
    "forecast": "forecast example:redstart --until 2005",
    "risk": "risk example:redstart --threshold 2 --horizon 20 --generation-length 4",
    "density-test": "density-test example:bobcat_maine",
    "compare": "compare example:redstart",
    "interactions": "interactions example:predator_prey --series columns --error none",
    "fit": "fit example:redstart --model gss --method ml",
    "diagnose": "diagnose example:redstart --model gss",
    "side-by-side": "side-by-side example:redstart --model gss",
    "batch": "batch example:colonies --by colony --trend -o trends.csv",
    "design": _SITES,
    "sites": _SITES,
    "replicates": "design replicates --budget 60 --param a=0.4 --param c=0.8 --param sigma2=0.1 "
    "--param tau2=0.2",
}
# The names are those of the parameters. Whatever is in no group is the command's own.
_OWN, _EVERY = "Options", "Every command"
_SEVERAL = ("series", "populations", "drift", "noise", "error", "interactions", "initial")
_REGROUPED = {
    "Several series": _SEVERAL,
    "Known errors": ("se", "cv", "se_log", "limits"),
    "Times": ("date_order", "time_format", "years", "whole_years", "per_year", "year_begins"),
}
_ORDER = ("An index", "The model", "Several series", "Many sites", "Reading the file", "Times")


class Command(TyperCommand):
    """A command whose function has the heading of each shared option, as `headings`."""

    def format_help(self, context: Any, formatter: Any) -> None:
        """Write the example, the usage, and the options under their headings."""
        _begin(self, context, formatter)
        moved = {name: heading for heading, names in _REGROUPED.items() for name in names}
        shared = getattr(self.callback, "headings", {}) | {"help": _EVERY}
        headings = "Arguments", _OWN, *_ORDER, "Known errors", _EVERY
        rows: dict[str, list[Any]] = {heading: [] for heading in headings}
        for each in self.get_params(context):
            heading = moved.get(each.name or "", shared[each.name]) if each.name in shared else _OWN
            is_argument = each.param_type_name == "argument"
            rows["Arguments" if is_argument else heading].append(each.get_help_record(context))
        _write(formatter, rows.items())


class Group(TyperGroup):
    """Commands under the question that they answer."""

    def format_help(self, context: Any, formatter: Any) -> None:
        """Write the example, the usage, the commands and the options."""
        _begin(self, context, formatter)
        summaries = {name: x.get_short_help_str(120) for name, x in self.commands.items()}
        rows: dict[str, list[Any]] = {
            heading: [(name, summaries[name]) for name in names if name in summaries]
            for heading, names in COMMANDS.items()
        }
        rows[_OWN] = [each.get_help_record(context) for each in self.get_params(context)]
        _write(formatter, rows.items())


def _begin(command: TyperCommand | TyperGroup, context: Any, formatter: Any) -> None:
    formatter.write(f"Example: bayes-ss {EXAMPLES[command.name or 'bayes-ss']}\n\n")
    command.format_usage(context, formatter)
    command.format_help_text(context, formatter)


def _write(formatter: Any, sections: Iterable[tuple[str, list[Any]]]) -> None:
    for heading, rows in sections:
        if shown := list(filter(None, rows)):
            with formatter.section(heading):
                formatter.write_dl(shown)
