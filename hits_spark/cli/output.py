"""The output folder: what a job writes is staged, and moved into place together at the end.

The folder itself stays, with whatever else it holds: it may be a mount, or hold the data.
"""

import shutil
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from hits_spark.api.model import HITSModel
from hits_spark.api.storage import MANIFEST
from hits_spark.cli.config import Config
from hits_spark.errors import HITSError
from hits_spark.files.atomic import already_exists, require_plain, sole_stage
from hits_spark.files.formats import TABLE_PREFIX, is_uri

MODEL, SCORES, REPORT, RESCUED = "model", "scores", "report.html", "rescued-model"
ROBUST = "doubly_robust.csv"
TABLES = ("averages.csv", "coefficients.csv", "contrasts.csv", ROBUST)
EVALUATION = ("evaluation.html", "evaluation.json")
RULE = ("rule", "rule.txt", "rule.sql")
# A new model also displaces what was derived from the earlier one.
OF_A_FIT = (SCORES, REPORT, *TABLES, *EVALUATION, *RULE, MODEL)
# A stage's batches join the earlier ones in SCORES, which is marked as a history of batches.
BATCHES, _APPENDED = "batches", "_appended"
DRAFT = "draft"  # of the scores, which is never published
_FINISHED = ".finished"


def is_remote(output: str) -> bool:
    return is_uri(output) or output.startswith(TABLE_PREFIX)


def checked_folder(config: Config, names: Sequence[str]) -> Path:
    """The local folder to write `names` to, once it is clear that they may be written."""
    output = config.required("output")
    if is_remote(output) or output.startswith("dbfs:"):
        raise HITSError(
            f"The output must be a local or mounted folder (on Databricks, under /Volumes), not "
            f"{output}. Only `hits score` on Spark can write to a URI or a table."
        )
    folder = Path(output).expanduser()
    if folder.is_file():
        raise HITSError(f"{folder} is a file, and the output is a folder. Choose another name.")
    if (folder / _FINISHED).exists():
        with sole_stage(folder / _FINISHED, folder):
            _move_into_place(folder)
    for earlier in in_the_way(folder, names):
        if not config.overwrite:
            raise already_exists(earlier)
        require_plain(earlier)
        if earlier.name == MODEL and not (earlier / MANIFEST).exists():
            raise HITSError(f"{earlier} is not a saved model, so it is not replaced.")
        data = config.data and Path(config.data).expanduser().resolve()
        if data and data.is_relative_to(earlier.resolve()):
            raise HITSError(f"{earlier} holds the data, so it is not replaced.")
    return folder


def in_the_way(folder: Path, names: Sequence[str]) -> list[Path]:
    """A history of batches outlives a refit: it is replaced only by a job that writes scores."""
    spared = {SCORES} if MODEL in names and (folder / SCORES / _APPENDED).exists() else set()
    return [folder / n for n in reversed(names) if n not in spared and (folder / n).exists()]


@contextmanager
def staged(folder: Path, *, overwrite: bool = True) -> Iterator[Path]:
    """Yield an empty folder, whose entries go into `folder` if the block succeeds.

    Until then no other job can stage its output there.
    """
    existed = folder.exists()
    try:
        with sole_stage(folder.resolve() / _FINISHED, folder) as (stage, claim):
            _move_into_place(folder)
            (stage / "new").mkdir()
            yield stage / "new"
            shutil.rmtree(stage / "new" / DRAFT, ignore_errors=True)
            claim.confirm()
            # Another job may have finished since `checked_folder` looked.
            if not overwrite and (earlier := _displaced(folder, stage / "new")):
                raise already_exists(earlier[0])
            stage.rename(folder / _FINISHED)
            _move_into_place(folder)
    finally:
        if not existed:
            with suppress(OSError):
                folder.rmdir()  # only if it is empty


def _displaced(folder: Path, new: Path) -> list[Path]:
    arriving = [entry.name for entry in new.iterdir() if entry.name != BATCHES]
    derived = in_the_way(folder, OF_A_FIT) if MODEL in arriving else []
    return [
        path for path in dict.fromkeys([*derived, *(folder / n for n in arriving)]) if path.exists()
    ]


def _move_into_place(folder: Path) -> None:
    """All the old go before any new come, so no model ever lies beside another's scores.

    If a job is killed between these few renames, the next one carries on from there.
    """
    finished = folder / _FINISHED
    new, old, arriving = (finished / name for name in ("new", "old", "arriving"))
    if new.exists():
        old.mkdir(exist_ok=True)
        batches = [folder / SCORES / batch.name for batch in (new / BATCHES).glob("*")]
        for earlier in [*reversed(_displaced(folder, new)), *filter(Path.exists, batches)]:
            earlier.rename(old / earlier.name)
        new.rename(arriving)
    for batch in list((arriving / BATCHES).glob("*")):
        (folder / SCORES).mkdir(exist_ok=True)
        (folder / SCORES / _APPENDED).write_text("")
        batch.rename(folder / SCORES / batch.name)
    for entry in sorted(arriving.glob("*"), key=lambda entry: entry.name != MODEL):
        if entry.name != BATCHES:
            entry.rename(folder / entry.name)
    if finished.exists():
        shutil.rmtree(finished)


@contextmanager
def rescuing(model: HITSModel, folder: Path) -> Iterator[None]:
    """If the block fails, save `model` beside the earlier output, and say where it is."""
    try:
        yield
    except BaseException as error:
        model.save(folder / RESCUED, overwrite=True)
        error.add_note(f"The fitted model is kept in {folder / RESCUED}.")
        raise
