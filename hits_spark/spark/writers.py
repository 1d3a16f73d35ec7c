"""Spark's writer for each format, and the reading back of what it wrote."""

from collections.abc import Sequence

from pyspark.sql import DataFrame, DataFrameWriter
from pyspark.sql.types import ArrayType, DataType, MapType, StringType, StructType, UserDefinedType

from hits_spark.files.export import FORMULA, defuse
from hits_spark.spark.csv_text import without_globs
from hits_spark.tables.quoting import column_sql, literal

# A quarter of Parquet's default. The writer holds a whole row group, and a wide one slows it.
_ROW_GROUP_BYTES = 32 * 2**20


def writer(frame: DataFrame, format: str, partition_by: Sequence[str] = ()) -> DataFrameWriter:
    if format == "csv":
        return _csv_writer(frame)
    if format == "jsonl":
        return frame.write.format("json").option("ignoreNullFields", False)
    typed = frame.write.format(format).partitionBy(*partition_by)
    if format != "parquet":
        return typed
    # Spark tries a dictionary for each measurement and then drops it, at four times the cost.
    floats = (f.name for f in frame.schema if f.dataType.typeName() in ("double", "float"))
    plain = {f"parquet.enable.dictionary#{name}": False for name in floats}
    return typed.options(**plain).option("parquet.block.size", _ROW_GROUP_BYTES)


def read_back(frame: DataFrame, path: str, format: str) -> DataFrame:
    """What was written of `frame`. Without its schema, Spark would guess the partitions' types."""
    reader = frame.sparkSession.read.format(format)
    if format == "delta":
        return reader.load(path)
    return reader.schema(frame.schema).load(without_globs(path))


def types_of(frame: DataFrame, but: Sequence[str] = ()) -> dict[str, str]:
    return {name: kind for name, kind in frame.dtypes if name not in but}


def _csv_writer(frame: DataFrame) -> DataFrameWriter:
    values = (_csv_value(column_sql(f.name), f.dataType) for f in frame.schema)
    safe = frame.selectExpr(*values).toDF(*map(defuse, frame.columns))
    return safe.write.format("csv").options(
        header=True, escape='"', ignoreLeadingWhiteSpace=False, ignoreTrailingWhiteSpace=False
    )


def _csv_value(name: str, type: DataType) -> str:
    if isinstance(type, StringType):
        return f"IF({name} RLIKE {literal(FORMULA)}, concat(chr(39), {name}), {name})"
    if isinstance(type, ArrayType | MapType | StructType):
        return f"to_json({name})"
    return f"CAST({name} AS STRING)" if isinstance(type, UserDefinedType) else name
