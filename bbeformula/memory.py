"""How much memory there is, so that too large work is refused at once; and a bounded cache."""

import ctypes
import math
import os
import sys
from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from threading import Lock
from typing import Any, Protocol, Self, TypeVar

SMALL = 1e8  # bytes that need no asking
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
# glibc's numbers for two settings of malloc, its first value for both, and its own ceilings.
_TRIM_THRESHOLD, _MMAP_THRESHOLD = -1, -3
_FIRST_THRESHOLD, _MOST_TRIM, _MOST_MMAP = 2**17, 2**26, 2**25


def memory_limit() -> float:
    """The most bytes that the machine, a container and ``ulimit`` allow, as far as they say."""
    limits = [math.inf]
    if sys.platform != "win32":
        import resource

        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
        limits.append(resource.getrlimit(resource.RLIMIT_AS)[0])
        for path in _CONTAINER_LIMITS:
            with suppress(OSError, ValueError):
                limits.append(int(Path(path).read_text()))
    return min(limit for limit in limits if limit > 0)


@contextmanager
def reusing_memory() -> Iterator[None]:
    """Let malloc keep freed arrays for reuse meanwhile, as it does outside Dask's workers.

    Their nanny sets ``MALLOC_TRIM_THRESHOLD_``, under which glibc maps fresh pages for every
    temporary array. That more than doubles the time of a pass.
    """
    given = os.environ.get("MALLOC_TRIM_THRESHOLD_", "")
    libc = ctypes.CDLL(None) if given.isdigit() and sys.platform == "linux" else None
    if libc is None or not hasattr(libc, "malloc_trim") or "MALLOC_MMAP_THRESHOLD_" in os.environ:
        yield
        return
    libc.mallopt(_TRIM_THRESHOLD, _MOST_TRIM)
    libc.mallopt(_MMAP_THRESHOLD, _MOST_MMAP)
    try:
        yield
    finally:
        libc.mallopt(_TRIM_THRESHOLD, int(given))
        libc.mallopt(_MMAP_THRESHOLD, _FIRST_THRESHOLD)
        libc.malloc_trim(0)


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
