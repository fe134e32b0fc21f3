"""A model's records as JSON and arrays, and back. Only the types named here can be built."""

from collections.abc import Mapping, Sequence
from dataclasses import fields
from typing import Any

import numpy as np

from bbeformula.errors import StorageError
from bbeformula.formula.axis import Axis
from bbeformula.formula.design import Design, GroupTerm
from bbeformula.formula.expression import Expression
from bbeformula.formula.linear import LinearPart, LinearTerm
from bbeformula.formula.scope import Borrowed
from bbeformula.formula.smooths import SmoothTerm
from bbeformula.formula.terms import SmoothSpec, Terms
from bbeformula.formula.training import Training
from bbeformula.formula.variables import Factor, Matrix, Numeric
from bbeformula.priors import PRIORS, NoisePrior
from bbeformula.splines import Margin, Smooth
from bbeformula.storage.allow_list import KNOWN, first_forbidden
from bbeformula.storage.plain_values import BUILDERS, Unstorable, take_apart

# The names and fields of these classes are part of the file format.
_RECORDS: dict[str, type] = {
    record.__name__: record
    for record in (
        *(Terms, SmoothSpec, Training, Design, LinearPart, LinearTerm, SmoothTerm, GroupTerm),
        *(Numeric, Factor, Matrix, Axis, Smooth, Margin, NoisePrior, *PRIORS.values()),
    )
}
_KNOWN_NAMES = {id(value): name for name, value in KNOWN.items()}


class Encoder:
    """Turns values into JSON, in which a number stands for each of the `arrays`."""

    def __init__(self) -> None:
        self.arrays: list[np.ndarray] = []

    def encode(self, value: Any) -> Any:
        """Return a JSON scalar, a list, or an object whose one key names the type."""
        if value is None or type(value) in (bool, int, float, str):
            return value
        if isinstance(value, list):
            return [self.encode(item) for item in value]
        if isinstance(value, np.ndarray) and not value.dtype.hasobject:
            self.arrays.append(value)
            return {"array": len(self.arrays) - 1}
        if isinstance(value, Expression):
            return {"Expression": self._expression(value)}
        if _RECORDS.get(name := type(value).__name__) is type(value):
            names = [field.name for field in fields(_RECORDS[name])]
            return {name: {field: self.encode(getattr(value, field)) for field in names}}
        builder, arguments = take_apart(value)
        return {builder: self.encode(arguments)}

    def _expression(self, expression: Expression) -> dict[str, Any]:
        stored, supplied = {}, []
        for name, value in expression.borrowed.items():
            try:
                stored[name] = self.encode(value)
            except Unstorable:
                if id(value) in _KNOWN_NAMES:
                    stored[name] = {"known": _KNOWN_NAMES[id(value)]}
                else:
                    supplied.append(name)
        if part := first_forbidden(expression.code, expression.borrowed, supplied):
            raise StorageError(
                f"{expression.text} cannot be saved, because a saved model may not evaluate "
                f"{part}. Compute it as a column, or put it in a function of your own, which you "
                "then pass to load()."
            )
        return {
            "text": expression.text,
            "code": expression.code,
            "columns": list(expression.columns),
            "stored": stored,
            "supplied": supplied,
            "state": self.encode(expression.state),
        }


class Decoder:
    """Undoes an `Encoder`. Names that the caller should have supplied gather in `lacking`."""

    def __init__(self, arrays: Sequence[np.ndarray], context: Mapping[str, Any]) -> None:
        self.arrays = arrays
        self.context = context
        self.lacking: set[str] = set()

    def decode(self, node: Any) -> Any:
        """Return the value that a piece of JSON stands for. Nothing is evaluated yet."""
        if isinstance(node, list):
            return [self.decode(item) for item in node]
        if not isinstance(node, dict):
            return node
        ((kind, content),) = node.items()
        if kind == "array":
            return self.arrays[content]
        if kind == "known":
            return KNOWN[content]
        if kind == "Expression":
            return self._expression(content)
        if kind in _RECORDS:
            return _RECORDS[kind](**{name: self.decode(item) for name, item in content.items()})
        return BUILDERS[kind](*self.decode(content))

    def _expression(self, content: dict[str, Any]) -> Expression:
        borrowed = Borrowed({name: self.decode(item) for name, item in content["stored"].items()})
        borrowed.update({name: self.context.get(name) for name in content["supplied"]})
        self.lacking.update(name for name in content["supplied"] if name not in self.context)
        # Handing over np itself does not vouch for everything in it.
        vouched = [name for name in content["supplied"] if id(borrowed[name]) not in _KNOWN_NAMES]
        if part := first_forbidden(content["code"], borrowed, vouched):
            raise StorageError(f"The file would evaluate {part}, which a saved model may not do.")
        columns, state = tuple(content["columns"]), self.decode(content["state"])
        return Expression(content["text"], content["code"], columns, borrowed, state)
