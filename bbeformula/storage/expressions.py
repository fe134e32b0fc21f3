"""An expression as a part of a document, and back."""

import ast
from collections.abc import Mapping

from bbeformula.errors import DataError, StorageError
from bbeformula.formula.expression import COLUMNS, Borrowed, Expression
from bbeformula.storage.allow_list import KNOWN, first_forbidden
from bbeformula.storage.codec import is_plain
from bbeformula.storage.folding import Folding, calls_in, names_in, reads_columns, rewrite
from bbeformula.storage.notation import Document, Unknown, require
from bbeformula.storage.settings_guard import Forbidden, with_checked_settings

_KNOWN_NAMES = {id(value): name for name, value in KNOWN.items()}


def write_expression(expression: Expression) -> Document:
    """Describe an expression, with no more of the caller's variables than it reads."""
    expression = _with_only_what_is_read(expression)
    try:
        expression = _vetted(expression, _sort_borrowed(expression)["supplied"])
    except Forbidden as part:
        raise StorageError(
            f"{expression.text} cannot be saved, because a saved model may not evaluate "
            f"{part}. Compute it as a column, or put it in a function of your own, which you "
            "then pass to load()."
        ) from None
    return {
        "text": expression.text,
        "code": expression.code,
        "columns": list(expression.columns),
        **_sort_borrowed(expression),
        "learned": [{"call": call, "value": value} for call, value in expression.state.items()],
    }


def read_expression(entry: Document, context: Mapping[str, object]) -> Expression:
    """Undo `write_expression`, refusing whatever a saved model may not evaluate."""
    if unknown := set(entry["library"].values()) - KNOWN.keys():
        raise Unknown(f"the function {min(unknown)!r}")
    borrowed = Borrowed(entry["values"])
    borrowed.update({name: KNOWN[known] for name, known in entry["library"].items()})
    borrowed.update({name: context[name] for name in entry["supplied"]})
    state = {each["call"]: each["value"] for each in entry["learned"]}
    expression = Expression(entry["text"], entry["code"], tuple(entry["columns"]), borrowed, state)
    # Handing over np itself does not vouch for everything in it.
    vouched = [name for name in entry["supplied"] if id(borrowed[name]) not in _KNOWN_NAMES]
    try:
        vetted = _vetted(expression, vouched)
    except Forbidden as part:
        raise StorageError(
            f"The file would evaluate {part}, which a saved model may not do."
        ) from None
    _check_parts(expression)
    return vetted


def _vetted(expression: Expression, vouched: list[str]) -> Expression:
    if part := first_forbidden(expression.code, expression.borrowed, vouched):
        raise Forbidden(part)
    return with_checked_settings(expression)


def _check_parts(expression: Expression) -> None:
    tree = ast.parse(expression.code, mode="eval")
    listed = [f"{COLUMNS}[{name!r}]" in expression.code for name in expression.columns]
    require(listed and all(listed), f"{expression.text} does not read the columns that it lists")
    calls = len(list(calls_in(tree)))
    require(max(expression.state, default=-1) < calls, f"{expression.text} has too few calls")


def _sort_borrowed(expression: Expression) -> Document:
    parts: Document = {"values": {}, "library": {}, "supplied": []}
    for name, value in expression.borrowed.items():
        if is_plain(value):
            parts["values"][name] = value
        elif id(value) in _KNOWN_NAMES:
            parts["library"][name] = _KNOWN_NAMES[id(value)]
        else:
            parts["supplied"].append(name)
    return parts


def _with_only_what_is_read(expression: Expression) -> Expression:
    """Replace ``settings["dose"]`` or ``frame.x.mean()`` by its value, so the rest is not saved."""
    own = {name for name, value in expression.borrowed.items() if id(value) not in _KNOWN_NAMES}
    if not own:
        return expression
    folding = Folding(expression)

    def folded(node: ast.expr) -> ast.expr | None:
        if isinstance(node, ast.Name) or reads_columns(node) or not names_in(node) & own:
            return None
        try:
            value = folding.value_of(node)
        except DataError:  # such as a slice, which means nothing on its own
            return None
        return folding.name_for(value) if is_plain(value) else None

    rewrite(folding.tree, folded)
    return folding.result()
