"""Which files a source is made of, and in what format."""

import gzip
import os
import re
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import IO, cast

from hits_spark.errors import HITSError

TABLE_PREFIX = "table:"
FORMATS = ("parquet", "csv", "orc", "jsonl", "xlsx", "delta")
_ALIASES = {"pq": "parquet", "tsv": "csv", "tab": "csv", "txt": "csv"}
_ALIASES |= {"json": "jsonl", "ndjson": "jsonl", "xlsm": "xlsx"}


def is_uri(location: str) -> bool:
    return re.match(r"[A-Za-z][\w+.-]+:/", location) is not None


def named_format(name: str) -> str:
    format = _ALIASES.get(name.lower(), name.lower())
    if format not in FORMATS:
        raise HITSError(f"There is no format {name!r}. Choose from {', '.join(FORMATS)}.")
    return format


def format_of(source: str, files: Sequence[object], declared: str | None) -> str:
    """The declared format, or else the one that all the files' extensions agree on."""
    if not files:
        raise HITSError(f"{source} holds no data files. Check the path.")
    if declared:
        return named_format(declared)
    pattern = r"\.(gz|bz2|zst|snappy|lz4|deflate)$"
    endings = {Path(re.sub(pattern, "", str(file).lower())).suffix[1:] for file in files}
    formats = {_ALIASES.get(ending, ending) for ending in endings}
    if len(formats) > 1 or not formats <= set(FORMATS):
        present = ", ".join(sorted(f".{ending}" if ending else "none" for ending in endings))
        raise HITSError(
            f"Cannot tell the format of {source} from its extensions ({present}). Name one file or "
            f"a folder of like files, or pass --format with one of {', '.join(FORMATS)}."
        )
    return formats.pop()


def part_files(path: Path) -> list[Path]:
    """The file itself, or a folder's files less those that Spark also takes as bookkeeping."""
    if not path.is_dir():
        return [path]
    files = []
    for folder, folders, names in os.walk(path, followlinks=True):
        folders[:] = [name for name in folders if "=" in name or name[0] not in "._"]
        files += [Path(folder, name) for name in names if name[0] not in "._"]
    return sorted(files)


def is_delta(path: Path) -> bool:
    """Whether this is a Delta table or a piece of one, whose files may hold deleted rows."""
    path = path.resolve()
    return any((folder / "_delta_log").is_dir() for folder in (path, *path.parents))


def check_flat(source: str, files: Sequence[object]) -> None:
    """Text files in `site=A/` folders would lose that column, so they are refused."""
    if len({str(file).rpartition("/")[0] for file in files}) > 1:
        raise HITSError(
            f"{source} has subfolders, which only Parquet and ORC tables may. Name one of them."
        )


def is_gzip(path: Path) -> bool:
    with path.open("rb") as stream:
        return stream.read(2) == b"\x1f\x8b"


@contextmanager
def open_bytes(path: Path) -> Iterator[IO[bytes]]:
    """A file's bytes, unzipped if need be."""
    try:
        with gzip.open(path) if is_gzip(path) else path.open("rb") as stream:
            yield cast(IO[bytes], stream)
    except (gzip.BadGzipFile, EOFError, zlib.error):
        raise HITSError(f"{path} is a damaged or incomplete gzip file. Copy it again.") from None
    except OSError as error:
        raise HITSError(f"Cannot read {path}: {error.strerror}.") from None
