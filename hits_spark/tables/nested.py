"""A pandas column of arrays, sparse vectors or maps, as the Arrow lists that a batch holds."""

from collections.abc import Iterable, Mapping, Sequence
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from hits_spark.core.arrays import Array
from hits_spark.errors import HITSError
from hits_spark.tables.labels import label_of
from hits_spark.tables.schema import Kind

Fields = dict[str, pa.Array]  # "values", and "keys" and "size" if any row has them


def nested_kind(dtype: Any) -> Kind | None:
    """Of a column that pandas keeps in Arrow's memory as maps or lists."""
    kind = getattr(dtype, "pyarrow_dtype", None)
    if isinstance(kind, pa.MapType):
        return Kind.CODES
    lists = pa.ListType | pa.LargeListType | pa.FixedSizeListType
    return Kind.VECTOR if isinstance(kind, lists) else None


def is_pairs(cell: Any) -> bool:
    """Arrow hands a map to pandas as a list of (key, value)."""
    return isinstance(cell, list) and bool(cell) and isinstance(cell[0], tuple)


def list_fields(column: pd.Series, name: str) -> Fields:
    try:
        if nested_kind(column.dtype) is None:
            return _from_objects(column.tolist())
        chunks = column.array.__arrow_array__()  # type: ignore[attr-defined]
        return _from_arrow(chunks.chunk(0) if chunks.num_chunks == 1 else chunks.combine_chunks())
    except (TypeError, ValueError, pa.ArrowNotImplementedError):
        raise HITSError(f"Column {name!r} must hold flat arrays, or maps, of numbers.") from None


def _from_arrow(column: pa.Array) -> Fields:
    null = column.is_null().to_numpy(zero_copy_only=False)
    if not pa.types.is_map(column.type):
        counts = pc.list_value_length(column).fill_null(0).to_numpy()
        return {"values": _lists(counts, _doubles(column.flatten()), null)}
    offsets = column.offsets.to_numpy()
    entries, counts = slice(offsets[0], offsets[-1]), np.diff(offsets)
    codes = pc.dictionary_encode(column.keys[entries])
    keys = _codes(codes.indices.to_numpy(), codes.dictionary.to_pandas().to_numpy())
    return {
        "values": _lists(counts, _doubles(column.items[entries]), null),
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
    cell = dict(cell) if is_pairs(cell) else cell
    if isinstance(cell, dict | Mapping):
        return cell.values(), cell.keys(), None
    if hasattr(cell, "indices"):
        return cell.values, cell.indices, cell.size
    whole = getattr(cell, "values", cell)
    return whole if np.iterable(whole) and not isinstance(whole, str) else None, None, None


def _end_to_end(rows: Iterable[Iterable[Any]]) -> Array:
    return np.fromiter(chain.from_iterable(rows), object)


def _doubles(values: pa.Array) -> pa.Array:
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
