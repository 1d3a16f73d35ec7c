"""Read a column of plainly written numbers from its bytes, without a pattern for each cell.

Most columns are such. Whatever this declines is sorted by the patterns of `type_inference`.
"""

import re

import numpy as np
import pyarrow as pa

from hits_spark.files.type_inference import Kind

_DIGITS_AND_SIGN = b"0123456789-"
# A cell that settles the decimal mark: unlike 1.234, it cannot be read as thousands.
_SETTLES = re.compile(r"-?(?:0[.,]\d+|\d+[.,](?:\d{1,2}|\d{4,}))")
_CELLS_TRIED = 20


def plain_numbers(cells: pa.ChunkedArray) -> tuple[set[Kind], pa.ChunkedArray] | None:
    """The kinds that decide the column's type, and its values."""
    first = cells[:_CELLS_TRIED].drop_null().to_pylist()
    if cells.null_count == len(cells) or any(cell[:1].isalpha() for cell in first):
        return None
    chunks = [chunk for chunk in cells.chunks if len(chunk)]
    pieces = [_piece(chunk) for chunk in chunks]
    marks = b"".join(text.translate(None, _DIGITS_AND_SIGN) for _, text in pieces)
    mark = b"," if b"," in marks else b"."
    if marks.translate(None, mark + b"eE+") or any(_is_padded(*piece) for piece in pieces):
        return None
    if marks and not any(map(_SETTLES.fullmatch, first)):
        return None
    if mark == b",":
        chunks = [_with_points(chunk) for chunk in chunks]
    try:
        numbers = pa.chunked_array(chunks).cast("double" if marks else "int64")
    except pa.ArrowInvalid:
        return None
    if not marks:
        return {Kind.INTEGER}, numbers
    # An integer beyond int64 is an id, and makes its column text.
    if np.nanmax(np.abs(numbers.to_numpy())) >= 2.0**63:
        return None
    return {Kind.COMMA if mark == b"," else Kind.POINT}, numbers


def _piece(chunk: pa.Array) -> tuple[np.ndarray, bytes]:
    """Where each cell starts and ends, and the cells' bytes."""
    _, offsets, data = chunk.buffers()
    edges = np.frombuffer(offsets, np.int32, len(chunk) + 1, 4 * chunk.offset)
    return edges - edges[0], data[edges[0] : edges[-1]].to_pybytes()


def _is_padded(edges: np.ndarray, text: bytes) -> bool:
    """Whether a cell has a leading zero, as 007 has, or a leading plus."""
    long = np.diff(edges) > 1
    if not long.any():
        return False
    characters, starts, ends = (
        np.frombuffer(text + b" ", np.uint8),
        edges[:-1][long],
        edges[1:][long],
    )
    first = starts + (characters[starts] == ord("-"))
    leading, following = characters[first], characters[first + 1]
    zero = (leading == ord("0")) & (following - ord("0") < 10) & (first + 1 < ends)
    return bool(zero.any() or (leading == ord("+")).any())


def _with_points(chunk: pa.Array) -> pa.Array:
    valid, offsets, data = chunk.buffers()
    buffers = [valid, offsets, pa.py_buffer(data.to_pybytes().replace(b",", b"."))]
    return pa.Array.from_buffers(pa.string(), len(chunk), buffers, offset=chunk.offset)
