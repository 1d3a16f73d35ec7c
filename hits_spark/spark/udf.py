"""A kernel as an iterator UDF: lazy, with no shuffle and no join."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from pyspark.sql import Column, SparkSession
from pyspark.sql import functions as F

from hits_spark.spark.ship import Shipped, ship
from hits_spark.spark.worker import task_threads
from hits_spark.tables.batch import Selection, batches, packed
from hits_spark.tables.schema import Kernel

_ARROW_TYPES = {
    "values": pa.large_list(pa.float64()),
    "label": pa.large_string(),
    "size": pa.int64(),
}
_OUTPUT_TYPES = {"double": pa.float64(), "string": pa.string(), "boolean": pa.bool_()}


def kernel_udf(
    spark: SparkSession, kernel: Kernel, selection: Selection, fields: list[str]
) -> Callable[..., Column]:
    """A function of the `fields` of a batch, which returns a struct of the kernel's outputs."""
    shipped = ship(spark, kernel)
    schema = ", ".join(f"out{index} {kind}" for index, kind in enumerate(kernel.outputs.values()))

    def score(inputs: Iterator[tuple[pa.Array, ...]]) -> Iterator[pa.Array]:
        tables = (pa.table(_several(columns), names=fields) for columns in inputs)
        for added in _outputs(shipped, selection, tables):
            yield pa.StructArray.from_arrays(added.columns, added.schema.names)

    def score_by_pandas(inputs: Iterator[tuple[pd.Series, ...]]) -> Iterator[pd.DataFrame]:
        arrays = (list(map(_to_arrow, fields, _several(columns))) for columns in inputs)
        tables = (pa.table(columns, names=fields) for columns in arrays)
        return (added.to_pandas() for added in _outputs(shipped, selection, tables))

    udf: Any = (
        F.arrow_udf(score, schema)  # type: ignore[call-overload]
        if _has_arrow_udf(spark)
        else F.pandas_udf(score_by_pandas, schema)  # type: ignore[call-overload]
    )
    # Or else Spark copies the call into a filter on a score, and solves every row twice.
    return udf.asNondeterministic()  # type: ignore[no-any-return]


def _has_arrow_udf(spark: SparkSession) -> bool:
    """On Spark Connect, the server may be older than the client."""
    major, minor = spark.version.split(".")[:2]
    return hasattr(F, "arrow_udf") and (int(major), int(minor)) >= (4, 1)


def _outputs(
    shipped: Shipped, selection: Selection, tables: Iterator[pa.Table]
) -> Iterator[pa.RecordBatch]:
    kernel = shipped.value
    with task_threads():
        for batch in batches(selection, tables):
            columns = kernel(batch)
            arrays = [
                pa.array(columns[name], _OUTPUT_TYPES[kind], from_pandas=True)
                for name, kind in kernel.outputs.items()
            ]
            yield pa.RecordBatch.from_arrays(arrays, [f"out{at}" for at in range(len(arrays))])


def _several(columns: Any) -> list[Any]:
    """Spark passes a single column bare."""
    return list(columns) if isinstance(columns, tuple) else [columns]


def _to_arrow(field: str, column: pd.Series) -> pa.Array:
    if field == "numbers":
        return packed(np.array(column.tolist(), float, ndmin=2)[: len(column)])
    kind = _ARROW_TYPES.get(field.rstrip("0123456789"))
    if kind is None and column.isna().all():
        return pa.nulls(len(column), pa.list_(pa.null()))
    return pa.array(column, kind, from_pandas=True)
