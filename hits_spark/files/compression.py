"""A file's bytes, unpacked if need be, and within the limits."""

import bz2
import gzip
import io
import lzma
import re
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path, PurePosixPath
from typing import Any

import pyarrow as pa

from hits_spark.errors import HITSError
from hits_spark.files import limits

_SIGNATURES = {
    "gzip": rb"\x1f\x8b",
    "bz2": rb"BZh[1-9](1AY&SY|\x17rE8P\x90)",
    "xz": rb"\xfd7zXZ\x00",
    "zstd": rb"\x28\xb5\x2f\xfd",
}
_DAMAGE = (OSError, EOFError, zlib.error, lzma.LZMAError, zipfile.BadZipFile, pa.ArrowInvalid)


def compression_of(path: Path) -> str | None:
    """By the first bytes; but a zip archive by its name, because a workbook is one too."""
    try:
        with path.open("rb") as stream:
            head = stream.read(10)
    except OSError as error:
        raise HITSError(f"Cannot read {path}: {error.strerror}.") from None
    if path.suffix.lower() == ".zip":
        return "zip"
    return next((name for name, mark in _SIGNATURES.items() if re.match(mark, head)), None)


def inner_name(path: Path) -> str:
    """The name whose extension tells the format."""
    if path.suffix.lower() != ".zip":
        return path.name
    with _opened(path) as member:
        return member.name


def blocks(path: Path) -> Iterator[bytes]:
    packed, unpacked = path.stat().st_size, 0
    with _opened(path) as stream:
        while block := stream.read(limits.MIB):
            unpacked += len(block)
            limits.check_expansion(path, packed, unpacked)
            yield block


def text_blocks(path: Path) -> Iterator[bytes]:
    unended = 0  # bytes of the line that the last block stopped in
    for block in blocks(path):
        first_ends = [at for end in b"\n\r" if (at := block.find(end)) >= 0]
        unended += min(first_ends, default=len(block))
        if unended > limits.LINE_BYTES:
            raise limits.long_line(path)
        if first_ends:
            unended = len(block) - 1 - max(block.rfind(b"\n"), block.rfind(b"\r"))
        yield block


def joined(parts: Iterator[bytes]) -> io.BytesIO:
    """Unlike `b"".join`, this never holds the bytes twice."""
    whole = io.BytesIO()
    whole.writelines(parts)
    whole.seek(0)
    return whole


def seekable(path: Path) -> str | io.BytesIO:
    """What to give a library that reads a binary format: the path, or the unpacked bytes."""
    return joined(blocks(path)) if compression_of(path) else str(path)


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    openers: dict[str | None, Callable[[Path], Any]] = {
        "gzip": gzip.open,
        "bz2": bz2.open,
        "xz": lzma.open,
        "zstd": lambda path: pa.input_stream(path, compression="zstd"),
        "zip": _only_member,
        None: lambda path: path.open("rb"),
    }
    compression = compression_of(path)
    try:
        with openers[compression](path) as stream:
            yield stream
    except _DAMAGE:
        what = f"{compression} file" if compression else "file"
        raise HITSError(f"{path} is a damaged or incomplete {what}. Copy it again.") from None


@contextmanager
def _only_member(path: Path) -> Iterator[Any]:
    with zipfile.ZipFile(path) as archive:
        files = [name for name in archive.namelist() if not name.endswith("/")]
        # macOS adds a hidden twin of each file.
        names = [name for name in files if not PurePosixPath(name).name.startswith(".")]
        if len(names) != 1:
            raise HITSError(
                f"{path} holds {len(names)} files. Unzip it, and name one file or a folder."
            )
        try:
            member = archive.open(names[0])
        except RuntimeError:
            raise HITSError(
                f"{path} has a password or an unusual compression. Unzip it first."
            ) from None
        with member:
            yield member
