"""Turn rows of text into a typed Arrow table."""

from collections.abc import Iterable, Sequence
from itertools import islice

import pyarrow as pa
import pyarrow.compute as pc

from hits_spark.files.options import ReadOptions
from hits_spark.files.type_inference import (
    MISSING,
    PATTERNS,
    SPACES,
    Column,
    Kind,
    Notation,
    plan_columns,
)

_BATCH_CELLS = 1_000_000


def typed_table(
    source: object,
    names: Sequence[str],
    rows: Iterable[Sequence[str]],
    options: ReadOptions,
    delimiter: str | None,
) -> pa.Table:
    texts = [_tidy(column) for column in _transpose(rows, len(names))]
    kinds = [_kinds(column) for column in texts]
    columns, notation = plan_columns(source, names, kinds, options, delimiter)
    arrays = [_convert(texts[column.position], column, notation) for column in columns]
    return pa.table(arrays, names=[column.name for column in columns])


def _transpose(rows: Iterable[Sequence[str]], width: int) -> list[pa.ChunkedArray]:
    """In batches, so that a large file is never held as Python strings."""
    chunks: list[list[pa.Array]] = [[] for _ in range(width)]
    rows = iter(rows)
    while batch := list(islice(rows, _BATCH_CELLS // width + 1)):
        for column, cells in zip(chunks, zip(*batch, strict=True), strict=True):
            column.append(pa.array(cells, pa.string()))
    return [pa.chunked_array(column, pa.string()) for column in chunks]


def _tidy(cells: pa.ChunkedArray) -> pa.ChunkedArray:
    cells = pc.utf8_trim(cells, SPACES)
    return pc.if_else(pc.is_in(cells, pa.array(MISSING)), pa.scalar(None, pa.string()), cells)


def _kinds(cells: pa.ChunkedArray) -> set[Kind]:
    kinds, rest = set(), cells.unique().drop_null()
    for kind, pattern in PATTERNS.items():
        if len(rest) == 0:
            break
        unmatched = rest.filter(pc.invert(pc.match_substring_regex(rest, pattern)))
        if len(unmatched) < len(rest):
            kinds.add(kind)
        rest = unmatched
    return kinds | {Kind.TEXT} if len(rest) else kinds


def _convert(cells: pa.ChunkedArray, column: Column, notation: Notation) -> pa.ChunkedArray:
    if column.type == "string" and not column.respell:
        return cells
    numbers = cells
    for old, new in notation.replacements.items():
        numbers = pc.replace_substring(numbers, old, new)
    if column.respell:
        return pc.if_else(pc.match_substring_regex(cells, notation.pattern), numbers, cells)
    return pc.utf8_ltrim(numbers, "+").cast(column.type)
