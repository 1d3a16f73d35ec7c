"""What a cell of text looks like, and the unit that a column of amounts is written in."""

import math
import re
from collections import Counter

import numpy as np

from hits_spark.tables.batch import Labels
from hits_spark.tables.labels import (
    LabelCounts,
    is_currency,
    is_plain_number,
    loose,
    parse_number,
    split_amount,
)

_NAMED = (
    r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)(uary|ruary|ch|il|e|y|ust|t|[a-z]*ber)?\.?"
)
_DAY, _MONTH, _YEAR = r"\d{1,2}(st|nd|rd|th)?", rf"(\d{{1,2}}|{_NAMED})", r"(1[89]|2[01]|99)\d\d"
_GAP, _CLOCK = r"[-/. ] ?", r"\d{1,2}:\d\d(:\d\d(\.\d+)?)?( ?[ap]m)?"
_DATES = (
    rf"\d{{4}}{_GAP}{_MONTH}{_GAP}{_DAY}",
    rf"({_DAY}( of)?{_GAP}{_MONTH}|{_MONTH}{_GAP}{_DAY}),?{_GAP}(\d{{4}}|\d\d)",
    rf"(\d{{1,2}}[- ]?)?{_NAMED}[-/ ,']{{0,2}}(\d{{4}}|\d\d?)|\d{{1,4}}[- ]?{_NAMED}(\d\d)?",
    rf"{_YEAR}[-/m](0[1-9]|1[0-2])|(0?[1-9]|1[0-2])[-/]{_YEAR}",
    rf"{_YEAR}[01]\d[0-3]\d(?=[ t_]\d)|{_YEAR}\u5e74\d\d?\u6708(\d\d?\u65e5)?",
)
_WEEKDAY = r"((mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?"
# The first that fits gives the shape.
_PATTERNS = {
    "padded": r"0\d+(\.\d*)?",
    "code": r"[a-z]\d{2,4}(\.\d{1,4})?",
    "limit": r"[<>\u2264\u2265]=?\s*[+-]?[\d.]+( ?[a-z%/]+)?",
    "date": rf"{_WEEKDAY}({'|'.join(_DATES)})((,? |[t:_]| at )\d.*)?|{_CLOCK}",
    "total": r"(.{0,40} )?(sub-?)?totals?:?|sum|mean|average",
}
_SHAPES = {shape: re.compile(pattern, re.IGNORECASE) for shape, pattern in _PATTERNS.items()}
_DECIMAL_COMMA = re.compile(r"[+-]?[\d. ]*,\d+( ?\D{1,10})?")
_NO_AMOUNT = "?"


def shape_of(label: str, unit: str = "") -> str:
    """One of `_PATTERNS`, "number", "amount" (in another unit), "comma" (as in 1,5) or "word"."""
    matched = next((shape for shape, pattern in _SHAPES.items() if pattern.fullmatch(label)), None)
    if matched:
        return matched
    if not math.isinf(parse_number(label, unit)):
        return "number"
    if split_amount(label):
        return "amount"
    return "comma" if _DECIMAL_COMMA.fullmatch(label) else "word"


def count_units(labels: Labels, filled: np.ndarray) -> LabelCounts:
    """Rows by their unit. It is "" for a bare number, and "?" for text that is no amount."""
    units = ["" if is_plain_number(label) else _unit_of(label) for label in labels.distinct]
    return Labels(units, labels.codes).counts(filled)


def _unit_of(label: str) -> str:
    amount = split_amount(label)
    return _NO_AMOUNT if amount is None or _SHAPES["date"].fullmatch(label) else amount[1]


def usual_unit(units: LabelCounts) -> str | None:
    """The unit of a column of amounts. A few cells with a unit do not speak for bare numbers."""
    counts = Counter(units.counts)
    words, bare = counts.pop(_NO_AMOUNT, 0), counts.pop("", 0)
    if not counts or words > bare + counts.total():
        return None
    folded = Counter[str]()
    for unit, rows in counts.items():
        folded[loose(unit)] += rows
    unit = min(counts, key=lambda each: (-folded[loose(each)], -counts[each], each))
    return unit if is_currency(unit) or 2 * folded[loose(unit)] >= bare else None
