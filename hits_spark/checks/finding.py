"""A finding, how it is spelt for Python or for the command, and the one place that emits it."""

import re
import sys
import warnings
from collections.abc import Callable, Iterable, Mapping
from contextvars import ContextVar
from dataclasses import dataclass, fields
from string import Formatter
from typing import Any, Self

from hits_spark.checks.catalog import CATALOG
from hits_spark.errors import HITSWarning

Spelling = Callable[[str, str | None], str]  # of an option's name and, if it has one, its value
Count = Callable[[int], str]
_OPTION = re.compile(r"`(\w+)(?:=([^`]+))?`")


def as_argument(name: str, value: str | None) -> str:
    return f"`{name}`" if value is None else f"{name}={value}"


SPELLING: ContextVar[Spelling] = ContextVar("spelling", default=as_argument)


@dataclass(frozen=True, eq=False, repr=False)
class Words(str):
    """A sentence that knows its options and counts. As a string, it is spelt for Python.

    In the template an option is in backticks, and a count of patients is `{name:count}`. Users'
    text comes only through `values`, so it is never taken for either.
    """

    template: str
    values: Mapping[str, Any]

    def __new__(cls, template: str, values: Mapping[str, Any], *_: Any, **__: Any) -> Self:
        return super().__new__(cls, _Writer(as_argument).write(template, values))

    def __reduce__(self) -> tuple[type, tuple[Any, ...]]:
        return type(self), tuple(getattr(self, each.name) for each in fields(self))


@dataclass(frozen=True, eq=False, repr=False)
class Finding(Words):
    """It holds its own template, so a saved one reads the same in any later release."""

    code: str
    upkeep: bool = False  # of the data or the platform, and not of the answer


def finding(code: str, **values: Any) -> Finding:
    kind = CATALOG[code]
    return Finding(f"{kind.words} {kind.cure}", values, code, kind.upkeep)


def spelt(text: str, count: Count | None = None) -> str:
    """For the interface in use. `count` writes each count of patients, and may hide a small one."""
    if not isinstance(text, Words):
        return text
    return _Writer(SPELLING.get(), count).write(text.template, text.values)


def answer_first(findings: Iterable[Finding]) -> list[Finding]:
    return sorted(findings, key=lambda each: each.upkeep)


def warn(*findings: Finding) -> None:
    """Each as a `HITSWarning`, at the line that called into the package."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("hits_spark."):
        frame, level = frame.f_back, level + 1
    for each in answer_first(findings):
        warnings.warn(HITSWarning(each), stacklevel=level)


@dataclass
class _Writer(Formatter):
    spelling: Spelling
    count: Count | None = None

    def write(self, template: str, values: Mapping[str, Any]) -> str:
        return self.vformat(_OPTION.sub(lambda m: self.spelling(m[1], m[2]), template), (), values)

    def format_field(self, value: Any, spec: str) -> str:
        if isinstance(value, Words):
            return self.write(value.template, value.values)
        if spec == "count":
            return f"{value:,}" if self.count is None else self.count(value)
        return format(value, spec)
