"""Who enters the cohort, in which arm, what befalls them at risk, and how many each step loses."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from hits_spark.checks.catalog import CATALOG
from hits_spark.checks.finding import finding, warn
from hits_spark.checks.thresholds import SMALLEST_SHOWN
from hits_spark.cohorts.code_sets import named_lists
from hits_spark.cohorts.database import days, days_between
from hits_spark.cohorts.timelines import FAULTS, UNREADABLE, Timelines, as_number
from hits_spark.display.disclosure import Counts
from hits_spark.errors import HITSError

_MATERIAL = 0.2  # of the events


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


@dataclass(frozen=True, eq=False)
class Attrition:
    """Who remains after each step, and what is wrong with the records."""

    entry: Entry
    groups: list[dict[str, Any]]  # by arm, and by the number of steps passed

    @classmethod
    def of(cls, entry: Entry, entries: str) -> "Attrition":
        lists = named_lists(entry.timelines.definition)
        names = ["events", "key_faults", *(f"fault_{at}" for at in range(len(FAULTS)))]
        names += [f"matches_{at}" for at in range(len(lists))]
        sums = ", ".join(f"sum({name}) AS {name}" for name in names)
        unlisted = "NOT listed" if entry.timelines.sets.records.people else "false"
        query = f"""
            SELECT arm, passed, count(subject_id) AS subjects, count(age) AS age, count(sex) AS sex,
                count_if({unlisted} AND subject_id IS NOT NULL) AS unlisted, {sums}
            FROM {entries} GROUP BY arm, passed"""
        return cls(entry, entry.timelines.db.rows(query))

    def total(self, name: str, passed: int = 0, arm: int | None = None) -> int:
        groups = (g for g in self.groups if g["passed"] >= passed and arm in (None, g["arm"]))
        return sum(int(group[name] or 0) for group in groups)

    def remaining(self) -> dict[str, tuple[int, ...]]:
        timelines = self.entry.timelines
        arms = [None] if timelines.at else [None, *range(len(timelines.definition.arms))]
        return {
            step: tuple(self.total("subjects", passed, arm) for arm in arms)
            for passed, step in enumerate(["Have an event", *self.entry.steps()])
        }

    def faults(self) -> dict[str, int]:
        counts = {what: self.total(f"fault_{at}") for at, what in enumerate(FAULTS)}
        return counts | {"people have events, but are not in person": self.total("unlisted")}

    def check(self) -> None:
        faults, shown = self.faults(), Counts(SMALLEST_SHOWN)
        if count := faults[UNREADABLE]:
            raise HITSError(
                f"{shown(count)} {UNREADABLE}. Write dates as 2020-01-31 or 2020-01-31 08:30:00, "
                "or store them as dates."
            )
        if not self.entry.timelines.at:
            self._check_matches()
        if self.total("key_faults") or sum(faults.values()) > _MATERIAL * self.total("events"):
            listed = "; ".join(f"{shown(n)} {what}" for what, n in faults.items() if n)
            warn(finding("faulty-records", faults=listed))
        emptied = [step for step, counts in self.remaining().items() if not counts[0]]
        if emptied:
            warn(finding("empty-cohort", step=emptied[0]))

    def _check_matches(self) -> None:
        sets, definition = self.entry.timelines.sets, self.entry.timelines.definition
        lists = named_lists(definition)
        unmatched = [name for at, name in enumerate(lists) if not self.total(f"matches_{at}")]
        for name, codes in lists.items():
            if unknown := [code for code in codes if code in sets.unlisted]:
                cause = f"The table concept has no {unknown[0]}, which is given for {name}"
                if name in unmatched:
                    raise HITSError(f"{cause}, and no event has it. Check the concept id.")
                warn(finding("unknown-concept", concept=unknown[0], name=name))
        advice = CATALOG["unmatched-codes"].cure
        if sum(name.startswith("the arm ") for name in unmatched) == len(definition.arms):
            raise HITSError(f"No event has a code of any arm. {advice}")
        if unmatched:
            warn(finding("unmatched-codes", names=", ".join(unmatched)))
