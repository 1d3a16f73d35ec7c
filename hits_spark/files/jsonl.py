"""Read JSON Lines in process."""

import io
import json
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import pyarrow as pa

from hits_spark.errors import HITSError
from hits_spark.files import limits
from hits_spark.files.charset import utf8_text
from hits_spark.files.options import ReadOptions
from hits_spark.files.type_inference import SPACES


def read_jsonl(source: str, files: Sequence[Path], options: ReadOptions) -> pa.Table:
    rows = [row for file in files for row in _objects(file, options)]
    names = list(dict.fromkeys(name for row in rows for name in row))
    if not names:
        raise HITSError(f"{source} is empty: it has no records.")
    limits.check_columns(source, len(names))
    limits.check_extent(source, len(rows), len(names))
    try:
        return pa.table([_column([row.get(name) for row in rows]) for name in names], names=names)
    except UnicodeError:
        raise HITSError(f"{source} has a \\u escape that is only half of a character.") from None


def not_json_lines(where: str) -> HITSError:
    return HITSError(
        f"{where} is not one JSON object with distinct keys. JSON Lines has one whole object on "
        "each line, with no comments, enclosing brackets or commas between them."
    )


def _objects(path: Path, options: ReadOptions) -> Iterator[dict[str, Any]]:
    for number, line in enumerate(map(bytes.decode, io.BytesIO(utf8_text(path, options))), 1):
        if not line.strip(SPACES):
            continue
        try:
            row = json.loads(line, object_pairs_hook=_distinct)
        except ValueError:
            row = None
        except RecursionError:
            raise limits.too_deep(f"Line {number} of {path}") from None
        if not isinstance(row, dict):
            raise not_json_lines(f"Line {number} of {path}")
        if line.count("[") + line.count("{") > limits.NESTING and _is_too_deep(row):
            raise limits.too_deep(f"Line {number} of {path}")
        yield row


def _is_too_deep(row: dict[str, Any]) -> bool:
    level: list[Any] = [row]
    for _ in range(limits.NESTING):
        inside = (
            item for node in level for item in (node.values() if type(node) is dict else node)
        )
        level = [item for item in inside if isinstance(item, dict | list)]
    return bool(level)


def _distinct(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    row = dict(pairs)
    if len(row) < len(pairs):
        raise ValueError("a key is repeated")
    return row


def _column(values: list[Any]) -> pa.Array:
    """The values' own type if they share one, and otherwise text, as Spark has it."""
    types = {type(value) for value in values if value is not None}
    try:
        if types == {int, float}:
            return pa.array([None if value is None else float(value) for value in values])
        if len(types) == 1:
            return pa.array(values)
    except (pa.ArrowException, OverflowError):
        pass  # an integer beyond int64, or lists of mixed types
    texts = [v if v is None or isinstance(v, str) else json.dumps(v) for v in values]
    return pa.array(texts, pa.string())
