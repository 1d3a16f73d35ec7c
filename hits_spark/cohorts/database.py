"""A cohort is defined once, in SQL. This is all that the two engines spell differently."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from enum import Enum, auto
from typing import Any, Protocol

from hits_spark.errors import HITSError

_ISO = "^[0-9]{4}-[0-9]{2}-[0-9]{2}([ T][0-9]{2}:[0-9]{2}:[0-9]{2}([.][0-9]{1,6})?)?"
_WITHOUT_SECONDS = "^[0-9]{4}-[0-9]{2}-[0-9]{2}[ T][0-9]{2}:[0-9]{2}$"


class Storage(Enum):
    INTEGER = auto()
    FRACTION = auto()
    TIMESTAMP = auto()
    DATE = auto()
    TEXT = auto()


class Database(Protocol):
    timestamp: str
    """The type of a time with no zone."""

    def load(self, frame: Any, columns: Mapping[str, str]) -> tuple[str, dict[str, Storage]]:
        """A view of some of a frame's columns, under the keys of `columns`; and their types."""

    def view(self, name: str, query: str, *, keep: bool = False) -> str:
        """The name by which to select from `query`. With `keep`, it is computed only once."""

    def rows(self, query: str) -> list[dict[str, Any]]:
        """Only for totals and for the vocabulary: never for events or patients."""

    def frame(self, query: str) -> Any:
        """A frame of the engine's own kind."""

    def text(self, value: str) -> str:
        """A literal."""

    def starts_with(self, text: str, prefix: str) -> str: ...

    def microseconds(self, start: str, end: str) -> str: ...

    def gathered_map(self, key: str, value: str) -> str:
        """An aggregate: a map, in the order of its keys, of the rows whose value is not null."""

    def counted_map(self, key: str) -> str:
        """An aggregate: a map, in the order of its keys, of how often each occurs."""

    def count_distinct(self, columns: str, where: str) -> str:
        """An aggregate, which must not cost a shuffle of its own."""

    def map_of(self, values: Mapping[str, str]) -> str:
        """A map of those `values` that are not null."""

    def or_empty(self, map: str, type: str) -> str: ...

    def each(self, array: str) -> str:
        """A column with a row for each element."""


def days_between(db: Database, start: str, end: str) -> str:
    return f"CAST({db.microseconds(start, end)} AS DOUBLE) / 864e8"


def days(count: int) -> str:
    return f"INTERVAL '{count}' DAY"


@dataclass(frozen=True)
class Loaded:
    """A source's table, with SQL that reads its columns alike on both engines."""

    db: Database
    view: str
    types: Mapping[str, Storage]

    @classmethod
    def of(
        cls,
        db: Database,
        what: str,
        frame: Any,
        needed: Sequence[str],
        optional: Iterable[str] = (),
    ) -> "Loaded":
        names = getattr(frame, "column_names", None) or list(frame.columns)
        spelt = {str(name).strip().lower(): name for name in names}
        if absent := [name for name in needed if name not in spelt]:
            raise HITSError(f"{what} has no column `{absent[0]}`. It needs {', '.join(needed)}.")
        wanted = {name: spelt[name] for name in (*needed, *optional) if name in spelt}
        return cls(db, *db.load(frame, wanted))

    def label(self, column: str) -> str:
        """As text, with 7.0 as 7."""
        text = f"CAST({column} AS STRING)"
        if self.types[column] is Storage.FRACTION:
            whole = f"TRY_CAST({column} AS BIGINT)"
            return f"CASE WHEN {column} = {whole} THEN CAST({whole} AS STRING) ELSE {text} END"
        return f"nullif(trim({text}), '')"

    def whole(self, column: str) -> str:
        if column not in self.types:
            return "CAST(NULL AS BIGINT)"
        value = column if self.types[column] is Storage.INTEGER else self.number(column)
        return f"TRY_CAST({value} AS BIGINT)"

    def number(self, column: str) -> str:
        """Null unless it is finite."""
        if column not in self.types:
            return "CAST(NULL AS DOUBLE)"
        value = f"TRY_CAST({column} AS DOUBLE)"
        return f"CASE WHEN abs({value}) < 1e308 THEN {value} END"

    def time(self, column: str) -> str:
        """Text must be as 2020-01-31, 20200131 or 2020-01-31 08:30:00, since 01/02 is unclear."""
        if column not in self.types:
            return f"CAST(NULL AS {self.db.timestamp})"
        if self.types[column] is Storage.TIMESTAMP:
            return column
        if self.types[column] is Storage.DATE:
            return f"CAST({column} AS {self.db.timestamp})"
        text = self.label(column)
        dashed = f"concat_ws('-', substr({text}, 1, 4), substr({text}, 5, 2), substr({text}, 7))"
        completed = f"""CASE
            WHEN length({text}) = 8 THEN {dashed}
            WHEN regexp_extract({text}, '{_WITHOUT_SECONDS}', 0) != '' THEN {text} || ':00'
            ELSE {text} END"""
        return f"TRY_CAST(regexp_extract({completed}, '{_ISO}', 0) AS {self.db.timestamp})"

    def day(self, column: str) -> str:
        """At midnight, with no zone."""
        value = column if self.types.get(column) is Storage.DATE else self.time(column)
        return f"CAST(CAST({value} AS DATE) AS {self.db.timestamp})"

    def is_unreadable(self, *columns: str) -> str:
        """Whether a time is present, and yet no time."""
        typed = (None, Storage.TIMESTAMP, Storage.DATE)
        tests = [
            f"({self.label(column)} IS NOT NULL AND {self.time(column)} IS NULL)"
            for column in columns
            if self.types.get(column) not in typed
        ]
        return " OR ".join(tests) or "false"
