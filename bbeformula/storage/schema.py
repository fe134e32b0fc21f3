"""The language in which each part of the saved format is declared, and the walk that follows it.

A schema is a dict of fields, a list of one schema for all the items, a set of the texts allowed,
``str``, ``bool``, ``int`` for a count, ``float`` for a finite number, a function that gives an
object's schema from its plain fields, or one of the classes here. One declaration serves to write a
part, to check it and to read it. docs/format.md says what each field means.

The declared names belong to the format, and so do those of a family's options and parameters. Once
released, a field is never renamed, removed or given another meaning. A later release may add kinds,
choices and fields, if a file that lacks them still reads as before.
"""

import math
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from types import FunctionType
from typing import Any

import numpy as np

Document = dict[str, Any]

# The attributes whose names differ from those of their fields.
_ATTRIBUTES = {"interaction": "is_interaction", "splines": "kind", "m": "penalty_order"}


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
class Array:
    """A finite array, which may have all the draws along one axis."""

    dtype: type
    dimensions: int
    draws_axis: int | None = None


@dataclass(frozen=True)
class Value:
    """One of the user's own values, such as a frame or a level; see `values`."""

    of: Any = object


class Supplied:
    """The name of something that the caller of ``load`` passes. It is read as (name, thing)."""


@dataclass(frozen=True)
class Codec:
    """An object of the package, which ``write`` describes as ``schema`` and ``read`` rebuilds."""

    schema: Any
    write: Callable[[Any], Document]
    read: Callable[[Document], Any]


VECTOR, MATRIX = Array(np.float64, 1), Array(np.float64, 2)
DRAWS, TABLE_OF_DRAWS = Array(np.float64, 1, 0), Array(np.float64, 2, 0)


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


def write(schema: Any, document: Document, encode: Callable[[Any], Any]) -> Document:
    """Check a document, and turn it into JSON. ``encode`` does that for arrays and values."""

    def convert(schema: Any, node: Any, where: str) -> Any:
        if isinstance(schema, Codec):
            return walk(schema.schema, schema.write(node), where, convert)
        return node if isinstance(schema, Supplied) else encode(_checked(schema, node, where))

    return walk(schema, document, "contents", convert)


def read(
    schema: Any, contents: Any, decode: Callable[[Any], Any], context: Mapping[str, Any]
) -> Document:
    """Undo `write`, and check that all the arrays of draws have as many."""
    first_with: dict[int, str] = {}  # by the number of draws

    def convert(schema: Any, node: Any, where: str) -> Any:
        if isinstance(schema, Codec):
            return schema.read(walk(schema.schema, node, where, convert))
        if isinstance(schema, Supplied):
            return node, context[node]
        leaf = _checked(schema, decode(node), where)
        if isinstance(schema, Array) and schema.draws_axis is not None:
            first_with.setdefault(leaf.shape[schema.draws_axis], where)
            counts = (f"{place} has {count} draws" for count, place in first_with.items())
            require(len(first_with) == 1, ", but ".join(counts))
        return leaf

    return walk(schema, contents, "contents", convert)


def walk(schema: Any, node: Any, where: str, convert: Any = None) -> Any:
    """Check ``node`` against ``schema``, and copy it with all that is not plain JSON converted."""
    if isinstance(schema, Named | Kinds | FunctionType | dict):
        require(isinstance(node, dict), f"{where} must be an object")
    match schema:
        case Array() | Value() | Supplied() | Codec():
            return convert(schema, node, where)
        case Maybe():
            return None if node is None else walk(schema.schema, node, where, convert)
        case Added():
            return walk(schema.schema, node, where, convert)
        case Named():
            return walk(dict.fromkeys(node, schema.schema), node, where, convert)
        case Kinds():
            kind = walk(set(schema.fields), node.get("kind"), f"{where}.kind")
            return walk({"kind": str, **schema.fields[kind]}, node, where, convert)
        case FunctionType():
            return walk(schema(node), node, where, convert)
        case dict():
            schema = {key: x for key, x in schema.items() if key in node or type(x) is not Added}
            check_fields(node, schema, where)
            return {key: walk(schema[key], node[key], f"{where}.{key}", convert) for key in schema}
        case list():
            require(isinstance(node, list), f"{where} must be a list")
            return [walk(schema[0], x, f"{where}[{i}]", convert) for i, x in enumerate(node)]
        case set():
            if walk(str, node, where) not in schema:
                raise Unknown(f"{node!r} as {where}")
            return node
    require(_is_scalar(schema, node), f"{where} must be {_SCALARS[schema]}, not {node!r:.40}")
    return float(node) if schema is float else node


def _checked(schema: Array | Value, leaf: Any, where: str) -> Any:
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
