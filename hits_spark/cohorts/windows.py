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
        db, windows = self.sets.records.db, self.definition.code_columns
        sums = [
            f"nullif(CAST(count_if(time >= index_time - {days(length)}) AS BIGINT), 0) AS {name}"
            for name, length in windows.items()
        ]
        sums[0] = "count(*) AS codes"
        by_code = f"""
            SELECT subject_id, code, {", ".join(sums)},
                count_if(last_time IS NULL OR last_time < date_trunc('day', time)) AS new_days,
                count_if(last_time = time AND last_code = code) AS repeats
            FROM (
                SELECT *, lag(time) OVER in_order AS last_time, lag(code) OVER in_order AS last_code
                FROM ({self._lookback()})
                WINDOW in_order AS (PARTITION BY subject_id ORDER BY time, code))
            GROUP BY subject_id, code"""
        if self.definition.roll_up:
            by_code = self._rolled_up(by_code)
        maps = ", ".join(f"{db.gathered_map('code', name)} AS {name}" for name in windows)
        return f"""
            SELECT subject_id, {maps}, sum(new_days) AS care_days, sum(repeats) AS repeats
            FROM ({by_code}) GROUP BY subject_id"""

    def _rolled_up(self, by_code: str) -> str:
        ancestry, windows = self.sets.records.ancestry, self.definition.code_columns
        if ancestry is None:
            raise HITSError("`roll_up` needs OMOP's concept_ancestor, or the parent_codes of MEDS.")
        related = f"levels BETWEEN 1 AND {self.definition.roll_up} AND ancestor != code"
        db, sums = self.sets.records.db, (f"CAST(sum({n}) AS BIGINT) AS {n}" for n in windows)
        direct = db.view("direct", by_code)
        links = db.view("links", f"SELECT DISTINCT ancestor, code FROM {ancestry} WHERE {related}")
        return f"""
            SELECT subject_id, code, {", ".join(sums)},
                sum(new_days) AS new_days, sum(repeats) AS repeats
            FROM (
                SELECT * FROM {direct}
                UNION ALL
                SELECT subject_id, ancestor, {", ".join(windows)}, 0, 0
                FROM {direct} JOIN {links} USING (code))
            GROUP BY subject_id, code"""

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
