"""``re()`` and pooled curves: their syntax and their levels."""

import ast
import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bbeformula.arrays import Ints, Mask
from bbeformula.errors import DataError, FormulaError
from bbeformula.formula.expression import Expression, columns_of
from bbeformula.formula.limits import MAX_BY_LEVELS
from bbeformula.formula.quoting import blank_strings, reveal
from bbeformula.formula.smooths import SmoothSpec, learn_curves, parse_smooth
from bbeformula.formula.text import unseen_codes, warn_of_near_misses
from bbeformula.formula.variables import Factor, Numeric, learn_plain_numbers, learn_variable
from bbeformula.splines import Smooth

_POOLED_OPTIONS = ("bs", "k", "k_max", "bounds", "by", "xt")
_BRACKET_OR_COLON = re.compile(r"(?<![\w.])(?:re|ar)\s*\(|[][(){}:]")

#: The code of a row to which a term of groups does not apply. Those of unseen levels are lower.
OUTSIDE = -1


def is_unseen(codes: Ints) -> Mask:
    return codes < OUTSIDE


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

    @property
    def by(self) -> Expression | None:
        """The factor for each of whose levels the curves are pooled apart."""
        return self.curve.by if self.curve else None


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
    own = (each for each in call.keywords if each.arg != "bs")
    options = [ast.keyword("bs" if each.arg == "xt" else each.arg, each.value) for each in own]
    curve = parse_smooth(ast.Call(call.func, call.args[:1], options), columns, scope, None)
    factor = Expression.parse(call.args[1], columns, scope)
    if factor.code == curve.inputs[0].code:
        raise FormulaError(f"{text} has the same input twice. The second must be a factor.")
    by = f", by={curve.by.text}" if curve.by else ""
    label = f"{prefix}s({curve.inputs[0].text}, {factor.text}{by})"
    return GroupSpec(label, (factor,), curve=replace(curve, label=label))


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
    """Random intercepts; or slopes ``along`` a column; or with a ``smooth``, curves along it.

    Curves with a factor ``by`` are a term for each of its levels, whose position is ``code``.
    """

    label: str
    along: Numeric | None = None
    smooth: Smooth | None = None
    by: Factor | None = None
    code: int | None = None

    @property
    def term(self) -> str:
        """The label in the formula, which the levels of a ``by`` share."""
        if self.by is None or self.code is None:
            return self.label
        return self.label.removesuffix(f"[{self.by.levels[self.code]}]")

    @property
    def has_intercepts(self) -> bool:
        return self.along is None or self.smooth is not None

    @property
    def columns(self) -> tuple[str, ...]:
        return columns_of((*self.factors, self.along, self.by))

    def encode(self, frame: pd.DataFrame) -> Ints:
        codes = super().encode(frame)
        if self.by is not None:
            codes[self.by.encode_known(frame) != self.code] = OUTSIDE
        return codes

    def warn_of_near_misses(self, frame: pd.DataFrame) -> None:
        """Warn of new levels that look like known ones."""
        for x in self.factors:
            warn_of_near_misses(self.label, x.unseen(frame, x.encode(frame)), x.levels)


def learn_grouping(label: str, expressions: Sequence[Expression], data: pd.DataFrame) -> Grouping:
    """Learn the factors of the term with this label."""
    found = (learn_variable(x, data, as_factor=True) for x in expressions)
    if len(learned := tuple(x for x in found if isinstance(x, Factor))) < len(expressions):
        raise FormulaError(f"{label} must have one label to a row.")
    if len(learned) == 1:
        return Grouping(learned, np.arange(len(learned[0].levels))[:, None])
    return Grouping(learned, np.unique(np.column_stack([x.encode(data) for x in learned]), axis=0))


def learn_groups(spec: GroupSpec, data: pd.DataFrame, domain: pd.DataFrame) -> list[GroupTerm]:
    """Learn a term from ``data``, or with a ``by`` one for each level, from that level's rows."""
    if spec.curve is None or spec.by is None:
        return [_learn_group(spec, data, domain)]
    by = learn_variable(spec.by, data)
    if not isinstance(by, Factor):
        raise DataError(
            f"The by= of {spec.label} must be a factor. If {by.name} labels kinds of groups, write "
            f"by=C({spec.by.text})."
        )
    if len(by.levels) > MAX_BY_LEVELS:
        raise DataError(
            f"The by= of {spec.label} has {len(by.levels):,} levels; the limit is {MAX_BY_LEVELS}. "
            "The groups come second, and by= is for a few kinds of them."
        )
    whole = _learn_group(replace(spec, curve=replace(spec.curve, by=None)), data, domain)
    assert whole.smooth is not None
    (factor,), kinds, terms = whole.factors, by.encode(data), []
    groups = factor.encode(data)
    for code, level in enumerate(by.levels):
        label, own = f"{spec.label}[{level}]", np.unique(groups[kinds == code])
        if len(own) == 1:
            raise DataError(
                f"{label} has only one level of {factor.name}, and so nothing to pool. Merge "
                f"{level!r} with another level of {by.name}, or leave by= out."
            )
        factors, cells = (replace(factor, levels=factor.levels[own]),), np.arange(len(own))[:, None]
        smooth = replace(whole.smooth, label=label)
        terms.append(GroupTerm(factors, cells, label, whole.along, smooth, by, code))
    return terms


def _learn_group(spec: GroupSpec, data: pd.DataFrame, domain: pd.DataFrame) -> GroupTerm:
    """Curves span the range that their input has in ``domain``."""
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
