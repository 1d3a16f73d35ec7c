"""From whatever names some health records to those records, on the engine that suits."""

import os
import re
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import pyarrow as pa

from hits_spark.cohorts import omop
from hits_spark.cohorts.database import Database
from hits_spark.cohorts.event_tables import EVENT_COLUMNS, Records, frame_records
from hits_spark.engines import is_spark, native
from hits_spark.errors import HITSError
from hits_spark.files import formats
from hits_spark.files.options import ReadOptions
from hits_spark.files.read import read_arrow

_MEDS_CODES = "metadata/codes.parquet"
# Codes stay as written, since 250.10 is not 250.1.
_AS_WRITTEN = ("*code", "*_source_value", "*_name", "value_as_string")


def open_records(source: Any, spark: Any, options: ReadOptions) -> Records:
    if isinstance(source, str | os.PathLike):
        return _at(os.fspath(source), spark, options)
    by_name = source if isinstance(source, Mapping) else {"": source}
    frames = {str(name).lower(): _checked(frame) for name, frame in by_name.items()}
    sessions = [frame.sparkSession for frame in frames.values() if is_spark(frame)]
    if 0 < len(sessions) < len(frames):
        raise HITSError("The tables must all be Spark frames, or none.")
    db = _database(sessions[0] if sessions else None)
    return omop.omop_records(db, frames) if by_name is source else frame_records(db, frames[""])


def _checked(frame: Any) -> Any:
    frame = frame if isinstance(frame, pa.Table) else native(frame)
    if not hasattr(frame, "columns"):
        raise HITSError(
            "The source must be a path, `table:NAME`, a frame of events, or OMOP frames by table "
            f"name, and not {type(frame).__name__}."
        )
    return frame


def _database(spark: Any) -> Database:
    if spark is None:
        from hits_spark.cohorts.on_duckdb import DuckDatabase

        return DuckDatabase()
    from hits_spark.cohorts.on_spark import SparkDatabase

    return SparkDatabase(spark)


def _at(place: str, spark: Any, options: ReadOptions) -> Records:
    in_catalog = place.startswith(formats.TABLE_PREFIX)
    if spark is None and (in_catalog or formats.is_uri(place)):
        raise HITSError(f"Spark must read {place}. Pass `spark`, or use --engine spark.")
    options = replace(options, text_columns=_AS_WRITTEN)

    def read(path: str) -> Any:
        if spark is None:
            return read_arrow(path, options)
        from hits_spark.spark.sources import read_spark

        return read_spark(spark, path, options)

    db, root = _database(spark), place.rstrip("/")
    files = [] if in_catalog else _files_under(place, spark)
    tables = _in_schema(place, spark) if in_catalog else _in_folder(root, files)
    if tables:
        return omop.omop_records(db, {name: read(path) for name, path in tables.items()})
    shards = [f"{root}/{file}" for file in files if re.fullmatch(r"data/.*\.parquet", file)]
    if not shards:
        return frame_records(db, read(place))
    vocabulary = read(f"{root}/{_MEDS_CODES}") if _MEDS_CODES in files else None
    return frame_records(db, _shards(shards, spark), vocabulary)


def _files_under(place: str, spark: Any) -> list[str]:
    """Relative to the folder."""
    if formats.is_uri(place):
        from hits_spark.spark.sources import files_under

        return files_under(spark, place)
    path = Path(place).expanduser()
    if not path.exists():
        raise HITSError(f"{place} does not exist. Check the path, or name a schema as table:NAME.")
    return [file.relative_to(path).as_posix() for file in formats.part_files(path)]


def _in_folder(root: str, files: list[str]) -> dict[str, str]:
    tables: dict[str, str] = {}
    for entry in sorted({file.partition("/")[0] for file in files}):
        name = entry.partition(".")[0].lower()
        if name in tables:
            raise HITSError(f"{root} has the table {name} twice. Keep one.")
        if name in omop.TABLES:
            tables[name] = f"{root}/{entry}"
    return tables


def _in_schema(place: str, spark: Any) -> dict[str, str]:
    """Empty if `place` is itself a table."""
    from hits_spark.spark.sources import existing_tables

    names = existing_tables(spark, place.removeprefix(formats.TABLE_PREFIX), omop.TABLES)
    return {name: f"{place}.{name}" for name in names}


def _shards(paths: list[str], spark: Any) -> Any:
    """Only the standard columns, since the others may differ from shard to shard."""
    if spark is not None:
        from hits_spark.spark.sources import read_shards

        return read_shards(spark, paths)
    tables = (read_arrow(path, ReadOptions()) for path in paths)
    chosen = [t.select([n for n in t.column_names if n.lower() in EVENT_COLUMNS]) for t in tables]
    return pa.concat_tables(chosen, promote_options="permissive")
