"""Files that a spreadsheet may open: how their values are spelt, and Excel workbooks."""

import json
import math
import re
from collections.abc import Iterable, Sequence
from datetime import date, datetime
from pathlib import Path
from typing import Any

import openpyxl  # type: ignore[import-untyped]

from hits_spark.errors import HITSError

# Text that a spreadsheet would evaluate, unless it is just a signed number. Python and Java read
# this pattern alike.
FORMULA = r"^(?![-+](?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?$)(?:\s*[-+=@]|[\t\r])"
_FORMULA = re.compile(FORMULA, re.ASCII)
_MAX_ROWS, _MAX_COLUMNS, _MAX_CHARACTERS = 1_048_575, 16_384, 32_767  # Excel's limits
_MAX_CELLS = 5_000_000
_CONTROL = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f]")


def defuse(text: str) -> str:
    """Put an apostrophe, which spreadsheets take to mean text, before a would-be formula."""
    return f"'{text}" if _FORMULA.match(text) else text


def nested_text(value: Any) -> str:
    return json.dumps(value, default=str) if isinstance(value, list | dict) else str(value)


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


def _storable(value: Any) -> Any:
    """Excel keeps 15 digits, and has no infinity, time zone or list: these become text."""
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else str(value)
    if isinstance(value, int) and abs(value) >= 10**15:
        return str(value)
    if isinstance(value, datetime) and value.tzinfo:
        return value.isoformat()
    return value if isinstance(value, int | float | date | None) else nested_text(value)
