"""What a cell of text means: a label, a number, or nothing."""

import datetime
import math
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from decimal import Decimal
from fnmatch import fnmatchcase
from string import ascii_lowercase
from typing import Any

import numpy as np

from hits_spark.checks.finding import Words
from hits_spark.checks.thresholds import SMALLEST_SHOWN
from hits_spark.tables.amounts import is_currency, split_amount

MOST_LEVELS = 20_000

_MARKS = (
    *("", "?", "NA", "N/A", "N/a", "NaN", "-NaN", "<NA>"),  # R and pandas
    *("Null", "(null)", "[null]", "<null>", "\\N"),  # databases
    *(".", "._", *(f".{letter}" for letter in ascii_lowercase)),  # SAS and Stata
    *("#N/A", "#NULL!", "#DIV/0!", "#VALUE!", "#REF!", "#NAME?", "#NUM!", "#SPILL!"),  # Excel
)
# As written above, or all in one case: `Na` is sodium, and `Nan` is a name.
MISSING = frozenset(form for mark in _MARKS for form in (mark, mark.lower(), mark.upper()))
MISSING |= {"NaT"}  # but NAT is a test, and a therapy

_TRUTH = {"true": "1", "false": "0"}
_NUMBER = re.compile(r"[+-]?(\d{1,400}(\.\d*)?|\.\d+)(e[+-]?\d+)?", re.ASCII)
_WHOLE = re.compile(r"([+-]?\d{1,400})(\.0*)?", re.ASCII)
_MOMENT = re.compile(r"\d{4}-\d\d-\d\d[ t]\d\d:\d\d[\d:.+z-]*", re.ASCII | re.IGNORECASE)


def label_of(value: Any) -> str:
    """The text of a value, the same whatever type holds it: 2, 2.0 and Decimal("2.00") are "2"."""
    if isinstance(value, bool | np.bool_):
        return str(bool(value)).lower()
    if isinstance(value, float | np.floating):
        return str(int(value)) if float(value).is_integer() else repr(float(str(value)))
    if isinstance(value, Decimal):
        return numeric_label(f"{value:f}")
    if isinstance(value, datetime.datetime | np.datetime64):
        return _moment_label(str(value))
    return str(value).strip()


def numeric_label(text: str) -> str:
    """`label_of` a number or a timestamp that an engine has written out, as 1.0E7 for instance."""
    if whole := _WHOLE.fullmatch(text):
        return str(int(whole[1]))
    try:
        return label_of(float(text))
    except ValueError:
        return _moment_label(text)


def _moment_label(text: str) -> str:
    """In UTC if it has a zone, and with no more of the time of day than is not zero."""
    try:
        moment = datetime.datetime.fromisoformat(text.upper())
        if moment.tzinfo is not None:
            moment = moment.astimezone(datetime.UTC).replace(tzinfo=None)
    except (ValueError, OverflowError):
        return text
    return str(moment).rstrip("0") if moment.microsecond else str(moment).removesuffix(" 00:00:00")


def loose(text: str) -> str:
    """Equal for texts that differ only in case, in spacing, or in how an accent is stored."""
    return unicodedata.normalize("NFC", " ".join(text.casefold().split()))


def level_key(label: str) -> str:
    """As `loose`, with true for 1 and false for 0. It keeps the codes 250.1 and 250.10 apart."""
    folded = loose(label)
    return _TRUTH.get(folded, folded)


def value_key(label: str) -> str:
    """As `level_key`, but also equal for all spellings of one number or timestamp."""
    key = level_key(label)
    return numeric_label(key) if _NUMBER.fullmatch(key) or _MOMENT.fullmatch(key) else key


def is_missing(label: str) -> bool:
    return label in MISSING


def is_plain_number(label: str) -> bool:
    return _NUMBER.fullmatch(level_key(label)) is not None


def parse_number(label: str, unit: str = "") -> float:
    """NaN for a missing value, and infinity for text that is no number, or is in another `unit`.

    Where no unit is expected, a currency sign is still read: it does not change the scale.
    """
    key = level_key(label)
    if _NUMBER.fullmatch(key):
        return float(key)
    if key in MISSING or label in MISSING:
        return math.nan
    value, written = split_amount(label) or (math.inf, "")
    expected = loose(written) in ("", loose(unit)) or (not unit and is_currency(written))
    return value if expected else math.inf


def name_matches(pattern: str, name: str) -> bool:
    """Whether a column's name fits `pattern`, in which * is any text and ? any one character."""
    return fnmatchcase(loose(name), loose(pattern).replace("[", "[[]"))


@dataclass(frozen=True)
class LabelCounts:
    """Patients by label. It gives up beyond MOST_LEVELS, so it does not grow with the table."""

    counts: Mapping[str, int] | None

    @classmethod
    def of(cls, counts: Mapping[str, int]) -> "LabelCounts":
        return cls(counts if len(counts) <= MOST_LEVELS else None)

    def __add__(self, other: "LabelCounts") -> "LabelCounts":
        if self.counts is None or other.counts is None:
            return LabelCounts(None)
        return LabelCounts.of(Counter(self.counts) + Counter(other.counts))

    def describe(self) -> str:
        """For a message: the common labels, and only the number of the rare ones."""
        if self.counts is None:
            return f"more than {MOST_LEVELS:,} different values"
        common = Counter(self.counts).most_common(8)
        shown = [(label, count) for label, count in common if count >= SMALLEST_SHOWN]
        parts = [f"{{label{at}!r}} ({{rows{at}:count}} rows)" for at in range(len(shown))]
        if len(self.counts) > len(shown):
            parts.append(f"{len(self.counts) - len(shown):,} value(s) too rare to show")
        values: dict[str, Any] = {f"label{at}": label for at, (label, _) in enumerate(shown)}
        values |= {f"rows{at}": count for at, (_, count) in enumerate(shown)}
        return Words(", ".join(parts) or "no values", values)


def quoted(names: Iterable[str], most: int = 8) -> str:
    names = list(names)
    shown = ", ".join(map(repr, names[:most]))
    return shown if len(names) <= most else f"{shown} and {len(names) - most:,} more"
