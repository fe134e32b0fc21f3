"""The names, other than columns, that a formula can use."""

import inspect
import pickle
from collections import ChainMap
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from formulaic.transforms import TRANSFORMS


@dataclass(frozen=True)
class Categorised:
    """What ``C()`` returns: values that are a factor by the user's wish, and how to code it."""

    values: Any
    contrasts: Any = None
    levels: Iterable[Any] | None = None


FUNCTIONS: Mapping[str, Any] = {
    **TRANSFORMS,
    "C": Categorised,
    "exp10": partial(np.power, 10.0),  # formulaic's own raises x to the tenth power
    **{
        f.__name__: f for f in (abs, bool, dict, float, int, len, list, max, min, range, round, str)
    },
}


class Borrowed(dict[str, Any]):
    """The values that an expression takes from its caller. Modules and lambdas pickle too."""

    def __reduce__(self) -> tuple[Any, ...]:
        if not self:
            return Borrowed, ()
        import cloudpickle

        return _unpickle, (cloudpickle.dumps(dict(self)),)


def _unpickle(payload: bytes) -> Borrowed:
    return Borrowed(pickle.loads(payload))


def caller_scope() -> Mapping[str, Any]:
    """Return the variables of the innermost caller outside this package."""
    frame = inspect.currentframe()
    while frame is not None and frame.f_globals.get("__name__", "").split(".")[0] == "bbeformula":
        frame = frame.f_back
    return {} if frame is None else ChainMap(frame.f_locals, frame.f_globals)
