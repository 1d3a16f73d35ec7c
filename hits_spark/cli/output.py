"""The output folder: what a job writes is staged, and moved into place together at the end.

The folder itself stays, with whatever else it holds: it may be a mount, or hold the data.
"""

import shutil
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from hits_spark.api.model import HITSModel
from hits_spark.api.storage import MANIFEST
from hits_spark.cli.config import Config
from hits_spark.errors import HITSError
from hits_spark.files.atomic import already_exists, staged_folder
from hits_spark.files.formats import TABLE_PREFIX, is_uri

MODEL, SCORES, REPORT, RESCUED = "model", "scores", "report.html", "rescued-model"
TABLES = ("averages.csv", "coefficients.csv", "contrasts.csv")
EVALUATION = ("evaluation.html", "evaluation.json")
# A new model also displaces what was derived from the earlier one.
OF_A_FIT = (SCORES, REPORT, *TABLES, *EVALUATION, MODEL)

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
    _move_into_place(folder)
    for earlier in (folder / name for name in reversed(names) if (folder / name).exists()):
        if not config.overwrite:
            raise already_exists(earlier)
        if earlier.name == MODEL and not (earlier / MANIFEST).exists():
            raise HITSError(f"{earlier} is not a saved model, so it is not replaced.")
        data = config.data and Path(config.data).expanduser().resolve()
        if data and data.is_relative_to(earlier.resolve()):
            raise HITSError(f"{earlier} holds the data, so it is not replaced.")
    return folder


@contextmanager
def staged(folder: Path) -> Iterator[Path]:
    """Yield an empty folder, whose entries go into `folder` if the block succeeds."""
    existed = folder.exists()
    try:
        with staged_folder(folder / _FINISHED, overwrite=False) as stage:
            (stage / "new").mkdir()
            (stage / "old").mkdir()
            yield stage / "new"
        _move_into_place(folder)
    finally:
        if not existed and folder.is_dir() and not any(folder.iterdir()):
            folder.rmdir()


def _move_into_place(folder: Path) -> None:
    """All the old go before any new come, so no model ever lies beside another's scores.

    If a job is killed between these few renames, the next one carries on from there.
    """
    finished = folder / _FINISHED
    new, old, arriving = (finished / name for name in ("new", "old", "arriving"))
    if new.exists():
        for name in OF_A_FIT if (new / MODEL).exists() else [SCORES]:
            if (folder / name).exists():
                (folder / name).rename(old / name)
        new.rename(arriving)
    for name in reversed(OF_A_FIT):
        if (arriving / name).exists():
            (arriving / name).rename(folder / name)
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
