"""The in-process engine: a pandas frame as a table."""

import datetime
import pickle
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import chain
from numbers import Number
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from hits_spark.core.aggregates.cohort import Totals, merge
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
from hits_spark.tables.labels import label_of
from hits_spark.tables.schema import Kept, Kernel, Kind, Schema

_DTYPE_KINDS = {"b": Kind.BOOLEAN, "M": Kind.DATE, "m": Kind.DATE, "c": Kind.OTHER}
_DTYPE_KINDS |= dict.fromkeys("iuf", Kind.NUMBER)
_NUMERIC_OBJECTS = ("decimal", "integer", "floating", "mixed-integer-float")
_EMPTY = {"double": float, "string": object, "boolean": bool}
MOST_BYTES_IN_MEMORY = 2 * 2**30
Fields = dict[str, pa.Array]  # "values", and "keys" and "size" if any row has them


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
            or _nested_kind(dtype)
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
                lists = _list_fields(part.iloc[:, position(name)], name)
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
    if isinstance(first, Mapping) or _is_pairs(first):
        return Kind.CODES
    if isinstance(first, list | tuple | np.ndarray) or hasattr(first, "values"):
        filled = (cell for cell in column if isinstance(cell, list) and cell)
        return Kind.CODES if _is_pairs(next(filled, None)) else Kind.VECTOR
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


class KeptInMemory:
    """The first pass fills it. Batches that prove too large are prepared anew for each pass."""

    def __init__(self, prepared: Callable[[], Iterator[Any]]) -> None:
        self._prepared = prepared
        self._batches: list[Any] | None = None

    def total(self, step: Callable[[Any], Totals]) -> Totals:
        return merge(map(step, self._batches or self._filling()))

    def release(self) -> None:
        self._batches = None

    def _filling(self) -> Iterator[Any]:
        held: list[Any] = []
        size = 0
        for batch in self._prepared():
            size += _size(batch)
            held = [*held, batch] if size <= MOST_BYTES_IN_MEMORY else []
            yield batch
        self._batches = held


def _size(value: Any) -> int:
    """In bytes. Arrays are measured where they lie, and not copied."""
    arrays: list[pickle.PickleBuffer] = []
    rest = pickle.dumps(value, protocol=5, buffer_callback=arrays.append)
    return len(rest) + sum(memoryview(array).nbytes for array in arrays)


def _nested_kind(dtype: Any) -> Kind | None:
    """Of a column that pandas keeps in Arrow's memory as maps or lists."""
    kind = getattr(dtype, "pyarrow_dtype", None)
    if isinstance(kind, pa.MapType):
        return Kind.CODES
    lists = pa.ListType | pa.LargeListType | pa.FixedSizeListType
    return Kind.VECTOR if isinstance(kind, lists) else None


def _is_pairs(cell: Any) -> bool:
    """Arrow hands a map to pandas as a list of (key, value)."""
    return isinstance(cell, list) and bool(cell) and isinstance(cell[0], tuple)


def _list_fields(column: pd.Series, name: str) -> Fields:
    try:
        if _nested_kind(column.dtype) is None:
            return _from_objects(column.tolist())
        chunks = column.array.__arrow_array__()  # type: ignore[attr-defined]
        return _from_arrow(chunks.chunk(0) if chunks.num_chunks == 1 else chunks.combine_chunks())
    except (TypeError, ValueError, pa.ArrowNotImplementedError):
        raise HITSError(f"Column {name!r} must hold flat arrays, or maps, of numbers.") from None


def _from_arrow(column: pa.Array) -> Fields:
    null = column.is_null().to_numpy(zero_copy_only=False)
    if not pa.types.is_map(column.type):
        counts = pc.list_value_length(column).fill_null(0).to_numpy()
        return {"values": _lists(counts, _as_float64(column.flatten()), null)}
    offsets = column.offsets.to_numpy()
    entries, counts = slice(offsets[0], offsets[-1]), np.diff(offsets)
    codes = pc.dictionary_encode(column.keys[entries])
    keys = _codes(codes.indices.to_numpy(), codes.dictionary.to_pandas().to_numpy())
    return {
        "values": _lists(counts, _as_float64(column.items[entries]), null),
        "keys": _lists(counts, keys, null),
    }


def _from_objects(cells: list[Any]) -> Fields:
    values, keys, sizes = zip(*map(_parts, cells), strict=True)
    keyed = [row for row in keys if row is not None]
    are_codes = bool(keyed) and all(size is None for size in sizes)
    filled = [row for row in values if row is not None]
    if are_codes:
        amounts = _end_to_end(filled).astype(float)
    else:
        amounts = np.concatenate([np.empty(0), *(np.asarray(row, float) for row in filled)])
    fields = {"values": _by_row(values, pa.array(amounts))}
    if are_codes:
        fields["keys"] = _by_row(keys, _codes(*pd.factorize(_end_to_end(keyed))))
    elif keyed:
        positions = np.concatenate([np.asarray(row, np.int64) for row in keyed])
        fields |= {"keys": _by_row(keys, pa.array(positions)), "size": pa.array(sizes, pa.int64())}
    return fields


def _parts(cell: Any) -> tuple[Any, Any, int | None]:
    """A cell's values, its keys and its size, each None if it has none."""
    cell = dict(cell) if _is_pairs(cell) else cell
    if isinstance(cell, dict | Mapping):
        return cell.values(), cell.keys(), None
    if hasattr(cell, "indices"):
        return cell.values, cell.indices, cell.size
    whole = getattr(cell, "values", cell)
    return whole if np.iterable(whole) and not isinstance(whole, str) else None, None, None


def _end_to_end(rows: Iterable[Iterable[Any]]) -> Array:
    return np.fromiter(chain.from_iterable(rows), object)


def _as_float64(values: pa.Array) -> pa.Array:
    return values.cast(pa.float64(), safe=False)


def _codes(positions: Array, distinct: Array) -> pa.Array:
    """Each different code is spelt once. A null one, at position -1, is blank."""
    labels = pa.array(["", *map(label_of, distinct)], pa.large_string())
    return pa.DictionaryArray.from_arrays((positions + 1).astype(np.int32), labels, safe=False)


def _by_row(rows: Sequence[Any], entries: pa.Array) -> pa.Array:
    counts = np.array([-1 if row is None else len(row) for row in rows])
    return _lists(counts.clip(min=0), entries, counts < 0)


def _lists(counts: Array, entries: pa.Array, null: Array) -> pa.Array:
    offsets = np.append(0, np.cumsum(counts, dtype=np.int64))
    return pa.LargeListArray.from_arrays(offsets, entries, mask=pa.array(null))
