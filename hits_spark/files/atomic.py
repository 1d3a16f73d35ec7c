"""Replace a folder or a file all at once, so that a killed job leaves the earlier one whole."""

import ctypes
import glob
import os
import shutil
import sys
import tempfile
import uuid
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from hits_spark.errors import HITSError
from hits_spark.files.claims import Claim, LocalClaimStore, claimed
from hits_spark.files.formats import is_delta

_AT_FDCWD = -100
_RENAME_EXCHANGE = 2


@contextmanager
def staged_folder(path: Path, *, overwrite: bool) -> Iterator[Path]:
    """Yield an empty sibling of `path`, and move it into place if the block succeeds."""
    path = Path(path).expanduser().resolve()
    _check_replaceable(path, overwrite)
    with sole_stage(path, path) as (staged, claim):
        _restore(path)
        _check_replaceable(path, overwrite)
        yield staged
        claim.confirm()
        _check_replaceable(path, overwrite)
        _publish(staged, path)


@contextmanager
def sole_stage(path: Path, target: Path) -> Iterator[tuple[Path, Claim]]:
    """An empty folder beside `path`. While it lasts, another job that asks for one is refused."""
    with ExitStack() as held:
        try:
            claim = held.enter_context(claimed(LocalClaimStore(path), target))
            for abandoned in path.parent.glob(f".{glob.escape(path.name)}.staging-*"):
                shutil.rmtree(abandoned, ignore_errors=True)
            staged = path.with_name(f".{path.name}.staging-{uuid.uuid4().hex[:12]}")
            staged.mkdir()
        except OSError as error:
            raise _unwritable(target, error) from None
        held.callback(shutil.rmtree, staged, ignore_errors=True)
        yield staged, claim


@contextmanager
def without_seeking(path: Path) -> Iterator[Path]:
    """Yield a scratch file to write in place of `path`, which then gets a copy, front to back.

    Writers of zip files go back to fill in sizes, and a Databricks volume refuses that.
    """
    with tempfile.TemporaryDirectory() as folder:
        scratch = Path(folder, path.name)
        yield scratch
        with scratch.open("rb") as source, path.open("wb") as copy:
            shutil.copyfileobj(source, copy)


def write_text(path: str | os.PathLike[str], text: str) -> None:
    path = Path(path).expanduser()
    staged = path.with_name(f".{path.name}.{uuid.uuid4().hex[:12]}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            staged.write_text(text, encoding="utf-8")
            staged.replace(path)
        finally:
            staged.unlink(missing_ok=True)
    except OSError as error:
        raise _unwritable(path, error) from None


def _unwritable(path: Path, error: OSError) -> HITSError:
    return HITSError(f"Cannot write {path}: {error.strerror}. Choose another output.")


def already_exists(target: object) -> HITSError:
    return HITSError(f"{target} already exists. Pass --overwrite to replace it, or choose another.")


def behind_the_log(target: object) -> HITSError:
    return HITSError(
        f"{target} belongs to a Delta or Iceberg table, whose files only a commit may change. On "
        "Spark, give it as table:NAME, or as a URI with --output-format delta; or choose another."
    )


def require_plain(path: Path) -> None:
    """Refuse a folder that is in a table with a log, or that holds one."""
    logs = ("_delta_log", "metadata/*.metadata.json")
    if path.is_dir() and (is_delta(path) or any(any(path.rglob(log)) for log in logs)):
        raise behind_the_log(path)


def _check_replaceable(path: Path, overwrite: bool) -> None:
    if not path.exists():
        return
    if not path.is_dir():
        raise HITSError(f"{path} is a file, and the output is a folder. Choose another name.")
    if Path.cwd().is_relative_to(path) or os.path.ismount(path):
        raise HITSError(
            f"{path} cannot be replaced as a whole: it is a mount point or holds the working "
            "directory. Name a folder inside it."
        )
    if not overwrite and any(path.iterdir()):
        raise already_exists(path)
    require_plain(path)


def _set_aside(path: Path) -> Path:
    return path.with_name(f".{path.name}.previous")


def _restore(path: Path) -> None:
    """Bring back the folder that a job had set aside when it was killed between two renames."""
    previous = _set_aside(path)
    if previous.exists() and not path.exists():
        previous.rename(path)
    shutil.rmtree(previous, ignore_errors=True)


def _publish(staged: Path, path: Path) -> None:
    if not path.exists():
        staged.rename(path)
    elif not _exchange(staged, path):
        previous = path.rename(_set_aside(path))
        try:
            staged.rename(path)
        except OSError:
            previous.rename(path)
            raise
        # Moved before it is deleted, so that a half-deleted folder is never taken for a backup.
        previous.rename(staged)


def _exchange(first: Path, second: Path) -> bool:
    """Swap two folders in one step; false where the system or the file system cannot."""
    if sys.platform != "linux":
        return False
    renameat2 = getattr(ctypes.CDLL(None), "renameat2", None)
    if renameat2 is None:
        return False
    return renameat2(_AT_FDCWD, bytes(first), _AT_FDCWD, bytes(second), _RENAME_EXCHANGE) == 0
