"""Have Spark split CSV files into text cells, in the encoding and layout that they have."""

import io
import re
from dataclasses import dataclass

from py4j.protocol import Py4JJavaError
from pyspark.errors import PySparkException
from pyspark.sql import DataFrame, SparkSession

from hits_spark.errors import HITSError
from hits_spark.files.charset import SAMPLE_LINES
from hits_spark.files.layout import Header
from hits_spark.tables.quoting import literal

SPARK_ERRORS = (PySparkException, Py4JJavaError)
_UNICODE = {"utf-8": "UTF-8", "utf-16-le": "UTF-16LE", "utf-16-be": "UTF-16BE"}
_MAX_LINE_BYTES = 2**22


def without_globs(path: str) -> str:
    return re.sub(r"([\\*?\[\]{}])", r"\\\1", path)


def head_bytes(spark: SparkSession, file: str, lines: int) -> bytes:
    text = spark.read.text(without_globs(file), lineSep="\n")
    rows = text.selectExpr(f"substring(CAST(value AS BINARY), 1, {_MAX_LINE_BYTES})").take(lines)
    return b"\n".join(row[0] for row in rows)


def head_lines(head: bytes, encoding: str) -> list[str]:
    # The head may stop inside a character. Bad bytes elsewhere are found by the full pass.
    text = head.decode(encoding, errors="ignore").removeprefix("\ufeff")
    return list(io.StringIO(text, newline=None))


def non_ascii_lines(spark: SparkSession, files: list[str]) -> list[bytes]:
    text = spark.read.text([without_globs(file) for file in files])
    unusual = text.where("value RLIKE " + literal(r"[^\x00-\x7f]"))
    return [bytes(row[0]) for row in unusual.selectExpr("CAST(value AS BINARY)").take(SAMPLE_LINES)]


@dataclass(frozen=True)
class CsvText:
    """Files of one encoding and layout, read as columns `c0`, `c1`, ... and `malformed`."""

    spark: SparkSession
    source: str
    files: list[str]
    encoding: str
    delimiter: str
    header: Header

    @property
    def columns(self) -> list[str]:
        return [f"c{at}" for at in range(len(self.header.names))]

    @property
    def row(self) -> str:
        """SQL for a row's cells as one string, to tell headers and empty rows from data."""
        return f"concat_ws({literal(chr(31))}, {', '.join(self.columns)})"

    def read(self, *, multiline: bool) -> DataFrame:
        reader = self.spark.read.options(
            sep=self.delimiter,
            encoding=_UNICODE.get(self.encoding, "ISO-8859-1"),
            multiLine=multiline or self.encoding.startswith("utf-16"),
            escape='"',
            ignoreLeadingWhiteSpace=True,
            ignoreTrailingWhiteSpace=True,
            maxColumns=max(20_480, 2 * len(self.columns)),
            mode="PERMISSIVE",  # FAILFAST would print the row
            columnNameOfCorruptRecord="malformed",
        )
        schema = ", ".join(f"{name} STRING" for name in [*self.columns, "malformed"])
        return reader.schema(schema).csv([without_globs(file) for file in self.files])

    def decoded(self, cell: str) -> str:
        """SQL for a cell's true text. Spark 4 refuses code pages, so they are read as Latin-1."""
        if self.encoding in _UNICODE:
            return cell
        characters = [bytes([byte]).decode(self.encoding, "replace") for byte in range(256)]
        changed = {chr(byte): true for byte, true in enumerate(characters) if true != chr(byte)}
        return translated(cell, changed) if changed else cell

    def __post_init__(self) -> None:
        every_byte = bytes(range(256))
        one_by_one = "".join(bytes([byte]).decode(self.encoding, "replace") for byte in every_byte)
        single_byte = every_byte.decode(self.encoding, "replace") == one_by_one
        if self.encoding not in _UNICODE and not (single_byte and one_by_one[:128].isascii()):
            raise HITSError(
                f"Spark cannot read a large or remote file in {self.encoding}. Save {self.source} "
                "as UTF-8, or use --engine local."
            )


def mixes_line_ends(text: CsvText) -> bool:
    """Whether the first file does. A last line with no end is no evidence."""
    lines = text.spark.read.text(without_globs(text.files[0]), lineSep="\n")
    mac, windows = literal("\r."), literal("\r")
    kind = (
        f"CASE WHEN value RLIKE {mac} THEN 'mac' WHEN endswith(value, {windows}) THEN 'windows' END"
    )
    counts = {
        row[0]: row[1] for row in lines.selectExpr(f"{kind} AS k").groupBy("k").count().collect()
    }
    return len([kind for kind, count in counts.items() if kind or count > 1]) > 1


def translated(cell: str, replacements: dict[str, str]) -> str:
    """SQL that replaces characters. `translate` deletes those past the end of its second list."""
    ordered = sorted(replacements, key=lambda old: not replacements[old])
    new = "".join(replacements[old] for old in ordered)
    return f"translate({cell}, {literal(''.join(ordered))}, {literal(new)})"
