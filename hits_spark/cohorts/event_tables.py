"""Health records in one shape, whatever their source."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from hits_spark.cohorts.database import Database, Loaded, Storage
from hits_spark.errors import HITSError

BIRTH, DEATH, SEX = "MEDS_BIRTH", "MEDS_DEATH", ("GENDER//*", "SEX//*")
EVENT_COLUMNS = ("subject_id", "time", "code", "numeric_value", "end_time")


@dataclass(frozen=True, eq=False)
class Records:
    """The names of views, with the columns that are noted beside each."""

    db: Database
    events: str  # subject_id, time, end_time, code, value, unit, unreadable
    has_values: bool
    death: str = DEATH  # its code
    people: str | None = None  # subject_id, birth, sex; or else they are among the events
    periods: str | None = None  # subject_id, first_day, last_day
    ancestry: str | None = None  # ancestor, code, levels
    names: str | None = None  # code, name
    concepts: bool = False  # whether the codes are OMOP's, so that `names` lists them all
    problems: Mapping[str, int] = field(default_factory=dict)


def frame_records(db: Database, frame: Any, vocabulary: Any = None) -> Records:
    """From a frame of events. `vocabulary` is the table of codes in a MEDS folder."""
    table = Loaded.of(db, "The table of events", frame, EVENT_COLUMNS[:3], EVENT_COLUMNS[3:])
    if table.types["time"] is Storage.FRACTION:
        raise HITSError("The events' `time` must hold dates or timestamps, and not numbers.")
    is_text = table.types["subject_id"] is Storage.TEXT
    events = f"""
        SELECT {table.label("subject_id") if is_text else "subject_id"} AS subject_id,
            {table.time("time")} AS time,
            {table.time("end_time")} AS end_time,
            {table.label("code")} AS code,
            {table.number("numeric_value")} AS value,
            CAST(NULL AS STRING) AS unit,
            {table.is_unreadable("time", "end_time")} AS unreadable
        FROM {table.view}"""
    names = ancestry = None
    if vocabulary is not None:
        names, ancestry = _vocabulary(db, vocabulary)
    has_values = "numeric_value" in table.types
    return Records(db, db.view("events", events), has_values, names=names, ancestry=ancestry)


def _vocabulary(db: Database, frame: Any) -> tuple[str | None, str | None]:
    codes = Loaded.of(
        db, "metadata/codes.parquet", frame, ["code"], ["description", "parent_codes"]
    )
    names = ancestry = None
    if "description" in codes.types:
        names = db.view("names", f"SELECT code, description AS name FROM {codes.view}")
    if "parent_codes" in codes.types:
        parents = f"SELECT {db.each('parent_codes')} AS ancestor, code, 1 AS levels"
        ancestry = db.view("ancestry", f"{parents} FROM {codes.view}")
    return names, ancestry
