"""Tell how a text file is encoded, or ask."""

import codecs
import io
import re
import warnings
from collections.abc import Iterator
from itertools import islice
from pathlib import Path

import charset_normalizer

from hits_spark.errors import HITSError, HITSWarning
from hits_spark.files.formats import open_bytes

# UTF-32 comes first, because its little-endian mark begins with UTF-16's.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
    codecs.BOM_UTF8: "utf-8",
}
# What other code pages look like when read as cp1252: signs that Western text does not use, runs
# of accented letters, signs inside a word, and the byte pairs of UTF-8.
_NOT_WESTERN = re.compile(
    rb"[\x81-\x83\x86-\x8b\x8d-\x90\x98\x9b\x9d\xa4\xa6\xa8\xac\xaf\xb6\xb8\xb9]"
    rb"|[\xc0-\xff]{3}|[\xa1-\xff]{4}|[a-z][\xa3\xa5\xb1\xb3\xbc-\xbf][a-z]|[\xc2-\xc5][\x80-\xbf]"
)
SAMPLE_LINES = 1000


def marked_encoding(head: bytes, declared: str | None) -> str | None:
    """The encoding that the file's first bytes or else the user state."""
    for mark, encoding in _MARKS.items():
        if head.startswith(mark):
            return encoding
    if declared:
        try:
            "".encode(declared)
        except LookupError:
            raise HITSError(f"--encoding {declared} is unknown. Try utf-8 or cp1252.") from None
        return codecs.lookup(declared).name.removesuffix("-sig")
    if head[1:4:2] == b"\0\0":
        return "utf-16-le"
    return "utf-16-be" if head[0:4:2] == b"\0\0" else None


def guess_encoding(source: object, lines: list[bytes]) -> str:
    """UTF-8 if the lines are that, cp1252 if they read as Western European text, or an error."""
    if all(_is_utf8(line) for line in lines):
        return "utf-8"
    sample = b"\n".join(line for line in lines if not line.isascii())
    if not _NOT_WESTERN.search(sample):
        warnings.warn(
            f"{source} is not UTF-8, and was read as cp1252 (Western European Windows). "
            "Pass --encoding to confirm or change that.",
            HITSWarning,
            stacklevel=2,
        )
        return "cp1252"
    likely = [match.encoding for match in charset_normalizer.from_bytes(sample)][:3]
    hint = f" (it may be {' or '.join(likely)})" if likely else ""
    raise HITSError(
        f"{source} is not UTF-8 throughout, and its code page is not certain{hint}. "
        "Pass --encoding, or save the file as UTF-8."
    )


def undecodable(where: str, encoding: str) -> HITSError:
    return HITSError(f"{where} is not valid {encoding}. Pass --encoding, or save it as UTF-8.")


def file_encoding(path: Path, declared: str | None) -> str:
    with open_bytes(path) as stream:
        if encoding := marked_encoding(stream.read(4), declared):
            return encoding
        stream.seek(0)
        unusual = (line for line in stream if not line.isascii())
        sample = list(islice(unusual, SAMPLE_LINES))
    return guess_encoding(path, sample)


def text_lines(path: Path, encoding: str) -> Iterator[str]:
    """A file's lines, with no byte-order mark and with every kind of line end as a newline."""
    with open_bytes(path) as stream, io.TextIOWrapper(stream, encoding) as text:
        try:
            yield text.readline().removeprefix("\ufeff")
            yield from text
        except UnicodeError:
            raise undecodable(str(path), encoding) from None


def _is_utf8(line: bytes) -> bool:
    return line.decode(errors="ignore").encode() == line
