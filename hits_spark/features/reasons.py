"""Why a row is left out of a fit: a kind of reason, and the column at fault."""

from collections import Counter
from collections.abc import Iterator, Mapping

from hits_spark.checks.finding import Finding, finding

FILTERED = "outside the row filter"
NO_TREATMENT = "no treatment"
OTHER_ARM = "in another arm"
NO_OUTCOME = "no usable outcome"
NO_WEIGHT = "no positive weight"
NO_CLUSTER = "no cluster"
NO_FEATURE = "an unreadable feature"

MISSING = "is missing"
UNREADABLE = "is unreadable"
NO_LOGARITHM = "is unreadable or has no logarithm"
NEGATIVE = "is negative"
NO_STATUS = "is neither 0 nor 1"

# For a value that is there, but cannot be used.
_CODES = {
    UNREADABLE: "unreadable-role",
    NO_LOGARITHM: "no-logarithm",
    NEGATIVE: "negative-value",
    NO_STATUS: "unknown-status",
}


def reason(kind: str, column: str, fault: str) -> str:
    return f"{kind} ({column!r} {fault})"


def by_kind(left_out: Mapping[str, int]) -> Counter[str]:
    kinds = Counter[str]()
    for each, rows in left_out.items():
        kinds[each.partition(" (")[0]] += rows
    return kinds


def unusable_value_warnings(left_out: Mapping[str, int]) -> Iterator[Finding]:
    for each, rows in left_out.items():
        for fault, code in _CODES.items():
            if each.endswith(f" {fault})"):
                yield finding(code, rows=rows, reason=each)
