"""Choose the engine by the kind of frame. Spark is imported only for a Spark frame."""

from typing import TYPE_CHECKING, Any, TypeVar

import pandas as pd

from hits_spark.errors import HITSError
from hits_spark.tables.local import LocalTable
from hits_spark.tables.schema import Table

if TYPE_CHECKING:
    from pyspark.sql import DataFrame

# A method that adds columns returns the kind of frame that it was given.
Frame = TypeVar("Frame", bound="pd.DataFrame | DataFrame")


def is_spark(frame: Any) -> bool:
    # By module, since a Spark Connect frame is no instance of the classic class.
    return type(frame).__module__.startswith("pyspark.sql") and hasattr(frame, "mapInArrow")


def as_table(frame: Any) -> Table:
    if isinstance(frame, pd.DataFrame):
        return LocalTable(frame)
    if is_spark(frame):
        from hits_spark.spark.table import SparkTable

        return SparkTable(frame)
    raise HITSError(
        f"Expected a pandas or Spark DataFrame, not {type(frame).__name__}. "
        "To use a numpy or scipy matrix, add it to a frame with `with_matrix`."
    )
