"""The inputs and options of ``re()``, ``ar()`` and pooled curves, and other packages' spellings."""

import ast
import re
from collections.abc import Collection, Mapping
from dataclasses import replace
from itertools import combinations
from typing import Any

from bbeformula.errors import FormulaError
from bbeformula.formula.expression import Expression
from bbeformula.formula.quoting import STRING, reveal
from bbeformula.formula.smooth_syntax import basis_named, parse_smooth
from bbeformula.formula.terms import GroupSpec, SeriesSpec

_POOLED_OPTIONS = ("bs", "k", "k_max", "bounds")
_BRACKET_OR_COLON = re.compile(r"(?<![\w.])(?:re|ar)\s*\(|[][(){}:]")
_R_CROSSING = re.compile(r"(?<!\*)\*(?!\*|[^(]*\))")  # a lone star outside brackets
_MOST_CROSSINGS = 3  # each doubles the advice
_LME4 = re.compile(r"(?<![\w)\]])\s*\(((?:[^()|]|\([^()]*\))*)\|\|?((?:[^()|]|\([^()]*\))*)\)")


def admit_colons(side: str) -> str:
    """Write ``a:b`` directly inside re() or ar() as ``a@b``, which Python can read."""
    bare, chars = STRING.sub(lambda match: " " * len(match[0]), side), list(side)
    opened: list[str] = []
    for match in _BRACKET_OR_COLON.finditer(bare):
        if match[0] == ":":
            chars[match.start()] = "@" if opened and len(opened[-1]) > 1 else ":"
        elif match[0] in ")]}":
            del opened[-1:]
        else:
            opened.append(match[0])
    return "".join(chars)


def as_written(tree: ast.expr) -> str:
    """Undo `admit_colons`, for a message."""
    return reveal(ast.unparse(tree)).replace(" @ ", ":")


def refuse_lme4(side: str) -> None:
    """Answer ``(1 + x | g)`` with our spelling."""
    bare = STRING.sub(lambda match: " " * len(match[0]), side)
    for match in _LME4.finditer(bare):
        before = bare[: match.start()]
        if before.count("(") > before.count(")"):  # an "or" inside an expression
            continue
        effects = [each.strip() for each in re.split(r"\+|(?=-)", match[1])]
        group = match[2].strip()
        has_intercept = not {"0", "-1"} & {each.replace(" ", "") for each in effects}
        slopes = [
            x for each in effects if each.strip("- ") not in ("", "0", "1") for x in _products(each)
        ]
        ours = [f"re({group})"] * has_intercept + [f"re({group}, by={x})" for x in slopes]
        advice = f"Write {' + '.join(ours)}."
        if slopes:
            advice += " Intercepts and slopes are independent, so centre the slope's column."
        raise FormulaError(reveal(f"{match[0].strip()} is lme4's spelling. {advice}"))


def _products(effect: str) -> list[str]:
    """Spell the columns of R's ``x*z`` or ``x:z`` as arithmetic."""
    parts = [part.strip() for part in _R_CROSSING.split(effect, _MOST_CROSSINGS)]
    sizes = range(1, len(parts) + 1)
    return [
        "*".join(each).replace(":", "*") for size in sizes for each in combinations(parts, size)
    ]


def parse_groups(
    call: ast.Call, columns: Collection[str], scope: Mapping[str, Any], prefix: str
) -> list[GroupSpec]:
    """Read one call of ``re``. Nesting gives a term for each depth."""
    tree, by = _input_and_by(call, "re(g), or re(g, by=x) for the slopes of x")
    if isinstance(by, ast.BinOp) and isinstance(by.op, ast.MatMult):
        raise FormulaError(
            f"The by= of {as_written(call)} must be one number. Write a product with *; a factor "
            "goes first, as in re(g:h, by=x)."
        )
    slope = None if by is None else Expression.parse(by, columns, scope)
    specs = []
    factors: tuple[Expression, ...] = ()
    for depth in _depths(tree):
        factors += tuple(Expression.parse(x, columns, scope) for x in depth)
        if len({x.code for x in factors}) < len(factors):
            raise FormulaError(f"{as_written(call)} has the same factor twice. Keep one.")
        inside = ":".join(x.text for x in factors) + (f", by={slope.text}" if slope else "")
        specs.append(GroupSpec(f"{prefix}re({inside})", factors, slope))
    return specs


def parse_pooled(
    call: ast.Call, columns: Collection[str], scope: Mapping[str, Any], prefix: str
) -> GroupSpec:
    """Read ``s(x, g, bs="fs")``."""
    text = as_written(call)
    if len(call.args) != 2 or ast.unparse(call.func) != "s":
        raise FormulaError(f'{text} must be s(x, g, bs="fs"): one input, and then a factor.')
    if others := [each.arg for each in call.keywords if each.arg not in _POOLED_OPTIONS]:
        raise FormulaError(
            f"{text} cannot take {others[0]}=. Pooled curves have a prior of their own, and the "
            f"options {', '.join(_POOLED_OPTIONS[1:])}."
        )
    options = [each for each in call.keywords if each.arg != "bs"]
    curve = parse_smooth(ast.Call(call.func, call.args[:1], options), columns, scope, None)
    factor = Expression.parse(call.args[1], columns, scope)
    if factor.code == curve.inputs[0].code:
        raise FormulaError(f"{text} has the same input twice. The second must be a factor.")
    label = f"{prefix}s({curve.inputs[0].text}, {factor.text})"
    return GroupSpec(label, (factor,), curve=replace(curve, label=label))


def is_pooled(call: ast.Call) -> bool:
    return basis_named(call) == "fs"


def parse_series(call: ast.Call, columns: Collection[str], scope: Mapping[str, Any]) -> SeriesSpec:
    """Read one call of ``ar``."""
    tree, by = _input_and_by(call, "ar(t) for the time t, or ar(t, by=g) for a series in each g")
    time = Expression.parse(tree, columns, scope)
    trees = [] if by is None else [x for depth in _depths(by) for x in depth]
    factors = tuple(Expression.parse(x, columns, scope) for x in trees)
    parted = f", by={':'.join(x.text for x in factors)}" if factors else ""
    return SeriesSpec(f"ar({time.text}{parted})", time, factors)


def _input_and_by(call: ast.Call, usage: str) -> tuple[ast.expr, ast.expr | None]:
    trees = [*call.args, *(each.value for each in call.keywords)]
    is_sound = len(call.args) == 1 and [each.arg for each in call.keywords] in ([], ["by"])
    if not is_sound or any(isinstance(x, ast.Constant | ast.Starred) for x in trees):
        raise FormulaError(
            f"{as_written(call)} must have one input, unquoted, and no option but by=. "
            f"Write {usage}."
        )
    return trees[0], trees[1] if call.keywords else None


def _depths(tree: ast.expr) -> list[list[ast.expr]]:
    """Part ``a/b:c`` into the factors that each depth adds. ``x / 10`` is arithmetic."""
    if not isinstance(tree, ast.BinOp) or not isinstance(tree.op, ast.Div | ast.MatMult):
        return [[tree]]
    if isinstance(tree.left, ast.Constant) or isinstance(tree.right, ast.Constant):
        return [[tree]]
    left, right = _depths(tree.left), _depths(tree.right)
    if isinstance(tree.op, ast.Div):
        return left + right
    return [*left[:-1], left[-1] + right[0], *right[1:]]
