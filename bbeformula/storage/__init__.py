"""Fitted models as files that hold only data: saved in the current format, and loaded from any."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from bbeformula.errors import OptionError, StorageError, check_flag
from bbeformula.records import Fit
from bbeformula.storage.archive import read_archive, write_archive
from bbeformula.storage.document import read_fit, write_fit
from bbeformula.storage.rows import without_rows
from bbeformula.storage.schema import Inconsistent, Unknown, require
from bbeformula.storage.values import Decoder, Encoder, Unstorable
from bbeformula.storage.version_1 import Version1Decoder, translate

__all__ = ["load", "save"]


def save(fit: Fit, path: str | os.PathLike[str], data: bool) -> None:
    """Write a fit to one file, replacing any that is there only once it is complete."""
    check_flag("data", data)
    target, encoder = _as_path(path), Encoder()
    try:
        kept = fit if data and not fit.is_partitioned else without_rows(fit)
        contents = write_fit(kept, encoder.encode)
    except Unstorable as error:
        raise StorageError(
            f"The model cannot be saved, because a {error} is not plain data. Use numbers, text "
            "or dates for the index and the levels, and one of this package's priors."
        ) from None
    except Unknown as part:
        raise StorageError(f"The model cannot be saved: the format lacks {part}.") from None
    except Inconsistent as problem:
        raise StorageError(f"The model cannot be saved: {problem}.") from None
    write_archive(target, contents, encoder.arrays)


def load(path: str | os.PathLike[str], context: Mapping[str, Any] | None) -> Fit:
    """Read what `save` wrote, taking the functions that it does not hold from ``context``."""
    if not isinstance(context, Mapping | None):
        raise OptionError(f"context must be a dict of names and functions, not {context!r}.")
    version, contents, arrays = read_archive(_as_path(path))
    decoder = Version1Decoder(arrays) if version == 1 else Decoder(arrays)
    try:
        if version == 1:
            fit = read_fit(translate(contents, decoder), lambda value: value, context or {})
        else:
            fit = read_fit(contents, decoder.decode, context or {})
        require(not decoder.unused, "it has arrays that nothing refers to")
        return fit
    except StorageError:
        raise
    except Unknown as part:
        raise StorageError(
            f"{path} holds {part}, which this release does not know. Upgrade bbeformula."
        ) from None
    except Inconsistent as problem:
        raise StorageError(f"{path} does not hold a consistent model: {problem}.") from None
    except Exception as error:  # a sound container can still hold anything
        raise StorageError(
            f"{path} does not hold a model that can be rebuilt. {type(error).__name__}: {error}"
        ) from error


def _as_path(path: object) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise OptionError(f"path must be the name of a file, not {type(path).__name__}.")
    return Path(path).expanduser()
