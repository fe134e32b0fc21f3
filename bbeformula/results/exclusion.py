"""The labels that name terms, and a fit without some of them, which predicts as usual."""

import re
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, field, replace
from itertools import accumulate, compress
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from bbeformula.errors import OptionError, suggest
from bbeformula.formula import Design, Numeric
from bbeformula.formula.expression import Expression
from bbeformula.formula.linear import LinearPart
from bbeformula.formula.variables import Variable, expressions_of
from bbeformula.records import Fit, Observed

Labels = str | Sequence[str] | None

_Item = TypeVar("_Item")


def as_list(names: Any) -> list[str]:
    """Return an option that takes one name or several as a list."""
    return [str(name) for name in (names if pd.api.types.is_list_like(names) else [names])]


def match_label(label: str, known: Collection[str]) -> str:
    """Return the term's label that is meant, however it is spaced or backticked."""
    found = label if label in known else {_bare(each): each for each in known}.get(_bare(label))
    if found is None:
        raise OptionError(
            f"The model has no term {label!r}.{suggest(label, known)} "
            f"Its terms are: {', '.join(known)}."
        )
    return found


def _bare(label: str) -> str:
    return re.sub(r""",bs=["']fs["']""", "", "".join(label.replace("`", "").split()))


def without_terms(fit: Fit, exclude: Labels) -> Fit:
    """Return the fit in which these terms are zero, and read no column of new data."""
    if exclude is None:
        return fit
    known = [label for part in fit.predictors.values() for label in _labels(part.design)]
    labels = (each for label in as_list(exclude) for each in _depths(label, known))
    gone = {match_label(label, known) for label in labels}
    return fit.map_predictors(lambda part: _without(part, gone))


def _without(fit: Fit, gone: set[str]) -> Fit:
    design, posterior = fit.design, fit.posterior
    gone = {label for label in gone if label.startswith(design.terms.prefix)}
    curves = [gone.isdisjoint((curve.term, curve.label)) for curve in design.smooths]
    groups = [gone.isdisjoint((group.term, group.label)) for group in design.groups]
    reduced = _reduced_design(design, gone, curves, groups)

    beta = posterior.beta.copy()
    for label in gone & design.linear_terms.keys():
        beta[:, design.linear_terms[label].positions] = 0
    posterior = posterior.with_terms(
        beta=beta,
        smooths=_kept(posterior.smooths, curves),
        groups=_kept(posterior.groups, groups),
    )

    data = fit.data
    if isinstance(data, Observed):
        rows = replace(
            data.rows,
            offset=reduced.total_offset(data.training.data),
            inputs=_kept(data.rows.inputs, curves),
            by=_kept(data.rows.by, curves),
            codes=_kept(data.rows.codes, groups),
            along=_kept(data.rows.along, groups),
        )
        data = replace(data, rows=rows)
    return replace(fit, design=reduced, data=data, posterior=posterior)


def _labels(design: Design) -> list[str]:
    return [
        *dict.fromkeys(label for curve in design.smooths for label in (curve.term, curve.label)),
        *dict.fromkeys(label for group in design.groups for label in (group.term, group.label)),
        *design.linear_terms,
        *map(_offset_label, design.offsets),
    ]


def _depths(label: str, known: Collection[str]) -> list[str]:
    """Return the terms that ``re(a/b)`` stands for, or else the label itself."""
    nested = re.fullmatch(r"(.*\bre)\(([^,()]*/[^,()]*)(,.*)?\)\s*", label)
    if nested is None or label in known:
        return [label]
    depths = accumulate(nested[2].split("/"), lambda outer, inner: f"{outer}:{inner}")
    return [f"{nested[1]}({factors}{nested[3] or ''})" for factors in depths]


def _offset_label(offset: Numeric) -> str:
    return f"offset({offset.expression.text})"


def _kept(items: Iterable[_Item], is_kept: Iterable[bool]) -> tuple[_Item, ...]:
    return tuple(compress(items, is_kept))


def _reduced_design(
    design: Design, gone: Collection[str], curves: list[bool], groups: list[bool]
) -> Design:
    products = _kept(design.linear.products, (label not in gone for label in design.linear_terms))
    offsets = tuple(x for x in design.offsets if _offset_label(x) not in gone)
    smooths, kept = _kept(design.smooths, curves), _kept(design.groups, groups)
    terms = replace(
        design.terms,
        linear=tuple(map(expressions_of, products)),
        smooths=tuple(x for x in design.terms.smooths if x.label in {c.term for c in smooths}),
        groups=tuple(x for x in design.terms.groups if x.label in {g.term for g in kept}),
        offsets=expressions_of(offsets),
    )
    needed = {x.name for product in products for x in product}
    return replace(
        design,
        terms=terms,
        linear=_reading_only(design.linear, needed, design.template),
        smooths=smooths,
        groups=kept,
        offsets=offsets,
    )


def _reading_only(linear: LinearPart, needed: Collection[str], row: pd.DataFrame) -> LinearPart:
    """Pin the other variables to one row. Dropping their terms would recode those that remain."""

    def pinned(x: Variable) -> Variable:
        if x.name in needed or isinstance(x.expression, _Pinned):
            return x
        return replace(x, expression=_Pinned(**vars(x.expression), row=row))

    return replace(linear, products=tuple(tuple(map(pinned, p)) for p in linear.products))


@dataclass(frozen=True, eq=False)
class _Pinned(Expression):
    """An expression that gives every row the value that it has in ``row``."""

    row: pd.DataFrame = field(kw_only=True)

    def evaluate(self, frame: pd.DataFrame) -> Any:
        return super().evaluate(self.row.iloc[np.zeros(len(frame), dtype=int)])
