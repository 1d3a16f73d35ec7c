"""Who enters the cohort, in which arm, and what befalls them while they are at risk."""

from collections.abc import Iterator
from dataclasses import dataclass

from hits_spark.cohorts.database import days, days_between
from hits_spark.cohorts.timelines import Timelines, as_number


@dataclass(frozen=True, eq=False)
class Entry:
    timelines: Timelines

    def steps(self) -> dict[str, str]:
        """What a patient must satisfy, in order, under the words for it."""
        return dict(self._steps())

    def _steps(self) -> Iterator[tuple[str, str]]:
        definition, at = self.timelines.definition, self.timelines.at
        if at:
            yield "Had started no treatment", "coalesce(first_exposure >= index_time, true)"
        else:
            yield "Started a treatment", "index_time IS NOT NULL"
            yield "Started only one at the index", "arm IS NOT NULL"
        if self.timelines.sets.records.people:
            yield "Listed in person", "listed"
        yield "Alive at the index", "coalesce(death >= index_time, true)"
        yield f"Observed {'in the lookback' if at else 'at the index'}", "period_start IS NOT NULL"
        washed_out = f"period_start <= index_time - {days(definition.washout)}"
        yield f"Observed for {definition.washout:,} days before", washed_out
        if definition.min_age is not None:
            yield f"Aged {definition.min_age} or over", f"age >= {definition.min_age}"
        if definition.max_age is not None:
            yield f"Aged {definition.max_age} or under", f"age <= {definition.max_age}"
        for position, name in enumerate(definition.requires):
            yield f"History of {name}", f"requires_{position}"
        for position, name in enumerate(definition.excludes):
            yield f"No history of {name}", f"NOT excludes_{position}"
        if not (definition.earlier_outcome or definition.outcome_window):
            yield "No earlier outcome", "NOT had_outcome"

    def view(self) -> str:
        """Every subject, with the number of steps that they `passed` and their `risk_end`."""
        tests = list(self.steps().values())
        failures = (f"WHEN NOT coalesce({test}, false) THEN {n}" for n, test in enumerate(tests))
        years = f"({as_number('index_time')} - birth) / 1e4"
        query = f"""
            SELECT *, CASE {" ".join(failures)} ELSE {len(tests)} END AS passed
            FROM (
                SELECT *, {self._arm()} AS arm, {self._risk_end()} AS risk_end,
                    CASE WHEN {years} >= 0 THEN CAST(floor({years}) AS DOUBLE) END AS age
                FROM ({self._observed()}))"""
        return self.timelines.db.view("entries", query, keep=True)

    def _observed(self) -> str:
        """Adds the person, and the observation period that holds the index."""
        records, timelines = self.timelines.sets.records, self.timelines.view()
        # Today is later than the records go, so it is enough to have been observed of late.
        grace = days(self.timelines.definition.lookback[0] if self.timelines.at else 0)

        def holds_index(first: str, last: str) -> str:
            return f"{first} <= index_time AND {last} >= index_time - {grace}"

        query = f"SELECT * FROM {timelines}"
        if records.people:
            query = f"""
                SELECT t.*, birth, sex, copies IS NOT NULL AS listed
                FROM {timelines} t LEFT JOIN {records.people} p ON t.subject_id = p.subject_id"""
        if not records.periods:
            start = f"CASE WHEN {holds_index('first_seen', 'last_seen')} THEN first_seen END"
            return f"SELECT *, {start} AS period_start, last_seen AS period_end FROM ({query})"
        return f"""
            SELECT * FROM (
                SELECT t.*, first_day AS period_start, last_day AS period_end,
                    row_number() OVER (
                        PARTITION BY t.subject_id ORDER BY last_day DESC, first_day) AS choice
                FROM ({query}) t LEFT JOIN {records.periods} p ON t.subject_id = p.subject_id
                    AND first_day <= last_day AND {holds_index("first_day", "last_day")})
            WHERE choice = 1"""

    def _arm(self) -> str:
        """Its position, or null for one who starts several at once."""
        if self.timelines.at:
            return "CAST(NULL AS INTEGER)"
        arms = range(len(self.timelines.definition.arms))
        starts = [f"WHEN start_{arm} = index_time THEN {arm}" for arm in arms]
        first, last = (f"CASE {' '.join(order)} END" for order in (starts, starts[::-1]))
        return f"CASE WHEN {first} = {last} THEN {first} END"

    def _risk_end(self) -> str:
        definition, ends = self.timelines.definition, ["period_end", "death"]
        if definition.stop_after is not None:
            ends.append("stop_time")
        if definition.stop_at_switch:
            ends += [f"nullif(start_{arm}, index_time)" for arm in range(len(definition.arms))]
        return f"least({', '.join(ends)})"

    def arm_name(self) -> str:
        names = map(self.timelines.db.text, self.timelines.definition.arms)
        return f"CASE arm {' '.join(f'WHEN {n} THEN {name}' for n, name in enumerate(names))} END"

    def event_columns(self) -> dict[str, str]:
        died = "WHEN death <= risk_end THEN 2" if self.timelines.definition.competing_death else ""
        event = f"CASE WHEN outcome_time <= risk_end THEN 1 {died} ELSE 0 END"
        time = self._days_to("least(outcome_time, risk_end)")
        return {"time": time, "event": f"CAST({event} AS BIGINT)"}

    def control_columns(self) -> dict[str, str]:
        """Their time at risk goes on after the study's own outcome."""
        times = {
            name: f"CASE WHEN control_{at} <= risk_end THEN {self._days_to(f'control_{at}')} END"
            for at, name in enumerate(self.timelines.definition.negative_controls)
        }
        if not times:
            return {}
        return {"controls": self.timelines.db.map_of(times), "follow_up": self._days_to("risk_end")}

    def _days_to(self, time: str) -> str:
        return days_between(self.timelines.db, "index_time", time)
