"""Write a Spark frame, evaluating it once and leaving earlier output whole until the end."""

import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from pyspark.errors import AnalysisException
from pyspark.sql import DataFrame, DataFrameWriter, SparkSession
from pyspark.sql.types import ArrayType, DataType, MapType, StringType, StructType, UserDefinedType

from hits_spark.errors import HITSError
from hits_spark.files import formats
from hits_spark.files.atomic import already_exists, staged_folder
from hits_spark.files.export import FORMULA, defuse
from hits_spark.files.xlsx import row_limit, write_xlsx
from hits_spark.spark.csv_text import SPARK_ERRORS, literal
from hits_spark.spark.sources import first_line, no_delta, spark_path

# A quarter of Parquet's default. The writer holds a whole row group, and a wide one slows it.
_ROW_GROUP_BYTES = 32 * 2**20


def write_spark(
    frame: DataFrame, target: str, *, format: str = "parquet", overwrite: bool = False
) -> None:
    """Write to a local folder, a URI or `table:NAME`."""
    format = formats.named_format(format)
    mode = "overwrite" if overwrite else "errorifexists"
    is_table, is_uri = target.startswith(formats.TABLE_PREFIX), formats.is_uri(target)
    if format == "xlsx" and (is_table or is_uri):
        raise HITSError(f"xlsx is written by the driver. Name a local folder in place of {target}.")
    try:
        if is_table:
            # The catalog's own default stands in for parquet: on Databricks it must be Delta.
            writer = frame.write if format == "parquet" else _writer(frame, format)
            writer.mode(mode).saveAsTable(target.removeprefix(formats.TABLE_PREFIX))
        elif format == "delta":
            _write_delta(frame, target if is_uri else spark_path(Path(target)), mode)
        elif not is_uri:
            _write_local(frame, target, format, overwrite)
        elif "_jsparkSession" in vars(frame.sparkSession):
            with _staged_uri(frame.sparkSession, target, overwrite) as staged:
                _writer(frame, format).save(staged)
        else:
            # Spark Connect gives no way to rename a folder, so this is Spark's own overwrite.
            _writer(frame, format).mode(mode).save(target)
    except AnalysisException as error:
        if any(f"{kind}_ALREADY_EXISTS" in first_line(error) for kind in ("VIEW", "PATH")):
            raise already_exists(target) from None
        raise HITSError(f"Cannot write {target} as {format}: {first_line(error)}") from None


def _write_local(frame: DataFrame, target: str, format: str, overwrite: bool) -> None:
    with staged_folder(Path(target), overwrite=overwrite) as staged:
        if format == "xlsx":
            rows = frame.take(row_limit(len(frame.columns)) + 1)
            write_xlsx(frame.columns, rows, staged / "part-00000.xlsx")
            return
        _writer(frame, format).mode("append").save(spark_path(staged))
        if not formats.part_files(staged):
            raise HITSError(
                f"Spark's executors do not share {target} with this machine. Write to a shared "
                "folder, a URI or a table."
            )


def _write_delta(frame: DataFrame, path: str, mode: str) -> None:
    """Delta commits atomically by itself, and swapping its folder would lose its history."""
    try:
        frame.write.format("delta").option("overwriteSchema", mode == "overwrite").save(
            path, mode=mode
        )
    except SPARK_ERRORS as error:
        if "DATA_SOURCE_NOT_FOUND" in str(error):
            raise no_delta(path) from None
        raise


@contextmanager
def _staged_uri(spark: SparkSession, target: str, overwrite: bool) -> Iterator[str]:
    """As `staged_folder`, by two renames on a Hadoop file system."""
    hadoop_path = spark._jvm.org.apache.hadoop.fs.Path  # type: ignore[union-attr]
    path = hadoop_path(target)
    if path.getParent() is None:
        raise HITSError(f"{target} is the root of a file system. Name a folder inside it.")
    system = path.getFileSystem(spark._jsparkSession.sessionState().newHadoopConf())
    workspace = hadoop_path(path.getParent(), f".{path.getName()}.staging")
    previous = hadoop_path(path.getParent(), f".{path.getName()}.previous")
    staged = hadoop_path(workspace, uuid.uuid4().hex)

    def move(old: object, new: object) -> None:
        if not system.rename(old, new):
            raise HITSError(f"Cannot rename {old} to {new}. Check the permissions, and run again.")

    if system.exists(previous) and not system.exists(path):
        move(previous, path)
    if not overwrite and system.exists(path) and len(system.listStatus(path)):
        raise already_exists(target)
    for leftover in (previous, workspace):
        system.delete(leftover, True)
    try:
        yield staged.toString()
        if system.exists(path):
            move(path, previous)
        move(staged, path)
        system.delete(previous, True)
    finally:
        system.delete(workspace, True)


def _writer(frame: DataFrame, format: str) -> DataFrameWriter:
    if format == "jsonl":
        return frame.write.format("json").option("ignoreNullFields", False)
    if format == "parquet":
        # Spark tries a dictionary for each measurement and then drops it, at four times the cost.
        floats = (f.name for f in frame.schema if f.dataType.typeName() in ("double", "float"))
        plain = {f"parquet.enable.dictionary#{name}": False for name in floats}
        return (
            frame.write.format(format)
            .options(**plain)
            .option("parquet.block.size", _ROW_GROUP_BYTES)
        )
    if format != "csv":
        return frame.write.format(format)
    values = [_csv_value(f"c{at}", field.dataType) for at, field in enumerate(frame.schema)]
    by_position = frame.toDF(*(f"c{at}" for at in range(len(values))))
    safe = by_position.selectExpr(*values).toDF(*map(defuse, frame.columns))
    return safe.write.format("csv").options(
        header=True, escape='"', ignoreLeadingWhiteSpace=False, ignoreTrailingWhiteSpace=False
    )


def _csv_value(name: str, type: DataType) -> str:
    if isinstance(type, StringType):
        return f"IF({name} RLIKE {literal(FORMULA)}, concat(chr(39), {name}), {name})"
    if isinstance(type, ArrayType | MapType | StructType):
        return f"to_json({name})"
    return f"CAST({name} AS STRING)" if isinstance(type, UserDefinedType) else name
