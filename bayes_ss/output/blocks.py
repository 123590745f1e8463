"""A summary is a list of blocks, which become plain text or HTML."""

import math
import textwrap
from collections.abc import Callable, Iterable, Sequence
from html import escape
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar, get_type_hints

from tabulate import tabulate

from bayes_ss._advice import cause_of
from bayes_ss.inference.display import as_html, as_text

if TYPE_CHECKING:
    import pandas as pd

_WIDTH = 96
_HUNDREDFOLD = 99.0  # as a proportional change


class Heading(NamedTuple):
    """The title of a summary."""

    text: str


class Note(NamedTuple):
    """A sentence under a name, such as a flag."""

    name: str
    text: str


class Table(NamedTuple):
    """Cells of text. The columns in `numeric` are aligned on the right."""

    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    numeric: range


class Finding(NamedTuple):
    """One verdict, the one figure that supports it, and short separate points."""

    verdict: str
    figure: str = ""
    points: Sequence[str] = ()

    def with_points(self, *points: str) -> "Finding":
        """Add some points, but for empty ones."""
        return self._replace(points=[*self.points, *filter(None, points)])

    def without_advice(self) -> "Finding":
        """Leave out the options, which mean nothing to a reader who will not run them."""
        return Finding(cause_of(self.verdict), self.figure, list(map(cause_of, self.points)))

    @property
    def text(self) -> str:
        """All of it as one paragraph."""
        return " ".join(filter(None, [self.verdict, self.figure, *self.points]))


Block = Heading | Note | Table | Finding | str
_Summary = TypeVar("_Summary", bound=Callable[[Any], list[Block]])


def prints_as(summary: _Summary) -> _Summary:
    """Make a function's blocks the way that the type of its argument prints."""
    kind = next(iter(get_type_hints(summary).values()))
    as_text.register(kind, lambda result: to_text(summary(result)))
    as_html.register(kind, lambda result: to_html(summary(result)))
    return summary


def number(value: float) -> str:
    """Format with four decimals, or with three figures where those would say too little."""
    if math.isnan(value):
        return "-"
    if value == 0 or math.isinf(value):
        return f"{value + 0.0:g}"
    if not 0.01 <= abs(value) < 1e6:
        return f"{value:.3g}"
    return f"{value:.4f}" if abs(value) < 100 else f"{value:.1f}"


def amount(value: float) -> str:
    """Format an abundance with three figures, or all those before the point."""
    if math.isnan(value):
        return "-"
    if value >= 1e9:
        return f"{value / 1e9:.3g} billion" if value < 999e9 else "over a trillion"
    return f"{value:,.0f}" if value >= 999.5 else f"{value:.3g}"


def chance(probability: float) -> str:
    """Format an estimated probability, which is never quite certain."""
    if not 0.001 <= probability <= 0.99:
        return "-" if math.isnan(probability) else "<0.1%" if probability < 0.5 else ">99%"
    return f"{probability:.1%}" if probability < 0.1 else f"{probability:.0%}"


def signed(change: float, digits: int = 0) -> str:
    """Format a proportional change as a percentage. It is never a round -100% unless it is.

    A rise of a hundred times or more is given as that factor, to two figures.
    """
    if not change < _HUNDREDFOLD:
        return "-" if math.isnan(change) else _fold(change)
    if change < -0.995:
        return "-99.9%" if change < -0.999 else f"{change:.1%}"
    digits = 0 if change >= 1 else max(digits, int(abs(change) < 0.01))
    return f"{change:+,.{digits}%}"


def _fold(change: float) -> str:
    return f"{float(f'{1 + change:.2g}'):,g}-fold" if change < 1e4 else "over 10,000-fold"


def each_signed(change: Sequence[float], digits: int = 0) -> list[str]:
    """Format a change and its limits alike, where all can be factors."""
    if max(change) >= _HUNDREDFOLD and min(change) >= 1:
        return [_fold(each) for each in change]
    return [signed(each, digits) for each in change]


def with_limits(change: Sequence[float], unit: str = "", digits: int = 0) -> str:
    """Write a proportional change with its interval."""
    estimate, lower, upper = each_signed(change, digits)
    return f"{estimate}{unit} ({lower} to {upper})"


def percent(level: float) -> str:
    """Format a probability as a percentage."""
    return f"{100 * level:g}%"


def unit_column(table: "pd.DataFrame") -> str | None:
    """Return the column that names each row's site, population or series, if there is one."""
    return next((name for name in ("site", "population", "series") if name in table), None)


def capitalised(text: str) -> str:
    """Begin a sentence with a capital, and leave the rest as it is."""
    return text[:1].upper() + text[1:]


def listed(names: Sequence[str]) -> str:
    """Join names as a sentence does."""
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))


def to_text(blocks: Iterable[Block]) -> str:
    """Render for a terminal."""
    parts = []
    for block in blocks:
        if isinstance(block, Table):
            parts.append(_text_table(block))
        elif isinstance(block, Finding):
            lead = [_wrapped(each) for each in (block.verdict, block.figure) if each]
            points = [_wrapped(f"- {each}", "  ") for each in block.points]
            parts.append("\n".join([*lead, *points]))
        elif isinstance(block, Note):
            parts.append(_wrapped(f"{block.name}: {block.text}", "  "))
        else:
            parts.append(block.text if isinstance(block, Heading) else _wrapped(block))
    return "\n\n".join(parts)


def _wrapped(text: str, indent: str = "") -> str:
    """Fill lines, and keep each option whole, so that it can be pasted."""
    return textwrap.fill(
        text, _WIDTH, subsequent_indent=indent, break_on_hyphens=False, break_long_words=False
    )


def _text_table(table: Table) -> str:
    return tabulate(
        [table.header, *table.rows],
        tablefmt="plain",
        colalign=["right" if i in table.numeric else "left" for i in range(len(table.header))],
        disable_numparse=True,
        preserve_whitespace=True,
    )


def to_html(blocks: Iterable[Block]) -> str:
    """Render for a notebook or a page. Every string is escaped."""
    parts = []
    for block in blocks:
        if isinstance(block, Table):
            head = _html_row(block, block.header, "th")
            wide = _width_class(block)
            body = "".join(_html_row(block, row, "td") for row in block.rows)
            parts.append(f"<table{wide}><thead>{head}</thead><tbody>{body}</tbody></table>")
        elif isinstance(block, Note):
            parts.append(f"<p><code>{escape(block.name)}</code>: {escape(block.text)}</p>")
        elif isinstance(block, Finding):
            points = "".join(f"<li>{escape(each)}</li>" for each in block.points)
            parts.append(f"<p><strong>{escape(block.verdict)}</strong> {escape(block.figure)}</p>")
            parts.append(f"<ul>{points}</ul>" if points else "")
        elif isinstance(block, Heading):
            parts.append(f"<p><strong>{escape(block.text)}</strong></p>")
        else:
            parts.append(f"<p>{escape(block)}</p>")
    # The classes stop Jupyter from reading dollar signs as mathematics.
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


def _width_class(table: Table) -> str:
    """Mark a table that is too wide for a phone, or for any page, unless its rows are stacked."""
    columns = zip(table.header, *table.rows, strict=True)
    width = sum(2 + max(map(len, " ".join(cells).split()), default=0) for cells in columns)
    return ' class="widest"' if width > 100 else ' class="wide"' * (width > 48)


def _html_row(table: Table, row: Sequence[str], tag: str) -> str:
    """Each cell names its column, so that a narrow page can stack the cells of a row."""
    sides = ("right" if i in table.numeric else "left" for i in range(len(row)))
    cells = (
        f'<{tag} data-label="{escape(name)}" style="text-align:{side}">{escape(cell)}</{tag}>'
        for cell, side, name in zip(row, sides, table.header, strict=True)
    )
    return f"<tr>{''.join(cells)}</tr>"
