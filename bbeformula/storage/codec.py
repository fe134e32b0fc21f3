"""Arrays and plain values as JSON, and back. Only the `BUILDERS` can make a value."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from bbeformula.storage.notation import Array, Unknown, Value, check_leaf, require
from bbeformula.storage.plain_values import BUILDERS, Unstorable, take_apart


class Encoder:
    """Turns values into JSON, in which a number stands for each of the `arrays`."""

    def __init__(self) -> None:
        self.arrays: list[np.ndarray] = []

    def pack(self, schema: Array | Value, leaf: Any, where: str) -> Any:
        """Check and encode a leaf of a document."""
        return self.encode(check_leaf(schema, leaf, where))

    def encode(self, value: Any) -> Any:
        """Return a JSON scalar, a list, or an object whose one key names the type."""
        if value is None or type(value) in (bool, int, float, str):
            return value
        if isinstance(value, list):
            return [self.encode(item) for item in value]
        if isinstance(value, np.ndarray) and not value.dtype.hasobject:
            self.arrays.append(value)
            return {"array": len(self.arrays) - 1}
        builder, arguments = take_apart(value)
        return {builder: self.encode(arguments)}


class Decoder:
    """Undoes an `Encoder`, and keeps count of the arrays that nothing has referred to."""

    def __init__(self, arrays: Sequence[np.ndarray]) -> None:
        self.unused = dict(enumerate(arrays))

    def unpack(self, schema: Array | Value, node: Any, where: str) -> Any:
        """Decode and check a leaf of a document."""
        return check_leaf(schema, self.decode(node), where)

    def decode(self, node: Any) -> Any:
        """Return the value that a piece of JSON stands for."""
        if isinstance(node, list):
            return [self.decode(item) for item in node]
        if not isinstance(node, dict):
            return node
        require(len(node) == 1, f"a value has the keys {list(node)}, and must have one")
        ((kind, content),) = node.items()
        return self.build(kind, content)

    def build(self, kind: str, content: Any) -> Any:
        """Return the value of this type."""
        if kind == "array":
            is_free = type(content) is int and content in self.unused
            require(is_free, f"the array {content!r:.20} is absent, or used twice")
            return self.unused.pop(content)
        if kind not in BUILDERS:
            raise Unknown(f"a value of the type {kind!r}")
        require(isinstance(content, list), f"a value of the type {kind!r} must hold a list")
        return BUILDERS[kind](*self.decode(content))


def is_plain(value: Any) -> bool:
    """Whether a value can be stored."""
    try:
        Encoder().encode(value)
    except Unstorable:
        return False
    return True
