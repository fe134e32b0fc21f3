"""Variables and groupings as parts of a document, and back."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from bbeformula.formula import Axis, Numeric
from bbeformula.formula.expression import Expression
from bbeformula.formula.groups import Grouping
from bbeformula.formula.variables import Factor, Matrix, Variable
from bbeformula.storage.expressions import read_expression, write_expression
from bbeformula.storage.notation import Document, require


def write_variable(variable: Variable) -> Document:
    entry = {"expression": write_expression(variable.expression)}
    if isinstance(variable, Factor):
        return {"kind": "factor", **entry, "levels": variable.levels}
    if isinstance(variable, Matrix):
        return {"kind": "matrix", **entry, "width": variable.width}
    assert isinstance(variable, Numeric)
    zone = {"zone": variable.axis.zone} if variable.axis.kind == "date" else {}
    return {"kind": variable.axis.kind, **entry, **zone}


def read_variable(entry: Document, context: Mapping[str, Any]) -> Any:
    expression = read_expression(entry["expression"], context)
    if entry["kind"] == "factor":
        levels = entry["levels"]
        require(len(levels) and levels.is_unique, f"{expression.text} must have distinct levels")
        return Factor(expression, levels)
    if entry["kind"] == "matrix":
        return Matrix(expression, entry["width"])
    return Numeric(expression, Axis(entry["kind"], entry.get("zone")))


def unlearned(variable: Variable) -> Expression:
    """Return the expression as the formula had it, for refits."""
    return replace(variable.expression, state={})


def write_grouping(grouping: Grouping) -> Document:
    cells = grouping.cells if len(grouping.factors) > 1 else None
    return {"factors": list(map(write_variable, grouping.factors)), "cells": cells}


def read_grouping(entry: Document, context: Mapping[str, Any]) -> Grouping:
    factors, cells = tuple(read_variable(x, context) for x in entry["factors"]), entry["cells"]
    counts = [len(x.levels) for x in factors]
    if cells is None:
        require(len(factors) == 1, "groups without cells must have one factor")
        return Grouping(factors, np.arange(counts[0])[:, None])
    are_distinct = 0 < len(cells) == len(np.unique(cells, axis=0))
    is_sound = are_distinct and cells.shape[1] == len(factors) > 1
    require(
        is_sound and ((cells >= 0) & (cells < counts)).all(),
        "the cells of groups must be distinct combinations of their factors' levels",
    )
    return Grouping(factors, cells)
