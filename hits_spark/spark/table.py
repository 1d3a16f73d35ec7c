"""The Spark engine: a DataFrame as a table. It needs no SparkContext, RDD or cache."""

from collections.abc import Callable
from typing import Any

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T

from hits_spark.core.aggregates.totals import Totals
from hits_spark.errors import HITSError
from hits_spark.spark.reduce import reduce_batches
from hits_spark.spark.udf import kernel_udf
from hits_spark.tables.batch import Batch, Selection
from hits_spark.tables.schema import Kernel, Kind, Schema


class SparkTable:
    def __init__(self, frame: DataFrame) -> None:
        fields = frame.schema.fields
        self._types = [field.dataType for field in fields]
        self.schema = Schema([field.name for field in fields], list(map(kind_of, self._types)))
        # Users' names never reach SQL: a dot or a backtick would break it.
        self.positional = frame.toDF(*(f"c{position}" for position in range(len(fields))))

    def total(
        self, selection: Selection, step: Callable[[Batch], Totals], *, together: str | None = None
    ) -> Totals:
        if self.positional.isStreaming:
            raise HITSError("A stream can be scored, but a fit or an average needs a whole table.")
        packed = self.positional.select(
            *(c.alias(name) for name, c in self.fields(selection).items())
        )
        if together is not None:
            field = selection.label_field(together)
            packed = packed.repartition(field).sortWithinPartitions(field)
        return reduce_batches(packed, selection, step, together)

    def with_columns(self, selection: Selection, kernel: Kernel) -> DataFrame:
        self.schema.require_free(kernel.outputs)
        fields = self.fields(selection)
        score = kernel_udf(self.positional.sparkSession, kernel, selection, list(fields))
        scored = self.positional.select("*", score(*fields.values()).alias("added"))
        flat = scored.select("*", "added.*").drop("added")
        return flat.toDF(*self.schema.names, *kernel.outputs)

    def fields(self, selection: Selection) -> dict[str, Column]:
        """The columns of a batch of `Batch`."""
        # One SQL string, as thousands of Column objects take half a minute to build.
        doubles = ", ".join(map(self._double, selection.numbers))
        fields = {
            "numbers": F.expr(f"array({doubles})" if doubles else "cast(array() as array<double>)")
        }
        for index, name in enumerate(selection.labels):
            fields[f"label{index}"] = F.expr(f"cast(c{self.schema.position(name)} as string)")
        for index, name in enumerate(selection.vectors):
            fields |= {f"{field}{index}": column for field, column in self._lists(name).items()}
        return fields

    def _double(self, name: str) -> str:
        position = self.schema.position(name)
        is_double = isinstance(self._types[position], T.DoubleType)
        return f"c{position}" if is_double else f"cast(c{position} as double)"

    def _lists(self, name: str) -> dict[str, Column]:
        position = self.schema.position(name)
        column, kind = F.col(f"c{position}"), self._types[position]
        if isinstance(kind, T.MapType):
            keys = F.map_keys(column).cast("array<string>")
            return {"values": F.map_values(column).cast("array<double>"), "keys": keys}
        if isinstance(kind, T.ArrayType):
            return {"values": column.cast("array<double>")}
        if _is_ml_vector(kind):
            vector = F.unwrap_udt(column)
            return {"values": vector["values"], "keys": vector["indices"], "size": vector["size"]}
        return {"values": F.lit(None).cast("array<double>")}


def kind_of(kind: T.DataType) -> Kind:
    amounts = (T.NumericType, T.BooleanType)
    if isinstance(kind, T.NumericType):
        return Kind.NUMBER
    if isinstance(kind, T.BooleanType):
        return Kind.BOOLEAN
    if isinstance(kind, T.StringType | T.CharType | T.VarcharType | T.NullType):
        return Kind.TEXT
    if _is_ml_vector(kind) or (
        isinstance(kind, T.ArrayType) and isinstance(kind.elementType, amounts)
    ):
        return Kind.VECTOR
    if isinstance(kind, T.MapType) and isinstance(kind.valueType, amounts):
        return Kind.CODES
    return Kind.DATE if kind.simpleString().startswith(("date", "time", "interval")) else Kind.OTHER


def _is_ml_vector(kind: Any) -> bool:
    return type(kind).__name__ == "VectorUDT"
