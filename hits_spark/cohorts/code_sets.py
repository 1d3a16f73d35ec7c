"""Which events a list of codes stands for."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass

from hits_spark.cohorts.definition import Codes, Definition
from hits_spark.cohorts.event_tables import Records
from hits_spark.errors import HITSError


def named_lists(definition: Definition) -> dict[str, Codes]:
    """Each list of codes that picks patients or outcomes, under the words for it."""
    kinds = {
        "the arm": definition.arms,
        "the required": definition.requires,
        "the excluding": definition.excludes,
        "the negative control": definition.negative_controls,
    }
    lists = {f"{kind} {n!r}": codes for kind, named in kinds.items() for n, codes in named.items()}
    return lists | {"the outcome": definition.outcome}


@dataclass(frozen=True, eq=False)
class CodeSets:
    records: Records
    descendants: dict[str, list[str]]
    unlisted: set[str]  # concepts that the vocabulary lacks

    @classmethod
    def of(cls, records: Records, definition: Definition) -> "CodeSets":
        db, descendants = records.db, defaultdict[str, list[str]](list)
        lists = [*named_lists(definition).values(), definition.ignore]
        given = {code for codes in lists for code in codes} - {records.death}
        if not (records.concepts and given):
            return cls(records, {}, set())
        if odd := sorted(code for code in given if not code.isdigit()):
            raise HITSError(f"OMOP's codes are concept ids, such as 1118084, and not {odd[0]!r}.")
        among = ", ".join(map(db.text, sorted(given)))
        if definition.descendants and records.ancestry:
            for row in db.rows(f"SELECT * FROM {records.ancestry} WHERE ancestor IN ({among})"):
                descendants[row["ancestor"]] += filter(None, [row["code"]])
        listed = given
        if records.names:
            rows = db.rows(f"SELECT code FROM {records.names} WHERE code IN ({among})")
            listed = {row["code"] for row in rows}
        return cls(records, dict(descendants), given - listed - set(descendants))

    def match(self, *lists: Iterable[str]) -> str:
        """SQL for whether `code` is in any of the lists."""
        db, codes = self.records.db, sorted({code for codes in lists for code in codes})
        whole = {code for code in codes if not code.endswith("*")}
        whole |= {below for code in codes for below in self.descendants.get(code, ())}
        tests = [db.starts_with("code", code[:-1]) for code in codes if code.endswith("*")]
        if whole:
            tests.append(f"code IN ({', '.join(map(db.text, sorted(whole)))})")
        return f"({' OR '.join(tests) or 'false'})"
