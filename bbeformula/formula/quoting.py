"""Backticked names, disguised as identifiers while formulaic and Python read a formula."""

import re
import unicodedata

from bbeformula.errors import FormulaError

STRING = re.compile(r""" "(?:\\.|[^"\\])*" | '(?:\\.|[^'\\])*' """, re.VERBOSE)
_PIECE = re.compile(rf"{STRING.pattern} | `[^`]*`? | \w+", re.VERBOSE)
_DISGUISE = re.compile(r"_quoted_((?:[0-9a-f]{2})+)_")


def disguise(text: str) -> str:
    """Replace each name that Python would misread by an identifier that spells out its bytes."""

    def replace(match: re.Match[str]) -> str:
        piece = match[0]
        if piece[0] == "`" and (len(piece) < 3 or piece[-1] != "`"):
            raise FormulaError(f"A backtick in {text!r} is not closed, or encloses nothing.")
        # Python normalises identifiers: the micro sign would silently become a Greek mu.
        if piece[0] in "'\"" or (piece[0] != "`" and unicodedata.is_normalized("NFKC", piece)):
            return piece
        return _spell_out(piece)

    return _PIECE.sub(replace, text)


def blank_strings(text: str) -> str:
    """Replace string literals by as many spaces, so that a search sees only the syntax."""
    return STRING.sub(lambda match: " " * len(match[0]), text)


def disguise_strings(text: str) -> str:
    """Disguise string literals too, whose brackets formulaic would count as the formula's own."""
    return STRING.sub(lambda match: _spell_out(match[0]), text)


def reveal_strings(text: str) -> str:
    """Undo `disguise_strings`, and leave names disguised."""
    return _DISGUISE.sub(lambda m: piece if (piece := reveal(m[0]))[0] in "'\"" else m[0], text)


def reveal(text: str) -> str:
    """Undo `disguise`."""
    return _DISGUISE.sub(lambda match: bytes.fromhex(match[1]).decode(), text)


def column_name(identifier: str) -> str:
    """Return the name of the column that an identifier, disguised or not, stands for."""
    return reveal(identifier).removeprefix("`").removesuffix("`")


def column_identifier(name: str) -> str:
    """Return the one identifier that stands for a column, however it was typed."""
    return name if name.isidentifier() else _spell_out(f"`{name}`")


def _spell_out(text: str) -> str:
    return f"_quoted_{text.encode().hex()}_"


def quote(name: str) -> str:
    """Write a column's name as a formula needs it."""
    return name if name.isidentifier() else f"`{name}`"
