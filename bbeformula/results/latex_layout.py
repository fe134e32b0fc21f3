"""Tables and notes in LaTeX that keep within the page of a standard article.

Widths are estimates in ems, so that no package but booktabs is needed.
"""

import math
import re
import unicodedata
from collections.abc import Sequence
from typing import NamedTuple

from bbeformula.results.latex_text import escape_latex

_LINE = 37.0  # of an article at 10 points, in the small size
_PADDING = 0.4  # on each side of a cell
_LINES_TO_A_PAGE = 40
_STAND_IN = 5.2  # as in [U+5B57]


class Cell(NamedTuple):
    """Text, its alignment ``"l"`` or ``"r"``, and how many columns it spans."""

    text: str
    align: str
    span: int


def tabulars(rows: Sequence[Sequence[Cell]], aligns: str, has_header: bool) -> list[str]:
    """Lay a table out in as many ``tabular`` environments as it needs pages."""
    widths = _column_widths(rows, len(aligns))
    laid_out = [_row(row, widths) for row in rows]
    header = [laid_out.pop(0)[0], r"\midrule"] if has_header else []
    pages: list[list[str]] = [[]]
    used = 0
    for row, lines in laid_out:
        if used and used + lines > _LINES_TO_A_PAGE:
            pages.append([])
            used = 0
        pages[-1].append(row)
        used += lines
    start = [
        rf"{{\small\setlength{{\tabcolsep}}{{{_PADDING}em}}%",
        rf"\begin{{tabular}}{{{aligns}}}",
    ]
    end = [r"\bottomrule", r"\end{tabular}}"]
    return ["\n".join([*start, r"\toprule", *header, *page, *end]) for page in pages]


def paragraph(text: str) -> str:
    """Set a note, with breaks even in words that are longer than a line."""
    return rf"{{\small\raggedright {_breakable(text, _LINE)}\par}}"


def _column_widths(rows: Sequence[Sequence[Cell]], count: int) -> list[float]:
    """Give narrow columns what they need, and share the rest of the line among the others."""
    widths = [0.0] * count
    for row in rows:
        for at, cell in enumerate(row):
            if cell.span == 1:
                widths[at] = max(widths[at], _width(cell.text))
    left = _LINE - 2 * _PADDING * count
    for done, at in enumerate(sorted(range(count), key=widths.__getitem__)):
        widths[at] = min(widths[at], left / (count - done))
        left -= widths[at]
    return widths


def _row(cells: Sequence[Cell], widths: Sequence[float]) -> tuple[str, int]:
    """Return a row, and about how many lines it takes."""
    parts, lines = [], 1
    for at, (text, align, span) in enumerate(cells):
        room = widths[at] if span == 1 else _LINE - sum(widths[:at]) - 2 * _PADDING * (at + 1)
        part = escape_latex(text)
        if _width(text) > room:
            ragged = r"\raggedright" if align == "l" else r"\raggedleft"
            part = rf"\parbox[t]{{{room:.1f}em}}{{{ragged} {_breakable(text, room)}\strut}}"
            lines = max(lines, math.ceil(1.3 * _width(text) / room))
        parts.append(part if span == 1 else rf"\multicolumn{{{span}}}{{l}}{{{part}}}")
    return " & ".join(parts) + r" \\", lines


def _breakable(text: str, room: float) -> str:
    """Let a word that is too wide break at its punctuation or, failing that, anywhere."""

    def pieces(word: str) -> list[str]:
        if _width(word) <= room:
            return [word]
        parts = re.split(r"(?<=[_:,/.])|(?=[\[(])", word)
        return [x for part in parts if part for x in (part if _width(part) > room else [part])]

    words = unicodedata.normalize("NFC", text).split()
    return " ".join(r"\allowbreak{}".join(map(escape_latex, pieces(word))) for word in words)


def _width(text: str) -> float:
    return sum(map(_character_width, text))


def _character_width(character: str) -> float:
    plain = unicodedata.normalize("NFD", character)[0]
    spelt = escape_latex(character)
    if "U+" in spelt or not (spelt.isascii() or character <= "\xff"):
        return _STAND_IN
    if plain in " .,:;!'|[]iljf-":
        return 0.33
    if plain in "MW" or not plain.isascii():
        return 1.15
    return 0.8 if plain.isupper() or plain in "mw%&#@+=<>" else 0.53
