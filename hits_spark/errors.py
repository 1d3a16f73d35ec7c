"""The error and the warning that a user can cause."""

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
