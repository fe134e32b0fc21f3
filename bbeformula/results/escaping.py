"""Keep a user's names as plain text in HTML, CSV and plot labels."""

import html
import re

from bbeformula.results.latex_text import escape_latex

_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")


def escape_html(text: object) -> str:
    """Return ``text`` for the body of an HTML element."""
    # A notebook typesets whatever lies between two dollar signs within one text node.
    return html.escape(str(text)).replace("$", "<span>$</span>")


def escape_csv(text: object) -> str:
    """Return ``text`` so that a spreadsheet does not run it. Quoting is the CSV writer's job."""
    cell = str(text)
    is_formula = cell.lstrip().startswith(("=", "+", "-", "@")) and not _NUMBER.fullmatch(cell)
    return "'" + cell if is_formula else cell


def escape_label(text: object) -> str:
    """Return ``text`` for a matplotlib label, title or legend entry."""
    from matplotlib import rcParams

    if rcParams["text.usetex"]:
        return escape_latex(text)
    return str(text).replace("$", r"\$") if rcParams["text.parse_math"] else str(text)
