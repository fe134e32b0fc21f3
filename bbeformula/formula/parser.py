"""From the text of a formula to its terms."""

import ast
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import pandas as pd
from formulaic.parser.types import Factor, Term, Token

from bbeformula.errors import FormulaError
from bbeformula.families import Family
from bbeformula.formula.algebra import expand, split_sides, tokenize
from bbeformula.formula.expression import Expression
from bbeformula.formula.frames import column_names
from bbeformula.formula.names import SPECIAL_TERMS, no_such_column
from bbeformula.formula.quoting import column_name, reveal
from bbeformula.formula.smooth_syntax import parse_smooth
from bbeformula.formula.terms import SmoothSpec, Terms
from bbeformula.formula.trials import successes_and_trials
from bbeformula.priors import Prior


def parse_formula(
    formula: str,
    frame: pd.DataFrame,
    scope: Mapping[str, Any],
    prior: Prior | None,
    weights: Any,
    family: Family,
) -> Terms:
    """Read a formula about ``frame``. A smooth gets ``prior`` unless it names its own."""
    left, right = split_sides(formula)
    # The index's names pass for now, to be refused with the right advice when rows are read.
    columns = column_names(frame)
    in_index = [name for name in frame.index.names if isinstance(name, str) and name not in columns]
    not_in_dot = [*in_index, weights] if isinstance(weights, str) else in_index
    parser = _Parser(columns + in_index, scope, prior, family)
    try:
        terms = parser.parse(formula, left, right, not_in_dot)
    except (RecursionError, MemoryError):
        raise FormulaError("An expression is nested too deeply. Compute it as a column.") from None
    if any(x.code == terms.response.code for x in terms.predictors):
        raise FormulaError(f"The response {terms.response.text} is also among the predictors.")
    _refuse_twins(terms.smooths)
    return terms


@dataclass(frozen=True)
class _Parser:
    columns: Sequence[str]
    scope: Mapping[str, Any]
    prior: Prior | None
    family: Family

    def parse(self, formula: str, left: str, right: str, not_in_dot: list[str]) -> Terms:
        response, trials = self.response(left)
        tokens = tokenize(right)
        for token in tokens:  # also those that are only subtracted, and would vanish unnoticed
            if token.kind is Token.Kind.NAME:
                self.column(token.token)
        written = Counter(t.token for t in tokens if t.kind is Token.Kind.PYTHON)
        calls = {text: call for text in written if (call := _special_call(text))}
        special = self.special_terms(formula, response, list(calls.values()))
        special = replace(special, family=self.family, trials=trials)

        taken = {*not_in_dot, *special.columns}
        terms = expand(right, tokens, [name for name in self.columns if name not in taken])
        for text in calls:
            _check_stands_alone(text, written[text], terms)
        linear = [term for term in terms if term.factors[0].expr not in calls]
        return replace(special, linear=tuple(map(self.product, linear)))

    def response(self, left: str) -> tuple[Expression, Expression | None]:
        """Return the response, and its trials if the formula gives them."""
        tokens, text = tokenize(left)[2:], reveal(left.strip())
        if counts := successes_and_trials(tokens, text, self.family):
            successes, trials = (Expression.parse(x, self.columns, self.scope) for x in counts)
            return successes, trials
        if len(tokens) != 1 or tokens[0].kind not in (Token.Kind.NAME, Token.Kind.PYTHON):
            raise FormulaError(
                f"There must be one response, not {text!r}. Write I({text}) for arithmetic, and "
                "put a name with spaces or symbols in `backticks`."
            )
        return self.factor(tokens[0].to_factor()), None

    def special_terms(self, formula: str, response: Expression, calls: list[ast.Call]) -> Terms:
        def named(*names: str) -> list[ast.Call]:
            return [call for call in calls if ast.unparse(call.func) in names]

        smooths = (parse_smooth(c, self.columns, self.scope, self.prior) for c in named("s", "te"))
        return Terms(
            formula,
            response,
            linear=(),
            smooths=tuple(smooths),
            groups=tuple(map(self.only_argument, named("re"))),
            offsets=tuple(map(self.only_argument, named("offset"))),
        )

    def only_argument(self, call: ast.Call) -> Expression:
        if len(call.args) != 1 or call.keywords:
            raise FormulaError(f"{reveal(ast.unparse(call))} must have one input and no options.")
        return Expression.parse(call.args[0], self.columns, self.scope)

    def product(self, term: Term) -> tuple[Expression, ...]:
        return tuple(self.factor(factor) for factor in term.factors if not _is_one(factor))

    def factor(self, factor: Factor) -> Expression:
        if factor.eval_method is Factor.EvalMethod.LITERAL:
            raise FormulaError(f"To scale a term, write I({factor.expr} * x).")
        if factor.eval_method is Factor.EvalMethod.PYTHON:
            tree = ast.parse(factor.expr, mode="eval").body
            return Expression.parse(tree, self.columns, self.scope)
        return self.column(factor.expr)

    def column(self, identifier: str) -> Expression:
        if (name := column_name(identifier)) not in self.columns:
            raise no_such_column(name, self.columns)
        return Expression.of_column(name)


def _is_one(factor: Factor) -> bool:
    return factor.eval_method is Factor.EvalMethod.LITERAL and factor.expr == "1"


def _special_call(text: str) -> ast.Call | None:
    tree = ast.parse(text, mode="eval").body
    return tree if isinstance(tree, ast.Call) and ast.unparse(tree.func) in SPECIAL_TERMS else None


def _check_stands_alone(text: str, times_written: int, terms: list[Term]) -> None:
    """Refuse a special term that the term algebra would merge, drop or multiply."""
    shown = reveal(text)
    if times_written > 1:
        raise FormulaError(f"{shown} is in the formula twice. Keep one.")
    holders = [term for term in terms if text in term.factors]
    if not holders:
        raise FormulaError(f"{shown} cannot be subtracted. Leave it out, or negate its input.")
    others = [factor for term in holders for factor in term.factors if factor != text]
    if not others:
        return
    partner = reveal(others[0].expr)
    if not text.startswith(("s(", "te(")):
        advice = "It must be a term of its own."
    elif partner.startswith(("s(", "te(")):
        advice = "For a smooth of several inputs, write te(x, z)."
    else:
        advice = f"Write {shown[:-1]}, by={partner})."
    raise FormulaError(f"{shown} cannot be in an interaction with {partner}. {advice}")


def _refuse_twins(smooths: Sequence[SmoothSpec]) -> None:
    seen: dict[tuple[object, ...], str] = {}
    for smooth in smooths:
        key = (frozenset(x.code for x in smooth.inputs), smooth.by and smooth.by.code)
        if key in seen:
            raise FormulaError(
                f"{seen[key]} and {smooth.label} are the same smooth twice, and the data cannot "
                "tell them apart. Keep one."
            )
        seen[key] = smooth.label
