"""The decorators for our compiled loops, and the type of the records that they change."""

import linecache
import zlib
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np

Function = TypeVar("Function", bound=Callable[..., Any])

_OPTIONS: dict[str, Any] = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
_REORDERING = {"contract", "reassoc", "arcp", "nsz"}  # infinities and NaN keep their meaning


# numba compiles a function anew for each literal that it is passed, but not for these.
ZERO: Any = np.int64(0)
ONE: Any = np.int64(1)


class RecordType(numba.types.StructRef):
    """Base of the numba types of mutable records."""

    def __init__(self, fields: Any) -> None:
        super().__init__(fields)
        # The full name spells out every field, and would swell every symbol that is compiled.
        self.name: str = f"{type(self).__name__}_{zlib.crc32(self.name.encode()):08x}"

    def preprocess_fields(self, fields: Any) -> tuple[Any, ...]:
        return tuple((name, numba.types.unliteral(kind)) for name, kind in fields)


def compiled(function: Function) -> Function:
    """Compile on first use, and keep the machine code on disk if anywhere is writable."""
    return _compile(function, fastmath=False)


def vectorised(function: Function) -> Function:
    """Compile with leave to reorder sums, which allows SIMD. Only Python may call the result.

    Every compiled caller gets a copy of its own, optimised again, and which copy runs depends on
    what a process loaded first. The last digits of the draws would depend on that too.
    """
    return _compile(function, fastmath=_REORDERING)


def inlined(function: Function) -> Function:
    """Make a function a part of each compiled one that calls it."""
    return cast(Function, numba.njit(inline="always")(function))


def _compile(function: Function, **options: Any) -> Function:
    function.__qualname__ += f"_{_stamp(function):08x}"
    try:
        return cast(Function, numba.njit(cache=True, **_OPTIONS, **options)(function))
    except RuntimeError:
        return cast(Function, numba.njit(**_OPTIONS, **options)(function))


def _stamp(function: Callable[..., Any]) -> int:
    """Sum up a function's file, and the stamps of the compiled functions that the file imports.

    numba's cache notices a change to a function's own file, but not to the files that it calls.
    """
    callees = [each.__qualname__ for each in function.__globals__.values() if _is_compiled(each)]
    return zlib.crc32("".join(linecache.getlines(function.__code__.co_filename) + callees).encode())


def _is_compiled(value: object) -> bool:
    return isinstance(value, numba.core.dispatcher.Dispatcher)
