"""From each saved format to the next. A step edits the JSON of one record, and knows no class."""

import hashlib
import json
import re
from collections.abc import Callable, Iterator, Mapping
from typing import Any

from hits_spark.core.arrays import Array

Record = dict[str, Any]  # {"record": its tag, "fields": {...}}
Arrays = Mapping[str, Array]


def _from_format_1(record: Record, arrays: Arrays) -> None:
    fields = record["fields"]
    match record["record"]:
        case "HITSModel":
            fields["fitted"] = fields.pop("study")
        case "HITS":
            # True was also the default, so it shows nothing.
            fields["direction_stated"] = not fields["higher_is_better"]
        case "SharedEncoding":
            fields["fingerprint"] = digest(record, arrays)
        case "Study":
            relaxation = {"step": 1.25, "lowest_rung": 1e-3, "inflation": 4.0, "margin": 1.1}
            constants = {
                "variance_floor": 0.5,
                "average_exact_from": 1.5,
                "average_lam_share": 0.6,
                "coefficient_lam_share": 2.0,
                "enlargement": 0.5,
                "loosest_lam": 0.5,
                "relaxation": {"record": "Relaxation", "fields": relaxation},
            }
            fields["constants"] = {"record": "Constants", "fields": constants}


_COUNT = re.compile(r"\b\d[\d,]*(?= (?:effective )?(?:values|rows?|patients)\b)")
_KNOWN_BY = {
    "no direction was stated": ("direction-unknown", False),
    "people carry a value": ("few-carriers", True),
    "it numbers the rows": ("row-numbers", True),
}


def _from_format_2(record: Record, arrays: Arrays) -> None:
    fields = record["fields"]
    match record["record"]:
        case "HITS":
            higher, stated = fields.pop("higher_is_better"), fields.pop("direction_stated")
            direction = {"higher_is_better": higher if stated else None}
            fields["direction"] = {"record": "Direction", "fields": direction}
        case "Summary" | "SiteMoments" | "Rule":
            fields["warnings"] = list(map(_as_finding, fields["warnings"]))


def _as_finding(sentence: str) -> Record:
    """A warning was plain prose. Its counts are picked out, so that a page can hide a small one."""
    counts, texts = _COUNT.findall(sentence), _COUNT.split(sentence)
    template = "{text0}" + "".join(f"{{count{i}:count}}{{text{i + 1}}}" for i in range(len(counts)))
    values = [[f"count{i}", int(count.replace(",", ""))] for i, count in enumerate(counts)]
    values += [[f"text{i}", text] for i, text in enumerate(texts)]
    known = (kind for words, kind in _KNOWN_BY.items() if words in sentence)
    code, upkeep = next(known, ("unclassified", False))
    fields = {"template": template, "values": {"pairs": values}, "code": code, "upkeep": upkeep}
    return {"record": "Finding", "fields": fields}


_STEPS: list[Callable[[Record, Arrays], None]] = [_from_format_1, _from_format_2]
FORMAT_VERSION = len(_STEPS) + 1


def migrated(content: Record, arrays: Arrays, version: int) -> Record:
    """`content` in today's format. A step meets each record before the records within it."""
    for step in _STEPS[version - 1 :]:
        for record in list(_within(content, "record")):
            step(record, arrays)
    return content


def digest(record: Record, arrays: Arrays) -> str:
    """The same wherever in a folder the record is stored."""
    copy, values = json.loads(json.dumps(record)), []
    for position, reference in enumerate(_within(copy, "array")):
        values.append(arrays[reference["array"]].tolist())
        reference["array"] = f"a{position}"
    return hashlib.sha256(json.dumps([copy, values]).encode()).hexdigest()[:16]


def _within(value: Any, marker: str) -> Iterator[Record]:
    if isinstance(value, dict) and marker in value:
        yield value
    if isinstance(value, dict | list):
        for part in value.values() if isinstance(value, dict) else value:
            yield from _within(part, marker)
