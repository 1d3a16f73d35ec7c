"""The tables of the OMOP common data model, versions 5.3 and 5.4."""

from collections.abc import Callable, Mapping
from typing import Any

from hits_spark.cohorts.database import Database, Loaded, Storage
from hits_spark.cohorts.event_tables import Records
from hits_spark.errors import HITSError

DEATH = "death"
_MALE, _FEMALE = 8507, 8532
# Each table of events, with its concept, its date, and the end of an exposure.
_EVENTS = {
    "condition_occurrence": ("condition_concept_id", "condition_start_date", ""),
    "drug_exposure": ("drug_concept_id", "drug_exposure_start_date", "drug_exposure_end_date"),
    "drug_era": ("drug_concept_id", "drug_era_start_date", "drug_era_end_date"),
    "procedure_occurrence": ("procedure_concept_id", "procedure_date", ""),
    "device_exposure": (
        "device_concept_id",
        "device_exposure_start_date",
        "device_exposure_end_date",
    ),
    "measurement": ("measurement_concept_id", "measurement_date", ""),
    "observation": ("observation_concept_id", "observation_date", ""),
    "visit_occurrence": ("visit_concept_id", "visit_start_date", ""),
    "death": ("", "death_date", ""),
}
TABLES = (*_EVENTS, "person", "observation_period", "concept", "concept_ancestor")


def omop_records(db: Database, frames: Mapping[str, Any]) -> Records:
    """`frames` are by table, in lower case."""
    if "person" not in frames or not frames.keys() & _EVENTS:
        raise HITSError(f"OMOP records need the table person, and one of {', '.join(_EVENTS)}.")

    def table(name: str, *needed: str, optional: tuple[str, ...] = ()) -> Loaded:
        return Loaded.of(
            db, f"The table {name}", frames[name], list(filter(None, needed)), optional
        )

    details = ("month_of_birth", "day_of_birth", "gender_concept_id")
    person = table("person", "person_id", "year_of_birth", optional=details)
    # Every table's ids are read as those of `person` are, or they would not match.
    subject = Loaded.label if person.types["person_id"] is Storage.TEXT else Loaded.whole
    parts = []
    for name, (concept, start, end) in _EVENTS.items():
        if name in frames:
            more = ("value_as_number", "unit_concept_id") if name == "measurement" else (end,)
            events = table(name, "person_id", concept, start, optional=more)
            parts.append(_events(events, subject, concept, start, end))
    people = db.view("people", _people(person, subject))
    periods = names = ancestry = None
    if "observation_period" in frames:
        first, last = (f"observation_period_{edge}_date" for edge in ("start", "end"))
        spans = table("observation_period", "person_id", first, last)
        query = f"""
            SELECT {subject(spans, "person_id")} AS subject_id,
                {spans.day(first)} AS first_day, {spans.day(last)} AS last_day
            FROM {spans.view}"""
        periods = db.view("periods", query)
    if "concept" in frames:
        concepts = table("concept", "concept_id", "concept_name")
        query = f"SELECT {_code(concepts, 'concept_id')} AS code, concept_name AS name"
        names = db.view("names", f"{query} FROM {concepts.view}")
    if "concept_ancestor" in frames:
        above, below = "ancestor_concept_id", "descendant_concept_id"
        links = table("concept_ancestor", above, below, optional=("min_levels_of_separation",))
        query = f"""
            SELECT {_code(links, above)} AS ancestor, {_code(links, below)} AS code,
                coalesce({links.whole("min_levels_of_separation")}, 1) AS levels
            FROM {links.view}"""
        ancestry = db.view("ancestry", query)
    return Records(
        db,
        db.view("events", " UNION ALL ".join(parts)),
        has_values="measurement" in frames,
        death=DEATH,
        people=people,
        periods=periods,
        ancestry=ancestry,
        names=names,
        concepts=True,
        problems=_problems(db, people, periods),
    )


def _code(table: Loaded, column: str) -> str:
    """Concept 0 stands for a code that could not be mapped."""
    return f"CAST(nullif({table.whole(column)}, 0) AS STRING)"


def _events(
    table: Loaded, subject: Callable[[Loaded, str], str], concept: str, start: str, end: str
) -> str:
    return f"""
        SELECT {subject(table, "person_id")} AS subject_id,
            {table.day(start)} AS time,
            {table.day(end)} AS end_time,
            {_code(table, concept) if concept else repr(DEATH)} AS code,
            {table.number("value_as_number")} AS value,
            {_code(table, "unit_concept_id")} AS unit,
            {table.is_unreadable(start, end)} AS unreadable
        FROM {table.view}"""


def _people(person: Loaded, subject: Callable[[Loaded, str], str]) -> str:
    """A birthday is held as yyyymmdd. An unknown month or day is the first."""
    year, month, day = (person.whole(f"{part}_of_birth") for part in ("year", "month", "day"))
    birth = f"10000 * nullif({year}, 0) + 100 * coalesce({month}, 1) + coalesce({day}, 1)"
    gender = person.whole("gender_concept_id")
    return f"""
        SELECT {subject(person, "person_id")} AS subject_id,
            min({birth}) AS birth,
            min(CASE {gender} WHEN {_MALE} THEN 'M' WHEN {_FEMALE} THEN 'F' END) AS sex,
            count(*) AS copies
        FROM {person.view}
        GROUP BY 1"""


def _problems(db: Database, people: str, periods: str | None) -> dict[str, int]:
    counts = {"people are listed twice in person, and enter once": f"{people} WHERE copies > 1"}
    if periods:
        counts |= {
            "observation periods have a missing, unreadable or reversed date, and are ignored": (
                f"{periods} WHERE NOT coalesce(first_day <= last_day, false)"
            ),
            "observation periods are of people who are not in person": (
                f"{periods} o LEFT JOIN {people} p USING (subject_id) WHERE p.copies IS NULL"
            ),
        }
    columns = (f"(SELECT count(*) FROM {rows}) AS n{at}" for at, rows in enumerate(counts.values()))
    return dict(zip(counts, db.rows(f"SELECT {', '.join(columns)}")[0].values(), strict=True))
