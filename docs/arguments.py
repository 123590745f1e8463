"""Completes the reference: the true default of each argument, and the meaning of the usual ones."""

import inspect
import pkgutil

import griffe

# These mean the same everywhere, so a docstring gives only their type.
USUAL = {
    "ax": "Where to draw. The default is a new figure.",
    "data": "The counts.",
    "fit": "The fit.",
    "level": "The level of the intervals.",
    "model": "The model.",
    "p_value": "The share of simulated series, and the real one, whose statistic is as high.",
    "resamples": "The number of series to simulate and refit.",
    "result": "What to draw.",
    "seed": "Makes the random draws repeatable.",
}


class Arguments(griffe.Extension):
    """Griffe gives every name on a line such as `level, seed` the default of the first."""

    def on_function_instance(self, *, func, **_):
        """Complete a function's docstring."""
        if entries := _entries(func):
            real = inspect.signature(pkgutil.resolve_name(func.path)).parameters
            defaults = {n: repr(x.default) for n, x in real.items() if x.default is not x.empty}
            for name, default in defaults.items():
                func.parameters[name].default = default
            for entry in entries:
                entry.value = defaults.get(entry.name)
                entry.annotation = None if str(entry.annotation) == "optional" else entry.annotation

    def on_class_members(self, *, cls, **_):
        """Complete a class's docstring."""
        for entry in _entries(cls):
            entry.value = None


def _entries(owner):
    if not (owner.docstring and "---\n" in owner.docstring.value):
        return []
    sections = (x for x in owner.docstring.parsed if x.kind.value in ("parameters", "attributes"))
    entries = [entry for section in sections for entry in section.value]
    for entry in entries:
        entry.description = entry.description.strip() or USUAL.get(entry.name, "")
    return entries
