"""Keep a frame, or prepared batches, on the executors' disks. Serverless compute keeps nothing."""

import logging
import pickle
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import pyarrow as pa
from pyspark import StorageLevel
from pyspark.errors import PySparkException
from pyspark.sql import DataFrame
from pyspark.sql import functions as F

from hits_spark.core.aggregates.cohort import Totals
from hits_spark.spark.cores import core_count, task_threads
from hits_spark.spark.reduce import Reader, reduce_batches
from hits_spark.spark.ship import portable
from hits_spark.tables.batch import Batch
from hits_spark.tables.quoting import identifier

log = logging.getLogger("hits_spark")

# Spark 3.5 bounds an Arrow batch only by its number of rows, so each row must be small.
_PIECE_BYTES = 4096
_SAMPLE_TASKS = 4  # each sums its own p-by-p matrices, so more would be slower


def stored(frame: DataFrame) -> bool:
    """Ask Spark to keep `frame` when it is first computed. False if the platform refuses."""
    try:
        frame.persist(StorageLevel.DISK_ONLY)
    except PySparkException:
        log.info("This platform keeps no rows, so each pass computes them again")
        return False
    return True


@contextmanager
def stored_sample(
    frame: DataFrame, fraction: float, seed: int, id: str | None = None
) -> Iterator[DataFrame]:
    """A small sample in a few partitions. It is drawn once, or else by a hash of the `id`."""
    tasks = min(core_count(frame.sparkSession) or _SAMPLE_TASKS, _SAMPLE_TASKS)
    sample = frame.sample(fraction=fraction, seed=seed).repartition(tasks)
    kept = stored(sample)
    if not kept and id is not None:
        # Spark's own draw follows the order of the rows, which a shuffle changes at every pass.
        lot = F.abs(F.xxhash64(F.col(identifier(id)), F.lit(seed)) / 2.0**63)
        sample = frame.where(lot <= fraction).repartition(tasks)
    try:
        yield sample
    finally:
        if kept:
            sample.unpersist()


@dataclass(frozen=True)
class KeptOnExecutors:
    """Each batch's pickle in pieces, and then a null. A lost partition is prepared again."""

    pieces: DataFrame

    @classmethod
    def of(
        cls, packed: DataFrame, read: Reader, prepare: Callable[[Batch], Any]
    ) -> "KeptOnExecutors | None":
        prepare = portable(packed.sparkSession, prepare)

        def pickled(records: Iterable[pa.RecordBatch]) -> Iterator[pa.RecordBatch]:
            with task_threads():
                yield from (_in_pieces(prepare(batch)) for batch in read(records))

        pieces = packed.mapInArrow(pickled, "piece binary")
        return cls(pieces) if stored(pieces) else None

    def total(self, step: Callable[[Any], Totals]) -> Totals:
        return reduce_batches(self.pieces, _unpickled, step)[0]

    def release(self) -> None:
        self.pieces.unpersist()


def _in_pieces(value: Any) -> pa.RecordBatch:
    payload = pickle.dumps(value, protocol=5)
    pieces = [payload[at : at + _PIECE_BYTES] for at in range(0, len(payload), _PIECE_BYTES)]
    return pa.RecordBatch.from_pydict({"piece": pa.array([*pieces, None], pa.binary())})


def _unpickled(records: Iterable[pa.RecordBatch]) -> Iterator[Any]:
    pieces: list[bytes] = []
    for record in records:
        for piece in record.column(0).to_pylist():
            if piece is None:
                yield pickle.loads(b"".join(pieces))
                pieces = []
            else:
                pieces.append(piece)
