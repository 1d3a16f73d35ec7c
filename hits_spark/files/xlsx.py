"""Read and write Excel workbooks, which suit small cohorts only."""

import math
import re
import zlib
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing
from dataclasses import replace
from datetime import date, datetime, time
from pathlib import Path
from typing import Any
from zipfile import BadZipFile

import openpyxl  # type: ignore[import-untyped]
import pyarrow as pa

from hits_spark.errors import HITSError
from hits_spark.files.export import nested_text
from hits_spark.files.layout import HEAD_LINES, find_header
from hits_spark.files.options import ReadOptions
from hits_spark.files.type_inference import SPACES
from hits_spark.files.typed import typed_table

_MAX_ROWS, _MAX_COLUMNS, _MAX_CHARACTERS = 1_048_575, 16_384, 32_767  # Excel's limits
_MAX_CELLS = 5_000_000
_CONTROL = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f]")


def read_xlsx(source: str, files: Sequence[Path], options: ReadOptions) -> pa.Table:
    if len(files) > 1:
        raise HITSError(f"{source} holds {len(files)} workbooks. Name one of them.")
    grid = _load_cells(files[0], options.sheet)
    if options.decimal is None and any(type(cell.value) is float for row in grid for cell in row):
        options = replace(options, decimal=".")
    width = max(map(len, grid), default=0)
    texts = (
        [_text(cell, options.decimal or ".") for cell in row] + [""] * (width - len(row))
        for row in grid
    )
    rows = [(line, row) for line, row in enumerate(texts, 1) if "".join(row).strip(SPACES)]
    head = rows[: HEAD_LINES + (options.header_row or 0)]
    header = find_header(source, head, options.header_row)
    body = (row for _, row in rows[header.records :])
    return typed_table(source, header.names, body, options, delimiter=None)


def row_limit(columns: int) -> int:
    """The most rows that a workbook of this width is written with."""
    return min(_MAX_ROWS, _MAX_CELLS // columns) if columns <= _MAX_COLUMNS else 0


def write_xlsx(names: Sequence[str], rows: Sequence[Iterable[Any]], path: Path) -> None:
    if len(rows) > row_limit(len(names)):
        raise HITSError(
            f"With {len(names):,} columns, xlsx is limited to {row_limit(len(names)):,} rows, and "
            "the table has more. Write parquet or csv."
        )
    book = openpyxl.Workbook()
    for line, row in enumerate([names, *rows], 1):
        for at, value in enumerate(map(_storable, row), 1):
            is_text = isinstance(value, str)
            if is_text and (len(value) > _MAX_CHARACTERS or _CONTROL.search(value)):
                raise HITSError(
                    f"Row {line} of column {names[at - 1]!r} has a control character or is too "
                    "long for xlsx. Write parquet or csv."
                )
            cell = book.active.cell(line, at, value)
            if is_text:
                cell.data_type = "s"  # or openpyxl would store `=1+1` as a formula
    book.save(path)


def _load_cells(path: Path, sheet: str | None) -> list[tuple[Any, ...]]:
    try:
        with (
            path.open("rb") as stream,
            closing(openpyxl.load_workbook(stream, read_only=True, data_only=True)) as book,
        ):
            return list(_rows(_choose_sheet(path, book.worksheets, sheet)))
    except HITSError:
        raise
    except (BadZipFile, zlib.error, KeyError, OSError, SyntaxError, ValueError):
        raise HITSError(
            f"{path} is not a readable xlsx workbook. Save it as .xlsx with no password, "
            "or pass --format."
        ) from None


def _rows(sheet: Any) -> Iterator[tuple[Any, ...]]:
    sheet.reset_dimensions()  # some programs record a wrong size, which would cut rows off
    return sheet.iter_rows()


def _choose_sheet(path: Path, sheets: list[Any], wanted: str | None) -> Any:
    if wanted is None:
        visible = [sheet for sheet in sheets if sheet.sheet_state == "visible"]
        filled = [s for s in visible if any(c.value is not None for r in _rows(s) for c in r)]
        candidates = filled or visible[:1]
    else:
        candidates = [sheet for sheet in sheets if sheet.title.casefold() == wanted.casefold()]
    if len(candidates) != 1:
        titles = ", ".join(repr(sheet.title) for sheet in sheets)
        raise HITSError(f"{path} has the sheets {titles}. Pass --sheet with one of them.")
    return candidates[0]


def _text(cell: Any, decimal: str) -> str:
    """The cell as a CSV export would have it, with nothing rounded."""
    value = cell.value
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, int) and set(cell.number_format) == {"0"}:
        return str(value).zfill(len(cell.number_format))
    if isinstance(value, float):
        return repr(value).replace(".", decimal)
    if isinstance(value, datetime) and value.time() == time():
        return str(value.date())
    return "" if value is None else str(value)


def _storable(value: Any) -> Any:
    """Excel keeps 15 digits, and has no infinity, time zone or list: these become text."""
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else str(value)
    if isinstance(value, int) and abs(value) >= 10**15:
        return str(value)
    if isinstance(value, datetime) and value.tzinfo:
        return value.isoformat()
    return value if isinstance(value, int | float | date | None) else nested_text(value)
