"""Passes over a Dask DataFrame, and lazy maps of it: all that the package asks of Dask."""

import operator
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any, TypeVar

import pandas as pd

from bbeformula.errors import DataError, collect_warnings, give_warnings
from bbeformula.formula.frames import column_names, select
from bbeformula.memory import reusing_memory
from bbeformula.parallel import Progress

Sum = TypeVar("Sum")

_BRANCHES = 2  # sums that one task adds up; more would leave more of them waiting in memory

_progress: ContextVar[bool | None] = ContextVar("progress", default=None)


@contextmanager
def showing(progress: bool | None) -> Iterator[None]:
    """Apply the option ``progress`` to the passes that are made meanwhile."""
    token = _progress.set(progress)
    try:
        yield
    finally:
        _progress.reset(token)


def without_rows(frame: Any) -> pd.DataFrame:
    """Return a Dask frame's columns, with their types and no rows."""
    from dask.dataframe.dispatch import make_meta

    return make_meta(frame)


@dataclass(frozen=True, eq=False)
class Source:
    """Some columns of a Dask frame. ``choose`` gives the rows of a partition that take part."""

    frame: Any
    columns: tuple[str, ...] = ()
    choose: Callable[[pd.DataFrame], pd.DataFrame] | None = None

    def reading(self, names: Iterable[str | None]) -> "Source":
        """Return the source with these columns too, which the frame must have."""
        columns = tuple(dict.fromkeys((*self.columns, *(x for x in names if x is not None))))
        select(without_rows(self.frame), columns)
        return replace(self, columns=columns)

    def total(self, function: Callable[[pd.DataFrame, int], Sum | None], label: str) -> Sum | None:
        """Add up a function of each partition and its number, leaving out whatever is None.

        The sums are added in a fixed order, so the total does not depend on the workers.
        """
        import dask

        task = _shared(partial(_of_partition, function, self.choose))
        # Dask fuses such a map with the reading, so no partition is sent to another worker.
        level = self._selected.map_partitions(
            _apply_numbered, task, meta=(None, object), enforce_metadata=False
        ).to_delayed()
        # The bar watches these, since watching the sums themselves would keep them in memory.
        marks = [dask.delayed(_nothing)(each) for each in level]
        while len(level) > 1:
            starts = range(0, len(level), _BRANCHES)
            level = [dask.delayed(add)(*level[at : at + _BRANCHES]) for at in starts]
        with Progress(_progress.get()) as bar:
            bar.stage(label, len(marks))
            return _compute(level[0], marks, bar)

    def map(self, function: Callable[[pd.DataFrame], Any], like: Any) -> Any:
        """Return a lazy Series or frame, with the type of ``like`` and the source's partitions."""
        task = _shared(partial(_mapped, function, self.choose))
        return self._selected.map_partitions(_apply, task, meta=like.iloc[:0])

    @property
    def _selected(self) -> Any:
        names = zip(self.frame.columns, column_names(self.frame), strict=True)
        return self.frame[[name for name, text in names if text in self.columns]]


def add(*sums: Any) -> Any:
    """Add up those that are not None."""
    present = [each for each in sums if each is not None]
    return reduce(operator.add, present) if present else None


def _shared(function: Callable[..., Any]) -> Any:
    """Put a function in the graph once, so that what it holds goes once to each worker."""
    import uuid

    import dask

    return dask.delayed(_Held(function), name=f"bbeformula-{uuid.uuid4().hex}", traverse=False)


@dataclass(frozen=True, eq=False)
class _Held:
    """Keeps Dask from looking inside a function."""

    function: Callable[..., Any]

    def __call__(self, *arguments: Any) -> Any:
        return self.function(*arguments)


def _nothing(_: object) -> None:
    return None


def _apply(frame: pd.DataFrame, function: Callable[[pd.DataFrame], Any]) -> Any:
    return function(frame)


def _apply_numbered(frame: pd.DataFrame, function: Any, partition_info: Any = None) -> Any:
    return function(frame, partition_info["number"])


def _of_partition(function: Any, choose: Any, frame: pd.DataFrame, number: int) -> Any:
    with collect_warnings(), _in_a_partition():  # the sample gives the same warnings, and once
        frame = choose(frame) if choose and len(frame) else frame
        return function(frame, number) if len(frame) else None


def _mapped(function: Any, choose: Any, frame: pd.DataFrame) -> Any:
    with collect_warnings() as found, _in_a_partition():
        result = function(choose(frame) if choose and len(frame) else frame)
    if found and (distributed := sys.modules.get("distributed")):
        for warning in found:  # which a worker passes on to the client
            distributed.warn(str(warning), type(warning))
    else:
        give_warnings(found)
    return result


@contextmanager
def _in_a_partition() -> Iterator[None]:
    try:
        with reusing_memory():
            yield
    except DataError as error:
        raise DataError(f"In one partition: {error}") from error


def _compute(total: Any, marks: Sequence[Any], bar: Progress) -> Any:
    """Compute on the active client, or else on the local scheduler, and count the marks."""
    import dask
    from dask.base import get_scheduler
    from dask.callbacks import Callback

    client = getattr(get_scheduler(), "__self__", None)
    if client is None or not hasattr(client, "submit"):
        keys = {mark.key for mark in marks}
        with Callback(posttask=lambda key, *_: bar.tick(int(key in keys))):
            return dask.compute(total, *marks)[0]

    from distributed import as_completed

    result, *futures = client.compute([total, *marks])
    waiting = as_completed(futures, loop=client.loop)
    del futures  # a mark that is held would be computed again if its worker were lost
    try:
        for mark in waiting:
            if mark.status == "error":
                mark.result()
            bar.tick()
        return result.result()
    finally:
        waiting.clear()
        result.release()
