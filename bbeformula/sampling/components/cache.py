"""A cache bounded in bytes."""

from collections import OrderedDict
from collections.abc import Callable, Hashable
from threading import Lock
from typing import Any, Protocol, Self, TypeVar


class _HasSize(Protocol):
    @property
    def nbytes(self) -> int: ...


Value = TypeVar("Value", bound=_HasSize)

_BYTES_PER_ENTRY = 500  # the key and the Python objects around the arrays


class ByteCache:
    """Keeps the most recently used values that fit. A copy sent to another process is empty."""

    def __init__(self, capacity: int) -> None:
        self._capacity = capacity
        self._used = 0
        self._values: OrderedDict[Hashable, Any] = OrderedDict()
        self._lock = Lock()

    def __reduce__(self) -> tuple[type[Self], tuple[int]]:
        return type(self), (self._capacity,)

    def get(self, key: Hashable, compute: Callable[[], Value]) -> Value:
        """Return the value for ``key``, computing it if it is not held."""
        with self._lock:
            if key in self._values:
                self._values.move_to_end(key)
                return self._values[key]
        value = compute()
        with self._lock:
            if key not in self._values:
                self._values[key] = value
                self._used += value.nbytes + _BYTES_PER_ENTRY
            while self._used > self._capacity and len(self._values) > 1:
                self._used -= self._values.popitem(last=False)[1].nbytes + _BYTES_PER_ENTRY
        return value
