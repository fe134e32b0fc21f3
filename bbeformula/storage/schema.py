"""What a file of format version 2 holds. docs/format.md says what each field means.

These names belong to the format, and so do those of a family's options and parameters. Once
released, a field is never renamed, removed or given another meaning. A later release may add kinds,
choices and fields, if a file that lacks them still reads as before.

A schema is a dict of fields, a list of one schema for all the items, a set of the texts allowed,
``str``, ``bool``, ``int`` for a count, ``float`` for a finite number, or one of the classes here.
One `walk` packs, unpacks and checks a document.
"""

import datetime
import math
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
import pandas as pd

from bbeformula.families import FAMILIES, Family
from bbeformula.posterior.projection import SHAPES

Document = dict[str, Any]


class Unknown(Exception):
    """A document has a field or a kind that this release does not know."""


class Inconsistent(Exception):
    """A document contradicts the schema or itself."""


@dataclass(frozen=True)
class Maybe:
    """``schema``, or null."""

    schema: Any


@dataclass(frozen=True)
class Added:
    """A field that only the models that need it have, so that earlier releases open the others."""

    schema: Any


@dataclass(frozen=True)
class Named:
    """An object with keys of any name, whose values all follow ``schema``."""

    schema: Any


@dataclass(frozen=True)
class Kinds:
    """An object whose field ``kind`` says which other fields it has."""

    fields: Mapping[str, Any]


@dataclass(frozen=True)
class Computed:
    """An object whose schema is a function of its plain fields."""

    schema_of: Callable[[Document], Any]


@dataclass(frozen=True)
class Array:
    """A finite array."""

    dtype: type
    dimensions: int


@dataclass(frozen=True)
class Value:
    """One of the user's own values, such as a frame or a level; see `values`."""

    of: Any = object


def require(condition: Any, problem: str) -> None:
    """Refuse a document with this problem, unless the condition holds."""
    if not condition:
        raise Inconsistent(problem)


def check_fields(node: Any, expected: Collection[str], where: str) -> None:
    """Refuse anything but an object with exactly these fields."""
    require(isinstance(node, dict), f"{where} must be an object")
    if lacking := set(expected) - node.keys():
        raise Inconsistent(f"{where} lacks the field {min(lacking)!r}")
    if unknown := node.keys() - set(expected):
        raise Unknown(f"the field {min(unknown)!r} in {where}")


def walk(
    schema: Any, node: Any, convert: Callable[[Array | Value, Any, str], Any], where: str
) -> Any:
    """Check ``node`` against ``schema``, and copy it with its arrays and values converted."""
    match schema:
        case Array() | Value():
            return convert(schema, node, where)
        case Maybe():
            return None if node is None else walk(schema.schema, node, convert, where)
        case Added():
            return walk(schema.schema, node, convert, where)
        case Named():
            require(isinstance(node, dict), f"{where} must be an object")
            return walk(dict.fromkeys(node, schema.schema), node, convert, where)
        case Kinds():
            require(isinstance(node, dict), f"{where} must be an object")
            kind = walk(set(schema.fields), node.get("kind"), convert, f"{where}.kind")
            return walk({"kind": str, **schema.fields[kind]}, node, convert, where)
        case Computed():
            require(isinstance(node, dict), f"{where} must be an object")
            return walk(schema.schema_of(node), node, convert, where)
        case dict():
            require(isinstance(node, dict), f"{where} must be an object")
            schema = {key: x for key, x in schema.items() if key in node or type(x) is not Added}
            check_fields(node, schema, where)
            return {key: walk(schema[key], node[key], convert, f"{where}.{key}") for key in schema}
        case list():
            require(isinstance(node, list), f"{where} must be a list")
            return [walk(schema[0], x, convert, f"{where}[{i}]") for i, x in enumerate(node)]
        case set():
            if walk(str, node, convert, where) not in schema:
                raise Unknown(f"{node!r} as {where}")
            return node
    require(_is_scalar(schema, node), f"{where} must be {_SCALARS[schema]}, not {node!r:.40}")
    return float(node) if schema is float else node


def check_leaf(schema: Array | Value, leaf: Any, where: str) -> Any:
    """Return an array or a value, if it is what the schema says."""
    if isinstance(schema, Value):
        require(isinstance(leaf, schema.of), f"{where} cannot be a {type(leaf).__name__}")
        return leaf
    dtype = np.dtype(schema.dtype)
    require(
        isinstance(leaf, np.ndarray)
        and leaf.dtype.newbyteorder("=") == dtype
        and leaf.ndim == schema.dimensions,
        f"{where} must be a {schema.dimensions}-dimensional array of {dtype}",
    )
    require(np.isfinite(leaf).all(), f"{where} is not finite")
    return leaf.astype(dtype, copy=False)


_SCALARS = {str: "text", bool: "true or false", int: "a count", float: "a finite number"}


def _is_scalar(kind: type, node: Any) -> bool:
    if kind is float:
        return isinstance(node, int | float) and not isinstance(node, bool) and math.isfinite(node)
    return type(node) is int and node >= 0 if kind is int else isinstance(node, kind)


def added(**fields: Any) -> Document:
    """Return those of some `Added` fields that hold anything."""
    return {name: value for name, value in fields.items() if isinstance(value, np.ndarray) or value}


def from_record(schema: Document, record: Any) -> Document:
    """Copy these fields from the attributes of a record."""
    return {name: getattr(record, _ATTRIBUTES.get(name, name)) for name in schema}


def to_keywords(schema: Document, entry: Document) -> Document:
    """Undo `from_record`, as keywords for the record's class."""
    return {_ATTRIBUTES.get(name, name): entry[name] for name in schema}


VECTOR, MATRIX = Array(np.float64, 1), Array(np.float64, 2)

# Fields that are copied to and from a record as they are. A line here writes, checks and reads one.
SMOOTH = {"label": str, "interaction": bool, "domain": {"box", "data"}}
SPLINES = {"splines": {"bs", "cr", "cc"}, "degree": int}
MARGIN = {"lower": float, "upper": float, "m": int, "k": Maybe(int), "k_max": Maybe(int)}
CURVE_DRAWS = {
    "basis_of_draw": Array(np.int64, 1),
    "coefficients": VECTOR,
    "parameters": Named(VECTOR),
}
GROUP_DRAWS = {"label": str, "effects": MATRIX, "sd": VECTOR}
SERIES = {"label": str, "step": float, "on_grid": bool}
TRAINING = {
    "used": Array(np.bool_, 1),
    "missing": {"drop", "raise"},
    "n_missing": int,
    "n_zero_weight": int,
}
COUNTS = {"n_used": int, "n_missing": int, "n_zero_weight": Maybe(int)}
OUTLINE = {
    "columns": Named(Value(pd.Series)),
    "slopes": Named(VECTOR),
    "level_limits": Named(MATRIX),
    "baselines": Named(VECTOR),
}
# The attributes whose names differ from those of their fields.
_ATTRIBUTES = {"interaction": "is_interaction", "splines": "kind", "m": "penalty_order"}

EXPRESSION = {
    "text": str,
    "code": str,
    "columns": [str],
    "values": Named(Value()),
    "library": Named(str),
    "supplied": [str],
    "learned": [{"call": int, "value": Value()}],
}

_ONE_NUMBER = {
    "number": {"expression": EXPRESSION},
    "date": {"expression": EXPRESSION, "zone": Maybe(Value(datetime.tzinfo))},
    "duration": {"expression": EXPRESSION},
}
_FACTOR = {"factor": {"expression": EXPRESSION, "levels": Value(pd.Index)}}
_COLUMNS = {"matrix": {"expression": EXPRESSION, "width": int}}
NUMBER = Kinds({"number": _ONE_NUMBER["number"]})

# By the names and keywords that users write.
PRIOR = Kinds(
    {
        "penalty-induced": {
            "nu": Maybe(float),
            "c_tau": float,
            "c_lambda": float,
            "tau_min": float,
            "tau": Maybe(float),
            "lambda_": Maybe(float),
            "full_rank": bool,
        },
        "adaptive": {"max_functions": Maybe(int)},
        "zellner-siow": {"nu": Maybe(float)},
        "beta-prime": {"nu": Maybe(float)},
        "robust": {"nu": Maybe(float)},
        "ridge": {"nu": Maybe(float)},
        "pspline": {"a": float, "b": float},
        "pspline-anisotropic": {"a": float, "b": float},
    }
)

# One input's options as the formula gave them, for refits.
OPTIONS = {
    "bs": Maybe({"bs", "cr", "cc"}),
    "degree": Maybe(int),
    "m": Maybe(int),
    "k": Maybe(int),
    "k_max": Maybe(int),
    "knots": Maybe({"equal", "quantile"}),
    "bounds": Maybe({"lower": Value(), "upper": Value()}),
}

KNOTS = {"quantiles": Maybe(VECTOR), "ends": {"repeated", "extended"}}
CURVE = {
    "label": str,
    "prior": PRIOR,
    "inputs": [{**MARGIN, **SPLINES, "knots": int}],
    "bases": [[{**SPLINES, "knots": int, "size": int}]],
    **CURVE_DRAWS,
    "secants": Maybe({"ranges": MATRIX, "doubts": Array(np.float64, 3)}),
    "free_sizes": Added(Array(np.int64, 2)),
}

_INPUT = {"variable": Kinds(_ONE_NUMBER), "options": OPTIONS}
GROUPING = {"factors": [Kinds(_FACTOR)], "cells": Maybe(Array(np.int64, 2))}
BATCH = {
    "draws": Array(np.int64, 1),
    "coefficients": Array(np.float64, 3),
    "modes": MATRIX,
    "sds": MATRIX,
}

TERM = Kinds(
    {
        "linear": {
            "label": str,
            "variables": [Kinds(_ONE_NUMBER | _FACTOR | _COLUMNS)],
            "names": [str],
            "implied": bool,
        },
        "smooth": {
            **SMOOTH,
            "inputs": [_INPUT],
            "by": Maybe(Kinds(_ONE_NUMBER | _FACTOR)),
            "prior": Maybe(PRIOR),
            "knots": [KNOTS],
            "curves": [CURVE],
            "shape": Added([set(SHAPES)]),
        },
        "groups": {**GROUP_DRAWS, **GROUPING, "slope": Maybe(NUMBER)},
        "pooled-curves": {
            "label": str,
            **GROUPING,
            "input": _INPUT,
            "lower": float,
            "upper": float,
            "splines": Added({"cc"}),
            "by": Added({"factor": Kinds(_FACTOR), "level": int}),
            "batches": [BATCH],
            "edf": VECTOR,
        },
        "offset": {"variable": NUMBER},
    }
)

_NOISE_PRIOR = {"kappa": Maybe(float), "a_sigma": float, "b_sigma": float}
_OPTION_TYPES: dict[Any, Any] = {float: float, tuple[str, ...]: [str]}


def family_of(entry: Document) -> Family:
    """Return the family of this kind, with the options that the entry gives it."""
    where = "contents.family"
    family = FAMILIES[walk(set(FAMILIES), entry.get("kind"), check_leaf, f"{where}.kind")]
    types = _family_options(family)
    options = walk(types, {name: entry.get(name) for name in types}, check_leaf, where)
    frozen = {name: tuple(x) if isinstance(x, list) else x for name, x in options.items()}
    return replace(family, **frozen)


def _family_options(family: Family) -> Document:
    return {x.name: _OPTION_TYPES[x.type] for x in fields(family)}


def _family(entry: Document) -> Document:
    """A family declares its own fields: its options, and the draws of its parameters."""
    family = family_of(entry)
    options = _NOISE_PRIOR if family.name == "gaussian" else _family_options(family)
    return {"kind": str, **options, **{x.name: VECTOR for x in family.parameters}}


PREDICTOR = {
    "of": {"mean", "sigma"},
    "link": {family.link.name for family in FAMILIES.values()},
    "terms": [TERM],
    "coefficients": MATRIX,
    "remarks": Added([str]),
}
ROWS = Kinds(
    {
        "kept": {**TRAINING, "data": Value(pd.DataFrame), "weights": Maybe(VECTOR)},
        "outline": {
            **COUNTS,
            "n_sampled": Added(int),
            "passes": Added(int),
            "rsquared": Maybe(float),
            "edf": float,
            "concurvity": Named(float),
            "notes": [str],
            "predictors": [OUTLINE],
        },
    }
)

CONTENTS = {
    "formula": str,
    "sigma_formula": Maybe(str),
    "response": Kinds({"number": _ONE_NUMBER["number"], **_FACTOR}),
    "trials": Maybe(NUMBER),
    "family": Computed(_family),
    "predictors": [PREDICTOR],
    "series": Maybe({**SERIES, "time": Kinds(_ONE_NUMBER), "by": Maybe(GROUPING), "rho": VECTOR}),
    "weights_column": Maybe(str),
    "example_row": Value(pd.DataFrame),
    "rows": ROWS,
    "witness": MATRIX,
    "sampling": {
        "chains": int,
        "draws": int,
        "sampler": str,
        "seed": Maybe(int),
        "route": Added(str),
    },
    "notes": {"data": [str], "priors": [str], "fit": [str]},
}
