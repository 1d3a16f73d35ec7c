"""What a column's cells look like, whether it is what its type suggests, and what to do if not."""

import math
import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import pandas as pd

from hits_spark.checks.catalog import CATALOG
from hits_spark.checks.finding import Finding, Words, finding, spelt
from hits_spark.checks.thresholds import SMALLEST_SHOWN
from hits_spark.core.aggregates.cohort import Totals
from hits_spark.core.arrays import Array
from hits_spark.features.encoding_options import EncodingOptions
from hits_spark.features.problems import Problems
from hits_spark.features.samples import Extent, IdSample
from hits_spark.tables.batch import Labels
from hits_spark.tables.labels import (
    MOST_LEVELS,
    LabelCounts,
    is_currency,
    is_plain_number,
    loose,
    parse_number,
    split_amount,
)

_MOST_LEVELS_UNASKED = 20  # of a column that holds numbers too


@dataclass(frozen=True)
class Vetting:
    rules: EncodingOptions
    profile: Totals
    problems: Problems
    dropped: dict[str, str]

    def set_aside(self, name: str, reason: str, code: str = "unusable-column") -> None:
        self.dropped[name] = reason
        if self.rules.features is None:
            self.problems.warnings.append(finding(code, column=name, reason=reason))
        else:
            cure = Words(
                CATALOG[code].cure.replace("`exclude` it", "take it out of `features`"), {}
            )
            self.problems.errors.append(f"Cannot use {name!r}: {reason}. {spelt(cure)}")

    def measures(self, name: str, missing: float) -> bool:
        """Whether to use a column of numbers."""
        rules, patients = self.rules, self.profile["profiled"]
        if missing == patients:
            self.problems.warnings.append(finding("empty-column", column=name))
        if name in rules.numeric or name in rules.log or name in rules.log1p:
            return True
        seems = apparent_content(name, self.profile, patients, patients - missing)
        if seems == "rows" and rules.features is None:
            self.set_aside(name, "it numbers the rows", "row-numbers")
            return False
        if seems is not None:
            self.problems.warnings.append(finding(f"{seems}-as-numbers", column=name))
        return True

    def reading_of(self, name: str) -> str | None:
        """Whether a column of text holds "numbers" or "levels", or is of no use."""
        shapes, counts = self.profile["shapes", name], self.profile["levels", name].counts
        filled, distinct = shapes.total(), MOST_LEVELS if counts is None else len(counts)
        like_id = counts is None or distinct > max(10, filled / 2)
        if not filled:
            self.problems.warnings.append(finding("empty-column", column=name))
        if 0 < shapes["total"] < SMALLEST_SHOWN:
            self.problems.warnings.append(finding("totals-word", rows=shapes["total"], column=name))
        if 2 * shapes["date"] > filled:
            self.set_aside(
                name,
                "it holds dates",
            )
            return None
        codes = shapes["code"] + shapes["padded"]
        strays = filled - shapes["number"] - shapes["limit"] - codes
        if shapes["number"] and not codes and strays <= max(1, 0.05 * filled):
            return "numbers"
        if not (like_id and shapes["padded"]) and (mixture := self._mixture(name, distinct)):
            if distinct > _MOST_LEVELS_UNASKED:
                self.problems.errors.append(mixture)
                return None
            if shapes["comma"] and isinstance(mixture, Finding):
                self.problems.warnings.append(mixture)
        if like_id:
            reason = "nearly every row has its own value, like an id"
            self.set_aside(name, reason, "id-like-column")
            return None
        return "levels"

    def _mixture(self, name: str, distinct: int) -> str | None:
        """Why a column that is largely numbers cannot be read as numbers."""
        shapes, words = self.profile["shapes", name], self.profile["words", name]
        filled, numbers = shapes.total(), shapes["number"]
        if shapes["comma"] and 2 * (shapes["comma"] + numbers) > filled:
            return finding("decimal-comma", column=name)
        if shapes["amount"] > shapes["word"] and 2 * (shapes["amount"] + numbers) > filled:
            return finding("mixed-units", column=name)
        few_words = words.counts is not None and 0 < len(words.counts) <= 5
        if few_words and not shapes["code"] and numbers and distinct > _MOST_LEVELS_UNASKED:
            return (
                f"Column {name!r} mixes {numbers:,} numbers with words: {words.describe()}. List "
                "the words that mean unknown in `missing_values`, or the column in `categorical`, "
                "`numeric` or `exclude`."
            )
        if numbers and 2 * (numbers + shapes["padded"] + shapes["limit"]) >= filled:
            return finding("mixed-column", column=name, numbers=numbers, others=filled - numbers)
        return None


_GLANCE = 64  # rows that rule most columns out, so that few are read to the end
_FEWEST_ROWS = 20
_NAMES = {
    "row": r"|unnamed:? ?\d+(\.\d+)?|\.\.\.\d+|x(\.\d+)?|v1|_c0|index|level_0|__index_level_0__"
    r"|obs|_n_?|row[ _.]?(n|no|num|number|id|names?)?",
    "date": r"(.*[ _.])?(dt|dob|dod|timestamp)|.*(date|dte|datetime)|date[ _.].*",
    "code": r"(.*[ _.])?(dx|diag|icd|cpt|drg|ndc|snomed|zip|zipcode|postcode)[ _.\d]*"
    r"|((primary|principal|secondary|main|admit\w*)[ _.])?diagnosis[ _.\d]*|.*[ _.](code|cd|id)",
}
# Frequent in any hospital: sepsis, diabetes, lipids, anaemia, heart, stroke, lung, kidney...
_COMMON_ICD9 = (
    *(244, 250, 272, 276, 278, 285, 311, 401, 403, 410, 414, 427, 428, 434),
    *(486, 491, 493, 496, 518, 530, 584, 585, 599, 682, 715, 780, 786, 995, 996),
)


@lru_cache(maxsize=8)
def _named(names: tuple[str, ...]) -> Array:
    pattern = re.compile("|".join(_NAMES.values()), re.IGNORECASE)
    return np.array([pattern.fullmatch(name) is not None for name in names], bool)


def _is_named(name: str, kind: str) -> bool:
    return re.fullmatch(_NAMES[kind], name, re.IGNORECASE) is not None


def traits(names: Sequence[str], values: Array) -> Totals:
    """Runs on an executor."""
    totals: Totals = {}
    head = np.where(np.isfinite(values[:_GLANCE]), values[:_GLANCE], np.nan)
    whole: Array = np.logical_not((head % 1 > 0).any(axis=0))
    distinct: Array = whole & ~(np.diff(np.sort(head, axis=0), axis=0) == 0).any(axis=0)
    large: Array = whole & ~(head < 1e7).any(axis=0)
    for column in np.flatnonzero(distinct | large | _named(tuple(names))).tolist():
        name, cells = names[column], values[:, column]
        finite = cells[np.isfinite(cells)]
        totals["extent", name] = Extent.of(cells)
        totals["whole", name] = int((finite % 1 == 0).sum())
        if large[column]:
            totals["days", name] = int(_is_day(finite).sum())
        if distinct[column] and len(np.unique(finite)) == len(finite):
            totals["serial", name] = IdSample.of(pd.util.hash_array(finite))
            totals["serial_rows", name] = len(finite)
    frequent = np.isin(np.floor(head), _COMMON_ICD9).sum(axis=0)
    for column in np.flatnonzero(8 * frequent > (~np.isnan(head)).sum(axis=0)).tolist():
        categories = np.floor(values[:, column])
        totals["icd9", names[column]] = Counter(categories[np.isin(categories, _COMMON_ICD9)])
    return totals


def _is_day(numbers: Array) -> Array:
    """As in 20240801."""
    year, month, day = numbers // 10_000, numbers // 100 % 100, numbers % 100
    return (year >= 1900) & (year <= 2100) & (month >= 1) & (month <= 12) & (day >= 1) & (day <= 31)


def apparent_content(name: str, profile: Totals, patients: int, filled: float) -> str | None:
    """What a column seems to hold, if not measurements: "rows", "ids", "dates" or "codes"."""
    if filled < _FEWEST_ROWS:
        return None
    categories = profile.get(("icd9", name), Counter())
    if len(categories) >= 3 and 3 * categories.total() >= filled:
        return "codes"
    extent = profile.get(("extent", name))
    if extent is None or extent.rows < patients:
        return None
    whole = profile["whole", name] == extent.count
    if whole and 2 * extent.count > patients:
        distinct = (
            profile.get(("serial_rows", name)) == extent.count
            and not profile["serial", name].repeated_share
        )
        # Measured whole numbers over this span would have met about `ties` times.
        ties = extent.count**2 / (2 * extent.span)
        if distinct and (extent.span <= 1.1 * extent.count or _is_named(name, "row")):
            return "rows"
        if distinct and ties > 10:
            return "rows" if extent.span <= profile["rows"] else "ids"
        if _is_named(name, "row") and extent.low <= 1 and 4 * extent.span > extent.count:
            return "ids"  # as where tables were stacked, each with its own numbers
    if profile.get(("days", name)) == extent.count:
        return "dates"
    if _is_named(name, "date") and extent.high > 5000:
        return "dates"
    coded = _is_named(name, "code") and extent.high > (2 if whole else 100)
    return "codes" if coded else None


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
