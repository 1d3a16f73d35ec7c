"""Tell how a text file is encoded, or ask."""

import codecs
import io
import re
from itertools import islice
from pathlib import Path

import charset_normalizer

from hits_spark.checks.finding import finding, warn
from hits_spark.errors import HITSError
from hits_spark.files.compression import joined, text_blocks
from hits_spark.files.options import ReadOptions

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


def guess_encoding(source: object, lines: list[bytes], options: ReadOptions) -> str:
    """UTF-8 if the lines are that, cp1252 if they read as Western European text, or an error."""
    if all(_is_utf8(line) for line in lines):
        return "utf-8"
    if options.beside and (likely := marked_encoding(b"", options.beside.encoding)):
        return likely
    sample = b"\n".join(line for line in lines if not line.isascii())
    if not _NOT_WESTERN.search(sample):
        warn(finding("guessed-encoding", source=str(source)))
        return "cp1252"
    matches = [match.encoding for match in charset_normalizer.from_bytes(sample)][:3]
    hint = f" (it may be {' or '.join(matches)})" if matches else ""
    raise HITSError(
        f"{source} is not UTF-8 throughout, and its code page is not certain{hint}. "
        "Pass --encoding, or save the file as UTF-8."
    )


def undecodable(where: str, encoding: str) -> HITSError:
    return HITSError(f"{where} is not valid {encoding}. Pass --encoding, or save it as UTF-8.")


def utf8_text(path: Path, options: ReadOptions) -> bytes:
    """A file's text, with no byte-order mark and with every kind of line end as a newline."""
    text = joined(text_blocks(path)).getvalue()
    encoding = marked_encoding(text[:4], options.encoding)
    if encoding not in (None, "utf-8") or not text.isascii():
        unusual = (line for line in io.BytesIO(text) if not line.isascii())
        encoding = encoding or guess_encoding(path, list(islice(unusual, SAMPLE_LINES)), options)
        try:
            text = text.decode(encoding).removeprefix("\ufeff").encode()
        except UnicodeError:
            raise undecodable(str(path), encoding) from None
    return text.replace(b"\r\n", b"\n").replace(b"\r", b"\n") if b"\r" in text else text


def _is_utf8(line: bytes) -> bool:
    return line.decode(errors="ignore").encode() == line
