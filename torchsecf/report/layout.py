"""Numbers to the digits that their errors allow, and tables of them as text and as HTML."""

import html
import math
import re
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass

from ..errors import printable

FINEST = 1e-6  # of a quantity's scale, the last digit shown; an exact fit would otherwise print sixteen
_GAP = "..."  # stands for the rows left out
_KEPT = 5  # rows at each end of a site that is shortened: enough to show its pattern
_NARROWEST_NOTES = 60  # characters, so that notes stay readable under a narrow table


def digits(value: float, resolution: float, most: int = 15, spread: float = 0.0) -> str:
    """Format `value` down to the leading digit of `resolution`, in at most `most` significant digits.

    With no finite, positive resolution, a whole number is given in full. Any other has six digits, or as many
    as show three decimals and a hundredth of `spread`.
    """
    if not math.isfinite(value) or (float(value).is_integer() and not 0 < resolution < math.inf):
        return f"{value:.{most}g}"
    if not 0 < resolution < math.inf:
        last = min(-3, _exponent(spread) - 2) if 0 < spread < math.inf else -3
        return f"{value:.{min(max(_exponent(abs(value)) - last + 1, 6), most)}g}"
    first = _exponent(max(abs(value), resolution))
    last = max(_exponent(resolution), first - most + 1)
    # Adding zero drops the sign of -0.00.
    value = round(value, -last) + 0.0
    # Scientific notation takes over where fixed would need a long run of zeros.
    if -(5 if value else 8) <= first <= 14 and last <= 3:
        return f"{value:.{max(-last, 0)}f}"
    return f"{value:.{max(_exponent(abs(value)) - last, 0)}e}" if value else f"0e{last:+03d}"


def two_digits(value: float) -> str:
    """Format `value` to two significant digits."""
    if not 0 < abs(value) < math.inf:
        return f"{value:g}"
    value = float(f"{value:.1e}")
    return f"{value:.{max(1 - _exponent(abs(value)), 0)}f}" if 1e-5 <= abs(value) < 1e6 else f"{value:.1e}"


def shown_rows(sizes: Sequence[int], most: int | None) -> list[int]:
    """Choose at most `most` rows of sites with `sizes` rows each. The longest lose their middles first."""
    kept = list(sizes)
    excess = 0 if most is None else sum(sizes) - most
    for site in sorted(range(len(sizes)), key=lambda site: -sizes[site]):
        if excess > 0 and sizes[site] > 2 * _KEPT + 1:
            kept[site], excess = 2 * _KEPT, excess - sizes[site] + 2 * _KEPT
    rows: list[int] = []
    start = 0
    for size, count in zip(sizes, kept, strict=True):
        rows += _ends(range(start, start + size), count)
        start += size
    return rows if most is None else _ends(rows, most)


@dataclass(frozen=True)
class Table:
    """Formatted cells, above `notes`. A row is a label and its cells, or None for rows left out."""

    header: list[str]
    rows: list[list[str] | None]
    notes: list[str]

    def text(self) -> str:
        """Render the table as fixed-width lines."""
        header, *rows = self._aligned()
        lines = ["  ".join(row).rstrip() for row in (header, *rows)]
        width = max(len(lines[0]), _NARROWEST_NOTES)
        notes = (textwrap.fill(note, width, break_on_hyphens=False) for note in self.notes)
        return "\n".join([*lines, "", *notes])

    def html(self) -> str:
        """Render the table as HTML, with names as text. The classes keep a notebook from typesetting `$`."""

        def cell(tag: str, text: str, side: str) -> str:
            style = f"text-align:{side};white-space:pre;font-family:monospace"
            return f'<{tag} style="{style}">{html.escape(text)}</{tag}>'

        def line(row: list[str], tag: str) -> str:
            cells = "".join(cell(tag, text, "right") for text in row[1:])
            return f"<tr>{cell('th', row[0].rstrip(), 'left')}{cells}</tr>"

        header, *rows = self._aligned()
        body = "\n".join(line(row, "td") for row in rows)
        notes = "<br>".join(map(html.escape, self.notes))
        return (
            f'<div class="tex2jax_ignore mathjax_ignore">\n<table>\n<thead>{line(header, "th")}</thead>\n'
            f"<tbody>\n{body}\n</tbody>\n</table>\n<p><small>{notes}</small></p>\n</div>"
        )

    def _aligned(self) -> list[list[str]]:
        """Pad the header and the rows, so that the decimal points of each column line up."""
        rows = [[_GAP] + [""] * len(self.header) if row is None else row for row in self.rows]
        labels = ["", *(printable(row[0]) for row in rows)]
        width = max(map(len, labels))
        columns = [[label.ljust(width) for label in labels]]
        for number, name in enumerate(self.header, 1):
            cells = [name, *_on_the_point([row[number] for row in rows])]
            width = max(map(len, cells))
            columns.append([cell.rjust(width) for cell in cells])
        return [list(row) for row in zip(*columns, strict=True)]


def _exponent(positive: float) -> int:
    return math.floor(math.log10(positive))


def _ends(rows: Sequence[int], count: int) -> list[int]:
    if count >= len(rows):
        return list(rows)
    return [*rows[: (count + 1) // 2], *rows[len(rows) - count // 2 :]]


def _on_the_point(cells: list[str]) -> list[str]:
    """Pad `cells` on the right to equally many decimals. Scientific notation is left as it is."""
    tails = [None if "e" in cell else len(re.sub(r"^[^.*?]*", "", cell)) for cell in cells]
    longest = max(tail or 0 for tail in tails)
    return [
        cell if tail is None else cell + " " * (longest - tail)
        for cell, tail in zip(cells, tails, strict=True)
    ]
