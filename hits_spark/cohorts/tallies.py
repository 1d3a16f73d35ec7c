"""Count who remains after each step, and what is wrong with the records."""

import warnings
from dataclasses import dataclass
from typing import Any

from hits_spark.checks.thresholds import SMALLEST_SHOWN
from hits_spark.cohorts.code_sets import named_lists
from hits_spark.cohorts.entry import Entry
from hits_spark.cohorts.timelines import FAULTS, UNREADABLE
from hits_spark.display.disclosure import Counts
from hits_spark.errors import HITSError, HITSWarning

_MATERIAL = 0.2  # of the events


@dataclass(frozen=True, eq=False)
class Tallies:
    entry: Entry
    groups: list[dict[str, Any]]  # by arm, and by the number of steps passed

    @classmethod
    def of(cls, entry: Entry, entries: str) -> "Tallies":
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
            _warn(f"The records have faults that may change the cohort: {listed}.")
        emptied = [step for step, counts in self.remaining().items() if not counts[0]]
        if emptied:
            _warn(f"The cohort is empty: nobody remains after the step {emptied[0]!r}.")

    def _check_matches(self) -> None:
        sets, definition = self.entry.timelines.sets, self.entry.timelines.definition
        lists = named_lists(definition)
        unmatched = [name for at, name in enumerate(lists) if not self.total(f"matches_{at}")]
        for name, codes in lists.items():
            if unknown := [code for code in codes if code in sets.unlisted]:
                cause = f"The table concept has no {unknown[0]}, which is given for {name}"
                if name in unmatched:
                    raise HITSError(f"{cause}, and no event has it. Check the concept id.")
                _warn(f"{cause}.")
        advice = "A code must be written as in the records; a prefix ends in *."
        if sum(name.startswith("the arm ") for name in unmatched) == len(definition.arms):
            raise HITSError(f"No event has a code of any arm. {advice}")
        if unmatched:
            _warn(f"No event has a code of {', '.join(unmatched)}. {advice}")


def _warn(message: str) -> None:
    warnings.warn(message, HITSWarning, stacklevel=5)
