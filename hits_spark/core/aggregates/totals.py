"""What a pass over the table returns: named values that merge with `+`."""

from collections.abc import Hashable, Iterable
from typing import Any, TypeAlias

Totals: TypeAlias = dict[Hashable, Any]


def merge(parts: Iterable[Totals]) -> Totals:
    """Add up the values that share a key, holding one part at a time."""
    merged: Totals = {}
    for part in parts:
        for key, value in part.items():
            merged[key] = merged[key] + value if key in merged else value
    return merged


def section(totals: Totals, name: Hashable) -> dict[Any, Any]:
    """The entries keyed `(name, item)`, by item."""
    return {
        key[1]: value for key, value in totals.items() if isinstance(key, tuple) and key[0] == name
    }
