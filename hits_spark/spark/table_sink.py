"""Write a table of the catalog.

Delta and Iceberg commit all at once, and settle between writers by themselves. A plain table of
files does neither, so its writer holds a claim, and computes the rows into a stage first.
"""

import os
import re
import uuid
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TypeVar

from pyspark.sql import DataFrame, DataFrameWriter, SparkSession
from pyspark.sql import functions as F

from hits_spark.errors import HITSError, HITSWarning
from hits_spark.files.atomic import already_exists
from hits_spark.files.claims import claimed
from hits_spark.files.delivery import Delivery, require_same_columns, require_same_levels
from hits_spark.spark.boards import board_for
from hits_spark.spark.session import STARTED_BY_THE_JOB
from hits_spark.spark.versions import VERSIONED, provider_of
from hits_spark.spark.writers import types_of, writer
from hits_spark.tables.quoting import column_sql, identifier, literal

Result = TypeVar("Result")

_OVERWRITE_MODE = "spark.sql.sources.partitionOverwriteMode"
_CURRENT = "SELECT current_catalog(), current_database()"
_PART = r"(?:`[^`]+`|\w+)"
_NAME = re.compile(rf"(?:(?P<namespace>{_PART}(?:\.{_PART})*)\.)?(?P<table>{_PART})")


def write_table(
    frame: DataFrame,
    name: str,
    delivery: Delivery,
    inspect: Callable[[DataFrame], Result],
    may_refuse: bool,
) -> Result:
    spark = frame.sparkSession
    if not _NAME.fullmatch(name):
        raise HITSError(f"{name!r} is not a table's name. Write it as catalog.schema.table.")
    folder = _folder_if_plain(spark, name, delivery.format)
    if folder is None:
        _require_room(frame, name, delivery)
        if not may_refuse:
            _commit(frame, name, delivery)
            return inspect(spark.table(name).where(in_batch(delivery)))
        with _staged(frame, name, delivery) as stage:
            result = inspect(spark.table(stage))
            _commit(spark.table(stage), name, delivery)
        return result
    with claimed(board_for(spark, folder), f"the table {name}") as claim:
        _require_room(frame, name, delivery)
        with _staged(frame, name, delivery) as stage:
            result = inspect(spark.table(stage))
            claim.confirm()
            if delivery.batch and spark.catalog.tableExists(name):
                _replace_partition(spark, stage, name, delivery)
            else:
                _commit(spark.table(stage), name, delivery)
            claim.confirm()
    return result


def in_batch(delivery: Delivery) -> str:
    """SQL that is true of the rows that `delivery` brings."""
    if delivery.batch is None:
        return "true"
    column, label = delivery.batch
    return f"{identifier(column)} = {literal(label)}"


def _folder_if_plain(spark: SparkSession, name: str, format: str) -> str | None:
    """Where a plain table of this name would lie. None for a table that commits by itself."""
    if "DATABRICKS_RUNTIME_VERSION" in os.environ:
        return None
    namespace, table = _NAME.fullmatch(name).groups()  # type: ignore[union-attr]
    namespace = namespace or ".".join(map(identifier, spark.sql(_CURRENT).collect()[0]))
    facts = dict(map(tuple, spark.sql(f"DESCRIBE NAMESPACE {namespace}").collect()))
    if facts.get("Catalog Name") != "spark_catalog":
        return None
    if spark.conf.get("spark.sql.catalogImplementation", "in-memory") == "in-memory":
        _tell_of_memory(spark, name)
    provider = provider_of(spark, name) if spark.catalog.tableExists(name) else None
    default = spark.conf.get("spark.sql.sources.default") if format == "parquet" else format
    if (provider or default) in VERSIONED:
        return None
    return f"{facts['Location']}/{table.strip('`').lower()}"


def _tell_of_memory(spark: SparkSession, name: str) -> None:
    if spark.conf.get("spark.sql.catalog.spark_catalog", None) not in (None, "builtin"):
        return
    fact = (
        f"This Spark keeps its catalog in memory, so the table {name} is forgotten when it stops."
    )
    if spark.conf.get(STARTED_BY_THE_JOB, None):
        raise HITSError(
            f"{fact} Set spark.sql.catalogImplementation=hive, or write to a folder or a URI."
        )
    warnings.warn(fact, HITSWarning, stacklevel=2)


def _require_room(frame: DataFrame, name: str, delivery: Delivery) -> None:
    spark = frame.sparkSession
    if not spark.catalog.tableExists(name):
        return
    if delivery.batch:
        require_same_columns(name, types_of(spark.table(name)), types_of(frame))
        if provider_of(spark, name) not in VERSIONED:
            levels = [
                column.name for column in spark.catalog.listColumns(name) if column.isPartition
            ]
            require_same_levels(name, levels, delivery.levels)
    elif not delivery.overwrite:
        raise already_exists(f"table:{name}")


@contextmanager
def _staged(frame: DataFrame, name: str, delivery: Delivery) -> Iterator[str]:
    """The name of a table beside `name` that holds the rows."""
    spark = frame.sparkSession
    stage = re.sub(r"`?$", rf"_hits_stage_{uuid.uuid4().hex[:8]}\g<0>", name, count=1)
    try:
        _table_writer(frame, delivery.format).saveAsTable(stage)
        yield stage
    finally:
        spark.sql(f"DROP TABLE IF EXISTS {stage} PURGE")


def _commit(rows: DataFrame, name: str, delivery: Delivery) -> None:
    if delivery.batch and rows.sparkSession.catalog.tableExists(name):
        rows.writeTo(name).overwrite(F.expr(in_batch(delivery)))
        return
    whole = _table_writer(rows, delivery.format)
    if delivery.overwrite and not delivery.batch:
        whole = whole.mode("overwrite").option("overwriteSchema", True)
    whole.saveAsTable(name, partitionBy=delivery.levels or None)


def _replace_partition(spark: SparkSession, stage: str, name: str, delivery: Delivery) -> None:
    columns = ", ".join(column_sql(c) for c in spark.table(name).columns if c != delivery.levels[0])
    levels = ", ".join([in_batch(delivery), *map(identifier, delivery.partition_by)])
    usual = spark.conf.get(_OVERWRITE_MODE)
    spark.conf.set(_OVERWRITE_MODE, "static")  # or the batch's emptied partitions would stay
    try:
        spark.sql(f"INSERT OVERWRITE {name} PARTITION ({levels}) SELECT {columns} FROM {stage}")
    finally:
        spark.conf.set(_OVERWRITE_MODE, usual or "static")


def _table_writer(frame: DataFrame, format: str) -> DataFrameWriter:
    # The catalog's own default stands in for parquet: on Databricks it must be Delta.
    return frame.write if format == "parquet" else writer(frame, format)
