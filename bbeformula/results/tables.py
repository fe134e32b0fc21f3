"""statsmodels' tables and summary, with a fixed width and with text that stays text."""

import csv
import html
import io
import re
import textwrap
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from statsmodels.iolib.summary import Summary
from statsmodels.iolib.table import SimpleTable

from bbeformula.results.latex import Cell, paragraph, tabulars, with_stand_ins

WIDTH = 80
_SIDES = {"l": "left", "r": "right"}

_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")


class Table(SimpleTable):
    """A table of strings whose text form is never wider than 80 columns.

    Parameters
    ----------
    rows : sequence of sequence of str
        The cells, not escaped.
    widths : sequence of int
        Each column's width in text. A cell that is wider moves the rest of its row down a line.
    aligns : str
        ``"l"`` or ``"r"`` for each column.
    headers, title : optional
    """

    def __init__(
        self,
        rows: Sequence[Sequence[str]],
        *,
        widths: Sequence[int],
        aligns: str,
        headers: Sequence[str] = (),
        title: str = "",
    ) -> None:
        super().__init__(rows, headers=list(headers), title=title)
        self._widths, self._aligns, self._has_header = widths, aligns, bool(headers)

    def as_text(self, **_: Any) -> str:
        """Return the table as plain text."""
        rows = ["\n".join(map(_wrap, self._lines(row))) for row in self.data]
        if self._has_header:
            rows.insert(1, "-" * WIDTH)
        title = [self.title.center(WIDTH).rstrip()] if self.title else []
        return "\n".join([*title, "=" * WIDTH, *rows, "=" * WIDTH])

    def as_html(self, **_: Any) -> str:
        """Return the table as an HTML element."""
        lines = ['<table class="simpletable">']
        if self.title:
            lines.append(f"<caption>{escape_html(self.title)}</caption>")
        for number, row in enumerate(self.data):
            tag = "th" if self._has_header and number == 0 else "td"
            cells = (
                f'<{tag} colspan="{span}" style="text-align: {_SIDES[align]}">'
                f"{escape_html(cell)}</{tag}>"
                for cell, align, span in self._spans(row)
            )
            lines.append(f"<tr>{''.join(cells)}</tr>")
        return "\n".join([*lines, "</table>"])

    def as_latex_tabular(self, center: bool = True, **_: Any) -> str:
        """Return the table as a ``tabular`` for each page, which needs the booktabs package."""
        pages = tabulars(
            [list(self._spans(row)) for row in self.data], self._aligns, self._has_header
        )
        if center:
            pages = [f"\\begin{{center}}\n{page}\n\\end{{center}}" for page in pages]
        return with_stand_ins("\n\n".join(pages))

    def as_csv(self, **_: Any) -> str:
        """Return the table as comma-separated values."""
        return _csv(self.data)

    def _spans(self, row: Sequence[str]) -> Iterator[Cell]:
        """Yield each cell, its alignment and its span: the last one fills the empty ones."""
        last = max((position for position, cell in enumerate(row) if cell), default=0)
        for position in range(last + 1):
            span = len(row) - last if position == last else 1
            yield Cell(row[position], self._aligns[position] if span == 1 else "l", span)

    def _lines(self, row: Sequence[str]) -> Iterator[str]:
        line, start = "", 0
        for (cell, align, _), width in zip(self._spans(row), self._widths, strict=False):
            if cell and len(line) > start:
                yield line
                line = ""
            if cell:
                gap = "" if start == 0 else " " if align == "r" else "   "
                line = line.ljust(start) + (gap + cell).rjust(width if align == "r" else 0)
            start += width
        yield line


class Report(Summary):
    """A statsmodels ``Summary`` of tables, with notes and numbered warnings beneath."""

    def __init__(
        self, tables: Sequence[Table], warnings: Sequence[str], remarks: Sequence[str] = ()
    ) -> None:
        super().__init__()
        self.tables = list(tables)
        lines = ["Notes:", *remarks] if remarks else []
        if warnings:
            lines += ["Warnings:", *(f"[{i}] {text}" for i, text in enumerate(warnings, start=1))]
        if lines:
            self.add_extra_txt(lines)

    @property
    def _notes(self) -> list[str]:
        return self.extra_txt.splitlines() if self.extra_txt else []

    def __repr__(self) -> str:
        return self.as_text()

    def as_text(self) -> str:
        """Return the summary as plain text, 80 columns wide."""
        rule = "=" * WIDTH
        tables = "\n".join(map(str, self.tables)).replace(f"{rule}\n{rule}", rule)
        return "\n".join([tables, "", *map(_wrap, self._notes)]).rstrip()

    def as_html(self) -> str:
        """Return the summary as HTML."""
        notes = (f"<p>{escape_html(note)}</p>" for note in self._notes)
        return "\n".join([*(table.as_html() for table in self.tables), *notes])

    def as_latex(self) -> str:
        """Return the summary as LaTeX, which needs the booktabs package."""
        tables = (table.as_latex_tabular() for table in self.tables)
        return "\n\n".join([*tables, *(with_stand_ins(paragraph(note)) for note in self._notes)])

    def as_csv(self) -> str:
        """Return the summary as comma-separated values."""
        notes = _csv([note] for note in self._notes)
        return "\n".join([*(table.as_csv() for table in self.tables), notes])


def _wrap(line: str) -> str:
    return textwrap.fill(line, WIDTH, subsequent_indent="    ", break_on_hyphens=False)


def _csv(rows: Iterable[Sequence[str]]) -> str:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(map(escape_csv, row) for row in rows)
    return text.getvalue()


def escape_html(text: object) -> str:
    """Return ``text`` for the body of an HTML element."""
    # A notebook typesets whatever lies between two dollar signs within one text node.
    return html.escape(str(text)).replace("$", "<span>$</span>")


def escape_csv(text: object) -> str:
    """Return ``text`` so that a spreadsheet does not run it. Quoting is the CSV writer's job."""
    cell = str(text)
    is_formula = cell.lstrip().startswith(("=", "+", "-", "@")) and not _NUMBER.fullmatch(cell)
    return "'" + cell if is_formula else cell
