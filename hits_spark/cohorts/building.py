"""Build a cohort of new users from dated events."""

import datetime
from typing import Any

from hits_spark.cohorts.built import BuiltCohort, Recruitment
from hits_spark.cohorts.code_sets import CodeSets
from hits_spark.cohorts.definition import Definition
from hits_spark.cohorts.entry import Attrition, Entry
from hits_spark.cohorts.event_tables import Records
from hits_spark.cohorts.opening import open_records
from hits_spark.cohorts.timelines import Timelines
from hits_spark.cohorts.windows import IN_UNIT, Windows
from hits_spark.errors import HITSError
from hits_spark.files.options import DETECT
from hits_spark.options.docstrings import documented
from hits_spark.options.output_columns import COHORT_COLUMNS

_WHERE_FROM: dict[str, Any] = {
    "source": "an OMOP or MEDS folder, `table:SCHEMA`, OMOP frames by table name, or a frame or "
    "file of subject_id, time, code and perhaps numeric_value and end_time",
    "spark": "a session that is to read a path or a schema (default: read it in process)",
}


@documented(COHORT_COLUMNS, takes=[Definition], **_WHERE_FROM)
def build_cohort(source: Any, *, spark: Any = None, **definition: Any) -> BuiltCohort:
    """A row for each new user of one of the `arms`, with features from before their first dose.

    >>> built = build_cohort(events, arms={"a": ["A"], "b": ["B*"]}, outcome=["bleed"], washout=365)
    >>> model = HITS(**built.study(horizon=365), event_is="bad").fit(built)
    """
    checked = Definition.of(definition)
    return build(open_records(source, spark, DETECT), checked)


@documented(
    **_WHERE_FROM,
    model="one that was fitted on a built cohort; or that cohort",
    at="the date or time that stands for the index",
)
def untreated_patients(source: Any, model: Any, *, at: Any, spark: Any = None) -> BuiltCohort:
    """Those who could enter the cohort of `model` at a given time, with the same features."""
    return build(open_records(source, spark, DETECT), definition_of(model), at)


def definition_of(model: Any) -> Definition:
    if getattr(model, "recruitment", None) is None:
        raise HITSError(
            "This model holds no definition of a cohort. Fit it on the whole result of "
            "`build_cohort`, or with a `cohort` section."
        )
    return model.recruitment.definition


def build(records: Records, definition: Definition, at: Any = None) -> BuiltCohort:
    db, sets = records.db, CodeSets.of(records, definition)
    if definition.outcome_window and not records.has_values and at is None:
        raise HITSError("`outcome_window` needs numeric_value, or OMOP's table measurement.")
    index = None if at is None else f"CAST('{_moment(at)}' AS {db.timestamp})"
    entry = Entry(Timelines(sets, definition, index))
    entries, steps = entry.view(), len(entry.steps())
    attrition = Attrition.of(entry, entries)
    attrition.check()

    entrants = f"SELECT * FROM {entries} WHERE passed = {steps} AND subject_id IS NOT NULL"
    windows = Windows(sets, definition, db.view("entrants", entrants))
    # A model needs its columns, though nobody to be scored has a known age or sex.
    personal = [name for name in ("age", "sex") if index or attrition.total(name, steps)]
    patients, columns = _patients(entry, windows, personal)
    problems = {**records.problems, **attrition.faults(), **_check_patients(records, patients)}
    names, unnamed = _code_names(records, patients, columns)
    if records.concepts:
        problems["codes of the features are not in concept, and have no name"] = unnamed
    present = {what: int(count) for what, count in problems.items() if count}
    frame = db.frame(f"SELECT {', '.join(columns)} FROM {patients}")
    return BuiltCohort(frame, names, Recruitment(definition, attrition.remaining(), present))


def _moment(at: Any) -> str:
    try:
        return str(datetime.datetime.fromisoformat(str(at)).replace(tzinfo=None))
    except ValueError:
        raise HITSError(f"`at` must be a date such as 2025-01-31, not {at!r}.") from None


def _patients(entry: Entry, windows: Windows, personal: list[str]) -> tuple[str, list[str]]:
    """A view, and those of its columns that are the user's."""
    records, definition, studied = windows.sets.records, windows.definition, not entry.timelines.at
    db, joined, unit = records.db, [windows.counts()], "CAST(NULL AS STRING)"
    columns = {"subject_id": "subject_id"} | ({"arm": entry.arm_name()} if studied else {})
    columns["index_time"] = "index_time"
    if studied and definition.outcome_window:
        joined.append(windows.outcome_value())
        columns["value"], unit = "value", "unit"
    elif studied:
        columns |= entry.event_columns()
    columns |= {name: name for name in personal}
    columns["year"] = "CAST(year(index_time) AS BIGINT)"
    columns["care_days"] = "CAST(coalesce(care_days, 0) AS BIGINT)"
    columns |= {name: db.or_empty(name, "BIGINT") for name in definition.code_columns}
    if definition.measurements and records.has_values:
        joined.append(windows.latest_values())
        columns |= {name: db.or_empty(name, "DOUBLE") for name in ("latest", "measured")}
    columns |= entry.control_columns() if studied else {}
    joins = (f"LEFT JOIN ({part}) w{at} USING (subject_id)" for at, part in enumerate(joined))
    query = f"""
        SELECT {", ".join(f"{sql} AS {name}" for name, sql in columns.items())},
            repeats, {unit} AS outcome_unit
        FROM {windows.entrants} {" ".join(joins)}"""
    return db.view("patients", query, keep=True), list(columns)


def _check_patients(records: Records, patients: str) -> dict[str, int]:
    totals = "sum(repeats) AS repeats, min(outcome_unit) AS one, max(outcome_unit) AS other"
    (row,) = records.db.rows(f"SELECT {totals} FROM {patients}")
    if row["one"] != row["other"]:
        raise HITSError(
            f"The outcome is measured in different units, such as the concepts {row['one']} and "
            f"{row['other']}. Convert the table measurement to one."
        )
    return {"events in a lookback repeat a code at the same time, and each counts": row["repeats"]}


def _code_names(records: Records, patients: str, columns: list[str]) -> tuple[dict[str, str], int]:
    """Of the features' codes; and how many have none."""
    if records.names is None:
        return {}, 0
    db = records.db
    keys = " UNION ".join(
        f"SELECT DISTINCT code FROM (SELECT {db.each(f'map_keys({name})')} AS code FROM {patients})"
        for name in ("codes", "latest")
        if name in columns
    )
    query = f"""
        SELECT used.code, min(name) AS name
        FROM ({keys}) used LEFT JOIN {records.names} known ON used.code = known.code
        GROUP BY used.code ORDER BY 1"""
    named = {row["code"]: row["name"] for row in db.rows(query)}
    unnamed = sum(name is None and IN_UNIT not in code for code, name in named.items())
    for key in named:
        code, _, unit = key.partition(IN_UNIT)
        if records.concepts and unit and named.get(code):
            named[key] = f"{named[code]} (unit {unit})"
    return {code: str(name) for code, name in named.items() if name}, unnamed
