"""Prepared batches, kept so that later passes need not read and encode the table again."""

import pickle
from collections.abc import Callable, Iterator
from typing import Any, Protocol

from hits_spark.core.aggregates.totals import Totals, merge

MOST_BYTES_IN_MEMORY = 2 * 2**30


class Kept(Protocol):
    def total(self, step: Callable[[Any], Totals]) -> Totals:
        """Merge `step` over the prepared batches, which it must not alter."""

    def release(self) -> None: ...


class KeptInMemory:
    """The first pass fills it. Batches that prove too large are prepared anew for each pass."""

    def __init__(self, prepared: Callable[[], Iterator[Any]]) -> None:
        self._prepared = prepared
        self._batches: list[Any] | None = None

    def total(self, step: Callable[[Any], Totals]) -> Totals:
        return merge(map(step, self._batches or self._filling()))

    def release(self) -> None:
        self._batches = None

    def _filling(self) -> Iterator[Any]:
        held: list[Any] = []
        size = 0
        for batch in self._prepared():
            size += _size(batch)
            held = [*held, batch] if size <= MOST_BYTES_IN_MEMORY else []
            yield batch
        self._batches = held


def _size(value: Any) -> int:
    """In bytes. Arrays are measured where they lie, and not copied."""
    arrays: list[pickle.PickleBuffer] = []
    rest = pickle.dumps(value, protocol=5, buffer_callback=arrays.append)
    return len(rest) + sum(memoryview(array).nbytes for array in arrays)
