"""MkDocs hook: replace each line `::: MODULE [NAME ...]` with the reference of those names.

With no names, it takes the module's `__all__`. Docstrings and signatures are completed at run
time, so they are read from the imported objects and not from the source.
"""

import inspect
import re
import textwrap
from collections.abc import Iterator
from importlib import import_module
from itertools import chain
from pathlib import Path
from typing import Any

from hits_spark import HITS

ROOT = Path(__file__).parents[2]
DIRECTIVE = re.compile(r"^::: (\S+)(.*)$", re.MULTILINE)
# Users call these classes. The others come from a fit or a load, so their signatures are internal.
CONSTRUCTED = {"HITS", "HITSEstimator", "HITSTransformer", "Projector"}
# Spark ML's own members, and a getter and a setter for each argument, would bury the docstring.
STAGES = {"HITSEstimator", "HITSTransformer"}
TABLES = {"Args:": "Argument", "Attributes:": "Attribute", "Columns:": "Column"}
WIDTH = 88


def on_page_markdown(markdown: str, **_: object) -> str:
    return DIRECTIVE.sub(lambda line: "\n\n".join(entries(line[1], line[2].split())), markdown)


def entries(module: str, names: list[str]) -> Iterator[str]:
    home = import_module(module)
    for name in names or home.__all__:
        public, path = getattr(home, name), f"{module}.{name}"
        yield f"## `{name}` {{#{path}}}"
        called = not inspect.isclass(public) or name in CONSTRUCTED
        yield code(f"from {module} import {name}", *([signature(name, public)] if called else []))
        yield prose(inspect.getdoc(public) or "")
        if inspect.isclass(public) and name not in STAGES and not issubclass(public, Exception):
            yield from members(public, path)


def members(kind: type, path: str) -> Iterator[str]:
    """Those that completion shows on an instance."""
    instance = HITS(treatment="arm", outcome="y") if kind is HITS else object.__new__(kind)
    listed, others, described = inspect.getdoc(kind) or "", [], []
    for name in (name for name in dir(instance) if not name.startswith("_")):
        member = getattr(kind, name, None)
        if inspect.isroutine(member) and callable(member):
            described += [f"### `{name}` {{#{path}.{name}}}", code(signature(name, member))]
            described.append(prose(inspect.getdoc(member) or ""))
        elif inspect.isdatadescriptor(member) and member.__doc__:
            described += [f"### `{name}` {{#{path}.{name}}}", prose(inspect.getdoc(member))]
        elif not re.search(rf"^ +{name}:", listed, re.MULTILINE):
            others.append(f"`{name}`")
    if others:
        yield f"Other attributes: {', '.join(others)}."
    yield from described


def signature(name: str, public: Any) -> str:
    whole = inspect.signature(public)
    parts, starred = [], False
    for parameter in whole.parameters.values():
        if parameter.kind is parameter.KEYWORD_ONLY and not starred:
            parts.append("*")
        starred |= parameter.kind in (parameter.KEYWORD_ONLY, parameter.VAR_POSITIONAL)
        if parameter.name != "self":
            parts.append(str(parameter).replace("<factory>", "..."))
    returns = whole.return_annotation
    silent = inspect.isclass(public) or returns is whole.empty
    arrow = "" if silent else f" -> {inspect.formatannotation(returns)}"
    parts, arrow = [unqualified(part) for part in parts], unqualified(arrow)
    line = f"{name}({', '.join(parts)}){arrow}"
    if len(line) <= WIDTH:
        return line
    return "\n".join([f"{name}(", *(f"    {part}," for part in parts), f"){arrow}"])


def unqualified(annotation: str) -> str:
    """A type's name without its module, which may be internal."""
    bare = re.sub(r"\b(?:[a-z_][a-z0-9_]*\.)+(?=[A-Za-z_])|~", "", annotation)
    bare = re.sub(r"ndarray\[.*?dtype\[\w+\]\]", "ndarray", bare)
    return re.sub(r"(: |-> )'([^']*)'", r"\1\2", bare)  # a forward reference is in quotes


def code(*parts: str, language: str = "python") -> str:
    return "\n".join([f"```{language}", "\n\n".join(parts), "```"])


def prose(docstring: str) -> str:
    """A Google-style docstring, as Markdown."""
    return "\n\n".join(map(paragraph, re.split(r"\n\n+", docstring)))


def paragraph(text: str) -> str:
    title, _, rest = text.partition("\n")
    if title.startswith(">>>"):
        return code(text, language="pycon")
    if title.startswith(" "):
        return code(textwrap.dedent(text), language="text")
    if title not in TABLES:
        return inline(text)
    items = re.split(r"\n(?= {4}\S)", rest)  # an item's later lines are indented further
    pairs = (" ".join(item.split()).partition(": ") for item in items)
    rows = (
        f"| `{names.replace(', ', '`, `')}` | {inline(meaning)} |" for names, _, meaning in pairs
    )
    return "\n".join(chain([f"| {TABLES[title]} | Meaning |", "|---|---|"], rows))


def inline(text: str) -> str:
    """Outside code spans, escape what Markdown would take for its own, and link pages."""

    def linked(page: re.Match[str]) -> str:
        return f"[{page[0]}](../../../{page[0]})" if (ROOT / page[0]).exists() else page[0]

    parts = re.split(r"(`[^`]*`)", text)
    plain = (re.sub(r"([*|])", r"\\\1", part).replace("<", "&lt;") for part in parts[::2])
    parts[::2] = [re.sub(r"docs/[\w/-]+\.md", linked, part) for part in plain]
    return "".join(parts)
