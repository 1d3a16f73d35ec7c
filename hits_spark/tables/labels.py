"""What a cell of text means: a label, a number, or nothing."""

import math
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from hits_spark.display.disclosure import SMALLEST_SHOWN

MOST_LEVELS = 20_000

_MISSING = {"", "na", "n/a", "nan", "null", "?"}
_TRUTH = {"true": "1", "false": "0"}
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?", re.ASCII)
_INTEGER = re.compile(r"[+-]?\d+", re.ASCII)


def label_of(value: Any) -> str:
    """The text of a value, the same whether 1 came as an integer or as a float."""
    if isinstance(value, bool | np.bool_):
        return str(bool(value)).lower()
    if isinstance(value, float | np.floating):
        return str(int(value)) if float(value).is_integer() else repr(float(str(value)))
    return str(value).strip()


def numeric_label(text: str) -> str:
    """`label_of` a number that has been written out, as 1.0E7 for instance."""
    return str(int(text)) if text.isdigit() or _INTEGER.fullmatch(text) else label_of(float(text))


def loose(text: str) -> str:
    """Equal for texts that differ only in case, in spacing, or in how an accent is stored."""
    return unicodedata.normalize("NFC", " ".join(text.casefold().split()))


def level_key(label: str) -> str:
    """As `loose`, with true for 1 and false for 0. It keeps the codes 250.1 and 250.10 apart."""
    folded = loose(label)
    return _TRUTH.get(folded, folded)


def value_key(label: str) -> str:
    """As `level_key`, but also equal for all spellings of one number."""
    key = level_key(label)
    return numeric_label(key) if _NUMBER.fullmatch(key) else key


def is_missing(label: str) -> bool:
    return label.casefold() in _MISSING


def parse_number(label: str) -> float:
    """NaN for a missing value, and infinity for text that is no number."""
    key = level_key(label)
    if _NUMBER.fullmatch(key):
        return float(key)
    return math.nan if key in _MISSING else math.inf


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
        parts = [
            f"{label!r} ({count:,} rows)" for label, count in common if count >= SMALLEST_SHOWN
        ]
        if len(self.counts) > len(parts):
            parts.append(f"{len(self.counts) - len(parts):,} value(s) too rare to show")
        return ", ".join(parts) or "no values"


def quoted(names: Iterable[str], most: int = 8) -> str:
    names = list(names)
    shown = ", ".join(map(repr, names[:most]))
    return shown if len(names) <= most else f"{shown} and {len(names) - most:,} more"
