"""One pass over the events, to a row for each subject with the times that the design turns on."""

from collections.abc import Iterator
from dataclasses import dataclass

from hits_spark.cohorts.code_sets import CodeSets, named_lists
from hits_spark.cohorts.database import Database, days
from hits_spark.cohorts.definition import Codes, Definition
from hits_spark.cohorts.event_tables import BIRTH, SEX

UNREADABLE = "events have a date that cannot be read"
# An event is counted under the first of these that applies.
FAULTS = {
    UNREADABLE: "unreadable",
    "events have no subject, and are ignored": "subject_id IS NULL",
    "events have no date, and are ignored": "time IS NULL AND NOT coalesce({is_sex}, false)",
    "events have no code, or concept 0, and are no feature": "code IS NULL",
    "events end before they start, and last no time": "end_time < time",
}


def as_number(time: str) -> str:
    """A date as yyyymmdd. The difference of two, over 10,000, is the completed years."""
    return f"(10000 * year({time}) + 100 * month({time}) + day({time}))"


@dataclass(frozen=True, eq=False)
class Timelines:
    """The index is each subject's first exposure, or else the time `at`, which is SQL."""

    sets: CodeSets
    definition: Definition
    at: str | None

    @property
    def db(self) -> Database:
        return self.sets.records.db

    def view(self) -> str:
        columns = [*self._general(), *self._history(), *self._afterwards(), *self._counts()]
        query = f"SELECT subject_id, {', '.join(columns)} FROM ({self._indexed()}) GROUP BY 1"
        return self.db.view("timelines", query)

    def _digest(self) -> str:
        """A subject's events that the design names, and one row that stands for all the others."""
        records, match = self.sets.records, self.sets.match
        personal = [records.death] if records.people else [records.death, BIRTH, *SEX]
        named = match(*named_lists(self.definition).values(), personal)
        details = ["code", "time"]
        details += ["value", "unit"] if self.definition.outcome_window else []
        details += [] if self.definition.stop_after is None else ["end_time"]
        tests = (test.format(is_sex=match(SEX)) for test in FAULTS.values())
        fault = " ".join(f"WHEN {test} THEN {at}" for at, test in enumerate(tests))
        return f"""
            SELECT subject_id, fault, {", ".join(f"named_{name} AS {name}" for name in details)},
                count(*) AS events, min(seen) AS first_seen, max(seen) AS last_seen
            FROM (
                SELECT subject_id, CASE {fault} END AS fault,
                    CASE WHEN named AND code = '{BIRTH}' THEN NULL ELSE time END AS seen,
                    {", ".join(f"CASE WHEN named THEN {n} END AS named_{n}" for n in details)}
                FROM (SELECT *, {named} AS named FROM {records.events}))
            GROUP BY subject_id, fault, {", ".join(f"named_{name}" for name in details)}"""

    def _indexed(self) -> str:
        arms = list(self.definition.arms.values())
        exposed = f"CASE WHEN {self.sets.match(*arms)} THEN time END"
        starts = [
            f"min(CASE WHEN {self.sets.match(codes)} THEN time END) OVER subject AS start_{arm}"
            for arm, codes in enumerate(arms)
        ]
        query = f"""
            SELECT *, {", ".join(starts)}, min({exposed}) OVER subject AS first_exposure,
                {self.at or f"min({exposed}) OVER subject"} AS index_time
            FROM ({self._digest()})
            WINDOW subject AS (PARTITION BY subject_id)"""
        return query if self.definition.stop_after is None else self._with_lapses(query)

    def _with_lapses(self, query: str) -> str:
        """Adds when the supply of the index treatment lapses, unless `renewal` comes by then."""
        is_own = " OR ".join(
            f"(start_{arm} = index_time AND {self.sets.match(codes)})"
            for arm, codes in enumerate(self.definition.arms.values())
        )
        grace = days(self.definition.stop_after or 0)
        return f"""
            SELECT *, max(greatest(time, end_time)) OVER doses + {grace} AS lapse,
                lead(time) OVER doses AS renewal
            FROM (SELECT *, ({is_own}) AND time IS NOT NULL AS is_own FROM ({query}))
            WINDOW doses AS (PARTITION BY subject_id, is_own ORDER BY time)"""

    def _first(self, codes: Codes, when: str = "true") -> str:
        return f"min(CASE WHEN {self.sets.match(codes)} AND {when} THEN time END)"

    def _general(self) -> Iterator[str]:
        starts = (f"start_{arm}" for arm in range(len(self.definition.arms)))
        yield from (f"min({name}) AS {name}" for name in ("index_time", "first_exposure", *starts))
        yield "min(first_seen) AS first_seen, max(last_seen) AS last_seen"
        yield f"{self._first((self.sets.records.death,))} AS death"
        if not self.sets.records.people:
            known = f"{self.sets.match(SEX)} AND coalesce(time < index_time, time IS NULL)"
            yield f"{as_number(self._first((BIRTH,), 'time < index_time'))} AS birth"
            yield f"min(CASE WHEN {known} THEN substr(code, instr(code, '//') + 2) END) AS sex"

    def _history(self) -> Iterator[str]:
        definition, before = self.definition, "time < index_time"
        if definition.history is not None:
            before += f" AND time >= index_time - {days(definition.history)}"
        for kind in ("requires", "excludes"):
            for at, codes in enumerate(getattr(definition, kind).values()):
                yield f"{self._first(codes, before)} IS NOT NULL AS {kind}_{at}"
        earlier = "time < index_time" if self.at else "time <= index_time"
        yield f"{self._first(definition.outcome, earlier)} IS NOT NULL AS had_outcome"

    def _afterwards(self) -> Iterator[str]:
        definition, after = self.definition, "time > index_time"
        yield f"{self._first(definition.outcome, after)} AS outcome_time"
        for at, codes in enumerate(definition.negative_controls.values()):
            yield f"{self._first(codes, after)} AS control_{at}"
        if definition.stop_after is not None:
            lapses = "is_own AND (renewal IS NULL OR renewal > lapse)"
            yield f"min(CASE WHEN {lapses} THEN lapse END) AS stop_time"

    def _counts(self) -> Iterator[str]:
        yield "sum(events) AS events"
        for at in range(len(FAULTS)):
            yield f"sum(CASE WHEN fault = {at} THEN events ELSE 0 END) AS fault_{at}"
        yield "sum(CASE WHEN fault IS NOT NULL AND code IS NOT NULL THEN events END) AS key_faults"
        for at, codes in enumerate(named_lists(self.definition).values()):
            yield f"max(CASE WHEN {self.sets.match(codes)} THEN 1 ELSE 0 END) AS matches_{at}"
