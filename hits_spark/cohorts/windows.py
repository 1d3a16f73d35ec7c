"""What the events say of each patient in a window: before the index, or after it."""

from dataclasses import dataclass

from hits_spark.cohorts.code_sets import CodeSets
from hits_spark.cohorts.database import days
from hits_spark.cohorts.definition import Definition
from hits_spark.cohorts.event_tables import BIRTH, SEX
from hits_spark.errors import HITSError

IN_UNIT = " in "


@dataclass(frozen=True, eq=False)
class Windows:
    """Each query gives at most one row for each subject in the view `entrants`."""

    sets: CodeSets
    definition: Definition
    entrants: str

    def _events(self, start: str, condition: str, *bounds: str) -> str:
        """From `start` on. The bounds are worked out once for each patient."""
        return f"""
            SELECT e.subject_id, code, time, value, unit, index_time
            FROM {self.sets.records.events} e
            JOIN (
                SELECT {", ".join(["subject_id", "index_time", *bounds])}, {start} AS window_start
                FROM {self.entrants}
            ) p ON e.subject_id = p.subject_id
            WHERE time >= window_start AND {condition}"""

    def _lookback(self) -> str:
        """The one source of every feature. It can hold no exposure, as the index is the first."""
        unwanted = self.sets.match([BIRTH, *SEX], self.definition.ignore)
        start = f"index_time - {days(self.definition.lookback[0])}"
        return self._events(start, f"time < index_time AND code IS NOT NULL AND NOT {unwanted}")

    def counts(self) -> str:
        """The maps of codes, `care_days`, and the number of `repeats` of a code at one time."""
        db, events = self.sets.records.db, f"SELECT *, true AS recorded FROM ({self._lookback()})"
        if self.definition.roll_up:
            events = self._with_ancestors(events)
        counted = {
            name: f"CASE WHEN time >= index_time - {days(length)} THEN code END"
            for name, length in self.definition.code_columns.items()
        } | {"codes": "code"}
        maps = ", ".join(f"{db.counted_map(code)} AS {name}" for name, code in counted.items())
        # Spark takes the hint, as lists that are gathered before the shuffle only add to it.
        return f"""
            SELECT subject_id, {maps},
                {db.count_distinct("CAST(time AS DATE)", "recorded")} AS care_days,
                count_if(recorded) - {db.count_distinct("time, code", "recorded")} AS repeats
            FROM (SELECT /*+ REPARTITION(subject_id) */ * FROM ({events}))
            GROUP BY subject_id"""

    def _with_ancestors(self, events: str) -> str:
        """Each event, and a copy that is not `recorded` for each ancestor of its code."""
        db, ancestry = self.sets.records.db, self.sets.records.ancestry
        if ancestry is None:
            raise HITSError("`roll_up` needs OMOP's concept_ancestor, or the parent_codes of MEDS.")
        related = f"levels BETWEEN 1 AND {self.definition.roll_up} AND ancestor != code"
        direct = db.view("direct", events)
        links = db.view("links", f"SELECT DISTINCT ancestor, code FROM {ancestry} WHERE {related}")
        return f"""
            SELECT subject_id, index_time, time, code, recorded FROM {direct}
            UNION ALL
            SELECT subject_id, index_time, time, ancestor, false
            FROM {direct} JOIN {links} USING (code)"""

    def latest_values(self) -> str:
        """A measurement in another unit is another measurement."""
        db = self.sets.records.db
        valued = f"""
            SELECT subject_id, time, value, code || coalesce('{IN_UNIT}' || unit, '') AS measure
            FROM ({self._lookback()}) WHERE value IS NOT NULL"""
        return f"""
            SELECT subject_id, {db.gathered_map("measure", "value")} AS latest,
                {db.gathered_map("measure", "1e0")} AS measured
            FROM ({_last_of(valued, "subject_id, measure")}) GROUP BY subject_id"""

    def outcome_value(self) -> str:
        """The last in the outcome's window, while the patient is at risk; and its `unit`."""
        first, last = self.definition.outcome_window
        within = f"""time > index_time AND time < window_end AND time <= risk_end
            AND value IS NOT NULL AND {self.sets.match(self.definition.outcome)}"""
        end = f"index_time + {days(last + 1)} AS window_end"
        measured = self._events(f"index_time + {days(first)}", within, "risk_end", end)
        return f"SELECT subject_id, value, unit FROM ({_last_of(measured, 'subject_id')})"


def _last_of(query: str, group: str) -> str:
    """Of values at the same time, the highest, so that the order of the rows does not matter."""
    rank = f"row_number() OVER (PARTITION BY {group} ORDER BY time DESC, value DESC)"
    return f"SELECT * FROM (SELECT *, {rank} AS recency FROM ({query})) WHERE recency = 1"
