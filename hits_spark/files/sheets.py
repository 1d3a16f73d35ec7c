"""Read Excel workbooks."""

import re
import zlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass, field, replace
from datetime import datetime, time
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import iterparse
from zipfile import BadZipFile, ZipFile

import openpyxl  # type: ignore[import-untyped]
import pyarrow as pa
from openpyxl.utils import cell as addresses  # type: ignore[import-untyped]

from hits_spark.checks.finding import finding, warn
from hits_spark.errors import HITSError
from hits_spark.files import limits
from hits_spark.files.compression import blocks, joined
from hits_spark.files.formats import library
from hits_spark.files.layout import HEAD_LINES, find_header
from hits_spark.files.options import ReadOptions
from hits_spark.files.type_inference import SPACES
from hits_spark.files.typed import transposed, typed_table
from hits_spark.tables.labels import quoted

Cell = tuple[Any, str]
"""A value and its number format."""
_FIXED_FORMAT = re.compile(r"(0+)(?:\.(0+))?")
# Padding to this many digits marks an id or a postcode. Less is also used to align numbers.
_LABEL_DIGITS = 5
_LAST_ROW = 1_048_576  # Excel's


@dataclass
class _Sheet:
    """Only the cells that hold something. Rows and columns are counted from 1."""

    rows: dict[int, dict[int, Cell]]
    merged: list[tuple[int, int, int]] = field(default_factory=list)  # column, first and last row
    unsaved: set[int] = field(default_factory=set)  # columns with a formula that has no value


def read_xlsx(path: Path, options: ReadOptions) -> pa.Table:
    content = joined(blocks(path))
    try:
        unpacked = sum(part.file_size for part in ZipFile(content).infolist())
        limits.check_expansion(path, path.stat().st_size, unpacked, limits.WORKBOOK_BYTES)
        with closing(openpyxl.load_workbook(content, read_only=True, data_only=True)) as book:
            visible = {sheet.title: sheet.sheet_state == "visible" for sheet in book.worksheets}
            sheet = _choose(path, visible, options.sheet, lambda name: _xlsx(path, book[name]))
    except HITSError:
        raise
    except (BadZipFile, zlib.error, LookupError, OSError, SyntaxError, TypeError, ValueError):
        raise _unreadable(path, "xlsx") from None
    return _table(path, sheet, options)


def read_xls(path: Path, options: ReadOptions) -> pa.Table:
    calamine = library("python_calamine", "xls", "Reading an .xls workbook")
    try:
        book = calamine.CalamineWorkbook.from_filelike(joined(blocks(path)))
        shown = calamine.SheetVisibleEnum.Visible
        visible = {sheet.name: sheet.visible == shown for sheet in book.sheets_metadata}
        sheet = _choose(path, visible, options.sheet, lambda n: _xls(book.get_sheet_by_name(n)))
    except calamine.CalamineError:
        raise _unreadable(path, "xls") from None
    return _table(path, sheet, options)


def _unreadable(path: Path, format: str) -> HITSError:
    return HITSError(
        f"{path} is not a readable {format} workbook. Save it as .xlsx with no password, "
        "or pass --format."
    )


def _choose(
    path: Path, visible: dict[str, bool], wanted: str | None, load: Callable[[str], _Sheet]
) -> _Sheet:
    if wanted is None:
        filled = [sheet for name in visible if visible[name] and (sheet := load(name)).rows]
        candidates = filled or [_Sheet({})]
    else:
        candidates = [load(name) for name in visible if name.casefold() == wanted.casefold()]
    if len(candidates) != 1:
        titles = ", ".join(map(repr, visible))
        raise HITSError(f"{path} has the sheets {titles}. Pass --sheet with one of them.")
    return candidates[0]


def _xlsx(path: Path, worksheet: Any) -> _Sheet:
    worksheet.reset_dimensions()  # some programs record a wrong size, which would cut rows off
    sheet, count, width = _Sheet({}), 0, 0
    for line, row in enumerate(worksheet.iter_rows(), 1):
        count, width = count + bool(row), max(width, len(row))
        limits.check_extent(path, count, width)
        if line > _LAST_ROW:
            raise _unreadable(path, "xlsx")
        if cells := {c.column: (c.value, c.number_format) for c in row if _is_filled(c.value)}:
            sheet.rows[line] = cells
    # openpyxl's streaming reader tells of neither merged cells nor unsaved formulas.
    with worksheet._get_source() as xml:
        for _, element in iterparse(xml):
            if element.tag.endswith("}mergeCell"):
                column, first, _, last = addresses.range_boundaries(element.get("ref"))
                sheet.merged.append((column, first, last))
            elif element.tag.endswith("}c") and _is_unsaved_formula(element):
                sheet.unsaved.add(addresses.coordinate_to_tuple(element.get("r"))[1])
            elif element.tag.endswith("}row"):
                element.clear()
    return sheet


def _is_unsaved_formula(cell: Any) -> bool:
    """A formula whose saved value is the empty text is marked as text."""
    is_formula = len(cell) > 0 and cell[0].tag.endswith("}f")
    return is_formula and cell.get("t") != "str" and not cell.findtext("{*}v")


def _xls(worksheet: Any) -> _Sheet:
    def whole(value: Any) -> Any:
        return int(value) if isinstance(value, float) and value.is_integer() else value

    rows = {
        line: {at: (whole(value), "") for at, value in enumerate(row, 1) if _is_filled(value)}
        for line, row in enumerate(worksheet.to_python(skip_empty_area=False), 1)
    }
    spans = worksheet.merged_cell_ranges or []
    merged = [(column + 1, first + 1, last + 1) for (first, column), (last, _) in spans]
    return _Sheet({line: cells for line, cells in rows.items() if cells}, merged)


def _is_filled(value: Any) -> bool:
    return bool(value.strip(SPACES)) if isinstance(value, str) else value is not None


def _table(path: Path, sheet: _Sheet, options: ReadOptions) -> pa.Table:
    used = sorted({at for cells in sheet.rows.values() for at in cells})
    limits.check_extent(path, max(sheet.rows, default=0), max(used, default=0))
    values = (value for cells in sheet.rows.values() for value, _ in cells.values())
    if options.decimal is None and any(type(value) is float for value in values):
        options = replace(options, decimal=".")

    def texts(lines: Iterable[int], labels: Sequence[int] = ()) -> Iterator[list[str]]:
        mark = options.decimal or "."
        for cells in map(sheet.rows.__getitem__, lines):
            yield [_text(*cells[at], mark, at in labels) if at in cells else "" for at in used]

    lines = list(sheet.rows)
    head = lines[: HEAD_LINES + (options.header_row or 0)]
    header = find_header(path, list(zip(head, texts(head), strict=True)), options.header_row)
    names = dict(zip(used, header.names, strict=True))
    _fill_merged(sheet, header.line)
    if unsaved := [names[at] for at in used if at in sheet.unsaved]:
        warn(finding("unsaved-formulas", source=str(path), columns=quoted(unsaved)))
    body = texts(lines[header.records :], [at for at in used if options.keeps_text(names[at])])
    return typed_table(path, header.names, transposed(body, len(used)), options, delimiter=None)


def _fill_merged(sheet: _Sheet, header_line: int) -> None:
    """A cell that is merged down several patients' rows is a value of each."""
    end = max(sheet.rows)
    for column, first, last in sheet.merged:
        if first > header_line and column in sheet.rows.get(first, {}):
            for line in sheet.rows.keys() & range(first + 1, min(last, end) + 1):
                sheet.rows[line][column] = sheet.rows[first][column]


def _text(value: Any, number_format: str, decimal: str, is_label: bool) -> str:
    """The cell as a CSV export would have it, with nothing rounded."""
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, datetime) and value.time() == time():
        return str(value.date())
    if not isinstance(value, int | float):
        return str(value)
    text = repr(value)
    if fixed := _FIXED_FORMAT.fullmatch(number_format):
        digits, places = len(fixed[1]), len(fixed[2] or "")
        shown = f"{value:0{digits + bool(places) + places}.{places}f}"
        if float(shown) == value and (is_label or (digits >= _LABEL_DIGITS and not places)):
            text = shown
    return text if is_label else text.replace(".", decimal)
