"""Complete a docstring with every argument and output column."""

import inspect
import textwrap
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

from hits_spark.descriptions import OPTIONS

Public = TypeVar("Public", bound=Callable[..., Any])


def documented(
    outputs: Mapping[str, str] | None = None, /, **particular: str
) -> Callable[[Public], Public]:
    """Describe each argument as `particular` does, or else as `OPTIONS` does, and the `outputs`."""

    def complete(public: Public) -> Public:
        meanings = OPTIONS | particular
        names = [n for n in inspect.signature(public).parameters if n not in ("self", "cls")]
        sections = {"Args": {name: meanings[name] for name in names}, "Columns": outputs}
        parts = [f"{title}:\n{_listing(entries)}" for title, entries in sections.items() if entries]
        public.__doc__ = "\n\n".join([inspect.cleandoc(public.__doc__ or ""), *parts])
        return public

    return complete


def _listing(entries: Mapping[str, str]) -> str:
    return "\n".join(
        textwrap.fill(f"{name}: {meaning}", 92, initial_indent=" " * 4, subsequent_indent=" " * 8)
        for name, meaning in entries.items()
    )
