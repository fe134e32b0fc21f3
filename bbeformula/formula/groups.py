"""``re()`` and pooled curves: their syntax, other packages' spellings, and their levels."""

import ast
import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from bbeformula.arrays import Ints
from bbeformula.errors import DataError, FormulaError
from bbeformula.formula.expression import Expression, columns_of
from bbeformula.formula.labels import unseen_codes, warn_of_near_misses
from bbeformula.formula.quoting import blank_strings, reveal
from bbeformula.formula.smooths import SmoothSpec, basis_named, learn_curves, parse_smooth
from bbeformula.formula.variables import Factor, Numeric, learn_plain_numbers, learn_variable
from bbeformula.splines import Smooth

_POOLED_OPTIONS = ("bs", "k", "k_max", "bounds")
_BRACKET_OR_COLON = re.compile(r"(?<![\w.])(?:re|ar)\s*\(|[][(){}:]")
_R_CROSSING = re.compile(r"(?<!\*)\*(?!\*|[^(]*\))")  # a lone star outside brackets
_MOST_CROSSINGS = 3  # each doubles the advice
_LME4 = re.compile(r"(?<![\w)\]])\s*\(((?:[^()|]|\([^()]*\))*)\|\|?((?:[^()|]|\([^()]*\))*)\)")


@dataclass(frozen=True, eq=False)
class GroupSpec:
    """An intercept for each combination of the factors; or else a ``slope``, or a ``curve``."""

    label: str
    factors: tuple[Expression, ...]
    slope: Expression | None = None
    curve: SmoothSpec | None = None

    @property
    def along(self) -> Expression | None:
        return self.curve.inputs[0] if self.curve else self.slope


def admit_colons(side: str) -> str:
    """Write ``a:b`` directly inside re() or ar() as ``a@b``, which Python can read."""
    bare, chars = blank_strings(side), list(side)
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
    bare = blank_strings(side)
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
    tree, by = input_and_by(call, "re(g), or re(g, by=x) for the slopes of x")
    if isinstance(by, ast.BinOp) and isinstance(by.op, ast.MatMult):
        raise FormulaError(
            f"The by= of {as_written(call)} must be one number. Write a product with *; a factor "
            "goes first, as in re(g:h, by=x)."
        )
    slope = None if by is None else Expression.parse(by, columns, scope)
    specs = []
    factors: tuple[Expression, ...] = ()
    for depth in nesting_depths(tree):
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


def input_and_by(call: ast.Call, usage: str) -> tuple[ast.expr, ast.expr | None]:
    """Return the one input of a call, and its ``by=`` if it has one."""
    trees = [*call.args, *(each.value for each in call.keywords)]
    is_sound = len(call.args) == 1 and [each.arg for each in call.keywords] in ([], ["by"])
    if not is_sound or any(isinstance(x, ast.Constant | ast.Starred) for x in trees):
        raise FormulaError(
            f"{as_written(call)} must have one input, unquoted, and no option but by=. "
            f"Write {usage}."
        )
    return trees[0], trees[1] if call.keywords else None


def nesting_depths(tree: ast.expr) -> list[list[ast.expr]]:
    """Part ``a/b:c`` into the factors that each depth adds. ``x / 10`` is arithmetic."""
    if not isinstance(tree, ast.BinOp) or not isinstance(tree.op, ast.Div | ast.MatMult):
        return [[tree]]
    if isinstance(tree.left, ast.Constant) or isinstance(tree.right, ast.Constant):
        return [[tree]]
    left, right = nesting_depths(tree.left), nesting_depths(tree.right)
    if isinstance(tree.op, ast.Div):
        return left + right
    return [*left[:-1], left[-1] + right[0], *right[1:]]


@dataclass(frozen=True, eq=False)
class Grouping:
    """The combinations of some factors that occur. ``cells`` has each one's code in each factor."""

    factors: tuple[Factor, ...]
    cells: Ints

    @property
    def name(self) -> str:
        return ":".join(x.name for x in self.factors)

    @property
    def factor_columns(self) -> tuple[str, ...]:
        return columns_of(self.factors)

    @cached_property
    def levels(self) -> pd.Index:
        """One factor's own labels; for several, theirs joined by colons."""
        if len(self.factors) == 1:
            return self.factors[0].levels
        parts = (self.table[x.name].astype(str) for x in self.factors)
        return pd.Index(map(":".join, zip(*parts, strict=True)))

    @cached_property
    def table(self) -> pd.DataFrame:
        """A row for each level, with its label in each factor."""
        pairs = zip(self.factors, self.cells.T, strict=True)
        return pd.DataFrame({x.name: x.levels[codes] for x, codes in pairs})

    def encode(self, frame: pd.DataFrame) -> Ints:
        """Return each row's level. One that is unseen has the same negative code in any frame."""
        own = [x.encode(frame) for x in self.factors]
        if len(own) == 1:
            return own[0]
        found, distinct = pd.MultiIndex.from_arrays(own).factorize()
        codes = pd.MultiIndex.from_arrays(list(self.cells.T)).get_indexer(distinct)
        if (unseen := codes < 0).any():
            codes[unseen] = unseen_codes(distinct[unseen])
        return codes[found]


@dataclass(frozen=True, eq=False)
class GroupTerm(Grouping):
    """Random intercepts; or slopes ``along`` a column; or with a ``smooth``, curves along it."""

    label: str
    along: Numeric | None = None
    smooth: Smooth | None = None

    @property
    def has_intercepts(self) -> bool:
        return self.along is None or self.smooth is not None

    @property
    def columns(self) -> tuple[str, ...]:
        return columns_of((*self.factors, self.along))

    def warn_of_near_misses(self, frame: pd.DataFrame) -> None:
        """Warn of new levels that look like known ones."""
        for x in self.factors:
            warn_of_near_misses(self.label, x.unseen(frame, x.encode(frame)), x.levels)


def learn_grouping(label: str, expressions: Sequence[Expression], data: pd.DataFrame) -> Grouping:
    """Learn the factors of the term with this label."""

    def factors() -> Iterator[Factor]:
        for expression in expressions:
            if not isinstance(factor := learn_variable(expression, data, as_factor=True), Factor):
                raise FormulaError(f"{label} must have one label to a row.")
            yield factor

    learned = tuple(factors())
    if len(learned) == 1:
        return Grouping(learned, np.arange(len(learned[0].levels))[:, None])
    return Grouping(learned, np.unique(np.column_stack([x.encode(data) for x in learned]), axis=0))


def learn_group(spec: GroupSpec, data: pd.DataFrame, domain: pd.DataFrame) -> GroupTerm:
    """Learn a term from ``data``. Curves span the range that their input has in ``domain``."""
    grouping, along, smooth = learn_grouping(spec.label, spec.factors, data), None, None
    if len(grouping.cells) == 1:
        raise DataError(f"{spec.label} has only one level in the rows used. Drop it.")
    if spec.slope is not None:
        along = _learn_slope(spec.label, spec.slope, grouping, data)
    if spec.curve is not None:
        if isinstance(first := learn_variable(spec.curve.inputs[0], data), Factor):
            raise DataError(
                f"{spec.label} takes the input first and the factor second, but {first.name!r} "
                f'holds labels. Write s({grouping.name}, {first.name}, bs="fs").'
            )
        (curve,) = learn_curves(spec.curve, data, domain)
        (along,), smooth = curve.inputs, curve.smooth
    return GroupTerm(grouping.factors, grouping.cells, spec.label, along, smooth)


def _learn_slope(label: str, by: Expression, grouping: Grouping, data: pd.DataFrame) -> Numeric:
    factor = learn_variable(by, data)
    if isinstance(factor, Factor) and factor.levels.dtype != bool:
        raise DataError(
            f"{label} needs numbers to have slopes in, but {factor.name!r} is a factor. For an "
            f"effect of each of its levels within each group, write re({grouping.name}:{by.text})."
        )
    along = learn_plain_numbers(by, data, f"the by= of {label}")
    if np.ptp(along.encode(data)) == 0:
        raise DataError(f"{along.name} is constant in the rows used, so {label} has no slopes.")
    return along
