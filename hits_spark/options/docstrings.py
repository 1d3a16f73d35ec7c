"""Complete a docstring and a signature from the options' declarations."""

import inspect
import re
import textwrap
from collections.abc import Callable, Mapping, Sequence
from dataclasses import MISSING
from typing import Any, TypeVar

from hits_spark.options import calls
from hits_spark.options.declaration import default_of, options_of
from hits_spark.options.study import RoleOptions

Documented = TypeVar("Documented", bound=Callable[..., Any])

# Of the arguments that several calls take one at a time.
_MEANINGS = {
    name: declared.metadata["meaning"]
    for name, declared in options_of(RoleOptions, calls.ScoreOptions, calls.ReportOptions).items()
} | {
    "model": "a fitted `HITSModel`",
    "patients": "a pandas or Spark DataFrame with the model's features",
    "cohort": "a pandas or Spark DataFrame with the treatment, the outcome and the features",
    "scores": "a result of `transform`. On Spark, write it first, or it is computed again",
    "findings": "a result of `examine`",
    "signature": "MLflow's description of the inputs and outputs (default: from the model)",
    "allow_rows": "accept a model that holds patients' rows",
    "code_names": "names for the entries of a vector or a map, by code",
    "path": "a local or mounted path",
    "overwrite": "replace earlier output",
}


def documented(
    outputs: Mapping[str, str] | None = None, /, takes: Sequence[type] = (), **particular: str
) -> Callable[[Documented], Documented]:
    """Describe each argument, and the `outputs`. `**options` stands for the records in `takes`."""

    def complete(public: Documented) -> Documented:
        declared, signature = options_of(*takes), inspect.signature(public)
        given = {n: p for n, p in signature.parameters.items() if p.kind is not p.VAR_KEYWORD}
        for name, each in declared.items():
            default = inspect.Parameter.empty if default_of(each) is MISSING else default_of(each)
            keyword = inspect.Parameter.KEYWORD_ONLY
            given.setdefault(
                name, inspect.Parameter(name, keyword, default=default, annotation=each.type)
            )
        if takes:
            public.__signature__ = signature.replace(parameters=[*given.values()])  # type: ignore[attr-defined]
        meanings = _MEANINGS | {n: each.metadata["meaning"] for n, each in declared.items()}
        names = [n for n in inspect.signature(public).parameters if n not in ("self", "cls")]
        sections = {"Args": {n: (meanings | particular)[n] for n in names}, "Columns": outputs}
        parts = [f"{title}:\n{_listing(entries)}" for title, entries in sections.items() if entries]
        public.__doc__ = "\n\n".join([inspect.cleandoc(public.__doc__ or ""), *parts])
        public.is_documented = True  # type: ignore[attr-defined]
        return public

    return complete


def _listing(entries: Mapping[str, str]) -> str:
    return "\n".join(
        textwrap.fill(f"{name}: {meaning}", 92, initial_indent=" " * 4, subsequent_indent=" " * 8)
        for name, meaning in entries.items()
    )


class Public:
    """Completion shows what is documented: such methods, and the names in the class's docstring."""

    def __dir__(self) -> list[str]:
        kind = type(self)
        methods = [name for name in dir(kind) if hasattr(getattr(kind, name), "is_documented")]
        return [*methods, *re.findall(r"^ +(\w+): ", kind.__doc__ or "", re.MULTILINE)]
