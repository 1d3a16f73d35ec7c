"""A kernel as an iterator pandas UDF: lazy, with no shuffle and no join."""

from collections.abc import Callable, Iterator

import numpy as np
import pandas as pd
import pyarrow as pa
from pyspark.sql import Column, SparkSession
from pyspark.sql.functions import pandas_udf

from hits_spark.spark.ship import ship
from hits_spark.spark.worker import task_threads
from hits_spark.tables.batch import Selection, batches, packed
from hits_spark.tables.local import apply_kernel
from hits_spark.tables.schema import Kernel

_ARROW_TYPES = {
    "values": pa.large_list(pa.float64()),
    "label": pa.large_string(),
    "size": pa.int64(),
}


def kernel_udf(
    spark: SparkSession, kernel: Kernel, selection: Selection, fields: list[str]
) -> Callable[..., Column]:
    """A function of the `fields` of a batch, which returns a struct of the kernel's outputs."""
    shipped = ship(spark, kernel)
    plain_names = [f"out{index}" for index in range(len(kernel.outputs))]
    kinds = zip(plain_names, kernel.outputs.values(), strict=True)

    def score(inputs: Iterator[tuple[pd.Series, ...]]) -> Iterator[pd.DataFrame]:
        ready = shipped.value
        with task_threads():
            for columns in inputs:
                series = (columns,) if isinstance(columns, pd.Series) else columns
                table = pa.table(list(map(_to_arrow, fields, series)), names=fields)
                yield apply_kernel(ready, batches(selection, [table])).set_axis(plain_names, axis=1)

    return pandas_udf(score, ", ".join(f"{name} {kind}" for name, kind in kinds))  # type: ignore[call-overload]


def _to_arrow(field: str, column: pd.Series) -> pa.Array:
    if field == "numbers":
        return packed(np.array(column.tolist(), float, ndmin=2)[: len(column)])
    kind = _ARROW_TYPES.get(field.rstrip("0123456789"))
    if kind is None and column.isna().all():
        kind = pa.large_list(pa.int64())
    return pa.array(column, kind, from_pandas=True)
