"""A function of a pandas frame, as a UDF from one struct to another."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from pyspark.sql import SparkSession, functions

from hits_spark.errors import HITSError
from hits_spark.spark.worker import task_threads
from hits_spark.tables.local import SparseRow
from hits_spark.tables.quoting import identifier

_ARROW_FROM = (4, 1)
_VECTOR_FIELDS = ["type", "size", "indices", "values"]


def struct_udf(
    spark: SparkSession,
    name: str,
    compute: Callable[[pd.DataFrame], pd.DataFrame],
    outputs: Mapping[str, str],
) -> Any:
    """Through Arrow where Spark can: its own pandas frames round a bigint that is beside a null."""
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

    server = tuple(map(int, spark.version.split(".")[:2]))
    if server >= _ARROW_FROM and hasattr(functions, "arrow_udf"):
        return functions.arrow_udf(of_arrays, returned)  # type: ignore[call-overload]
    return functions.pandas_udf(of_frames, returned)  # type: ignore[call-overload]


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
