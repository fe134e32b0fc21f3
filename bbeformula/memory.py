"""How much memory there is, so that work too large for it is refused before it starts."""

import math
import os
import sys
from contextlib import suppress
from pathlib import Path

SMALL = 1e8  # bytes that need no asking
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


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
