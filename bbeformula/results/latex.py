"""Text and tables as LaTeX that pdflatex compiles with no package but booktabs.

Nothing in the text runs, and nothing is lost. Tables keep within the page of a standard article,
by widths that are estimates in ems.
"""

import math
import re
import unicodedata
from collections.abc import Sequence
from typing import NamedTuple

_SPECIAL = {character: "\\" + character for character in "#$%&_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\ensuremath{\sim}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "`": r"\textasciigrave{}",
    '"': r"\texttt{\char34}",
}

_LINE = 37.0  # of an article at 10 points, in the small size
_PADDING = 0.4  # on each side of a cell
_LINES_TO_A_PAGE = 40
_STAND_IN = 5.2  # as in [U+5B57]


def _commands(characters: str, names: str, template: str) -> dict[str, str]:
    return {c: template % name for c, name in zip(characters, names.split(), strict=True)}


_MATHS = _commands(
    "αβγδεϵζηθικλμνξπρςστυφϕχψωΓΔΘΛΞΠΣΥΦΨΩ≤≥⩽⩾≠≈≡∼∝≪≫∓⋅∞∑∏∫∂∇∆∈∉∩∪∅∧∨↔⇒′ℓ",  # noqa: RUF001
    """alpha beta gamma delta varepsilon epsilon zeta eta theta iota kappa lambda mu nu xi pi rho
    varsigma sigma tau upsilon varphi phi chi psi omega Gamma Delta Theta Lambda Xi Pi Sigma Upsilon
    Phi Psi Omega leq geq leq geq neq approx equiv sim propto ll gg mp cdot infty sum prod int
    partial nabla Delta in notin cap cup emptyset wedge vee leftrightarrow Rightarrow prime ell""",
    r"\ensuremath{\%s}",
)
_LIKE_LATIN = dict(zip("ΑΒΕΖΗΙΚΜΝΟΡΤΧο−", "ABEZHIKMNOPTXo-", strict=True))  # noqa: RUF001
# LaTeX knows these, but stops at them unless the document has chosen the T1 font encoding.
_ONLY_IN_T1 = _commands(
    "ÐðÞþĐđŊŋ«»‹›„‚",  # noqa: RUF001
    """DH dh TH th DJ dj NG ng guillemotleft guillemotright guilsinglleft guilsinglright
    quotedblbase quotesinglbase""",
    r"\UseTextSymbol{T1}{\%s}",
) | {"\u02db": r"\UseTextAccent{T1}{\k}{}"}
_ACCENTS = _commands(
    "\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030b\u030c\u0323\u0327\u0331",
    "` ' ^ ~ = u . \" r H v d c b",
    r"\%s",
) | {"\u0328": r"\UseTextAccent{T1}{\k}"}
_SCRIPTS = {"<super>": r"\textsuperscript", "<sub>": r"\textsubscript"}
_SPELT = _SPECIAL | _MATHS | _LIKE_LATIN | _ONLY_IN_T1


def escape_latex(text: object) -> str:
    """Return ``text`` for a paragraph or a table cell, which `with_stand_ins` must then precede."""
    escaped = "".join(map(_spell, unicodedata.normalize("NFC", str(text))))
    escaped = re.sub("-(?=-)", "-{}", escaped)
    # After a line break, LaTeX would read a leading bracket or star as the break's option.
    return "{}" + escaped if escaped.lstrip().startswith(("[", "*")) else escaped


def with_stand_ins(latex: str) -> str:
    """Make pdflatex print the code of each character that the document has not set up.

    The characters themselves stay, for XeLaTeX, LuaLaTeX and packages that have fonts for them.
    """
    stand_ins = (
        rf"\expandafter\providecommand\csname u8:\detokenize{{{c}}}\endcsname{{{_code(c)}}}%"
        for c in sorted(set(latex))
        if not c.isascii()
    )
    return "\n".join([*stand_ins, latex])


def _spell(character: str) -> str:
    if character in _SPELT:
        return _SPELT[character]
    if character.isspace():
        return " "
    if unicodedata.category(character) in ("Cc", "Cs"):
        return _code(character)
    kind = unicodedata.decomposition(character).partition(" ")[0]
    if kind in _SCRIPTS:
        return f"{_SCRIPTS[kind]}{{{escape_latex(unicodedata.normalize('NFKD', character))}}}"
    letter, *marks = list(unicodedata.normalize("NFD", character))
    if not (letter.isascii() and letter.isalpha() and set(marks) <= _ACCENTS.keys()):
        return character
    for mark in sorted(marks, key=unicodedata.combining, reverse=True):  # those below go outside
        letter = f"{_ACCENTS[mark]}{{{letter}}}"
    return letter


def _code(character: str) -> str:
    return f"{{[U+{ord(character):04X}]}}"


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
