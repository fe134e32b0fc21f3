"""From the text of a formula to its terms. formulaic expands the sums and products."""

import ast
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import accumulate
from keyword import iskeyword
from math import prod
from typing import Any

import pandas as pd
from formulaic.parser import DefaultFormulaParser
from formulaic.parser.types import ASTNode, Factor, Term, Token

from bbeformula.errors import FormulaError, OptionError
from bbeformula.families import Family, Gaussian, Submodel
from bbeformula.formula.expression import SPECIAL_TERMS, Expression, no_such_column
from bbeformula.formula.frames import column_names, holds_amounts
from bbeformula.formula.groups import GroupSpec, admit_colons, parse_groups, parse_pooled
from bbeformula.formula.limits import MAX_EXPANDED_TERMS, MAX_FORMULA_LENGTH, MAX_NESTING
from bbeformula.formula.quoting import (
    blank_strings,
    column_identifier,
    column_name,
    disguise,
    disguise_strings,
    reveal,
    reveal_strings,
)
from bbeformula.formula.respelling import basis_named, column_uses, respell_side, respell_smooth
from bbeformula.formula.series import parse_series
from bbeformula.formula.smooths import SmoothSpec, parse_smooth
from bbeformula.formula.terms import Terms
from bbeformula.priors import Prior

_PARSER = DefaultFormulaParser()
# What to say about a side that cannot be read, by the first pattern that it holds.
_ADVICE = {
    r"(\w\(|by\s*=|,)\s*\w+\s*:\s*\w": (
        "Only re() and ar() can hold a:b. Make a column of the combinations."
    ),
    r"\)\s*\.\w": "Write a chain of calls inside I(), as in I(g.str.strip().str.lower()).",
    r"": "A name that is a Python keyword or has spaces or symbols needs `backticks`.",
}


def parse_formula(
    formula: str,
    frame: pd.DataFrame,
    scope: Mapping[str, Any],
    prior: Prior | None,
    weights: Any,
    family: Family,
    sigma: Any = None,
) -> Terms:
    """Read a formula about ``frame``. A smooth gets ``prior`` unless it names its own."""
    left, right = split_sides(formula)
    # The index's names pass for now, to be refused with the right advice when rows are read.
    columns = column_names(frame)
    in_index = [name for name in frame.index.names if isinstance(name, str) and name not in columns]
    not_in_dot = [*in_index, weights] if isinstance(weights, str) else in_index
    parser = _Parser(frame, columns + in_index, scope, prior, family)
    try:
        terms = parser.parse(formula, left, right, not_in_dot)
        if sigma is not None:
            of_sigma = replace(parser, family=Submodel("sigma"), prefix="sigma:")
            _check_noise(terms, has_sigma=True)  # before a binomial's response is read as a number
            own = of_sigma.parse(sigma, left, _terms_of_sigma(sigma), not_in_dot)
            terms = replace(terms, submodels={"sigma": own})
    except (RecursionError, MemoryError):
        raise FormulaError("An expression is nested too deeply. Compute it as a column.") from None
    _check_noise(terms, has_sigma=sigma is not None)
    if any(x.code == terms.response.code for x in (*terms.predictors, *terms.of_noise)):
        raise FormulaError(f"The response {terms.response.text} is also among the predictors.")
    return terms


def _terms_of_sigma(sigma: Any) -> str:
    found = (
        re.fullmatch(r"\s*(sigma\s*)?~(.*\S.*)", sigma, re.S) if isinstance(sigma, str) else None
    )
    if found is None:
        raise FormulaError(
            f'sigma must be a formula without a response, such as "~ s(x) + g", not {sigma!r:.60}.'
        )
    return split_sides(f"sigma ~ {found[2]}")[1]


def _check_noise(terms: Terms, has_sigma: bool) -> None:
    """Refuse the models of the noise that do not go together."""
    family = terms.family
    series = next((x.series for x in (terms, *terms.submodels.values()) if x.series), None)
    if has_sigma and not family.has_additive_noise:
        raise OptionError(
            f"sigma= serves the gaussian and student-t families, and the {family.name} family has "
            "no sigma. Leave it out."
        )
    if series and has_sigma:
        raise OptionError(
            f"{series.label} cannot be combined with sigma=. Keep one; beside ar(), known "
            "differences in the noise can be given as weights."
        )
    if series and not isinstance(family, Gaussian):
        raise OptionError(
            f"{series.label} needs a Gaussian response, and cannot serve the {family.name} family. "
            f"Drop it, and let s({series.time.text}) follow the slow changes."
        )


@dataclass(frozen=True)
class _Parser:
    frame: pd.DataFrame
    columns: Sequence[str]
    scope: Mapping[str, Any]
    prior: Prior | None
    family: Family
    prefix: str = ""  # of every label

    def parse(self, formula: str, left: str, right: str, not_in_dot: list[str]) -> Terms:
        response, trials = self.response(left)
        tokens = tokenize(admit_colons(respell_side(right)))
        for token in tokens:  # also those that are only subtracted, and would vanish unnoticed
            if token.kind is Token.Kind.NAME:
                self.column(token.token)
        written = Counter(t.token for t in tokens if t.kind is Token.Kind.PYTHON)
        calls = {text: call for text in written if (call := _special_call(text))}
        ours, remarks = self.respelled(list(calls.values()), tokens)
        bare = Terms(formula, response, (), (), (), (), self.family, trials, remarks=tuple(remarks))
        special = self.with_special_terms(bare, ours)

        taken = {*not_in_dot, *special.columns}
        terms = expand(right, tokens, [name for name in self.columns if name not in taken])
        for text in calls:
            _check_stands_alone(text, written[text], terms)
        linear = [term for term in terms if term.factors[0].expr not in calls]
        products = tuple(map(self.product, linear))
        _refuse_lines_beside_shapes(special.smooths, products)
        return replace(special, linear=products)

    def response(self, left: str) -> tuple[Expression, Expression | None]:
        """Return the response, and its trials if the formula gives them."""
        tokens, text = tokenize(respell_side(left))[2:], reveal(left.strip())
        if counts := successes_and_trials(tokens, text, self.family):
            successes, trials = (Expression.parse(x, self.columns, self.scope) for x in counts)
            return successes, trials
        if len(tokens) != 1 or tokens[0].kind not in (Token.Kind.NAME, Token.Kind.PYTHON):
            raise FormulaError(
                f"There must be one response, not {text!r}. Write I({text}) for arithmetic, and "
                "put a name with spaces or symbols in `backticks`."
            )
        return self.factor(tokens[0].to_factor()), None

    def respelled(
        self, calls: list[ast.Call], tokens: list[Token]
    ) -> tuple[list[ast.Call], list[str]]:
        """Return the calls in our spelling, and the remarks on those that were in mgcv's."""
        smooths = [call for call in calls if ast.unparse(call.func) in ("s", "te", "ti")]
        uses = column_uses(calls, [t.token for t in tokens if t.kind is Token.Kind.NAME])

        def is_number(tree: ast.expr) -> bool | None:
            x = Expression.parse(tree, self.columns, self.scope)
            if not x.is_column:
                return not x.is_categorised
            holds = holds_amounts(self.frame, x.name)
            return uses.get(column_name(ast.unparse(tree))) if holds is None else holds

        pairs = [respell_smooth(x, is_number) if x in smooths else (x, []) for x in calls]
        return [call for call, _ in pairs], [remark for _, own in pairs for remark in own]

    def with_special_terms(self, terms: Terms, calls: list[ast.Call]) -> Terms:
        def named(*names: str) -> list[ast.Call]:
            return [call for call in calls if ast.unparse(call.func) in names]

        smooths, given = [], (self.columns, self.scope)
        groups: list[GroupSpec] = []
        for call in named("s", "te", "ti", "re"):
            if ast.unparse(call.func) == "re":
                groups += parse_groups(call, *given, self.prefix)
            elif basis_named(call) == "fs":
                groups.append(parse_pooled(call, *given, self.prefix))
            else:
                spec = parse_smooth(call, *given, self.prior)
                smooths.append(replace(spec, label=self.prefix + spec.label))
        groups = list({(x.label, x.curve): x for x in groups}.values())  # as in re(a) + re(a/b)
        _refuse_twins(smooths, groups)
        series = [parse_series(call, *given) for call in named("ar")]
        if len(series) > 1:
            raise FormulaError(
                f"A model has one ar(). Keep {series[0].label} or {series[1].label}."
            )
        offsets = tuple(map(self.only_argument, named("offset")))
        terms = replace(terms, smooths=tuple(smooths), groups=tuple(groups), offsets=offsets)
        return replace(terms, series=series[0]) if series else terms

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
    shown = reveal(text).replace(" @ ", ":")
    if times_written > 1:
        raise FormulaError(f"{shown} is in the formula twice. Keep one.")
    holders = [term for term in terms if text in term.factors]
    if not holders:
        raise FormulaError(f"{shown} cannot be subtracted. Leave it out, or negate its input.")
    others = [factor for term in holders for factor in term.factors if factor != text]
    if not others:
        return
    partner = reveal(others[0].expr)
    if not text.startswith(("s(", "te(", "ti(", "re(")):
        advice = "It must be a term of its own."
    elif text.startswith("re("):
        advice = "It must be a term of its own: re(g, by=x) for slopes, or re(g:h) for two factors."
    elif partner.startswith(("s(", "te(", "ti(")):
        advice = "For a smooth of several inputs, write te(x, z); for the interaction alone, ti."
    else:
        advice = f"Write {shown[:-1]}, by={partner})."
    raise FormulaError(f"{shown} cannot be in an interaction with {partner}. {advice}")


def _refuse_twins(smooths: Sequence[SmoothSpec], groups: Sequence[GroupSpec]) -> None:
    parts = [(x.label, "smooth", x.inputs, x.by) for x in smooths]
    parts += [(x.label, "smooth", (*x.curve.inputs, *x.factors), x.by) for x in groups if x.curve]
    parts += [(x.label, "term", x.factors, x.slope) for x in groups if not x.curve]
    seen: dict[tuple[object, ...], str] = {}
    for label, kind, inputs, by in parts:
        key = (kind, frozenset(x.code for x in inputs), by and by.code)
        if key in seen:
            raise FormulaError(
                f"{seen[key]} and {label} are the same {kind} twice, and the data cannot tell "
                "them apart. Keep one."
            )
        seen[key] = label


def _refuse_lines_beside_shapes(
    smooths: Sequence[SmoothSpec], products: Sequence[tuple[Expression, ...]]
) -> None:
    lines = [{x.code for x in product} for product in products]
    for smooth in (x for x in smooths if {"increasing", "decreasing"} & {*x.shape}):
        (x,), by = smooth.inputs, smooth.by
        if {x.code} in lines or (by and {x.code, by.code} in lines):
            raise FormulaError(
                f"A linear term in {x.text} could undo the shape of {smooth.label}, which "
                "contains the straight line already. Drop the linear term."
            )


def successes_and_trials(
    tokens: list[Token], text: str, family: Family
) -> tuple[ast.expr, ast.expr] | None:
    """Read the left-hand side ``text``, if it is written in one of these ways."""
    operands = [
        ast.Name(token.token, ast.Load())
        if iskeyword(token.token)
        else ast.parse(token.token, mode="eval").body
        for token in tokens
        if token.kind in (Token.Kind.NAME, Token.Kind.PYTHON)
    ]
    match operands, [token.token for token in tokens]:
        case [ast.Call(ast.Name("cbind"), arguments, keywords)], [_]:
            if not family.has_trials:
                raise FormulaError(f'{text} counts successes and failures. Add family="binomial".')
            if len(arguments) != 2 or keywords:
                raise FormulaError(f"{text} must have two inputs: cbind(successes, failures).")
            return arguments[0], _total_trials(*arguments)
        case [successes, failures], [_, "+", _] if family.has_trials:
            return successes, _total_trials(successes, failures)
    return None


def _total_trials(successes: ast.expr, failures: ast.expr) -> ast.expr:
    # With cbind(dead, n - dead), new rows need only n.
    match failures:
        case ast.BinOp(total, ast.Sub(), less) if ast.dump(less) == ast.dump(successes):
            if not isinstance(total, ast.Constant):  # an expression must read a column
                return total
    # Two booleans would add up to at most one.
    return ast.BinOp(ast.BinOp(successes, ast.Add(), ast.Constant(0)), ast.Add(), failures)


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
    bare = blank_strings(text)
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
