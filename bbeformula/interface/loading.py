"""`load`: a saved file as results."""

import os
from collections.abc import Mapping
from typing import Any

from bbeformula import storage
from bbeformula.interface.model import BBEModel
from bbeformula.interface.results import BBEResults


def load(
    path: str | os.PathLike[str], *, context: Mapping[str, Any] | None = None
) -> BBEResults[BBEModel]:
    """Read a model that `BBEResults.save` wrote.

    No pickle is read, and only allow-listed expressions are evaluated.

    Parameters
    ----------
    path : str or path-like
    context : mapping, optional
        By name, the functions of your own that the formula calls. The file can call whatever you
        pass, so pass nothing else.

    Returns
    -------
    BBEResults

    Raises
    ------
    StorageError
        If the file is damaged, inconsistent or newer, or needs a function that was not passed.
    """
    record = storage.load(path, context)
    return BBEResults(BBEModel(record.specification), record)
