"""The error and the warning that a user can cause, and the checks of an argument."""

from numbers import Real
from typing import Any


class HITSError(ValueError):
    """Bad input. The message names the cause and the way out, and no patient's value."""


class HITSWarning(UserWarning):
    """The result stands, but there is a reason to read it with care.

    Attributes:
        code: a short name for the kind of finding, which stays the same in later releases
    """

    @property
    def finding(self) -> Any:
        return self.args[0] if self.args else ""

    @property
    def code(self) -> str:
        return getattr(self.finding, "code", "unclassified")


def require_choice(name: str, value: Any, choices: tuple[str, ...], besides: str = "") -> None:
    if value not in choices:
        allowed = f"{', '.join(map(repr, choices))} {besides}".strip()
        raise HITSError(f"{name} must be one of {allowed}, not {value!r}.")


def require_number(name: str, value: Any, low: float, high: float) -> None:
    if isinstance(value, bool) or not isinstance(value, Real) or not low <= float(value) < high:
        raise HITSError(
            f"{name} must be a number from {low:g} up to, but below, {high:g}, not {value!r}."
        )
