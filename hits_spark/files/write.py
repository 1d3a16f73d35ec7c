"""Write a table in process, as a folder that Spark reads too."""

import csv
import json
import math
import re
from collections.abc import Iterable, Iterator, Sequence
from datetime import date, datetime
from itertools import islice
from pathlib import Path
from typing import Any

import openpyxl  # type: ignore[import-untyped]
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
from pyarrow import orc

from hits_spark.errors import HITSError
from hits_spark.files import formats
from hits_spark.files.atomic import staged_folder, without_seeking
from hits_spark.files.delivery import partition_folder


def write_frame(
    frame: pd.DataFrame,
    folder: str,
    *,
    format: str = "parquet",
    overwrite: bool = False,
    partition_by: Sequence[str] = (),
) -> None:
    """Write `folder/part-00000.FORMAT`. The folder appears, or is replaced, all at once."""
    format = formats.named_format(format)
    if format == "delta" or folder.startswith(formats.TABLE_PREFIX) or formats.is_uri(folder):
        raise HITSError(f"Only Spark can write {format} to {folder}. Use --engine spark.")
    with staged_folder(Path(folder), overwrite=overwrite) as staged:
        for place, part in _partitions(_to_arrow(frame), partition_by, staged):
            place.mkdir(parents=True, exist_ok=True)
            _WRITERS[format](part, place / f"part-00000.{format}")


def write_csv_file(frame: pd.DataFrame, path: Path) -> None:
    _write_csv(_to_arrow(frame), path)


def _to_arrow(frame: pd.DataFrame) -> pa.Table:
    arrays = []
    for name, column in frame.items():
        try:
            array = pa.array(column, from_pandas=True)
        except (pa.ArrowException, OverflowError, TypeError):
            raise HITSError(
                f"Column {name!r} mixes types, or has one that no file can hold. Make it text."
            ) from None
        if pa.types.is_dictionary(array.type):
            array = array.cast(array.type.value_type)
        arrays.append(array.cast(pa.string()) if pa.types.is_null(array.type) else array)
    return pa.table(arrays, names=[str(name) for name in frame.columns])


def _partitions(
    table: pa.Table, columns: Sequence[str], folder: Path
) -> Iterator[tuple[Path, pa.Table]]:
    if not columns:
        yield folder, table
        return
    rows: dict[str, list[int]] = {}
    for row, value in enumerate(table[columns[0]].to_pylist()):
        rows.setdefault(partition_folder(columns[0], value), []).append(row)
    for name, members in rows.items():
        part = table.drop_columns(columns[0]).take(members)
        yield from _partitions(part, columns[1:], folder / name)


def _rows(table: pa.Table) -> Iterator[tuple[Any, ...]]:
    for batch in table.to_batches(max_chunksize=2048):
        yield from zip(*(column.to_pylist() for column in batch.columns), strict=True)


def _write_parquet(table: pa.Table, path: Path) -> None:
    # Spark does not read nanoseconds.
    pq.write_table(table, path, coerce_timestamps="us", allow_truncated_timestamps=True)


def _write_orc(table: pa.Table, path: Path) -> None:
    try:
        orc.write_table(table, str(path))
    except pa.ArrowNotImplementedError as error:
        raise HITSError(f"ORC cannot hold this table ({error}). Write parquet.") from None


def _write_csv(table: pa.Table, path: Path) -> None:
    def spell(value: Any) -> Any:
        if isinstance(value, bool):
            return str(value).lower()
        return value if isinstance(value, int | float | None) else defuse(nested_text(value))

    with path.open("w", encoding="utf-8", newline="") as stream:
        writer = csv.writer(stream)
        writer.writerow(map(defuse, table.column_names))
        writer.writerows(map(spell, row) for row in _rows(table))


def _write_jsonl(table: pa.Table, path: Path) -> None:
    def spell(value: Any) -> Any:
        """JSON has no infinity: Spark writes it as text, and so do we."""
        return json.dumps(value) if isinstance(value, float) and math.isinf(value) else value

    names = table.column_names
    with path.open("w", encoding="utf-8") as stream:
        for row in _rows(table):
            record = dict(zip(names, map(spell, row), strict=True))
            print(json.dumps(record, ensure_ascii=False, default=str), file=stream)


def _write_xlsx(table: pa.Table, path: Path) -> None:
    rows = list(islice(_rows(table), row_limit(table.shape[1]) + 1))
    with without_seeking(path) as scratch:
        write_xlsx(table.column_names, rows, scratch)


_WRITERS = {
    "parquet": _write_parquet,
    "orc": _write_orc,
    "csv": _write_csv,
    "jsonl": _write_jsonl,
    "xlsx": _write_xlsx,
}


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
