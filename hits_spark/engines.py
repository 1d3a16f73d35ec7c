"""Choose the engine by the kind of frame. Spark is imported only for a Spark frame."""

from importlib import import_module
from typing import TYPE_CHECKING, Any, TypeVar

import pandas as pd
import pyarrow as pa

from hits_spark.errors import HITSError
from hits_spark.files.frames import to_pandas
from hits_spark.tables.local import LocalTable
from hits_spark.tables.schema import Table

if TYPE_CHECKING:
    from pyspark.sql import DataFrame

# A method that adds columns returns the kind of frame that it was given.
Frame = TypeVar("Frame", bound="pd.DataFrame | DataFrame")


def is_spark(frame: Any) -> bool:
    # By module, since a Spark Connect frame is no instance of the classic class.
    return type(frame).__module__.startswith("pyspark.sql") and hasattr(frame, "mapInArrow")


def native(frame: Any) -> Any:
    """A polars frame or an Arrow table as pandas. Anything else is left as it is."""
    if _is_polars(frame):
        frame = frame.lazy().collect().to_arrow()
    return to_pandas(frame) if isinstance(frame, pa.Table | pa.RecordBatch) else frame


def like(original: Any, extended: Any) -> Any:
    """`extended` is `native(original)` with more columns. Return it as the original's kind."""
    if not (_is_polars(original) or isinstance(original, pa.Table)):
        return extended
    polars = import_module("polars") if _is_polars(original) else None
    table = original.lazy().collect() if polars else original
    added = pa.Table.from_pandas(extended.iloc[:, table.shape[1] :], preserve_index=False)
    if polars:
        return table.hstack(polars.from_arrow(added))
    return pa.table([*table.columns, *added.columns], [*table.column_names, *added.column_names])


def _is_polars(frame: Any) -> bool:
    return type(frame).__module__.startswith("polars.") and hasattr(frame, "lazy")


def as_table(frame: Any) -> Table:
    frame = native(frame)
    if isinstance(frame, pd.DataFrame):
        return LocalTable(frame)
    if is_spark(frame):
        from hits_spark.spark.table import SparkTable

        return SparkTable(frame)
    raise HITSError(
        f"Expected a pandas, polars or Spark DataFrame or an Arrow table, "
        f"not {type(frame).__name__}. "
        "To use a numpy or scipy matrix, add it to a frame with `with_matrix`."
    )
