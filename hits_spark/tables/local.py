"""The in-process engine: a pandas frame as a table."""

import datetime
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from numbers import Number
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from hits_spark.core.aggregates.totals import Totals, merge
from hits_spark.core.arrays import Array
from hits_spark.errors import HITSError
from hits_spark.tables.batch import (
    Batch,
    Labels,
    Selection,
    batches,
    labels_of,
    packed,
    rows_at_once,
)
from hits_spark.tables.kept import Kept, KeptInMemory
from hits_spark.tables.labels import label_of
from hits_spark.tables.nested import is_pairs, list_fields, nested_kind
from hits_spark.tables.schema import Kernel, Kind, Schema

_DTYPE_KINDS = {"b": Kind.BOOLEAN, "M": Kind.DATE, "m": Kind.DATE, "c": Kind.OTHER}
_DTYPE_KINDS |= dict.fromkeys("iuf", Kind.NUMBER)
_NUMERIC_OBJECTS = ("decimal", "integer", "floating", "mixed-integer-float")
_EMPTY = {"double": float, "string": object, "boolean": bool}


@dataclass(frozen=True, eq=False)
class SparseRow:
    """A cell that holds a sparse vector, with the attributes of Spark ML's."""

    size: int
    indices: Array
    values: Array


class LocalTable:
    def __init__(self, frame: pd.DataFrame) -> None:
        self._frame = frame
        kinds = [
            _DTYPE_KINDS.get(dtype.kind)
            or nested_kind(dtype)
            or _kind_of_objects(frame.iloc[:, position])
            for position, dtype in enumerate(frame.dtypes)
        ]
        self.schema = Schema([str(name) for name in frame.columns.tolist()], kinds)

    def total(
        self, selection: Selection, step: Callable[[Batch], Totals], *, together: str | None = None
    ) -> Totals:
        return merge(map(step, self.batches(selection, together)))

    def keep(
        self, selection: Selection, prepare: Callable[[Batch], Any], together: str | None
    ) -> Kept:
        return KeptInMemory(lambda: map(prepare, self.batches(selection, together)))

    def labels(self, name: str) -> Labels:
        """Of a whole column."""
        return labels_of(_text(self._frame.iloc[:, self.schema.position(name)]))

    def with_columns(self, selection: Selection, kernel: Kernel) -> pd.DataFrame:
        self.schema.require_free(kernel.outputs)
        added = apply_kernel(kernel, self.batches(selection))
        return pd.concat([self._frame, added.set_axis(self._frame.index)], axis=1)

    def batches(self, selection: Selection, together: str | None = None) -> Iterator[Batch]:
        frame = self._frame
        if together is not None:
            labels = _text(frame.iloc[:, self.schema.position(together)])
            frame = frame.take(np.asarray(pc.sort_indices(labels)))
        return batches(selection, self._tables(frame, selection), together)

    def _tables(self, frame: pd.DataFrame, selection: Selection) -> Iterator[pa.Table]:
        position = self.schema.position
        numbers = [position(name) for name in selection.numbers]
        rows = rows_at_once(len(numbers))
        for start in range(0, len(frame), rows):
            part = frame.iloc[start : start + rows]
            fields = {"numbers": packed(_doubles(part.iloc[:, numbers]))}
            for index, name in enumerate(selection.labels):
                fields[f"label{index}"] = _text(part.iloc[:, position(name)])
            for index, name in enumerate(selection.vectors):
                lists = list_fields(part.iloc[:, position(name)], name)
                fields |= {f"{field}{index}": array for field, array in lists.items()}
            yield pa.table(fields)


def apply_kernel(kernel: Kernel, stream: Iterator[Batch]) -> pd.DataFrame:
    parts = [kernel(batch) for batch in stream]
    return pd.DataFrame(
        {
            name: np.concatenate([np.empty(0, _EMPTY[kind]), *(part[name] for part in parts)])
            for name, kind in kernel.outputs.items()
        }
    )


def _kind_of_objects(column: pd.Series) -> Kind:
    if isinstance(column.dtype, pd.CategoricalDtype):
        return Kind.CATEGORY
    first = next((cell for cell in column if not _is_null(cell)), "")
    if isinstance(first, datetime.date | datetime.time | datetime.timedelta | pd.Period):
        return Kind.DATE
    if isinstance(first, Number) and pd.api.types.infer_dtype(column) in _NUMERIC_OBJECTS:
        return Kind.NUMBER
    if isinstance(first, Mapping) or is_pairs(first):
        return Kind.CODES
    if isinstance(first, list | tuple | np.ndarray) or hasattr(first, "values"):
        filled = (cell for cell in column if isinstance(cell, list) and cell)
        return Kind.CODES if is_pairs(next(filled, None)) else Kind.VECTOR
    return Kind.OTHER if isinstance(first, bytes | set) else Kind.TEXT


def _is_null(cell: Any) -> bool:
    return (
        cell is None
        or cell is pd.NA
        or cell is pd.NaT
        or (isinstance(cell, float) and cell != cell)
    )


def _doubles(numbers: pd.DataFrame) -> Array:
    if all(isinstance(dtype, np.dtype) and dtype.kind != "O" for dtype in numbers.dtypes):
        return numbers.to_numpy(dtype=float)
    doubles = np.full(numbers.shape, np.nan)
    for position, (_, column) in enumerate(numbers.items()):
        present = column.notna().to_numpy()
        doubles[present, position] = column.array[present].to_numpy(dtype=float)
    return doubles


def _scalars(distinct: pd.Index, dtype: Any) -> Array:
    """In the column's own type, so that a float32 0.1 does not turn into 0.10000000149."""
    plain = getattr(dtype, "numpy_dtype", dtype)
    return distinct.to_numpy(plain if plain.kind in "iuf" else None)


def _text(column: pd.Series) -> pa.Array:
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "iu":
        return pa.array(column.to_numpy()).cast(pa.large_string())
    try:
        codes, distinct = pd.factorize(column)
    except TypeError:
        raise HITSError(f"Column {column.name!r} mixes text with lists or maps.") from None
    labels = pa.array(
        [label_of(value) for value in _scalars(distinct, column.dtype)], pa.large_string()
    )
    return labels.take(pa.array(codes, mask=codes < 0))
