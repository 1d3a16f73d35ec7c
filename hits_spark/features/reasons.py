"""Why a row is left out of a fit: a kind of reason, and the column at fault."""

from collections import Counter
from collections.abc import Iterator, Mapping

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
_CURES = {
    UNREADABLE: "Correct them, give a limit such as <0.5 a number, or use `missing_values`",
    NO_LOGARITHM: "Use `log1p` if there are zeros, or take no logarithm",
    NEGATIVE: "Correct them, or list a code for unknown in `missing_values`",
    NO_STATUS: "Name the label of the event with `event`",
}


def reason(kind: str, column: str, fault: str) -> str:
    return f"{kind} ({column!r} {fault})"


def by_kind(left_out: Mapping[str, int]) -> Counter[str]:
    kinds = Counter[str]()
    for each, rows in left_out.items():
        kinds[each.partition(" (")[0]] += rows
    return kinds


def unusable_value_warnings(left_out: Mapping[str, int]) -> Iterator[str]:
    for each, rows in left_out.items():
        for fault, cure in _CURES.items():
            if each.endswith(f" {fault})"):
                yield f"{rows:,} row(s) are left out, which can bias the effect: {each}. {cure}."
