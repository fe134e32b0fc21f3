"""The sums and products of a formula, expanded by formulaic within our limits."""

import ast
import re
from collections.abc import Sequence
from itertools import accumulate
from math import prod

from formulaic.parser import DefaultFormulaParser
from formulaic.parser.types import ASTNode, Term, Token

from bbeformula.errors import FormulaError
from bbeformula.formula.limits import MAX_EXPANDED_TERMS, MAX_FORMULA_LENGTH, MAX_NESTING
from bbeformula.formula.quoting import (
    STRING,
    column_identifier,
    column_name,
    disguise,
    disguise_strings,
    reveal,
    reveal_strings,
)

_PARSER = DefaultFormulaParser()
# What to say about a side that cannot be read, by the first pattern that it holds.
_ADVICE = {
    r"(\w\(|by\s*=|,)\s*\w+\s*:\s*\w": (
        "Only re() and ar() can hold a:b. Make a column of the combinations."
    ),
    r"\)\s*\.\w": "Write a chain of calls inside I(), as in I(g.str.strip().str.lower()).",
    r"": "A name that is a Python keyword or has spaces or symbols needs `backticks`.",
}


def split_sides(formula: str) -> tuple[str, str]:
    """Return what stands on each side of the tilde, with backticked names disguised."""
    if not isinstance(formula, str):
        raise FormulaError(
            f'The formula must be text, such as "y ~ s(x)", not {type(formula).__name__}. It comes '
            "first, and the data second."
        )
    if len(formula) > MAX_FORMULA_LENGTH:
        raise FormulaError(
            f"The formula has {len(formula):,} characters; the limit is {MAX_FORMULA_LENGTH:,}. "
            "A dot stands for all the other columns."
        )
    text = disguise(formula)
    bare = STRING.sub(lambda match: " " * len(match[0]), text)
    depths = list(accumulate((char in "([{") - (char in ")]}") for char in bare))
    if max(depths, default=0) > MAX_NESTING:
        raise FormulaError(f"The formula nests brackets more deeply than the limit, {MAX_NESTING}.")
    if depths and (depths[-1] or min(depths) < 0):
        raise FormulaError(f"The brackets in {formula!r} do not match.")
    tildes = [at for at, char in enumerate(bare) if char == "~" and not depths[at]]
    sides = (text[: tildes[0]], text[tildes[0] + 1 :]) if len(tildes) == 1 else ("", "")
    if not all(side.strip() for side in sides):
        raise FormulaError(
            f'A formula is a response, one ~ and terms, such as "y ~ s(x)", not {formula!r}.'
        )
    return sides


def tokenize(side: str) -> list[Token]:
    """Return the tokens of one side, after the intercept's ``1 +``.

    Names stay disguised, or formulaic would take a column named 1 for the intercept.
    """
    try:
        tokens = list(_PARSER.get_tokens(disguise_strings(side)))
        for token in tokens:
            if token.kind is Token.Kind.PYTHON:
                token.token = ast.unparse(ast.parse(reveal_strings(token.token), mode="eval"))
    except Exception as error:  # formulaic has no one error for bad syntax
        raise _unreadable(side, error) from error
    for token in tokens:
        if token.kind is Token.Kind.NAME:
            token.token = column_identifier(column_name(token.token))
        elif token.kind is Token.Kind.OPERATOR and "|" in token.token:
            group = re.search(r"\|\s*([\w.]+)", side)
            raise FormulaError(
                "A formula has no | operator. For random intercepts, write "
                f"re({reveal(group[1]) if group else 'g'}); for slopes, add by= and their column."
            )
    return tokens


def expand(side: str, tokens: list[Token], dot: Sequence[str]) -> list[Term]:
    """Multiply out the terms, with the columns ``dot`` for a dot, in order of their degree."""
    dot = [column_identifier(name) for name in dot]
    context = {"__formulaic_variables_available__": dot, "__formulaic_variables_used_lhs__": ()}
    try:
        tree = _PARSER.get_ast_from_tokens(tokens, context=context)
        too_many = _count_products(tree, len(dot)) > MAX_EXPANDED_TERMS
        terms = [] if too_many else _PARSER.get_terms_from_ast(tree, context=context).root
    except Exception as error:  # formulaic has no one error for bad syntax
        raise _unreadable(side, error) from error
    if too_many:
        raise FormulaError(
            f"The formula multiplies out to more than {MAX_EXPANDED_TERMS:,} terms, the limit. "
            "Use fewer interactions."
        )
    return sorted(terms, key=lambda term: term.degree)


def _count_products(tree: ASTNode | Token | None, dot: int) -> int:
    """Return the most products that formulaic would form at any one step."""
    # Not recursive, since a long sum is a deep tree.
    nodes = [tree] if isinstance(tree, ASTNode) else []
    for node in nodes:
        nodes.extend(child for child in node.args if isinstance(child, ASTNode))
    counts: dict[int, int] = {}
    for node in reversed(nodes):
        sizes = [counts.get(id(child), 1) for child in node.args]
        symbol = node.operator.symbol
        if symbol in ("**", "^"):
            power = str(getattr(node.args[1], "token", ""))
            if not power.isdigit():
                raise ValueError("A power of terms must be a whole number; for arithmetic use I()")
            count = max(sizes[0], 2) ** min(int(power), 64)
        else:
            by_symbol = {".": dot, ":": prod(sizes), "*": sum(sizes) + prod(sizes)}
            count = by_symbol.get(symbol, sum(sizes))
        counts[id(node)] = min(count, MAX_EXPANDED_TERMS + 1)
    return max(counts.values(), default=1)


def _unreadable(side: str, error: Exception) -> FormulaError:
    reason = error.msg if isinstance(error, SyntaxError) else str(error).split("\n")[0]
    advice = next(text for pattern, text in _ADVICE.items() if re.search(pattern, side))
    return FormulaError(reveal(f"{side.strip()!r} cannot be read: {reason.rstrip('.?')}. {advice}"))
