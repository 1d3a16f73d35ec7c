"""Write a Spark frame, evaluating it once and leaving earlier output whole until the end."""

import uuid
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TypeVar

from pyspark.errors import AnalysisException
from pyspark.sql import DataFrame

from hits_spark.errors import HITSError
from hits_spark.files import formats
from hits_spark.files.atomic import already_exists, staged_folder, without_seeking
from hits_spark.files.claims import claimed
from hits_spark.files.delivery import (
    Delivery,
    levels_of,
    partition_folder,
    require_same_columns,
    require_same_levels,
)
from hits_spark.files.xlsx import row_limit, write_xlsx
from hits_spark.spark.boards import HadoopFolder, board_for, has_jvm
from hits_spark.spark.csv_text import SPARK_ERRORS, without_globs
from hits_spark.spark.sources import first_line, no_delta, spark_path
from hits_spark.spark.table_sink import in_batch, write_table
from hits_spark.spark.writers import read_back, types_of, writer

Result = TypeVar("Result")


def write_spark(
    frame: DataFrame,
    target: str,
    *,
    format: str = "parquet",
    overwrite: bool = False,
    partition_by: Sequence[str] = (),
) -> None:
    """Write to a local folder, a URI or `table:NAME`."""
    format = formats.named_format(format)
    delivery = Delivery(format=format, overwrite=overwrite, partition_by=partition_by)
    if target.startswith(formats.TABLE_PREFIX) or formats.is_uri(target):
        publish(frame, target, delivery, lambda rows: None)
    elif format == "delta":
        publish(frame, spark_path(Path(target)), delivery, lambda rows: None)
    else:
        _write_local(frame, target, delivery)


def publish(
    frame: DataFrame,
    target: str,
    delivery: Delivery,
    inspect: Callable[[DataFrame], Result],
    *,
    may_refuse: bool = False,
) -> Result:
    """Write to a URI or a table, and return what `inspect` makes of the rows that were written.

    With `may_refuse`, it sees them before anyone else can, and can stop them by raising.
    """
    if delivery.format == "xlsx":
        raise HITSError(f"xlsx is written by the driver. Name a local folder in place of {target}.")
    try:
        if target.startswith(formats.TABLE_PREFIX):
            name = target.removeprefix(formats.TABLE_PREFIX)
            return write_table(frame, name, delivery, inspect, may_refuse)
        if delivery.format != "delta" and has_jvm(frame.sparkSession):
            return _write_by_renaming(frame, target, delivery, inspect)
        if may_refuse:
            inspect(frame)  # there is nowhere to stage the rows, so they are computed twice
        direct = _write_delta if delivery.format == "delta" else _write_in_place
        return direct(frame, target, delivery, inspect)
    except AnalysisException as error:
        if any(f"{kind}_ALREADY_EXISTS" in first_line(error) for kind in ("VIEW", "PATH")):
            raise already_exists(target) from None
        raise HITSError(
            f"Cannot write {target} as {delivery.format}: {first_line(error)}"
        ) from None


def _write_local(frame: DataFrame, target: str, delivery: Delivery) -> None:
    with staged_folder(Path(target), overwrite=delivery.overwrite) as staged:
        if delivery.format == "xlsx":
            rows = frame.take(row_limit(len(frame.columns)) + 1)
            with without_seeking(staged / "part-00000.xlsx") as scratch:
                write_xlsx(frame.columns, rows, scratch)
            return
        writer(frame, delivery.format, delivery.partition_by).save(
            spark_path(staged), mode="append"
        )
        if not (formats.part_files(staged) or (delivery.partition_by and frame.isEmpty())):
            raise HITSError(
                f"Spark's executors do not share {target} with this machine. Write to a shared "
                "folder, a URI or a table."
            )


def _write_delta(
    frame: DataFrame, path: str, delivery: Delivery, inspect: Callable[[DataFrame], Result]
) -> Result:
    """Delta commits atomically by itself, and swapping its folder would lose its history."""
    delta = writer(frame, "delta", delivery.levels)
    if delivery.batch:
        delta = delta.mode("overwrite").option("replaceWhere", in_batch(delivery))
    elif delivery.overwrite:
        delta = delta.mode("overwrite").option("overwriteSchema", True)
    try:
        delta.save(path)
    except SPARK_ERRORS as error:
        if "DATA_SOURCE_NOT_FOUND" in str(error):
            raise no_delta(path) from None
        raise
    return inspect(read_back(frame, path, "delta").where(in_batch(delivery)))


def _write_by_renaming(
    frame: DataFrame, target: str, delivery: Delivery, inspect: Callable[[DataFrame], Result]
) -> Result:
    """As `staged_folder`, on a Hadoop file system."""
    folder = HadoopFolder(frame.sparkSession, target)
    system, rows = folder.system, _without_batch(frame, delivery)
    batch = partition_folder(*delivery.batch) if delivery.batch else ""
    path = folder.inside(batch) if batch else folder.path
    stages, previous = folder.beside("staging"), folder.beside(f"previous{batch}")
    with claimed(folder, target) as claim:
        if system.exists(previous) and not system.exists(path):
            folder.move(previous, path)
        if batch:
            _require_appendable(frame, target, delivery)
        elif not delivery.overwrite and system.exists(path) and len(system.listStatus(path)):
            raise already_exists(target)
        for leftover in (previous, stages):
            system.delete(leftover, True)
        staged = HadoopFolder(frame.sparkSession, f"{stages}/{uuid.uuid4().hex}").path
        try:
            writer(rows, delivery.format, delivery.partition_by).save(str(staged))
            result = inspect(read_back(rows, str(staged), delivery.format))
            claim.confirm()
            if system.exists(path):
                folder.move(path, previous)
            folder.move(staged, path)
            system.delete(previous, True)
        finally:
            # After a takeover, the other stages are not this job's to remove.
            system.delete(stages if claim.job in folder.posted() else staged, True)
    return result


def _write_in_place(
    frame: DataFrame, target: str, delivery: Delivery, inspect: Callable[[DataFrame], Result]
) -> Result:
    """Spark Connect cannot rename a folder, so this is Spark's own overwrite."""
    rows, path = _without_batch(frame, delivery), target
    with claimed(board_for(frame.sparkSession, target), target) as claim:
        if delivery.batch:
            _require_appendable(frame, target, delivery)
            path = f"{target}/{partition_folder(*delivery.batch)}"
        files = writer(rows, delivery.format, delivery.partition_by)
        mode = "overwrite" if delivery.overwrite or delivery.batch else "error"
        files.option("partitionOverwriteMode", "static").save(path, mode=mode)
        result = inspect(read_back(rows, path, delivery.format))
        claim.confirm()
    return result


def _without_batch(frame: DataFrame, delivery: Delivery) -> DataFrame:
    """The folder's name holds the label."""
    return frame.drop(delivery.batch[0]) if delivery.batch else frame


def _require_appendable(frame: DataFrame, target: str, delivery: Delivery) -> None:
    reader = frame.sparkSession.read.option("recursiveFileLookup", True)
    try:
        files = reader.format("binaryFile").load(without_globs(target)).inputFiles()
    except AnalysisException:  # this is the first batch
        return
    if files:
        inside = files[0].rpartition(f"/{target.rpartition('/')[2]}/")[2]
        require_same_levels(target, levels_of(f"/{inside}"), delivery.levels)
        earlier = frame.sparkSession.read.format(delivery.format).load(without_globs(target))
        require_same_columns(
            target, types_of(earlier, but=delivery.levels), types_of(frame, but=delivery.levels)
        )
