"""Turn columns of text into a typed Arrow table."""

import re
from collections.abc import Iterable, Sequence
from itertools import islice
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from hits_spark.files.options import ReadOptions
from hits_spark.files.plain_numbers import plain_numbers
from hits_spark.files.type_inference import (
    CODE_SHAPED,
    PATTERNS,
    SPACES,
    CodeShape,
    Column,
    Kind,
    Notation,
    plan_columns,
    warn_of_codes,
)
from hits_spark.tables.labels import MISSING

_BATCH_CELLS = 1_000_000
_FEW_CELLS = 200
_MISSING = pa.array(sorted(MISSING))


def typed_table(
    source: object,
    names: Sequence[str],
    texts: Sequence[pa.ChunkedArray],
    options: ReadOptions,
    delimiter: str | None,
) -> pa.Table:
    surveyed = [_survey(column) for column in texts]
    columns, notation = plan_columns(source, names, [k for _, k, _ in surveyed], options, delimiter)
    arrays, shapes = [], {}
    for column in columns:
        cells, _, numbers = surveyed[column.position]
        if numbers is None or column.type == "string":
            numbers = _convert(cells, column, notation)
        if column.type == "double":
            shapes[column.name] = _code_shapes(cells, numbers)
        arrays.append(numbers)
    warn_of_codes(source, shapes)
    return pa.table(arrays, names=[column.name for column in columns])


def transposed(rows: Iterable[Sequence[str]], width: int) -> list[pa.ChunkedArray]:
    """In batches, so that a large file is never held as Python strings."""
    chunks: list[list[pa.Array]] = [[] for _ in range(width)]
    rows = iter(rows)
    while batch := list(islice(rows, _BATCH_CELLS // width + 1)):
        for column, cells in zip(chunks, zip(*batch, strict=True), strict=True):
            column.append(pa.array(cells, pa.string()))
    return [pa.chunked_array(column, pa.string()) for column in chunks]


def tidy(cells: Any) -> Any:
    """Trimmed, with a null for each mark of a missing value."""
    cells = pc.utf8_trim(cells, SPACES)
    return pc.if_else(pc.is_in(cells, _MISSING), pa.scalar(None, pa.string()), cells)


def _survey(cells: pa.ChunkedArray) -> tuple[pa.ChunkedArray, set[Kind], pa.ChunkedArray | None]:
    """The tidy cells, their kinds, and their values if they are plain numbers."""
    if plain := plain_numbers(cells):
        return cells, *plain
    distinct = cells.unique()
    if not (tidied := tidy(distinct)).equals(distinct):
        cells = tidy(cells)
        if plain := plain_numbers(cells):
            return cells, *plain
    return cells, _kinds(tidied.drop_null()), None


def _kinds(distinct: pa.Array) -> set[Kind]:
    if len(distinct) <= _FEW_CELLS:  # Arrow compiles a pattern anew for every column
        return {_kind(cell) for cell in distinct.to_pylist()}
    kinds, rest = set(), distinct
    for kind, pattern in PATTERNS.items():
        if len(rest) == 0:
            break
        unmatched = rest.filter(pc.invert(pc.match_substring_regex(rest, pattern)))
        if len(unmatched) < len(rest):
            kinds.add(kind)
        rest = unmatched
    return kinds | {Kind.TEXT} if len(rest) else kinds


def _kind(cell: str) -> Kind:
    matching = (kind for kind, pattern in PATTERNS.items() if re.search(pattern, cell, re.ASCII))
    return next(matching, Kind.TEXT)


def _convert(cells: pa.ChunkedArray, column: Column, notation: Notation) -> pa.ChunkedArray:
    if column.type == "string" and not column.respell:
        return cells
    numbers = cells
    for old, new in notation.replacements.items():
        numbers = pc.replace_substring(numbers, old, new)
    if column.respell:
        return pc.if_else(pc.match_substring_regex(cells, notation.pattern), numbers, cells)
    return pc.utf8_ltrim(numbers, "+").cast(column.type)


def _code_shapes(cells: pa.ChunkedArray, numbers: pa.ChunkedArray) -> set[CodeShape]:
    values = numbers.to_numpy()
    cells = cells.filter((values >= 100) & (values < 1000))
    if len(pc.binary_length(cells).unique()) < 2:  # the usual case, and no mixture
        return set()
    distinct = cells.filter(pc.less_equal(pc.binary_length(cells), len("250.10"))).unique()
    codes = distinct.filter(pc.match_substring_regex(distinct, CODE_SHAPED)).to_pylist()
    return {(len(code), code.endswith("0")) for code in codes}
