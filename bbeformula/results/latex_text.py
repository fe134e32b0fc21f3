"""Any text as LaTeX that pdflatex compiles with no package: nothing runs, and nothing is lost."""

import re
import unicodedata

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
