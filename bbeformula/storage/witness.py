"""What some rows were encoded as, to show on loading that nothing has changed."""

import numpy as np

from bbeformula.errors import StorageError
from bbeformula.formula import Rows
from bbeformula.records import Specification

_WITNESS_ROWS = 50


def witness(specification: Specification) -> np.ndarray:
    """Return evenly spread training rows as numbers; without any, the design's example row."""
    design = specification.design
    if specification.has_rows:
        rows = specification.rows
        some = rows.take(np.linspace(0, len(rows) - 1, _WITNESS_ROWS).astype(int))
    else:
        some = design.encode_clean(design.template, response=True)
    return np.column_stack([part for part in _arrays(some) if part is not None])


def _arrays(rows: Rows) -> list[np.ndarray | None]:
    own = [rows.y, rows.offset, rows.linear, *rows.inputs, *rows.by, *rows.codes, *rows.along]
    return [*own, rows.times, *(x for part in rows.submodels.values() for x in _arrays(part))]


def check_witness(specification: Specification, expected: np.ndarray) -> None:
    """Refuse a model that does not encode those rows as it did."""
    found = witness(specification)
    if found.shape != expected.shape or not np.all(
        np.abs(found - expected) <= 1e-9 * np.abs(expected).max(axis=0)
    ):
        raise StorageError(
            f"The formula {specification.design.formula!r} no longer gives the values that it "
            "gave when the model was saved. Pass the same functions as then, or fit it again."
        )
