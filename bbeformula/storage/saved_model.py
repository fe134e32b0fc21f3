"""Saving a fitted model, and loading and verifying one."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from bbeformula.errors import OptionError, StorageError
from bbeformula.formula import Rows
from bbeformula.records import Fit, Observed
from bbeformula.storage.archive import read_archive, write_archive
from bbeformula.storage.codec import Decoder, Encoder
from bbeformula.storage.draws import read_draws, write_draws
from bbeformula.storage.plain_values import Unstorable

_WITNESS_ROWS = 50


def save(fit: Fit, path: str | os.PathLike[str]) -> None:
    """Write a fitted model to one file, replacing any that is there only once it is complete."""
    parts = {
        "design": fit.design,
        "training": fit.training,
        "noise": fit.noise,
        "witness": _witness(fit.rows),
        "posterior": write_draws(fit.posterior),
        "fit_options": fit.sampler_options | {"seed": fit.seed},
    }
    encoder = Encoder()
    try:
        contents = {name: encoder.encode(part) for name, part in parts.items()}
    except Unstorable as error:
        raise StorageError(
            f"The model cannot be saved, because a {error} is not plain data. Use numbers, text "
            "or dates for the index and the levels, and one of this package's priors."
        ) from None
    write_archive(_as_path(path), contents, encoder.arrays)


def load(path: str | os.PathLike[str], context: Mapping[str, Any] | None) -> Fit:
    """Read what `save` wrote, taking the functions that it does not hold from ``context``."""
    if not isinstance(context, Mapping | None):
        raise OptionError(f"context must be a dict of names and functions, not {context!r}.")
    contents, arrays = read_archive(_as_path(path))
    try:
        return _rebuild(contents, Decoder(arrays, context or {}))
    except StorageError:
        raise
    except Exception as error:  # a sound container can still hold anything
        raise StorageError(
            f"{path} does not hold a model that can be rebuilt. {type(error).__name__}: {error}"
        ) from error


def _rebuild(contents: dict[str, Any], decoder: Decoder) -> Fit:
    parts = {name: decoder.decode(part) for name, part in contents.items()}
    design, training = parts["design"], parts["training"]
    if lacking := sorted(decoder.lacking):
        pairs = ", ".join(f"{name!r}: {name}" for name in lacking)
        raise StorageError(
            f"The formula {design.formula!r} uses {', '.join(lacking)}, and a saved model holds "
            f"no code. If you trust the file, use load(path, context={{{pairs}}})."
        )
    rows = design.encode_clean(training.data, response=True, weights=training.weights)
    found, expected = _witness(rows), parts["witness"]
    tolerance = 1e-9 * np.abs(expected).max(axis=0)
    if found.shape != expected.shape or (np.abs(found - expected) > tolerance).any():
        raise StorageError(
            f"The formula {design.formula!r} no longer gives the values that it gave when the "
            "model was saved. Pass the same functions as then, or fit the model again."
        )
    posterior, options = read_draws(*parts["posterior"]), parts["fit_options"]
    data = Observed(training, rows)
    return Fit(design, parts["noise"], data, posterior, options["sampler"], options["seed"])


def _witness(rows: Rows) -> np.ndarray:
    """Return what some training rows were encoded as, to show later that nothing has changed."""
    some = rows.take(np.linspace(0, len(rows) - 1, _WITNESS_ROWS).astype(int))
    parts = (some.y, some.offset, some.linear, *some.inputs, *some.by, *some.codes)
    return np.column_stack([part for part in parts if part is not None])


def _as_path(path: object) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise OptionError(f"path must be the name of a file, not {type(path).__name__}.")
    return Path(path).expanduser()
