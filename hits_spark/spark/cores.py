"""Share the cores: a slice of the table for each, and no more threads than a task has."""

from contextlib import AbstractContextManager
from functools import reduce
from itertools import pairwise
from typing import Any

import numpy as np
from pyspark import TaskContext
from pyspark.sql import DataFrame, SparkSession
from pyspark.sql import functions as F
from threadpoolctl import threadpool_limits

from hits_spark.core.arrays import Array
from hits_spark.spark.ship import is_connect

_SCAN_NODES = {"Project", "Filter", "LogicalRelation"}
_COLUMNAR = {"parquet", "orc"}
_FILES_A_CORE = 4  # with more, Spark's own tasks are even enough
_LEAST_BYTES, _LEAST_ROWS = 2**17, 2000  # of a table, and of a slice, that is worth a task
_MOST_SLICES = 16
# What it costs to skip a row of a columnar file, against sending it to Python and working on it.
_SKIPPING = 0.1
_ROW_BITS = 33  # `monotonically_increasing_id` has the partition's number above these


def core_count(spark: SparkSession) -> int | None:
    """How many tasks run at once. Spark Connect does not say."""
    if is_connect(spark):
        return None
    context = spark.sparkContext
    each = float(context.getConf().get("spark.task.cpus", "1"))
    return max(1, int(context.defaultParallelism / each))


def evened_out(frame: DataFrame) -> DataFrame:
    """The same rows in the same order, as one slice for each core if that is quicker.

    Each task scans the files and skips the others' rows, which costs less than a shuffle.
    """
    cores = core_count(frame.sparkSession) or 1
    if cores == 1 or not _scans_few_files(frame, cores):
        return frame
    counts = frame.groupBy(F.spark_partition_id()).count().collect()
    partitions, sizes = np.array(sorted(counts), np.int64).reshape(-1, 2).T
    rows = int(sizes.sum())
    slices = min(cores, _MOST_SLICES, rows // _LEAST_ROWS)
    if slices < 2 or _SKIPPING + (1 - _SKIPPING) / slices >= _busiest(sizes, cores) / rows:
        return frame
    starts, cuts = np.cumsum(sizes) - sizes, np.arange(1, slices) * rows // slices
    within = np.searchsorted(starts, cuts, side="right") - 1
    inner = (partitions[within] << _ROW_BITS) + cuts - starts[within]
    numbered = frame.withColumn("row_number", F.monotonically_increasing_id())
    *parts, last = (
        numbered.where(f"row_number >= {first} and row_number < {end}")
        for first, end in pairwise([0, *inner, 2**63 - 1])
    )
    # The last keeps its partitions: from 4.1, Spark runs a union of single partitions as one task.
    parts = [*(part.coalesce(1) for part in parts), last]
    return reduce(lambda first, second: first.union(second), parts).drop("row_number")


def _scans_few_files(frame: DataFrame, cores: int) -> bool:
    """Only then is counting the rows cheap, and their order the same for every task."""
    if frame.isStreaming:
        return False
    from py4j.protocol import Py4JError  # a client-only pyspark has none

    try:
        plan: Any = frame._jdf.queryExecution().optimizedPlan()
        if not plan.deterministic():
            return False
        while plan.nodeName() in _SCAN_NODES and plan.children().nonEmpty():
            plan = plan.children().head()
        if plan.nodeName() != "LogicalRelation" or str(plan.relation()).lower() not in _COLUMNAR:
            return False
        size = plan.relation().sizeInBytes()
    except Py4JError:  # these are Spark's internals, which a platform may hide
        return False
    return size >= _LEAST_BYTES and len(frame.inputFiles()) <= _FILES_A_CORE * cores


def _busiest(sizes: Array, cores: int) -> int:
    """The rows of the core that gets most, when each task goes to the first that is free."""
    loads = np.zeros(cores, int)
    for size in sizes:
        loads[loads.argmin()] += size
    return int(loads.max())


def task_threads() -> AbstractContextManager[Any]:
    """As many BLAS threads as `spark.task.cpus`. Runs on an executor."""
    context = TaskContext.get()
    return threadpool_limits(context.cpus() if context else 1, user_api="blas")
