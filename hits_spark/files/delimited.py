"""Read CSV and TSV files in process."""

from collections.abc import Iterator, Sequence
from itertools import chain, islice
from pathlib import Path

import pyarrow as pa

from hits_spark.errors import HITSError
from hits_spark.files.charset import file_encoding, text_lines
from hits_spark.files.layout import HEAD_LINES, Header, find_layout, records
from hits_spark.files.options import ReadOptions
from hits_spark.files.typed import typed_table


def read_csv(source: str, files: Sequence[Path], options: ReadOptions) -> pa.Table:
    parts = [file for file in files if file.stat().st_size] or files[:1]
    delimiter, header, first = _open(parts[0], options)

    def later_rows() -> Iterator[list[str]]:
        for part in parts[1:]:
            _, other, rows = _open(part, options)
            if other.names != header.names:
                raise HITSError(
                    f"{part} and {parts[0]} have different headers. The files in a folder must "
                    "have the same columns in the same order."
                )
            yield from rows

    return typed_table(source, header.names, chain(first, later_rows()), options, delimiter)


def ragged(what: str, width: int) -> HITSError:
    return HITSError(
        f"{what}, where the header has {width}. Quote cells that hold the delimiter, remove notes "
        "below the table, or pass --delimiter or --header-row."
    )


def _open(path: Path, options: ReadOptions) -> tuple[str, Header, Iterator[list[str]]]:
    lines = text_lines(path, file_encoding(path, options.encoding))
    head = list(islice(lines, HEAD_LINES + (options.header_row or 0)))
    delimiter, header = find_layout(path, head, options)
    # Titles are not CSV. They are blanked, not cut, to keep the line numbers.
    head[: header.line - 1] = ["\n"] * (header.line - 1)

    def rows() -> Iterator[list[str]]:
        for line, cells in islice(records(path, chain(head, lines), delimiter), 1, None):
            if len(cells) != len(header.names):
                raise ragged(f"Line {line} of {path} has {len(cells)} cells", len(header.names))
            yield cells

    return delimiter, header, rows()
