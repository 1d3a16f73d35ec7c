"""The Spark engine: a DataFrame as a table. It needs no SparkContext, RDD or cache."""

from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from itertools import count
from typing import Any

from pyspark.sql import Column, DataFrame
from pyspark.sql import functions as F
from pyspark.sql import types as T

from hits_spark.core.aggregates.cohort import Totals
from hits_spark.errors import HITSError
from hits_spark.spark.cores import evened_out
from hits_spark.spark.reduce import batch_reader, reduce_batches
from hits_spark.spark.ship import is_connect
from hits_spark.spark.storing import KeptOnExecutors
from hits_spark.spark.udf import kernel_udf
from hits_spark.tables.batch import Batch, Selection
from hits_spark.tables.quoting import column_sql
from hits_spark.tables.schema import Kept, Kernel, Kind, Schema


class SparkTable:
    def __init__(self, frame: DataFrame) -> None:
        fields = frame.schema.fields
        self._types = [field.dataType for field in fields]
        self.schema = Schema([field.name for field in fields], list(map(kind_of, self._types)))
        # Beyond this, users' names never reach SQL: a dot or a backtick would break it.
        self.positional = _pinned(frame, self.schema.names).toDF(*_positions(len(fields)))
        self._tasks = 0  # of the latest pass

    def total(
        self, selection: Selection, step: Callable[[Batch], Totals], *, together: str | None = None
    ) -> Totals:
        read = batch_reader(self._with_typed_keys(selection), together)
        totals, self._tasks = reduce_batches(self._packed(selection, together), read, step)
        return totals

    def keep(
        self, selection: Selection, prepare: Callable[[Batch], Any], together: str | None
    ) -> Kept | None:
        # Spark does not join the small partitions of a frame that it keeps, so we must.
        packed = self._packed(selection, together, self._tasks)
        read = batch_reader(self._with_typed_keys(selection), together)
        return KeptOnExecutors.of(packed, read, prepare)

    def with_columns(self, selection: Selection, kernel: Kernel) -> DataFrame:
        self.schema.require_free(kernel.outputs)
        spark, fields = self.positional.sparkSession, self.fields(selection)
        score = kernel_udf(spark, kernel, self._with_typed_keys(selection), list(fields))
        scored = self._evened_out.select("*", score(*fields.values()).alias("added"))
        flat = scored.select("*", "added.*").drop("added")
        return flat.toDF(*self.schema.names, *kernel.outputs)

    def type_of(self, name: str) -> T.DataType:
        return self._types[self.schema.position(name)]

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

    @cached_property
    def _evened_out(self) -> DataFrame:
        return evened_out(self.positional)

    def _packed(self, selection: Selection, together: str | None, tasks: int = 0) -> DataFrame:
        if self.positional.isStreaming:
            raise HITSError("A stream can be scored, but a fit or an average needs a whole table.")
        fields = (column.alias(name) for name, column in self.fields(selection).items())
        packed = self._evened_out.select(*fields)
        if together is None:
            return packed.coalesce(tasks) if tasks else packed
        field = selection.label_field(together)
        shuffled = packed.repartition(tasks, field) if tasks else packed.repartition(field)
        return shuffled.sortWithinPartitions(field)

    def _with_typed_keys(self, selection: Selection) -> Selection:
        """Spark writes out the keys of a map in its own way too."""
        keys = {name: getattr(self.type_of(name), "keyType", None) for name in selection.vectors}
        typed = [n for n, k in keys.items() if isinstance(k, T.FractionalType | T.TimestampType)]
        return replace(selection, numeric_labels=selection.numeric_labels.union(typed))

    def _double(self, name: str) -> str:
        return f"cast(c{self.schema.position(name)} as double)"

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


def _positions(width: int) -> list[str]:
    return [f"c{position}" for position in range(width)]


def _pinned(frame: DataFrame, names: list[str]) -> DataFrame:
    """Spark Connect remembers a frame's columns, but looks its table up anew for each action.

    Taken by name, they stay the same columns if the table is rewritten in another order. A name
    that occurs twice, as after a join, can only be taken by position.
    """
    if not is_connect(frame.sparkSession):
        return frame
    uses = Counter(name.lower() for name in names)
    unique = [at for at, name in enumerate(names) if uses[name.lower()] == 1]
    by_name = [column_sql(names[at]) for at in unique]
    if len(unique) == len(names):
        return frame.selectExpr(*by_name)
    both = frame.selectExpr("*", *by_name).toDF(*_positions(len(names) + len(unique)))
    copies = dict(zip(unique, count(len(names)), strict=False))
    return both.selectExpr(*(f"c{copies.get(at, at)}" for at in range(len(names))))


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
