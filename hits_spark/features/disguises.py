"""Columns of numbers that measure nothing: row numbers, ids, dates and codes."""

import re
from collections import Counter
from collections.abc import Sequence
from functools import lru_cache

import numpy as np
import pandas as pd

from hits_spark.core.aggregates.totals import Totals
from hits_spark.core.arrays import Array
from hits_spark.features.samples import Extent, IdSample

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


def disguise(name: str, profile: Totals, patients: int, filled: float) -> str | None:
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
