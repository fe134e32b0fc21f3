"""The notation of the schema, and the one walk that packs, unpacks and checks a document.

A schema is a dict of fields, a list of one schema for all the items, a set of the texts allowed,
``str``, ``bool``, ``int`` for a count, ``float`` for a finite number, or one of the classes here.
"""

import math
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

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
    """One of the user's own values, such as a frame or a level; see `plain_values`."""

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
