"""Run a cohort's SQL on Spark."""

from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from typing import Any
from uuid import uuid4

from pyspark.errors import PySparkException
from pyspark.sql import DataFrame, SparkSession, types

from hits_spark.cohorts.database import Storage
from hits_spark.spark.csv_text import literal
from hits_spark.spark.storing import stored

_ADAPTIVE_CACHE = "spark.sql.optimizer.canChangeCachedPlanOutputPartitioning"
_STORAGE: dict[Storage, Any] = {
    Storage.INTEGER: types.IntegralType,
    Storage.FRACTION: types.FractionalType,
    Storage.TIMESTAMP: (types.TimestampType, types.TimestampNTZType),
    Storage.DATE: types.DateType,
}


class SparkDatabase:
    """Its temporary views last for the session, because Connect reads them at each action."""

    timestamp = "TIMESTAMP_NTZ"

    def __init__(self, spark: SparkSession) -> None:
        self._spark = spark

    def load(self, frame: Any, columns: Mapping[str, str]) -> tuple[str, dict[str, Storage]]:
        chosen = frame.selectExpr(
            *(f"`{old.replace('`', '``')}` AS {new}" for new, old in columns.items())
        )
        return _named("source", chosen), {
            field.name: next(
                (s for s, type in _STORAGE.items() if isinstance(field.dataType, type)),
                Storage.TEXT,
            )
            for field in chosen.schema
        }

    def view(self, name: str, query: str, *, keep: bool = False) -> str:
        if not keep:
            return _named(name, self._spark.sql(query))
        # Spark would answer a like query from the cache, though the files had changed since.
        frame = self._spark.sql(f"SELECT *, '{uuid4().hex}' AS build FROM ({query})")
        with self._partitions_by_size():
            stored(frame)
        return _named(name, frame)

    @contextmanager
    def _partitions_by_size(self) -> Iterator[None]:
        """Spark 4 would keep a frame in 200 partitions, however small it is."""
        with ExitStack() as undo:
            with suppress(PySparkException):  # serverless compute refuses, but keeps nothing either
                usual = self._spark.conf.get(_ADAPTIVE_CACHE) or "false"
                self._spark.conf.set(_ADAPTIVE_CACHE, "true")
                undo.callback(self._spark.conf.set, _ADAPTIVE_CACHE, usual)
            yield

    def rows(self, query: str) -> list[dict[str, Any]]:
        return [row.asDict() for row in self._spark.sql(query).collect()]

    def frame(self, query: str) -> DataFrame:
        return self._spark.sql(query)

    def text(self, value: str) -> str:
        return literal(value)

    def starts_with(self, text: str, prefix: str) -> str:
        return f"startswith({text}, {literal(prefix)})"

    def microseconds(self, start: str, end: str) -> str:
        return f"timestampdiff(MICROSECOND, {start}, {end})"

    def gathered_map(self, key: str, value: str) -> str:
        entry = f"IF({value} IS NULL, NULL, named_struct('k', {key}, 'v', {value}))"
        return f"map_from_entries(sort_array(collect_list({entry})))"

    def map_of(self, values: Mapping[str, str]) -> str:
        entries = ", ".join(f"{literal(key)}, {value}" for key, value in values.items())
        return f"map_filter(map({entries}), (k, v) -> v IS NOT NULL)"

    def or_empty(self, map: str, type: str) -> str:
        return f"coalesce({map}, CAST(map() AS MAP<STRING, {type}>))"

    def each(self, array: str) -> str:
        return f"explode({array})"


def _named(name: str, frame: DataFrame) -> str:
    name = f"hits_{name}_{uuid4().hex}"
    frame.createOrReplaceTempView(name)
    return name
