"""The terms of mgcv and lme4 in our spelling, with a remark wherever the model differs."""

import ast
import re
from collections.abc import Callable
from itertools import combinations

from bbeformula.errors import FormulaError, OptionError
from bbeformula.formula.quoting import blank_strings, column_name, reveal

_INSIDE = r"(?:[^()|]|\((?:[^()]|\([^()]*\))*\))*"  # with up to two depths of brackets
_LME4 = re.compile(rf"(?<![\w)\]])\(({_INSIDE})(\|\|?)({_INSIDE})\)")
_AS_FACTOR = re.compile(r"(?<![\w.])as\.(?=factor\s*\()")
_OUTSIDE_BRACKETS = r"(?![^(]*\))"
_R_SUM = re.compile(rf"(?:\+|(?=-)){_OUTSIDE_BRACKETS}")
_R_CROSSING = re.compile(rf"(?<!\*)\*(?!\*){_OUTSIDE_BRACKETS}")
_MOST_CROSSINGS = 3  # each doubles the terms

# Ours in the place of each of mgcv's bases, and what to call it.
_B_SPLINES = "bs", "B-splines with a difference penalty"
_BASES = {
    **dict.fromkeys(("tp", "ts", "ds"), _B_SPLINES),
    "cs": ("cr", 'natural cubic splines, bs="cr"'),
    "cp": ("cc", 'cyclic splines, bs="cc"'),
}


def respell_side(side: str) -> str:
    """Write lme4's ``(1 + x || g)`` with ``re()``, and ``as.factor`` as Python can read it."""
    for match in reversed(list(_AS_FACTOR.finditer(blank_strings(side)))):
        side = side[: match.start()] + side[match.end() :]
    bare = blank_strings(side)
    for match in reversed(list(_LME4.finditer(bare))):
        before = bare[: match.start()]
        if before.count("(") == before.count(")"):  # else it is an "or" inside an expression
            effects, bars, group = (side[slice(*match.span(i))].strip() for i in (1, 2, 3))
            side = side[: match.start()] + _from_lme4(effects, bars, group) + side[match.end() :]
    return side


def _from_lme4(left: str, bars: str, group: str) -> str:
    effects = [each.strip() for each in _R_SUM.split(left)]
    has_intercept = not {"0", "-1"} & {each.replace(" ", "") for each in effects}
    slopes = [
        x for each in effects if each.strip("- ") not in ("", "0", "1") for x in _products(each)
    ]
    ours = [f"re({group})"] * has_intercept + [f"re({group}, by={x})" for x in slopes]
    text = f"({left} {bars} {group})"
    if not (left and group and ours) or any(x.startswith("-") for x in slopes):
        raise FormulaError(reveal(f"{text} must list effects, and then groups, as (1 | g) does."))
    if bars == "|" and len(ours) > 1:
        raise FormulaError(
            reveal(
                f"In lme4's {text} the effects are correlated, and here they can only be "
                f"independent. Write {' + '.join(ours)}. That is ({left} || {group}); centre the "
                "slope's column, so that independence is plausible."
            )
        )
    return f"({' + '.join(ours)})"


def _products(effect: str) -> list[str]:
    """Spell the columns of R's ``x*z`` or ``x:z`` as arithmetic."""
    parts = [part.strip() for part in _R_CROSSING.split(effect, _MOST_CROSSINGS)]
    sizes = range(1, len(parts) + 1)
    return [
        "*".join(each).replace(":", "*") for size in sizes for each in combinations(parts, size)
    ]


def basis_named(call: ast.Call) -> object:
    """Return ``bs=``, if it is one value and written out."""
    trees = (each.value for each in call.keywords if each.arg == "bs")
    return next((tree.value for tree in trees if isinstance(tree, ast.Constant)), None)


def column_uses(calls: list[ast.Call], linear: list[str]) -> dict[str, bool]:
    """Say by name whether the formula's other terms take a column for a number or for labels."""
    uses = dict.fromkeys(linear, True)
    for call in calls:
        names, basis = list(map(ast.unparse, call.args)), basis_named(call)
        if ast.unparse(call.func) == "re" or (basis == "re" and len(names) == 1):
            uses |= dict.fromkeys(names, False)
        elif basis == "fs":
            uses |= dict(zip(names, (True, False), strict=False))
        elif basis != "re":
            uses = dict.fromkeys(names, True) | uses
    return {column_name(name): use for name, use in uses.items()}


def respell_smooth(
    call: ast.Call, is_number: Callable[[ast.expr], bool | None]
) -> tuple[ast.Call, list[str]]:
    """Return a call of ``s``, ``te`` or ``ti`` as we write it, and what is fitted differently.

    ``is_number`` tells numbers from factors, and gives None for what could be either.
    """
    options = {each.arg: each.value for each in call.keywords}
    if len(options) < len(call.keywords) or not call.args:
        return call, []  # refused later
    if basis_named(call) == "re":
        return _random_effect(call, options, is_number)
    changes = _pooled(call, options) if basis_named(call) == "fs" else _bases(call, options)
    keywords = [ast.keyword(name, value) for name, value in options.items()]
    respelled = ast.fix_missing_locations(ast.Call(call.func, call.args, keywords))
    return respelled, [f"In {_text(call)}, {change}." for change in changes]


def _text(tree: ast.expr) -> str:
    return reveal(ast.unparse(tree))


def _items(tree: ast.expr) -> list[ast.expr]:
    """Return the items of a vector in either language, or else the one value."""
    if isinstance(tree, ast.Call) and ast.unparse(tree.func) == "c":
        return tree.args
    return tree.elts if isinstance(tree, ast.Tuple | ast.List) else [tree]


def _literals(tree: ast.expr | None) -> list[object]:
    return [x.value if isinstance(x, ast.Constant) else None for x in _items(tree)] if tree else []


def _bases(call: ast.Call, options: dict[str | None, ast.expr]) -> list[str]:
    names = _literals(options.get("bs"))
    theirs = [name for name in _BASES if name in names]
    if not theirs:
        return []
    items = [
        ast.Constant(_BASES[str(name)][0]) if name in theirs else tree
        for name, tree in zip(names, _items(options["bs"]), strict=True)
    ]
    options["bs"] = items[0] if len(items) == 1 else ast.Tuple(items, ast.Load())
    changes = [f'bs="{name}" is fitted with {_BASES[name][1]}' for name in theirs]
    if len(call.args) > 1 and ast.unparse(call.func) == "s":
        changes[-1] += ", as a tensor product that is not isotropic"
    # There a second m is no other input's, but tunes a penalty or a null space that we lack.
    orders, is_one_basis = _literals(options.get("m")), ast.unparse(call.func) == "s"
    if is_one_basis and len(orders) == 2 and isinstance(orders[0], int):
        options["m"] = ast.Constant(orders[0])
        changes[-1] += f", and m= as differences of order {orders[0]}"
    return changes


def _pooled(call: ast.Call, options: dict[str | None, ast.expr]) -> list[str]:
    """Leave ``xt="cc"`` or no ``xt``, and no ``m``."""
    changes = []
    if (given := options.pop("xt", None)) is not None:
        is_list = isinstance(given, ast.Call) and ast.unparse(given.func) in ("list", "dict")
        if isinstance(given, ast.Call) and is_list and not given.args and len(given.keywords) == 1:
            given = given.keywords[0].value if given.keywords[0].arg == "bs" else given
        name = given.value if isinstance(given, ast.Constant) else None
        if name in ("cc", "cp"):
            options["xt"] = ast.Constant("cc")
        elif name in ("cr", *_BASES):
            changes.append(f'the basis "{name}" is fitted with cubic B-splines')
        elif name not in ("bs", "ps"):
            raise OptionError(
                f'In {_text(call)}: xt must name a basis, as in xt="cc" or xt=list(bs="cc").'
            )
    if options.pop("m", None) is not None:
        changes.append("m= is not used, since the penalty on the curves' slopes is inferred")
    return changes


def _random_effect(
    call: ast.Call,
    options: dict[str | None, ast.expr],
    is_number: Callable[[ast.expr], bool | None],
) -> tuple[ast.Call, list[str]]:
    """mgcv crosses the factors and multiplies the numbers; ``k`` means nothing to it here."""
    if others := options.keys() - {"bs", "by", "k"}:
        raise OptionError(f"{_text(call)} cannot take {min(map(str, others))}=. Leave it out.")
    by = options.get("by")
    trees = [*call.args, *([by] if by else [])]
    kinds = [is_number(tree) for tree in trees]
    if False not in kinds[: len(call.args)] and (len(call.args) == 1 or kinds.count(None) == 1):
        # Something must be the factor, as it was before a file turned its labels into numbers.
        kinds[0 if len(call.args) == 1 else kinds.index(None)] = False
    if None in kinds or all(kinds):
        x = _text(trees[kinds.index(None) if None in kinds else 0])
        raise FormulaError(
            f"In {_text(call)}, mgcv crosses factors and has slopes in numbers, and {x} could be "
            f"either. Write factor({x}) if it labels groups, or I({x}) for slopes in it."
        )
    factors, numbers = (
        [f"({ast.unparse(x)})" for x, kind in zip(trees, kinds, strict=True) if kind is wanted]
        for wanted in (False, True)
    )
    slope = f", by={' * '.join(numbers)}" if numbers else ""
    ours = ast.parse(f"re({' @ '.join(factors)}{slope})", mode="eval").body
    assert isinstance(ours, ast.Call)
    if by is None or kinds[-1]:
        return ours, []
    return ours, [f"In {_text(call)}, the levels of {_text(by)} share one standard deviation."]
