"""Merge a step's totals inside Spark, so that the driver receives one value for each key."""

import pickle
from collections.abc import Callable, Hashable, Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import groupby
from typing import Any

import numpy as np
import pyarrow as pa
from pyspark.sql import DataFrame

from hits_spark.core.aggregates.cohort import Totals, merge
from hits_spark.core.aggregates.moments import Moments
from hits_spark.spark.cores import task_threads
from hits_spark.spark.ship import portable
from hits_spark.tables.batch import Selection, batches

_TASKS = "tasks of the pass"
_SCHEMA = "key string, part binary"
# A Gram matrix is 200 MB at p = 5,000: far too much for one row of a shuffle.
_STRIP_BYTES = 2**20


Reader = Callable[[Iterable[pa.RecordBatch]], Iterator[Any]]


def batch_reader(selection: Selection, together: str | None) -> Reader:
    return lambda records: batches(selection, map(_as_table, records), together)


def _as_table(record: pa.RecordBatch) -> pa.Table:
    return pa.Table.from_batches([record])


def reduce_batches(
    packed: DataFrame, read: Reader, step: Callable[[Any], Totals]
) -> tuple[Totals, int]:
    """The totals of `step` over what `read` makes of each partition, and how many there were."""
    step = portable(packed.sparkSession, step)

    def sum_partition(records: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
        with task_threads():
            totals = merge(map(step, read(records))) | {_TASKS: 1}
        return (strip.record() for key, value in totals.items() for strip in _strips(key, value))

    merged = (
        packed.mapInArrow(sum_partition, _SCHEMA)
        .repartition("key")
        .sortWithinPartitions("key")
        .mapInArrow(_merge_runs, _SCHEMA)
    )
    by_key: dict[Hashable, list[_Strip]] = {}
    # One partition at a time, as the driver accepts only so much from a single job.
    for row in merged.toLocalIterator():
        strip = pickle.loads(row.part)
        by_key.setdefault(strip.key, []).append(strip)
    totals = {key: _joined(by_key.pop(key)) for key in sorted(by_key, key=repr)}
    tasks = totals.pop(_TASKS, 0)
    return totals, tasks


@dataclass(frozen=True, eq=False)
class _Strip:
    """A value, or some rows of its matrix. Pickled only on its way between this job's tasks."""

    key: Hashable
    rows: slice
    value: Any

    def __add__(self, other: "_Strip") -> "_Strip":
        if isinstance(self.value, Moments):
            return replace(self, value=self.value.merge(other.value, self.rows))
        return replace(self, value=self.value + other.value)

    def record(self) -> pa.RecordBatch:
        key, part = repr((self.key, self.rows.start)), pickle.dumps(self)
        return pa.RecordBatch.from_pydict({"key": [key], "part": [part]})


def _strips(key: Hashable, value: Any) -> Iterator[_Strip]:
    matrix = value.scatter if isinstance(value, Moments) else value
    if not isinstance(matrix, np.ndarray) or matrix.nbytes <= _STRIP_BYTES:
        yield _Strip(key, slice(None), value)
        return
    height = max(1, _STRIP_BYTES // matrix[0].nbytes)
    for start in range(0, len(matrix), height):
        rows = slice(start, start + height)
        part = replace(value, scatter=matrix[rows]) if isinstance(value, Moments) else matrix[rows]
        yield _Strip(key, rows, part)


def _merge_runs(records: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
    pairs = (pair for record in records for pair in zip(*record.columns, strict=True))
    for _, run in groupby(pairs, key=lambda pair: pair[0].as_py()):
        strips = (pickle.loads(part.as_buffer()) for _, part in run)
        yield sum(strips, next(strips)).record()


def _joined(strips: list[_Strip]) -> Any:
    values = [strip.value for strip in sorted(strips, key=lambda strip: strip.rows.start)]
    if len(values) == 1:
        return values[0]
    if isinstance(values[0], Moments):
        return replace(values[0], scatter=np.vstack([value.scatter for value in values]))
    return np.concatenate(values)
