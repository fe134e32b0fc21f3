"""Independent tasks through joblib, under one progress bar and with one BLAS thread each."""

import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from numbers import Integral
from threading import Lock
from typing import Any, Self, TypeVar

from bbeformula.errors import OptionError

Result = TypeVar("Result")

_SECONDS_BEFORE_BAR = 2.0


class _SharedPools:
    """Holds to one thread the OpenBLAS pools that serve the whole process, while any fit runs.

    If each thread restored their sizes itself, the first to finish would free the others.
    """

    def __init__(self) -> None:
        self._lock, self._users = Lock(), 0
        self._sizes: dict[Any, int] = {}

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                pools = _thread_pools().select(internal_api="openblas").lib_controllers
                self._sizes = {x: x.num_threads for x in pools if x.threading_layer != "openmp"}
                self._resize(dict.fromkeys(self._sizes, 1))
            self._users += 1

    def __exit__(self, *exception: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._resize(self._sizes)

    @staticmethod
    def _resize(sizes: dict[Any, int]) -> None:
        for pool, size in sizes.items():
            # From version 3.8, threadpoolctl heeds only the thread that set a size first.
            release = getattr(pool, "clear_controlling_thread", lambda force: None)
            release(force=True)
            pool.set_num_threads(size)
            release(force=True)


_SHARED_POOLS = _SharedPools()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Hold BLAS to one thread: our matrices gain nothing from more, which change the rounding."""
    with _SHARED_POOLS, _thread_pools().limit(limits=1, user_api="blas"):
        yield


@cache
def _thread_pools() -> Any:
    import scipy.linalg  # noqa: F401  (the controller only sees libraries that are loaded)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


def count_workers(n_jobs: int | None) -> int:
    """Return how many workers ``n_jobs`` means under joblib's active backend."""
    if n_jobs is not None and (not isinstance(n_jobs, Integral) or n_jobs == 0):
        raise OptionError(
            f"n_jobs must be a number of workers, or -1 for all cores, not {n_jobs!r}."
        )
    if n_jobs == 1:
        return 1
    from joblib import effective_n_jobs

    return max(1, effective_n_jobs(n_jobs))


class Progress:
    """One bar for all stages of a piece of work.

    With ``show=None`` it appears only on long work in a terminal or a notebook. A copy sent to
    another process is silent.
    """

    def __init__(self, show: bool | None = False) -> None:
        self._bar: Any = None
        if show or (show is None and _someone_is_watching()):
            from tqdm.auto import tqdm

            self._bar = tqdm(delay=0 if show else _SECONDS_BEFORE_BAR, leave=False, miniters=1)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        if self._bar is not None:
            self._bar.close()

    def __reduce__(self) -> tuple[type[Self], tuple[()]]:
        return type(self), ()

    def stage(self, description: str, total: int | None = None) -> None:
        """Start counting anew, towards ``total`` if it is known."""
        if self._bar is not None:
            # tqdm's own reset() would draw the bar before its delay is over.
            self._bar.total, self._bar.n, self._bar.last_print_n = total, 0, 0
            self._bar.set_description(description, refresh=not self._bar.delay)

    def tick(self, steps: int = 1) -> None:
        """Count finished steps."""
        if self._bar is not None:
            self._bar.update(steps)

    def run(
        self,
        function: Callable[..., Result],
        tasks: Sequence[tuple[Any, ...]],
        *,
        n_jobs: int | None,
        description: str,
        steps_per_task: int = 1,
    ) -> list[Result]:
        """Return ``function(*task)`` for each task, in order. A task may `tick` its own steps."""
        self.stage(description, len(tasks) * steps_per_task)
        results = []
        for result in _dispatch(function, tasks, n_jobs):
            results.append(result)
            if self._bar is not None:
                self.tick(max(0, len(results) * steps_per_task - self._bar.n))
        return results


def run_tasks(
    function: Callable[..., Result],
    tasks: Sequence[tuple[Any, ...]],
    *,
    n_jobs: int | None,
    progress: bool | None,
    description: str,
) -> list[Result]:
    """Return ``function(*task)`` for each task, in order, under a bar of their own."""
    with Progress(progress) as bar:
        return bar.run(function, tasks, n_jobs=n_jobs, description=description)


def _dispatch(
    function: Callable[..., Any], tasks: Sequence[tuple[Any, ...]], n_jobs: int | None
) -> Any:
    count_workers(n_jobs)
    if n_jobs == 1:
        return (_call(function, task) for task in tasks)
    from joblib import Parallel, delayed

    calls = (delayed(_call)(function, task) for task in tasks)
    try:
        return Parallel(n_jobs=n_jobs, return_as="generator")(calls)
    except ValueError as error:
        if "return_as" not in str(error):
            raise
        return Parallel(n_jobs=n_jobs)(calls)  # some backends can only deliver all at once


def _call(function: Callable[..., Result], task: tuple[Any, ...]) -> Result:
    with one_blas_thread():
        return function(*task)


def _someone_is_watching() -> bool:
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
