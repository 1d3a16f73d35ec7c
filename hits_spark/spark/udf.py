"""A kernel, or a function of a pandas frame, as an iterator UDF: lazy, and with no shuffle."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from pyspark.sql import Column, SparkSession
from pyspark.sql import functions as F

from hits_spark.errors import HITSError
from hits_spark.spark.cores import task_threads
from hits_spark.spark.ship import Shipped, ship
from hits_spark.tables.batch import Selection, batches, packed
from hits_spark.tables.local import SparseRow
from hits_spark.tables.quoting import identifier
from hits_spark.tables.schema import Kernel

_ARROW_TYPES = {
    "values": pa.large_list(pa.float64()),
    "label": pa.large_string(),
    "size": pa.int64(),
}
_OUTPUT_TYPES = {"double": pa.float64(), "string": pa.string(), "boolean": pa.bool_()}
_VECTOR_FIELDS = ["type", "size", "indices", "values"]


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


def struct_udf(
    spark: SparkSession,
    name: str,
    compute: Callable[[pd.DataFrame], pd.DataFrame],
    outputs: Mapping[str, str],
) -> Any:
    """`compute` as a UDF from one struct to another.

    Through Arrow where Spark can: its own pandas frames round a bigint that is beside a null.
    """
    returned = ", ".join(f"{identifier(column)} {kind}" for column, kind in outputs.items())
    schema = pa.schema([(column, pa.type_for_alias(kind)) for column, kind in outputs.items()])
    misuse = f"Give the features as one struct: {name}(struct(*))."

    def of_frames(batches: Iterator[pd.DataFrame]) -> Iterator[pd.DataFrame]:
        with task_threads():
            for rows in batches:
                if not isinstance(rows, pd.DataFrame):
                    raise HITSError(misuse)
                yield compute(_with_vectors(rows))

    def of_arrays(batches: Iterator[pa.Array]) -> Iterator[pa.Array]:
        for computed in of_frames(map(_as_frame, batches)):
            columns = [pa.array(computed[f.name], f.type, from_pandas=True) for f in schema]
            yield pa.StructArray.from_arrays(columns, fields=list(schema))

    if _has_arrow_udf(spark):
        return F.arrow_udf(of_arrays, returned)  # type: ignore[call-overload]
    return F.pandas_udf(of_frames, returned)  # type: ignore[call-overload]


def _as_frame(struct: Any) -> pd.DataFrame | None:
    if not isinstance(struct, pa.StructArray):
        return None
    table = pa.table(list(map(_on_the_clock, struct.flatten())), [f.name for f in struct.type])
    return table.to_pandas(types_mapper={pa.int64(): pd.Int64Dtype()}.get)


def _on_the_clock(column: pa.Array) -> pa.Array:
    """A timestamp as the session's time zone shows it, which is how Spark spells it as a label."""
    return pc.local_timestamp(column) if getattr(column.type, "tz", None) else column


def _with_vectors(frame: pd.DataFrame) -> pd.DataFrame:
    """A vector of Spark ML may arrive as the struct that it is stored in."""
    for at in np.flatnonzero(frame.dtypes == np.dtype(object)):
        cells = frame.iloc[:, at]
        first = next((cell for cell in cells if cell is not None), None)
        if isinstance(first, dict) and list(first) == _VECTOR_FIELDS:
            frame.isetitem(at, pd.Series(map(_vector, cells), frame.index, object))
    return frame


def _vector(stored: dict[str, Any] | None) -> Any:
    if stored is None or stored["indices"] is None:
        return stored and stored["values"]
    return SparseRow(int(stored["size"]), np.array(stored["indices"]), np.array(stored["values"]))
