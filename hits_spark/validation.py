"""Checks of a user's arguments."""

from numbers import Real
from typing import Any

from hits_spark.errors import HITSError


def require_choice(name: str, value: Any, choices: tuple[str, ...], besides: str = "") -> None:
    if value not in choices:
        allowed = f"{', '.join(map(repr, choices))} {besides}".strip()
        raise HITSError(f"{name} must be one of {allowed}, not {value!r}.")


def require_number(name: str, value: Any, low: float, high: float) -> None:
    if isinstance(value, bool) or not isinstance(value, Real) or not low <= float(value) < high:
        raise HITSError(
            f"{name} must be a number from {low:g} up to, but below, {high:g}, not {value!r}."
        )
