"""Results print themselves through renderers that the output layer registers."""

from functools import singledispatch
from importlib import import_module

_RENDERERS = "bayes_ss.output"


@singledispatch
def as_text(result: object) -> str:
    """Render a result for a terminal."""
    raise NotImplementedError


@singledispatch
def as_html(result: object) -> str:
    """Render a result for a notebook."""
    raise NotImplementedError


@singledispatch
def as_headline(result: object) -> str:
    """Give the sentences that a result's summary begins with."""
    raise NotImplementedError


def headline_of(result: object) -> str:
    """Return them, once the renderers are there."""
    import_module(_RENDERERS)
    return as_headline(result)


class Readable:
    """A result that shows as a readable summary, in a terminal or a notebook."""

    def __repr__(self) -> str:
        import_module(_RENDERERS)
        return as_text(self)

    def _repr_html_(self) -> str:
        import_module(_RENDERERS)
        return as_html(self)
